"""What cleaning left out of each gel or repaired: its names, colours and shares, for the dock and the report."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.state import ready
from napari_isofmm.gels.cleaning.record import Flaw


@dataclass(frozen=True)
class Look:
    """How one kind of flaw is shown: a name, what was done about it, and a colour."""

    name: str
    treatment: str
    colour: str

    @property
    def label(self) -> str:
        """The words of its entry in a legend."""
        return f"{self.name}: {self.treatment}"


LEFT_OUT = "left out"
# Warm colours for what is left out, and cool ones for what is repaired.
LOOKS = {
    Flaw.NOT_GEL: Look("Not gel", LEFT_OUT, "#a9713c"),
    Flaw.BLEMISH: Look("Blot", LEFT_OUT, "#f03e3e"),
    Flaw.UNFOCUSED: Look("Unfocused", LEFT_OUT, "#fab005"),
    Flaw.PAINTED: Look("Painted", LEFT_OUT, "#e64fd0"),
    Flaw.SPECK: Look("Speck", "filled in", "#1c5fe8"),
    Flaw.STREAK: Look("Streak", "subtracted", "#22c3e0"),
    Flaw.CLIPPED: Look("Clipped", "estimated", "#845ef7"),
}


def treated_flaws(analysis: Analysis) -> list[Flaw]:
    """Return the kinds of flaw that were acted on. Clipped pixels are estimated only where gels are evened out."""
    return [flaw for flaw in LOOKS if flaw != Flaw.CLIPPED or analysis.evening is not None]


def flaw_table(analysis: Analysis) -> pd.DataFrame:
    """Return, for each gel that was analysed, the percentage of its pixels that have each flaw."""
    study, flaws = ready(analysis.study), ready(analysis.flaws)
    shares, treated = np.zeros((len(study), len(LOOKS))), treated_flaws(analysis)
    for gel in range(len(study)):
        marks = flaws[gel] if study.mask is None else flaws[gel][study.mask]
        for column, flaw in enumerate(LOOKS):
            if flaw in treated:
                shares[gel, column] = np.count_nonzero(marks == int(flaw)) / marks.size
    percent = pd.DataFrame(100 * shares, columns=[flaw.name.lower() for flaw in LOOKS])
    is_left_out = np.array([look.treatment == LEFT_OUT for look in LOOKS.values()])
    totals = {"left_out": percent.loc[:, is_left_out].sum(axis=1), "repaired": percent.loc[:, ~is_left_out].sum(axis=1)}
    return pd.DataFrame({"file": study.names, **totals}).join(percent).round(3)
