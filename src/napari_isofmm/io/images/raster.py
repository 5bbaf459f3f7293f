"""What the image formats have in common: a header, stored pixels, and the reduction of colour to grey."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from napari_isofmm.errors import InputError, listing

Encoding: TypeAlias = Callable[[np.ndarray], np.ndarray]  # from stored values to linear ones

TYPHOON_GEL, FUJI_IMG, QUANTITY_ONE, IMAGE_LAB = "Typhoon GEL", "Fuji IMG", "Bio-Rad 1SC", "Bio-Rad SCN"
COLOURS = ("red", "green", "blue")
MM_PER_INCH = 25.4
TURNED_NOTE = "an orientation tag was not applied; if the gel lies wrongly, add a 'rotate' or 'flip' column"

_SCREEN_DPI = (72, 96)
_SAME_DPI = 0.1
_LARGEST_PIXEL = 2.0  # mm
_UPRIGHT = (None, 0, 1)  # values of the orientation tag

# A display table has an entry for each grey level, changes at most of them, and is nearly straight between corners.
_FEWEST_FALSE_COLOURS = 256
_LEAST_SHARE_CHANGING = 0.5
_SHARE_STRAIGHT = 0.9
_STRAIGHT_BEND = 1.5 / 255


@dataclass(frozen=True, eq=False)
class Pixels:
    """One plane of stored values.

    Attributes
    ----------
    values, bit_depth
        The grey values as stored, and the bits given to each.
    bounded
        Whether the values are counts from 0 to ``2 ** bit_depth - 1``.
    to_linear
        Undoes a scanner's square-root or logarithmic encoding, or applies a calibration.
    missing
        True where the picture is transparent.
    notes
        What was decided, each a phrase that follows the names of the files.
    colours
        The red, green and blue behind the values, ``(rows, columns, 3)``; None for a grey picture.
    ceiling
        The highest value that the instrument can store, where the file says.
    """

    values: np.ndarray
    bit_depth: int
    bounded: bool = True
    to_linear: Encoding | None = None
    missing: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    colours: np.ndarray | None = None
    ceiling: float | None = None


@dataclass(frozen=True, eq=False)
class Raster:
    """An image file whose header has been checked. ``decode(channel)`` reads its pixels.

    `tone_curve` names a gamma or similar curve that the file declares, which decoding does not undo.
    """

    path: Path
    format: str
    shape: tuple[int, int]
    decode: Callable[[str | None], Pixels]
    pixel_size: tuple[float, float] | None = None
    lossy: bool = False
    pages: int = 1
    notes: tuple[str, ...] = ()
    tone_curve: str = ""


def array_raster(name: str, image: ArrayLike) -> Raster:
    """Wrap a grey, RGB or RGBA array, which is not touched until it is decoded."""
    path, shape = Path(name), np.shape(image)
    if len(shape) < 2 or shape[2:] not in ((), (3,), (4,)) or 0 in shape:
        raise InputError(f"'{name}' has shape {shape}, so it is not one gel. Choose 2-D grey or colour images.")

    def decode(channel: str | None) -> Pixels:
        values = np.asarray(image)
        return from_channels(path, values, 8 * values.itemsize, channel, colour=True, alpha=shape[2:] == (4,))

    return Raster(path, "array", (shape[0], shape[1]), decode)


def measured_size(rows: float, columns: float) -> tuple[float, float] | None:
    """Return a pixel size in millimetres, unless it is a default that programs write when they do not know."""
    for size in (rows, columns):
        if not 0 < size <= _LARGEST_PIXEL or any(abs(MM_PER_INCH / size - dpi) < _SAME_DPI for dpi in _SCREEN_DPI):
            return None
    return float(rows), float(columns)


def orientation_notes(orientation: object) -> tuple[str, ...]:
    """Say when other programs may show a file turned."""
    return () if orientation in _UPRIGHT else (TURNED_NOTE,)


def page_notes(page: int | None, pages: int) -> tuple[str, ...]:
    """Say when a file has more pages than the one that was read by default."""
    if page is None and pages > 1:
        return (f"the first of {pages} pages was read; a 'page' column picks another",)
    return ()


def with_missing(pixels: Pixels, missing: np.ndarray, what: str = "transparent pixels") -> Pixels:
    """Mark pixels as missing, unless that is all of them: some programs leave an unused alpha channel at 0."""
    if not missing.any() or missing.all():
        return pixels
    return replace(pixels, missing=missing, notes=(f"{what} count as missing", *pixels.notes))


def from_channels(
    path: Path, values: np.ndarray, bit_depth: int, channel: str | None, *, colour: bool, alpha: bool
) -> Pixels:
    """Reduce ``(rows, columns[, channels])`` values to one plane."""
    bounded = values.dtype.kind == "u" and bit_depth <= 16
    if values.ndim == 2:
        return Pixels(values, bit_depth, bounded)
    if alpha:
        opaque = from_channels(path, values[..., :-1], bit_depth, channel, colour=colour, alpha=False)
        return with_missing(opaque, values[..., -1] == 0)
    count = values.shape[-1]
    if all(np.array_equal(values[..., 0], values[..., index]) for index in range(1, count)):
        return Pixels(values[..., 0], bit_depth, bounded)
    notes: tuple[str, ...] = ()
    if channel is not None:
        grey = values[..., _channel_index(path, channel, count, colour)]
    elif colour:
        grey = values[..., :3].mean(-1, dtype=np.result_type(values.dtype, np.float32))
        notes = ("red, green and blue were averaged; a 'channel' column picks one of them",)
    else:
        grey = values[..., 0]
        notes = (f"the first of {count} channels was read; a 'channel' column picks another",)
    colours = values[..., :3] if colour and count >= 3 else None
    return Pixels(grey, bit_depth, bounded, notes=notes, colours=colours)


def from_palette(path: Path, indices: np.ndarray, palette: np.ndarray, bit_depth: int, channel: str | None) -> Pixels:
    """Read an indexed image, given its ``(entries, 3)`` colours."""
    if channel is None and _is_false_colour(palette / (2**bit_depth - 1)):
        note = "the false colours were ignored and the values behind them were read"
        return Pixels(indices, (len(palette) - 1).bit_length(), notes=(note,))
    return from_channels(path, palette[indices], bit_depth, channel, colour=True, alpha=False)


def _is_false_colour(palette: np.ndarray) -> bool:
    """Tell a display table, which runs smoothly through its colours, from the palette of a colour scan."""
    if len(palette) < _FEWEST_FALSE_COLOURS or not np.ptp(palette, axis=1).any():
        return False
    changing = np.abs(np.diff(palette, axis=0)).max(1) > 0
    bends = np.abs(np.diff(palette, 2, axis=0)).max(1)
    return bool(changing.mean() > _LEAST_SHARE_CHANGING and np.quantile(bends, _SHARE_STRAIGHT) < _STRAIGHT_BEND)


def _channel_index(path: Path, channel: str, count: int, colour: bool) -> int:
    numbers = [str(index + 1) for index in range(count)]
    names = COLOURS if colour else ()
    for choices in (names, [name[0] for name in names], numbers):
        if channel.casefold() in choices:
            return choices.index(channel.casefold())
    raise InputError(f"'{path.name}' has no channel '{channel}'. Choose from: {listing(names or numbers)}.")


def check_page(path: Path, page: int | None, pages: int) -> None:
    """Refuse a page, counted from 1, that the file does not have."""
    if page is not None and not 1 <= page <= pages:
        choice = "it has only one" if pages == 1 else f"choose from 1 to {pages}"
        raise InputError(f"'{path.name}' has no page {page}: {choice}.")
