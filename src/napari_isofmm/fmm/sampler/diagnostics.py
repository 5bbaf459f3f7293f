"""Whether the chains can be trusted: acceptance, effective sample size, split R-hat and traces."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from napari_isofmm.errors import listing

_FEWEST_EFFECTIVE = 100
_HIGHEST_RHAT = 1.05
_MOST_POOR = 0.05  # among thousands of chains, a few look poor by chance


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """How well the sampler mixed. Columns are the modelled coefficients; a constant one has NaN.

    Attributes
    ----------
    names
        The parameters: the fixed effects, then the variances.
    acceptance
        The share of accepted proposals after the burn-in, ``(variances, coefficients)``.
    ess, rhat
        Effective sample size and split R-hat, ``(parameters, coefficients)``; for variances, of their logs.
    traces, traced
        For each parameter, the draws of its slowest chain, ``(parameters, draws)``, and that coefficient's index.
    """

    names: tuple[str, ...]
    acceptance: np.ndarray
    ess: np.ndarray
    rhat: np.ndarray
    traces: np.ndarray
    traced: np.ndarray

    @property
    def table(self) -> pd.DataFrame:
        """A row per parameter: median `acceptance`, `ess` and `rhat`, and the `poor_share` of its chains."""
        acceptance, ess, rhat = (pd.DataFrame(each.T) for each in (self.acceptance, self.ess, self.rhat))
        poor = (ess < _FEWEST_EFFECTIVE) | (rhat > _HIGHEST_RHAT)
        effects = len(self.names) - len(self.acceptance)  # Gibbs steps have no acceptance rate
        return pd.DataFrame({
            "parameter": self.names,
            "acceptance": [np.nan] * effects + list(acceptance.median()),
            "ess": ess.median(),
            "rhat": rhat.median(),
            "poor_share": poor.sum() / ess.count().clip(lower=1),
        })  # fmt: skip

    @property
    def warning(self) -> str | None:
        """One plain message if the chains are poor, else None."""
        table = self.table
        poor = table[table["poor_share"] > _MOST_POOR]
        if poor.empty:
            return None
        return (
            f"The sampler has not run long enough for {listing(poor['parameter'])}: up to "
            f"{poor['poor_share'].max():.0%} of the chains hold fewer than {_FEWEST_EFFECTIVE} independent draws or "
            "are still drifting, so probabilities and intervals are rough. Raise draws, thin and burn_in."
        )


def mixing(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the effective sample size and split R-hat of chains that run along the first axis.

    The first comes from the means of about √n batches (Flegal and Jones 2010), and is at most n. The second compares
    the halves of a chain (Gelman et al. 2013). A chain that stays in the spike has n and 1.
    """
    half_batches = max(1, math.isqrt(len(draws)) // 2)
    length = len(draws) // (2 * half_batches)
    half = half_batches * length
    centred = draws[-2 * half :] - draws[-1]  # so that the sums of squares do not cancel
    batches = centred.reshape(2, half_batches, length, *draws.shape[1:])
    means = batches.mean(axis=2).astype(float)
    squares = np.einsum("hbd...,hbd...->hb...", batches, batches).mean(axis=1, dtype=float) / length
    half_means = means.mean(axis=1)

    # The variance within the halves, that of the whole chain, and that which the batches' means imply.
    within = np.maximum(squares - half_means**2, 0).mean(axis=0) * half / (half - 1)
    total = within * (half - 1) / half + half_means.var(axis=0, ddof=1)
    between = length * means.var(axis=(0, 1), ddof=1)
    efficiency = np.divide(total, between, out=np.ones_like(total), where=between > total)
    inflation = np.divide(total, within, out=np.where(total > 0, np.inf, 1), where=within > 0)
    return len(draws) * efficiency, np.sqrt(inflation)
