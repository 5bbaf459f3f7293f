"""Make a study of the image layers that the user has open.

napari shows the values as a file stores them, which may be square roots, logarithms or indices of a palette. So
layers that still hold their files' pixels are read from those files, exactly as a sheet would have them read.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from napari.layers import Image
from napari.plugins.io import read_data_with_plugins

from napari_isofmm.analysis.settings import Settings
from napari_isofmm.analysis.state import ready
from napari_isofmm.errors import InputError
from napari_isofmm.io.images.polarity import BRIGHT_SPOTS
from napari_isofmm.io.images.scans import reading_for_kind
from napari_isofmm.io.loading import from_arrays, load
from napari_isofmm.plugin.state.arranging import as_flip_and_rotate
from napari_isofmm.plugin.state.origin import Origin, start_from
from napari_isofmm.plugin.state.sources import Opened, read_source
from napari_isofmm.progress import Progress
from napari_isofmm.study import Study

_FEWEST_VOLUMES = 4  # two groups of two
_NEGLIGIBLE = 1e-6  # of a pixel's size
_RESET = "Reset the layer's transform (Alt-click the transform button in its controls)"


@dataclass(frozen=True, eq=False)
class _Picture:
    """One image of a layer. `movement` takes steps along its axes to those on the canvas: a mirror or a turn."""

    name: str
    pixels: Any
    movement: np.ndarray
    path: Path | None
    reader: str | None

    def as_shown(self) -> np.ndarray:
        """Return the pixels, flipped and turned as they are on the canvas."""
        pixels, axes = np.asarray(self.pixels), len(self.movement)
        pixels = pixels.transpose(*np.abs(self.movement).argmax(axis=1), *range(axes, pixels.ndim))
        return np.flip(pixels, tuple(np.flatnonzero(self.movement.sum(axis=1) < 0)))


@dataclass(frozen=True, eq=False)
class OpenImages:
    """What is needed of the layers, taken on the main thread to be read in another."""

    pictures: tuple[_Picture, ...]
    spacing: tuple[float, ...] | None
    unit: str | None
    millimetres: float | None  # the side of a pixel, if it is a square of known size

    def read(self, settings: Settings, progress: Progress) -> Opened:
        """Make a study of them."""
        are_flat = len(self.pictures[0].movement) == 2
        fits_a_sheet = self.spacing is None or self.millimetres is not None
        if are_flat and fits_a_sheet and (files := self._table_of_files(progress)) is not None:
            table, folder = files
            return read_source(table, settings.update(folder=folder), progress)
        if are_flat:
            for path, reader in dict.fromkeys((picture.path, picture.reader) for picture in self.pictures):
                progress.check()
                _require_plain_values(path, reader)
        analysis = start_from(self._from_memory(settings, progress), settings)
        return Opened(analysis, Origin(self._from_memory, None, ready(analysis.loaded).samples))

    def _from_memory(self, settings: Settings, progress: Progress) -> Study:
        images, names = [each.as_shown() for each in self.pictures], [each.name for each in self.pictures]
        scale: dict[str, Any] = {"spacing": self.spacing, "unit": self.unit}
        if len(self.pictures[0].movement) == 2:
            polarity, density = reading_for_kind(settings.kind, settings.polarity, settings.density)
            study = from_arrays(images, names, polarity=polarity, density=density, **scale, progress=progress)
        else:
            study = Study(images, {"file": names}, **scale)  # type: ignore[arg-type]
        return replace(study, kind=settings.kind or study.kind)

    def _table_of_files(self, progress: Progress) -> tuple[pd.DataFrame, str] | None:
        """Return a sheet of the files that hold these very pixels, and their folder; None if any has no such file."""
        rows, searches = [], {}
        for done, picture in enumerate(self.pictures):
            progress.report("Finding the layers' files", done, len(self.pictures))
            if picture.path is None:
                return None
            if picture.path not in searches:
                searches[picture.path] = _Search(picture.path, picture.reader, np.ndim(picture.pixels))
            if (place := searches[picture.path].find(picture.pixels)) is None:
                return None
            flip, degrees = as_flip_and_rotate(picture.movement)
            rows.append((*place, flip or None, degrees or None, self.millimetres))
        table = pd.DataFrame(rows, columns=["file", "page", "flip", "rotate", "pixel_size"], dtype=object)
        try:
            folder = Path(os.path.commonpath([path.parent for path in table["file"]]))
            table["file"] = [path.relative_to(folder).as_posix() for path in table["file"]]
        except ValueError:  # on several drives
            folder, table["file"] = Path(), table["file"].map(str)
        for path in {path.suffix.lower(): path for path, *_ in rows}.values():
            if _as_we_read(path) is None:  # a format that only another plugin knows
                return None
        return table.dropna(axis="columns", how="all"), str(folder)


class _Search:
    """Finds images among the files that a layer may have been opened from. Of a stack, napari names only the first."""

    def __init__(self, path: Path, reader: str | None, ndim: int) -> None:
        self._unseen = self._images_near(path, reader, ndim)
        self._seen: dict[bytes, list[tuple[Path, int | None]]] = {}

    def find(self, pixels: Any) -> tuple[Path, int | None] | None:
        """Return the file and the page that hold these pixels."""
        wanted = _digest(pixels)
        while not self._seen.get(wanted):
            if (image := next(self._unseen, None)) is None:
                return None
            self._seen.setdefault(image[0], []).append(image[1])
        return self._seen[wanted].pop(0)

    @staticmethod
    def _images_near(path: Path, reader: str | None, ndim: int) -> Iterator[tuple[bytes, tuple[Path, int | None]]]:
        files = sorted(path.iterdir() if path.is_dir() else path.parent.iterdir())
        if not path.is_dir():
            files = [path, *(file for file in files if file.suffix == path.suffix and file != path)]
        for file in files:
            stored = _as_napari_reads(file, reader)
            if stored is not None and stored.ndim == ndim:
                yield _digest(stored), (file, None)
            elif stored is not None and stored.ndim == ndim + 1:
                yield from ((_digest(image), (file, page)) for page, image in enumerate(stored, 1))


def _digest(pixels: Any) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(pixels, np.float32).data).digest()


def _as_napari_reads(path: Path, reader: str | None) -> np.ndarray | None:
    if path.is_file():
        with suppress(Exception):  # any plugin's error, for any file that happens to lie in the folder
            return np.asarray(read_data_with_plugins([str(path)], plugin=reader)[0][0][0])
    return None


def _as_we_read(path: Path) -> np.ndarray | None:
    """Return a file's first image, or None if we cannot read it as a gel."""
    with suppress(InputError):
        study = load(pd.DataFrame({"file": [str(path)], "page": [1]}), polarity=BRIGHT_SPOTS, density=False)
        return study.images[0] if study.scans else None
    return None


def _require_plain_values(path: Path | None, reader: str | None) -> None:
    """Refuse a layer that cannot be read from its file, if that file's stored values are not its intensities."""
    if path is not None and path.is_dir():
        path = next((file for file in sorted(path.iterdir()) if _as_we_read(file) is not None), None)
    if path is None or (meant := _as_we_read(path)) is None or (stored := _as_napari_reads(path, reader)) is None:
        return
    first = stored[0] if stored.shape[1:3] == meant.shape else stored
    with suppress(InputError):
        plain = from_arrays([first], [path.name], polarity=BRIGHT_SPOTS, density=False).images[0]
        if plain.shape != meant.shape or np.allclose(plain, meant, rtol=1e-4, equal_nan=True):
            return
    raise InputError(
        f"napari shows the values that '{path.name}' stores, and these are not its intensities. They cannot be "
        "converted, because the layer's pixels or scale were changed. Load the scans with Folder… or Sheet… instead."
    )


def chosen_layers(layers: Sequence[Any], selection: Any) -> list[Any]:
    """Of the user's layers, return the images that are selected if they can make a study, and otherwise all."""
    images = [layer for layer in layers if isinstance(layer, Image)]
    selected = [layer for layer in images if layer in selection]
    # napari selects the layer that was added last, so one among many alike was probably not chosen on purpose.
    are_alike = len(images) >= _FEWEST_VOLUMES and len({layer.data.shape for layer in images}) == 1
    is_one_stack = len(selected) == 1 and selected[0].ndim > 2 and not are_alike
    return selected if len(selected) > 1 or is_one_stack else images


def open_images(layers: Sequence[Any]) -> OpenImages:
    """Check that layers can make a study, and take what is needed. One layer is a stack; several are an image each."""
    if not layers or (len(layers) == 1 and layers[0].ndim == 2):
        raise InputError("Open your gels in napari first (File > Open), as one stack or as a layer each.")
    first, is_stack = layers[0], len(layers) == 1
    axes = first.ndim - 1 if is_stack else first.ndim
    if axes > 3:
        raise InputError(f"The layer '{first.name}' has {first.ndim} axes. Use 2-D gels or 3-D volumes.")
    placements = [_Placement.of(layer, axes) for layer in layers]
    _require_one_grid(layers, placements)
    pictures = []
    for layer, placement in zip(layers, placements, strict=True):
        data = layer.data[0] if layer.multiscale else layer.data
        named = {f"{layer.name} {n + 1}": data[n] for n in range(data.shape[0])} if is_stack else {layer.name: data}
        pictures += [_Picture(name, pixels, placement.movement, *_file_of(layer)) for name, pixels in named.items()]
    return OpenImages(tuple(pictures), *_scale(placements[0].steps, first.units[-axes:]))


@dataclass(frozen=True, eq=False)
class _Placement:
    """A layer's scale, rotation, shear and affine taken together: its pixel's size, its turn, and its corner."""

    steps: np.ndarray
    movement: np.ndarray
    corner: np.ndarray

    @classmethod
    def of(cls, layer: Any, axes: int) -> _Placement:
        corner = np.array(layer.data_to_world(np.zeros(layer.ndim)))
        linear = np.array([layer.data_to_world(step) - corner for step in np.eye(layer.ndim)]).T
        linear[np.abs(linear) < _NEGLIGIBLE * np.abs(linear).max(axis=0)] = 0
        own = linear[-axes:, -axes:]
        is_on_grid = (np.count_nonzero(linear, axis=0) == 1).all() and np.count_nonzero(own) == len(own)
        if not is_on_grid:
            raise InputError(
                f"The layer '{layer.name}' is sheared, or turned by other than quarter turns, which would be lost. "
                f"{_RESET}; the Align step corrects small angles."
            )
        return cls(np.abs(own).sum(axis=1), np.sign(own).astype(int), corner[-axes:])


def _require_one_grid(layers: Sequence[Any], placements: Sequence[_Placement]) -> None:
    first_turned_so: dict[bytes, int] = {}
    for index, (layer, placement) in enumerate(zip(layers, placements, strict=True)):
        is_alike = layer.ndim == layers[0].ndim and layer.units == layers[0].units
        if not is_alike or not np.allclose(placement.steps, placements[0].steps):
            raise InputError(
                f"The layers '{layers[0].name}' and '{layer.name}' differ in their axes, scale or units. "
                "Select only the layers that belong to the study."
            )
        other = first_turned_so.setdefault(placement.movement.tobytes(), index)  # a turn moves the corner too
        if (np.abs(placement.corner - placements[other].corner) > placement.steps / 2).any():
            raise InputError(
                f"The layer '{layer.name}' is shifted against '{layers[other].name}', which would be lost. "
                f"{_RESET}; the Align step lines gels up."
            )


def _scale(steps: np.ndarray, units: Sequence[Any]) -> tuple[tuple[float, ...] | None, str | None, float | None]:
    """Return the `spacing`, `unit` and `millimetres` of `OpenImages`."""
    unit = units[-1]
    if str(unit) == "pixel":
        return None if np.allclose(steps, 1) else tuple(steps.tolist()), None, None
    spacing = tuple(float(f"{(step * own).to(unit).magnitude:.12g}") for step, own in zip(steps, units, strict=True))
    is_square = len(set(spacing)) == 1 and unit.is_compatible_with("mm")
    return spacing, f"{unit:~}", float((spacing[0] * unit).to("mm").magnitude) if is_square else None


def _file_of(layer: Any) -> tuple[Path | None, str | None]:
    """Return the file that a layer, or the one that it is a duplicate of, was opened from; and by which plugin."""
    while layer is not None and layer.source.path is None:
        layer = layer.source.parent and layer.source.parent()
    if layer is None or not Path(layer.source.path).exists():
        return None, None
    return Path(layer.source.path).absolute(), layer.source.reader_plugin
