"""The mean gel of a study."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from napari_isofmm.blocks import map_blocks
from napari_isofmm.errors import InputError
from napari_isofmm.gels.filters import known_sample, quantile, replaced
from napari_isofmm.gels.ranks import quantile_images
from napari_isofmm.progress import Progress
from napari_isofmm.study import Study

MEANS = ("arithmetic", "geometric", "harmonic", "median")

_LABEL = "Averaging the gels"


def masked_gel(study: Study, index: int) -> np.ndarray:
    """Return one gel in single precision, NaN wherever it is missing or excluded. It may be the study's own array."""
    image = np.asarray(study.images[index], np.float32)
    unusable = np.isinf(image) if study.mask is None else np.isinf(image) | ~study.mask
    return replaced(image, unusable, np.nan) if unusable.any() else image


def mean_gel(
    study: Study,
    mean: str | float = "arithmetic",
    progress: Progress | None = None,
    read: Callable[[Study, int], np.ndarray] = masked_gel,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean or a quantile of the gels at each pixel, and the number of gels that cover it.

    Gels differ in their level, so a plain mean would jump where one of them ends. Each is therefore
    taken relative to its own median, which changes nothing where all are present.
    """
    if not isinstance(mean, str) or mean == "median":
        assert read is masked_gel, "quantiles are taken over rows of the stack, not over whole gels"
        return _quantile_gel(study, 0.5 if mean == "median" else float(mean), progress)

    def about_median(index: int) -> tuple[np.ndarray, np.ndarray, float]:
        image = _on_scale_of(mean, read(study, index))
        known = np.isfinite(image)
        level = quantile(known_sample(image), 0.5)
        departure = np.subtract(image, level, dtype=float)
        departure[~known] = 0
        return departure, known, level

    total, count, levels = np.zeros(study.shape), np.zeros(study.shape, np.int32), []
    for departure, known, level in map_blocks(about_median, range(len(study)), _LABEL, progress):
        total += departure
        count += known
        if known.any():
            levels.append(level)
    if not levels:
        raise InputError("Every pixel is missing or excluded. Widen the crop, or remove an excluded area.")
    with np.errstate(invalid="ignore", divide="ignore"):
        average = total / count + np.mean(levels)
        if mean == "harmonic":
            average = np.where(average > 0, 1 / average, np.nan)
        elif mean == "geometric":
            average = np.exp(average)
    return average.astype(np.float32), count


def speckless_gel(study: Study) -> np.ndarray:
    """Return the median of three aligned gels: a quick picture of the spots, without what one gel alone has."""
    chosen = np.unique(np.linspace(0, len(study) - 1, 3).astype(int)).tolist()
    return quantile_images(np.stack([masked_gel(study, index) for index in chosen]), [0.5], _LABEL, None)[0]


def _on_scale_of(mean: str, image: np.ndarray) -> np.ndarray:
    """Return the values, logarithms or reciprocals that this kind of mean averages."""
    if mean == "arithmetic":
        return image
    least_positive = image.min(initial=np.finfo(np.float32).max, where=image > 0)
    positive = np.maximum(image, least_positive)
    return np.log(positive) if mean == "geometric" else 1 / positive.astype(float)


def _quantile_gel(study: Study, share: float, progress: Progress | None) -> tuple[np.ndarray, np.ndarray]:
    (image,) = quantile_images(study.images, [share], _LABEL, progress)
    count = np.zeros(study.shape, np.int32)
    for index in range(len(study)):
        count += np.isfinite(masked_gel(study, index))
    return replaced(image, count == 0, np.nan), count
