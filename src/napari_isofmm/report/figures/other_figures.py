"""Figures of the spot tests, SAM, D-PLS and classification. Each draws on a given Figure."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from napari_isofmm.report.figures import style
from napari_isofmm.report.figures.style import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from napari_isofmm.fmm.design.matrices import Comparison
    from napari_isofmm.inference.classification.cross_validation import Validation
    from napari_isofmm.pixelwise.dpls import Dpls
    from napari_isofmm.pixelwise.sam import Sam
    from napari_isofmm.spots.comparison import SpotTests

INK = "#30343a"
GUIDE: dict[str, Any] = {"color": style.NEUTRAL, "linewidth": 0.8, "linestyle": "--"}
_MOST_NUMBERED, _MOST_NAMED = 12, 24  # spots, and subjects
_POINTS_FROM_EACH_END = 1500


def volcano(figure: Figure, tests: SpotTests) -> None:
    """Plot each spot's evidence against its change, with the two limits. A ring marks a spot in a flagged region."""
    axes, table = figure.subplots(), tests.table.dropna(subset="p_value")
    if table.empty:
        style.hint(axes, "No spot could be tested.")
        return
    x = table["log2_fold"].to_numpy()
    y = -np.log10(np.maximum(table["p_value"].to_numpy(), np.finfo(float).tiny))
    significant = table["significant"].to_numpy(bool)
    axes.scatter(x[~significant], y[~significant], s=9, color=style.NEUTRAL, alpha=0.6, linewidths=0)
    keys: list[Any] = [
        axes.scatter(x[significant & side], y[significant & side], s=18, color=colour, linewidths=0)
        for side, colour in ((x < 0, style.LOWER), (x > 0, style.HIGHER))
    ]
    names = _sides(tests.comparison)
    if "region" in table:
        inside = table["region"].to_numpy() > 0
        keys += axes.plot(x[inside], y[inside], "o", color=INK, markerfacecolor="none", markeredgewidth=0.6)
        names.append("in a region")
    strongest_first = np.argsort(-y)
    for index in strongest_first[significant[strongest_first]][:_MOST_NUMBERED]:
        number = str(table["spot"].iloc[index])
        axes.annotate(number, (x[index], y[index]), (4, 3), textcoords="offset points", fontsize="x-small")
    size = np.log2(tests.fold_change)
    for limit in (-size, size):
        axes.axvline(limit, **GUIDE)
    if (passed := table["q_value"].to_numpy() <= tests.fdr).any():
        axes.axhline(y[passed].min(), **GUIDE)
    reach = 1.15 * max(np.abs(x).max(), size, 0.1)
    axes.set(xlabel=f"log2 fold change, {plain(tests.comparison.text, 40)}", ylabel="−log10 p", xlim=(-reach, reach))
    axes.set_ylim(0, 1.1 * max(y.max(), 1))
    legend_above(axes, keys, names)
    style.open_frame(axes)


def sam_quantiles(figure: Figure, sam: Sam) -> None:
    """Plot the observed d against what the permutations expect, with the threshold on either side."""
    axes, count = figure.subplots(), len(sam.observed)
    tail = np.geomspace(1, count, _POINTS_FROM_EACH_END).astype(int)  # the crowded middle is thinned
    shown = np.unique(np.concatenate([tail - 1, count - tail]))
    x, y = sam.expected[shown], sam.observed[shown]
    low, high = y <= sam.cut_offs[0], y >= sam.cut_offs[1]
    axes.scatter(x[~low & ~high], y[~low & ~high], s=7, color=style.NEUTRAL, linewidths=0)
    sides = ((low, style.LOWER), (high, style.HIGHER))
    keys = [axes.scatter(x[side], y[side], s=9, color=colour, linewidths=0) for side, colour in sides]
    ends = x[[0, -1]]
    axes.plot(ends, ends, color=INK, linewidth=0.8)
    if np.isfinite(sam.threshold):
        axes.plot(ends, np.add.outer(ends, [-sam.threshold, sam.threshold]), **GUIDE)
    axes.set(xlabel="Expected d", ylabel="Observed d")
    legend_above(axes, keys, _sides(sam.comparison))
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
    legend_above(counts, keys, ["in the data", "by chance"])
    rates.plot(curve["threshold"], curve["fdr"], color=style.LOWER)
    rates.axhline(sam.fdr, **GUIDE)
    rates.set(xlabel="Threshold", ylabel="FDR", ylim=(0, 1.03))
    for axes in (counts, rates):
        if np.isfinite(sam.threshold):
            axes.axvline(sam.threshold, **GUIDE)
        style.open_frame(axes)


def dpls_predictions(figure: Figure, dpls: Dpls) -> None:
    """Plot the value predicted for each subject while it was left out."""
    axes, table = figure.subplots(), dpls.predictions.sort_values("group", kind="stable")
    places, keys, names = np.arange(1, len(table) + 1), [], []
    for name, colour in ((dpls.comparison.lower, style.LOWER), (dpls.comparison.higher, style.HIGHER)):
        if (rows := (table["group"] == name).to_numpy()).any():
            keys.append(axes.bar(places[rows], table["predicted"][rows], color=colour))
            names.append(name)
    axes.axhline(0, color=INK, linewidth=0.8)
    axes.set(xlabel=f"Subjects ({dpls.accuracy:.0%} on the right side)", ylabel="Predicted when left out", xticks=[])
    if len(table) <= _MOST_NAMED:
        axes.set_xticks(places, [plain(name, 10) for name in table["subject"]], rotation=90, fontsize="x-small")
    legend_above(axes, keys, names)
    style.open_frame(axes)


def roc(figure: Figure, validation: Validation) -> None:
    """Plot the cross-validated ROC curve, with the point at which the likeliest level is chosen."""
    axes, curve = figure.subplots(), validation.roc
    axes.plot([0, 1], [0, 1], **GUIDE)
    axes.plot(curve["false_positive_rate"], curve["true_positive_rate"], color=style.LOWER, clip_on=False)
    axes.plot(1 - validation.specificity, validation.sensitivity, "o", color=style.HIGHER, clip_on=False)
    axes.text(0.98, 0.03, f"AUC {validation.auc:.2f}\naccuracy {validation.accuracy:.0%}", ha="right", va="bottom")
    label = f"Sensitivity for {plain(validation.positive, 20)}"
    axes.set(xlabel="1 − specificity", ylabel=label, xlim=(0, 1), ylim=(0, 1), aspect="equal")
    style.open_frame(axes)


def _sides(comparison: Comparison) -> list[str]:
    return [f"higher: {name}" for name in (comparison.lower, comparison.higher)]


def legend_above(axes: Axes, keys: list[Any], names: list[str]) -> None:
    """Put a legend in a row over the axes."""
    placing = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0, "columnspacing": 0.8}
    style.legend(axes, keys, names, ncols=min(len(keys), 4), handlelength=1.2, **placing)
