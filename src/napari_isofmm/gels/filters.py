"""Small operations on one gel image. Most allow for missing pixels, which are NaN."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from napari_isofmm.gels.nearest import nearest_known
from napari_isofmm.kernels import kernel

MAD_TO_SD = 1.4826  # turns the median absolute deviation of normal values into their standard deviation
EIGHT_NEIGHBOURS = np.ones((3, 3), bool)  # for labelling: pixels that touch at a corner are connected

_MEDIAN_SIZE_OF_NORMAL = 0.6745
_SAMPLE_SIZE = 40_000
_BLUR_REACH = 4.0  # standard deviations, as in SciPy

_USUAL_WIDTH = 4.5  # standard deviation of the larger spots, in pixels, on the scans that the defaults were made for
_LEAST_WORKING_WIDTH = 3.5  # the same, in blocks: narrower spots begin to look like specks
_SPECK_REACH = 0.4  # of the spots' width: an opening that reaches so far hardly lowers a spot
_SMALLEST_SIDE = 128  # pixels that must remain when a gel is shrunk by its magnification
_SCALES_PER_OCTAVE = (1.2, 1.5, 1.9)
_STRONG_SPOT_RANK = 20  # the spot that stands for the strong ones


def block_shape(shape: tuple[int, ...], size: int) -> tuple[int, ...]:
    """Return the shape of the `block_means` of an image."""
    return tuple(math.ceil(side / size) for side in shape)


def block_centres(blocks: np.ndarray, size: int) -> np.ndarray:
    """Turn positions counted in blocks of `size` pixels into positions in pixels."""
    return blocks * size + (size - 1) / 2


def block_means(image: np.ndarray, size: int) -> np.ndarray:
    """Average squares of `size` pixels a side; a square with no known pixel is NaN."""
    image = np.asarray(image, np.float32)
    if size == 1:
        return image
    means = np.empty(block_shape(image.shape, size), np.float32)
    _average_blocks(np.ascontiguousarray(image), size, *np.zeros((2, means.shape[1] * size), np.float32), means)
    return means


@kernel
def _average_blocks(image: np.ndarray, size: int, sums: np.ndarray, counts: np.ndarray, means: np.ndarray) -> None:
    """Add up each run of rows into `sums` and `counts`, which are padded to whole blocks, and then across."""
    zero, one = np.float32(0), np.float32(1)
    for block_row in range(len(means)):
        for column in range(image.shape[1]):
            sums[column] = counts[column] = 0
        for row in range(block_row * size, min((block_row + 1) * size, len(image))):
            for column in range(image.shape[1]):
                value = image[row, column]
                is_known = abs(value) < np.float32(np.inf)
                sums[column] += value if is_known else zero
                counts[column] += one if is_known else zero
        if size == 2:  # by far the most usual, and a constant stride vectorises
            for block in range(means.shape[1]):
                left, right = 2 * block, 2 * block + 1
                means[block_row, block] = (sums[left] + sums[right]) / np.float64(counts[left] + counts[right])
            continue
        for block in range(means.shape[1]):
            total = count = zero
            for column in range(np.uint64(block * size), np.uint64((block + 1) * size)):
                total += sums[column]
                count += counts[column]
            means[block_row, block] = total / np.float64(count)


def row_run_sums(image: np.ndarray, size: int) -> np.ndarray:
    """Add up each run of `size` rows. The last run may be shorter."""
    total = image[::size].copy(order="K")
    for start in range(1, size):
        part = image[start::size]
        total[: len(part)] += part
    return total


def any_in_block(pixels: np.ndarray, size: int) -> np.ndarray:
    """Return True for each square of `size` pixels a side that holds any of the `pixels`."""
    if size == 1:
        return pixels
    return row_run_sums(row_run_sums(pixels, size).T, size).T  # NumPy adds booleans by "or"


def repeat_blocks(blocks: np.ndarray, size: int, shape: tuple[int, ...]) -> np.ndarray:
    """Give every pixel of `shape` the value of its block."""
    return blocks if size == 1 else blocks.repeat(size, 1)[:, : shape[1]].repeat(size, 0)[: shape[0]]


def enlarge(blocks: np.ndarray, size: int, shape: tuple[int, ...]) -> np.ndarray:
    """Interpolate the result of `block_means` back to `shape`."""
    rows, columns = ((np.arange(side) - (size - 1) / 2) / size for side in shape)
    return interpolate_grid(blocks, rows, columns)


def interpolate_grid(grid: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Interpolate the last two axes linearly at every pair of fractional `rows` and `columns`."""
    planes = np.ascontiguousarray(grid).reshape(-1, *grid.shape[-2:])
    result = np.empty((len(planes), len(rows), len(columns)), grid.dtype)
    between_rows, between_columns = _neighbours(rows, planes.shape[1]), _neighbours(columns, planes.shape[2])
    widened = np.empty((planes.shape[1], len(columns)), grid.dtype)
    for plane, interpolated in zip(planes, result, strict=True):
        _interpolate(plane, *between_rows, *between_columns, widened, interpolated)
    return result.reshape(*grid.shape[:-2], len(rows), len(columns))


def _neighbours(positions: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the index before and after each fractional position, and the share of the way between them."""
    positions = np.clip(positions, 0, length - 1)
    before = positions.astype(np.uint32)
    return before, np.minimum(before + 1, length - 1), (positions - before).astype(np.float32)


@kernel
def _interpolate(
    grid: np.ndarray,
    above: np.ndarray,
    below: np.ndarray,
    down: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    across: np.ndarray,
    widened: np.ndarray,
    result: np.ndarray,
) -> None:
    """Interpolate along the rows of `grid` into `widened`, and then between those rows."""
    for row in range(len(grid)):
        for column in range(len(left)):
            start = grid[row, left[column]]
            widened[row, column] = start + across[column] * (grid[row, right[column]] - start)
    for row in range(len(above)):
        upper, lower, share = above[row], below[row], down[row]
        for column in range(len(left)):
            start = widened[upper, column]
            result[row, column] = start + share * (widened[lower, column] - start)


def windowed_minimum(image: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """Return the least known value within `rows` and `columns` of each pixel."""
    return _over_windows(np.fmin, image, rows, columns, outside=np.nan)


def windowed_maximum(image: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """Return the greatest known value within `rows` and `columns` of each pixel."""
    return _over_windows(np.fmax, image, rows, columns, outside=np.nan)


def grown(pixels: np.ndarray, reach: int, *, across: bool = True) -> np.ndarray:
    """Return True within `reach` rows and, if `across`, columns of any of the `pixels`."""
    return _over_windows(np.bitwise_or, pixels, reach, reach if across else 0, outside=False)


def _over_windows(combine: np.ufunc, image: np.ndarray, rows: int, columns: int, outside: float) -> np.ndarray:
    """Combine the values around each pixel, by doubling the window in steps over the whole flattened image.

    That is many times quicker than ``scipy.ndimage.minimum_filter``, and skips NaN.
    """
    height, width = image.shape
    rows, columns = min(rows, height), min(columns, width)
    padded = with_margins(image, rows, columns, outside)
    values, spare = padded.ravel(), np.empty(padded.size, padded.dtype)
    valid = padded.size  # each step leaves fewer values with a whole window
    for reach, stride in ((rows, padded.shape[1]), (columns, 1)):
        window = 1
        while window <= 2 * reach:
            step = min(window, 2 * reach + 1 - window)
            shift = step * stride
            valid -= shift
            combine(values[:valid], values[shift : shift + valid], out=spare[:valid])
            values, spare, window = spare, values, window + step
    return values.reshape(padded.shape)[:height, :width]


def with_margins(image: np.ndarray, rows: int, columns: int, value: float) -> np.ndarray:
    """Return a copy of `image` with so many `rows` and `columns` of `value` on every side."""
    height, width = image.shape
    padded = np.empty((height + 2 * rows, width + 2 * columns), image.dtype)
    padded[:rows] = padded[rows + height :] = padded[:, :columns] = padded[:, columns + width :] = value
    padded[rows : rows + height, columns : columns + width] = image
    return padded


def opening(image: np.ndarray, rows: int, columns: int, centres: np.ndarray | None = None) -> np.ndarray:
    """Take the windowed minimum and then the windowed maximum, which restores slopes and steps but not spots.

    With `centres`, only the windows around those pixels count.
    """
    lows = windowed_minimum(image, rows, columns)
    if centres is not None:
        lows[~centres] = np.nan
    return windowed_maximum(lows, rows, columns)


def convolve(image: np.ndarray, down: ArrayLike, across: ArrayLike, *, repeat_edge: bool = False) -> np.ndarray:
    """Filter with symmetric weights, odd in number, down and then across. The result has single precision.

    Beyond its edges the image is mirrored, as in ``scipy.ndimage``, which takes ten times as long.
    """
    image = np.ascontiguousarray(image, np.float32)
    arguments = []
    for weights, length in zip((down, across), image.shape, strict=True):
        weights = np.asarray(weights, np.float32)
        reach = len(weights) // 2
        places = np.arange(-reach, length + reach)
        if not repeat_edge:
            places %= 2 * length
            places = np.minimum(places, 2 * length - 1 - places)
        arguments += [weights[reach:], places.clip(0, length - 1)]
    result = np.empty_like(image)
    _convolve(image, *arguments, np.empty(len(places), np.float32), result)
    return result


@kernel
def _convolve(
    image: np.ndarray,
    down: np.ndarray,
    rows: np.ndarray,
    across: np.ndarray,
    columns: np.ndarray,
    line: np.ndarray,
    result: np.ndarray,
) -> None:
    """The weights run from the middle outwards. `rows` and `columns` say which pixel stands at each padded place."""
    width, above, margin = image.shape[1], len(down) - 1, len(across) - 1
    inside = line[margin:]
    for row in range(len(image)):
        weight = down[0]
        for column in range(width):
            inside[column] = weight * image[row, column]
        for step in range(1, len(down)):
            weight, upper, lower = down[step], rows[above + row - step], rows[above + row + step]
            for column in range(width):
                inside[column] += weight * (image[upper, column] + image[lower, column])
        for step in range(margin):
            line[step], inside[width + step] = inside[columns[step]], inside[columns[margin + width + step]]
        weight = across[0]
        for column in range(width):
            result[row, column] = weight * inside[column]
        for step in range(1, len(across)):
            weight, left, right = across[step], line[margin - step :], line[margin + step :]
            for column in range(width):
                result[row, column] += weight * (left[column] + right[column])


def gaussian_weights(sigma: float) -> np.ndarray:
    """Return the weights of a Gaussian blur, for `convolve`."""
    reach = int(_BLUR_REACH * sigma + 0.5)
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2) if reach else np.ones(1)
    return weights / weights.sum()


def blur(image: np.ndarray, sigma: float) -> np.ndarray:
    """Return the Gaussian blur of an image that has no missing pixels."""
    weights = gaussian_weights(sigma)
    return convolve(image, weights, weights)


def local_mean(image: np.ndarray, side: int) -> np.ndarray:
    """Return the mean over a square around each pixel, of an image that has no missing pixels. `side` is odd."""
    weights = np.full(side, 1 / side)
    return convolve(image, weights, weights)


def smooth_known(image: np.ndarray, sigma: float) -> np.ndarray:
    """Blur the known pixels, and spread them a few `sigma` into the missing ones."""
    known = np.isfinite(image)
    if known.all():
        return blur(image, sigma)
    total = blur(replaced(image, ~known, 0), sigma)
    with np.errstate(invalid="ignore"):
        total /= blur(known, sigma)
    return total


def replaced(image: np.ndarray, pixels: np.ndarray, values: ArrayLike) -> np.ndarray:
    """Return a copy of `image` with `values` at the `pixels`. Where those are few, it is quicker than ``np.where``."""
    image = image.copy()
    np.copyto(image, values, casting="unsafe", where=pixels)
    return image


def zero_missing(image: np.ndarray) -> np.ndarray:
    """Return `image` with 0 for NaN."""
    return replaced(image, np.isnan(image), 0)


def fill_missing(image: np.ndarray) -> np.ndarray:
    """Give each missing pixel the value of the nearest known one, or 0 if there is none."""
    missing = ~np.isfinite(image)
    if not missing.any():
        return image
    if missing.all():
        return np.zeros_like(image)
    filled = image.copy()
    filled[missing] = image.take(nearest_known(missing))
    return filled


def sparse_view(image: np.ndarray) -> np.ndarray:
    """Return an even grid of an image's pixels, with enough of them to estimate a quantile."""
    step = max(1, int(np.sqrt(image.size / _SAMPLE_SIZE)))
    return image[::step, ::step]


def known_sample(image: np.ndarray) -> np.ndarray:
    """Return an evenly spread sample of the known values, or a single 0 if there is none."""
    values = sparse_view(image).flatten()
    known = np.isfinite(values)
    if not known.any():
        return np.zeros(1, image.dtype)
    return values if known.all() else values[known]


def quantile(values: np.ndarray, share: float) -> float:
    """As ``np.quantile`` of known values. Selecting one rank is several times quicker than selecting its three."""
    rank = share * (values.size - 1)
    below = int(rank)
    ordered = np.partition(values, below, axis=None)
    lower = float(ordered[below])
    return lower if rank == below else lower + (rank - below) * (float(ordered[below + 1 :].min()) - lower)


def noise_sd(details: np.ndarray) -> float:
    """Return the standard deviation of the noise in a high-pass image, from the median size of its values."""
    return quantile(np.abs(details), 0.5) / _MEDIAN_SIZE_OF_NORMAL


def pixel_noise(signal: np.ndarray) -> float:
    """Return the noise of a pixel, judged on blocks of 2 x 2, whose noise a warp's interpolation hardly smooths."""
    # A second difference along both axes multiplies noise by 6, and a mean of four pixels halves it.
    details = np.diff(np.diff(block_means(signal, 2), 2, axis=0), 2, axis=1) / 6
    return 2 * noise_sd(known_sample(details))


def largest_block(shape: tuple[int, ...]) -> int:
    """Return the side of the largest blocks of pixels that leave enough of a gel to work on."""
    return min(shape) // _SMALLEST_SIDE


def magnification(image: np.ndarray) -> int:
    """Return how many times wider this gel's spots are, in pixels, than on a scan of about 1,000 pixels a side.

    Every default length is multiplied by this. The width is the scale at which the determinant of the Hessian
    answers most strongly (Lindeberg, 1998); edges and streaks give it no answer.
    """
    largest = largest_block(image.shape)
    if largest < 2:
        return 1
    widths, responses = _responses_by_width(fill_missing(block_means(image, 2)), largest)
    return int(np.clip(round(widths[responses.argmax()] / _USUAL_WIDTH), 1, largest))


def working_block(image: np.ndarray) -> int:
    """Return the side of the largest blocks of pixels in which a gel's spots keep their shape.

    On a fine scan, many bright specks can answer the detector of `magnification` more strongly than the spots do.
    Weighted by the area of its scale, the answer peaks at about twice the spots' width, whatever the specks. So the
    scales below half of that peak are passed over. If that shows a fine scan, whatever is much narrower than the
    spots is levelled, and they are measured again.
    """
    largest = largest_block(image.shape)
    if largest < 2:
        return 1
    halved = fill_missing(block_means(image, 2))
    width = _width_despite_specks(halved, largest)
    if width >= 2 * _LEAST_WORKING_WIDTH:
        reach = round(_SPECK_REACH * width / 2)
        width = _width_despite_specks(opening(halved, reach, reach), largest)
    return int(np.clip(width // _LEAST_WORKING_WIDTH, 1, largest))


def _width_despite_specks(halved: np.ndarray, largest_magnification: int) -> float:
    widths, responses = _responses_by_width(halved, largest_magnification)
    responses[2 * widths < widths[np.argmax(responses * widths**2)]] = 0
    return float(widths[responses.argmax()])


def _responses_by_width(halved: np.ndarray, largest_magnification: int) -> tuple[np.ndarray, np.ndarray]:
    """Return some widths in pixels, and how strongly a gel in blocks of 2 answers a detector of such blobs."""
    widths, responses = [], []
    level, size = halved, 2
    while size <= _USUAL_WIDTH * largest_magnification:
        widths += [sigma * size for sigma in _SCALES_PER_OCTAVE]
        responses += [_blob_response(level, sigma) for sigma in _SCALES_PER_OCTAVE]
        level, size = block_means(level, 2), 2 * size
    return np.array(widths), np.array(responses)


def _blob_response(image: np.ndarray, sigma: float) -> float:
    """Return the response of a strong spot to a scale-normalised blob detector."""
    smooth = blur(image, sigma)
    down, across = np.diff(smooth[:, 1:-1], 2, axis=0), np.diff(smooth[1:-1], 2, axis=1)
    twist = (smooth[2:, 2:] + smooth[:-2, :-2] - smooth[2:, :-2] - smooth[:-2, 2:]) / 4
    determinant = down.astype(float) * across - twist.astype(float) ** 2
    determinant *= down < 0  # a pit has a positive determinant too
    peaks = np.sort(determinant[(determinant > 0) & (determinant == windowed_maximum(determinant, 2, 2))])
    return float(peaks[-_STRONG_SPOT_RANK]) * sigma**4 if len(peaks) >= _STRONG_SPOT_RANK else 0.0
