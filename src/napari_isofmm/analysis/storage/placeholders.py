"""What a saved analysis holds in place of things that are too large to store, or are code."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_isofmm.errors import InputError
from napari_isofmm.inference.protocol import Posterior, Summary
from napari_isofmm.progress import Progress


@dataclass(eq=False)
class SavedSummary:
    """A contrast's estimate and standard deviation. The rest of its `Summary` is worked out again when needed."""

    posterior: Posterior
    weights: np.ndarray
    mean: np.ndarray
    sd: np.ndarray

    def __post_init__(self) -> None:
        self._complete: Summary | None = None

    def complete(self, progress: Progress | None = None) -> Summary:
        """Return the full summary. After MCMC, the first call repeats the draws from their seed."""
        if self._complete is None:
            self._complete = self.posterior.summarise(self.weights, progress)
        return self._complete

    def quantile(self, share: float) -> np.ndarray:
        return self.complete().quantile(share)

    def exceedance(self, delta: float) -> np.ndarray:
        return self.complete().exceedance(delta)

    def positive(self) -> np.ndarray:
        return self.complete().positive()

    def band_width(self, level: float) -> float:
        return self.complete().band_width(level)


@dataclass(frozen=True, eq=False)
class UnsavedTransform:
    """The name and groups of a user's own transform."""

    name: str
    groups: np.ndarray

    def forward(self, image: np.ndarray) -> np.ndarray:
        raise InputError(
            f"This needs your own transform '{self.name}', which is code and so was not saved. "
            "Fit again with: analysis.update(transform=...)"
        )

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        return self.forward(coefficients)
