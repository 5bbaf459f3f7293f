"""Medians and other ranks among the gels, at every pixel."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from napari_isofmm.blocks import map_blocks, spans
from napari_isofmm.kernels import kernel
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import Stack

_VALUES_PER_BLOCK = 2**22
_MOST_ROWS = 128  # of a block, so that a small study also keeps several threads busy
_PIXELS_PER_TILE = 256  # sorted side by side, in the processor's cache
# Bits of a float32. With all of the exponent's set it is infinite or NaN; with all but the sign set, it is NaN.
_EXPONENT_BITS, _ALL_BUT_SIGN = 0x7F800000, 0x7FFFFFFF


def quantile_images(stack: Stack, shares: Sequence[float], label: str, progress: Progress | None) -> np.ndarray:
    """Return an image for each quantile of the gels that are known at a pixel."""
    return ranked_images(stack, lambda count: [share * (count - 1) for share in shares], label, progress)


def ranked_images(
    stack: Stack, ranks: Callable[[np.ndarray], list[np.ndarray]], label: str, progress: Progress | None
) -> np.ndarray:
    """Sort the known values at each pixel, and return an image for each of the fractional ``ranks(count)``.

    `count` is the number of known values, and rank 0 is the lowest. A rank beyond them gives NaN.
    """
    gels, height, width = stack.shape
    rank_by_count = np.clip(np.array(ranks(np.arange(gels + 1)), float), 0, gels - 1)
    below, above = np.floor(rank_by_count).astype(np.uint32), np.ceil(rank_by_count).astype(np.uint32)
    shares = (rank_by_count - below).astype(np.float32)
    images, exchanges = np.empty((len(below), height, width), np.float32), _sorting_network(gels)

    def rank_rows(rows: slice) -> np.ndarray:
        values = np.ascontiguousarray(stack[:, rows], np.float32).reshape(gels, -1)
        result = np.empty((len(below), values.shape[1]), np.float32)
        tile, counts = np.empty((gels, _PIXELS_PER_TILE), np.float32), np.empty(_PIXELS_PER_TILE, np.uint32)
        _take_ranks(values.view(np.int32), exchanges, below, above, shares, tile, tile.view(np.int32), counts, result)
        return result.reshape(len(below), -1, width)

    runs = spans(height, int(np.clip(_VALUES_PER_BLOCK // (gels * width), 1, _MOST_ROWS)))
    for rows, ranked in zip(runs, map_blocks(rank_rows, runs, label, progress), strict=True):
        images[:, rows] = ranked
    return images


def _sorting_network(count: int) -> np.ndarray:
    """Return pairs of places. Putting each pair in order, in turn, sorts any `count` values.

    This is Batcher's merge exchange (Knuth, The Art of Computer Programming, section 5.2.2, algorithm M).
    """
    pairs = [np.empty((0, 2), int)]
    powers = [2**power for power in reversed(range((count - 1).bit_length()))]
    for bit in powers:
        passes = [(bit, 0)] + [(larger - bit, bit) for larger in powers if larger > bit]
        for distance, wanted_bit in passes:
            places = np.arange(count - distance)
            places = places[places & bit == wanted_bit]
            pairs.append(np.column_stack([places, places + distance]))
    return np.concatenate(pairs).astype(np.uint32)


@kernel
def _take_ranks(
    bits: np.ndarray,
    exchanges: np.ndarray,
    below: np.ndarray,
    above: np.ndarray,
    shares: np.ndarray,
    tile: np.ndarray,
    keys: np.ndarray,
    counts: np.ndarray,
    result: np.ndarray,
) -> None:
    """A network makes the same comparisons at every pixel, so it vectorises, but only on integers.

    `keys` is `tile` viewed as integers. They are in the order of the floats once the negative ones have all but their
    sign flipped. Missing values get the greatest key, which is NaN again as a float.
    """
    for start in range(0, bits.shape[1], _PIXELS_PER_TILE):
        length = min(_PIXELS_PER_TILE, bits.shape[1] - start)
        for pixel in range(length):
            counts[pixel] = 0
        for gel in range(len(bits)):
            for pixel in range(length):
                value = bits[gel, np.uint64(start + pixel)]
                is_known = value & _EXPONENT_BITS != _EXPONENT_BITS
                keys[gel, pixel] = value ^ (_ALL_BUT_SIGN if value < 0 else 0) if is_known else _ALL_BUT_SIGN
                counts[pixel] += is_known
        for pair in range(len(exchanges)):
            first, second = exchanges[pair, 0], exchanges[pair, 1]
            for pixel in range(length):
                a, b = keys[first, pixel], keys[second, pixel]
                keys[first, pixel], keys[second, pixel] = min(a, b), max(a, b)
        for gel in range(len(bits)):
            for pixel in range(length):
                keys[gel, pixel] ^= _ALL_BUT_SIGN if keys[gel, pixel] < 0 else 0
        for rank in range(len(result)):
            for pixel in range(length):
                count = counts[pixel]
                low, high = tile[below[rank, count], pixel], tile[above[rank, count], pixel]
                result[rank, np.uint64(start + pixel)] = low + shares[rank, count] * (high - low)
