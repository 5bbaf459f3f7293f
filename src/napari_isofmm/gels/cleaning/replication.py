"""How many fellows each gel has to bear it out. The sheet tells the sizes of groups, and which gels stand alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from napari_isofmm.fmm.design.columns import explanatory, is_numeric, likely_group
from napari_isofmm.gels.intensity.dige import physical_gels

_GELS_PER_WITNESS = 40  # among so many, two gels often have dirt in one place
_FEWEST_FOR_COMMON_DIRT = 4  # specks and streaks are so common that two or three gels share one by chance


@dataclass(frozen=True, eq=False)
class Fellows:
    """How many gels must show a spot, or what looks like a speck or streak, for it to count as protein.

    A gel is `alone` if it is the only one with its value in a column, or at the end of a range of doses. It may have
    proteins that no other has, and the model may need it.
    """

    for_a_spot: int
    smallest_group: int
    alone: np.ndarray

    @property
    def for_common_dirt(self) -> int:
        return max(self.smallest_group, _FEWEST_FOR_COMMON_DIRT)


def witnessed_ranks(count: np.ndarray, witnesses: int) -> list[np.ndarray]:
    """Return the lowest and highest rank, among `count` gels, that so many witnesses or else most gels reach."""
    outvoted = np.where(count > 2, np.minimum(witnesses - 1, count // 2), 0)  # two gels cannot outvote each other
    return [outvoted, count - 1 - outvoted]


def find_fellows(samples: pd.DataFrame) -> Fellows:
    """Read the sheet. Without groups, a difference is taken to part the gels in halves."""
    named, count = samples.rename(columns=str), len(samples)
    named = named.loc[:, ~named.columns.duplicated()]
    smallest_group, alone = max(count // 2, 2), np.zeros(count, bool)
    group = likely_group(named)
    for column in explanatory(named):
        levels = pd.factorize(named[column], use_na_sentinel=False)[0]
        sizes = np.bincount(levels)[levels]
        if 2 * (levels.max() + 1) <= count:
            alone |= sizes == 1
            if column == group:
                smallest_group = int(sizes[sizes > 1].min())
        elif is_numeric(named, column):
            values = pd.to_numeric(named[column], errors="coerce")
            alone |= (sizes == 1) & values.isin([values.min(), values.max()]).to_numpy()
    dyes = max(map(len, physical_gels(samples)))  # the dyes of a gel share its dirt
    for_a_spot = max(min(2 + count // _GELS_PER_WITNESS, smallest_group), 1 + dyes)
    return Fellows(for_a_spot, smallest_group, alone)
