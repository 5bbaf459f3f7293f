"""What a fitting method hands to `Model`, so that all of them give the same kind of result."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from napari_isofmm.progress import Progress


class Summary(Protocol):
    """The uncertainty of one contrast. Every array is shaped like one image."""

    @property
    def mean(self) -> np.ndarray:
        """The estimate."""

    @property
    def sd(self) -> np.ndarray:
        """Its standard deviation."""

    def quantile(self, share: float) -> np.ndarray:
        """Return the value below which the contrast lies with probability `share`."""

    def exceedance(self, delta: float) -> np.ndarray:
        """Return the probability that the contrast's size exceeds `delta`."""

    def positive(self) -> np.ndarray:
        """Return the probability that the contrast is above 0."""

    def band_width(self, level: float) -> float:
        """Return m such that mean ± m sd holds at all pixels at once with probability `level`."""


class Posterior(Protocol):
    """All that a method keeps after fitting."""

    @property
    def effects(self) -> np.ndarray:
        """The fixed effects, ``(columns of X, *shape)``."""

    @property
    def coefficient_variances(self) -> np.ndarray:
        """The variance components, ``(variances, coefficients)``; 0 where compression dropped one."""

    def summarise(self, weights: np.ndarray, progress: Progress | None = None) -> Summary:
        """Summarise the contrast ``weights @ effects``."""
