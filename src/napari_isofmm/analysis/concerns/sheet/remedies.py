"""The changes of settings that answer concerns about the sheet."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.concerns.concern import Remedy
from napari_isofmm.analysis.concerns.sheet.labels import Suspect
from napari_isofmm.analysis.concerns.sheet.terms import carried_weights, extended, obstacle, unused_terms
from napari_isofmm.analysis.settings import Settings
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.errors import InputError
from napari_isofmm.fmm.design import columns
from napari_isofmm.fmm.design.contrasts import level_text
from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.fmm.design.suggestion.reading import likely_subject

_NEW_COLUMN = "batch"
_SET_NAMES = ("set_1", "set_2")


def sheet_rows(analysis: AnalysisState) -> np.ndarray:
    """Return the row of the whole sheet for each fitted image."""
    return plan.kept_images(analysis)[plan.fitted_rows(analysis)]


def names_of(analysis: AnalysisState, images: Iterable[int]) -> tuple[str, ...]:
    """Return the names of fitted images, as they were loaded."""
    names, rows = ready(analysis.loaded).names, sheet_rows(analysis)
    return tuple(names[rows[image]] for image in images)


def leave_out(analysis: AnalysisState, names: tuple[str, ...]) -> tuple[Remedy, ...]:
    """Offer to leave images out, if enough remain."""
    label = f"Leave out {names[0]}" if len(names) == 1 else f"Leave out these {len(names)}"
    return _if_usable(analysis, label, {"leave_out": (*analysis.settings.leave_out, *names)})


def relabel(analysis: AnalysisState, design: Design, factor: str, suspects: list[Suspect]) -> tuple[Remedy, ...]:
    """Offer to give the suspects the labels that they resemble."""
    subject = design.subject_column or likely_subject(design.samples)
    sheet, rows = _whole_sheet(analysis), sheet_rows(analysis)
    is_exchange = are_exchanged(suspects)
    if is_exchange and len(suspects) == 2:
        # Two gels that changed places carry each other's animal too. A DIGE gel is a fact of the scan.
        moves_subject = subject not in (None, factor) and str(subject).casefold() != "gel"
        pair = rows[[suspect.image for suspect in suspects]]
        for column in [factor, subject] if moves_subject else [factor]:
            sheet.loc[pair, column] = sheet.loc[pair[::-1], column].to_numpy()
    elif subject is not None and _splits_a_subject(design, subject, factor, suspects):
        return ()  # nothing says whose gel it is
    else:
        cell_of = dict(zip(columns.labels(design.samples, factor), design.samples[factor], strict=True))
        for suspect in suspects:
            sheet.loc[rows[suspect.image], factor] = cell_of[suspect.resembles[0]]
    label = "Exchange the labels" if is_exchange else "Correct the labels"
    return _if_usable(analysis, label, {"samples": _as_setting(sheet)})


def are_exchanged(suspects: list[Suspect]) -> bool:
    """Whether the suspects look like each other's groups."""
    if len(suspects) == 2:
        first, second = suspects
        return first.label in second.resembles and second.label in first.resembles
    return sorted(each.label for each in suspects) == sorted(each.resembles[0] for each in suspects)


def add_to_model(analysis: AnalysisState, label: str, text: str) -> tuple[Remedy, ...]:
    """Offer the fitted model with one more term, if the same comparison can be made in it."""
    design, comparison = ready(analysis.model).design, ready(analysis.contrast).comparison
    try:
        wider = extended(design, text, analysis.settings)
    except InputError:
        return ()
    changes: dict[str, Any] = {"model": wider.formula}
    if isinstance(analysis.settings.contrast, tuple):
        weights = carried_weights(comparison.weights, design, wider)
        return () if weights is None else _if_usable(analysis, label, changes | {"contrast": tuple(weights.tolist())})
    remedies = _if_usable(analysis, label, changes)
    if not remedies and comparison.factor is not None:  # the new column may have levels of the same names
        sides = (comparison.higher, comparison.lower)
        contrast = " - ".join(level_text(comparison.factor, side, wider.factors, wider.covariates) for side in sides)
        remedies = _if_usable(analysis, label, changes | {"contrast": contrast})
    return remedies


def keep_model(analysis: AnalysisState) -> tuple[Remedy, ...]:
    """Offer to adopt the model that was fitted, batches included, which settles the concern."""
    design = ready(analysis.model).design
    changes: dict[str, Any] = {"model": design.formula}
    if isinstance(analysis.settings.contrast, tuple):
        changes["contrast"] = tuple(design.contrast(analysis.settings.contrast).weights.tolist())
    return _if_usable(analysis, "Keep it in the model", changes)


def add_sets(analysis: AnalysisState, in_second: np.ndarray) -> tuple[Remedy, ...]:
    """Offer to record two sets of images as a column of the sheet and of the model, where that is safe."""
    sheet, column = _whole_sheet(analysis), _NEW_COLUMN
    while column in {name.casefold() for name in sheet}:
        column += "_2"
    sheet[column] = None
    sheet.loc[sheet_rows(analysis), column] = np.take(_SET_NAMES, in_second.astype(int))
    samples, design = _as_setting(sheet), ready(analysis.model).design
    settings = analysis.settings.update(samples=samples, model=design.formula)
    recorded = plan.planned_design(replace(analysis, settings=settings))
    term = next((term for term in unused_terms(recorded) if term.column == column), None)
    if term is None or obstacle(recorded, term, settings) is not None:
        return ()
    wider = extended(recorded, term.text, settings)
    changes: dict[str, Any] = {"samples": samples, "model": wider.formula}
    if isinstance(settings.contrast, tuple):
        weights = carried_weights(ready(analysis.contrast).comparison.weights, design, wider)
        changes["contrast"] = tuple(ready(weights).tolist())
    return _if_usable(analysis, "Allow for the two sets", changes)


def _splits_a_subject(design: Design, subject: str, factor: str, suspects: list[Suspect]) -> bool:
    """Whether relabelling would move only some of a subject's images under one condition."""
    cells = design.samples.groupby([subject, factor], dropna=False).ngroup().to_numpy()
    moved = [suspect.image for suspect in suspects]
    return bool(np.isin(cells, cells[moved]).sum() > len(moved))


def _whole_sheet(analysis: AnalysisState) -> pd.DataFrame:
    return plan.edited_samples(analysis).rename(columns=str).astype(object)


def _as_setting(sheet: pd.DataFrame) -> Any:
    """Return a sheet as `Settings.samples` holds it, with cells such as dates, which it cannot store, as text."""
    is_plain = sheet.map(lambda cell: isinstance(cell, str | int | float | np.number | np.bool_))
    plain = sheet.where(is_plain, sheet.map(str)).where(sheet.notna(), None)
    return Settings().update(samples=plain).samples


def _if_usable(analysis: AnalysisState, label: str, changes: dict[str, Any]) -> tuple[Remedy, ...]:
    """Return the remedy, unless the analysis would refuse it."""
    try:
        plan.check_contrast(replace(analysis, settings=analysis.settings.update(**changes), model=None))
    except InputError:
        return ()
    return (Remedy(label, changes),)
