"""The share of changed proteins that a study would list, and the subjects that it needs, from its own variances."""

from __future__ import annotations

import bisect
from dataclasses import dataclass
from fractions import Fraction
from statistics import harmonic_mean

import numpy as np
from scipy import optimize, special

from napari_isofmm.fmm.design import columns
from napari_isofmm.fmm.design.matrices import Comparison, Design
from napari_isofmm.inference.calibrated.moderation import moderate

WANTED_POWER = 0.8
CHANGED_SHARE = 0.05  # of the proteins, unless the user expects another
FEWEST_SUBJECTS, MOST_SUBJECTS = 2, 1000  # in a group

_DRAWS = 8000  # imagined proteins
_QUANTILES = (np.arange(24) + 0.5) / 24  # of their standard errors, which then stand for all
_P_VALUES = np.geomspace(0.5, 1e-9, 48)  # the thresholds that are tried
_SIZES_SEARCHED = (0.01, 1000)  # usual standard errors


@dataclass(frozen=True)
class Layout:
    """How many independent subjects a study has: in all, and in each of the groups that a contrast compares.

    A paired study, or one of a covariate, is one group. Unequal groups count as their harmonic mean, which is the size
    of equal groups that are as precise.
    """

    subjects: int
    groups: int
    per_group: float
    is_balanced: bool = True

    @classmethod
    def of(cls, design: Design, comparison: Comparison) -> Layout:
        """Read the layout from a design."""
        _, first_image, subject = np.unique(design.subjects, return_index=True, return_inverse=True)
        factors = [comparison.factor] if comparison.factor else [f for f in design.factors if f not in design.unasked]
        levels = [columns.labels(design.samples, factor) for factor in factors]
        between_subjects = [each for each in levels if (each == each[first_image][subject]).all()]
        cells = [tuple(each[image] for each in between_subjects) for image in first_image]
        sizes = {cell: cells.count(cell) for cell in set(cells)}
        sides = [(comparison.higher,), (comparison.lower,)]
        compared = [sizes[side] for side in sides] if set(sides) <= sizes.keys() else list(sizes.values())
        return cls(len(cells), len(sizes), float(harmonic_mean(map(Fraction, compared))), len(set(compared)) == 1)

    def degrees_of_freedom(self, per_group: float) -> float:
        """Return what a study grown or shrunk to this size leaves for estimating a variance."""
        return max(self.subjects * per_group / self.per_group - self.groups, 1)


class Forecast:
    """Studies of other sizes, with the design, the repeats and the variances of one that was done.

    Parameters
    ----------
    errors, df
        Each protein's moderated standard error in the contrast, and its degrees of freedom.
    layout
        The size of the study that was done.
    fdr, share
        The false discovery rate of the list, and the share of the proteins that change.
    """

    def __init__(self, errors: np.ndarray, df: np.ndarray, layout: Layout, fdr: float, share: float) -> None:
        self.layout, self.fdr, self.share = layout, fdr, share
        # The true variances are drawn from their posteriors, so a small pilot's luck is not taken at face value.
        drawn = np.linspace(0, len(errors), _DRAWS, endpoint=False).astype(int)
        self._variances = errors[drawn] ** 2 * df[drawn] / np.random.default_rng(0).chisquare(df[drawn])
        self._usual_error = float(np.median(errors))
        self._by_size: dict[float, tuple[np.ndarray, float]] = {}

    def power(self, change: float, per_group: float, least_change: float) -> float:
        """Return the share that would be listed of the proteins that change by `change`, in log2.

        A protein is listed if its estimate reaches both `least_change` and some number of standard errors. That number
        is the smallest at which the expected list holds its FDR (Liu and Hwang 2007).
        """
        errors, df = self._errors(per_group)
        thresholds = np.maximum(-special.stdtrit(df, _P_VALUES / 2)[:, None], least_change / errors)
        found = special.stdtr(df, change / errors - thresholds).mean(axis=1)
        false = 2 * special.stdtr(df, -thresholds).mean(axis=1)
        true_to_false = self.share * found / np.maximum((1 - self.share) * false, np.finfo(float).tiny)
        # The odds rise with the threshold, as the share that is found falls.
        log_odds = np.maximum.accumulate(np.log(np.maximum(true_to_false, np.finfo(float).tiny)))
        return float(np.interp(np.log((1 - self.fdr) / self.fdr), log_odds, found, right=0))

    def subjects_needed(self, change: float, least_change: float) -> int | None:
        """Return the fewest subjects in a group that give `WANTED_POWER`, or None if no likely number does."""
        if change <= least_change:  # half of the estimates fall short, however precise they are
            return None

        def is_enough(per_group: int) -> bool:
            return self.power(change, per_group, least_change) >= WANTED_POWER

        enough = FEWEST_SUBJECTS
        while not is_enough(enough):
            if enough == MOST_SUBJECTS:
                return None
            enough = min(2 * enough, MOST_SUBJECTS)
        return bisect.bisect_left(range(enough), True, lo=max(enough // 2, FEWEST_SUBJECTS), key=is_enough)

    def detectable(self, per_group: float, least_change: float) -> float:
        """Return the smallest change that is found with `WANTED_POWER`; infinity if none is."""

        def surplus(change: float) -> float:
            return self.power(change, per_group, least_change) - WANTED_POWER

        smallest, largest = least_change + self._usual_error * np.array(_SIZES_SEARCHED)
        if surplus(largest) < 0:
            return np.inf
        if surplus(smallest) > 0:
            return float(smallest)
        return float(optimize.brentq(surplus, smallest, largest, rtol=1e-3))

    def _errors(self, per_group: float) -> tuple[np.ndarray, float]:
        """Return the moderated standard errors that a study of this size would report, and their degrees of freedom."""
        if per_group not in self._by_size:
            own_df = self.layout.degrees_of_freedom(per_group)
            luck = np.random.default_rng(1).chisquare(own_df, _DRAWS) / own_df
            estimated = self._variances * self.layout.per_group / per_group * luck
            variances, df = moderate(estimated, np.full(_DRAWS, own_df), rank=np.zeros(_DRAWS))
            self._by_size[per_group] = np.sqrt(np.quantile(variances, _QUANTILES)), float(np.median(df))
        return self._by_size[per_group]
