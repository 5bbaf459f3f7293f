"""Maximum-likelihood weights of a mixture of fixed distributions."""

from __future__ import annotations

import numpy as np

_MOST_STEPS = 150
_TOLERANCE = 1e-4  # in the relative change of any weight
_BARRIER_SHRINKAGE = 0.2
_MOST_OF_THE_WAY_TO_ZERO = 0.9


def mixture_weights(likelihood: np.ndarray, counts: np.ndarray, prior_counts: np.ndarray) -> np.ndarray:
    """Maximise ``counts @ log(likelihood @ w) + prior_counts @ log(w)`` over weights that sum to 1.

    This is the optimum that EM creeps towards. It is unique, and primal-dual Newton steps reach it in a few dozen
    iterations, so the result does not depend on a stopping rule.

    Parameters
    ----------
    likelihood
        ``(observations, distributions)``, each row up to a constant.
    counts, prior_counts
        The weight of each observation, and positive pseudo-counts for each distribution.
    """
    total = counts.sum() + prior_counts.sum()
    shares, prior = counts / total, prior_counts / total
    likelihood = likelihood / likelihood.max(axis=1, keepdims=True)
    likelihood[likelihood < 1e-100] = 0  # their products would be denormal, which is very slow
    weights, slack = np.full(len(prior), 1 / len(prior)), np.ones(len(prior))
    for _ in range(_MOST_STEPS):
        # The pseudo-counts act as a barrier at 0. It starts high, and falls to the true ones.
        barrier = np.maximum(prior, _BARRIER_SHRINKAGE * np.median(weights * slack))
        scaled = likelihood * (np.sqrt(shares) / (likelihood @ weights))[:, None]
        gradient = np.sqrt(shares) @ scaled + barrier / weights - 1
        step = np.linalg.solve(scaled.T @ scaled + np.diag(slack / weights), gradient)
        slack_step = barrier / weights - slack - slack * step / weights
        change = max(np.abs(step / weights).max(), np.abs(slack_step / slack).max())
        weights = weights + step * _safe_share(weights, step)
        slack = slack + slack_step * _safe_share(slack, slack_step)
        if change < _TOLERANCE and (barrier == prior).all():
            break
    return weights / weights.sum()


def _safe_share(values: np.ndarray, step: np.ndarray) -> float:
    """Return how much of `step` can be taken while all the values stay positive."""
    largest_fall = float((-step / values).max())
    return _MOST_OF_THE_WAY_TO_ZERO / largest_fall if largest_fall > _MOST_OF_THE_WAY_TO_ZERO else 1.0
