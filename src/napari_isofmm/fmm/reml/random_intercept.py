"""Exact REML for one random intercept, or none, where each pixel may lack different images.

With z = [x y] a row of the data, λ the ratio of the subjects' variance to the residual one, and T a subject's total
of z over the m images that it has:

1. Add up Σ zz', and Σ TT' for each m.
2. For any λ, [X y]'V⁻¹[X y] = Σ zz' - Σ TT' λ / (1 + λ m).
3. Its Cholesky factor has pivots d_1 ... d_p for X and d_y for y, and REML minimises

       Σ log(1 + λ m)  +  2 Σ log d_i  +  2 (n - p) log d_y.

4. Search t = log(1 + λ), on a grid and then by golden section.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from napari_isofmm.blocks import spans
from napari_isofmm.fmm.reml.estimates import LEAST_RESIDUAL_SHARE
from napari_isofmm.kernels import kernel

_GRID = np.linspace(0, 16, 9)
_GOLDEN_STEPS = 14
_GOLDEN_SHARE = 0.382
_LEAST_GAIN_ON_GRID, _LEAST_GAIN = 1e-6, 1e-9  # a flat criterion leaves λ at 0
_LEAST_DIVISOR = 1e-7
_SUMS_AT_ONCE = 2**18


def fit_random_intercept(
    values: np.ndarray, x: np.ndarray, subjects: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return λ and the ``(k, p + 1, p + 1)`` Cholesky factor, for ``(images, k)`` values with NaN in their gaps."""
    has_random = subjects is not None
    subjects = np.arange(len(x)) if subjects is None else subjects
    count, width, most_images = values.shape[1], x.shape[1] + 1, np.bincount(subjects).max()
    order = np.argsort(subjects, kind="stable")
    ends = np.cumsum(np.bincount(subjects))
    ratio, factor = np.zeros(count), np.zeros((count, width, width))
    for span in spans(count, max(1, _SUMS_AT_ONCE // ((most_images + 1) * width**2))):
        pixels = np.ascontiguousarray(values[order, span])
        sums = np.zeros((most_images + 1, width, width, pixels.shape[1]))
        counts = np.zeros((most_images + 1, pixels.shape[1]))
        _add_up(pixels, np.ascontiguousarray(x[order]), ends, np.empty((2, width + 1, pixels.shape[1])), sums, counts)
        if has_random:
            sums[0, -1, -1] *= 1 + LEAST_RESIDUAL_SHARE
        ratio[span], factor[span] = _fit_sums(sums, counts, has_random)
    return ratio, factor


def _fit_sums(sums: np.ndarray, counts: np.ndarray, has_random: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the best λ and its Cholesky factor. Pixels are on the last axis, so that loops over them vectorise."""
    factor = np.zeros(sums.shape[1:])
    effects, count = len(factor) - 1, counts.shape[1]
    sizes = 1 + np.flatnonzero(counts[1:].any(axis=1))
    subjects, residual_df = counts[sizes], counts[0] - effects
    pivots = np.einsum("iik->ik", factor)  # a view

    def criterion(log_ratio: np.ndarray) -> np.ndarray:
        ratio = np.expm1(log_ratio)
        spreads = 1 + ratio * sizes[:, None]
        _factorise(sums, sizes, ratio / spreads, factor)
        with np.errstate(divide="ignore", invalid="ignore"):
            of_pivots = np.log(pivots[:-1].prod(axis=0)) + residual_df * np.log(pivots[-1])
            return (subjects * np.log(spreads)).sum(axis=0) + 2 * of_pivots

    best = _minimise(criterion, count) if has_random else np.zeros(count)
    criterion(best)
    return np.expm1(best), np.moveaxis(factor, -1, 0)


def _minimise(criterion: Callable[[np.ndarray], np.ndarray], count: int) -> np.ndarray:
    """Step 4, for `count` pixels side by side."""
    best, lowest = np.zeros(count), np.full(count, np.inf)
    for node in _GRID:
        values = criterion(np.full(count, node))
        better = values < lowest - _LEAST_GAIN_ON_GRID
        best[better], lowest[better] = node, values[better]

    low, high = np.maximum(best - _GRID[1], 0), best + _GRID[1]
    for _ in range(_GOLDEN_STEPS):
        far_end = np.where(high - best > best - low, high, low)
        trial = best + _GOLDEN_SHARE * (far_end - best)
        values = criterion(trial)
        better = values < lowest - _LEAST_GAIN
        # The worse of the two points becomes the end of the interval on its side.
        worse = np.where(better, best, trial)
        best, lowest = np.where(better, trial, best), np.where(better, values, lowest)
        low, high = np.where(worse < best, worse, low), np.where(worse > best, worse, high)
    return best


@kernel
def _add_up(
    pixels: np.ndarray, x: np.ndarray, ends: np.ndarray, work: np.ndarray, sums: np.ndarray, counts: np.ndarray
) -> None:
    """Step 1, in lower triangles, for images sorted by subject. Each subject's images stop at its entry in `ends`.

    Position 0 of `sums` and `counts` gets Σ zz' and n; position m gets Σ TT' and the subjects that have m images.
    """
    width, count = sums.shape[2:]
    z, total = work[0], work[1]  # each has a last row that counts the images; z is 0 in a gap
    start = 0
    for end in ends:
        for i in range(width + 1):
            for k in range(count):
                total[i, k] = 0.0
        for image in range(start, end):
            for k in range(count):
                is_seen = np.isfinite(pixels[image, k])
                z[width, k], z[width - 1, k] = is_seen, pixels[image, k] if is_seen else 0.0
                counts[0, k] += is_seen
            for i in range(width - 1):
                for k in range(count):
                    z[i, k] = x[image, i] * z[width, k]
            for i in range(width + 1):
                for k in range(count):
                    total[i, k] += z[i, k]
            for i in range(width):
                for j in range(i + 1):
                    for k in range(count):
                        sums[0, i, j, k] += z[i, k] * z[j, k]
        for images in range(1, end - start + 1):
            for k in range(count):
                counts[images, k] += total[width, k] == images
            for i in range(width):
                for j in range(i + 1):
                    for k in range(count):
                        sums[images, i, j, k] += total[i, k] * total[j, k] * (total[width, k] == images)
        start = end


@kernel
def _factorise(sums: np.ndarray, sizes: np.ndarray, weights: np.ndarray, factor: np.ndarray) -> None:
    """Steps 2 and 3: fill each pixel's `factor`, given λ / (1 + λ m) for each of the `sizes` m."""
    width, count = factor.shape[1:]
    for i in range(width):
        for j in range(i + 1):
            entry = factor[i, j]
            for k in range(count):
                entry[k] = sums[0, i, j, k]
            for index in range(len(sizes)):
                size = sizes[index]
                for k in range(count):
                    entry[k] -= weights[index, k] * sums[size, i, j, k]
            for earlier in range(j):
                for k in range(count):
                    entry[k] -= factor[i, earlier, k] * factor[j, earlier, k]
            if i == j:
                for k in range(count):
                    entry[k] = np.sqrt(max(entry[k], 0.0))
            else:
                for k in range(count):
                    entry[k] /= max(factor[j, j, k], _LEAST_DIVISOR)
