"""Turn the fixed terms of a formula into the columns of X."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from napari_isofmm.errors import InputError, check_choice, listing
from napari_isofmm.fmm.design import columns
from napari_isofmm.fmm.design.formula import Formula, Term

_RANK_TOLERANCE = 1e-8
_NEGLIGIBLE = 1e-6  # the share of a column that may lie outside a span that holds it
_MOST_CELLS = 20_000


@dataclass(frozen=True, eq=False)
class Coding:
    """How a row of the sheet becomes a row of X.

    A row is first expanded to an indicator for every cell of every term, times the term's covariates. That
    redundant form does not depend on any choice of reference level, so contrasts are written in it.

    Attributes
    ----------
    terms, factors
        The fixed terms, and the levels of each factor.
    covariates
        For each covariate: its mean, the value subtracted from it, and the value that it is divided by.
    basis
        Maps the expanded form to the independent columns of X.
    """

    terms: tuple[Term, ...]
    factors: Mapping[str, tuple[str, ...]]
    covariates: Mapping[str, tuple[float, float, float]]
    basis: np.ndarray

    def expand(self, samples: pd.DataFrame) -> np.ndarray:
        """Return the expanded rows of `samples`."""
        return np.hstack(self._blocks(samples))

    def marginal(self, levels: Mapping[str, Any], slopes: tuple[str, ...] = ()) -> np.ndarray:
        """Return the expanded row for the mean at the given levels and covariate values, or for its slope in `slopes`.

        Other factors are averaged with equal weights, and other covariates stand at their means.
        """
        values = {}
        for name, all_levels in self.factors.items():
            chosen = np.array([[level == levels.get(name, level) for level in all_levels]], float)
            values[name] = chosen / chosen.sum()
        for name, (mean, centre, scale) in self.covariates.items():
            value = 1 if name in slopes else float(levels.get(name, mean)) - centre
            values[name] = np.array([[value / scale]])
        blocks = []
        for term in self.terms:
            block = _product(term, values, 1)[0]
            has_slope = set(slopes).issubset(term)
            blocks.append(block if has_slope else np.zeros_like(block))
        return np.concatenate(blocks)

    def _blocks(self, samples: pd.DataFrame) -> list[np.ndarray]:
        values = {}
        for name, levels in self.factors.items():
            names = columns.labels(samples, name)
            for level in set(names):
                check_choice(f"level of '{name}' called", level, levels)
            values[name] = (names[:, None] == np.array(levels, object)).astype(float)
        for name, (_, centre, scale) in self.covariates.items():
            values[name] = (columns.numbers(samples, name)[:, None] - centre) / scale
        return [_product(term, values, len(samples)) for term in self.terms]

    def _cell_names(self, term: Term) -> list[str]:
        cells = itertools.product(*(self.factors.get(name, (name,)) for name in term))
        return [":".join(cell) or "mean" for cell in cells]


def build_coding(formula: Formula, samples: pd.DataFrame) -> tuple[Coding, tuple[str, ...]]:
    """Code the fixed terms, with the first factor as cell means; also return a name for each column of X."""
    if not formula.fixed:
        raise InputError("The model has no fixed effect. Name the column to compare, as in 'group + (1 | animal)'.")
    factors, covariates = {}, {}
    for name in dict.fromkeys(itertools.chain(*formula.fixed)):
        if name in formula.labels or not columns.is_numeric(samples, name):
            factors[name] = columns.sorted_levels(columns.labels(samples, name))
        else:
            values = columns.numbers(samples, name)
            centre = values.mean() if _can_centre(name, formula.fixed) else 0.0
            covariates[name] = (float(values.mean()), float(centre), float(values.std()))
        if samples[name].nunique() < 2:
            raise InputError(
                f"The column '{name}' is '{columns.label_of(samples[name].iloc[0])}' in every row, so there is "
                "nothing to compare. Correct the sample sheet, or leave the column out of the model."
            )
    for term in formula.fixed:
        if math.prod(len(factors[name]) for name in term if name in factors) > _MOST_CELLS:
            raise InputError(f"The term '{':'.join(term)}' has far more combinations than images. Simplify the model.")
    coding = Coding(formula.fixed, factors, covariates, np.empty((0, 0)))
    blocks = coding._blocks(samples)
    _refuse_confounding(coding, blocks)
    basis, names = _independent_columns(coding, blocks)
    return replace(coding, basis=basis), names


def is_estimable(expanded: np.ndarray, row: np.ndarray) -> bool:
    """Whether the images, with these expanded rows, determine the combination `row`."""
    return _in_span(expanded.T, row[:, None])


def _product(term: Term, values: Mapping[str, np.ndarray], rows: int) -> np.ndarray:
    block = np.ones((rows, 1))
    for name in term:
        block = (block[:, :, None] * values[name][:, None, :]).reshape(rows, -1)
    return block


def _can_centre(covariate: str, terms: tuple[Term, ...]) -> bool:
    """Centring leaves the model unchanged only if every term is also present without the covariate."""
    present = {frozenset(term) for term in terms}
    return all(term - {covariate} in present for term in present)


def _in_span(matrix: np.ndarray, vectors: np.ndarray) -> bool:
    left_over = vectors - matrix @ np.linalg.lstsq(matrix, vectors, rcond=_RANK_TOLERANCE)[0]
    return bool(np.abs(left_over).max() <= _NEGLIGIBLE * np.abs(vectors).max())


def _refuse_confounding(coding: Coding, blocks: list[np.ndarray]) -> None:
    terms = dict(zip(coding.terms, blocks, strict=True))
    for term, block in terms.items():
        others = [other for other in terms if not set(term) <= set(other)]
        if term and others and _in_span(np.hstack([terms[other] for other in others]), block):
            intercept = [terms[()]] if () in terms else []
            # Name the terms that determine it by themselves, if any do.
            alone = [other for other in others if other and _in_span(np.hstack([*intercept, terms[other]]), block)]
            causes = listing(":".join(other) for other in alone or others if other)
            raise InputError(
                f"The design is confounded: '{':'.join(term)}' is fully determined by {causes}, so their effects "
                "cannot be told apart. Leave one of them out of the model, or add images that separate them. "
                "A column of animals or patients belongs in brackets, as in '(1 | animal)'."
            )


def _independent_columns(coding: Coding, blocks: list[np.ndarray]) -> tuple[np.ndarray, tuple[str, ...]]:
    """Choose cell means for the richest term, then whatever each other term adds."""
    expanded = np.hstack(blocks)
    starts = np.cumsum([0] + [block.shape[1] for block in blocks])
    slopes = [frozenset(term).intersection(coding.covariates) for term in coding.terms]
    order = sorted(range(len(blocks)), key=lambda index: (len(slopes[index]), -len(coding.terms[index])))
    basis, names = [], []
    orthonormal = np.empty((len(expanded), 0))  # spans the columns chosen so far
    seen = set()
    for index in order:
        for cell, name in enumerate(coding._cell_names(coding.terms[index])):
            weights = np.zeros(expanded.shape[1])
            if slopes[index] in seen:  # departures from the cell means, summing to zero
                weights[starts[index] : starts[index + 1]] = -1 / blocks[index].shape[1]
            weights[starts[index] + cell] += 1
            column = expanded @ weights
            new = column - orthonormal @ (orthonormal.T @ column)
            if np.linalg.norm(new) > _NEGLIGIBLE * np.linalg.norm(column):
                orthonormal = np.column_stack([orthonormal, new / np.linalg.norm(new)])
                # A slope is reported per unit of its covariate.
                scales = [scale for name, (_, _, scale) in coding.covariates.items() if name in slopes[index]]
                basis.append(weights * math.prod(scales))
                names.append(name)
        seen.add(slopes[index])
    return np.column_stack(basis), tuple(names)
