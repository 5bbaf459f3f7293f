"""Whether a column of a sheet holds numbers or labels, and its values."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from napari_isofmm.errors import InputError, listing
from napari_isofmm.io.sheets.cells import StoredNumber, cell_name, loose
from napari_isofmm.io.spreadsheet_errors import is_not_available

_NO_VALUE = {"na", "n/a", "n.a.", "#n/a", "nan", "null", "nd", "n.d.", "-", "–", "—", ".", "?"}
_LABEL_HEADER = re.compile(
    r"(animal|subject|patient|donor|mouse|rat|plant|sample|gel|batch|replicate|cage|well)[\W_]*(id|no|nr|number)?\.?"
    r"|(.*[\W_])?(id|name|label|code|notes?|comments?|remarks?)"
)
_GENOTYPE = re.compile(r"(([a-z])/?\2 ?)+")  # pairs of one letter, such as Aa or A/a bb
_EXACT_DIGITS = 15  # a float holds no more
_RARE_WORDS = 10  # at most one word in this many cells is taken for a slip
_MOST_REPEATS_OF_A_SLIP = 2


def _number_pattern(decimal_mark: str, thousands_mark: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}([{thousands_mark}\s'’][0-9]{{3}})+"
    digits = rf"({whole})([{decimal_mark}][0-9]*)?|[{decimal_mark}][0-9]+"
    return re.compile(rf"[+-]?({digits})([eE][+-]?[0-9]+)?")


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


@dataclass(frozen=True)
class Column:
    """The cells under one header, and where they lie in the sheet."""

    sheet: str
    name: str
    position: int | None
    rows: Sequence[int]
    cells: Sequence[str]

    def place(self, index: int) -> str:
        """Start a message about one of the cells."""
        if self.position is None:
            return f"Row {self.rows[index]} of {self.sheet}, column '{self.name}'"
        return f"{cell_name(self.sheet, self.rows[index], self.position)}, column '{self.name}'"


def decimal_marks(cells: Sequence[str]) -> set[str]:
    """Return the decimal marks that these cells use beyond doubt."""
    readings = (_readings(cell) for cell in set(cells) if not isinstance(cell, StoredNumber))
    return {mark for reading in readings if len(reading) == 1 for mark in reading}


def is_numbers(column: Column) -> bool:
    """Whether a column holds numbers, apart from missing values."""
    filled = [cell for cell in column.cells if cell and not _means_missing(cell)]
    are_labels = "group" in column.name.casefold() or _are_identifiers(column, set(filled), False, [])
    return bool(filled) and all(map(_readings, filled)) and not are_labels


def typed(column: Column, delimiter: str, sheet_marks: set[str], notes: list[str]) -> pd.Series:
    """Return a column as numbers if it holds numbers, and as text otherwise."""
    if not _holds_numbers(column, notes):
        return as_text(merge_spellings(column.name, column.cells, notes))
    mark = _decimal_mark(column, delimiter, sheet_marks, notes)
    readings = [_readings(cell) for cell in column.cells]
    values = [_value(each, mark) for each in readings]
    if blanks := sorted({cell for cell, each in zip(column.cells, readings, strict=True) if cell and not each}):
        notes.append(f"In the number column '{column.name}', {listing(blanks)} was read as a missing value.")
    whole = all(value.is_integer() and abs(value) < 10**_EXACT_DIGITS for value in values)
    return pd.Series(values, dtype="int64" if whole else "float64")


def as_text(cells: Sequence[str]) -> pd.Series:
    """Return cells as plain text, with the empty ones missing."""
    return pd.Series([str(cell) or math.nan for cell in cells])


def merge_spellings(name: str, cells: Sequence[str], notes: list[str]) -> list[str]:
    """Give labels that differ only in letter case, spaces or a full stop their commonest spelling."""
    cells = [" ".join(cell.split()) for cell in cells]
    spellings = defaultdict(list)
    for spelling, _ in Counter(cells).most_common():
        key = loose(unicodedata.normalize("NFKC", spelling)).rstrip(".")
        spellings[key or spelling].append(spelling)
    chosen = {}
    for key, variants in spellings.items():
        if len(variants) > 1 and _GENOTYPE.fullmatch(key):
            notes.append(f"In column '{name}', {listing(variants)} look like genotypes and were kept apart.")
        elif len(variants) > 1:
            notes.append(f"In column '{name}', {listing(variants)} were read as one label, '{variants[0]}'.")
            chosen.update(dict.fromkeys(variants, variants[0]))
    return [chosen.get(cell, cell) for cell in cells]


def _readings(cell: str) -> dict[str, float]:
    """Return a cell's value under each decimal mark that makes it a number."""
    if isinstance(cell, StoredNumber):
        return dict.fromkeys(_NUMBERS, float(cell))
    cell = re.sub("^[−–]", "-", cell)
    values = {
        mark: float(re.sub(rf"[^0-9eE+\-{mark}]", "", cell).replace(",", "."))
        for mark, pattern in _NUMBERS.items()
        if pattern.fullmatch(cell)
    }
    return {mark: value for mark, value in values.items() if math.isfinite(value)}


def _value(readings: dict[str, float], mark: str) -> float:
    """Return the reading under the column's decimal mark, or else the cell's only one."""
    if mark in readings:
        return readings[mark]
    return next(iter(readings.values()), math.nan)


def _means_missing(cell: str) -> bool:
    return cell.casefold() in _NO_VALUE or is_not_available(cell)


def _holds_numbers(column: Column, notes: list[str]) -> bool:
    """Decide the column's type, and refuse numbers with a slip among them."""
    filled = {index: cell for index, cell in enumerate(column.cells) if cell and not _means_missing(cell)}
    words = [index for index, cell in filled.items() if not _readings(cell)]
    numbers = len(filled) - len(words)
    has_group_called_na = "group" in column.name.casefold() and any(map(_means_missing, column.cells))
    has_words = bool(words) or has_group_called_na
    if not numbers or _are_identifiers(column, set(filled.values()), has_words, notes):
        return False
    if not words:
        return True
    first = f"{column.place(words[0])}: '{filled[words[0]]}' is not a number"
    rare = len(words) <= max(1, len(filled) // _RARE_WORDS)
    counts = Counter(filled[index] for index in words)
    # A slip such as 1O has a digit in it, and unlike a level it hardly recurs.
    mistyped = all(count <= _MOST_REPEATS_OF_A_SLIP and re.search("[0-9]", word) for word, count in counts.items())
    if numbers > len(words) and (rare or mistyped):
        raise InputError(
            f"{first}, though most of the column is. Correct it, or leave it empty if the value is unknown. "
            "If these are labels, put a letter before each."
        )
    if numbers >= len(words):
        notes.append(f"{first}, so the whole column was read as labels.")
    return False


def _are_identifiers(column: Column, cells: set[str], has_words: bool, notes: list[str]) -> bool:
    """Whether reading these cells as numbers would change or merge names such as 007, or 1.1 and 1.10."""
    if any(re.fullmatch(rf"0[0-9]+|[0-9]{{{_EXACT_DIGITS + 1},}}", cell) for cell in cells):
        plain = sorted(cell for cell in cells if cell.startswith("0") and cell.lstrip("0") in cells)
        if plain:
            notes.append(
                f"In column '{column.name}', '{plain[0]}' and '{plain[0].lstrip('0')}' were kept as different labels."
            )
        return True
    if not _LABEL_HEADER.fullmatch(column.name.casefold()) and "group" not in column.name.casefold():
        if padded := sorted(cell for cell in cells if re.fullmatch(r"[0-9]+\.[0-9]+0", cell) and cell[:-1] in cells):
            notes.append(
                f"In column '{column.name}', '{padded[0]}' and '{padded[0][:-1]}' were read as the same number."
            )
        return False
    return has_words or not all(re.fullmatch(r"[0-9]+(\.0)?", cell) for cell in cells)


def _decimal_mark(column: Column, delimiter: str, sheet_marks: set[str], notes: list[str]) -> str:
    """Settle what the mark in 1.234 or 1,234 means, from the column, then the sheet, then its delimiter."""
    doubtful = [index for index, cell in enumerate(column.cells) if len(set(_readings(cell).values())) > 1]
    if not doubtful:
        return "."
    marks = decimal_marks(column.cells) or sheet_marks
    if len(marks) == 1:
        return next(iter(marks))
    cell = column.cells[doubtful[0]]
    used = {mark for mark in _NUMBERS for index in doubtful if mark in column.cells[index]}
    if not marks and used == {"."} and delimiter == ",":
        return "."
    # Where every value has three decimals, the other reading would only change the unit.
    all_alike = len(doubtful) == sum(bool(_readings(each)) for each in column.cells)
    if not marks and all_alike and used == {"," if delimiter == ";" else "."}:
        mark = used.pop()
        notes.append(f"{column.place(doubtful[0])}: '{cell}' was read as {_readings(cell)[mark]:g}.")
        return mark
    small, large = sorted(_readings(cell).values(), key=abs)
    raise InputError(
        f"{column.place(doubtful[0])}: '{cell}' could mean {small:g} or {large:.0f}. Write {large:.0f} without a "
        f"separator, or add a zero ('{cell}0') for the decimal number."
    )
