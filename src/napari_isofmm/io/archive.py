"""The container of a saved analysis: a zip of one JSON document, and arrays, plain or packed."""

from __future__ import annotations

import hashlib
import json
import math
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import psutil

from napari_isofmm import __version__, stacks
from napari_isofmm.blocks import map_blocks, spans
from napari_isofmm.errors import Cancelled, InputError
from napari_isofmm.io.atomic import replacing
from napari_isofmm.io.guards import MOST_PIXELS
from napari_isofmm.io.packing.pieces import Packed, can_pack, pack, piece_shape, places, unpack
from napari_isofmm.progress import Progress, Silent
from napari_isofmm.stacks import DiskStack, Stack, bytes_of, new_stack

FORMAT = "napari-isofmm analysis"
VERSION = 2

_DOCUMENT = "analysis.json"
_ARRAY_KINDS = "biufc"  # NumPy's codes for booleans and numbers
_CHUNK = 16 * 2**20  # bytes
_LEAST_PACKED = 2**15  # bytes
_DAMAGE = (
    zipfile.BadZipFile,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
)

Advance = Callable[[int], None]


def damaged(path: Path, reason: object) -> InputError:
    """Build the error for a file that cannot be read as a saved analysis."""
    return InputError(
        f"'{path}' is damaged, or is not a saved analysis ({reason}). Use another copy, or run the analysis again."
    )


def write_archive(
    path: Path, content: Any, arrays: Sequence[Stack], progress: Progress, *, label: str, lasting: bool = True
) -> None:
    """Write JSON `content` and numbered `arrays`, replacing any earlier file in one step.

    A file that is not `lasting` is written as quickly as possible: it is neither packed nor forced onto the disk.
    """
    advance = _counter(progress, label, sum(array.nbytes for array in arrays))
    with replacing(path, durable=lasting) as file, zipfile.ZipFile(file, "w") as archive:
        planes, descriptions = _PlaneWriter(archive), []
        for number, array in enumerate(arrays):
            description: dict[str, Any] = {"stack": isinstance(array, DiskStack)}
            if lasting and array.nbytes >= _LEAST_PACKED and can_pack(array.dtype):
                description |= _write_packed(planes, arrays, number, progress, advance)
            else:
                _write_plain(archive, array, number, advance)
            descriptions.append(description)
        document = {
            "format": FORMAT,
            "version": VERSION,
            "written_by": __version__,
            "arrays": descriptions,
            "content": content,
        }
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), json.dumps(document, allow_nan=False))


def read_archive(path: Path, progress: Progress, *, label: str) -> tuple[Any, list[Stack], int]:
    """Return the content, arrays and format version of an archive."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"The saved analysis '{path}' cannot be opened: {error.strerror}.") from error
    try:
        with file, zipfile.ZipFile(file) as archive:
            entries = archive.infolist()
            total = sum(entry.file_size for entry in entries)
            if any(entry.compress_type != zipfile.ZIP_STORED for entry in entries) or total > path.stat().st_size:
                raise ValueError("its entries are compressed, or larger than the file")
            document = json.loads(archive.read(_DOCUMENT))
            _check_version(path, document)
            _check_memory(path, document["arrays"])
            arrays: list[Stack] = []
            advance = _counter(progress, label, total)
            for number, description in enumerate(document["arrays"]):
                if "pieces" in description:
                    arrays.append(_read_packed(archive, description, arrays, progress, advance))
                else:
                    arrays.append(_read_plain(archive, number, description["stack"], advance))
            progress.report(label, 100, 100)
            return document["content"], arrays, document["version"]
    except (InputError, Cancelled):
        raise
    except (*_DAMAGE, OSError) as error:
        raise damaged(path, error) from error


class _PlaneWriter:
    """Writes each distinct plane of bytes once, so that equal images or columns take no more room than one."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._numbers: dict[bytes, int] = {}

    def add(self, plane: bytes) -> int:
        """Return the number of the entry that holds `plane`."""
        digest = hashlib.sha256(plane).digest()
        if digest not in self._numbers:
            self._numbers[digest] = number = len(self._numbers)
            self._archive.writestr(zipfile.ZipInfo(_plane_entry(number)), plane)
        return self._numbers[digest]


def _write_packed(
    planes: _PlaneWriter, arrays: Sequence[Stack], number: int, progress: Progress, advance: Advance
) -> dict[str, Any]:
    """Write an array piece by piece, and return its description."""
    array, guide = arrays[number], _guide_for(arrays, number)
    piece = piece_shape(array)
    indices, shapes = zip(*places(array.shape, piece), strict=True)

    def pack_at(index: tuple[slice, ...]) -> Packed:
        return pack(array[index], None if guide is None else arrays[guide][index])

    pieces = []
    for packed, shape in zip(map_blocks(pack_at, indices, "", Silent(progress)), shapes, strict=True):
        numbers = {name: [planes.add(plane) for plane in each] for name, each in packed.planes.items()}
        pieces.append(packed.recipe | {"planes": numbers})
        advance(math.prod(shape) * array.dtype.itemsize)
    return {"dtype": array.dtype.name, "shape": array.shape, "piece": piece, "guide": guide, "pieces": pieces}


def _guide_for(arrays: Sequence[Stack], number: int) -> int | None:
    """Find the latest earlier array of the same shape and floating-point type: for gels, their stage before."""
    array = arrays[number]
    if array.dtype.kind != "f":
        return None
    alike = [
        index for index in range(number) if (arrays[index].shape, arrays[index].dtype) == (array.shape, array.dtype)
    ]
    return max(alike, default=None)


def _read_packed(
    archive: zipfile.ZipFile, description: Any, earlier: Sequence[Stack], progress: Progress, advance: Advance
) -> Stack:
    dtype, shape, pieces = np.dtype(description["dtype"]), tuple(description["shape"]), description["pieces"]
    if not can_pack(dtype):
        raise ValueError("an array holds something other than numbers")
    counts = [math.ceil(size / step) for size, step in zip(shape, description["piece"], strict=True)]
    if min(counts) < 1 or math.prod(counts) != len(pieces) or math.prod(description["piece"]) > MOST_PIXELS:
        raise ValueError("an array does not have its stated size")
    guide = None if description["guide"] is None else earlier[description["guide"]]
    array = _room_for(shape, dtype, description["stack"])

    def read(recipe: Any) -> Packed:
        return Packed(recipe, {
            name: [archive.read(_plane_entry(number)) for number in numbers]
            for name, numbers in recipe["planes"].items()
        })  # fmt: skip

    def fill(job: tuple[Packed, tuple[tuple[slice, ...], tuple[int, ...]]]) -> int:
        packed, (index, sizes) = job
        guiding = guide[index] if guide is not None and "curve" in packed.recipe else None
        array[index] = unpack(packed, sizes, dtype, guiding)
        return sum(len(plane) for planes in packed.planes.values() for plane in planes)

    jobs = zip(map(read, pieces), places(shape, description["piece"]), strict=True)
    for size in map_blocks(fill, jobs, "", Silent(progress), total=len(pieces)):
        advance(size)
    return array


def _write_plain(archive: zipfile.ZipFile, array: Stack, number: int, advance: Advance) -> None:
    with archive.open(_entry(number), "w", force_zip64=True) as entry:
        header = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
        np.lib.format.write_array_header_1_0(entry, header)
        for run, _ in _runs(array):
            advance(entry.write(bytes_of(array[run])))


def _read_plain(archive: zipfile.ZipFile, number: int, is_stack: bool, advance: Advance) -> Stack:
    info = archive.getinfo(_entry(number))
    with archive.open(info) as entry:
        array = _allocate(entry, info.file_size, is_stack)
        for run, shape in _runs(array):
            data = entry.read(math.prod(shape) * array.dtype.itemsize)
            array[run] = np.frombuffer(data, array.dtype).reshape(shape)
            advance(len(data))
    return array


def _check_version(path: Path, document: Any) -> None:
    if document["format"] != FORMAT:
        raise ValueError("it holds another format")
    if not isinstance(document["version"], int) or document["version"] < 1:
        raise ValueError("its format has no valid number")
    if document["version"] > VERSION:
        raise InputError(
            f"'{path}' was saved by napari-isofmm {document.get('written_by')} in format {document['version']}, "
            f"and this is {__version__}, which reads up to format {VERSION}. "
            "Upgrade with: pip install --upgrade napari-isofmm"
        )


def _check_memory(path: Path, descriptions: Any) -> None:
    """Refuse a file that unpacks to more than the machine holds. Large stacks go to disk, and are checked there."""
    packed = [each for each in descriptions if "pieces" in each]
    sizes = [math.prod(each["shape"]) * np.dtype(each["dtype"]).itemsize for each in packed]
    needed = sum(
        size
        for size, each in zip(sizes, packed, strict=True)
        if not (each["stack"] and size > stacks.LARGEST_IN_MEMORY)
    )
    if needed > psutil.virtual_memory().total:
        raise InputError(
            f"'{path}' unpacks to {needed / 1e9:,.1f} GB, which is more than this machine's memory. Open it on a "
            "larger machine or, if it is damaged, use another copy."
        )


def _allocate(entry: IO[bytes], size: int, is_stack: bool) -> Stack:
    """Make room for the array whose header comes next, once the entry is known to hold that much."""
    if np.lib.format.read_magic(entry) != (1, 0):
        raise ValueError("an array has an unknown header")
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(entry)
    if fortran_order or dtype.kind not in _ARRAY_KINDS:
        raise ValueError("an array holds something other than numbers")
    if math.prod(shape) * dtype.itemsize != size - entry.tell():
        raise ValueError("an array does not have its stated size")
    return _room_for(shape, dtype, is_stack)


def _room_for(shape: tuple[int, ...], dtype: np.dtype, is_stack: bool) -> Stack:
    return new_stack(shape[0], shape[1:], dtype) if is_stack and len(shape) > 1 else np.empty(shape, dtype)


def _runs(array: Stack) -> Iterator[tuple[Any, tuple[int, ...]]]:
    """Yield the index and shape of each part of an array, so that only a chunk or one image is copied at a time."""
    if array.ndim == 0:
        yield ..., ()
    elif array.size:
        bytes_per_item = array.nbytes // len(array)
        for run in spans(len(array), max(1, _CHUNK // bytes_per_item)):
            yield run, (run.stop - run.start, *array.shape[1:])


def _counter(progress: Progress, label: str, total: int) -> Advance:
    """Return a function that adds up bytes and reports them in per cent, which any progress bar can hold."""
    done = 0

    def advance(size: int) -> None:
        nonlocal done
        done += size
        progress.report(label, min(round(100 * done / total), 100), 100)  # a shared plane is read more than once

    return advance


def _entry(number: int) -> str:
    return f"arrays/{number}.npy"


def _plane_entry(number: int) -> str:
    return f"planes/{number}.zst"
