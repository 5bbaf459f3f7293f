"""Mirrors and quarter turns of a scan, and the sheet's `flip` and `rotate` that stand for them."""

from __future__ import annotations

import numpy as np

from napari_isofmm.geometry import Scan

# Each takes a step along (rows, columns) of a picture to the same step once the picture is moved.
MIRROR = np.array([[1, 0], [0, -1]])
CLOCKWISE = np.array([[0, 1], [-1, 0]])

_SIMPLEST_FIRST = [
    *((flip, 0) for flip in ("", "horizontal", "vertical")),
    *(("", degrees) for degrees in (90, 180, 270)),
    *(("horizontal", degrees) for degrees in (90, 270)),
]
_FLIPS = {"": np.eye(2, dtype=int), "horizontal": MIRROR, "vertical": -MIRROR}


def as_flip_and_rotate(movement: np.ndarray) -> tuple[str, int]:
    """Return the `flip`, and then the `rotate`, that move a picture so. Only the signs of `movement` count."""
    for flip, degrees in _SIMPLEST_FIRST:
        if np.array_equal(np.linalg.matrix_power(CLOCKWISE, degrees // 90) @ _FLIPS[flip], np.sign(movement)):
            return flip, degrees
    raise ValueError(f"{movement.tolist()} is neither a mirror nor a quarter turn")


def movement_of(scan: Scan) -> np.ndarray:
    """Return how a scan was flipped and turned when it was read."""
    return np.sign(np.reshape(scan.to_file, (2, 3))[:, :2]).T
