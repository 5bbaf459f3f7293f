"""The ways to start from files: a sheet, a folder or a saved analysis; and the simulated study."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from napari_isofmm.analysis.analysis import Analysis, begin, open_analysis
from napari_isofmm.analysis.pipeline import advance
from napari_isofmm.analysis.settings import Settings
from napari_isofmm.analysis.storage.saved import SUFFIX
from napari_isofmm.plugin.state.origin import Origin, start_from
from napari_isofmm.progress import Progress
from napari_isofmm.simulate import simulate_study


@dataclass(frozen=True, eq=False)
class Opened:
    """A study that has just been read, with its origin if the analysis does not tell, and the file it was saved as."""

    analysis: Analysis
    origin: Origin | None = None
    saved_as: Path | None = None


def read_source(source: str | Path | pd.DataFrame, settings: Settings, progress: Progress | None = None) -> Opened:
    """Open a saved analysis, or load a sheet, a folder or a table of files."""
    if isinstance(source, str | Path) and Path(source).suffix.lower() == SUFFIX:
        return Opened(open_analysis(source, progress=progress), saved_as=Path(source).absolute())
    return Opened(advance(begin(source, settings), "load", progress=progress))


def read_simulated(settings: Settings, progress: Progress | None = None) -> Opened:
    """Start from the simulated study."""
    (progress or Progress()).report("Simulating gels")
    return Opened(start_from(simulate_study().study, settings))
