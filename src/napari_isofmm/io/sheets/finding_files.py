"""Finding data files: in a folder, and from the names that people type in a sheet."""

from __future__ import annotations

import difflib
import os
import re
from collections import defaultdict
from pathlib import Path

from napari_isofmm.errors import InputError, listing
from napari_isofmm.io import formats
from napari_isofmm.io.foreign import commonest_foreign, refuse_foreign_name
from napari_isofmm.io.sheets.cells import loose
from napari_isofmm.io.spectra.text_files import looks_like_spectrum

_MOST_NEIGHBOURS_COMPARED = 2000
_FULL_PATH = re.compile(r"[\\/~]|[A-Za-z]:")  # on any system


def find_images(folder: str | os.PathLike[str], *, required: bool = False) -> list[Path]:
    """List a folder's `data_files`, with one file for each scan that was saved in several formats."""
    folder = Path(folder).expanduser()
    copies = defaultdict(list)
    for file in data_files(folder):
        copies[formats.bare_name(file.name)].append(file)
    if required and not copies:
        advice = commonest_foreign(sorted(folder.iterdir())) or "Choose the folder that holds them."
        raise InputError(f"There are no gel images, spectra or volumes to read in '{folder}'. {advice}")
    return [formats.preferred(files) for files in copies.values()]


def data_files(folder: Path) -> list[Path]:
    """List a folder's gel scans in natural order or, if it has none, its volumes, spectra or arrays."""
    files = [file for file in visible_files(folder) if _has_data_name(file) and not _is_mask(file)]
    for family in (formats.PICTURE, formats.VOLUME, formats.SPECTRUM, formats.ARRAY):
        if found := [file for file in files if formats.family(file) == family and not _is_other_text(file)]:
            return found
    return []


def copies_note(left_out: list[Path]) -> str:
    """Say which files were taken for copies of others."""
    names = listing(file.name for file in left_out)
    return f"Left out as copies, in another format, of files that were read: {names}. A sheet can name any in full."


def visible_files(folder: Path) -> list[Path]:
    """List a folder's files, without hidden ones and Office's lock files, so that gel2 comes before gel10."""
    try:
        files = [file for file in folder.iterdir() if not file.name.startswith((".", "~$")) and file.is_file()]
    except OSError as error:
        raise InputError(f"The folder '{folder}' cannot be opened ({error.strerror}). Check its name.") from error
    return sorted(files, key=_natural_order)


def _natural_order(file: Path) -> tuple[list[int | str], str]:
    parts = re.split("([0-9]+)", formats.bare_name(file.name).casefold())
    return [int(part) if part.isascii() and part.isdigit() else part for part in parts], file.name


def _has_data_name(file: Path) -> bool:
    return formats.data_suffix(file.name) not in ("", *formats.DESCRIPTION_SUFFIXES)


def _is_mask(file: Path) -> bool:
    return loose(formats.bare_name(file.name)) == "mask"


def _is_other_text(file: Path) -> bool:
    """Whether a file is text but no spectrum, such as a sheet or a scanner's log."""
    return file.suffix.lower() in formats.TEXT_SUFFIXES and not looks_like_spectrum(file)


def _are_copies(files: list[Path]) -> bool:
    """Whether these are an instrument's own file and its exports."""
    kinds = {(file.parent, formats.bare_name(file.name), formats.family(file)) for file in files}
    has_native = any(formats.data_suffix(file.name) in formats.NATIVE_SUFFIXES for file in files)
    return len(kinds) == 1 and has_native and all(map(_has_data_name, files))


class FileFinder:
    """Finds the files that a sheet names, whichever computer it was typed on.

    `left_out` collects the copies that were passed over where a name had no extension.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.left_out: list[Path] = []
        self._listings: dict[Path, dict[str, list[Path]]] = {}

    def find(self, name: str) -> Path | None:
        """Return the file called `name`, or None. Raises `InputError` if it could be several.

        Letter case and a missing extension are forgiven. A full path that leads nowhere is looked for in the
        sheet's folder, with fewer and fewer of its own folders.
        """
        name = name.strip('"')  # Windows adds quotes to a copied path
        if os.path.isfile(exact := self.folder / os.path.expanduser(name)):  # noqa: PTH111, PTH113 - never raise
            return exact
        parts = [part for part in re.split(r"[\\/]", name) if part not in ("", ".")]
        starts = [(self.folder, parts)]
        if _FULL_PATH.match(name):
            starts += [(self.folder, parts[skipped:]) for skipped in range(1, len(parts))]
        if Path(name).is_absolute():
            starts.insert(0, (Path(name).parent, parts[-1:]))
        if os.path.isdir(exact):  # noqa: PTH112 - never raises
            refuse_foreign_name(exact)  # some instruments save a run as a folder
        for folder, rest in starts:
            found = self._walk(folder, rest)
            if len(found) > 1 and _are_copies(found):
                chosen = formats.preferred(found)
                self.left_out += [file for file in found if file != chosen]
                return chosen
            if len(found) > 1:
                raise InputError(f"'{name}' could be {listing(file.name for file in found)}. Write the name in full.")
            if found:
                return found[0]
        return None

    def suggestion(self, name: str) -> str:
        """Offer the nearest name in the folder."""
        names = sorted({file.name for files in self._listing(self.folder).values() for file in files})
        close = difflib.get_close_matches(re.split(r"[\\/]", name)[-1], names[:_MOST_NEIGHBOURS_COMPARED], n=1)
        return f" The nearest name there is '{close[0]}'." if close else ""

    def _walk(self, folder: Path, parts: list[str]) -> list[Path]:
        if not parts:
            return []
        first, *rest = parts
        found = [folder / first] if first == ".." else self._listing(folder).get(loose(first), [])
        found = [path for path in found if path.is_dir() == bool(rest)]
        found = [path for path in found if path.name == first] or found
        return [file for inner in found for file in self._walk(inner, rest)] if rest else found

    def _listing(self, folder: Path) -> dict[str, list[Path]]:
        """Index a folder by each name that would be accepted for its entries."""
        if folder not in self._listings:
            index = self._listings[folder] = defaultdict(list)
            try:
                entries = sorted(folder.iterdir())
            except (OSError, ValueError):
                entries = []
            for path in entries:
                index[loose(path.name)].append(path)
                if _has_data_name(path) and not _is_other_text(path):
                    index[loose(formats.bare_name(path.name))].append(path)
        return self._listings[folder]
