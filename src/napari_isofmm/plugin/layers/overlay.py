"""The two-colour picture of a gel on the reference, mixed when napari asks for it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from napari_isofmm.stacks import Stack

# The light that each ink takes from white paper. Together they take it all, so that matching spots are black.
_ORANGE, _BLUE = np.array([[0.0, 0.48, 1.0], [1.0, 0.52, 0.0]], np.float32)
_LONGEST_SIDE = 1400
_BACKGROUND_AND_STRONG = (25, 99)  # percentiles
_GAMMA = 0.8  # lifts faint spots


class Overlay:
    """An array of shape ``(gels, rows, columns, 3)`` that holds no pixels. It takes every `step`-th one."""

    dtype = np.dtype(np.uint8)
    ndim = 4

    def __init__(self, gels: Stack, reference: np.ndarray) -> None:
        self._gels = gels
        self.step = math.ceil(max(gels.shape[1:]) / _LONGEST_SIDE)
        padded = np.full(gels.shape[1:], np.nan, np.float32)
        padded[: reference.shape[0], : reference.shape[1]] = reference
        self._paper = 1 - self._density(padded) * _BLUE
        self.shape = (len(gels), *self._paper.shape)
        self.size = math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        first, *rest = key if isinstance(key, tuple) else (key,)
        gels = np.arange(len(self))[first]
        if gels.ndim == 0:
            return self._mix(int(gels))[tuple(rest)]
        return np.stack([self._mix(int(gel))[tuple(rest)] for gel in gels])

    def _mix(self, gel: int) -> np.ndarray:
        return (255 * (self._paper - self._density(self._gels[gel]) * _ORANGE)).clip(0, 255).astype(np.uint8)

    def _density(self, image: np.ndarray) -> np.ndarray:
        """Scale a gel from 0 at its background to 1 at its strong spots, so that loading does not tint it."""
        image = image[:: self.step, :: self.step]
        middle = tuple(slice(side // 5, side - side // 5, 2) for side in image.shape)
        sample = image[middle]  # wedges and labels lie at the edges
        sample = sample[np.isfinite(sample)]
        low, high = np.percentile(sample, _BACKGROUND_AND_STRONG) if sample.size else (0.0, 0.0)
        scaled = np.nan_to_num((image - np.float32(low)) / np.float32(high - low or 1)).clip(0, 1)
        return (scaled**_GAMMA)[..., None]
