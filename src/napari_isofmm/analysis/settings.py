"""The settings that script, dock and command line share. Each is declared here once, and read by one step."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from napari_isofmm.analysis import setting_kinds as kinds
from napari_isofmm.analysis.review.record import CUTTER_MM, check_picks
from napari_isofmm.analysis.setting_kinds import Control, Declaration, Flag, setting
from napari_isofmm.errors import check_choice
from napari_isofmm.gels.cleaning.record import Runs
from napari_isofmm.gels.intensity.preprocessing import (
    BACKGROUNDS,
    DEFAULT_BACKGROUND,
    DEFAULT_NORMALISATION,
    NORMALISATIONS,
)
from napari_isofmm.inference.contrast import FDR, FOLD_CHANGE
from napari_isofmm.inference.mcmc.posterior import BURN_IN, DRAWS, THIN
from napari_isofmm.inference.methods import DEFAULT_METHOD, METHODS, check_compression
from napari_isofmm.io.images.density import check_density
from napari_isofmm.io.images.polarity import AUTO, POLARITIES
from napari_isofmm.study import KINDS
from napari_isofmm.transforms.choice import TRANSFORMS
from napari_isofmm.transforms.wavelet import Wavelet

THOROUGH, BASIC, PUBLISHED = PREPARATIONS = ("thorough", "basic", "published")

BY_PROTEIN, BY_PIXEL = "proteins", "pixels"
ALL_PAIRS = "all pairs"

# The groups of flags.
COMPARING, LOADING, PREPARING = "what to compare", "loading", "alignment and preparation"
FLAGGING, FITTING = "what to flag", "the fit"

Pairs = tuple[tuple[float, float], ...]
Markers = tuple[tuple[float, ...], ...]


def _choice(noun: str, names: tuple[str, ...], *, takes_objects: bool = False, **labels: str) -> kinds.Choice:
    return kinds.Choice(noun, {name: labels.get(name, name.capitalize()) for name in names}, takes_objects)


_DIGE = kinds.Choice(
    "DIGE mode",
    {"auto": "Judge from the sheet", "ratio": "Ratios to the standard", "paired": "Paired dyes", "off": "Not DIGE"},
)
_METHOD = kinds.Choice("method", {name: method.label for name, method in METHODS.items()})
_TRANSFORM = _choice(
    "transform",
    TRANSFORMS,
    takes_objects=True,
    rectangular="Rectangular wavelet",
    pca="Principal components",
    identity="None",
)
_POSITIVE = kinds.Number(lambda value: value > 0, "above 0")
_TWO_WHOLE_NUMBERS = {"type": int, "nargs": 2}
_MARKER = {"type": float, "nargs": 2, "action": "append"}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything that decides an analysis, as plain values.

    Positions are zero-based pixels of the reference gel before any crop. Lists and arrays become tuples.

    Attributes
    ----------
    folder, polarity, density, kind, mask, array, bins
        Passed to `load`. The mask is the path of an image.
    align, reference, landmarks
        Whether gels are aligned, to which gel, and ``{gel: [[reference point, gel's point], ...]}``.
    samples
        ``{column: values}`` that replaces the loaded sheet, for edits made after loading.
    leave_out
        Names of images to drop. They stay in the quality table.
    rows, columns, exclude
        The crop, as ``(start, stop)``, and polygons to ignore.
    preparation
        ``"thorough"`` refines the alignment, cleans the gels and evens them out. ``"basic"`` does none of these.
        ``"published"`` is basic, with the background and normalisation of Morris et al. (2011).
    painted, restored
        ``{gel: [(row, first column, column after the last), ...]}``: pixels of single gels to leave out, and
        pixels that cleaning must leave as they were scanned.
    log2
        The values are log2 already: they are fitted as they are, and fold changes apply.
    background, normalisation
        Passed to `preprocess`.
    dige, standard
        ``"ratio"`` to the internal standard, ``"paired"`` dyes, ``"off"``, or ``"auto"`` to judge from the
        sheet; and the standard's dye.
    gel_options, spectrum_options, spot_options
        Further keywords for `preprocess`, `preprocess_spectra` and `pinnacle`.
    points
        Spot positions that replace those Pinnacle detects. A third number is the spot's own.
    model, contrast
        Suggested from the sheet when None. The contrast may also be a list of contrasts, ``"all pairs"``, or a question
        such as ``"any time"``.
    count
        What the false discovery rate of gels counts: ``"proteins"``, or ``"pixels"`` as in Morris et al. (2011).
    infer_design
        Whether those suggestions, and the DIGE standard, come from the sheet's structure and the gels' likeness.
        Otherwise they come from a few usual names, as in analyses that were saved in format 1.
    allow_for_batches
        Whether a column of the sheet that explains much of the gels' variation joins the model, where that is safe.
    method, transform, energy, coefficients, burn_in, draws, thin, seed, residual_by, random_by
        Passed to `fit`.
    fold_change, delta
        The smallest change of interest. `delta`, in the units of the values, takes precedence.
    fdr, cost_ratio
        How the probability threshold is chosen. `cost_ratio` takes precedence.
    pi_markers, mw_markers
        ``(column, pI)`` and ``(row, kDa)`` of known positions; two or more of either add a column to the tables.
        A third number is the marker's other coordinate, which only says where the workbench draws it.
    pick_gel
        The gel that will be cut. By default the reference.
    picks
        The numbered places, with the user's verdicts, comments, additions, identifications and moved cuts.
        `Analysis.review`, `add_pick` and `identify` write them.
    cutter_mm, pixel_mm
        The diameter of the cutter; and the size of a pixel on the scan of `pick_gel`, in place of what its file says.

    Raises
    ------
    InputError
        If a value is of the wrong kind. What depends on the study is checked once that is loaded, before any slow step.

    Examples
    --------
    >>> import napari_isofmm as iso
    >>> iso.Settings(fold_change=2).update(fdr=0.05)
    Settings(fold_change=2, fdr=0.05)
    """

    folder: str | None = setting(
        None, kinds.Text(), Flag(LOADING, "FOLDER", "where the files are, if not beside the sheet")
    )
    polarity: str = setting(
        AUTO, kinds.Kind(), Flag(LOADING, "NAME", "how the scans look", parsing={"choices": POLARITIES})
    )
    density: bool | str = setting(
        AUTO,
        kinds.Checked(check_density),
        Flag(
            PREPARING,
            "ANSWER",
            "convert scans of light through Coomassie or silver to optical density: yes (or the flag alone), no, auto",
            parsing={"nargs": "?", "const": True},
        ),
        chooses_method=True,
    )
    kind: str | None = setting(
        None, kinds.Kind(), Flag(LOADING, "NAME", "what the files hold, if it is misjudged", parsing={"choices": KINDS})
    )
    mask: str | None = setting(
        None, kinds.Text(), Flag(LOADING, "FILE", "an image that is not 0 where pixels are analysed")
    )
    array: str | None = setting(
        None, kinds.Kind(), Flag(LOADING, "NAME", "which array to take from an .npz file that holds several")
    )
    bins: tuple[int, int] | None = setting(
        None,
        kinds.Kind(),
        Flag(LOADING, ("TIMES", "MZ"), "the size of the image that an LC-MS run becomes", parsing=_TWO_WHOLE_NUMBERS),
    )

    align: bool = setting(True, kinds.Switch(), Flag(PREPARING, None, "the gels are aligned already", "--no-align"))
    reference: str | None = setting(
        None, kinds.Text(), Flag(PREPARING, "GEL", "align to this gel, not to the one that best matches the rest")
    )
    landmarks: Mapping[str, tuple[Pairs, ...]] = setting({}, kinds.Dictionary())

    samples: Mapping[str, tuple[Any, ...]] = setting({}, kinds.Dictionary())
    leave_out: tuple[str, ...] = setting(
        (),
        kinds.names("the images'"),
        Flag(PREPARING, "GEL", "leave this image out; may be repeated", parsing={"action": "append"}),
    )
    rows: tuple[int, int] | None = setting(
        None,
        kinds.Span(),
        Flag(PREPARING, ("START", "STOP"), "crop to these rows of the reference gel", parsing=_TWO_WHOLE_NUMBERS),
    )
    columns: tuple[int, int] | None = setting(
        None, kinds.Span(), Flag(PREPARING, ("START", "STOP"), "crop to these columns", parsing=_TWO_WHOLE_NUMBERS)
    )
    exclude: tuple[Pairs, ...] = setting((), kinds.Kind())
    preparation: str = setting(
        THOROUGH,
        _choice("preparation", PREPARATIONS),
        Flag(PREPARING, "NAME", "how much is done to gels"),
        chooses_method=True,
    )
    painted: Mapping[str, Runs] = setting({}, kinds.PixelRuns())
    restored: Mapping[str, Runs] = setting({}, kinds.PixelRuns())
    log2: bool = setting(
        False, kinds.Switch(), Flag(PREPARING, None, "the values are log2 already: fit them as they are")
    )
    background: str = setting(
        DEFAULT_BACKGROUND, _choice("background", BACKGROUNDS), Flag(PREPARING, "NAME", "of gels")
    )
    normalisation: str = setting(
        DEFAULT_NORMALISATION, _choice("normalisation", NORMALISATIONS), Flag(PREPARING, "NAME", "of gels")
    )
    dige: str = setting(
        AUTO,
        _DIGE,
        Flag(PREPARING, "MODE", "for sheets with 'gel' and 'dye' columns"),
        Control("DIGE", "For several dyes on one gel. The sheet then needs a 'gel' and a 'dye' column."),
    )
    standard: str | None = setting(
        None, kinds.Text(), Flag(PREPARING, "TEXT", "the dye or group of the DIGE internal standard")
    )
    gel_options: Mapping[str, Any] = setting({}, kinds.Dictionary())
    spectrum_options: Mapping[str, Any] = setting({}, kinds.Dictionary())

    spot_options: Mapping[str, Any] = setting({}, kinds.Dictionary())
    points: Markers | None = setting(None, kinds.pairs("row, column", longest=3))

    model: str | None = setting(
        None,
        kinds.Text(),
        Flag(COMPARING, "FORMULA", 'such as "group + (1 | animal)"; suggested from the sheet if omitted'),
    )
    infer_design: bool = setting(
        True,
        kinds.Switch(),
        Flag(COMPARING, None, "suggest the model and contrast from a few usual names alone", "--by-names"),
        chooses_method=True,
    )
    allow_for_batches: bool = setting(
        True,
        kinds.Switch(),
        Flag(FITTING, None, "never add a batch to the model", "--no-batches"),
        Control(
            "Allow for batches",
            "If a column of the sheet, such as the day of the run, explains much of the gels' variation, add it to the "
            "model where that is safe. The note below says when this was done.",
        ),
        chooses_method=True,
    )
    method: str = setting(
        DEFAULT_METHOD,
        _METHOD,
        Flag(FITTING, "NAME", "of fitting"),
        Control("Method", " ".join(method.summary for method in METHODS.values())),
    )
    transform: Any = setting(
        TRANSFORMS[0],
        _TRANSFORM,
        Flag(FITTING, "NAME", "of the images"),
        Control("Transform", "How neighbouring pixels share information."),
    )
    energy: float | None = setting(
        None,
        kinds.Number(lambda value: 0 < value <= 1, "above 0 and at most 1, such as 0.975"),
        Flag(FITTING, "SHARE", "compress: keep this share of each image's energy"),
        Control(
            "Energy kept",
            "Compress the gels to this share of their detail, such as 0.975. It makes MCMC quicker.",
            step=0.001,
            unset="All",
        ),
    )
    coefficients: int | None = setting(
        None,
        kinds.Whole(least=1),
        Flag(FITTING, "COUNT", "compress: keep this many coefficients"),
        Control("Coefficients", "Or compress the gels to this many coefficients.", step=1000, unset="All"),
    )
    burn_in: int = setting(
        BURN_IN,
        kinds.Whole(least=0),
        Flag(FITTING, "COUNT", "MCMC iterations to discard"),
        Control("Burn-in", "Iterations discarded at the start.", step=100),
    )
    draws: int = setting(
        DRAWS,
        kinds.Whole(least=1),
        Flag(FITTING, "COUNT", "MCMC draws to keep"),
        Control("Draws", "Iterations kept.", step=100),
    )
    thin: int = setting(
        THIN,
        kinds.Whole(least=1),
        Flag(FITTING, "COUNT", "MCMC iterations per draw"),
        Control("Thinning", "One iteration in this many is kept."),
    )
    seed: int = setting(
        0,
        kinds.Whole(least=0),
        Flag(FITTING, "NUMBER", "of MCMC"),
        Control("Seed", "The same seed gives the same result."),
    )
    residual_by: str | None = setting(
        None, kinds.Kind(), Flag(FITTING, "COLUMN", "a residual variance for each level of this column")
    )
    random_by: str | None = setting(
        None, kinds.Kind(), Flag(FITTING, "COLUMN", "a subject variance for each level of this column")
    )

    contrast: str | tuple[Any, ...] | None = setting(
        None,
        kinds.Kind(),
        Flag(
            COMPARING,
            "TEXT",
            'such as "treated - control", "all pairs" or "any time"; may be repeated; suggested if omitted',
            parsing={"action": "append"},
        ),
    )

    count: str = setting(
        BY_PROTEIN,
        kinds.Choice("thing to count", {BY_PROTEIN: "Proteins (recommended)", BY_PIXEL: "Pixels, as published"}),
        Flag(FLAGGING, "WHAT", "what the false discovery rate of gels counts"),
        Control(
            "FDR counts", "What the false discovery rate is a share of: the proteins listed, or the pixels flagged."
        ),
        chooses_method=True,
    )

    fold_change: float = setting(
        FOLD_CHANGE,
        kinds.Number(lambda value: value > 1, "above 1, such as 1.5"),
        Flag(FLAGGING, "FOLD", "the smallest change of interest"),
    )
    delta: float | None = setting(
        None,
        _POSITIVE,
        Flag(FLAGGING, "SIZE", "the same as a difference, for values that are not log2"),
        overrides="fold_change",
    )
    fdr: float = setting(
        FDR,
        kinds.Number(lambda value: 0 < value < 1, "between 0 and 1, such as 0.10 for 10 %"),
        Flag(FLAGGING, "RATE", "the false discovery rate"),
    )
    cost_ratio: float | None = setting(
        None,
        _POSITIVE,
        Flag(FLAGGING, "RATIO", "set the threshold from the costs of the two errors instead"),
        overrides="fdr",
    )
    pi_markers: Markers = setting(
        (),
        kinds.pairs("column, pI", longest=3),
        Flag(FLAGGING, ("COLUMN", "PI"), "a known pI; give two or more", "--pi-marker", _MARKER),
    )
    mw_markers: Markers = setting(
        (),
        kinds.pairs("row, kDa", longest=3),
        Flag(FLAGGING, ("ROW", "KDA"), "a known weight; give two or more", "--mw-marker", _MARKER),
    )

    pick_gel: str | None = setting(
        None, kinds.Text(), Flag(FLAGGING, "GEL", "the gel that will be cut, if not the reference")
    )
    picks: tuple[Mapping[str, Any], ...] = setting((), kinds.Checked(check_picks))
    cutter_mm: float = setting(CUTTER_MM, _POSITIVE, Flag(FLAGGING, "MM", "the diameter of the cutter"))
    pixel_mm: float | None = setting(
        None, _POSITIVE, Flag(FLAGGING, "MM", "the size of a pixel on that gel's scan: 25.4 / dpi")
    )

    def __post_init__(self) -> None:
        for each in fields(self):
            value = _normalised(each.name, _plain(getattr(self, each.name)))
            if not (value is None and each.default is None):
                DECLARATIONS[each.name].kind.check(each.name, value)
            object.__setattr__(self, each.name, value)
        check_compression(METHODS[self.method], self.energy, self.coefficients)

    def __repr__(self) -> str:
        return f"Settings({', '.join(f'{name}={value!r}' for name, value in self.to_dict().items())})"

    def update(self, **changes: Any) -> Settings:
        """Return a copy with `changes`. A new fold change or FDR clears the delta or cost ratio that would mask it.

        Returns
        -------
        Settings
            The copy.

        Raises
        ------
        InputError
            If a name is not a setting, or a value is of the wrong kind.
        """
        for name in changes:
            check_choice("setting", name, NAMES)
        cleared: dict[str, Any] = {name: None for name, each in DECLARATIONS.items() if each.overrides in changes}
        return replace(self, **{**cleared, **changes})

    def to_dict(self) -> dict[str, Any]:
        """Return the settings that differ from their defaults.

        Returns
        -------
        dict
            Plain values, from which ``Settings(**values)`` makes these settings again.
        """
        defaults = Settings()
        changed = {name: getattr(self, name) for name in NAMES if getattr(self, name) != getattr(defaults, name)}
        return {name: asdict(value) if isinstance(value, Wavelet) else value for name, value in changed.items()}


DECLARATIONS: dict[str, Declaration] = {each.name: each.metadata["declaration"] for each in fields(Settings)}
NAMES = tuple(DECLARATIONS)
METHOD_SETTINGS = tuple(name for name, each in DECLARATIONS.items() if each.chooses_method)


def is_weights(contrast: object) -> bool:
    """Whether the setting `contrast` is one contrast given as numbers, and not a text or several contrasts."""
    return isinstance(contrast, tuple) and not any(isinstance(each, str | tuple) for each in contrast)


def flag_spelling(name: str) -> str:
    """Return the flag that gives a setting on the command line, or nothing if it has none."""
    flag = DECLARATIONS[name].flag
    if flag is None:
        return ""
    return flag.spelling or "--" + name.replace("_", "-")


def _normalised(name: str, value: Any) -> Any:
    """Turn the shorthands for a value into the value itself."""
    if name == "leave_out" and isinstance(value, str):
        return (value,)
    if name == "contrast" and isinstance(value, tuple) and len(value) == 1 and isinstance(value[0], str):
        return value[0]
    if name == "transform" and isinstance(value, dict):
        for key in value:
            check_choice("wavelet option", key, [each.name for each in fields(Wavelet)])
        return Wavelet(**value)
    return value


def _plain(value: Any) -> Any:
    """Turn arrays, lists, paths and tables into values that compare equal after a trip through JSON."""
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("list")
    if isinstance(value, np.ndarray | np.generic | pd.Series):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return tuple(_plain(item) for item in value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return None if value is pd.NA or (isinstance(value, float) and math.isnan(value)) else value
