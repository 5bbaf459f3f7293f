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
        pixels = np.ascontiguousarray(values[order, span].T)
        sums = np.zeros((len(pixels), most_images + 1, width, width))
        counts = np.zeros(sums.shape[:2])
        _add_up(pixels, np.ascontiguousarray(x[order]), ends, np.empty((2, width)), sums, counts)
        if has_random:
            sums[:, 0, -1, -1] *= 1 + LEAST_RESIDUAL_SHARE
        ratio[span] = _fit_sums(sums, counts, has_random, factor[span])
    return ratio, factor


def _fit_sums(sums: np.ndarray, counts: np.ndarray, has_random: bool, factor: np.ndarray) -> np.ndarray:
    """Return the best λ, and leave its Cholesky factor in `factor`."""

    def criterion(log_ratio: np.ndarray) -> np.ndarray:
        values = np.empty(len(sums))
        _criterion(sums, counts, np.expm1(log_ratio), factor, values)
        return values

    best = _minimise(criterion, len(sums)) if has_random else np.zeros(len(sums))
    criterion(best)
    return np.expm1(best)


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
    width = work.shape[1]
    z, total = 0, 1  # the rows of `work`
    for k in range(len(pixels)):
        start = 0
        for subject in range(len(ends)):
            images = 0
            for i in range(width):
                work[total, i] = 0.0
            for image in range(start, ends[subject]):
                if np.isfinite(pixels[k, image]):
                    images += 1
                    for i in range(width):
                        work[z, i] = x[image, i] if i < width - 1 else pixels[k, image]
                        work[total, i] += work[z, i]
                        for j in range(i + 1):
                            sums[k, 0, i, j] += work[z, i] * work[z, j]
            start = ends[subject]
            if images:
                counts[k, 0] += images
                counts[k, images] += 1
                for i in range(width):
                    for j in range(i + 1):
                        sums[k, images, i, j] += work[total, i] * work[total, j]


@kernel
def _criterion(sums: np.ndarray, counts: np.ndarray, ratio: np.ndarray, factor: np.ndarray, values: np.ndarray) -> None:
    """Steps 2 and 3: fill each pixel's `factor` and its value of the criterion."""
    effects = factor.shape[1] - 1
    for k in range(len(ratio)):
        value = 0.0
        for i in range(effects + 1):
            for j in range(i + 1):
                factor[k, i, j] = sums[k, 0, i, j]
        for images in range(1, counts.shape[1]):
            if counts[k, images]:
                value += counts[k, images] * np.log(1 + ratio[k] * images)
                weight = ratio[k] / (1 + ratio[k] * images)
                for i in range(effects + 1):
                    for j in range(i + 1):
                        factor[k, i, j] -= weight * sums[k, images, i, j]

        determinant = 1.0
        for i in range(effects + 1):
            for j in range(i + 1):
                entry = factor[k, i, j]
                for earlier in range(j):
                    entry -= factor[k, i, earlier] * factor[k, j, earlier]
                factor[k, i, j] = np.sqrt(max(entry, 0.0)) if i == j else entry / max(factor[k, j, j], _LEAST_DIVISOR)
            if i < effects:
                determinant *= factor[k, i, i]
        residual_df = counts[k, 0] - effects
        values[k] = value + 2 * np.log(determinant) + 2 * residual_df * np.log(factor[k, effects, effects])
