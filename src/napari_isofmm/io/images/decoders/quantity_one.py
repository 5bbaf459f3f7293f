"""Bio-Rad Quantity One .1sc scans.

A table near the start locates eleven blocks. The last three hold the layout of the scan header, the
header itself, and the pixels.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from napari_isofmm.errors import InputError, size_text
from napari_isofmm.io.guards import check_pixels, damaged
from napari_isofmm.io.images.raster import QUANTITY_ONE, Pixels, Raster, measured_size

_TABLE_AT, _BLOCKS = 160, 11
_TABLE_ENTRY = struct.Struct("<H6xII4x")  # kind, start, length
_LAYOUT_BLOCK, _HEADER_BLOCK, _PIXEL_BLOCK = 128, 129, 130
_LONGEST_HEADER = 1_000_000

_FIRST_FIELD_AT = 8
_FIELD = struct.Struct("<HHI")  # kind, length, identifier
_END_FIELD, _TEXT_FIELD, _LAYOUT_FIELD, _TYPES_FIELD, _RECORD_FIELD = 0, 16, 100, 101, 1000
_RECORD_TYPE = struct.Struct("<H6xI8x")  # its number, identifier of its layout
_MEMBER = struct.Struct("<H6xII20x")  # type, offset in the record, identifier of its name
_NUMBER_TYPES = {3: "<h", 4: "<H", 5: "<i", 6: "<I", 9: "<f", 10: "<d"}
_EXPORT = "Export it for analysis as a TIFF from Quantity One or Image Lab."


def open_quantity_one(path: Path) -> Raster:
    """Check the header of a scan."""
    with path.open("rb") as file:
        blocks = _blocks(path, file)
        layout_block = _read(file, *blocks[_LAYOUT_BLOCK])
        header = _scan_header(path, layout_block, _read(file, *blocks[_HEADER_BLOCK]))
    shape = (int(header["nypix"]), int(header["nxpix"]))
    check_pixels(path, shape)
    if header.get("bytes_per_pix", 2) != 2 or header.get("endian", 0) != 0:
        raise _unsupported(path)
    start, length = blocks[_PIXEL_BLOCK]
    if length != 2 * shape[0] * shape[1]:
        raise damaged(path, f"its {length:,} bytes of image are not the {size_text(shape)} pixels in its header")

    notes = _check_calibration(path, header)

    def decode(channel: str | None) -> Pixels:
        bottom_up = np.fromfile(path, "<u2", length // 2, offset=start).reshape(shape)
        return Pixels(bottom_up[::-1], 16, ceiling=header.get("data_ceiling"))

    size = measured_size(header.get("img_size_y", 0) / shape[0], header.get("img_size_x", 0) / shape[1])
    return Raster(path, QUANTITY_ONE, shape, decode, size, notes=notes)


def _check_calibration(path: Path, header: dict[str, float]) -> tuple[str, ...]:
    """Refuse a calibration that may be curved, and return a note on one that only changes the unit."""
    has_table = header.get("qinf.calstep_count") or header.get("qinf.gray_response_len")
    if has_table or header.get("formula.c_exp", 0) not in (0, 1):
        raise InputError(
            f"'{path.name}' has a calibration curve, as a densitometer writes, that is not understood, so fold "
            f"changes could be wrong. {_EXPORT}"
        )
    is_scaled = header.get("max_OD") != header.get("pix_at_max_OD") or header.get("formula.c_pro", 1) not in (0, 1)
    if is_scaled or header.get("cal.calfmt"):
        return ("the stored counts were read, without the factor that turns them into the instrument's units",)
    return ()


def _unsupported(path: Path) -> InputError:
    return InputError(f"'{path.name}' is not a little-endian 16-bit .1sc file. {_EXPORT}")


def _blocks(path: Path, file: BinaryIO) -> dict[int, tuple[int, int]]:
    """Return the start and length of each block."""
    head = file.read(_TABLE_AT + _BLOCKS * _TABLE_ENTRY.size)
    if len(head) < _TABLE_AT + _BLOCKS * _TABLE_ENTRY.size:
        raise damaged(path, "it ends inside its header")
    if b"Intel Format" not in head[:_TABLE_AT]:
        raise _unsupported(path)
    blocks = {kind: (start, length) for kind, start, length in _TABLE_ENTRY.iter_unpack(head[_TABLE_AT:])}
    for kind in (_LAYOUT_BLOCK, _HEADER_BLOCK, _PIXEL_BLOCK):
        if kind not in blocks or sum(blocks[kind]) > path.stat().st_size:
            raise damaged(path, "part of the scan is missing")
    return blocks


def _read(file: BinaryIO, start: int, length: int) -> bytes:
    file.seek(start)
    return file.read(min(length, _LONGEST_HEADER))


def _fields(block: bytes) -> Iterator[tuple[int, int, bytes]]:
    """Yield the kind, identifier and content of each field of a block."""
    position = _FIRST_FIELD_AT
    while position + _FIELD.size <= len(block):
        kind, length, identifier = _FIELD.unpack_from(block, position)
        if kind == _END_FIELD or length < _FIELD.size:
            return
        yield kind, identifier, block[position + _FIELD.size : position + length]
        position += length


def _scan_header(path: Path, layout_block: bytes, header_block: bytes) -> dict[str, float]:
    """Return the numbers in the scan header by name, and those of the records within it as ``record.name``."""
    fields = list(_fields(layout_block))
    names = {key: text.rstrip(b"\0").decode("latin-1") for kind, key, text in fields if kind == _TEXT_FIELD}
    layouts = {key: content for kind, key, content in fields if kind == _LAYOUT_FIELD}
    types = next((content for kind, _, content in fields if kind == _TYPES_FIELD), b"")
    types = types[: len(types) - len(types) % _RECORD_TYPE.size]
    layout_of_type = {number: layouts.get(key, b"") for number, key in _RECORD_TYPE.iter_unpack(types)}
    record = next((content for kind, _, content in _fields(header_block) if kind == _RECORD_FIELD), b"")

    def members(layout: bytes) -> list[tuple[int, int, str]]:
        return [(type_, offset, names[key]) for type_, offset, key in _MEMBER.iter_unpack(layout) if key in names]

    outer = members(next(iter(layouts.values()), b""))
    inner = [
        (inner_type, offset + inner_offset, f"{name}.{inner_name}")
        for type_, offset, name in outer
        for inner_type, inner_offset, inner_name in members(layout_of_type.get(type_, b""))
    ]
    header = {
        name: struct.unpack_from(_NUMBER_TYPES[type_], record, offset)[0]
        for type_, offset, name in outer + inner
        if type_ in _NUMBER_TYPES
    }
    if not {"nxpix", "nypix"} <= header.keys():
        raise damaged(path, "its header does not give the size of the image")
    return header
