"""TIFF files, including the .gel files of Typhoon and Storm scanners."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from napari_isofmm.errors import InputError
from napari_isofmm.io.guards import check_pixels, damaged
from napari_isofmm.io.images.decoders import imagej
from napari_isofmm.io.images.decoders.photographs import has_tone_curve, is_photograph
from napari_isofmm.io.images.decoders.tiff_pages import GEL_TAG, Place, image_places
from napari_isofmm.io.images.raster import (
    MM_PER_INCH,
    TYPHOON_GEL,
    Encoding,
    Pixels,
    Raster,
    check_page,
    from_channels,
    from_palette,
    measured_size,
    orientation_notes,
    page_notes,
    with_missing,
)

# Other schemes, such as JPEG 2000 and WebP, can discard detail, and the header does not say whether they did.
_LOSSLESS = (
    COMPRESSION.NONE,
    COMPRESSION.LZW,
    COMPRESSION.ADOBE_DEFLATE,
    COMPRESSION.DEFLATE,
    COMPRESSION.PIXTIFF,
    COMPRESSION.PACKBITS,
    COMPRESSION.LZMA,
    COMPRESSION.ZSTD,
    COMPRESSION.ZSTD_DEPRECATED,
    COMPRESSION.PNG,
)
_JPEG = (COMPRESSION.OJPEG, COMPRESSION.JPEG, COMPRESSION.JPEG_LOSSY, COMPRESSION.ALT_JPEG)
_GREY = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE)
_MM_PER_TAG_UNIT = {
    RESUNIT.INCH: MM_PER_INCH,
    RESUNIT.CENTIMETER: 10.0,
    RESUNIT.MILLIMETER: 1.0,
    RESUNIT.MICROMETER: 1e-3,
}
_MICROMETRE_NAMES = ("um", "micron", "microns", "µm", "μm", "\\u00B5m")
_MM_PER_NAMED_UNIT = {
    **dict.fromkeys(("inch", "in"), MM_PER_INCH),
    **{"m": 1000.0, "cm": 10.0, "mm": 1.0, "nm": 1e-6},
    **dict.fromkeys(_MICROMETRE_NAMES, 1e-3),
}
_GEL_POWERS = {2: 2, 128: 1}  # by FileTag: square-root and linear encoding
_CURVE_TAGS = ("TransferFunction", "GrayResponseCurve")
_MOST_SAMPLES = 16

_is_reading = ContextVar("is_reading_tiff", default=False)


def open_tiff(path: Path, page: int | None) -> Raster:
    """Check the header of one page, counted from 1 without the thumbnails."""
    with _opened(path) as file:
        places = image_places(path, file)
        if not places:
            raise InputError(f"'{path.name}' holds only a mask. Export the scan as a 16-bit grey TIFF.")
        check_page(path, page, len(places))
        place = places[(page or 1) - 1]
        header = place.header(file)
        _check_header(path, header, place.frame, file.filehandle.size)
        notes = orientation_notes(header.tags.valueof("Orientation")) + page_notes(page, len(places))
        gel_encoding = _gel_encoding(path, file, place)
        calibration, calibration_notes = (None, ()) if gel_encoding else _imagej_calibration(file, header)
        return Raster(
            path,
            TYPHOON_GEL if gel_encoding else "TIFF",
            (header.imagelength, header.imagewidth),
            lambda channel: _decode(path, place, gel_encoding or calibration, channel),
            pixel_size=_ome_pixel_size(file, header) or _tagged_pixel_size(file, header),
            lossy=header.compression not in _LOSSLESS,
            pages=len(places),
            notes=notes + calibration_notes,
            tone_curve="" if gel_encoding or calibration else _tone_curve(header),
        )


@contextmanager
def _opened(path: Path) -> Iterator[tifffile.TiffFile]:
    """Open a file without tifffile's log, which remarks on flaws that are harmless or are refused here."""
    logging.getLogger("tifffile").addFilter(_is_from_other_code)
    token = _is_reading.set(True)
    try:
        with tifffile.TiffFile(path) as file:
            yield file
    finally:
        _is_reading.reset(token)


def _is_from_other_code(record: logging.LogRecord) -> bool:
    return not _is_reading.get()


def _check_header(path: Path, page: tifffile.TiffPage, frame: int, file_size: int) -> None:
    check_pixels(path, (page.imagelength, page.imagewidth))
    if page.dtype is None or page.dtype.kind not in "uif" or page.imagedepth > 1:
        raise InputError(f"'{path.name}' does not hold a plane of grey levels. Export it as a 16-bit grey TIFF.")
    decoded_as_rgb = page.photometric == PHOTOMETRIC.YCBCR and page.compression in _JPEG
    if page.photometric not in (*_GREY, PHOTOMETRIC.RGB) and not decoded_as_rgb:
        raise InputError(f"'{path.name}' is neither grey nor RGB. Export it as a 16-bit grey TIFF.")
    if page.samplesperpixel > _MOST_SAMPLES:
        raise InputError(f"'{path.name}' has {page.samplesperpixel} channels. Save the one you need on its own.")
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        scheme = getattr(page.compression, "name", page.compression)
        raise InputError(
            f"'{path.name}' is a TIFF with a compression ({scheme}) that cannot be read. Save it without compression."
        )
    check_pixels(path, page.chunks[:2])
    # tifffile fills absent strips with zeros, which would pass for blank gel.
    end = file_size - frame * page.nbytes
    strips = zip(page.dataoffsets, page.databytecounts, strict=False)
    is_present = [start > 0 and 0 < size <= end - start for start, size in strips]
    if len(is_present) < math.prod(page.chunked) or not all(is_present):
        raise damaged(path, "some of its pixels are missing")
    if page.compression == COMPRESSION.NONE and 8 * sum(page.databytecounts) < page.size * _bits(page):
        raise damaged(path, "it holds fewer pixels than its header says")


def _bits(page: tifffile.TiffPage) -> int:
    return int(np.min(page.bitspersample))


def _decode(path: Path, place: Place, to_linear: Encoding | None, channel: str | None) -> Pixels:
    with _opened(path) as file:
        page = place.header(file)
        planes = place.read(file)[:, 0]
        # Channels are stored either as planes or as the samples of each pixel.
        values = np.moveaxis(planes[..., 0], 0, -1) if len(planes) > 1 else planes[0]
        if values.shape[-1] == 1:
            values = values[..., 0]
        if page.photometric == PHOTOMETRIC.PALETTE and to_linear is None:
            return _apply_palette(path, values, page.colormap, channel)
        alpha = bool(page.extrasamples) and page.extrasamples[-1] != EXTRASAMPLE.UNSPECIFIED
        pixels = from_channels(path, values, _bits(page), channel, colour=page.photometric not in _GREY, alpha=alpha)
        if "GDAL_NODATA" in page.tags:
            pixels = with_missing(pixels, pixels.values == page.nodata, "pixels marked as holding no data")
        return replace(pixels, to_linear=to_linear, ceiling=_ceiling(page))


def _ceiling(page: tifffile.TiffPage) -> float | None:
    declared = page.tags.valueof("MaxSampleValue") or page.tags.valueof("SMaxSampleValue")
    return float(np.max(declared)) if isinstance(declared, int | float | tuple) and declared else None


def _apply_palette(path: Path, indices: np.ndarray, colormap: Any, channel: str | None) -> Pixels:
    palette = np.asarray(colormap, np.uint16).T
    if len(palette) > 256:
        return from_palette(path, indices, palette, 16, channel)
    # The format asks for 16-bit colours, but some programs store 8-bit ones.
    colours = palette >> 8 if palette.max() > 255 else palette
    return from_palette(path, indices, colours.astype(np.uint8), 8, channel)


def _gel_encoding(path: Path, file: tifffile.TiffFile, place: Place) -> Encoding | None:
    """Return the map from a .gel file's stored values to light, or None for an ordinary TIFF."""
    # The tags are in the image's own header or in the next. Later images may rely on those of the first.
    positions = [position for position in (place.directory, place.directory + 1, 0, 1) if position < len(file.pages)]
    headers = [file.pages[position].aspage() for position in positions]
    tags = next((header.tags for header in headers if GEL_TAG in header.tags), None)
    if tags is None and path.suffix.lower() != ".gel":
        return None
    power = _GEL_POWERS.get(tags.valueof(GEL_TAG)) if tags else None
    numerator, denominator = tags.valueof("MDScalePixel", (0, 0)) if tags else (0, 0)
    if power is None or not (numerator > 0 and denominator > 0):
        raise InputError(
            f"'{path.name}' lacks the tags that say how a .gel file's values are encoded, so fold changes could be "
            "wrong. Copy it from the scanner again, or export it as a linear 16-bit TIFF."
        )
    return lambda stored: stored**power * (numerator / denominator)


def _imagej_calibration(file: tifffile.TiffFile, page: tifffile.TiffPage) -> tuple[Encoding | None, tuple[str, ...]]:
    """Return ImageJ's calibration, and a note on it. ImageJ calibrates only grey values of 8 or 16 bits."""
    description = file.imagej_metadata or {}
    if "cf" not in description or page.dtype not in (np.uint8, np.uint16) or page.samplesperpixel > 1:
        return None, ()
    calibration = imagej.calibration(description, _is_zero_white(page))
    if calibration is None:
        note = (
            "ImageJ's calibration is incomplete, so the stored values were read; if it matters, convert the "
            "calibrated image to 32 bits in ImageJ and save that"
        )
        return None, (note,)
    return calibration, (f"ImageJ's calibration to '{description.get('vunit', 'values')}' was applied",)


def _is_zero_white(page: tifffile.TiffPage) -> bool:
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        return bool(page.colormap[:, 0].sum() > page.colormap[:, -1].sum())
    return page.photometric == PHOTOMETRIC.MINISWHITE


def _tone_curve(page: tifffile.TiffPage) -> str:
    """Name the tone curve that the file declares; empty if there is none."""
    if profile := page.tags.valueof("InterColorProfile"):
        return "a colour profile's tone curve" if has_tone_curve(profile) else ""
    if any(tag in page.tags for tag in _CURVE_TAGS):
        return "a response curve"
    return "a camera's tone curve" if _is_photograph(page) else ""


def _is_photograph(page: tifffile.TiffPage) -> bool:
    exif = page.tags.valueof("ExifTag")
    names = [tag.name for tag in page.tags]
    return is_photograph([*names, *exif] if isinstance(exif, dict) else names)


def _tagged_pixel_size(file: tifffile.TiffFile, page: tifffile.TiffPage) -> tuple[float, float] | None:
    unit = _MM_PER_TAG_UNIT.get(page.tags.valueof("ResolutionUnit", RESUNIT.INCH))
    if unit is None:
        unit = _MM_PER_NAMED_UNIT.get((file.imagej_metadata or {}).get("unit", ""))
    if unit is None or _is_photograph(page):
        return None
    sizes = []
    for tag in ("YResolution", "XResolution"):
        resolution = page.tags.valueof(tag)
        if not isinstance(resolution, tuple) or resolution[0] <= 0:
            return None
        pixels, units = resolution[:2]
        sizes.append(unit * units / pixels)
    return measured_size(*sizes)


def _ome_pixel_size(file: tifffile.TiffFile, page: tifffile.TiffPage) -> tuple[float, float] | None:
    """Return the pixel size that OME-XML gives to the images of this shape, if it gives one size."""
    sizes = set()
    try:
        for pixels in ElementTree.fromstring(file.ome_metadata or "").iterfind("{*}Image/{*}Pixels"):
            if (int(pixels.attrib["SizeY"]), int(pixels.attrib["SizeX"])) == (page.imagelength, page.imagewidth):
                sizes.add(measured_size(_ome_length(pixels, "PhysicalSizeY"), _ome_length(pixels, "PhysicalSizeX")))
    except (ElementTree.ParseError, KeyError, ValueError):
        return None
    return sizes.pop() if len(sizes) == 1 else None


def _ome_length(pixels: ElementTree.Element, name: str) -> float:
    return float(pixels.attrib[name]) * _MM_PER_NAMED_UNIT[pixels.get(f"{name}Unit", "µm")]
