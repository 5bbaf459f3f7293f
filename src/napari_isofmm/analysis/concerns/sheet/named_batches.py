"""Find the columns of the sheet that explain much of what the model leaves unexplained.

The test is an analysis of variance pooled over the spots. Spots move together, so its degrees of freedom are
multiplied by the number of independent spots that the residuals suggest, and not by the number of spots.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from napari_isofmm.analysis.concerns.sheet.amounts import Amounts
from napari_isofmm.analysis.concerns.sheet.layout import Layout, Stratum, span
from napari_isofmm.analysis.concerns.sheet.terms import Term

_LEAST_SHARE = 0.10  # of the unexplained variance
_FALSE_ALARMS = 0.002  # for each column
FEWEST_DEGREES_OF_FREEDOM = 2


@dataclass(frozen=True, eq=False)
class Batch:
    """A column of the sheet, and the `share` of the unexplained variance that it explains beyond chance."""

    term: Term
    share: float


def strongest_batch(amounts: Amounts, layout: Layout, terms: list[Term]) -> Batch | None:
    """Return the term that explains most, of those that explain much and not by chance."""
    strata = layout.strata() if terms else []
    batches = []
    for term in terms:
        for stratum in strata:
            share, p_value = explained_share(amounts, stratum, term.values)
            if p_value <= _FALSE_ALARMS / len(strata) and explains_much(amounts, stratum, term.values):
                batches.append(Batch(term, share))
    return max(batches, key=lambda batch: batch.share, default=None)


def explains_much(amounts: Amounts, stratum: Stratum, values: np.ndarray) -> bool:
    """Whether the columns `values` explain much, even without the unit that adds most. One odd sample is no batch."""
    odd_one = _most_influential(amounts, stratum, values)
    others = Stratum(np.delete(stratum.averaging, odd_one, axis=0), span(np.delete(stratum.known, odd_one, axis=0)))
    return all(explained_share(amounts, units, values)[0] >= _LEAST_SHARE for units in (stratum, others))


def explained_share(amounts: Amounts, stratum: Stratum, values: np.ndarray) -> tuple[float, float]:
    """Return the share of the residual variance that the columns `values` remove, and its p-value."""
    effect = span(stratum.unexplained(stratum.averaging @ values))
    used = effect.shape[1]
    left = stratum.degrees_of_freedom - used
    if not used or left < FEWEST_DEGREES_OF_FREEDOM:
        return 0.0, 1.0
    before = np.trace(stratum.residual_products(amounts.products))
    residuals = Stratum(stratum.averaging, np.hstack([stratum.known, effect])).residual_products(amounts.products)
    after = np.trace(residuals)
    if not 0 < after < before:
        return 0.0, 1.0
    ratio = (before - after) / used / (after / left)
    spots = min(_independent_spots(residuals, left), amounts.spots)
    share = 1 - (after / left) / (before / stratum.degrees_of_freedom)
    return float(share), float(special.fdtrc(used * spots, left * spots, ratio))


def _independent_spots(residual_products: np.ndarray, degrees_of_freedom: int) -> float:
    """Estimate tr(S)² / tr(S²) for the spots' covariance S, from unbiased estimates of both under a Wishart law."""
    squared_trace, trace_of_square = np.trace(residual_products) ** 2, np.sum(residual_products**2)
    excess = degrees_of_freedom * trace_of_square - squared_trace
    if excess <= 0:
        return np.inf
    return max(1.0, ((degrees_of_freedom + 1) * squared_trace - 2 * trace_of_square) / excess)


def _most_influential(amounts: Amounts, stratum: Stratum, values: np.ndarray) -> int:
    effect = span(stratum.unexplained(stratum.averaging @ values))
    leverages = np.sum(effect**2, axis=1)
    return int(np.argmax(leverages * np.diag(stratum.residual_products(amounts.products))))
