"""Say where on a gel its alignment is unsure."""

from __future__ import annotations

import numpy as np

from napari_isofmm.analysis.concerns.gels import unsure_above
from napari_isofmm.analysis.state import ready
from napari_isofmm.study import Study

_NEGLIGIBLE_SHARE = 0.01
_STANDS_OUT = 1.5  # times the share of the whole gel
_PARTS = (
    *("at the top left", "at the top", "at the top right"),
    *("on the left", "in the middle", "on the right"),
    *("at the bottom left", "at the bottom", "at the bottom right"),
)


def has_uncertainty(aligned: Study | None) -> bool:
    """Return whether the likely error of the warps was estimated."""
    return aligned is not None and aligned.alignment is not None and aligned.alignment.uncertainty is not None


def where_unsure(aligned: Study, gel: int) -> str:
    """Say in a sentence on how much of one gel, and where, the likely error of its warp is large."""
    largest_error = unsure_above(aligned)
    is_unsure = ready(ready(aligned.alignment).uncertainty)[gel] > largest_error
    limit = f"{largest_error:g} pixels"
    if is_unsure.mean() < _NEGLIGIBLE_SHARE:
        return f"Alignment is probably within {limit} nearly everywhere."
    ninths = [part for band in np.array_split(is_unsure, 3) for part in np.array_split(band, 3, axis=1)]
    shares = np.array([part.mean() if part.size else 0.0 for part in ninths])
    stands_out = shares.max() > _STANDS_OUT * is_unsure.mean()
    place = f", most of all {_PARTS[shares.argmax()]}" if stands_out else ""
    return f"Alignment may be off by more than {limit} on {is_unsure.mean():.0%} of the area{place}."
