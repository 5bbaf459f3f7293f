"""What the workbench remembers between uses, in a small file beside napari's own settings."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

from napari.settings import get_settings

from napari_isofmm.analysis.settings import Settings
from napari_isofmm.errors import InputError

# Habits of a lab. A crop, a reference gel, a polarity or optical density belongs to one study, and would harm the next.
HABITS = {
    "background": "background",
    "normalisation": "normalisation",
    "gel_options": "preparation options",
    "spot_options": "spot options",
    "spectrum_options": "spectrum options",
    "method": "method",
    "transform": "transform",
    "energy": "compression",
    "burn_in": "burn-in",
    "draws": "draws",
    "thin": "thinning",
    "fold_change": "fold change",
    "fdr": "FDR",
}
_CROP = "mz_range"  # of spectra: it sits among their options, but is no habit


def location() -> Path | None:
    """Return the file, or None where napari itself keeps no settings."""
    path = get_settings().config_path
    return Path(path).with_name("isofmm.json") if path else None


def recall(key: str, default: Any) -> Any:
    """Return what was stored under `key`, if it is of the same type as `default`."""
    value = _read().get(key)
    return value if isinstance(value, type(default)) else default


def remember(**values: Any) -> None:
    """Store values. A folder that cannot be written costs only the convenience."""
    path, stored = location(), _read()
    if path is not None and json.loads(json.dumps(stored | values)) != stored:
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(stored | values, indent=1), encoding="utf-8")


def habits_of(settings: Settings) -> dict[str, Any]:
    """Return the settings that are worth carrying to another study, where they differ from the defaults."""
    options = {key: value for key, value in settings.spectrum_options.items() if key != _CROP}
    changed = settings.update(spectrum_options=options).to_dict()
    return {name: changed[name] for name in HABITS if isinstance(changed.get(name), str | int | float | dict)}


def without_habits(settings: Settings) -> dict[str, Any]:
    """Return the changes that bring all habits back to their defaults."""
    crop = {key: value for key, value in settings.spectrum_options.items() if key == _CROP}
    return {name: getattr(Settings(), name) for name in habits_of(settings)} | {"spectrum_options": crop}


def differ_beyond_habits(first: Settings, second: Settings) -> bool:
    """Return whether settings differ in anything that belongs to one study."""
    crops = [each.spectrum_options.get(_CROP) for each in (first, second)]
    own = (each.name for each in fields(Settings) if each.name not in HABITS)
    return crops[0] != crops[1] or any(getattr(first, name) != getattr(second, name) for name in own)


def usual_settings() -> Settings:
    """Return the defaults, with the remembered habits that are still valid."""
    settings = Settings()
    for name, value in recall("settings", {}).items():
        if name in HABITS:
            with suppress(InputError, TypeError):
                settings = settings.update(**{name: value})
    return settings


def _read() -> dict[str, Any]:
    path = location()
    try:
        stored = json.loads(path.read_text(encoding="utf-8")) if path else {}
    except (OSError, ValueError):
        return {}
    return stored if isinstance(stored, dict) else {}
