"""Fuji BAS and FLA scans, and Typhoon's: bare pixels in an .img file, described by a text .inf file."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_isofmm.errors import InputError, size_text
from napari_isofmm.io.formats import companion
from napari_isofmm.io.guards import check_pixels, damaged
from napari_isofmm.io.images.raster import FUJI_IMG, TURNED_NOTE, Pixels, Raster, measured_size

_LONGEST_DESCRIPTION = 100_000
_FIRST_NUMBER_LINES = (3, 2)  # newer scanners leave out the line that names the plate
_NUMBER_LINES = 7
_NUMBER = re.compile(r"[0-9]{1,9}(\.[0-9]+)?")
_BIT_DEPTHS = (8, 10, 12, 14, 16)
_WIDEST_LATITUDE = 10  # decades
_LAS_CAMERA = re.compile(r"\bLAS(\b|[_0-9])")
_REFERENCE_PIXEL, _REFERENCE_SENSITIVITY = 100, 4000  # at which Fuji's formula has a gain of 1; the pixel in µm
_REMEDY = "Use the scanner's .gel or 16-bit TIFF file instead."


@dataclass(frozen=True)
class _Description:
    """What an .inf file says. The pixel's size is in µm, and `settings` holds its ``name=value`` lines."""

    pixel_width: float
    pixel_height: float
    bits: int
    shape: tuple[int, int]
    sensitivity: float
    latitude: float
    is_las_camera: bool
    settings: dict[str, str]

    def undo_logarithm(self, stored: np.ndarray) -> np.ndarray:
        """Return photostimulated luminescence. The stored range spans `latitude` decades."""
        area = (self.pixel_width / _REFERENCE_PIXEL) * (self.pixel_height / _REFERENCE_PIXEL)
        gain = area * (_REFERENCE_SENSITIVITY / self.sensitivity)
        decades = self.latitude * (stored / (2**self.bits - 1) - 0.5)
        return np.where(stored > 0, gain * 10**decades, 0)


def open_fuji(path: Path) -> Raster:
    """Check a scan, given either of its two files."""
    image, inf = companion(path, ".img"), companion(path, ".inf")
    if image is None:
        raise InputError(f"'{path.name}' describes a scan, but '{path.stem}.img' is not beside it. Copy that too.")
    if inf is None:
        raise InputError(
            f"'{path.name}' cannot be read alone. Put '{path.stem}.inf' (for a Fuji scan) or '{path.stem}.hdr' "
            "(for an Analyze volume) beside it."
        )
    description = _describe(inf)
    to_linear = description.undo_logarithm if _is_logarithmic(inf, description) else None
    shape, bits = description.shape, description.bits
    check_pixels(image, shape)
    dtype = np.dtype(">u2" if bits > 8 else "u1")
    size = image.stat().st_size
    if size != shape[0] * shape[1] * dtype.itemsize:
        raise damaged(image, f"its {size:,} bytes are not the {size_text(shape)} pixels of {bits} bits in '{inf.name}'")

    def decode(channel: str | None) -> Pixels:
        stored = np.fromfile(image, dtype).reshape(shape)
        if stored.max() >= 2**bits:
            raise damaged(image, f"its values exceed the {bits} bits in '{inf.name}'")
        return Pixels(stored, bits, to_linear=to_linear)

    pixel_size = measured_size(description.pixel_height / 1000, description.pixel_width / 1000)
    is_upright = description.settings.get("orientation", "top-left").lower() == "top-left"
    return Raster(image, FUJI_IMG, shape, decode, pixel_size, notes=() if is_upright else (TURNED_NOTE,))


def _is_logarithmic(inf: Path, description: _Description) -> bool:
    """Tell logarithmic values from linear ones, and refuse any that may be neither."""
    scale = description.settings.get("scaletype")
    if scale is None and description.is_las_camera:
        raise InputError(
            f"'{inf.name}' is from an LAS camera and does not say how its values are encoded, so fold changes could "
            "be wrong. Export the image as a linear 16-bit TIFF from Image Reader, Multi Gauge or ImageQuant."
        )
    if scale is None or scale.lower().startswith("log"):
        return True
    if scale.lower() == "linear":
        return False
    raise InputError(f"'{inf.name}' says ScaleType={scale}, and only Log and Linear are understood. {_REMEDY}")


def _describe(inf: Path) -> _Description:
    with inf.open(encoding="latin-1") as file:
        lines = [line.strip() for line in file.read(_LONGEST_DESCRIPTION).split("\n")]
    for first in _FIRST_NUMBER_LINES:
        numbers, rest = lines[first : first + _NUMBER_LINES], lines[first + _NUMBER_LINES :]
        if len(numbers) < _NUMBER_LINES or not all(_NUMBER.fullmatch(text) and float(text) > 0 for text in numbers):
            continue
        width, height, bits, columns, rows, sensitivity, latitude = map(float, numbers)
        if bits in _BIT_DEPTHS and latitude <= _WIDEST_LATITUDE:
            settings = {name.lower(): value for name, value in re.findall(r"(\w+) *= *([\w-]+)", "\n".join(rest))}
            is_las = any(_LAS_CAMERA.search(line) for line in rest if "=" not in line)
            shape = (int(rows), int(columns))
            return _Description(width, height, int(bits), shape, sensitivity, latitude, is_las, settings)
    raise InputError(f"'{inf.name}' is not laid out like the .inf file of a Fuji or Typhoon scan. {_REMEDY}")
