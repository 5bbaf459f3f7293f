"""One level of the periodised 2-D wavelet transform, with PyWavelets' conventions.

Each row is filtered down the columns and then along itself while it is in the cache. The taps are
written out, so that the compiler vectorises along the row.
"""

from __future__ import annotations

import functools

import numpy as np

from napari_isofmm.kernels import kernel

TAPS = 8
_SPLIT_MARGIN, _MERGE_MARGIN = 3, 2  # how far the filters reach beyond each end of a line


def split(image: np.ndarray, filters: np.ndarray, details: np.ndarray) -> np.ndarray:
    """Fill the three `details` bands of `image` and return the smooth band."""
    smooth = np.empty(details.shape[1:], image.dtype)
    taps = filters[:, ::-1].astype(image.dtype)
    rows = _wrapped(2 * smooth.shape[0], _SPLIT_MARGIN, image.shape[0])
    columns = _wrapped(2 * smooth.shape[1], _SPLIT_MARGIN, image.shape[1])
    _split(image, taps, rows, columns, np.empty((2, len(columns)), image.dtype), smooth, details)
    return smooth


def merge(smooth: np.ndarray, details: np.ndarray, used: np.ndarray, filters: np.ndarray, image: np.ndarray) -> None:
    """Fill the `image` that `split` turns into these bands. The details are 0 in every row that is not `used`."""
    taps = filters.astype(smooth.dtype)
    rows, columns = (_wrapped(half, _MERGE_MARGIN, half) for half in smooth.shape)
    _merge(smooth, details, used, taps, rows, columns, np.empty((2, len(columns)), smooth.dtype), image)


@functools.lru_cache(maxsize=256)
def _wrapped(period: int, margin: int, size: int) -> np.ndarray:
    """Index an axis with a periodic margin at each end. An odd axis repeats its last value."""
    return np.minimum(np.arange(-margin, period + margin) % period, size - 1).astype(np.uintp)


@kernel
def _split(
    image: np.ndarray,
    taps: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    lines: np.ndarray,
    smooth: np.ndarray,
    details: np.ndarray,
) -> None:
    l0, l1, l2, l3, l4, l5, l6, l7 = taps[0]
    h0, h1, h2, h3, h4, h5, h6, h7 = taps[1]
    width = image.shape[1]
    for i in range(smooth.shape[0]):
        # 1. Filter eight rows down the columns, into a low-pass and a high-pass line.
        r0, r1, r2, r3 = rows[2 * i], rows[2 * i + 1], rows[2 * i + 2], rows[2 * i + 3]
        r4, r5, r6, r7 = rows[2 * i + 4], rows[2 * i + 5], rows[2 * i + 6], rows[2 * i + 7]
        for j in range(width):
            a, b, c, d = image[r0, j], image[r1, j], image[r2, j], image[r3, j]
            e, f, g, h = image[r4, j], image[r5, j], image[r6, j], image[r7, j]
            lines[0, j + _SPLIT_MARGIN] = l0 * a + l1 * b + l2 * c + l3 * d + l4 * e + l5 * f + l6 * g + l7 * h
            lines[1, j + _SPLIT_MARGIN] = h0 * a + h1 * b + h2 * c + h3 * d + h4 * e + h5 * f + h6 * g + h7 * h
        for side in range(2):
            # 2. Fill each line's margins from its other end.
            line = lines[side]
            for j in range(len(line) - width):
                margin = j if j < _SPLIT_MARGIN else j + width
                line[margin] = line[np.intp(columns[margin]) + _SPLIT_MARGIN]

            # 3. Filter along it, into a row of each of two bands.
            lows = details[1, i] if side else smooth[i]
            highs = details[2 * side, i]
            for j in range(len(lows)):
                k = np.intp(np.uint32(j)) * 2  # tells the compiler that no index is negative
                a, b, c, d = line[k], line[k + 1], line[k + 2], line[k + 3]
                e, f, g, h = line[k + 4], line[k + 5], line[k + 6], line[k + 7]
                lows[j] = l0 * a + l1 * b + l2 * c + l3 * d + l4 * e + l5 * f + l6 * g + l7 * h
                highs[j] = h0 * a + h1 * b + h2 * c + h3 * d + h4 * e + h5 * f + h6 * g + h7 * h


@kernel
def _merge(
    smooth: np.ndarray,
    details: np.ndarray,
    used: np.ndarray,
    taps: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    lines: np.ndarray,
    image: np.ndarray,
) -> None:
    l0, l1, l2, l3, l4, l5, l6, l7 = taps[0]
    h0, h1, h2, h3, h4, h5, h6, h7 = taps[1]
    half, width = smooth.shape[1], image.shape[1]
    for i in range(image.shape[0]):
        # 1. Filter four rows of each band down the columns. Odd and even rows of the image take alternate taps.
        first = (i + 1) // 2
        r0, r1, r2, r3 = rows[first], rows[first + 1], rows[first + 2], rows[first + 3]
        a, b, c, d, e, f, g, h = (l6, l4, l2, l0, h6, h4, h2, h0) if i % 2 else (l7, l5, l3, l1, h7, h5, h3, h1)
        has_details = used[r0] or used[r1] or used[r2] or used[r3]
        for side in range(2 if has_details else 1):
            lows = details[0] if side else smooth
            highs = details[side + 1]
            for j in range(half):
                total = a * lows[r0, j] + b * lows[r1, j] + c * lows[r2, j] + d * lows[r3, j]
                if has_details:
                    total += e * highs[r0, j] + f * highs[r1, j] + g * highs[r2, j] + h * highs[r3, j]
                lines[side, j + _MERGE_MARGIN] = total

            # 2. Fill each line's margins from its other end.
            for j in range(2 * _MERGE_MARGIN):
                margin = j if j < _MERGE_MARGIN else j + half
                lines[side, margin] = lines[side, np.intp(columns[margin]) + _MERGE_MARGIN]

        # 3. Filter along the lines, into pairs of pixels, and then into the last pixel of an odd row.
        for j in range(width // 2):
            a, b, c, d = lines[0, j + 1], lines[0, j + 2], lines[0, j + 3], lines[0, j + 4]
            even, odd = l7 * lines[0, j] + l5 * a + l3 * b + l1 * c, l6 * a + l4 * b + l2 * c + l0 * d
            if has_details:
                e, f, g, h = lines[1, j + 1], lines[1, j + 2], lines[1, j + 3], lines[1, j + 4]
                even += h7 * lines[1, j] + h5 * e + h3 * f + h1 * g
                odd += h6 * e + h4 * f + h2 * g + h0 * h
            image[i, np.uintp(2 * j)], image[i, np.uintp(2 * j + 1)] = even, odd
        if width % 2:
            j = half - 1
            even = l7 * lines[0, j] + l5 * lines[0, j + 1] + l3 * lines[0, j + 2] + l1 * lines[0, j + 3]
            if has_details:
                even += h7 * lines[1, j] + h5 * lines[1, j + 1] + h3 * lines[1, j + 2] + h1 * lines[1, j + 3]
            image[i, 2 * j] = even
