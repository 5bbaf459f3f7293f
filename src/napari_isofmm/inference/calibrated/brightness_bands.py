"""Sort pixels by mean intensity, because spots and background differ in both noise and effects."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from napari_isofmm.blocks import spans
from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.inference.blockwise import gather, odd_stride
from napari_isofmm.stacks import Stack

_CUTS = (0.6, 0.8, 0.9)
_LEAST_PIXELS_FOR_BANDS = 5000
_PIXELS_TO_RANK = 100_000
_PIXELS_TO_CORRELATE = 1000  # in each band
_MOST_IMAGES = 600  # the work grows with the cube of their number
_IMAGES_IN_A_RUN = 6  # so that most subjects in a panel keep their repeats
_LIKE_VARIANCES = 1.5  # error contrasts whose variances are within this ratio count as alike
_GOLDEN_RATIO_HASH = np.uint32(2_654_435_769)  # 2³² over the golden ratio: its multiples are evenly spread


@dataclass(frozen=True, eq=False)
class BrightnessBands:
    """Groups of pixels that share a prior.

    Attributes
    ----------
    rank
        Each pixel's place in mean intensity, from 0 to 1, flattened.
    cuts
        The ranks at which one band ends and the next begins.
    pixels_per_feature
        For each band, how many of its pixels carry the information of one independent pixel.
    """

    rank: np.ndarray
    cuts: tuple[float, ...]
    pixels_per_feature: tuple[float, ...]


def make_bands(intensity: np.ndarray, varying: np.ndarray, images: Stack, design: Design) -> BrightnessBands:
    """Rank the `varying` pixels, and measure how correlated those of each band are."""
    pixels = np.flatnonzero(varying)
    rank = np.zeros(intensity.size, np.float32)
    if not len(pixels):
        return BrightnessBands(rank, (), (1.0,))
    values = intensity.ravel()[pixels]
    ordered = np.sort(values[odd_stride(len(values), _PIXELS_TO_RANK)])
    shares = np.linspace(0, 1, 101)
    percentiles = ordered[(shares * (len(ordered) - 1)).astype(int)]
    rank[pixels] = np.interp(values, percentiles, shares)

    cuts = _CUTS if len(pixels) >= _LEAST_PIXELS_FOR_BANDS else ()
    band = band_of(rank[pixels], cuts)
    members = [pixels[band == index] for index in range(len(cuts) + 1)]
    samples = [each[sampling_keys(each) * len(each) < _PIXELS_TO_CORRELATE] for each in members]
    sampled = gather(images, np.concatenate(samples))  # in one pass, since the images may be on disk
    blocks = np.split(sampled, np.cumsum([len(each) for each in samples])[:-1], axis=1)
    pixels_per_feature = []
    for each, block in zip(members, blocks, strict=True):
        others_like_one = (len(each) - 1) * _mean_square_correlation(block, design)
        pixels_per_feature.append(float(max(1 + others_like_one, 1)))
    return BrightnessBands(rank, cuts, tuple(pixels_per_feature))


def single_band(bands: BrightnessBands) -> BrightnessBands:
    """Return bands that ignore intensity."""
    return BrightnessBands(np.full_like(bands.rank, 0.5), (), (max(bands.pixels_per_feature),))


def band_of(rank: np.ndarray, cuts: tuple[float, ...]) -> np.ndarray:
    """Return the band of each rank."""
    band = np.zeros(len(rank), np.int8)
    for cut in cuts:
        band += rank > cut
    return band


def sampling_keys(pixels: np.ndarray) -> np.ndarray:
    """Give each flat position a fixed number from 0 to 1, evenly spread, for sampling without a seed."""
    return (pixels.astype(np.uint32) * _GOLDEN_RATIO_HASH) / 2.0**32


def _panel(values: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """Choose images to stand for a large study: by their content, not their order, and with their repeats."""
    if len(values) <= _MOST_IMAGES:
        return np.arange(len(values))
    image_means = values.mean(axis=1, dtype=float)
    subject_of = np.unique(subjects, return_inverse=True)[1]
    subject_means = np.bincount(subject_of, image_means) / np.bincount(subject_of)
    order = np.lexsort((image_means, subject_means[subject_of]))
    runs = spans(len(order), _IMAGES_IN_A_RUN)
    every = math.ceil(len(order) / _MOST_IMAGES)
    return np.concatenate([order[run] for run in runs[::every]])


def _mean_square_correlation(values: np.ndarray, design: Design) -> float:
    """Estimate the mean squared correlation between different columns, net of what chance gives."""
    pixels = values.shape[1]
    if pixels < 2:
        return 0.0
    panel = _panel(values, design.subjects)
    values, loadings = values[panel], [each.loading[panel] for each in design.components]
    covariance = sum(loading @ loading.T / np.sum(loading**2) for loading in loadings if loading.any())
    errors = np.linalg.qr(design.x[panel], mode="complete")[0][:, design.x.shape[1] :]
    variances, vectors = np.linalg.eigh(errors.T @ covariance @ errors)
    residuals = (errors @ vectors).T @ (values - values[0])

    # Error contrasts of like variance are exchangeable whatever the variance components are, so each such set is
    # scaled on its own. With m contrasts in a set, chance gives 1 / m, and the excess is (m observed - 1) / (m - 1).
    sets = np.round(np.log(variances / variances[0]) / np.log(_LIKE_VARIANCES))
    excesses, weights = [], []
    for each in np.unique(sets):
        rows = residuals[sets == each]
        if len(rows) > 1:
            rows = rows / np.maximum(np.linalg.norm(rows, axis=0), np.finfo(float).tiny)
            all_pairs = np.sum((rows @ rows.T) ** 2)  # equal to the sum for the much larger rows.T @ rows
            with_themselves = np.sum(np.sum(rows**2, axis=0) ** 2)
            observed = (all_pairs - with_themselves) / (pixels * (pixels - 1))
            excesses.append((len(rows) * observed - 1) / (len(rows) - 1))
            weights.append((len(rows) - 1) ** 2)
    return max(float(np.average(excesses, weights=weights)), 0.0) if weights else 0.0
