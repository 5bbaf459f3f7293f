"""Sample sheets as people save them, and a blank one for a folder."""

from __future__ import annotations

import csv
import itertools
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from napari_isofmm.errors import InputError
from napari_isofmm.io import formats
from napari_isofmm.io.sheets.cells import (
    PREVIEW_ROWS,
    Grid,
    UncalculatedFormula,
    cell_name,
    column_letters,
    file_column,
    loose,
    trim,
)
from napari_isofmm.io.sheets.column_types import Column, as_text, decimal_marks, merge_spellings, typed
from napari_isofmm.io.sheets.failed_cells import INSTRUCTIONS, failed_cells, has_failed, refusal, without_failed_cells
from napari_isofmm.io.sheets.finding_files import data_files, find_images
from napari_isofmm.io.sheets.table_files import read_grid
from napari_isofmm.io.spreadsheet_errors import is_error, is_not_available

SHEET_SUFFIXES = (*formats.TABLE_SUFFIXES, ".xlsx", ".xlsm")
TEMPLATE_COLUMNS = ("file", "group", "animal")

_UNIT = re.compile(r"[(\[].*[)\]]|[mµμnk]?(g|m|l|mol)(/\w+)?|[-%]|s|min|h|days?|weeks?|years?|°C", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_LETTER_OF_A_WORD = re.compile(r"[^\W\deE]")  # e may be part of a number
_VERBATIM = ("file", "array")
_LOWER_CASE = (*_VERBATIM, *INSTRUCTIONS, "pixel_size", "row", "gel", "dye")


class _RowNumbers(list[int]):
    """Never changed, so not copied: pandas copies a table's attrs at every look at a cell."""

    def __deepcopy__(self, memo: object) -> _RowNumbers:
        return self


def read_sheet(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx sample sheet.

    Returns
    -------
    pandas.DataFrame
        A row per sample. Columns of numbers are numeric, others are text, and empty cells are missing.
        ``attrs`` holds the file's name (``"sheet"``), each sample's row number in a spreadsheet (``"rows"``),
        each column's position there (``"columns"``) and what was decided while reading (``"notes"``).
    """
    path = Path(path).expanduser()
    grid = read_grid(path)
    notes = list(grid.notes)
    columns = without_failed_cells(_columns(path.name, grid, notes), notes)
    marks = decimal_marks([cell for column in columns if column.name not in _VERBATIM for cell in column.cells])
    table = pd.DataFrame({column.name: _values(column, grid.delimiter, marks, notes) for column in columns})
    table.attrs.update(
        sheet=path.name,
        rows=_RowNumbers(columns[0].rows),
        columns={column.name: column.position for column in columns},
        notes=notes,
    )
    return table


def tidy_table(table: pd.DataFrame) -> pd.DataFrame:
    """Give a table made in Python the headers and labels that `read_sheet` would."""
    if table.empty:
        raise InputError("The table of samples is empty. Give one row per sample.")
    names = _tidy_headers([trim(str(name)) for name in table.columns])
    if (twice := _repeated(names)) is not None:
        raise InputError(f"The table of samples has two columns called '{names[twice]}'. Rename one of them.")
    tidy = table.set_axis(names, axis=1).reset_index(drop=True)
    notes: list[str] = []
    columns = [
        Column("the table of samples", name, None, range(1, len(tidy) + 1), _texts(tidy[name])) for name in names
    ]
    for column in without_failed_cells(columns, notes):
        if column.name in _VERBATIM:
            tidy[column.name] = as_text(column.cells)
        elif pd.api.types.infer_dtype(tidy[column.name]) == "string":
            cells = ["" if is_not_available(cell) else cell for cell in column.cells]  # as among numbers in a file
            tidy[column.name] = as_text(merge_spellings(column.name, cells, notes))
        elif tidy[column.name].dtype == object:  # numbers among text
            tidy[column.name] = tidy[column.name].mask([not cell or is_not_available(cell) for cell in column.cells])
    tidy.attrs = {"notes": notes}
    return tidy


def _texts(values: pd.Series) -> list[str]:
    return ["" if missing else trim(str(value)) for value, missing in zip(values, values.isna(), strict=True)]


def parse_column(name: str, cells: Sequence[str]) -> pd.Series:
    """Return text typed into a table's column as `read_sheet` would read it."""
    column = Column("the table", name, None, range(1, len(cells) + 1), [trim(cell) for cell in cells])
    if failed := failed_cells(column):
        raise refusal(column.place(failed[0]), column.cells[failed[0]])
    return _values(column, ",", set(), [])


def place(table: pd.DataFrame, index: int, column: str) -> str:
    """Start a message about one sample's cell in a table from `read_sheet` or `tidy_table`."""
    if column in table.attrs.get("columns", ()):
        return cell_name(table.attrs["sheet"], table.attrs["rows"][index], table.attrs["columns"][column])
    return f"Sample {index + 1}, column '{column}'"


def looks_like_sample_sheet(path: str | os.PathLike[str]) -> bool:
    """Whether a file is a table with a `file` column that names images, spectra or volumes. Never raises."""
    try:
        path = Path(path)
        if path.suffix.lower() not in SHEET_SUFFIXES or path.name.startswith(("~$", ".")):
            return False
        rows = read_grid(path, preview=True).rows
        top = _header_row(rows)
        column = file_column(rows[top]) if rows else None
        if column is None:
            return False
        names = [row[column] for row in rows[top + 1 :] if len(row) > column and row[column]]
        if any(formats.data_suffix(name) not in ("", *formats.TEXT_SUFFIXES) for name in names):
            return True
        files = data_files(path.parent)
        beside = {loose(file.name) for file in files} | {loose(formats.bare_name(file.name)) for file in files}
        return any(loose(name) in beside for name in names)
    except (OSError, ValueError):
        return False


def write_template(folder: str | os.PathLike[str]) -> Path:
    """Write a sheet that lists a folder's images, for the user to fill in, and return its path.

    No file is overwritten: where ``samples.csv`` exists the sheet is ``samples-2.csv``, and so on. A blank
    sheet from an earlier call is returned as it is.
    """
    folder = Path(folder).expanduser()
    files = find_images(folder, required=True)
    # Excel would run a name that starts like a formula.
    names = [f"./{file.name}" if file.name[0] in "=+-@" else file.name for file in files]
    blanks = [""] * (len(TEMPLATE_COLUMNS) - 1)
    rows = [list(TEMPLATE_COLUMNS), *([name, *blanks] for name in names)]
    for number in itertools.count(1):
        path = folder / ("samples.csv" if number == 1 else f"samples-{number}.csv")
        try:
            with path.open("x", encoding="utf-8-sig", newline="") as file:  # Excel needs the mark to read UTF-8
                csv.writer(file).writerows(rows)
        except FileExistsError:
            if not (looks_like_sample_sheet(path) and _holds(path, rows)):
                continue
        except OSError as error:
            raise InputError(
                f"A sample sheet cannot be written in '{folder}' ({error.strerror}). Copy the images to a folder "
                f"that you can write to, or make a sheet with the columns {', '.join(TEMPLATE_COLUMNS)}."
            ) from error
        break
    return path


def _holds(path: Path, rows: list[list[str]]) -> bool:
    try:
        return read_grid(path).rows == rows
    except InputError:
        return False


def _header_row(rows: list[list[str]]) -> int:
    """Find the header below any titles: the fullest row that names a file column, else the first full row."""
    filled = [sum(map(bool, row)) for row in rows[:PREVIEW_ROWS]]
    named = [index for index in range(len(filled)) if file_column(rows[index]) is not None]
    if named:
        return max(named, key=filled.__getitem__)
    if not any(filled):
        return 0
    [(usual_width, _)] = Counter(count for count in filled if count).most_common(1)
    least_width = min(usual_width, 2)  # a title fills one cell
    return next(index for index, count in enumerate(filled) if count >= least_width)


def _columns(sheet: str, grid: Grid, notes: list[str]) -> list[Column]:
    top = _header_row(grid.rows)
    header = grid.rows[top] if grid.rows else []
    body = {number: row for number, row in enumerate(grid.rows[top + 1 :], top + 2) if _is_sample(row, header)}
    _drop_leftover_formulas(sheet, body, header, notes)
    _drop_units_and_totals(sheet, body, file_column(header), notes)
    if not body:
        raise InputError(f"'{sheet}' lists no samples. Give it a header row, then one row per sample.")
    for position, cell in enumerate(header):
        if isinstance(cell, UncalculatedFormula) and file_column(header) is None:
            raise refusal(cell_name(sheet, top + 1, position), cell)
    names = _tidy_headers(["" if isinstance(cell, UncalculatedFormula) else cell for cell in header])
    _check_header(sheet, top + 1, names)
    width = max(len(header), *(_width(row) for row in body.values()))
    columns = []
    for position, name in enumerate(names + [""] * (width - len(names))):
        cells = [row[position] if position < len(row) else "" for row in body.values()]
        column = Column(sheet, name, position, list(body), cells)
        if name:
            columns.append(column)
        elif any(cells):
            _skip_unnamed(column, position, overflows=bool(grid.delimiter) and position >= len(header), notes=notes)
    return columns


def _drop_leftover_formulas(sheet: str, body: dict[int, list[str]], header: list[str], notes: list[str]) -> None:
    """Remove rows that hold nothing but failed cells, as formulas do that were filled down beyond the samples."""
    files, dropped = file_column(header), []
    if files is None:  # rows are then paired with files by their order
        return
    for number, row in list(body.items()):
        filled = [position for position, cell in enumerate(row) if cell]
        may_be_a_sample = files in filled and (len(filled) > 1 or _width(header) == 1)
        if not may_be_a_sample and all(has_failed(row[position]) for position in filled):
            dropped.append(str(number))
            del body[number]
    if dropped:
        notes.append(
            f"These rows of '{sheet}' hold only errors or formulas without a result, and were left out: "
            f"{', '.join(dropped)}."
        )


def _drop_units_and_totals(sheet: str, body: dict[int, list[str]], files: int | None, notes: list[str]) -> None:
    """Remove a row of units below the header, and rows of totals at the end."""

    def drop(number: int, what: str) -> None:
        notes.append(f"Row {number} of '{sheet}' holds {what}, not a sample, and was left out.")
        del body[number]

    if body and files is not None:
        number, row = next(iter(body.items()))
        names_a_file = files < len(row) and row[files]
        if not names_a_file and all(_UNIT.fullmatch(cell) for cell in row if cell):
            drop(number, "units")
    for number, row in reversed(list(body.items())):
        if not _TOTAL.fullmatch(next(filter(None, row))) or any(map(formats.data_suffix, row)):
            break
        words = [cell for cell in row if _LETTER_OF_A_WORD.search(cell)]
        if len(words) == 1:  # a sample would have labels too
            drop(number, "totals")


def _width(row: list[str]) -> int:
    return max((position + 1 for position, cell in enumerate(row) if cell), default=0)


def _is_sample(row: list[str], header: list[str]) -> bool:
    """Leave out empty rows, comments and repeats of the header."""
    if not any(row) or row[: _width(row)] == header[: _width(header)]:
        return False
    if _width(row) > 1 or not row[0].startswith("#"):
        return True
    is_ruled_line = not row[0].strip("#")
    return bool(formats.data_suffix(row[0])) or (is_error(row[0]) and not is_ruled_line)


def _tidy_headers(header: Sequence[str]) -> list[str]:
    names = [" ".join(name.split()) for name in header]
    keys = [name.casefold().replace(" ", "_") for name in names]
    names = [key if key in _LOWER_CASE else name for name, key in zip(names, keys, strict=True)]
    if (files := file_column(names)) is not None:
        names[files] = "file"
    return names


def _repeated(names: list[str]) -> int | None:
    keys = [loose(name) for name in names]
    return next((position for position, key in enumerate(keys) if key and key in keys[:position]), None)


def _check_header(sheet: str, number: int, names: list[str]) -> None:
    if (twice := _repeated(names)) is not None:
        raise InputError(f"{cell_name(sheet, number, twice)}: a second column is called '{names[twice]}'. Rename it.")
    for position, name in enumerate(names):
        if "file" not in names and formats.data_suffix(name):
            raise InputError(
                f"{cell_name(sheet, number, position)}: '{name}' stands where a header was expected. Add a first "
                "row that names the columns, with 'file' above the file names."
            )


def _skip_unnamed(column: Column, position: int, overflows: bool, notes: list[str]) -> None:
    row, cell = next((row, cell) for row, cell in zip(column.rows, column.cells, strict=True) if cell)
    if overflows:
        raise InputError(
            f"{cell_name(column.sheet, row, position)}: '{cell}' lies beyond the last header. If a value in "
            "this row holds the separator, such as a decimal comma, put it in quotes; otherwise name the column."
        )
    notes.append(f"Column {column_letters(position)} of '{column.sheet}' has no header and was left out.")


def _values(column: Column, delimiter: str, marks: set[str], notes: list[str]) -> pd.Series:
    if column.name in _VERBATIM:
        return as_text(column.cells)
    if column.name in INSTRUCTIONS and not all(cell.isascii() and cell.isdigit() for cell in column.cells if cell):
        return as_text(merge_spellings(column.name, column.cells, []))  # checked where they are carried out
    return typed(column, delimiter, marks, notes)
