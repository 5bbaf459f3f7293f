"""A study from gel scans: each is read, turned, brought to one resolution and placed in one frame."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from napari_isofmm.blocks import map_blocks
from napari_isofmm.errors import InputError, check_choice, size_text
from napari_isofmm.geometry import Scan
from napari_isofmm.io.guards import MOST_PIXELS
from napari_isofmm.io.images.density import check_density
from napari_isofmm.io.images.density_choice import choose_density
from napari_isofmm.io.images.frames import Frame, Orientation, common_frame, resample
from napari_isofmm.io.images.polarity import AUTO, BRIGHT_SPOTS, DARK_SPOTS, POLARITIES
from napari_isofmm.io.images.raster import Raster, array_raster
from napari_isofmm.io.images.reading import Reading, open_raster, read_raster
from napari_isofmm.io.images.scan_crop import CROP, cropped
from napari_isofmm.io.images.scan_notes import file_notes, frame_notes, polarity_notes, same_name_notes
from napari_isofmm.io.sheets.samples import Entry, Listing
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import Stack, new_stack
from napari_isofmm.study import Study

_FLIPS: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(("", "no", "none", "false", "0", "-"), ()),
    **dict.fromkeys(("horizontal", "horizontally", "h", "left-right", "lr"), (1,)),
    **dict.fromkeys(("vertical", "vertically", "v", "up-down", "ud", "top-bottom"), (0,)),
    "both": (0, 1),
}
_QUARTER_TURNS = {degrees: degrees // 90 % 4 for degrees in (-270, -180, -90, 0, 90, 180, 270, 360)}
_TURNS = {
    **dict.fromkeys(("", "no", "none", "-"), 0),
    **{f"{degrees}": turns for degrees, turns in _QUARTER_TURNS.items()},
    **{f"{degrees}°": turns for degrees, turns in _QUARTER_TURNS.items()},
}
_POLARITIES = {"": "", "dark": DARK_SPOTS, "bright": BRIGHT_SPOTS} | {name: name for name in POLARITIES}
_LARGEST_GIVEN_PIXEL = 5.0  # mm; more was surely meant as micrometres


@dataclass(frozen=True, eq=False)
class _Gel:
    """An opened file, and how the sheet says to read it."""

    raster: Raster
    orientation: Orientation
    polarity: str
    channel: str | None


def load_scans(samples: Listing, polarity: str, density: bool | str, progress: Progress | None) -> Study:
    """Read every scan into a study. `polarity` holds where the sheet does not give one."""
    gels = list(map_blocks(lambda entry: _open(entry, polarity), samples.entries, "Checking the files", progress))
    trusted = any(entry.cell("pixel_size") for entry in samples.entries)
    study = _assemble(gels, samples.samples(), density, trusted, progress)
    _check_channels_differ(samples.entries, study.scans)
    if any(crops := [entry.cell(CROP) for entry in samples.entries]):
        study = cropped(study, crops)
    paths = [entry.path for entry in samples.entries]
    return replace(study, notes=(*samples.notes, *study.notes, *same_name_notes(paths)))


def from_arrays(
    images: Sequence[ArrayLike],
    names: Sequence[str],
    *,
    polarity: str = AUTO,
    density: bool | str = AUTO,
    spacing: tuple[float, ...] | None = None,
    unit: str | None = None,
    progress: Progress | None = None,
) -> Study:
    """Treat grey or RGB images that are already in memory as `load` treats files."""
    check_choice("polarity", polarity, POLARITIES)
    check_density(density)
    if not len(images) or len(images) != len(names):
        raise InputError(f"There are {len(images)} images and {len(names)} names. Give each image one name.")
    rasters = [array_raster(name, image) for name, image in zip(names, images, strict=True)]
    gels = [_Gel(raster, Orientation(), polarity, None) for raster in rasters]
    study = _assemble(gels, pd.DataFrame({"file": list(names)}), density, False, progress)
    return replace(study, spacing=spacing, unit=unit)


def read_as_scans(study: Study, polarity: str, density: bool | str, progress: Progress | None) -> Study:
    """Return a study of raw 2-D arrays as if its images had been read from files."""
    read = from_arrays(study.images, study.names, polarity=polarity, density=density, progress=progress)  # type: ignore[arg-type]
    return replace(study, images=read.images, scans=read.scans, notes=(*study.notes, *read.notes))


def reading_for_kind(kind: str | None, polarity: str, density: bool | str) -> tuple[str, bool | str]:
    """Return the polarity and density to read with: an "image" is neither inverted nor converted unless asked."""
    is_density_asked = density and density != AUTO
    if kind != "image" or is_density_asked:
        return polarity, density
    return (BRIGHT_SPOTS if polarity == AUTO else polarity), False


def _assemble(
    gels: list[_Gel], table: pd.DataFrame, density: bool | str, trusted: bool, progress: Progress | None
) -> Study:
    names = list(table["file"])
    frame = common_frame(
        [gel.orientation.per_axis(gel.raster.shape) for gel in gels],
        [gel.raster.pixel_size and gel.orientation.per_axis(gel.raster.pixel_size) for gel in gels],
        trusted=trusted,
    )
    _check_frame(frame, names)
    stack = new_stack(len(gels), frame.shape)
    readings, density_notes = _read_all(gels, names, density, frame, stack, progress)
    resampled = {
        name: gel.raster.pixel_size is not None
        for name, gel, shape in zip(names, gels, frame.shapes, strict=True)
        if shape != gel.orientation.per_axis(gel.raster.shape)
    }
    judged = any(gel.polarity == AUTO for gel in gels)
    notes = (
        *density_notes,
        *polarity_notes(names, readings, judged),
        *frame_notes(frame, resampled),
        *file_notes(names, readings),
    )
    return Study(
        stack,
        table,
        spacing=frame.spacing,
        unit="mm" if frame.spacing else None,
        scans=tuple(reading.scan for reading in readings),
        notes=notes,
    )


def _open(entry: Entry, polarity: str) -> _Gel:
    orientation = Orientation(
        entry.choice("flip", _FLIPS, "Write horizontal (left and right swap), vertical or both."),
        entry.choice("rotate", _TURNS, "Write 90, 180 or 270 degrees clockwise; alignment corrects small angles."),
    )
    polarity = entry.choice("polarity", _POLARITIES, f"Write {DARK_SPOTS}, {BRIGHT_SPOTS} or {AUTO}.") or polarity
    raster = open_raster(entry.path, entry.page)
    if entry.cell("pixel_size"):
        size = _given_pixel_size(entry)
        raster = replace(raster, pixel_size=(size, size))
    return _Gel(raster, orientation, polarity, entry.cell("channel") or None)


def _given_pixel_size(entry: Entry) -> float:
    text = entry.cell("pixel_size")
    try:
        if 0 < float(text) <= _LARGEST_GIVEN_PIXEL:
            return float(text)
    except ValueError:
        pass
    raise entry.error("pixel_size", f"'{text}' is not a pixel size. Write millimetres, such as 0.1 for 100 µm.")


def _check_channels_differ(entries: list[Entry], scans: tuple[Scan, ...]) -> None:
    """Refuse a grey image that is listed once for each of several channels."""
    seen: dict[tuple[str, int, str], Entry] = {}
    for entry, scan in zip(entries, scans, strict=True):
        if seen.setdefault((scan.path, entry.page or 1, scan.digest), entry) is not entry:
            raise entry.error(
                "channel",
                f"'{entry.path.name}' is listed twice, and both rows give the same pixels. If its channels are "
                "stored as pages, number them in a 'page' column.",
            )


def _check_frame(frame: Frame, names: list[str]) -> None:
    if math.prod(frame.shape) > MOST_PIXELS:
        name, shape = max(zip(names, frame.shapes, strict=True), key=lambda pair: max(pair[1]))
        raise InputError(
            f"At the resolution of the other scans, '{name}' would be {size_text(shape)} pixels. Its file may give "
            "a wrong resolution: write the true one, in millimetres, in a 'pixel_size' column."
        )


def _read_all(
    gels: list[_Gel], names: list[str], density: bool | str, frame: Frame, stack: Stack, progress: Progress | None
) -> tuple[list[Reading], tuple[str, ...]]:
    """Fill the stack, and return the readings and the notes on optical density.

    Every gel is read linearly first, because all of them have a say in whether any is converted.
    """

    def read(index: int, polarity: str, channel: str | None, **how: bool) -> Reading:
        gel, shape = gels[index], frame.shapes[index]
        reading = read_raster(gel.raster, polarity, channel, **how)
        image = resample(gel.orientation.apply(reading.image), shape)
        margins = [(0, whole - own) for whole, own in zip(frame.shape, shape, strict=True)]
        stack[index] = image if shape == frame.shape else np.pad(image, margins, constant_values=np.nan)
        scan = replace(reading.scan, loaded_shape=shape, to_file=gel.orientation.to_file(gel.raster.shape, shape))
        return replace(reading, image=np.empty(0), scan=scan)  # the pixels now live in the stack

    def read_linear(job: tuple[int, str]) -> Reading:
        index, polarity = job
        return read(index, polarity, gels[index].channel, find_stain=bool(density))

    def read_density(index: int) -> Reading:
        conversion = choice.conversions[index]
        reading = read(index, conversion.polarity, conversion.channel, as_density=True)
        return replace(reading, sure=readings[index].sure)

    readings = _settle_polarity(read_linear, [gel.polarity for gel in gels], progress)
    evidence = [
        reading.evidence(name, gel.polarity, gel.channel)
        for name, gel, reading in zip(names, gels, readings, strict=True)
    ]
    choice = choose_density(density, evidence)
    if choice.conversions:
        readings = list(map_blocks(read_density, range(len(gels)), "Converting to optical density", progress))
    return readings, choice.notes


def _settle_polarity(
    read: Callable[[tuple[int, str]], Reading], polarities: list[str], progress: Progress | None
) -> list[Reading]:
    """Read every gel. Those too blank to show their polarity follow the others, if those agree."""
    label = "Reading the images"
    readings = list(map_blocks(read, list(enumerate(polarities)), label, progress))
    verdicts = {reading.scan.inverted for reading in readings if reading.sure}
    if len(verdicts) == 1:
        polarity = DARK_SPOTS if True in verdicts else BRIGHT_SPOTS
        jobs = [(index, polarity) for index, reading in enumerate(readings) if reading.scan.inverted not in verdicts]
        for (index, _), reading in zip(jobs, map_blocks(read, jobs, label, progress), strict=True):
            readings[index] = replace(reading, sure=False)
    return readings
