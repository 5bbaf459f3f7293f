"""A study from LC-MS runs, each binned into an image of retention time by m/z."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from napari_isofmm.blocks import map_blocks
from napari_isofmm.errors import InputError, listing, size_text
from napari_isofmm.geometry import Scan
from napari_isofmm.io.guards import MOST_PIXELS
from napari_isofmm.io.images.reading import digest
from napari_isofmm.io.sheets.samples import Entry, Listing
from napari_isofmm.io.spectra.mass_scan import NEGATIVE, POSITIVE, MassScan
from napari_isofmm.io.spectra.scan_files import check_one_polarity, format_name, holds_scans, read_scans
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import new_stack
from napari_isofmm.study import Study

BINS = (512, 1024)  # at most one row per scan, unless more are asked for

_FEWEST_SCANS = 4
_POLARITY_NAMES = {
    "": "",
    **dict.fromkeys((POSITIVE, "pos", "+"), POSITIVE),
    **dict.fromkeys((NEGATIVE, "neg", "-"), NEGATIVE),
}


@dataclass(eq=False)
class _Extent:
    """What the scans of one polarity in one run cover, and how they were recorded."""

    times: list[float | None] = field(default_factory=list)
    lowest_mz: float = np.inf
    highest_mz: float = -np.inf
    centroided: set[bool | None] = field(default_factory=set)
    times_have_unit: bool = True

    def add(self, scan: MassScan) -> None:
        self.times.append(scan.time)
        self.lowest_mz = scan.mz.min(initial=self.lowest_mz)
        self.highest_mz = scan.mz.max(initial=self.highest_mz)
        self.times_have_unit &= scan.time_has_unit
        if len(scan.mz):
            self.centroided.add(scan.centroided)


_Survey = dict[str | None, _Extent]  # by polarity


def is_run(path: Path) -> bool:
    """Whether a file starts with survey scans at rising retention times."""
    if not holds_scans(path):
        return False
    scans = list(itertools.islice(read_scans(path), 2 * _FEWEST_SCANS))  # they may alternate in polarity
    times = [scan.time for scan in scans]
    times_of_one_polarity = [scan.time for scan in scans if scan.polarity == scans[0].polarity]
    return _are_rising(times[:_FEWEST_SCANS]) or _are_rising(times_of_one_polarity[:_FEWEST_SCANS])


def load_runs(samples: Listing, bins: tuple[int, int] | None, progress: Progress | None) -> Study:
    """Bin the runs over the time that they all cover. A pixel is the mean intensity per scan in its m/z bin."""
    if bins is not None and not (len(bins) == 2 and min(bins) >= 2 and bins[0] * bins[1] <= MOST_PIXELS):
        raise InputError(f"Give bins as (retention times, m/z values), such as {BINS}, not {bins}.")
    paths = [entry.path for entry in samples.entries]
    surveys = list(map_blocks(lambda path: _survey(path, progress), paths, "Measuring the runs", progress))
    polarities = _choose_polarities(samples.entries, surveys)
    extents = [survey.get(polarity, _Extent()) for survey, polarity in zip(surveys, polarities, strict=True)]
    _check_runs(paths, extents)
    times = [np.array(extent.times, float) for extent in extents]
    edges, mz = _axes(paths, times, extents, bins)
    shape = (len(edges) - 1, len(mz))
    stack = new_stack(len(paths), shape)

    def read(index: int) -> Scan:
        path = paths[index]
        scans = (scan for scan in _scans(path, progress) if scan.polarity == polarities[index])
        stack[index] = image = _bin(scans, times[index], edges, mz)
        return Scan(str(path), format_name(path), shape, shape, digest=digest(image))

    scans = tuple(map_blocks(read, range(len(paths)), "Binning the runs", progress))
    notes = [
        *samples.notes,
        *_recording_notes(paths, surveys, polarities),
        f"The MS1 scans were binned into {size_text(shape)} pixels: {edges[0]:.4g} to {edges[-1]:.4g} minutes, which "
        f"all runs cover, by m/z {mz[0]:.6g} to {mz[-1]:.6g}. Retention times were not aligned.",
    ]
    coordinates = {"retention time": (edges[:-1] + edges[1:]) / 2, "m/z": mz}
    return Study(stack, samples.samples(), kind="image", coordinates=coordinates, scans=scans, notes=tuple(notes))


def _are_rising(times: list[float | None]) -> bool:
    return len(times) >= _FEWEST_SCANS and bool((np.diff(np.array(times, float)) > 0).all())


def _scans(path: Path, progress: Progress | None) -> Iterator[MassScan]:
    for scan in read_scans(path):
        if progress is not None:
            progress.check()
        yield scan


def _survey(path: Path, progress: Progress | None) -> _Survey:
    survey: _Survey = defaultdict(_Extent)
    if holds_scans(path):
        for scan in _scans(path, progress):
            survey[scan.polarity].add(scan)
    return dict(survey)


def _choose_polarities(entries: list[Entry], surveys: list[_Survey]) -> list[str | None]:
    """Return the polarity to bin in each run. One that switches follows the sheet, or else the other runs."""
    some_are_only_negative = any(survey.keys() == {NEGATIVE} for survey in surveys)
    usual = NEGATIVE if some_are_only_negative else POSITIVE
    polarities: list[str | None] = []
    for entry, survey in zip(entries, surveys, strict=True):
        if POSITIVE in survey and NEGATIVE in survey:
            polarities.append(entry.choice("polarity", _POLARITY_NAMES, f"Write {POSITIVE} or {NEGATIVE}.") or usual)
        else:
            polarities.append(max(survey, key=lambda polarity: len(survey[polarity].times), default=None))
    check_one_polarity(entries, polarities)
    return polarities


def _check_runs(paths: list[Path], extents: list[_Extent]) -> None:
    runs = list(zip(paths, extents, strict=True))
    for path, extent in runs:
        if not _are_rising(extent.times) or not extent.lowest_mz < extent.highest_mz:
            raise InputError(
                f"'{path.name}' is not an LC-MS run: it needs at least {_FEWEST_SCANS} MS1 scans with peaks, at rising "
                "retention times. List runs and single spectra in separate sheets."
            )
    centroided = [path.name for path, extent in runs if True in extent.centroided]
    profile = [path.name for path, extent in runs if False in extent.centroided]
    are_alike = centroided == profile and len(profile) == len(runs)  # as when each run uses two analysers
    if centroided and profile and not are_alike:
        raise InputError(
            f"There are profile scans in {listing(profile)} and centroided ones in {listing(centroided)}. A peak adds "
            "up to far more in profile mode, so they cannot be compared. Convert all runs alike, for example with "
            "the peak picking of ProteoWizard's msconvert."
        )


def _recording_notes(paths: list[Path], surveys: list[_Survey], polarities: list[str | None]) -> Iterator[str]:
    runs = list(zip(paths, surveys, polarities, strict=True))
    for read in (POSITIVE, NEGATIVE):
        if switching := [path.name for path, survey, polarity in runs if len(survey) > 1 and polarity == read]:
            yield (
                f"Only the {read} scans of {listing(switching)} were read, since the polarity switches. "
                f"A 'polarity' column chooses {POSITIVE} or {NEGATIVE}."
            )
    if unitless := [path.name for path, survey, polarity in runs if not survey[polarity].times_have_unit]:
        yield f"The retention times in {listing(unitless)} have no known unit, and were taken for minutes."


def _axes(
    paths: list[Path], times: list[np.ndarray], extents: list[_Extent], bins: tuple[int, int] | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges of the time bins and the centres of the m/z bins."""
    starts, stops = [each[0] for each in times], [each[-1] for each in times]
    start, stop = max(starts), min(stops)
    if start >= stop:
        raise InputError(
            f"The runs share no retention time: '{paths[starts.index(start)].name}' starts at {start:.4g} minutes and "
            f"'{paths[stops.index(stop)].name}' ends at {stop:.4g}. Leave out the one that does not belong."
        )
    fewest = min(np.count_nonzero((each >= start) & (each <= stop)) for each in times)
    rows, columns = bins or (int(np.clip(fewest, 2, BINS[0])), BINS[1])
    low, high = min(extent.lowest_mz for extent in extents), max(extent.highest_mz for extent in extents)
    return np.linspace(start, stop, rows + 1), np.linspace(low, high, columns)


def _bin(scans: Iterator[MassScan], times: np.ndarray, edges: np.ndarray, mz: np.ndarray) -> np.ndarray:
    """Let each scan stand until halfway to the next, so that the image does not depend on the scan rate."""
    bounds = np.concatenate([times[:1], (times[:-1] + times[1:]) / 2, times[-1:]])
    image = np.zeros((len(edges) - 1, len(mz)))
    for scan, (begin, end) in zip(scans, itertools.pairwise(bounds), strict=False):
        shares = np.diff(np.clip(edges, begin, end)) / np.diff(edges)
        rows = np.flatnonzero(shares)
        image[rows] += shares[rows, None] * _bin_mz(scan, mz)
    return image


def _bin_mz(scan: MassScan, mz: np.ndarray) -> np.ndarray:
    """Share each point between the two nearest bins, so that a peak on a boundary does not jump between runs."""
    position = (scan.mz - mz[0]) / (mz[1] - mz[0])
    below = np.clip(position.astype(int), 0, len(mz) - 2)
    upper = scan.intensity * (position - below)
    return np.bincount(below, scan.intensity - upper, len(mz)) + np.bincount(below + 1, upper, len(mz))
