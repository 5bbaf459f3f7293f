"""The report: one HTML file with its figures inside."""

from __future__ import annotations

import base64
import datetime
import functools
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.state import ready
from napari_isofmm.analysis.storage.encoding import plain_cell
from napari_isofmm.io.atomic import replacing
from napari_isofmm.progress import Progress
from napari_isofmm.report import concerns, wording
from napari_isofmm.report.page import methods_paragraph
from napari_isofmm.report.tables.results import result_tables
from napari_isofmm.report.tables.settings import settings_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CLOSE_UPS, _MOST_ROWS, _LONGEST_SETTING = 6, 300, 300
_MOST_WITHHELD = 10
_WITHHELD_COLUMNS = ("row", "column", "pI", "mw_kda", "area", "higher_in", "reason")
_WIDTH, _DPI = 10.0, 130
_HEADINGS = {
    "pI": "pI",
    "ess": "Effective sample size",
    "rhat": "Split R-hat",
    "mw_kda": "kDa",
    "p_value": "p",
    "q_value": "q",
    "local_fdr": "Local FDR",
    "blemish": "Blot",
}
_ON_ANOTHER_SCALE = ("effect", "effect_low", "effect_high")


@dataclass(frozen=True)
class _Table:
    """A table as text, and which of its columns are numbers."""

    headings: list[str]
    rows: list[list[str]]
    numeric: list[bool]
    omitted: int


def write_report(analysis: Analysis, path: Path, *, progress: Progress | None = None) -> None:
    """Write the report of a finished analysis."""
    import jinja2

    source = resources.files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    page = environment.from_string(source).render(_content(analysis, progress or Progress()))
    with replacing(Path(path), durable=False) as file:
        file.write(page.encode("utf-8", errors="replace"))


def _content(analysis: Analysis, progress: Progress) -> dict[str, Any]:
    regions, study, model = ready(analysis.regions), ready(analysis.prepared), ready(analysis.model)
    tables, cautions = result_tables(analysis), wording.cautions(analysis)
    methods, references = methods_paragraph.methods(analysis)
    shown = {"regions": _region_table(analysis), "settings": settings_table(analysis), "samples": study.samples}
    shown["settings"]["value"] = shown["settings"]["value"].map(_shortened)
    if analysis.peaks is not None:
        hidden = {"contrast", "position"} - {analysis.peaks.axis_name}
        shown["peaks"] = tables["peaks"].drop(columns=list(hidden)).sort_values("q_value", kind="stable")
    if analysis.quality is not None:
        shown["quality"] = tables["quality"].loc[:, lambda table: (table.notna() & table.astype(str).ne("")).any()]
    if analysis.spot_tests is not None:
        spots = tables["spots"][tables["spots"]["significant"]].sort_values("p_value", kind="stable")
        shown["spots"] = spots.drop(columns=["significant", "intensity", "gels_missing", "log2_fold"])
    if "withheld" in tables:
        shown["withheld"] = tables["withheld"].filter(_WITHHELD_COLUMNS)
    if "cleaning" in tables:  # without the kinds of flaw that no gel has
        shown["cleaning"] = tables["cleaning"].loc[:, lambda table: table.ne(0).any()]
    if model.diagnostics is not None:
        shown["diagnostics"] = model.diagnostics.table
    return {
        "analysis": analysis,
        "contrast": regions.comparison.text,
        "formula": model.design.formula,
        "things": wording.plural(study),
        "date": datetime.date.today().isoformat(),
        "headline": wording.headline(analysis),
        "counts": _counts(analysis),
        "concerns": analysis.raised or (),
        "concern_title": concerns.title,
        "instruction": functools.partial(concerns.instruction, analysis=analysis),
        "warnings": cautions,
        "notes": analysis.notes,
        "figures": _figures(analysis, tables.get("cleaning"), progress),
        "close_ups": regions.table.head(_MOST_CLOSE_UPS).to_dict("records"),
        "tables": {name: _as_text(table, name) for name, table in shown.items()},
        "direction": wording.direction,
        "methods": methods,
        "references": references,
        "versions": wording.versions(),
    }


def _counts(analysis: Analysis) -> list[tuple[int, str]]:
    regions, study, design = ready(analysis.regions), ready(analysis.prepared), ready(analysis.model).design
    higher = int((regions.table["effect"] > 0).sum())
    counts = []
    if len(regions.table) or not analysis.raised:  # two large zeros would read as a result
        counts.append((higher, wording.direction(regions.comparison.higher)))
        counts.append((len(regions.table) - higher, wording.direction(regions.comparison.lower)))
    counts.append((len(study), wording.plural(study)))
    if design.subject_column is not None:
        counts.append((len(set(design.subjects)), f"subjects ({design.subject_column})"))
    for features, name in ((analysis.spots, "spots"), (analysis.peaks, "peaks")):
        counts += [] if features is None else [(len(features.table), name)]
    return counts


def _region_table(analysis: Analysis) -> pd.DataFrame:
    """Return the regions with their estimate on one scale, and its interval in one column."""
    table = ready(analysis.regions).table.copy()
    low, high = ("fold_low", "fold_high") if "fold_change" in table else ("effect_low", "effect_high")
    table[low] = [" to ".join(map(_cell, ends)) for ends in zip(table[low], table[high], strict=True)]
    hidden = [high, *(_ON_ANOTHER_SCALE if "fold_change" in table else ())]
    return table.drop(columns=hidden).rename(columns={low: "95% interval"})


def _figures(analysis: Analysis, cleaning: pd.DataFrame | None, progress: Progress) -> dict[str, str]:
    """Draw each figure that applies, as the address of an embedded picture."""
    from napari_isofmm.report.figures import (
        flaw_figures,
        other_figures,
        region_figures,
        spectrum_figures,
        study_figures,
    )

    regions, model, shape = ready(analysis.regions), ready(analysis.model), ready(analysis.prepared).shape
    half = (_WIDTH / 2, 3.4)
    plans: dict[str, tuple[tuple[float, float], Callable[[Figure], object]]] = {}
    if len(shape) == 1:
        plans["curves"] = (
            (_WIDTH, 6.5),
            lambda f: spectrum_figures.spectrum(f, model, ready(analysis.contrast), regions),
        )
    else:
        tall = min(max(shape[-2] / shape[-1], 0.45), 1.1)
        plans["panels"] = (_WIDTH, 0.82 * _WIDTH * tall + 1.1), lambda f: study_figures.four_panels(f, analysis)
        if len(regions.table):
            plans["overview"] = (
                (_WIDTH, 0.9 * _WIDTH * min(tall, 0.8) + 0.7),
                lambda f: study_figures.overview(f, analysis),
            )
    for region in range(1, min(len(regions.table), _MOST_CLOSE_UPS) + 1):
        plans[f"region{region}"] = (
            (_WIDTH, 3.0),
            functools.partial(region_figures.close_up, analysis=analysis, region=region),
        )
    plans["components"] = half, lambda f: study_figures.pca(f, analysis)
    if analysis.spot_tests is not None:
        plans["volcano"] = (_WIDTH, 4.0), lambda f: other_figures.volcano(f, ready(analysis.spot_tests))
    if analysis.quality is not None:
        plans["agreement"] = half, lambda f: study_figures.agreement(f, analysis)
    if cleaning is not None and (cleaning["left_out"] + cleaning["repaired"]).any():
        height = 2.6 + _WIDTH / 2 * min(max(shape[0] / shape[1], 0.45), 1.1)
        plans["cleaning"] = (_WIDTH, height), lambda f: flaw_figures.cleaning(f, analysis, cleaning)
    if model.compression is not None:
        plans["compression"] = half, lambda f: study_figures.compression(f, analysis)
    if model.diagnostics is not None:
        plans["traces"] = (_WIDTH, 3.8), lambda f: study_figures.traces(f, analysis)
    pictures: dict[str, str] = {}
    for name, (size, draw) in plans.items():
        progress.report("Drawing the report", len(pictures), len(plans))
        pictures[name] = _picture(size, draw)
    progress.report("Drawing the report", len(plans), len(plans))
    return pictures


def _picture(size: tuple[float, float], draw: Callable[[Figure], object]) -> str:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure, buffer = Figure(size, _DPI, facecolor="white", layout="constrained"), io.BytesIO()
    draw(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the text around each figure has the names in full
        FigureCanvasAgg(figure).print_png(buffer, pil_kwargs={"compress_level": 2})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode("ascii")


def _as_text(table: pd.DataFrame, title: str) -> _Table:
    own_headings = title == "samples"
    most_rows = _MOST_WITHHELD if title == "withheld" else _MOST_ROWS
    names = [str(name) for name in table.columns]
    headings = [_HEADINGS.get(name) or (name if "/" in name else name.capitalize()).replace("_", " ") for name in names]
    rows = [[_cell(cell, own_headings) for cell in row] for row in table.head(most_rows).itertuples(index=False)]
    numeric = [pd.api.types.is_numeric_dtype(dtype) and not pd.api.types.is_bool_dtype(dtype) for dtype in table.dtypes]
    return _Table(names if own_headings else headings, rows, numeric, len(table) - len(rows))


def _cell(value: Any, in_full: bool = False) -> str:
    value = plain_cell(value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        if in_full or value == 0:
            return f"{value:.10g}"
        return f"{value:.1f}" if abs(value) >= 100 else f"{value:.2f}" if abs(value) >= 0.1 else f"{value:.2g}"
    return "" if value is None else str(value)


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_SETTING else text[:_LONGEST_SETTING] + "… (in full in settings.json)"
