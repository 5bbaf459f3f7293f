"""From a sheet, a folder or a table to the samples to read, each with its file."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias, TypeVar

import pandas as pd

from napari_isofmm.errors import InputError, listing
from napari_isofmm.io import formats
from napari_isofmm.io.foreign import refuse_foreign_name
from napari_isofmm.io.sheets.cells import EXCLUDES, loose
from napari_isofmm.io.sheets.finding_files import FileFinder, copies_note, data_files, find_images, visible_files
from napari_isofmm.io.sheets.sample_sheet import (
    SHEET_SUFFIXES,
    looks_like_sample_sheet,
    place,
    read_sheet,
    tidy_table,
)

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Meaning = TypeVar("Meaning")

_PART_LABEL = re.compile(r" \((page|channel|row) [^()]*\)$")
_MOST_MISSING_LISTED = 5


@dataclass(frozen=True, eq=False)
class Entry:
    """One sample: its position in the whole table, and its file."""

    table: pd.DataFrame
    index: int
    path: Path

    def cell(self, column: str) -> str:
        """Return the sample's value in a column as text; empty if there is none."""
        return _cell(self.table, self.index, column)

    def choice(self, column: str, meanings: Mapping[str, Meaning], advice: str) -> Meaning:
        """Return what the sample's value in a column means."""
        return _choice(self.table, self.index, column, meanings, advice)

    def error(self, column: str, problem: str) -> InputError:
        """Build an error about the sample's cell in a column."""
        return InputError(f"{place(self.table, self.index, column)}: {problem}")

    @property
    def page(self) -> int | None:
        """The image, volume or spectrum to take from a file that holds several, counted from 1."""
        text = self.cell("page")
        if text and not re.fullmatch("[0-9]{1,9}", text):
            raise self.error("page", f"'{text}' is not a page. Count the pages of a file from 1.")
        return int(text) if text else None


@dataclass(frozen=True, eq=False)
class Listing:
    """The samples to read, all of one `family` of formats."""

    entries: list[Entry]
    family: str
    notes: list[str]

    def samples(self) -> pd.DataFrame:
        """Return the rows to read. Samples that share a file are told apart in their `file` entry."""
        table, kept = self.entries[0].table, [entry.index for entry in self.entries]
        samples = table.iloc[kept].reset_index(drop=True)
        samples.attrs = {}
        if "sheet" in table.attrs:
            samples.attrs = {"sheet": table.attrs["sheet"], "rows": [table.attrs["rows"][index] for index in kept]}
        if "file" in samples:
            shared = samples["file"].duplicated(keep=False)
            samples["file"] = [
                entry.cell("file") + (_part_label(entry) if repeated else "")
                for entry, repeated in zip(self.entries, shared, strict=True)
            ]
        return samples


def list_samples(source: Source, folder: str | os.PathLike[str] | None = None) -> Listing:
    """Read the sheet, leave out what it excludes, and find every file."""
    table, home = _table(source)
    home = (home if folder is None else Path(folder).expanduser()).absolute()
    notes = list(table.attrs["notes"])
    kept = _not_excluded(table, notes)
    find_files = _named_files if "file" in table else _implied_files
    paths = find_files(table, kept, home, notes)
    entries = [Entry(table, index, path) for index, path in zip(kept, paths, strict=True)]
    family = _one_family(entries)
    if family != formats.ARRAY:
        _check_listed_once(entries)
    return Listing(entries, family, notes)


def _cell(table: pd.DataFrame, index: int, column: str) -> str:
    value = table[column].iloc[index] if column in table else None
    if value is None or pd.isna(value):
        return ""
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _choice(table: pd.DataFrame, index: int, column: str, meanings: Mapping[str, Meaning], advice: str) -> Meaning:
    text = _cell(table, index, column)
    key = re.sub(r"(?<=\w)[ _](?=\w)", "-", loose(text))  # "dark spots" means "dark-spots"
    if key not in meanings:
        raise InputError(f"{place(table, index, column)}: '{text}' is not understood as '{column}'. {advice}")
    return meanings[key]


def _table(source: Source) -> tuple[pd.DataFrame, Path]:
    """Return the table, and the folder that its names start from."""
    if isinstance(source, pd.DataFrame):
        return tidy_table(source), Path()
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            "Give a sample sheet, a folder or a DataFrame. For images in memory, use Study(images, samples)."
        )
    path = Path(source).expanduser()
    if path.is_dir():
        sheet = find_sheet(path)
        if sheet is None:
            return _folder_table(path), path
        path = sheet
    elif formats.data_suffix(path.name) not in ("", *SHEET_SUFFIXES):
        raise InputError(f"'{path.name}' is not a sample sheet. Give the sheet that lists it, or its folder.")
    return read_sheet(path), path.parent


def _folder_table(folder: Path) -> pd.DataFrame:
    files = find_images(folder, required=True)
    table = pd.DataFrame({"file": [file.name for file in files]})
    notes = [f"The files were taken from the folder '{folder.absolute().name}', in the order of their names."]
    if copies := sorted(set(data_files(folder)) - set(files)):
        notes.append(copies_note(copies))
    table.attrs["notes"] = notes
    return table


def find_sheet(folder: str | os.PathLike[str]) -> Path | None:
    """Return the sheet that describes a folder's files, or None. Raises `InputError` if several do."""
    folder = Path(folder).expanduser()
    tables = [file for file in visible_files(folder) if file.suffix.lower() in SHEET_SUFFIXES]
    sheets = [table for table in tables if looks_like_sample_sheet(table)]
    if len(sheets) > 1:
        sheets = [sheet for sheet in sheets if _is_filled_in(sheet)] or sheets[:1]
    if not sheets and (files := find_images(folder)) and formats.family(files[0]) in (formats.VOLUME, formats.ARRAY):
        sheets = [table for table in tables if _may_describe(table, files)]
    if len(sheets) > 1:
        names = listing(sheet.name for sheet in sheets)
        raise InputError(f"'{folder}' holds several sample sheets: {names}. Give the one you mean.")
    return sheets[0] if sheets else None


def _is_filled_in(sheet: Path) -> bool:
    with suppress(InputError):
        return bool(read_sheet(sheet).drop(columns="file").notna().any(axis=None))
    return True


def _may_describe(table: Path, files: list[Path]) -> bool:
    """Whether a table with no `file` column could belong to these volumes, or to this array."""
    if formats.family(files[0]) == formats.ARRAY:
        return table.suffix.lower() != ".txt"
    with suppress(InputError):
        return len(read_sheet(table)) == len(files)
    return False


def _not_excluded(table: pd.DataFrame, notes: list[str]) -> list[int]:
    advice = "Write yes to leave the sample out, or leave the cell empty."
    excluded = [_choice(table, index, "exclude", EXCLUDES, advice) for index in range(len(table))]
    if all(excluded):
        raise InputError("The 'exclude' column leaves out every sample. Empty it for the samples to analyse.")
    if any(excluded):
        names = [_cell(table, index, "file") or f"sample {index + 1}" for index, out in enumerate(excluded) if out]
        notes.append(f"Left out by the 'exclude' column: {listing(names)}.")
    return [index for index, out in enumerate(excluded) if not out]


@contextmanager
def _naming_cell(table: pd.DataFrame, index: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place(table, index, 'file')}: {error}") from error


def _named_files(table: pd.DataFrame, kept: list[int], folder: Path, notes: list[str]) -> list[Path]:
    finder = FileFinder(folder)
    paths, missing = [], {}
    for index in kept:
        name = _cell(table, index, "file")
        with _naming_cell(table, index):
            if not name:
                raise InputError("the file name is missing. Fill it in, or delete the row.")
            path = finder.find(name) or finder.find(_PART_LABEL.sub("", name))
        if path is None:
            missing[index] = name
        else:
            paths.append(path)
    if missing:
        (index, name), *others = missing.items()
        shown = listing(other for _, other in others[:_MOST_MISSING_LISTED])
        more = f" Not found either ({len(others)} in all): {shown}." if others else ""
        raise InputError(
            f"{place(table, index, 'file')}: the file '{name}' was not found in '{folder}'.{finder.suggestion(name)}"
            f"{more} Correct the name, or keep the sheet in the folder of the files."
        )
    if finder.left_out:
        notes.append(copies_note(list(dict.fromkeys(finder.left_out))))
    return paths


def _implied_files(table: pd.DataFrame, kept: list[int], folder: Path, notes: list[str]) -> list[Path]:
    """Pair a table that names no files with the one array beside it, or with as many volumes as it has rows."""
    names_files = any(formats.data_suffix(str(value)) for value in table.iloc[0])
    files = [] if names_files else visible_files(folder)
    arrays = [file for file in files if formats.family(file) == formats.ARRAY]
    if len(arrays) == 1:
        return arrays * len(kept)
    files = find_images(folder) if files else []
    if len(files) == len(table) and formats.family(files[0]) == formats.VOLUME:
        table.insert(0, "file", [file.name for file in files])
        notes.append(
            f"The sheet has no 'file' column, so its rows were paired with the volumes in the order of their names, "
            f"from '{files[0].name}' to '{files[-1].name}'. If that is wrong, add a 'file' column."
        )
        return [files[index] for index in kept]
    name = f"'{table.attrs['sheet']}'" if "sheet" in table.attrs else "The table of samples"
    raise InputError(
        f"{name} has no 'file' column; its columns are {listing(table.columns)}. Put the header 'file' above the "
        "names of the image files."
    )


def _one_family(entries: list[Entry]) -> str:
    family = formats.family(entries[0].path)
    for entry in entries:
        if (other := formats.family(entry.path)) != family:
            refuse_foreign_name(entries[0].path)
            refuse_foreign_name(entry.path)
            raise entry.error(
                "file",
                f"'{entry.path.name}' is a {other}, but '{entries[0].path.name}' is a {family}. "
                "List one kind of data in a sheet.",
            )
    return family


def _check_listed_once(entries: list[Entry]) -> None:
    seen: dict[tuple[Path, int, str], Entry] = {}
    for entry in entries:
        pixels = formats.pixel_file(entry.path).resolve()
        first = seen.setdefault((pixels, entry.page or 1, loose(entry.cell("channel"))), entry)
        if first is not entry:
            rows = entry.table.attrs.get("rows")
            where = f"in row {rows[first.index]}" if rows else f"as sample {first.index + 1}"
            raise entry.error(
                "file",
                f"'{entry.cell('file')}' is listed twice: it is also {where}. Correct or delete one of the rows. "
                "If the file holds several images, tell them apart in a 'page' or 'channel' column.",
            )


def _part_label(entry: Entry) -> str:
    parts = [f"{column} {entry.cell(column)}" for column in ("page", "channel", "row") if entry.cell(column)]
    return f" ({', '.join(parts) or f'row {entry.index}'})"
