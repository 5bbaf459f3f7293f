"""q-values and local false discovery rates from p-values, after Strimmer (2008, BMC Bioinformatics 9:303)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

FEWEST_TESTS = 100  # below this, the share of unchanged spots is too uncertain to be used
_CUT_OFFS = np.linspace(0, 0.9, 19)
_FIRST_GUESS_QUANTILE = 0.1
_EVIDENT_Q = 0.25


@dataclass(frozen=True, eq=False)
class FalseDiscoveryRates:
    """The `q_values` and `local` rates of some tests, and `null_share`, the estimated share of true nulls."""

    q_values: np.ndarray
    local: np.ndarray
    null_share: float


def false_discovery_rates(p_values: np.ndarray) -> FalseDiscoveryRates:
    """Estimate both kinds of false discovery rate from one fitted distribution of the p-values.

    With F the Grenander estimate of that distribution, f its density and eta the null share,
    ``q = eta p / F(p)`` and ``local = eta / f(p)``. With fewer than `FEWEST_TESTS` tests, eta is 1
    and q is Benjamini and Hochberg's. A missing p-value gives missing rates.
    """
    p_values = np.asarray(p_values, float)
    q_values, local = np.full((2, len(p_values)), np.nan)
    tested = np.isfinite(p_values)
    if not tested.any():
        return FalseDiscoveryRates(q_values, local, 1.0)
    p = np.clip(p_values[tested], 1e-300, 1)
    few = len(p) < FEWEST_TESTS
    share = 1.0 if few else _null_share(p)
    knots, heights = _grenander(p, 0.0 if few else share)
    density = (np.diff(heights) / np.diff(knots))[np.searchsorted(knots, p) - 1]
    q_values[tested] = _benjamini_hochberg(p) if few else share * p / np.interp(p, knots, heights)
    local[tested] = np.maximum(share / np.maximum(density, share), q_values[tested])
    return FalseDiscoveryRates(q_values, local, share)


def _null_share(p: np.ndarray) -> float:
    """Fit the null to the p-values above the first cut-off beyond which no real change is left."""
    shares = (p[:, None] > _CUT_OFFS).mean(0) / (1 - _CUT_OFFS)
    first_guess = np.quantile(shares, _FIRST_GUESS_QUANTILE)
    # The false non-discovery rate at a cut-off is 1 - first_guess / its share.
    share = shares[np.argmax(shares <= first_guess)]
    # An estimate of 1, common when few spots change, would hide even an overwhelming finding.
    ceiling = 1 - (1 - _EVIDENT_Q) * np.mean(_benjamini_hochberg(p) <= _EVIDENT_Q)
    return float(max(min(share, ceiling), 1 / len(p)))


def _grenander(p: np.ndarray, null_share: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of the least concave majorant of the empirical distribution.

    A known null share eta confines the distribution between ``eta p`` and ``1 - eta (1 - p)``.
    """
    values, counts = np.unique(p, return_counts=True)
    heights = np.clip(np.cumsum(counts) / len(p), null_share * values, 1 - null_share + null_share * values)
    inner = values < 1
    corners = [(0.0, 0.0)]  # a corner is dropped when the slope after it is no less than the slope before
    for x, y in zip([*values[inner], 1.0], [*heights[inner], 1.0], strict=True):
        while len(corners) > 1:
            (x0, y0), (x1, y1) = corners[-2:]
            if (y1 - y0) * (x - x1) > (y - y1) * (x1 - x0):
                break
            corners.pop()
        corners.append((x, y))
    knots, majorant = np.transpose(corners)
    return knots, majorant


def _benjamini_hochberg(p: np.ndarray) -> np.ndarray:
    descending = np.argsort(p)[::-1]
    q = np.empty(len(p))
    q[descending] = np.minimum.accumulate(p[descending] * len(p) / np.arange(len(p), 0, -1))
    return q
