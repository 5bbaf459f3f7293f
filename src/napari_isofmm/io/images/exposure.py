"""How much of its range a scan uses, and how much of it is saturated."""

from __future__ import annotations

import numpy as np

from napari_isofmm.io.images.raster import Pixels

_CAMERA_CEILINGS = (2**10 - 1, 2**12 - 1, 2**14 - 1, 2**15 - 1)
_NEAR_END = 0.001  # of the stored range: flat-field correction leaves saturated pixels just short of the end
_CHANCE_TIES = 4  # pixels that may share the extreme value of a scan that is not clipped
_LEVELS_COMPARED = 3
_PLATEAU_EXCESS = 2


def exposure(pixels: Pixels, *, signal_is_low: bool) -> tuple[float | None, float]:
    """Return the share of the stored range in use, and the share of pixels clipped at the signal end."""
    stored = pixels.values if pixels.missing is None else pixels.values[~pixels.missing]
    low, high = float(np.nanmin(stored)), float(np.nanmax(stored))
    end = low if signal_is_low else high
    at_end = int(np.count_nonzero(stored == end))
    is_tied = at_end > _CHANCE_TIES and low < high
    if not pixels.bounded:  # the range has no end, but clipping leaves many equal values
        return None, at_end / stored.size if is_tied else 0.0
    full = 2**pixels.bit_depth - 1
    headroom = low if signal_is_low else full - high
    is_at_ceiling = not signal_is_low and at_end > 1 and high in (*_CAMERA_CEILINGS, pixels.ceiling)
    is_clipped = headroom <= _NEAR_END * full or is_at_ceiling or (is_tied and _is_plateau(stored, signal_is_low))
    return (high - low) / full, at_end / stored.size if is_clipped else 0.0


def _is_plateau(stored: np.ndarray, signal_is_low: bool) -> bool:
    """Whether far more pixels have the extreme value than the values next to it.

    At the top of a spot that is not clipped, each value covers about the same area.
    """
    _, counts = np.unique(stored, return_counts=True)
    from_end = counts if signal_is_low else counts[::-1]
    return bool(from_end[0] > _PLATEAU_EXCESS * from_end[1 : 1 + _LEVELS_COMPARED].sum())
