"""Run independent blocks of work on threads, or on a dask cluster that the user names."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from napari_isofmm.cluster import ClusterPool
from napari_isofmm.errors import InputError
from napari_isofmm.progress import COMPILING, Progress, compilations

Result = TypeVar("Result")

_POLL_SECONDS = 0.05
_REUSED_BYTES = 30 * 2**20  # just below the most that glibc allows


@dataclass(frozen=True)
class _Resources:
    threads: int | None = None
    client: Any = None


_THIS_MACHINE = _Resources()
_resources = ContextVar("resources", default=_THIS_MACHINE)


@contextmanager
def compute(*, threads: int | None = None, client: Any = None) -> Iterator[None]:
    """Choose where the work inside the ``with`` block runs. Results do not depend on the choice.

    Work is cut into blocks, and seeded, without regard to where it runs. What is not given here is taken from any
    enclosing ``with`` block.

    Parameters
    ----------
    threads
        Threads on this machine. The default is one per core.
    client
        A ``dask.distributed.Client``. Gels to align and coefficients to fit are sent to its workers, which need
        this version of napari-isofmm. A block whose worker dies is run again on another.

    Raises
    ------
    InputError
        If `threads` is below 1; and from the work inside, if a worker has another version.
    IsofmmError
        From the work inside, if the scheduler is lost, or workers keep dying.

    Examples
    --------
    >>> import napari_isofmm as iso
    >>> study = iso.simulate_study(shape=(32, 32), animals=2).study
    >>> with iso.compute(threads=1):
    ...     len(iso.preprocess(study))
    8
    """
    if threads is not None and threads < 1:
        raise InputError(f"The number of threads must be at least 1, not {threads}.")
    outer = _resources.get()
    token = _resources.set(_Resources(threads or outer.threads, outer.client if client is None else client))
    try:
        yield
    finally:
        _resources.reset(token)


def thread_count() -> int:
    """Return how many threads `map_blocks` uses here."""
    chosen = _resources.get().threads
    if chosen:
        return chosen
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def spans(length: int, size: int) -> list[slice]:
    """Cut ``range(length)`` into slices of at most `size`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def map_blocks(
    function: Callable[[Any], Result],
    blocks: Iterable[Any],
    label: str,
    progress: Progress | None = None,
    *,
    total: int | None = None,
    portable: bool = False,
) -> Iterator[Result]:
    """Yield ``function(block)`` in order, with only a few blocks in memory at a time.

    `blocks` may be a generator, with `total` giving its length. With `portable`, the function and
    blocks carry all their data and change nothing in place, so they may be sent to a cluster.
    """
    progress = progress or Progress()
    if total is None:
        blocks = blocks if isinstance(blocks, Sequence) else list(blocks)
        total = len(blocks)
    progress.report(label, 0, total)
    client = _resources.get().client if portable else None
    pending: deque[Any] = deque()
    with ExitStack() as stack:
        if client is None:
            stack.enter_context(single_threaded_blas)
        pool = _ThreadPool(function) if client is None else ClusterPool(client, function)
        stack.callback(pool.close, pending)
        unsent = iter(blocks)
        for done in range(1, total + 1):
            for block in unsent:
                pending.append(pool.submit(block))
                if len(pending) > pool.capacity:
                    break
            result = _await(pending[0], pool, progress)
            pending.popleft()
            progress.report(label, done, total)
            yield result


def run_blocks(
    function: Callable[[Any], object], blocks: Iterable[Any], label: str, progress: Progress | None = None
) -> None:
    """Run `map_blocks` for a function that stores its own result."""
    deque(map_blocks(function, blocks, label, progress), maxlen=0)


class _ThreadPool:
    """Runs one function on this machine's threads, with the same members as `ClusterPool`."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        _let_memory_be_reused()
        self._function = function
        self._executor = ThreadPoolExecutor(thread_count())
        self.capacity = thread_count() + 1

    def submit(self, block: Any) -> Future[Any]:
        return self._executor.submit(self._function, block)

    def watch(self, progress: Progress) -> None:
        if compilations:
            progress.report(COMPILING)

    def result(self, future: Future[Any]) -> Any:
        return future.result()

    def close(self, unfinished: Sequence[Future[Any]]) -> None:
        # A cancel must not wait for a block that is still compiling.
        self._executor.shutdown(wait=False, cancel_futures=True)


def _let_memory_be_reused() -> None:
    """Free a large block. From then on glibc keeps smaller ones, and does not fetch fresh pages for every image."""
    np.empty(_REUSED_BYTES, np.uint8)


def _await(future: Any, pool: _ThreadPool | ClusterPool, progress: Progress) -> Any:
    """Wait for a block's result, while heeding a cancel and saying what holds the work up."""
    # Not result(timeout=...): dask would also time out the transfer of a finished result.
    finished = threading.Event()
    future.add_done_callback(lambda _: finished.set())
    while not future.done():
        if finished.wait(_POLL_SECONDS):
            finished.clear()  # a result that dies with its worker is unfinished again
        else:
            pool.watch(progress)
            progress.check()
    return pool.result(future)


class _BlasLimit:
    """Holds BLAS to one thread while any of our pools runs, so that the two do not fight for cores."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._controller: Any = None
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._controller = self._controller or ThreadpoolController()
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


single_threaded_blas = _BlasLimit()
