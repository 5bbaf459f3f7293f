"""The one change that is reported for a finding, wherever it is shown."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

Finding: TypeAlias = Mapping[Any, Any] | pd.Series  # a row of a table of regions or findings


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
            return f"{self.low:.3g} to {self.high:.3g}".replace("inf", "∞")
        return f"over {self.low:.1f}" if self.at_least or math.isinf(self.high) else f"{self.low:.1f}–{self.high:.1f}"

    def __str__(self) -> str:
        if math.isnan(self.size):
            return "not measured"
        size = f"{self.size:.2f}-fold" if self.is_fold else f"{self.size:.3g}"
        return f"{'at least ' if self.at_least else ''}{size} ({self.interval})"


def change_of(finding: Finding) -> Change:
    """Return the protein's own change where that was measured, and otherwise the change at the peak."""
    is_protein = pd.notna(finding.get("protein_log2_fold", np.nan))
    names = (
        ("protein_log2_fold", "protein_low", "protein_high") if is_protein else ("effect", "effect_low", "effect_high")
    )
    change, low, high = (float(finding[name]) for name in names)
    rises, may_be_none = change > 0, not finding.get("region") and low <= 0 <= high
    at_least = is_protein and bool(finding["at_least"]) and not may_be_none
    if "fold_change" not in finding:
        return Change(change, low, high, is_fold=False, rises=rises, at_least=at_least)
    with np.errstate(over="ignore"):
        size, least, most = np.exp2([change, low, high] if rises else [-change, -high, -low]).tolist()
    return Change(size, least, most, is_fold=True, rises=rises, at_least=at_least)
