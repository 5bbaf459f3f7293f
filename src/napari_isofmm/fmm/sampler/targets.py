"""From coefficients to the posterior that the chains sample: maximum likelihood, scaling and priors."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_isofmm.blocks import map_blocks, spans
from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.fmm.reml.solvers import Solver, make_solver
from napari_isofmm.fmm.sampler.chain import Likelihood
from napari_isofmm.fmm.sampler.general import GeneralReducer
from napari_isofmm.fmm.sampler.rotated import RotatedReducer, common_rotation
from napari_isofmm.fmm.sampler.spike_slab import priors_by_group
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import Stack

_BLOCK = 2048
_ROUNDING = 4  # variation within this many units in the last place is none
# An inverse-gamma prior needs a positive centre, but maximum likelihood often gives 0.
_LEAST_SHARE_OF_RESIDUAL = 0.01
_LEAST_SHARE_OF_TOTAL = 1e-8


@dataclass(frozen=True, eq=False)
class Targets:
    """The posterior of k coefficients, with all that is needed to sample it again without the images.

    Attributes
    ----------
    likelihood, statistics
        The reduced design and ``(rows, k)`` data, in the chains' units.
    estimates
        The maximum-likelihood effects, ``(effects, k)``, in the data's units.
    scales
        Each coefficient's standard deviation; 0 for a constant one, whose effects are known.
    effect_units, variance_units
        A chain's effect times ``effect_units * scales``, or its variance times ``variance_units * scales**2``,
        is in the data's units.
    centres, levels
        The centres of the variances' priors, ``(variances, k)``, and how many effects share each variance.
    shares, slabs
        The prior probability π and variance τ of each effect's slab, ``(effects, k)``.
    """

    likelihood: Likelihood
    statistics: np.ndarray
    estimates: np.ndarray
    scales: np.ndarray
    effect_units: np.ndarray
    variance_units: np.ndarray
    centres: np.ndarray
    levels: np.ndarray
    shares: np.ndarray
    slabs: np.ndarray

    @property
    def blocks(self) -> list[slice]:
        """The coefficients whose chains run together. They do not depend on the number of threads."""
        return spans(len(self.scales), self.likelihood.lanes)


class _Start(NamedTuple):
    """The fields of `Targets` that each coefficient has for itself, and the sampling variance of each effect."""

    statistics: np.ndarray
    estimates: np.ndarray
    scales: np.ndarray
    centres: np.ndarray
    sampling_variances: np.ndarray


class _ScaledDesign:
    """The design with every column of X, and every variance component, of size 1 after whitening."""

    def __init__(self, design: Design) -> None:
        self.x = design.x
        self.is_random = np.array([component.random for component in design.components])
        residuals = [component.loading for component in design.components if not component.random]
        whitener = np.linalg.inv(np.linalg.cholesky(sum(loading @ loading.T for loading in residuals)))
        self.effect_units = 1 / np.linalg.norm(whitener @ design.x, axis=0)
        images_reached = np.array([each.loading.any(axis=1).sum() for each in design.components])
        self.levels = np.minimum([each.loading.any(axis=0).sum() for each in design.components], images_reached)
        self.variance_units = images_reached / [np.sum((whitener @ each.loading) ** 2) for each in design.components]
        self.image_variance = float(np.mean(sum(np.sum(loading**2, axis=1) for loading in residuals)))
        loadings = [each.loading * unit**0.5 for each, unit in zip(design.components, self.variance_units, strict=True)]
        self.reducer = _reducer(design.x * self.effect_units, loadings, int(self.is_random.sum()), whitener)


def prepare_targets(
    coefficients: Stack, kept: np.ndarray, groups: np.ndarray, design: Design, progress: Progress | None = None
) -> Targets:
    """Fit the `kept` columns of ``(images, T)`` coefficients by maximum likelihood, and set their priors."""
    scaled = _ScaledDesign(design)
    find_start = functools.partial(_start, scaled, make_solver(design, len(kept), restricted=False))
    blocks = spans(len(kept), _BLOCK)
    values = _columns(coefficients, kept, blocks)
    parts = map_blocks(find_start, values, "Finding starting values", progress, total=len(blocks), portable=True)
    start = _Start(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))

    # A constant coefficient has no score, and joins group 0, whose prior is flat.
    varies = start.scales > 0
    errors = np.sqrt(start.sampling_variances) * scaled.effect_units[:, None] * np.where(varies, start.scales, np.inf)
    shares, widths = priors_by_group(start.estimates / errors, np.where(varies, groups[kept], 0), progress)
    likelihood = scaled.reducer.likelihood
    return Targets(
        likelihood=likelihood,
        statistics=start.statistics,
        estimates=start.estimates,
        scales=start.scales,
        effect_units=scaled.effect_units,
        variance_units=scaled.variance_units,
        centres=start.centres,
        levels=scaled.levels,
        shares=shares.astype(np.float32),
        slabs=(widths * start.sampling_variances).astype(likelihood.dtype),
    )


def _reducer(
    x: np.ndarray, loadings: list[np.ndarray], random_count: int, whitener: np.ndarray
) -> RotatedReducer | GeneralReducer:
    if rotation := common_rotation(loadings, whitener):
        return RotatedReducer(x, rotation)
    residual = common_rotation(loadings[random_count:], whitener)
    assert residual is not None, "residual strata share no image, so they always diagonalise"
    return GeneralReducer(x, loadings[:random_count], residual)


def _columns(coefficients: Stack, kept: np.ndarray, blocks: list[slice]) -> Iterator[np.ndarray]:
    for block in blocks:
        wanted = kept[block]
        run = slice(wanted[0], wanted[-1] + 1)
        yield np.stack([coefficients[image, run][wanted - wanted[0]] for image in range(len(coefficients))])


def _start(design: _ScaledDesign, solver: Solver, values: np.ndarray) -> _Start:
    """Fit some columns by maximum likelihood, and put them in the chains' units."""
    fit = solver.fit(values)
    residuals = values - design.x @ fit.effects
    variances = fit.variances / design.variance_units[:, None]
    total = variances.sum(axis=0)
    rounding = _ROUNDING * np.finfo(values.dtype).eps * np.abs(values).max(axis=0)
    varies = np.sqrt(total * design.image_variance) > rounding
    scales = np.where(varies, np.sqrt(total), 0)
    # A constant coefficient keeps its lane, with made-up variances, so that the others keep their random numbers.
    centres = np.maximum(np.divide(variances, total, out=np.ones_like(variances), where=varies), _LEAST_SHARE_OF_TOTAL)
    least = _LEAST_SHARE_OF_RESIDUAL * centres[~design.is_random].mean(axis=0)
    centres[design.is_random] = np.maximum(centres[design.is_random], least)
    statistics = design.reducer.statistics(residuals / np.where(varies, scales, np.inf))
    likelihood = design.reducer.likelihood
    sampling = np.diagonal(np.linalg.inv(likelihood.information(statistics, centres)), axis1=1, axis2=2).T
    return _Start(statistics.astype(likelihood.dtype), fit.effects, scales, centres.astype(likelihood.dtype), sampling)
