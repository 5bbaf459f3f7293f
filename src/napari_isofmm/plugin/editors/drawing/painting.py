"""Show what cleaning did to the gel under the slider, and let the user paint more or restore it."""

from __future__ import annotations

from typing import Any

import numpy as np
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QGridLayout, QHBoxLayout, QLabel, QWidget

from napari_isofmm.analysis.state import ready
from napari_isofmm.plugin.dock.controls import Switch, button, equip, note, restyle
from napari_isofmm.plugin.dock.driver import Driver
from napari_isofmm.plugin.dock.listening import listen
from napari_isofmm.plugin.layers import canvas, specs
from napari_isofmm.plugin.layers.captions import current_gel
from napari_isofmm.plugin.layers.editing import Watcher
from napari_isofmm.plugin.layers.marks import MARK_LOOKS, MEANINGS, PAINTED, Found

_PAINT, _RESTORE = "Paint out", "Restore"
_MODES = {_PAINT: "paint", _RESTORE: "erase"}
_BRUSHES_ACROSS = 40  # the gel's longer side, at first


class PaintTools(QWidget):
    """Keeps a Labels layer in step with the settings `painted` and `restored`.

    The layer holds one gel and is filled again as the slider moves, so a study on disk stays there.
    """

    tool_chosen = Signal()

    def __init__(self, driver: Driver) -> None:
        super().__init__()
        self._driver, self._viewer = driver, driver.session.viewer
        self._found: Found | None = None
        # The labels last written to the layer, and what they were made from.
        self._written = np.zeros((0, 0), np.uint8)
        self._written_for: Found | None = None
        self._written_edits: dict[str, Any] | None = None
        self._gel = 0
        self.watcher = Watcher(self, driver.session, "flaws", self._on_edit)
        self.tool = Switch(
            {
                _PAINT: "Brush over dirt that cleaning missed, to leave it out of this gel only.",
                _RESTORE: "Rub out a mark, to keep something on this gel that was taken for dirt.",
            },
            optional=True,
        )
        self.tool.changed.connect(lambda _: self.tool_chosen.emit())
        self.clear = button("Clear", "Remove what you painted and restored on this gel.", self._clear)
        self.legend = Legend()  # the page gives it its place
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.tool, 1)
        layout.addWidget(self.clear)
        listen(self, self._viewer.dims.events.point, self._on_slider)

    @property
    def has_marks(self) -> bool:
        """Whether there is anything to show, or a tool to use."""
        found, settings = self._found, self._driver.settings
        if found is None:
            return False
        return found.flaws is not None or bool(settings.painted or settings.restored or self.tool.value)

    def refresh(self) -> None:
        """Take up new flaws and settings."""
        analysis, found = self._driver.analysis, self._found
        if analysis.aligned is None or len(analysis.aligned.shape) != 2:
            self._found = None
            self.tool.set("")
        elif found is None or found.is_superseded_by(analysis):
            self._found = Found.of(analysis)
        self.tool.setEnabled(self._found is not None)
        self.legend.setVisible(self.has_marks)
        self._follow()

    def draw(self) -> None:
        """Put the layer on the canvas."""
        if self.watcher.layer is None:
            aligned = ready(self._found).aligned
            layer = canvas.place(self._viewer, specs.marks_spec(aligned).hidden())
            layer.selected_label = PAINTED
            layer.brush_size = max(3, max(aligned.shape) // _BRUSHES_ACROSS)
            self._written_for = None
        self._follow()

    def arm(self) -> None:
        """Hand the chosen tool to the user, or take it back."""
        if (layer := self.watcher.layer) is None:
            return
        if self.tool.value:
            layer.selected_label = PAINTED
            self.watcher.arm(_MODES[self.tool.value])
        else:
            layer.mode = "pan_zoom"

    def leave(self) -> None:
        """Pass on the last stroke, and put the tool down."""
        self.watcher.flush()
        self.tool.set("")
        self.arm()

    def _on_slider(self, _event: object) -> None:
        if current_gel(self._viewer) != self._gel and self.isVisibleTo(self.window()):
            self._follow()

    def _follow(self) -> None:
        """Fill the layer and the legend for the gel under the slider."""
        if self._found is None:
            self.clear.setEnabled(False)
            return
        layer = self.watcher.layer
        if layer is not None and layer.data.shape != self._found.aligned.shape:
            canvas.remove(self._viewer, ["flaws"])
            layer = None
        if layer is not None:
            self._on_edit(layer)  # a stroke that is still under way belongs to the gel that it began on
        found, gel, settings = self._found, current_gel(self._viewer), self._driver.settings
        edits = {"painted": settings.painted, "restored": settings.restored}
        is_other_picture = found is not self._written_for or gel != self._gel
        if not is_other_picture and edits == self._written_edits:
            return
        self._gel, self._written_for, self._written_edits = gel, found, edits
        self._written = found.marks(gel, settings)
        self.clear.setEnabled(found.without_corrections(gel, settings) != edits)
        self.legend.fill(self._written[found.window])
        if layer is not None:
            layer.data[...] = self._written
            layer.refresh()
            if is_other_picture:
                _forget_strokes(layer)

    def _on_edit(self, layer: Any) -> None:
        """Turn whatever differs from the labels last written into settings."""
        found = self._written_for
        if found is None or found.aligned is not self._driver.analysis.aligned:
            return
        if layer.data.shape != self._written.shape or np.array_equal(layer.data, self._written):
            return
        before, self._written = self._written, np.array(layer.data, np.uint8)
        self._written_edits = None  # so that the layer is filled again, whatever comes of this
        names = found.aligned.names
        if names.count(names[self._gel]) > 1:
            text = f"Several gels are called '{names[self._gel]}', so one of them cannot be painted. "
            self._driver.bar.say(f"{text}Give each a file of its own, or use Exclude an area.", "error")
        else:
            self._driver.change(**found.corrections(self._gel, self._driver.settings, before, self._written))
        self._follow()

    def _clear(self) -> None:
        self.watcher.flush()
        self._driver.change(**ready(self._found).without_corrections(self._gel, self._driver.settings))
        if (layer := self.watcher.layer) is not None:
            _forget_strokes(layer)


def _forget_strokes(layer: Any) -> None:
    """Empty napari's undo history, which would otherwise undo one gel's stroke on another gel."""
    mode = layer.mode
    layer.editable = False  # the only public way
    layer.editable = True
    layer.mode = mode


class Legend(QWidget):
    """The colour and meaning of each mark. Those that the gel on show lacks are dimmed."""

    def __init__(self) -> None:
        super().__init__()
        self.entries: dict[int, QLabel] = {}
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setHorizontalSpacing(5)
        grid.setVerticalSpacing(0)
        for position, (mark, look) in enumerate(MARK_LOOKS.items()):
            side, line = divmod(position, len(MARK_LOOKS) // 2)
            swatch = QLabel()
            swatch.setFixedSize(10, 10)
            swatch.setStyleSheet(f"background: {look.colour};")
            self.entries[mark] = entry = note(look.label, "plain")
            entry.setWordWrap(False)
            grid.addWidget(swatch, line, 2 * side)
            grid.addWidget(entry, line, 2 * side + 1)
            grid.setColumnStretch(2 * side + 1, 1)

    def fill(self, marks: np.ndarray) -> None:
        """Give the share of a gel's `marks` that each kind has."""
        for mark, entry in self.entries.items():
            share = int(np.count_nonzero(marks == mark)) / marks.size
            restyle(entry, "plain" if share else "quiet")
            equip(entry, f"{MEANINGS[mark].capitalize()}. {share:.2%} of this gel.")
