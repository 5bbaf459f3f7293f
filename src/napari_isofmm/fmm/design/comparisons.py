"""A contrast that has been resolved against a design, and the words for what it compares."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from napari_isofmm.fmm.design.contrasts import Cell, Combination, Expression
from napari_isofmm.fmm.design.formula import quote

_SIDES_OF_ZERO = ("above zero", "below zero")

Ranges = Mapping[str, tuple[float, float]]  # the lowest and highest value of each covariate


@dataclass(frozen=True, eq=False)
class Comparison:
    """A contrast, resolved against a design.

    Attributes
    ----------
    text, weights
        The contrast as written, and its weight for each column of X.
    higher, lower
        What to call the side that is higher where the contrast is positive, and where it is negative.
    factor
        The column whose levels `higher` and `lower` are, for a plain difference of two levels.
    meaning
        What an interaction, a slope or a change across a range measures, in sentences. Empty for other contrasts.
    """

    text: str
    weights: np.ndarray
    higher: str
    lower: str
    factor: str | None = None
    meaning: str = ""


@dataclass(frozen=True, eq=False)
class LevelTest:
    """The question whether any level of a factor differs. Where none does, all of ``weights @ effects`` are equal.

    Attributes
    ----------
    text, factor
        The question as written, such as ``any time``, and the column whose levels it compares.
    levels
        A name for each row of `weights`, the baseline first.
    weights
        ``(levels, effects)``: the weights that give each level's mean, or for an interaction each level's difference
        between the groups. With three or more groups, the first row is 0, and there is a row for each later level
        and each group but the first, which gives that difference less the one at the baseline.
    """

    text: str
    factor: str
    levels: tuple[str, ...]
    weights: np.ndarray


def range_text(covariate: str, ranges: Ranges) -> str:
    """Write the contrast that spans a covariate's range, such as ``dose[100] - dose[0]``."""
    lowest, highest = ranges[covariate]
    return f"{quote(covariate)}[{highest:.12g}] - {quote(covariate)}[{lowest:.12g}]"


def describe(text: str, weights: np.ndarray, expression: Expression, ranges: Ranges) -> Comparison:
    """Name the two sides of a contrast, and say what it measures where that is not plain."""
    combination = expression.weights
    if interaction := _describe_interaction(text, weights, expression.parts):
        return interaction
    per_unit = _per_unit(text, combination, ranges)
    up = [cell for cell, weight in combination.items() if weight > 0]
    down = [cell for cell, weight in combination.items() if weight < 0]
    if not (up and down):
        slopes = (up + down)[0].slopes
        if not slopes:
            return Comparison(text, weights, *_SIDES_OF_ZERO)
        return Comparison(text, weights, *_ends(slopes[0], is_rising=bool(up)), meaning=per_unit)
    if sides := _difference(combination):
        later, earlier = sides
        if len(later.values) == len(earlier.values) == 1 and later.levels == earlier.levels:
            (covariate, end), (other, start) = later.values[0], earlier.values[0]
            if covariate == other:
                meaning = f"'{text}' is the change as '{covariate}' goes from {start:g} to {end:g}, on a straight line."
                return Comparison(text, weights, *_ends(covariate, is_rising=end > start), meaning=meaning)
    named = {factor for cell in combination for factor, _ in cell.levels}
    are_levels = all(len(cell.levels) == 1 and not (cell.slopes or cell.values) for cell in combination)
    factor = named.pop() if are_levels and len(combination) == 2 and len(named) == 1 else None
    return Comparison(text, weights, " + ".join(map(str, up)), " + ".join(map(str, down)), factor, per_unit)


def describe_weights(weights: np.ndarray, names: Sequence[str]) -> Comparison:
    """Write out a contrast that was given as one weight for each of the effects `names`."""
    named = list(zip(names, weights, strict=True))
    text = " ".join(f"{weight:+g} * {quote(name)}" for name, weight in named if weight).lstrip("+")
    higher = " + ".join(name for name, weight in named if weight > 0)
    lower = " + ".join(name for name, weight in named if weight < 0)
    sides = (higher, lower) if higher and lower else _SIDES_OF_ZERO
    return Comparison(text, weights.astype(float), *sides)


def _describe_interaction(text: str, weights: np.ndarray, parts: tuple[Combination, ...]) -> Comparison | None:
    """Word ``(KO - WT):(drug - vehicle)`` as how much the change from vehicle to drug is greater in KO than in WT."""
    differences = [sides for part in parts if (sides := _difference(part))]
    slopes = [cell for part in parts for cell in part if len(part) == 1 and cell.slopes]
    if not differences or len(differences) + len(slopes) < max(len(parts), 2):
        return None
    # Groups are compared in their change along a covariate, and not the reverse.
    (group, baseline), *changes = sorted(differences, key=lambda sides: bool(sides[0].values))
    phrases = [f"from {earlier} to {later}" for later, earlier in changes] + [f"per unit of {each}" for each in slopes]
    change = "change " + " and ".join(phrases)
    meaning = (
        f"'{text}' is an interaction: the {change} in {group}, against the same change in {baseline}. A protein that "
        f"changes alike in both is not found, and one that is higher in {group} rises more there, or falls less."
    )
    return Comparison(text, weights, f"{group} ({change})", f"{baseline} ({change})", meaning=meaning)


def _difference(combination: Combination) -> tuple[Cell, Cell] | None:
    """Return the two cells of a plain difference, the positive one first."""
    if sorted(combination.values()) != [-1, 1]:
        return None
    negative, positive = sorted(combination, key=combination.__getitem__)
    return positive, negative


def _ends(covariate: str, is_rising: bool) -> tuple[str, str]:
    high, low = f"high {covariate}", f"low {covariate}"
    return (high, low) if is_rising else (low, high)


def _per_unit(text: str, combination: Combination, ranges: Ranges) -> str:
    slopes = {slope for cell in combination for slope in cell.slopes if slope in ranges}
    if len(slopes) != 1 or any(abs(weight) != 1 for weight in combination.values()):
        return ""
    covariate = slopes.pop()
    lowest, highest = ranges[covariate]
    return (
        f"'{text}' is a change per unit of '{covariate}', and the least change of interest applies to one unit. "
        f"For the change from {lowest:g} to {highest:g}, write '{range_text(covariate, ranges)}'."
    )
