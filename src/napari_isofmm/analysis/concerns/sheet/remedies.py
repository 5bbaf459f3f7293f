"""The changes of settings that answer concerns about the sheet."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.concerns.concern import Remedy
from napari_isofmm.analysis.concerns.sheet.labels import Suspect
from napari_isofmm.analysis.concerns.sheet.terms import carried_weights, extended, obstacle, unused_terms
from napari_isofmm.analysis.settings import Settings, is_weights
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.errors import InputError
from napari_isofmm.fmm.design import columns
from napari_isofmm.fmm.design.contrasts import level_text
from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.fmm.design.suggestion.reading import likely_subject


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
    if is_weights(analysis.settings.contrast):
        weights = carried_weights(comparison.weights, design, wider)
        return () if weights is None else _if_usable(analysis, label, changes | {"contrast": tuple(weights.tolist())})
    remedies = _if_usable(analysis, label, changes)
    # The new column may have levels of the same names.
    if not remedies and not analysis.further and comparison.factor is not None:
        sides = (comparison.higher, comparison.lower)
        contrast = " - ".join(level_text(comparison.factor, side, wider.factors, wider.covariates) for side in sides)
        remedies = _if_usable(analysis, label, changes | {"contrast": contrast})
    return remedies


def keep_model(analysis: AnalysisState) -> tuple[Remedy, ...]:
    """Offer to adopt the model that was fitted, batches included, which settles the concern."""
    design = ready(analysis.model).design
    changes: dict[str, Any] = {"model": design.formula}
    if is_weights(analysis.settings.contrast):
        changes["contrast"] = tuple(ready(analysis.contrast).comparison.weights.tolist())
    return _if_usable(analysis, "Keep it in the model", changes)


def add_sets(analysis: AnalysisState, in_second: np.ndarray) -> tuple[Remedy, ...]:
    """Offer to record two sets of images as a column of the sheet and of the model, where that is safe."""
    column, samples = _with_column(analysis, "batch", np.where(in_second, "set_2", "set_1"))
    design = ready(analysis.model).design
    settings = analysis.settings.update(samples=samples, model=design.formula)
    recorded = plan.planned_design(replace(analysis, settings=settings))
    term = next((term for term in unused_terms(recorded) if term.column == column), None)
    if term is None or obstacle(recorded, term, settings) is not None:
        return ()
    wider = extended(recorded, term.text, settings)
    changes: dict[str, Any] = {"samples": samples, "model": wider.formula}
    if is_weights(settings.contrast):
        weights = carried_weights(ready(analysis.contrast).comparison.weights, design, wider)
        changes["contrast"] = tuple(ready(weights).tolist())
    return _if_usable(analysis, "Allow for the two sets", changes)


def join_repeats(analysis: AnalysisState, repeats: list[np.ndarray]) -> tuple[Remedy, ...]:
    """Offer to record each set of images as one sample, in a new column and in the model."""
    design = ready(analysis.model).design
    if design.subject_column is not None:  # two animals that look like one need the lab's records
        return ()
    first_images = np.arange(len(design.x))
    for images in repeats:
        first_images[images] = images[0]
    numbers = np.unique(first_images, return_inverse=True)[1] + 1
    column, samples = _with_column(analysis, "sample", [f"sample {number}" for number in numbers])
    changes = {"samples": samples, "model": f"{plan.asked_formula(analysis)} + (1 | {column})"}
    return _if_usable(analysis, "Count each set as one sample", changes)


def name_subjects(analysis: AnalysisState) -> tuple[Remedy, ...]:
    """Offer to record that every image is of another subject."""
    count = len(sheet_rows(analysis))
    _, samples = _with_column(analysis, "subject", [f"subject {number + 1}" for number in range(count)])
    return _if_usable(analysis, "Each is of another animal or culture", {"samples": samples})


def choose_model(analysis: AnalysisState, models: Mapping[str, str]) -> tuple[Remedy, ...]:
    """Offer each of the `models`, which are given by their labels."""
    return tuple(remedy for label, model in models.items() for remedy in _if_usable(analysis, label, {"model": model}))


def _with_column(analysis: AnalysisState, name: str, cells: Sequence[str] | np.ndarray) -> tuple[str, Any]:
    """Add a cell for each fitted image under a free name like `name`. Return that name, and the sheet as a setting."""
    sheet = _whole_sheet(analysis)
    while name in {column.casefold() for column in sheet}:
        name += "_2"
    sheet[name] = None
    sheet.loc[sheet_rows(analysis), name] = cells
    return name, _as_setting(sheet)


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
    settings, fitted = analysis.settings, analysis.model
    if fitted is not None and "model" in changes and settings.model is None and settings.contrast is None:
        shown = plan.planned_contrast(analysis, fitted.design)
        if [shown] != fitted.design.suggested_contrasts()[:1]:  # a model that is given would start with another
            changes = {"contrast": shown, **changes}
    try:
        plan.check_contrast(replace(analysis, settings=settings.update(**changes), model=None))
    except InputError:
        return ()
    return (Remedy(label, changes),)
