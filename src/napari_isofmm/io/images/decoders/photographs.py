"""Metadata that cameras and photo programs write in any format: tone curves, and the signs of a lens."""

from __future__ import annotations

import struct
from collections.abc import Collection

_LENS_TAGS = ("FocalLength", "FocalLengthIn35mmFilm", "FNumber", "ApertureValue", "LensModel")
_SAME_GAMMA = 0.02

_ICC_TABLE_AT = 128
_ICC_ENTRY = struct.Struct(">4sI4x")  # name, start
_ICC_CURVES = (b"kTRC", b"gTRC")  # of grey, and of green
_ICC_CURVE_HEAD = struct.Struct(">4s4xI")  # type, number of points


def is_photograph(exif_names: Collection[str]) -> bool:
    """Whether the Exif tags describe a lens. A camera's dpi is then nominal, whatever its distance from the gel."""
    return any(name in exif_names for name in _LENS_TAGS)


def is_linear_gamma(gamma: float) -> bool:
    """Whether a gamma leaves values proportional to light."""
    return abs(gamma - 1) <= _SAME_GAMMA


def has_tone_curve(profile: bytes | None) -> bool:
    """Whether an ICC colour profile says that the values are not proportional to light."""
    if not profile or not isinstance(profile, bytes):
        return False
    try:
        (count,) = struct.unpack_from(">I", profile, _ICC_TABLE_AT)
        table = profile[_ICC_TABLE_AT + 4 :][: count * _ICC_ENTRY.size]
        starts = [start for name, start in _ICC_ENTRY.iter_unpack(table) if name in _ICC_CURVES]
        return not starts or not _is_straight(profile[starts[0] :])
    except struct.error:
        return False  # a broken profile says nothing, and does not harm the pixels


def _is_straight(curve: bytes) -> bool:
    kind, points = _ICC_CURVE_HEAD.unpack_from(curve)
    numbers = curve[_ICC_CURVE_HEAD.size :]
    if kind == b"para":  # a formula, which starts with its gamma in 16.16 fixed point
        return is_linear_gamma(struct.unpack_from(">i", numbers)[0] / 2**16)
    if points == 0:
        return True
    if points == 1:  # a gamma in 8.8 fixed point
        return is_linear_gamma(struct.unpack_from(">H", numbers)[0] / 2**8)
    middle = points // 2
    height = struct.unpack_from(">H", numbers, 2 * middle)[0] / (2**16 - 1)
    return abs(height - middle / (points - 1)) < _SAME_GAMMA / 2
