"""LC-MS runs in the ANDI (AIA) layout of netCDF, which holds the points of all scans end to end."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from napari_isofmm.errors import InputError
from napari_isofmm.io.guards import damaged
from napari_isofmm.io.spectra.mass_scan import NEGATIVE, POSITIVE, MassScan, minutes_per

SIGNATURES = (b"CDF\x01", b"CDF\x02")

_NEEDED = ("scan_index", "scan_acquisition_time", "mass_values", "intensity_values")
_CENTROIDED = {"centroided mass spectrum": True, "continuum mass spectrum": False}
_POLARITIES = {"positive polarity": POSITIVE, "negative polarity": NEGATIVE}
_UNWRITTEN = 1e30  # netCDF fills values that were never written with about 1e37


def read_andi_scans(path: Path, file: BinaryIO) -> Iterator[MassScan]:
    """Yield the scans of an opened file."""
    from scipy.io import netcdf_file

    with netcdf_file(file, mmap=False) as run:
        if not all(name in run.variables for name in _NEEDED):
            content = "only a chromatogram" if "ordinate_values" in run.variables else "no mass spectra"
            raise InputError(
                f"'{path.name}' is a netCDF file with {content}. Export the run's mass spectra as ANDI-MS or mzML."
            )
        starts, times, masses, intensities = (run.variables[name] for name in _NEEDED)
        centroided = _CENTROIDED.get(_text(run, "experiment_type"))
        polarity = _POLARITIES.get(_text(run, "test_ionization_polarity"))
    # point_count is not used: programs that trim a run leave it as it was.
    bounds = [*starts.data.tolist(), len(masses.data)]
    is_consistent = len(masses.data) == len(intensities.data) and len(starts.data) == len(times.data)
    if not is_consistent or bounds[0] < 0 or (np.diff(bounds) < 0).any():
        raise damaged(path, "its index of scans does not match its points")
    factor = minutes_per(_text(times, "units") or "second")  # the standard's unit
    minutes = _values(times, slice(None)) * (factor or 1.0)
    for time, (start, stop) in zip(minutes.tolist(), itertools.pairwise(bounds), strict=True):
        mz, intensity = _values(masses, slice(start, stop)), _values(intensities, slice(start, stop))
        if not ((np.abs(mz) < _UNWRITTEN).all() and (np.abs(intensity) < _UNWRITTEN).all()):
            raise damaged(path, f"the scan at {time:.4g} minutes has points without a value")
        yield MassScan(mz, intensity, time, centroided, polarity, time_has_unit=factor is not None)


def _values(variable: Any, part: slice) -> np.ndarray:
    scale, offset = getattr(variable, "scale_factor", 1.0), getattr(variable, "add_offset", 0.0)
    with np.errstate(invalid="ignore", over="ignore"):
        return variable.data[part].astype(float) * float(scale or 1.0) + float(offset)


def _text(owner: Any, attribute: str) -> str:
    value = getattr(owner, attribute, b"")
    return value.decode("latin-1").strip().lower() if isinstance(value, bytes) else ""
