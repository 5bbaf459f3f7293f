"""What the sheet and settings alone decide, so that mistakes are refused before the slow steps."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from napari_isofmm.analysis.concerns.sheet.terms import possible_designs
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.errors import InputError, listing
from napari_isofmm.fmm.design.formula import quote
from napari_isofmm.fmm.design.matrices import Design, build_design, find_column
from napari_isofmm.fmm.design.suggestion.reading import likely_group, suggest_formula
from napari_isofmm.gels.cleaning.record import Runs
from napari_isofmm.gels.intensity.dige import find_standard, gels_lacking_standard, is_dige, physical_gels
from napari_isofmm.study import image_names


def check_contrast(analysis: AnalysisState) -> None:
    """Refuse a model that cannot be fitted to the sheet, or a contrast that cannot be made in it."""
    design = planned_design(analysis) if analysis.model is None else analysis.model.design
    contrast = planned_contrast(analysis, design)
    try:
        design.contrast(contrast)
    except InputError:
        # It may have been written for an earlier fit, which a batch had joined and will join again.
        for wider in possible_designs(design, analysis.settings) if analysis.model is None else ():
            with suppress(InputError):
                wider.contrast(contrast)
                return
        raise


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
    marked = find_standard(samples, settings.standard)
    if marked is None:
        # Leaving out one standard must not silently turn the others into samples.
        lost_one = find_standard(edited_samples(analysis)) is not None
        if settings.dige == "ratio" or settings.standard is not None or lost_one:
            raise InputError(
                f"Each DIGE gel needs exactly one row marked '{settings.standard or 'standard'}' for its internal "
                "standard. Name its dye or group with standard= (--standard). To leave out a standard, leave out "
                "the other dyes of its gel too."
            )
        if settings.dige == "auto" and (lacking := gels_lacking_standard(samples)):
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
    group = likely_group(named)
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
    """Return the design that will be fitted: the one asked for, or else the one that the sheet suggests."""
    settings, samples = analysis.settings, planned_samples(analysis)
    strata = {"residual_by": settings.residual_by, "random_by": settings.random_by}
    if settings.model is not None:
        return build_design(settings.model, samples, **strata)
    formula, mode = suggest_formula(samples), dige_plan(analysis)[0]
    if mode != "off":
        dye, gel = (quote(find_column(samples, name)) for name in ("dye", "gel"))
        shared = f" + (1 | {gel})" if samples[find_column(samples, "gel")].duplicated().any() else ""
        for richer in (f"{formula} + {dye}{shared}", formula + shared):
            with suppress(InputError):  # without a dye swap, the dye is confounded with the groups
                design = build_design(richer, samples, **strata)
                if set(build_design(formula, samples).suggested_contrasts()) <= set(design.suggested_contrasts()):
                    return design
    return build_design(formula, samples, **strata)


def planned_contrast(analysis: AnalysisState, design: Design) -> str | tuple[float, ...]:
    """Return the contrast that was asked for, or else the likeliest one."""
    if analysis.settings.contrast is not None:
        return analysis.settings.contrast
    suggested = design.suggested_contrasts()
    if not suggested:
        raise InputError(
            f"The model '{design.formula}' suggests no comparison. Give a contrast, or simplify the model."
        )
    return suggested[0]


def asked_formula(analysis: AnalysisState) -> str:
    """Return the model without any batch that joined it by itself, so that a repeat decides and reports that anew."""
    design = planned_design(analysis) if analysis.settings.allow_for_batches else ready(analysis.model).design
    return design.formula


def _take(samples: pd.DataFrame, positions: np.ndarray) -> pd.DataFrame:
    """Select rows, with the spreadsheet row numbers that messages quote."""
    chosen = samples.iloc[positions].reset_index(drop=True)
    if len(samples.attrs.get("rows", ())) == len(samples):
        chosen.attrs = {**samples.attrs, "rows": tuple(samples.attrs["rows"][index] for index in positions)}
    return chosen
