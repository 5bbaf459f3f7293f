"""The calibration of grey values that ImageJ stores in a TIFF's description.

The numbers of the functions and their formulas are those of ImageJ's Analyze > Calibrate.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval

from napari_isofmm.io.images.density import HALF_A_COUNT
from napari_isofmm.io.images.raster import Encoding

_UNCALIBRATED_DENSITY = 21
_WHITE = 255  # ImageJ offers that function for 8 bits only


def _polynomial(x: np.ndarray, *coefficients: float) -> np.ndarray:
    return polyval(x, coefficients)


def _inverse_rodbard(x: np.ndarray, a: float, b: float, c: float, d: float) -> np.ndarray:
    return np.where((x >= a) & (x < d), c * ((x - a) / (d - x)) ** (1 / b), 0)


# By ImageJ's number: how many coefficients the function has, and its formula.
_FUNCTIONS: dict[int, tuple[int, Callable[..., np.ndarray]]] = {
    0: (2, _polynomial),
    1: (3, _polynomial),
    2: (4, _polynomial),
    3: (5, _polynomial),
    4: (2, lambda x, a, b: a * np.exp(b * x)),
    5: (2, lambda x, a, b: a * x**b),
    6: (2, lambda x, a, b: a * np.log(b * np.maximum(x, HALF_A_COUNT))),
    7: (4, lambda x, a, b, c, d: d + (a - d) / (1 + (x / c) ** b)),
    8: (4, lambda x, a, b, c, d: np.where(x > a, b * (x - a) ** c * np.exp(-(x - a) / d), 0)),
    9: (3, lambda x, a, b, c: a + b * np.log(x - c)),
    10: (4, _inverse_rodbard),
    11: (3, lambda x, a, b, c: a * np.exp(-b * x) + c),
    12: (4, lambda x, a, b, c, d: a + (b - a) * np.exp(-((x - c) ** 2) / (2 * d**2))),
    13: (3, lambda x, a, b, c: a * (1 - np.exp(-b * x)) + c),
}


def calibration(description: Mapping[str, Any], zero_is_white: bool) -> Encoding | None:
    """Return the map from stored to calibrated values, or None if the description does not give all of it."""
    function = description["cf"]
    if function == _UNCALIBRATED_DENSITY:
        return lambda stored: _density(_WHITE - stored if zero_is_white else stored)
    if function not in _FUNCTIONS:
        return None
    count, formula = _FUNCTIONS[function]
    coefficients = [description.get(f"c{index}") for index in range(count)]
    if not all(isinstance(value, int | float) for value in coefficients):
        return None
    lowest = 0 if description.get("zeroclip") else -np.inf
    return lambda stored: np.maximum(formula(stored, *coefficients), lowest)


def _density(light: np.ndarray) -> np.ndarray:
    return np.log10(_WHITE / np.maximum(light, HALF_A_COUNT))
