"""Find what is not gel: the scanner's bed around it, a tear, or the corners that a rotation filled in.

Such pixels lie a step below the gel's own background. Left in, they drag the estimate of the background down.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from napari_isofmm.gels.averaging import masked_gel
from napari_isofmm.gels.filters import noise_sd
from napari_isofmm.study import Study

_SAMPLE = 4000
_NOISE_SDS, _SPREADS, _SIGNAL_SHARE = 4.0, 2.0, 0.07
_EDGE_SHARE, _NARROWEST_EDGE = 0.004, 3  # the width over which an edge is blurred: of the longer side, and in pixels
_SMALLEST_PATCH = 16  # pixels, unless it lies at the end of the scan


def gel_only(study: Study, index: int) -> np.ndarray:
    """Return one linear gel, NaN wherever it is missing, excluded or not gel."""
    return without_off_gel(masked_gel(study, index))


def without_off_gel(gel: np.ndarray) -> np.ndarray:
    """Return `gel` with NaN on what `off_gel` finds."""
    outside = off_gel(gel)
    return gel if outside is None else np.where(outside, np.nan, gel)


def middle_of(image: np.ndarray) -> np.ndarray:
    """Return the middle half of each side, where there is gel even on a scan that was not cropped."""
    return image[tuple(slice(side // 4, side - side // 4) for side in image.shape)]


def off_gel(gel: np.ndarray) -> np.ndarray | None:
    """Return True on patches that a sharp step parts from the gel in the middle of the frame; None without any."""
    middle = middle_of(gel)
    lines = middle[:: max(1, middle.size // _SAMPLE)]
    values = lines[np.isfinite(lines)]
    floor, quartile = np.quantile(values, [0.05, 0.25]) if values.size else (0, 0)
    steps = (lines[:, 2:] - lines[:, :-2])[lines[:, 2:] + lines[:, :-2] <= 2 * quartile]  # between the spots
    if not steps.size:
        return None
    noise = max(noise_sd(steps) / np.sqrt(2), _grey_level(values) / 2)
    margin = max(_NOISE_SDS * noise, _SPREADS * (quartile - floor), _SIGNAL_SHARE * values.std())
    is_deep = gel < floor - 2 * margin
    if not margin or not is_deep.any():
        return None
    low = gel < floor - margin
    width = 2 * max(_NARROWEST_EDGE, round(_EDGE_SHARE * max(gel.shape))) + 1
    patches, count = ndimage.label(low)
    # A background that merely slopes away is hardly deeper just inside its patch than at the border.
    near = low & ndimage.maximum_filter(gel >= floor - margin, 2 * width + 1)
    sizes = np.bincount(patches[near], minlength=count + 1)
    deep = np.bincount(patches[near & is_deep], minlength=count + 1)
    counts = sizes >= _SMALLEST_PATCH
    counts[patches[ndimage.maximum_filter(np.isnan(gel), 3, mode="constant", cval=True)]] = True
    is_off = counts & (2 * deep > sizes)
    return ndimage.maximum_filter(is_off[patches], width) & np.isfinite(gel) if is_off.any() else None


def _grey_level(values: np.ndarray) -> float:
    """Return the smallest step between values: on an 8-bit scan it can exceed the noise."""
    steps = np.diff(np.unique(values))
    return float(steps.min()) if len(steps) else 0.0
