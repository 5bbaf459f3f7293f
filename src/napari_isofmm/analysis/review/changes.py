"""The one change that is reported for a finding, wherever it is shown."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

Finding = Mapping[Any, Any] | pd.Series  # a row of a table of regions or findings


@dataclass(frozen=True)
class Change:
    """A change with its 95 % interval: how many times higher one side is, or else a signed difference.

    Attributes
    ----------
    at_least
        Whether the size is only a lower bound, because the protein cannot be told from a larger one.
    """

    size: float
    low: float
    high: float
    is_fold: bool
    rises: bool
    at_least: bool = False

    @property
    def interval(self) -> str:
        """The interval, as briefly as a table needs."""
        if math.isnan(self.low):
            return ""
        if not self.is_fold:
            return f"{self.low:.3g} to {self.high:.3g}"
        return f"over {self.low:.1f}" if self.at_least else f"{self.low:.1f}–{self.high:.1f}"

    def __str__(self) -> str:
        if math.isnan(self.size):
            return "not measured"
        size = f"{self.size:.2f}-fold" if self.is_fold else f"{self.size:.3g}"
        return f"at least {size}" if self.at_least else f"{size} ({self.interval})"


def change_of(finding: Finding) -> Change:
    """Return the protein's own change where that was measured, and otherwise the change at the peak."""
    if pd.notna(finding.get("protein_log2_fold", np.nan)):
        logarithms = [finding[name] for name in ("protein_log2_fold", "protein_low", "protein_high")]
        return _fold_change(*logarithms, at_least=bool(finding["at_least"]))
    effect, low, high = (finding[name] for name in ("effect", "effect_low", "effect_high"))
    if "fold_change" in finding:
        return _fold_change(effect, low, high, at_least=False)
    return Change(effect, low, high, is_fold=False, rises=effect > 0)


def _fold_change(log2_fold: float, low: float, high: float, *, at_least: bool) -> Change:
    rises = log2_fold > 0
    with np.errstate(over="ignore"):
        size, least, most = np.exp2([log2_fold, low, high] if rises else [-log2_fold, -high, -low]).tolist()
    return Change(size, least, most, is_fold=True, rises=rises, at_least=at_least)
