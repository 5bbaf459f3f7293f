"""Whether any level of a factor differs: the question as pairs of levels, and the largest difference at each pixel."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_isofmm.fmm.design.comparisons import Comparison, LevelTest
from napari_isofmm.inference.contrast import Contrast
from napari_isofmm.inference.protocol import Summary
from napari_isofmm.inference.regions import AXES, Regions

_CLEAR_STEP = 2.0  # standard errors between two levels, for a pattern to show them as different


@dataclass(frozen=True, eq=False)
class LevelPairs:
    """Every pair of the `levels` of a `LevelTest`, each later level less an earlier one."""

    text: str
    factor: str
    levels: tuple[str, ...]
    pairs: tuple[Comparison, ...]

    @classmethod
    def of(cls, test: LevelTest) -> LevelPairs:
        """Spell out the pairs of a test."""
        rows = list(zip(test.levels, test.weights, strict=True))
        pairs = [
            Comparison(f"{later} - {earlier}", later_weights - earlier_weights, later, earlier)
            for (earlier, earlier_weights), (later, later_weights) in itertools.combinations(rows, 2)
        ]
        return cls(test.text, test.factor, test.levels, tuple(pairs))

    @property
    def comparison(self) -> Comparison:
        """The question in the form of a contrast. Its weights are those of the last level less the first."""
        meaning = (
            f"'{self.text}' asks whether any of {len(self.levels)} levels differs from any other. Each fold change is "
            "that between the two levels that differ most, and counts as a rise if the later one is higher."
        )
        last_less_first = self.pairs[len(self.levels) - 2]
        return replace(
            last_less_first, text=self.text, higher="a later level", lower="an earlier level", meaning=meaning
        )

    def level_columns(self, estimates: np.ndarray, errors: np.ndarray) -> dict[str, np.ndarray]:
        """Given ``(pairs, k)`` differences, return each column's `pattern`, and each level's change from the first."""
        from_first = np.vstack([np.zeros(estimates.shape[1]), estimates[: len(self.levels) - 1]])
        patterns = [self._pattern(*each) for each in zip(from_first.T, errors.T, strict=True)]
        changes = {f"change_at_{level}": values for level, values in zip(self.levels[1:], from_first[1:], strict=True)}
        return {"pattern": np.array(patterns, str), **changes}

    def _pattern(self, changes: np.ndarray, pair_errors: np.ndarray) -> str:
        """Write the levels from the highest down, such as "6 h > 0 h, 24 h"."""
        if not np.isfinite(changes).all():
            return ""
        errors = np.zeros((len(changes), len(changes)))
        errors[np.triu_indices(len(changes), 1)] = pair_errors
        order = np.argsort(-changes, kind="stable")
        steps = -np.diff(changes[order])
        is_clear = steps > _CLEAR_STEP * (errors + errors.T)[order[:-1], order[1:]]
        is_clear[steps.argmax()] = True
        tiers = np.split(order, np.flatnonzero(is_clear) + 1)
        return " > ".join(", ".join(self.levels[level] for level in sorted(tier)) for tier in tiers)


@dataclass(frozen=True, eq=False)
class LargestDifference:
    """The `Summary` of the pair of levels that differs most at each pixel, with its uncertainty shared among all pairs.

    This is Bonferroni's bound: the chance that the largest difference is misjudged is at most the sum over the pairs.
    """

    question: LevelPairs
    pairs: tuple[Contrast, ...]

    @cached_property
    def largest(self) -> np.ndarray:
        """The position in `pairs` at each pixel."""
        return np.argmax([np.nan_to_num(np.abs(pair.summary.mean)) for pair in self.pairs], axis=0)

    @property
    def mean(self) -> np.ndarray:
        return self._chosen(lambda summary: summary.mean)

    @property
    def sd(self) -> np.ndarray:
        return self._chosen(lambda summary: summary.sd)

    def quantile(self, share: float) -> np.ndarray:
        tail = min(share, 1 - share) / len(self.pairs)
        return self._chosen(
            lambda summary: summary.quantile(tail if share < 0.5 else 1 - tail if share > 0.5 else share)
        )

    def exceedance(self, delta: float) -> np.ndarray:
        risk = 1 - self._chosen(lambda summary: summary.exceedance(delta))
        return np.maximum(1 - len(self.pairs) * risk, 0)

    def positive(self) -> np.ndarray:
        return self._chosen(lambda summary: summary.positive())

    def band_width(self, level: float) -> float:
        return max(pair.summary.band_width(1 - (1 - level) / len(self.pairs)) for pair in self.pairs)

    def _chosen(self, image_of: Callable[[Summary], np.ndarray]) -> np.ndarray:
        chosen = np.zeros(self.largest.shape)
        for position, pair in enumerate(self.pairs):
            np.copyto(chosen, image_of(pair.summary), where=self.largest == position)
        return chosen


def contrast_of_any(test: LevelTest, estimate: Callable[[Comparison], Contrast]) -> Contrast:
    """Return the largest difference between two levels at each pixel, given a way to `estimate` each pair."""
    question = LevelPairs.of(test)
    pairs = tuple(estimate(pair) for pair in question.pairs)
    return replace(pairs[0], comparison=question.comparison, summary=LargestDifference(question, pairs))


def simple_contrasts(contrast: Contrast) -> tuple[Contrast, ...]:
    """Return the pairs behind a question about any level, or else the contrast itself."""
    return contrast.summary.pairs if isinstance(contrast.summary, LargestDifference) else (contrast,)


def with_patterns(regions: Regions, contrast: Contrast) -> Regions:
    """For a question about any level, name the highest level at each region's peak, and add the pattern of them all."""
    summary = contrast.summary
    if not isinstance(summary, LargestDifference):
        return regions
    table = regions.table
    peaks = tuple(table[axis].to_numpy(int) for axis in AXES[regions.labels.ndim])
    estimates = np.array([pair.mean[peaks] for pair in summary.pairs])
    errors = np.array([pair.sd[peaks] for pair in summary.pairs])
    largest = [summary.question.pairs[position] for position in summary.largest[peaks]]
    higher = [pair.higher if effect > 0 else pair.lower for pair, effect in zip(largest, table["effect"], strict=True)]
    return replace(regions, table=table.assign(higher_in=higher, **summary.question.level_columns(estimates, errors)))
