"""What the proteins together say about each one: empirical Bayes priors for their changes (Stephens 2017)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from napari_isofmm.fmm.mixture import mixture_weights
from napari_isofmm.inference.calibrated.unimodal_prior import t_density

# A narrower spread of changes cannot be told from a slightly too wide spread of errors, so is not taken for changes.
_NARROWEST = 4.0  # usual standard errors
_WIDTH_RATIO = 1.4
_UNCHANGED_COUNT, _UNCHANGED_SHARE = 10.0, 0.1  # imagined proteins that did not change, at most this share of the real
_TINY_COUNT = 1e-3
_GRID = np.linspace(-8, 8, 321)  # standard errors about an estimate
_UNFITTED_SHARE = 0.1  # of the prior on changes: spread evenly over the widths, since few changes cannot fix its shape
_SOFT_EDGE = 0.3  # of a uniform's width
_USED = 0.5  # proteins: a uniform with fewer is not part of the fit
_INFLATIONS = 4.0 * 2.0 ** np.arange(16)  # of an F statistic, by a protein that changed
LEVEL = 0.95


@dataclass(frozen=True, eq=False)
class Changes:
    """For each protein: the probability that it changed the way of its estimate, and how much if it changed."""

    probability: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


def posterior_changes(estimates: np.ndarray, errors: np.ndarray, df: np.ndarray) -> Changes:
    """Fit a prior to all the estimates, and return each one's posterior.

    The prior is a point mass at 0, and uniforms from 0 up and from 0 down, so that rises and falls may differ in number
    and size. A posterior allows for selection: it is as right for the proteins that made the list as for any.
    """
    narrowest = _NARROWEST * np.median(errors)
    count = int(np.log(max(2 * np.abs(estimates).max() / narrowest, 1)) / np.log(_WIDTH_RATIO)) + 2
    widths = narrowest * _WIDTH_RATIO ** np.arange(count)
    ends = np.concatenate([widths, -widths])
    b, s, d = estimates[:, None], errors[:, None], df[:, None]
    # By symmetry, each uniform is integrated in the lower tail, where the t distribution is precise.
    side = np.where(b < 0, -1, 1)
    uniforms = np.abs(special.stdtr(d, side * (ends - b) / s) - special.stdtr(d, -np.abs(b) / s)) / np.abs(ends)
    weights, shares = _fit_mixture(np.column_stack([t_density(b / s, d) / s, uniforms]))
    probability = np.sum(shares[:, 1:], axis=1, where=np.sign(ends) == side)

    changes = b + s * _GRID
    density = _density_of_changes(changes, ends, weights[1:], len(estimates))
    density *= t_density(_GRID, d)
    density /= density.sum(axis=1, keepdims=True)
    below = np.cumsum(density, axis=1) - density / 2
    tail = (1 - LEVEL) / 2
    low, high = np.array([np.interp([tail, 1 - tail], *pair) for pair in zip(below, changes, strict=True)]).T
    return Changes(probability, (density * changes).sum(axis=1), low, high)


def _density_of_changes(changes: np.ndarray, ends: np.ndarray, weights: np.ndarray, proteins: int) -> np.ndarray:
    """Return the prior's density at `changes` for a protein that did change, up to a constant."""
    is_used = weights * proteins >= _USED
    shares = (1 - _UNFITTED_SHARE) * weights / weights.sum() + _UNFITTED_SHARE / len(ends)
    density = np.zeros(changes.shape)
    for end, share in zip(ends, shares, strict=True):
        reach = changes / end
        plateau = (reach > 0) & (reach <= 1)
        density += share / abs(end) * plateau
        # A hard last edge would pull in the largest changes, though nothing shows that none can be larger.
        if not (is_used & (ends / end > 1)).any():
            density += share / abs(end) * (reach > 1) * np.exp(-0.5 * ((reach - 1) / _SOFT_EDGE) ** 2)
    return density


def probability_of_any_change(f_values: np.ndarray, df_between: float, df: np.ndarray) -> np.ndarray:
    """Return the probability that each protein changed, given its F statistic.

    If a changed protein's effects are normal about 0, its statistic is F times a constant. The prior is a mixture of
    such constants, and of 1 for no change.
    """
    scales = np.concatenate([[1.0], _INFLATIONS])
    likelihood = _f_density(np.maximum(f_values, 1e-12)[:, None] / scales, df_between, df[:, None]) / scales
    return 1 - _fit_mixture(likelihood)[1][:, 0]


def _fit_mixture(likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights of the columns, of which the first is no change, and each protein's share in each."""
    likelihood = np.maximum(likelihood, np.finfo(float).tiny ** 0.5)
    imagined = np.full(likelihood.shape[1], _TINY_COUNT)
    imagined[0] = min(_UNCHANGED_COUNT, _UNCHANGED_SHARE * len(likelihood))
    weights = mixture_weights(likelihood, np.ones(len(likelihood)), imagined)
    joint = likelihood * weights
    return weights, joint / joint.sum(axis=1, keepdims=True)


def _f_density(x: np.ndarray, m: float, n: np.ndarray) -> np.ndarray:
    """Return the density of F with `m` and `n` degrees of freedom. scipy.stats is slow to import."""
    logs = m / 2 * np.log(m * x / n) - (m + n) / 2 * np.log1p(m * x / n) - special.betaln(m / 2, n / 2)
    return np.exp(logs) / x
