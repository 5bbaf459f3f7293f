"""A study from NIfTI or Analyze volumes, read with nibabel."""

from __future__ import annotations

import gzip
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_isofmm.blocks import map_blocks
from napari_isofmm.errors import InputError, size_text
from napari_isofmm.geometry import Scan
from napari_isofmm.io.foreign import refuse_foreign_content
from napari_isofmm.io.guards import check_pixels, import_extra, reading
from napari_isofmm.io.images.raster import check_page
from napari_isofmm.io.images.reading import digest
from napari_isofmm.io.sheets.samples import Listing
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import new_stack
from napari_isofmm.study import Study

_MM_PER_UNIT = {"meter": 1000.0, "micron": 0.001}
_SAME_PLACE = 0.01  # of a voxel
_CHUNK_BYTES = 2**24


@dataclass(frozen=True, eq=False)
class _Volume:
    """A file whose header has been checked, and which of its volumes to take."""

    path: Path
    image: Any
    page: int

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(size) for size in self.image.shape[:3])

    @property
    def spacing(self) -> tuple[float, ...]:
        header = self.image.header
        unit = header.get_xyzt_units()[0] if hasattr(header, "get_xyzt_units") else "mm"
        return tuple(abs(float(size)) * _MM_PER_UNIT.get(unit, 1.0) for size in header.get_zooms()[:3])

    def read(self) -> np.ndarray:
        with reading(self.path), np.errstate(over="ignore", invalid="ignore"):
            if self.path.suffix.lower() == ".gz" and self.page == 0:
                _verify_checksum(self.path)
            stored = self.image.dataobj[:, :, :, self.page] if self.image.ndim > 3 else self.image.dataobj
            values = np.asarray(stored).astype(np.float32).reshape(self.shape)
        values[np.isinf(values)] = np.nan
        return values


def load_volumes(samples: Listing, progress: Progress | None) -> Study:
    """Read volumes that lie on one grid. Values and the order of the axes stay as in the files."""
    volumes = [_open(entry.path, entry.page) for entry in samples.entries]
    for volume in volumes:
        _check_same_grid(volume, volumes[0])
    with reading(volumes[0].path):
        spacing = volumes[0].spacing
    stack = new_stack(len(volumes), volumes[0].shape)

    def read(index: int) -> Scan:
        volume = volumes[index]
        stack[index] = values = volume.read()
        return Scan(
            str(volume.path),
            "NIfTI" if "Nifti" in type(volume.image).__name__ else "Analyze",
            volume.shape,
            volume.shape,
            pixel_size=spacing,
            bit_depth=8 * volume.image.get_data_dtype().itemsize,
            digest=digest(values),
        )

    scans = tuple(map_blocks(read, range(len(volumes)), "Reading the volumes", progress))
    notes = tuple(samples.notes)
    return Study(stack, samples.samples(), kind="image", spacing=spacing, unit="mm", scans=scans, notes=notes)


def read_volume_mask(path: Path, like: Path | None) -> np.ndarray:
    """Read a volume, and check that it lies on the grid of the file `like`."""
    mask = _open(path, None)
    if like is not None:
        _check_same_grid(mask, _open(like, 1))
    return mask.read()


def _open(path: Path, page: int | None) -> _Volume:
    nibabel = import_extra("nibabel", "volumes", path)
    with reading(path):
        if path.suffix.lower() == ".nii":
            refuse_foreign_content(path)
        image = nibabel.load(path, mmap=False)
        shape, dtype = image.shape, image.get_data_dtype()
    check_pixels(path, shape[:3])
    if dtype.kind not in "iuf" or any(size != 1 for size in shape[4:]):
        raise InputError(f"'{path.name}' does not hold one real number per voxel. Save the map you need on its own.")
    pages = shape[3] if len(shape) > 3 else 1
    if page is None and pages > 1:
        raise InputError(f"'{path.name}' holds {pages} volumes. List it once for each, numbered in a 'page' column.")
    check_page(path, page, pages)
    return _Volume(path, image, (page or 1) - 1)


def _check_same_grid(volume: _Volume, first: _Volume) -> None:
    remedy = "Resample the volumes to one template first."
    if volume.shape != first.shape:
        raise InputError(
            f"'{volume.path.name}' has {size_text(volume.shape)} voxels but '{first.path.name}' has "
            f"{size_text(first.shape)}. {remedy}"
        )
    tolerance = _SAME_PLACE * np.abs(first.image.affine[:3, :3]).max()
    if volume is not first and not (np.abs(volume.image.affine - first.image.affine) <= tolerance).all():
        raise InputError(
            f"'{volume.path.name}' and '{first.path.name}' differ in position, orientation or voxel size. {remedy}"
        )


def _verify_checksum(path: Path) -> None:
    """Read to the end, where gzip keeps its checksum; nibabel stops at the last voxel."""
    with gzip.open(path) as file:
        while file.read(_CHUNK_BYTES):
            pass
