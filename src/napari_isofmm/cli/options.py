"""The flags that become `Settings`. A flag that is not given leaves its setting alone."""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

from napari_isofmm.analysis.settings import DIGE_MODES, NAMES, PREPARATIONS, THOROUGH, Settings
from napari_isofmm.analysis.storage.migrations import FORMAT_1_METHODS, has_exported_layout, has_format_1_names
from napari_isofmm.cli.summary import say_wrapped
from napari_isofmm.errors import InputError
from napari_isofmm.gels.intensity.preprocessing import BACKGROUNDS, NORMALISATIONS
from napari_isofmm.inference.fitting import METHODS
from napari_isofmm.io.images.polarity import AUTO, POLARITIES
from napari_isofmm.spectra.preprocessing import SCALES
from napari_isofmm.study import KINDS
from napari_isofmm.transforms.choice import TRANSFORMS

_SPECTRUM_FLAGS = ("mz_range", "scale")
_DENSITIES: dict[str, bool | str] = {"yes": True, "true": True, "no": False, "false": False, AUTO: AUTO}


class _Group:
    """A titled group of flags, whose help quotes the defaults of `Settings`."""

    def __init__(self, parser: argparse.ArgumentParser, title: str) -> None:
        self._group = parser.add_argument_group(title)

    def add(self, flag: str, metavar: Any, text: str, **options: Any) -> None:
        default = getattr(Settings, flag.lstrip("-").replace("-", "_"), None)
        if "choices" in options:
            text += ": " + ", ".join(options["choices"])
        if metavar is not None:
            options["metavar"] = metavar
            text += f" (default: {default})" if default not in (None, ()) else ""
        self._group.add_argument(flag, help=text, default=argparse.SUPPRESS, **options)


def add_study_options(parser: argparse.ArgumentParser) -> None:
    """Add the sheet, and the flags that say what is compared and how the images are prepared."""
    parser.add_argument("sheet", type=Path, help="a sample sheet (CSV or xlsx) with a 'file' column")
    add_comparison_options(parser)
    group = _Group(parser, "loading")
    group.add("--folder", "FOLDER", "where the files are, if not beside the sheet")
    group.add("--polarity", "NAME", "how the scans look", choices=POLARITIES)
    group.add("--kind", "NAME", "what the files hold, if it is misjudged", choices=KINDS)
    group.add("--mask", "FILE", "an image that is not 0 where pixels are analysed")
    group.add("--array", "NAME", "which array to take from an .npz file that holds several")
    group.add("--bins", ("TIMES", "MZ"), "the size of the image that an LC-MS run is binned into", nargs=2, type=int)
    add_preparation_options(parser)
    add_running_options(parser)


def add_comparison_options(parser: argparse.ArgumentParser) -> None:
    """Add the model, the contrast and the settings file."""
    group = _Group(parser, "what to compare")
    group.add("--model", "FORMULA", 'such as "group + (1 | animal)"; suggested from the sheet if omitted')
    group.add("--contrast", "TEXT", 'such as "treated - control"; suggested if omitted')
    group.add("--settings", "FILE", "a settings.json, as exported with any results; flags override it", type=Path)


def add_preparation_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags of alignment and preparation."""
    span = {"nargs": 2, "type": int}
    group = _Group(parser, "alignment and preparation")
    group.add("--reference", "GEL", "align to this gel, not to the one that correlates best with the rest")
    group.add("--no-align", None, "the gels are aligned already", dest="align", action="store_false")
    group.add("--leave-out", "GEL", "leave this image out; may be repeated", action="append")
    group.add("--rows", ("START", "STOP"), "crop to these rows of the reference gel", **span)
    group.add("--columns", ("START", "STOP"), "crop to these columns", **span)
    group.add(
        "--density",
        "ANSWER",
        "convert scans of light through Coomassie or silver to optical density: yes (or the flag alone), no, auto",
        type=_density,
        nargs="?",
        const=True,
    )
    group.add("--preparation", "NAME", "how much is done to gels", choices=PREPARATIONS)
    group.add("--background", "NAME", "of gels", choices=BACKGROUNDS)
    group.add("--normalisation", "NAME", "of gels", choices=NORMALISATIONS)
    group.add("--dige", "MODE", "for sheets with 'gel' and 'dye' columns", choices=DIGE_MODES)
    group.add("--standard", "TEXT", "the dye or group of the DIGE internal standard")
    group.add("--mz-range", ("LOW", "HIGH"), "keep this part of each spectrum", nargs=2, type=float)
    group.add("--scale", "NAME", "of spectra", choices=SCALES)
    group.add("--log2", None, "the values are log2 already: fit them as they are", action="store_true")


def add_result_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags of thresholds, markers and the fit."""
    marker = {"nargs": 2, "type": float, "action": "append"}
    group = _Group(parser, "what to flag")
    group.add("--fold-change", "FOLD", "the smallest change of interest", type=float)
    group.add("--delta", "SIZE", "the same as a difference, for values that are not log2", type=float)
    group.add("--fdr", "RATE", "the false discovery rate", type=float)
    group.add("--cost-ratio", "RATIO", "set the threshold from the costs of the two errors instead", type=float)
    group.add("--pi-marker", ("COLUMN", "PI"), "a known pI; give two or more", dest="pi_markers", **marker)
    group.add("--mw-marker", ("ROW", "KDA"), "a known weight; give two or more", dest="mw_markers", **marker)
    group.add("--pick-gel", "GEL", "the gel that will be cut, if not the reference")
    group = _Group(parser, "the fit")
    group.add("--no-batches", None, "never add a batch to the model", dest="allow_for_batches", action="store_false")
    group.add("--method", "NAME", "of fitting", choices=METHODS)
    group.add("--transform", "NAME", "of the images", choices=TRANSFORMS)
    group.add("--energy", "SHARE", "compress: keep this share of each image's energy", type=float)
    group.add("--coefficients", "COUNT", "compress: keep this many coefficients", type=int)
    group.add("--burn-in", "COUNT", "MCMC iterations to discard", type=int)
    group.add("--draws", "COUNT", "MCMC draws to keep", type=int)
    group.add("--thin", "COUNT", "MCMC iterations per draw", type=int)
    group.add("--seed", "NUMBER", "of MCMC", type=int)
    group.add("--residual-by", "COLUMN", "a residual variance for each level of this column")
    group.add("--random-by", "COLUMN", "a subject variance for each level of this column")


def add_running_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that change no result."""
    group = _Group(parser, "running")
    group.add("--threads", "COUNT", "threads to use, if not one per core", type=int)
    group.add("--scheduler", "ADDRESS", "send alignment and fitting to this dask scheduler")
    group.add("--quiet", None, "show no progress", action="store_true")


def settings_from(args: argparse.Namespace, earlier: Settings | None = None) -> Settings:
    """Return the `earlier` settings, changed by the settings file and then by the flags."""
    given, settings = vars(args), earlier or Settings()
    for first, second in (("fold_change", "delta"), ("fdr", "cost_ratio")):
        if first in given and second in given:
            raise InputError(f"Give --{first} or --{second}, not both.".replace("_", "-"))
    if "settings" in given:
        settings = settings.update(**_read_settings(args.settings))
    spectrum = {**settings.spectrum_options, **{name: given[name] for name in _SPECTRUM_FLAGS if name in given}}
    return settings.update(**{name: given[name] for name in NAMES if name in given}, spectrum_options=spectrum)


def _density(answer: str) -> bool | str:
    if answer.casefold() not in _DENSITIES:
        raise argparse.ArgumentTypeError(f"write yes, no or {AUTO} after it, not '{answer}'")
    return _DENSITIES[answer.casefold()]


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
