"""Keep no more digits of a model's variances than a 32-bit float holds: its images had no more."""

from __future__ import annotations

import numpy as np

from napari_isofmm.inference.calibrated.posterior import CalibratedPosterior
from napari_isofmm.inference.model import Model

_MOST_CONDITION = 30  # of the design; its square is how far a contrast can magnify the rounding of a covariance


def round_variances(model: Model) -> None:
    """Round, in place, the variances of a model of prepared gels that has just been fitted. They stay 64-bit."""
    posterior = model.posterior
    if not isinstance(posterior, CalibratedPosterior):
        return
    arrays = [posterior.coefficient_variances, posterior.pixel_variances]
    if np.linalg.cond(model.design.x) < _MOST_CONDITION:
        arrays.append(posterior.gaps.covariance)
    for array in arrays:
        array[...] = array.astype(np.float32)
