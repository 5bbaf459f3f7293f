"""Keep unsaved edits in a small file, so that a crash loses nothing that was typed or drawn."""

from __future__ import annotations

import json
import secrets
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import pandas as pd

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.settings import Settings
from napari_isofmm.analysis.state import ready
from napari_isofmm.errors import InputError
from napari_isofmm.io.atomic import replacing
from napari_isofmm.plugin.state import preferences
from napari_isofmm.plugin.state.origin import Origin


class Autosave:
    """The file for one study's unsaved edits. A folder that cannot be written costs only the recovery."""

    def __init__(self) -> None:
        self.path: Path | None = None

    def write(self, analysis: Analysis, origin: Origin | None, saved_as: Path | None) -> None:
        """Store the settings, where the images came from, and any saved analysis that holds these very images."""
        if (folder := _folder()) is None:
            return
        self.path = self.path or folder / f"{secrets.token_hex(8)}.json"
        files = None if origin is None else origin.files
        record: dict[str, Any] = {
            "names": ready(analysis.loaded).names,
            "source": Settings(samples=files).samples if isinstance(files, pd.DataFrame) else files,  # type: ignore[arg-type]
            "folder": None if origin is None else origin.folder,
            "saved_as": None if saved_as is None else str(saved_as),
            "settings": analysis.settings.to_dict(),
        }
        if not isinstance(record["settings"].get("transform"), str | dict):
            record["settings"].pop("transform", None)  # a script's own object
        with suppress(OSError, InputError):
            folder.mkdir(parents=True, exist_ok=True)
            with replacing(self.path, durable=False) as file:
                file.write(json.dumps(record, default=str).encode())

    def delete(self) -> None:
        """Remove the file, if there is one."""
        if self.path is not None:
            with suppress(OSError):
                self.path.unlink()


@dataclass(frozen=True, eq=False)
class LostEdits:
    """What an `Autosave` left behind."""

    path: Path
    time: datetime
    names: list[str]
    source: str | pd.DataFrame | None
    folder: str | None
    saved_as: Path | None
    settings: Settings

    @property
    def title(self) -> str:
        """The study, as its user would know it."""
        if self.saved_as is not None:
            return self.saved_as.name
        if isinstance(self.source, str):
            return "/".join(Path(self.source).parts[-2:])
        return f"{self.names[0]} and {len(self.names) - 1} more"

    def discard(self) -> None:
        """Remove the file."""
        with suppress(OSError):
            self.path.unlink()


def latest_lost_edits(loaded_names: list[str], *, apart_from: Path | None) -> LostEdits | None:
    """Return the newest edits whose images can be read again, or are those that are loaded."""
    folder = _folder()
    found = [] if folder is None else [_read(path) for path in folder.glob("*.json") if path != apart_from]
    usable = [
        edits
        for edits in found
        if edits is not None and (edits.source is not None or edits.saved_as or edits.names == loaded_names)
    ]
    return max(usable, key=lambda edits: edits.time, default=None)


def _folder() -> Path | None:
    beside = preferences.location()
    return None if beside is None else beside.with_name("isofmm-unsaved")


def _read(path: Path) -> LostEdits | None:
    """Return a file's edits, or None if it is damaged or of a later version."""
    try:
        record: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
        source, saved_as = record["source"], record["saved_as"]
        return LostEdits(
            path,
            datetime.fromtimestamp(path.stat().st_mtime),
            [str(name) for name in record["names"]],
            source if isinstance(source, str | None) else pd.DataFrame(source),
            record["folder"],
            None if saved_as is None else Path(saved_as),
            Settings().update(**record["settings"]),
        )
    except (OSError, ValueError, TypeError, KeyError, InputError):
        return None
