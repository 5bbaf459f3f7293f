"""Allow for gaps after sampling: the sampler saw predictions there, which pass for evidence.

At each incomplete pixel the posterior is widened by the ratio of the contrast's standard errors from a mixed model
with the gaps and one with the predictions, and its probabilities come from a normal distribution.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.fmm.sampler.diagnostics import Diagnostics
from napari_isofmm.inference.coverage import fit_incomplete
from napari_isofmm.inference.mcmc.posterior import SampledPosterior
from napari_isofmm.inference.protocol import Summary
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import Stack


@dataclass(frozen=True, eq=False)
class PosteriorWithGaps:
    """A sampled `Posterior`, and two covariances of the effects at each incomplete pixel: with gaps, and filled."""

    sampled: SampledPosterior
    pixels: np.ndarray
    with_gaps: np.ndarray
    filled: np.ndarray

    @property
    def effects(self) -> np.ndarray:
        return self.sampled.effects

    @property
    def coefficient_variances(self) -> np.ndarray:
        return self.sampled.coefficient_variances

    @property
    def diagnostics(self) -> Diagnostics:
        return self.sampled.diagnostics

    def summarise(self, weights: np.ndarray, progress: Progress | None = None) -> Summary:
        honest, apparent = self.with_gaps @ weights @ weights, self.filled @ weights @ weights
        stretch = np.ones(self.sampled.shape)
        stretch.flat[self.pixels] = np.sqrt(np.divide(honest, apparent, out=np.ones_like(honest), where=apparent > 0))
        return _SummaryWithGaps(self.sampled.summarise(weights, progress), np.maximum(stretch, 1))


@dataclass(frozen=True, eq=False)
class _SummaryWithGaps:
    """A `Summary` whose spread is multiplied by `stretch`, which is 1 at complete pixels."""

    narrow: Summary
    stretch: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return self.narrow.mean

    @property
    def sd(self) -> np.ndarray:
        return self.narrow.sd * self.stretch

    def quantile(self, share: float) -> np.ndarray:
        return self.mean + self.stretch * (self.narrow.quantile(share) - self.mean)

    def exceedance(self, delta: float) -> np.ndarray:
        below = 1 - self._above(-delta)
        return np.where(self.stretch > 1, self._above(delta) + below, self.narrow.exceedance(delta))

    def positive(self) -> np.ndarray:
        return np.where(self.stretch > 1, self._above(0.0), self.narrow.positive())

    def band_width(self, level: float) -> float:
        return self.narrow.band_width(level)

    def _above(self, value: float) -> np.ndarray:
        return special.ndtr((self.mean - value) / np.maximum(self.sd, 1e-150, dtype=float))


def allow_for_gaps(
    sampled: SampledPosterior,
    filled: Stack,
    original: Stack,
    incomplete: np.ndarray,
    design: Design,
    progress: Progress | None,
) -> PosteriorWithGaps:
    """Measure how much the gaps of `original` cost at each incomplete pixel."""

    def covariance(gaps_from: Stack) -> np.ndarray:
        fits = fit_incomplete(filled, gaps_from, incomplete, design, progress)
        return np.concatenate([fit.covariance for _, fit in fits])

    return PosteriorWithGaps(sampled, np.flatnonzero(incomplete), covariance(original), covariance(filled))
