"""PNG, JPEG and BMP files."""

from __future__ import annotations

import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import BmpImagePlugin, ExifTags, Image, ImageFile, JpegImagePlugin, PngImagePlugin

from napari_isofmm.errors import InputError
from napari_isofmm.io.guards import check_pixels
from napari_isofmm.io.images.decoders.photographs import has_tone_curve, is_linear_gamma, is_photograph
from napari_isofmm.io.images.raster import (
    MM_PER_INCH,
    Pixels,
    Raster,
    from_channels,
    from_palette,
    measured_size,
    orientation_notes,
    with_missing,
)

# Pillow's classes are used directly because `Image.open` applies a pixel limit of its own.
_READERS: dict[str, Callable[[Path], ImageFile.ImageFile]] = {
    "PNG": PngImagePlugin.PngImageFile,
    "JPEG": JpegImagePlugin.JpegImageFile,
    "BMP": BmpImagePlugin.BmpImageFile,
}
_PNG_DEPTH_AT = 24
_EXIF_SRGB = 1


def open_picture(path: Path, format: str) -> Raster:
    """Check the header of a file whose format is ``"PNG"``, ``"JPEG"`` or ``"BMP"``."""
    with _open(path, format) as picture:
        shape = (picture.height, picture.width)
        check_pixels(path, shape)
        if picture.mode == "1":
            raise InputError(f"'{path.name}' is pure black and white. Scan the gel in 16-bit grey.")
        info = picture.info
    exif = _exif(info.get("exif"))
    return Raster(
        path,
        format,
        shape,
        lambda channel: _decode(path, format, channel),
        pixel_size=None if is_photograph(exif) else _pixel_size(info),
        lossy=format == "JPEG",
        notes=orientation_notes(exif.get("Orientation")),
        tone_curve=_tone_curve(info, exif),
    )


def _open(path: Path, format: str) -> ImageFile.ImageFile:
    try:
        return _READERS[format](path)
    except (SyntaxError, OSError) as error:
        if not str(error).startswith(("cannot handle", "Unsupported")):  # Pillow has no type for this
            raise
        raise InputError(
            f"'{path.name}' is a kind of {format} file that cannot be read ({error}). Export it as a 16-bit TIFF."
        ) from error


def _exif(block: bytes | None) -> dict[str, Any]:
    """Return the Exif tags by name."""
    exif = Image.Exif()
    try:
        exif.load(block or b"")
        tags = {**exif, **exif.get_ifd(ExifTags.IFD.Exif)}
    except (SyntaxError, struct.error):
        return {}  # a broken block does not harm the pixels
    return {ExifTags.TAGS.get(code, ""): value for code, value in tags.items()}


def _pixel_size(info: dict[Any, Any]) -> tuple[float, float] | None:
    across, down = info.get("dpi", (0, 0))
    return measured_size(MM_PER_INCH / float(down), MM_PER_INCH / float(across)) if across and down else None


def _tone_curve(info: dict[Any, Any], exif: dict[str, Any]) -> str:
    """Name the tone curve that the file declares. As in PNG, a profile overrides sRGB, and sRGB a gamma."""
    if profile := info.get("icc_profile"):
        return "a colour profile's tone curve" if has_tone_curve(profile) else ""
    if "srgb" in info or exif.get("ColorSpace") == _EXIF_SRGB:
        return "the sRGB tone curve"
    if (gamma := info.get("gamma")) and not is_linear_gamma(gamma):
        return f"a gamma of {1 / gamma:.2g}"
    return "a camera's tone curve" if is_photograph(exif) else ""


def _decode(path: Path, format: str, channel: str | None) -> Pixels:
    if format == "PNG":
        with _open(path, format) as picture:
            picture.verify()  # decoding alone skips the checksums
    with _open(path, format) as picture:
        if picture.mode == "P":
            return _decode_palette(path, picture, channel)
        if format == "PNG" and (_png_depth(path) == 16 or "transparency" in picture.info):
            # Pillow cuts 16-bit colour to 8 bits, and gives no alpha channel for a transparent colour.
            from imagecodecs import png_decode

            values = png_decode(path.read_bytes())
        else:
            values = np.asarray(picture.convert("RGB") if picture.mode == "CMYK" else picture)
    channels = values.shape[2] if values.ndim == 3 else 1
    return from_channels(path, values, 8 * values.itemsize, channel, colour=channels > 2, alpha=channels in (2, 4))


def _decode_palette(path: Path, picture: Image.Image, channel: str | None) -> Pixels:
    palette = np.array(picture.getpalette(), np.uint8).reshape(-1, 3)
    pixels = from_palette(path, np.asarray(picture), palette, 8, channel)
    if "transparency" not in picture.info:
        return pixels
    return with_missing(pixels, np.asarray(picture.convert("RGBA").getchannel("A")) == 0)


def _png_depth(path: Path) -> int:
    with path.open("rb") as file:
        return file.read(_PNG_DEPTH_AT + 1)[_PNG_DEPTH_AT]
