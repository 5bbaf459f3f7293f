"""The default method: shrink in the transformed space, and measure the uncertainty in pixel space.

A spot varies as a whole, so its coefficients are correlated, and adding up their variances understates the
uncertainty just where the proteins are. Each image is therefore filtered as the effects were, and the mixed model is
fitted again at every pixel.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from napari_isofmm.blocks import map_blocks, spans
from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.fmm.reml.solvers import Solver, make_solver
from napari_isofmm.fmm.shrinkage import shrinkage
from napari_isofmm.inference.blockwise import fit_blocks, map_images, read_run, row_runs
from napari_isofmm.inference.calibrated.brightness_bands import BrightnessBands, make_bands, single_band
from napari_isofmm.inference.calibrated.t_summary import TSummary, summarise_estimates
from napari_isofmm.inference.coverage import Coverage, fit_incomplete
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import Stack
from napari_isofmm.transforms.protocol import Transform

_PIXELS_PER_BLOCK = 65_536
_LEAST_RESPONSE = 0.01  # of a coefficient to noise of size 1
_MOST_CORRELATION = 0.2  # between the errors of a contrast and of the mean image


@dataclass(frozen=True, eq=False)
class Gaps:
    """The incomplete pixels: their flat positions, the covariance of their effects, and their share of the df."""

    pixels: np.ndarray
    covariance: np.ndarray
    df_share: np.ndarray


@dataclass(frozen=True, eq=False)
class CalibratedPosterior:
    """Shrunk effects with variance components at each pixel; it is a `Posterior`."""

    design: Design
    effects: np.ndarray
    coefficient_variances: np.ndarray
    pixel_variances: np.ndarray
    gaps: Gaps
    varying: np.ndarray
    bands: BrightnessBands
    moderated: bool
    sd_bits: int | None = None  # the significant bits to which a contrast's standard deviations are rounded

    @functools.cached_property
    def _solver(self) -> Solver:
        return make_solver(self.design, self.varying.size)

    def summarise(self, weights: np.ndarray, progress: Progress | None = None) -> TSummary:
        """Summarise the contrast ``weights @ effects``."""
        variances = self.pixel_variances.reshape(len(self.pixel_variances), -1)
        solver = self._solver
        parts = map_blocks(
            lambda block: solver.contrast_variance(weights, variances[:, block]),
            spans(variances.shape[1], _PIXELS_PER_BLOCK),
            "Estimating the contrast",
            progress,
        )
        variance, df = (np.concatenate(each) for each in zip(*parts, strict=True))

        # At incomplete pixels the complete design's variance is too small, and its degrees of freedom too many.
        incomplete, inflation = self.gaps.pixels, np.ones(len(variance))
        with_gaps, without = self.gaps.covariance @ weights @ weights, variance[incomplete]
        inflation[incomplete] = np.divide(with_gaps, without, out=np.ones(len(without)), where=without > 0)
        df[incomplete] = np.maximum(df[incomplete] * self.gaps.df_share, 1)

        bands = single_band(self.bands) if _follows_intensity(self.design, weights) else self.bands
        mean = np.einsum("p,p...->...", weights, self.effects)
        variance[~self.varying.ravel()] = 0
        return summarise_estimates(mean, variance, inflation, df, bands, self.moderated, self.sd_bits, progress)


def fit_calibrated(
    coefficients: Stack,
    kept: np.ndarray | None,
    transform: Transform,
    images: Stack,
    coverage: Coverage,
    design: Design,
    *,
    moderated: bool,
    progress: Progress | None,
) -> CalibratedPosterior:
    """Fit the transformed `images`; `kept` lists the coefficients that compression left."""
    shape, total = images.shape[1:], coefficients.shape[1]
    chosen = np.ones(total, bool) if kept is None else np.isin(np.arange(total), kept)

    # 1. Fit each coefficient.
    runs = [run for run in row_runs(coefficients) if chosen[run].any()]
    blocks = (coefficients[:, run] if kept is None else coefficients[:, run][:, chosen[run]] for run in runs)
    solver = make_solver(design, int(chosen.sum()))
    fit = fit_blocks(solver, blocks, len(runs), "Fitting the model", progress)
    variances = np.zeros((len(fit.variances), total))
    variances[:, chosen] = fit.variances

    # 2. Shrink its effects, and transform them back.
    factors, variance_factors = np.zeros(total), np.zeros(total)
    groups, genuine = np.asarray(transform.groups)[chosen], _genuine(transform, coverage)[chosen]
    df = _least_df(solver, design)
    factors[chosen], variance_factors[chosen] = shrinkage(fit.wald, groups, genuine, len(fit.effects), df)

    def effect_image(effect: np.ndarray) -> np.ndarray:
        shrunk = factors.copy()
        shrunk[chosen] *= effect
        return transform.inverse(shrunk.astype(images.dtype)).reshape(shape)

    effects = np.array(list(map_blocks(effect_image, list(fit.effects), "Making the effect images", progress)), float)
    del fit
    if coverage.constant.any():
        _restore_constants(effects, images, coverage.constant, design)

    # 3. Filter each image, so that each coefficient varies as much as its shrunk effects do. Correlations are kept.
    gain = np.sqrt(variance_factors).astype(coefficients.dtype)

    def filtered_image(index: int) -> np.ndarray:
        return transform.inverse(coefficients[index] * gain).reshape(shape)

    filtered = map_images(filtered_image, len(images), shape, images.dtype, "Filtering the images", progress)

    # 4. Fit each pixel of those images, for its variance components.
    runs = row_runs(filtered)
    blocks = (read_run(filtered, run) for run in runs)
    by_pixel = fit_blocks(make_solver(design, coverage.mask.size), blocks, len(runs), "Measuring variation", progress)
    pixel_variances = by_pixel.variances.reshape(-1, *shape)
    gaps = _refit_gaps(filtered, images, coverage, design, pixel_variances, progress)

    # 5. Sort the pixels by brightness, for the priors of any contrast.
    varying = coverage.mask & ~coverage.constant
    mean_image = np.tensordot(design.x.mean(axis=0), effects, 1)
    bands = make_bands(mean_image, varying, filtered, design)
    return CalibratedPosterior(design, effects, variances, pixel_variances, gaps, varying, bands, moderated)


def _genuine(transform: Transform, coverage: Coverage) -> np.ndarray:
    """Find the coefficients that owe next to nothing to filled-in pixels: those that noise there does not move."""
    filled = ~coverage.mask | coverage.incomplete
    if not filled.any():
        return np.ones(len(transform.groups), bool)
    noise = np.random.default_rng(0).standard_normal(filled.shape, np.float32)
    noise[~filled] = 0
    return np.abs(transform.forward(noise)) < _LEAST_RESPONSE


def _least_df(solver: Solver, design: Design) -> float:
    """Return the degrees of freedom of the mean image, which counts subjects, not their repeats."""
    equal_shares = np.array([[1 / np.sum(each.loading**2)] for each in design.components])
    weights = design.x.mean(axis=0)
    if not weights.any():  # centred columns have no mean image, so their sum stands in
        weights = np.ones(len(weights))
    _, df = solver.contrast_variance(weights, equal_shares)
    return float(df[0])


def _refit_gaps(
    filtered: Stack, images: Stack, coverage: Coverage, design: Design, variances: np.ndarray, progress: Progress | None
) -> Gaps:
    """Replace the variances of incomplete pixels, since filled-in values would pass for evidence."""
    effects = design.x.shape[1]
    covariances, shares = [np.empty((0, effects, effects))], [np.empty(0)]
    if coverage.incomplete.any():
        for run, fit in fit_incomplete(filtered, images, coverage.incomplete, design, progress):
            variances[:, run][:, coverage.incomplete[run]] = fit.variances
            covariances.append(fit.covariance)
            shares.append(fit.df_share)
    return Gaps(np.flatnonzero(coverage.incomplete), np.concatenate(covariances), np.concatenate(shares))


def _restore_constants(effects: np.ndarray, images: Stack, constant: np.ndarray, design: Design) -> None:
    """Undo what shrinkage spreads from their neighbours into pixels that are the same in every image."""
    values = images[0][constant]
    for index in range(1, len(images)):  # take each value from the first image that has it
        if not np.isnan(values).any():
            break
        values = np.fmax(values, images[index][constant])
    effects_of_one = np.linalg.lstsq(design.x, np.ones(len(images)), rcond=None)[0]
    effects[:, constant] = np.outer(effects_of_one, values)


def _follows_intensity(design: Design, weights: np.ndarray) -> bool:
    """Whether the contrast's errors move with the mean image's, so that sorting by intensity would select on them."""
    loadings = weights @ np.linalg.pinv(design.x)
    overlap_with_mean = abs(loadings.sum()) / np.sqrt(len(loadings))
    return bool(overlap_with_mean > _MOST_CORRELATION * np.linalg.norm(loadings))
