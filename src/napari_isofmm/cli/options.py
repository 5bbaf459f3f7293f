"""The flags that become `Settings`. A flag that is not given leaves its setting alone."""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

from napari_isofmm.analysis import setting_kinds as kinds
from napari_isofmm.analysis.settings import (
    COMPARING,
    DECLARATIONS,
    FITTING,
    FLAGGING,
    LOADING,
    NAMES,
    PREPARING,
    THOROUGH,
    Settings,
    flag_spelling,
)
from napari_isofmm.analysis.storage.migrations import FORMAT_1_METHODS, has_exported_layout, has_format_1_names
from napari_isofmm.cli.summary import say_wrapped
from napari_isofmm.errors import InputError
from napari_isofmm.io.images.polarity import AUTO
from napari_isofmm.spectra.preprocessing import SCALES

_SPECTRUM_FLAGS = ("mz_range", "scale")
_ANSWERS: dict[str, bool | str] = {"yes": True, "true": True, "no": False, "false": False, AUTO: AUTO}


def add_study_options(parser: argparse.ArgumentParser) -> None:
    """Add the sheet, and the flags that say what is compared and how the images are prepared."""
    parser.add_argument("sheet", type=Path, help="a sample sheet (CSV or xlsx) with a 'file' column")
    add_comparison_options(parser)
    _add_settings(parser, LOADING)
    add_preparation_options(parser)
    add_running_options(parser)


def add_comparison_options(parser: argparse.ArgumentParser) -> None:
    """Add the model, the contrast and the settings file."""
    group = _add_settings(parser, COMPARING)
    text = "a settings.json, as exported with any results; flags override it"
    group.add_argument("--settings", metavar="FILE", type=Path, help=text)


def add_preparation_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags of alignment and preparation."""
    group = _add_settings(parser, PREPARING)
    group.add_argument(
        "--mz-range", metavar=("LOW", "HIGH"), nargs=2, type=float, help="keep this part of each spectrum"
    )
    group.add_argument("--scale", metavar="NAME", choices=SCALES, help=f"of spectra: {', '.join(SCALES)}")


def add_result_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags of thresholds, markers and the fit."""
    _add_settings(parser, FLAGGING)
    _add_settings(parser, FITTING)


def add_running_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that change no result."""
    group = parser.add_argument_group("running", argument_default=argparse.SUPPRESS)
    group.add_argument("--threads", metavar="COUNT", type=int, help="threads to use, if not one per core")
    group.add_argument("--scheduler", metavar="ADDRESS", help="send alignment and fitting to this dask scheduler")
    group.add_argument("--quiet", action="store_true", help="show no progress")


def _add_settings(parser: argparse.ArgumentParser, title: str) -> Any:
    """Add the flag of every setting that declares this group, and return the group."""
    group = parser.add_argument_group(title, argument_default=argparse.SUPPRESS)
    for name, declared in DECLARATIONS.items():
        flag = declared.flag
        if flag is None or flag.group != title:
            continue
        default = getattr(Settings, name)
        keywords, text = _parsing(declared.kind, default) | dict(flag.parsing), flag.help
        if "const" in keywords:  # a yes or no that may be left unsaid
            keywords["type"] = _answer
        if "choices" in keywords:
            text += ": " + ", ".join(keywords["choices"])
        if flag.metavar is not None:
            keywords["metavar"] = flag.metavar
            text += "" if default in (None, ()) else f" (default: {default})"
        group.add_argument(flag_spelling(name), dest=name, help=text, **keywords)
    return group


def _parsing(kind: kinds.Kind, default: Any) -> dict[str, Any]:
    """Return the keywords with which argparse reads a value of this kind."""
    match kind:
        case kinds.Switch():
            return {"action": "store_false" if default else "store_true"}
        case kinds.Choice():
            return {"choices": list(kind.labels)}
        case kinds.Whole():
            return {"type": int}
        case kinds.Number():
            return {"type": float}
    return {}


def settings_from(args: argparse.Namespace, earlier: Settings | None = None) -> Settings:
    """Return the `earlier` settings, changed by the settings file and then by the flags."""
    given, settings = vars(args), earlier or Settings()
    for name, declared in DECLARATIONS.items():
        if name in given and declared.overrides is not None and declared.overrides in given:
            raise InputError(f"Give {flag_spelling(declared.overrides)} or {flag_spelling(name)}, not both.")
    if "settings" in given:
        settings = settings.update(**_read_settings(args.settings))
    spectrum = {**settings.spectrum_options, **{name: given[name] for name in _SPECTRUM_FLAGS if name in given}}
    return settings.update(**{name: given[name] for name in NAMES if name in given}, spectrum_options=spectrum)


def _answer(answer: str) -> bool | str:
    if answer.casefold() not in _ANSWERS:
        raise argparse.ArgumentTypeError(f"write yes, no or {AUTO} after it, not '{answer}'")
    return _ANSWERS[answer.casefold()]


def _read_settings(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
        text = content.decode(json.detect_encoding(content))
        values = json.loads(text)
    except (OSError, ValueError) as error:
        raise InputError(f"The settings in '{path}' cannot be read: {error}.") from error
    if not isinstance(values, dict):
        raise InputError(f"""'{path}' must hold settings by name, such as {{"fdr": 0.05}}.""")
    if not has_format_1_names(values):
        return values
    methods = json.dumps(FORMAT_1_METHODS).strip("{}")
    if has_exported_layout(text):
        say_wrapped(
            f"'{path}' was exported by an earlier version, so that version's methods are kept, unless a flag sets "
            f'them: {methods}. For the present methods, add this to the file: "preparation": "{THOROUGH}".',
            "- ",
        )
        return FORMAT_1_METHODS | values
    say_wrapped(
        f"'{path}' names no methods, so it changes none. If it was copied from the results of an earlier version, "
        f"add these to repeat them: {methods}.",
        "- ",
    )
    return values
