"""The questions that a sheet leaves open, each with the models that answer it."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

from napari_isofmm.fmm.design.suggestion.hints import Hint
from napari_isofmm.fmm.design.suggestion.partitions import Column, are_crossed, cell_count
from napari_isofmm.fmm.design.suggestion.reading import restartable
from napari_isofmm.fmm.design.suggestion.structure import Role, Structure


@dataclass(frozen=True, eq=False)
class OpenQuestion:
    """A question about one `column`, and the structure that each answer means."""

    column: Column
    text: str
    answers: dict[str, Structure]


def open_questions(structure: Structure) -> Iterator[OpenQuestion]:
    """Yield the questions, those that bear on false discoveries first."""
    for column in structure.doubtful:
        yield OpenQuestion(column, f"What does '{column.name}' stand for?", _meanings(structure, column))
    group = structure.factors[0]
    for column, role in structure.roles.items():
        if role is Role.SUBGROUP and column not in structure.fixed:
            apart = replace(structure, factors=(column, *structure.factors[1:]))
            answers = {f"Pool them in their {group.name}": structure, f"Compare each {column.name}": apart}
            yield OpenQuestion(column, f"A '{group.name}' has several values of '{column.name}'. Pool them?", answers)
    for column in structure.factors:
        if column.name in structure.quantities and len(column.codes) >= 2 * len(column.levels):
            as_groups = replace(structure, quantities=structure.quantities - {column.name})
            answers = {"As a straight-line trend": structure, "Each value as a group": as_groups}
            yield OpenQuestion(column, f"How should '{column.name}' be compared?", answers)


def _meanings(structure: Structure, column: Column) -> dict[str, Structure]:
    others = structure.without(column)
    open_factors = restartable(structure, column)
    meanings = {}
    for count in range(len(open_factors), 0, -1):
        for restarts in itertools.combinations(open_factors, count):
            names = " and ".join(each.name for each in restarts)
            meanings[f"Subjects, numbered anew in each {names}"] = others.with_subject(column, restarts)
    meanings["Subjects, the same ones in every group"] = others.with_subject(column)
    if column.hint is not Hint.SUBJECT:
        has_replicates = cell_count(*others.fixed, column) < len(column.codes)
        if has_replicates and are_crossed(*others.factors, column):
            meanings["A second factor of the experiment"] = replace(others, factors=(*others.factors, column))
        meanings["Only a number or a label"] = others
    # Where subjects numbered anew have one image each, two answers are one model. The plainer, later one is kept.
    label_of = {each.formula: label for label, each in meanings.items()}
    return {label: each for label, each in meanings.items() if label_of[each.formula] == label}


def choices_text(models: dict[str, str]) -> str:
    """Write answers and their models for a message."""
    return " ".join(f"{label}: '{model}'." for label, model in models.items())
