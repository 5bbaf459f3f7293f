"""Say a design back in words, so that its owner can see whether it is the experiment that was done."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from napari_isofmm.fmm.design import columns
from napari_isofmm.fmm.design.formula import parse_formula
from napari_isofmm.fmm.design.levels import are_before_and_after
from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.fmm.design.suggestion import hints
from napari_isofmm.fmm.design.suggestion.partitions import Column, cells
from napari_isofmm.fmm.design.suggestion.structure import Role, Structure

_MOST_LEVELS_NAMED = 8
_PLURALS = {
    "mouse": "mice",
    "fish": "fish",
    "sheep": "sheep",
    "person": "people",
    "family": "families",
    "spectrum": "spectra",
}
_NOT_NOUNS = {"biological", "bio", "biol", "biorep", "id"}


def design_sentence(design: Design, image: str = "image") -> str:
    """Describe a design, as in "16 gels from 8 patients, 4 in each group (placebo, drug), each before and after"."""
    count = len(design.x)
    subjects = Column("", design.subjects, tuple(map(str, np.unique(design.subjects))), is_numeric=False)
    factors = [Column.of(design.samples, name) for name in design.factors if name not in design.unasked]
    is_dige = str(design.subject_column).casefold() == "gel" and "dye" in map(str.casefold, design.samples)
    dyes = [each for each in factors if each.name.casefold() == "dye"]
    factors = [each for each in factors if each not in dyes]
    within = [] if is_dige else [each for each in factors if not subjects.is_nested_in(each)]
    between = [each for each in factors if each not in within]

    if is_dige:
        parts = [f"{_counted(count, 'sample')} on {_counted(len(subjects.levels), 'DIGE gel')}"]
    elif subjects.repeats:
        parts = [f"{_counted(count, image)} from {_subjects(design, len(subjects.levels))}"]
    else:
        parts = [f"{_counted(count, image)}, each counted as an independent subject"]
    if between:
        sizes = np.bincount(cells(*between)) if is_dige else subjects.levels_within(*between)
        parts.append(f"{_span(sizes)} {_in_each(design, between)}")
    parts += [_measured(design, factor, subjects) for factor in within]
    repeats = np.bincount(cells(subjects, *within))
    if repeats.max() > 1 and not is_dige:
        parts.append(f"with {_span(repeats)} {_plural(image)} of each{' sample' if within else ''}")
    for name in (name for name in design.covariates if design.coding and name not in design.unasked):
        values = columns.numbers(design.samples, name)
        parts.append(f"with {name} from {values.min():g} to {values.max():g}")
    return ", ".join(parts) + "."


def unused_columns(design: Design, structure: Structure) -> str:
    """Say what became of each column that is not in the model. Return "" if all are."""
    used = parse_formula(design.formula, design.samples.columns).columns
    by_role: dict[Role, list[str]] = {}
    for column, role in structure.roles.items():
        if column.name not in used:
            by_role.setdefault(role, []).append(f"'{column.name}'")
    reasons = [
        f"{names[0]} {role.value}" if len(names) == 1 else f"each of {_and(names)} {role.value}"
        for role, names in by_role.items()
    ]
    return f"Not in the model: {'; '.join(reasons)}." if reasons else ""


def _subjects(design: Design, count: int) -> str:
    name = design.subject_column
    if name is None:
        return _counted(count, "subject")
    nouns = [word for word in columns.words(name) if word in {*hints.SUBJECT_WORDS, *hints.HOUSING} - _NOT_NOUNS]
    text = _counted(count, nouns[0]) if nouns else f"{_counted(count, 'subject')} ('{name}')"
    return text if design.samples[name].nunique() == count else f"{text} numbered anew in each group"


def _measured(design: Design, factor: Column, subjects: Column) -> str:
    levels = design.levels[factor.name]
    if factor.levels_within(subjects).min() < len(levels):
        return f"some measured at more than one {_named(design, factor)}"
    return f"each {_and(levels)}" if are_before_and_after(levels) else f"each at every {_named(design, factor)}"


def _in_each(design: Design, factors: list[Column]) -> str:
    names = [_named(design, each) for each in factors]
    if len(names) > 1:
        return f"in each combination of {_and(names)}"
    is_point = factors[0].hint in (hints.Hint.TIME, hints.Hint.AMOUNT)
    return f"{'at' if is_point else 'in'} each {names[0]}"


def _named(design: Design, factor: Column) -> str:
    levels = design.levels[factor.name]
    return f"{factor.name} ({', '.join(levels) if len(levels) <= _MOST_LEVELS_NAMED else f'{len(levels)} levels'})"


def _span(counts: np.ndarray) -> str:
    return f"{counts.min()}" if counts.min() == counts.max() else f"{counts.min()} to {counts.max()}"


def _and(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun if count == 1 else _plural(noun)}"


def _plural(noun: str) -> str:
    return _PLURALS.get(noun, noun + "s")
