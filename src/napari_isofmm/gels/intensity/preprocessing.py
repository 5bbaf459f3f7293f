"""From aligned scans to log2 images that can be compared: background, normalisation, logarithm."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from napari_isofmm.blocks import map_blocks, run_blocks
from napari_isofmm.errors import InputError, check_choice, listing
from napari_isofmm.gels.averaging import masked_gel, mean_gel
from napari_isofmm.gels.filters import known_sample, magnification, pixel_noise, quantile, replaced, zero_missing
from napari_isofmm.gels.intensity.backgrounds import BACKGROUNDS, WINDOW, check_window, estimate_background
from napari_isofmm.gels.intensity.masking import protein_pixels
from napari_isofmm.gels.intensity.normalisation import orthogonal_regression, robust_orthogonal_regression, stable_gains
from napari_isofmm.gels.outline.clear_patches import gel_only, middle_of, without_off_gel
from napari_isofmm.gels.requirements import require_linear
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import new_stack
from napari_isofmm.study import Study, require_one_frame

_REGRESSIONS = {"regression": orthogonal_regression, "robust regression": robust_orthogonal_regression}
NORMALISATIONS = ("total", "stable spots", *_REGRESSIONS, "none")
DEFAULT_BACKGROUND = "smooth minimum"
DEFAULT_NORMALISATION = "stable spots"
PUBLISHED_OPTIONS = {"background": "minimum", "normalisation": "total"}  # Morris et al. (2011)

_LEAST_OFFSET = 0.05  # of the mean intensity
_LOW_QUANTILE, _DIP_MARGIN = 0.002, 1.6  # together, about 4.6 standard deviations of Gaussian noise
_NOISE_MARGIN = 4.0  # standard deviations; a smooth minimum itself lies a little below the true background
_FLOOR = 0.1  # of the offset: the rare values below it are raised to it
_MOST_PLACES = 4000  # spot pixels on which the gains are estimated


@dataclass(frozen=True, eq=False)
class _Summary:
    """One gel without its background: its mean, lowest values, noise and values on spots; and the share trimmed."""

    total: float
    low: float
    noise: float
    on_spots: np.ndarray
    off_gel: float


class _TypicalGel:
    """The mean gel without its background, which tells how much protein lies where a gel does not reach."""

    def __init__(self, signal: np.ndarray) -> None:
        self._signal = signal
        self._mean = _known_mean(signal)

    def total_of(self, signal: np.ndarray) -> float:
        """Return a gel's mean intensity, corrected for the share of the protein in the part that it does not cover."""
        total, missing = _known_mean(signal), np.isnan(signal)
        if not missing.any():
            return total
        here = _known_mean(replaced(self._signal, missing, np.nan))
        return total * self._mean / here if here > 0 else total


def _known_mean(image: np.ndarray) -> float:
    count = image.size - np.count_nonzero(np.isnan(image))
    return float(zero_missing(image).sum(dtype=float)) / count if count else np.nan


def preprocess(
    study: Study,
    *,
    background: str = DEFAULT_BACKGROUND,
    normalisation: str = DEFAULT_NORMALISATION,
    window: int | None = None,
    offset: float | None = None,
    trim_edges: bool = True,
    progress: Progress | None = None,
) -> Study:
    """Remove each gel's background, bring the gels to one scale, and take log2.

    By default the background is a morphological opening of the gel with its noise averaged out, and the gain comes
    from the half of the spot pixels that vary least between gels. The groups are never consulted.
    ``background="minimum", normalisation="total"`` is the preparation of [1]_; the regressions are those of [2]_.

    Parameters
    ----------
    study
        Aligned gels with linear intensities, signal high.
    background
        ``"smooth minimum"``, ``"minimum"``, ``"global minimum"``, ``"rolling ball"``,
        ``"asymmetric least squares"`` or ``"none"``.
    normalisation
        ``"stable spots"``, ``"total"``, ``"regression"``, ``"robust regression"`` or ``"none"``.
    window
        The reach of the background estimate in pixels. By default 100, and more where spots are wide.
    offset
        Added before the logarithm, in units of the mean intensity. By default 0.05, plus the depth to which
        noise dips below the background.
    trim_edges
        Leave out patches that lie a sharp step below the gel's background, such as the scanner's bed.
    progress
        Receives reports, and can cancel.

    Returns
    -------
    Study
        ``log2((gel - background) / gain + offset)``, with the mean intensity near 1 before the offset. Missing and
        excluded pixels are NaN. `preprocessing` records the options, the window and the offset.

    Raises
    ------
    InputError
        If the study does not hold linear 2-D gels in one frame, an option is unknown or out of range, or a gel is
        blank.

    References
    ----------
    .. [1] Morris et al. (2011), doi:10.1214/10-AOAS407.
    .. [2] Daszykowski et al. (2009), Automatic preprocessing of electrophoretic images.

    Examples
    --------
    >>> import napari_isofmm as iso
    >>> prepared = iso.preprocess(iso.simulate_study(shape=(96, 128), animals=1).study)
    >>> prepared.preprocessing["scale"], prepared.preprocessing["background"]
    ('log2', 'smooth minimum')
    """
    require_linear(study, "Preprocessing")
    require_one_frame(study)
    check_choice("background", background, BACKGROUNDS)
    check_choice("normalisation", normalisation, NORMALISATIONS)
    check_window(window)
    if offset is not None and not (isinstance(offset, Real) and 0 < offset < np.inf):
        raise InputError(f"The offset must be a number above 0, such as {_LEAST_OFFSET}, not {offset!r}.")

    mean, _ = mean_gel(study, progress=progress, read=gel_only if trim_edges else masked_gel)
    window = int(window or WINDOW * magnification(mean))
    # Whatever the background, the spots are found after a rolling ball, as Daszykowski et al. do.
    target = mean - estimate_background(mean, "rolling ball", window)
    places = np.flatnonzero(protein_pixels(target))
    places = places[:: len(places) // _MOST_PLACES + 1]
    typical = _TypicalGel(mean - estimate_background(mean, background, window))
    images = new_stack(len(study), study.shape)

    def subtract(index: int) -> _Summary:
        whole = masked_gel(study, index)
        gel = without_off_gel(whole) if trim_edges else whole
        trimmed = 0.0 if gel is whole else np.isnan(gel).mean() - np.isnan(whole).mean()
        images[index] = signal = gel - estimate_background(gel, background, window)
        low = quantile(known_sample(middle_of(signal)), _LOW_QUANTILE)
        return _Summary(typical.total_of(signal), low, pixel_noise(signal), signal.take(places), trimmed)

    summaries = list(map_blocks(subtract, range(len(study)), "Removing the background", progress))
    _require_signal(study, summaries)
    intercepts, gains = _intercepts_and_gains(summaries, normalisation, target, places)
    if offset is None:
        offset = _offset(summaries, intercepts, gains)

    def take_log(index: int) -> None:
        scaled = images[index] - np.float32(intercepts[index])
        scaled /= np.float32(gains[index])
        scaled += np.float32(offset)
        np.maximum(scaled, np.float32(_FLOOR * offset), out=scaled)
        images[index] = np.log2(scaled, out=scaled)

    run_blocks(take_log, range(len(study)), "Normalising", progress)
    record = dict(scale="log2", background=background, normalisation=normalisation, window=window, offset=float(offset))
    return replace(study, images=images, preprocessing=record, notes=(*study.notes, *_edge_notes(study, summaries)))


def _edge_notes(study: Study, summaries: list[_Summary]) -> list[str]:
    shares = np.array([summary.off_gel for summary in summaries])
    if not shares.any():
        return []
    return [
        f"Parts of {np.count_nonzero(shares)} of the scans are much clearer than the gel itself, like the scanner's "
        f"bed or a tear, and were left out: at most {shares.max():.1%}, of '{study.names[shares.argmax()]}'."
    ]


def _offset(summaries: list[_Summary], intercepts: np.ndarray, gains: np.ndarray) -> float:
    """Return one offset for all gels, which lifts their noise clear of 0 where it dips below the background."""
    dip = float(np.nanmedian((intercepts - [summary.low for summary in summaries]) / gains))
    noise = float(np.nanmedian([summary.noise for summary in summaries] / gains))
    return _LEAST_OFFSET + (max(_DIP_MARGIN * dip, _NOISE_MARGIN * noise) if dip > 0 else 0)


def _require_signal(study: Study, summaries: list[_Summary]) -> None:
    """Refuse blank gels. One that is wholly missing, as cleaning leaves a failed gel, just stays so."""
    totals = np.array([summary.total for summary in summaries])
    blank = study.names if np.isnan(totals).all() else np.array(study.names)[totals <= 0].tolist()
    if blank:
        raise InputError(
            f"Nothing stands above the background in {listing(blank)}. Leave out any blank gel, and check that "
            "the crop holds spots and that the polarity is right."
        )


def _intercepts_and_gains(
    summaries: list[_Summary], normalisation: str, target: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return what to subtract from each gel and what to divide it by; the total stands in where spots are too few."""
    totals = np.array([summary.total for summary in summaries])
    intercepts, gains = np.zeros(len(totals)), totals.copy()
    if normalisation == "none":
        gains[:] = np.nanmean(totals)
    elif normalisation == "stable spots":
        relative = stable_gains(np.stack([summary.on_spots for summary in summaries]))
        found = np.isfinite(relative)
        if found.any():
            gains[found] = relative[found] * np.median(totals[found] / relative[found])
    elif normalisation in _REGRESSIONS:
        on_mean_gel, unit = target.take(places).astype(float), np.nanmean(target, dtype=float)
        regress = _REGRESSIONS[normalisation]
        for index, summary in enumerate(summaries):
            known = np.isfinite(summary.on_spots)
            if known.sum() > 2:
                intercept, slope = regress(on_mean_gel[known], summary.on_spots[known].astype(float))
                if slope * unit > 0:
                    intercepts[index], gains[index] = intercept, slope * unit
    return intercepts, gains
