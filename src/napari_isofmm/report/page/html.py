"""The report: one HTML file with its figures inside."""

from __future__ import annotations

import datetime
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.review.changes import change_of
from napari_isofmm.analysis.state import ready
from napari_isofmm.io.atomic import replacing
from napari_isofmm.progress import Progress
from napari_isofmm.proteins.power import CHANGED_SHARE, MOST_SUBJECTS, WANTED_POWER
from napari_isofmm.report import concerns, wording
from napari_isofmm.report.page import findings, methods_paragraph
from napari_isofmm.report.page.text_tables import TextTable, settings_in_words, text_table
from napari_isofmm.report.tables.results import Results, contrast_folders, results_of

_MOST_WITHHELD = 10
_WITHHELD_COLUMNS = ["row", "column", "pI", "mw_kda", "area", "higher_in", "reason"]
_LEAST_POWER_SHOWN, _MOST_POWER_SHOWN = 0.2, 0.99  # beyond these, the forecast is rough


@dataclass(frozen=True)
class _Section:
    """What the report says of one contrast. `ending` is that of its figures' names, and `folder` holds its files."""

    analysis: Analysis
    ending: str
    folder: str
    flagged: TextTable
    withheld: TextTable | None
    detectable: str


def write_report(
    analysis: Analysis, path: Path, *, results: Results | None = None, progress: Progress | None = None
) -> None:
    """Write the report of a finished analysis. Give its `results` if they are at hand."""
    content = _content(analysis, results or results_of(analysis), progress or Progress())
    page = _template().render(content)
    with replacing(Path(path), durable=False) as file:
        file.write(page.encode("utf-8", errors="replace"))


@functools.cache
def _template() -> jinja2.Template:
    source = resources.files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    return jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True).from_string(source)


def _content(analysis: Analysis, results: Results, progress: Progress) -> dict[str, Any]:
    from napari_isofmm.report.page import pictures  # with matplotlib, which is slow to import

    methods, references = methods_paragraph.methods(analysis)
    drawings = pictures.drawings(analysis, results)
    return {
        "analysis": analysis,
        "style": resources.files(__package__).joinpath("report.css").read_text(encoding="utf-8"),
        "wording": wording,
        "change_of": change_of,
        "things": wording.plural(ready(analysis.prepared)),
        "date": datetime.date.today().isoformat(),
        "counts": _counts(analysis),
        "concerns": analysis.raised or (),
        "concern_title": concerns.title,
        "instruction": functools.partial(concerns.instruction, analysis=analysis),
        "sections": _sections(analysis, results.tables),
        "close_ups": findings.close_ups(analysis),
        "figures": pictures.embedded_pictures(drawings, progress),
        "tables": _tables(analysis, results.tables),
        "changed_share": f"{CHANGED_SHARE:.0%}",
        "methods": methods,
        "references": references,
    }


def _counts(analysis: Analysis) -> list[tuple[int, str, str]]:
    """Return the large numbers at the top, each with its words and the style that colours it."""
    regions, study, design = ready(analysis.regions), ready(analysis.prepared), ready(analysis.model).design
    counts = []
    if analysis.further:
        counts.append((len(analysis.comparisons), "contrasts", ""))
    elif len(regions) or not analysis.raised:  # two large zeros would read as a result
        higher = int((regions.table["effect"] > 0).sum())
        counts.append((higher, wording.direction(regions.comparison.higher), "higher"))
        counts.append((len(regions) - higher, wording.direction(regions.comparison.lower), "lower"))
    counts.append((len(study), wording.plural(study), ""))
    if design.subject_column is not None:
        counts.append((len(set(design.subjects)), f"subjects ({design.subject_column})", ""))
    for name, features in {"proteins": analysis.proteins, "spots": analysis.spots, "peaks": analysis.peaks}.items():
        if features is not None:
            return [*counts, (len(features.table), f"{name} measured", "")]
    return counts


def _sections(analysis: Analysis, tables: Mapping[str, pd.DataFrame]) -> list[_Section]:
    sections = []
    for number, (folder, contrast) in enumerate(contrast_folders(analysis).items(), 1):
        flagged, withheld = text_table(findings.flagged_table(contrast), f"{folder}regions.csv"), None
        if (table := tables.get(f"{folder}withheld")) is not None:
            withheld = text_table(table.filter(_WITHHELD_COLUMNS), f"{folder}withheld.csv", most_rows=_MOST_WITHHELD)
        power = tables.get(f"{folder}power")
        detectable = "" if power is None else wording.detectable(contrast, power)
        sections.append(_Section(contrast, f"_{number}" if folder else "", folder, flagged, withheld, detectable))
    return sections


def _tables(analysis: Analysis, tables: Mapping[str, pd.DataFrame]) -> dict[str, TextTable]:
    """Return the tables that the report has once, however many contrasts there are, by their files' names."""
    shown = {"findings": findings.unflagged_table(analysis)}
    if analysis.further:
        shown["comparisons"] = findings.contrasts_table(analysis)
    if analysis.peaks is not None:
        hidden = {"contrast", "position"} - {analysis.peaks.axis_name}
        shown["peaks"] = tables["peaks"].drop(columns=list(hidden)).sort_values("q_value", kind="stable")
    if analysis.spot_tests is not None:
        spots = tables["spots"][tables["spots"]["significant"]].sort_values("p_value", kind="stable")
        pick_of_region = ready(analysis.findings).head(len(ready(analysis.regions))).set_index("region")["pick"]
        spots["In finding no."] = spots["region"].map(pick_of_region).astype("Int64")
        hidden = {"significant", "intensity", "gels_missing", "log2_fold", "local_fdr", "region", "found_by"}
        shown["spots"] = spots.drop(columns=list(hidden))
    if "power" in tables:
        shown["power"] = _power_in_words(analysis, tables["power"])
    if "quality" in tables:
        shown["quality"] = tables["quality"]
    if "cleaning" in tables:  # without the kinds of flaw that no gel has
        shown["cleaning"] = tables["cleaning"].loc[:, lambda table: table.ne(0).any()]
    texts = {name: text_table(table, f"{name}.csv") for name, table in shown.items() if len(table)}
    if (diagnostics := ready(analysis.model).diagnostics) is not None:
        texts["diagnostics"] = text_table(diagnostics.table, "model.diagnostics")
    texts["settings"] = text_table(settings_in_words(analysis), "settings.json")
    texts["samples"] = text_table(tables["samples_used"], "samples_used.csv", as_typed=True)
    return texts


def _power_in_words(analysis: Analysis, power: pd.DataFrame) -> pd.DataFrame:
    needed = map(_subjects_in_words, power["subjects_needed"], power["subjects_without_limit"])
    return pd.DataFrame({
        f"True {wording.change_name(analysis).lower()}": [f"{change:.3g}" for change in power["change"]],
        "This study would find": [_share_in_words(found) for found in power["power"]],
        f"{wording.subjects_name(analysis).capitalize()} to find {WANTED_POWER:.0%}": list(needed),
    })  # fmt: skip


def _share_in_words(found: float) -> str:
    if found < _LEAST_POWER_SHOWN:
        return f"under {_LEAST_POWER_SHOWN:.0%}"
    return f"over {_MOST_POWER_SHOWN:.0%}" if found > _MOST_POWER_SHOWN else f"{found:.0%}"


def _subjects_in_words(needed: int, without_limit: int) -> str:
    if pd.isna(needed):
        return f"over {MOST_SUBJECTS:,}" if pd.isna(without_limit) else f"{without_limit}, with no least change"
    is_limit_costly = pd.notna(without_limit) and without_limit < needed
    return f"{needed}, or {without_limit} with no least change" if is_limit_costly else str(needed)
