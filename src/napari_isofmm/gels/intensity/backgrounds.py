"""Estimates of the stain that lies under a gel's spots."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Integral

import numpy as np
from scipy import linalg, ndimage

from napari_isofmm.errors import InputError
from napari_isofmm.gels.filters import block_means, enlarge, fill_missing, known_sample, opening, windowed_minimum

WINDOW = 100  # pixels to each side, before magnification (Morris et al., 2011)

_BLOCKS_PER_WINDOW = 16
_NOISE_BLUR, _CEILING_REACH = 0.7, 2  # blocks
_BALL_QUANTILES = 0.05, 0.75  # the ball is as high as these lie apart
_ASYMMETRY, _ROUGHNESS_PENALTY, _MOST_REWEIGHTINGS = 0.01, 0.1, 20
_SETTLED = 1e-3  # the share of the weights that may still change
_MOST_KNOTS = 30


def check_window(window: int | None) -> None:
    """Refuse a window that is not a positive whole number."""
    if window is not None and (not isinstance(window, Integral) or window < 1):
        raise InputError(f"The background window must be a whole number of pixels, 1 or more, not {window!r}.")


def estimate_background(image: np.ndarray, method: str, window: int) -> np.ndarray:
    """Return the background of `image` by one of `BACKGROUNDS`; `window` is its reach in pixels."""
    if method == "none":
        return np.zeros_like(image)
    if method == "global minimum":
        return np.full_like(image, np.fmin.reduce(image, None))
    if method == "minimum":
        return windowed_minimum(image, window, window)
    # The smooth estimates work on block means, which are quick and nearly free of noise.
    size = max(1, min(window, min(image.shape)) // _BLOCKS_PER_WINDOW)
    blocks = block_means(image, size)
    reach = max(1, round(min(window, max(image.shape)) / size / 2))
    background = _SMOOTH[method](fill_missing(blocks), np.isfinite(blocks), reach)
    return enlarge(background.astype(np.float32), size, image.shape)


def _smooth_minimum(blocks: np.ndarray, known: np.ndarray, reach: int) -> np.ndarray:
    """Open the smoothed gel, and smooth away the corners that this leaves."""
    blocks = ndimage.gaussian_filter(blocks, _NOISE_BLUR)
    # In a window beyond a scan's end, a spot that the end cuts would pass for background.
    opened = fill_missing(opening(blocks, reach, reach, centres=known))
    # Beside a dark wedge or rim, smoothing would lift the background above the gel.
    ceiling = windowed_minimum(blocks, _CEILING_REACH, _CEILING_REACH) + np.median(blocks - opened)
    return np.minimum(ndimage.gaussian_filter(opened, reach / 3, mode="nearest"), ceiling)


def _rolling_ball(blocks: np.ndarray, known: np.ndarray, reach: int) -> np.ndarray:
    """Roll a ball under the surface (Sternberg, 1983). Its height follows the data, so units do not matter."""
    low, high = np.quantile(known_sample(blocks), _BALL_QUANTILES)
    squared_radii = (np.mgrid[-reach : reach + 1, -reach : reach + 1] ** 2).sum(0) / reach**2
    heights = (high - low) * np.sqrt(np.maximum(1 - squared_radii, 0))
    ball = {"footprint": squared_radii <= 1, "structure": heights, "mode": "nearest"}
    centres = np.where(known, ndimage.grey_erosion(blocks, **ball), -np.inf)
    return fill_missing(ndimage.grey_dilation(centres, **ball))


def _asymmetric_least_squares(blocks: np.ndarray, known: np.ndarray, reach: int) -> np.ndarray:
    """Fit a penalised tensor spline that points above it hardly pull (Eilers, Currie and Durbán, 2006)."""
    down, across = (_spline_basis(side, 2 * reach) for side in blocks.shape)
    rows, columns = down.shape[1], across.shape[1]
    bends = [np.diff(np.eye(count), 2, axis=0) for count in (rows, columns)]
    penalty = np.kron(bends[0].T @ bends[0], np.eye(columns)) + np.kron(np.eye(rows), bends[1].T @ bends[1])
    penalty = _ROUGHNESS_PENALTY * penalty + 1e-9 * np.eye(len(penalty))
    # Products of each pair of splines along an axis give B'WB without forming B.
    pairs = [(basis[:, :, None] * basis[:, None]).reshape(len(basis), -1) for basis in (down, across)]
    level = float(blocks.min())
    values, weights = blocks.astype(float) - level, known.astype(float)
    for _ in range(_MOST_REWEIGHTINGS):
        gram = (pairs[0].T @ weights @ pairs[1]).reshape(rows, rows, columns, columns).transpose(0, 2, 1, 3)
        factor = linalg.cho_factor(gram.reshape(penalty.shape) + penalty)
        coefficients = linalg.cho_solve(factor, (down.T @ (weights * values) @ across).ravel())
        surface = down @ coefficients.reshape(rows, columns) @ across.T
        previous, weights = weights, known * np.where(values > surface, _ASYMMETRY, 1 - _ASYMMETRY)
        if np.mean(previous != weights) < _SETTLED:
            break
    return surface + level


def _spline_basis(length: int, spacing: int) -> np.ndarray:
    """Return cubic B-splines on even knots about `spacing` apart, one per column."""
    intervals = int(np.clip(round(length / spacing), 1, _MOST_KNOTS))
    distance = np.abs(np.linspace(0, intervals, length)[:, None] - np.arange(-1, intervals + 2))
    return (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6


_SMOOTH: dict[str, Callable[[np.ndarray, np.ndarray, int], np.ndarray]] = {
    "smooth minimum": _smooth_minimum,
    "rolling ball": _rolling_ball,
    "asymmetric least squares": _asymmetric_least_squares,
}
BACKGROUNDS = ("minimum", "global minimum", *_SMOOTH, "none")
