"""Figures of spectra and other curves. Each draws on a given Figure."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from napari_isofmm.fmm.design import columns
from napari_isofmm.fmm.design.suggestion.reading import likely_group
from napari_isofmm.report.figures import style, views
from napari_isofmm.report.figures.other_figures import GUIDE, INK, legend_above
from napari_isofmm.report.figures.style import plain
from napari_isofmm.spectra.preprocessing import axis_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from napari_isofmm.fmm.design.matrices import Comparison
    from napari_isofmm.inference.contrast import Contrast
    from napari_isofmm.inference.model import Model
    from napari_isofmm.inference.regions import Regions
    from napari_isofmm.spectra.peaks import Peaks
    from napari_isofmm.study import Study

_MOST_CURVES = 40
_MOST_EFFECTS = 4


def curves(figure: Figure, study: Study, *, span: tuple[float, float] | None = None) -> None:
    """Draw some of a study's curves as they are, coloured by their likeliest group."""
    axes, (name, x), samples = figure.subplots(), axis_of(study), study.samples.rename(columns=str)
    group = likely_group(samples)
    groups = np.array(["all"] * len(study) if group is None else views.level_names(samples[group]))
    levels, keys, shown = columns.sorted_levels(groups), {}, _within(x, span)
    for index in np.unique(np.linspace(0, len(study) - 1, _MOST_CURVES).astype(int)):
        colour = style.group_colour(levels.index(groups[index]))
        keys[groups[index]] = axes.plot(x[shown], study.images[index][shown], color=colour, linewidth=0.6, alpha=0.7)[0]
    if 1 < len(keys) <= len(style.GROUP_COLOURS):
        legend_above(axes, list(keys.values()), list(keys))
    axes.set(xlabel=plain(name), ylabel=views.value_name(study))
    axes.margins(x=0)
    style.open_frame(axes)


def spectrum(
    figure: Figure,
    model: Model,
    contrast: Contrast,
    regions: Regions,
    *,
    span: tuple[float, float] | None = None,
    joint: bool = False,
) -> None:
    """Draw the groups' mean curves, the contrast with its 95 % band, and the probability, under the flagged ranges.

    `span` limits the axis. With `joint`, the band holds at all points at once, and not at each on its own.
    """
    name, x = axis_of(model.study)
    shown = _within(x, span)
    panels = means, effect, probability = figure.subplots(3, 1, sharex=True, height_ratios=(3, 3, 1.3))
    groups = _group_means(model, contrast.comparison)
    keys = [means.plot(x[shown], curve[shown], color=colour, linewidth=0.9)[0] for curve, colour in groups.values()]
    legend_above(means, keys, list(groups))
    means.set_ylabel("Mean")
    _band(effect, x[shown], np.stack([contrast.mean, *(contrast.band() if joint else contrast.interval())])[:, shown])
    for limit in (-regions.delta, regions.delta):
        effect.axhline(limit, **GUIDE)
    effect.set_ylabel("log2 fold" if regions.fold_change else "Effect")
    probability.plot(x[shown], regions.probability[shown], color=INK, linewidth=0.7)
    if len(regions):
        probability.axhline(regions.threshold, **GUIDE)
    probability.set(xlabel=plain(name), ylabel="Prob.", ylim=(-0.05, 1.05), yticks=(0, 1))
    probability.set_xlim(span or (x.min(), x.max()))
    ranges = flagged_ranges(model.study, regions)
    colours = np.where(regions.table["effect"] > 0, style.HIGHER, style.LOWER)
    for axes in panels:
        bars = np.column_stack([ranges[:, 0], np.diff(ranges)])
        axes.broken_barh(bars, (0, 1), transform=axes.get_xaxis_transform(), color=colours, alpha=0.2, linewidth=0.6)
        style.open_frame(axes)
    means.set_title(plain(contrast.comparison.text, 40), loc="right", fontsize="small")
    figure.align_ylabels()


def flagged_ranges(study: Study, regions: Regions) -> np.ndarray:
    """Return where each region of a curve starts and ends on its axis, ``(regions, 2)``."""
    x = axis_of(study)[1]
    ends = [(box.start, box.stop - 1) for (box,) in ndimage.find_objects(regions.labels)]
    return np.sort(x[np.array(ends, int).reshape(-1, 2)])


def peak_effects(figure: Figure, peaks: Peaks) -> None:
    """Draw the mean spectrum with its peaks, and below it each effect with the peaks at which it is significant."""
    effects = list(peaks.effects.items())[:_MOST_EFFECTS]
    top, *below = figure.subplots(1 + len(effects), 1, sharex=True)
    at = peaks.table["position"].unique()
    top.plot(peaks.axis, peaks.mean, color=INK, linewidth=0.7)
    top.plot(peaks.axis[at], peaks.mean[at], "o", color=style.group_colour(1), markersize=2.5)
    top.set_title(f"Mean, with {len(at)} peaks", loc="left", fontsize="small")
    for axes, (text, effect) in zip(below, effects, strict=True):
        _band(axes, peaks.axis, effect)
        rows = peaks.table[(peaks.table["contrast"] == text) & peaks.table["significant"]]
        colours = np.where(rows["effect"] > 0, style.HIGHER, style.LOWER)
        axes.scatter(peaks.axis[rows["position"]], rows["effect"], s=16, c=colours, zorder=3, linewidths=0)
        axes.set_title(f"{plain(text, 40)}: {len(rows)} significant", loc="left", fontsize="small")
    for axes in (top, *below):
        axes.margins(x=0)
        style.open_frame(axes)
    below[-1].set_xlabel(plain(peaks.axis_name))


def _group_means(model: Model, comparison: Comparison) -> dict[str, tuple[np.ndarray, str]]:
    """Return the fitted mean curve and the colour of each side of a contrast; of everyone if it has no two sides."""
    design = model.design
    members = {"mean": (np.ones(len(design.x), bool), INK)}
    if comparison.factor is not None:
        levels = columns.labels(design.samples, comparison.factor)
        in_order = columns.sorted_levels(levels)
        colours = dict(zip(in_order, views.colours_of(in_order), strict=True))
        members = {name: (levels == name, colours.get(name, INK)) for name in (comparison.lower, comparison.higher)}
    return {
        name: (np.where(model.mask, design.x[rows].mean(0) @ model.effects, np.nan), colour)
        for name, (rows, colour) in members.items()
    }


def _within(x: np.ndarray, span: tuple[float, float] | None) -> np.ndarray:
    return np.ones(len(x), bool) if span is None else (x >= span[0]) & (x <= span[1])


def _band(axes: Axes, x: np.ndarray, curve: np.ndarray) -> None:
    axes.axhline(0, color=style.NEUTRAL, linewidth=0.5)
    axes.fill_between(x, curve[1], curve[2], color=style.NEUTRAL, alpha=0.45, linewidth=0)
    axes.plot(x, curve[0], color=INK, linewidth=0.8)
