"""The uncertainty of a contrast from an estimate and a t-distributed error at each pixel."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from napari_isofmm.blocks import map_blocks, run_blocks, spans
from napari_isofmm.inference.calibrated.brightness_bands import BrightnessBands, band_of, sampling_keys
from napari_isofmm.inference.calibrated.moderation import moderate
from napari_isofmm.inference.calibrated.unimodal_prior import UnimodalPrior, fit_prior
from napari_isofmm.progress import Progress

_PIXELS_PER_BLOCK = 65_536
_FEW_DF_SHARE = 0.05  # the joint band takes the degrees of freedom that only this share of pixels falls short of
_NO_BAND = np.int8(-1)
_ROOT_NODES = np.linspace(1e-3, 1, 400)  # of 1 / sqrt(degrees of freedom), in which t quantiles are smooth


@dataclass(frozen=True, eq=False)
class _Block:
    """Pixels that share a prior, with the density of each one's estimate: jointly with a true 0, and in all."""

    pixels: np.ndarray
    prior: UnimodalPrior
    data: tuple[np.ndarray, np.ndarray, np.ndarray]  # estimate, sd, degrees of freedom
    null: np.ndarray
    marginal: np.ndarray


@dataclass(frozen=True, eq=False)
class TSummary:
    """A `Summary`: t intervals, and probabilities under the fitted prior of each pixel's band (-1 for none)."""

    mean: np.ndarray
    sd: np.ndarray
    df: np.ndarray
    band: np.ndarray
    priors: tuple[UnimodalPrior, ...]

    def quantile(self, share: float) -> np.ndarray:
        """Return the value below which the contrast lies with probability `share`."""
        multiples = special.stdtrit(_ROOT_NODES**-2.0, share)
        return self.mean + self.sd * np.interp(1 / np.sqrt(self.df), _ROOT_NODES, multiples)

    def exceedance(self, delta: float) -> np.ndarray:
        """Return the probability that the contrast's size exceeds `delta`."""
        image = self._latest.get(delta)
        if image is None:
            image = self._probability(np.abs(self.mean) > delta, lambda each: each.prior.mass(*each.data, delta, delta))
            self._latest.clear()
            self._latest[delta] = image
        return image

    @functools.cached_property
    def _latest(self) -> dict[float, np.ndarray]:
        """The last `exceedance`, which a change of the FDR alone asks for again."""
        return {}

    def positive(self) -> np.ndarray:
        """Return the probability that the contrast is above 0; that of exactly 0 counts half."""
        return self._probability(
            (np.sign(self.mean) + 1) / 2, lambda block: block.prior.mass(*block.data, np.inf, 0.0) + block.null / 2
        )

    def band_width(self, level: float) -> float:
        """Return Bonferroni's multiple, which holds however the pixels are correlated."""
        df = self.df[self.band != _NO_BAND]
        if not len(df):
            return 0.0
        tail = (1 - level) / (2 * len(df))
        return float(-special.stdtrit(np.quantile(df, _FEW_DF_SHARE), tail))

    def _probability(self, without_noise: np.ndarray, mass: Callable[[_Block], np.ndarray]) -> np.ndarray:
        """Return the image of `mass` over the marginal density; pixels in no band keep `without_noise`."""
        image = without_noise.astype(float)

        def fill(block: _Block) -> None:
            image.reshape(-1)[block.pixels] = np.clip(mass(block) / block.marginal, 0, 1)

        run_blocks(fill, self._blocks, "Probabilities")
        return image

    @functools.cached_property
    def _blocks(self) -> list[_Block]:
        def prepare(job: tuple[np.ndarray, UnimodalPrior]) -> _Block:
            pixels, prior = job
            data = self.mean.ravel()[pixels], self.sd.ravel()[pixels], self.df.ravel()[pixels]
            null = prior.null_mass(*data)
            marginal = null + prior.mass(*data, 0.0, 0.0)
            return _Block(pixels, prior, data, null, np.maximum(marginal, np.finfo(float).tiny))

        members = [np.flatnonzero(self.band == index) for index in range(len(self.priors))]
        jobs = [
            (pixels[span], prior)
            for pixels, prior in zip(members, self.priors, strict=True)
            for span in spans(len(pixels), _PIXELS_PER_BLOCK)
        ]
        return list(map_blocks(prepare, jobs, "Probabilities"))


def with_leading_bits(values: np.ndarray, bits: int) -> np.ndarray:
    """Round to so many significant binary digits."""
    fractions, exponents = np.frexp(values)
    return np.ldexp(np.rint(fractions * 2**bits), exponents - bits)


def summarise_estimates(
    mean: np.ndarray,
    variance: np.ndarray,
    inflation: np.ndarray,
    df: np.ndarray,
    bands: BrightnessBands,
    moderated: bool,
    sd_bits: int | None,
    progress: Progress | None,
) -> TSummary:
    """Moderate the flat `variance`, multiply it by the `inflation` that gaps cause, and fit a prior per band."""
    noisy = variance > 0
    if moderated and noisy.any():
        chosen = slice(None) if noisy.all() else noisy  # a slice saves copying
        variance[chosen], df[chosen] = moderate(variance[chosen], df[chosen], bands.rank[chosen])
    sd = np.sqrt(variance * inflation)
    if sd_bits is not None:
        sd = with_leading_bits(sd, sd_bits)
    band = np.where(sd > 0, band_of(bands.rank, bands.cuts), _NO_BAND)

    def prior_of(index: int) -> UnimodalPrior:
        pixels = np.flatnonzero(band == index)
        if not len(pixels):
            return UnimodalPrior(1.0, np.ones(1), np.zeros(1))
        return fit_prior(
            mean.ravel()[pixels], sd[pixels], df[pixels], sampling_keys(pixels), bands.pixels_per_feature[index]
        )

    priors = tuple(map_blocks(prior_of, range(len(bands.cuts) + 1), "Calibrating probabilities", progress))
    return TSummary(mean, sd.reshape(mean.shape), df.reshape(mean.shape), band.reshape(mean.shape), priors)
