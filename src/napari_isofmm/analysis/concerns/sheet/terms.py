"""The columns of a sheet that a model leaves out, and which of them can join it without changing the question."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from napari_isofmm.analysis.concerns.sheet.layout import indicators, span
from napari_isofmm.analysis.settings import Settings
from napari_isofmm.errors import InputError
from napari_isofmm.fmm.design import columns
from napari_isofmm.fmm.design.formula import parse_formula, quote
from napari_isofmm.fmm.design.matrices import Design, build_design
from napari_isofmm.fmm.design.suggestion.hints import HANDLING, OTHER_LABELS, QUANTITIES, Hint, is_named_from
from napari_isofmm.fmm.design.suggestion.partitions import Column, cells
from napari_isofmm.fmm.design.suggestion.reading import read_structure
from napari_isofmm.pixelwise.subjects import subject_scores

MOST_BATCHES = 2  # that join a model unasked

_MOST_SHARED = 0.5  # of a comparison's variance with the column: beyond this, its error variance more than doubles
_FEWEST_DEGREES_OF_FREEDOM = 3
_EXACT = 1e-9


@dataclass(frozen=True, eq=False)
class Term:
    """A column of the sheet that a model could take in.

    Attributes
    ----------
    text
        The column as a fixed effect in a formula.
    values
        An indicator for each level, or one quantity.
    as_subject
        The column as a random effect, or None for a dose or a time, which is never a subject.
    is_subject
        Whether it seems to name the animal or patient.
    """

    column: str
    text: str
    values: np.ndarray
    as_subject: str | None = None
    is_subject: bool = False

    @property
    def is_quantity(self) -> bool:
        """Whether the column has a straight-line effect."""
        return self.values.shape[1] == 1

    @property
    def names_handling(self) -> bool:
        """Whether the column is named for the way that samples went through the lab."""
        return is_named_from(self.column, HANDLING)


def unused_terms(design: Design) -> list[Term]:
    """Return the complete columns of the sheet that vary, do not name single images, and are not in the model."""
    samples = design.samples
    used = parse_formula(design.formula, samples.columns).columns
    structure = read_structure(samples)
    terms = []
    for name in samples:
        if name in used or name.casefold() in columns.FILE_COLUMNS:
            continue
        column = Column.of(samples, name)
        if not column.is_complete or len(column.levels) < 2:
            continue
        text = f"factor({quote(name)})" if column.is_numeric else quote(name)
        if structure is not None and name == structure.subject_name:
            values = indicators(cells(*structure.grouping))
            terms.append(Term(name, text, values, structure.random_terms[0], is_subject=True))
        elif column.is_numeric and not _holds_labels(column):
            numbers = columns.numbers(samples, name)
            terms.append(Term(name, quote(name), (numbers - numbers.mean())[:, None] / numbers.std()))
        elif column.repeats:
            as_subject = None if column.hint in (Hint.TIME, Hint.AMOUNT) else f"(1 | {quote(name)})"
            terms.append(Term(name, text, indicators(column.codes), as_subject))
    return terms


def _holds_labels(column: Column) -> bool:
    """Whether a column of numbers names runs or replicates, and measures nothing."""
    is_named_so = is_named_from(column.name, HANDLING | OTHER_LABELS)
    is_numbering = column.counts and column.hint in (Hint.NONE, Hint.REPLICATE, Hint.TECHNICAL, Hint.SUBJECT)
    return len(column.levels) == 2 or (2 * len(column.levels) <= len(column.codes) and (is_named_so or is_numbering))


def extended(design: Design, text: str, settings: Settings) -> Design:
    """Return `design` with one more term. Raise `InputError` if that cannot be fitted."""
    strata = {"residual_by": settings.residual_by, "random_by": settings.random_by}
    return build_design(f"{design.formula} + {text}", design.samples, **strata)


def overlap(design: Design, term: Term) -> float:
    """Return the largest share of a comparison in `design` that the column explains: 0 if balanced, 1 at worst."""
    effects, column = (span(values - values.mean(axis=0)) for values in (design.x, term.values))
    return float(np.linalg.svd(effects.T @ column, compute_uv=False).max(initial=0) ** 2)


def is_confounded(design: Design, term: Term) -> bool:
    """Whether the column explains all of some comparison in `design`."""
    return overlap(design, term) > 1 - _EXACT


def coincides(design: Design, term: Term, factor: str) -> bool:
    """Whether the column divides the images exactly as `factor` does."""
    levels = indicators(columns.labels(design.samples, factor))
    return np.array_equal(levels, term.values)  # both number their levels in order of appearance


def may_be_outcome(design: Design, term: Term) -> bool:
    """Whether the treatment may have changed the column, so that allowing for it would hide part of the effect."""
    is_set_beforehand = is_named_from(term.column, HANDLING | OTHER_LABELS | QUANTITIES)
    return not is_set_beforehand and overlap(design, term) > _EXACT


def obstacle(design: Design, term: Term, settings: Settings) -> str | None:
    """Return why the column must not join the model unasked, as a clause, or None if it may."""
    if term.is_subject:
        return "it seems to name the animal or patient"
    if overlap(design, term) > _MOST_SHARED:
        return "it largely follows the groups, so that its effect and theirs are hard to tell apart"
    if may_be_outcome(design, term):
        return "the treatment may have changed it, and allowing for an outcome hides part of the effect"
    try:
        wider = extended(design, term.text, settings)
        has_replicates = _keeps_replication(design, wider)
    except InputError:
        has_replicates = False
    if not has_replicates:
        return "too few samples would be left to judge the variation"
    if not _keeps_contrasts(design, wider):
        return "it would change how contrasts are written"
    return None


def safe_terms(design: Design, settings: Settings) -> list[Term]:
    """Return the columns that may join the model unasked, if they prove to matter."""
    return [term for term in unused_terms(design) if obstacle(design, term, settings) is None]


def possible_designs(design: Design, settings: Settings, batches: int = MOST_BATCHES) -> Iterator[Design]:
    """Yield each design that `design` may become when batches join it."""
    if not settings.allow_for_batches or not batches:
        return
    for term in safe_terms(design, settings):
        wider = extended(design, term.text, settings)
        yield wider
        yield from possible_designs(wider, settings, batches - 1)


def carried_weights(weights: np.ndarray, design: Design, wider: Design) -> np.ndarray | None:
    """Rewrite a contrast of `design` for `wider`, with 0 for the new effects. Return None if an effect is recoded."""
    carried = np.zeros(len(wider.names))
    for weight, effect in zip(weights, design.x.T, strict=True):
        same = np.isclose(wider.x, effect[:, None], atol=_EXACT * np.abs(effect).max()).all(axis=0)
        if not same.any():
            return None
        carried[same.argmax()] = weight
    return carried


def _keeps_replication(design: Design, wider: Design) -> bool:
    if [each.name for each in wider.components] != [each.name for each in design.components]:
        return False
    for text in design.suggested_contrasts():
        weights = design.contrast(text).weights
        carried = carried_weights(weights, design, wider)
        if carried is not None:
            before = subject_scores(design, weights).degrees_of_freedom
            after = subject_scores(wider, carried).degrees_of_freedom
            if after < min(before, max(_FEWEST_DEGREES_OF_FREEDOM, before // 2)):
                return False
    return len(wider.x) - len(wider.names) >= _FEWEST_DEGREES_OF_FREEDOM


def _keeps_contrasts(design: Design, wider: Design) -> bool:
    """Whether every contrast of `design`, as text, as weights or by default, reads the same in `wider`."""
    old_columns = [*design.factors, *design.covariates]
    new_columns = [column for column in (*wider.factors, *wider.covariates) if column not in old_columns]
    return (
        bool(old_columns)
        and _contrast_names(wider, old_columns).isdisjoint(_contrast_names(wider, new_columns))
        and design.suggested_contrasts()[:1] == wider.suggested_contrasts()[:1]
        and carried_weights(np.ones(len(design.names)), design, wider) is not None
    )


def _contrast_names(design: Design, chosen: list[str]) -> set[str]:
    """Return the names that a contrast may use for the `chosen` columns, in any spelling."""
    names = [name for column in chosen for name in (column, *design.factors.get(column, ()))]
    return {" ".join(_words(name)) or name for name in names}


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.casefold())
