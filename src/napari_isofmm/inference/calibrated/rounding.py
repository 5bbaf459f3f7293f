"""Drop the digits of a fitted model that lie far below its uncertainty. They mean nothing, and cannot be compressed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from napari_isofmm.inference.calibrated.posterior import CalibratedPosterior
from napari_isofmm.inference.calibrated.t_summary import with_leading_bits

_VARIANCE_BITS = 11  # a variance from a million images is no surer
_COVARIANCE_BITS = 8  # below its smallest eigenvalue, which is the least that any contrast can get
_STEPS_PER_ERROR = 32  # of an effect, at the pixels where its standard error is small
_SMALL_ERROR_SHARE = 0.05
_RANK_STEP = 2.0**-14


def rounded(posterior: CalibratedPosterior) -> CalibratedPosterior:
    """Return a posterior whose numbers, and those of its contrasts, have only the bits that matter."""
    rank = _to_multiples(posterior.bands.rank, _RANK_STEP).astype(np.float32)
    return replace(
        posterior,
        effects=_rounded_effects(posterior),
        coefficient_variances=with_leading_bits(posterior.coefficient_variances, _VARIANCE_BITS),
        pixel_variances=with_leading_bits(posterior.pixel_variances, _VARIANCE_BITS),
        gaps=replace(posterior.gaps, covariance=_rounded_covariances(posterior.gaps.covariance)),
        bands=replace(posterior.bands, rank=rank),
        sd_bits=_VARIANCE_BITS,
    )


def _rounded_effects(posterior: CalibratedPosterior) -> np.ndarray:
    """Round each effect far below the standard error that it would have if the others were known."""
    residual = posterior.pixel_variances[-1][posterior.varying]
    if not residual.size or not (small := np.quantile(residual, _SMALL_ERROR_SHARE)) > 0:
        return posterior.effects
    errors = np.sqrt(small) / np.linalg.norm(posterior.design.x, axis=0)
    steps = _power_of_two_below(errors / _STEPS_PER_ERROR)
    effects = [_to_multiples(effect, step) for effect, step in zip(posterior.effects, steps, strict=True)]
    return np.where(posterior.varying, effects, posterior.effects)


def _rounded_covariances(covariances: np.ndarray) -> np.ndarray:
    """Round ``(k, p, p)`` matrices, each more finely the nearer it is to singular."""
    sds = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    usable = (np.isfinite(covariances).all((1, 2))) & (sds > 0).all(1)
    scales = sds[usable, :, None] * sds[usable, None, :]
    smallest = np.linalg.eigvalsh(covariances[usable] / scales)[:, :1, None]
    shares = np.maximum(smallest * 2.0**-_COVARIANCE_BITS, np.finfo(float).eps)
    result = covariances.copy()
    result[usable] = _to_multiples(covariances[usable], _power_of_two_below(scales * shares))
    return result


def _power_of_two_below(values: np.ndarray) -> np.ndarray:
    return np.ldexp(0.5, np.frexp(values)[1])


def _to_multiples(values: np.ndarray, step: float | np.ndarray) -> np.ndarray:
    return np.rint(values / step) * step + 0.0  # one pattern of bits for 0
