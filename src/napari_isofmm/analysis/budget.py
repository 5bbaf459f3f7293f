"""Estimate the memory and disk that a job needs, and refuse at the start one that cannot fit."""

from __future__ import annotations

import math
import shutil
import tempfile
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from napari_isofmm import stacks
from napari_isofmm.analysis import plan
from napari_isofmm.analysis.settings import THOROUGH, Settings
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.analysis.steps.order import STEPS
from napari_isofmm.analysis.steps.step import Job
from napari_isofmm.blocks import thread_count
from napari_isofmm.errors import InputError, size_text
from napari_isofmm.inference.methods import METHODS
from napari_isofmm.io import formats
from napari_isofmm.io.images.reading import open_raster
from napari_isofmm.io.sheets.samples import list_samples

_PER_THREAD = 20  # bytes per pixel of one image
_BLOCKS = 400e6  # bytes that do not depend on the study
# Saved bytes for each byte in memory, set above the measured ones. Only the thorough preparation rounds its gels.
_SAVED_SHARE, _SAVED_SHARE_IF_ROUNDED = 0.9, 0.4
_SAVED_PER_PIXEL = 60  # bytes, for the model and the results
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@dataclass(frozen=True)
class Needs:
    """The bytes of memory and of temporary files that some steps add, for `count` images of `shape`."""

    count: int
    shape: tuple[int, ...]
    memory: float
    disk: int


def estimate(analysis: AnalysisState, steps: Collection[str]) -> Needs:
    """Estimate what `steps` need. Before loading, the first scan stands for all."""
    loaded = analysis.loaded
    count, shape = (len(loaded), loaded.shape) if loaded else _size_from_first_scan(analysis)
    job = Job(
        count,
        scan_pixels=math.prod(shape),
        pixels=_cropped_pixels(shape, analysis.settings),
        bytes_per_pixel=loaded.images.dtype.itemsize if loaded else np.dtype(np.float32).itemsize,
        is_gel=loaded is None or plan.raw_kind(analysis) == "gel",
        steps=steps,
    )
    costs = [STEPS[name].cost(analysis, job) for name in steps]
    sizes = [size for cost in costs for size in cost.stacks]
    on_disk = sum(size for size in sizes if size > stacks.LARGEST_IN_MEMORY)
    for_threads = _PER_THREAD * thread_count() * (job.scan_pixels if "align" in steps else job.pixels)
    memory = _BLOCKS + sum(sizes) - on_disk + for_threads + sum(cost.memory for cost in costs)
    return Needs(count, shape, memory, on_disk)


def _cropped_pixels(shape: tuple[int, ...], settings: Settings) -> int:
    if len(shape) != 2:
        return math.prod(shape)
    spans = [slice(*span) if span else slice(None) for span in (settings.rows, settings.columns)]
    return math.prod(len(range(side)[span]) for side, span in zip(shape, spans, strict=True))


def check_room(analysis: AnalysisState, steps: Collection[str]) -> None:
    """Refuse `steps` if this machine's memory or temporary folder cannot hold them."""
    if all(STEPS[name].is_quick or name == "load" for name in steps):
        return
    needs, folder = estimate(analysis, steps), Path(tempfile.gettempdir())
    job = f"These {needs.count:,} images of {size_text(needs.shape)} need about"
    if needs.memory > (memory := usable_memory()):
        grows_with_coefficients = METHODS[analysis.settings.method].extra_memory(0, coefficients=1, parameters=1) > 0
        compress = ", compress with coefficients= (--coefficients)" if grows_with_coefficients else ""
        raise InputError(
            f"{job} {gigabytes(needs.memory)} of memory, and this machine can give {gigabytes(memory)}. Crop them "
            f"(--rows, --columns), use fewer threads (--threads){compress}, or use a machine with more memory."
        )
    if needs.disk > (free := free_space(folder)):
        raise InputError(
            f"{job} {gigabytes(needs.disk)} of working space in {folder}, which has {gigabytes(free)} free. "
            "Free some space, crop the images, or set the environment variable TMPDIR to a folder on a larger disk."
        )


def check_room_for_results(analysis: AnalysisState, steps: Collection[str], folder: Path) -> None:
    """Refuse a `folder` that will not hold the saved analysis once the remaining `steps` have run."""
    loaded = ready(analysis.loaded)
    studies = (loaded, analysis.aligned, analysis.study, analysis.prepared)
    stored = {id(study.images): study.images.nbytes for study in studies if study is not None}
    in_memory, share = sum(stored.values()), _SAVED_SHARE
    if plan.raw_kind(analysis) == "gel":
        is_thorough = analysis.settings.preparation == THOROUGH
        made = ("align" in steps and analysis.settings.align, "prepare" in steps, "prepare" in steps and is_thorough)
        in_memory += sum(made) * loaded.images.nbytes
        share = _SAVED_SHARE_IF_ROUNDED if is_thorough else _SAVED_SHARE
    needed = share * in_memory + _SAVED_PER_PIXEL * math.prod(loaded.shape)
    if steps and _existing(folder).stat().st_dev == Path(tempfile.gettempdir()).stat().st_dev:
        needed += estimate(analysis, set(steps) - {"model"}).disk  # the fit's stacks are gone by then
    if needed > (free := free_space(folder)):
        raise InputError(
            f"The results need about {gigabytes(needed)} in '{folder}', which has {gigabytes(free)} free. "
            "Free some space, or choose a folder on another disk."
        )


def usable_memory() -> float:
    """Return the machine's or container's memory, less what this process holds."""
    total = psutil.virtual_memory().total
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            total = min(total, int(Path(path).read_text(encoding="ascii")))
    return total - psutil.Process().memory_info().rss


def free_space(folder: Path) -> int:
    """Return the free bytes on the disk where `folder` is, or will be."""
    return shutil.disk_usage(_existing(folder)).free


def gigabytes(size: float) -> str:
    """Write a number of bytes for a message."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{max(size, 0) / 1e6:.0f} MB"


def _existing(folder: Path) -> Path:
    folder = folder.absolute()
    return next((each for each in (folder, *folder.parents) if each.exists()), folder)


def _size_from_first_scan(analysis: AnalysisState) -> tuple[int, tuple[int, ...]]:
    with suppress(InputError):  # loading will explain
        listed = list_samples(ready(analysis.source), analysis.settings.folder)
        if listed.family == formats.PICTURE:
            first = listed.entries[0]
            return len(listed.entries), open_raster(first.path, first.page).shape
    return 0, (0,)
