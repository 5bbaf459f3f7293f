"""Flipping, turning and resampling scans into one frame."""

from __future__ import annotations

import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from PIL import Image

Number = TypeVar("Number", int, float)

_QUARTER_TURN = np.array([[0, -1], [1, 0]])
_SAME_RESOLUTION = 0.005  # formats round a resolution differently
_SAME_PROPORTIONS = 0.03
_OTHER_SCALE = 1.3  # a smaller ratio of sizes may be only a wider margin


@dataclass(frozen=True)
class Orientation:
    """Axes to reverse, then quarter turns clockwise."""

    flipped: tuple[int, ...] = ()
    turns: int = 0

    def apply(self, image: np.ndarray) -> np.ndarray:
        """Return a view of the image as it should lie."""
        return np.rot90(np.flip(image, self.flipped), -self.turns)

    def per_axis(self, pair: Sequence[Number]) -> tuple[Number, Number]:
        """Reorder a value for rows and one for columns to follow the turn."""
        return (pair[1], pair[0]) if self.turns % 2 else (pair[0], pair[1])

    def to_file(self, file_shape: tuple[int, int], loaded_shape: tuple[int, int]) -> tuple[float, ...]:
        """Return the affine map from the turned and resampled pixels to the file's, as `Scan` holds it."""
        steps = np.divide(self.per_axis(file_shape), loaded_shape)
        turn = np.linalg.matrix_power(_QUARTER_TURN, self.turns)
        flip = np.diag([-1 if axis in self.flipped else 1 for axis in (0, 1)])
        matrix = flip @ turn @ np.diag(steps)
        file_centre, loaded_centre = (np.array(file_shape) - 1) / 2, (np.array(loaded_shape) - 1) / 2
        shift = file_centre - matrix @ loaded_centre
        return tuple(np.column_stack([matrix, shift]).ravel().tolist())


@dataclass(frozen=True)
class Frame:
    """The shape that each scan is resampled to, and the pixel size in millimetres that results."""

    shapes: list[tuple[int, int]]
    spacing: tuple[float, float] | None
    sizes_disagree: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        """The smallest shape that holds every scan."""
        return max(shape[0] for shape in self.shapes), max(shape[1] for shape in self.shapes)


def common_frame(
    shapes: list[tuple[int, int]], pixel_sizes: list[tuple[float, float] | None], *, trusted: bool
) -> Frame:
    """Choose the commonest resolution, or the coarser of equally common ones.

    Scans of one shape whose files give different pixel sizes are left alone unless the sizes are `trusted`,
    because programs often rewrite that tag.
    """
    known = Counter(size for size in pixel_sizes if size)
    votes = {size: sum(count for other, count in known.items() if _alike(size, other)) for size in known}
    spacing = max(known, key=lambda size: (votes[size], known[size], size), default=None)
    if spacing and votes[spacing] < known.total() and len(set(shapes)) == 1 and not trusted:
        return Frame(shapes, None, sizes_disagree=True)
    scaled = [_at_spacing(shape, size, spacing) for shape, size in zip(shapes, pixel_sizes, strict=True)]
    guides = [shape for shape, size in zip(scaled, pixel_sizes, strict=True) if size] or scaled
    usual = statistics.median_low(guides)
    final = [shape if size else _like(shape, usual) for shape, size in zip(scaled, pixel_sizes, strict=True)]
    return Frame(final, spacing)


def resample(image: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Resample an image to cover the same area; shrinking averages over each new pixel."""
    if image.shape == shape:
        return image
    shrinks_by_whole_blocks = image.shape[0] >= 2 * shape[0] and not np.remainder(image.shape, shape).any()
    kernel = Image.Resampling.BOX if shrinks_by_whole_blocks else Image.Resampling.BILINEAR
    return np.asarray(Image.fromarray(np.ascontiguousarray(image, np.float32)).resize(shape[::-1], kernel))


def _alike(first: tuple[float, float], second: tuple[float, float]) -> bool:
    return all(abs(a / b - 1) < _SAME_RESOLUTION for a, b in zip(first, second, strict=True))


def _at_spacing(
    shape: tuple[int, int], size: tuple[float, float] | None, spacing: tuple[float, float] | None
) -> tuple[int, int]:
    if size is None or spacing is None or _alike(size, spacing):
        return shape
    return max(1, round(shape[0] * size[0] / spacing[0])), max(1, round(shape[1] * size[1] / spacing[1]))


def _like(shape: tuple[int, int], usual: tuple[int, int]) -> tuple[int, int]:
    """Take a scan of unknown resolution to show the usual area if it has the usual proportions at another scale."""
    down, across = shape[0] / usual[0], shape[1] / usual[1]
    has_usual_proportions = abs(down / across - 1) < _SAME_PROPORTIONS
    has_other_scale = max(down, 1 / down) > _OTHER_SCALE
    return usual if has_usual_proportions and has_other_scale else shape
