"""Figures of a whole analysis. Each draws on a given Figure, so that the dock and the report share them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, PowerNorm
from matplotlib.lines import Line2D
from scipy import ndimage

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.state import ready
from napari_isofmm.analysis.steps.results import least_change_text
from napari_isofmm.fmm.design.columns import is_numeric, sorted_levels
from napari_isofmm.gels.filters import MAD_TO_SD
from napari_isofmm.gels.principal_components import principal_components
from napari_isofmm.gels.requirements import is_log2
from napari_isofmm.report.figures import style, views
from napari_isofmm.report.figures.style import plain
from napari_isofmm.report.figures.targets import Target, name_marks
from napari_isofmm.report.wording import direction

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LONGEST_SIDE = 1200  # pixels drawn; larger images are thinned
_MOST_NUMBERED, _MOST_TRACES = 60, 6
_MOST_KEYS_INSIDE, _MOST_KEYS = 4, 16
_SHAPES = "os^Dv"


def four_panels(figure: Figure, analysis: Analysis) -> None:
    """Draw the mean image, contrast, probability and regions, as Morris et al. (2011) do."""
    contrast, regions, study = ready(analysis.contrast), ready(analysis.regions), ready(analysis.prepared)
    plane = _busiest_plane(analysis)
    mean, effect = _mean_image(analysis, plane), views.plane_of(contrast.mean, plane)
    reach = max(views.limits(np.abs(effect), 0, 99.9)[1], 1.2 * regions.delta)
    (first, second), (third, fourth) = figure.subplots(2, 2)
    where = "" if plane is None else f", plane {plane}"
    _image(first, mean, "Mean gel" if study.kind == "gel" else f"Mean image{where}", **_grey(mean, analysis))
    title = plain(regions.comparison.text, 40) + " (log2)" * is_log2(study)
    _image(second, effect, title, cmap=style.CONTRAST_MAP, vmin=-reach, vmax=reach)
    size = least_change_text(ready(analysis.regions))
    probability = views.plane_of(regions.probability, plane)
    _image(third, probability, f"Probability of a change above {size}", cmap=style.PROBABILITY_MAP, vmin=0, vmax=1)
    _image(fourth, mean, f"Regions{where}", bar=False, **_grey(mean, analysis))
    _outline_regions(fourth, analysis, plane, numbered=False)


def overview(figure: Figure, analysis: Analysis) -> None:
    """Draw the numbered regions on the mean image."""
    plane, axes = _busiest_plane(analysis), figure.subplots()
    mean = _mean_image(analysis, plane)
    _image(axes, mean, "" if plane is None else f"Plane {plane}", bar=False, **_grey(mean, analysis))
    _outline_regions(axes, analysis, plane, numbered=True)
    views.label_gel_axes(axes, analysis)


def pca(figure: Figure, analysis: Analysis, by: str | None = None) -> None:
    """Plot the images' first two principal components, coloured by group or `by` a column of the sheet."""
    scores = principal_components(ready(analysis.prepared))
    axes, points = figure.subplots(), scores[["PC1", "PC2"]].to_numpy()
    x = points[:, 0]
    _coloured_dots(axes, points, analysis, by)
    name_marks(axes, points, [Target((name,)) for name in ready(analysis.prepared).names])
    offsets = np.abs(points - np.median(points, axis=0))
    distance = (offsets / np.maximum(MAD_TO_SD * np.median(offsets, axis=0), np.finfo(float).tiny ** 0.5)).max(axis=1)
    for index in np.argsort(-distance)[: min(3, np.sum(distance > 3.5))]:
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
        style.legend(axes, keys, levels, ncols=-(-len(levels) // palette), labelspacing=0.2, **beside)
    elif 1 < len(levels) <= _MOST_KEYS_INSIDE:
        style.legend(axes, keys, levels)


def agreement(figure: Figure, analysis: Analysis) -> None:
    """Plot how well each gel's spots agree with the others', with the outliers in red."""
    quality, axes = ready(analysis.quality), figure.subplots()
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
        axes = figure.add_subplot(-(-len(shown) // 2), 2, position)
        axes.plot(diagnostics.traces[parameter], color=style.LOWER, linewidth=0.5)
        axes.set_title(plain(diagnostics.names[parameter], 30), fontsize="small", loc="left", pad=2)
        axes.tick_params(labelsize="x-small", labelbottom=position > len(shown) - 2)
        style.open_frame(axes)


def _busiest_plane(analysis: Analysis) -> int | None:
    """Return the plane of a volume that holds most evidence; None for a 2-D image."""
    regions = ready(analysis.regions)
    if regions.labels.ndim < 3:
        return None
    return int(np.argmax((regions.labels > 0).sum((1, 2)) + regions.probability.mean((1, 2))))


def _mean_image(analysis: Analysis, plane: int | None) -> np.ndarray:
    if analysis.spots is not None:
        return analysis.spots.mean_gel
    return views.as_seen(views.plane_of(views.mean_image(analysis), plane), ready(analysis.prepared))


def _grey(mean: np.ndarray, analysis: Analysis) -> dict[str, Any]:
    """Gels are shown dark on light, with faint spots strengthened."""
    if ready(analysis.study).kind == "gel":
        return {"cmap": style.GEL_MAP, "norm": PowerNorm(0.6, *views.limits(mean, 5, 99.8))}
    return {"cmap": "gray", "norm": PowerNorm(1, *views.limits(mean, 0.5, 99.5))}


def _image(axes: Axes, image: np.ndarray, title: str, *, bar: bool = True, **colours: Any) -> None:
    rows, columns = image.shape
    down, across = (-(-side // _LONGEST_SIDE) for side in image.shape)
    shown = axes.imshow(
        image[down // 2 :: down, across // 2 :: across],
        extent=(-0.5, columns - 0.5, rows - 0.5, -0.5),
        aspect="equal" if 1 / 3 < rows / columns < 3 else "auto",
        interpolation_stage="data",
        **colours,
    )
    axes.set_title(title, fontsize="medium", loc="left")
    axes.tick_params(labelsize="x-small", length=2)
    if bar:
        axes.figure.colorbar(shown, cax=axes.inset_axes((1.02, 0, 0.025, 1))).ax.tick_params(labelsize="x-small")


def _outline_regions(axes: Axes, analysis: Analysis, plane: int | None, *, numbered: bool) -> None:
    regions = ready(analysis.regions)
    table, labels = regions.table, views.plane_of(regions.labels, plane)
    signs = np.concatenate([[0], np.sign(table["effect"].to_numpy(float))]).astype(np.int8)[labels]
    for sign, colour in ((1, style.HIGHER), (-1, style.LOWER)):
        axes.add_collection(LineCollection(list(views.outline(signs == sign)), colors=colour, linewidths=1.1), False)
    halo = {"facecolor": "white", "edgecolor": "none", "alpha": 0.75, "pad": 0.6}
    for index, box in enumerate(ndimage.find_objects(labels, _MOST_NUMBERED) if numbered else ()):
        if box is not None:
            colour = style.HIGHER if table["effect"].iloc[index] > 0 else style.LOWER
            place = (box[1].stop, box[0].start - 1)
            axes.text(*place, str(index + 1), color=colour, fontsize="small", weight="bold", bbox=halo, in_layout=False)
    if len(table):
        keys = [Line2D([], [], color=colour) for colour in (style.HIGHER, style.LOWER)]
        sides = [direction(name) for name in (regions.comparison.higher, regions.comparison.lower)]
        style.legend(axes, keys, sides, loc="upper center", bbox_to_anchor=(0.5, -0.04), ncols=2)
