"""One comparison from a fitted model: its images, probabilities and regions."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from napari_isofmm.errors import InputError, IsofmmWarning, check_share
from napari_isofmm.fmm.design.comparisons import Comparison
from napari_isofmm.inference.protocol import Summary
from napari_isofmm.inference.regions import Regions, fdr_threshold, fold_columns, label_regions, place_columns

FOLD_CHANGE = 1.5
FOLD_CHANGES = (1.25, 1.5, 2.0)
FDR = 0.10
LEVEL = 0.95
QUANTILES = (0.005, 0.01, 0.025, 0.975, 0.99, 0.995)

_ABSURD_LOG2 = 20  # a million-fold
_ABSURD_SHARE = 0.02  # of the pixels
_SOME_PIXELS = slice(None, None, 97)  # a prime step, which no width of image lines up with


@dataclass(frozen=True, eq=False)
class Contrast:
    """The difference between groups, or another combination of effects, at every pixel.

    Outside the model's mask, estimates are NaN and probabilities are 0.

    Attributes
    ----------
    comparison
        The contrast's `text` and `weights`.

    Examples
    --------
    >>> import numpy as np, napari_isofmm as iso
    >>> curves = np.random.default_rng(0).normal(0, 0.2, (8, 64))
    >>> curves[4:, 16:32] += 2
    >>> study = iso.Study(curves, {"group": ["control"] * 4 + ["treated"] * 4})
    >>> contrast = iso.fit(study, "group").contrast("treated - control")
    >>> low, high = contrast.interval()
    >>> bool(low[24] < 2 < high[24]), bool(contrast.band()[0][24] < low[24])
    (True, True)
    >>> contrast.probability(fold_change=2)[[24, 50]].round(1).tolist()
    [1.0, 0.0]
    >>> round(float(contrast.positive()[24]), 1)
    1.0
    >>> list(contrast.quantiles([0.1, 0.9])), list(contrast.probabilities([1.5, 2]))
    ([0.1, 0.9], [1.5, 2])
    """

    comparison: Comparison
    summary: Summary
    mask: np.ndarray
    coordinates: Mapping[str, np.ndarray]

    def __repr__(self) -> str:
        return f"Contrast('{self.comparison.text}')"

    @functools.cached_property
    def mean(self) -> np.ndarray:
        """The estimate: a log2 fold change, for log2 data."""
        return self._masked(self.summary.mean)

    @functools.cached_property
    def sd(self) -> np.ndarray:
        """The estimate's standard deviation."""
        return self._masked(self.summary.sd)

    def interval(self, level: float = LEVEL) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper image of an interval that holds at each pixel with probability `level`.

        Returns
        -------
        low, high : numpy.ndarray
            Quantiles of each pixel's own distribution, with equal tails.

        Raises
        ------
        InputError
            If `level` is not between 0 and 1.
        """
        tail = (1 - check_share("level", level)) / 2
        return self._masked(self.summary.quantile(tail)), self._masked(self.summary.quantile(1 - tail))

    def quantiles(self, shares: Sequence[float] = QUANTILES) -> dict[float, np.ndarray]:
        """Return an image for each quantile.

        Returns
        -------
        dict
            The images, by their `shares`.

        Raises
        ------
        InputError
            If a share is not between 0 and 1.
        """
        return {share: self._masked(self.summary.quantile(check_share("quantile", share))) for share in shares}

    def band(self, level: float = LEVEL) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper image of a band that holds at all pixels at once.

        Returns
        -------
        low, high : numpy.ndarray
            The estimate, less and plus one multiple of its standard deviation.

        Raises
        ------
        InputError
            If `level` is not between 0 and 1.
        """
        half_width = self.summary.band_width(check_share("level", level)) * self.sd
        return self.mean - half_width, self.mean + half_width

    def probability(self, fold_change: float | None = None, *, delta: float | None = None) -> np.ndarray:
        """Return the probability of a difference, either way, beyond `fold_change` (1.5 by default).

        For values that are not log2, give the difference that matters as `delta`, in their units.

        Returns
        -------
        numpy.ndarray
            The posterior probability at each pixel.

        Raises
        ------
        InputError
            If both are given, the fold change is below 1, or `delta` is negative.
        """
        if delta is None:
            check_log2(self.summary.mean.ravel()[_SOME_PIXELS][self.mask.ravel()[_SOME_PIXELS]])
        return self._masked(self.summary.exceedance(effect_size(fold_change, delta)), 0.0)

    def probabilities(self, fold_changes: Sequence[float] = FOLD_CHANGES) -> dict[float, np.ndarray]:
        """Return `probability` for several fold changes.

        Returns
        -------
        dict
            The images, by their fold changes.

        Raises
        ------
        InputError
            If a fold change is below 1.
        """
        return {fold_change: self.probability(fold_change) for fold_change in fold_changes}

    def positive(self) -> np.ndarray:
        """Return the probability that the contrast is above 0; one half where nothing is known.

        Returns
        -------
        numpy.ndarray
            The posterior probability at each pixel.
        """
        return self._masked(self.summary.positive(), 0.5)

    def regions(
        self,
        fold_change: float | None = None,
        fdr: float | None = None,
        *,
        delta: float | None = None,
        cost_ratio: float | None = None,
    ) -> Regions:
        """Flag the regions that differ, by the rule that counts pixels.

        Pixels are taken in order of their probability, for as long as the mean chance of a false one stays within
        `fdr`. Touching pixels that move the same way form a region. For a list of proteins, use `analyze`.

        Parameters
        ----------
        fold_change, delta
            The smallest difference that matters, as in `probability`.
        fdr
            The expected share of flagged pixels whose true difference is smaller than that; 0.10 by default.
        cost_ratio
            Instead of `fdr`: how many missed pixels are as costly as one flagged in error.

        Returns
        -------
        Regions
            Their labels, and a table with a row for each.

        Raises
        ------
        InputError
            If a limit is out of range, or is given in both of its forms.

        References
        ----------
        Morris, Baladandayuthapani, Herrick, Sanna and Gutstein (2011), Annals of Applied Statistics,
        doi:10.1214/10-AOAS407.

        Examples
        --------
        >>> import numpy as np, napari_isofmm as iso
        >>> curves = np.random.default_rng(0).normal(0, 0.2, (8, 64))
        >>> curves[4:, 16:32] += 2
        >>> study = iso.Study(curves, {"group": ["control"] * 4 + ["treated"] * 4})
        >>> contrast = iso.fit(study, "group").contrast("treated - control")
        >>> contrast.regions(fold_change=2, fdr=0.05).labels[[24, 50]].tolist()
        [1, 0]
        """
        size = effect_size(fold_change, delta)
        probability = self.probability(fold_change, delta=delta)
        if cost_ratio is None:
            fdr = check_share("false discovery rate", FDR if fdr is None else fdr)
            threshold = fdr_threshold(probability, fdr)
        elif fdr is not None or not 0 < cost_ratio < np.inf:
            raise InputError("Give either fdr, or a cost_ratio above 0, such as 3 if a false find costs three misses.")
        else:
            threshold = cost_ratio / (1 + cost_ratio)
        labels, peaks = label_regions(probability >= threshold, self.mean, probability)
        if delta is None:
            fold_change = FOLD_CHANGE if fold_change is None else float(fold_change)
        table = self._table(labels, peaks, probability, folds=delta is None)
        return Regions(labels, table, threshold, probability, size, fold_change, fdr, self.comparison, cost_ratio)

    def at_pixels(self, pixels: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the estimate and the ends of its 95 % interval at some flat positions."""
        return tuple(image.ravel()[pixels] for image in (self.mean, *self._table_interval))

    @functools.cached_property
    def _table_interval(self) -> tuple[np.ndarray, np.ndarray]:
        return self.interval()

    def _table(self, labels: np.ndarray, peaks: np.ndarray, probability: np.ndarray, *, folds: bool) -> pd.DataFrame:
        effect, low, high = self.at_pixels(peaks)
        columns = place_columns(labels, peaks, self.coordinates)
        columns["peak_probability"] = np.zeros(len(peaks))
        inside = np.flatnonzero(labels > 0)
        np.maximum.at(columns["peak_probability"], labels.ravel()[inside] - 1, probability.ravel()[inside])
        if folds:
            columns |= fold_columns(effect, low, high)
        columns["higher_in"] = np.where(effect > 0, self.comparison.higher, self.comparison.lower)
        return pd.DataFrame(columns | {"effect": effect, "effect_low": low, "effect_high": high})

    def _masked(self, image: np.ndarray, outside: float = np.nan) -> np.ndarray:
        return np.where(self.mask, image, outside)


def effect_size(fold_change: float | None, delta: float | None) -> float:
    """Return the smallest difference that matters, in the units of the data."""
    if delta is not None:
        if fold_change is not None:
            raise InputError(
                "Give either a fold change (for log2 values) or delta (in the data's own units), not both."
            )
        if not (isinstance(delta, Real) and 0 <= delta < np.inf):
            raise InputError(f"delta must be a number of at least 0, not {delta!r}.")
        return float(delta)
    fold_change = FOLD_CHANGE if fold_change is None else fold_change
    if not (isinstance(fold_change, Real) and 1 <= fold_change < np.inf):
        raise InputError(
            f"The fold change must be a number of at least 1, not {fold_change!r}. "
            "1.5 finds both rises and falls of 1.5-fold."
        )
    return float(np.log2(fold_change))


def check_log2(effects: np.ndarray) -> None:
    """Warn if a fold change is asked of differences that cannot be log2."""
    if np.count_nonzero(np.abs(effects) > _ABSURD_LOG2) > _ABSURD_SHARE * len(effects):
        warnings.warn(
            "A fold change needs log2 values, and these differences are far too large for that. Prepare the "
            "images with preprocess first, or give delta= in their own units.",
            IsofmmWarning,
            stacklevel=3,
        )
