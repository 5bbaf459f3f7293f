"""What the sheet and settings alone decide, so that mistakes are refused before the slow steps."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from napari_isofmm.analysis.concerns.sheet.terms import possible_designs
from napari_isofmm.analysis.settings import ALL_PAIRS, is_weights
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.errors import InputError, listing
from napari_isofmm.fmm.design.formula import quote
from napari_isofmm.fmm.design.matrices import Design, build_design, find_column
from napari_isofmm.fmm.design.suggestion.by_name import contrasts_by_name, formula_by_name, group_by_name
from napari_isofmm.fmm.design.suggestion.choices import OpenQuestion
from napari_isofmm.fmm.design.suggestion.reading import require_structure
from napari_isofmm.fmm.design.suggestion.structure import Structure
from napari_isofmm.gels.cleaning.record import Runs
from napari_isofmm.gels.intensity.dige import find_standard, gels_lacking_standard, is_dige, physical_gels
from napari_isofmm.study import image_names


def check_contrast(analysis: AnalysisState) -> None:
    """Refuse a model that cannot be fitted to the sheet, or a contrast that cannot be made in it."""
    design = planned_design(analysis) if analysis.model is None else analysis.model.design
    try:
        resolve_contrasts(analysis, design)
    except InputError:
        # It may have been written for an earlier fit, which a batch had joined and will join again.
        for wider in possible_designs(design, analysis.settings) if analysis.model is None else ():
            with suppress(InputError):
                resolve_contrasts(analysis, wider)
                return
        raise


def resolve_contrasts(analysis: AnalysisState, design: Design) -> None:
    """Refuse any planned contrast that cannot be made in `design`."""
    for contrast in planned_contrasts(analysis, design):
        if not isinstance(contrast, str) or design.level_test(contrast) is None:
            design.contrast(contrast)


def raw_kind(analysis: AnalysisState) -> str:
    """Return which preparation the loaded values need: that of a "gel", a "spectrum", or none for an "image"."""
    loaded = ready(analysis.loaded)
    return "image" if loaded.preprocessing or analysis.settings.log2 else loaded.kind


def is_log2(analysis: AnalysisState) -> bool:
    """Whether the values that are fitted will be log2."""
    settings, kind = analysis.settings, raw_kind(analysis)
    if kind == "image":
        return settings.log2 or ready(analysis.loaded).preprocessing.get("scale") == "log2"
    return kind == "gel" or settings.spectrum_options.get("scale", "log2") == "log2"


def edited_samples(analysis: AnalysisState) -> pd.DataFrame:
    """Return the sheet of every loaded image, with the user's edits."""
    loaded, edits = ready(analysis.loaded), analysis.settings.samples
    if not edits:
        return loaded.samples
    for column, values in edits.items():
        if not isinstance(values, tuple) or len(values) != len(loaded):
            raise InputError(f"The edited column '{column}' must hold one value for each of the {len(loaded)} images.")
    samples = pd.DataFrame({column: list(values) for column, values in edits.items()})
    if "file" in samples and list(map(str, samples["file"])) != loaded.names:
        raise InputError(
            f"The edited sheet was made for other files, or another order, than {listing(loaded.names)}. "
            "Clear the 'samples' setting, or edit the sheet again."
        )
    if "file" in loaded.samples and "file" not in samples:
        samples.insert(0, "file", loaded.samples["file"])
    for column, cells in loaded.samples.items():  # edits are plain values, which lack a Categorical's order
        is_ordered = isinstance(cells.dtype, pd.CategoricalDtype) and cells.dtype.ordered
        if is_ordered and column in samples and samples[column].dropna().isin(cells.cat.categories).all():
            samples[column] = samples[column].astype(cells.dtype)
    samples.attrs = dict(loaded.samples.attrs)
    return samples


def kept_images(analysis: AnalysisState) -> np.ndarray:
    """Return the positions of the loaded images that are not left out."""
    loaded = ready(analysis.loaded)
    names = np.array(loaded.names)
    dropped = [name if name in names else names[loaded.index_of(name)] for name in analysis.settings.leave_out]
    kept = np.flatnonzero(~np.isin(names, dropped))
    if not len(kept):
        raise InputError("Every image is left out. Keep at least those of two groups.")
    return kept


def of_kept_gels(analysis: AnalysisState, edits: Mapping[str, Runs]) -> dict[str, Runs]:
    """Return the painted or restored pixels of the gels that are not left out, by their names in `Analysis.study`."""
    loaded, kept = ready(analysis.loaded), kept_images(analysis).tolist()
    names = image_names(kept_samples(analysis))
    by_position = {loaded.index_of(name): runs for name, runs in edits.items()}
    return {names[kept.index(position)]: runs for position, runs in by_position.items() if position in kept}


def kept_samples(analysis: AnalysisState) -> pd.DataFrame:
    """Return the sheet of `Analysis.study`."""
    return _take(edited_samples(analysis), kept_images(analysis))


def dige_plan(analysis: AnalysisState) -> tuple[str, np.ndarray | None]:
    """Return the DIGE mode, "ratio", "paired" or "off", and the position of each kept channel's standard."""
    settings, samples = analysis.settings, kept_samples(analysis)
    if settings.dige == "off" or raw_kind(analysis) != "gel" or (settings.dige == "auto" and not is_dige(samples)):
        return "off", None
    if not is_dige(samples):
        raise InputError("A DIGE sheet needs the columns 'gel' and 'dye', with a row for each channel of each gel.")
    is_strict = not settings.infer_design
    marked = find_standard(samples, settings.standard, strict=is_strict)
    if marked is None:
        # Leaving out one standard must not silently turn the others into samples.
        lost_one = find_standard(edited_samples(analysis), strict=is_strict) is not None
        if settings.dige == "ratio" or settings.standard is not None or lost_one:
            raise InputError(
                f"Each DIGE gel needs exactly one row marked '{settings.standard or 'standard'}' for its internal "
                "standard. Name its dye or group with standard= (--standard). To leave out a standard, leave out "
                "the other dyes of its gel too."
            )
        if settings.dige == "auto" and (lacking := gels_lacking_standard(samples, strict=is_strict)):
            raise InputError(
                f"Most DIGE gels have one internal standard, but not {listing(lacking)}. Add or correct its row in "
                "the sheet, or leave out all the dyes of that gel."
            )
        return "paired", None
    if settings.dige == "auto" and settings.standard is None and _is_one_of_two_groups(samples, marked):
        return "paired", None
    standards = np.empty(len(samples), int)
    for images in physical_gels(samples):
        standards[images] = images[marked[images]][0]
    return "paired" if settings.dige == "paired" else "ratio", standards


def _is_one_of_two_groups(samples: pd.DataFrame, marked: np.ndarray) -> bool:
    """Whether "standard" names a treatment, as in a standard diet: without it there would be nothing to compare."""
    named = samples.rename(columns=str)
    group = group_by_name(named)
    is_swapped = named[find_column(named, "dye")][marked].nunique() > 1
    return is_swapped and group is not None and named[group][~marked].nunique() == 1


def fitted_rows(analysis: AnalysisState) -> np.ndarray:
    """Return the positions in `Analysis.study` of the images that are fitted: all but DIGE standards."""
    rows, standards = np.arange(len(kept_images(analysis))), dige_plan(analysis)[1]
    return rows if standards is None else rows[standards != rows]


def planned_samples(analysis: AnalysisState) -> pd.DataFrame:
    """Return the sheet of the images that will be fitted."""
    return _take(kept_samples(analysis), fitted_rows(analysis))


def planned_design(analysis: AnalysisState) -> Design:
    """Return the design that is asked for, or else the one that the sheet suggests before any image is seen."""
    if analysis.settings.model is not None:
        return _build(analysis, analysis.settings.model)
    structure = sheet_structure(analysis)
    return _with_dyes(analysis, structure.formula if structure else formula_by_name(planned_samples(analysis)))


def sheet_structure(analysis: AnalysisState) -> Structure | None:
    """Return the structure that the suggested model rests on, or None if the model is not inferred."""
    settings = analysis.settings
    if settings.model is not None or not settings.infer_design:
        return None
    samples = planned_samples(analysis).rename(columns=str)
    structure = require_structure(samples)
    if settings.contrast is None or _can_answer(analysis, structure):
        return structure
    # The contrast may be "any dose", or may have been written for a model of one factor.
    alternatives = [replace(structure, quantities=frozenset())]
    for column in structure.fixed:
        others = [each.name for each in structure.fixed if each is not column]
        with suppress(InputError):
            alternatives.append(require_structure(samples.drop(columns=others)))
    alternatives[1:] = sorted(alternatives[1:], key=lambda each: each.factors[0].name != group_by_name(samples))
    return next((each for each in alternatives if _can_answer(analysis, each)), structure)


def design_of(analysis: AnalysisState, structure: Structure) -> Design:
    """Return the design of one reading of the sheet."""
    return _with_dyes(analysis, structure.formula)


def answer_models(analysis: AnalysisState, question: OpenQuestion) -> dict[str, str]:
    """Return the formula for each answer to a question, leaving out those that cannot be fitted."""
    models = {}
    for label, structure in question.answers.items():
        with suppress(InputError):
            models[label] = design_of(analysis, structure).formula
    return models


def planned_contrast(analysis: AnalysisState, design: Design) -> str | tuple[float, ...]:
    """Return the first of `planned_contrasts`."""
    return planned_contrasts(analysis, design)[0]


def planned_contrasts(analysis: AnalysisState, design: Design) -> list[str | tuple[float, ...]]:
    """Return the contrasts that were asked for, with "all pairs" spelt out; or else the likeliest one."""
    asked: Any = analysis.settings.contrast
    if asked is not None:
        contrasts: list[Any] = []
        for each in asked if isinstance(asked, tuple) and not is_weights(asked) else [asked]:
            means_all = isinstance(each, str) and each.casefold().split() == ALL_PAIRS.split()
            contrasts += design.all_pairs() if means_all and not design.can_estimate(each) else [each]
        return list(dict.fromkeys(contrasts))
    return [_likeliest_contrast(analysis, design)]


def _likeliest_contrast(analysis: AnalysisState, design: Design) -> str:
    settings = analysis.settings
    preferred: Iterable[str] = ()
    if not settings.infer_design:
        preferred = contrasts_by_name(design.questions.terms, design.factors, design.covariates)
    elif settings.model is None:
        preferred = design.questions.differences_in_change()
    for text in itertools.chain(preferred, design.suggested_contrasts()):
        if design.can_estimate(text):
            return text
    raise InputError(f"The model '{design.formula}' suggests no comparison. Give a contrast, or simplify the model.")


def asked_formula(analysis: AnalysisState) -> str:
    """Return the fitted model without any batch that joined it by itself, so that a repeat decides that anew."""
    return analysis.asked or ready(analysis.model).design.formula


def asked_design(analysis: AnalysisState) -> Design:
    """Return the design of `asked_formula`."""
    formula, fitted = asked_formula(analysis), ready(analysis.model).design
    return fitted if formula == fitted.formula else _build(analysis, formula)


def _build(analysis: AnalysisState, formula: str) -> Design:
    strata = {"residual_by": analysis.settings.residual_by, "random_by": analysis.settings.random_by}
    return build_design(formula, planned_samples(analysis), **strata)


def _with_dyes(analysis: AnalysisState, formula: str) -> Design:
    """Build a suggested model. For DIGE it gains the dye and the gel, as far as every comparison survives that."""
    if dige_plan(analysis)[0] == "off":
        return _build(analysis, formula)
    samples = planned_samples(analysis)
    dye, gel = (find_column(samples, name) for name in ("dye", "gel"))
    shared = f" + (1 | {quote(gel)})" if samples[gel].duplicated().any() else ""
    for richer in (f"{formula} + {quote(dye)}{shared}", formula + shared):
        with suppress(InputError):  # without a dye swap, the dye is confounded with the groups
            design = _build(analysis, richer)
            if set(build_design(formula, samples).suggested_contrasts()) <= set(design.suggested_contrasts()):
                return design
    return _build(analysis, formula)


def _can_answer(analysis: AnalysisState, structure: Structure) -> bool:
    """Whether the contrast that was asked for can be made in this reading of the sheet."""
    try:
        resolve_contrasts(analysis, design_of(analysis, structure))
    except InputError:
        return False
    return True


def _take(samples: pd.DataFrame, positions: np.ndarray) -> pd.DataFrame:
    """Select rows, with the spreadsheet row numbers that messages quote."""
    chosen = samples.iloc[positions].reset_index(drop=True)
    if len(samples.attrs.get("rows", ())) == len(samples):
        chosen.attrs = {**samples.attrs, "rows": tuple(samples.attrs["rows"][index] for index in positions)}
    return chosen
