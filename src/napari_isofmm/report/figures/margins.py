"""Axes with fixed margins. Matplotlib's own layout measures every label first, which doubles the time to draw."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def axes_within(figure: Figure, left: float, right: float, top: float, bottom: float) -> Axes:
    """Add axes that leave so many inches to each edge of the figure."""
    figure.set_layout_engine("none")
    width, height = figure.get_size_inches()
    return figure.add_axes((left / width, bottom / height, 1 - (left + right) / width, 1 - (top + bottom) / height))
