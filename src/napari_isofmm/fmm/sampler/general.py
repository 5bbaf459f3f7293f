"""The likelihood and sampler for any variance components: nested, crossed, slopes and strata.

With W the inverse of the residual covariance, D the variances of the random effects and r the residuals,
eliminating the columns of Z from

    [Z X r]' W [Z X r] + diag(D⁻¹, 0, 0)

leaves [X r]' Σ⁻¹ [X r], and the pivots give |Σ|. The matrix is sparse in the same way for every coefficient, so the
order of elimination is found once and the arithmetic runs across coefficients. It needs float64.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_isofmm.blocks import spans
from napari_isofmm.fmm.sampler.chain import Chains
from napari_isofmm.fmm.sampler.rotated import Rotation
from napari_isofmm.kernels import kernel

_LANES = 32
_PIVOTS_PER_LOG = 16
_ROUNDING = 1e-13  # in the product of two columns of length 1
_WEIGHT, _PIVOT_PRODUCT = range(2)  # rows of the work array


class _Pattern(NamedTuple):
    """The entries of the matrix's upper triangle that are or become non-zero. Each has a slot, row by row."""

    entries: np.ndarray  # (classes, slots) values of `GeneralLikelihood.products`
    starts: np.ndarray  # the first slot of each row
    columns: np.ndarray  # the column of each slot
    slots: np.ndarray  # the slot of each row and column
    owners: np.ndarray  # this and the rest are as in `GeneralLikelihood`
    sizes: np.ndarray
    eigenvalues: np.ndarray


@dataclass(frozen=True, eq=False)
class GeneralLikelihood:
    """The design's part of the matrix. Its statistics are [Z X r]' r for each class of residuals in turn.

    Attributes
    ----------
    products
        [Z X]' [Z X] for each class, with the columns of Z in their order of elimination.
    owners
        The variance component of each column of Z.
    sizes, eigenvalues
        The images in each class, and the ``(classes, variances)`` multiplier of each residual variance.
    """

    products: np.ndarray
    owners: np.ndarray
    sizes: np.ndarray
    eigenvalues: np.ndarray

    lanes = _LANES
    dtype = np.float64

    def information(self, statistics: np.ndarray, variances: np.ndarray) -> np.ndarray:
        count = self.products.shape[1] - len(self.owners)
        rows, columns = np.triu_indices(count + 1)
        information = np.empty((variances.shape[1], count + 1, count + 1))
        for span in spans(len(information), _LANES):
            block = [np.ascontiguousarray(values[:, span]) for values in (statistics, variances)]
            matrix = np.empty((len(self._pattern.columns) + 1, span.stop - span.start))
            _eliminate(self._pattern, *block, matrix, np.empty((2, matrix.shape[1])))
            triangle = matrix[:-1][-len(rows) :]
            information[span, rows, columns] = information[span, columns, rows] = triangle.T
        return information[:, :count, :count]

    def random_state(self, seed: np.random.SeedSequence) -> np.random.Generator:
        return np.random.default_rng(seed)

    def sweep(self, chains: Chains, thin: int, draws: np.ndarray, accepted: np.ndarray) -> None:
        _sweep(self._pattern, chains, thin, draws, accepted)

    @functools.cached_property
    def _pattern(self) -> _Pattern:
        products = np.pad(self.products, ((0, 0), (0, 1), (0, 1)))  # a row and a column for r
        filled = np.any(products != 0, axis=0) | np.eye(products.shape[1], dtype=bool)
        filled[:, -1] = filled[len(self.owners) :, len(self.owners) :] = True
        for pivot in range(len(self.owners)):  # eliminating a column links all the later ones that it touches
            later = pivot + np.flatnonzero(filled[pivot, pivot:])
            filled[np.ix_(later, later)] = True
        rows, columns = np.nonzero(np.triu(filled))
        slots = np.zeros(filled.shape, np.int32)
        slots[rows, columns] = slots[columns, rows] = np.arange(len(rows))
        starts = np.searchsorted(rows, np.arange(len(filled) + 1))
        entries = np.ascontiguousarray(products[:, rows, columns])
        return _Pattern(entries, starts, columns.copy(), slots, self.owners, self.sizes, self.eigenvalues)


class GeneralReducer:
    """Builds the likelihood, and turns residuals into its statistics. `residual` rotates the residuals."""

    def __init__(self, x: np.ndarray, random: Sequence[np.ndarray], residual: Rotation) -> None:
        z = np.hstack(random)
        owners = np.repeat(np.arange(len(random)), [loading.shape[1] for loading in random])
        self._classes = residual.classes
        linked = np.count_nonzero(_products([rows @ z for rows in self._classes]), axis=0) > 0
        order = _fewest_neighbours_first(linked)
        self._columns = [rows @ np.hstack([z[:, order], x]) for rows in self._classes]
        self.likelihood = GeneralLikelihood(
            _products(self._columns),
            owners[order],
            np.array([len(rows) for rows in self._classes], float),
            np.ascontiguousarray(np.pad(residual.eigenvalues, ((0, 0), (len(random), 0)))),
        )

    def statistics(self, residuals: np.ndarray) -> np.ndarray:
        """Reduce ``(images, k)`` residuals."""
        parts = []
        for rows, columns in zip(self._classes, self._columns, strict=True):
            rotated = rows @ residuals
            parts += [columns.T @ rotated, np.square(rotated).sum(axis=0)]
        return np.vstack(parts)


def _products(matrices: list[np.ndarray]) -> np.ndarray:
    """Return each M'M, with the zeros that rounding in the rotation has blurred."""
    products = np.array([matrix.T @ matrix for matrix in matrices])
    lengths = np.sqrt(np.diag(products.sum(axis=0)))
    return np.where(np.abs(products) > _ROUNDING * np.outer(lengths, lengths), products, 0)


def _fewest_neighbours_first(linked: np.ndarray) -> list[int]:
    """Order the random effects by minimum degree, which keeps the elimination sparse."""
    degrees = linked.sum(axis=1).astype(float)
    order = []
    for _ in range(len(linked)):
        pivot = int(degrees.argmin())
        order.append(pivot)
        linked[:, pivot], degrees[pivot] = False, np.inf
        neighbours = np.flatnonzero(linked[pivot])
        linked[np.ix_(neighbours, neighbours)] = True
        degrees[neighbours] = linked[neighbours].sum(axis=1)
    return order


@kernel
def _eliminate(
    pattern: _Pattern, statistics: np.ndarray, variances: np.ndarray, matrix: np.ndarray, work: np.ndarray
) -> None:
    """Leave the triangle of [X r]' Σ⁻¹ [X r], and then log |Σ|, in the last rows of `matrix`."""
    entries, starts, columns, slots, owners, sizes, eigenvalues = pattern
    lanes, width, log_determinant = matrix.shape[1], len(slots), len(matrix) - 1
    for slot in range(len(matrix)):
        for k in range(lanes):
            matrix[slot, k] = 0.0

    # Add up [Z X r]' W [Z X r] over the classes of residuals.
    for c in range(len(sizes)):
        for k in range(lanes):
            variance = 0.0
            for j in range(len(variances)):
                variance += eigenvalues[c, j] * variances[j, k]
            work[_WEIGHT, k] = 1 / variance
            matrix[log_determinant, k] += sizes[c] * np.log(variance)
        for slot in range(log_determinant):
            entry = entries[c, slot]
            if entry:
                for k in range(lanes):
                    matrix[slot, k] += entry * work[_WEIGHT, k]
        for row in range(width):
            last_in_row = starts[row + 1] - 1  # the column of r
            for k in range(lanes):
                matrix[last_in_row, k] += statistics[c * width + row, k] * work[_WEIGHT, k]

    # Eliminate each column of Z. Pivots are multiplied up, because a logarithm of each would be slow.
    for k in range(lanes):
        work[_PIVOT_PRODUCT, k] = 1.0
    for pivot in range(len(owners)):
        diagonal, stop, j = starts[pivot], starts[pivot + 1], owners[pivot]
        for k in range(lanes):
            scaled_pivot = 1 + matrix[diagonal, k] * variances[j, k]
            work[_WEIGHT, k] = variances[j, k] / scaled_pivot
            work[_PIVOT_PRODUCT, k] *= scaled_pivot
        pivots_left = len(owners) - 1 - pivot
        if pivots_left % _PIVOTS_PER_LOG == 0:
            for k in range(lanes):
                matrix[log_determinant, k] += np.log(work[_PIVOT_PRODUCT, k])
                work[_PIVOT_PRODUCT, k] = 1.0
        for first in range(diagonal + 1, stop):
            for second in range(first, stop):
                slot = slots[columns[first], columns[second]]
                for k in range(lanes):
                    matrix[slot, k] -= matrix[first, k] * matrix[second, k] * work[_WEIGHT, k]


@kernel
def _sweep(pattern: _Pattern, chains: Chains, thin: int, draws: np.ndarray, accepted: np.ndarray) -> None:
    """Fill `draws`, by the steps that the `chain` module numbers."""
    statistics, spike, precision, odds, centres, steps, effects, variances, random = chains
    slots, count = pattern.slots, len(effects)
    x_start = len(pattern.owners)  # the first row of X in the matrix; r is the last
    length = len(pattern.columns) + 1
    current, proposed = np.empty((length, _LANES)), np.empty((length, _LANES))
    work, before = np.empty((2, _LANES)), np.empty(_LANES)
    _eliminate(pattern, statistics, variances, current, work)
    for iteration in range(len(draws) * thin):
        for a in range(count):
            for k in range(_LANES):
                # 1a. The information and the score.
                information, zero = current[slots[x_start + a, x_start + a], k], spike[a, k]
                score = current[slots[x_start + a, -1], k]
                for b in range(count):
                    if b != a:
                        score -= current[slots[x_start + a, x_start + b], k] * effects[b, k]

                # 1b and 1c. The slab's posterior, and the choice.
                sd = 1 / np.sqrt(information + precision[a, k])
                z, u = (score - information * zero) * sd, 1 - random.random()
                if u * odds[a, k] * sd < (1 - u) * np.exp(-0.5 * z * z):
                    effects[a, k] = zero
                else:
                    effects[a, k] = ((score + precision[a, k] * zero) * sd + random.standard_normal()) * sd

        for j in range(len(variances)):
            # 2a. The proposals.
            for k in range(_LANES):
                before[k] = variances[j, k]
                variances[j, k] *= np.exp(steps[j, k] * (2 * random.random() - 1))
            _eliminate(pattern, statistics, variances, proposed, work)

            for k in range(_LANES):
                # 2b. The rise in log |Σ| + (X b - r)' Σ⁻¹ (X b - r).
                rise = proposed[-1, k] - current[-1, k]
                for a in range(count + 1):
                    left = effects[a, k] if a < count else -1.0
                    for b in range(count + 1):
                        slot, right = slots[x_start + a, x_start + b], effects[b, k] if b < count else -1.0
                        rise += left * right * (proposed[slot, k] - current[slot, k])

                # 2c. The acceptance.
                old, new = before[k], variances[j, k]
                if random.random() * new < old * np.exp(centres[j, k] * (1 / old - 1 / new) - rise / 2):
                    accepted[j, k] += 1
                    for slot in range(slots[x_start, x_start], len(proposed)):
                        current[slot, k] = proposed[slot, k]
                else:
                    variances[j, k] = old

        # 3. The kept state.
        if (iteration + 1) % thin == 0:
            for row in range(draws.shape[1]):
                for k in range(_LANES):
                    draws[iteration // thin, row, k] = effects[row, k] if row < count else variances[row - count, k]
