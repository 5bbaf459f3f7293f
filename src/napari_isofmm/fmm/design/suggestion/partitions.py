"""A column as a division of the images into sets, and how two such divisions lie to each other."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from napari_isofmm.fmm.design import columns
from napari_isofmm.fmm.design.suggestion.hints import Hint, count_from_one, hint_of


@dataclass(frozen=True, eq=False)
class Column:
    """A column of the sheet: each image's code, and the `levels` that the codes stand for. An empty cell is -1."""

    name: str
    codes: np.ndarray
    levels: tuple[str, ...]
    is_numeric: bool

    @classmethod
    def of(cls, samples: pd.DataFrame, name: str) -> Column:
        """Read one column."""
        labels = [None if pd.isna(cell) is True else columns.label_of(cell) or None for cell in samples[name]]
        codes, levels = pd.factorize(np.array(labels, object))
        return cls(name, codes, tuple(levels), columns.is_numeric(samples, name))

    @cached_property
    def hint(self) -> Hint:
        """What its name or values hint at."""
        return hint_of(self.name, self.levels, [float(level) for level in self.levels] if self.is_numeric else None)

    @property
    def is_complete(self) -> bool:
        """Whether no cell is empty."""
        return bool((self.codes >= 0).all())

    @property
    def repeats(self) -> bool:
        """Whether some images share a value."""
        return len(self.levels) < int(np.count_nonzero(self.codes >= 0))

    @cached_property
    def counts(self) -> bool:
        """Whether its values merely count from 1, or from A."""
        return count_from_one(self.levels)

    def is_nested_in(self, *others: Column) -> bool:
        """Whether each of its values occurs under one combination of the others, as an animal does in one group."""
        return cell_count(self, *others) == cell_count(self)

    def coincides_with(self, *others: Column) -> bool:
        """Whether it divides the images exactly as the others do together."""
        return cell_count(self) == cell_count(*others) == cell_count(self, *others)

    def levels_within(self, *others: Column) -> np.ndarray:
        """Return how many of its values occur under each combination of the others."""
        first_rows = np.unique(cells(self, *others), return_index=True)[1]
        return np.bincount(cells(*others)[first_rows])

    def restarts_in(self, other: Column) -> bool:
        """Whether it counts from the start again at each level of `other`."""
        if not self.counts or self.is_nested_in(other):
            return False
        first_two = [self.levels.index(level) for level in columns.sorted_levels(self.levels)[:2]]  # one may be lost
        return set(other.codes[np.isin(self.codes, first_two)]) == set(other.codes)


def cells(*parts: Column) -> np.ndarray:
    """Return a code for each image's combination of values."""
    codes = np.zeros(len(parts[0].codes), int)
    for part in parts:
        codes = pd.factorize(codes * (len(part.levels) + 1) + part.codes + 1)[0]
    return codes


def cell_count(*parts: Column) -> int:
    """Return the number of combinations that occur."""
    return int(cells(*parts).max()) + 1


def are_crossed(*parts: Column) -> bool:
    """Whether every combination occurs."""
    return cell_count(*parts) == math.prod(cell_count(part) for part in parts)


def are_separable(new: Column, known: np.ndarray) -> bool:
    """Whether all differences between the levels of `new` can be told from those between the `known` codes."""
    one_hot = np.hstack([codes[:, None] == np.unique(codes) for codes in (new.codes, known)])
    return bool(np.linalg.matrix_rank(one_hot.astype(float)) == one_hot.shape[1] - 1)
