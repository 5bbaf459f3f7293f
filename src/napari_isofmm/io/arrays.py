"""A study from NumPy files: one array with a row per sample, or a file per sample."""

from __future__ import annotations

import math
import re
import zipfile
from collections import defaultdict
from pathlib import Path
from typing import IO

import numpy as np

from napari_isofmm.errors import ArrayChoiceError, InputError, listing, size_text, unknown
from napari_isofmm.io.foreign import ZIP_SIGNATURE, refuse_foreign_content
from napari_isofmm.io.guards import MOST_PIXELS, check_pixels, damaged, reading
from napari_isofmm.io.sheets.samples import Entry, Listing
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import new_stack
from napari_isofmm.study import Study

_MZ_NAME = re.compile(r"m\W?_?z|mass", re.IGNORECASE)
_MOST_VALUES = 4 * MOST_PIXELS

_Shapes = dict[str, tuple[int, ...]]


def load_arrays(samples: Listing, array: str | None, progress: Progress | None) -> Study:
    """Read the samples' arrays. One called ``mz`` makes them spectra."""
    by_array = defaultdict(list)
    for position, entry in enumerate(samples.entries):
        by_array[entry.path, array or entry.cell("array")].append(position)
    notes = list(samples.notes)
    stack, first_mz = None, None
    names = set()
    for done, ((path, wanted), positions) in enumerate(by_array.items()):
        (progress or Progress()).report("Reading the arrays", done, len(by_array))
        entries = [samples.entries[position] for position in positions]
        has_row_per_sample = len(entries) > 1 or len(by_array) == 1
        if has_row_per_sample:
            name, values, mz = _read(path, wanted, len(entries[0].table))
            rows = _rows(entries, len(values), name or path.name, notes)
        else:
            name, values, mz = _read(path, wanted, None)
            values, rows = values[None], [0]
        if stack is None:
            stack = new_stack(len(samples.entries), values.shape[1:], np.result_type(values.dtype, np.float32))
            first_mz = mz
        if values.shape[1:] != stack.shape[1:] or not np.array_equal(mz, first_mz):  # type: ignore[arg-type]
            raise entries[0].error(
                "file", f"'{path.name}' differs in size or m/z from '{samples.entries[0].path.name}'. Save them alike."
            )
        for position, row in zip(positions, rows, strict=True):
            stack[position] = np.where(np.isfinite(values[row]), values[row], np.nan)
        names.add(name)
    assert stack is not None
    logged = all(name.lower().startswith("log2") for name in names)
    if logged:
        notes.append(f"The array is called {listing(names)}, so its values are taken as prepared, on a log2 scale.")
    return Study(
        stack,
        samples.samples(),
        kind="" if first_mz is None else "spectrum",
        coordinates={} if first_mz is None else {"m/z": first_mz},
        preprocessing={"scale": "log2"} if logged else {},
        notes=tuple(notes),
    )


def read_npy(path: Path) -> np.ndarray:
    """Read the one array in a file."""
    return _read(path, "", None)[1]


def _read(path: Path, wanted: str, samples: int | None) -> tuple[str, np.ndarray, np.ndarray | None]:
    """Return the chosen array's name, its values, and the m/z of its last axis if the file has them.

    `samples` is the number of rows to look for, or None where the file holds one sample.
    """
    with reading(path):
        if not zipfile.is_zipfile(path):
            _refuse_other_formats(path)
            with path.open("rb") as file:
                _choose(path, _header(path, "", file, path.stat().st_size), "", samples)
            return "", np.load(path, allow_pickle=False), None
        shapes: _Shapes = {}
        with zipfile.ZipFile(path) as archive:
            for member in archive.infolist():
                if member.filename.endswith(".npy"):
                    with archive.open(member) as stream:
                        shapes |= _header(path, member.filename.removesuffix(".npy"), stream, member.file_size)
        name = _choose(path, shapes, wanted, samples)
        each = shapes[name] if samples is None else shapes[name][1:]
        axis = next((key for key in shapes if _MZ_NAME.fullmatch(key) and len(each) == 1), None)
        with np.load(path, allow_pickle=False) as arrays:
            values, mz = arrays[name], None if axis is None else arrays[axis].astype(float).ravel()
    if mz is not None and (mz.shape != each or not (np.diff(mz) > 0).all()):
        raise InputError(f"In '{path.name}', '{axis}' must hold {each[0]} rising values, one per point of '{name}'.")
    return name, values, mz


def _refuse_other_formats(path: Path) -> None:
    with path.open("rb") as file:
        is_cut_archive = file.read(len(ZIP_SIGNATURE)) == ZIP_SIGNATURE
    if not is_cut_archive:
        refuse_foreign_content(path)


def _header(path: Path, name: str, file: IO[bytes], size: int) -> _Shapes:
    """Return an array's shape under its name, or nothing if it does not hold real numbers."""
    version = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    if dtype.kind not in "biuf" or not shape:
        return {}
    if math.prod(shape) * dtype.itemsize > size:
        raise damaged(path, "it holds fewer values than its header says")
    if math.prod(shape) > _MOST_VALUES:
        raise InputError(
            f"'{path.name}' holds {size_text(shape)} values; the limit is {_MOST_VALUES:,} per array. "
            "Save one file per sample."
        )
    return {name: shape}


def _choose(path: Path, shapes: _Shapes, wanted: str, samples: int | None) -> str:
    axes = (1, 2, 3) if samples is None else (2, 3, 4)
    usable = [name for name, shape in shapes.items() if len(shape) in axes and not _MZ_NAME.fullmatch(name)]
    if not usable:
        what = "a curve, image or volume" if samples is None else "one curve, image or volume per sample"
        raise InputError(f"'{path.name}' has no array of numbers with {what}. Save one with numpy.savez.")
    if wanted and wanted not in usable:
        raise ArrayChoiceError(str(unknown(f"array in '{path.name}' called", wanted, usable)))
    with_row_per_sample = [name for name in usable if shapes[name][0] == samples]
    names = [wanted] if wanted else (with_row_per_sample or usable)
    if len(names) > 1:
        raise ArrayChoiceError(
            f"'{path.name}' holds several arrays: {listing(names)}. Name the one to analyse with the 'array' option, "
            "or in an 'array' column of the sheet."
        )
    check_pixels(path, shapes[names[0]] if samples is None else shapes[names[0]][1:])
    return names[0]


def _rows(entries: list[Entry], count: int, name: str, notes: list[str]) -> list[int]:
    """Return each sample's row of an array: from a `row` column, or else the order of the sheet."""
    cells = [entry.cell("row") for entry in entries]
    if all(re.fullmatch("[0-9]{1,9}", cell) for cell in cells) and len(set(cells)) == len(cells):
        rows = [int(cell) for cell in cells]
        for entry, row in zip(entries, rows, strict=True):
            if row >= count:
                raise entry.error("row", f"'{name}' has no row {row}. Count its rows from 0 to {count - 1}.")
        notes.append(f"Each sample is the row of '{name}' that its 'row' column gives, counted from 0.")
        return rows
    table = entries[0].table
    files = table.get("file")
    listed = list(range(len(table))) if files is None else np.flatnonzero(files == entries[0].cell("file")).tolist()
    order = {index: row for row, index in enumerate(listed)}
    if len(listed) != count or not all(entry.index in order for entry in entries):
        raise InputError(
            f"'{name}' has {count} rows, but the sheet gives it {len(listed)} samples. Give one sheet row per row of "
            "the array, or add a 'row' column that counts the array's rows from 0, each once."
        )
    notes.append(f"The rows of '{name}' were paired with the samples in order.")
    return [order[entry.index] for entry in entries]
