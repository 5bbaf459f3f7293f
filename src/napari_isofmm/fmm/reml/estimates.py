"""What a mixed-model fit gives for each coefficient."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

# Identical repeats would send the ratio of the variances to infinity, and count as evidence of a small one between
# subjects. So the residuals are taken to hold at least this share of the sum of squares.
LEAST_RESIDUAL_SHARE = 3e-7


@dataclass(frozen=True, eq=False)
class Estimates:
    """Fits of k coefficients, or pixels, side by side.

    Attributes
    ----------
    effects
        Generalised least squares effects b, ``(p, k)``.
    variances
        ``(variance components, k)``.
    wald
        ``b' V⁻¹ b`` with V the covariance of b, ``(k,)``.
    """

    effects: np.ndarray
    variances: np.ndarray
    wald: np.ndarray


def without_offset(values: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the value to subtract from each column, and the effects that one unit of it stands for.

    Subtracting the first image keeps sums of squares from cancelling, and makes those of a constant pixel
    exactly 0. It is allowed only where the model has an intercept.
    """
    effects_of_one = np.linalg.lstsq(x, np.ones(len(x)), rcond=None)[0]
    has_intercept = np.abs(x @ effects_of_one - 1).max() < 1e-9
    offset = values[0].astype(float) if has_intercept else np.zeros(values.shape[1])
    return offset, effects_of_one


def wald_ratio(signal: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Divide, taking any signal without noise as certain."""
    return np.divide(signal, noise, out=np.where(signal > 0, np.inf, 0.0), where=noise > 0)
