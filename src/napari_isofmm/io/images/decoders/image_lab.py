"""Bio-Rad Image Lab .scn scans.

The file is a MIME message whose parts give their lengths. Each channel has a part with its pixels, and one with
an XML header.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO
from xml.etree import ElementTree

import numpy as np

from napari_isofmm.errors import InputError, size_text
from napari_isofmm.io.guards import check_pixels, damaged
from napari_isofmm.io.images.raster import IMAGE_LAB, Pixels, Raster, check_page, measured_size, page_notes

_LONGEST_LINE = 1000
_LONGEST_HEADER = 1_000_000
_PLAIN_UNITS = ("", "int", "cnt", "counts")


@dataclass(frozen=True)
class _Part:
    description: str
    start: int
    length: int


def open_image_lab(path: Path, page: int | None) -> Raster:
    """Check the header of one channel. Channels are pages, counted from 1."""
    with path.open("rb") as file:
        parts = list(_parts(path, file))
        images = [part for part in parts if part.description == "ImageData"]
        headers = [part for part in parts if part.description == "ImageHeader"]
        if len(images) != len(headers):
            raise damaged(path, "an image lacks its header")
        if not images:
            raise InputError(f"'{path.name}' is an Image Lab file without an image. Use the .scn file of the scan.")
        check_page(path, page, len(images))
        index = (page or 1) - 1
        file.seek(headers[index].start)
        header = ElementTree.fromstring(file.read(min(headers[index].length, _LONGEST_HEADER)))
    _check_units(path, header)
    size = _attributes(header, "size_pix")
    shape = (int(size["height"]), int(size["width"]))
    check_pixels(path, shape)
    image = images[index]
    bytes_per_pixel = image.length / (shape[0] * shape[1])
    if bytes_per_pixel not in (1, 2):
        raise damaged(path, f"its {image.length:,} bytes of image are not the {size_text(shape)} pixels in its header")
    byte_order = ">" if header.findtext("endian") == "big" else "<"
    dtype = np.dtype(f"{byte_order}u{int(bytes_per_pixel)}")
    ceiling = float(_attributes(header, "scanner").get("data_ceiling", 0)) or None

    def decode(channel: str | None) -> Pixels:
        if channel is not None and len(images) > 1:
            raise InputError(f"The channels of '{path.name}' are its pages. Choose one with 'page', not 'channel'.")
        stored = np.fromfile(path, dtype, shape[0] * shape[1], offset=image.start).reshape(shape)
        return Pixels(stored, 8 * dtype.itemsize, ceiling=ceiling)

    notes = page_notes(page, len(images))
    return Raster(path, IMAGE_LAB, shape, decode, _pixel_size(header, shape), pages=len(images), notes=notes)


def _parts(path: Path, file: BinaryIO) -> Iterator[_Part]:
    """Yield each part that has content. Its length is followed, since pixels can look like any line of text."""
    file_size = path.stat().st_size
    fields: dict[str, str] = {}
    while line := file.readline(_LONGEST_LINE):
        if line.strip():
            name, _, value = line.decode("latin-1").partition(":")
            fields[name.lower()] = value.strip()
            continue
        if "content-length" in fields:
            part = _Part(fields.get("content-description", ""), file.tell(), int(fields["content-length"]))
            if not 0 <= part.length <= file_size - part.start:
                raise damaged(path, "part of the scan is missing")
            yield part
            file.seek(part.start + part.length)
        fields = {}


def _attributes(header: ElementTree.Element, tag: str) -> dict[str, str]:
    element = header.find(tag)
    return {} if element is None else element.attrib


def _check_units(path: Path, header: ElementTree.Element) -> None:
    units = header.findtext("units", "").strip()
    if units.lower() not in _PLAIN_UNITS:
        raise InputError(
            f"'{path.name}' is calibrated in '{units}', in a way that is not understood, so fold changes could be "
            "wrong. In Image Lab, export it for analysis as a TIFF."
        )


def _pixel_size(header: ElementTree.Element, shape: tuple[int, int]) -> tuple[float, float] | None:
    size = _attributes(header, "size_mm")
    if size.get("known") == "false":
        return None
    return measured_size(float(size.get("height", 0)) / shape[0], float(size.get("width", 0)) / shape[1])
