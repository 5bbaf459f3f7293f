"""The structure of a study: its factors, its subjects, and what became of every other column."""

from __future__ import annotations

import enum
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from napari_isofmm.fmm.design.formula import quote
from napari_isofmm.fmm.design.suggestion.partitions import Column, cell_count


class Role(enum.Enum):
    """Why a column is not in the model. Each value ends a sentence that starts with the column's name."""

    CONSTANT = "is the same in every row"
    INCOMPLETE = "has empty cells"
    NAME = "only names each image"
    ORDER = "gives the order of the levels"
    ALIAS = "divides the images just as the groups do"
    COARSER = "gathers several groups under one name"
    SUBGROUP = "divides a group further, and its parts are pooled"
    NUMBERING = "only numbers the replicates"
    WITHIN_SUBJECT = "divides a subject's images, which count as repeats"
    BACKGROUND = "may be a batch or a covariate"


@dataclass(frozen=True, eq=False)
class Structure:
    """What a sheet says about a study.

    Attributes
    ----------
    factors
        The columns whose combinations are compared, the main one first.
    adjusted
        Further factors that lack the images for an interaction.
    quantities
        The names of those among them that have a straight-line effect.
    subject, restarts_in
        The column that names the animal or patient, and the factors in whose levels its numbering starts again.
    is_subject_certain
        False if `subject` may be no more than a numbering of the gels.
    doubtful
        The columns that can be read in more than one way. The likeness of the images can tell which is right.
    roles
        Why each other column would be left out.
    """

    factors: tuple[Column, ...]
    adjusted: tuple[Column, ...] = ()
    quantities: frozenset[str] = frozenset()
    subject: Column | None = None
    restarts_in: tuple[Column, ...] = ()
    is_subject_certain: bool = True
    doubtful: tuple[Column, ...] = ()
    roles: Mapping[Column, Role] = field(default_factory=dict)

    @property
    def fixed(self) -> tuple[Column, ...]:
        """Every column of the fixed effects."""
        return (*self.factors, *self.adjusted)

    @property
    def grouping(self) -> tuple[Column, ...]:
        """The columns that name a subject together; none if each image is its own."""
        if self.subject is None:
            return ()
        grouping = (*self.restarts_in, self.subject)
        return grouping if cell_count(*grouping) < len(self.subject.codes) else ()

    @property
    def subject_name(self) -> str | None:
        """The name of the subject's column, if that is certain and a subject has several images."""
        return self.grouping[-1].name if self.grouping and self.is_subject_certain else None

    @property
    def within(self) -> tuple[Column, ...]:
        """The factors that change within most subjects."""
        grouping = self.grouping
        return tuple(each for each in self.fixed if grouping and (each.levels_within(*grouping) > 1).mean() >= 0.5)

    @property
    def formula(self) -> str:
        """The model."""
        crossed = " * ".join(map(self.term, self.factors))
        return " + ".join([crossed, *map(self.term, self.adjusted), *self.random_terms])

    @property
    def random_terms(self) -> list[str]:
        """The subject's terms. Repeated gels of a subject at one time are not independent evidence about time."""
        grouping, within = self.grouping, self.within
        if not grouping:
            return []
        subject = _joined(grouping)
        if within and cell_count(*grouping, *within) < len(grouping[0].codes):
            return [f"(1 | {subject} / {_joined(within)})"]
        return [f"(1 | {subject})"]

    def term(self, column: Column) -> str:
        """Write a fixed column for a formula."""
        is_label = column.is_numeric and column.name not in self.quantities
        return f"factor({quote(column.name)})" if is_label else quote(column.name)

    def with_subject(self, subject: Column | None, restarts_in: tuple[Column, ...] = ()) -> Structure:
        """Return the reading in which this column names the subjects, and is no factor."""
        factors = tuple(each for each in self.factors if each is not subject)
        return replace(self, factors=factors, subject=subject, restarts_in=restarts_in, is_subject_certain=True)

    def without(self, column: Column) -> Structure:
        """Return the reading in which this column is left out."""
        structure = self.with_subject(None) if column is self.subject else self
        return replace(structure, factors=tuple(each for each in self.factors if each is not column))


def _joined(parts: tuple[Column, ...]) -> str:
    return ":".join(quote(part.name) for part in parts)
