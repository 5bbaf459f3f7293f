"""Say where each flagged region lies among the spots."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from napari_isofmm.errors import InputError
from napari_isofmm.inference.regions import positions
from napari_isofmm.spots.pinnacle import Spots

if TYPE_CHECKING:
    from napari_isofmm.inference.regions import Regions

ON_A_SPOT, IN_A_TAIL, BETWEEN_SPOTS = "on a spot", "in a spot's tail", "between spots"

_TOP, _FOOT = 0.85, 0.03  # shares of a spot's height between which its tail lies


def locate_regions(regions: Regions, spots: Spots) -> Regions:
    """Add `nearest_spot`, `spot_distance` (pixels from the region's peak) and `location` to the table.

    A region is on a spot if it holds a pinnacle, or its peak is at the top of one. It is in a tail if the mean gel
    climbs from its peak to a pinnacle and the peak is clear of the background. Otherwise it is between spots.
    """
    if regions.labels.shape != spots.mean_gel.shape:
        raise InputError("The regions and the spots come from gels of different sizes. Use one crop for both.")
    table = regions.table
    peaks, pinnacles = (positions(each).astype(int) for each in (table, spots.table))
    if not len(peaks) or not len(pinnacles):
        nowhere = pd.array([None] * len(table), "Int64")
        return replace(regions, table=table.assign(nearest_spot=nowhere, spot_distance=np.nan, location=BETWEEN_SPOTS))
    tree = KDTree(pinnacles)
    distance, nearest = tree.query(peaks)
    signal = spots.signal
    reach = max(spots.settings["radius"], 1)
    summits = _climb(signal, peaks, reach)
    here, top = signal[tuple(peaks.T)], signal[tuple(summits.T)]
    # A saturated spot's pinnacle is at its middle, which may be far from where the climb ends.
    to_pinnacle, owner = tree.query(summits)
    level = signal[tuple(pinnacles[owner].T)] >= _TOP * top
    under_spot = (to_pinnacle <= 2 * reach) | (level & (to_pinnacle <= 8 * reach))
    holds_pinnacle = np.isin(table["region"], regions.labels[tuple(pinnacles.T)])
    on_spot = holds_pinnacle | (distance <= reach) | (under_spot & (here >= _TOP * top))
    in_tail = under_spot & (here > np.maximum(_FOOT * top, 3 * spots.settings["noise"]))
    located = table.assign(
        nearest_spot=spots.table["spot"].to_numpy()[nearest],
        spot_distance=distance,
        location=np.select([on_spot, in_tail], [ON_A_SPOT, IN_A_TAIL], BETWEEN_SPOTS),
    )
    return replace(regions, table=located)


def _climb(image: np.ndarray, points: np.ndarray, reach: int) -> np.ndarray:
    """Move each point to the highest pixel within `reach`, again and again, until none can rise."""
    steps = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
    points, active = points.copy(), np.arange(len(points))
    while len(active):
        around = np.clip(points[active, None] + steps, 0, np.array(image.shape) - 1)
        values = np.nan_to_num(image[around[..., 0], around[..., 1]], nan=-np.inf)
        rising = values.max(1) > image[tuple(points[active].T)]
        active = active[rising]
        points[active] = around[rising, values[rising].argmax(1)]
    return points
