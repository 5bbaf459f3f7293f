"""The columns of a sheet that a model leaves out, and which of them can join it without changing the question."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from napari_isofmm.analysis.concerns.sheet.layout import indicators, span
from napari_isofmm.analysis.settings import Settings
from napari_isofmm.errors import InputError
from napari_isofmm.fmm.design import columns
from napari_isofmm.fmm.design.formula import parse_formula, quote
from napari_isofmm.fmm.design.matrices import Design, build_design
from napari_isofmm.fmm.design.suggestion.reading import likely_subject
from napari_isofmm.pixelwise.subjects import subject_scores

MOST_BATCHES = 2  # that join a model unasked

_FILE_COLUMNS = {"file", "flip", "rotate", "polarity", "page", "channel", "exclude", "pixel_size", "array", "row"}
_HANDLING = {"batch", "run", "operator", "technician", "scanner", "instrument", "lab", "laboratory", "lot", "tank"}
_OTHER_LABELS = {"block", "plate", "gel", "dye", "day", "date", "site", "centre", "center", "litter", "sex", "gender"}
_QUANTITIES = {"age", "order"}
_FILLERS = {"no", "nr", "number", "id", "of", "scan", "stain", "staining", "strip", "ief", "extraction", "casting"}
_MOST_SHARED = 0.5  # of a comparison's variance with the column: beyond this, its error variance more than doubles
_FEWEST_DEGREES_OF_FREEDOM = 3
_EXACT = 1e-9


@dataclass(frozen=True, eq=False)
class Term:
    """A `column` of the sheet, its `text` in a formula, and its `values`: an indicator per level, or one quantity."""

    column: str
    text: str
    values: np.ndarray

    @property
    def is_quantity(self) -> bool:
        """Whether the column has a straight-line effect."""
        return self.values.shape[1] == 1

    @property
    def names_handling(self) -> bool:
        """Whether the column is named for the way that samples went through the lab."""
        return _is_named_from(self.column, _HANDLING)


def unused_terms(design: Design) -> list[Term]:
    """Return the complete columns of the sheet that vary, do not name single images, and are not in the model."""
    samples = design.samples
    formula = parse_formula(design.formula, samples.columns)
    used = {name for term in formula.fixed for name in term}
    used |= {name for term in formula.random for name in (*term.slope, *term.grouping)}
    terms = []
    for column in samples:
        if column in used or column.casefold() in _FILE_COLUMNS:
            continue
        with suppress(InputError):  # it has empty cells
            levels = indicators(columns.labels(samples, column))
            count, repeats = levels.shape[1], len(samples) / levels.shape[1]
            is_label = count == 2 or column == likely_subject(samples)
            is_label |= repeats >= 2 and _is_named_from(column, _HANDLING | _OTHER_LABELS)
            if count > 1 and columns.is_numeric(samples, column) and not is_label:
                numbers = columns.numbers(samples, column)
                terms.append(Term(column, quote(column), (numbers - numbers.mean())[:, None] / numbers.std()))
            elif 1 < count < len(samples):
                text = f"factor({quote(column)})" if columns.is_numeric(samples, column) else quote(column)
                terms.append(Term(column, text, levels))
    return terms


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
    is_set_beforehand = _is_named_from(term.column, _HANDLING | _OTHER_LABELS | _QUANTITIES)
    return not is_set_beforehand and overlap(design, term) > _EXACT


def obstacle(design: Design, term: Term, settings: Settings) -> str | None:
    """Return why the column must not join the model unasked, as a clause, or None if it may."""
    if term.column == likely_subject(design.samples):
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


def _is_named_from(column: str, vocabulary: set[str]) -> bool:
    """Whether the name is made of these words: 'run date' is, and 'day of death' is not."""
    words = {word for word in _words(column) if not word.isdigit()} - _FILLERS
    return not words.isdisjoint(vocabulary) and words <= vocabulary | _OTHER_LABELS


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.casefold())
