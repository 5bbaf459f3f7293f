"""The posterior of ``method="mcmc"``: the sampler of Morris et al. (2011)."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from napari_isofmm.blocks import run_blocks, spans
from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.fmm.sampler.diagnostics import Diagnostics
from napari_isofmm.fmm.sampler.draws import Draws
from napari_isofmm.fmm.sampler.sampling import Schedule
from napari_isofmm.fmm.sampler.targets import Targets, prepare_targets
from napari_isofmm.inference.mcmc.summary import MOST_IN_BATCH, SampledSummary, summarise_draws
from napari_isofmm.progress import Progress, Silent
from napari_isofmm.stacks import Stack
from napari_isofmm.transforms.protocol import Transform
from napari_isofmm.transforms.wavelet import SquareWavelets

BURN_IN = 1000
DRAWS = 2000
THIN = 10

_BATCH_BYTES = 128 * 2**20
_FEWEST_IN_BATCH = 8
_PIXELS_PER_TASK = 2**21


@dataclass(frozen=True, eq=False)
class SampledPosterior:
    """Posterior means, and what is needed to draw the same sample again. The draws themselves are not saved.

    Attributes
    ----------
    targets, schedule
        What was sampled, and for how long with which seed.
    transform, shape, kept, mask
        The way back to images, the coefficients that were modelled, and the pixels that joint bands cover.
    means, variances
        Posterior means for the kept coefficients: ``(effects, kept)`` and ``(variances, kept)``.
    """

    targets: Targets
    schedule: Schedule
    transform: Transform
    shape: tuple[int, ...]
    kept: np.ndarray
    mask: np.ndarray | None
    means: np.ndarray
    variances: np.ndarray
    diagnostics: Diagnostics

    @functools.cached_property
    def effects(self) -> np.ndarray:
        """The posterior mean of each fixed effect, ``(effects, *shape)``."""
        return np.stack([self._image(row) for row in self.means])

    @property
    def coefficient_variances(self) -> np.ndarray:
        """The posterior mean of each variance, ``(variances, coefficients)``; 0 where compression dropped one."""
        variances = np.zeros((len(self.variances), len(self.transform.groups)))
        variances[:, self.kept] = self.variances
        return variances

    def summarise(self, weights: np.ndarray, progress: Progress | None = None) -> SampledSummary:
        """Turn every draw of ``weights @ effects`` into an image, and keep their distribution at each pixel."""
        weights = np.asarray(weights, float)
        return summarise_draws(
            self, weights, self._image(weights @ self.means), self.schedule.draws, progress or Progress()
        )

    def deviations(self, weights: np.ndarray, label: str, progress: Progress) -> Iterator[np.ndarray]:
        """Yield the contrast's draws less their mean, ``(some draws, pixels)`` at a time, in one reused array."""
        pixels, total = math.prod(self.shape), self.schedule.draws
        fit_in_memory = _BATCH_BYTES // (np.dtype(np.float32).itemsize * pixels)
        size = min(max(fit_in_memory, _FEWEST_IN_BATCH), MOST_IN_BATCH, total)
        draws_per_task = min(max(1, _PIXELS_PER_TASK // pixels), _FEWEST_IN_BATCH)
        images = np.empty((size, pixels), np.float32)
        done = 0
        for batch in self.sample.of_contrast(weights, weights @ self.means, size, progress):
            progress.report(label, done, total)
            tasks = spans(len(batch), draws_per_task)
            run_blocks(functools.partial(self._invert, batch, images), tasks, label, Silent(progress))
            yield images[: len(batch)]
            done += len(batch)
        progress.report(label, total, total)

    @functools.cached_property
    def sample(self) -> Draws:
        """The draws, which are read from where a run has kept them, or else made again from the seed."""
        return Draws(self.targets, self.schedule)

    def _image(self, values: np.ndarray) -> np.ndarray:
        coefficients = np.zeros(len(self.transform.groups))
        coefficients[self.kept] = values
        return self.transform.inverse(coefficients).reshape(self.shape)

    def _invert(self, batch: np.ndarray, images: np.ndarray, draws: slice) -> None:
        coefficients = np.zeros(len(self.transform.groups), np.float32)
        places = self.kept if len(self.kept) < len(coefficients) else slice(None)
        for draw in range(draws.start, draws.stop):
            coefficients[places] = batch[draw]
            self._inverse(coefficients, images[draw].reshape(self.shape))

    @functools.cached_property
    def _inverse(self) -> Callable[[np.ndarray, np.ndarray], None]:
        transform = self.transform
        if isinstance(transform, SquareWavelets):
            return transform.sparse_inverse(self.kept)
        return lambda coefficients, image: np.copyto(image, transform.inverse(coefficients).reshape(image.shape))


def sample_posterior(
    coefficients: Stack,
    kept: np.ndarray,
    design: Design,
    transform: Transform,
    shape: tuple[int, ...],
    *,
    burn_in: int = BURN_IN,
    draws: int = DRAWS,
    thin: int = THIN,
    seed: int = 0,
    mask: np.ndarray | None = None,
    progress: Progress | None = None,
) -> SampledPosterior:
    """Sample the mixed model of each kept coefficient under spike-and-slab priors.

    Parameters
    ----------
    coefficients, kept
        ``(images, T)`` complete values from `transform`, and the sorted indices of those to model.
    shape, mask
        The shape of one image, and where it is analysed.
    burn_in, draws, thin, seed
        After `burn_in` iterations, every `thin`-th is kept until there are `draws`.
    """
    schedule = Schedule(burn_in, draws, thin, seed)
    kept = np.asarray(kept)
    targets = prepare_targets(coefficients, kept, np.asarray(transform.groups), design, progress)
    sample = Draws(targets, schedule)
    names = (*design.names, *(f"variance of {component.name}" for component in design.components))
    means, variances, diagnostics = sample.run(names, kept, progress)
    posterior = SampledPosterior(targets, schedule, transform, tuple(shape), kept, mask, means, variances, diagnostics)
    posterior.sample.reuse(sample)
    return posterior
