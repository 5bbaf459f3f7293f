"""Share out a gel's signal among overlapping bells and a smooth background, by weighted least squares."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from napari_isofmm.gels.bells.fitting import CENTRE, WIDTHS, usual_widths

_REACH = 4.0  # standard deviations of a bell
_BACKGROUND_SPACING = 6.0  # usual standard deviations of a bell: coarse enough that it cannot follow one spot
_RIDGE = 1e-6  # keeps a part that a gel does not cover from making the whole system singular


@dataclass(frozen=True, eq=False)
class Unmixed:
    """One gel's bells.

    Attributes
    ----------
    heights
        Of each bell, above its neighbours and the background.
    covered
        The share of the information about each bell that the gel's pixels hold.
    lopsidedness
        ``(2, bells)``: what is left along each bell's slopes, down and across, in the units of `heights`. Divided by
        the height, it is how many widths the spot lies from the bell.
    """

    heights: np.ndarray
    covered: np.ndarray
    lopsidedness: np.ndarray


class Unmixer:
    """Fits the heights of fixed `bells` to any gel. A pixel counts with its `weight`, an inverse variance.

    With the bells and the background's tents as the columns of A, the heights solve A'WA h = A'Wy. All gels share A'WA,
    less the rows of their missing pixels. In order of position, it is a band matrix.
    """

    def __init__(self, bells: np.ndarray, weights: np.ndarray) -> None:
        self._count, self._roots = len(bells), np.sqrt(weights, dtype=float).ravel()
        shapes, slopes = _bell_columns(bells, weights.shape)
        tents, tent_rows = _tent_columns(weights.shape, _BACKGROUND_SPACING * usual_widths(bells))
        order = np.argsort(np.concatenate([bells[:, CENTRE][:, 0], tent_rows]), kind="stable")
        self._places = np.argsort(order)[: len(bells)]
        self._columns = self._weighted(sparse.hstack([shapes, tents], format="csc")[:, order]).tocsr()
        self._slopes = self._weighted(slopes).T.tocsr()
        self._slope_sizes = self._slopes.power(2).sum(axis=1) + np.finfo(float).tiny
        self._products = (self._columns.T @ self._columns).tocsr()
        rows, columns = self._products.nonzero()
        self._bandwidth = int(np.abs(rows - columns).max())
        self._band = self._banded(self._products)
        self._band[0] += _RIDGE * (self._band[0] + np.median(self._band[0]))
        self._factor = linalg.cholesky_banded(self._band, lower=True)

    def unmix(self, gel: np.ndarray) -> Unmixed:
        """Fit one gel, whose missing pixels are NaN."""
        values = gel.ravel() * self._roots
        missing = np.flatnonzero(np.isnan(values))
        values[missing] = 0
        lost = self._columns[missing[self._roots[missing] > 0]]
        band, factor = self._band, self._factor
        if lost.nnz:
            band = band - self._banded(lost.T @ lost)
            factor = linalg.cholesky_banded(band, lower=True, check_finite=False)
        solution = linalg.cho_solve_banded((factor, True), values @ self._columns, check_finite=False)
        residuals = values - self._columns @ solution
        residuals[missing] = 0
        lopsidedness = (self._slopes @ residuals / self._slope_sizes).reshape(2, self._count)
        return Unmixed(solution[self._places], (band[0] / self._band[0])[self._places], lopsidedness)

    def noise_of_heights(self) -> np.ndarray:
        """Return the standard error that the weights imply for each height, were its neighbours' known."""
        return 1 / np.sqrt(self._band[0, self._places])

    def overlaps(self) -> sparse.csr_array:
        """Return, in row i and column j, the height that bell j at height 1 would lend to bell i fitted alone."""
        among_bells = self._products[self._places][:, self._places].tolil()
        among_bells.setdiag(0)
        return (among_bells.tocsr() / self._band[0, self._places][:, None]).tocsr()

    def _weighted(self, columns: sparse.csc_array) -> sparse.csc_array:
        columns.data *= self._roots[columns.indices]
        return columns

    def _banded(self, symmetric: sparse.sparray) -> np.ndarray:
        """Return the lower triangle, a diagonal to each row, as LAPACK takes it."""
        lower = sparse.tril(symmetric, format="coo")
        within = lower.row - lower.col <= self._bandwidth  # anything beyond is a stored zero
        band = np.zeros((self._bandwidth + 1, symmetric.shape[0]))
        band[(lower.row - lower.col)[within], lower.col[within]] = lower.data[within]
        return band


def bell_window(bell: np.ndarray, shape: tuple[int, ...], reach: float) -> tuple[tuple[slice, ...], list[np.ndarray]]:
    """Return the pixels within `reach` widths of a bell, and their distances from it in widths, down and across."""
    window, distances = [], []
    for centre, width, side in zip(bell[CENTRE], np.exp(bell[WIDTHS]), shape, strict=True):
        first = min(max(int(centre - reach * width), 0), side - 1)
        stop = max(min(int(centre + reach * width) + 2, side), first + 1)
        window.append(slice(first, stop))
        distances.append((np.arange(first, stop) - centre) / width)
    return tuple(window), distances


def _bell_columns(bells: np.ndarray, shape: tuple[int, ...]) -> tuple[sparse.csc_array, sparse.csc_array]:
    """Return a column of pixels for each bell at height 1; and one for each slope down, then for each slope across."""
    pixels, shapes, slopes_down, slopes_across = [], [], [], []
    for bell in bells:
        (rows, columns), (down, across) = bell_window(bell, shape, _REACH)
        pixels.append(np.add.outer(np.r_[rows] * shape[1], np.r_[columns]).ravel())
        values = np.outer(np.exp(-0.5 * down**2), np.exp(-0.5 * across**2))
        shapes.append(values.ravel())
        slopes_down.append((values * down[:, None]).ravel())
        slopes_across.append((values * across).ravel())

    def matrix(values: list[np.ndarray], places: list[np.ndarray]) -> sparse.csc_array:
        starts = np.cumsum([0, *map(len, places)])
        return sparse.csc_array((np.concatenate(values), np.concatenate(places), starts), (np.prod(shape), len(places)))

    return matrix(shapes, pixels), matrix(slopes_down + slopes_across, pixels + pixels)


def _tent_columns(shape: tuple[int, ...], spacing: np.ndarray) -> tuple[sparse.csc_array, np.ndarray]:
    """Return a column of pixels for each node of a bilinear surface, and the row at which each node stands."""
    along_axes, nodes = [], []
    for side, step in zip(shape, spacing, strict=True):
        places = np.linspace(0, side - 1, int(np.ceil((side - 1) / step)) + 1)
        along_axes.append(sparse.csr_array(np.maximum(1 - np.abs(np.arange(side)[:, None] - places) / places[1], 0)))
        nodes.append(places)
    return sparse.csc_array(sparse.kron(*along_axes, format="csc")), np.repeat(nodes[0], len(nodes[1]))
