"""The cells of a table in a file: delimited text is read here, and a workbook is passed on."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from napari_isofmm.errors import InputError
from napari_isofmm.io.foreign import ZIP_SIGNATURE, refuse_foreign_content
from napari_isofmm.io.guards import check_text_size, reading
from napari_isofmm.io.sheets.cells import PREVIEW_ROWS, Grid, cell_name, check_size, file_column, trim
from napari_isofmm.io.sheets.workbooks import read_workbook
from napari_isofmm.io.text import CODE_PAGE, decode, looks_western

_DELIMITERS = ",;\t|"
_PREVIEW_BYTES = 65_536


def read_grid(path: Path, *, preview: bool = False) -> Grid:
    """Read a table's cells; with `preview`, only its first rows."""
    with reading(path):
        with path.open("rb") as file:
            head = file.read(_PREVIEW_BYTES)
        if head.startswith(ZIP_SIGNATURE):
            return read_workbook(path, preview)
        refuse_foreign_content(path)
        if preview:
            return _read_text(path, decode(path, head, whole=False)[0], preview)
        check_text_size(path, path.stat().st_size)
        text, encoding = decode(path, path.read_bytes())
        grid = _read_text(path, text, preview)
        return Grid(grid.rows, grid.delimiter, _check_code_page(path, grid) if encoding == CODE_PAGE else ())


def _read_text(path: Path, text: str, preview: bool) -> Grid:
    declared = re.match(r'"?sep=(.)"?[,;\t]*(\r\n|\r|\n)', text, re.IGNORECASE)  # Excel hides this line
    if declared:
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = max(_DELIMITERS, key=lambda each: _fit(text[:_PREVIEW_BYTES], each))
    rows: list[list[str]] = []
    for row in itertools.islice(_split(text, delimiter), PREVIEW_ROWS if preview else None):
        if not preview:
            _check_quotes(path, len(rows) + 1, row, delimiter)
        rows.append([_unwrap(trim(cell)) for cell in row])
        check_size(path, len(rows), rows[-1])
    return Grid(rows, delimiter)


def _split(text: str, delimiter: str) -> Iterable[list[str]]:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _fit(text: str, delimiter: str) -> tuple[bool, int, bool]:
    """Rank a delimiter: it reveals the header, splits most rows alike, and cannot be a decimal comma."""
    rows = list(itertools.islice(_split(text, delimiter), PREVIEW_ROWS))
    widths = Counter(len(row) for row in rows if len(row) > 1)
    has_header = any(file_column(map(trim, row)) is not None for row in rows)
    return has_header, max(widths.values(), default=0), delimiter != "," and bool(widths)


def _unwrap(cell: str) -> str:
    """Remove the formula with which some programs protect leading zeros from Excel."""
    return cell[2:-1] if re.fullmatch(r'="[^"]*"', cell) else cell


def _check_quotes(path: Path, number: int, row: list[str], delimiter: str) -> None:
    """Refuse a cell that has swallowed the rows below it."""
    for column, cell in enumerate(row):
        lines = cell.splitlines()
        if len(lines) > 1 and any(line.count(delimiter) >= max(1, len(row) - 1) for line in lines[1:]):
            raise InputError(
                f"{cell_name(path.name, number, column)}: a quotation mark is not closed, so the cell runs on into "
                "the next rows. Close or remove it."
            )


def _check_code_page(path: Path, grid: Grid) -> tuple[str, ...]:
    """Accept a file that is not Unicode only where it reads as Western European text."""
    accented = [
        (cell_name(path.name, number, column), cell)
        for number, row in enumerate(grid.rows, 1)
        for column, cell in enumerate(row)
        if not cell.isascii()
    ]
    remedy = "save the sheet as 'CSV UTF-8' or .xlsx"
    for place, cell in accented:
        if not looks_western(cell):
            raise InputError(
                f"{place}: the file does not say which encoding it uses, and '{cell}' is probably not what was "
                f"typed. Open it and {remedy}."
            )
    return tuple(
        f"{place}: read as '{cell}', taking the encoding to be Western European. If that is wrong, {remedy}."
        for place, cell in accented[:1]
    )
