"""One mass spectrum, whichever format held it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

POSITIVE, NEGATIVE = "positive", "negative"

_MINUTES_PER_UNIT = {
    **dict.fromkeys(("uo:0000028", "millisecond", "ms"), 1 / 60_000),
    **dict.fromkeys(("uo:0000010", "ms:1000039", "second", "sec", "s"), 1 / 60),
    **dict.fromkeys(("uo:0000031", "ms:1000038", "minute", "min"), 1.0),
    **dict.fromkeys(("uo:0000032", "hour", "h"), 60.0),
}


@dataclass(frozen=True, eq=False)
class MassScan:
    """One spectrum. Whatever its file does not say is None.

    Attributes
    ----------
    mz, intensity
        Its points.
    time
        The retention time in minutes.
    centroided
        True for a list of peaks, and False for a curve (profile mode).
    polarity
        `POSITIVE` or `NEGATIVE` ions.
    time_has_unit
        False where the file's time was taken for minutes, for want of a known unit.
    """

    mz: np.ndarray
    intensity: np.ndarray
    time: float | None = None
    centroided: bool | None = None
    polarity: str | None = None
    time_has_unit: bool = True


def minutes_per(unit: str) -> float | None:
    """Return the minutes in a unit of time, given its accession or its name; None if it is not known."""
    unit = unit.strip().lower()
    return _MINUTES_PER_UNIT.get(unit) or _MINUTES_PER_UNIT.get(unit.removesuffix("s"))
