"""Offer back the edits that napari was closed on, or crashed with."""

from __future__ import annotations

import functools

from qtpy.QtWidgets import QVBoxLayout, QWidget

from napari_isofmm.analysis.state import ready
from napari_isofmm.analysis.steps.order import STEPS
from napari_isofmm.plugin.dock.controls import button, note, row
from napari_isofmm.plugin.dock.driver import Driver
from napari_isofmm.plugin.dock.listening import listen
from napari_isofmm.plugin.state.recovery import LostEdits, latest_lost_edits
from napari_isofmm.plugin.state.sources import read_source


class LostEditsCard(QWidget):
    """Shows the newest unsaved edits that belong to no open study, and nothing if there are none."""

    def __init__(self, driver: Driver) -> None:
        super().__init__()
        self._driver = driver
        self._lost: LostEdits | None = None
        self.text = note("", "warning")
        self.recover = button("Recover", "Load that study again, with everything that was typed and drawn.", self._open)
        self.discard = button("Discard", "Delete these edits for good.", self._discard)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(row(self.text, self.recover, self.discard, wide_first=True))
        listen(self, driver.session.adopted, self.look)

    def look(self) -> None:
        """Look for edits on disk."""
        loaded, own = self._driver.analysis.loaded, self._driver.session.autosave_path
        self._lost = lost = latest_lost_edits([] if loaded is None else loaded.names, apart_from=own)
        self.setVisible(lost is not None)
        if lost is not None:
            self.text.setText(f"Edits to {lost.title}, of {lost.time:%d %b at %H:%M}, were never saved.")

    def _open(self) -> None:
        lost = ready(self._lost)
        is_still_saved = lost.saved_as is not None and lost.saved_as.exists()
        source = lost.saved_as if is_still_saved or lost.source is None else lost.source
        if source is None:  # images in memory, and those that are loaded have their names
            self._restore(lost)
            return
        reading = {name: getattr(lost.settings, name) for name in STEPS["load"].settings} | {"folder": lost.folder}
        settings = self._driver.fresh_settings().update(**reading)
        self._driver.open(functools.partial(read_source, source, settings), functools.partial(self._restore, lost))

    def _restore(self, lost: LostEdits) -> None:
        if ready(self._driver.analysis.loaded).names == lost.names:
            self._driver.restore(lost.settings, functools.partial(self._forget, lost))
        else:
            text = f"{lost.title} now has other images than those that were edited. Put them back, and recover again."
            self._driver.bar.say(text, "error")

    def _discard(self) -> None:
        self._forget(ready(self._lost))

    def _forget(self, lost: LostEdits) -> None:
        lost.discard()
        self.look()
