"""A table of images by spots, in which samples can be compared as wholes."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from napari_isofmm.blocks import map_blocks
from napari_isofmm.gels.averaging import masked_gel, mean_gel
from napari_isofmm.gels.filters import MAD_TO_SD, fill_missing, magnification
from napari_isofmm.gels.requirements import is_log2
from napari_isofmm.inference.blockwise import gather
from napari_isofmm.inference.pairing import bright_pixels
from napari_isofmm.progress import Progress
from napari_isofmm.study import Study

_FEWEST_IMAGES = 5
_FEWEST_SPOTS, _MOST_SPOTS = 30, 600
_SPOT_REACH = 4  # pixels each way, on a scan of the usual size
_POINTS_PER_REACH = 2000  # of a spectrum
_STRONG_SPOT = 10  # its rank: stronger ones may be artefacts
_FAINTEST = 0.15  # of a strong spot's height, on the log scale
_LEAST_COVERED = 0.7  # of a spot's volume on one image, and of the images at one spot
_SPOTS_PER_TREND_TERM = 15
_PRIOR_IMAGES = 12  # the typical spot's spread counts as this many images
_CLIP = 3.5  # standard deviations
_WIDEST_RATIO = 30  # log2: beyond any scanner's range
_ROUNDING = 1e-5  # log2: images that differ by less are copies
_SMOOTHING, _SURROUNDINGS = 0.25, 4  # in reaches: the blur before peaks are sought, and how far their base may lie
_LABEL = "Comparing the samples"


@dataclass(frozen=True, eq=False)
class Amounts:
    """``(images, spots)`` departures from each spot's median, in standard deviations; 0 where not `known`."""

    values: np.ndarray
    known: np.ndarray

    @property
    def spots(self) -> int:
        """The number of spots."""
        return self.values.shape[1]

    @cached_property
    def clipped(self) -> np.ndarray:
        """The values, limited so that no few spots decide a comparison."""
        return np.clip(self.values, -_CLIP, _CLIP)

    @cached_property
    def products(self) -> np.ndarray:
        """The mean product of every two images' clipped values.

        ``weights @ products @ weights`` is the mean square, over the spots, of that combination of images.
        """
        return self.clipped @ self.clipped.T / self.spots


def spot_amounts(prepared: Study, scanned: Study, progress: Progress) -> Amounts | None:
    """Measure the prepared gels or spectra, without their labels. Other images, and too few spots, give None."""
    has_spots = (prepared.kind, len(prepared.shape)) in (("gel", 2), ("spectrum", 1))
    is_usable = has_spots and is_log2(prepared) and len(prepared) >= _FEWEST_IMAGES
    return _measure(prepared, scanned, progress) if is_usable else None


def pixel_amounts(study: Study) -> Amounts | None:
    """Take a sample of the brightest pixels in place of spots, for images that have too few of those."""
    mask = np.ones(study.shape, bool) if study.mask is None else study.mask
    values = gather(study.images, bright_pixels(study.images, mask)).astype(float)
    values = values[:, np.isfinite(values).all(axis=0)]
    values = values[:, np.ptp(values, axis=0) > 0]
    if values.shape[1] < _FEWEST_SPOTS:
        return None
    return Amounts((values - np.median(values, axis=0)) / values.std(axis=0), np.ones(values.shape, bool))


def _measure(prepared: Study, scanned: Study, progress: Progress) -> Amounts | None:
    mean = _mean_image(prepared, progress)
    # DIGE ratios are flat, so their spots are sought on the scans.
    template = _log_mean_scan(scanned, progress) if prepared.preprocessing.get("ratios") else mean
    if not np.isfinite(template).any():
        return None
    stain = np.exp2(template - np.nanmax(template), dtype=float)
    if template.ndim == 2:
        reach = _SPOT_REACH * magnification(stain)
    else:
        reach = max(_SPOT_REACH, template.size // _POINTS_PER_REACH)
    centres = _find_spots(template, reach)
    if len(centres) < _FEWEST_SPOTS:
        return None
    pixels = _pixels_around(centres, reach, template.shape)
    shares = np.nan_to_num(stain.ravel()[pixels])
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), np.finfo(float).tiny)

    def log_volumes(index: int) -> np.ndarray:
        departures = masked_gel(prepared, index).ravel()[pixels] - mean.ravel()[pixels]
        ratios = np.exp2(np.clip(departures, -_WIDEST_RATIO, _WIDEST_RATIO), dtype=float)
        covered = np.sum(shares, axis=1, where=np.isfinite(ratios))
        covered[covered < _LEAST_COVERED] = np.nan
        return np.log2(np.nansum(shares * ratios, axis=1) / covered)

    volumes = np.array(list(map_blocks(log_volumes, range(len(prepared)), _LABEL, progress)))
    seen = np.isfinite(volumes).mean(axis=0) >= _LEAST_COVERED
    if seen.sum() < _FEWEST_SPOTS:
        return None
    return standardised(volumes[:, seen], centres[seen], template[tuple(centres[seen].T)])


def standardised(volumes: np.ndarray, centres: np.ndarray, heights: np.ndarray) -> Amounts | None:
    """Remove each image's trends in the position and height of its spots, and give all spots a like spread."""
    known = np.isfinite(volumes)
    departures = np.where(known, volumes - np.nanmedian(volumes, axis=0), 0)
    typical = MAD_TO_SD * np.median(np.abs(departures[known]))
    if not typical > _ROUNDING:
        return None
    # Loading, fading and the stain's response move many spots together, and would pass for a batch.
    trends = _trend_terms(centres, heights)
    for image, measured in zip(departures, known, strict=True):
        if measured.sum() < _FEWEST_SPOTS:
            image[:] = 0
            continue
        for _ in range(2):  # the second pass clips about the first one's trend
            clipped = np.clip(image[measured], -_CLIP * typical, _CLIP * typical)
            image[measured] -= trends[measured] @ np.linalg.lstsq(trends[measured], clipped, rcond=None)[0]
    departures = np.where(known, departures - np.nanmedian(np.where(known, departures, np.nan), axis=0), 0)
    if not np.median(np.abs(departures[known])) > _ROUNDING:
        return None
    values = departures / _relative_spreads(departures)
    return Amounts(values / (MAD_TO_SD * np.median(np.abs(values[known]))), known)


def _mean_image(study: Study, progress: Progress) -> np.ndarray:
    total, count = np.zeros(study.shape), np.zeros(study.shape, np.int32)
    for image in map_blocks(lambda index: masked_gel(study, index), range(len(study)), _LABEL, progress):
        known = np.isfinite(image)
        total += np.where(known, image, 0)
        count += known
    is_covered = count >= _LEAST_COVERED * len(study)
    return np.where(is_covered, total / np.maximum(count, 1), np.nan).astype(np.float32)


def _log_mean_scan(scanned: Study, progress: Progress) -> np.ndarray:
    mean, _ = mean_gel(scanned, progress=progress)
    signal = np.maximum(mean - np.nanmedian(mean), 0)
    return np.log2(signal + max(np.nanmean(signal) / 2, _ROUNDING))


def _find_spots(template: np.ndarray, reach: int) -> np.ndarray:
    """Return the positions of the peaks that rise most above their surroundings."""
    smooth = ndimage.gaussian_filter(fill_missing(template), _SMOOTHING * reach)
    heights = smooth - ndimage.minimum_filter(smooth, 2 * _SURROUNDINGS * reach + 1)
    is_peak = (smooth == ndimage.maximum_filter(smooth, 2 * reach + 1)) & np.isfinite(template) & (heights > 0)
    centres, heights = np.argwhere(is_peak), heights[is_peak]
    strongest = np.argsort(-heights, kind="stable")[:_MOST_SPOTS]
    if len(strongest) > _STRONG_SPOT:
        strongest = strongest[heights[strongest] >= _FAINTEST * heights[strongest[_STRONG_SPOT]]]
    return centres[strongest]


def _pixels_around(centres: np.ndarray, reach: int, shape: tuple[int, ...]) -> np.ndarray:
    """Return ``(spots, pixels)`` flat positions in a square about each centre."""
    steps = np.array(list(itertools.product(range(-reach, reach + 1), repeat=len(shape))))
    positions = centres[:, None] + steps
    return np.ravel_multi_index(tuple(np.moveaxis(positions, -1, 0)), shape, mode="clip")


def _trend_terms(centres: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Return a constant, the height, and a quadratic in position, or as many of these as the spots can bear."""
    axes = list((centres / np.maximum(centres.max(axis=0), 1)).T)
    squares = [first * second for first, second in itertools.combinations_with_replacement(axes, 2)]
    terms = [np.ones(len(heights)), heights, *axes, *squares]
    return np.column_stack(terms[: len(heights) // _SPOTS_PER_TREND_TERM])


def _relative_spreads(departures: np.ndarray) -> np.ndarray:
    """Judge each spot's spread by the gaps between near values, which a difference between groups hardly widens."""
    count, ordered = len(departures), np.sort(departures, axis=0)
    lag = max(1, count // 4)
    gaps = np.median(ordered[lag:] - ordered[:-lag], axis=0)
    typical = max(np.median(gaps), _ROUNDING)
    return np.sqrt((count * gaps**2 + _PRIOR_IMAGES * typical**2) / (count + _PRIOR_IMAGES))
