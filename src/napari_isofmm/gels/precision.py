"""Drop the digits of computed gels that lie far below their noise. They mean nothing, and cannot be compressed."""

from __future__ import annotations

import math

import numpy as np

from napari_isofmm.blocks import map_blocks, run_blocks
from napari_isofmm.gels.filters import known_sample, quantile, sparse_view
from napari_isofmm.progress import Progress, Silent
from napari_isofmm.study import Study

_STEPS_PER_NOISE = 8  # at least: rounding then adds no more than 0.13 % to the variance of the noise
_FEWEST_STEPS, _MOST_STEPS = 2**10, 2**20  # up to the highest value, however noisy or smooth the gel looks
_SMALLEST_SIDE = 96  # pixels: on anything smaller, detail passes for noise, and there is little to save
_ROWS_BETWEEN_SAMPLES = 16
_QUIET_SHARE, _QUIET_SIZE_OF_NORMAL = 0.2, 0.2533  # on a crowded gel, the median would measure the spots
_NOISE_GAIN = math.sqrt(6 * 70)  # of a second and a fourth difference
_REACH = 2  # pixels: at this distance, a warp's interpolation hardly correlates the noise


def round_below_noise(study: Study, progress: Progress) -> None:
    """Round, in place, the gels of a study that has just been computed, each to a step that is a power of 2."""
    quiet = Silent(progress)
    steps = list(map_blocks(lambda index: _step_for(study.images[index]), range(len(study)), "", quiet))
    if study.preprocessing:  # these gels are on one scale, and values that are equal on all of them must stay so
        steps = [min(filter(None, steps), default=None)] * len(steps)

    def round_gel(index: int) -> None:
        if step := steps[index]:
            rounded = np.rint(study.images[index] / step)
            rounded *= step
            # One pattern of bits for 0, and one for NaN.
            rounded += 0.0
            rounded[np.isnan(rounded)] = np.nan
            study.images[index] = rounded

    run_blocks(round_gel, range(len(study)), "", quiet)


def _step_for(gel: np.ndarray) -> float | None:
    """Return the step to round a gel to. None leaves it as it is, as for the counts of a gel that was not warped."""
    highest = float(max(np.fmax.reduce(gel, None), -np.fmin.reduce(gel, None)))
    is_too_small = min(gel.shape) < _SMALLEST_SIDE
    if is_too_small or not np.finfo(gel.dtype).tiny * _MOST_STEPS < highest < np.inf or _holds_counts(gel):
        return None
    step = np.clip(_noise(gel) / _STEPS_PER_NOISE, highest / _MOST_STEPS, highest / _FEWEST_STEPS)
    return 2.0 ** math.floor(math.log2(step))


def _holds_counts(gel: np.ndarray) -> bool:
    return all(not (np.rint(part) != part)[np.isfinite(part)].any() for part in (sparse_view(gel), gel))


def _noise(gel: np.ndarray) -> float:
    """Judge the noise on a few rows, by a second difference down and a fourth across, which cancel the spots."""
    rows = np.arange(_REACH, len(gel) - _REACH, _ROWS_BETWEEN_SAMPLES)
    down = gel[rows - _REACH] - 2 * gel[rows] + gel[rows + _REACH]
    details = known_sample(np.diff(down[:, ::_REACH], 4, axis=1) / _NOISE_GAIN)
    return quantile(np.abs(details), _QUIET_SHARE) / _QUIET_SIZE_OF_NORMAL
