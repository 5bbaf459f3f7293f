"""Find two sets of samples that differ although nothing in the sheet says so.

Living samples always vary along some direction. It counts as a batch only if the leading principal component of the
residuals is strong, and the samples lie along it in two sets that are tighter than a bell curve would give.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_isofmm.analysis.concerns.sheet.amounts import Amounts
from napari_isofmm.analysis.concerns.sheet.layout import Layout, Stratum
from napari_isofmm.analysis.concerns.sheet.named_batches import explained_share, explains_much

_FALSE_ALARMS = 0.01  # even where samples do vary along one strong direction
_NULL_DRAWS = 999
_SMALLEST_SET = 2
_FEWEST_DEGREES_OF_FREEDOM = 4
_TINY = 1e-9


@dataclass(frozen=True, eq=False)
class Split:
    """True for the images `in_second` set, and the `share` of the unexplained variance that the sets explain."""

    in_second: np.ndarray
    share: float


def find_split(amounts: Amounts, layout: Layout) -> Split | None:
    """Return the strongest split of the samples into two sets, if there is a clear one."""
    splits = [_split_of(amounts, stratum) for stratum in layout.strata()]
    return max((split for split in splits if split is not None), key=lambda split: split.share, default=None)


def _split_of(amounts: Amounts, stratum: Stratum) -> Split | None:
    if stratum.degrees_of_freedom < _FEWEST_DEGREES_OF_FREEDOM:
        return None
    variances, principal_components = np.linalg.eigh(stratum.residual_products(amounts.products))
    # The largest variance that independent spots give by chance: the edge of the Marchenko-Pastur law.
    edge = (1 + np.sqrt(stratum.degrees_of_freedom / amounts.spots)) ** 2
    if variances[-1] <= edge * variances.sum() / stratum.degrees_of_freedom + _TINY:
        return None
    tightness, upper = _best_cut(principal_components[:, -1], stratum)
    in_second = stratum.averaging[upper].any(axis=0)
    indicator = in_second[:, None].astype(float)
    if not explains_much(amounts, stratum, indicator) or not _is_beyond_chance(tightness, stratum):
        return None
    share, _ = explained_share(amounts, stratum, indicator)
    in_second = _with_untrusted(amounts, stratum, in_second)
    return Split(~in_second if in_second[0] else in_second, share)


def _best_cut(scores: np.ndarray, stratum: Stratum) -> tuple[float, np.ndarray]:
    """Cut the units at the score that explains most of the scores. Return that share, and the units above the cut."""
    order = np.argsort(-scores, kind="stable")
    sizes = np.arange(1, len(scores) + 1)
    # The squared length of each upper set's indicator, once the known effects are taken out of it.
    lengths = sizes - np.sum(np.cumsum(stratum.known[order], axis=0) ** 2, axis=1)
    explained = np.cumsum(scores[order]) ** 2 / np.maximum(lengths, _TINY) / (scores @ scores)
    best = int(np.argmax(explained))
    is_one_odd_sample = min(sizes[best], len(scores) - sizes[best]) < _SMALLEST_SET
    return 0.0 if is_one_odd_sample else float(explained[best]), order[: best + 1]


def _is_beyond_chance(tightness: float, stratum: Stratum) -> bool:
    """Whether normal scores seldom fall into two sets as tight as these."""
    draws = np.random.default_rng(0).normal(size=(len(stratum.averaging), _NULL_DRAWS))
    as_tight = 1  # the study itself
    for scores in stratum.unexplained(draws).T:
        if _best_cut(scores, stratum)[0] >= tightness:
            as_tight += 1
        if as_tight > _FALSE_ALARMS * (1 + _NULL_DRAWS):
            return False
    return True


def _with_untrusted(amounts: Amounts, stratum: Stratum, in_second: np.ndarray) -> np.ndarray:
    """Put each image that took no part in the search into the set that it is nearer to."""
    took_part = stratum.averaging.any(axis=0)
    direction = stratum.unexplained(stratum.averaging @ in_second) @ stratum.averaging
    scores = amounts.products @ direction
    middle = (scores[in_second].mean() + scores[took_part & ~in_second].mean()) / 2
    return np.where(took_part, in_second, scores > middle)
