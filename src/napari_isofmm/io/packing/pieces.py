"""Cut an array into pieces, and compress each: to levels, less their prediction, in planes of bytes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_isofmm.io.packing.curves import Curve, fit_curve
from napari_isofmm.io.packing.levels import Scale, level_type, to_levels
from napari_isofmm.io.packing.planes import from_planes, to_planes
from napari_isofmm.stacks import Stack

_PIECE_SIZE = 2**20  # values
_LEAST_PIECE = 2**12  # values: anything smaller is not worth a piece of its own
_TRIAL_SIZE = 2**13  # values on which the ways of predicting are compared
_TRIAL_BANDS = 4
_AXES = (1, 0)  # differences are taken along the rows first, and then down the columns


@dataclass(frozen=True)
class Packed:
    """One piece: the plain numbers that say how it was packed, and the planes of each list of integers."""

    recipe: dict[str, Any]
    planes: dict[str, list[bytes]]


def can_pack(dtype: np.dtype) -> bool:
    """Whether values of this type can be packed: booleans, integers, and floats of 32 or 64 bits."""
    return dtype.isnative and (dtype.kind in "biu" or dtype in (np.float32, np.float64))


def piece_shape(array: Stack) -> tuple[int, ...]:
    """Choose the shape of an array's pieces. That of a stack on disk is whole images, or a run of rows of one."""
    count, *item = array.shape
    item_size = math.prod(item)
    if item_size >= _LEAST_PIECE:
        return 1, _run_length(item[0], item_size // item[0]), *item[1:]
    if isinstance(array, np.ndarray) and count >= _LEAST_PIECE:  # a long table, whose columns are unlike each other
        return _run_length(count, 1), *[1] * len(item)
    return _run_length(count, item_size), *item


def _run_length(count: int, size_of_each: int) -> int:
    """Share `count` things evenly among as few pieces as will hold them."""
    return math.ceil(count / math.ceil(count * size_of_each / _PIECE_SIZE))


def places(shape: Sequence[int], piece: Sequence[int]) -> Iterator[tuple[tuple[slice, ...], tuple[int, ...]]]:
    """Yield the index and the shape of each piece, in row order."""
    starts = [range(0, size, step) for size, step in zip(shape, piece, strict=True)]
    for corner in itertools.product(*starts):
        sizes = tuple(min(step, size - start) for start, step, size in zip(corner, piece, shape, strict=True))
        index = [slice(start, start + size) for start, size in zip(corner, sizes, strict=True)]
        while len(index) > 1 and index[-1] == slice(0, shape[len(index) - 1]):
            index.pop()  # a stack on disk takes no index for the axes that it keeps whole
        yield tuple(index), sizes


def pack(values: np.ndarray, guide: np.ndarray | None = None) -> Packed:
    """Compress a piece. `guide` is a piece of the same shape that the reader will have; it is used if it helps."""
    levels, scale = to_levels(_as_rows(values))
    recipe: dict[str, Any] = {"shift": scale.shift} if scale.shift else {}
    lists = {}
    if scale.table is not None:
        recipe["table"], lists["table"] = len(scale.table), _differences(scale.table, 0)
    if scale.exponent is not None:
        recipe |= {"exponent": scale.exponent, "missing": scale.missing}

    trial = _trial_part(levels)
    size, differences = _best_differences(trial)
    if guide is not None and scale.exponent is not None:
        guide = _as_rows(guide)
        if (curve := fit_curve(guide, levels, scale.missing)) is not None:
            guided_size, guided_differences = _best_differences(trial - curve.predict(_trial_part(guide)))
            if guided_size < size:
                levels, differences = levels - curve.predict(guide), guided_differences
                recipe["curve"] = {"exponent": curve.exponent, "first": curve.first, "length": len(curve.levels)}
                lists["curve"] = _differences(curve.levels, 0)

    for axis in _AXES[:differences]:
        levels = _differences(levels, axis)
    recipe["differences"], lists["residuals"] = differences, levels
    return Packed(recipe, {name: to_planes(integers) for name, integers in lists.items()})


def unpack(packed: Packed, shape: tuple[int, ...], dtype: np.dtype, guide: np.ndarray | None = None) -> np.ndarray:
    """Undo `pack`. Sums of integers wrap round just as their differences did."""
    recipe, integer = packed.recipe, level_type(dtype)

    def summed(name: str, count: int) -> np.ndarray:
        return np.cumsum(from_planes(packed.planes[name], count, integer), dtype=integer)

    levels = _as_rows(from_planes(packed.planes["residuals"], math.prod(shape), integer).reshape(shape))
    for axis in _AXES[: recipe["differences"]]:
        np.cumsum(levels, axis, integer, out=levels)
    if curve := recipe.get("curve"):
        if guide is None:
            raise ValueError("an array lacks the one that it was predicted from")
        levels += Curve(curve["exponent"], curve["first"], summed("curve", curve["length"])).predict(_as_rows(guide))
    table = summed("table", recipe["table"]) if "table" in recipe else None
    scale = Scale(recipe.get("exponent"), recipe.get("missing"), table, recipe.get("shift", 0))
    return scale.values(levels, dtype).reshape(shape)


def _as_rows(values: np.ndarray) -> np.ndarray:
    """Lay a piece out in rows as long as its last axis, leaving aside axes of length 1."""
    width = next((size for size in reversed(values.shape) if size > 1), 1)
    return np.ascontiguousarray(values).reshape(-1, width)


def _differences(integers: np.ndarray, axis: int) -> np.ndarray:
    """Subtract from each integer the one before it. This is ``np.diff`` with ``prepend=0``, without its extra copy."""
    result = np.empty_like(integers)
    source, target = integers.swapaxes(0, axis), result.swapaxes(0, axis)
    target[0] = source[0]
    np.subtract(source[1:], source[:-1], out=target[1:])
    return result


def _trial_part(rows: np.ndarray) -> np.ndarray:
    """Return a few bands of neighbouring rows, or the middle of a single long row."""
    height, width = rows.shape
    band_height = max(2, _TRIAL_SIZE // (_TRIAL_BANDS * width))
    if height > _TRIAL_BANDS * band_height:
        tops = np.linspace(0, height - band_height, _TRIAL_BANDS + 2).astype(int)[1:-1]
        rows = rows[np.add.outer(tops, np.arange(band_height)).ravel()]
    start = max(width - _TRIAL_SIZE, 0) // 2
    return rows[:, start : start + _TRIAL_SIZE]


def _best_differences(trial: np.ndarray) -> tuple[int, int]:
    """Return the fewest bytes that `trial` takes, and along how many axes it is differenced for that."""
    sizes = [sum(map(len, to_planes(trial)))]
    for axis in _AXES:
        trial = _differences(trial, axis)
        sizes.append(sum(map(len, to_planes(trial))))
    return min(sizes), sizes.index(min(sizes))
