"""Find out whether a folder can be written to, in a way that also holds on Windows."""

from __future__ import annotations

import secrets
from contextlib import suppress
from pathlib import Path


def can_write_in(folder: Path) -> bool:
    """Whether a file can be made in `folder`, found by making one.

    On Windows, `os.access` ignores access control lists. `tempfile` relies on it, and so retries a forbidden folder
    two billion times (CPython issue 66305). Call this before `tempfile`, or anything that uses it, is given a folder.
    """
    trial = folder / f".isofmm-trial-{secrets.token_hex(4)}"
    try:
        trial.open("xb").close()
    except OSError:
        return False
    with suppress(OSError):
        trial.unlink()
    return True
