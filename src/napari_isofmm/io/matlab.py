"""MATLAB .mat files, read with SciPy once their structure has been checked.

SciPy's compiled reader trusts the types and sizes in a file, and a corrupt one can crash the process.
"""

from __future__ import annotations

import io
import math
import struct
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from napari_isofmm.errors import InputError
from napari_isofmm.io.guards import damaged, reading

_HEADER_BYTES = 128
_MOST_BYTES = 2**31  # of one variable, which is also MATLAB's limit for this format
_TAG_BYTES = 8  # an element's type and size; elements are also padded to a multiple of this
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}  # by the version and the mark that end the header

# Types of element.
_MATRIX, _COMPRESSED = 14, 15
_VALUE_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # numbers and text

# A matrix's flags, whose lowest byte is its class.
_CLASS_BITS, _COMPLEX = 0xFF, 0x800
_CELL, _STRUCT, _SPARSE, _LAST_NUMERIC = 1, 2, 5, 15
_SPARSE_PARTS = 3  # rows, column starts, values

_DEEPEST = 8
_NAME_WITHIN = 512  # bytes from the start of a variable
_RESAVE = "In MATLAB, load it and save it again with save(name, '-v7')."


def read_variables(path: Path, names: Collection[str]) -> dict[str, Any]:
    """Return those of the named variables that the file has, as `scipy.io.loadmat` gives them."""
    from scipy.io import loadmat

    variables = {}
    with reading(path):
        with path.open("rb") as file:
            header = file.read(_HEADER_BYTES)
            order = _byte_order(path, header)
            body = memoryview(file.read())
        for kind, content in _elements(path, body, order):
            start = _inflate(path, content, _NAME_WITHIN)[_TAG_BYTES:] if kind == _COMPRESSED else content
            name = _name(path, start, order)
            if name in names:
                if kind == _COMPRESSED:
                    content = _inflate(path, content, _MOST_BYTES)[_TAG_BYTES:]
                _check_matrix(path, content, order)
                alone = b"".join([header, struct.pack(f"{order}II", _MATRIX, len(content)), content])
                variables[name] = loadmat(io.BytesIO(alone))[name]
    return variables


def _byte_order(path: Path, header: bytes) -> str:
    if header.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError(f"'{path.name}' is a MATLAB 7.3 (HDF5) file, which cannot be read. {_RESAVE}")
    order = _BYTE_ORDERS.get(header[_HEADER_BYTES - 4 :])
    if order is None:
        raise InputError(f"'{path.name}' is damaged, or is not a MATLAB file of version 5 to 7. {_RESAVE}")
    return order


def _elements(path: Path, data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and content of each element."""
    position = 0
    while position < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        small_size, small_kind = divmod(kind, 2**16)
        if small_size:  # up to four bytes of content fit in the second half of the tag
            kind, size = small_kind, small_size
            start, end = position + _TAG_BYTES // 2, position + _TAG_BYTES
        else:
            padding = 0 if kind == _COMPRESSED else -size % _TAG_BYTES
            start = position + _TAG_BYTES
            end = start + size + padding
        if start + size > min(end, len(data)):
            raise damaged(path, "a variable is cut short")
        yield kind, data[start : start + size]
        position = end


def _inflate(path: Path, data: memoryview, limit: int) -> memoryview:
    inflater = zlib.decompressobj()
    content = inflater.decompress(data, limit)
    if limit == _MOST_BYTES and not inflater.eof:
        raise damaged(path, "a compressed variable does not end")
    return memoryview(content)


def _name(path: Path, matrix: memoryview, order: str) -> str:
    """Return a variable's name, which follows its flags and its shape."""
    parts = _elements(path, matrix, order)
    (_, flags), _shape = next(parts), next(parts)
    (word,) = struct.unpack_from(f"{order}I", flags)
    if word & _CLASS_BITS > _LAST_NUMERIC:  # an object, which is laid out differently
        return ""
    _, name = next(parts)
    return bytes(name).decode("latin-1")


def _check_matrix(path: Path, matrix: memoryview, order: str, depth: int = 0) -> None:
    """Refuse a matrix whose parts are not those that its class and shape call for."""
    if not matrix:
        return
    (_, flags), (_, sizes), _, *parts = _elements(path, matrix, order)
    word = struct.unpack(f"{order}II", flags)[0]
    shape = struct.unpack(f"{order}{len(sizes) // 4}i", sizes)
    class_, count = word & _CLASS_BITS, math.prod(shape)
    if word & _COMPLEX or class_ > _LAST_NUMERIC or depth > _DEEPEST:
        raise InputError(f"'{path.name}' holds complex numbers or MATLAB objects. Save plain real matrices.")
    if class_ == _STRUCT:
        (_, name_length), (_, fields), *parts = parts
        field_count = len(fields) // struct.unpack(f"{order}i", name_length)[0]
        expected_parts = count * field_count
    else:
        expected_parts = {_CELL: count, _SPARSE: _SPARSE_PARTS}.get(class_, 1)
    kinds = {_MATRIX} if class_ in (_CELL, _STRUCT) else _VALUE_TYPES
    parts_match = len(parts) == expected_parts and all(kind in kinds for kind, _ in parts)
    shape_fits = len(shape) >= 2 and min(shape) >= 0 and (class_ == _SPARSE or count <= len(matrix))
    if not (parts_match and shape_fits):
        raise damaged(path, "a variable does not match its own description")
    for kind, part in parts:
        if kind == _MATRIX:
            _check_matrix(path, part, order, depth + 1)
