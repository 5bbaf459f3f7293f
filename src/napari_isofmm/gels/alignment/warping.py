"""Resample a gel through a warp that is stored as displacements on a coarse grid of nodes."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from napari_isofmm.gels.filters import grown, interpolate_grid
from napari_isofmm.geometry import Alignment
from napari_isofmm.kernels import kernel

_INTERVALS = 64  # between nodes, along the longer side
_PHASE_BITS = 10
_PHASES = 2**_PHASE_BITS  # positions are rounded to so many parts of a pixel
_LEAST_AREA = 0.2  # the share of its area that a change of the warp leaves to a cell
_UNFOLDING_STEPS = 60


def _lagrange_weights(taps: int) -> np.ndarray:
    """Tabulate polynomial interpolation through `taps` pixels, for each fraction of a pixel."""
    pixels, phase = np.arange(taps) - (taps // 2 - 1), np.arange(_PHASES) / _PHASES
    weights = [np.prod([(phase - other) / (own - other) for other in pixels if other != own], 0) for own in pixels]
    return np.ascontiguousarray(np.transpose(weights), np.float32)


# Six taps keep a spot's height to about 0.1 %, so a warped gel is no flatter than the reference.
_SHARP, _LINEAR = _lagrange_weights(6), _lagrange_weights(2)


def node_positions(shape: tuple[int, ...]) -> np.ndarray:
    """Return the ``(2, node rows, node columns)`` rows and columns of the nodes of a frame."""
    axes = [np.linspace(0, side - 1, max(2, round(_INTERVALS * side / max(shape)) + 1)) for side in shape]
    return np.array(np.meshgrid(*axes, indexing="ij"))


def dense_field(nodes: np.ndarray, shape: tuple[int, ...], size: int = 1) -> np.ndarray:
    """Return the displacement at every pixel of a frame, or at every block of `size` pixels and in blocks."""
    centres = [np.arange(0, side, size) + (size - 1) / 2 for side in shape]
    scales = [(count - 1) / max(side - 1, 1) for count, side in zip(nodes.shape[1:], shape, strict=True)]
    return interpolate_grid((nodes / size).astype(np.float32), centres[0] * scales[0], centres[1] * scales[1])


def displacement_at(nodes: np.ndarray, shape: tuple[int, ...], points: np.ndarray) -> np.ndarray:
    """Return the displacement at ``(k, 2)`` points of a frame."""
    return values_at(nodes, shape, points)


def values_at(nodes: np.ndarray, shape: tuple[int, ...], points: np.ndarray) -> np.ndarray:
    """Interpolate ``(n, node rows, node columns)`` values at ``(k, 2)`` points of a frame, giving ``(k, n)``."""
    return Alignment("", shape, nodes[None]).displacement(0, points)


def extended_displacement(nodes: np.ndarray, shape: tuple[int, ...], points: np.ndarray) -> np.ndarray:
    """As `displacement_at`, but beyond the frame the warp keeps its overall rotation and scale."""
    positions = node_positions(shape).reshape(2, -1).T
    slopes, *_ = np.linalg.lstsq(positions - positions.mean(0), nodes.reshape(2, -1).T)
    beyond = points - np.clip(points, 0, np.array(shape) - 1)
    return displacement_at(nodes, shape, points) + beyond @ slopes


def least_area_ratio(nodes: np.ndarray, shape: tuple[int, ...]) -> float:
    """Return the smallest Jacobian determinant of the warp; it folds where that is not positive."""
    return float(area_ratios(nodes, shape).min())


def area_ratios(nodes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the smallest Jacobian determinant of the warp in each cell between its nodes."""
    positions = node_positions(shape)
    down, across = np.diff(positions + nodes, axis=1), np.diff(positions + nodes, axis=2)
    cell_area = positions[0, 1, 0] * positions[1, 0, 1]
    corners = [
        first[0] * second[1] - first[1] * second[0]
        for first in (down[:, :, :-1], down[:, :, 1:])
        for second in (across[:, :-1], across[:, 1:])
    ]
    return np.min(corners, 0) / cell_area


def unfolded(start: np.ndarray, nodes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Smooth the change from `start` around every cell that it comes near to folding."""
    least = _LEAST_AREA * area_ratios(start, shape)
    change = nodes - start
    for attempt in range(_UNFOLDING_STEPS):
        squeezed = area_ratios(start + change, shape) < least
        if not squeezed.any():
            return start + change
        near = grown(np.pad(squeezed, (0, 1)), 1 + attempt // 4)
        change = np.where(near, ndimage.uniform_filter(change, (1, 3, 3)), change)
    return start


def roughly_warped(blocks: np.ndarray, nodes: np.ndarray, shape: tuple[int, ...], size: int) -> np.ndarray:
    """Warp an image in blocks of `size` pixels onto a frame of `shape`, by linear interpolation: enough to match it."""
    return warp(blocks, dense_field(nodes, shape, size), sharp=False)


def warp(image: np.ndarray, field: np.ndarray, *, sharp: bool = True) -> np.ndarray:
    """Return ``image[index + field]``, NaN where that is missing or more than half a pixel outside."""
    weights = _SHARP if sharp else _LINEAR
    image = np.asarray(image, np.float32)
    warped = np.empty(field.shape[1:], np.float32)
    _resample(np.pad(image, weights.shape[1] // 2, "edge"), np.ascontiguousarray(field, np.float32), weights, warped)
    if sharp:  # the rim of a saturated spot must not ring above its plateau
        np.clip(warped, np.fmin.reduce(image, None), np.fmax.reduce(image, None), out=warped)
    return warped


@kernel
def _resample(padded: np.ndarray, field: np.ndarray, weights: np.ndarray, warped: np.ndarray) -> None:
    taps = weights.shape[1]
    margin = taps // 2
    height, width = padded.shape[0] - taps, padded.shape[1] - taps
    for row in range(warped.shape[0]):
        for column in range(warped.shape[1]):
            # With the margin, a pixel's first tap lies at its position plus 1, rounded down.
            y, x = row + 1.0 + field[0, row, column], column + 1.0 + field[1, row, column]
            if not (y >= 0.5 and y < height + 0.5 and x >= 0.5 and x < width + 0.5):
                warped[row, column] = np.nan
                continue
            fine_y, fine_x = int(y * _PHASES + 0.5), int(x * _PHASES + 0.5)
            # Unsigned indices skip the test for wrapping round.
            top, left = np.uint64(fine_y >> _PHASE_BITS), np.uint64(fine_x >> _PHASE_BITS)
            down, across = fine_y & (_PHASES - 1), fine_x & (_PHASES - 1)
            total = np.float32(0)
            if taps == 2:  # loops of a constant length are unrolled
                for i in range(np.uint64(2)):
                    for j in range(np.uint64(2)):
                        total += weights[down, i] * weights[across, j] * padded[top + i, left + j]
            else:
                for i in range(np.uint64(6)):
                    line = np.float32(0)
                    for j in range(np.uint64(6)):
                        line += weights[across, j] * padded[top + i, left + j]
                    total += weights[down, i] * line
            if math.isnan(total):  # beside a missing pixel, the nearest one stands in
                total = padded[int(y - 0.5) + margin, int(x - 0.5) + margin]
            warped[row, column] = total
