"""The heat map of findings by images, with findings of like profile side by side."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.transforms import offset_copy
from scipy.cluster import hierarchy

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.review.record import REJECTED
from napari_isofmm.analysis.state import ready
from napari_isofmm.report.figures import style, views
from napari_isofmm.report.figures.margins import axes_within
from napari_isofmm.report.figures.names import short_names
from napari_isofmm.report.figures.style import plain
from napari_isofmm.report.tables.values import Values

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_ROWS, _MOST_NAMED_ROWS, _MOST_NAMED_IMAGES = 500, 80, 40
_ROW, _LOWEST_MAP, _ABOVE, _BELOW = 0.125, 0.8, 0.45, 1.0  # inches
_TREE, _BESIDE = 0.9, 2.0  # inches for the dendrogram on the left, and for the names on the right
_LETTERS_ACROSS, _FEWEST_LETTERS = 90, 6  # of the groups' names
_LEAF_SPACING = 10  # in SciPy's dendrogram


def shown_findings(analysis: Analysis, values: Values) -> pd.DataFrame:
    """Return the findings that are not rejected and have values; of very many, the most convincing."""
    findings = ready(analysis.findings)
    has_values = values.numbers.loc[findings["pick"]].notna().any(axis=1).to_numpy()
    return findings[has_values & findings["effect"].notna() & (findings["verdict"] != REJECTED)].head(_MOST_ROWS)


def height_for(rows: int) -> float:
    """Return the inches that a heat map of so many findings needs."""
    return _ABOVE + max(_ROW * min(rows, _MOST_NAMED_ROWS), _LOWEST_MAP) + _BELOW


def heat_map(figure: Figure, analysis: Analysis, values: Values) -> None:
    """Draw each finding against its own mean on every image, with the images in their groups.

    Findings are clustered by average linkage on the correlation of their profiles.
    """
    findings, (groups, levels) = shown_findings(analysis, values), views.groups_of(analysis)
    group_numbers = pd.Index(levels).get_indexer(groups)
    images = np.lexsort((ready(analysis.model).design.subjects, group_numbers))
    numbers = values.numbers.loc[findings["pick"]].to_numpy()[:, images]
    centred = numbers - np.nanmean(numbers, axis=1, keepdims=True)

    width, height = figure.get_size_inches()
    order = _draw_tree(axes_within(figure, 0.05, width - _TREE, _ABOVE, _BELOW), centred)
    axes = axes_within(figure, _TREE + 0.03, _BESIDE, _ABOVE, _BELOW)
    reach = views.limits(np.abs(centred), 0, 98)[1]
    colours = colormaps[style.CONTRAST_MAP].with_extremes(bad=style.MISSING)
    shown = axes.imshow(centred[order], colours, aspect="auto", interpolation="nearest", vmin=-reach, vmax=reach)
    rows, columns = np.nonzero(values.is_filled_in.loc[findings["pick"]].to_numpy()[order][:, images])
    axes.plot(columns, rows, ".", color="black", markersize=2, scalex=False, scaley=False)
    axes.set(xticks=[], yticks=[])
    _name_groups(figure, axes, levels, np.bincount(group_numbers))
    _name_rows(axes, findings.iloc[order], left_out=len(ready(analysis.findings)) - len(findings))
    if len(images) <= _MOST_NAMED_IMAGES:
        _name_images(axes, np.take(short_names(ready(analysis.prepared).names), images))

    corner = axes_within(figure, width - _BESIDE + 0.3, 0.2, height - 0.7, 0.6)
    scale = figure.colorbar(shown, corner, location="bottom")
    scale.ax.tick_params(labelsize="x-small", length=2)
    scale.set_label(f"{values.scales[findings['pick'].iloc[0]]},\nless the row's mean", fontsize="x-small")


def _draw_tree(axes: Axes, centred: np.ndarray) -> list[int]:
    """Draw the dendrogram, and return the order of its leaves from the top."""
    axes.set_axis_off()
    if len(centred) < 2:
        return [0]
    profiles = np.nan_to_num(centred)
    profiles /= np.maximum(np.linalg.norm(profiles, axis=1, keepdims=True), np.finfo(float).tiny)
    # Between profiles of length 1, the squared distance is twice (1 - correlation).
    links = hierarchy.linkage(profiles, "average", "sqeuclidean", optimal_ordering=True)
    tree = hierarchy.dendrogram(links, no_plot=True)
    branches = np.stack([tree["dcoord"], np.divide(tree["icoord"], _LEAF_SPACING)], axis=-1)
    axes.add_collection(LineCollection(list(branches), colors=style.NEUTRAL, linewidths=0.6))
    axes.set(xlim=(1.02 * links[-1, 2] or 1, 0), ylim=(len(centred), 0))
    return tree["leaves"]


def _name_groups(figure: Figure, axes: Axes, levels: tuple[str, ...], sizes: np.ndarray) -> None:
    above = offset_copy(axes.get_xaxis_transform(), figure, y=5, units="points")
    ends = np.cumsum(sizes) - 0.5
    for level, colour, start, end in zip(levels, views.colours_of(levels), ends - sizes, ends, strict=True):
        axes.plot([start, end], [1, 1], color=colour, lw=5, solid_capstyle="butt", transform=above, clip_on=False)
        letters = max(round(_LETTERS_ACROSS * (end - start) / sizes.sum()), _FEWEST_LETTERS)
        middle = ((start + end) / 2, 1)
        axes.annotate(plain(level, letters), middle, (0, 6), above, "offset points", ha="center", fontsize="small")
    axes.vlines(ends[:-1], 0, 1, transform=axes.get_xaxis_transform(), color="white", linewidth=2)


def _name_rows(axes: Axes, findings: pd.DataFrame, left_out: int) -> None:
    beside = axes.get_yaxis_transform()
    if len(findings) > _MOST_NAMED_ROWS:
        count = f"{len(findings):,} of {len(findings) + left_out:,}" if left_out else f"{len(findings):,}"
        axes.text(1.01, len(findings) / 2, f"{count} findings", transform=beside, fontsize="small")
        return
    for row, (pick, name) in enumerate(zip(findings["pick"], findings["identification"], strict=True)):
        axes.text(1.008, row, f"{pick}  {plain(name, 28)}", transform=beside, va="center", fontsize="x-small")


def _name_images(axes: Axes, names: np.ndarray) -> None:
    below = axes.get_xaxis_transform()
    for column, name in enumerate(names):
        axes.text(column, 0, f"{plain(name, 16)} ", transform=below, rotation=90, ha="center", va="top", size="x-small")
