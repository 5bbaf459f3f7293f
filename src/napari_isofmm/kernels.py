"""How every numba kernel is compiled."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from napari_isofmm.progress import compilations

# Everything in fastmath except "no NaN" and "no infinity": NaN marks missing pixels.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
# RuntimeError: no folder is writable. The others: numba has changed the classes that the cache builds on.
_NO_CACHE = (RuntimeError, ImportError, AttributeError, TypeError)

sources: set[str] = set()  # the files whose kernels have been declared


class _CompileWatcher(event.Listener):
    """Lets a progress report say why nothing seems to happen. Loading from the cache raises no event."""

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        if (dispatcher.py_func.__module__ or "").startswith("napari_isofmm."):
            compilations.add(dispatcher)

    def on_end(self, ended: Any) -> None:
        compilations.discard(ended.data["dispatcher"])


event.register("numba:compile", _CompileWatcher())


def kernel(function: Callable[..., Any]) -> Any:
    """Compile at first call, serial and without the GIL, cached on disk where that is possible.

    Kernels are never ``parallel=True``: under numba's workqueue layer that aborts the process when
    napari uses numba at the same moment. A kernel may call only kernels of its own file, because the
    cache does not notice a change in another.
    """
    dispatcher: Any = numba.njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)
    sources.add(function.__code__.co_filename)
    with suppress(*_NO_CACHE):
        from napari_isofmm.kernel_cache import ForgivingCache

        dispatcher._cache = ForgivingCache(function)  # what cache=True does, with another class
    return dispatcher


def cache_folder(function: Callable[..., Any]) -> Path | None:
    """Return where a function would be cached if it were a kernel; None if nothing can be."""
    with suppress(*_NO_CACHE):
        from napari_isofmm.kernel_cache import ForgivingCache

        return Path(ForgivingCache(function).cache_path)
    return None
