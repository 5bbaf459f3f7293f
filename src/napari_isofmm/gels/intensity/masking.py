"""The binary mask of Daszykowski et al. (2009): the pixels that hold protein on the mean gel."""

from __future__ import annotations

import numpy as np

from napari_isofmm.gels.averaging import mean_gel
from napari_isofmm.gels.filters import known_sample, magnification
from napari_isofmm.gels.intensity.backgrounds import WINDOW, estimate_background
from napari_isofmm.gels.requirements import is_log2, require_gels
from napari_isofmm.progress import Progress
from napari_isofmm.study import Study

_LOWEST_KNEE = 0.01  # of the mean, on a gel that is mostly exactly 0


def spot_mask(study: Study, progress: Progress | None = None) -> np.ndarray:
    """Return True where the mean of the gels, prepared or not, shows protein."""
    require_gels(study, "The spot mask")
    mean, _ = mean_gel(study, progress=progress)
    if is_log2(study):
        mean = np.exp2(mean)
    return protein_pixels(mean - estimate_background(mean, "rolling ball", WINDOW * magnification(mean)))


def protein_pixels(signal: np.ndarray) -> np.ndarray:
    """Split a gel without background in two, by Otsu's threshold on logarithms so that faint spots count."""
    values = np.sort(known_sample(signal)).astype(float)
    knee = max(np.median(np.abs(values)), _LOWEST_KNEE * np.abs(values).mean())  # where the logarithm sets in
    if knee == 0 or values[0] == values[-1]:
        return np.zeros(signal.shape, bool)
    return signal > values[otsu_split(np.log1p(np.maximum(values, 0) / knee))]


def otsu_split(ordered: np.ndarray) -> int:
    """Return the position of the last value in the lower class, such that the two classes' means differ most.

    scikit-image's ``threshold_otsu`` counts in single precision, which moves the split by a few pixels. That would
    change which spot pixels normalisation samples, and so the results of saved analyses.
    """
    lower_sizes = np.arange(1, len(ordered))
    upper_sizes = len(ordered) - lower_sizes
    lower_sums = np.cumsum(ordered - ordered.mean())[:-1]
    return int(np.argmax(lower_sums**2 / (lower_sizes * upper_sizes)))  # the variance between the classes
