"""Figures of what cleaning did to the gels."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.collections import PolyCollection
from matplotlib.colors import PowerNorm, to_rgba
from matplotlib.patches import Patch

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.state import ready
from napari_isofmm.gels.cleaning.record import Flaw
from napari_isofmm.report.figures import style, views
from napari_isofmm.report.figures.margins import axes_within
from napari_isofmm.report.figures.names import short_names
from napari_isofmm.report.flaws import LOOKS, treated_flaws

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NAMED, _SCANS_SHOWN = 40, 2
_LONGEST_SIDE = 700  # pixels drawn; larger scans are thinned
_OPACITY = 0.55
_LEGEND, _BARS, _BETWEEN = 0.55, 1.4, 1.05  # inches, from the top


def cleaning_height(width: float, aspect: float) -> float:
    """Return the inches that `cleaning` needs, for gels whose height over width is `aspect`."""
    return _LEGEND + _BARS + _BETWEEN + width / _SCANS_SHOWN * aspect


def cleaning(figure: Figure, analysis: Analysis, table: pd.DataFrame) -> None:
    """Draw the shares in a `flaw_table` as a bar for each gel, above the scans of which most was changed."""
    width, height = figure.get_size_inches()
    _bars(axes_within(figure, 0.8, 0.1, _LEGEND, height - _LEGEND - _BARS), table)
    worst = np.argsort(-(table["left_out"] + table["repaired"]).to_numpy(), kind="stable")[:_SCANS_SHOWN]
    for place, gel in enumerate(worst):
        left, right = np.array([place, len(worst) - 1 - place]) * width / len(worst) + 0.05
        _marked_scan(axes_within(figure, left, right, _LEGEND + _BARS + _BETWEEN, 0.02), analysis, int(gel))
    present = [look for flaw, look in LOOKS.items() if table[flaw.name.lower()].any()]
    keys = [Patch(color=look.colour) for look in present]
    labels = [look.label for look in present]
    figure.legend(keys, labels, loc="upper center", ncols=4, frameon=False, fontsize="small")


def _bars(axes: Axes, table: pd.DataFrame) -> None:
    numbers, bottom = np.arange(1, len(table) + 1), np.zeros(len(table))
    for flaw, look in LOOKS.items():
        top = bottom + table[flaw.name.lower()].to_numpy()
        corners = [(numbers - 0.4, bottom), (numbers - 0.4, top), (numbers + 0.4, top), (numbers + 0.4, bottom)]
        axes.add_collection(PolyCollection(list(np.transpose(corners, (2, 0, 1))), facecolors=look.colour))
        bottom = top
    if len(table) <= _MOST_NAMED:
        names = [style.plain(name, 16) for name in short_names(table["file"].tolist())]
        axes.set_xticks(numbers, names, rotation=40, ha="right", rotation_mode="anchor", fontsize="x-small")
    else:
        axes.set_xlabel("Gel, in the sheet's order")
    axes.set(ylabel="Area (%)", xlim=(0.4, len(table) + 0.6), ylim=(0, 1.05 * bottom.max() or 1))
    style.open_frame(axes)


def _marked_scan(axes: Axes, analysis: Analysis, gel: int) -> None:
    """Draw one gel of `Analysis.study` as it was before cleaning, under its flaws."""
    study, aligned = ready(analysis.study), ready(analysis.aligned)
    step = math.ceil(max(study.shape) / _LONGEST_SIDE)
    top, left = np.subtract(study.origin, aligned.origin)
    whole = aligned.images[int(plan.kept_images(analysis)[gel])]
    scan = whole[top : top + study.shape[0] : step, left : left + study.shape[1] : step]
    colours = np.zeros((max(Flaw) + 1, 4), np.uint8)
    for flaw in treated_flaws(analysis):
        colours[flaw] = np.multiply(to_rgba(LOOKS[flaw].colour, _OPACITY), 255)
    shades = PowerNorm(0.6, *views.limits(scan, 5, 99.5))
    axes.imshow(scan, style.GEL_MAP, shades, interpolation="nearest", interpolation_stage="data")
    axes.imshow(colours[ready(analysis.flaws)[gel][::step, ::step]], interpolation="nearest")
    axes.set_title(style.plain(study.names[gel], 40), fontsize="medium", loc="left", y=1)
    axes.set(xticks=[], yticks=[])
