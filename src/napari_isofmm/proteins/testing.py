"""For every protein, the probability that it changed and its fold change. Neither depends on the user's limits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from napari_isofmm.fmm.design.matrices import Comparison, Design
from napari_isofmm.inference.any_level import LevelPairs
from napari_isofmm.proteins.estimating import ColumnFits, Estimate, is_difference, recentred
from napari_isofmm.proteins.measuring import Proteins
from napari_isofmm.proteins.prior import posterior_changes, probability_of_any_change

_LEAK = 0.15  # the share of what a neighbour would lend a protein that may be left after they are told apart
_DILUTION = 0.1  # the share of a change that unseen neighbours, alignment and cleaning may take; they never add
_PURE = 0.7  # a protein with less of the signal at its place cannot be wholly told from its neighbours
_LOPSIDED_T, _LOPSIDED_SHARE = 3.0, 0.05  # standard errors, and widths for each doubling
_DETECTED = 2.0  # log2 times the detection limit


@dataclass(frozen=True, eq=False)
class ProteinTests:
    """One comparison, for every protein.

    Attributes
    ----------
    table
        A row for each row of `Proteins.table`, with its `protein`, `row` and `column`, and then:
        the plain `estimate` of its log2 change, with its `standard_error`, `df` and `p_value`; the `probability` that
        it changed that way; `protein_log2_fold` and its 95 % interval `protein_low` to `protein_high`, which allow for
        selection; `at_least`, where the change may be any larger; and `higher_in`. A protein on too few gels has NaN.
        For "any time", these are of the two levels that differ most, which `pair` counts among the contrast's pairs;
        but `p_value` and `probability` are of any difference, and each level has a column of its own.
    """

    table: pd.DataFrame
    comparison: Comparison


class ProteinModel:
    """The study's design, fitted to each protein. With `recentre`, the commonest change is taken to be none."""

    def __init__(self, proteins: Proteins, design: Design, *, recentre: bool) -> None:
        self._proteins, self._design, self._recentre = proteins, design, recentre
        self._amounts = ColumnFits(proteins.amounts, design, proteins.clearness)

    def test(self, comparison: Comparison) -> ProteinTests:
        """Test one contrast."""
        proteins, estimate = self._proteins, self._estimate(comparison.weights)
        known = np.isfinite(estimate.value)
        probability, fold, low, high = np.full((4, len(proteins)), np.nan)
        if known.any():
            changes = posterior_changes(estimate.value[known], estimate.error[known], estimate.df[known])
            probability[known], fold[known] = changes.probability, changes.mean
            low[known], high[known] = changes.low, changes.high
        at_least = known & self._is_lower_bound(estimate, comparison.weights)
        rises = estimate.value > 0
        understatement = np.where(at_least, np.inf, _DILUTION * np.abs(fold))
        table = proteins.table[["protein", "row", "column"]].assign(
            estimate=estimate.value,
            standard_error=estimate.error,
            df=estimate.df,
            p_value=2 * special.stdtr(estimate.df, -np.abs(estimate.value / estimate.error)),
            probability=probability,
            protein_log2_fold=fold,
            protein_low=low - np.where(rises, 0, understatement),
            protein_high=high + np.where(rises, understatement, 0),
            at_least=at_least,
            higher_in=np.where(rises, comparison.higher, comparison.lower),
        )
        return ProteinTests(table, comparison)

    def test_any(self, question: LevelPairs) -> ProteinTests:
        """Test whether any level differs, by the mean of t² over all pairs, which is F in a balanced design."""
        tables = [self.test(pair).table for pair in question.pairs]
        estimates, errors, dfs = (_stacked(tables, name) for name in ("estimate", "standard_error", "df"))
        f_values, df = np.mean((estimates / errors) ** 2, axis=0), dfs.min(axis=0)
        known, df_between = np.isfinite(f_values), self._df_between(question.pairs)
        probability = np.full(len(f_values), np.nan)
        if known.any():
            probability[known] = probability_of_any_change(f_values[known], df_between, df[known])
        largest = np.nan_to_num(np.abs(estimates)).argmax(axis=0)
        table = pd.concat([each[largest == pair] for pair, each in enumerate(tables)]).sort_index()
        table = table.assign(p_value=special.fdtrc(df_between, df, f_values), probability=probability, pair=largest)
        return ProteinTests(table.assign(**question.level_columns(estimates, errors)), question.comparison)

    def _estimate(self, weights: np.ndarray) -> Estimate:
        estimate = self._amounts.estimate(weights)
        if self._recentre and is_difference(self._design, weights):
            estimate = recentred(estimate)
        # Real spots are not quite bells, so some of a neighbour's change can pass for a protein's own.
        protein, neighbour = self._proteins.neighbours
        half = np.nan_to_num(estimate.value) * np.log(2) / 2
        neighbours_change = self._proteins.lent * 2 * np.tanh(half[neighbour]) / np.log(2)
        leak = _LEAK * np.sqrt(np.bincount(protein, neighbours_change**2, len(self._proteins)))
        return Estimate(estimate.value, np.hypot(estimate.error, leak), estimate.df)

    def _is_lower_bound(self, estimate: Estimate, weights: np.ndarray) -> np.ndarray:
        """Return True where something that did not change is measured with the protein: a neighbour, or the noise."""
        proteins, size = self._proteins, np.abs(estimate.value)
        is_mixed = proteins.table["purity"].to_numpy() < _PURE
        # The usual amount is the mean of the two sides, which differ by `size`.
        lower_side = proteins.levels + 1 - np.logaddexp2(0, np.nan_to_num(size))
        vanishes = lower_side < proteins.table["detection_limit"].to_numpy() + _DETECTED
        for offsets in self._offsets:  # a spot that leans as it grows holds two proteins, of which one changed
            lean = offsets.estimate(weights)
            is_mixed |= np.abs(lean.value) > np.maximum(_LOPSIDED_T * lean.error, _LOPSIDED_SHARE * size)
        return is_mixed | vanishes

    @cached_property
    def _offsets(self) -> list[ColumnFits]:
        return [ColumnFits(each, self._design, self._proteins.clearness) for each in self._proteins.offsets]

    def _df_between(self, pairs: Sequence[Comparison]) -> float:
        """Return Box's degrees of freedom for a mean of correlated t²: the number of levels less 1, when balanced."""
        estimators = np.array([pair.weights for pair in pairs]) @ np.linalg.pinv(self._design.x)
        estimators /= np.linalg.norm(estimators, axis=1, keepdims=True)
        return float(len(pairs) ** 2 / np.sum((estimators @ estimators.T) ** 2))


def _stacked(tables: Sequence[pd.DataFrame], column: str) -> np.ndarray:
    return np.array([table[column].to_numpy(float) for table in tables])
