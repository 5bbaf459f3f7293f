"""Predict an image from the same gel at an earlier stage, by looking up each of its pixels in a stored curve."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from napari_isofmm.io.packing.levels import sample_of, step_exponent

_MOST_ENTRIES = 2**15
_FEWEST_PIXELS = 256
_LARGEST_POSITION = 2**23  # 32-bit floats hold every whole number up to here
_LARGEST_EXPONENT = 100
# Close together in the tails, where a gel's spots are.
_KNOTS = (1 + np.tanh(np.linspace(-5, 5, 61))) / 2


@dataclass(frozen=True, eq=False)
class Curve:
    """The level to expect where the guide has a value: ``levels[trunc(value / 2**exponent) - first]``.

    Values beyond either end take that end's level, and NaN takes the first.
    """

    exponent: int
    first: int
    levels: np.ndarray

    def predict(self, guide: np.ndarray) -> np.ndarray:
        """Return the level to expect at each pixel. Every operation is exact, so every machine gets the same."""
        with np.errstate(all="ignore"):
            positions = guide * 2.0**-self.exponent
            np.trunc(positions, out=positions)
            positions -= self.first
            np.fmax(positions, 0, out=positions)
        return self.levels.take(np.minimum(positions, len(self.levels) - 1, out=positions).astype(np.intp))


def fit_curve(guide: np.ndarray, levels: np.ndarray, missing: int | None) -> Curve | None:
    """Fit the rising curve that takes the guide's quantiles to those of `levels`; None if the guide is flat."""
    given, wanted = sample_of(guide), sample_of(levels)
    known = np.isfinite(given) & (wanted != missing)
    # The extremes are dropped, so that one wild value does not set the range.
    given, wanted = np.sort(given[known])[1:-1], np.sort(wanted[known])[1:-1]
    if len(given) < _FEWEST_PIXELS or not 0 < (span := float(given[-1]) - float(given[0])) < np.inf:
        return None
    exponent = math.ceil(math.log2(span) - math.log2(_MOST_ENTRIES))
    if (own := step_exponent(given)) is not None:
        exponent = max(exponent, own)
    if abs(exponent) > _LARGEST_EXPONENT:
        return None
    knots = np.rint(_KNOTS * (len(given) - 1)).astype(int)
    positions = given[knots].astype(float) * 2.0**-exponent
    if np.abs(positions).max() > _LARGEST_POSITION:
        return None
    first = math.floor(positions[0]) - 1  # an entry of its own for NaN
    curve = np.rint(np.interp(np.arange(first, positions[-1] + 1), positions, wanted[knots])).astype(levels.dtype)
    if missing is not None:
        curve[0] = missing
    return Curve(exponent, first, curve)
