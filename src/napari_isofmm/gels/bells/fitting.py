"""Fit and draw bells.

Real spots are not quite Gaussian. The bells only measure how one gel's spots differ from the same spots on the other
gels, and what they do not explain stays in the image.
"""

from __future__ import annotations

import math

import numpy as np

from napari_isofmm.kernels import kernel

# The columns of a table of bells. Heights and widths (standard deviations) are natural logarithms.
HEIGHT, ROW, COLUMN, ROW_WIDTH, COLUMN_WIDTH = range(5)
WIDTHS = slice(ROW_WIDTH, COLUMN_WIDTH + 1)
CENTRE = slice(ROW, COLUMN + 1)
WIDTH_DOUBT = 0.3

_PARAMETERS = 5
_LEVEL, _MISS = 5, 6  # in the normal equations, the places after the bell's own five numbers
_FITTED_REACH, _DRAWN_REACH = 2.5, 4.5  # standard deviations down and across
_FITTED_RADIUS = 2.8  # standard deviations in any direction, which cuts off the corners
_MISFIT = 0.1  # the share of a spot's height by which a real spot departs from a bell
_HEIGHT_DOUBT, _CENTRE_DOUBT = 2.0, 1.0  # prior standard deviations about the guess
_STRAY = 1.5  # a pixel that misses by so many errors has half its weight
_LENIENT_SWEEPS = 3  # until a bell is near its spot every pixel would look stray, so that limit starts higher
_LEVEL_DOUBT = 0.3  # of a bell's height
_WIDTH_RANGE = np.log(2.0)  # about the guess: left free, a faint bell would grow to explain the haze around it
_LARGEST_STEP = (0.7, 1.0, 1.0, 0.25, 0.25)
_COLUMN_POWERS = (0, 0, 1, 0, 2)  # of the distance across, in the slope of a bell in each of its numbers


def fit_bells(
    signal: np.ndarray,
    guess: np.ndarray,
    noise: float,
    *,
    start: np.ndarray | None = None,
    width_doubt: float = WIDTH_DOUBT,
    sweeps: int = 6,
) -> tuple[np.ndarray, np.ndarray]:
    """Fit each bell in turn to what the others leave of `signal`, on a level of its own, discounting stray pixels.

    Parameters
    ----------
    signal, noise
        A gel without background, whose NaN pixels are not used, and the standard deviation of a pixel.
    guess, width_doubt
        The ``(k, 5)`` bells that are expected, and the standard deviation of the log widths about them.
    start, sweeps
        Where the search begins, by default at the guess, and how often each bell is visited.

    Returns
    -------
    tuple
        The bells, and the standard errors of their five numbers.
    """
    guess = np.array(guess, float, order="C")  # a read-only view would be compiled for separately
    bells, errors = np.array(guess if start is None else start, float), np.empty_like(guess)
    doubts = np.array([_HEIGHT_DOUBT, _CENTRE_DOUBT, _CENTRE_DOUBT, width_doubt, width_doubt])
    unexplained = np.ascontiguousarray(signal - draw_bells(bells, signal.shape), np.float32)
    system, profiles = np.empty((_MISS, _MISS + 1)), _room_for_profiles(signal.shape)
    for sweep in range(sweeps):
        stray = _STRAY * 2.0 ** max(_LENIENT_SWEEPS - sweep, 0)
        _sweep(unexplained, bells, guess, doubts**-2, errors, float(noise), stray, system, profiles)
    return bells, errors


def log_volumes(bells: np.ndarray) -> np.ndarray:
    """Return the logarithm of the amount under each bell, up to a constant."""
    return bells[..., HEIGHT] + bells[..., WIDTHS].sum(-1)


def usual_widths(bells: np.ndarray) -> np.ndarray:
    """Return the median standard deviation in pixels, down and across."""
    return np.exp(np.median(bells[:, WIDTHS], 0))


def draw_bells(bells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the image of a table of bells."""
    image = np.zeros(shape, np.float32)
    _draw_all(image, np.ascontiguousarray(bells, float), _room_for_profiles(shape))
    return image


def _room_for_profiles(shape: tuple[int, ...]) -> np.ndarray:
    """Return scratch space for one bell's profile down, in row 0, and across, in row 1."""
    return np.empty((2, max(shape)), np.float32)


@kernel
def _draw_all(image: np.ndarray, bells: np.ndarray, profiles: np.ndarray) -> None:
    for index in range(len(bells)):
        _draw(image, bells[index], 1.0, profiles)


@kernel
def _profile(centre: float, log_width: float, reach: float, length: int, values: np.ndarray) -> tuple[int, int]:
    """Put a Gaussian into `values`. Return the first pixel within `reach` widths, and the number of such pixels."""
    width = math.exp(log_width)
    first = min(max(math.ceil(centre - reach * width - 0.5), 0), length)
    count = max(min(int(centre + reach * width + 0.5) + 1, length) - first, 0)
    # The ratio of neighbouring values changes by a constant factor, which saves an exponential for each pixel.
    distance, precision = first - centre, 1 / (width * width)
    value = math.exp(-0.5 * precision * distance * distance)
    ratio, change = math.exp(-precision * (distance + 0.5)), math.exp(-precision)
    for pixel in range(count):
        values[pixel] = value
        value *= ratio
        ratio *= change
    return first, count


@kernel
def _draw(image: np.ndarray, bell: np.ndarray, sign: float, profiles: np.ndarray) -> None:
    down, across = profiles[0], profiles[1]
    top, rows = _profile(bell[ROW], bell[ROW_WIDTH], _DRAWN_REACH, image.shape[0], down)
    left, columns = _profile(bell[COLUMN], bell[COLUMN_WIDTH], _DRAWN_REACH, image.shape[1], across)
    height = sign * math.exp(bell[HEIGHT])
    for i in range(rows):
        row, scale = np.uint64(top + i), np.float32(height * down[i])  # unsigned indices skip the test for wrapping
        for j in range(columns):
            image[row, np.uint64(left + j)] += scale * across[j]


@kernel
def _sweep(
    unexplained: np.ndarray,
    bells: np.ndarray,
    guess: np.ndarray,
    precisions: np.ndarray,
    errors: np.ndarray,
    noise: float,
    stray: float,
    system: np.ndarray,
    profiles: np.ndarray,
) -> None:
    """Take a Gauss-Newton step for each bell, under a normal prior about its guess. Keep `unexplained` up to date."""
    for index in range(len(bells)):
        bell = bells[index]
        _normal_equations(unexplained, bell, noise, stray, system, profiles)
        for i in range(_PARAMETERS):
            system[i, i] += precisions[i]
            system[i, _MISS] += (guess[index, i] - bell[i]) * precisions[i]
        level_doubt = _LEVEL_DOUBT * math.exp(bell[HEIGHT]) + noise
        system[_LEVEL, _LEVEL] += 1 / (level_doubt * level_doubt)
        _invert(system)
        _draw(unexplained, bell, 1.0, profiles)
        for i in range(_PARAMETERS):
            errors[index, i] = math.sqrt(abs(system[i, i]))
            bell[i] += min(max(system[i, _MISS], -_LARGEST_STEP[i]), _LARGEST_STEP[i])
            if i >= ROW_WIDTH:
                bell[i] = min(max(bell[i], guess[index, i] - _WIDTH_RANGE), guess[index, i] + _WIDTH_RANGE)
        _draw(unexplained, bell, -1.0, profiles)


@kernel
def _normal_equations(
    unexplained: np.ndarray, bell: np.ndarray, noise: float, stray: float, system: np.ndarray, profiles: np.ndarray
) -> None:
    """Fill `system` with [J'WJ, J'Wr] for the bell's five numbers and a level; W falls beyond `stray` errors.

    With y and x in widths from the centre, the slopes in the five numbers are the bell's value times 1, y / width,
    x / width, y² and x². So each row needs only a few weighted sums of the powers of x.
    """
    down, across = profiles[0], profiles[1]
    top, rows = _profile(bell[ROW], bell[ROW_WIDTH], _FITTED_REACH, unexplained.shape[0], down)
    left, columns = _profile(bell[COLUMN], bell[COLUMN_WIDTH], _FITTED_REACH, unexplained.shape[1], across)
    height = math.exp(bell[HEIGHT])
    per_row, per_column = math.exp(-bell[ROW_WIDTH]), math.exp(-bell[COLUMN_WIDTH])
    variance = noise * noise + _MISFIT * _MISFIT * height * height
    stray_weight, first_x = 1 / (stray * stray), (left - bell[COLUMN]) * per_column
    for a in range(_MISS):
        for b in range(_MISS + 1):
            system[a, b] = 0
    for i in range(rows):
        row, y = np.uint64(top + i), (top + i - bell[ROW]) * per_row
        # Sums of the weight times x^k and: the profile squared (pp), the profile (p), the profile and the miss (pm).
        pp0 = pp1 = pp2 = pp3 = pp4 = p0 = p1 = p2 = pm0 = pm1 = pm2 = weights = misses = 0.0
        for j in range(columns):
            miss, x = np.float64(unexplained[row, np.uint64(left + j)]), first_x + j * per_column
            xx = x * x
            if math.isnan(miss) or y * y + xx > _FITTED_RADIUS * _FITTED_RADIUS:
                continue
            weight = 1 / (variance + stray_weight * miss * miss)
            p = weight * across[j]
            pp, pm = p * across[j], p * miss
            pp0, pp1, pp2, pp3, pp4 = pp0 + pp, pp1 + pp * x, pp2 + pp * xx, pp3 + pp * xx * x, pp4 + pp * xx * xx
            p0, p1, p2 = p0 + p, p1 + p * x, p2 + p * xx
            pm0, pm1, pm2 = pm0 + pm, pm1 + pm * x, pm2 + pm * xx
            weights, misses = weights + weight, misses + weight * miss
        peak = height * down[i]
        slopes = peak, peak * y * per_row, peak * per_column, peak * y * y, peak
        with_slope, with_level, with_miss = (pp0, pp1, pp2, pp3, pp4), (p0, p1, p2), (pm0, pm1, pm2)
        for a in range(_PARAMETERS):
            for b in range(_PARAMETERS):
                system[a, b] += slopes[a] * slopes[b] * with_slope[_COLUMN_POWERS[a] + _COLUMN_POWERS[b]]
            system[a, _LEVEL] += slopes[a] * with_level[_COLUMN_POWERS[a]]
            system[a, _MISS] += slopes[a] * with_miss[_COLUMN_POWERS[a]]
        system[_LEVEL, _LEVEL] += weights
        system[_LEVEL, _MISS] += misses
    for a in range(_PARAMETERS):
        system[_LEVEL, a] = system[a, _LEVEL]


@kernel
def _invert(system: np.ndarray) -> None:
    """Turn [A, b] into [A⁻¹, A⁻¹b] by Gauss-Jordan elimination. A is positive definite, so needs no pivoting."""
    for pivot in range(_MISS):
        scale = 1 / system[pivot, pivot]
        system[pivot, pivot] = 1
        for column in range(_MISS + 1):
            system[pivot, column] *= scale
        for row in range(_MISS):
            if row != pivot:
                factor = system[row, pivot]
                system[row, pivot] = 0
                for column in range(_MISS + 1):
                    system[row, column] -= factor * system[pivot, column]
