"""The scans of a mass spectrometer's file, and the check that files can be compared."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

from napari_isofmm.errors import InputError
from napari_isofmm.io import formats
from napari_isofmm.io.foreign import refuse_foreign_content
from napari_isofmm.io.guards import reading
from napari_isofmm.io.sheets.samples import Entry
from napari_isofmm.io.spectra import andi
from napari_isofmm.io.spectra.mass_scan import NEGATIVE, POSITIVE, MassScan
from napari_isofmm.io.spectra.xml_files import read_xml_scans


def holds_scans(path: Path) -> bool:
    """Whether a file is named as mzML, mzXML or netCDF, and not as text."""
    return path.suffix.lower() in formats.MASS_SCAN_FORMATS


def format_name(path: Path) -> str:
    """Name the format of a spectrum file."""
    return formats.MASS_SCAN_FORMATS.get(path.suffix.lower(), "text")


def read_scans(path: Path) -> Iterator[MassScan]:
    """Yield a file's MS1 scans in order."""
    with reading(path), path.open("rb") as file:
        refuse_foreign_content(path)
        is_netcdf = file.read(len(andi.SIGNATURES[0])) in andi.SIGNATURES
        if not is_netcdf and format_name(path) == "netCDF":
            raise InputError(f"'{path.name}' is not a netCDF file. Export the run as ANDI netCDF or as mzML.")
        file.seek(0)
        read = andi.read_andi_scans if is_netcdf else read_xml_scans
        yield from read(path, file)


def check_one_polarity(entries: Sequence[Entry], polarities: Sequence[str | None]) -> None:
    """Refuse a mixture of positive and negative ions, unless the sheet's 'polarity' column shows that it is meant."""
    if POSITIVE in polarities and NEGATIVE in polarities and not all(entry.cell("polarity") for entry in entries):
        positive, negative = entries[polarities.index(POSITIVE)], entries[polarities.index(NEGATIVE)]
        raise InputError(
            f"'{positive.path.name}' has positive ions and '{negative.path.name}' negative ones, so they cannot be "
            "compared. List each polarity in a sheet of its own."
        )
