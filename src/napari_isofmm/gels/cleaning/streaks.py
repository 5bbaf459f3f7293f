"""A gel's own streaks: trails along either direction of the run that most other gels lack.

A streak adds to the spots that it crosses, and streaks can cover a quarter of a gel, so they are subtracted and not
left out. They are measured between the spots, by a running median of what the gel's bells leave unexplained.
"""

from __future__ import annotations

import numpy as np

from napari_isofmm.gels.bells.fitting import draw_bells, fit_bells, usual_widths
from napari_isofmm.gels.cleaning.record import Flaw, has_flaw
from napari_isofmm.gels.cleaning.signals import Signals
from napari_isofmm.gels.filters import (
    convolve,
    gaussian_weights,
    interpolate_grid,
    replaced,
    row_run_sums,
    zero_missing,
)
from napari_isofmm.kernels import kernel
from napari_isofmm.stacks import Stack

_REACH = 5  # of the running median, in widths of a usual spot
_SPOT_DOUBT = 0.3  # the share of a spot's height by which the streak under it is in doubt
_LEAST_WEIGHT = 0.5  # under a gel's own bells: with less, a new spot between two others would pass for a streak
_BELIEVED_RANGE = 4.0  # the most of a believed smear, over the least
_HAZE_NOISES, _MARKED_NOISES = 2.0, 4.0
_NEIGHBOURING_LINES = (0.22, 0.56, 0.22)  # weights, before the median
_BLUR_ALONG, _BLUR_ASIDE = gaussian_weights(0.7), gaussian_weights(0.5)  # after it
_MOST_TOTAL_WEIGHT = 2**30
_LABEL = "Looking for streaks"


def subtract_streaks(signals: Signals, bells: np.ndarray) -> np.ndarray:
    """Bring each gel's streaks within what the study bears out. Return each gel's ``(k, 5)`` bells."""
    widths, fitted = usual_widths(bells), np.empty((len(signals), *bells.shape))
    usual = draw_bells(bells, signals.shape)
    beside_spots = 1 / (1 + np.float32(_SPOT_DOUBT / signals.noise) * usual)
    also_under_spots = np.maximum(beside_spots, _LEAST_WEIGHT)

    def streaks_of(gel: int) -> np.ndarray:
        image = signals.unclipped(gel)
        # A bell would take part of a streak that it stands on, so streaks are first measured beside the usual bells.
        streaks = _long_part(image - usual, beside_spots, widths)
        fitted[gel], _ = fit_bells(image - streaks, bells, signals.noise)
        streaks = _long_part(image - draw_bells(fitted[gel], signals.shape), also_under_spots, widths)
        streaks[np.isnan(signals.images[gel])] = np.nan
        return streaks

    streaks = signals.stack_of(streaks_of, _LABEL)
    least, most = _believed_range(signals, streaks)

    def subtract(gel: int) -> None:
        own = streaks[gel]
        excess = zero_missing(own - np.minimum(np.maximum(own, least), most))
        is_notable = excess > _MARKED_NOISES * signals.noise
        signals.mark(gel, is_notable & has_flaw(signals.flaws[gel], Flaw.NONE), Flaw.STREAK)
        excess[signals.restored(gel)] = 0
        signals.images[gel] -= excess

    signals.each_gel(subtract, _LABEL)
    return fitted


def _believed_range(signals: Signals, streaks: Stack) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the most of a smear that is taken for protein, at each pixel.

    A smear that all gels share, or as many as a group, may vary as a protein does. Cut to one level, it would seem
    surer than it is.
    """
    as_many_as_a_group = (signals.replication.gels_for_common_dirt - 1) / (len(signals) - 1)
    as_many_as_a_spot_needs = (signals.replication.gels_for_a_spot - 1) / (len(signals) - 1)
    shares = [as_many_as_a_spot_needs, as_many_as_a_group, 1 - as_many_as_a_group]
    shared, low, high = signals.quantiles(streaks, shares, _LABEL)
    believed = shared + np.maximum(high - low, 0)
    return shared, believed + (_BELIEVED_RANGE - 1) * np.maximum(believed - _HAZE_NOISES * signals.noise, 0)


def _long_part(image: np.ndarray, weights: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return what is long across or down in an image."""
    missing = np.isnan(image)
    rest, weights = replaced(image, missing, 0), replaced(weights, missing, 0)
    across = _streaks_along(1, rest, weights, widths[1])
    rest -= across
    across += _streaks_along(0, rest, weights, widths[0])
    return across


def _streaks_along(axis: int, image: np.ndarray, weights: np.ndarray, spot_width: float) -> np.ndarray:
    """Return the weighted running median along `axis`, taken over runs of pixels as long as a spot is wide."""
    step = max(1, round(spot_width))

    def run_sums(values: np.ndarray) -> np.ndarray:
        """Add up the runs, which then follow each other down the columns, with a little of the neighbouring lines."""
        return convolve(row_run_sums(values.swapaxes(0, axis), step), [1], _NEIGHBOURING_LINES)

    run_weights = run_sums(weights)
    run_means = run_sums(image * weights) / np.maximum(run_weights, 1e-12)
    medians = _running_median(run_means, run_weights, round(_REACH * spot_width / step))
    medians = convolve(medians, _BLUR_ALONG, _BLUR_ASIDE).swapaxes(0, axis)
    positions = [np.arange(side, dtype=float) for side in image.shape]
    positions[axis] = (positions[axis] - (step - 1) / 2) / step
    return interpolate_grid(medians, *positions)


def _running_median(values: np.ndarray, weights: np.ndarray, reach: int) -> np.ndarray:
    """Return the least value within `reach` rows that has half of their weight at or below it."""
    margins = (reach + 1, reach), (0, 0)
    medians, total = np.empty(values.shape, np.float32), np.zeros(values.shape[1], np.int32)
    # Sums of whole numbers stay exact as the window slides.
    unit = max(float(weights.max()), 1e-12) * (2 * reach + 2) / _MOST_TOTAL_WEIGHT
    whole_weights = np.pad((weights / np.float32(unit)).astype(np.int32), margins)
    below = np.zeros((2 * reach + 1, values.shape[1]), np.int32)
    _weighted_medians(np.pad(values, margins, "edge"), whole_weights, total, below, medians)
    return medians


@kernel
def _weighted_medians(
    values: np.ndarray, weights: np.ndarray, total: np.ndarray, below: np.ndarray, medians: np.ndarray
) -> None:
    """Slide a window down all columns at once: that vectorises, and sorting does not.

    `below` holds, for each member of the window, the weight at or below its value. Row 0 is never a member.
    """
    window, columns = below.shape
    for new in range(1, len(values)):
        old, own = max(new - window, 0), new % window
        for column in range(columns):
            total[column] += weights[new, column] - weights[old, column]
            below[own, column] = weights[new, column]
        for member in range(old + 1, new):
            place = member % window
            for column in range(columns):
                value = values[member, column]
                gained = weights[new, column] * (values[new, column] <= value)
                below[place, column] += gained - weights[old, column] * (values[old, column] <= value)
            for column in range(columns):
                below[own, column] += weights[member, column] * (values[member, column] <= values[new, column])
        if new < window:
            continue
        least = medians[new - window]
        for column in range(columns):
            least[column] = np.inf
        for member in range(old + 1, new + 1):
            place = member % window
            for column in range(columns):
                value, so_far = values[member, column], least[column]
                has_half = below[place, column] >= np.int32(total[column] - below[place, column])
                least[column] = value if has_half & (value < so_far) else so_far
