"""What the two sampling kernels share: the state of a block of chains, and the steps of an iteration.

A coefficient's values are N(X b, Σ), where Σ is linear in the variances θ. Each effect is 0 with probability 1 - π and
otherwise N(0, τ). Each variance is inverse gamma, with shape 1 and scale c. One iteration has these steps:

1. For each effect in turn (Gibbs), with x its column of X and r the residuals without it:
   a. find its information I = x'Σ⁻¹x and its score s = x'Σ⁻¹r;
   b. in the slab its posterior is N(s v, v), where v = 1 / (I + 1 / τ);
   c. the odds of the slab against the spike are π √v exp(z² / 2) / ((1 - π) √τ), where z = s √v. Choose, and draw.
2. For each variance in turn (Metropolis):
   a. propose θ' = θ exp(d), with d uniform about 0;
   b. find the change in the log posterior of log θ: c / θ - c / θ' - d from the prior, less half the rise in
      log |Σ| + r'Σ⁻¹r, where r now holds the residuals of all the effects;
   c. accept with the probability that is its exponential.
3. Keep every `thin`-th state.

The chains measure each effect from its estimate, so the spike and the slab's centre lie at `Chains.spike`, not at 0.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import numpy as np


class Chains(NamedTuple):
    """Independent chains side by side, one per coefficient along the last axis. Sweeps change the arrays in place.

    Each coefficient is in units of its own standard deviation, and each effect is measured from its
    maximum-likelihood estimate, so that neither the data's units nor their offset costs precision.

    Attributes
    ----------
    statistics
        The likelihood's summary of the residuals.
    spike, precision, odds
        ``(effects, lanes)``: where an effect of 0 lies; 1 / τ for the slab's variance τ; and π / ((1 - π) √τ).
    centres, steps
        ``(variances, lanes)``: the scale c of each prior, and the largest proposed change d.
    effects, variances, random
        The current values, and the state of the random numbers.
    """

    statistics: np.ndarray
    spike: np.ndarray
    precision: np.ndarray
    odds: np.ndarray
    centres: np.ndarray
    steps: np.ndarray
    effects: np.ndarray
    variances: np.ndarray
    random: Any


class Likelihood(Protocol):
    """The likelihood of one coefficient, with the random effects integrated out."""

    @property
    def lanes(self) -> int:
        """How many chains run side by side."""

    @property
    def dtype(self) -> type[np.floating[Any]]:
        """The type of the arrays of `Chains`."""

    def information(self, statistics: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Return X'Σ⁻¹X for each of k coefficients, ``(k, effects, effects)``."""

    def random_state(self, seed: np.random.SeedSequence) -> Any:
        """Return the state of one block's random numbers."""

    def sweep(self, chains: Chains, thin: int, draws: np.ndarray, accepted: np.ndarray) -> None:
        """Fill ``(draws, effects + variances, lanes)`` with every `thin`-th state, and count accepted proposals."""
