"""Compile the kernels in a second process, while this one loads scans or waits for the user.

That process analyses a few tiny simulated gels, and so fills numba's cache with just what an analysis calls. Nothing
waits for it: a kernel that is not in the cache yet is compiled here, as it would be anyway. A thread would not do,
because compiling holds the interpreter's lock.
"""

from __future__ import annotations

import atexit
import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numba
import numpy as np

from napari_isofmm import kernels, simulate
from napari_isofmm.analysis import plan
from napari_isofmm.analysis.pipeline import advance
from napari_isofmm.analysis.settings import Settings
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.blocks import compute, thread_count
from napari_isofmm.errors import InputError
from napari_isofmm.gels.alignment.align import align
from napari_isofmm.io import formats
from napari_isofmm.io.sheets.samples import list_samples

_LONGEST_CLAIM = 300  # seconds: an older one was left by a process that was killed
_REHEARSED_SHAPE = (160, 192)  # holds enough spots for the gels to be cleaned
_NO_WINDOW = getattr(subprocess, "CREATE_NO_WINDOW", 0)


def warm_up(analysis: AnalysisState | None = None) -> subprocess.Popen[bytes] | None:
    """Start compiling, unless that was done or is under way, or `analysis` has no gels left to prepare.

    Returns the process, if one was started. It is ended when this one ends.
    """
    record = _record_path()
    is_python = Path(sys.executable or "").name.lower().startswith("python")  # and not a program that embeds it
    if record is None or _is_warm(record) or thread_count() < 2 or not is_python:
        return None
    if analysis is not None and not _will_prepare_gels(analysis):
        return None
    claim = record.with_suffix(".claim")
    with suppress(OSError):
        _claim(claim)
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            creationflags=_NO_WINDOW,
        )
        atexit.register(_stop, process, claim)
        return process
    return None


def rehearse() -> None:
    """Call the kernels of a usual analysis. Those of alignment come last: the real run is compiling them already."""
    study = simulate.simulate_study(shape=_REHEARSED_SHAPE, animals=2).study
    study.images[0, :8] = np.nan  # pixels that a gel lacks have kernels of their own
    study.images[1, -16:] = study.images[1].max()  # and so has the edge of a film
    settings = Settings(model=simulate.MODEL, contrast=simulate.CONTRAST, align=False)
    with compute(threads=1):
        advance(AnalysisState(settings, loaded=study))
        shifted = np.stack([np.roll(study.images[gel], gel, axis=1) for gel in range(len(study))])
        align(replace(study, images=shifted).select([1, 2, 3]))


def _record_path() -> Path | None:
    """Name the file that says for which versions the cache was filled. It lies in the cache, and goes with it."""
    folder = kernels.cache_folder(rehearse)
    return None if folder is None else folder / f"warm-up.{sys.implementation.cache_tag}.json"


def _versions(sources: list[str]) -> dict[str, object]:
    return {"numba": numba.__version__, "sources": {source: Path(source).stat().st_mtime for source in sources}}


def _is_warm(record: Path) -> bool:
    try:
        recorded = json.loads(record.read_bytes())
        return bool(recorded == _versions(list(recorded["sources"])))
    except (OSError, ValueError, LookupError, TypeError):
        return False


def _will_prepare_gels(analysis: AnalysisState) -> bool:
    if analysis.loaded is not None:
        return "prepare" not in analysis.done and plan.raw_kind(analysis) == "gel"
    try:
        return list_samples(ready(analysis.source), analysis.settings.folder).family == formats.PICTURE
    except InputError:  # loading will explain
        return False


def _claim(claim: Path) -> None:
    """Raise `OSError` if another run is warming up, so that many jobs on one machine start a single process."""
    if claim.exists() and time.time() - claim.stat().st_mtime > _LONGEST_CLAIM:
        claim.unlink()
    claim.touch(exist_ok=False)


def _stop(process: subprocess.Popen[bytes], claim: Path) -> None:
    process.kill()  # the cache is sound at every moment, and keeps what was finished
    process.wait()
    with suppress(OSError):
        claim.unlink()


def _main() -> None:
    versions = _versions(sorted(kernels.sources))
    rehearse()
    if (record := _record_path()) is not None:
        record.write_text(json.dumps(versions), encoding="utf-8")


if __name__ == "__main__":
    _main()
