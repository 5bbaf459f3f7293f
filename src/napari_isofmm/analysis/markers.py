"""Isoelectric point and molecular weight, from a few marked positions."""

from __future__ import annotations

import numpy as np
import pandas as pd

from napari_isofmm.analysis.settings import Markers, Settings
from napari_isofmm.errors import InputError

# The values for the ticks of an axis, from coarse to fine.
_ROUND_PIS = tuple(np.arange(0, 14, step).round(1) for step in (1, 0.5, 0.2, 0.1))
_ROUND_WEIGHTS = (np.outer([1, 10, 100], [1, 1.5, 2, 3, 5, 7]).ravel(), np.arange(5, 1000, 5), np.arange(1, 1000))
_FEWEST_TICKS = 4


def check_markers(settings: Settings) -> None:
    """Refuse markers that cannot describe a gel."""
    for what, axis, markers in (("pI", "column", settings.pi_markers), ("weight", "row", settings.mw_markers)):
        if len(markers) < 2:
            continue
        positions, values = _in_order(markers)
        if len(positions) < 2 or np.any(np.diff(positions) == 0):
            raise InputError(f"Two {what} markers lie in the same {axis}. Move or remove one.")
        if np.any(values <= 0) or abs(np.sign(np.diff(values)).sum()) != len(values) - 1:
            order = ", ".join(f"{value:g}" for value in values)
            raise InputError(
                f"In order of {axis}, the {what} markers read {order}. They must be above 0 and only rise or only "
                "fall across the gel: correct the one that is out of order."
            )


def with_markers(table: pd.DataFrame, settings: Settings, origin: tuple[int, ...]) -> pd.DataFrame:
    """Add `pI` and `mw_kda` to a table of positions. pI is linear in the column, and log weight in the row."""
    if len(origin) != 2:
        return table
    if len(settings.pi_markers) > 1:
        table = table.assign(pI=_interpolate(table["column"].to_numpy(float) + origin[1], settings.pi_markers))
    if len(settings.mw_markers) > 1:
        logarithms = tuple((row, np.log(weight)) for row, weight, *_ in settings.mw_markers)
        table = table.assign(mw_kda=np.exp(_interpolate(table["row"].to_numpy(float) + origin[0], logarithms)))
    return table


def axis_ticks(settings: Settings, shape: tuple[int, ...], origin: tuple[int, ...]) -> dict[str, dict[float, float]]:
    """Return the column of each round `pI`, and the row of each round `mw_kda`, for whichever are calibrated."""
    if len(shape) != 2:
        return {}
    ticks = {}
    for name, length, round_values in (("pI", shape[1], _ROUND_PIS), ("mw_kda", shape[0], _ROUND_WEIGHTS)):
        pixels = np.arange(length)
        along = with_markers(pd.DataFrame({"row": pixels, "column": pixels}), settings, origin)
        if name not in along:
            continue
        along = along.sort_values(name)
        for candidates in round_values:
            values = candidates[(candidates >= along[name].min()) & (candidates <= along[name].max())]
            if len(values) >= _FEWEST_TICKS:
                break
        ticks[name] = dict(zip(values.tolist(), np.interp(values, along[name], along["row"]).tolist(), strict=True))
    return ticks


def _in_order(markers: Markers) -> np.ndarray:
    """Return the positions and the values, without repeats."""
    return np.array(sorted({marker[:2] for marker in markers}), float).T


def _interpolate(at: np.ndarray, markers: Markers) -> np.ndarray:
    """Join the markers with straight lines, and extend the first and last."""
    positions, values = _in_order(markers)
    left = np.clip(np.searchsorted(positions, at) - 1, 0, len(positions) - 2)
    return values[left] + (at - positions[left]) * (np.diff(values) / np.diff(positions))[left]
