"""Sort pixels by mean intensity, because spots and background differ in both noise and effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.inference.blockwise import gather
from napari_isofmm.stacks import Stack

_CUTS = (0.6, 0.8, 0.9)
_LEAST_PIXELS_FOR_BANDS = 5000
_SAMPLE = 1000
_MOST_IMAGES = 600  # the work grows with the cube of their number
_NEIGHBOURS = 6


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
    ordered = np.sort(values[:: 1 + 2 * (len(values) // 100_000)])
    shares = np.linspace(0, 1, 101)
    rank[pixels] = np.interp(values, ordered[(shares * (len(ordered) - 1)).astype(int)], shares)
    cuts = _CUTS if len(pixels) >= _LEAST_PIXELS_FOR_BANDS else ()
    band = band_of(rank[pixels], cuts)
    members = [pixels[band == each] for each in range(len(cuts) + 1)]
    samples = [each[sampling_keys(each) * len(each) < _SAMPLE] for each in members]
    blocks = np.split(gather(images, np.concatenate(samples)), np.cumsum([len(each) for each in samples])[:-1], axis=1)
    sizes = [
        1 + (len(each) - 1) * _mean_square_correlation(block, design)
        for each, block in zip(members, blocks, strict=True)
    ]
    return BrightnessBands(rank, cuts, tuple(float(max(size, 1)) for size in sizes))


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
    return (pixels.astype(np.uint32) * np.uint32(2_654_435_769)) / 2.0**32


def _panel(values: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """Choose images to stand for a large study: by their content, not their order, and with their repeats."""
    if len(values) <= _MOST_IMAGES:
        return np.arange(len(values))
    means, subjects = values.mean(axis=1, dtype=float), np.unique(subjects, return_inverse=True)[1]
    order = np.lexsort((means, (np.bincount(subjects, means) / np.bincount(subjects))[subjects]))
    return order[np.arange(len(order)) // _NEIGHBOURS % -(-len(order) // _MOST_IMAGES) == 0]


def _mean_square_correlation(values: np.ndarray, design: Design) -> float:
    """Estimate the mean squared correlation between different columns, net of what chance gives."""
    count = values.shape[1]
    if count < 2:
        return 0.0
    panel = _panel(values, design.subjects)
    values, loadings = values[panel], [each.loading[panel] for each in design.components]
    covariance = sum(loading @ loading.T / np.sum(loading**2) for loading in loadings if loading.any())
    errors = np.linalg.qr(design.x[panel], mode="complete")[0][:, design.x.shape[1] :]
    sizes, vectors = np.linalg.eigh(errors.T @ covariance @ errors)
    # Error contrasts of like variance are exchangeable whatever the variance components are, so each such set is
    # scaled on its own. Then the chance level is 1 / (size of the set).
    sets = np.round(np.log(sizes / sizes[0]) / np.log(1.5))
    residuals = (errors @ vectors).T @ (values - values[0])
    total = weight = 0.0
    for each in np.unique(sets):
        rows = residuals[sets == each]
        if len(rows) > 1:
            rows = rows / np.maximum(np.linalg.norm(rows, axis=0), 1e-300)
            observed = (np.sum((rows @ rows.T) ** 2) - np.sum(np.sum(rows**2, axis=0) ** 2)) / (count * (count - 1))
            total += (len(rows) - 1) * (observed * len(rows) - 1)
            weight += (len(rows) - 1) ** 2
    return max(total / weight, 0.0) if weight else 0.0
