"""Find room on the screen for numbers and names, as a map does: what does not fit waits for a closer view."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_ABOVE, _BELOW = _SIDES = (-1, 1)  # spots lie in rows, so a number at the side would mislead
_MOST_COVERED = 0.1


@dataclass(frozen=True)
class Placed:
    """The centre of each number's disc, whether there was room for it, and whether for its name as well."""

    centres: np.ndarray
    has_number: np.ndarray
    has_name: np.ndarray


def place_labels(places: np.ndarray, radii: np.ndarray, disc: float, name_widths: np.ndarray, area: float) -> Placed:
    """Put a disc above or below each place, with its name to the right. All lengths are pixels of the screen.

    Earlier places come first, and all numbers before any name. A name of no width is none.
    The discs leave most of the picture's `area` in sight.
    """
    count, half = len(places), disc / 2
    centres = places + np.outer(radii + half, (_ABOVE, 0))
    taken = np.full((count, 4), np.nan)  # each label's top, left, bottom and right
    marked = np.hstack([places - radii[:, None] / 2, places + radii[:, None] / 2])

    def settle(index: int, width: float) -> bool:
        """Take the first free side, but rather one that covers no other place."""
        others, free = np.arange(count) != index, []
        for side in _SIDES:
            centre = places[index] + (side * (radii[index] + half), 0)
            box = np.array([*(centre - half), centre[0] + half, centre[1] + half + width])
            if not (_overlaps(box, taken) & others).any():
                free.append(((_overlaps(box, marked) & others).any(), centre, box))
        if free:
            _, centres[index], taken[index] = min(free, key=lambda choice: choice[0])
        return bool(free)

    has_number, has_name = np.zeros((2, count), bool)
    for index in range(count):
        has_number[index] = settle(index, 0)
        if has_number.sum() * disc**2 >= _MOST_COVERED * area:
            break
    for index in np.flatnonzero(has_number & (name_widths > 0)).tolist():
        has_name[index] = settle(index, name_widths[index])
    return Placed(centres, has_number, has_name)


def _overlaps(box: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    top, left, bottom, right = box
    return (top < boxes[:, 2]) & (bottom > boxes[:, 0]) & (left < boxes[:, 3]) & (right > boxes[:, 1])
