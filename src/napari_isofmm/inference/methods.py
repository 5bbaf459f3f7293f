"""The fitting methods. Each says here what it takes, what it costs, how it fits and how a paper describes it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_isofmm.errors import InputError
from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.fmm.sampler.sampling import Schedule
from napari_isofmm.inference.calibrated.posterior import fit_calibrated
from napari_isofmm.inference.coverage import Coverage
from napari_isofmm.inference.mcmc.missing_pixels import allow_for_gaps
from napari_isofmm.inference.mcmc.posterior import sample_posterior
from napari_isofmm.inference.model import Model
from napari_isofmm.inference.protocol import Posterior
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import Stack
from napari_isofmm.study import Study
from napari_isofmm.transforms.protocol import Transform

_COEFFICIENT_NAMES = {
    "wavelet": "wavelet coefficients",
    "rectangular": "rectangular wavelet coefficients",
    "cosine": "cosine coefficients",
    "fourier": "Fourier coefficients",
    "pca": "principal components",
    "identity": "untransformed values",
}


@dataclass(frozen=True, eq=False)
class Problem:
    """What a method is given to fit.

    Attributes
    ----------
    coefficients
        A row for each image, after `transform`.
    kept
        The columns that compression kept; None for all.
    filled
        The images with their gaps filled, for a method that `reads_filled_images`.
    """

    study: Study
    design: Design
    coverage: Coverage
    transform: Transform
    coefficients: Stack
    kept: np.ndarray | None
    filled: Stack | None


class Method(ABC):
    """One way to fit the functional mixed model.

    Attributes
    ----------
    label, summary
        Its entry in the dock's menu, and a sentence for the tooltip.
    caution
        What goes with every result of it, if anything.
    options
        The keywords of `fit`, which are also settings, that only some methods read.
    uses_transform
        False for a method that fits each pixel as it is, and so cannot compress.
    working_stacks
        How many copies of the images it holds at once.
    """

    name: str
    label: str
    summary: str
    caution = ""
    options: tuple[str, ...] = ()
    uses_transform = True
    reads_filled_images = False
    working_stacks = 3

    def check(self, options: Mapping[str, Any]) -> None:  # noqa: B027
        """Refuse values of `options` with which the fit would fail."""

    def extra_memory(self, pixels: int, coefficients: int, parameters: int) -> int:
        """Return the bytes that it needs beyond what every method does."""
        return 0

    @abstractmethod
    def fit(self, problem: Problem, options: Mapping[str, Any], progress: Progress | None) -> Posterior:
        """Fit the model."""

    @abstractmethod
    def describe(self, model: Model) -> list[str]:
        """Return its sentences for the methods section of a paper."""


class Calibrated(Method):
    name = "calibrated"
    label = "Calibrated (recommended)"
    summary = "Calibrated holds the false discovery rate."

    def fit(self, problem: Problem, options: Mapping[str, Any], progress: Progress | None) -> Posterior:
        return _fit_by_reml(problem, progress, moderated=True)

    def describe(self, model: Model) -> list[str]:
        return [
            _functional_model_sentence(model),
            "Effects were estimated by restricted maximum likelihood and shrunk by empirical Bayes. Their variances "
            "were estimated point by point and moderated (Smyth 2004), and a unimodal prior was fitted to the true "
            "differences (Stephens 2017).",
        ]


class Mcmc(Method):
    name = "mcmc"
    label = "MCMC, as published"
    summary = "MCMC is the method of the 2011 paper: slower, and it flags too much in noisy or small studies."
    caution = "The published MCMC method can exceed the stated false discovery rate. Compare with the default."
    options = ("burn_in", "draws", "thin", "seed")
    reads_filled_images = True
    working_stacks = 2

    _BYTES_PER_PIXEL, _BYTES_PER_SAMPLED_PARAMETER = 130, 70

    def check(self, options: Mapping[str, Any]) -> None:
        Schedule(**options)

    def extra_memory(self, pixels: int, coefficients: int, parameters: int) -> int:
        return pixels * self._BYTES_PER_PIXEL + coefficients * parameters * self._BYTES_PER_SAMPLED_PARAMETER

    def fit(self, problem: Problem, options: Mapping[str, Any], progress: Progress | None) -> Posterior:
        study, design, coverage = problem.study, problem.design, problem.coverage
        kept = np.arange(problem.coefficients.shape[1]) if problem.kept is None else problem.kept
        posterior = sample_posterior(
            problem.coefficients,
            kept,
            design,
            problem.transform,
            study.shape,
            **options,
            mask=coverage.mask,
            progress=progress,
        )
        if problem.filled is None or not coverage.incomplete.any():
            return posterior
        return allow_for_gaps(posterior, problem.filled, study.images, coverage.incomplete, design, progress)

    def describe(self, model: Model) -> list[str]:
        used = model.settings
        return [
            _functional_model_sentence(model),
            f"Under empirical Bayes spike-and-slab priors, {used['draws']:,} draws were kept, one in every "
            f"{used['thin']} iterations after a burn-in of {used['burn_in']:,} (seed {used['seed']}).",
        ]


class PlainReml(Method):
    name = "reml"
    label = "REML, no shrinkage"
    summary = "REML fits each pixel on its own."
    uses_transform = False

    def fit(self, problem: Problem, options: Mapping[str, Any], progress: Progress | None) -> Posterior:
        return _fit_by_reml(problem, progress, moderated=False)

    def describe(self, model: Model) -> list[str]:
        return [f"The mixed model '{model.design.formula}' was fitted at each point by restricted maximum likelihood."]


METHODS: dict[str, Method] = {method.name: method for method in (Calibrated(), Mcmc(), PlainReml())}
DEFAULT_METHOD = Calibrated.name
METHOD_OPTIONS = tuple(dict.fromkeys(option for method in METHODS.values() for option in method.options))


def check_compression(method: Method, energy: float | None, coefficients: int | None) -> None:
    """Refuse a compression that is asked for twice, or of a method that has nothing to compress."""
    if energy is not None and coefficients is not None:
        raise InputError("Compress by energy or by a number of coefficients, not by both.")
    if not method.uses_transform and (energy is not None or coefficients is not None):
        raise InputError(f"The method '{method.name}' fits every pixel, so it cannot compress. Choose another method.")


def _fit_by_reml(problem: Problem, progress: Progress | None, *, moderated: bool) -> Posterior:
    return fit_calibrated(
        problem.coefficients,
        problem.kept,
        problem.transform,
        problem.study.images,
        problem.coverage,
        problem.design,
        moderated=moderated,
        progress=progress,
    )


def _functional_model_sentence(model: Model) -> str:
    basis = _COEFFICIENT_NAMES.get(model.settings["transform"], "coefficients of a custom transform")
    if wavelet := getattr(model.transform, "wavelet", None):
        basis = f"{wavelet.name} wavelet coefficients"
        if model.mask.ndim > 1:
            basis = f"{wavelet.layout} {basis}"
    kept = f", of which joint compression kept {len(model.compression.kept):,}" if model.compression else ""
    return f"The functional mixed model '{model.design.formula}' was fitted to {basis}{kept} (Morris et al. 2011)."
