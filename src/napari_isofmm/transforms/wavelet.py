"""Square and rectangular wavelet transforms of curves, images and volumes."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pywt

from napari_isofmm.errors import InputError, check_choice
from napari_isofmm.transforms import wavelet_kernels
from napari_isofmm.transforms.values import floating

LAYOUTS = ("square", "rectangular")

_PERIODISED = "periodization"
_MOST_LEVELS = 6
_MOST_LEVELS_OF_CURVES = 12  # the same 4,096-fold reduction as six levels give an image


@dataclass(frozen=True)
class Wavelet:
    """A choice of wavelet transform, for ``fit(..., transform=Wavelet(...))``.

    Mallat's pyramid filters an image into a smooth band and bands of details, each half as long, and repeats that on
    the smooth band. Each band is a group of coefficients with a prior of its own. The last smooth band is not shrunk.

    Parameters
    ----------
    name
        A discrete wavelet of PyWavelets. The default has four vanishing moments and eight taps.
    levels
        How many times each axis is halved. By default up to 6 (12 for curves), while the axis is
        about twice as long as the filter.
    boundary
        A signal extension mode of PyWavelets, such as ``"symmetric"``. All but the default add
        coefficients at the edges.
    layout
        ``"square"`` halves all axes together; ``"rectangular"`` transforms each axis in full in turn.

    Raises
    ------
    InputError
        If the name, boundary or layout is unknown, the wavelet has no exact inverse, or `levels` is not a whole
        number from 1.

    See Also
    --------
    Transform : What a transform of your own must provide.

    References
    ----------
    Mallat (1989). A theory for multiresolution signal decomposition: the wavelet representation.

    Examples
    --------
    >>> import napari_isofmm as iso
    >>> iso.Wavelet("sym4", levels=3, boundary="symmetric")
    Wavelet(name='sym4', levels=3, boundary='symmetric', layout='square')
    """

    name: str = "db4"
    _: KW_ONLY
    levels: int | None = None
    boundary: str = _PERIODISED
    layout: str = LAYOUTS[0]

    def __post_init__(self) -> None:
        if self.name == "dmey":
            raise InputError("The wavelet 'dmey' cannot be inverted exactly. Choose another, such as 'sym8'.")
        check_choice("wavelet", self.name, [name for name in pywt.wavelist(kind="discrete") if name != "dmey"])
        check_choice("boundary", self.boundary, pywt.Modes.modes)
        check_choice("wavelet layout", self.layout, LAYOUTS)
        if self.levels is not None and (not isinstance(self.levels, int | np.integer) or self.levels < 1):
            raise InputError(f"The number of wavelet levels must be a whole number from 1, not {self.levels!r}.")


@dataclass(frozen=True)
class _Level:
    """One halving: the shape that goes in, the axes that are split, and the shape of each band."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]
    band: tuple[int, ...]

    @functools.cached_property
    def details(self) -> list[str]:
        """The detail bands, as PyWavelets names them: a letter for each axis, "a" if it is smooth and else "d"."""
        names = ["".join(letters) for letters in itertools.product("ad", repeat=len(self.axes))]
        return [name for name in names if name != self.smooth]

    @property
    def smooth(self) -> str:
        """The name of the smooth band."""
        return "a" * len(self.axes)

    @functools.cached_property
    def size(self) -> int:
        """The number of detail coefficients."""
        return (2 ** len(self.axes) - 1) * math.prod(self.band)


@dataclass(frozen=True, eq=False)
class SquareWavelets:
    """The usual multilevel transform. Bands run from coarse to fine, and each is a group."""

    wavelet: Wavelet
    shape: tuple[int, ...]

    @functools.cached_property
    def groups(self) -> np.ndarray:
        sizes = [math.prod(level.band) for level in reversed(self._halvings) for _ in level.details]
        sizes.insert(0, math.prod(self._coarsest))
        return np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)

    @functools.cached_property
    def levels(self) -> np.ndarray:
        """The level of each coefficient: 1 for the finest details, and 0 for the coarsest band."""
        return _level_numbers([math.prod(self._coarsest), *(level.size for level in reversed(self._halvings))])

    def forward(self, image: np.ndarray) -> np.ndarray:
        smooth = floating(image, self.shape)
        stop = len(self.groups)
        coefficients = np.empty(stop, smooth.dtype)
        for level in self._halvings:
            smooth = self._split(smooth, level, coefficients[stop - level.size : stop].reshape(-1, *level.band))
            stop -= level.size
        coefficients[:stop] = smooth.ravel()
        return coefficients

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        coefficients = floating(coefficients, self.groups.shape)
        image = np.empty(self.shape, coefficients.dtype)
        all_rows = [np.ones(level.band[0], bool) for level in reversed(self._halvings)]
        self._fill(all_rows, coefficients, image)
        return image

    def sparse_inverse(self, kept: np.ndarray) -> Callable[[np.ndarray, np.ndarray], None]:
        """Return a quicker `inverse`, into a given image, for coefficients that are 0 except at `kept`."""
        is_kept = np.zeros(len(self.groups), bool)
        is_kept[kept] = True
        used_rows = []
        for bands in self._details(is_kept):
            by_row = bands.reshape(*bands.shape[:2], -1)
            used_rows.append(np.asarray(by_row.any(axis=(0, 2))))
        return functools.partial(self._fill, used_rows)

    def _details(self, coefficients: np.ndarray) -> Iterator[np.ndarray]:
        """Yield each level's detail bands, from coarse to fine."""
        start = math.prod(self._coarsest)
        for level in reversed(self._halvings):
            yield coefficients[start : start + level.size].reshape(-1, *level.band)
            start += level.size

    def _fill(self, used: list[np.ndarray], coefficients: np.ndarray, image: np.ndarray) -> None:
        """Invert into `image`. For each level, `used` marks the rows that hold any details."""
        smooth = coefficients[: math.prod(self._coarsest)].reshape(self._coarsest).copy()
        for level, details, rows in zip(reversed(self._halvings), self._details(coefficients), used, strict=True):
            finer = image if level is self._halvings[0] else np.empty(level.shape, image.dtype)
            self._merge(smooth, level, details, rows, finer)
            smooth = finer
        if not self._halvings:
            image[...] = smooth

    @functools.cached_property
    def _halvings(self) -> list[_Level]:
        return _plan(self.wavelet, self.shape, len(self.shape))

    @property
    def _coarsest(self) -> tuple[int, ...]:
        return self._halvings[-1].band if self._halvings else self.shape

    @functools.cached_property
    def _filters(self) -> np.ndarray | None:
        """The filters for the kernels, or None where PyWavelets does the work."""
        bank = np.array(pywt.Wavelet(self.wavelet.name).filter_bank)
        margin = (wavelet_kernels.TAPS - bank.shape[1]) // 2
        if margin < 0 or len(self.shape) != 2 or self.wavelet.boundary != _PERIODISED:
            return None
        return np.pad(bank, ((0, 0), (margin, margin)))

    def _split(self, image: np.ndarray, level: _Level, details: np.ndarray) -> np.ndarray:
        """Fill `details` and return the smooth band."""
        if self._filters is not None and len(level.axes) == 2:
            return wavelet_kernels.split(image, self._filters[:2], details)
        bands = pywt.dwtn(image, self.wavelet.name, self.wavelet.boundary, level.axes)
        for index, name in enumerate(level.details):
            details[index] = bands[name]
        return bands[level.smooth]

    def _merge(self, smooth: np.ndarray, level: _Level, details: np.ndarray, used: np.ndarray, out: np.ndarray) -> None:
        if self._filters is not None and len(level.axes) == 2:
            wavelet_kernels.merge(smooth, details, used, self._filters[2:], out)
            return
        bands = {level.smooth: smooth, **dict(zip(level.details, details, strict=True))}
        image = pywt.idwtn(bands, self.wavelet.name, self.wavelet.boundary, level.axes)
        out[...] = image[tuple(slice(size) for size in level.shape)]  # an odd axis comes back one longer


@dataclass(frozen=True, eq=False)
class RectangularWavelets:
    """The tensor product of full 1-D transforms. Each combination of the axes' levels is a group."""

    wavelet: Wavelet
    shape: tuple[int, ...]

    @functools.cached_property
    def groups(self) -> np.ndarray:
        levels = [np.repeat(np.arange(len(sizes)), sizes) for sizes in self._bands]
        counts = [len(sizes) for sizes in self._bands]
        return np.ravel_multi_index(np.ix_(*levels), counts).ravel().astype(np.int32)

    @functools.cached_property
    def levels(self) -> np.ndarray:
        """The finest detail level among each coefficient's axes, from 1; 0 for the coarsest band."""
        by_axis = np.ix_(*map(_level_numbers, self._bands))
        finest = functools.reduce(np.fmin, [np.where(numbers > 0, numbers, np.nan) for numbers in by_axis])
        return np.nan_to_num(finest).astype(np.int32).ravel()

    def forward(self, image: np.ndarray) -> np.ndarray:
        values = floating(image, self.shape)
        for axis, levels in enumerate(self._halvings):
            details: list[np.ndarray] = []
            for _ in levels:
                values, detail = pywt.dwt(values, self.wavelet.name, self.wavelet.boundary, axis)
                details.insert(0, detail)
            values = np.concatenate([values, *details], axis)
        return values.ravel()

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        values = floating(coefficients, self.groups.shape).reshape([sum(sizes) for sizes in self._bands])
        for axis, levels in enumerate(self._halvings):
            values, *details = np.split(values, np.cumsum(self._bands[axis])[:-1], axis)
            for level, detail in zip(reversed(levels), details, strict=True):
                values = pywt.idwt(values, detail, self.wavelet.name, self.wavelet.boundary, axis)
                length = level.shape[0]  # an odd axis comes back one longer
                values = np.split(values, [length], axis)[0]
        return values.copy()

    @functools.cached_property
    def _halvings(self) -> list[list[_Level]]:
        return [_plan(self.wavelet, (size,), len(self.shape)) for size in self.shape]

    @functools.cached_property
    def _bands(self) -> list[list[int]]:
        """The lengths of each axis's bands, from coarse to fine."""
        return [
            [levels[-1].size if levels else size, *(level.size for level in reversed(levels))]
            for size, levels in zip(self.shape, self._halvings, strict=True)
        ]


def _level_numbers(sizes: list[int]) -> np.ndarray:
    """Number the coarsest band 0 and the details after it down to 1."""
    return np.repeat(np.array([0, *range(len(sizes) - 1, 0, -1)], np.int32), sizes)


def _plan(wavelet: Wavelet, shape: tuple[int, ...], dimensions: int) -> list[_Level]:
    """List the halvings from fine to coarse. An axis that has become too short sits out the rest."""
    taps = pywt.Wavelet(wavelet.name).dec_len
    most = wavelet.levels or (_MOST_LEVELS_OF_CURVES if dimensions == 1 else _MOST_LEVELS)
    shortest = 2 if wavelet.levels else 2 * (taps - 1)
    levels: list[_Level] = []
    while len(levels) < most:
        halves = [pywt.dwt_coeff_len(size, taps, wavelet.boundary) for size in shape]
        axes = tuple(axis for axis, size in enumerate(shape) if size >= shortest and halves[axis] < size)
        if not axes:
            break
        band = tuple(halves[axis] if axis in axes else size for axis, size in enumerate(shape))
        levels.append(_Level(shape, axes, band))
        shape = band
    return levels
