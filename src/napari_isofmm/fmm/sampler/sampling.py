"""Run the published sampler on blocks of coefficients: Gibbs steps for effects, Metropolis steps for variances."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_isofmm.blocks import spans
from napari_isofmm.errors import InputError
from napari_isofmm.fmm.sampler.chain import Chains, Likelihood
from napari_isofmm.fmm.sampler.targets import Targets
from napari_isofmm.progress import Progress

_FEWEST_DRAWS = 4  # two in each half, for split R-hat
_TUNING_RUN = 100  # iterations between adjustments of the proposals
_ITERATIONS_PER_CHECK = 1000  # for a cancel
_WANTED_ACCEPTANCE = 0.44
_STEP_IN_SDS = 3.5  # gives about that acceptance where the posterior is normal
_LONGEST_STEP = 8.0
_CACHE_LINE = 64  # bytes


@dataclass(frozen=True)
class Schedule:
    """`burn_in` iterations are discarded; then every `thin`-th is kept until there are `draws`."""

    burn_in: int
    draws: int
    thin: int
    seed: int

    def __post_init__(self) -> None:
        for name, least in (("burn_in", 0), ("draws", _FEWEST_DRAWS), ("thin", 1), ("seed", 0)):
            value = getattr(self, name)
            if not isinstance(value, int | np.integer) or value < least:
                raise InputError(f"The sampler's {name} must be a whole number of at least {least}, not {value!r}.")
            object.__setattr__(self, name, int(value))


def start_chains(targets: Targets, block: slice, seed: int) -> Chains:
    """Put one block's chains at the maximum-likelihood estimates. Spare lanes repeat its last coefficient."""
    likelihood = targets.likelihood
    lanes = np.minimum(block.start + np.arange(likelihood.lanes), block.stop - 1)
    scales, centres = targets.scales[lanes], targets.centres[:, lanes]
    shares, slabs = targets.shares[:, lanes].astype(float), targets.slabs[:, lanes].astype(float)
    spike = -targets.estimates[:, lanes] / targets.effect_units[:, None] / np.where(scales > 0, scales, np.inf)
    odds = np.divide(shares / np.sqrt(slabs), 1 - shares, out=np.full_like(shares, np.inf), where=shares < 1)
    variance_shares = centres / centres.sum(axis=0)
    information = 1 + targets.levels[:, None] / 2 * variance_shares**2  # about log θ, roughly

    def own_copy(values: np.ndarray) -> np.ndarray:
        return np.array(values, likelihood.dtype, order="C")

    return Chains(
        statistics=own_copy(targets.statistics[:, lanes]),
        spike=own_copy(spike),
        precision=own_copy(1 / slabs),
        odds=own_copy(odds),
        centres=own_copy(centres),
        steps=own_copy(_STEP_IN_SDS / np.sqrt(information)),
        effects=own_copy(np.zeros_like(spike)),
        variances=own_copy(centres),
        random=likelihood.random_state(np.random.SeedSequence(seed, spawn_key=(block.start,))),
    )


def burn_in(likelihood: Likelihood, chains: Chains, iterations: int, stop: Progress | None = None) -> Chains:
    """Return the chains after the burn-in, which also tunes their proposals. These stay fixed afterwards."""
    for number, start in enumerate(range(0, iterations, _TUNING_RUN), 1):
        length = min(_TUNING_RUN, iterations - start)
        chains, _, acceptance = advance(likelihood, chains, 1, length, stop)
        gain = 2 * length / _TUNING_RUN / number**0.5  # each adjustment is gentler than the last
        np.minimum(chains.steps * np.exp(gain * (acceptance - _WANTED_ACCEPTANCE)), _LONGEST_STEP, out=chains.steps)
    return chains


def advance(
    likelihood: Likelihood, chains: Chains, draws: int, thin: int, stop: Progress | None = None
) -> tuple[Chains, np.ndarray, np.ndarray]:
    """Return the later chains, their ``(draws, effects + variances, lanes)`` states, and the acceptance rates.

    `chains` is left as it was, so that a cluster may repeat the call. Two runs give the same draws as one long one.
    """
    chains = Chains(*map(_aligned_copy, chains))
    states = np.empty((draws, len(chains.effects) + len(chains.variances), likelihood.lanes), np.float32)
    accepted = _aligned_copy(np.zeros_like(chains.variances))
    for run in spans(draws, max(1, _ITERATIONS_PER_CHECK // thin)):
        if stop is not None:
            stop.check()
        likelihood.sweep(chains, thin, states[run], accepted)
    return chains, states, accepted / (draws * thin)


def _aligned_copy(values: Any) -> Any:
    """Start an array on a cache line, which NumPy does not promise and which speeds the kernel by a tenth."""
    if not isinstance(values, np.ndarray):
        return copy.deepcopy(values)
    room = np.empty(values.nbytes + _CACHE_LINE, np.uint8)
    to_next_line = -room.ctypes.data % _CACHE_LINE
    aligned = np.ndarray(values.shape, values.dtype, buffer=room, offset=to_next_line)
    aligned[...] = values
    return aligned
