"""All the draws of a fit: kept in a temporary file where that is affordable, else drawn again from the seed."""

from __future__ import annotations

import functools
import math
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from napari_isofmm.blocks import map_blocks, spans
from napari_isofmm.fmm.sampler.chain import Chains, Likelihood
from napari_isofmm.fmm.sampler.diagnostics import Diagnostics, mixing
from napari_isofmm.fmm.sampler.sampling import Schedule, advance, burn_in, start_chains
from napari_isofmm.fmm.sampler.targets import Targets
from napari_isofmm.progress import Progress, Silent
from napari_isofmm.stacks import DiskStack, Stack

Result = TypeVar("Result")

_MOST_IN_MEMORY = 8 * 2**20  # bytes
_MOST_ON_DISK = 2 * 2**30
_SHARE_OF_FREE_DISK = 0.25
_DRAWS_AT_ONCE, _BYTES_AT_ONCE = 256, 16 * 2**20  # a few long reads are quicker than many short ones
_BLOCKS_PER_TASK = 32
_LABEL = "Sampling the posterior"


class _LocalStop(Progress):
    """A signal to this machine's threads. A cluster's workers get one that never fires, and finish their block."""

    def __reduce__(self) -> tuple[type[Progress], tuple[()]]:
        return _LocalStop, ()


class _Run(NamedTuple):
    """What one block's whole chains come to, in the chains' units."""

    means: np.ndarray
    acceptance: np.ndarray
    ess: np.ndarray
    rhat: np.ndarray
    states: np.ndarray


class Draws:
    """The sample that `schedule` defines. Each way of reading it gives the same numbers."""

    def __init__(self, targets: Targets, schedule: Schedule) -> None:
        self._targets, self._schedule = targets, schedule
        self._effects = len(targets.estimates)
        self._stored: Stack | None = None  # (blocks, draws, effects, lanes)

    def run(
        self, names: tuple[str, ...], indices: np.ndarray, progress: Progress | None
    ) -> tuple[np.ndarray, np.ndarray, Diagnostics]:
        """Sample, and return the posterior means of effects and of variances, and the diagnostics."""
        targets, count = self._targets, self._effects
        effect_units = np.outer(targets.effect_units, targets.scales)
        units = np.vstack([effect_units, np.outer(targets.variance_units, targets.scales**2)])
        # The chains measure effects from their estimates, and variances from 0.
        origins = np.vstack([targets.estimates, np.zeros(targets.centres.shape)])
        means, acceptance = np.empty(origins.shape), np.empty(targets.centres.shape, np.float32)
        ess, rhat = np.empty(origins.shape, np.float32), np.empty(origins.shape, np.float32)
        traces, traced = np.zeros((len(names), self._schedule.draws)), np.zeros(len(names), int)
        lowest_ess = np.full(len(names), np.inf)
        for run, block in zip(self._runs(self._new_store(), progress), targets.blocks, strict=True):
            varies, used = targets.scales[block] > 0, slice(block.stop - block.start)
            means[:, block] = origins[:, block] + units[:, block] * run.means[:, used]
            for whole, part in ((acceptance, run.acceptance), (ess, run.ess), (rhat, run.rhat)):
                whole[:, block] = np.where(varies, part[:, used], np.nan)

            # Keep the trace of each parameter's slowest chain so far. A constant coefficient comes last.
            for row, sizes in enumerate(np.nan_to_num(ess[:, block], nan=self._schedule.draws + 1)):
                lane = int(sizes.argmin())
                if sizes[lane] < lowest_ess[row]:
                    column = block.start + lane
                    lowest_ess[row], traced[row] = sizes[lane], indices[column]
                    traces[row] = origins[row, column] + units[row, column] * run.states[:, row, lane]
        return means[:count], means[count:], Diagnostics(names, acceptance, ess, rhat, traces, traced)

    def reuse(self, earlier: Draws) -> None:
        """Read the draws that an `earlier` run of the same sample has kept, instead of sampling again."""
        self._stored = earlier._stored

    def of_contrast(self, weights: np.ndarray, mean: np.ndarray, size: int, progress: Progress) -> Iterator[np.ndarray]:
        """Yield the draws of ``weights @ effects - mean`` as ``(at most size, coefficients)`` arrays."""
        targets = self._targets
        factors = np.outer(weights * targets.effect_units, targets.scales).astype(np.float32)
        offset = np.where(targets.scales > 0, weights @ targets.estimates - mean, 0).astype(np.float32)
        if self._stored is None and (store := self._new_store()) is not None:
            for _ in self._runs(store, progress):  # they fill the store
                pass
        must_replay = self._stored is None
        chains = self._burnt_in(progress) if must_replay else []
        worth_reading = min(_DRAWS_AT_ONCE, _BYTES_AT_ONCE // offset.nbytes)
        batches_at_once = 1 if must_replay else max(1, worth_reading // size)
        for draws in spans(self._schedule.draws, batches_at_once * size):
            batch = np.empty((draws.stop - draws.start, len(offset)), np.float32)
            parts = self._replayed(chains, len(batch), progress) if must_replay else self._read(draws)
            for effects, block in zip(parts, targets.blocks, strict=True):
                progress.check()
                batch[:, block] = np.einsum("dek,ek->dk", effects[:, :, : block.stop - block.start], factors[:, block])
            batch += offset
            yield from (batch[part] for part in spans(len(batch), size))

    def _new_store(self) -> Stack | None:
        shape = len(self._targets.blocks), self._schedule.draws, self._effects, self._targets.likelihood.lanes
        size = np.dtype(np.float32).itemsize * math.prod(shape)
        if size <= _MOST_IN_MEMORY:
            return np.empty(shape, np.float32)
        affordable = min(_MOST_ON_DISK, shutil.disk_usage(tempfile.gettempdir()).free * _SHARE_OF_FREE_DISK)
        return DiskStack(shape, np.float32) if size <= affordable else None

    def _started(self) -> Iterator[Chains]:
        return (start_chains(self._targets, block, self._schedule.seed) for block in self._targets.blocks)

    def _runs(self, store: Stack | None, progress: Progress | None) -> Iterator[_Run]:
        """Run each block from start to end, and keep the effects' draws if there is a `store`."""
        whole = functools.partial(_whole_chains, self._targets.likelihood, self._schedule)
        for index, run in enumerate(_map_chains(whole, self._started(), len(self._targets.blocks), progress)):
            if store is not None:
                store[index] = run.states[:, : self._effects]
            yield run
        self._stored = store

    def _read(self, draws: slice) -> Iterator[np.ndarray]:
        assert self._stored is not None
        for index in range(len(self._stored)):
            yield self._stored[index, draws]

    def _burnt_in(self, progress: Progress) -> list[Chains]:
        burn = functools.partial(burn_in, self._targets.likelihood, iterations=self._schedule.burn_in)
        return list(_map_chains(burn, self._started(), len(self._targets.blocks), progress))

    def _replayed(self, chains: list[Chains], draws: int, progress: Progress) -> Iterator[np.ndarray]:
        """Take all blocks a few draws further, replacing `chains`: an image needs every coefficient at once."""
        step = functools.partial(_further, self._targets.likelihood, draws, self._schedule.thin)
        tasks = spans(len(chains), _BLOCKS_PER_TASK)
        results = _map_chains(step, (chains[task] for task in tasks), len(tasks), Silent(progress))
        for (later, effects), task in zip(results, tasks, strict=True):
            chains[task] = later
            yield from effects


def _map_chains(
    function: Callable[..., Result], blocks: Iterable[Any], total: int, progress: Progress | None
) -> Iterator[Result]:
    """Run `map_blocks`, and stop the chains that are under way if it is cancelled or interrupted."""
    stop = _LocalStop()
    try:
        yield from map_blocks(
            functools.partial(function, stop=stop), blocks, _LABEL, progress, total=total, portable=True
        )
    finally:
        stop.cancel()


def _whole_chains(likelihood: Likelihood, schedule: Schedule, chains: Chains, stop: Progress) -> _Run:
    chains = burn_in(likelihood, chains, schedule.burn_in, stop)
    _, states, acceptance = advance(likelihood, chains, schedule.draws, schedule.thin, stop)
    count = len(chains.effects)
    ess, rhat = np.concatenate([mixing(states[:, :count]), mixing(np.log(states[:, count:]))], axis=1)
    return _Run(states.mean(axis=0, dtype=float), acceptance, ess, rhat, states)


def _further(
    likelihood: Likelihood, draws: int, thin: int, blocks: list[Chains], stop: Progress
) -> tuple[list[Chains], list[np.ndarray]]:
    results = [advance(likelihood, chains, draws, thin, stop) for chains in blocks]
    return [chains for chains, _, _ in results], [states[:, : len(chains.effects)] for chains, states, _ in results]
