"""Which figures an analysis has, drawn as pictures for the report or as files for a paper."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.state import ready
from napari_isofmm.blocks import map_blocks
from napari_isofmm.progress import Progress
from napari_isofmm.report.figures import (
    flaw_figures,
    heat_map,
    other_figures,
    region_figures,
    result_figures,
    spectrum_figures,
    study_figures,
)
from napari_isofmm.report.page.findings import close_ups
from napari_isofmm.report.tables.results import Results

_WIDTH, _TWO_LINES, _SLANTED_NAMES = 10.0, 0.45, 0.8  # inches
_HALF = (_WIDTH / 2, 3.4)
_SCREEN_DPI, _PAPER_DPI = 130, 300
_FLATTEST, _TALLEST, _TALLEST_ALONE = 0.45, 1.1, 0.8  # height over width, of the room that an image gets
_TEXT_STAYS_TEXT = {"svg.fonttype": "none", "pdf.fonttype": 42}  # so that it can be edited in a drawing program


@dataclass(frozen=True)
class Drawing:
    """A figure's size in inches, and what draws it."""

    size: tuple[float, float]
    draw: Callable[[Figure], object]


def drawings(analysis: Analysis, results: Results) -> dict[str, Drawing]:
    """Return each figure that applies, by the name of its file. Those of a further contrast end in its number."""
    model, shape = ready(analysis.model), ready(analysis.prepared).shape
    aspect = min(max(shape[-2] / shape[-1], _FLATTEST), _TALLEST) if len(shape) > 1 else 0.0
    values, cleaning = results.values, results.tables.get("cleaning")
    found = {}
    if len(shape) > 1:
        height = result_figures.four_panels_height(_WIDTH, aspect)
        found["four_panels"] = Drawing((_WIDTH, height), partial(result_figures.four_panels, analysis=analysis))
    for number, contrast in enumerate(analysis.by_contrast(), 1):
        ending = f"_{number}" if number > 1 else ""
        if len(shape) == 1:
            found[f"curves{ending}"] = Drawing((_WIDTH, 6.5), partial(_curves, analysis=contrast))
        elif len(ready(contrast.regions)) or (contrast is analysis and len(result_figures.labelled_findings(analysis))):
            height = result_figures.overview_height(_WIDTH, min(aspect, _TALLEST_ALONE))
            found[f"regions{ending}"] = Drawing((_WIDTH, height), partial(result_figures.overview, analysis=contrast))
    if rows := len(heat_map.shown_findings(analysis, values)):
        draw = partial(heat_map.heat_map, analysis=analysis, values=values)
        found["heat_map"] = Drawing((_WIDTH, heat_map.height_for(rows)), draw)
    for contrast, finding in close_ups(analysis):
        draw = partial(_close_up, analysis=contrast, finding=finding)
        found[f"close_up_{finding['pick']}"] = Drawing((_WIDTH, 3.0), draw)
    if analysis.spot_tests is not None:
        found["volcano"] = Drawing((_WIDTH, 4.0), partial(_volcano, analysis=analysis))
    found["pca"] = Drawing(_HALF, partial(study_figures.pca, analysis=analysis))
    if analysis.quality is not None:
        found["agreement"] = Drawing(_HALF, partial(study_figures.agreement, analysis=analysis))
    if cleaning is not None and (cleaning["left_out"] + cleaning["repaired"]).any():
        draw = partial(flaw_figures.cleaning, analysis=analysis, table=cleaning)
        found["cleaning"] = Drawing((_WIDTH, flaw_figures.cleaning_height(_WIDTH, aspect)), draw)
    if model.compression is not None:
        found["compression"] = Drawing(_HALF, partial(study_figures.compression, analysis=analysis))
    if model.diagnostics is not None:
        found["traces"] = Drawing((_WIDTH, 3.8), partial(study_figures.traces, analysis=analysis))
    return found


def embedded_pictures(planned: Mapping[str, Drawing], progress: Progress) -> dict[str, str]:
    """Draw each figure as the address of a picture that holds its own data. One is packed while the next is drawn."""
    pictures = (_picture(drawing) for drawing in planned.values())
    addresses = map_blocks(_address, pictures, "Drawing the report", progress, total=len(planned))
    return dict(zip(planned, addresses, strict=True))


def write_figures(planned: Mapping[str, Drawing], folder: Path, extension: str, progress: Progress) -> None:
    """Write each figure to a file of its own, with lines and text as vectors."""
    folder.mkdir(exist_ok=True)
    progress.report("Writing the figures", 0, len(planned))
    for done, (name, drawing) in enumerate(planned.items(), 1):
        with matplotlib.rc_context(_TEXT_STAYS_TEXT), _missing_letters_allowed():  # type: ignore[arg-type]
            _figure(drawing).savefig(folder / f"{name}.{extension}", dpi=_PAPER_DPI)
        progress.report("Writing the figures", done, len(planned))


def _curves(figure: Figure, analysis: Analysis) -> None:
    spectrum_figures.spectrum(figure, ready(analysis.model), ready(analysis.contrast), ready(analysis.regions))


def _close_up(figure: Figure, analysis: Analysis, finding: pd.Series) -> None:
    """Draw a close-up, with room around its plot for a title of two lines and for slanted names."""
    region_figures.close_up(figure, analysis, finding)
    plot, height = figure.axes[-1], figure.get_figheight()
    left, bottom, width, _ = plot.get_position().bounds
    if plot.xaxis.majorTicks[0].label1.get_rotation():
        bottom = _SLANTED_NAMES / height
    plot.set_position((left, bottom, width, 1 - bottom - _TWO_LINES / height))


def _volcano(figure: Figure, analysis: Analysis) -> None:
    """Draw the volcano plot within fixed margins, which is quicker."""
    figure.set_layout_engine("none")
    other_figures.volcano(figure, ready(analysis.spot_tests))
    figure.axes[0].set_position((0.07, 0.13, 0.92, 0.79))


def _figure(drawing: Drawing) -> Figure:
    figure = Figure(drawing.size, _SCREEN_DPI, facecolor="white", layout="constrained")
    drawing.draw(figure)
    return figure


def _picture(drawing: Drawing) -> Image.Image:
    with _missing_letters_allowed():
        canvas = FigureCanvasAgg(_figure(drawing))
        canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba()))


def _address(picture: Image.Image) -> str:
    buffer = io.BytesIO()
    picture.convert("RGB").save(buffer, "png", compress_level=2)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode("ascii")


@contextmanager
def _missing_letters_allowed() -> Iterator[None]:
    """The text around each figure has the names in full."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield
