"""A whole analysis, and the ways to get one: from scans, or from a saved file."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from napari_isofmm.analysis.pipeline import advance, revise
from napari_isofmm.analysis.settings import Settings
from napari_isofmm.analysis.state import AnalysisState
from napari_isofmm.analysis.storage.checkpoints import Checkpoints
from napari_isofmm.analysis.storage.saved import read_analysis, save_analysis
from napari_isofmm.errors import InputError, listing
from napari_isofmm.io.loading import find_sheet
from napari_isofmm.io.sheets.sample_sheet import write_template
from napari_isofmm.progress import Progress
from napari_isofmm.study import Study

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Study


@dataclass(frozen=True, eq=False)
class Analysis(AnalysisState):
    """The settings and results of every step. A result is None until its step has run, or where it does not apply.

    Attributes
    ----------
    settings, source
        What was asked for, and the sheet or folder that was loaded; None for a study given as arrays.
    done
        The names of the steps that have run.
    loaded, aligned
        Every image as read, and in the reference gel's frame.
    quality
        A row for each loaded gel.
    study, prepared
        The images that are analysed, aligned, cropped and cleaned: on their own scale, and as they are fitted.
    detected, spots
        Pinnacle's spots, before and after any edits.
    model, contrast, regions
        The fit, the comparison, and where it is flagged.
    spot_tests, peaks
        The tests of a gel's spots, or of a spectrum's peaks.
    flaws
        For each gel of `study`, the `Flaw` that cleaning found at each pixel, or 0. None if nothing was cleaned.
    evening
        A row for each gel of `study`: how its focus, brightness, response and fading differed from the others'.
    withheld
        The regions that a bias of focus or exposure can explain, each with its `reason`. They are not in `regions`.
    raised
        The `concerns`, with their remedies.
    noted
        The `notes`, each with the step that made it.
    saturated, tested
        True where any scan is clipped; and the spot tests before the limits are applied.
    """

    def __repr__(self) -> str:
        if self.regions is None:
            return f"Analysis(steps done: {', '.join(self.done) or 'none'})"
        doubt = (
            f", provisional: see the concerns about {listing(self.concerns['kind'].unique())}" if self.raised else ""
        )
        return f"Analysis({self.study!r}; {self.regions.comparison.text}: {len(self.regions.table)} regions{doubt})"

    def update(self, *, progress: Progress | None = None, **changes: Any) -> Analysis:
        """Return the finished analysis under changed `Settings`, running only the steps that they affect."""
        settings = self.settings.update(**changes)
        if settings.landmarks and settings.reference is None and self.aligned and self.aligned.alignment:
            settings = settings.update(reference=self.aligned.alignment.reference)  # where they were placed
        return advance(revise(self, settings), progress=progress)

    def save(self, path: str | os.PathLike[str], *, progress: Progress | None = None) -> None:
        """Write everything to one file for `open_analysis`. An earlier file is replaced only by a whole new one."""
        save_analysis(self, path, progress=progress)


def analyze(
    source: Source,
    *,
    model: str | None = None,
    contrast: str | None = None,
    settings: Settings | None = None,
    checkpoints: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    **changes: Any,
) -> Analysis:
    """Go from scans to flagged regions.

    Gels are aligned and prepared, and their spots found and tested. Spectra are prepared and their peaks
    tested. Other images are fitted as they are, and need ``delta=`` or ``log2=True``.

    Parameters
    ----------
    source
        A sample sheet, a folder, a DataFrame with a `file` column, or a `Study`.
    model, contrast
        Such as ``"group + (1 | animal)"`` and ``"treated - control"``. If omitted, the sheet suggests them.
    settings, **changes
        `Settings`, and any of its fields as keywords, such as ``fdr=0.05`` or ``align=False``.
    checkpoints
        A folder in which finished steps are kept until the run succeeds. The same call then resumes after an
        interruption, and repeats whatever changed scans or settings affect.
    """
    given = {name: value for name, value in (("model", model), ("contrast", contrast)) if value is not None}
    analysis = begin(source, (settings or Settings()).update(**given, **changes))
    require_sheet(source, analysis.settings)
    kept = None if checkpoints is None else Checkpoints(Path(checkpoints))
    analysis = advance(analysis, progress=progress, checkpoints=kept)
    if kept is not None:
        kept.discard()
    return analysis


def require_sheet(source: Source, settings: Settings) -> None:
    """Given only a folder of images, write a sheet there and ask for it to be filled in."""
    is_folder = isinstance(source, str | os.PathLike) and Path(source).expanduser().is_dir()
    needs_groups = not settings.samples and settings.model != "1"
    if is_folder and needs_groups and find_sheet(folder := Path(str(source)).expanduser()) is None:
        raise InputError(
            f"'{folder}' had no sample sheet, so '{write_template(folder)}' was written. "
            "Fill in each image's group and subject, and run again."
        )


def begin(source: Source, settings: Settings) -> Analysis:
    """Return an analysis of `source` in which no step has run."""
    if isinstance(source, Study):
        return Analysis(settings, loaded=source)
    if not isinstance(source, pd.DataFrame | str | os.PathLike):
        raise InputError(
            f"Cannot analyse a {type(source).__name__}. Give the path of a sample sheet, or Study(images, samples)."
        )
    # Absolute paths keep a saved analysis and its script working from any folder.
    paths = {name: getattr(settings, name) for name in ("folder", "mask")}
    if isinstance(source, pd.DataFrame):
        paths["folder"] = paths["folder"] or "."
    found = {
        name: Path(path).absolute() for name, path in paths.items() if isinstance(path, str) and Path(path).exists()
    }
    sheet = source.copy() if isinstance(source, pd.DataFrame) else str(Path(source).expanduser().absolute())
    return Analysis(settings.update(**found), sheet)


def open_analysis(path: str | os.PathLike[str], *, progress: Progress | None = None) -> Analysis:
    """Reopen a file written by `Analysis.save`. It needs none of the scans, and opening it runs no code."""
    return Analysis(**read_analysis(path, progress).parts())
