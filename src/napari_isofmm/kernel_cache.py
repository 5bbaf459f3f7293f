"""Numba's cache of compiled code, made so that no state of its files or folders can stop a run.

This builds on classes that numba does not document. `kernels.py` does without the cache if they change.
"""

from __future__ import annotations

import hashlib
import pickle
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize, sigutils

from napari_isofmm.permissions import can_write_in


def _with_prompt_trial(locator: type) -> type:
    """Derive a locator of cache folders that does not try its folder with `tempfile`, which can hang on Windows."""

    def ensure_cache_path(self: Any) -> None:
        folder = Path(self.get_cache_path())
        folder.mkdir(parents=True, exist_ok=True)
        if not can_write_in(folder):
            raise PermissionError(f"Nothing can be written to '{folder}'.")

    return type(locator.__name__, (locator,), {"ensure_cache_path": ensure_cache_path})


class _CheckedFiles(caching.CompileResultCacheImpl):
    """Stores a hash with the machine code. Damaged code would otherwise be run, and crash or give wrong numbers.

    The hash also covers what the code was compiled from, and for. numba writes its index before the code, so a process
    that is killed in between, or one that looks just then, finds older code under the new index.
    """

    _locator_classes: Any = tuple(map(_with_prompt_trial, caching.CompileResultCacheImpl._locator_classes))

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._source_stamp = self.locator.get_source_stamp()

    def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
        content = serialize.dumps(super().reduce(compiled))
        return self._digest(content, compiled.target_context), content

    def rebuild(self, target_context: Any, payload: tuple[bytes, bytes]) -> Any:
        digest, content = payload
        if self._digest(content, target_context) != digest:
            raise ValueError("The cached code is damaged, or out of date.")
        return super().rebuild(target_context, pickle.loads(content))

    def _digest(self, content: bytes, target_context: Any) -> bytes:
        origin = repr((self._source_stamp, numba.__version__, target_context.codegen().magic_tuple()))
        return hashlib.sha256(origin.encode() + content).digest()


class ForgivingCache(caching.FunctionCache):
    """Treats what cannot be read as not yet compiled, and goes without what cannot be written."""

    _impl_class = _CheckedFiles

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        try:
            compiled = super().load_overload(signature, target_context)
        except Exception:  # a damaged pickle can raise almost anything
            with suppress(OSError):
                self.flush()  # starts a new index, so that the next run is quick again
            return None
        # Two processes that compile for different types at the same moment can be given the same file.
        arguments, _ = sigutils.normalize_signature(signature)
        return compiled if compiled is not None and compiled.signature.args == tuple(arguments) else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # a full disk, or an index that is both damaged and read-only
            super().save_overload(signature, compiled)
