"""Send blocks of work to the workers of a dask cluster, and say plainly what goes wrong there."""

from __future__ import annotations

import pickle
import platform
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from napari_isofmm import __version__
from napari_isofmm.errors import InputError, IsofmmError, IsofmmWarning
from napari_isofmm.progress import Progress

WAITING = "Waiting for a dask worker"

_BLOCKS_PER_THREAD = 2  # one that runs, and one on its way
_RETRIES = 2
_COUNT_EVERY = 1.0  # seconds between counts of the workers
_WARN_AFTER = 10.0  # seconds without any worker
# Protocol 5 can leave arrays unaligned or read-only. NumPy then takes other loops, which round differently.
_PROTOCOL = 4
_SAME_VERSION = f"Install napari-isofmm {__version__} for every worker, and restart them."


class ClusterPool:
    """Runs one function on the workers of a ``distributed.Client``.

    Blocks and results travel as bytes that are pickled here. Dask would wait for ever on one that it cannot pickle.
    """

    def __init__(self, client: Any, function: Callable[[Any], Any]) -> None:
        self._client = client
        self._function = _pack(function)
        self._threads = 0
        self._counted_at = self._last_had_workers = time.monotonic()
        self._has_warned = False
        self._count_threads()

    @property
    def capacity(self) -> int:
        """How many blocks keep the workers busy. It follows a cluster that grows."""
        return _BLOCKS_PER_THREAD * max(1, self._threads)

    def submit(self, block: Any) -> Any:
        """Start a block, and return its future."""
        job = pickle.dumps(_Job(__version__, self._function, _pack(block)))
        with self._reaching_the_scheduler():
            return self._client.submit(pickle.loads, job, key=f"isofmm-{uuid.uuid4().hex}", retries=_RETRIES)

    def watch(self, progress: Progress) -> None:
        """While a block is awaited, notice a lost scheduler or a lack of workers.

        The wait for a worker has no end, since a cluster may start them only once it has work, and through a queue.
        """
        self._check_connection()
        if time.monotonic() - self._counted_at > _COUNT_EVERY:
            self._count_threads()
        if self._threads:
            return
        progress.report(WAITING)
        if not self._has_warned and self._counted_at - self._last_had_workers > _WARN_AFTER:
            self._has_warned = True
            message = "The dask scheduler has no workers. The run goes on once one joins: start one with 'dask worker'."
            warnings.warn(message, IsofmmWarning, stacklevel=2)

    def result(self, future: Any) -> Any:
        """Return the result of a finished block, or raise its error."""
        from distributed import KilledWorker  # an optional dependency

        with self._reaching_the_scheduler():
            error = future.exception() if future.status == "error" else None
            if error is None:
                return pickle.loads(future.result())
        if isinstance(error, KilledWorker):
            raise IsofmmError(
                "Several dask workers in turn died on the same block of work. Most often they ran out of memory: "
                "give each worker more, or fewer threads. Their logs say why."
            ) from error
        if isinstance(error, ModuleNotFoundError):
            remedy = _SAME_VERSION if (error.name or "").startswith("napari_isofmm") else "Install it for every worker."
            raise InputError(f"A dask worker cannot import '{error.name}'. {remedy}") from error
        raise error

    def close(self, unfinished: Sequence[Any]) -> None:
        """Take back the blocks that are no longer wanted."""
        if unfinished and self._client.status == "running":
            with suppress(Exception):  # the error that ended the work matters more
                self._client.cancel(list(unfinished))

    def _count_threads(self) -> None:
        with self._reaching_the_scheduler():
            self._threads = sum(self._client.nthreads().values())
        self._counted_at = time.monotonic()
        if self._threads:
            self._last_had_workers = self._counted_at

    def _check_connection(self) -> None:
        if self._client.status != "running":
            raise _lost_scheduler()

    @contextmanager
    def _reaching_the_scheduler(self) -> Iterator[None]:
        """Turn the many ways in which dask reports a lost scheduler into one."""
        self._check_connection()
        try:
            yield
        except Exception as error:
            if isinstance(error, OSError | CancelledError) or self._client.status != "running":
                raise _lost_scheduler() from error
            raise


@dataclass(frozen=True)
class _Job:
    """A call of `_run` that is made by unpickling it.

    Dask then handles only bytes and ``pickle.loads``. So the scheduler needs no napari-isofmm, and a worker that
    lacks it fails the block with an ordinary error.
    """

    version: str
    function: bytes
    block: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return _run, (self.version, self.function, self.block)


def _run(version: str, function: bytes, block: bytes) -> bytes:
    """Run a block on a worker. Every version must keep this name and these arguments, to be able to refuse."""
    if version != __version__:
        raise InputError(
            f"The dask worker on '{platform.node()}' has napari-isofmm {__version__}, and this run uses {version}. "
            f"Install {version} for every worker, and restart them."
        )
    return _pack(pickle.loads(function)(pickle.loads(block)))


def _pack(value: Any) -> bytes:
    import cloudpickle  # comes with dask

    try:
        return cloudpickle.dumps(value, _PROTOCOL)
    except (pickle.PicklingError, TypeError, AttributeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"This work cannot be sent to or from the cluster ({error}). An object of your own may hold an open "
            "file or a lock: remove that from it, or run without the cluster."
        ) from error


def _lost_scheduler() -> IsofmmError:
    return IsofmmError(
        "The connection to the dask scheduler was lost, or it cancelled the work. Check that it is running, and run "
        "again. A run that keeps checkpoints, as 'isofmm run' does, resumes from its finished steps."
    )
