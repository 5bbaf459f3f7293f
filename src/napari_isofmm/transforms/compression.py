"""Joint compression: the coefficients that keep a share of every image's energy (Morris et al. 2011, 3.5)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_isofmm.blocks import map_blocks
from napari_isofmm.errors import InputError
from napari_isofmm.kernels import kernel
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import Stack
from napari_isofmm.transforms.protocol import Transform

_CURVE_POINTS = 200
_BINS = 2**16
_BITS_OF_ONE = 0x3F800000  # as a float32
_DROPPED_BITS = 12  # of the 23 in its fraction


@dataclass(frozen=True, eq=False)
class Compression:
    """Which coefficients are modelled, and what other choices would have kept.

    Attributes
    ----------
    kept
        Sorted indices of the coefficients.
    energy
        The share of energy that every image keeps at least. Group 0 is always kept and is not counted.
    counts, energies
        The compression plot: that share for rising numbers of coefficients, up to all of them.
    """

    kept: np.ndarray
    energy: float
    counts: np.ndarray
    energies: np.ndarray


def select_coefficients(
    coefficients: Stack,
    groups: np.ndarray,
    *,
    energy: float | None = None,
    count: int | None = None,
    progress: Progress | None = None,
) -> Compression:
    """Keep each image's largest coefficients up to a share of its energy, and take their union.

    Parameters
    ----------
    coefficients, groups
        ``(images, T)`` values and their ``(T,)`` groups.
    energy, count
        The share, or the size of the union including group 0. With neither, all are kept.
    """
    is_detail = np.asarray(groups) != 0
    coarse = len(is_detail) - int(is_detail.sum())
    _check_request(energy, count, coarse)
    needed_from = np.ones(len(is_detail), np.float32)  # the share from which some image needs the coefficient

    def shares_of(index: int) -> np.ndarray:
        return _shares_before(np.where(is_detail, coefficients[index], 0))

    for shares in map_blocks(shares_of, range(len(coefficients)), "Compressing", progress):
        np.minimum(needed_from, shares, out=needed_from)

    reached = np.append(np.sort(needed_from[is_detail]), 1).astype(float)  # by the first 0, 1, 2... details
    details = len(reached) - 1
    if count is not None:
        details = min(count - coarse, details)
    elif energy is not None and energy < 1:
        details = int(np.searchsorted(reached, energy))
    keep = ~is_detail | (needed_from < reached[details])
    tied = np.flatnonzero(~keep & (needed_from == reached[details]))
    still_wanted = coarse + details - keep.sum()
    keep[tied[:still_wanted]] = True

    plotted = np.geomspace(1, len(reached), _CURVE_POINTS).round().astype(int) - 1
    plotted = np.union1d(plotted, details)
    return Compression(np.flatnonzero(keep), float(reached[details]), plotted + coarse, reached[plotted])


def compressed_image(image: np.ndarray, transform: Transform, kept: np.ndarray) -> np.ndarray:
    """Return `image` as the model sees it, rebuilt from the `kept` coefficients alone."""
    coefficients = transform.forward(image)
    remaining = np.zeros_like(coefficients)
    remaining[kept] = coefficients[kept]
    return transform.inverse(remaining)


def _check_request(energy: float | None, count: int | None, always_kept: int) -> None:
    if energy is not None and count is not None:
        raise InputError("Compress by a share of energy or by a number of coefficients, not by both.")
    if energy is not None and not 0 < energy <= 1:
        raise InputError(f"The energy to keep is a share above 0 and at most 1, such as 0.975, not {energy}.")
    if count is not None and (not isinstance(count, int | np.integer) or count < max(always_kept, 1)):
        raise InputError(
            f"The number of coefficients must be a whole number of at least {max(always_kept, 1):,}, not {count!r}: "
            "the coarsest band of the transform is always kept."
        )


def _shares_before(values: np.ndarray) -> np.ndarray:
    """Return, for each value, the share of the energy that the larger ones hold.

    A histogram stands in for a sort, which takes ten times as long. Sizes within 0.05 % of each
    other may share a bin, and are then kept together.
    """
    largest = max(values.max(), -values.min())
    if not largest:
        return np.ones(len(values), np.float32)
    bins, energies = np.empty(len(values), np.uint16), np.zeros(_BINS)
    _bin_by_size((values / largest).astype(np.float32, copy=False), bins, energies)
    before = np.append(0, np.cumsum(energies[:-1])) / energies.sum()
    return before.astype(np.float32).take(bins)


@kernel
def _bin_by_size(values: np.ndarray, bins: np.ndarray, energies: np.ndarray) -> None:
    """Bin values of size up to 1, largest first, by their exponent and 11 leading bits."""
    for index in range(len(values)):
        size = np.float32(abs(values[index]))
        below_one = int(_BITS_OF_ONE - size.view(np.int32))  # positive floats sort as their bits do
        place = min(max(below_one >> _DROPPED_BITS, 0), len(energies) - 1)
        bins[index] = place
        energies[place] += np.float64(size) * size
