"""Find the nearest known pixel to each missing one (Felzenszwalb and Huttenlocher, 2012).

The answers are those of ``scipy.ndimage.distance_transform_edt``, which spends as long on the known pixels.
"""

from __future__ import annotations

import numpy as np

from napari_isofmm.kernels import kernel

_FAR = 2**24  # rows: stands for a column without any known pixel


def nearest_known(missing: np.ndarray) -> np.ndarray:
    """Return a flat position for each `missing` pixel, in row order. At least one pixel must be known."""
    missing = np.ascontiguousarray(missing)
    steps, nearest = np.empty(missing.shape, np.int32), np.empty(np.count_nonzero(missing), np.int64)
    _steps_within_columns(missing, steps)
    _nearest_within_rows(steps, *np.empty((2, missing.shape[1]), np.int64), nearest)
    return nearest


@kernel
def _steps_within_columns(missing: np.ndarray, steps: np.ndarray) -> None:
    """Fill in how many rows further down the nearest known pixel of the same column lies; above wins a tie."""
    height, width = missing.shape
    for column in range(width):
        steps[0, column] = -_FAR if missing[0, column] else 0
    for row in range(1, height):
        above, own = steps[row - 1], steps[row]
        for column in range(width):
            own[column] = (above[column] - 1) * missing[row, column]
    for row in range(height - 2, -1, -1):
        below, own = steps[row + 1], steps[row]
        for column in range(width):
            via_below = below[column] + 1
            own[column] = via_below if abs(via_below) < abs(own[column]) else own[column]


@kernel
def _nearest_within_rows(steps: np.ndarray, owners: np.ndarray, starts: np.ndarray, nearest: np.ndarray) -> None:
    """Share out each run of missing pixels among its own columns and the two beside it; the left wins a tie.

    Column ``owners[i]`` is the best so far from ``starts[i]`` onwards.
    """
    height, width = steps.shape
    found = 0
    for row in range(height):
        stop = 0
        while stop < width:
            first = stop
            while first < width and steps[row, np.uint64(first)] == 0:
                first += 1
            stop = first
            while stop < width and steps[row, np.uint64(stop)] != 0:
                stop += 1

            count = 0
            for column in range(max(first - 1, 0), min(stop + 1, width)):
                start = first
                while count:
                    rival = owners[count - 1]
                    lead = column**2 + np.int64(steps[row, column]) ** 2 - rival**2 - np.int64(steps[row, rival]) ** 2
                    start = lead // (2 * (column - rival)) + 1
                    if start > starts[count - 1]:
                        break
                    count, start = count - 1, first
                owners[count], starts[count] = column, start
                count += 1

            best = 0
            for column in range(first, stop):
                while best + 1 < count and starts[best + 1] <= column:
                    best += 1
                nearest[found] = (row + steps[row, owners[best]]) * width + owners[best]
                found += 1
