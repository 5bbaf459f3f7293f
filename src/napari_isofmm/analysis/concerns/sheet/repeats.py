"""Find repeats of one sample that the sheet does not mention.

Two subjects of one group lie apart by the sum of their own variances, which their distances from the rest of the group
give away. Repeats lie much closer than that. Unlike a batch, what they share is not found in any other group.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.sparse.csgraph import connected_components

from napari_isofmm.analysis.concerns.sheet.amounts import Amounts
from napari_isofmm.analysis.concerns.sheet.layout import Layout, span
from napari_isofmm.fmm.design import columns
from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.pixelwise.subjects import group_means

_LARGEST_RATIO = 0.6  # of the squared distance between repeats to that expected
_FALSE_ALARMS = 0.001  # for each study
_VARIANCE_OF_A_SQUARE = 3.0  # relative; 2 for normal values, but spots have heavier tails
_FEWEST_IN_GROUP = 4
_SHARED_CAUSE = 0.45  # the correlation with an image of another group, from which a set is a batch
_LEAST_OVERLAP = 0.5  # of the spots, that two images must both show
_QUIET_SHARE = 1 / 3  # of the spots: at least so many are taken not to respond to a treatment
_LEAST_RATIO = 2.0
_LEAST_EXCESS, _EXCESS_MARGIN = 1.4, 5.0  # in standard deviations of one image; the margin is for few spots
_PRIOR_DEGREES_OF_FREEDOM = 4
_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class Repeats:
    """The positions of `images` that look like one sample, and the `ratio` of their variance to that expected."""

    images: np.ndarray
    ratio: float


@dataclass(frozen=True)
class BroadDifference:
    """The `ratio` of two groups' differences at the quietest spots to what chance gives; NaN if it is not known.

    It `is_clear` if a treatment that changed a third of the spots would seldom give as much.
    """

    ratio: float = np.nan
    is_clear: bool = False


def find_repeats(amounts: Amounts, layout: Layout, design: Design) -> list[Repeats]:
    """Return the sets of subjects of one group that are far more alike than the others."""
    averaging = layout.averaging(layout.cells)
    first_images = averaging.argmax(axis=1)
    groups = _group_codes(design)[first_images]
    values, known = averaging @ amounts.clipped, averaging @ ~amounts.known == 0
    are_explained = _share_a_block(layout.blocks[first_images])
    means = group_means(np.unique(groups, return_inverse=True)[1])
    residuals = values - (means.T > 0) @ means @ values

    compared = []
    for group in np.flatnonzero(np.bincount(groups) >= _FEWEST_IN_GROUP):
        members = np.flatnonzero(groups == group)
        ratios = _distance_ratios(values[members], known[members])
        ratios[are_explained[np.ix_(members, members)]] = np.nan
        compared.append((group, members, ratios))
    if not compared:
        return []
    limit = _limit(np.concatenate([ratios[np.triu_indices(len(ratios), 1)] for *_, ratios in compared]), amounts.spots)

    found = []
    for group, members, ratios in compared:
        _, sets = connected_components(ratios < limit)
        for code in np.flatnonzero(np.bincount(sets) > 1):
            inside, outside = members[sets == code], members[sets != code]
            ratio = np.nanmean(ratios[np.ix_(sets == code, sets == code)][np.triu_indices(len(inside), 1)])
            if ratio < limit and len(outside):
                shared = values[inside].mean(axis=0) - values[outside].mean(axis=0)
                if not _is_seen_in(shared, residuals[groups != group]):
                    found.append(Repeats(np.flatnonzero(averaging[inside].any(axis=0)), float(ratio)))
    return sorted(found, key=lambda each: each.images[0])


def broad_difference(amounts: Amounts, design: Design, factor: str) -> BroadDifference:
    """Measure how much the baseline of `factor` and the level nearest to it differ, where they differ least."""
    basis = span(design.x)
    left = len(design.x) - basis.shape[1]
    variances = np.sum((amounts.values - basis @ (basis.T @ amounts.values)) ** 2, axis=0) / left
    prior = _PRIOR_DEGREES_OF_FREEDOM
    scaled = amounts.values / np.sqrt((left * variances + prior * np.median(variances)) / (left + prior) + _TINY)
    chance_width = 2 * special.stdtrit(left + prior, 0.5 + _QUIET_SHARE / 2)
    measured = []
    for text in design.questions.against_baseline(factor):
        if design.can_estimate(text):
            estimator = design.contrast(text).weights @ np.linalg.pinv(design.x)
            error = np.linalg.norm(estimator)
            ratio = _narrowest_width(estimator @ scaled / error) / chance_width
            excess = error * np.sqrt(max(ratio**2 - 1, 0))
            least_excess = _LEAST_EXCESS + _EXCESS_MARGIN / np.sqrt(amounts.spots)
            measured.append(BroadDifference(ratio, bool(ratio >= _LEAST_RATIO and excess >= least_excess)))
    return min(measured, key=lambda each: each.ratio, default=BroadDifference())


def _limit(ratios: np.ndarray, spots: int) -> float:
    """Return the ratio below which a pair stands apart from the other pairs.

    Real proteins vary together, so that unrelated samples scatter far more widely than the number of spots predicts.
    """
    unrelated = np.log(ratios[ratios >= _LARGEST_RATIO])
    if not len(unrelated):
        return 0.0
    spread = max(np.sqrt(_VARIANCE_OF_A_SQUARE / spots), unrelated.std())
    margin = -special.ndtri(_FALSE_ALARMS / len(ratios)) * spread
    return float(min(_LARGEST_RATIO, np.exp(unrelated.mean() - margin)))


def _group_codes(design: Design) -> np.ndarray:
    """Return a code for each image's levels, and for its doses where those have replicates."""
    doses = [name for name in design.covariates if 2 * design.samples[name].nunique() <= len(design.x)]
    names = (*design.factors, *doses)
    if not names:
        return np.zeros(len(design.x), int)
    return np.unique(columns.joint_labels(design.samples, names), return_inverse=True)[1]


def _share_a_block(blocks: np.ndarray) -> np.ndarray:
    """Return, for every two units, whether they lie in one known batch, cage or DIGE gel."""
    indicators = blocks[:, np.isin(blocks, (0, 1)).all(axis=0)]
    return indicators @ indicators.T > 0


def _distance_ratios(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return every two units' mean squared difference, over what their distances from the others predict; or NaN."""
    present = known.astype(float)
    values = values * present
    overlap = present @ present.T
    one_sided = values**2 @ present.T
    distances = (one_sided + one_sided.T - 2 * values @ values.T) / np.maximum(overlap, 1)
    others, totals = len(values) - 2, distances.sum(axis=1)
    to_others = (totals[:, None] - distances) / others
    among_others = (totals.sum() - 2 * (totals[:, None] + totals - distances)) / (others * (others - 1))
    # The first estimate allows for two quiet gels. The limit guards against one very noisy gel among the others.
    expected = np.minimum(to_others + to_others.T - among_others, np.minimum(to_others, to_others.T))
    is_judged = (overlap >= _LEAST_OVERLAP * values.shape[1]) & (expected > _TINY)
    return np.where(is_judged, distances / np.maximum(expected, _TINY), np.nan)


def _is_seen_in(pattern: np.ndarray, residuals: np.ndarray) -> bool:
    lengths = np.linalg.norm(residuals, axis=1) * np.linalg.norm(pattern)
    return bool((np.abs(residuals @ pattern) > _SHARED_CAUSE * lengths + _TINY).any())


def _narrowest_width(values: np.ndarray) -> float:
    """Return the width of the narrowest interval that holds the quiet share of the values."""
    ordered, count = np.sort(values), int(_QUIET_SHARE * len(values))
    return float(np.min(ordered[count:] - ordered[:-count]))
