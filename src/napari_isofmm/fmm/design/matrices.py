"""The design of a study: fixed effects X, sources of variation, and the contrasts that it can estimate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from napari_isofmm.errors import InputError, listing
from napari_isofmm.fmm.design import columns
from napari_isofmm.fmm.design.coding import Coding, build_coding, is_estimable
from napari_isofmm.fmm.design.columns import find_column
from napari_isofmm.fmm.design.comparisons import Comparison, LevelTest, Ranges, describe, describe_weights
from napari_isofmm.fmm.design.contrasts import OVERALL_MEAN, Cell, Combination, parse_contrast
from napari_isofmm.fmm.design.formula import Formula, parse_formula, quote
from napari_isofmm.fmm.design.levels import ordered_levels, stated_order
from napari_isofmm.fmm.design.questions import Questions, asked_of_any
from napari_isofmm.fmm.design.suggestion.by_name import subject_by_name
from napari_isofmm.fmm.design.suggestion.hints import Hint
from napari_isofmm.fmm.design.suggestion.partitions import Column
from napari_isofmm.fmm.design.suggestion.reading import likely_group, likely_subject, read_structure
from napari_isofmm.fmm.design.variance_components import Component, identifiable, random_components, structured

__all__ = ["Comparison", "Component", "Design", "LevelTest", "build_design", "find_column"]

_MOST_NUMBERED_LABELS = 6
_ROUNDING = 1e-12
_RANK_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Design:
    """The matrices of a mixed model. `fit` builds one from a formula; `from_matrices` takes your own.

    Attributes
    ----------
    formula
        The model as written; empty for raw matrices.
    x, names
        The fixed effects, ``(images, effects)``, and a name for each column.
    components
        The variance components: the random effects, then the residual.
    unasked
        For each batch that joined the model by itself, the positions of its effects. Weights may leave them out.

    Notes
    -----
    The fixed effects are the means of the cells of the richest term, in the order of their names, followed by whatever
    each other term adds. A contrast names levels, not effects, so it does not depend on this coding: a level stands
    for its mean, averaged evenly over the other factors, with covariates at their means [1]_.

    References
    ----------
    .. [1] Searle, Speed and Milliken (1980), Population marginal means in the linear model, The American
       Statistician 34, 216-221.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_isofmm as iso
    >>> sheet = {"time": ["before", "after"] * 3, "patient": list("AABBCC")}
    >>> study = iso.Study(np.random.default_rng(0).normal(size=(6, 16)), sheet)
    >>> design = iso.fit(study, "time + (1 | patient)", method="reml").design
    >>> design.names
    ('after', 'before')
    >>> design.suggested_contrasts()
    ['after - before']
    """

    formula: str
    x: np.ndarray
    names: tuple[str, ...]
    components: tuple[Component, ...]
    samples: pd.DataFrame
    coding: Coding | None
    subjects: np.ndarray
    subject_column: str | None
    notes: tuple[str, ...] = ()
    unasked: Mapping[str, tuple[int, ...]] = field(default_factory=dict)

    @classmethod
    def from_matrices(
        cls,
        x: ArrayLike,
        z: ArrayLike | Sequence[ArrayLike] | None = None,
        *,
        names: Sequence[str] | None = None,
        residual_by: ArrayLike | None = None,
        random_covariance: Any = None,
        residual_covariance: ArrayLike | None = None,
    ) -> Design:
        """Build a design from raw matrices.

        Parameters
        ----------
        x
            ``(images, effects)``, with independent columns.
        z
            ``(images, random effects)``, or a list of such matrices with one variance each.
        names
            Names of the columns of `x`, for contrasts; ``x1``, ``x2``... by default.
        residual_by
            A label per image; each label gets its own residual variance.
        random_covariance, residual_covariance
            The known matrices P and R, as in `fit`. The random effects are called ``z1``, ``z2``...

        Returns
        -------
        Design
            To give to `fit` in place of a formula. Each image's subject is its largest entry in the first `z`.

        Raises
        ------
        InputError
            If the shapes disagree, a column of `x` is a combination of the others, or too few images remain to
            estimate a variance.

        Examples
        --------
        >>> import numpy as np
        >>> import napari_isofmm as iso
        >>> groups, animals = np.repeat(np.eye(2), 4, axis=0), np.repeat(np.eye(4), 2, axis=0)
        >>> design = iso.Design.from_matrices(groups, animals, names=["control", "treated"])
        >>> design.contrast("treated - control").weights.tolist()
        [-1.0, 1.0]
        """
        fixed = _matrix(x, "X")
        count, effects = fixed.shape
        lengths = np.linalg.norm(fixed, axis=0)
        if not lengths.all() or np.linalg.matrix_rank(fixed / lengths, tol=_RANK_TOLERANCE) < min(effects, count):
            raise InputError("The design is confounded: a column of X is a combination of the others. Remove it.")
        labels = tuple(f"x{index + 1}" for index in range(effects)) if names is None else tuple(map(str, names))
        if len(set(labels)) != effects or len(labels) != effects:
            raise InputError(f"X has {effects} columns: give {effects} different names, not {listing(labels)}.")
        several = isinstance(z, list | tuple) and all(np.ndim(each) == 2 for each in z)
        matrices: Any = [] if z is None else z if several else [z]
        random = []
        for number, each in enumerate(matrices, 1):
            loading = _matrix(each, "Z")
            if len(loading) != count or not loading.any():
                raise InputError(
                    f"Z must have {count} rows, like X, and not be all zeros; its shape is {loading.shape}."
                )
            random.append(Component(f"z{number}", True, loading, tuple(map(str, range(1, loading.shape[1] + 1)))))
        samples = pd.DataFrame(fixed, columns=list(labels))
        known: dict[str, Any] = {"random_covariance": random_covariance, "residual_covariance": residual_covariance}
        sheet = samples
        if residual_by is not None:
            if np.shape(residual_by) != (count,):
                raise InputError(f"residual_by needs one label for each of the {count} images.")
            sheet, known["residual_by"] = pd.DataFrame({"stratum": np.asarray(residual_by)}), "stratum"
        components, notes = identifiable(fixed, structured(random, sheet, **known))
        subjects = np.abs(random[0].loading).argmax(axis=1) if random else np.arange(count)
        return cls("", fixed, labels, tuple(components), samples, None, subjects, None, tuple(notes))

    @property
    def factors(self) -> Mapping[str, tuple[str, ...]]:
        """The levels of each fixed factor, sorted by name as in `names`."""
        return self.coding.factors if self.coding else {}

    @property
    def covariates(self) -> tuple[str, ...]:
        """The fixed columns that are used as numbers."""
        return tuple(self.coding.covariates) if self.coding else self.names

    @cached_property
    def levels(self) -> Mapping[str, tuple[str, ...]]:
        """The levels of each fixed factor in the user's order, or else their natural one. The baseline is first."""
        return {factor: ordered_levels(self.samples, factor) for factor in self.factors}

    def contrast(self, contrast: str | ArrayLike | Comparison) -> Comparison:
        """Resolve a contrast given as text, or as one weight per column of `x`."""
        if isinstance(contrast, Comparison):
            return contrast
        if not isinstance(contrast, str):
            return self._from_weights(contrast)
        expression = parse_contrast(contrast, self.levels, self.covariates)
        return describe(contrast, self._weights(contrast, expression.weights), expression, self._ranges)

    def suggested_contrasts(self) -> list[str]:
        """List the usual comparisons that this design can estimate, the likeliest first.

        These are the differences between the levels of each factor, later minus earlier; the change across the range
        of each covariate; and, for two columns that interact, the differences within each level and the interaction.

        Returns
        -------
        list of str
            Texts for `Model.contrast`. For raw matrices, the names of the effects.

        Examples
        --------
        >>> import numpy as np
        >>> import napari_isofmm as iso
        >>> study = iso.Study(np.random.default_rng(0).normal(size=(6, 16)), {"dose": [0, 5, 10, 25, 50, 100]})
        >>> iso.fit(study, "dose", method="reml").design.suggested_contrasts()
        ['dose[100] - dose[0]']
        """
        return list(self._suggested)

    def all_pairs(self) -> list[str]:
        """List the contrasts that "all pairs" stands for, each the later level minus the earlier.

        They are between the levels of the factor that is compared. If it interacts with other factors, they are
        between all their combinations. Raise `InputError` if the model has no factor.
        """
        asked = [factor for factor in self.factors if factor not in self.unasked]
        group = likely_group(self.samples[asked]) if asked else None
        pairs = self.questions.all_pairs(group or asked[0]) if asked else []
        if not (pairs := [text for text in pairs if self.can_estimate(text)]):
            raise InputError(
                f"'all pairs' compares the levels of a factor, and the model '{self.formula}' has none that can be "
                "compared. For a column of numbers, write 'factor(dose)' in the model."
            )
        return pairs

    def level_test(self, text: str) -> LevelTest | None:
        """Resolve a question such as ``any time`` or ``any group:time``. Return None for any other contrast."""
        asked = asked_of_any(text)
        if asked is None or self.can_estimate(text):  # a group may be called 'any dose'
            return None
        factor, rows = self.questions.compared_rows(asked)
        weights = np.zeros((len(rows), len(self.names)))
        for index, row in enumerate(rows.values()):
            if row is not None:
                weights[index] = self._weights(text, parse_contrast(row, self.levels, self.covariates).weights)
        if np.abs(weights - weights[0]).max() <= _RANK_TOLERANCE * np.abs(weights).max():
            raise self._always_zero(text)
        return LevelTest(text, factor, tuple(rows), weights)

    def level_tests(self) -> list[str]:
        """List the questions such as ``any time`` that this design can answer, for three or more levels."""
        texts = []
        for text in self.questions.of_any_level(leaving_out=self.unasked):
            with suppress(InputError):
                self.level_test(text)
                texts.append(text)
        return texts

    def can_estimate(self, text: str) -> bool:
        """Whether `contrast` accepts this text."""
        try:
            self.contrast(text)
        except InputError:
            return False
        return True

    @cached_property
    def questions(self) -> Questions:
        """Writes the usual contrasts of this design, whether or not the images can estimate them."""
        stated = frozenset(factor for factor in self.factors if stated_order(self.samples, factor))
        return Questions(self.coding.terms if self.coding else (), self.levels, self._ranges, stated)

    @cached_property
    def _suggested(self) -> list[str]:
        texts = self.questions.suggested() if self.coding else [quote(name) for name in self.names]
        return [text for text in texts or [OVERALL_MEAN] if self.can_estimate(text)]

    @cached_property
    def _ranges(self) -> Ranges:
        values = {name: columns.numbers(self.samples, name) for name in self.covariates if self.coding}
        return {name: (float(each.min()), float(each.max())) for name, each in values.items()}

    @cached_property
    def _expanded(self) -> np.ndarray:
        return self.coding.expand(self.samples) if self.coding else self.x

    def _weights(self, text: str, combination: Combination) -> np.ndarray:
        """Return the weight of each effect in a combination of cells."""
        row = np.sum([weight * self._row(cell) for cell, weight in combination.items()], axis=0)
        if self.coding is None:
            return row
        largest_weight = max(map(abs, combination.values()))
        if np.abs(row).max() < _ROUNDING * largest_weight / max(1, np.abs(self.x).max()):
            raise self._always_zero(text)
        if not is_estimable(self._expanded, row):
            raise InputError(
                f"The contrast '{text}' cannot be estimated under '{self.formula}': the groups are confounded "
                "with another column, or a combination of levels has no images. Simplify the model, or add images."
            )
        return row @ self.coding.basis

    def _row(self, cell: Cell) -> np.ndarray:
        if self.coding is not None:
            return self.coding.marginal(dict([*cell.levels, *cell.values]), cell.slopes)
        if cell.slopes:
            return np.isin(self.names, cell.slopes)
        values = dict(cell.values)
        return np.array([values.get(name, mean) for name, mean in zip(self.names, self.x.mean(axis=0), strict=True)])

    def _always_zero(self, text: str) -> InputError:
        return InputError(
            f"The contrast '{text}' is always 0 under the model '{self.formula}'. "
            "To test an interaction, join the two columns with '*' in the model."
        )

    def _from_weights(self, contrast: ArrayLike) -> Comparison:
        given = np.asarray(contrast)
        asked = np.delete(np.arange(len(self.names)), [place for places in self.unasked.values() for place in places])
        has_usable_shape = given.shape in (asked.shape, (len(self.names),))
        if not (given.dtype.kind in "iuf" and has_usable_shape and np.isfinite(given).all() and given.any()):
            raise InputError(f"Give a contrast as text, or as {len(self.names)} weights for {listing(self.names)}.")
        weights = np.zeros(len(self.names))
        weights[asked if given.shape == asked.shape else slice(None)] = given
        return describe_weights(weights, self.names)


def build_design(formula: str, samples: pd.DataFrame, **structure: Any) -> Design:
    """Build and check the design of `formula`; `structure` holds the strata and known covariances of `fit`."""
    samples = samples.rename(columns=str).reset_index(drop=True)
    if samples.columns.has_duplicates:
        repeated = samples.columns[samples.columns.duplicated()]
        raise InputError(f"The sample sheet has more than one column called {listing(repeated)}. Rename one.")
    parsed = parse_formula(formula, samples.columns)
    coding, names = build_coding(parsed, samples)
    x = coding.expand(samples) @ coding.basis
    components, notes = identifiable(x, structured(random_components(parsed, samples), samples, **structure))
    subjects, subject_column = _subjects(parsed, samples)
    notes += _remarks(parsed, coding, samples, subjects)
    return Design(formula, x, names, tuple(components), samples, coding, subjects, subject_column, tuple(notes))


def _matrix(values: ArrayLike, name: str) -> np.ndarray:
    matrix = np.array(values, float)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or not matrix.size or not np.isfinite(matrix).all():
        raise InputError(f"{name} must be a matrix of numbers with one row per image.")
    return matrix


def _subjects(formula: Formula, samples: pd.DataFrame) -> tuple[np.ndarray, str | None]:
    """The independent units: the levels of the first random factor, or of the subject column if it is one."""
    groupings = [term.grouping for term in formula.random]
    if not groupings:
        return np.arange(len(samples)), None
    likely = subject_by_name(samples)
    grouping = next((each for each in groupings if likely in each), groupings[0])
    codes = np.unique(columns.joint_labels(samples, grouping).astype(str), return_inverse=True)[1]
    return codes, likely if likely in grouping else grouping[-1]


def _remarks(formula: Formula, coding: Coding, samples: pd.DataFrame, subjects: np.ndarray) -> list[str]:
    """Point out what is valid but is often a slip."""
    notes = []
    likely = likely_subject(samples)
    if likely and not formula.random and likely not in coding.factors:
        structure = read_structure(samples)
        term = structure.random_terms[0] if structure else f"(1 | {quote(likely)})"
        notes.append(
            f"Several images share a value of '{likely}', but the model counts them as independent, which gives "
            f"false discoveries if they are repeats. Consider adding '+ {term}'."
        )
    for name in coding.covariates:
        column = Column.of(samples, name)
        are_few_whole_numbers = 2 < len(column.levels) <= _MOST_NUMBERED_LABELS and (samples[name] % 1 == 0).all()
        if name == likely or (are_few_whole_numbers and column.hint is not Hint.AMOUNT):
            notes.append(
                f"'{name}' is used as a quantity, with a straight-line effect. If its numbers are only labels, "
                f"write 'factor({quote(name)})'."
            )
    for name, levels in coding.factors.items():
        names = columns.labels(samples, name)
        if lone := [level for level in levels if len(set(subjects[names == level])) == 1]:
            notes.append(
                f"In '{name}', {listing(lone)} has one replicate only: its variation is taken from the others."
            )
    return notes
