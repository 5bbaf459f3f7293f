"""Figures of a study's quality and its fit. Each draws on a given Figure, for the dock and the report alike."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.state import ready
from napari_isofmm.fmm.design.columns import is_numeric, sorted_levels
from napari_isofmm.gels.filters import MAD_TO_SD
from napari_isofmm.gels.principal_components import principal_components
from napari_isofmm.report.figures import style, views
from napari_isofmm.report.figures.margins import axes_within
from napari_isofmm.report.figures.style import plain
from napari_isofmm.report.figures.targets import Target, name_marks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_TRACES, _MOST_NAMED = 6, 3
_FAR_OUT = 3.5  # robust standard deviations
_MOST_KEYS_INSIDE, _MOST_KEYS = 4, 16
_SHAPES = "os^Dv"


def pca(figure: Figure, analysis: Analysis, by: str | None = None) -> None:
    """Plot the images' first two principal components, coloured by group or `by` a column of the sheet."""
    scores = principal_components(ready(analysis.prepared))
    axes, points = figure.subplots(), scores[["PC1", "PC2"]].to_numpy()
    x = points[:, 0]
    _coloured_dots(axes, points, analysis, by)
    name_marks(axes, points, [Target((name,)) for name in ready(analysis.prepared).names])
    offsets = np.abs(points - np.median(points, axis=0))
    spreads = np.maximum(MAD_TO_SD * np.median(offsets, axis=0), np.finfo(float).tiny ** 0.5)
    distance = (offsets / spreads).max(axis=1)
    for index in np.argsort(-distance)[: min(_MOST_NAMED, np.sum(distance > _FAR_OUT))]:
        side = "right" if x[index] > x.mean() else "left"
        axes.annotate(f" {plain(scores['file'].iloc[index], 24)} ", points[index], fontsize="x-small", ha=side)
    first, second = scores.attrs["explained"][:2]
    axes.set(xlabel=f"PC 1 ({first:.0%})", ylabel=f"PC 2 ({second:.0%})")
    axes.locator_params(nbins=5)
    style.open_frame(axes)


def _coloured_dots(axes: Axes, points: np.ndarray, analysis: Analysis, by: str | None) -> None:
    """Give each level a colour, and a shape once the colours run out. A quantity gets a scale."""
    looks: dict[str, Any] = {"s": 26, "alpha": 0.85, "linewidths": 0}
    samples, palette = ready(analysis.prepared).samples.rename(columns=str), len(style.GROUP_COLOURS)
    if by is None:
        groups, levels = views.groups_of(analysis)
        colours = views.colours_of(levels)
    elif is_numeric(samples, by) and samples[by].nunique() > palette:
        values = samples[by].to_numpy(float, na_value=np.nan)
        scale = ListedColormap(colormaps["viridis"](np.linspace(0.25, 0.95, 64)))  # seen on dark and on white
        dots = axes.scatter(
            points[:, 0],
            points[:, 1],
            c=values,
            cmap=scale.with_extremes(bad=style.NEUTRAL),
            plotnonfinite=True,
            **looks,
        )
        axes.figure.colorbar(dots, ax=axes, label=plain(by, 24))
        return
    else:
        groups = np.array(views.level_names(samples[by]), object)
        levels = sorted_levels(groups)
        colours = [style.group_colour(index) for index in range(len(levels))]
    keys = [
        axes.scatter(*points[groups == level].T, color=colour, marker=_SHAPES[index // palette % len(_SHAPES)], **looks)
        for index, (level, colour) in enumerate(zip(levels, colours, strict=True))
    ]
    if _MOST_KEYS_INSIDE < len(levels) <= _MOST_KEYS:
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "borderaxespad": 0, "columnspacing": 0.4}
        style.legend(axes, keys, levels, ncols=math.ceil(len(levels) / palette), labelspacing=0.2, **beside)
    elif 1 < len(levels) <= _MOST_KEYS_INSIDE:
        style.legend(axes, keys, levels, frameon=True)  # or its dots would pass for gels


def agreement(figure: Figure, analysis: Analysis) -> None:
    """Plot how well each gel's spots agree with the others', with the outliers in red."""
    quality, axes = ready(analysis.quality), axes_within(figure, 0.7, 0.1, 0.05, 0.5)
    numbers = np.arange(1, len(quality) + 1)
    colours = np.where(quality["outlier"], style.HIGHER, style.LOWER)
    axes.vlines(numbers, 0, quality["agreement"], colors=style.NEUTRAL, linewidth=0.5, alpha=0.5)
    axes.scatter(numbers, quality["agreement"], s=16, c=colours, zorder=2)
    for index in np.flatnonzero(quality["outlier"])[:5]:
        side = "right" if 2 * index > len(quality) else "left"
        at = (numbers[index], quality["agreement"].iloc[index])
        axes.annotate(f"  {plain(quality['file'].iloc[index], 24)}  ", at, fontsize="x-small", ha=side)
    axes.set(xlabel="Gel, in the sheet's order", ylabel="Agreement", ylim=(min(0, quality["agreement"].min()), 1.03))
    axes.locator_params("x", integer=True)
    style.open_frame(axes)


def compression(figure: Figure, analysis: Analysis) -> None:
    """Plot the share of every image's energy that is kept, against the number of coefficients."""
    chosen, axes = ready(analysis.model).compression, figure.subplots()
    if chosen is None:
        style.hint(axes, "Every coefficient was kept.")
        return
    axes.semilogx(np.maximum(chosen.counts, 1), 100 * np.asarray(chosen.energies), color=style.LOWER)
    axes.axvline(len(chosen.kept), color=style.HIGHER, linewidth=1, linestyle="--")
    axes.set(xlabel=f"Coefficients ({len(chosen.kept):,} kept)", ylabel="Energy kept (%)")
    style.open_frame(axes)


def traces(figure: Figure, analysis: Analysis) -> None:
    """Plot the draws of each parameter's slowest chain."""
    diagnostics = ready(analysis.model).diagnostics
    if diagnostics is None:
        style.hint(figure.subplots(), "Only MCMC has chains to check.")
        return
    shown = np.argsort(diagnostics.table["ess"].to_numpy(), kind="stable")[:_MOST_TRACES]
    for position, parameter in enumerate(sorted(shown), 1):
        axes = figure.add_subplot(math.ceil(len(shown) / 2), 2, position)
        axes.plot(diagnostics.traces[parameter], color=style.LOWER, linewidth=0.5)
        axes.set_title(plain(diagnostics.names[parameter], 30), fontsize="small", loc="left", pad=2)
        axes.tick_params(labelsize="x-small", labelbottom=position > len(shown) - 2)
        style.open_frame(axes)
