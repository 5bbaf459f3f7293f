"""The three MS-Numpress encodings of mzML (Teleman et al., 2014, Molecular & Cellular Proteomics 13, 1537)."""

from __future__ import annotations

import struct

import numpy as np

_SCALE = struct.Struct(">d")  # stored integers are the values times this
_SMALLEST_SCALE = 1e-30
_FIRST_VALUES_BYTES = 8  # two 32-bit integers
_DOUBLE_BYTES = 8
_DIGITS = 8  # hexadecimal digits in a 32-bit integer


def decode_linear(data: bytes) -> np.ndarray:
    """Decode two whole values, followed by each later value's distance from the line through the two before it."""
    body = data[_SCALE.size :]
    if not body:
        return np.empty(0)
    scale = _scale(data)
    first = np.frombuffer(body[:_FIRST_VALUES_BYTES], "<u4").astype(np.int64)
    second_differences = _integers(body[_FIRST_VALUES_BYTES:]).view(np.int32)
    steps = np.cumsum(np.concatenate([np.diff(first), second_differences]))
    return np.cumsum(np.concatenate([first[:1], steps])) / scale


def decode_positive_integers(data: bytes) -> np.ndarray:
    """Decode counts that were rounded to whole numbers."""
    return _integers(data).astype(float)


def decode_short_logged(data: bytes) -> np.ndarray:
    """Decode 16-bit multiples of ``log(1 + value)``."""
    stored = np.frombuffer(data[_SCALE.size :], "<u2")
    with np.errstate(over="ignore"):
        return np.expm1(stored / _scale(data)) if len(stored) else np.empty(0)


def holds_plain_doubles(data: bytes, count: int) -> bool:
    """Whether `count` values that are marked as MS-Numpress were in truth left as 64-bit floats.

    Their size proves it, since no encoding takes 8 bytes a value. The one exception is two values in the linear
    encoding, where only one of the two readings may make sense.
    """
    if not count or len(data) != _DOUBLE_BYTES * count:
        return False
    if count != 2:
        return True
    sizes = np.abs(np.frombuffer(data, "<f8"))
    are_sensible = bool(np.all((sizes == 0) | ((sizes > _SMALLEST_SCALE) & (sizes < 1 / _SMALLEST_SCALE))))
    if are_sensible and _SMALLEST_SCALE < _SCALE.unpack_from(data)[0] < np.inf:
        raise ValueError("an array that is marked as MS-Numpress may not be")
    return are_sensible


def _scale(data: bytes) -> float:
    (scale,) = _SCALE.unpack_from(data)
    if not _SMALLEST_SCALE < scale < np.inf:
        raise ValueError("an array is marked as MS-Numpress but is not")
    return float(scale)


def _integers(data: bytes) -> np.ndarray:
    """Unpack 32-bit integers, each a half-byte followed by its hexadecimal digits, lowest first.

    The half-byte counts the leading digits that were left out: 0 to 8 zeros or, from 9, one to seven f's.
    """
    digits = data.hex()
    values, position = [], 0
    while position < len(digits):
        head = int(digits[position], 16)
        if head == 0 and position == len(digits) - 1:  # padding to a whole byte
            break
        filler, left_out = ("0", head) if head <= _DIGITS else ("f", head - _DIGITS)
        start, position = position + 1, position + 1 + _DIGITS - left_out
        if position > len(digits):
            raise ValueError("an MS-Numpress array is cut short")
        values.append(int(digits[start:position][::-1].rjust(_DIGITS, filler), 16))
    return np.array(values, np.uint32)
