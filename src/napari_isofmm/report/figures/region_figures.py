"""Figures that let one finding be checked by eye. Each draws on a given Figure.

`region` is a region's number, a row of `Analysis.findings`, or a row of `statistics_at` for any other place.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from scipy import special

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.review.changes import change_of
from napari_isofmm.analysis.review.places import HALF_HEIGHT, SAME_PLACE
from napari_isofmm.analysis.state import ready
from napari_isofmm.inference.regions import AXES, region_values
from napari_isofmm.report.figures import style, views
from napari_isofmm.report.figures.names import short_names
from napari_isofmm.report.figures.style import plain
from napari_isofmm.report.figures.targets import Target, name_marks
from napari_isofmm.spectra.preprocessing import axis_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_TILES, _MOST_CURVES = 120, 30  # in all, and per group
_LEAST_MARGIN = 8  # pixels around a region
_TILE_SIDE = 64  # larger windows are thinned to this
_MOST_SURFACES = 4
_TITLE_POINTS, _NAME_POINTS = 14, 6.5
_LONGEST_TITLE = 44  # letters in a line
_LETTER_WIDTH = 0.62  # of the font's size
_PLACE_RADIUS = 2.5  # pixels around a place that is not flagged, in a study without spots


def close_up(figure: Figure, analysis: Analysis, region: int | pd.Series) -> None:
    """Draw the `montage` beside the `subject_values`."""
    figure.set_layout_engine("none")  # fixed margins halve the time to draw
    is_curve = ready(analysis.regions).labels.ndim == 1
    _montage(
        figure.add_axes((0.07, 0.16, 0.56, 0.8) if is_curve else (0, 0.01, 0.64, 0.98), anchor="W"), analysis, region
    )
    _subject_values(figure.add_axes((0.72, 0.16, 0.27, 0.73)), analysis, region)


def subject_values(figure: Figure, analysis: Analysis, region: int | pd.Series) -> None:
    """Plot each subject's mean in a region by group, with the groups' means and 95 % intervals."""
    _subject_values(figure.subplots(), analysis, region)


def montage(figure: Figure, analysis: Analysis, region: int | pd.Series) -> None:
    """Show a region's place on every image, by group and on one scale. Spectra are overlaid instead."""
    _montage(figure.subplots(), analysis, region)


def surface(figure: Figure, analysis: Analysis, region: int | pd.Series) -> None:
    """Draw each group's mean around a region as a landscape, with the region coloured."""
    window, inside = _window(analysis, region)
    if inside.ndim == 1:
        montage(figure, analysis, region)
        return
    comparison, members = ready(analysis.regions).comparison, _members(analysis, len(ready(analysis.prepared)))
    compared = [level for level in members if level in (comparison.higher, comparison.lower)]
    means, palette = {}, dict(zip(members, views.colours_of(tuple(members)), strict=True))
    for level in compared if len(compared) == 2 else list(members)[:_MOST_SURFACES]:
        tiles = np.array([_cut(analysis, index, window) for index in members[level]])
        means[level] = np.nansum(tiles, 0) / np.where(np.isfinite(tiles).any(0), np.isfinite(tiles).sum(0), np.nan)
    low, high = views.limits(np.array(list(means.values())), 0, 100)
    rows, columns = np.indices(inside.shape)
    for position, (level, mean) in enumerate(means.items(), 1):
        axes: Any = figure.add_subplot(1, len(means), position, projection="3d", facecolor="none")
        colours = np.where(inside, palette[level], "#c9ced6")
        axes.plot_surface(columns, -rows, np.nan_to_num(mean, nan=low), facecolors=colours, rcount=40, ccount=40, lw=0)
        axes.set_zlim(low, high)
        axes.set_box_aspect((1, 1, 0.8), zoom=1.25)
        axes.view_init(28, -70)
        axes.set_title(plain(level, 24), fontsize="small")
        axes.set_axis_off()


def _subject_values(axes: Axes, analysis: Analysis, region: int | pd.Series) -> None:
    study, design = ready(analysis.prepared), ready(analysis.model).design
    groups, levels = views.groups_of(analysis)
    values, scale = _profile(analysis, views.finding_row(analysis, region))
    subjects = (
        views.level_names(design.samples[design.subject_column]) if design.subject_column in design.samples else ""
    )
    images = pd.DataFrame({
        "group": pd.Index(levels).get_indexer(groups),
        "subject": design.subjects,
        "value": values,
        "gel": study.names,
        "subject_name": subjects,
    })  # fmt: skip
    colours = views.colours_of(levels)
    covariate = next((name for name in design.covariates if _is_tested(name, analysis)), None)
    if covariate is not None:
        x = design.samples[covariate].to_numpy(float)
        axes.scatter(x, values, s=20, c=np.take(colours, images["group"]), linewidths=0)
        name_marks(axes, np.column_stack([x, values]), [Target((name,)) for name in study.names])
        axes.set_xlabel(plain(covariate, 30))
    else:
        _strip_plot(axes, images.dropna(), levels, colours)
    axes.set_title(_title(views.finding_row(analysis, region)), fontsize="medium", loc="right")
    axes.set_ylabel(scale)
    axes.locator_params("y", nbins=5)
    style.open_frame(axes)


def _montage(axes: Axes, analysis: Analysis, region: int | pd.Series) -> None:
    study = ready(analysis.prepared)
    window, inside = _window(analysis, region)
    members = _members(analysis, _MOST_TILES if inside.ndim > 1 else len(study))
    tiles = {level: [_cut(analysis, index, window) for index in images] for level, images in members.items()}
    if inside.ndim == 1:
        _overlay(axes, analysis, tiles, window[0], inside)
        return
    sheet, corners, zoom = _contact_sheet(axes, tiles, inside.shape)
    _name_tiles(axes, study.names, np.concatenate(list(members.values())), corners, inside.shape, zoom)
    # The scale follows the region, so that a larger neighbour does not hide it.
    within = np.array([tile[inside] for group in tiles.values() for tile in group])
    low, high = views.limits(sheet, 1, 99)[0], views.limits(within, 0, 99)[1]
    colours = style.GEL_MAP if study.kind == "gel" else "viridis"
    axes.imshow(sheet, cmap=colours, vmin=low, vmax=max(low, high) + 0.1 * abs(high - low), interpolation="nearest")
    # What was left out would show the dock's dark background, and pass for a strong spot.
    paper = np.zeros((*sheet.shape, 4))
    for column, row in corners:
        paper[row : row + inside.shape[0], column : column + inside.shape[1]] = to_rgba(style.MISSING)
    paper[np.isfinite(sheet)] = 0
    axes.imshow(paper, interpolation="nearest")
    every = (views.outline(inside)[None] + np.array(corners)[:, None, None]).reshape(-1, 2, 2)
    axes.plot(*np.concatenate([every, np.full((len(every), 1, 2), np.nan)], 1).reshape(-1, 2).T, c="#f08a24", lw=0.6)
    axes.set_axis_off()


def _contact_sheet(
    axes: Axes, tiles: dict[str, list[np.ndarray]], shape: tuple[int, ...]
) -> tuple[np.ndarray, list[tuple[int, int]], float]:
    """Lay the tiles out as large as they fit, each group under its name.

    Also return each tile's x and y, and how many pixels of the figure one of theirs takes.
    """
    height, width = np.add(shape, max(1, max(shape) // 12))
    counts, box = np.array([len(each) for each in tiles.values()]), axes.get_window_extent()
    line = _TITLE_POINTS * axes.figure.dpi / 72
    room = max(box.height - line * len(tiles), box.height / 3)
    zooms = [
        min(box.width / (n * width), room / (np.ceil(counts / n).sum() * height)) for n in range(1, counts.max() + 1)
    ]
    across, title = int(np.argmax(zooms)) + 1, math.ceil(line / max(zooms))
    rows = -(-counts // across)
    sheet = np.full((rows.sum() * height + len(rows) * title, across * width), np.nan)
    corners, top = [], 0
    for (level, group), used, colour in zip(tiles.items(), rows, views.colours_of(tuple(tiles)), strict=True):
        axes.text(-0.5, top + 0.9 * title - 0.5, plain(level, 40), fontsize="small", va="bottom", color=colour)
        for position, tile in enumerate(group):
            row, column = top + title + position // across * height, position % across * width
            sheet[row : row + shape[0], column : column + shape[1]] = tile
            corners.append((column, row))
        top += title + used * height
    return sheet, corners, max(zooms)


def _name_tiles(
    axes: Axes, names: list[str], gels: np.ndarray, corners: list[tuple[int, int]], shape: tuple[int, ...], zoom: float
) -> None:
    """Write its gel's name on each tile, if all the names fit. The dock also names the one that is pointed at."""
    height, width = shape
    centres = np.array(corners) + (np.array([width, height]) - 1) / 2
    name_marks(axes, centres, [Target((names[gel],)) for gel in gels], tile=(width, height))
    short = short_names(names)
    letters = width * zoom * 72 / axes.figure.dpi / (_LETTER_WIDTH * _NAME_POINTS)
    if max(len(short[gel]) for gel in gels) <= letters:
        for gel, (x, y) in zip(gels, corners, strict=True):
            backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.5}
            axes.text(x, y, plain(short[gel]), fontsize=_NAME_POINTS, va="top", bbox=backing, in_layout=False)


def _is_tested(covariate: str, analysis: Analysis) -> bool:
    comparison, design = ready(analysis.regions).comparison, ready(analysis.model).design
    weighted = [name for name, weight in zip(design.names, comparison.weights, strict=True) if abs(weight) > 1e-9]
    return comparison.factor is None and covariate in comparison.text and any(covariate in name for name in weighted)


def _strip_plot(axes: Axes, images: pd.DataFrame, levels: tuple[str, ...], colours: list[str]) -> None:
    """Subjects are large dots and their images small ones; a subject in several groups is joined by a line."""
    subjects = images.groupby(["group", "subject"], as_index=False).agg(
        value=("value", "mean"), gels=("gel", tuple), name=("subject_name", "first")
    )
    within = subjects.groupby("group")["subject"]
    subjects["x"] = subjects["group"] - 0.3 + 0.4 * (within.cumcount() + 0.5) / within.transform("size")
    targets = [Target(tuple(gels), name) for gels, name in zip(subjects["gels"], subjects["name"], strict=True)]
    name_marks(axes, subjects[["x", "value"]], targets)
    if len(subjects) < len(images):
        repeats = images.merge(subjects[["group", "subject", "x"]])
        axes.scatter(repeats["x"], repeats["value"], s=6, color=style.NEUTRAL, alpha=0.7, linewidths=0)
        name_marks(axes, repeats[["x", "value"]], [Target((name,)) for name in repeats["gel"]])
    if subjects["subject"].duplicated().any():
        paths = [each[["x", "value"]].to_numpy() for _, each in subjects.groupby("subject")]
        axes.add_collection(LineCollection(paths, colors=style.NEUTRAL, linewidths=0.5, alpha=0.6))
    for group, each in subjects.groupby("group"):
        colour, count = colours[group], len(each)
        axes.scatter(each["x"], each["value"], s=28 if count < 30 else 9, color=colour, linewidths=0, zorder=3)
        error = special.stdtrit(count - 1, 0.975) * each["value"].sem() if count > 1 else None
        axes.errorbar(group + 0.25, each["value"].mean(), error, fmt="_", color=colour, markersize=12, capsize=3)
    slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if len(levels) > 3 else {}
    axes.set_xticks(range(len(levels)), [plain(level, 16) for level in levels], **slant)
    axes.set_xlim(-0.55, len(levels) - 0.45)


def _title(finding: pd.Series) -> str:
    if "pick" not in finding:
        name = f"Spot {finding['nearest_spot']}" if finding.get("spot_distance", np.inf) <= SAME_PLACE else "Here"
    else:
        name = f"No. {finding['pick']}"
        name += f", {plain(finding['identification'], 16)}" if finding["identification"] else ""
    q_value = f", q = {finding['q_value']:.2g}" if pd.notna(finding.get("q_value", np.nan)) else ""
    measures = f"{change_of(finding)}{q_value}"
    return f"{name}: {measures}" if len(name) + len(measures) <= _LONGEST_TITLE else f"{name}\n{measures}"


def _footprint(analysis: Analysis, finding: pd.Series) -> np.ndarray:
    """Return True inside a finding's region or, where none is flagged, around the top of its protein or its place."""
    labels = ready(analysis.regions).labels
    if finding.get("region", 0):
        return labels == finding["region"]
    if analysis.proteins is not None and pd.notna(finding.get("protein", np.nan)):
        bell = analysis.proteins.table.iloc[finding["protein"] - 1]
        centre, radii = (
            bell[["row", "column"]].to_numpy(float),
            HALF_HEIGHT * bell[["sd_row", "sd_column"]].to_numpy(float),
        )
    else:
        centre = np.clip([finding[axis] for axis in AXES[labels.ndim]], 0, np.subtract(labels.shape, 1))
        radii = np.full(
            labels.ndim, _PLACE_RADIUS if analysis.spots is None else analysis.spots.settings["radius"] + 1.5
        )
    squares = np.zeros(labels.shape, np.float32)
    for along in np.ix_(
        *[(np.arange(side) - at) / radius for side, at, radius in zip(labels.shape, centre, radii, strict=True)]
    ):
        squares += along**2
    return squares <= max(1, squares.min())


def _profile(analysis: Analysis, finding: pd.Series) -> tuple[np.ndarray, str]:
    """Return a finding's value on each fitted image, and the name of that scale."""
    study = ready(analysis.prepared)
    if analysis.proteins is not None and pd.notna(finding.get("protein", np.nan)):
        scale = views.value_name(study) if study.preprocessing.get("ratios") else "log2 amount"
        return analysis.proteins.amounts[:, finding["protein"] - 1], scale
    if np.isnan(finding["effect"]):
        return np.full(len(study), np.nan), ""
    where = "the region" if finding.get("region", 0) else "the place"
    return region_values(study, _footprint(analysis, finding), True), f"{views.value_name(study)},\nmean over {where}"


def _members(analysis: Analysis, most: int) -> dict[str, np.ndarray]:
    """Return each group's images in order of subject; an even sample of them if there are more than `most`."""
    (groups, levels), subjects = views.groups_of(analysis), ready(analysis.model).design.subjects
    order, step = np.argsort(subjects, kind="stable"), math.ceil(len(groups) / most)
    return {level: order[groups[order] == level][::step] for level in levels}


def _window(analysis: Analysis, region: int | pd.Series) -> tuple[tuple[Any, ...], np.ndarray]:
    """Return the index of a region's surroundings in one image, and which of those pixels belong to it."""
    finding = views.finding_row(analysis, region)
    footprint = _footprint(analysis, finding)
    plane = (int(np.clip(finding["plane"], 0, len(footprint) - 1)),) if footprint.ndim == 3 else ()
    places = np.nonzero(footprint[plane])
    size = max(int(np.ptp(axis)) + 1 for axis in places)
    reach = size // 2 + (max(_LEAST_MARGIN, size // 2) if footprint.ndim > 1 else max(5 * _LEAST_MARGIN, size))
    window: tuple[Any, ...] = plane
    for axis, length in zip(places, footprint[plane].shape, strict=True):
        middle = int(axis.min() + axis.max()) // 2
        start, stop = max(0, middle - reach), min(length, middle + reach + 1)
        window += (slice(start, stop, math.ceil((stop - start) / _TILE_SIDE) if footprint.ndim > 1 else 1),)
    return window, footprint[window]


def _cut(analysis: Analysis, image: int, window: tuple[Any, ...]) -> np.ndarray:
    """Read only the rows that the window needs."""
    study, first = ready(analysis.prepared), window[0]
    if isinstance(first, int):
        return views.as_seen(study.images[image, first : first + 1][0][window[1:]], study)
    return views.as_seen(
        study.images[image, first.start : first.stop][(slice(None, None, first.step), *window[1:])], study
    )


def _overlay(
    axes: Axes, analysis: Analysis, curves: dict[str, list[np.ndarray]], span: slice, inside: np.ndarray
) -> None:
    study = ready(analysis.prepared)
    name, axis = axis_of(study)
    x, means = axis[span], []
    axes.axvspan(x[inside][0], x[inside][-1], color=style.NEUTRAL, alpha=0.2, linewidth=0.5)
    for group, colour in zip(curves.values(), views.colours_of(tuple(curves)), strict=True):
        some = group[:: math.ceil(len(group) / _MOST_CURVES)]
        axes.add_collection(LineCollection([np.c_[x, y] for y in some], colors=colour, linewidths=0.4, alpha=0.3))
        means += axes.plot(x, pd.DataFrame(group).mean(), color=colour, linewidth=2, zorder=3)
    axes.set(xlabel=plain(name), ylabel=views.value_name(study))
    style.legend(axes, means, list(curves), loc="upper right")
    style.open_frame(axes)
