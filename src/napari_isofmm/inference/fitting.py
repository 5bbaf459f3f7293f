"""Fit a functional mixed model: transform each image, model each coefficient, transform back."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from napari_isofmm.errors import InputError, check_choice
from napari_isofmm.fmm.design.matrices import Design, build_design
from napari_isofmm.inference.blockwise import transform_all
from napari_isofmm.inference.coverage import Coverage, complete_images
from napari_isofmm.inference.mcmc.posterior import BURN_IN, DRAWS, THIN
from napari_isofmm.inference.methods import DEFAULT_METHOD, METHODS, Problem, check_compression
from napari_isofmm.inference.model import Model
from napari_isofmm.inference.pairing import check_pairing
from napari_isofmm.progress import Progress
from napari_isofmm.study import Study, require_one_frame
from napari_isofmm.transforms.choice import TRANSFORMS, TransformSpec, make_transform
from napari_isofmm.transforms.compression import select_coefficients


def fit(
    study: Study,
    model: str | Design,
    *,
    method: str = DEFAULT_METHOD,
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

    Each image is transformed, by default into wavelet coefficients. The same linear mixed model is fitted to every
    coefficient, with variances of its own, and the effects are shrunk towards zero and transformed back. The
    transform loses nothing, so this is a model of the images in which neighbouring pixels share their evidence.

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

    Returns
    -------
    Model
        From which any contrast follows without fitting again.

    Raises
    ------
    InputError
        If the images are not in one frame, the model cannot be fitted to this sheet, or an option is out of range.

    References
    ----------
    Morris, Baladandayuthapani, Herrick, Sanna and Gutstein (2011), Annals of Applied Statistics,
    doi:10.1214/10-AOAS407.

    Examples
    --------
    >>> import numpy as np, pandas as pd, napari_isofmm as iso
    >>> images = np.random.default_rng(0).normal(0, 0.2, (8, 32, 32))
    >>> images[4:, 8:16, 8:16] += 2
    >>> study = iso.Study(images, pd.DataFrame({"group": ["control"] * 4 + ["treated"] * 4}))
    >>> model = iso.fit(study, "group")
    >>> round(float(model.contrast("treated - control").mean[12, 12]))
    2
    """
    check_choice("method", method, list(METHODS))
    if not isinstance(study, Study):
        raise InputError("fit needs a Study: use load('samples.csv') or Study(images, samples).")
    require_one_frame(study)
    chosen = METHODS[method]
    offered = {"burn_in": burn_in, "draws": draws, "thin": thin, "seed": seed}
    options = {name: offered[name] for name in chosen.options}
    chosen.check(options)
    check_compression(chosen, energy, coefficients)
    strata = {"residual_by": residual_by, "random_by": random_by}
    known = {"random_covariance": random_covariance, "residual_covariance": residual_covariance}
    design = _design(model, study, strata | known)

    filled, coverage = complete_images(study, design, progress)
    notes = [*design.notes, *check_pairing(filled, coverage.mask, design), *_coverage_notes(study, coverage)]
    if not chosen.uses_transform:
        transform = "identity"
    basis = make_transform(transform, filled, progress)
    stack = transform_all(filled, basis, progress)
    compression = None
    if energy is not None or coefficients is not None:
        compression = select_coefficients(stack, basis.groups, energy=energy, count=coefficients, progress=progress)
    kept = None if compression is None else compression.kept

    problem = Problem(study, design, coverage, basis, stack, kept, filled if chosen.reads_filled_images else None)
    del filled  # a whole copy of the images, where there were gaps
    posterior = chosen.fit(problem, options, progress)
    settings: dict[str, Any] = {"method": method, "energy": energy, "coefficients": coefficients, **strata}
    settings |= {"transform": transform if isinstance(transform, str) else "custom", **options}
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
