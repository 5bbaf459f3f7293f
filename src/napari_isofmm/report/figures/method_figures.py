"""Figures of the spot tests, SAM, D-PLS, spectra and classification. Each draws on a given Figure."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from napari_isofmm.fmm.design import columns
from napari_isofmm.fmm.design.suggestion.reading import likely_group
from napari_isofmm.report.figures import style, views
from napari_isofmm.report.figures.style import plain
from napari_isofmm.spectra.preprocessing import axis_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from napari_isofmm.fmm.design.matrices import Comparison
    from napari_isofmm.inference.classification.cross_validation import Validation
    from napari_isofmm.inference.contrast import Contrast
    from napari_isofmm.inference.model import Model
    from napari_isofmm.inference.regions import Regions
    from napari_isofmm.pixelwise.dpls import Dpls
    from napari_isofmm.pixelwise.sam import Sam
    from napari_isofmm.spectra.peaks import Peaks
    from napari_isofmm.spots.comparison import SpotTests
    from napari_isofmm.study import Study

_INK = "#30343a"
_GUIDE: dict[str, Any] = {"color": style.NEUTRAL, "linewidth": 0.8, "linestyle": "--"}
_MOST_NUMBERED = 12
_MOST_CURVES = 40
_MOST_EFFECTS = 4


def volcano(figure: Figure, tests: SpotTests) -> None:
    """Plot each spot's evidence against its change, with the two limits. A ring marks a spot in a flagged region."""
    axes, table = figure.subplots(), tests.table.dropna(subset="p_value")
    if table.empty:
        style.hint(axes, "No spot could be tested.")
        return
    x, y = table["log2_fold"].to_numpy(), -np.log10(np.maximum(table["p_value"].to_numpy(), 1e-300))
    significant = table["significant"].to_numpy(bool)
    axes.scatter(x[~significant], y[~significant], s=9, color=style.NEUTRAL, alpha=0.6, linewidths=0)
    keys: list[Any] = [
        axes.scatter(x[significant & side], y[significant & side], s=18, color=colour, linewidths=0)
        for side, colour in ((x < 0, style.LOWER), (x > 0, style.HIGHER))
    ]
    names = _sides(tests.comparison)
    if "region" in table:
        inside = table["region"].to_numpy() > 0
        keys += axes.plot(x[inside], y[inside], "o", color=_INK, markerfacecolor="none", markeredgewidth=0.6)
        names.append("in a region")
    for index in np.argsort(np.where(significant, -y, np.inf))[: min(_MOST_NUMBERED, significant.sum())]:
        number = str(table["spot"].iloc[index])
        axes.annotate(number, (x[index], y[index]), (4, 3), textcoords="offset points", fontsize="x-small")
    size = np.log2(tests.fold_change)
    for limit in (-size, size):
        axes.axvline(limit, **_GUIDE)
    if (passed := table["q_value"].to_numpy() <= tests.fdr).any():
        axes.axhline(y[passed].min(), **_GUIDE)
    reach = 1.15 * max(np.abs(x).max(), size, 0.1)
    axes.set(xlabel=f"log2 fold change, {plain(tests.comparison.text, 40)}", ylabel="−log10 p", xlim=(-reach, reach))
    axes.set_ylim(0, 1.1 * max(y.max(), 1))
    _legend_above(axes, keys, names)
    style.open_frame(axes)


def sam_quantiles(figure: Figure, sam: Sam) -> None:
    """Plot the observed d against what the permutations expect, with the threshold on either side."""
    axes, count = figure.subplots(), len(sam.observed)
    tail = np.geomspace(1, count, 1500).astype(int)  # the crowded middle is thinned
    shown = np.unique(np.concatenate([tail - 1, count - tail]))
    x, y = sam.expected[shown], sam.observed[shown]
    low, high = y <= sam.cut_offs[0], y >= sam.cut_offs[1]
    axes.scatter(x[~low & ~high], y[~low & ~high], s=7, color=style.NEUTRAL, linewidths=0)
    keys = [
        axes.scatter(x[at], y[at], s=9, color=c, linewidths=0) for at, c in ((low, style.LOWER), (high, style.HIGHER))
    ]
    ends = x[[0, -1]]
    axes.plot(ends, ends, color=_INK, linewidth=0.8)
    if np.isfinite(sam.threshold):
        axes.plot(ends, np.add.outer(ends, [-sam.threshold, sam.threshold]), **_GUIDE)
    axes.set(xlabel="Expected d", ylabel="Observed d")
    _legend_above(axes, keys, _sides(sam.comparison))
    style.open_frame(axes)


def sam_thresholds(figure: Figure, sam: Sam) -> None:
    """Plot the pixels flagged in the data and in the permutations, and their ratio, against the threshold."""
    counts, rates = figure.subplots(2, 1, sharex=True)
    curve = sam.curve
    keys = [
        *counts.plot(curve["threshold"], curve["found"], color=style.HIGHER),
        *counts.plot(curve["threshold"], curve["by_chance"], color=style.NEUTRAL),
    ]
    counts.set_yscale("symlog", linthresh=1)
    counts.set(ylabel="Pixels", ylim=(0, None))
    _legend_above(counts, keys, ["in the data", "by chance"])
    rates.plot(curve["threshold"], curve["fdr"], color=style.LOWER)
    rates.axhline(sam.fdr, **_GUIDE)
    rates.set(xlabel="Threshold", ylabel="FDR", ylim=(0, 1.03))
    for axes in (counts, rates):
        if np.isfinite(sam.threshold):
            axes.axvline(sam.threshold, **_GUIDE)
        style.open_frame(axes)


def dpls_predictions(figure: Figure, dpls: Dpls) -> None:
    """Plot the value predicted for each subject while it was left out."""
    axes, table = figure.subplots(), dpls.predictions.sort_values("group", kind="stable")
    places, keys, names = np.arange(1, len(table) + 1), [], []
    for name, colour in ((dpls.comparison.lower, style.LOWER), (dpls.comparison.higher, style.HIGHER)):
        if (rows := (table["group"] == name).to_numpy()).any():
            keys.append(axes.bar(places[rows], table["predicted"][rows], color=colour))
            names.append(name)
    axes.axhline(0, color=_INK, linewidth=0.8)
    axes.set(xlabel=f"Subjects ({dpls.accuracy:.0%} on the right side)", ylabel="Predicted when left out", xticks=[])
    if len(table) <= 24:
        axes.set_xticks(places, [plain(name, 10) for name in table["subject"]], rotation=90, fontsize="x-small")
    _legend_above(axes, keys, names)
    style.open_frame(axes)


def roc(figure: Figure, validation: Validation) -> None:
    """Plot the cross-validated ROC curve, with the point at which the likeliest level is chosen."""
    axes, curve = figure.subplots(), validation.roc
    axes.plot([0, 1], [0, 1], **_GUIDE)
    axes.plot(curve["false_positive_rate"], curve["true_positive_rate"], color=style.LOWER, clip_on=False)
    axes.plot(1 - validation.specificity, validation.sensitivity, "o", color=style.HIGHER, clip_on=False)
    axes.text(0.98, 0.03, f"AUC {validation.auc:.2f}\naccuracy {validation.accuracy:.0%}", ha="right", va="bottom")
    label = f"Sensitivity for {plain(validation.positive, 20)}"
    axes.set(xlabel="1 − specificity", ylabel=label, xlim=(0, 1), ylim=(0, 1), aspect="equal")
    style.open_frame(axes)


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
        _legend_above(axes, list(keys.values()), list(keys))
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
    _legend_above(means, keys, list(groups))
    means.set_ylabel("Mean")
    _band(effect, x[shown], np.stack([contrast.mean, *(contrast.band() if joint else contrast.interval())])[:, shown])
    for limit in (-regions.delta, regions.delta):
        effect.axhline(limit, **_GUIDE)
    effect.set_ylabel("log2 fold" if regions.fold_change else "Effect")
    probability.plot(x[shown], regions.probability[shown], color=_INK, linewidth=0.7)
    if len(regions):
        probability.axhline(regions.threshold, **_GUIDE)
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
    from scipy import ndimage

    x = axis_of(study)[1]
    ends = [(box.start, box.stop - 1) for (box,) in ndimage.find_objects(regions.labels)]
    return np.sort(x[np.array(ends, int).reshape(-1, 2)])


def peak_effects(figure: Figure, peaks: Peaks) -> None:
    """Draw the mean spectrum with its peaks, and below it each effect with the peaks at which it is significant."""
    effects = list(peaks.effects.items())[:_MOST_EFFECTS]
    top, *below = figure.subplots(1 + len(effects), 1, sharex=True)
    at = peaks.table["position"].unique()
    top.plot(peaks.axis, peaks.mean, color=_INK, linewidth=0.7)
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
    members = {"mean": (np.ones(len(design.x), bool), _INK)}
    if comparison.factor is not None:
        levels = columns.labels(design.samples, comparison.factor)
        sides = ((comparison.lower, style.LOWER), (comparison.higher, style.HIGHER))
        members = {name: (levels == name, colour) for name, colour in sides}
    return {
        name: (np.where(model.mask, design.x[rows].mean(0) @ model.effects, np.nan), colour)
        for name, (rows, colour) in members.items()
    }


def _within(x: np.ndarray, span: tuple[float, float] | None) -> np.ndarray:
    return np.ones(len(x), bool) if span is None else (x >= span[0]) & (x <= span[1])


def _band(axes: Axes, x: np.ndarray, curve: np.ndarray) -> None:
    axes.axhline(0, color=style.NEUTRAL, linewidth=0.5)
    axes.fill_between(x, curve[1], curve[2], color=style.NEUTRAL, alpha=0.45, linewidth=0)
    axes.plot(x, curve[0], color=_INK, linewidth=0.8)


def _sides(comparison: Comparison) -> list[str]:
    return [f"higher: {name}" for name in (comparison.lower, comparison.higher)]


def _legend_above(axes: Axes, keys: list[Any], names: list[str]) -> None:
    placing = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0, "columnspacing": 0.8}
    style.legend(axes, keys, names, ncols=min(len(keys), 4), handlelength=1.2, **placing)
