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
_MARGIN = 3  # pixels: six taps keep a spot's height to about 0.1 %, so a warped gel is no flatter than the reference
_LANES = 8  # pixels that one vector instruction handles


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
    image, field = np.asarray(image, np.float32), np.ascontiguousarray(field, np.float32)
    padded = np.pad(image, [(_MARGIN, _MARGIN), (_MARGIN, _MARGIN + _LANES)], "edge")
    warped, room = np.empty(field.shape[1:], np.float32), field.shape[2] + _LANES
    _resample(padded, field, sharp, np.zeros((2, room), np.int32), np.zeros((3, room), np.float32), warped)
    if sharp:  # the rim of a saturated spot must not ring above its plateau
        np.clip(warped, np.fmin.reduce(image, None), np.fmax.reduce(image, None), out=warped)
    return warped


@kernel
def _resample(
    padded: np.ndarray, field: np.ndarray, sharp: bool, wholes: np.ndarray, work: np.ndarray, warped: np.ndarray
) -> None:
    """A warp is smooth, so runs of pixels move by the same whole number of pixels, and are interpolated together.

    For one row, `wholes` holds the row of each pixel's first tap, or -1 outside the gel, and how far to the right that
    tap lies. `work` holds the fractions of a pixel, down and across, and the results.
    """
    height, width = padded.shape[0] - 2 * _MARGIN, padded.shape[1] - 2 * _MARGIN - _LANES
    columns = warped.shape[1]
    for row in range(len(warped)):
        for column in range(columns):
            # With the margin, a pixel's first tap lies at its position plus 1, rounded down.
            y, x = row + 1.0 + field[0, row, column], np.int32(column) + 1.0 + field[1, row, column]
            is_inside = (y >= 0.5) & (y < height + 0.5) & (x >= 0.5) & (x < width + 0.5)
            fine_y = np.int32(y * _PHASES + 0.5 if is_inside else -1.0)
            fine_x = np.int32(x * _PHASES + 0.5 if is_inside else -1.0)
            wholes[0, column], wholes[1, column] = fine_y >> _PHASE_BITS, (fine_x >> _PHASE_BITS) - column
            work[0, column] = np.float32(np.int32(fine_y & (_PHASES - 1))) * np.float32(1 / _PHASES)
            work[1, column] = np.float32(np.int32(fine_x & (_PHASES - 1))) * np.float32(1 / _PHASES)

        start = 0
        while start < columns:
            top, shift, stop = wholes[0, start], wholes[1, start], start + 1
            while stop < columns and wholes[0, np.uint64(stop)] == top and wholes[1, np.uint64(stop)] == shift:
                stop += 1
            if top >= 0:
                # What is computed beyond the end of a run is overwritten by the next.
                count = (stop - start + _LANES - 1) // _LANES * _LANES
                _interpolate_run(padded, top, start + shift, start, count, sharp, work)
            start = stop

        gaps = 0
        for column in range(columns):
            value, is_inside = work[2, column], wholes[0, column] >= 0
            warped[row, column] = value if is_inside else np.float32(np.nan)
            gaps += is_inside & math.isnan(value)
        for column in range(columns if gaps else 0):  # beside a missing pixel, the nearest one stands in
            if math.isnan(work[2, column]) and wholes[0, column] >= 0:
                y, x = row + 0.5 + field[0, row, column], column + 0.5 + field[1, row, column]
                warped[row, column] = padded[int(y) + _MARGIN, int(x) + _MARGIN]


@kernel
def _interpolate_run(
    padded: np.ndarray, top: int, left: int, start: int, count: int, sharp: bool, work: np.ndarray
) -> None:
    if sharp:
        for pixel in range(count):
            column = np.uint64(start + pixel)  # unsigned indices skip the test for wrapping round
            down, across = _lagrange_weights(work[0, column]), _lagrange_weights(work[1, column])
            total = np.float32(0)
            for i in range(2 * _MARGIN):
                line = np.float32(0)
                for j in range(2 * _MARGIN):
                    line += across[j] * padded[np.uint64(top + i), np.uint64(left + pixel + j)]
                total += down[i] * line
            work[2, column] = total
        return
    above, below = np.uint64(top + _MARGIN - 1), np.uint64(top + _MARGIN)
    for pixel in range(count):
        column = np.uint64(start + pixel)
        before, after = np.uint64(left + pixel + _MARGIN - 1), np.uint64(left + pixel + _MARGIN)
        upper = padded[above, before] + work[1, column] * (padded[above, after] - padded[above, before])
        lower = padded[below, before] + work[1, column] * (padded[below, after] - padded[below, before])
        work[2, column] = upper + work[0, column] * (lower - upper)


@kernel
def _lagrange_weights(fraction: np.float32) -> tuple[np.float32, ...]:
    """Return the weights of the pixels at -2 to 3 in the polynomial through them, at a `fraction` between 0 and 1."""
    one, two = np.float32(1), np.float32(2)
    a, b, c, d, e, f = fraction + two, fraction + one, fraction, fraction - one, fraction - two, fraction - one - two
    outer, inner, middle = np.float32(1 / 120), np.float32(1 / 24), np.float32(1 / 12)
    return (
        -outer * b * (c * d) * (e * f),
        inner * a * (c * d) * (e * f),
        -middle * d * (a * b) * (e * f) if fraction else one,  # exactly, so that a gel in place keeps its pixels
        middle * c * (a * b) * (e * f),
        -inner * f * (a * b) * (c * d),
        outer * e * (a * b) * (c * d),
    )
