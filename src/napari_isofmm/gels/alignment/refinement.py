"""Refine the warps of all gels against their common template, as finely as their spots allow.

The template is the mean of the other gels' spot images. It holds every spot of the study, little of any one gel's
dirt, and none of the reference's own bends. Each gel's matches to it are fitted by a surface that is only as rough as
neighbouring spots agree on, so one spot cannot move alone, and a protein that appears in its tail is not absorbed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, spatial

from napari_isofmm.blocks import map_blocks
from napari_isofmm.gels.alignment.matching import find_anchors, match
from napari_isofmm.gels.alignment.warping import (
    displacement_at,
    extended_displacement,
    node_positions,
    roughly_warped,
    unfolded,
)
from napari_isofmm.gels.filters import (
    block_centres,
    block_means,
    block_shape,
    grown,
    replaced,
    windowed_maximum,
    with_margins,
    zero_missing,
)
from napari_isofmm.gels.surfaces import Grid, Surface, fit_surface
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import new_stack


@dataclass(frozen=True)
class _Round:
    """Spot images are compared in blocks of `coarseness`; the other lengths are in those blocks."""

    coarseness: int
    spacing: int
    radius: int
    search: int
    fits: int  # of the surface, each with new estimates of its stiffness and outliers


_ROUNDS = (
    _Round(coarseness=2, spacing=5, radius=6, search=4, fits=6),
    _Round(coarseness=2, spacing=5, radius=6, search=3, fits=3),
    _Round(coarseness=1, spacing=7, radius=7, search=3, fits=5),
)
_FEWEST_MATCHES = 12
_NODES_PER_ANCHOR, _FEWEST_INTERVALS, _MOST_INTERVALS = 3, 4, 64
_REACH = 0.2  # of the longer side
_FIRST_STIFFNESS = 0.1
_FOREIGN = 1.0  # how far a spot image may rise above the template before it counts as dirt
_LEAST_SCATTER = 0.3  # pixels of a spot image, as are the lengths below: spots wander by themselves
_WIDEST_TEAR, _SMALLEST_TEAR = 24, 100  # across, and in area
_TEAR_SLACK = 0.03
_START_ERROR = 0.5  # of the scatter: the error of a registration that needs no correction
_SURE_WEIGHT = 0.3  # of a match, where a perfect one has 1
_SPOT_SWAY, _DRIFT = 20, 0.08  # beyond this distance from a sure match, the error grows by so much with each pixel
_VARIANCE_BLUR = 0.7  # nodes: the variances come from a few random draws
_LANDMARK_WEIGHT = 30.0
_INVERSION_STEPS = 8
_SUM_STEP = 2.0**-16  # sums of multiples of this are exact, so the order of the gels does not matter
_CLEAR_MOVE, _CLEAR_SHARE = 1.5, 0.02  # a gel in place is left so, unless this share of it would move so far
_LABEL = "Refining the alignment"


@dataclass(frozen=True, eq=False)
class Start:
    """The nodes of the warp that registration found for one gel, and its ``(k, 2, 2)`` landmarks."""

    nodes: np.ndarray
    landmarks: np.ndarray


@dataclass(frozen=True, eq=False)
class _Warp:
    """A warp from the template to one gel: its `start`, a `correction` of that, and the likely `error` in pixels."""

    start: Start
    correction: np.ndarray
    error: np.ndarray
    stiffness: float = _FIRST_STIFFNESS

    @property
    def nodes(self) -> np.ndarray:
        return self.start.nodes + self.correction


@dataclass(frozen=True, eq=False)
class _Template:
    """The warped spot images' `total`, `count` and `mean`, the spots to match, and the grid to fit the matches on.

    `others` is the count less one, or NaN where that leaves none.
    """

    total: np.ndarray
    count: np.ndarray
    mean: np.ndarray
    others: np.ndarray
    anchors: np.ndarray
    grid: Grid

    def without(self, own: np.ndarray) -> np.ndarray:
        """Return the mean of all images but `own`."""
        mean = (self.total - own) / self.others
        np.copyto(mean, self.mean, where=np.isnan(own))
        return mean


def refine(
    spots_of: Callable[[int], np.ndarray],
    starts: Sequence[Start],
    home: int,
    shape: tuple[int, ...],
    size: int,
    progress: Progress | None = None,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return for each gel the nodes of a better warp from the gel at `home`, and their likely error in pixels.

    Parameters
    ----------
    spots_of
        Gives a gel's `spot_cores` before any warp, in blocks of `size` pixels; NaN where it is not gel.
    starts
        Each gel's warp so far, for a frame of `shape`.
    """
    unknown = np.full(starts[home].nodes.shape[1:], np.inf)
    warps = [_Warp(start, np.zeros_like(start.nodes), unknown) for start in starts]
    for this_round in _ROUNDS if len(starts) > 1 else ():
        warps = _run_round(this_round, spots_of, warps, home, shape, size, progress)
    return _in_frame_of(warps, home, shape, size)


def _run_round(
    this_round: _Round,
    spots_of: Callable[[int], np.ndarray],
    warps: list[_Warp],
    home: int,
    shape: tuple[int, ...],
    size: int,
    progress: Progress | None,
) -> list[_Warp]:
    gels, pixel = range(len(warps)), size * this_round.coarseness
    images = new_stack(len(warps), block_shape(shape, pixel))

    def warp_spots(gel: int) -> np.ndarray:
        image = roughly_warped(block_means(spots_of(gel), this_round.coarseness), warps[gel].nodes, shape, pixel)
        images[gel] = image = np.rint(image / _SUM_STEP) * _SUM_STEP
        return image

    template = _template(map_blocks(warp_spots, gels, _LABEL, progress), images.shape[1:], this_round.spacing, shape)

    def improve(gel: int) -> _Warp:
        return _improve(warps[gel], images[gel], template, warps[home], this_round, size)

    return list(map_blocks(improve, gels, _LABEL, progress))


def _template(
    images: Iterable[np.ndarray], image_shape: tuple[int, ...], spacing: int, frame: tuple[int, ...]
) -> _Template:
    exact_total, count = np.zeros(image_shape), np.zeros(image_shape, np.int32)
    for image in images:
        exact_total += zero_missing(image)
        count += np.isfinite(image)
    total, gels = exact_total.astype(np.float32), count.astype(np.float32)
    mean, others = total / replaced(gels, count == 0, np.nan), replaced(gels - 1, count <= 1, np.nan)
    anchors = find_anchors(replaced(mean, count <= 1, np.nan), spacing)
    intervals = np.sqrt(_NODES_PER_ANCHOR * len(anchors) * max(frame) / min(frame))
    grid = Grid(frame, int(np.clip(intervals, _FEWEST_INTERVALS, _MOST_INTERVALS)), _REACH)
    return _Template(total, count, mean, others, anchors, grid)


def _improve(
    found: _Warp, own: np.ndarray, template: _Template, reference: _Warp, this_round: _Round, size: int
) -> _Warp:
    """Match one warped spot image to the mean of the others, and fit its correction anew."""
    grid, shape, pixel = template.grid, template.grid.frame, size * this_round.coarseness
    others = template.without(own)
    ceiling = windowed_maximum(zero_missing(others), this_round.search, this_round.search) + _FOREIGN
    without_dirt = replaced(own, own > ceiling, others)
    shifts, weights = match(others, without_dirt, template.anchors, this_round.radius, this_round.search, wary=True)
    matched = weights > 0
    if matched.sum() < _FEWEST_MATCHES:
        return found
    anchors = template.anchors[matched]
    points = block_centres(anchors, pixel)
    # The others move too, so each gel goes only as far as the middle of them all.
    gels = template.count[tuple(anchors.T)][:, None]
    targets = points + shifts[matched] * pixel * (gels - 1) / gels
    on_scan = targets + displacement_at(found.nodes, shape, targets)

    landmarks = found.start.landmarks
    points = np.vstack([_on_template(reference, shape, landmarks[:, 0]), points])
    on_scan = np.vstack([landmarks[:, 1], on_scan])
    weights = np.concatenate([np.full(len(landmarks), _LANDMARK_WEIGHT), weights[matched]])
    wanted = on_scan - points - displacement_at(found.start.nodes, shape, points)
    surface = fit_surface(
        grid,
        points,
        wanted,
        weights,
        rounds=this_round.fits,
        stiffness=found.stiffness,
        slack=_slack(grid, np.isnan(own), this_round.coarseness, size),
        certain=len(landmarks),
        least_scatter=_LEAST_SCATTER * size,
    )
    rows, columns = node_positions(shape)
    correction = grid.at(surface.nodes, rows[:, 0], columns[0])
    error = _likely_error(surface, points, weights, size) if this_round is _ROUNDS[-1] else found.error
    return _Warp(found.start, correction, error, surface.stiffness)


def _likely_error(surface: Surface, points: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
    """Return the error at each node of a warp: that of the fitted surface, of unseen bends, and of the start."""
    positions = node_positions(surface.grid.frame)
    both_axes = 2 * ndimage.gaussian_filter(surface.variances(), _VARIANCE_BLUR)
    variance = surface.grid.at(both_axes, positions[0, :, 0], positions[1, 0])
    sure_points = points[weights * surface.trust > _SURE_WEIGHT]
    distances, _ = spatial.KDTree(sure_points).query(np.moveaxis(positions, 0, -1))
    unseen_bends = _DRIFT * np.maximum(distances - _SPOT_SWAY * size, 0)
    return np.sqrt(variance + unseen_bends**2 + (_START_ERROR * surface.scatter) ** 2)


def _slack(grid: Grid, missing: np.ndarray, coarseness: int, size: int) -> np.ndarray | None:
    """Let the warp break at the nodes nearest to a tear, which is a narrow gap with gel on both sides."""
    reach = _WIDEST_TEAR // (2 * coarseness)
    margin = reach + 1  # beyond the frame, everything is missing
    near_gel = grown(with_margins(~missing, margin, margin, False), reach)
    wide_gaps = grown(~near_gel, reach)[margin:-margin, margin:-margin]
    is_tear = missing & ~wide_gaps
    if np.count_nonzero(is_tear) * coarseness**2 < _SMALLEST_TEAR:
        return None
    slack = np.ones(grid.shape)
    nearest = np.rint(np.argwhere(is_tear) * coarseness * size / grid.steps).astype(int)
    slack[tuple(np.minimum(nearest, np.array(grid.shape) - 1).T)] = _TEAR_SLACK
    return slack


def _on_template(reference: _Warp, shape: tuple[int, ...], targets: np.ndarray) -> np.ndarray:
    """Return the places on the template that the reference's warp takes to `targets`."""
    points = targets
    for _ in range(_INVERSION_STEPS if len(targets) else 0):
        points = targets - displacement_at(reference.correction, shape, points)
    return points


def _in_frame_of(
    warps: list[_Warp], home: int, shape: tuple[int, ...], size: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Undo the reference's own correction in every warp, so that the reference keeps its pixels."""
    positions = node_positions(shape)
    targets = positions.reshape(2, -1).T
    points = _on_template(warps[home], shape, targets)
    results = []
    for gel, each in enumerate(warps):
        start = each.start.nodes
        on_scan = points + extended_displacement(each.nodes, shape, points)
        nodes = (on_scan - targets).T.reshape(positions.shape)
        in_place = not start.any() and np.mean(np.hypot(*nodes) > _CLEAR_MOVE * size) < _CLEAR_SHARE
        if gel == home:
            results.append((start, np.zeros_like(each.error)))
        else:
            results.append((start if in_place else unfolded(start, nodes, shape), each.error))
    return results
