"""Empirical Bayes for the spike-and-slab prior of Morris et al. (2011, equation 6).

An effect is 0 with probability 1 - π, and otherwise N(0, T V), where V is its sampling variance. Its score
z = b / √V is then N(0, 1) or N(0, 1 + T), and EM fits π and T to the scores of one group of coefficients.
"""

from __future__ import annotations

import numpy as np

from napari_isofmm.blocks import map_blocks
from napari_isofmm.progress import Progress

_NARROWEST_SLAB = 0.01
_RAREST = 1e-6  # neither the spike nor the slab is ever ruled out
_MOST_EVIDENCE = 200  # a log Bayes factor; far more would give denormal numbers, which are slow
_MOST_STEPS = 300
_TOLERANCE = 1e-5  # in π and in log(1 + T)


def fit_spike_slab(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return π and T for each row of ``(effects, coefficients)`` scores."""
    squares = np.square(scores, dtype=float)
    share, width = np.full(len(scores), 0.5), np.maximum(squares.mean(axis=1), 1)
    for _ in range(_MOST_STEPS):
        # Expectation: the probability that each score comes from the slab.
        spike_odds_at_zero = (1 - share) / share * np.sqrt(1 + width)
        evidence = np.minimum(squares * (width / (2 + 2 * width))[:, None], _MOST_EVIDENCE)
        in_slab = 1 / (1 + spike_odds_at_zero[:, None] * np.exp(-evidence))

        # Maximisation.
        before = np.array([share, np.log1p(width)])
        share = np.clip(in_slab.mean(axis=1), _RAREST, 1 - _RAREST)
        width = np.maximum((in_slab * squares).sum(axis=1) / in_slab.sum(axis=1) - 1, _NARROWEST_SLAB)
        if np.abs(before - [share, np.log1p(width)]).max() < _TOLERANCE:
            break
    return share, width


def priors_by_group(
    scores: np.ndarray, groups: np.ndarray, progress: Progress | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return π and T, both shaped like `scores`. Group 0 has a flat prior: π is 1 and T is infinite."""
    shares, widths = np.ones(scores.shape), np.full(scores.shape, np.inf)
    order = np.argsort(groups, kind="stable")
    by_group = np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)
    members = [each for each in by_group if groups[each[0]] != 0]
    fits = map_blocks(lambda each: fit_spike_slab(scores[:, each]), members, "Estimating the priors", progress)
    for each, (share, width) in zip(members, fits, strict=True):
        shares[:, each], widths[:, each] = share[:, None], width[:, None]
    return shares, widths
