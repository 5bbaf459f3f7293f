"""Figures of where a contrast differs, on the whole image. Each draws on a given Figure, with margins of its own."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.colors import PowerNorm
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox
from scipy import ndimage

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.review.findings import ELSEWHERE
from napari_isofmm.analysis.review.places import are_inside, pixels_of
from napari_isofmm.analysis.review.plates import to_cut
from napari_isofmm.analysis.review.record import REJECTED
from napari_isofmm.analysis.state import ready
from napari_isofmm.analysis.steps.results import least_change_text
from napari_isofmm.gels.requirements import is_log2
from napari_isofmm.report.figures import style, views
from napari_isofmm.report.figures.margins import axes_within
from napari_isofmm.report.figures.style import plain
from napari_isofmm.report.wording import direction

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LONGEST_SIDE = 1200  # pixels drawn; larger images are thinned
_MOST_NUMBERED = 100  # besides those that the user annotated
_ADDED = "#6b3fa0"
_LABEL_POINTS, _LETTER_WIDTH = 8, 0.68  # a bold letter's width is this share of the font's size
_SIDE, _ABOVE, _BELOW = 0.55, 0.45, 0.65  # inches around the overview
_PANEL_SIDE, _PANEL_ABOVE = 0.6, 0.3  # inches to the right of each panel, for its scale, and over it


def four_panels_height(width: float, aspect: float) -> float:
    """Return the inches that `four_panels` needs, for an image whose height over width is `aspect`."""
    return 2 * ((width / 2 - _PANEL_SIDE) * aspect + _PANEL_ABOVE + 0.08)


def four_panels(figure: Figure, analysis: Analysis) -> None:
    """Draw the mean image, contrast, probability and regions, as Morris et al. (2011) do."""
    contrast, regions, study = ready(analysis.contrast), ready(analysis.regions), ready(analysis.prepared)
    width, height = figure.get_size_inches()
    first, second, third, fourth = (
        axes_within(figure, left + 0.02, right + _PANEL_SIDE, top + _PANEL_ABOVE, bottom + 0.08)
        for top, bottom in ((0, height / 2), (height / 2, 0))
        for left, right in ((0, width / 2), (width / 2, 0))
    )
    plane = _busiest_plane(analysis)
    where = "" if plane is None else f", plane {plane}"
    mean, effect = _mean_image(analysis, plane), views.plane_of(contrast.mean, plane)
    _image(first, mean, "Mean gel" if study.kind == "gel" else f"Mean image{where}", **_grey(mean, analysis))

    reach = max(views.limits(np.abs(effect), 0, 99.9)[1], 1.2 * regions.delta)
    title = plain(regions.comparison.text, 40) + (" (log2)" if is_log2(study) else "")
    _image(second, effect, title, cmap=style.CONTRAST_MAP, vmin=-reach, vmax=reach)
    of_what = "that a protein changed" if analysis.protein_tests else f"of a change above {least_change_text(regions)}"
    probability = views.plane_of(regions.probability, plane)
    _image(third, probability, f"Probability {of_what}", cmap=style.PROBABILITY_MAP, vmin=0, vmax=1)
    _image(fourth, mean, f"Regions{where}", **_grey(mean, analysis))
    _outline_regions(fourth, analysis, plane)
    for axes in (first, second, third, fourth):
        axes.set(xticks=[], yticks=[])
    for axes in (first, second, third):
        scale = figure.colorbar(axes.images[0], cax=axes.inset_axes((1.015, 0, 0.025, 1)))
        scale.ax.tick_params(labelsize="x-small", length=2)
        scale.ax.locator_params(nbins=4)


def overview_height(width: float, aspect: float) -> float:
    """Return the inches that the `overview` needs."""
    return (width - 2 * _SIDE) * aspect + _ABOVE + _BELOW


def overview(figure: Figure, analysis: Analysis) -> None:
    """Draw the findings on the mean image, with their pick numbers and identifications."""
    plane, axes = _busiest_plane(analysis), axes_within(figure, _SIDE, _SIDE, _ABOVE, _BELOW)
    mean = _mean_image(analysis, plane)
    _image(axes, mean, "" if plane is None else f"Plane {plane}", **_grey(mean, analysis))
    axes.tick_params(labelsize="x-small", length=2)
    views.label_gel_axes(axes, analysis)
    keys = _outline_regions(axes, analysis, plane)
    findings = labelled_findings(analysis)
    added = findings[findings["region"] == 0]
    added = added if plane is None else added[added["plane"] == plane]
    if len(added):
        ring = axes.plot(added["column"], added["row"], "o", color=_ADDED, markerfacecolor="none", markersize=9)[0]
        keys.append((ring, "added or kept by the user"))
    _label(axes, analysis, pd.concat([findings[findings["region"] > 0], added]), plane)
    if keys:
        lines, meanings = zip(*keys, strict=True)
        foot = {"loc": "lower center", "bbox_to_anchor": (0.5, 0), "bbox_transform": figure.transFigure}
        style.legend(axes, lines, meanings, ncols=len(keys), **foot)


def labelled_findings(analysis: Analysis) -> pd.DataFrame:
    """Return the regions of this contrast, and the places that are to be cut although no contrast flags them."""
    findings = ready(analysis.findings)
    is_users_own = findings["pick"].isin(to_cut(analysis)["pick"]) & (findings["status"] != ELSEWHERE)
    is_inside = are_inside(pixels_of(analysis, findings), ready(analysis.prepared).shape)
    return findings[(findings["region"] > 0) | (is_users_own & is_inside)]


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


def _image(axes: Axes, image: np.ndarray, title: str, **colours: Any) -> None:
    rows, columns = image.shape
    down, across = (math.ceil(side / _LONGEST_SIDE) for side in image.shape)
    axes.imshow(
        image[down // 2 :: down, across // 2 :: across],
        extent=(-0.5, columns - 0.5, rows - 0.5, -0.5),
        aspect="equal" if 1 / 3 < rows / columns < 3 else "auto",
        interpolation="nearest",
        interpolation_stage="data",
        **colours,
    )
    axes.set_autoscale_on(False)
    axes.set_title(title, fontsize="medium", loc="left", y=1)


def _colour(finding: pd.Series) -> str:
    if finding["verdict"] == REJECTED:
        return style.NEUTRAL
    if not finding["region"]:
        return _ADDED
    return style.HIGHER if finding["effect"] > 0 else style.LOWER


def _outline_regions(axes: Axes, analysis: Analysis, plane: int | None) -> list[tuple[Line2D, str]]:
    """Outline each region in the colour of its direction, and return the keys for a legend."""
    regions = ready(analysis.regions)
    labels, findings = views.plane_of(regions.labels, plane), ready(analysis.findings)
    edges: dict[str, list[np.ndarray]] = {}
    for index, box in enumerate(ndimage.find_objects(labels)):
        if box is not None:
            own = views.outline(labels[box] == index + 1) + np.array([box[1].start, box[0].start])
            edges.setdefault(_colour(findings.iloc[index]), []).append(own)
    meanings = {
        style.HIGHER: direction(regions.comparison.higher),
        style.LOWER: direction(regions.comparison.lower),
        style.NEUTRAL: "rejected by the user",
    }
    keys = []
    for colour, meaning in meanings.items():
        if colour in edges:
            # One line with gaps is drawn much faster than a line for each edge.
            points = np.pad(np.concatenate(edges[colour]), ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
            keys.append((axes.plot(*points.reshape(-1, 2).T, color=colour, linewidth=1.1)[0], meaning))
    return keys


def _label(axes: Axes, analysis: Analysis, findings: pd.DataFrame, plane: int | None) -> None:
    """Write each finding's number and name at that corner of it where it hides fewest of the others."""
    axes.apply_aspect()
    letter = _LABEL_POINTS * axes.figure.dpi / 72  # in pixels of the figure, as are all the boxes here
    regions = ready(analysis.regions)
    extents = ndimage.find_objects(views.plane_of(regions.labels, plane), len(regions))
    is_annotated = (findings["identification"] != "") | (findings["verdict"] != "")
    marked = []
    for _, finding in findings[is_annotated | (findings["region"] <= _MOST_NUMBERED)].iterrows():
        if not finding["region"]:
            centre = axes.transData.transform((finding["column"], finding["row"]))
            marked.append((finding, Bbox([centre, centre]).padded(letter / 2)))
        elif (extent := extents[finding["region"] - 1]) is not None:  # or it lies in other planes
            rows, columns = extent
            corners = np.array([(columns.start, rows.stop), (columns.stop, rows.start)]) - 0.5
            marked.append((finding, Bbox(axes.transData.transform(corners))))

    halo = {"facecolor": "white", "edgecolor": "none", "alpha": 0.75, "pad": 0.6}
    looks: dict[str, Any] = {"size": _LABEL_POINTS, "weight": "bold", "ha": "center", "va": "center", "bbox": halo}
    taken = [around for _, around in marked]
    for finding, around in marked:
        text = f"{finding['pick']} {plain(finding['identification'], 20)}".strip()
        width = _LETTER_WIDTH * letter * len(text)
        starts = itertools.product((around.x1, around.x0 - width), (around.y1, around.y0 - letter))
        places = [Bbox.from_bounds(x, y, width, letter) for x, y in starts]
        within = [place for place in places if _lies_within(place, axes.bbox)] or places
        place = min(within, key=lambda each: each.padded(-1).count_overlaps(taken))
        taken.append(place)
        x, y = axes.transData.inverted().transform(place.get_points().mean(axis=0))
        axes.text(x, y, text, color=_colour(finding), **looks)


def _lies_within(inner: Bbox, outer: Bbox) -> bool:
    return outer.contains(inner.x0, inner.y0) and outer.contains(inner.x1, inner.y1)
