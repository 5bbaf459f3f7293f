"""Colours and text rules that all figures share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Red and blue mean up and down, so no group has them.
GROUP_COLOURS = ("#009e73", "#e69f00", "#cc79a7", "#8467d7", "#5fc9d3", "#a0652f", "#999933", "#a8336a")
HIGHER, LOWER, NEUTRAL = "#d6453d", "#2f7fc1", "#8a9099"
MISSING = "#bcc3cc"  # tinted, so that it is no shade of a gel
GEL_MAP, CONTRAST_MAP, PROBABILITY_MAP = "gray_r", "RdBu_r", "Purples"


def plain(text: object, longest: int | None = None) -> str:
    """Make a user's text safe for matplotlib, which reads what stands between dollar signs as a formula."""
    words = str(text)
    if longest is not None and len(words) > longest:
        words = words[: longest - 1] + "…"
    return words.replace("$", r"\$")


def group_colour(index: int) -> str:
    """Return the colour of a group. They are told apart by most people with colour blindness."""
    return GROUP_COLOURS[index % len(GROUP_COLOURS)]


def legend(axes: Axes, keys: Sequence[Any], names: Sequence[object], **options: Any) -> None:
    """Add a legend of users' names. Matplotlib would hide one that starts with an underscore."""
    labels = [" " * str(name).startswith("_") + plain(name, 32) for name in names]
    options.setdefault("frameon", False)
    axes.legend(keys, labels, facecolor="none", fontsize="small", handletextpad=0.4, **options)


def open_frame(axes: Axes) -> None:
    """Leave only the left and bottom edges of a plot."""
    axes.spines[["top", "right"]].set_visible(False)


def hint(axes: Axes, text: str) -> None:
    """Show a sentence where there is nothing to plot."""
    axes.text(0.5, 0.5, text, ha="center", va="center", color=NEUTRAL, transform=axes.transAxes)
    axes.set_axis_off()
