"""Mirror, turn and crop single scans before they are aligned."""

from __future__ import annotations

from typing import Any

import numpy as np
from qtpy.QtWidgets import QHBoxLayout, QWidget

from napari_isofmm.analysis.arrangement import ARRANGING
from napari_isofmm.analysis.state import ready
from napari_isofmm.io.images.scan_crop import CROP, crop_text
from napari_isofmm.plugin.dock.controls import button
from napari_isofmm.plugin.dock.driver import Driver
from napari_isofmm.plugin.editors.loading.sheet import SheetEditor
from napari_isofmm.plugin.layers import canvas, specs
from napari_isofmm.plugin.layers.captions import current_gel
from napari_isofmm.plugin.layers.editing import Watcher, box_within, outlines, when_shapes_are_ready
from napari_isofmm.plugin.state import arranging

ROLES = _SCANS, _BOX = ("scans", "scan box")
_WHICH = "the scan on show, or all that are selected in the table"


class ScanTools(QWidget):
    """Buttons that fill in the sheet's columns `flip`, `rotate` and `scan_crop`."""

    def __init__(self, driver: Driver, sheet: SheetEditor) -> None:
        super().__init__()
        self._driver, self._sheet, self._viewer = driver, sheet, driver.session.viewer
        self.watcher = Watcher(self, driver.session, _BOX, self._on_box)
        self.mirror = button("Mirror", f"Swap left and right of {_WHICH}.", lambda: self._move(arranging.MIRROR))
        self.turn = button("Turn", f"Turn {_WHICH}, a quarter clockwise.", lambda: self._move(arranging.CLOCKWISE))
        self.crop = button(
            "Crop", f"Drag a rectangle around the gel, to cut the rest off {_WHICH}.", self.present, checkable=True
        )
        self.reset = button("Reset", f"Take every mirror, turn and crop off {_WHICH}.", self._reset)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(1)
        for each in (self.mirror, self.turn, self.crop, self.reset):
            each.setProperty("tone", "switch")
            layout.addWidget(each)
        driver.bar.busy_changed.connect(self.refresh)

    def refresh(self, _busy: bool = False) -> None:
        """Offer what the study's origin allows. Each click builds on the last, so it must wait for that."""
        loaded, origin = self._driver.analysis.loaded, self._driver.session.origin
        self.setVisible(loaded is not None and bool(loaded.scans) and origin is not None)
        self.setEnabled(not self._driver.is_reading)
        for each in (self.mirror, self.turn):
            each.setEnabled(origin is not None and origin.files is not None)

    def present(self) -> None:
        """Show the gels; while Crop is down, as they were scanned and with the tool for a rectangle."""
        loaded, display = self._driver.analysis.loaded, self._driver.display
        if loaded is None or not self.crop.isChecked():
            canvas.remove(self._viewer, ROLES)
            display.scene(["gels"])
        elif when_shapes_are_ready(self._driver, self, self.present):
            display.draw(["gels"])
            canvas.place(self._viewer, specs.image_spec(_SCANS, "Scans", loaded.images, loaded))
            if self.watcher.layer is None:
                box = self.watcher.put("shapes", [], name="Part to keep", ndim=2, **canvas.placement(loaded))
                box.current_edge_color, box.current_face_color = specs.MARK, "transparent"
                box.current_edge_width = specs.outline_width(loaded)
            display.scene(ROLES)
            self.watcher.arm("add_rectangle")

    def leave(self) -> None:
        """Pass on a rectangle that was just drawn, and put the tool down."""
        self.watcher.flush()
        self.crop.setChecked(False)

    def _chosen(self) -> list[int]:
        shown, selected = current_gel(self._viewer), self._sheet.selected_rows()
        return selected if shown in selected else [shown]

    def _move(self, movement: np.ndarray) -> None:
        scans = ready(self._driver.analysis.loaded).scans
        cells: dict[tuple[int, str], str] = {}
        for row in self._chosen():
            flip, degrees = arranging.as_flip_and_rotate(movement @ arranging.movement_of(scans[row]))
            cells |= {(row, "flip"): flip, (row, "rotate"): str(degrees) if degrees else ""}
        self._sheet.write(cells)

    def _reset(self) -> None:
        self._sheet.write({(row, name): "" for row in self._chosen() for name in ARRANGING})

    def _on_box(self, layer: Any) -> None:
        loaded, drawn = ready(self._driver.analysis.loaded), outlines(layer)
        box = box_within(drawn[-1], loaded.shape) if drawn else None
        if box is not None:
            self.crop.setChecked(False)
            texts = {(row, CROP): crop_text(loaded.scans[row], *box) for row in self._chosen()}
            self._sheet.write(texts)
        canvas.remove(self._viewer, [_BOX])
        self.present()
