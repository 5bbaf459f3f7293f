"""Cells whose value a spreadsheet failed to give: refused where they would decide something, and otherwise empty."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from napari_isofmm.errors import InputError
from napari_isofmm.io.sheets.cells import EXCLUDES, UncalculatedFormula, loose
from napari_isofmm.io.sheets.column_types import Column, is_numbers
from napari_isofmm.io.spreadsheet_errors import is_error, is_not_available

INSTRUCTIONS = ("flip", "rotate", "scan_crop", "polarity", "page", "channel", "exclude")

_HOW_TO_READ = ("file", "array", "row", "pixel_size", *INSTRUCTIONS)
_REMARK_HEADER = re.compile(r"(.*[\W_])?(notes?|comments?|remarks?)")
# The headers from which a model is suggested: those of groups and planned factors, of subjects, and of DIGE gels.
_DESIGN_HEADER = re.compile(
    r"(.*[\W_])?(group|treatment|condition|genotype|diagnosis|dose|timepoint|visit)([\W_].*)?"
    r"|(animal|subject|patient|mouse|rat|fish|donor|individual|participant|volunteer|person|plant|culture"
    r"|bio(logical)?[\W_]*rep(licate)?)[\W_]*(id|no|nr|number|name|code)?\.?"
    r"|time|gel|dye"
)


def has_failed(cell: str) -> bool:
    """Whether a cell is an error value, or a formula that was saved without its result."""
    return isinstance(cell, UncalculatedFormula) or is_error(cell)


def refusal(place: str, cell: str) -> InputError:
    """Build the error for a cell that `has_failed`."""
    if isinstance(cell, UncalculatedFormula):
        return InputError(
            f"{place}: the result of this formula is not in the file. Open the workbook in Excel or LibreOffice, "
            "recalculate it and save it, or type the value in its place."
        )
    return InputError(f"{place}: '{cell}' is a spreadsheet error. Type the value in its place.")


def failed_cells(column: Column) -> list[int]:
    """Return the positions of the failed cells. Among numbers #N/A is a missing value, and in remarks mere text."""
    if _REMARK_HEADER.fullmatch(column.name.casefold()):
        return [index for index, cell in enumerate(column.cells) if isinstance(cell, UncalculatedFormula)]
    failed = [index for index, cell in enumerate(column.cells) if has_failed(cell)]
    if failed and column.name not in ("file", "array", *INSTRUCTIONS) and is_numbers(_emptied(column, failed)):
        return [index for index in failed if not is_not_available(column.cells[index])]
    return failed


def without_failed_cells(columns: Sequence[Column], notes: list[str]) -> list[Column]:
    """Empty the failed cells, with a note. Refuse one that says how to read a sample, or would shape the model.

    A model that names any other column refuses the empty cell in its turn.
    """
    excluded = {
        index
        for column in columns
        if column.name == "exclude"
        for index, cell in enumerate(column.cells)
        if EXCLUDES.get(loose(cell))
    }
    failures = [failed_cells(column) for column in columns]
    emptied = [_emptied(column, failed) for column, failed in zip(columns, failures, strict=True)]
    for column, rest, failed in zip(columns, emptied, failures, strict=True):
        if used := [index for index in failed if index not in excluded]:
            if _decides(rest, emptied):
                raise refusal(column.place(used[0]), column.cells[used[0]])
            notes.append(_note(column, used))
    return emptied


def _emptied(column: Column, failed: Sequence[int]) -> Column:
    cells = list(column.cells)
    for index in failed:
        cells[index] = ""
    return replace(column, cells=cells)


def _decides(column: Column, every: Sequence[Column]) -> bool:
    name = column.name.casefold()
    if _REMARK_HEADER.fullmatch(name):
        return False
    if name in _HOW_TO_READ or _DESIGN_HEADER.fullmatch(name):
        return True
    # Were subjects passed over, repeated gels would count as replicates. They show under any header.
    return any(_lies_within(column, other) for other in every if other.name not in _HOW_TO_READ)


def _lies_within(column: Column, other: Column) -> bool:
    """Whether most values of `column` repeat, each under one label of `other`, as animals do within groups."""
    pairs = zip(map(loose, column.cells), map(loose, other.cells), strict=True)
    labels_of = defaultdict(list)
    for value, label in pairs:
        if value and label:
            labels_of[value].append(label)
    repeating = sum(len(labels) > 1 for labels in labels_of.values())
    is_nested = all(len(set(labels)) == 1 for labels in labels_of.values())
    distinct_labels = {labels[0] for labels in labels_of.values()}
    return is_nested and 1 < len(distinct_labels) < len(labels_of) <= 2 * repeating


def _note(column: Column, failed: Sequence[int]) -> str:
    cell = column.cells[failed[0]]
    what = "a formula without a stored result" if isinstance(cell, UncalculatedFormula) else f"the error '{cell}'"
    more = f" So were {len(failed) - 1} more such cells of that column." if len(failed) > 1 else ""
    return f"{column.place(failed[0])}: {what} was read as an empty cell.{more}"
