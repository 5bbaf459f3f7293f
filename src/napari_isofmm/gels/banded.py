"""Factor and solve symmetric band matrices. SciPy's routines hold the interpreter's lock, and take twice as long.

A matrix is ``(size, bands)``: row j holds column j from the diagonal downwards, and 0 beyond the matrix.
"""

from __future__ import annotations

import math

import numpy as np

from napari_isofmm.kernels import kernel

_GROUP = 4  # columns that are applied in one pass
_PADDING = 12  # zeros after each column, so that every pass can have a length that suits vector instructions


class BandedRoot:
    """The lower Cholesky factor L of a positive definite band matrix."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._size, self._bands = matrix.shape
        self._columns = np.zeros((self._size + 2 * _GROUP, self._bands + _PADDING))
        self._columns[_GROUP:-_GROUP, : self._bands] = matrix
        self._columns[-_GROUP:, 0] = 1
        _factor(self._columns, self._bands, np.empty(self._bands + _PADDING))
        if not (self._columns[_GROUP:, 0] > 0).all():
            raise np.linalg.LinAlgError("The band matrix is not positive definite.")

    def solve(self, sides: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """Return x with L x = `sides`, or L' x = `sides`, for ``(size, k)`` sides."""
        padded = np.zeros((sides.shape[1], self._size + self._columns.shape[1]))
        padded[:, : self._size] = sides.T
        substitute = _substitute_backwards if transposed else _substitute_forwards
        substitute(self._columns[_GROUP:], self._size, self._bands, padded)
        return padded[:, : self._size].T


@kernel
def _factor(columns: np.ndarray, bands: int, column: np.ndarray) -> None:
    """Subtract from each column its share of the earlier ones. `_GROUP` empty columns come before the first."""
    for j in range(_GROUP, len(columns) - _GROUP):
        for i in range(len(column)):
            column[i] = columns[j, i]
        for back in range(1, min(bands, j - _GROUP + 1), _GROUP):
            # Unsigned indices skip the test for wrapping round.
            k0, k1, k2, k3 = (
                np.uint64(j - back),
                np.uint64(j - back - 1),
                np.uint64(j - back - 2),
                np.uint64(j - back - 3),
            )
            d0, d1, d2, d3 = np.uint64(back), np.uint64(back + 1), np.uint64(back + 2), np.uint64(back + 3)
            a, b, c, d = columns[k0, d0], columns[k1, d1], columns[k2, d2], columns[k3, d3]
            for i in range(np.uint64((bands - back + 7) // 8 * 8)):
                column[i] -= (
                    a * columns[k0, d0 + i]
                    + b * columns[k1, d1 + i]
                    + c * columns[k2, d2 + i]
                    + d * columns[k3, d3 + i]
                )
        scale = 1 / math.sqrt(column[0])
        for i in range(bands):
            columns[j, i] = scale * column[i]


@kernel
def _substitute_forwards(columns: np.ndarray, size: int, bands: int, sides: np.ndarray) -> None:
    for j in range(0, size, _GROUP):
        first, second, third, fourth = columns[j], columns[j + 1], columns[j + 2], columns[j + 3]
        for side in range(len(sides)):
            a = sides[side, j] / first[0]
            b = (sides[side, j + 1] - a * first[1]) / second[0]
            c = (sides[side, j + 2] - a * first[2] - b * second[1]) / third[0]
            d = (sides[side, j + 3] - a * first[3] - b * second[2] - c * third[1]) / fourth[0]
            sides[side, j], sides[side, j + 1], sides[side, j + 2], sides[side, j + 3] = a, b, c, d
            for i in range((bands + 6) // 8 * 8):
                known = a * first[i + 4] + b * second[i + 3] + c * third[i + 2] + d * fourth[i + 1]
                sides[side, np.uint64(j + _GROUP + i)] -= known


@kernel
def _substitute_backwards(columns: np.ndarray, size: int, bands: int, sides: np.ndarray) -> None:
    for j in range(size - 1, -1, -1):
        for side in range(len(sides)):
            known = 0.0
            for i in range(1, bands):
                known += columns[j, i] * sides[side, np.uint64(j + i)]
            sides[side, j] = (sides[side, j] - known) / columns[j, 0]
