"""The likelihood of designs whose covariance one rotation of the images makes diagonal.

That covers one random factor or none, with any P and R, and also strata of whole subjects and balanced nested
or crossed factors. Rotated images with the same eigenvalues form a class, which reduces to at most one row per
effect and one sum of squares. An iteration therefore costs no more for many images than for few.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_isofmm.fmm.sampler import rotated_kernel
from napari_isofmm.fmm.sampler.chain import Chains

_TOLERANCE = 1e-9


class Rotation(NamedTuple):
    """For each class, the rows that rotate the images into it, and each variance component's eigenvalue there."""

    classes: list[np.ndarray]
    eigenvalues: np.ndarray


def common_rotation(loadings: Sequence[np.ndarray], whitener: np.ndarray) -> Rotation | None:
    """Diagonalise every ``loading @ loading.T`` at once, or return None where no rotation does.

    `whitener` must turn some positive combination of them into the identity.
    """
    classes = [(whitener, np.empty(0))]  # each one's rows, and its eigenvalues so far
    for loading in loadings:
        negligible = _TOLERANCE * np.sum((whitener @ loading) ** 2, axis=1).max()
        finer = []  # each class is split by this loading's eigenvalues within it
        for rows, known in classes:
            rotated = rows @ loading
            values, vectors = np.linalg.eigh(rotated @ rotated.T)
            jumps = np.flatnonzero(np.diff(values) > negligible) + 1
            for same in np.split(np.arange(len(values)), jumps):
                value = values[same].mean()
                finer.append((vectors[:, same].T @ rows, np.append(known, value if value > negligible else 0)))
        classes = finer
        rotated = np.vstack([rows for rows, _ in classes]) @ loading
        if np.abs(np.triu(rotated @ rotated.T, 1)).max() > 10 * negligible:
            return None
    return Rotation([rows for rows, _ in classes], np.array([values for _, values in classes]))


@dataclass(frozen=True, eq=False)
class RotatedLikelihood:
    """The reduced design. Its statistics are the residuals of the rows, then what is left of each class's squares.

    Attributes
    ----------
    x, row_class
        The reduced rows of X, and the class of each.
    sizes, eigenvalues
        The images in each class, and the ``(classes, variances)`` multiplier of each variance.
    """

    x: np.ndarray
    row_class: np.ndarray
    sizes: np.ndarray
    eigenvalues: np.ndarray

    lanes = rotated_kernel.LANES
    dtype = np.float32

    def information(self, statistics: np.ndarray, variances: np.ndarray) -> np.ndarray:
        x = self.x.astype(float)
        row_weights = 1 / (self.eigenvalues[self.row_class] @ variances)
        return np.tensordot(row_weights, x[:, :, None] * x[:, None], (0, 0))

    def random_state(self, seed: np.random.SeedSequence) -> np.ndarray:
        return seed.generate_state(4 * self.lanes)  # four words for each lane's generator

    def sweep(self, chains: Chains, thin: int, draws: np.ndarray, accepted: np.ndarray) -> None:
        design = rotated_kernel.ReducedDesign(self.x, self.row_class, self.sizes, self.eigenvalues)
        rotated_kernel.sweep(design, chains, thin, draws, accepted)


class RotatedReducer:
    """Builds the likelihood, and turns residuals into its statistics."""

    def __init__(self, x: np.ndarray, rotation: Rotation) -> None:
        self._classes = rotation.classes
        self._bases = [_orthonormal_columns(rows @ x) for rows in rotation.classes]
        reduced = np.vstack([basis.T @ rows @ x for basis, rows in zip(self._bases, self._classes, strict=True)])
        self.likelihood = RotatedLikelihood(
            np.where(np.abs(reduced) > _TOLERANCE, reduced, 0).astype(np.float32),
            np.repeat(np.arange(len(self._bases)), [basis.shape[1] for basis in self._bases]),
            np.array([len(rows) for rows in self._classes], np.float32),
            rotation.eigenvalues.astype(np.float32),
        )

    def statistics(self, residuals: np.ndarray) -> np.ndarray:
        """Reduce ``(images, k)`` residuals."""
        reduced, squares = [], []
        for rows, basis in zip(self._classes, self._bases, strict=True):
            rotated = rows @ residuals
            reduced.append(basis.T @ rotated)
            squares.append(np.square(rotated - basis @ reduced[-1]).sum(axis=0))
        return np.vstack([*reduced, *squares])


def _orthonormal_columns(matrix: np.ndarray) -> np.ndarray:
    """Gram-Schmidt, not an SVD: cell means then get one row each, and the kernel skips the zeros."""
    basis = np.empty((len(matrix), 0))
    for column in matrix.T:
        for _ in range(2):  # the second pass removes the rounding of the first
            column = column - basis @ (basis.T @ column)
        if np.linalg.norm(column) > _TOLERANCE:
            basis = np.column_stack([basis, column / np.linalg.norm(column)])
    return basis
