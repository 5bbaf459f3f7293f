"""Keep the results of finished steps, so that an interrupted run resumes."""

from __future__ import annotations

import hashlib
import json
import re
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from napari_isofmm import __version__
from napari_isofmm.analysis.budget import free_space
from napari_isofmm.analysis.settings import METHOD_SETTINGS
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.analysis.steps.order import STEPS, leading_to, settings_behind
from napari_isofmm.analysis.steps.step import Made, Step
from napari_isofmm.analysis.storage.saved import read_value, write_value
from napari_isofmm.blocks import map_blocks
from napari_isofmm.errors import InputError
from napari_isofmm.io.archive import VERSION
from napari_isofmm.progress import Progress
from napari_isofmm.study import Study

KEPT_STEPS = [name for name, step in STEPS.items() if step.is_checkpointed]

_SPARE_STACKS = 8  # a checkpoint never takes room that the later steps and the results need
_OUR_FILES = re.compile(rf"\.?({'|'.join(KEPT_STEPS)})-[0-9a-f]{{16}}\.checkpoint(\.[0-9a-f]{{8}}\.part)?")


class Checkpoints:
    """A folder with one file per finished step, named by a hash of the inputs and settings behind that step."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.resumed: list[str] = []
        self._inputs = ""
        self._writing: Future[None] | None = None

    def restore(self, step: Step, analysis: AnalysisState, progress: Progress) -> Made | None:
        """Return what `step` made, if that was kept for these very inputs and settings."""
        path = self._path(step.name, analysis, progress)
        if path is None or not path.exists():
            return None
        known = _earlier(step.name, analysis)
        try:
            outputs, notes = read_value(path, progress, label=f"Resuming after '{step.name}'", known=known)
        except (InputError, ValueError):  # damaged: the step runs again
            return None
        self.resumed.append(step.name)
        return Made(outputs, notes)

    def keep(self, step: Step, made: Made, analysis: AnalysisState, progress: Progress) -> None:
        """Start storing what `step` made, in place of anything older. Where the disk is short, nothing is stored.

        The next step runs meanwhile: results never change once they are made. Call `finish` before leaving.
        """
        path = self._path(step.name, analysis, progress)
        if path is None:
            return
        self.finish()
        if free_space(self.folder) < _SPARE_STACKS * ready(analysis.loaded).images.nbytes:
            return
        known = _earlier(step.name, analysis)

        def write() -> None:
            with suppress(InputError, OSError):
                self.folder.mkdir(parents=True, exist_ok=True)
                self._remove(step.name)
                write_value(path, (made.outputs, made.notes), Progress(), label="", known=known, lasting=False)

        writer = ThreadPoolExecutor(1)
        self._writing = writer.submit(write)
        writer.shutdown(wait=False)

    def finish(self) -> None:
        """Wait until the last checkpoint is written. After a cancel too, since it is what the next run resumes from."""
        if self._writing is not None:
            self._writing.result()

    def discard(self) -> None:
        """Remove the checkpoints, and their folder if it holds nothing else."""
        with suppress(OSError):
            self._remove(*KEPT_STEPS)
            self.folder.rmdir()

    def _remove(self, *steps: str) -> None:
        for path in self.folder.iterdir():
            if (match := _OUR_FILES.fullmatch(path.name)) and match[1] in steps:
                path.unlink()

    def _path(self, step: str, analysis: AnalysisState, progress: Progress) -> Path | None:
        if step not in KEPT_STEPS:
            return None
        stated = analysis.settings.to_dict() | {name: getattr(analysis.settings, name) for name in METHOD_SETTINGS}
        names = [*settings_behind(step), "samples"]  # an edited sheet can also say which scans share a warp
        try:
            settings = json.dumps({name: stated[name] for name in names if name in stated})
        except TypeError:  # a user's own transform cannot be recognised again
            return None
        self._inputs = self._inputs or _fingerprint(ready(analysis.loaded), progress)
        # A checkpoint of another format is never found, and so never migrated: its step runs again.
        key = hashlib.sha256(f"{__version__} {VERSION} {self._inputs} {settings}".encode()).hexdigest()
        return self.folder / f"{step}-{key[:16]}.checkpoint"


def _earlier(step: str, analysis: AnalysisState) -> dict[str, Any]:
    """Name the large results of earlier steps, which a checkpoint refers to and does not repeat."""
    names = [name for earlier in leading_to(step)[:-1] for name in STEPS[earlier].outputs]
    studies = {name: study for name in names if isinstance(study := getattr(analysis, name), Study)}
    return studies | {f"{name}.images": study.images for name, study in studies.items()}


def _fingerprint(study: Study, progress: Progress) -> str:
    """Hash every pixel and all that is known about the images."""

    def digest(array: Any) -> str:
        return hashlib.sha256(np.ascontiguousarray(array).data).hexdigest()

    images = map_blocks(lambda index: digest(study.images[index]), range(len(study)), "Checking inputs", progress)
    arrays = [study.mask, study.alignment and study.alignment.nodes, *study.coordinates.values()]
    facts = (study.shape, study.kind, study.spacing, study.origin, study.scans, study.preprocessing, study.notes)
    return repr([list(images), [each is not None and digest(each) for each in arrays], study.samples.to_csv(), facts])
