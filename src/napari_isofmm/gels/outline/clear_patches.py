"""Find what is not gel: the scanner's bed around it, a tear, or the corners that a rotation filled in.

Such pixels lie a step below the gel's own background. Left in, they drag the estimate of the background down.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from napari_isofmm.gels.averaging import masked_gel
from napari_isofmm.gels.filters import grown, noise_sd, replaced
from napari_isofmm.study import Study

_SAMPLE = 4000  # pixels
_FLOOR_QUANTILE = 0.05
# A patch lies below the floor by the most of these: times the noise, the background's spread and the spots' spread.
_NOISE_SDS, _SPREADS, _SIGNAL_SHARE = 4.0, 2.0, 0.07
_EDGE_SHARE, _NARROWEST_EDGE = 0.004, 3  # the width over which an edge is blurred: of the longer side, and in pixels
_SMALLEST_PATCH = 16  # pixels, unless it lies at the end of the scan


def gel_only(study: Study, index: int) -> np.ndarray:
    """Return one linear gel, NaN wherever it is missing, excluded or not gel."""
    return without_off_gel(masked_gel(study, index))


def without_off_gel(gel: np.ndarray) -> np.ndarray:
    """Return `gel` with NaN on what `off_gel` finds."""
    outside = off_gel(gel)
    return gel if outside is None else replaced(gel, outside, np.nan)


def middle_of(image: np.ndarray) -> np.ndarray:
    """Return the middle half of each side, where there is gel even on a scan that was not cropped."""
    return image[tuple(slice(side // 4, side - side // 4) for side in image.shape)]


def off_gel(gel: np.ndarray) -> np.ndarray | None:
    """Return True on patches that a sharp step parts from the gel in the middle of the frame; None without any."""
    floor, margin = _floor_and_margin(gel)
    is_deep = gel < floor - 2 * margin
    if not margin or not is_deep.any():
        return None
    is_low = gel < floor - margin
    edge_reach = max(_NARROWEST_EDGE, round(_EDGE_SHARE * max(gel.shape)))
    patches, count = ndimage.label(is_low)
    # A background that merely slopes away is hardly deeper just inside its patch than at the border.
    is_rim = is_low & grown(gel >= floor - margin, 2 * edge_reach + 1)
    rim_sizes = np.bincount(patches[is_rim], minlength=count + 1)
    deep_sizes = np.bincount(patches[is_rim & is_deep], minlength=count + 1)
    at_scan_end = grown(np.isnan(gel), 1)
    at_scan_end[[0, -1]] = at_scan_end[:, [0, -1]] = True
    is_large_enough = rim_sizes >= _SMALLEST_PATCH
    is_large_enough[patches[at_scan_end]] = True
    is_off = is_large_enough & (2 * deep_sizes > rim_sizes)
    return grown(is_off.take(patches), edge_reach) & np.isfinite(gel) if is_off.any() else None


def _floor_and_margin(gel: np.ndarray) -> tuple[float, float]:
    """Return the lowest level in the middle of a gel, and by how much a patch must lie below it; 0 if unknown."""
    middle = middle_of(gel)
    lines = middle[:: max(1, middle.size // _SAMPLE)]
    values = lines[np.isfinite(lines)]
    if not values.size:
        return 0, 0
    floor, quartile = np.quantile(values, [_FLOOR_QUANTILE, 0.25])
    left, right = lines[:, :-2], lines[:, 2:]
    steps_between_spots = (right - left)[left + right <= 2 * quartile]
    if not steps_between_spots.size:
        return floor, 0
    noise = max(noise_sd(steps_between_spots) / np.sqrt(2), _grey_level(values) / 2)
    return floor, max(_NOISE_SDS * noise, _SPREADS * (quartile - floor), _SIGNAL_SHARE * values.std())


def _grey_level(values: np.ndarray) -> float:
    """Return the smallest step between values: on an 8-bit scan it can exceed the noise."""
    steps = np.diff(np.unique(values))
    return float(steps.min()) if len(steps) else 0.0
