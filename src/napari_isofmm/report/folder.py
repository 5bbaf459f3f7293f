"""Write results into a folder, and lose nothing that is in it."""

from __future__ import annotations

import itertools
import os
import secrets
import shutil
import time
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from enum import Enum
from fnmatch import fnmatchcase
from pathlib import Path

from napari_isofmm.errors import InputError, IsofmmWarning, listing
from napari_isofmm.io.atomic import is_abandoned
from napari_isofmm.permissions import can_write_in
from napari_isofmm.progress import Progress
from napari_isofmm.report.manifest import Entry, Origin, file_digest, read_manifest, write_manifest

SET_ASIDE = "set-aside"  # the sub-folder that takes earlier files, in a dated folder for each occasion
_STAGING = ".isofmm-writing-"
_EXPLANATION = "why.txt"
_NUMBERED = ("pick_*", "*.isofmm")  # what it takes to tell which plug came from which spot


class Reason(Enum):
    """Why an earlier file is kept, and neither replaced nor left among the new results."""

    OTHER_STUDY = "From another study"
    OTHER_COMPARISON = "From another comparison, model or choice of samples"
    HAND_WORK = "Made with edits that the new results lack"
    RENUMBERED = "With other pick numbers or wells, which still hold for any gel that was cut by them"
    EDITED = "Changed since isofmm wrote them"
    UNCHECKED = "From an earlier version of isofmm, which kept no record of their study or of changes to them"
    FOREIGN = "Not written by isofmm"


@dataclass(frozen=True)
class Delivery:
    """A set of results on its way into a folder.

    Attributes
    ----------
    folder
        Where they go.
    names
        Every file that may be written, as a relative path with ``/``, or a pattern such as ``"figures/*"``.
        Earlier files of these names never stay, so that the results of two runs do not mix.
    origin
        What the results were computed from.
    inputs
        The files that they were computed from, which are never moved.
    has_report
        Whether they speak for the whole folder. Other analyses' results then stay only if they are of the same
        study and comparison.
    """

    folder: Path
    names: Collection[str]
    origin: Origin
    inputs: Collection[Path] = ()
    has_report: bool = False


def check_folder(folder: Path, names: Collection[str], inputs: Iterable[Path] = ()) -> None:
    """Refuse a folder in which writing `names` would replace an input, or a file that is not ours."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"'{folder}' is a file. Give a folder for the results.")
    nearest = folder.absolute()
    while not nearest.exists() and nearest != nearest.parent:
        nearest = nearest.parent
    if not can_write_in(nearest):
        raise InputError(f"Nothing can be written to '{nearest}'. Choose another folder for the results.")
    ours = read_manifest(folder)
    present = [name for name in dict.fromkeys([*names, *ours]) if _is_among(name, names) and _exists(folder / name)]
    if read := _inputs_among(present, folder, inputs):
        raise InputError(f"The results would replace the input {listing(read)} in '{folder}'. Choose another folder.")
    if foreign := [name for name in present if name not in ours]:
        raise InputError(
            f"'{folder}' holds {listing(foreign)}, which isofmm did not write and would replace. "
            "Choose another folder, or move them away."
        )


def to_set_aside(delivery: Delivery, progress: Progress | None = None) -> dict[str, Reason]:
    """Return the earlier results that `output_folder` would set aside, and why. Nothing is changed."""
    earlier = read_manifest(delivery.folder)
    inputs = _inputs_among(earlier, delivery.folder, delivery.inputs)
    reasons = {name: _reason(name, entry, delivery, progress or Progress()) for name, entry in earlier.items()}
    return {name: reason for name, reason in reasons.items() if reason is not None and name not in inputs}


def explain(reasons: Mapping[str, Reason]) -> str:
    """Name the files, in a line for each reason. Those in sub-folders are many and minor, so they come last."""
    in_order = sorted(reasons, key=lambda name: (len(Path(name).parts), name))
    groups = {reason: [name for name in in_order if reasons[name] is reason] for reason in Reason}
    return "\n".join(f"{reason.value}: {listing(names)}." for reason, names in groups.items() if names)


@contextmanager
def output_folder(delivery: Delivery, progress: Progress | None = None) -> Iterator[Path]:
    """Yield an empty folder to fill, and move its files and sub-folders into place once all are written.

    An earlier result is replaced only if it is untouched, and of the same study and comparison. Otherwise it is
    set aside, with a warning that names it.
    """
    folder = delivery.folder
    check_folder(folder, delivery.names, delivery.inputs)
    # Not tempfile.mkdtemp: on Windows, files made in its folder stay readable by their owner alone (CPython 118486).
    staging = folder / f"{_STAGING}{secrets.token_hex(4)}"
    new = staging / "new"
    try:
        for abandoned in filter(is_abandoned, folder.glob(f"{_STAGING}*")):
            shutil.rmtree(abandoned, ignore_errors=True)
        new.mkdir(parents=True)
        yield new
        _move_in(new, delivery, progress or Progress(), bin_folder=staging / "replaced")
    except OSError as error:
        raise InputError(
            f"The results could not be written to '{folder}': {error.strerror or error}. Check that the disk has "
            "room and that no other program has the earlier results open, or choose another folder."
        ) from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _reason(name: str, entry: Entry | None, delivery: Delivery, progress: Progress) -> Reason | None:
    """Say why an earlier result must be set aside; None if it may be replaced, or may stay."""
    gives_way = _is_among(name, delivery.names)
    if not (gives_way or delivery.has_report):
        return None
    if entry is None:
        return Reason.UNCHECKED
    if entry.origin.study != delivery.origin.study:
        return Reason.OTHER_STUDY
    if not entry.origin.compares_as(delivery.origin):
        return Reason.OTHER_COMPARISON
    if not set(entry.origin.hand_work) <= set(delivery.origin.hand_work):
        return Reason.HAND_WORK
    if not gives_way:
        return None
    if _is_among(name, _NUMBERED) and not entry.origin.numbers_as(delivery.origin):
        return Reason.RENUMBERED
    try:
        return None if file_digest(delivery.folder / name, progress) == entry.digest else Reason.EDITED
    except OSError:  # what cannot be read cannot be shown to be untouched
        return Reason.EDITED


def _move_in(new: Path, delivery: Delivery, progress: Progress, *, bin_folder: Path) -> None:
    folder = delivery.folder
    written = sorted(path.relative_to(new).as_posix() for path in new.rglob("*") if path.is_file())
    if undeclared := [name for name in written if not _is_among(name, delivery.names)]:
        raise ValueError(f"{listing(undeclared)} must be among the delivery's names, or it would never be cleared.")
    entries = {name: Entry(file_digest(new / name, progress), delivery.origin) for name in written}

    earlier, reasons = read_manifest(folder), to_set_aside(delivery, progress)
    # These match a pattern, or appeared while the results were being written, so `check_folder` did not see them.
    reasons |= {name: Reason.FOREIGN for name in written if name not in earlier and _exists(folder / name)}
    replaced = [name for name in earlier if _is_among(name, delivery.names) and name not in reasons]
    staying = {name: entry for name, entry in earlier.items() if name not in reasons and name not in replaced}
    aside = _unused_dated_folder(folder / SET_ASIDE)

    # Windows does not move a table that is open in Excel. Every earlier file then goes back to its place.
    with ExitStack() as undo:
        undo.callback(_remove_empty_folders, folder, [aside / name for name in reasons])
        for names, destination in ((reasons, aside), (replaced, bin_folder)):
            for name in names:
                _move(folder / name, destination / name)
                undo.callback(_move, destination / name, folder / name)
        for name in written:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write_manifest(folder, staying | entries)
        undo.pop_all()
    for name in written:
        _move(new / name, folder / name)
    _remove_empty_folders(folder, [folder / name for name in earlier])
    if reasons:
        with suppress(OSError), (aside / _EXPLANATION).open("x", encoding="utf-8") as note:
            note.write(f"These files made way for new results.\n{explain(reasons)}\n")
        warnings.warn(f"Earlier files were moved to '{aside}'.\n{explain(reasons)}", IsofmmWarning, stacklevel=2)


def _is_among(name: str, patterns: Iterable[str]) -> bool:
    return any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)


def _exists(path: Path) -> bool:
    return os.path.lexists(path)  # a broken link also takes up the name


def _inputs_among(names: Collection[str], folder: Path, inputs: Iterable[Path]) -> list[str]:
    if not names:  # resolving thousands of scans on a network drive is slow
        return []
    sources = {path.resolve() for path in inputs}
    return [name for name in names if (folder / name).resolve() in sources]


def _unused_dated_folder(parent: Path) -> Path:
    now = time.strftime("%Y-%m-%d_%H%M%S")
    names = itertools.chain([now], (f"{now}-{number}" for number in itertools.count(2)))
    return next(parent / name for name in names if not _exists(parent / name))


def _move(source: Path, destination: Path) -> None:
    destination.parent.mkdir(parents=True, exist_ok=True)
    source.replace(destination)


def _remove_empty_folders(top: Path, files: Iterable[Path]) -> None:
    """Remove those folders between `top` and `files` that hold nothing."""
    for file in files:
        for parent in file.relative_to(top).parents[:-1]:
            with suppress(OSError):
                (top / parent).rmdir()
