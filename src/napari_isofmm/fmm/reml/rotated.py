"""REML for designs with one random factor or none, at a cost that is linear in the number of images.

1. `Reduction` leaves independent rows and sums of squares, with variance s (1 + λ e) for eigenvalue e, residual
   variance s and ratio λ of the random variance to s.
2. A rotation of those few rows leaves error contrasts with variance s (1 + λ μ).
3. With S each sum of squares or squared error contrast, m its number of terms and μ its eigenvalue, λ minimises

       (n - p) log Σ S / (1 + λ μ)  +  Σ m log(1 + λ μ).

4. Then s = Σ S / (1 + λ μ) / (n - p), and the effects are least squares less what the errors predict of them.
"""

from __future__ import annotations

import numpy as np

from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.fmm.reml.estimates import LEAST_RESIDUAL_SHARE, Estimates, wald_ratio, without_offset
from napari_isofmm.fmm.reml.reduction import Reduction
from napari_isofmm.kernels import kernel

_TILE = 256  # coefficients in the innermost loop: long enough to vectorise, short enough for the cache
_NEWTON_STEPS = 4
_LONGEST_STEP = 0.4
_LEAST_CURVATURE = 1e-9
# Ratios are searched, and tabulated, on the scale log(1 + λ e) for a typical eigenvalue e.
_SEARCH_GRID = np.arange(0, 16.1, 0.5)
_TABLE_GRID = np.linspace(0, 18, 1201)


def can_rotate(design: Design) -> bool:
    """Whether one rotation makes the design's covariance diagonal for every coefficient."""
    return [component.random for component in design.components] in ([False], [True, False])


class RotatedSolver:
    """Exact REML, or ML, for a design that `can_rotate`."""

    def __init__(self, design: Design, *, restricted: bool = True) -> None:
        self._x = design.x
        self._has_random = len(design.components) == 2

        # 1. The reduced rows.
        self._reduction = reduction = Reduction(design)
        eigenvalues = reduction.eigenvalues[:, 0] if self._has_random else np.zeros(1)
        self._row_eigenvalues = eigenvalues[reduction.row_class]
        by_image = eigenvalues[reduction.class_of]
        self._typical = by_image[by_image > 0].mean() if self._has_random else 1.0

        # 2. Their error contrasts, which X does not reach.
        lengths = np.linalg.norm(reduction.x, axis=0)
        self._least_squares = np.linalg.pinv(reduction.x / lengths) / lengths[:, None]
        errors = np.linalg.qr(reduction.x / lengths, mode="complete")[0][:, len(lengths) :]
        error_eigenvalues, vectors = np.linalg.eigh(errors.T @ (self._row_eigenvalues[:, None] * errors))
        self._errors, self._error_eigenvalues = (errors @ vectors).T, np.maximum(error_eigenvalues, 0)
        self._correction = (self._least_squares * self._row_eigenvalues) @ self._errors.T

        # 3. μ and m. Maximum likelihood takes its second sum over all the images instead.
        self._has_squares = reduction.left_over > 0
        self._spectrum = np.concatenate([eigenvalues[self._has_squares], self._error_eigenvalues])
        self._counts = np.concatenate([reduction.left_over[self._has_squares], np.ones(len(error_eigenvalues))])
        self._log_spectrum = self._spectrum if restricted else np.ascontiguousarray(eigenvalues)
        self._log_counts = self._counts if restricted else reduction.sizes.astype(float)

    def fit(self, values: np.ndarray) -> Estimates:
        """Fit each column of ``(images, k)`` complete values."""
        # 1 and 2. The sums of squares S.
        offset, effects_of_one = without_offset(values, self._x)
        rows, squares = self._reduction.reduce(values, offset)
        errors = self._errors @ rows
        sums = np.concatenate([squares[self._has_squares], errors**2])

        # 3. The ratio λ.
        ratio = np.zeros(values.shape[1])
        if self._has_random:
            least_term = sums.sum(axis=0) * (LEAST_RESIDUAL_SHARE / self._counts.sum())
            sums = np.maximum(sums, np.outer(self._counts, least_term))
            ratio = self._best_ratio(sums)

        # 4. The variances and effects.
        residual = np.sum(sums / (1 + self._spectrum[:, None] * ratio), axis=0) / self._log_counts.sum()
        effects = self._least_squares @ rows + effects_of_one[:, None] * offset
        effects -= self._correction @ (errors * ratio / (1 + self._error_eigenvalues[:, None] * ratio))
        signal = np.sum((self._reduction.x @ effects) ** 2 / (1 + self._row_eigenvalues[:, None] * ratio), axis=0)
        variances = np.stack([ratio * residual, residual]) if self._has_random else residual[None]
        return Estimates(effects, variances, wald_ratio(signal, residual))

    def contrast_variance(self, weights: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance of ``weights @ effects`` and its Satterthwaite degrees of freedom."""
        loadings = weights @ self._least_squares
        if not self._has_random:
            return loadings @ loadings * variances[0], np.full(variances.shape[1], self._counts.sum())

        # Both depend on λ alone, apart from the factor s, so they are tabulated. The variance is linear in the
        # residual and the random variance, with these slopes.
        ratio = np.expm1(_TABLE_GRID)[:, None] / self._typical
        corrections = (weights @ self._correction) ** 2
        pull = ratio / (1 + ratio * self._error_eigenvalues)
        by_residual = loadings @ loadings + pull**2 @ corrections
        by_random = loadings**2 @ self._row_eigenvalues - (pull * (2 - pull * self._error_eigenvalues)) @ corrections
        by_random = np.maximum(by_random, 0)
        relative_variance = by_residual + ratio[:, 0] * by_random

        # Both derivatives are scaled to their variance's size, so that the information matrix stays well conditioned.
        size = ratio + 1 / self._typical
        term_variance = 1 + ratio * self._spectrum
        shares = np.stack([size * self._spectrum / term_variance, 1 / term_variance], axis=1)
        information = (shares * self._counts) @ shares.mT
        gradient = np.column_stack([size[:, 0] * by_random, by_residual])
        df = relative_variance**2 / np.einsum("gi,gij,gj->g", gradient, np.linalg.pinv(information), gradient)

        random, residual = variances
        position = np.log1p(self._typical * random / np.where(residual > 0, residual, np.inf))
        return residual * _look_up(relative_variance, position), np.clip(_look_up(df, position), 1, self._counts.sum())

    def _best_ratio(self, sums: np.ndarray) -> np.ndarray:
        """Search a grid first, since the criterion can have two minima, and then take Newton steps."""
        grid = np.expm1(_SEARCH_GRID) / self._typical
        log_shares = self._log_counts / self._log_counts.sum()
        # Exponentiating the criterion leaves a weighted sum of squares: no logarithm per coefficient.
        penalty = np.exp(np.log1p(np.outer(grid, self._log_spectrum)) @ log_shares)
        weights = penalty / (1 + np.outer(self._spectrum, grid))
        ratio = grid[np.argmin(sums.T @ weights, axis=1)]
        _refine(sums, self._spectrum, self._log_spectrum, log_shares, 1 / self._typical, np.empty(5 * _TILE), ratio)
        return ratio


def _look_up(table: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Interpolate in `_TABLE_GRID`. Its even spacing makes this several times quicker than ``np.interp``."""
    steps = np.minimum(position * (1 / _TABLE_GRID[1]), len(table) - 1)
    below = np.minimum(steps.astype(np.intp), len(table) - 2)
    return table[below] + (steps - below) * np.diff(table)[below]


# Where each sum starts in the work array of `_refine`. One flat array lets the compiler see that they are apart.
_TOTAL, _TOTAL_SLOPE, _TOTAL_BEND, _LOG_SLOPE, _LOG_BEND = range(0, 5 * _TILE, _TILE)


@kernel
def _refine(
    sums: np.ndarray,
    spectrum: np.ndarray,
    log_spectrum: np.ndarray,
    log_shares: np.ndarray,
    shift: float,
    work: np.ndarray,
    ratio: np.ndarray,
) -> None:
    """Take Newton steps in log(λ + shift), in which the criterion of step 3 is nearly quadratic."""
    for start in range(0, len(ratio), _TILE):
        width = min(_TILE, len(ratio) - start)
        for _ in range(_NEWTON_STEPS):
            for k in range(len(work)):
                work[k] = 0.0

            # Σ S / (1 + λ μ), and the sizes of its first derivative and half its second.
            for term in range(len(spectrum)):
                eigenvalue = spectrum[term]
                for k in range(width):
                    column = np.uintp(start + k)  # unsigned, or the test for a negative index stops vectorisation
                    weight = 1 / (1 + ratio[column] * eigenvalue)
                    weighted, rate = sums[term, column] * weight, eigenvalue * weight
                    work[_TOTAL + k] += weighted
                    work[_TOTAL_SLOPE + k] += weighted * rate
                    work[_TOTAL_BEND + k] += weighted * rate * rate

            # The sizes of the two derivatives of Σ m log(1 + λ μ) / (n - p).
            for term in range(len(log_spectrum)):
                eigenvalue, share = log_spectrum[term], log_shares[term]
                for k in range(width):
                    rate = eigenvalue / (1 + ratio[np.uintp(start + k)] * eigenvalue)
                    work[_LOG_SLOPE + k] += share * rate
                    work[_LOG_BEND + k] += share * rate * rate

            for k in range(width):
                column = np.uintp(start + k)
                size, inverse = ratio[column] + shift, 1 / (work[_TOTAL + k] + 1e-300)
                fall = work[_TOTAL_SLOPE + k] * inverse
                gradient = size * (work[_LOG_SLOPE + k] - fall)
                bend = 2 * work[_TOTAL_BEND + k] * inverse - fall * fall - work[_LOG_BEND + k]
                curvature = max(size * size * bend + gradient, _LEAST_CURVATURE)
                step = min(max(-gradient / curvature, -_LONGEST_STEP), _LONGEST_STEP)
                growth = (2 + step) / (2 - step)  # nearly exp(step), which would not be vectorised
                ratio[column] = max(size * growth - shift, 0.0)
