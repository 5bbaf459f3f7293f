"""The columns of the sheet that flip, turn and crop the scans. Editing them means reading the scans again."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from napari_isofmm.analysis.settings import Settings
from napari_isofmm.analysis.state import AnalysisState
from napari_isofmm.fmm.design.columns import label_of
from napari_isofmm.io.images.scan_crop import CROP
from napari_isofmm.io.sheets.samples import list_samples

TURNS = ("flip", "rotate")
ARRANGING = (*TURNS, CROP)


def texts_in(sheet: pd.DataFrame, columns: Sequence[str]) -> list[tuple[str, ...]]:
    """Return each row's cells in these columns, empty where there is no value or no such column."""
    cells = sheet.reindex(columns=list(columns)).to_numpy(object)
    return [tuple("" if pd.isna(value) else label_of(value) for value in row) for row in cells]


def rearranges_scans(analysis: AnalysisState, settings: Settings) -> bool:
    """Return whether the edited sheet of `settings` arranges scans from files otherwise than they were loaded."""
    if analysis.source is None or analysis.loaded is None or settings.samples == analysis.settings.samples:
        return False
    loaded = texts_in(analysis.loaded.samples, ARRANGING)
    if not settings.samples:  # back to the sheet itself, which only reading it can show
        return any(map(any, loaded))
    edits = _arranging_edits(settings, len(loaded))
    return bool(edits) and texts_in(analysis.loaded.samples.assign(**edits), ARRANGING) != loaded


def arranged_source(source: str | pd.DataFrame, settings: Settings) -> tuple[str | pd.DataFrame, str | None]:
    """Return the source and the folder to load, with the flips, turns and crops of the edited sheet."""
    if not any(name in settings.samples for name in ARRANGING):
        return source, settings.folder
    sheet = list_samples(source, settings.folder).samples()
    arranged = sheet.assign(**_arranging_edits(settings, len(sheet)))
    if texts_in(arranged, ARRANGING) == texts_in(sheet, ARRANGING):
        return source, settings.folder
    if settings.folder is None and isinstance(source, str):
        path = Path(source)
        return arranged, str(path if path.is_dir() else path.parent)
    return arranged, settings.folder


def _arranging_edits(settings: Settings, images: int) -> dict[str, list[object]]:
    """Return the edited columns that arrange scans. One of the wrong length is refused with the rest of the sheet."""
    columns = {name: settings.samples.get(name) for name in ARRANGING}
    return {name: list(cells) for name, cells in columns.items() if isinstance(cells, tuple) and len(cells) == images}
