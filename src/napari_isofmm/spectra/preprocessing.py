"""Prepare raw mass spectra: remove the baseline, normalise, and take logarithms or cube roots."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real

import numpy as np
from scipy import ndimage

from napari_isofmm.blocks import map_blocks, run_blocks
from napari_isofmm.errors import InputError, check_choice
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import new_stack
from napari_isofmm.study import Study

BASELINES = ("snip", "minimum", "none")
NORMALISATIONS = ("total", "none")
SCALES = ("log2", "cube root", "linear")
BASELINE_WINDOW = 0.02

_OFFSET = 0.25  # of the mean intensity: keeps the noise between peaks from filling the log scale
_SMOOTHING = 0.05  # of the baseline's window
_SNIP_PASSES = 100  # at most


def preprocess_spectra(
    study: Study,
    *,
    baseline: str = BASELINES[0],
    window: float = BASELINE_WINDOW,
    normalisation: str = NORMALISATIONS[0],
    scale: str = SCALES[0],
    mz_range: tuple[float, float] | None = None,
    progress: Progress | None = None,
) -> Study:
    """Prepare spectra for `fit`.

    Each spectrum is cut to `mz_range`, and its baseline is estimated from a smoothed copy and subtracted. SNIP [1]_
    does that by lowering each point to the mean of the two points at a distance on either side, for distances that
    shrink to one point. The spectrum is then divided by its mean intensity and put on the chosen scale.

    Parameters
    ----------
    study
        Raw spectra on one m/z grid.
    baseline
        ``"snip"`` clips peaks in ever narrower windows, ``"minimum"`` follows the windowed minimum.
    window
        The baseline's window as a share of the spectrum's points. It must be wider than any peak.
    normalisation
        ``"total"`` gives every spectrum a mean intensity of 1, after its baseline is gone.
    scale
        ``"log2"`` is ``log2(x/2 + sqrt(x²/4 + offset²))``, with a quarter of the mean intensity as the offset:
        the logarithm at peaks, yet defined for the noise below the baseline. On the other scales, results
        take `delta` in place of `fold_change`.
    mz_range
        The lowest and highest m/z to keep, for leaving out the matrix noise at low mass.
    progress
        Receives reports, and can cancel.

    Returns
    -------
    Study
        Its `preprocessing` records these settings and the offset.

    Raises
    ------
    InputError
        If the study is not of raw spectra, a setting is invalid, or a spectrum has no signal above its baseline.

    References
    ----------
    .. [1] Ryan, C. G. et al. (1988). SNIP, a statistics-sensitive background treatment for the quantitative analysis
       of PIXE spectra in geoscience applications. Nuclear Instruments and Methods B, 34, 396-402.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> import napari_isofmm as iso
    >>> mz = np.arange(1000.0, 2000.0)
    >>> peak = np.exp(-((mz - 1500) ** 2) / 8)
    >>> spectra = np.array([20 + 100 * peak, 50 + 300 * peak])
    >>> raw = iso.Study(spectra, pd.DataFrame({"patient": [1, 2]}), coordinates={"m/z": mz})
    >>> prepared = iso.preprocess_spectra(raw, window=0.05, normalisation="none", scale="linear")
    >>> prepared.images[:, 500].round().tolist()
    [100.0, 300.0]
    """
    if not isinstance(study, Study):
        raise InputError("Preparing spectra needs a study. Make one with load(sheet) or Study(spectra, samples).")
    check_choice("baseline", baseline, BASELINES)
    check_choice("normalisation", normalisation, NORMALISATIONS)
    check_choice("scale", scale, SCALES)
    if len(study.shape) != 1:
        raise InputError(f"These are not spectra: each has shape {study.shape}. Use preprocess for gels.")
    if study.preprocessing:
        raise InputError("These spectra have already been prepared. Start from the study as it was loaded.")
    if not (isinstance(window, Real) and 0 < window <= 1):
        raise InputError(f"The baseline's window is a share of the spectrum, above 0 and at most 1, not {window!r}.")
    kept = _kept_points(study, mz_range)
    mask = None if study.mask is None else study.mask[kept]
    spectra = new_stack(len(study), (kept.stop - kept.start,), study.images.dtype)
    reach = max(2, round(window * spectra.shape[1] / 2))

    def correct(index: int) -> float:
        spectra[index] = signal = _without_baseline(np.asarray(study.images[index][kept], float), baseline, reach)
        inside = signal if mask is None else signal[mask]
        counted = inside[np.isfinite(inside)]
        if not counted.sum() > 0:
            raise InputError(f"The spectrum '{study.names[index]}' holds no signal above its baseline. Leave it out.")
        return counted.mean()

    means = np.array(list(map_blocks(correct, range(len(study)), "Removing baselines", progress)))
    divisors = means if normalisation == "total" else np.ones(len(study))
    offset = _OFFSET * float(np.median(means / divisors)) if scale == "log2" else 0.0

    def rescale(index: int) -> None:
        signal = spectra[index] / divisors[index]
        if scale == "log2":  # the formula above, in a form that keeps its precision for negative values
            signal = np.log2(offset) + np.arcsinh(signal / (2 * offset)) / np.log(2)
        elif scale == "cube root":
            signal = np.cbrt(signal)
        spectra[index] = signal

    run_blocks(rescale, range(len(study)), "Normalising spectra", progress)
    settings = dict(scale=scale, baseline=baseline, window=window, normalisation=normalisation, offset=offset)
    return replace(
        study,
        images=spectra,
        mask=mask,
        kind="spectrum",
        coordinates={name: np.asarray(values)[kept] for name, values in study.coordinates.items()},
        origin=(study.origin[0] + kept.start,),
        preprocessing=settings,
    )


def axis_of(study: Study) -> tuple[str, np.ndarray]:
    """Return the name and the values of a curve's axis: its coordinates, or else its positions."""
    if study.coordinates:
        name, values = next(iter(study.coordinates.items()))
        return name, np.asarray(values, float)
    return "position", np.arange(study.shape[0], dtype=float)


def _kept_points(study: Study, mz_range: tuple[float, float] | None) -> slice:
    if mz_range is None:
        return slice(0, study.shape[0])
    try:
        low, high = map(float, mz_range)
    except (TypeError, ValueError):
        raise InputError(f"Give the m/z range to keep as two numbers, lowest and highest, not {mz_range!r}.") from None
    name, values = axis_of(study)
    inside = np.flatnonzero((values >= low) & (values <= high))
    if len(inside) < 2:
        raise InputError(
            f"Nothing lies between {name} {low:g} and {high:g}: "
            f"the spectra run from {values.min():g} to {values.max():g}."
        )
    return slice(int(inside[0]), int(inside[-1]) + 1)


def _without_baseline(spectrum: np.ndarray, baseline: str, reach: int) -> np.ndarray:
    """Subtract the baseline, whose window extends `reach` points to either side."""
    known = np.flatnonzero(np.isfinite(spectrum))
    if baseline == "none" or not len(known):
        return spectrum
    filled = np.interp(np.arange(len(spectrum)), known, spectrum[known])
    # Unsmoothed, the baseline would follow the deepest troughs of the noise.
    floor = ndimage.uniform_filter1d(filled, 2 * round(_SMOOTHING * reach) + 1, mode="nearest")
    if baseline == "minimum":
        return spectrum - ndimage.grey_opening(floor, 2 * reach + 1, mode="nearest")
    return spectrum - _snip(floor, reach)


def _snip(curve: np.ndarray, reach: int) -> np.ndarray:
    """Clip the peaks off a curve, in place."""
    widest = min(reach, (len(curve) - 1) // 2)
    distances = np.unique(np.linspace(1, widest, _SNIP_PASSES).astype(int))
    for distance in distances[::-1]:
        left, middle, right = curve[: -2 * distance], curve[distance:-distance], curve[2 * distance :]
        middle[:] = np.minimum(middle, (left + right) / 2)
    return curve
