"""Read a study's structure from its sheet.

1. The groups are the column that is named so, or else the one that looks most like them.
2. The subjects are the column that is named so, or else one that is nested in a factor, with several in each level.
3. A column that is crossed with the groups, with replicates in every combination, is a further factor.
4. A column that is crossed with them and cannot be a factor pairs the images. One that only counts from 1 may
   do so too, or may name other subjects in each group, or nothing: it is doubtful.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from napari_isofmm.errors import InputError, listing
from napari_isofmm.fmm.design import columns
from napari_isofmm.fmm.design.levels import are_before_and_after, is_control, order_column
from napari_isofmm.fmm.design.suggestion import hints
from napari_isofmm.fmm.design.suggestion.hints import Hint
from napari_isofmm.fmm.design.suggestion.partitions import Column, are_crossed, are_separable, cell_count, cells
from napari_isofmm.fmm.design.suggestion.structure import Role, Structure

_MOST_FACTORS = 3
_MOST_NUMBERED_GROUPS = 4  # more numbers than this are a quantity
_MOST_LEVELS = 12  # of a further factor
_MOST_UNNAMED_LEVELS = 4  # of one that only its crossing shows to be a factor
_LEAST_BALANCE = 0.6  # its smallest cell against its largest: a planned factor is nearly balanced
_AMPLE_SUBJECTS = 3  # in each group
_PLANNED = (Hint.GROUP, Hint.TIME, Hint.AMOUNT)
_UNCERTAIN = (Hint.NONE, Hint.REPLICATE)


def read_structure(samples: pd.DataFrame) -> Structure | None:
    """Return the likeliest structure, or None if no column divides the images into groups."""
    every = _read_columns(samples)
    varying = _varying(every, samples)
    group = _choose_group(varying)
    if group is None:
        return None
    others = [each for each in varying if each is not group and each.repeats]
    subject = _named_subject(others, group)
    others = [each for each in others if each.is_complete and each is not subject]
    subject = subject or _nested_subject(others, group)
    structure = Structure((group,), quantities=as_quantity(group), subject=subject)
    for column in sorted(others, key=lambda each: not _is_planned(each)):
        structure = _with_factor(structure, column)
    others = [each for each in others if each not in structure.fixed]
    if subject is not None:
        structure = _with_numbering(structure, subject)
    else:
        structure = _with_crossed_subject(structure, others, names_individuals(every))
    orders = _order_columns(samples, every)
    roles = {each: Role.ORDER if each.name in orders else _role(each, structure) for each in every}
    return replace(structure, roles=roles)


def require_structure(samples: pd.DataFrame) -> Structure:
    """Return the structure, or raise `InputError` if the sheet has no groups, or no replicates in them."""
    structure = read_structure(samples)
    if structure is None:
        if blank := [name for name, cells in samples.items() if cells.isna().all()]:
            raise InputError(f"Fill in the column '{blank[0]}' of the sample sheet, with the group of each image.")
        raise InputError(
            "The sample sheet has no column that divides the images into groups. Add one called 'group', or give "
            f"a model. Its columns are {listing(samples.columns)}."
        )
    if reason := lacks_replicates(structure):
        raise InputError(
            f"There is no replication: {reason}, so a difference between the groups cannot be told from one between "
            "individuals. Each group needs at least two biological replicates: repeated gels of one sample do not "
            f"count. If the images do come from separate samples, correct the sheet, or give the model "
            f"'{structure.with_subject(None).formula}'."
        )
    return structure


def lacks_replicates(structure: Structure) -> str | None:
    """Say, as a clause, how the sheet shows that each group holds repeats of a single sample."""
    group, subject = structure.factors[0], structure.subject
    if group.name in structure.quantities:
        return None
    if subject is not None and subject.coincides_with(group):
        return f"each '{group.name}' has only one '{subject.name}' ({listing(subject.levels)})"
    for column in structure.roles:
        numbers_all = column.repeats and cell_count(column, *structure.fixed) == len(column.codes)
        has_subjects = subject is not None or any(each.hint is Hint.SUBJECT for each in structure.roles)
        if column.hint is Hint.TECHNICAL and column.counts and numbers_all and not has_subjects:
            return f"the images of each '{group.name}' are all technical replicates, by the column '{column.name}'"
    return None


def suggest_formula(samples: pd.DataFrame) -> str:
    """Return the model that the sheet suggests."""
    return require_structure(samples).formula


def likely_group(samples: pd.DataFrame) -> str | None:
    """Return the column that the study seems to compare."""
    group = _choose_group(_varying(_read_columns(samples), samples))
    return None if group is None else group.name


def likely_subject(samples: pd.DataFrame) -> str | None:
    """Return the column that seems to say which images come from one animal."""
    structure = read_structure(samples)
    if structure is None:
        named = [each for each in _varying(_read_columns(samples), samples) if each.hint is Hint.SUBJECT]
        return next((each.name for each in named if each.repeats), None)
    return structure.subject_name


def names_individuals(every: Iterable[Column]) -> bool:
    """Whether one of the columns says that every image is of another animal."""
    named = (each for each in every if hints.has_word(each.name, hints.INDIVIDUALS))
    return any(each.hint is Hint.SUBJECT and each.is_complete and not each.repeats for each in named)


def _read_columns(samples: pd.DataFrame) -> list[Column]:
    """Read the columns that describe the samples, not their files or the dyes of DIGE gels."""
    named = samples.rename(columns=str)
    named = named.loc[:, ~named.columns.duplicated()]
    is_dige = "dye" in map(str.casefold, named)
    ignored = columns.FILE_COLUMNS | columns.DIGE_COLUMNS if is_dige else columns.FILE_COLUMNS
    return [Column.of(named, name) for name in named if name.casefold() not in ignored]


def _varying(every: list[Column], samples: pd.DataFrame) -> list[Column]:
    orders = _order_columns(samples, every)
    return [each for each in every if len(each.levels) > 1 and each.name not in orders]


def _order_columns(samples: pd.DataFrame, every: list[Column]) -> set[str | None]:
    named = samples.rename(columns=str)
    return set() if named.columns.has_duplicates else {order_column(named, each.name) for each in every}


def _choose_group(varying: list[Column]) -> Column | None:
    candidates = [
        each
        for each in varying
        if (each.hint is not Hint.SUBJECT or not hints.has_word(each.name, hints.SUBJECT_WORDS))
        and (each.repeats or each.hint is Hint.GROUP or (each.is_numeric and _is_planned(each)))
        and each.name.casefold() not in columns.DIGE_COLUMNS
    ]

    def unlikeliness(column: Column) -> tuple[int, ...]:
        return (
            not column.repeats and not column.is_numeric,
            hints.rank_among(column.name, hints.GROUP_WORDS),
            column.hint in (Hint.SUBJECT, Hint.TECHNICAL),
            column.hint in (Hint.BACKGROUND, Hint.REPLICATE),
            not _has_control(column),
            any(_has_several_in_each(column, other) for other in candidates if other.hint is not Hint.BACKGROUND),
            column.counts and not any(_has_several_in_each(other, column) for other in candidates),
            column.is_numeric and column.hint not in _PLANNED,
            column.is_numeric,
            len(column.levels) > max(2, len(column.codes) / 4),
        )

    return min(candidates, key=unlikeliness, default=None)


def _named_subject(others: list[Column], group: Column) -> Column | None:
    named = [each for each in others if each.hint is Hint.SUBJECT and each.levels != group.levels]
    subject = min(named, key=lambda each: hints.rank_among(each.name, hints.SUBJECT_WORDS), default=None)
    for housing in others:
        is_housing = hints.is_named_from(housing.name, hints.HOUSING) and _has_several_in_each(housing, group)
        if subject is not None and is_housing and subject.restarts_in(housing):
            return housing  # mouse 1 of each cage is another mouse, and the cage was given the treatment
    return subject


def _nested_subject(others: list[Column], group: Column) -> Column | None:
    """Find a column with several values in each level of a factor, and none in two."""
    factors = [group, *(each for each in others if each.hint in (*_PLANNED, Hint.NONE))]
    nested = []
    for column in others:
        names_cells = any(column.coincides_with(group, each) for each in factors if not each.is_nested_in(group))
        # A few measurements that happen to be equal do not name a subject.
        has_few_repeats = column.is_numeric and not column.counts and len(column.levels) > len(column.codes) / 1.5
        parents = factors if column.hint in _UNCERTAIN else [group]
        if column.hint not in _PLANNED and not (names_cells or has_few_repeats):
            nested += [(column, each) for each in parents if _has_several_in_each(column, each)]
    # The coarsest is the safest, as animals are beside their extracts, provided that there are enough of them.
    ample = [
        column
        for column, parent in nested
        if column.levels_within(parent).min() >= _AMPLE_SUBJECTS and column.hint is not Hint.BACKGROUND
    ]
    if ample:
        return min(ample, key=lambda each: (each.is_numeric and not each.counts, len(each.levels)))
    return max((column for column, _ in nested), key=lambda each: (len(each.levels), not each.is_numeric), default=None)


def _with_factor(structure: Structure, column: Column) -> Structure:
    """Add the column as a further factor, if it is one."""
    subject, fixed = structure.subject, structure.fixed
    if column is subject or len(fixed) == _MOST_FACTORS or len(column.levels) > _MOST_LEVELS:
        return structure
    quantities = structure.quantities | as_quantity(column)
    if not _is_planned(column):
        if not _looks_like_a_factor(column, structure):
            return structure
        doubtful = structure.doubtful if subject else (*structure.doubtful, column)
        return replace(structure, factors=(*structure.factors, column), doubtful=doubtful)
    if are_crossed(*structure.factors, column) and _leaves_replicates(structure, column, cell_count(*fixed, column)):
        return replace(structure, factors=(*structure.factors, column), quantities=quantities)
    effects = cell_count(*fixed) + len(column.levels) - 1
    if are_separable(column, cells(*fixed)) and _leaves_replicates(structure, column, effects):
        return replace(structure, adjusted=(*structure.adjusted, column), quantities=quantities)
    return structure


def _looks_like_a_factor(column: Column, structure: Structure) -> bool:
    """Whether a column without a telling name is crossed with the factors as evenly as a planned one."""
    subject, fixed = structure.subject, structure.fixed
    divides_subjects = subject is not None and subject.is_nested_in(column)
    looks_like_names = column.counts or column.is_numeric or len(column.levels) > _MOST_UNNAMED_LEVELS
    if column.hint is not Hint.NONE or (looks_like_names and not divides_subjects) or not are_crossed(*fixed, column):
        return False
    sizes = np.bincount(cells(*fixed, column)) if subject is None else subject.levels_within(*fixed, column)
    return bool(sizes.min() >= max(2, _LEAST_BALANCE * sizes.max()))


def _leaves_replicates(structure: Structure, column: Column, effects: int) -> bool:
    subject = structure.subject
    samples = len(column.codes) if subject is None else cell_count(subject, *structure.fixed, column)
    between = [each for each in (*structure.fixed, column) if subject is not None and subject.is_nested_in(each)]
    has_subjects = subject is None or not between or cell_count(subject) > cell_count(*between)
    return has_subjects and samples >= effects + 2


def _with_numbering(structure: Structure, subject: Column) -> Structure:
    """Settle in which factors a known subject's numbers start again, as far as names can."""
    open_factors = restartable(structure, subject)
    is_replicate = hints.names_a_replicate(subject.name)
    restarts = tuple(each for each in open_factors if is_replicate or hints.has_word(each.name, hints.LIFELONG))
    return replace(structure, restarts_in=restarts, doubtful=(subject,) if open_factors else ())


def _with_crossed_subject(structure: Structure, others: list[Column], are_individuals: bool) -> Structure:
    """Look for subjects among the columns whose values recur in the groups."""
    fixed, images = structure.fixed, len(structure.factors[0].codes)
    recurring = [
        each
        for each in others
        if each.hint in _UNCERTAIN
        and (each.counts or not each.is_numeric or all(level.isdigit() for level in each.levels))
        and each.levels_within(*fixed).min() > 1
        and np.mean(structure.factors[0].levels_within(each) > 1) > 0.5
    ]
    pairing = [each for each in recurring if cell_count(each, *fixed) == images]
    for column in pairing:
        if not restartable(structure, column):
            is_certain = any(are_before_and_after(each.levels) for each in fixed)
            doubtful = () if is_certain else (column,)
            return replace(structure, subject=column, is_subject_certain=is_certain, doubtful=doubtful)
    with_repeats = [] if are_individuals else [each for each in recurring if each not in pairing]
    structure = replace(structure, doubtful=(*with_repeats, *pairing, *structure.doubtful))
    if named := [each for each in with_repeats if not each.counts and len(each.levels) > _MOST_UNNAMED_LEVELS]:
        return replace(structure, subject=named[0], is_subject_certain=False)
    has_technical = any(each.hint is Hint.TECHNICAL for each in others)
    numbered = [each for each in with_repeats if each.counts]
    if not numbered or not (has_technical or len(numbered) > 1 or numbered[0].hint is Hint.REPLICATE):
        return structure
    # Sheets list a subject's gels together, so its number changes least often.
    subject = min(numbered, key=lambda each: np.count_nonzero(np.diff(each.codes)))
    restarts = restartable(structure, subject)
    return replace(structure, subject=subject, restarts_in=restarts, is_subject_certain=has_technical)


def restartable(structure: Structure, subject: Column) -> tuple[Column, ...]:
    """Return the factors in whose levels the same value of `subject` may stand for different subjects."""
    factors = (each for each in structure.fixed if each is not subject and not are_before_and_after(each.levels))
    return tuple(each for each in factors if subject.restarts_in(each))


def _role(column: Column, structure: Structure) -> Role:
    factors, subject = structure.factors, structure.subject
    if len(column.levels) < 2 and (column.is_complete or not column.levels):
        return Role.CONSTANT
    if not column.is_complete:
        return Role.INCOMPLETE
    if not column.repeats and (column.counts or not column.is_numeric or column.hint is Hint.SUBJECT):
        return Role.NAME
    if column.coincides_with(factors[0]) or column.coincides_with(*factors):
        return Role.ALIAS
    if factors[0].is_nested_in(column):
        return Role.COARSER
    if column.hint in _PLANNED and column.repeats and column.is_nested_in(factors[0]):
        return Role.SUBGROUP
    if column.hint in (Hint.TECHNICAL, Hint.REPLICATE) or (column.hint in (Hint.NONE, Hint.SUBJECT) and column.counts):
        return Role.NUMBERING
    if subject is not None and column.repeats and column.is_nested_in(subject) and not column.is_numeric:
        return Role.WITHIN_SUBJECT
    return Role.BACKGROUND


def as_quantity(column: Column) -> frozenset[str]:
    """Return the column's name if it is a quantity. A few numbers, each with replicates, are groups."""
    is_quantity = column.is_numeric and len(column.levels) > min(_MOST_NUMBERED_GROUPS, len(column.codes) // 2)
    return frozenset([column.name] if is_quantity else [])


def _is_planned(column: Column) -> bool:
    """Whether the name or the values show a factor of the experiment. 'smoking status' is merely recorded."""
    if column.hint is Hint.GROUP:
        return not hints.has_word(column.name, ("status", "class", "case"))
    return column.hint in _PLANNED or (column.hint is Hint.NONE and _has_control(column))


def _has_control(column: Column) -> bool:
    answers = {"no", "false", "negative", "neg", "absent", "none"}
    return any(is_control(level) and level.casefold() not in answers for level in column.levels)


def _has_several_in_each(column: Column, parent: Column) -> bool:
    is_finer = column.repeats and len(column.levels) > len(parent.levels) and column.is_nested_in(parent)
    return is_finer and bool(column.levels_within(parent).min() > 1)
