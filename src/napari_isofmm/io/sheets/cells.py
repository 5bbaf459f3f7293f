"""A table as rows of text, and how its cells are named, tidied and compared."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from napari_isofmm.errors import InputError
from napari_isofmm.io.guards import MOST_COLUMNS, MOST_ROWS

PREVIEW_ROWS = 60
# What a cell of the column "exclude" can say.
EXCLUDES = {
    **dict.fromkeys(("yes", "y", "x", "true", "1", "exclude", "excluded"), True),
    **dict.fromkeys(("no", "n", "false", "0", "-", "include", ""), False),
}

_ESCAPED_LINE_BREAK = re.compile("_x000[ABD]_")  # Excel's form, which also survives in tables exported by scripts
_EXCEL_ROWS = 1_048_576
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u202a\u202c\u2060\ufeff\xad"))
_FILE_HEADERS = ("file", "filename", "files", "filenames", "filepath", "imagefile", "gelfile")


class StoredNumber(str):
    """A number from a workbook, whose decimal mark is not in doubt."""


class UncalculatedFormula(str):
    """A formula in a workbook that was saved without its result."""


@dataclass(frozen=True)
class Grid:
    """Rows of trimmed cells. `delimiter` is empty for a workbook."""

    rows: list[list[str]]
    delimiter: str = ""
    notes: tuple[str, ...] = ()


def column_letters(column: int) -> str:
    """Name a column, counted from 0, as a spreadsheet does."""
    rest, letter = divmod(column, 26)
    return (column_letters(rest - 1) if rest else "") + chr(ord("A") + letter)


def cell_name(sheet: str, row: int, column: int) -> str:
    """Start a message about a cell, given its row counted from 1 and its column counted from 0."""
    return f"'{sheet}', cell {column_letters(column)}{row} (row {row})"


def trim(text: str) -> str:
    """Remove what cannot be seen in a spreadsheet."""
    text = _ESCAPED_LINE_BREAK.sub("\n", text)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    return text.strip()


def loose(text: str) -> str:
    """Return text in a form that ignores letter case and stray spaces."""
    return " ".join(trim(text).casefold().split())


def file_column(cells: Iterable[str]) -> int | None:
    """Return the position of the header that names the files."""
    keys = [re.sub(r"[\s_.#-]", "", cell.casefold()) for cell in cells]
    return next((keys.index(header) for header in _FILE_HEADERS if header in keys), None)


def check_size(path: Path, number: int, row: list[str]) -> None:
    """Refuse a row, counted from 1, that lies or reaches beyond the limits of a sample sheet."""
    if (number > MOST_ROWS and any(row)) or number > _EXCEL_ROWS or any(row[MOST_COLUMNS:]):
        raise InputError(
            f"'{path.name}' is larger than the limit for a sample sheet, {MOST_ROWS:,} rows and {MOST_COLUMNS:,} "
            "columns. Check that it is the file you meant."
        )
