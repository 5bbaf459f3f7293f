"""Formats that are not read, so that a sound file is named for what it is and not called damaged."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from napari_isofmm.errors import InputError

ZIP_SIGNATURE = b"PK\x03\x04"

_LONGEST_SIGNATURE = 32
_ORIGINAL_SCAN = "Use the scanner's own file, or export the scan as a 16-bit grey TIFF."
_OPEN_IN_FIJI = "Open it in Fiji and save it as a TIFF, without changing its bit depth."
_DEVELOP = "Develop it to a 16-bit TIFF with a linear tone curve (gamma 1), in the camera's program or RawTherapee."
_CONVERT_TO_MZML = "Convert it to mzML, with ProteoWizard's msconvert or the instrument's program."
_CONVERT_TO_NIFTI = "Convert it to NIfTI (.nii), for example with 3D Slicer."
_SAVE_AS_TABLE = "Open it in the program that made it, and save it as .xlsx or CSV."
_UNPACK = "Unpack it, and use the files inside."


@dataclass(frozen=True)
class _Format:
    """What to call a format, what to do about it, and how its files are named and begin."""

    name: str
    advice: str
    suffixes: tuple[str, ...] = ()
    signatures: tuple[bytes, ...] = ()


_CAMERA_RAW = _Format(
    "a camera's raw file", _DEVELOP, (".dng", ".nef", ".cr2", ".cr3", ".arw", ".orf", ".rw2", ".raf", ".pef")
)
_FORMATS = (
    _CAMERA_RAW,
    _Format("a GIF picture", _ORIGINAL_SCAN, (".gif",), (b"GIF87a", b"GIF89a")),
    _Format("a WebP picture", _ORIGINAL_SCAN, (".webp",)),
    _Format("a HEIF or AVIF photograph", _ORIGINAL_SCAN, (".heic", ".heif", ".avif")),
    _Format("a JPEG 2000 image", _OPEN_IN_FIJI, (".jp2", ".j2k"), (b"\0\0\0\x0cjP  ", b"\xff\x4f\xff\x51")),
    _Format("a JPEG XL image", _ORIGINAL_SCAN, (".jxl",), (b"\0\0\0\x0cJXL ",)),
    _Format("a Photoshop document", _ORIGINAL_SCAN, (".psd", ".psb"), (b"8BPS",)),
    _Format("a Netpbm image", _OPEN_IN_FIJI, (".pgm", ".ppm", ".pnm")),
    _Format("a FITS image", _OPEN_IN_FIJI, (".fits", ".fit"), (b"SIMPLE  =",)),
    _Format("a microscope's image file", _OPEN_IN_FIJI, (".czi", ".nd2", ".lif", ".oib", ".oir", ".ims")),
    _Format("an ImageQuant data set", "List the .gel files that belong to it instead.", (".ds",)),
    _Format("a secured or multichannel Image Lab file", "Export it for analysis as a TIFF.", (".sscn", ".mscn")),
    _Format("a Syngene image", "Export it from GeneSys as a 16-bit TIFF.", (".sgd",)),
    _Format("a Melanie image", _ORIGINAL_SCAN, (".mel",)),
    _Format("a PDF document", "Use the scan or the table from which it was made.", (".pdf",), (b"%PDF-",)),
    _Format(
        "a text document or presentation",
        "Use the scan or the table from which it was made.",
        (".doc", ".docx", ".odt", ".rtf", ".ppt", ".pptx"),
        (b"{\\rtf",),
    ),
    _Format("a Thermo raw file", _CONVERT_TO_MZML, signatures=(b"\x01\xa1F\0i\0n\0n\0i\0g\0a\0n\0",)),
    _Format(
        "an instrument's raw data",
        "Convert mass spectra to mzML with ProteoWizard's msconvert; export an image as a 16-bit TIFF.",
        (".raw",),
    ),
    _Format("a Sciex data file", _CONVERT_TO_MZML, (".wiff", ".wiff2", ".t2d")),
    _Format("Agilent or Bruker raw data", _CONVERT_TO_MZML, (".d", ".baf", ".tdf", ".yep")),
    _Format("a Shimadzu data file", _CONVERT_TO_MZML, (".lcd", ".qgd")),
    _Format("an mzData file", "Convert it to mzML, with OpenMS's FileConverter.", (".mzdata",)),
    _Format("an mz5 or mzMLb file", _CONVERT_TO_MZML, (".mz5", ".mzmlb")),
    _Format("a list of fragment peaks", "Convert the instrument's own file to mzML instead.", (".mgf", ".ms2", ".msp")),
    _Format("an imzML imaging file", "Export the spectra as text, or the ion images as TIFF.", (".imzml", ".ibd")),
    _Format("a JCAMP-DX spectrum", "Export it as two columns of text.", (".jdx", ".dx"), (b"##TITLE=",)),
    _Format("a DICOM image", "Convert a series to NIfTI with dcm2niix, or one image to TIFF with Fiji.", (".dcm",)),
    _Format("an NRRD volume", _CONVERT_TO_NIFTI, (".nrrd", ".nhdr"), (b"NRRD000",)),
    _Format("a MetaImage, MINC or FreeSurfer volume", _CONVERT_TO_NIFTI, (".mha", ".mhd", ".mnc", ".mgz", ".mgh")),
    _Format("a MATLAB file", "Read the input of the WFMM program with read_wfmm, in a script.", (".mat",)),
    _Format(
        "an HDF5, netCDF-4 or 64-bit netCDF file",
        "Export an LC-MS run as mzML or classic netCDF, or save arrays with numpy.savez.",
        (".h5", ".hdf5"),
        (b"\x89HDF", b"CDF\x05"),
    ),
    _Format("an OpenDocument or Numbers spreadsheet", _SAVE_AS_TABLE, (".ods", ".numbers")),
    _Format("a binary Excel workbook", _SAVE_AS_TABLE, (".xlsb",)),
    _Format(
        "an old Office file, or a workbook with a password",
        "Save it as .xlsx or CSV, without a password.",
        signatures=(b"\xd0\xcf\x11\xe0",),
    ),
    _Format("a statistics program's data file", _SAVE_AS_TABLE, (".sav", ".dta", ".rds", ".rdata", ".pzfx", ".prism")),
    _Format("a web page", _SAVE_AS_TABLE, (".html", ".htm"), (b"<html", b"<!DOCTYPE html")),
    _Format(
        "a compressed archive",
        _UNPACK,
        (".zip", ".gz", ".7z", ".rar", ".tar", ".bz2", ".xz"),
        (ZIP_SIGNATURE, b"\x1f\x8b", b"7z\xbc\xaf", b"Rar!\x1a"),
    ),
)
_BY_SUFFIX = {suffix: format for format in _FORMATS for suffix in format.suffixes}


def has_foreign_name(path: Path) -> bool:
    """Whether the extension is that of a format that is not read."""
    return path.suffix.lower() in _BY_SUFFIX


def refuse_foreign_name(path: Path) -> None:
    """Refuse a file or folder whose extension is that of a format that is not read."""
    if has_foreign_name(path):
        raise _refusal(path, _BY_SUFFIX[path.suffix.lower()])


def refuse_foreign_content(path: Path) -> None:
    """Refuse a file that begins like a format that is not read."""
    with path.open("rb") as file:
        head = file.read(_LONGEST_SIGNATURE)
    for format in _FORMATS:
        if head.startswith(format.signatures):
            refuse_foreign_name(path)  # many formats share one container, and the extension tells them apart
            raise _refusal(path, format)


def refuse_foreign(path: Path) -> None:
    """Refuse a file that no reader has recognised, if its content or its name says what it is."""
    refuse_foreign_content(path)
    refuse_foreign_name(path)


def refuse_camera_raw(path: Path) -> None:
    """Refuse a camera's raw file. Most are TIFFs, whose preview would pass for the image."""
    if path.suffix.lower() in _CAMERA_RAW.suffixes:
        raise _refusal(path, _CAMERA_RAW)


def commonest_foreign(paths: Iterable[Path]) -> str:
    """Return two sentences on the commonest unread format among these files; empty if there is none."""
    foreign = [path for path in paths if has_foreign_name(path)]
    if not foreign:
        return ""
    suffixes = [path.suffix.lower() for path in foreign]
    commonest = max(suffixes, key=suffixes.count)
    return str(_refusal(foreign[suffixes.index(commonest)], _BY_SUFFIX[commonest]))


def _refusal(path: Path, format: _Format) -> InputError:
    return InputError(f"'{path.name}' is {format.name}, which cannot be read. {format.advice}")
