"""The cells of an .xlsx workbook, as text, where a spreadsheet would show them."""

from __future__ import annotations

import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from napari_isofmm.io.foreign import refuse_foreign
from napari_isofmm.io.guards import check_text_size
from napari_isofmm.io.sheets.cells import (
    PREVIEW_ROWS,
    Grid,
    StoredNumber,
    UncalculatedFormula,
    check_size,
    file_column,
    trim,
)

_LARGEST_PREVIEWED = 20_000_000  # bytes, unpacked
_ZERO_PADDED = re.compile("00+")  # a number format
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_HIDDEN_ROW = re.compile(rb'<row [^>]*hidden="(1|true)"')
_MERGED = re.compile(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')


def read_workbook(path: Path, preview: bool) -> Grid:
    """Read the first worksheet that has a file column, or else the first that is not empty."""
    import openpyxl  # slow to import, and most sheets are CSV

    with path.open("rb") as file, zipfile.ZipFile(file) as archive, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and other parts that are not read
        if not any(re.fullmatch(r"xl/workbook.*\.xml", name) for name in archive.namelist()):
            refuse_foreign(path)
        size = sum(member.file_size for member in archive.infolist() if member.filename.endswith(".xml"))
        check_text_size(path, size)
        if preview and size > _LARGEST_PREVIEWED:
            return Grid([])
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        previews = [(tab, _rows(path, tab, PREVIEW_ROWS)) for tab in book.worksheets if tab.sheet_state == "visible"]
        filled = [tab for tab, rows in previews if any(map(any, rows))]
        with_files = [tab for tab, rows in previews if any(file_column(row) is not None for row in rows)]
        tabs = with_files or filled
        if not tabs:
            return Grid([])
        rows = _rows(path, tabs[0], PREVIEW_ROWS if preview else None)
        # In read-only mode, which keeps memory small, openpyxl does not report merged or hidden cells.
        markup = archive.read(tabs[0]._worksheet_path)
        awaits_calculation = _awaits_calculation(archive)
    for row, column in _uncalculated(markup, awaits_calculation):
        if row < len(rows) and column < len(rows[row]):
            rows[row][column] = UncalculatedFormula("=")
    _fill_merged(rows, markup)
    notes = []
    if len(tabs) > 1:
        notes.append(f"'{path.name}' has {len(tabs)} tables. The first, '{tabs[0].title}', was read.")
    if _HIDDEN_ROW.search(markup):
        notes.append(f"'{path.name}' has hidden rows, which were read too. An 'exclude' column leaves samples out.")
    return Grid(rows, notes=tuple(notes))


def _rows(path: Path, tab: Any, limit: int | None) -> list[list[str]]:
    tab.reset_dimensions()  # the size that a file declares is often wrong
    rows: list[list[str]] = []
    for cells in itertools.islice(tab.iter_rows(), limit):
        rows.append([_shown(cell) for cell in cells])
        check_size(path, len(rows), rows[-1])
    return rows


def _shown(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if not isinstance(value, int | float):
        return trim(str(value)).replace("_x005F_", "_")  # Excel's escape for an underscore
    if value == int(value) and _ZERO_PADDED.fullmatch(cell.number_format or ""):
        return str(int(value)).zfill(len(cell.number_format))
    return StoredNumber(f"{value:.15g}")


def _awaits_calculation(archive: zipfile.ZipFile) -> bool:
    """Whether the workbook asks to be calculated when it is opened, as those that scripts write do."""
    name = "xl/workbook.xml"
    return name in archive.namelist() and bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(name)))


def _uncalculated(markup: bytes, awaits_calculation: bool) -> Iterator[tuple[int, int]]:
    """Yield the row and column, from 0, of each formula whose result was not saved."""
    from openpyxl.utils import coordinate_to_tuple

    if not _FORMULA.search(markup):
        return
    row_number = 0
    for _, row in ElementTree.iterparse(io.BytesIO(markup)):
        if row.tag.endswith("}row"):
            row_number = int(row.get("r", row_number + 1))
            column_number = 0
            for cell in row.iterfind("{*}c"):
                reference = cell.get("r")
                column_number = coordinate_to_tuple(reference)[1] if reference else column_number + 1
                if cell.find("{*}f") is not None and not _has_result(cell, awaits_calculation):
                    yield row_number - 1, column_number - 1
            row.clear()


def _has_result(formula_cell: ElementTree.Element, awaits_calculation: bool) -> bool:
    result = formula_cell.findtext("{*}v")
    if formula_cell.get("t") in ("str", "inlineStr"):  # the result is text, which may rightly be empty
        return result is not None or formula_cell.find("{*}is") is not None
    is_placeholder = awaits_calculation and result == "0"  # XlsxWriter stores 0 for every formula
    return bool(result) and not is_placeholder


def _fill_merged(rows: list[list[str]], markup: bytes) -> None:
    """Repeat a value down the rows that its cell was merged over."""
    from openpyxl.utils import range_boundaries

    for reference in _MERGED.findall(markup):
        left, top, right, bottom = range_boundaries(reference.decode())
        if left == right and top <= len(rows) and left <= len(rows[top - 1]):
            for row in filter(any, rows[top:bottom]):
                row.extend([""] * (left - len(row)))
                row[left - 1] = rows[top - 1][left - 1]
