"""Where a study's images come from, so that they can be read again in another way."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from napari_isofmm.analysis.analysis import Analysis, begin
from napari_isofmm.analysis.arrangement import ARRANGING, TURNS, texts_in
from napari_isofmm.analysis.pipeline import advance
from napari_isofmm.analysis.settings import Settings
from napari_isofmm.analysis.steps.order import STEPS, stale_steps
from napari_isofmm.errors import InputError
from napari_isofmm.io.images.scan_crop import CROP, cropped
from napari_isofmm.progress import Progress
from napari_isofmm.study import Study

ReadArrays = Callable[[Settings, Progress], Study]


@dataclass(frozen=True, eq=False)
class Origin:
    """A way to read the images, and their sheet as it was before any edit.

    Attributes
    ----------
    source
        A sheet, a folder, a table of files, or a function that reads images which are in memory.
    folder
        The setting `folder` that goes with the source.
    """

    source: str | pd.DataFrame | ReadArrays
    folder: str | None
    sheet: pd.DataFrame

    @classmethod
    def of(cls, analysis: Analysis) -> Origin | None:
        """Return the origin of an analysis that was read from files."""
        if analysis.source is None or analysis.loaded is None:
            return None
        return cls(analysis.source, analysis.settings.folder, analysis.loaded.samples)

    @property
    def files(self) -> str | pd.DataFrame | None:
        """The source, unless the images are in memory."""
        return self.source if isinstance(self.source, str | pd.DataFrame) else None

    def sheet_under(self, settings: Settings) -> pd.DataFrame:
        """Return the sheet with the edits in `settings`."""
        return pd.DataFrame(dict(settings.samples)) if settings.samples else self.sheet

    def rearranged(self, old: Settings, new: Settings) -> list[int]:
        """Return the positions of the scans that `new` flips, turns or crops otherwise than `old`."""
        if old.samples == new.samples:
            return []
        before, after = (texts_in(self.sheet_under(each), ARRANGING) for each in (old, new))
        return [position for position, pair in enumerate(zip(before, after, strict=False)) if pair[0] != pair[1]]

    def reads_differently(self, old: Settings, new: Settings) -> bool:
        """Return whether the images must be read again."""
        return "load" in stale_steps(old, new) or bool(self.rearranged(old, new))

    def read(self, settings: Settings, progress: Progress) -> Analysis:
        """Read the images as `settings` say, with the flips, turns and crops of their edited sheet."""
        if isinstance(self.source, str | pd.DataFrame):
            return advance(begin(self.source, settings.update(folder=self.folder)), "load", progress=progress)
        sheet = self.sheet_under(settings)
        if texts_in(sheet, TURNS) != texts_in(self.sheet, TURNS):
            raise InputError("Only scans from files can be flipped or turned here. Save these layers, and load them.")
        analysis = start_from(self.source(settings, progress), settings)
        if texts_in(sheet, [CROP]) == texts_in(self.sheet, [CROP]):
            return analysis
        assert analysis.loaded is not None
        return start_from(cropped(analysis.loaded, [text for (text,) in texts_in(sheet, [CROP])]), settings)


def start_from(study: Study, settings: Settings) -> Analysis:
    """Start from images that are in memory, without the settings for reading files that do not describe them."""
    describe_it = {"polarity", "density"} if study.scans else set()
    if settings.kind == study.kind:
        describe_it.add("kind")
    defaults = {name: getattr(Settings(), name) for name in STEPS["load"].settings if name not in describe_it}
    return advance(begin(study, settings.update(**defaults)), "load")
