"""Find samples that look like another group than the one on their label.

Each sample is predicted twice from the other subjects: under its label, and under another. Its gain is how much the
other label lowers the squared error, at the spots where the groups differ. A sample is a suspect if its gain is clearly
above 0, and far outside the gains of its fellows. Where groups overlap, those scatter widely, and nobody is suspected.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from napari_isofmm.analysis.concerns.sheet.amounts import Amounts
from napari_isofmm.analysis.concerns.sheet.layout import Layout
from napari_isofmm.fmm.design import columns
from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.gels.filters import MAD_TO_SD
from napari_isofmm.pixelwise.subjects import group_means

_FALSE_ALARMS = 0.002  # for each study
_CLEARLY_OTHER, _PARTNER_MARGIN = 2.0, 1.0  # standard errors above a gain of 0
_CLEARLY_APART = 1.5  # standard deviations from the typical fellow to midway between the groups
_FEWEST_FELLOWS = 2  # subjects in each group
_MOST_SUSPECTS = 6  # subjects
_LARGEST_SHARE = 0.2  # of the subjects, or two: more than that is no slip of the pen
_MOST_LEVELS = 12
_LEAST_SEEN = 0.5  # of the groups' difference: an image with wider gaps is not judged
_CHANGED_SHARE, _TYPICAL_CHANGE = 0.1, 3.0  # the prior: a tenth of the spots differ, by about 3 standard deviations
_TOLERANCE, _ROUNDING = 1e-8, 1e-6


@dataclass(frozen=True, eq=False)
class Suspect:
    """The position of an `image`, its `label`, and the levels that it `resembles` more, the nearest first."""

    image: int
    label: str
    resembles: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class _Trial:
    """Other labels for one image, or exchanged labels for two conditions of one subject.

    `weights` picks the image, or takes the difference of the two conditions. `other_row` is its row of the design
    under the `new_labels`, which are given by image.
    """

    subject: int
    levels: tuple[str, str]
    weights: np.ndarray
    other_row: np.ndarray
    new_labels: dict[int, str]


@dataclass(frozen=True, eq=False)
class _Result:
    trial: _Trial
    gain: float
    error: float


def find_suspects(amounts: Amounts, layout: Layout, design: Design, factor: str) -> list[Suspect]:
    """Return the images whose level of `factor` looks wrong."""
    if design.coding is None or len(design.factors[factor]) > _MOST_LEVELS:
        return []
    labels = columns.labels(design.samples, factor)
    rows_as = {}
    for level in design.factors[factor]:
        effects = design.coding.expand(design.samples.assign(**{factor: level})) @ design.coding.basis
        rows_as[level] = np.hstack([effects, layout.blocks])
    for trials, is_paired in ((_exchanges(layout, labels, rows_as), True), (_moves(layout, labels, rows_as), False)):
        resembles: dict[int, list[str]] = {}
        for result in _search(amounts, layout, list(trials), is_paired):
            for image, level in result.trial.new_labels.items():
                resembles.setdefault(image, []).append(level)
        if resembles:
            return [Suspect(image, labels[image], tuple(resembles[image])) for image in sorted(resembles)]
    return []


def _moves(layout: Layout, labels: np.ndarray, rows_as: dict[str, np.ndarray]) -> Iterator[_Trial]:
    for image, weights in enumerate(np.eye(len(labels))):
        for level, rows in rows_as.items():
            if level != labels[image]:
                yield _Trial(layout.subjects[image], (labels[image], level), weights, rows[image], {image: level})


def _exchanges(layout: Layout, labels: np.ndarray, rows_as: dict[str, np.ndarray]) -> Iterator[_Trial]:
    for subject in np.unique(layout.subjects):
        own = layout.subjects == subject
        for first, second in itertools.combinations(sorted(set(labels[own])), 2):
            in_first, in_second = own & (labels == first), own & (labels == second)
            weights = in_first / in_first.sum() - in_second / in_second.sum()
            other_row = rows_as[second][in_first].mean(axis=0) - rows_as[first][in_second].mean(axis=0)
            new_labels = dict.fromkeys(np.flatnonzero(in_first).tolist(), second)
            new_labels |= dict.fromkeys(np.flatnonzero(in_second).tolist(), first)
            yield _Trial(subject, (first, second), weights, other_row, new_labels)


def _search(amounts: Amounts, layout: Layout, trials: list[_Trial], is_paired: bool) -> list[_Result]:
    """Set doubtful subjects aside one by one, since each blurs the groups for the rest. Then judge them."""
    most = min(_MOST_SUSPECTS, max(2, int(_LARGEST_SHARE * (layout.subjects.max() + 1))))
    doubted: list[int] = []
    while True:
        others = layout.without(np.flatnonzero(np.isin(layout.subjects, doubted)))
        results = list(_try_all(amounts, others, trials, is_paired))
        fellows = [result for result in results if result.trial.subject not in doubted]
        doubtful = [result for result in fellows if result.gain > 0]
        if not doubtful or len(doubted) == most:
            break
        doubted.append(max(doubtful, key=lambda result: result.gain / result.error).trial.subject)
    candidates = [result for result in results if result.gain > 0 and result.trial.subject in doubted]
    proven = [result for result in candidates if _stands_out(result, fellows, len(trials), is_paired)]
    # Labels are mostly exchanged, so a sample that leans the opposite way needs no proof of its own.
    vacancies = {result.trial.levels[::-1] for result in proven}
    partners = [result for result in candidates if result.trial.levels in vacancies and result not in proven]
    suspects = proven + [result for result in partners if result.gain > _PARTNER_MARGIN * result.error]
    return sorted(suspects, key=lambda result: -result.gain)


def _stands_out(result: _Result, fellows: list[_Result], trials: int, is_paired: bool) -> bool:
    """Whether the gain is above 0, and too far from those of the two groups' other samples to be one of them."""
    alike = [fellow for fellow in fellows if set(fellow.trial.levels) == set(result.trial.levels)]
    # Each group must hold together without the suspect. In a paired study, every fellow speaks for both.
    for levels in (result.trial.levels,) if is_paired else (result.trial.levels, result.trial.levels[::-1]):
        if len({fellow.trial.subject for fellow in alike if fellow.trial.levels == levels}) < _FEWEST_FELLOWS:
            return False
    gains = np.array([fellow.gain for fellow in alike])
    spread, distance = gains.std(ddof=1), result.gain - gains.mean()
    groups_are_apart = gains.max() < 0 and gains.mean() < -_CLEARLY_APART * max(spread, result.error)
    if not groups_are_apart or result.gain < _CLEARLY_OTHER * result.error:
        return False
    # The spots' noise is well known, but is too little where spots move together. The fellows show that too, roughly.
    degrees_of_freedom = len({fellow.trial.subject for fellow in alike}) - (1 if is_paired else 2)
    by_noise = special.ndtr(-distance / result.error)
    by_fellows = special.stdtr(degrees_of_freedom, -distance / max(spread, _TOLERANCE))
    return bool(max(by_noise, by_fellows) < _FALSE_ALARMS / trials)


def _try_all(amounts: Amounts, layout: Layout, trials: list[_Trial], is_paired: bool) -> Iterator[_Result]:
    if not trials or not layout.trusted.any():
        return
    rows = np.hstack([layout.effects, layout.blocks])
    cell_means = layout.averaging(layout.cells)
    owners = layout.subjects[cell_means.argmax(axis=1)]
    if is_paired:  # only the differences within a subject are used
        codes = np.unique(owners, return_inverse=True)[1]
        cell_means = cell_means - (group_means(codes) @ cell_means)[codes]
    cell_rows, cell_values = cell_means @ rows, cell_means @ amounts.clipped
    own_variance = 2 if is_paired else 1  # in units of one cell's variance
    for subject, own_trials in itertools.groupby(trials, lambda trial: trial.subject):
        others = owners != subject
        solver = np.linalg.pinv(cell_rows * others[:, None], _TOLERANCE)
        for trial in own_trials:
            wanted = np.array([trial.weights @ rows, trial.other_row])
            predictors = wanted @ solver
            if not np.allclose(predictors @ cell_rows, wanted, atol=_ROUNDING):  # no other subject has these labels
                continue
            predictions = predictors @ cell_values
            # A prediction from fewer samples errs more, and would otherwise make small groups look wrong.
            expected = np.sqrt(own_variance + np.sum(predictors**2, axis=1, keepdims=True))
            as_labelled, as_other = (trial.weights @ amounts.clipped - predictions) / expected
            known = amounts.known[trial.weights != 0].all(axis=0)
            if result := _compare(trial, as_labelled, as_other, predictions[1] - predictions[0], known):
                yield result


def _compare(
    trial: _Trial, as_labelled: np.ndarray, as_other: np.ndarray, differences: np.ndarray, known: np.ndarray
) -> _Result | None:
    """Compare the errors under two labels at the `known` spots, scaled up to what all the spots would give."""
    weights = _chance_of_differing(differences)
    information = weights * differences**2
    if information[known].sum() <= max(_LEAST_SEEN * information.sum(), _TOLERANCE):
        return None
    weights = weights * known * information.sum() / information[known].sum()
    noise = min(np.mean(as_labelled[known] ** 2), np.mean(as_other[known] ** 2))
    # The gain is the sum of weight * (a - b) * (a + b), and noise enters a + b twice.
    variance = 4 * noise * np.sum((weights * (as_labelled - as_other)) ** 2)
    return _Result(trial, weights @ (as_labelled**2 - as_other**2), np.sqrt(max(variance, _TOLERANCE)))


def _chance_of_differing(differences: np.ndarray) -> np.ndarray:
    """Weigh each spot by the chance that the groups differ there. Most spots do not, and would only add noise."""
    null_variance = max((MAD_TO_SD * np.median(np.abs(differences))) ** 2, _TOLERANCE)
    changed_variance = null_variance + _TYPICAL_CHANGE**2
    log_odds = special.logit(_CHANGED_SHARE) + np.log(null_variance / changed_variance) / 2
    return special.expit(log_odds + differences**2 * (1 / null_variance - 1 / changed_variance) / 2)
