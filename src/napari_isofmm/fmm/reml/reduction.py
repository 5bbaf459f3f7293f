"""Reduce the images to a few rows and sums of squares, which hold all that the likelihood needs.

1. Whiten the residuals, and rotate the images of each subject by the eigenvectors of ZZ'. The residual and the random
   factor with the most levels then have diagonal covariances.
2. Sort the rotated images into classes with equal eigenvalues. Any rotation within a class leaves it diagonal.
3. Rotate each class so that X, and the Z of any other random factors, are 0 in all but its first few rows.
4. The rest of the class is independent noise of one variance. Only its sum of squares is kept.

The number of rows depends on the effects and the other factors' levels, not on the number of images.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.kernels import kernel

_TILE = 256  # coefficients in the innermost loop: long enough to vectorise, short enough for the cache
_EQUAL_EIGENVALUES = 1e-10  # of the largest
_LEAST_SINGULAR_VALUE = 1e-11  # among columns of length 1


class Reduction:
    """The reduction that one design allows.

    Attributes
    ----------
    rotation, class_of
        The sparse ``(images, images)`` matrix of step 1, and the class of each of its rows.
    basis, row_class
        The sparse ``(images, rows)`` matrix of step 3, and the class of each reduced row.
    sizes, left_over
        The images in each class, and how many of them go into its sum of squares.
    eigenvalues
        ``(classes, variance components)``; 0 for those that are not diagonal.
    x, other_loadings
        The reduced X, and the reduced Z of each variance component that is not diagonal, by its position.
    """

    def __init__(self, design: Design) -> None:
        self.rotation, eigenvalues, others = _diagonalise(design)
        self.eigenvalues, self.class_of = _classes(eigenvalues)
        self.sizes = np.bincount(self.class_of)

        columns = self.rotation @ np.hstack([design.x, *(design.components[index].loading for index in others)])
        lengths = np.linalg.norm(columns, axis=0)
        columns /= np.where(lengths > 0, lengths, 1)
        bases = [_column_space(columns[self.class_of == each]) for each in range(len(self.sizes))]
        ranks = np.array([basis.shape[1] for basis in bases])
        basis = np.zeros((len(columns), ranks.sum()))
        basis[np.argsort(self.class_of, kind="stable")] = linalg.block_diag(*bases)
        self.basis = sparse.csr_array(basis)
        self.row_class = np.repeat(np.arange(len(ranks)), ranks)
        self.left_over = self.sizes - ranks

        self.x = basis.T @ (self.rotation @ design.x)
        self.other_loadings = {index: basis.T @ (self.rotation @ design.components[index].loading) for index in others}

    def reduce(self, values: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``(rows, k)`` and the ``(classes, k)`` left-over squares of ``values - offset``."""
        squares = np.zeros((len(self.sizes), values.shape[1]))
        rows = np.zeros((len(self.row_class), values.shape[1]))
        rotation, basis = _compressed_rows(self.rotation), _compressed_rows(self.basis)
        _reduce(np.ascontiguousarray(values), offset, rotation, basis, self.class_of, np.empty(_TILE), squares, rows)
        for row, owner in zip(rows, self.row_class, strict=True):
            squares[owner] -= row * row
        return rows, np.maximum(squares, 0, out=squares)


def _diagonalise(design: Design) -> tuple[sparse.csr_array, np.ndarray, list[int]]:
    """Return the rotation, its ``(images, variance components)`` eigenvalues, and the components that it leaves."""
    loadings = [component.loading for component in design.components]
    random = [index for index, component in enumerate(design.components) if component.random]
    residual = [index for index, component in enumerate(design.components) if not component.random]
    images = len(design.x)

    # Once whitened, the covariance of a stratum of residuals is 1 on the diagonal for its own images, and else 0.
    whitener = _whitener([loadings[index] for index in residual])
    in_stratum = np.array([loadings[index].any(axis=1) for index in residual], float)
    eigenvalues = np.zeros((images, len(loadings)))
    eigenvalues[:, residual] = in_stratum.T

    rotation, is_rotated, others = np.eye(images), np.zeros(images, bool), []
    for index in sorted(random, key=lambda index: -loadings[index].shape[1]):
        loading = whitener @ loadings[index]
        own = np.flatnonzero(loading.any(axis=1))
        strata_per_level = np.count_nonzero(in_stratum @ np.abs(loading), axis=0)
        if is_rotated[own].any() or strata_per_level.max(initial=0) > 1:
            others.append(index)
            continue
        is_rotated[own] = True
        covariance = loading @ loading.T
        subject_of = connected_components(sparse.csr_array(covariance != 0), directed=False)[1]
        for subject in np.unique(subject_of[own]):
            members = np.flatnonzero(subject_of == subject)
            eigenvalues[members, index], vectors = np.linalg.eigh(covariance[np.ix_(members, members)])
            rotation[np.ix_(members, members)] = vectors.T
    eigenvalues[eigenvalues < _EQUAL_EIGENVALUES * eigenvalues.max(axis=0)] = 0
    return sparse.csr_array(rotation) @ whitener, eigenvalues, others


def _whitener(residual_loadings: list[np.ndarray]) -> sparse.csr_array:
    """Return the matrix that makes the sum of the residual covariances the identity."""
    loading = sparse.csr_array(np.hstack(residual_loadings))
    covariance = loading @ loading.T
    if covariance.nnz == covariance.shape[0]:
        return sparse.diags_array(covariance.diagonal() ** -0.5, format="csr")
    return sparse.csr_array(np.linalg.inv(np.linalg.cholesky(covariance.toarray())))


def _classes(eigenvalues: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows of `eigenvalues`, and which of them each row is."""
    order = np.lexsort(eigenvalues.T)
    differs = np.abs(np.diff(eigenvalues[order], axis=0)) > _EQUAL_EIGENVALUES * eigenvalues.max(axis=0)
    is_new = np.concatenate([[True], differs.any(axis=1)])
    class_of = np.empty(len(order), np.int64)
    class_of[order] = np.cumsum(is_new) - 1
    return eigenvalues[order][is_new], class_of


def _column_space(matrix: np.ndarray) -> np.ndarray:
    vectors, singular_values, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors[:, singular_values > _LEAST_SINGULAR_VALUE]


_CompressedRows = tuple[np.ndarray, np.ndarray, np.ndarray]  # where each row starts, the columns, the values


def _compressed_rows(matrix: sparse.csr_array) -> _CompressedRows:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data


@kernel
def _reduce(
    values: np.ndarray,
    offset: np.ndarray,
    rotation: _CompressedRows,
    basis: _CompressedRows,
    class_of: np.ndarray,
    rotated: np.ndarray,
    squares: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Form each rotated image in turn, a tile at a time, and add it to its class's sum of squares and reduced rows."""
    rotation_starts, rotation_images, rotation_weights = rotation
    basis_starts, basis_rows, basis_weights = basis
    for start in range(0, len(offset), _TILE):
        width = min(_TILE, len(offset) - start)
        for index in range(len(class_of)):
            for k in range(width):
                rotated[k] = 0.0
            for entry in range(rotation_starts[index], rotation_starts[index + 1]):
                image, weight = rotation_images[entry], rotation_weights[entry]
                for k in range(width):
                    column = np.uintp(start + k)  # unsigned, or the test for a negative index stops vectorisation
                    rotated[k] += weight * (values[image, column] - offset[column])
            owner = class_of[index]
            for k in range(width):
                squares[owner, np.uintp(start + k)] += rotated[k] * rotated[k]
            for entry in range(basis_starts[index], basis_starts[index + 1]):
                row, weight = basis_rows[entry], basis_weights[entry]
                for k in range(width):
                    rows[row, np.uintp(start + k)] += weight * rotated[k]
