"""Fit a functional mixed model: transform each image, model each coefficient, transform back."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_isofmm.errors import InputError, check_choice
from napari_isofmm.fmm.design.matrices import Design, build_design
from napari_isofmm.inference.blockwise import transform_all
from napari_isofmm.inference.calibrated.posterior import fit_calibrated
from napari_isofmm.inference.coverage import Coverage, complete_images
from napari_isofmm.inference.mcmc.missing_pixels import allow_for_gaps
from napari_isofmm.inference.mcmc.posterior import BURN_IN, DRAWS, THIN, sample_posterior
from napari_isofmm.inference.model import Model
from napari_isofmm.inference.pairing import check_pairing
from napari_isofmm.inference.protocol import Posterior
from napari_isofmm.progress import Progress
from napari_isofmm.study import Study, require_one_frame
from napari_isofmm.transforms.choice import TRANSFORMS, TransformSpec, make_transform
from napari_isofmm.transforms.compression import select_coefficients

METHODS = ("calibrated", "mcmc", "reml")


def fit(
    study: Study,
    model: str | Design,
    *,
    method: str = METHODS[0],
    transform: TransformSpec = TRANSFORMS[0],
    energy: float | None = None,
    coefficients: int | None = None,
    burn_in: int = BURN_IN,
    draws: int = DRAWS,
    thin: int = THIN,
    seed: int = 0,
    residual_by: str | None = None,
    random_by: str | None = None,
    random_covariance: Any = None,
    residual_covariance: ArrayLike | None = None,
    progress: Progress | None = None,
) -> Model:
    """Fit a mixed model to whole images, taking their values as they are.

    Parameters
    ----------
    study
        Aligned curves, images or volumes. Gels should have been through `preprocess`.
    model
        A formula such as ``"group + (1 | animal)"``, or a `Design`.
    method
        ``"calibrated"`` holds its false discovery rate. ``"mcmc"`` is the sampler of Morris et al. (2011).
        ``"reml"`` is a plain mixed model at each pixel, with no transform, shrinkage or moderation.
    transform
        A name, a `Wavelet`, your own `Transform`, or the groups of data that are coefficients already.
    energy, coefficients
        Compress to this share of each image's energy, or to this many coefficients. The default keeps all.
    burn_in, draws, thin, seed
        For ``"mcmc"``: iterations to discard, draws to keep, and iterations per draw.
    residual_by, random_by
        A column whose levels each get their own residual, or random-effect, variances.
    random_covariance
        The known covariance P between random effects: a DataFrame labelled by level, or an array in order of first
        appearance. For several random factors, a dict by factor.
    residual_covariance
        The known covariance R between the images' residuals.
    progress
        For reports and cancellation.

    References
    ----------
    Morris, Baladandayuthapani, Herrick, Sanna and Gutstein (2011), Annals of Applied Statistics,
    doi:10.1214/10-AOAS407.
    """
    check_choice("method", method, METHODS)
    if not isinstance(study, Study):
        raise InputError("fit needs a Study: use load('samples.csv') or Study(images, samples).")
    require_one_frame(study)
    compress = energy is not None or coefficients is not None
    if compress and method == "reml":
        raise InputError("The method 'reml' fits every pixel, so it cannot compress. Choose another method.")
    strata = {"residual_by": residual_by, "random_by": random_by}
    known = {"random_covariance": random_covariance, "residual_covariance": residual_covariance}
    design = _design(model, study, strata | known)

    images, coverage = complete_images(study, design, progress)
    notes = [*design.notes, *check_pairing(images, coverage.mask, design), *_coverage_notes(study, coverage)]
    basis = make_transform("identity" if method == "reml" else transform, images, progress)
    stack = transform_all(images, basis, progress)
    compression = None
    if compress:
        compression = select_coefficients(stack, basis.groups, energy=energy, count=coefficients, progress=progress)
    kept = None if compression is None else compression.kept

    settings: dict[str, Any] = {"method": method, "energy": energy, "coefficients": coefficients, **strata}
    settings["transform"] = "identity" if method == "reml" else transform if isinstance(transform, str) else "custom"
    posterior: Posterior
    if method == "mcmc":
        chain = {"burn_in": burn_in, "draws": draws, "thin": thin, "seed": seed}
        settings |= chain
        kept = np.arange(stack.shape[1]) if kept is None else kept
        posterior = sample_posterior(
            stack, kept, design, basis, study.shape, **chain, mask=coverage.mask, progress=progress
        )
        if coverage.incomplete.any():
            posterior = allow_for_gaps(posterior, images, study.images, coverage.incomplete, design, progress)
    else:
        del images  # a copy, where there were gaps
        moderated = method == "calibrated"
        posterior = fit_calibrated(
            stack, kept, basis, study.images, coverage, design, moderated=moderated, progress=progress
        )
    return Model(study, design, basis, compression, coverage.mask, posterior, settings, tuple(notes))


def _design(model: str | Design, study: Study, structure: dict[str, Any]) -> Design:
    if not isinstance(model, Design):
        return build_design(model, study.samples, **structure)
    if given := [name for name, value in structure.items() if value is not None]:
        raise InputError(f"{given[0]} goes with a formula. A Design already holds its variances and covariances.")
    if len(model.x) != len(study):
        raise InputError(f"The design has {len(model.x)} rows but the study has {len(study)} images.")
    return model


def _coverage_notes(study: Study, coverage: Coverage) -> list[str]:
    wanted = coverage.mask.size if study.mask is None else int(study.mask.sum())
    lost = wanted - int(coverage.mask.sum())
    return [f"{lost:,} of {wanted:,} pixels were left out, because too few images cover them."] if lost else []
