"""Empirical Bayes shrinkage of all the effects of a coefficient by one factor.

The prior of a coefficient's p effects is a mixture of N(0, U V) over a grid of U that includes 0. As V is estimated,
w = b'V⁻¹b / p is (1 + U) times an F variable. The mixture's weights are fitted per group of coefficients, and f is
the posterior mean of U / (1 + U). It depends on b only through w, so the coding of the design cannot matter.

Shrinking by f flattens the flanks of spots, and the prior of the contrast then shrinks them again. So what f removes
is shrunk in turn and put back (Tukey's twicing): the factor is f (2 - f). The variance of the result, over V, is that
factor squared, plus w Var(f) for not knowing which coefficients hold signal.
"""

from __future__ import annotations

import numpy as np

from napari_isofmm.fmm.mixture import mixture_weights

_SIGNAL_RATIOS = np.concatenate([[0], 0.5 * 3.0 ** np.arange(14)])  # U
_NODES = np.linspace(-6, 16, 221)  # of log w
_PRIOR_COUNTS = np.full(len(_SIGNAL_RATIOS), 0.01)
_FILLED_WEIGHT = 0.02


def shrinkage(
    wald: np.ndarray, groups: np.ndarray, genuine: np.ndarray, effects: int, df: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each coefficient's factor, and the variance of the shrunk effects over V. Group 0 is not shrunk.

    Parameters
    ----------
    wald, groups, genuine
        ``b'V⁻¹b``, the group of each coefficient, and whether it is free of filled-in pixels.
    effects, df
        The length of b, and the degrees of freedom of V.
    """
    # 1. Place each coefficient's log w between two nodes, in its group's row of a table.
    log_w = np.log(np.clip(wald / effects, np.exp(_NODES[0]), np.exp(_NODES[-1])))
    position = (log_w - _NODES[0]) / (_NODES[1] - _NODES[0])
    below = np.minimum(position.astype(np.intp), len(_NODES) - 2)
    above_share = np.clip(position - below, 0, 1)
    group_names = np.unique(groups)
    cell = np.searchsorted(group_names, groups) * len(_NODES) + below

    # 2. Count them. Those that never vary say nothing about the others' noise, and filled-in ones say little.
    weight = np.where(genuine, 1, _FILLED_WEIGHT)
    weight[(wald <= 0) | ~np.isfinite(wald)] = 0
    size = len(group_names) * len(_NODES)
    counts = np.bincount(cell, weight * (1 - above_share), size) + np.bincount(cell + 1, weight * above_share, size)

    # 3. Fit each group's prior to its counts, which gives the factor and the variance at each node.
    likelihood = _likelihood(effects, df)
    factor, variance = np.ones((2, len(group_names), len(_NODES)))
    for row, group_counts in enumerate(counts.reshape(factor.shape)):
        if group_names[row] != 0 and group_counts.any():
            factor[row], variance[row] = _factor_and_variance(likelihood, group_counts)

    # 4. Interpolate between the nodes.
    def look_up(table: np.ndarray) -> np.ndarray:
        return table.ravel()[cell] + above_share * np.diff(table.ravel())[cell]

    return look_up(factor), look_up(variance)


def _likelihood(effects: int, df: float) -> np.ndarray:
    """Return the ``(nodes, signal ratios)`` density of w, each row up to a constant."""
    f_value = np.exp(_NODES)[:, None] / (1 + _SIGNAL_RATIOS)
    log_likelihood = -0.5 * (effects * np.log1p(_SIGNAL_RATIOS) + (effects + df) * np.log1p(effects * f_value / df))
    return np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True))


def _factor_and_variance(likelihood: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    posterior = likelihood * mixture_weights(likelihood, counts, _PRIOR_COUNTS)
    posterior /= posterior.sum(axis=1, keepdims=True)
    signal_shares = _SIGNAL_RATIOS / (1 + _SIGNAL_RATIOS)
    f = posterior @ signal_shares
    variance_of_f = np.sum(posterior * (signal_shares - f[:, None]) ** 2, axis=1)
    factor = f * (2 - f)
    return factor, factor**2 + np.exp(_NODES) * variance_of_f
