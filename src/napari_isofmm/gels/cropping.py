"""Keep a rectangle of every gel, and exclude areas within it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from skimage import draw

from napari_isofmm.errors import InputError
from napari_isofmm.gels.requirements import require_gels
from napari_isofmm.stacks import new_stack
from napari_isofmm.study import Study


def crop(
    study: Study,
    *,
    rows: Sequence[int | None] | None = None,
    columns: Sequence[int | None] | None = None,
    exclude: Iterable[ArrayLike] = (),
) -> Study:
    """Cut away edges, wedges and labels.

    All positions are in the uncropped frame of the reference gel, also when `study` has been cropped before.

    Parameters
    ----------
    study
        Gels, usually aligned.
    rows, columns
        ``(start, stop)``, counted from 0 and without `stop`. By default, all.
    exclude
        Polygons, each ``(corners, 2)`` rows and columns, whose pixels are not analysed.

    Returns
    -------
    Study
        With `origin` and `mask` updated.

    Raises
    ------
    InputError
        If the rectangle misses the gels, an excluded area is not a polygon, or nothing would be left.

    Examples
    --------
    >>> import napari_isofmm as iso
    >>> study = iso.simulate_study(shape=(96, 128), animals=1).study
    >>> cropped = iso.crop(study, rows=(10, 90), exclude=[[(20, 20), (20, 40), (40, 30)]])
    >>> cropped.shape, cropped.origin, bool(cropped.mask[15, 30])
    ((80, 128), (10, 0), False)
    """
    require_gels(study, "Cropping")
    down = _span("rows", rows, study.origin[0], study.shape[0])
    across = _span("columns", columns, study.origin[1], study.shape[1])
    shape = (down.stop - down.start, across.stop - across.start)
    origin = (study.origin[0] + down.start, study.origin[1] + across.start)
    mask = np.ones(shape, bool) if study.mask is None else study.mask[down, across].copy()
    for number, polygon in enumerate(exclude, 1):
        mask &= ~draw.polygon2mask(shape, _corners(polygon, number) - origin)
    if not mask.any():
        raise InputError("The excluded areas cover the whole crop. Remove one of them, or widen the crop.")
    images = study.images
    if shape != study.shape:
        images = new_stack(len(study), shape, study.images.dtype)
        for index in range(len(study)):
            images[index] = study.images[index, down][:, across]
    coordinates = {
        name: values[span] for (name, values), span in zip(study.coordinates.items(), (down, across), strict=False)
    }
    return replace(study, images=images, mask=None if mask.all() else mask, origin=origin, coordinates=coordinates)


def _span(axis: str, limits: Sequence[int | None] | None, first: int, length: int) -> slice:
    end = first + length
    try:
        start, stop = (None, None) if limits is None else limits
        start = first if start is None else round(start)
        stop = end if stop is None else round(stop)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"Give the {axis} to keep as two numbers, start and stop, not {limits!r}.") from None
    if start < 0 or max(start, first) >= min(stop, end):
        raise InputError(
            f"The crop asks for {axis} {start} to {stop}, but the gels have {axis} {first} to {end}. "
            "Give a start and a larger stop within these."
        )
    return slice(max(start, first) - first, min(stop, end) - first)


def _corners(polygon: ArrayLike, number: int) -> np.ndarray:
    try:
        corners = np.asarray(polygon, float)
    except (TypeError, ValueError):
        corners = np.empty(0)
    if corners.ndim != 2 or corners.shape[1] != 2 or len(corners) < 3 or not np.isfinite(corners).all():
        raise InputError(
            f"Excluded area {number} is not a polygon. Give a list of areas, each with three or more "
            "corners as (row, column)."
        )
    return corners
