"""Spectra saved as text: a column of m/z and a column of intensities."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_isofmm.errors import InputError
from napari_isofmm.io.foreign import refuse_foreign_content
from napari_isofmm.io.guards import check_text_size, reading
from napari_isofmm.io.spreadsheet_errors import is_error
from napari_isofmm.io.text import decode

FEWEST_POINTS = 8

_DELIMITERS = (";", "\t", ",", None)  # None splits at any spaces
_LEAST_ORDER = 0.9  # the excess of steps in one direction, as a share of all steps
_HEADER_LINES = 200
_PREVIEW_BYTES = 16_384
_JCAMP_FACTOR = re.compile(r"##[XY][ _-]?FACTOR\s*=\s*(\S*)", re.IGNORECASE)
_MZ_HEADER = re.compile(r"m\W?z|mass", re.IGNORECASE)
_INTENSITY_HEADER = re.compile(r"intens|abundance|counts?\b|signal", re.IGNORECASE)


@dataclass(frozen=True)
class _Layout:
    """The first line of points, how a line splits, and which of its fields are m/z and intensity."""

    start: int
    delimiter: str | None
    width: int = 2
    columns: tuple[int, int] = (0, 1)

    def point(self, line: str) -> tuple[float, float] | None:
        fields = _fields(line, self.delimiter)
        if len(fields) <= max(self.columns) or any(fields[self.width :]):
            return None
        mz, intensity = _number(fields[self.columns[0]]), _number(fields[self.columns[1]])
        return (mz, intensity) if math.isfinite(mz + intensity) else None


def read_text_spectrum(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the m/z and intensity columns of a file, in its own order."""
    with reading(path):
        check_text_size(path, path.stat().st_size)
        lines = decode(path, path.read_bytes())[0].splitlines()
    layout = _layout(lines)
    if layout is None or not all(factor == 1 for factor in _jcamp_factors(lines[: layout.start])):
        refuse_foreign_content(path)
    if layout is None:
        raise InputError(
            f"'{path.name}' is not a spectrum. Save one spectrum per file, in two columns of plain numbers headed "
            "'m/z' and 'intensity'."
        )
    points = []
    for number, line in enumerate(lines[layout.start :], layout.start + 1):
        if point := layout.point(line):
            points.append(point)
        elif not _is_blank(line):
            raise InputError(
                f"'{path.name}', line {number}: '{line[:60]}' is not an m/z and an intensity. Correct or delete it."
            )
    mz, intensity = np.array(points).T
    return mz, intensity


def looks_like_spectrum(path: Path) -> bool:
    """Whether a text file starts like a spectrum: pairs of numbers, in order of m/z. Never raises."""
    try:
        with path.open("rb") as file:
            lines = decode(path, file.read(_PREVIEW_BYTES), whole=False)[0].splitlines()[:-1]
    except (OSError, ValueError):
        return False
    layout = _layout(lines)
    if layout is None:
        return False
    mz = [point[0] for line in lines[layout.start :] if (point := layout.point(line))]
    is_row_numbers = mz in (list(range(len(mz))), list(range(1, len(mz) + 1)))  # as in a table of covariates
    if is_row_numbers or len(mz) < FEWEST_POINTS:
        return False
    return bool(abs(np.sign(np.diff(mz)).mean()) > _LEAST_ORDER)


def _jcamp_factors(header: list[str]) -> list[float]:
    """Return what a JCAMP-DX header says to multiply the values by. Without that, its pairs can be read as text."""
    return [_number(match[1]) for line in header if (match := _JCAMP_FACTOR.match(line))]


def _fields(line: str, delimiter: str | None) -> list[str]:
    return line.replace('"', "").rstrip().split(delimiter)


def _number(field: str) -> float:
    try:
        return float(field.replace(",", "."))
    except ValueError:
        return math.nan


def _is_blank(line: str) -> bool:
    """Whether a line is empty or a comment. A spreadsheet's error also starts with #, but stands for a lost point."""
    if line.startswith("#"):
        first_field = re.split(r"[\s,;]", line, maxsplit=1)[0]
        return not is_error(first_field) or not first_field.strip("#")
    return not line.strip(' \t,;"')


def _layout(lines: list[str]) -> _Layout | None:
    """Follow a header that names the columns, or else start at the first line of two numbers."""
    filled = [(index, line) for index, line in enumerate(lines[:_HEADER_LINES]) if not _is_blank(line)]
    for position, (index, line) in enumerate(filled):
        for delimiter in _DELIMITERS:
            named = _named_layout(index, line, delimiter)
            if named and any(named.point(below) for _, below in filled[position + 1 : position + 3]):
                return named
            if (plain := _Layout(index, delimiter)).point(line):
                return plain
    return None


def _named_layout(index: int, header: str, delimiter: str | None) -> _Layout | None:
    names = _fields(header, delimiter)
    mz = [position for position, name in enumerate(names) if _MZ_HEADER.search(name)]
    intensity = [position for position, name in enumerate(names) if _INTENSITY_HEADER.search(name)]
    if len(mz) == len(intensity) == 1 and mz != intensity and (delimiter or len(names) == 2):
        return _Layout(index + 1, delimiter, len(names), (mz[0], intensity[0]))
    return None
