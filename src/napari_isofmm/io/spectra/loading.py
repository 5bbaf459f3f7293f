"""A study from one file per spectrum, on a common m/z grid."""

from __future__ import annotations

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_isofmm.blocks import map_blocks
from napari_isofmm.errors import InputError, listing
from napari_isofmm.geometry import Scan
from napari_isofmm.io.images.raster import check_page
from napari_isofmm.io.images.reading import digest
from napari_isofmm.io.sheets.samples import Entry, Listing
from napari_isofmm.io.spectra.mass_scan import MassScan
from napari_isofmm.io.spectra.scan_files import check_one_polarity, format_name, holds_scans, read_scans
from napari_isofmm.io.spectra.text_files import read_text_spectrum
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import new_stack
from napari_isofmm.study import Study

_FEWEST_POINTS = 4


def load_spectra(samples: Listing, progress: Progress | None) -> Study:
    """Read the spectra and, unless they share their m/z values, interpolate them over the range they all cover."""
    table = samples.samples()
    names = list(table["file"])
    raw = list(map_blocks(_read, samples.entries, "Reading the spectra", progress))
    spectra = [_tidy(entry.path, scan) for entry, scan in zip(samples.entries, raw, strict=True)]
    check_one_polarity(samples.entries, [spectrum.polarity for spectrum in spectra])
    notes = list(samples.notes)
    if cut := [name for name, scan in zip(names, raw, strict=True) if scan.mz.min() <= 0]:
        notes.append(f"Points at or below m/z 0 were dropped from {listing(cut)}.")
    grid = spectra[0].mz
    if not all(np.array_equal(spectrum.mz, grid) for spectrum in spectra):
        _refuse_peak_lists(names, spectra)
        grid = _common_grid(names, spectra)
        notes.append(
            f"The spectra were interpolated to {len(grid):,} common points over the range that they all cover, "
            f"m/z {grid[0]:.6g} to {grid[-1]:.6g}."
        )
    stack = new_stack(len(spectra), grid.shape, np.float64)
    scans = []
    for index, (entry, spectrum) in enumerate(zip(samples.entries, spectra, strict=True)):
        stack[index] = np.interp(grid, spectrum.mz, spectrum.intensity)
        path, values = entry.path, spectrum.intensity
        scans.append(Scan(str(path), format_name(path), values.shape, grid.shape, digest=digest(values)))
    return Study(stack, table, kind="spectrum", coordinates={"m/z": grid}, scans=tuple(scans), notes=tuple(notes))


def _read(entry: Entry) -> MassScan:
    path, page = entry.path, entry.page
    if not holds_scans(path):
        check_page(path, page, 1)
        return MassScan(*read_text_spectrum(path))
    scans = list(itertools.islice(read_scans(path), page or 2))  # a second scan shows that there are several
    if not scans:
        raise InputError(f"'{path.name}' holds no MS1 spectrum. Export it again with the survey scans.")
    if page is None and len(scans) > 1:
        raise InputError(f"'{path.name}' holds several spectra. List it once for each, numbered in a 'page' column.")
    check_page(path, page, len(scans))
    return scans[-1]


def _tidy(path: Path, scan: MassScan) -> MassScan:
    """Keep positive m/z in rising order, and average points that share one."""
    positive = scan.mz > 0
    mz, position = np.unique(scan.mz[positive], return_inverse=True)
    if len(mz) < _FEWEST_POINTS:
        raise InputError(f"'{path.name}' has only {len(mz)} points above m/z 0. Export the whole spectrum.")
    steps = np.diff(scan.mz[positive])
    if (steps > 0).any() and (steps < 0).any():
        usual_direction = np.sign(np.median(steps))
        turn = scan.mz[positive][np.argmax(steps * usual_direction < 0)]
        raise InputError(
            f"In '{path.name}', m/z turns back after {turn:.8g}. Keep one spectrum per file, sorted by m/z."
        )
    intensity = np.bincount(position, scan.intensity[positive]) / np.bincount(position)
    return replace(scan, mz=mz, intensity=intensity)


def _refuse_peak_lists(names: list[str], spectra: list[MassScan]) -> None:
    for name, spectrum in zip(names, spectra, strict=True):
        if spectrum.centroided:
            raise InputError(f"'{name}' is a list of peaks (centroided), not a curve. Export it in profile mode.")


def _common_grid(names: list[str], spectra: list[MassScan]) -> np.ndarray:
    """Return the points, within the shared range, of the spectrum of median density.

    An instrument's own spacing follows its peak widths, which an even grid would not.
    """
    starts = [spectrum.mz[0] for spectrum in spectra]
    stops = [spectrum.mz[-1] for spectrum in spectra]
    low, high = max(starts), min(stops)
    grids = [spectrum.mz[(spectrum.mz >= low) & (spectrum.mz <= high)] for spectrum in spectra]
    grids.sort(key=lambda points: (len(points), points.sum()))  # the sum breaks ties, whatever the order of the sheet
    grid = grids[len(grids) // 2]
    if len(grid) < _FEWEST_POINTS:
        raise InputError(
            f"The spectra share no m/z range: '{names[starts.index(low)]}' starts at {low:.6g} and "
            f"'{names[stops.index(high)]}' ends at {high:.6g}. Leave out the one that does not belong."
        )
    return grid
