"""Read protein identifications from a table, by pick number."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from napari_isofmm.analysis.review.findings import all_picks
from napari_isofmm.analysis.review.places import from_scan, points_of
from napari_isofmm.analysis.review.record import Pick
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.errors import InputError, listing, unknown
from napari_isofmm.io.sheets.cells import cell_name, trim
from napari_isofmm.io.sheets.table_files import read_grid

Table: TypeAlias = str | os.PathLike[str] | pd.DataFrame

# Headers without case, spaces or punctuation. The first that a table has, with names under it, is read.
_PICK_HEADERS = ("pick", "picknumber", "pickno", "picknr", "pickid")
_NAME_HEADERS = (
    *("identification", "proteinname", "protein", "proteindescription", "description", "name"),
    *("genename", "gene", "accession", "proteinid"),
)
_SCAN_HEADERS = ("gel", "scanrow", "scancolumn")
_NUMBER = re.compile(r"(?:pick)?[\s#]*(\d{1,9})(?:[.,]0*)?", re.IGNORECASE)
_SAME_CUT = 5  # pixels


def read_identifications(analysis: AnalysisState, table: Table, column: str | None = None) -> dict[int, str]:
    """Return the identification of each pick that has one in `table`. Several rows for one pick are joined."""
    source, rows = _cells(table)
    top = next((index for index, row in enumerate(rows) if set(map(_key, row)) & set(_PICK_HEADERS)), None)
    if top is None:
        raise InputError(
            f"'{source}' has no column called 'pick'. Give that heading to the column with the numbers of the pick "
            "list. In a workbook, keep only the sheet with the identifications."
        )
    header = rows[top]
    keys = [_key(cell) for cell in header]
    body = {number: row + [""] * (len(header) - len(row)) for number, row in enumerate(rows, 1) if number > top + 1}
    pick_column = next(keys.index(key) for key in _PICK_HEADERS if key in keys)
    name_column = _name_column(source, header, list(body.values()), column)

    picks = all_picks(analysis)
    found: dict[int, list[str]] = {}
    for number, row in body.items():
        if any(row[len(header) :]):
            raise InputError(
                f"'{source}', row {number} has more cells than there are headings. Put a name that holds a comma "
                "in quotation marks, or save the table as .xlsx."
            )
        if not row[name_column]:
            continue
        cell = cell_name(source, number, pick_column)
        pick = _pick_in(cell, row[pick_column], picks)
        if set(_SCAN_HEADERS) <= set(keys):
            _check_place(analysis, cell, pick, picks, [row[keys.index(key)] for key in _SCAN_HEADERS])
        found.setdefault(pick.pick, []).append(" ".join(row[name_column].split()))
    return {number: "; ".join(dict.fromkeys(names)) for number, names in found.items()}


def _cells(table: Table) -> tuple[str, list[list[str]]]:
    if isinstance(table, pd.DataFrame):
        rows = [table.columns, *table.itertuples(index=False)]
        return "the table", [["" if pd.isna(cell) else trim(str(cell)) for cell in row] for row in rows]
    if not isinstance(table, str | os.PathLike):
        raise InputError(
            f"Give the identifications as a CSV or xlsx file or a DataFrame, not a {type(table).__name__}."
        )
    path = Path(table).expanduser()
    return path.name, read_grid(path).rows


def _key(header: str) -> str:
    return re.sub(r"[\W_]", "", header.casefold())


def _name_column(source: str, header: list[str], body: list[list[str]], chosen: str | None) -> int:
    keys = [_key(cell) for cell in header]
    if chosen is not None and _key(chosen) not in keys:
        raise unknown(f"column in '{source}' called", chosen, filter(None, header))
    for wanted in _NAME_HEADERS if chosen is None else (_key(chosen),):
        for position in [position for position, key in enumerate(keys) if key == wanted]:
            # The pick list's own `protein` column holds numbers, and its `identification` may be empty.
            names = [row[position] for row in body if row[position]]
            if names and (chosen is not None or not all(map(_NUMBER.fullmatch, names))):
                return position
    raise InputError(
        f"'{source}' has no protein names under '{chosen or 'identification'}'. Its columns are "
        f"{listing(filter(None, header))}. Call the one with the names 'identification'."
    )


def _pick_in(cell: str, text: str, picks: Mapping[int, Pick]) -> Pick:
    match = _NUMBER.fullmatch(text)
    if match is None:
        held = f"'{text}' is not a pick number" if text else "the pick number is missing"
        raise InputError(f"{cell}: {held}. Give each row one number from the pick list.")
    if int(match[1]) not in picks:
        raise InputError(
            f"{cell}: this analysis has no pick {match[1]}. Correct the number, or open the analysis that was "
            "exported with the pick list that was cut."
        )
    return picks[int(match[1])]


def _check_place(analysis: AnalysisState, cell: str, pick: Pick, picks: Mapping[int, Pick], place: list[str]) -> None:
    """Where the table is a filled-in pick list, refuse one whose numbers stand for other places than here."""
    gel, *position = place
    on_scan = pd.to_numeric(pd.Series(position).str.replace(",", "."), errors="coerce").to_numpy(float)
    if gel not in ready(analysis.aligned).names or not np.isfinite(on_scan).all():
        return
    if gel in pick.moved and np.linalg.norm(on_scan - pick.moved[gel]) <= _SAME_CUT:
        return
    [cut] = from_scan(analysis, gel, on_scan)
    distances = dict(zip(picks, np.linalg.norm(points_of(analysis, list(picks.values())) - cut, axis=1), strict=True))
    if distances[pick.pick] > 2 * min(distances.values()) + _SAME_CUT:
        raise InputError(
            f"{cell}: pick {pick.pick} was cut at another place than it has in this analysis. Open the analysis that "
            "was exported with this pick list."
        )
