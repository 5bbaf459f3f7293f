"""REML at pixels that some images do not cover, from the images that do."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.fmm.reml.general import FINE_GRID, GeneralSolver, Grid
from napari_isofmm.kernels import kernel

# Each pattern of gaps needs matrices of its own, so with many pixels only one scoring step is taken.
_ONE_STEP = Grid(step=1.0, levels=1, rounds=1)
_LARGEST_LOG_RATIO = 16.0
_COARSE_NODES = 9
_GOLDEN_STEPS = 14


@dataclass(frozen=True, eq=False)
class GapEstimates:
    """Fits of k incomplete pixels. Those that cannot be estimated have a `df_share` of 0.

    Attributes
    ----------
    effects, variances
        As in `Estimates`.
    covariance
        The covariance of the effects, ``(k, p, p)``.
    df_share
        The share of the whole design's degrees of freedom that is left.
    filled
        The values, with each gap replaced by its prediction.
    """

    effects: np.ndarray
    variances: np.ndarray
    covariance: np.ndarray
    df_share: np.ndarray
    filled: np.ndarray


class GapSolver:
    """Fits pixels with gaps. What depends on the design alone is worked out once, not for every block."""

    def __init__(self, design: Design, *, exact: bool) -> None:
        self._x, self._components = design.x, len(design.components)
        self._subjects = np.unique(design.subjects, return_inverse=True)[1]
        self._members = members = _membership(self._subjects)
        self._loadings = None if _is_plain_grouping(design, members) else [each.loading for each in design.components]
        self._grid = FINE_GRID if exact else _ONE_STEP
        subject_means = (members @ design.x / members.sum(axis=1)[:, None])[self._subjects]
        within = np.linalg.matrix_rank(design.x - subject_means, tol=1e-8 * np.abs(design.x).max())
        self._between = design.x.shape[1] - within

    def fit(self, values: np.ndarray) -> GapEstimates:
        """Fit each column of ``(images, k)`` values in which NaN marks a gap."""
        count, effects = values.shape[1], self._x.shape[1]
        found = GapEstimates(
            np.zeros((effects, count)),
            np.zeros((self._components, count)),
            np.zeros((count, effects, effects)),
            self._df_share(np.isfinite(values)),
            np.array(values, float, order="C"),
        )
        if self._loadings is None:
            _fit_grouped(self._x, self._subjects if self._components == 2 else None, found)
        else:
            _fit_by_pattern(self._x, self._loadings, self._grid, found)
        return found

    def _df_share(self, seen: np.ndarray) -> np.ndarray:
        (images, effects), between = self._x.shape, self._between
        subjects_seen = (self._members @ seen > 0).sum(axis=0)
        of_subjects = (subjects_seen - between) / max(self._members.shape[0] - between, 1)
        return np.maximum(np.minimum((seen.sum(axis=0) - effects) / (images - effects), of_subjects), 0)


def _membership(subjects: np.ndarray) -> sparse.csr_array:
    """Return the ``(subjects, images)`` matrix that adds up each subject's images."""
    return sparse.csr_array((np.ones(len(subjects)), (subjects, np.arange(len(subjects)))))


def _is_plain_grouping(design: Design, members: sparse.csr_array) -> bool:
    *random, residual = design.components
    if len(random) > 1 or not np.array_equal(residual.loading, np.eye(len(design.x))):
        return False
    if not random:
        return True
    loading = sparse.csr_array(random[0].loading)
    return loading.nnz == len(design.x) and not (loading @ loading.T != members.T @ members).nnz


def _fit_by_pattern(whole_x: np.ndarray, loadings: list[np.ndarray], grid: Grid, found: GapEstimates) -> None:
    seen = np.isfinite(found.filled)
    pattern_of = np.unique(np.packbits(seen, axis=0).T, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(pattern_of, kind="stable")
    for pixels in np.split(order, np.flatnonzero(np.diff(pattern_of[order])) + 1):
        rows = seen[:, pixels[0]]
        x = whole_x[rows]
        if not found.df_share[pixels[0]] or np.linalg.matrix_rank(x / np.abs(whole_x).max(axis=0), 1e-8) < x.shape[1]:
            found.df_share[pixels] = 0
            continue
        solver = GeneralSolver(x, [loading[rows] for loading in loadings], grid)
        values = found.filled[np.ix_(rows, pixels)]
        fit = solver.fit(values)
        found.effects[:, pixels], found.variances[:, pixels] = fit.effects, fit.variances
        found.covariance[pixels] = solver.covariance(fit.variances)
        parts = zip(loadings, solver.predictions(values, fit.variances), strict=True)
        predicted = whole_x[~rows] @ fit.effects + sum(loading[~rows] @ part for loading, part in parts)
        found.filled[np.ix_(~rows, pixels)] = predicted


def _fit_grouped(whole_x: np.ndarray, subjects: np.ndarray | None, found: GapEstimates) -> None:
    """Fit a random intercept for `subjects`, or none, exactly for every pixel."""
    has_random = subjects is not None
    subjects = np.arange(len(whole_x)) if subjects is None else subjects
    # Orthonormal columns make the test for a lost effect independent of units.
    x, triangle = np.linalg.qr(whole_x)
    back = np.linalg.inv(triangle)
    count, width = found.filled.shape[1], x.shape[1] + 1
    seen = np.isfinite(found.filled)
    has_intercept = np.abs(x @ x.sum(axis=0) - 1).max() < 1e-9
    offset = found.filled[seen.argmax(axis=0), np.arange(count)] * has_intercept
    centred = np.ascontiguousarray((found.filled - offset).T)
    ratio, factor = np.zeros(count), np.zeros((count, width, width))
    _search_grouped(centred, np.ascontiguousarray(x), subjects, np.bincount(subjects).max(), has_random, ratio, factor)

    # The Cholesky factor of [X y]'V⁻¹[X y] holds that of X'V⁻¹X, the effects and the residual sum of squares.
    lost = np.einsum("kii->ki", factor)[:, :-1].min(axis=1) < 1e-6
    found.df_share[lost] = 0
    factor[lost] = np.eye(width)
    inverse = np.linalg.inv(factor[:, :-1, :-1])
    effects = np.einsum("ki,kij->jk", factor[:, -1, :-1], inverse)
    residual = factor[:, -1, -1] ** 2 / np.maximum(seen.sum(axis=0) - x.shape[1], 1)
    found.effects[:] = back @ (effects + x.sum(axis=0)[:, None] * offset)
    found.variances[0], found.variances[-1] = ratio * residual, residual
    root = inverse @ back.T
    found.covariance[:] = root.transpose(0, 2, 1) @ root * residual[:, None, None]

    fitted = whole_x @ found.effects
    if has_random:
        members = _membership(subjects)
        totals = members @ np.where(seen, found.filled - fitted, 0)
        fitted += (totals * ratio / (1 + ratio * (members @ seen)))[subjects]
    np.copyto(found.filled, fitted, where=~seen)


@kernel
def _search_grouped(
    values: np.ndarray,
    x: np.ndarray,
    subjects: np.ndarray,
    largest: int,
    has_random: bool,
    ratio: np.ndarray,
    factor: np.ndarray,
) -> None:
    """Minimise the REML criterion over t = log(1 + λ), on a grid and then by golden section.

    With z = [x y] and T a subject's total of z over its m images, z'V⁻¹z = Σ zz' - Σ TT' λ / (1 + λ m).
    """
    images, width = len(x), x.shape[1] + 1
    sums = np.empty((largest + 1, width, width))  # Σ zz' first, then Σ TT' for each m
    totals, sizes = np.empty((images, width + 1)), np.empty(largest + 1)
    spacing = _LARGEST_LOG_RATIO / (_COARSE_NODES - 1)
    for k in range(len(values)):
        _gather(values[k], x, subjects, totals, sums, sizes)
        sums[0, width - 1, width - 1] *= 1 + 3e-7 * has_random  # keeps the ratio finite when repeats are identical
        low, best, high, lowest = 0.0, 0.0, 0.0, np.inf
        for step in range(_COARSE_NODES + _GOLDEN_STEPS + 1 if has_random else 1):
            if step < _COARSE_NODES:
                trial = step * spacing
            elif step == _COARSE_NODES + _GOLDEN_STEPS:
                trial = best
            else:
                trial = best + 0.382 * (high - best if high - best > best - low else low - best)
            ratio[k] = np.exp(trial) - 1
            criterion = _criterion(sums, sizes, ratio[k], factor[k])
            if step < _COARSE_NODES:
                if criterion < lowest - 1e-6:
                    low, best, high, lowest = max(trial - spacing, 0.0), trial, trial + spacing, criterion
            elif criterion < lowest - 1e-9:
                low, high = (best, high) if trial > best else (low, best)
                best, lowest = trial, criterion
            else:
                low, high = (low, trial) if trial > best else (trial, high)


@kernel
def _gather(
    values: np.ndarray, x: np.ndarray, subjects: np.ndarray, totals: np.ndarray, sums: np.ndarray, sizes: np.ndarray
) -> None:
    width = x.shape[1] + 1
    totals.fill(0.0)
    sums.fill(0.0)
    sizes.fill(0.0)
    for image in range(len(x)):
        if np.isfinite(values[image]):
            sizes[0] += 1
            totals[subjects[image], width] += 1
            for i in range(width):
                left = x[image, i] if i < width - 1 else values[image]
                totals[subjects[image], i] += left
                for j in range(min(i + 1, width - 1)):
                    sums[0, i, j] += left * x[image, j]
            sums[0, width - 1, width - 1] += values[image] ** 2
    for subject in range(len(totals)):
        size = int(totals[subject, width])
        if size:
            sizes[size] += 1
            for i in range(width):
                for j in range(i + 1):
                    sums[size, i, j] += totals[subject, i] * totals[subject, j]


@kernel
def _criterion(sums: np.ndarray, sizes: np.ndarray, ratio: float, factor: np.ndarray) -> float:
    width = len(factor)
    criterion = 0.0
    for size in range(len(sizes)):
        weight = -ratio / (1 + ratio * size) if size else 1.0
        if size and sizes[size]:
            criterion += sizes[size] * np.log(1 + ratio * size)
        for i in range(width):
            for j in range(i + 1):
                factor[i, j] = (factor[i, j] if size else 0.0) + weight * sums[size, i, j]
    determinant = 1.0
    for i in range(width):
        for j in range(i + 1):
            entry = factor[i, j]
            for m in range(j):
                entry -= factor[i, m] * factor[j, m]
            factor[i, j] = np.sqrt(max(entry, 0.0)) if i == j else entry / max(factor[j, j], 1e-7)
        determinant *= factor[i, i] if i < width - 1 else 1.0
    return criterion + 2 * np.log(determinant) + 2 * (sizes[0] - width + 1) * np.log(factor[width - 1, width - 1])
