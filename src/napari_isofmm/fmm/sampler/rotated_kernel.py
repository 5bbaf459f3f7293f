"""The sampler for designs that one rotation makes diagonal, in float32.

Every innermost loop runs over `LANES` coefficients and has no branch and no library call, so that the compiler
vectorises it. That is why the random numbers, the logarithm and the exponential are written out here.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from napari_isofmm.fmm.sampler.chain import Chains
from napari_isofmm.kernels import kernel

LANES = 128

_f: Any = np.float32  # a bare literal would promote the arithmetic to float64
_i: Any = np.int32
_u: Any = np.uint32

_FRACTION_BITS, _EXPONENT_BIAS = 23, 127  # of a float32
_LN2 = _f(np.log(2))
_LOWEST_EXPONENT = _f(-60)  # lower would lead to denormal products, which are slow


@kernel
def _log_ratio(x: float, y: float) -> float:
    """log(x / y) of positive normal numbers: a power of 2 brings x near y, and the series of artanh does the rest."""
    bits = _f(x).view(np.int32)
    half = 1 << (_FRACTION_BITS - 1)  # rounds the exponent to the nearest
    exponent = _i(_i(bits - _f(y).view(np.int32) + half) >> _FRACTION_BITS)
    near = _i(bits - (exponent << _FRACTION_BITS)).view(np.float32)
    s = (near - y) / (near + y)
    q = s * s
    return _f(exponent) * _LN2 + s * ((_f(2) + q * _f(2 / 3)) + q * q * (_f(2 / 5) + q * _f(2 / 7)))


@kernel
def _exp(x: float) -> float:
    """The exponential of a number below 88; 0 for one that is very negative, or NaN."""
    exponent = np.rint(x * (_f(1) / _LN2))
    r = x - exponent * _LN2
    q = r * r
    # Terms are paired, not nested, because the length of the chain of operations limits the speed.
    tail = (_f(1 / 24) + r * _f(1 / 120)) + q * _f(1 / 720)
    series = (_f(1) + r) + q * (_f(1 / 2) + r * _f(1 / 6)) + q * q * tail
    power_of_two = _i((_i(exponent) + _EXPONENT_BIAS) << _FRACTION_BITS).view(np.float32)
    return series * power_of_two if x > _LOWEST_EXPONENT else _f(0)


@kernel
def _fill_uniform(state: np.ndarray, uniform: np.ndarray) -> None:
    """Draw from (0, 1] with one xoshiro128+ generator (Blackman and Vigna) per lane."""
    for row in range(len(uniform)):
        for k in range(LANES):
            a, b, c, d = state[k], state[LANES + k], state[2 * LANES + k], state[3 * LANES + k]
            uniform[row, k] = _f(_i(_u(a + d) >> _u(1))) * _f(2.0**-31) + _f(2.0**-32)
            c, d = _u(c ^ a), _u(d ^ b)
            state[k], state[LANES + k] = a ^ d, b ^ c
            state[2 * LANES + k], state[3 * LANES + k] = c ^ (b << _u(9)), (d << _u(11)) | (d >> _u(21))


@kernel
def _fill_normal(uniform: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    """Turn the first pairs of uniform rows into normal ones, by the Box-Muller transform.

    Writing two rows of one array would keep the loop from being vectorised.
    """
    for pair in range(len(first)):
        for k in range(LANES):
            radius = np.sqrt(abs(_f(2) * _log_ratio(uniform[2 * pair, k], _f(1))))
            # The series converge quickly for half the angle, which is then doubled.
            half = _f(np.pi) * (uniform[2 * pair + 1, k] - _f(0.5))
            q = half * half
            sine = _f(1 / 120) + q * (_f(-1 / 5040) + q * (_f(1 / 362880) + q * _f(-1 / 39916800)))
            sine = half * (_f(1) + q * (_f(-1 / 6) + q * sine))
            cosine = _f(1 / 24) + q * (_f(-1 / 720) + q * (_f(1 / 40320) + q * _f(-1 / 3628800)))
            cosine = _f(1) + q * (_f(-1 / 2) + q * cosine)
            first[pair, k] = radius * _f(2) * sine * cosine
            second[pair, k] = radius * (cosine * cosine - sine * sine)


class ReducedDesign(NamedTuple):
    """The fields of `RotatedLikelihood`, in a form that a kernel can take."""

    x: np.ndarray
    row_class: np.ndarray
    sizes: np.ndarray
    eigenvalues: np.ndarray


# The rows of the work array in step 1, and in step 2. In one array, the compiler can see that they do not overlap.
_INFORMATION, _SCORE, _LOG_SPIKE_ODDS, _SLAB_ODDS, _SLAB_DRAW, _CHANGE = range(6)
_PROPOSAL, _LOG_RATIO, _OTHER_VARIANCES = range(3)


@kernel
def sweep(design: ReducedDesign, chains: Chains, thin: int, draws: np.ndarray, accepted: np.ndarray) -> None:
    """Fill `draws`, by the steps that the `chain` module numbers.

    Σ is diagonal: a class of rotated images has the variance Σ_j θ_j λ_j. The statistics are the current residual of
    each reduced row, and then what is left of each class's sum of squares.
    """
    x, row_class, sizes, eigenvalues = design
    statistics, spike, precision, odds, centres, steps, effects, variances, random_state = chains
    rows, effect_count = x.shape
    classes, variance_count = eigenvalues.shape

    # An iteration's uniform numbers: pairs that become normal ones, one for each choice of spike or slab, and then a
    # proposal and an acceptance for each variance.
    pairs = (effect_count + 1) // 2
    first_choice, first_proposal = 2 * pairs, 2 * pairs + effect_count
    uniform = np.empty((first_proposal + 2 * variance_count, LANES), np.float32)
    normal = np.empty((2 * pairs, LANES), np.float32)
    first_normals, second_normals = normal[:pairs], normal[pairs:]
    weights, squares = np.empty((classes, LANES), np.float32), np.empty((classes, LANES), np.float32)
    work = np.empty((6, LANES), np.float32)

    for iteration in range(len(draws) * thin):
        _fill_uniform(random_state, uniform)
        _fill_normal(uniform, first_normals, second_normals)

        # Σ⁻¹: each class's weight is the inverse of its variance.
        for c in range(classes):
            for j in range(variance_count):
                eigenvalue, is_first, is_last = eigenvalues[c, j], j == 0, j == variance_count - 1
                for k in range(LANES):
                    total = (_f(0) if is_first else weights[c, k]) + eigenvalue * variances[j, k]
                    weights[c, k] = _f(1) / total if is_last else total

        for a in range(effect_count):
            # 1a. The information, and the score with this effect still taken out of the residuals.
            for k in range(LANES):
                work[_INFORMATION, k] = work[_SCORE, k] = 0
            for row in range(rows):
                entry, c = x[row, a], row_class[row]
                if entry:
                    for k in range(LANES):
                        weighted = entry * weights[c, k]
                        work[_INFORMATION, k] += weighted * entry
                        work[_SCORE, k] += weighted * statistics[row, k]

            # 1b. A draw from the slab, and the two factors of the odds.
            for k in range(LANES):
                information, zero = work[_INFORMATION, k], spike[a, k]
                score = work[_SCORE, k] + information * effects[a, k]
                sd = _f(1) / np.sqrt(information + precision[a, k])
                z = (score - information * zero) * sd
                work[_LOG_SPIKE_ODDS, k] = _f(-0.5) * z * z
                work[_SLAB_DRAW, k] = ((score + precision[a, k] * zero) * sd + normal[a, k]) * sd
                work[_SLAB_ODDS, k] = odds[a, k] * sd

            # 1c. The choice, and the new residuals.
            for k in range(LANES):
                u, zero, slab = uniform[first_choice + a, k], spike[a, k], work[_SLAB_DRAW, k]
                in_spike = u * work[_SLAB_ODDS, k] < (_f(1) - u) * _exp(work[_LOG_SPIKE_ODDS, k])
                new = zero if in_spike else slab
                work[_CHANGE, k], effects[a, k] = new - effects[a, k], new
            for row in range(rows):
                entry = x[row, a]
                if entry:
                    for k in range(LANES):
                        statistics[row, k] -= entry * work[_CHANGE, k]

        # Each class's sum of squares is formed from the residuals, so that nothing cancels.
        for c in range(classes):
            for k in range(LANES):
                squares[c, k] = statistics[rows + c, k]
        for row in range(rows):
            c = row_class[row]
            for k in range(LANES):
                squares[c, k] += statistics[row, k] * statistics[row, k]

        for j in range(variance_count):
            # 2a. The proposal, and the prior's part of 2b.
            proposal_row = first_proposal + 2 * j
            for k in range(LANES):
                change, old = steps[j, k] * (_f(2) * uniform[proposal_row, k] - _f(1)), variances[j, k]
                work[_PROPOSAL, k] = new = old * _exp(change)
                work[_LOG_RATIO, k] = centres[j, k] * (new - old) / (new * old) - change

            # 2b. The likelihood's part, from each class that this variance reaches.
            for c in range(classes):
                eigenvalue, size = eigenvalues[c, j], sizes[c]
                if not eigenvalue:
                    continue
                for k in range(LANES):
                    work[_OTHER_VARIANCES, k] = 0
                for other in range(variance_count):
                    other_eigenvalue = eigenvalues[c, other]
                    if other != j and other_eigenvalue:
                        for k in range(LANES):
                            work[_OTHER_VARIANCES, k] += other_eigenvalue * variances[other, k]
                for k in range(LANES):
                    old = work[_OTHER_VARIANCES, k] + eigenvalue * variances[j, k]
                    new = work[_OTHER_VARIANCES, k] + eigenvalue * work[_PROPOSAL, k]
                    fall = squares[c, k] * (new - old) / (old * new) - size * _log_ratio(new, old)
                    work[_LOG_RATIO, k] += _f(0.5) * fall

            # 2c. The acceptance, as 0 or 1: a choice between values would become a slow masked store.
            for k in range(LANES):
                log_ratio, new, old = work[_LOG_RATIO, k], work[_PROPOSAL, k], variances[j, k]
                accept = _f(uniform[proposal_row + 1, k] <= _exp(_f(0) if log_ratio > 0 else log_ratio))
                variances[j, k] = accept * new + (_f(1) - accept) * old
                accepted[j, k] += accept

        # 3. The kept state.
        if (iteration + 1) % thin == 0:
            draw = iteration // thin
            for a in range(effect_count):
                for k in range(LANES):
                    draws[draw, a, k] = effects[a, k]
            for j in range(variance_count):
                for k in range(LANES):
                    draws[draw, effect_count + j, k] = variances[j, k]
