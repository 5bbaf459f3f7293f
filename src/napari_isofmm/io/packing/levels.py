"""Turn values into integers that lie close together, and back, bit for bit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

_SAMPLE_SIZE = 8192
_MOST_STEPS = 2**22  # beyond this, a float's own bits are as compact
_LARGEST_EXPONENT = 100  # keeps clear of subnormal numbers, which some processors take for 0
_MOST_DISTINCT_IN_SAMPLE = 0.9
_LEAST_USES_OF_TABLE = 4  # per entry, on average


@dataclass(frozen=True, eq=False)
class Scale:
    """What a level stands for, in one of three ways.

    Attributes
    ----------
    exponent, missing
        The value is ``level * 2**exponent``, or NaN at the level `missing`.
    table
        The value's bits are ``table[level]``.
    shift
        Otherwise, they are ``level << shift``.
    """

    exponent: int | None = None
    missing: int | None = None
    table: np.ndarray | None = None
    shift: int = 0

    def values(self, levels: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Return what `levels` stand for. Nothing here rounds, so every machine gets the same bits."""
        if self.table is not None:
            return self.table[levels].view(dtype)
        if self.exponent is None:
            return (levels << self.shift).view(dtype)
        values = levels.astype(dtype)
        values *= 2.0**self.exponent
        if self.missing is not None:
            values[levels == self.missing] = np.nan
        return values


def level_type(dtype: np.dtype) -> np.dtype:
    """Return the signed integer type that is as wide as `dtype`."""
    return np.dtype(f"i{dtype.itemsize}")


def to_levels(values: np.ndarray) -> tuple[np.ndarray, Scale]:
    """Return integers for contiguous `values`, and the scale that gives the values back."""
    bits = values.view(level_type(values.dtype))
    if values.dtype.kind != "f":
        return bits, Scale()
    sample = sample_of(values)
    sample = sample[np.isfinite(sample)]
    distinct = np.unique(sample)
    has_repeats = len(distinct) < _MOST_DISTINCT_IN_SAMPLE * len(sample)
    exponent = step_exponent(distinct)
    if exponent is not None:
        # A scan of 8 bits that was stretched to 16 uses few of its steps, and is better off with a table.
        skips_steps = has_repeats and len(distinct) > 1 and np.diff(distinct).min() > 2.0**exponent
        if not skips_steps and (found := _as_steps(values, exponent)):
            return found
    if has_repeats and (found := _as_table(values)):
        return found
    shift = _trailing_zeros(int(np.bitwise_or.reduce(bits, None)))
    return bits >> shift, Scale(shift=shift)


def sample_of(values: np.ndarray) -> np.ndarray:
    """Return a few thousand values from all over an array."""
    stride = values.size // _SAMPLE_SIZE
    return values.ravel()[:: stride | 1]  # odd, so as not to keep to a few columns


def step_exponent(sample: np.ndarray) -> int | None:
    """Return the largest power of 2 of which all these finite values are moderate multiples, as its exponent."""
    if not sample.any():
        return 0
    _, top = np.frexp(np.abs(sample).max())
    finest = int(top) - _MOST_STEPS.bit_length() + 1
    if abs(finest) > _LARGEST_EXPONENT:
        return None
    multiples = sample * 2.0**-finest
    whole = multiples.astype(np.int64)
    if not np.array_equal(whole, multiples):
        return None
    return finest + _trailing_zeros(int(np.bitwise_or.reduce(whole)))


def _as_steps(values: np.ndarray, exponent: int) -> tuple[np.ndarray, Scale] | None:
    """Count in steps of ``2**exponent``, unless any value would not come back exactly."""
    integer = level_type(values.dtype)
    with np.errstate(all="ignore"):
        multiples = values * 2.0**-exponent
        lowest, highest = np.fmin.reduce(multiples, None), np.fmax.reduce(multiples, None)
        if not -2 * _MOST_STEPS < lowest <= highest < 2 * _MOST_STEPS:
            return None
        is_missing, missing = np.isnan(multiples), None
        if is_missing.any():
            multiples[is_missing] = missing = int(lowest) - 1
        levels, scale = multiples.astype(integer), Scale(exponent, missing)
        is_exact = np.array_equal(scale.values(levels, values.dtype).view(integer), values.view(integer))
    return (levels, scale) if is_exact else None


def _as_table(values: np.ndarray) -> tuple[np.ndarray, Scale] | None:
    """Number the distinct values in rising order, if they are few, as the optical densities of a scan are."""
    integer = level_type(values.dtype)
    codes, table = pd.factorize(values.view(integer).ravel())
    if _LEAST_USES_OF_TABLE * len(table) > values.size:
        return None
    order = np.argsort(table.view(values.dtype))
    ranks = np.argsort(order).astype(integer)
    return ranks[codes].reshape(values.shape), Scale(table=table[order])


def _trailing_zeros(number: int) -> int:
    lowest_bit = number & -number
    return max(lowest_bit.bit_length() - 1, 0)
