"""Which gels the points and tiles of a figure stand for, so that the dock can name them and go to them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.artist import Artist
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REACH_POINTS = 7


@dataclass(frozen=True)
class Target:
    """The names of the gels behind one mark, and of their subject if the mark stands for that."""

    gels: tuple[str, ...]
    subject: str = ""


class _Targets(Artist):
    """Goes with the axes, and draws nothing."""

    def __init__(self, centres: np.ndarray, targets: Sequence[Target], tile: tuple[float, float] | None) -> None:
        super().__init__()
        self.centres, self.targets, self.tile = centres, targets, tile
        self.set_in_layout(False)


def name_marks(
    axes: Axes, centres: ArrayLike, targets: Sequence[Target], tile: tuple[float, float] | None = None
) -> None:
    """Record what lies at each x and y of the axes: a dot, or a `tile` of this width and height."""
    axes.add_artist(_Targets(np.reshape(np.asarray(centres, float), (-1, 2)), targets, tile))


def target_at(axes: Axes, x: float, y: float) -> Target | None:
    """Return what the mark under a pixel of the figure stands for."""
    nearest, found = 1.0, None
    for marks in (artist for artist in axes.artists if isinstance(artist, _Targets) and len(artist.centres)):
        if marks.tile is None:
            offsets = axes.transData.transform(marks.centres) - (x, y)
            distances = np.linalg.norm(offsets, axis=1) / (_REACH_POINTS * axes.figure.dpi / 72)
        else:
            offsets = marks.centres - axes.transData.inverted().transform((x, y))
            distances = np.abs(2 * offsets / marks.tile).max(axis=1)
        distances = np.nan_to_num(distances, nan=np.inf)
        if distances.min() <= nearest:
            nearest, found = distances.min(), marks.targets[distances.argmin()]
    return found
