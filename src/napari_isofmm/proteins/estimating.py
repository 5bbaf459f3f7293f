"""Fit the study's mixed model to each protein, and estimate a contrast with a standard error that can be trusted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from napari_isofmm.errors import InputError
from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.fmm.reml.missing_pixels import GapSolver
from napari_isofmm.fmm.reml.solvers import make_solver
from napari_isofmm.inference.calibrated.moderation import moderate
from napari_isofmm.pixelwise.subjects import subject_scores

_LEAST_VARIANCE = 1e-12
_MODE_WINDOW, _MODE_ROUNDS = 1.5, 30  # standard errors
_MODE_VARIANCE = 2.0  # times that of a mean
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Estimate:
    """A contrast in each column of values; NaN where too few gels have a value."""

    value: np.ndarray
    error: np.ndarray
    df: np.ndarray


class ColumnFits:
    """The mixed model of each column of ``(gels, k)`` values, in which NaN is a gap.

    Columns that are alike in `clearness` are expected to vary alike.
    """

    def __init__(self, values: np.ndarray, design: Design, clearness: np.ndarray) -> None:
        self._values, self._design, self._clearness = values, design, clearness
        self._solver = make_solver(design, values.shape[1])
        seen = np.isfinite(values)
        self._gapped = np.flatnonzero(seen.any(axis=0) & ~seen.all(axis=0))
        fit = self._solver.fit(np.where(seen.all(axis=0), values, 0))
        self._effects, self._variances = fit.effects, fit.variances
        self._df_share = seen.all(axis=0).astype(float)
        self._gap_covariance = np.zeros((0, *[design.x.shape[1]] * 2))
        if len(self._gapped):
            gaps = GapSolver(design, exact=False).fit(values[:, self._gapped])
            self._effects[:, self._gapped], self._variances[:, self._gapped] = gaps.effects, gaps.variances
            self._df_share[self._gapped], self._gap_covariance = gaps.df_share, gaps.covariance

    def estimate(self, weights: np.ndarray) -> Estimate:
        """Estimate a contrast, with variances moderated towards those of proteins as clear (Smyth 2004)."""
        variance, df = self._solver.contrast_variance(weights, self._variances)
        # Gaps make a contrast less precise, but say nothing of how much the protein varies.
        for_gaps = np.ones(len(variance))
        with_gaps = self._gap_covariance @ weights @ weights
        for_gaps[self._gapped] = with_gaps / np.maximum(variance[self._gapped], _LEAST_VARIANCE)
        known = (self._df_share > 0) & (variance > _LEAST_VARIANCE)
        found = Estimate(*np.full((3, len(variance)), np.nan))
        if known.any():
            rank = (pd.Series(self._clearness[known]).rank().to_numpy() - 0.5) / known.sum()
            inflation, df_share = self._for_unequal_spreads(weights)
            df = np.maximum(df * self._df_share * df_share, 1)
            moderated, moderated_df = moderate(variance[known], df[known], rank)
            # The prior does not know which subjects gave a protein its spread, so the same share of it is lost.
            found.df[known] = df[known] + df_share * (moderated_df - df[known])
            found.value[known] = (weights @ self._effects)[known]
            found.error[known] = np.sqrt(moderated * for_gaps[known] * inflation)
        return found

    def _for_unequal_spreads(self, weights: np.ndarray) -> tuple[float, float]:
        """Return the factors on a pooled variance and on its degrees of freedom, where some subjects vary more.

        One protein cannot tell how much each subject varies, but all of them together can.
        """
        is_whole = np.isfinite(self._values).all(axis=0)
        has_own_variances = sum(not component.random for component in self._design.components) > 1
        if has_own_variances or not is_whole.any():
            return 1.0, 1.0
        try:
            scores = subject_scores(self._design, weights)
        except InputError:
            return 1.0, 1.0
        values = scores.averaging @ self._values[:, is_whole]
        squares = (values - scores.basis @ (scores.basis.T @ values)) ** 2
        room = 1 - (scores.basis**2).sum(axis=1)  # each subject's share of the degrees of freedom
        # The geometric mean is robust, and has the same bias for every subject.
        spreads = np.exp(np.log(squares + _LEAST_VARIANCE).mean(axis=1)) / np.maximum(room, _ROUNDING)
        pooled = np.average(spreads, weights=room)
        spreads[room < _ROUNDING] = pooled
        inflation = np.average(spreads, weights=scores.estimator**2) / pooled
        df_share = pooled**2 / np.average(spreads**2, weights=room)  # Satterthwaite's
        return max(float(inflation), 1.0), float(df_share)


def recentred(estimate: Estimate) -> Estimate:
    """Measure changes from their mode. When many proteins change one way, normalising moves the rest the other."""
    known = np.isfinite(estimate.value)
    if not known.any():
        return estimate
    values, errors = estimate.value[known], estimate.error[known]
    mode = float(np.median(values))
    for _ in range(_MODE_ROUNDS):
        weights = np.exp(-0.5 * ((values - mode) / (_MODE_WINDOW * errors)) ** 2) / errors**2
        if weights.sum() > 0:
            mode = float(np.average(values, weights=weights))
    own_variance = _MODE_VARIANCE / np.sum(errors**-2.0)
    return Estimate(estimate.value - mode, np.sqrt(estimate.error**2 + own_variance), estimate.df)


def is_difference(design: Design, weights: np.ndarray) -> bool:
    """Whether a contrast is 0 when all gels are alike."""
    all_alike = np.linalg.lstsq(design.x, np.ones(len(design.x)), rcond=None)[0]
    return bool(abs(weights @ all_alike) < _ROUNDING)
