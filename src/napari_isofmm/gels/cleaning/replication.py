"""How many gels must show a thing for it to count as protein, from the sizes of the groups in the sheet."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from napari_isofmm.fmm.design.columns import explanatory, is_numeric
from napari_isofmm.fmm.design.suggestion.reading import likely_group
from napari_isofmm.gels.intensity.dige import physical_gels

_GELS_PER_COINCIDENCE = 40  # among so many, two gels often have dirt in one place
_FEWEST_FOR_COMMON_DIRT = 4  # specks and streaks are so common that two or three gels share one by chance


@dataclass(frozen=True, eq=False)
class Replication:
    """How many gels must show a spot, or what looks like a speck or streak, for it to count as protein.

    A gel is `unreplicated` if it is the only one with its value in a column, or at the end of a range of doses. It may
    have proteins that no other has, and the model may need it.
    """

    gels_for_a_spot: int
    smallest_group: int
    unreplicated: np.ndarray

    @property
    def gels_for_common_dirt(self) -> int:
        return max(self.smallest_group, _FEWEST_FOR_COMMON_DIRT)


def supported_ranks(count: np.ndarray, gels: int) -> list[np.ndarray]:
    """Return the lowest and the highest rank, among `count` values, that so many `gels` or else most of them reach."""
    outvoted = np.where(count > 2, np.minimum(gels - 1, count // 2), 0)  # two gels cannot outvote each other
    return [outvoted, count - 1 - outvoted]


def read_replication(samples: pd.DataFrame) -> Replication:
    """Read the sheet. Without groups, a difference is taken to part the gels in halves."""
    named, count = samples.rename(columns=str), len(samples)
    named = named.loc[:, ~named.columns.duplicated()]
    smallest_group, unreplicated = max(count // 2, 2), np.zeros(count, bool)
    group = likely_group(named)
    for column in explanatory(named):
        codes, levels = pd.factorize(named[column], use_na_sentinel=False)
        level_sizes = np.bincount(codes)[codes]
        is_factor = len(levels) <= count / 2
        if is_factor:
            unreplicated |= level_sizes == 1
            if column == group:
                smallest_group = int(level_sizes[level_sizes > 1].min())
        elif is_numeric(named, column):
            values = pd.to_numeric(named[column], errors="coerce")
            unreplicated |= (level_sizes == 1) & values.isin([values.min(), values.max()]).to_numpy()
    beyond_chance = min(2 + count // _GELS_PER_COINCIDENCE, smallest_group)
    dyes = max(map(len, physical_gels(samples)))  # the dyes of a gel share its dirt
    return Replication(max(beyond_chance, dyes + 1), smallest_group, unreplicated)
