"""A symmetric, unimodal prior for the true contrast, fitted to the estimates (Stephens 2017).

The prior is a point mass at 0 and a mixture of uniforms on (-a, a). With an estimate b, its standard error s and
S the survival function of Student's t, the joint density of b and a true size between delta and a is

    [S((delta - b) / s) - S((a - b) / s) + S((delta + b) / s) - S((a + b) / s)] / 2a.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from scipy import special

from napari_isofmm.fmm.mixture import mixture_weights
from napari_isofmm.kernels import kernel

_WIDTH_RATIO = 2**0.25
_MOST_WIDTHS = 48
_NARROWEST_SHARE = 1e-9  # of the widest
_SAMPLE = 1500  # pixels fitted, among the ordinary ones and again among the striking ones
_STRIKING = 2.5  # standard errors
_LARGEST_ALLOWANCE = 0.15

# The penalty, as pseudo-counts: independent features at 0, pixels in the widest uniform, and pixels in each other one.
_NULL_COUNT = 2.0
_WIDE_COUNT = 0.01
_OTHER_COUNT = 1e-6
_LEAST_COUNT = 0.1 * _WIDE_COUNT  # a uniform that is fitted fewer pixels than this is dropped

# The t distribution is tabulated in z / (z + _Z_SCALE) and in 1 / sqrt(degrees of freedom).
_Z_SCALE = 4.0
_Z_NODES = 1024
_DF_NODES = 129


@dataclass(frozen=True, eq=False)
class UnimodalPrior:
    """The weight of the point mass, and the half-width and weight of each uniform."""

    null: float
    widths: np.ndarray
    weights: np.ndarray

    def mass(self, estimate: np.ndarray, sd: np.ndarray, df: np.ndarray, low: float, high: float) -> np.ndarray:
        """Return the joint density of each estimate and a true value above `high` or below `-low`, but not 0."""
        total = np.zeros((len(estimate), 1))
        if self.widths.max(initial=0) > min(low, high):  # often not so for the background, which is most of a gel
            _uniform_masses(estimate, sd, df, self.widths, self.weights, low, high, _survival_table(), total)
        return total[:, 0]

    def null_mass(self, estimate: np.ndarray, sd: np.ndarray, df: np.ndarray) -> np.ndarray:
        """Return the joint density of each estimate and a true value of 0."""
        return self.null * t_density(estimate / sd, df) / sd


def fit_prior(
    estimate: np.ndarray, sd: np.ndarray, df: np.ndarray, keys: np.ndarray, pixels_per_feature: float
) -> UnimodalPrior:
    """Fit the prior by penalised maximum likelihood.

    Parameters
    ----------
    estimate, sd, df
        One value per pixel.
    keys
        Fixed numbers spread evenly from 0 to 1, which pick the pixels that are fitted.
    pixels_per_feature
        How many pixels carry the information of one independent one. The pull towards 0 is counted in those.
    """
    # 1. Sample the striking pixels apart from the ordinary ones, and always take the largest.
    size = np.abs(estimate)
    striking = size > _STRIKING * sd
    of_its_kind = np.where(striking, np.count_nonzero(striking), np.count_nonzero(~striking))
    chance = np.minimum(_SAMPLE / of_its_kind, 1)
    chance[size.argmax()] = 1
    chosen = np.flatnonzero(keys < chance)
    widths = _widths(size.max(), sd[chosen])

    # 2. The spread of a few independent features is uncertain: an excess that chance explains is not read as effects.
    allowance = 1 + min(np.sqrt(2 * pixels_per_feature / len(size)), _LARGEST_ALLOWANCE)
    b, s, d = size[chosen], allowance * sd[chosen], df[chosen]

    # 3. The likelihood of each pixel under the point mass and under each uniform, and the weights that suit them best.
    uniforms = np.zeros((len(chosen), len(widths)))
    _uniform_masses(b, s, d, widths, np.ones(len(widths)), 0.0, 0.0, _survival_table(), uniforms)
    likelihood = np.column_stack([t_density(b / s, d) / s, np.maximum(uniforms, 0)])
    null_count = _NULL_COUNT * pixels_per_feature
    prior_counts = np.array([null_count, _WIDE_COUNT, *np.full(len(widths) - 1, _OTHER_COUNT)])
    weights = mixture_weights(likelihood, 1 / chance[chosen], prior_counts)
    used = weights[1:] > _LEAST_COUNT / (len(size) + null_count)
    return UnimodalPrior(float(weights[0]), widths[used], weights[1:][used])


def _widths(largest: float, sd: np.ndarray) -> np.ndarray:
    """Return falling half-widths, from twice the `largest` estimate to half a small standard error."""
    widest = 2 * max(largest, float(np.median(sd)))
    narrowest = max(np.quantile(sd, 0.1) / 2, _NARROWEST_SHARE * widest)
    ratio = max(_WIDTH_RATIO, (widest / narrowest) ** (1 / _MOST_WIDTHS))
    steps = np.ceil(np.log(widest / narrowest) / np.log(ratio) - 1e-6)  # rounding must not add a step
    return widest / ratio ** np.arange(steps + 1)


def t_density(z: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Student's density, in half the time of ``scipy.stats.t.pdf``."""
    power = (df + 1) / 2
    log_density = special.gammaln(power) - special.gammaln(df / 2) - power * np.log1p(z * z / df)
    return np.exp(log_density) / np.sqrt(np.pi * df)


@functools.cache
def _survival_table() -> np.ndarray:
    """Return S at the ``(degrees of freedom, z)`` nodes, with margins of 0 so that interpolation stays in bounds."""
    squeezed = np.arange(_Z_NODES) / _Z_NODES
    df = 1 / np.maximum(np.linspace(0, 1, _DF_NODES), 1e-4) ** 2  # the first stands for infinity
    table = special.stdtr(df[:, None], -_Z_SCALE * squeezed / (1 - squeezed))
    return np.pad(table, ((0, 1), (0, 2)))


@kernel
def _survival(z: float, table: np.ndarray, row: int, row_share: float) -> float:
    """Interpolate S(z), for degrees of freedom that lie `row_share` of the way from `row` to the next."""
    position = _Z_NODES * abs(z) / (abs(z) + _Z_SCALE)
    node = np.uint64(position)
    share, next_node = position - node, node + np.uint64(1)
    near = table[row, node] + share * (table[row, next_node] - table[row, node])
    far = table[row + 1, node] + share * (table[row + 1, next_node] - table[row + 1, node])
    tail = near + row_share * (far - near)
    return tail if z >= 0 else 1 - tail


@kernel
def _uniform_masses(
    estimate: np.ndarray,
    sd: np.ndarray,
    df: np.ndarray,
    widths: np.ndarray,
    weights: np.ndarray,
    low: float,
    high: float,
    table: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add each uniform's mass above `high` and below `-low` to its column of `out`, or to the only column."""
    for pixel in range(len(estimate)):
        b, precision = estimate[pixel], 1 / sd[pixel]
        position = (_DF_NODES - 1) / np.sqrt(max(df[pixel], 1.0))
        row = int(position)
        share = position - row
        above = _survival((min(high, widths[0]) - b) * precision, table, row, share)
        below = _survival((min(low, widths[0]) + b) * precision, table, row, share)
        for k in range(len(widths)):
            width, mass = widths[k], 0.0
            if width > high:
                mass += above - _survival((width - b) * precision, table, row, share)
            if width > low:
                mass += below - _survival((width + b) * precision, table, row, share)
            out[pixel, min(k, out.shape[1] - 1)] += mass * weights[k] / (2 * width)
