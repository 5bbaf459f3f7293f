"""Compress integers as planes of bytes: all the lowest bytes, then all the next, and so on."""

from __future__ import annotations

import sys
from collections.abc import Sequence

import imagecodecs
import numpy as np

_ZSTD_LEVEL = 1  # noise has no repeats that a slower search could find


def to_planes(integers: np.ndarray) -> list[bytes]:
    """Compress signed integers. Small ones, of either sign, leave the upper planes empty, and those are dropped."""
    size = integers.itemsize
    flat = integers.ravel()
    folded = flat << 1
    folded ^= flat >> (8 * size - 1)  # 0, -1, 1, -2... become 0, 1, 2, 3...
    used_bits = int(folded.view(f"u{size}").max()).bit_length()
    planes = _bytes_by_significance(folded)[: (used_bits + 7) // 8]
    contiguous = (np.ascontiguousarray(plane).tobytes() for plane in planes)
    return [bytes(imagecodecs.zstd_encode(plane, level=_ZSTD_LEVEL)) for plane in contiguous]


def from_planes(planes: Sequence[bytes], count: int, dtype: np.dtype) -> np.ndarray:
    """Undo `to_planes`, for `count` integers of this type."""
    folded = np.zeros(count, f"u{dtype.itemsize}")
    targets = _bytes_by_significance(folded)
    for index, plane in enumerate(planes):
        data = imagecodecs.zstd_decode(plane, out=count)  # never more than that, whatever the plane claims
        if len(data) != count:
            raise ValueError("an array does not have its stated size")
        targets[index] = np.frombuffer(data, np.uint8)
    signs = -(folded & 1).view(dtype)
    return (folded >> 1).view(dtype) ^ signs


def _bytes_by_significance(integers: np.ndarray) -> np.ndarray:
    """Return a view of shape (bytes, integers), the least significant byte first."""
    in_memory = integers.view(np.uint8).reshape(-1, integers.itemsize).T
    return in_memory if sys.byteorder == "little" else in_memory[::-1]
