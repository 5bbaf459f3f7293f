"""Say what cleaning found: in sentences, and in a table of how the gels differed."""

from __future__ import annotations

import numpy as np
import pandas as pd

from napari_isofmm.gels.bells.fitting import CENTRE, usual_widths
from napari_isofmm.gels.cleaning.equalisation import Evened
from napari_isofmm.gels.cleaning.record import Flaw, has_flaw
from napari_isofmm.gels.cleaning.signals import Signals
from napari_isofmm.stacks import Stack

_NOTABLE_SHARE = 0.02  # of a gel


def flaw_shares(flaws: Stack) -> np.ndarray:
    """Return the share of each gel's area with each `Flaw`, as ``(gels, flaws)``."""
    return np.array([[np.count_nonzero(has_flaw(each, flaw)) / each.size for flaw in Flaw] for each in flaws])


def cleaning_notes(names: list[str], flaws: Stack) -> list[str]:
    """Mention whatever is not gel, and dirt where there was much of it."""
    shares, notes = flaw_shares(flaws), []
    if (outside := shares[:, Flaw.NOT_GEL]).any():
        notes.append(
            f"Parts of {np.count_nonzero(outside)} of the scans are not gel, like the scanner's bed, a wedge, a label "
            f"or a tear, and were left out: at most {outside.max():.1%}, of '{names[outside.argmax()]}'."
        )
    for kinds, what in (
        ([Flaw.SPECK, Flaw.STREAK], "Specks and streaks were removed from"),
        ([Flaw.BLEMISH], "Blots and marks that the other gels lack were left out, on"),
    ):
        share = shares[:, kinds].sum(1)
        if share.max() >= _NOTABLE_SHARE:
            notes.append(
                f"{what} {share.mean():.1%} of the area: at most {share.max():.1%}, of '{names[share.argmax()]}'."
            )
    return notes


def summarise(names: list[str], signals: Signals, evened: Evened, size: int) -> pd.DataFrame:
    """Return how each gel differed from the median gel before it was evened out.

    `spot_height` and `spot_width` are a usual spot's standard deviations down and across, in pixels of the gels, of
    which the signals' blocks have `size`. `brightness` is the ratio of its spots' amounts. `response` is the power of
    the amount that its signal followed. `fading` is the ratio of the amounts between its best and worst parts.
    `clipped` is the share of the spots whose centres it clips.
    """
    usual = np.median(evened.bells, 0)
    centres = usual[:, CENTRE]
    pixels = tuple(np.clip(np.rint(centres).astype(int), 0, np.array(signals.shape) - 1).T)
    widening = np.exp([[trend.level for trend in trends] for trends in evened.focus])
    extents = size * usual_widths(usual) * widening
    return pd.DataFrame(
        {
            "file": names,
            "spot_height": extents[:, 0],
            "spot_width": extents[:, 1],
            "brightness": signals.gains / np.median(signals.gains),
            "response": evened.response,
            "fading": [np.exp(np.ptp(trend.at(centres))) for trend in evened.fading],
            "clipped": [np.mean(flaws[pixels] == Flaw.CLIPPED) for flaws in signals.flaws],
        }
    )
