"""What every widget of one viewer shares: its analysis, the edits made to it, and the selected region."""

from __future__ import annotations

import weakref
from pathlib import Path
from typing import Any

from psygnal import Signal

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.pipeline import revise
from napari_isofmm.analysis.settings import Settings
from napari_isofmm.analysis.state import ready
from napari_isofmm.plugin.state import preferences
from napari_isofmm.plugin.state.history import History
from napari_isofmm.plugin.state.origin import Origin
from napari_isofmm.plugin.state.recovery import Autosave
from napari_isofmm.plugin.state.viewers import per_viewer


class Session:
    """The state of one viewer, changed only by its methods. A dock that is reopened carries on with it."""

    changed = Signal()
    adopted = Signal()  # images have been read: another study, or this one in another way
    selection = Signal(int)
    pointed = Signal(tuple)  # the user asks about this pixel of the results

    def __init__(self, viewer: Any) -> None:
        self._viewer = weakref.ref(viewer)
        self._analysis: Analysis | None = None
        self._origin: Origin | None = None
        self._selected = 0
        self._comparison = ""
        self._shown: tuple[Analysis | None, Analysis | None] = (None, None)  # an analysis, and that view of it
        self._saved = Settings()
        self._saved_as: Path | None = None
        self._is_read_as_saved = False  # whether that file holds the images as they are read now
        self._history = History(self._saved)
        self._autosave = Autosave()

    @property
    def viewer(self) -> Any:
        """The viewer itself, not napari's proxy of it."""
        return self._viewer()

    @property
    def analysis(self) -> Analysis | None:
        """The latest analysis, whose later steps may not have run; None before any."""
        return self._analysis

    @property
    def shown(self) -> Analysis | None:
        """The analysis as the canvas shows it: of several contrasts, as if only the chosen one had been asked for."""
        if self._analysis is None or not self._analysis.further:
            return self._analysis
        if self._shown[0] is not self._analysis:
            views = {each.contrast.comparison.text: each for each in self._analysis.by_contrast() if each.contrast}
            self._shown = (self._analysis, views.get(self._comparison, self._analysis))
        return self._shown[1]

    @property
    def origin(self) -> Origin | None:
        """Where the images can be read again, if anywhere."""
        return self._origin

    @property
    def selected(self) -> int:
        """The selected row of the findings, counted from 1, or 0. For a region that is its number."""
        return self._selected

    @property
    def saved_as(self) -> Path | None:
        """The file that the analysis was opened from, or last saved to."""
        return self._saved_as

    @property
    def autosave_path(self) -> Path | None:
        """The file from which this study's edits can be recovered."""
        return self._autosave.path

    @property
    def has_unsaved_edits(self) -> bool:
        """Whether closing the study would lose something. Habits do not count, since they are remembered."""
        return self._analysis is not None and preferences.differ_beyond_habits(self._analysis.settings, self._saved)

    def begin(self, analysis: Analysis, origin: Origin | None = None, saved_as: Path | None = None) -> None:
        """Take up another study. Edits of the last one that were neither saved nor discarded stay recoverable."""
        self._analysis, self._origin, self._selected = analysis, origin or Origin.of(analysis), 0
        self._saved, self._saved_as = analysis.settings, saved_as
        self._is_read_as_saved = saved_as is not None
        self._history = History(analysis.settings)
        self._autosave = Autosave()

    def receive(self, result: Analysis) -> None:
        """Take the results of a run, as far as they hold under the settings as they are by now."""
        self._analysis = revise(result, ready(self._analysis).settings)

    def edit(self, edited: Analysis, steps: int = 0) -> None:
        """Take the same study under other settings: a new edit, or those that `settings_at(steps)` gave."""
        self._is_read_as_saved &= edited.loaded is ready(self._analysis).loaded
        self._analysis = edited
        if steps:
            self._history.move(steps)
        else:
            self._history.add(edited.settings)
        self._keep_recoverable()

    def settings_at(self, steps: int) -> Settings | None:
        """Return the settings of one edit ago for -1, and of the edit last undone for 1; None if there are none."""
        return self._history.peek(steps)

    def mark_saved(self, saved: Analysis, path: Path | None = None) -> None:
        """Note that an analysis is on disk. It may have been edited, or replaced, while it was written."""
        if self._analysis is not None and saved.loaded is self._analysis.loaded:
            self._saved, self._saved_as = saved.settings, path or self._saved_as
            self._is_read_as_saved |= path is not None
            self._keep_recoverable()
            self.changed.emit()

    def give_up_edits(self) -> None:
        """Note that the user does not want the unsaved edits back."""
        self._autosave.delete()

    def select(self, region: int, *, announce: bool = True) -> None:
        """Select a row of the findings, counted from 1, or none by 0."""
        self._selected = int(region)
        if announce:
            self.selection.emit(self._selected)

    def show_comparison(self, text: str) -> None:
        """Choose which of several contrasts is shown. That is no edit: the export holds them all."""
        self._comparison, self._shown = text, (None, None)
        self.changed.emit()

    def _keep_recoverable(self) -> None:
        if self.has_unsaved_edits:
            saved_as = self._saved_as if self._is_read_as_saved else None
            self._autosave.write(ready(self._analysis), self._origin, saved_as)
        else:
            self._autosave.delete()


session_of = per_viewer(Session)
