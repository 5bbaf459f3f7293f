"""The distribution of a contrast at every pixel, gathered from draws that are seen once and not kept.

Each pixel has a histogram of z, its deviation from the posterior mean in units of a first estimate of its spread.
The bins are equal in z / (|z| + 3): a tenth of a standard deviation at the centre, and without end in the tails.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from napari_isofmm.blocks import map_blocks, run_blocks, spans
from napari_isofmm.inference.contrast import FOLD_CHANGES
from napari_isofmm.kernels import kernel
from napari_isofmm.progress import Progress, Silent

MOST_IN_BATCH = 255  # a tile's histograms count in bytes

_f: Any = np.float32  # a bare literal would promote the arithmetic to float64

_EXACT_DELTAS = np.log2(FOLD_CHANGES).astype(np.float32)
_BINS = 64
_NEARLY_HALF_THE_BINS = _BINS / 2 - 1e-4  # so that the largest z still falls in the last bin
_BEND = 3.0
_ROUNDING = 1e-5  # a draw this near 0, beside the pixel's mean and spread, is the spike and not positive
_TILE = 128
_PIXELS_PER_TASK = 128 * _TILE
_SQUARES, _LOWEST, _HIGHEST, _POSITIVE, _BEYOND = range(5)  # rows of the tallies; one _BEYOND per exact delta
_TALLIES = _BEYOND + 3
_WORK_ROWS = _TALLIES + 4  # the kernel keeps these four beside a tile's tallies:
_MEAN, _UNIT, _INVERSE_UNIT, _NEARLY_ZERO = range(_TALLIES, _WORK_ROWS)
_LABEL = "Turning draws into images"


class _Running(NamedTuple):
    """What the draws are added to: each pixel's mean and unit of z, the exact deltas, its tallies and its histogram."""

    centre: np.ndarray
    spread: np.ndarray
    deltas: np.ndarray
    tallies: np.ndarray
    counts: np.ndarray


class _Source(Protocol):
    """What a summary needs of `SampledPosterior`."""

    @property
    def mask(self) -> np.ndarray | None: ...

    def deviations(self, weights: np.ndarray, label: str, progress: Progress) -> Iterator[np.ndarray]: ...


@dataclass(frozen=True, eq=False)
class SampledSummary:
    """One contrast's posterior; see `inference.protocol.Summary`. Flat arrays have one entry per pixel.

    Attributes
    ----------
    source, weights, draws
        Where the draws came from, and how many there were.
    spread, lowest, highest
        The unit of z, and its smallest and largest value.
    cumulative
        ``(pixels, bins)``: the draws up to the end of each bin.
    positives, beyond
        The draws above 0, and those whose size exceeds the log2 of each of `FOLD_CHANGES`.
    """

    source: _Source
    weights: np.ndarray
    draws: int
    mean: np.ndarray
    sd: np.ndarray
    spread: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    cumulative: np.ndarray
    positives: np.ndarray
    beyond: np.ndarray

    def quantile(self, share: float) -> np.ndarray:
        """Return the value below which the contrast lies with probability `share`."""
        rank = min(max(share * self.draws, 1e-9), self.draws)

        def scores(span: slice) -> np.ndarray:
            pixels, bins = np.arange(span.start, span.stop), np.zeros(span.stop - span.start, np.intp)
            step = _BINS // 2
            while step:  # a binary search for the first bin that reaches the rank
                bins += np.where(self.cumulative[pixels, bins + step - 1] < rank, step, 0)
                step //= 2
            start, stop, before, inside = self._bin(pixels, bins)
            return _unbent(start + (stop - start) * (rank - before) / inside)

        z = np.concatenate(list(map_blocks(scores, spans(len(self.spread), _PIXELS_PER_TASK), _LABEL)))
        return self.mean + (z * self.spread).reshape(self.mean.shape)

    def exceedance(self, delta: float) -> np.ndarray:
        """Return the probability that the contrast's size exceeds `delta`."""
        for exact, counts in zip(_EXACT_DELTAS, self.beyond, strict=True):
            if math.isclose(delta, exact, rel_tol=1e-6):
                return self._probability(counts)
        return self._probability(self.draws - self._count_below(delta) + self._count_below(-delta))

    def positive(self) -> np.ndarray:
        """Return the probability that the contrast is above 0."""
        return self._probability(self.positives)

    def band_width(self, level: float) -> float:
        """Return m such that mean ± m sd holds a share `level` of the draws at all pixels at once."""
        return float(np.quantile(self._largest_scores, level, method="inverted_cdf"))

    @functools.cached_property
    def _largest_scores(self) -> np.ndarray:
        """Each draw's largest |deviation| / sd. The sd is known only after one pass, so this needs another."""
        counted = self.sd > 0 if self.source.mask is None else (self.sd > 0) & self.source.mask
        inverse = np.divide(1, self.sd, out=np.zeros(self.sd.shape, np.float32), where=counted).ravel()
        batches = self.source.deviations(self.weights, _LABEL, Progress())
        return np.array([np.abs(draw * inverse).max() for batch in batches for draw in batch])

    def _probability(self, counts: np.ndarray) -> np.ndarray:
        return np.clip(counts / self.draws, 0, 1).reshape(self.mean.shape)

    def _count_below(self, value: float) -> np.ndarray:
        z = (value - self.mean.ravel()) / self.spread
        counts = np.where(z >= self.highest, float(self.draws), 0.0)
        pixels = np.flatnonzero((z > self.lowest) & (z < self.highest))
        position = _bent(z[pixels])
        start, stop, before, inside = self._bin(pixels, np.minimum(position.astype(np.intp), _BINS - 1))
        counts[pixels] = before + inside * (position - start) / np.maximum(stop - start, 1e-12)
        return counts

    def _bin(self, pixels: np.ndarray, bins: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return where these bins start and stop, within the draws' range, and the draws before and in them."""
        start, stop = (
            np.clip(edge, _bent(self.lowest[pixels]), _bent(self.highest[pixels])) for edge in (bins, bins + 1)
        )
        before = np.where(bins > 0, self.cumulative[pixels, bins - 1], 0).astype(float)
        return start, stop, before, self.cumulative[pixels, bins] - before


def summarise_draws(
    source: _Source, weights: np.ndarray, mean: np.ndarray, draws: int, progress: Progress
) -> SampledSummary:
    """Pass once over the `draws` of a contrast whose posterior mean image is `mean`."""
    counts = np.zeros((mean.size, _BINS), np.promote_types(np.uint16, np.min_scalar_type(draws)))
    tallies = np.zeros((_TALLIES, mean.size), np.float32)
    tallies[_LOWEST], tallies[_HIGHEST] = np.inf, -np.inf
    spread = np.empty(mean.size, np.float32)
    running = _Running(mean.astype(np.float32).ravel(), spread, _EXACT_DELTAS, tallies, counts)
    tasks = spans(mean.size, _PIXELS_PER_TASK)

    def add(batch: np.ndarray, span: slice) -> None:
        _add(running, batch, span.start, span.stop)

    def accumulate(span: slice) -> None:
        np.cumsum(counts[span], axis=1, dtype=counts.dtype, out=counts[span])

    for index, batch in enumerate(source.deviations(weights, _LABEL, progress)):
        if index == 0:
            spread[:] = _first_spread(batch)
        run_blocks(functools.partial(add, batch), tasks, _LABEL, Silent(progress))
    run_blocks(accumulate, tasks, _LABEL, Silent(progress))
    sd = spread * np.sqrt(tallies[_SQUARES].astype(float) / (draws - 1))
    return SampledSummary(
        source=source,
        weights=weights,
        draws=draws,
        mean=mean,
        sd=sd.reshape(mean.shape),
        spread=spread,
        lowest=tallies[_LOWEST].copy(),
        highest=tallies[_HIGHEST].copy(),
        cumulative=counts,
        positives=tallies[_POSITIVE].astype(counts.dtype),
        beyond=tallies[_BEYOND:].astype(counts.dtype),
    )


def _first_spread(batch: np.ndarray) -> np.ndarray:
    """Estimate each pixel's standard deviation from mean sizes, since squares could leave float32's range."""
    total = np.zeros(batch.shape[1], np.float32)
    for draw in batch:
        total += np.abs(draw)
    spread = total * _f(math.sqrt(math.pi / 2) / len(batch))
    least = max(_f(1e-9) * spread.max(), _f(1e-30))  # z must stay finite at a pixel that has not moved yet
    return np.maximum(spread, least)


def _bent(z: np.ndarray) -> np.ndarray:
    """Return the position of z in the histogram, from 0 to the number of bins."""
    z = z.astype(float)
    return _BINS / 2 * (1 + z / (np.abs(z) + _BEND))


def _unbent(position: np.ndarray) -> np.ndarray:
    """Undo `_bent`."""
    share = position / (_BINS / 2) - 1
    return _BEND * share / (1 - np.abs(share))


@kernel
def _add(running: _Running, batch: np.ndarray, first: int, last: int) -> None:
    """Add a batch of at most `MOST_IN_BATCH` draws to some pixels, by tiles whose histograms stay in the cache.

    Indices into the images are unsigned, or the test for a negative one would stop vectorisation.
    """
    centre, spread, deltas, tallies, counts = running
    small, medium, large = deltas[0], deltas[1], deltas[2]
    work = np.empty((_WORK_ROWS, _TILE), np.float32)  # one array, so that the compiler sees that its rows are apart
    scores = np.empty((len(batch), _TILE), np.float32)
    places, histograms = np.empty(_TILE, np.uint32), np.empty(_TILE * _BINS, np.uint8)
    for start in range(first, last, _TILE):
        width = min(_TILE, last - start)

        # 1. Copy in the tile's tallies and units, and turn its draws into scores z.
        for row in range(_TALLIES):
            for k in range(width):
                work[row, k] = tallies[row, np.uintp(start + k)]
        for k in range(width):
            mean, unit = centre[np.uintp(start + k)], spread[np.uintp(start + k)]
            work[_MEAN, k], work[_UNIT, k], work[_INVERSE_UNIT, k] = mean, unit, _f(1) / unit
            work[_NEARLY_ZERO, k] = _f(_ROUNDING) * (abs(mean) + unit)
        for k in range(len(histograms)):
            histograms[k] = 0
        for draw in range(len(batch)):  # a short loop keeps many reads from main memory in flight
            for k in range(width):
                scores[draw, k] = batch[draw, np.uintp(start + k)] * work[_INVERSE_UNIT, k]

        # 2. Tally each draw, and count it in its bin.
        for draw in range(len(batch)):
            for k in range(width):
                z = scores[draw, k]
                work[_SQUARES, k] += z * z
                work[_LOWEST, k] = np.fmin(z, work[_LOWEST, k])
                work[_HIGHEST, k] = np.fmax(z, work[_HIGHEST, k])
            for k in range(width):
                value = scores[draw, k] * work[_UNIT, k] + work[_MEAN, k]
                work[_POSITIVE, k] += _f(1) if value > work[_NEARLY_ZERO, k] else _f(0)
                work[_BEYOND, k] += _f(1) if abs(value) > small else _f(0)
                work[_BEYOND + 1, k] += _f(1) if abs(value) > medium else _f(0)
                work[_BEYOND + 2, k] += _f(1) if abs(value) > large else _f(0)
            for k in range(width):
                z = scores[draw, k]
                position = _f(_BINS / 2) + _f(_NEARLY_HALF_THE_BINS) * z / (abs(z) + _f(_BEND))
                places[k] = k * _BINS + (np.int32(position) & (_BINS - 1))  # the mask keeps even NaN in bounds
            for k in range(width):
                histograms[places[k]] += 1

        # 3. Copy the tile out.
        for row in range(_TALLIES):
            for k in range(width):
                tallies[row, np.uintp(start + k)] = work[row, k]
        for k in range(width):
            for place in range(_BINS):
                counts[start + k, place] += histograms[k * _BINS + place]
