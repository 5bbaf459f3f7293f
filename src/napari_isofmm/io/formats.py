"""Which kind of data a file holds, judged from its name and the files beside it."""

from __future__ import annotations

from pathlib import Path

from napari_isofmm.io.foreign import has_foreign_name
from napari_isofmm.io.spectra.text_files import looks_like_spectrum

PICTURE, VOLUME, SPECTRUM, ARRAY = "gel image", "volume", "spectrum", "NumPy array"

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".tab")
TEXT_SUFFIXES = (*TABLE_SUFFIXES, ".xy")
MASS_SCAN_FORMATS = {".mzml": "mzML", ".mzxml": "mzXML", ".cdf": "netCDF"}
NATIVE_SUFFIXES = (".gel", ".img", ".scn", ".1sc", ".cdf", ".xy")  # instruments save these beside their exports
DESCRIPTION_SUFFIXES = (".inf", ".hdr")  # each describes the .img of the same name

# In order of preference, for a scan that was saved in several formats.
_SUFFIXES = {
    PICTURE: (".gel", ".tif", ".tiff", ".scn", ".1sc", ".img", ".png", ".bmp", ".jpg", ".jpeg", ".inf"),
    VOLUME: (".nii", ".nii.gz", ".hdr"),
    SPECTRUM: (".mzml", ".mzxml", *TABLE_SUFFIXES, ".cdf", ".xy"),
    ARRAY: (".npz", ".npy"),
}
_FAMILIES = {suffix: family for family, suffixes in _SUFFIXES.items() for suffix in suffixes}


def data_suffix(name: str) -> str:
    """Return the extension of a readable file's name, in lower case; empty for any other name."""
    return next((suffix for suffix in _FAMILIES if name.lower().endswith(suffix)), "")


def bare_name(name: str) -> str:
    """Return a file's name without the extension of a readable format."""
    return name[: len(name) - len(data_suffix(name))]


def family(path: Path) -> str:
    """Return the kind of data in a file. One with an unknown extension is a text spectrum, or is tried as a picture."""
    suffix = data_suffix(path.name)
    if suffix == ".img" and companion(path, ".hdr") and not companion(path, ".inf"):
        return VOLUME
    if suffix:
        return _FAMILIES[suffix]
    return SPECTRUM if not has_foreign_name(path) and looks_like_spectrum(path) else PICTURE


def preferred(copies: list[Path]) -> Path:
    """Return the file to read, of several that hold one scan in different formats."""
    order = list(_FAMILIES)
    return min(copies, key=lambda path: order.index(data_suffix(path.name)))


def companion(path: Path, suffix: str) -> Path | None:
    """Return the file of the same name with another extension, if there is one."""
    if path.suffix.lower() == suffix:
        return path
    candidates = (path.with_suffix(suffix), path.with_suffix(suffix.upper()))
    return next((other for other in candidates if other.is_file()), None)


def pixel_file(path: Path) -> Path:
    """Return the file that holds the pixels: `path`, or the .img that it describes."""
    if path.suffix.lower() in DESCRIPTION_SUFFIXES:
        return companion(path, ".img") or path
    return path
