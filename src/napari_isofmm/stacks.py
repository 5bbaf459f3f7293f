"""Stacks of images: in memory when small, in a temporary file when large."""

from __future__ import annotations

import math
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from napari_isofmm.errors import InputError
from napari_isofmm.permissions import can_write_in

LARGEST_IN_MEMORY = 160 * 2**20  # bytes
_HAS_POSITIONED_IO = hasattr(os, "preadv")  # threads then need not take turns; Windows lacks it


class DiskStack:
    """An array in a temporary file, read and written by whole images or by runs of their rows.

    Plain reads, not a memory map, keep the process's memory flat however much is touched.
    """

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self.shape = tuple(int(size) for size in shape)
        self.dtype = np.dtype(dtype)
        self.ndim = len(self.shape)
        self.size = math.prod(self.shape)
        self.nbytes = self.size * self.dtype.itemsize
        self._bytes_per_row = math.prod(self.shape[2:]) * self.dtype.itemsize
        folder = Path(tempfile.gettempdir())
        if not can_write_in(folder):
            raise InputError(
                f"These images need working space in {folder}, where nothing can be written. "
                "Set the environment variable TMPDIR to another folder."
            )
        free = shutil.disk_usage(folder).free
        if self.nbytes > free:
            raise InputError(
                f"These images need {self.nbytes / 1e9:.1f} GB of working space in {folder}, which has "
                f"{free / 1e9:.1f} GB free. Free some space, or set TMPDIR to a folder on a larger disk."
            )
        self._file = tempfile.TemporaryFile(buffering=0, prefix="isofmm-")  # noqa: SIM115 - it outlives this call
        self._file.truncate(self.nbytes)
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[index] for index in range(len(self)))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        which, rows, rest = self._split(key)
        images = np.arange(len(self))[which]
        if images.ndim == 0:
            return self._read([int(images)], rows)[0][rest]
        if not rest:
            return self._read(images.tolist(), rows)
        # A view would keep each whole run in memory.
        parts = [np.copy(self._read([image], rows)[0][rest]) for image in images.tolist()]
        return np.stack(parts) if parts else np.empty((0, *self.shape[1:]), self.dtype)

    def __setitem__(self, key: Any, values: ArrayLike) -> None:
        which, rows, rest = self._split(key)
        if rest:
            raise IndexError("A stack on disk is written by whole images or by runs of rows.")
        images = np.atleast_1d(np.arange(len(self))[which])
        runs = np.broadcast_to(np.asarray(values, self.dtype), (len(images), len(rows), *self.shape[2:]))
        for image, run in zip(images.tolist(), runs, strict=True):
            self._transfer(self._write_at, bytes_of(run), image, rows.start)

    def _read(self, images: list[int], rows: range) -> np.ndarray:
        runs = np.empty((len(images), len(rows), *self.shape[2:]), self.dtype)
        memory, size = bytes_of(runs), len(rows) * self._bytes_per_row
        for position, image in enumerate(images):
            self._transfer(self._read_at, memory[position * size : (position + 1) * size], image, rows.start)
        return runs

    def _transfer(self, move: Callable[[memoryview, int], int], memory: memoryview, image: int, row: int) -> None:
        """Read or write all of `memory`, which one call of the system need not do."""
        offset = (image * self.shape[1] + row) * self._bytes_per_row
        while len(memory):
            moved = move(memory, offset)
            if not moved:
                raise OSError("A temporary file of images is shorter than it was.")
            memory, offset = memory[moved:], offset + moved

    def _read_at(self, memory: memoryview, offset: int) -> int:
        if _HAS_POSITIONED_IO:
            return os.preadv(self._file.fileno(), [memory], offset)
        with self._lock:
            self._file.seek(offset)
            return self._file.readinto(memory)

    def _write_at(self, memory: memoryview, offset: int) -> int:
        if _HAS_POSITIONED_IO:
            return os.pwrite(self._file.fileno(), memory, offset)
        with self._lock:
            self._file.seek(offset)
            return self._file.write(memory)

    def _split(self, key: Any) -> tuple[Any, range, tuple[Any, ...]]:
        """Return the index of the images, the rows to read, and the index to apply to those rows."""
        images, *rest = key if isinstance(key, tuple) else (key,)
        all_rows = range(self.shape[1])
        if images is Ellipsis:
            within_rows = (Ellipsis, *rest) if rest else ()
            return slice(None), all_rows, within_rows
        asks_for_a_run = bool(rest) and isinstance(rest[0], slice) and rest[0].step in (None, 1)
        if not asks_for_a_run:
            return images, all_rows, tuple(rest)
        run: slice = rest[0]
        later_axes = rest[1:]
        within_rows = (slice(None), *later_axes) if later_axes else ()
        return images, all_rows[run], within_rows


Stack: TypeAlias = np.ndarray | DiskStack


def bytes_of(array: np.ndarray) -> memoryview:
    """Return an array's bytes in row order. For a contiguous array they are its own memory, and can be filled."""
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


def new_stack(count: int, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Stack:
    """Make room for `count` images, to be filled by ``stack[index] = image``."""
    if count * math.prod(shape) * np.dtype(dtype).itemsize > LARGEST_IN_MEMORY:
        return DiskStack((count, *shape), dtype)
    return np.empty((count, *shape), dtype)
