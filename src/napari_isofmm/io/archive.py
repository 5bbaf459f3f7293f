"""The container of a saved analysis: a zip of one JSON document and plain ``.npy`` arrays."""

from __future__ import annotations

import json
import math
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from napari_isofmm import __version__
from napari_isofmm.blocks import spans
from napari_isofmm.errors import InputError
from napari_isofmm.io.atomic import replacing
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import DiskStack, Stack, bytes_of, new_stack

FORMAT = "napari-isofmm analysis"
VERSION = 2

_DOCUMENT = "analysis.json"
_ARRAY_KINDS = "biufc"  # NumPy's codes for booleans and numbers
_CHUNK = 16 * 2**20  # bytes
_DAMAGE = (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError, NotImplementedError, RuntimeError)


def damaged(path: Path, reason: object) -> InputError:
    """Build the error for a file that cannot be read as a saved analysis."""
    return InputError(
        f"'{path}' is damaged, or is not a saved analysis ({reason}). Use another copy, or run the analysis again."
    )


def write_archive(
    path: Path, content: Any, arrays: Sequence[Stack], progress: Progress, *, label: str, durable: bool = True
) -> None:
    """Write JSON `content` and numbered `arrays`, replacing any earlier file in one step."""
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "arrays": [{"stack": isinstance(array, DiskStack)} for array in arrays],
        "content": content,
    }
    advance = _counter(progress, label, sum(array.nbytes for array in arrays))
    with replacing(path, durable=durable) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), json.dumps(document, allow_nan=False))
        for number, array in enumerate(arrays):
            with archive.open(_entry(number), "w", force_zip64=True) as entry:
                header = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
                np.lib.format.write_array_header_1_0(entry, header)
                for run, _ in _runs(array):
                    written = entry.write(bytes_of(array[run]))
                    advance(written)


def read_archive(path: Path, progress: Progress, *, label: str) -> tuple[Any, list[Stack], int]:
    """Return the content, arrays and format version of an archive. Nothing larger than the file itself is allocated."""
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
            arrays = []
            advance = _counter(progress, label, total)
            for number, description in enumerate(document["arrays"]):
                info = archive.getinfo(_entry(number))
                with archive.open(info) as entry:
                    array = _allocate(entry, info.file_size, description["stack"])
                    for run, shape in _runs(array):
                        data = entry.read(math.prod(shape) * array.dtype.itemsize)
                        array[run] = np.frombuffer(data, array.dtype).reshape(shape)
                        advance(len(data))
                arrays.append(array)
            return document["content"], arrays, document["version"]
    except InputError:
        raise
    except (*_DAMAGE, OSError) as error:
        raise damaged(path, error) from error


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


def _allocate(entry: IO[bytes], size: int, is_stack: bool) -> Stack:
    """Make room for the array whose header comes next, once the entry is known to hold that much."""
    if np.lib.format.read_magic(entry) != (1, 0):
        raise ValueError("an array has an unknown header")
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(entry)
    if fortran_order or dtype.kind not in _ARRAY_KINDS:
        raise ValueError("an array holds something other than numbers")
    if math.prod(shape) * dtype.itemsize != size - entry.tell():
        raise ValueError("an array does not have its stated size")
    return new_stack(shape[0], shape[1:], dtype) if is_stack and len(shape) > 1 else np.empty(shape, dtype)


def _runs(array: Stack) -> Iterator[tuple[Any, tuple[int, ...]]]:
    """Yield the index and shape of each part of an array, so that only a chunk or one image is copied at a time."""
    if array.ndim == 0:
        yield ..., ()
    elif array.size:
        bytes_per_item = array.nbytes // len(array)
        for run in spans(len(array), max(1, _CHUNK // bytes_per_item)):
            yield run, (run.stop - run.start, *array.shape[1:])


def _counter(progress: Progress, label: str, total: int) -> Callable[[int], None]:
    """Return a function that adds up bytes and reports them in per cent, which any progress bar can hold."""
    done = 0

    def advance(size: int) -> None:
        nonlocal done
        done += size
        progress.report(label, round(100 * done / total), 100)

    return advance


def _entry(number: int) -> str:
    return f"arrays/{number}.npy"
