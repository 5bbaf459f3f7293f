"""Catch up with a sparse part of a gel that has drifted further than registration searches.

The basic end of a gel often does so. One isolated spot could be paired with any other, so a far match counts only
when several, too far apart to see the same spots, agree on it, and nothing near them matches where it is.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage, spatial

from napari_isofmm.gels.alignment.matching import best_shifts, correlations, find_anchors
from napari_isofmm.gels.alignment.warping import displacement_at, node_positions, roughly_warped, unfolded
from napari_isofmm.gels.filters import block_centres, block_means, blur, zero_missing
from napari_isofmm.gels.surfaces import Grid, fit_surface

_COARSENESS = 4  # the lengths below are in blocks of so many pixels of the spot cores
_BLUR, _SPACING, _RADIUS = 0.8, 5, 12
_NEAR_SEARCH, _FAR_SEARCH = 2, 11
_LEAST_CORRELATION = 0.5
_IN_PLACE = 1.5  # the longest shift of a spot that has not drifted
_CLEARANCE, _NEIGHBOURHOOD = 6, 40  # from spots in place, and between those that drift together
_LEEWAY, _LEEWAY_SHARE = 1.0, 0.25  # by which their shifts may differ
_FEWEST, _LEAST_SPAN = 3, 2 * _RADIUS
_LEAST_LEAD, _LEAST_TOTAL_LEAD = 0.03, 0.5  # of a match's correlation over the next best, and of a group's
_INTERVALS, _REACH, _STIFFNESS = 16, 1.0, 0.3


def coarse_cores(cores: np.ndarray) -> np.ndarray:
    """Shrink and blur `spot_cores`, and let strong spots count for more: they are the likeliest to be on both gels."""
    return np.sqrt(blur(zero_missing(block_means(np.exp(cores) - 1, _COARSENESS)), _BLUR))


def follow_far_spots(
    fixed: np.ndarray, moving: np.ndarray, nodes: np.ndarray, shape: tuple[int, ...], size: int
) -> np.ndarray:
    """Return the `nodes` of a warp, bent towards a group of far matches if there is one.

    `fixed` is the reference's `coarse_cores`, and `moving` the other gel's `spot_cores` in blocks of `size` pixels.
    """
    warped = coarse_cores(roughly_warped(moving, nodes, shape, size))
    anchors = find_anchors(fixed, _SPACING)
    shifts, leads = _matches(fixed, warped, anchors, _NEAR_SEARCH)
    in_place = (leads > 0) & (np.hypot(*shifts.T) < _IN_PLACE)
    settled = anchors[in_place]
    unsettled = anchors[spatial.KDTree(settled).query(anchors)[0] > _CLEARANCE]
    if min(len(settled), len(unsettled)) < _FEWEST:
        return nodes
    shifts, leads = _matches(fixed, warped, unsettled, _FAR_SEARCH)
    far = (leads > _LEAST_LEAD) & (np.hypot(*shifts.T) > _IN_PLACE)
    unsettled, shifts = unsettled[far], shifts[far]
    group = _best_group(unsettled, shifts, leads[far])
    if not len(group):
        return nodes

    pixel = size * _COARSENESS
    points = block_centres(np.vstack([unsettled[group], settled]), pixel)
    moves = np.vstack([shifts[group], np.zeros(settled.shape)]) * pixel
    wanted = moves + displacement_at(nodes, shape, points + moves) - displacement_at(nodes, shape, points)
    grid = Grid(shape, _INTERVALS, _REACH)
    surface = fit_surface(grid, points, wanted, np.ones(len(points)), rounds=1, stiffness=_STIFFNESS)
    rows, columns = node_positions(shape)
    return unfolded(nodes, nodes + grid.at(surface.nodes, rows[:, 0], columns[0]), shape)


def _matches(fixed: np.ndarray, warped: np.ndarray, anchors: np.ndarray, search: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each anchor's shift, and by how much its correlation leads the next best; 0 for no match."""
    scores, _ = correlations(fixed, warped, anchors, _RADIUS, search)
    shifts, weights = best_shifts(scores)
    peaks = np.where(scores == ndimage.maximum_filter(scores, (1, 3, 3)), scores, 0)
    second, best = np.sort(peaks.reshape(len(anchors), (2 * search + 1) ** 2))[:, -2:].T
    return shifts, np.where((weights > 0) & (best > _LEAST_CORRELATION), best - second, 0)


def _best_group(anchors: np.ndarray, shifts: np.ndarray, leads: np.ndarray) -> np.ndarray:
    """Return the positions of the most convincing matches that move together, which may be none."""
    best, best_lead = np.empty(0, int), _LEAST_TOTAL_LEAD
    for anchor, shift in zip(anchors, shifts, strict=True):
        alike = np.hypot(*(shifts - shift).T) < _LEEWAY + _LEEWAY_SHARE * np.hypot(*shift)
        group = np.flatnonzero(alike & (np.hypot(*(anchors - anchor).T) < _NEIGHBOURHOOD))
        is_spread = len(group) >= _FEWEST and spatial.distance.pdist(anchors[group]).max() > _LEAST_SPAN
        if is_spread and leads[group].sum() > best_lead:
            best, best_lead = group, leads[group].sum()
    return best
