"""What cleaning found on each gel, and the user's corrections of it."""

from __future__ import annotations

import functools
from enum import IntEnum

import numpy as np

from napari_isofmm.stacks import Stack

Runs = tuple[tuple[int, int, int], ...]  # a row, its first column, and the column after its last


class Flaw(IntEnum):
    """Why a pixel of one gel is not taken as it was scanned. The numbers are stored in saved analyses."""

    NONE = 0
    NOT_GEL = 1
    SPECK = 2
    BLEMISH = 3
    STREAK = 4
    UNFOCUSED = 5
    CLIPPED = 6
    PAINTED = 7


DESCRIPTIONS = {
    Flaw.NOT_GEL: "not gel (wedge, edge or tear): left out",
    Flaw.SPECK: "speck, hair or line: filled in from around it",
    Flaw.BLEMISH: "blot, bubble or mark that the other gels lack: left out",
    Flaw.STREAK: "streak or haze: subtracted",
    Flaw.UNFOCUSED: "not focused: left out",
    Flaw.CLIPPED: "too bright for the scanner: estimated from the spot's flanks",
    Flaw.PAINTED: "painted by you: left out",
}


def has_flaw(flaws: np.ndarray, flaw: Flaw) -> np.ndarray:
    """Return True where one gel has this flaw."""
    return flaws == flaw.value  # NumPy would compare the member itself as a 64-bit integer, many times more slowly


def flaw_image(pixels: np.ndarray, flaw: Flaw) -> np.ndarray:
    """Return the flaws of a gel that has this one at the `pixels`, and no other."""
    flaws = np.zeros(pixels.shape, np.uint8)
    flaws[pixels] = flaw
    return flaws


def flawed_on_any_gel(flaws: Stack, flaw: Flaw) -> np.ndarray:
    """Return True where at least one gel has this flaw."""
    return functools.reduce(np.logical_or, (has_flaw(each, flaw) for each in flaws))


def to_runs(pixels: np.ndarray, origin: tuple[int, ...]) -> Runs:
    """Return the runs of True along the rows of a boolean image whose first pixel lies at `origin`."""
    steps = np.diff(np.pad(pixels, ((0, 0), (1, 1))).astype(np.int8), axis=1)
    starts, stops = np.argwhere(steps > 0) + origin, np.argwhere(steps < 0) + origin
    return tuple(zip(starts[:, 0].tolist(), starts[:, 1].tolist(), stops[:, 1].tolist(), strict=True))


def from_runs(runs: Runs, shape: tuple[int, ...], origin: tuple[int, ...]) -> np.ndarray:
    """Undo `to_runs`. Whatever lies outside the image is dropped."""
    pixels = np.zeros(shape, bool)
    for row, start, stop in runs:
        if 0 <= row - origin[0] < shape[0]:
            pixels[row - origin[0], max(start - origin[1], 0) : max(stop - origin[1], 0)] = True
    return pixels
