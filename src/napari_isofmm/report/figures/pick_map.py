"""The pick map: a PDF that prints at the gel's true size, to lay under it, with a plan of each plate."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MultipleLocator
from matplotlib.transforms import Affine2D

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.review.places import pick_gel
from napari_isofmm.analysis.review.plates import PLATE_COLUMNS, PLATE_ROWS
from napari_isofmm.analysis.state import ready
from napari_isofmm.report.figures import style, views
from napari_isofmm.report.figures.style import plain
from napari_isofmm.report.picking import loaded_to_scan, pick_list, pixel_size, scan_shape

# Lengths are in millimetres. A page of this size fits on both A4 and US Letter, so neither needs to shrink it.
PAGE = np.array([279.0, 210.0])
_CORNER, _WINDOW = np.array([17.0, 16.0]), np.array([250.0, 170.0])  # of the map, from the page's bottom left
_OVERLAP, _RULER = 30.0, 100.0
_MM_PER_INCH = 25.4
_LONGEST_SIDE = 2000  # pixels drawn; larger scans are thinned
_SCAN_DPI = 200
_PALENESS = 0.55  # the real spots must show against the printed ones
_LETTER = np.array([1.3, 2.6])  # the room for one, in a label
_LABEL_GAPS = (0.7, 3.5, 6.5, 9.5)
_DIRECTIONS = np.array([(1, 0), (0, -1), (0, 1), (-1, 0), (1, -1), (1, 1), (-1, -1), (-1, 1)])
_BACKING = {"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.3}
_CLEAR, _CROWDED = "#0b57d0", "#d9480f"


def write_pick_map(analysis: Analysis, path: Path) -> None:
    """Write the pages of `map_pages`."""
    with PdfPages(path, metadata={"Title": "Pick map", "CreationDate": None}) as pdf, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the pick list has the names in full
        for page in map_pages(analysis):
            pdf.savefig(page, dpi=_SCAN_DPI)


def map_pages(analysis: Analysis) -> Iterator[Figure]:
    """Draw the scan with its picks, on overlapping pages if it is large, and then the plates.

    The pixel size must be known. Parts of the scan that hold no pick get no page.
    """
    picks = pick_list(analysis)
    width_and_height = np.multiply(scan_shape(analysis), ready(pixel_size(analysis)))[::-1]
    cuts = picks.loc[picks["on_scan"], ["x_mm", "y_mm"]].to_numpy()
    page_corners = {tuple(corner) for corner in _page_of_each(cuts, width_and_height)} or {(0.0, 0.0)}
    for number, corner in enumerate(sorted(page_corners, key=lambda corner: corner[::-1]), 1):
        page = _page(f"Pick map of {plain(ready(analysis.aligned).names[pick_gel(analysis)], 70)}")
        axes = _true_size_axes(page, np.array(corner), np.minimum(width_and_height, _WINDOW))
        _draw_scan(axes, analysis)
        _draw_cuts(axes, picks, analysis.settings.cutter_mm)
        _draw_instructions(page, f"Part {number} of {len(page_corners)}. " if len(page_corners) > 1 else "")
        yield page
    for plate, wells in picks.groupby("plate"):
        yield _plate_page(f"Plate {plate}: the pick for each well", wells)


def _page_of_each(cuts: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Return the top left corner of the page on which each cut lies nearest to the middle."""
    corners = []
    for along, length, window in zip(cuts.T, size, _WINDOW, strict=True):
        beyond = max(length - window, 0)
        starts = np.linspace(0, beyond, math.ceil(beyond / (window - _OVERLAP)) + 1)
        corners.append(starts[np.abs(along[:, None] - starts - window / 2).argmin(axis=1)])
    return np.column_stack(corners)


def _page(title: str) -> Figure:
    page = Figure(tuple(PAGE / _MM_PER_INCH), facecolor="white")
    _write(page, _CORNER[0], 198, title, fontsize=11, weight="bold")
    return page


def _write(page: Figure, x: float, y: float, text: str, **looks: object) -> None:
    page.text(x / PAGE[0], y / PAGE[1], text, **looks)  # type: ignore[arg-type]


def _true_size_axes(page: Figure, corner: np.ndarray, size: np.ndarray) -> Axes:
    """Add axes on which a unit is a millimetre of paper, with y downwards."""
    left, bottom = (_CORNER + np.array([0, _WINDOW[1] - size[1]])) / PAGE
    axes = page.add_axes((left, bottom, size[0] / PAGE[0], size[1] / PAGE[1]))
    axes.set(xlim=(corner[0], corner[0] + size[0]), ylim=(corner[1] + size[1], corner[1]), autoscale_on=False)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MultipleLocator(10))
    axes.tick_params(labelsize=6, length=2)
    return axes


def _draw_scan(axes: Axes, analysis: Analysis) -> None:
    """Draw the gel as its file has it, whatever was flipped or turned to align it."""
    image = ready(analysis.loaded).images[pick_gel(analysis)]
    step = math.ceil(max(image.shape) / _LONGEST_SIDE)
    thinned = np.asarray(image[::step, ::step])
    height, width = np.multiply(thinned.shape, step)
    swap_axes = Affine2D.from_values(0, 1, 1, 0, 0, 0)
    to_scan = Affine2D(loaded_to_scan(analysis)).translate(0.5, 0.5).scale(*ready(pixel_size(analysis)))
    axes.imshow(
        thinned,
        cmap=style.GEL_MAP,
        norm=PowerNorm(0.6, *views.limits(thinned, 25, 99.8), clip=True),
        alpha=_PALENESS,
        aspect="auto",
        extent=(-step / 2, width - step / 2, height - step / 2, -step / 2),
        transform=swap_axes + to_scan + swap_axes + axes.transData,
    )


def _draw_cuts(axes: Axes, picks: pd.DataFrame, diameter: float) -> None:
    """Draw the cutter at each pick, with a line to a label that covers no other."""
    has_several_plates = picks["plate"].nunique() > 1
    centres = picks[["x_mm", "y_mm"]].to_numpy()
    taken = np.hstack([centres, np.full(centres.shape, diameter)])
    frame = np.sort([axes.get_xlim(), axes.get_ylim()]).T
    for pick, centre in zip(picks.to_dict("records"), centres, strict=True):
        colour = _CROWDED if pick["neighbours"] else _CLEAR
        dashes = (0, (2, 1)) if pick["neighbours"] else "solid"  # for printers without colour
        axes.add_patch(Circle(centre, diameter / 2, fill=False, edgecolor=colour, linewidth=0.7, linestyle=dashes))
        if np.any((centre < frame[0]) | (centre > frame[1])):
            continue
        well = f"{pick['plate']}-{pick['well']}" if has_several_plates else pick["well"]
        label = f"{pick['pick']} ({well})"
        box = _free_box(centre, diameter, _LETTER * (len(label), 1), taken, frame)
        taken = np.vstack([taken, box])
        axes.text(box[0], box[1], label, color=colour, fontsize=6, ha="center", va="center", bbox=_BACKING)
        to_label = np.clip(centre, box[:2] - box[2:] / 2, box[:2] + box[2:] / 2) - centre
        ends = centre + np.outer([diameter / 2 / np.linalg.norm(to_label), 1], to_label)
        axes.plot(*ends.T, color=colour, linewidth=0.4)


def _free_box(
    centre: np.ndarray, diameter: float, size: np.ndarray, taken: np.ndarray, frame: np.ndarray
) -> np.ndarray:
    """Return the x, y, width and height of the box nearest a cut that overlaps the fewest of those `taken`."""
    middles = np.concatenate([centre + _DIRECTIONS * (size / 2 + diameter / 2 + gap) for gap in _LABEL_GAPS])
    overlaps = (np.abs(middles[:, None] - taken[:, :2]) < (size + taken[:, 2:]) / 2).all(axis=2).sum(axis=1)
    sticks_out = ((middles - size / 2 < frame[0]) | (middles + size / 2 > frame[1])).any(axis=1)
    return np.concatenate([middles[np.lexsort((overlaps, sticks_out))[0]], size])


def _draw_instructions(page: Figure, part: str) -> None:
    _write(
        page,
        _CORNER[0],
        189.5,
        f"{part}Print at 100 %, not 'fit to page', and measure the ruler. Lay the gel on the map so that its spots "
        "cover the printed ones: a gel swells and shrinks.\nCircles are the cutter, labelled 'pick (well)'. A dashed "
        "one also takes in a neighbour. Axes are millimetres from the scan's top left corner.",
        fontsize=7,
    )
    right = _CORNER[0] + _WINDOW[0]
    ruler = page.add_axes(((right - _RULER) / PAGE[0], 200 / PAGE[1], _RULER / PAGE[0], 0.1 / PAGE[1]))
    ruler.set(xlim=(0, _RULER), yticks=[])
    ruler.set_xticks([0, _RULER / 2, _RULER], ["0", f"{_RULER / 2:g}", f"{_RULER:g} mm"], fontsize=6)
    ruler.xaxis.set_minor_locator(MultipleLocator(10))


def _plate_page(title: str, picks: pd.DataFrame) -> Figure:
    page = _page(title)
    axes = page.add_axes((*(_CORNER / PAGE), *(_WINDOW / PAGE)))
    in_well = {pick["well"]: pick for pick in picks.to_dict("records")}
    for (row, letter), column in itertools.product(enumerate(PLATE_ROWS), range(1, PLATE_COLUMNS + 1)):
        pick = in_well.get(f"{letter}{column}")
        axes.add_patch(Circle((column, row), 0.44, fill=False, edgecolor=style.NEUTRAL if pick is None else "black"))
        if pick is not None:
            axes.text(column, row, str(pick["pick"]), ha="center", va="center", fontsize=13)
            axes.text(column, row + 0.2, plain(pick["identification"], 12), ha="center", va="center", fontsize=5)
    axes.set(xlim=(0.5, PLATE_COLUMNS + 0.5), ylim=(len(PLATE_ROWS) - 0.5, -0.5), aspect="equal")
    axes.set_xticks(range(1, PLATE_COLUMNS + 1))
    axes.set_yticks(range(len(PLATE_ROWS)), list(PLATE_ROWS))
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    return page
