"""Write a file so that no reader ever meets half of it."""

from __future__ import annotations

import errno
import glob
import os
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from napari_isofmm.errors import InputError

_ABANDONED_AFTER = 600  # seconds
_TAG_BYTES = 4  # of the random tag in an unfinished file's name
_REMEDIES: dict[int | None, str] = {
    errno.ENOSPC: "Free some space",
    errno.ENOENT: "Create its folder",
    errno.ENOTDIR: "Create its folder",
}


@contextmanager
def replacing(path: Path, *, durable: bool = True) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of `path` only once it is whole; if `durable`, also after a power cut."""
    partial = path.with_name(f".{path.name}.{secrets.token_hex(_TAG_BYTES)}.part")
    try:
        _remove_abandoned_parts(path)
        with partial.open("xb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        remedy = _REMEDIES.get(error.errno, "Close any program that has it open")
        raise InputError(
            f"'{path}' could not be written: {error.strerror or error}. {remedy}, or choose another place. "
            "Any earlier file of that name is unchanged."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def is_abandoned(path: Path) -> bool:
    """Whether an unfinished file or folder has lain untouched so long that its writer must have been killed."""
    try:
        return all(time.time() - each.stat().st_mtime > _ABANDONED_AFTER for each in (path, *path.rglob("*")))
    except OSError:
        return False


def _remove_abandoned_parts(path: Path) -> None:
    any_tag = "[0-9a-f][0-9a-f]" * _TAG_BYTES
    for part in path.parent.glob(f".{glob.escape(path.name)}.{any_tag}.part"):
        if is_abandoned(part):
            with suppress(OSError):
                part.unlink()
