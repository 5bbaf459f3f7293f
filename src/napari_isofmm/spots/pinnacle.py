"""Pinnacle: detect spots once, on the mean gel, and measure each by its peak on every gel."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from napari_isofmm.errors import InputError, check_choice
from napari_isofmm.gels.averaging import MEANS, mean_gel
from napari_isofmm.gels.filters import block_means, fill_missing, magnification
from napari_isofmm.gels.intensity.backgrounds import BACKGROUNDS, WINDOW, check_window, estimate_background
from napari_isofmm.gels.requirements import require_linear
from napari_isofmm.progress import Progress
from napari_isofmm.spots.denoising import denoise, noise_level
from napari_isofmm.spots.detection import find_pinnacles
from napari_isofmm.spots.quantification import SPOT_NORMALISATIONS, normalise_and_complete, pinnacle_heights
from napari_isofmm.study import Study, require_one_frame

_RADIUS = 2  # pixels, before magnification
_LARGEST_RADIUS, _MOST_NOISE_SDS = 100, 1000  # beyond these, an option is surely a slip


@dataclass(frozen=True, eq=False)
class Spots:
    """The spots of a study, and their intensity on every gel.

    Attributes
    ----------
    mean_gel
        The denoised mean gel; NaN where no gel has a pixel.
    table
        A row per spot: `spot` (from 1), `row`, `column`, `intensity` (the mean over gels) and `gels_missing`
        (how many gels do not cover it).
    intensities
        Gels by spots: linear, positive, normalised, with no missing value.
    measured
        Gels by spots: False where a gel does not cover the spot, so that its intensity is estimated from the others.
    settings
        The options used, with the lengths that were chosen and the `noise` of the mean gel.

    Examples
    --------
    >>> import napari_isofmm as iso
    >>> spots = iso.pinnacle(iso.simulate_study(shape=(96, 128), animals=1).study)
    >>> spots.table.columns.tolist()
    ['spot', 'row', 'column', 'intensity', 'gels_missing']
    >>> spots.intensities.shape == (4, len(spots.table))
    True
    """

    mean_gel: np.ndarray
    table: pd.DataFrame
    intensities: pd.DataFrame
    measured: np.ndarray
    settings: Mapping[str, Any]

    @cached_property
    def signal(self) -> np.ndarray:
        """The mean gel without its background."""
        return self.mean_gel - estimate_background(self.mean_gel, "smooth minimum", self.settings["window"])

    def __repr__(self) -> str:
        return f"Spots({len(self.table)} spots on {len(self.intensities)} gels)"


def pinnacle(
    study: Study,
    *,
    points: ArrayLike | None = None,
    mean: str | float = "arithmetic",
    threshold: float = 2.0,
    percentile: float = 75.0,
    prominence: float = 3.0,
    radius: int | None = None,
    background: str = "minimum",
    window: int | None = None,
    normalisation: str = "mean",
    progress: Progress | None = None,
) -> Spots:
    """Detect and measure spots by the Pinnacle method.

    The gels are averaged, and the mean is denoised by hard thresholding of its undecimated wavelet transform. Its
    bright local maxima are the pinnacles [1]_. Each gel is measured by its maximum near each pinnacle, less its
    background, and then normalised. Nothing has to be matched between gels, so no value is missing.

    Parameters
    ----------
    study
        Aligned gels with linear intensities, signal high.
    points
        ``(k, 2)`` rows and columns to measure, instead of detecting spots.
    mean
        ``"arithmetic"``, ``"geometric"``, ``"harmonic"``, ``"median"``, or a quantile between 0 and 1.
    threshold
        Wavelet details of the mean gel below this many standard deviations of its noise are removed.
    percentile
        A pinnacle must be brighter than this percentile of the mean gel.
    prominence
        It must also stand out by this many standard deviations of the noise. With 0 every maximum counts,
        as in the patent.
    radius
        Pinnacles within this many pixels merge, and each gel's maximum is sought within it. By default 2,
        and more where spots are wide.
    background, window
        As in `preprocess`. ``"minimum"`` is the windowed minimum, and ``"global minimum"`` that of the whole gel.
    normalisation
        ``"mean"`` divides by the gel's mean pinnacle. ``"stable spots"`` suits studies where many spots move
        one way, and ``"none"`` a dilution series.
    progress
        Receives reports, and can cancel.

    Returns
    -------
    Spots
        Detected spots are in reading order, and given `points` in their own.

    Raises
    ------
    InputError
        If the study does not hold linear 2-D gels in one frame, an option is unknown or out of range, or a point lies
        outside the gels.

    References
    ----------
    .. [1] Morris, Clark and Gutstein, US patent 8,031,925.

    Examples
    --------
    >>> import napari_isofmm as iso
    >>> study = iso.simulate_study(shape=(96, 128), animals=1).study
    >>> found = iso.pinnacle(study).table
    >>> iso.pinnacle(study, points=found[["row", "column"]][:3])
    Spots(3 spots on 4 gels)
    """
    require_linear(study, "Spot detection")
    require_one_frame(study)
    if isinstance(mean, str):
        check_choice("mean", mean, MEANS)
    else:
        _check_range("quantile for the mean gel", mean, 1)
    _check_range("threshold", threshold, _MOST_NOISE_SDS)
    _check_range("percentile", percentile, 100)
    _check_range("prominence", prominence, _MOST_NOISE_SDS)
    if radius is not None and not (isinstance(radius, Integral) and 0 <= radius <= _LARGEST_RADIUS):
        raise InputError(f"The radius must be a whole number of pixels from 0 to {_LARGEST_RADIUS}, not {radius!r}.")
    check_choice("background", background, BACKGROUNDS)
    check_choice("normalisation", normalisation, SPOT_NORMALISATIONS)
    check_window(window)

    average, count = mean_gel(study, mean, progress)
    known = np.isfinite(average)
    scale = magnification(average)
    radius = _RADIUS * scale if radius is None else int(radius)
    average = fill_missing(average)
    sigma = noise_level(average, known)
    if study.is_cleaned and scale > 1:
        # Cleaning smooths a fine scan. The noise that its pixels had still shows between blocks of them.
        sigma = max(sigma, scale * noise_level(block_means(average, scale), known[::scale, ::scale], 2))
    denoised = denoise(average, threshold * sigma, progress)
    # Alignment and scanner optics smooth the noise, which hides some of it from the finest details.
    noise = max(sigma, noise_level(average, known, 2 * scale))
    if points is None:
        allowed = known & (2 * count >= count.max())  # covered by at least half of the gels
        least_rise = prominence * noise * np.sqrt(count.max() / np.maximum(count, 1), dtype=np.float32)
        points = find_pinnacles(denoised, average, allowed, percentile, least_rise, radius)
    settings = dict(
        mean=mean,
        threshold=threshold,
        percentile=percentile,
        prominence=prominence,
        radius=radius,
        background=background,
        window=int(window or WINDOW * scale),
        normalisation=normalisation,
        noise=noise,
    )
    return _quantify(study, np.where(known, denoised, np.nan), points, settings, progress)


def with_points(spots: Spots, study: Study, points: ArrayLike, progress: Progress | None = None) -> Spots:
    """Measure `study` at edited `points`, in their order, keeping the mean gel and the settings of `spots`."""
    require_linear(study, "Spot measurement")
    if study.shape != spots.mean_gel.shape:
        raise InputError("These spots were found on gels of another size. Detect the spots again after cropping.")
    return _quantify(study, spots.mean_gel, points, spots.settings, progress)


def _quantify(
    study: Study, denoised: np.ndarray, points: ArrayLike, settings: Mapping[str, Any], progress: Progress | None
) -> Spots:
    pixels = _as_pixels(points, study.shape)
    heights = pinnacle_heights(study, pixels, settings["radius"], settings["background"], settings["window"], progress)
    values, measured = normalise_and_complete(heights, settings["normalisation"]), np.isfinite(heights)
    numbers = np.arange(1, len(pixels) + 1)
    table = pd.DataFrame({
        "spot": numbers,
        "row": pixels[:, 0],
        "column": pixels[:, 1],
        "intensity": values.mean(0),
        "gels_missing": (~measured).sum(0),
    })  # fmt: skip
    intensities = pd.DataFrame(values, pd.Index(study.names, name="file"), pd.Index(numbers, name="spot"))
    return Spots(denoised, table, intensities, measured, settings)


def _as_pixels(points: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    try:
        positions = np.asarray(points, float)
    except (TypeError, ValueError):
        raise InputError("Give the points as numbers, one (row, column) pair each.") from None
    if positions.size and (positions.ndim != 2 or positions.shape[1] != 2):
        raise InputError(f"The points have shape {positions.shape}. Give one (row, column) pair each.")
    positions = np.rint(positions.reshape(-1, 2))
    outside = ~((positions >= 0) & (positions < shape)).all(1)
    if outside.any():
        row, column = positions[outside][0]
        raise InputError(
            f"The point at row {row:g}, column {column:g} lies outside the gels, which have {shape[0]} rows and "
            f"{shape[1]} columns. Move or delete it."
        )
    return positions.astype(int)


def _check_range(name: str, value: float, most: float) -> None:
    if not (isinstance(value, Real) and 0 <= value <= most):
        raise InputError(f"The {name} must be a number from 0 to {most}, not {value!r}.")
