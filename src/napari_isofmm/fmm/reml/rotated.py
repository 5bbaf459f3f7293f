"""REML for designs with one random factor or none, at a cost that is linear in the number of images.

Whitened by R and rotated by the eigenvectors of ZZ', the images are independent, with variance s (1 + λ e) for
eigenvalue e and ratio λ = q / s. Images that share an eigenvalue reduce to at most p rows and one sum of squares.
A second rotation, of those few rows, leaves error contrasts with variance s (1 + λ μ). With S the sums of their
squares, and m of them in each, REML minimises

    (n - p) log Σ S / (1 + λ μ)  +  Σ m log(1 + λ μ).
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.fmm.reml.estimates import Estimates, wald_ratio, without_offset
from napari_isofmm.kernels import kernel

_TILE = 256  # coefficients in the innermost loop: long enough to vectorise, short enough for the cache
_NEWTON_STEPS = 4
_LEAST_SHARE = 3e-7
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
        count, effects = design.x.shape
        self._has_random = len(design.components) == 2
        rotation, eigenvalues = _rotation(design)
        self._rotation = sparse.csr_array(rotation)
        distinct, self._class_of = _classes(eigenvalues)
        sizes = np.bincount(self._class_of)
        self._typical = eigenvalues[eigenvalues > 0].mean() if self._has_random else 1.0

        rotated_x = rotation @ design.x
        norms = np.linalg.norm(rotated_x, axis=0)
        bases = [_column_space(rotated_x[self._class_of == each] / norms) for each in range(len(distinct))]
        ranks = np.array([basis.shape[1] for basis in bases])
        reduction = np.zeros((count, ranks.sum()))
        reduction[np.argsort(self._class_of, kind="stable")] = linalg.block_diag(*bases)
        self._reduction = sparse.csr_array(reduction)
        self._row_classes = (np.repeat(np.arange(len(distinct)), ranks) == np.arange(len(distinct))[:, None]) * 1.0
        self._row_eigenvalues = np.repeat(distinct, ranks)

        self._reduced_x = reduction.T @ rotated_x
        self._least_squares = np.linalg.pinv(self._reduced_x / norms) / norms[:, None]
        errors = np.linalg.qr(self._reduced_x / norms, mode="complete")[0][:, effects:]
        mixed, vectors = np.linalg.eigh(errors.T @ (self._row_eigenvalues[:, None] * errors))
        self._errors, self._error_eigenvalues = (errors @ vectors).T, np.maximum(mixed, 0)
        self._correction = (self._least_squares * self._row_eigenvalues) @ self._errors.T

        self._replicated = sizes > ranks
        self._spectrum = np.concatenate([distinct[self._replicated], self._error_eigenvalues])
        self._counts = np.concatenate([(sizes - ranks)[self._replicated], np.ones(len(mixed))])
        self._determinant = (self._spectrum, self._counts) if restricted else (distinct, sizes * 1.0)

    def fit(self, values: np.ndarray) -> Estimates:
        """Fit each column of ``(images, k)`` complete values."""
        offset, unit = without_offset(values, self._x)
        squares = np.zeros((len(self._row_classes), values.shape[1]))
        rows = np.zeros((len(self._row_eigenvalues), values.shape[1]))
        _reduce(
            np.ascontiguousarray(values),
            offset,
            *_parts(self._rotation),
            *_parts(self._reduction),
            self._class_of,
            squares,
            rows,
        )
        errors = self._errors @ rows
        left_over = np.maximum(squares - self._row_classes @ rows**2, 0)[self._replicated]
        sums = np.concatenate([left_over, errors**2])
        if self._has_random:
            # Identical repeats would send the ratio to infinity, and count as evidence of a small subject variance.
            sums = np.maximum(sums, np.outer(self._counts, sums.sum(axis=0) * (_LEAST_SHARE / self._counts.sum())))

        ratio = self._best_ratio(sums)
        weighted = sums / (1 + self._spectrum[:, None] * ratio)
        residual = weighted.sum(axis=0) / self._determinant[1].sum()
        effects = self._least_squares @ rows + unit[:, None] * offset
        effects -= self._correction @ (errors * ratio / (1 + self._error_eigenvalues[:, None] * ratio))
        signal = ((self._reduced_x @ effects) ** 2 / (1 + self._row_eigenvalues[:, None] * ratio)).sum(axis=0)
        variances = np.stack([ratio * residual, residual]) if self._has_random else residual[None]
        return Estimates(effects, variances, wald_ratio(signal, residual))

    def contrast_variance(self, weights: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance of ``weights @ effects`` and its Satterthwaite degrees of freedom."""
        loadings = weights @ self._least_squares
        plain, between = loadings @ loadings, loadings**2 @ self._row_eigenvalues
        if not self._has_random:
            return plain * variances[0], np.full(variances.shape[1], self._counts.sum())
        ratio = np.expm1(_TABLE_GRID)[:, None] / self._typical
        gained = (weights @ self._correction) ** 2
        pull = ratio / (1 + ratio * self._error_eigenvalues)
        by_residual = plain + pull**2 @ gained
        by_random = np.maximum(between - (pull * (2 - pull * self._error_eigenvalues)) @ gained, 0)
        relative = by_residual + ratio[:, 0] * by_random

        # Both derivatives are scaled to their variance's size, so that the information matrix stays well conditioned.
        size = ratio + 1 / self._typical
        shares = (
            np.stack([size * self._spectrum, np.ones_like(ratio * self._spectrum)], 1)
            / (1 + ratio * self._spectrum)[:, None]
        )
        information = (shares * self._counts) @ shares.transpose(0, 2, 1)
        gradient = np.column_stack([size[:, 0] * by_random, by_residual])
        df = relative**2 / np.einsum("gi,gij,gj->g", gradient, np.linalg.pinv(information), gradient)

        position = np.log1p(self._typical * variances[0] / np.where(variances[1] > 0, variances[1], np.inf))
        return variances[1] * _look_up(relative, position), np.clip(_look_up(df, position), 1, self._counts.sum())

    def _best_ratio(self, sums: np.ndarray) -> np.ndarray:
        ratio = np.zeros(sums.shape[1])
        if self._has_random:
            eigenvalues, counts = self._determinant
            grid = np.expm1(_SEARCH_GRID) / self._typical
            # Exponentiating the criterion leaves a weighted sum of squares: no logarithm per coefficient.
            penalty = np.exp(np.log1p(np.outer(grid, eigenvalues)) @ counts / counts.sum())
            weights = penalty[:, None] / (1 + np.outer(grid, self._spectrum))
            _search(sums, weights, grid, ratio)
            _refine(sums, self._spectrum, eigenvalues, counts / counts.sum(), 1 / self._typical, ratio)
        return ratio


def _rotation(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Return rows that whiten and decorrelate the images, one subject at a time, and their eigenvalues."""
    count = len(design.x)
    root = design.components[-1].loading
    whitener = None if np.array_equal(root, np.eye(count)) else np.linalg.inv(root)
    rotation, eigenvalues = np.eye(count), np.zeros(count)
    if len(design.components) == 2:
        loading = design.components[0].loading if whitener is None else whitener @ design.components[0].loading
        covariance = loading @ loading.T
        blocks, block_of = connected_components(sparse.csr_array(covariance != 0), directed=False)
        for block in range(blocks):
            members = np.flatnonzero(block_of == block)
            eigenvalues[members], vectors = np.linalg.eigh(covariance[np.ix_(members, members)])
            rotation[np.ix_(members, members)] = vectors.T
        eigenvalues[eigenvalues < 1e-10 * eigenvalues.max()] = 0
    return rotation if whitener is None else rotation @ whitener, eigenvalues


def _classes(eigenvalues: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(eigenvalues)
    is_new = np.concatenate([[True], np.diff(eigenvalues[order]) > 1e-10 * eigenvalues.max()])
    class_of = np.empty(len(order), np.int64)
    class_of[order] = np.cumsum(is_new) - 1
    return eigenvalues[order][is_new], class_of


def _column_space(matrix: np.ndarray) -> np.ndarray:
    vectors, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors[:, sizes > 1e-11]


def _parts(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data


def _look_up(table: np.ndarray, position: np.ndarray) -> np.ndarray:
    steps = np.minimum(position * (1 / _TABLE_GRID[1]), len(table) - 1.000001)
    below = steps.astype(np.intp)
    return table[below] + (steps - below) * np.diff(table)[below]


@kernel
def _reduce(
    values: np.ndarray,
    offset: np.ndarray,
    rotation_starts: np.ndarray,
    rotation_images: np.ndarray,
    rotation_weights: np.ndarray,
    reduction_starts: np.ndarray,
    reduction_rows: np.ndarray,
    reduction_weights: np.ndarray,
    class_of: np.ndarray,
    squares: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Rotate the images, and add each to its class's sum of squares and reduced rows."""
    rotated = np.empty(_TILE)
    for start in range(0, values.shape[1], _TILE):
        shift = offset[start : start + _TILE]
        width = len(shift)
        for row in range(len(class_of)):
            for k in range(width):
                rotated[k] = 0.0
            for entry in range(rotation_starts[row], rotation_starts[row + 1]):
                image, weight = values[rotation_images[entry]][start:], rotation_weights[entry]
                for k in range(width):
                    rotated[k] += weight * (image[k] - shift[k])
            total = squares[class_of[row]][start:]
            for k in range(width):
                total[k] += rotated[k] * rotated[k]
            for entry in range(reduction_starts[row], reduction_starts[row + 1]):
                total, weight = rows[reduction_rows[entry]][start:], reduction_weights[entry]
                for k in range(width):
                    total[k] += weight * rotated[k]


@kernel
def _search(sums: np.ndarray, weights: np.ndarray, grid: np.ndarray, ratio: np.ndarray) -> None:
    """Find the best ratio on a grid, since the criterion can have two minima."""
    best, criterion = np.empty(_TILE), np.empty(_TILE)
    for start in range(0, len(ratio), _TILE):
        found = ratio[start : start + _TILE]
        for node in range(len(grid)):
            for k in range(len(found)):
                criterion[k] = 0.0
            for group in range(len(sums)):
                squares, weight = sums[group][start:], weights[node, group]
                for k in range(len(found)):
                    criterion[k] += weight * squares[k]
            candidate, first = grid[node], node == 0
            for k in range(len(found)):
                better = first | (criterion[k] < best[k])
                found[k] = candidate if better else found[k]
                best[k] = criterion[k] if better else best[k]


@kernel
def _refine(
    sums: np.ndarray, spectrum: np.ndarray, eigenvalues: np.ndarray, shares: np.ndarray, shift: float, ratio: np.ndarray
) -> None:
    """Take Newton steps in log(λ + shift), in which the criterion is nearly quadratic."""
    work = np.empty((5, _TILE))
    total, first, second, slope, bend = work[0], work[1], work[2], work[3], work[4]
    for start in range(0, len(ratio), _TILE):
        found = ratio[start : start + _TILE]
        for _ in range(_NEWTON_STEPS):
            for part in range(5):
                for k in range(_TILE):
                    work[part, k] = 0.0
            for group in range(len(sums)):
                squares, value = sums[group][start:], spectrum[group]
                for k in range(len(found)):
                    weight = 1 / (1 + found[k] * value)
                    term = squares[k] * weight
                    total[k] += term
                    first[k] += term * value * weight
                    second[k] += term * (value * weight) ** 2
            for group in range(len(eigenvalues)):
                value, share = eigenvalues[group], shares[group]
                for k in range(len(found)):
                    term = value / (1 + found[k] * value)
                    slope[k] += share * term
                    bend[k] += share * term * term
            for k in range(len(found)):
                size, inverse = found[k] + shift, 1 / (total[k] + 1e-300)
                gradient = size * (slope[k] - first[k] * inverse)
                curvature = size * size * (2 * second[k] * inverse - (first[k] * inverse) ** 2 - bend[k]) + gradient
                step = min(max(-gradient / max(curvature, 1e-9), -0.4), 0.4)
                found[k] = max(size * (2 + step) / (2 - step) - shift, 0.0)
