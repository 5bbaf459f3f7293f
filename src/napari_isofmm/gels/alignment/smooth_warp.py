"""Fit a smooth warp to scattered, noisy and partly wrong matches.

The warp is an affine map plus a Gaussian process, written in sines (Solin and Särkkä, 2020). The size of the
bends is estimated from the matches, so the warp bends only as far as many spots agree: the change or wandering
of one spot is left in the image, where the analysis can see it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from napari_isofmm.gels.alignment.warping import least_area_ratio, node_positions

_AFFINE_TERMS = 3
_MARGIN = 0.25  # of the longer side: the sines vanish this far outside the frame
_SMOOTHNESS = 3.5
_BEND_LENGTH = 0.35  # of the longer side
_STRETCH_SD = 0.05  # prior for stretch and shear beyond the global step
_LEAST_AREA = 0.25  # of the area that the global step gives
_LEAST_SCATTER = 0.08  # pixels of the level
_LANDMARK_WEIGHT = 30.0
_ROUNDS = 3
_FIRST_GOOD_SHARE, _GOOD_SHARE_RANGE = 0.7, (0.1, 0.98)  # of the matches
_LEAST_BEND, _MOST_BEND = 0.05, 0.1  # in pixels, and as a share of the longer side
_STIFFENINGS = 12


class Basis:
    """The functions that a warp of one frame is made of, scaled by their prior standard deviations."""

    def __init__(self, shape: tuple[int, ...], waves: int) -> None:
        self.shape, self.side = shape, max(shape)
        self._lengths = np.array(shape) / self.side + 2 * _MARGIN
        orders = np.mgrid[1 : 2 * waves, 1 : 2 * waves].reshape(2, -1).T
        frequencies = np.hypot(*(np.pi * orders / self._lengths).T)
        kept = frequencies <= np.pi * waves / self._lengths.max()
        self._orders = orders[kept]
        # The root of the Matérn spectral density.
        spectrum = (2 * _SMOOTHNESS / _BEND_LENGTH**2 + frequencies[kept] ** 2) ** -((_SMOOTHNESS + 1) / 2)
        self._scales = 2 * spectrum / np.linalg.norm(spectrum)
        self.positions = node_positions(shape)
        self.at_nodes = self(self.positions.reshape(2, -1).T)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(k, terms)`` values at ``(k, 2)`` points: the affine terms, then the bends."""
        phases = np.pi * (points / self.side + _MARGIN) / self._lengths
        sines = np.sin(phases[:, :, None] * np.arange(self._orders.max() + 1))
        bends = sines[:, 0, self._orders[:, 0]] * sines[:, 1, self._orders[:, 1]] * self._scales
        shifts = np.full(len(points), self.side)
        stretches = _STRETCH_SD * (points - np.divide(self.shape, 2))
        return np.column_stack([shifts, stretches, bends])


@dataclass(frozen=True, eq=False)
class Matches:
    """Displacements beyond the global step, with the basis at their places; the first `fixed` are landmarks."""

    terms: np.ndarray
    displacements: np.ndarray
    weights: np.ndarray
    fixed: int


@dataclass(frozen=True, eq=False)
class WarpFit:
    """A warp, the scatter and number of its good matches, the size of its bends, and its degrees of freedom."""

    nodes: np.ndarray
    scatter: float
    bend: float
    trusted: float
    degrees_of_freedom: float


def fit_warp(
    basis: Basis, start: np.ndarray, matches: Matches, misses: np.ndarray, bend: float, pixel: float, search: float
) -> WarpFit:
    """Fit the matches as a mixture of good ones and ones that fell anywhere within `search` pixels.

    Parameters
    ----------
    basis, start
        The functions to use, and the nodes of the global step to which they are added.
    matches, misses
        The matches, and how far each lies from the previous warp.
    bend
        A first guess at the standard deviation of the bends.
    pixel, search
        The size of a pixel at which the matches were made, and of the search, in pixels of the frame.
    """
    terms, fixed = matches.terms, matches.fixed
    scatter, good_share = search / 3, _FIRST_GOOD_SHARE
    for _ in range(_ROUNDS):
        # 1. Trust each match by the chance that it is a good one.
        variances = scatter**2 / matches.weights
        if_good = good_share * np.exp(-(misses**2).sum(1) / (2 * variances)) / (2 * np.pi * variances)
        if_bad = (1 - good_share) / (2 * search) ** 2
        trust = if_good / (if_good + if_bad)
        trust[:fixed] = 1
        weights = trust * matches.weights
        weights[:fixed] = _LANDMARK_WEIGHT * max(1, scatter**2)

        # 2. Fit the warp by weighted least squares, under its prior.
        weighted_terms = terms * (np.sqrt(weights) / scatter)[:, None]
        gram = weighted_terms.T @ weighted_terms
        moments = terms.T @ (weights[:, None] * matches.displacements) / scatter**2
        coefficients, determined = _solve(gram, moments, bend)
        misses = matches.displacements - terms @ coefficients

        # 3. MacKay's updates: each variance is a sum of squares over the degrees of freedom that inform it.
        trusted = trust[fixed:].sum()
        spare = max(trusted - determined.sum(), 1.0)
        squares = weights[fixed:] @ (misses[fixed:] ** 2).sum(1)
        variance = (squares + (pixel / 2) ** 2) / (2 * spare + 1)  # with one imagined miss of half a pixel
        scatter = float(np.clip(np.sqrt(variance), _LEAST_SCATTER * pixel, search))
        bend_variance = (coefficients[_AFFINE_TERMS:] ** 2).sum() / max(2 * determined[_AFFINE_TERMS:].sum(), 1e-9)
        bend = float(np.clip(np.sqrt(bend_variance), _LEAST_BEND, _MOST_BEND * basis.side))
        good_share = float(np.clip((trusted + 1) / (len(trust) - fixed + 2), *_GOOD_SHARE_RANGE))
    nodes = _unfolded(basis, start, gram, moments, coefficients, bend)
    return WarpFit(nodes, scatter, bend, float(trusted), float(determined.sum()))


def _solve(gram: np.ndarray, moments: np.ndarray, bend: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior coefficients, and the share of each that the matches determine."""
    precision = np.full(len(gram), bend**-2.0)
    precision[:_AFFINE_TERMS] = 1
    root = linalg.cholesky(gram + np.diag(precision), lower=True, check_finite=False)
    inverse, _ = linalg.lapack.dtrtri(root, lower=True)
    return inverse.T @ (inverse @ moments), 1 - precision * (inverse**2).sum(0)


def _unfolded(
    basis: Basis, start: np.ndarray, gram: np.ndarray, moments: np.ndarray, coefficients: np.ndarray, bend: float
) -> np.ndarray:
    """Return the nodes of the warp, stiffened until no part of it comes near to folding."""
    least = _LEAST_AREA * least_area_ratio(start, basis.shape)
    for _ in range(_STIFFENINGS):
        nodes = start + (basis.at_nodes @ coefficients).T.reshape(start.shape)
        if least_area_ratio(nodes, basis.shape) >= least:
            return nodes
        bend /= 2
        coefficients, _ = _solve(gram, moments, bend)
    return start
