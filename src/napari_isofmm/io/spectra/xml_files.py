"""The survey scans of mzML and mzXML files, parsed with pyteomics.

Terms of mzML are recognised by their accessions in the PSI-MS vocabulary, because programs vary their names.
"""

from __future__ import annotations

import base64
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from napari_isofmm.errors import InputError, listing
from napari_isofmm.io.guards import damaged, import_extra
from napari_isofmm.io.spectra import numpress
from napari_isofmm.io.spectra.mass_scan import NEGATIVE, POSITIVE, MassScan, minutes_per

_MS_LEVEL, _FRAGMENT_SPECTRUM, _START_TIME = "MS:1000511", "MS:1000580", "MS:1000016"
_CENTROID, _PROFILE = "MS:1000127", "MS:1000128"
_POLARITIES = {"MS:1000130": POSITIVE, "MS:1000129": NEGATIVE}
_SIGNS = {"+": POSITIVE, "-": NEGATIVE}
_MZ, _INTENSITY = "m/z array", "intensity array"
_ARRAYS = {"MS:1000514": _MZ, "MS:1000515": _INTENSITY}
_NUMBER_TYPES = {"MS:1000521": "<f4", "MS:1000523": "<f8", "MS:1000519": "<i4", "MS:1000522": "<i8"}
_UNCOMPRESSED = "MS:1000576"
# Each encoding has a term for itself alone, one for it followed by zlib, and one for it followed by Zstandard.
_NUMPRESS: dict[str, Callable[[bytes], np.ndarray]] = {
    **dict.fromkeys(("MS:1002312", "MS:1002746", "MS:1003783"), numpress.decode_linear),
    **dict.fromkeys(("MS:1002313", "MS:1002747", "MS:1003784"), numpress.decode_positive_integers),
    **dict.fromkeys(("MS:1002314", "MS:1002748", "MS:1003785"), numpress.decode_short_logged),
}
_ZLIB = {"MS:1000574", "MS:1002746", "MS:1002747", "MS:1002748", "MS:1003088"}
_ZSTANDARD = {"MS:1003780", "MS:1003783", "MS:1003784", "MS:1003785"}
_KNOWN_PACKINGS = {_UNCOMPRESSED, *_NUMPRESS, *_ZLIB, *_ZSTANDARD}
# A term that bears its standard name is also known without its accession.
_BY_NAME = {
    **{name: accession for accession, name in _ARRAYS.items()},
    "ms level": _MS_LEVEL,
    "scan start time": _START_TIME,
    "centroid spectrum": _CENTROID,
    "32-bit float": "MS:1000521",
    "64-bit float": "MS:1000523",
    "32-bit integer": "MS:1000519",
    "64-bit integer": "MS:1000522",
    "no compression": _UNCOMPRESSED,
    "zlib compression": "MS:1000574",
}
_FORMAT_OF_ROOT = {"mzML": "mzML", "indexedmzML": "mzML", "mzXML": "mzXML", "msRun": "mzXML"}
_PARSER_OPTIONS = {"read_schema": False, "use_index": False, "huge_tree": True}


@dataclass(frozen=True)
class _Term:
    name: str
    relationship: tuple[()] = ()


class _NoVocabulary:
    """Stands in for the PSI-MS vocabulary, which pyteomics would otherwise download only to type values."""

    def __getitem__(self, accession: str) -> _Term:
        return _Term(accession)


def read_xml_scans(path: Path, file: BinaryIO) -> Iterator[MassScan]:
    """Yield the MS1 scans of an opened file. Its first element says which of the two formats it has."""
    format, centroided = _header(path, file)
    file.seek(0)
    if format == "mzML":
        records, convert = _mzml_parser(path)(file, cv=_NoVocabulary(), **_PARSER_OPTIONS), _mzml_scan
    else:
        records, convert = import_extra("pyteomics.mzxml", "spectra", path).MzXML(file, **_PARSER_OPTIONS), _mzxml_scan
    for record in records:
        if _MZ in record and (scan := convert(path, record, centroided)):
            yield scan


def _header(path: Path, file: BinaryIO) -> tuple[str, bool | None]:
    """Return the format, and whether the file says, ahead of its scans, that they are centroided."""
    etree = import_extra("lxml.etree", "spectra", path)
    events = etree.iterparse(file, events=("start",), resolve_entities=False, huge_tree=True)
    root = etree.QName(next(events)[1]).localname
    if root not in _FORMAT_OF_ROOT:
        raise InputError(
            f"'{path.name}' holds XML of the kind '{root}', not mzML or mzXML. Convert the instrument's file to mzML."
        )
    accessions, flags = set(), set()
    for _, element in events:
        name = etree.QName(element).localname
        if name in ("scan", "spectrum"):
            break
        if name == "dataProcessing" and "centroided" in element.attrib:
            flags.add(element.get("centroided") in ("1", "true"))
        elif etree.QName(element.getparent()).localname == "fileContent":
            accessions.add(element.get("accession"))
    return _FORMAT_OF_ROOT[root], any(flags) if flags else _is_centroided(accessions, None)


def _is_centroided(accessions: set[str], default: bool | None) -> bool | None:
    if (_CENTROID in accessions) == (_PROFILE in accessions):
        return default
    return _CENTROID in accessions


def _mzml_parser(path: Path) -> Any:
    """Return pyteomics' class, changed to keep the accessions of units and to leave arrays undecoded."""
    import_extra("psims", "spectra", path)
    base: Any = import_extra("pyteomics.mzml", "spectra", path).MzML

    class Parser(base):
        def _param_unit_info(self, attributes: Mapping[str, str]) -> str | None:
            return attributes.get("unitAccession") or attributes.get("unitName")

        def _handle_binary(self, array: dict[str, Any], **options: Any) -> dict[str, Any]:
            return {_ARRAYS[accession]: array for accession in _terms(array) if accession in _ARRAYS}

    return Parser


def _terms(element: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values of an element's terms by accession. pyteomics files a lone term under "name"."""
    lone = element.get("name", [])
    entries = {**dict.fromkeys(lone if isinstance(lone, list) else [lone], ""), **element}
    return {accession: value for key, value in entries.items() if (accession := _accession(key))}


def _accession(name: str) -> str | None:
    return _BY_NAME.get(name) or getattr(name, "accession", None)


def _mzml_scan(path: Path, record: dict[str, Any], centroided: bool | None) -> MassScan | None:
    first_scan = (record.get("scanList", {}).get("scan") or [{}])[0]
    terms = _terms(first_scan) | _terms(record)
    if int(terms.get(_MS_LEVEL, 2 if _FRAGMENT_SPECTRUM in terms else 1)) != 1:
        return None
    count = int(record.get("defaultArrayLength", 0))
    mz, intensity = _decode(path, record[_MZ], count), _decode(path, record[_INTENSITY], count)
    mz, intensity = _declared_points(path, record, "defaultArrayLength", mz, intensity)
    time, has_unit = _minutes(terms.get(_START_TIME))
    polarity = next((name for accession, name in _POLARITIES.items() if accession in terms), None)
    return MassScan(mz, intensity, time, _is_centroided(set(terms), centroided), polarity, has_unit)


def _mzxml_scan(path: Path, record: dict[str, Any], centroided: bool | None) -> MassScan | None:
    if int(record.get("msLevel", 1)) != 1:
        return None
    mz, intensity = _declared_points(path, record, "peaksCount", record[_MZ], record[_INTENSITY])
    time, has_unit = _minutes(record.get("retentionTime"))
    if "centroided" in record:
        centroided = record["centroided"] in (True, "1", "true")
    return MassScan(mz, intensity, time, centroided, _SIGNS.get(record.get("polarity", "")), has_unit)


def _minutes(time: Any) -> tuple[float | None, bool]:
    """Return a retention time in minutes, and whether its unit was known."""
    if time is None:
        return None, True
    factor = minutes_per(getattr(time, "unit_info", None) or "")
    return float(time) * (factor or 1.0), factor is not None


def _decode(path: Path, array: dict[str, Any], count: int) -> np.ndarray:
    accessions = _terms(array).keys()
    packings = [name for name in array if "compression" in name]
    if unknown := [name for name in packings if _accession(name) not in _KNOWN_PACKINGS]:
        raise InputError(
            f"'{path.name}' uses {listing(unknown)}, which cannot be read. Convert it again with zlib compression, "
            "the default of ProteoWizard's msconvert."
        )
    data = base64.b64decode(array["binary"] or "")
    if data and accessions & _ZLIB:
        data = zlib.decompress(data)
    elif data and accessions & _ZSTANDARD:
        from imagecodecs import zstd_decode

        data = bytes(zstd_decode(data))
    dtype = next((dtype for accession, dtype in _NUMBER_TYPES.items() if accession in accessions), "<f8")
    for accession, decode in _NUMPRESS.items():
        if accession in accessions and not (dtype == "<f8" and numpress.holds_plain_doubles(data, count)):
            return decode(data)
    return np.frombuffer(data, dtype)


def _declared_points(
    path: Path, record: dict[str, Any], count_name: str, mz: np.ndarray, intensity: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the points as floats, if they are as many as the scan declares."""
    declared = int(record.get(count_name, len(mz)))
    if declared == 0 and not intensity.any():  # some converters write one pair of zeros for an empty scan
        return np.empty(0), np.empty(0)
    if not len(mz) == len(intensity) == declared or not (np.isfinite(mz).all() and np.isfinite(intensity).all()):
        raise damaged(path, f"scan '{record.get('id')}' does not hold the {declared} points that it declares")
    return mz.astype(float), intensity.astype(float)
