"""Rearrange whole subjects under the null hypothesis, and estimate a false discovery rate from the result."""

from __future__ import annotations

import itertools
import math

import numpy as np
import pandas as pd

from napari_isofmm.pixelwise.subjects import Scores, group_means, within_rows

PIXELS_IN_CACHE = 2**12
REACHED = 0.999  # of a cut-off: a permutation that repeats the data must reach it despite rounding

_TOLERANCE = 1e-8
_RANKS_PER_TAIL = 600
_LEAST_WITHIN_BLOCKS = 0.9  # of the contrast's sum of squares, for subjects to be permuted within blocks


def rearrangements(scores: Scores, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return ``(order, signs)``, each ``(rearrangements, subjects)``, under which the null stays as likely.

    A row rearranges the design as ``signs * values[order]``. Groups are permuted within the levels of other
    factors, and paired differences change sign. Where no more than `count` distinct ones exist, all are returned.
    """
    size = len(scores)
    are_differences = not within_rows(np.ones(size), scores.nuisance.T)  # the null then fixes their mean at 0
    if are_differences:
        if 2**size <= count:
            signs = np.array(list(itertools.product((1.0, -1.0), repeat=size)))
        else:
            signs = rng.choice((1.0, -1.0), (count, size))
        return np.tile(np.arange(size), (len(signs), 1)), signs
    blocks = _exchangeable(scores)
    kinds = _equal_rows(scores.basis)
    if math.prod(_count_orders(kinds[block]) for block in blocks) <= count:
        choices = list(itertools.product(*(_distinct_orders(block, kinds[block]) for block in blocks)))
    else:
        choices = [tuple(rng.permutation(block) for block in blocks) for _ in range(count)]
    order = np.empty((len(choices), size), int)
    order[:, np.concatenate(blocks)] = [np.concatenate(choice) for choice in choices]
    return np.argsort(order, axis=1), np.ones(order.shape)


def tail_ranks(count: int) -> np.ndarray:
    """Return the numbers of top pixels, from 1 to `count`, at which a cut-off may lie: dense where they are few."""
    return np.unique(np.geomspace(1, count, _RANKS_PER_TAIL).round().astype(int))


def fdr_curve(thresholds: np.ndarray, found: np.ndarray, by_chance: np.ndarray) -> pd.DataFrame:
    """Tabulate, for each threshold, the pixels found, their mean number in the permutations, and the ratio."""
    fdr = np.minimum(by_chance / np.maximum(found, 1), 1)
    curve = pd.DataFrame({"threshold": thresholds, "found": found, "by_chance": by_chance, "fdr": fdr})
    return curve[found > 0].sort_values("threshold", ignore_index=True)


def loosest_threshold(curve: pd.DataFrame, fdr: float) -> float:
    """Return the lowest threshold that keeps within `fdr`; infinity if none does."""
    return float(curve["threshold"].to_numpy()[curve["fdr"] <= fdr].min(initial=np.inf))


def too_few_note(made: int, fdr: float) -> tuple[str, ...]:
    """Warn where the data and their mirror image alone would use up `fdr`."""
    if made * fdr > 2:
        return ()
    return (
        f"There are only {made} permutations, too few to show a false discovery rate of {fdr:g} reliably. "
        "Real changes may be missed: the image model does better with few subjects.",
    )


def _exchangeable(scores: Scores) -> list[np.ndarray]:
    """Group the subjects that share all other factors; all in one where that would leave too little to permute."""
    codes = _equal_rows(scores.nuisance)
    inside = scores.estimator - (group_means(codes) @ scores.estimator)[codes]
    if inside @ inside < _LEAST_WITHIN_BLOCKS * scores.estimator @ scores.estimator:
        codes = np.zeros_like(codes)
    return [np.flatnonzero(codes == code) for code in range(codes.max() + 1)]


def _count_orders(kinds: np.ndarray) -> int:
    """Return how many orders differ in more than an exchange of subjects of one kind."""
    return math.factorial(len(kinds)) // math.prod(math.factorial(size) for size in np.bincount(kinds))


def _distinct_orders(members: np.ndarray, kinds: np.ndarray) -> list[np.ndarray]:
    """Every way to deal `members` into the places of each kind."""
    if not len(members):
        return [members]
    places = kinds == kinds[0]
    orders = []
    for chosen in itertools.combinations(members, int(places.sum())):
        for rest in _distinct_orders(np.setdiff1d(members, chosen), kinds[~places]):
            order = np.empty_like(members)
            order[places], order[~places] = chosen, rest
            orders.append(order)
    return orders


def _equal_rows(matrix: np.ndarray) -> np.ndarray:
    """Return a code for each row, which equal rows share."""
    first_alike = [np.argmax(np.abs(matrix - row).sum(1) < _TOLERANCE) for row in matrix]
    return np.unique(first_alike, return_inverse=True)[1]
