"""Crop and exclude by drawing shapes."""

from __future__ import annotations

from typing import Any

import numpy as np
from qtpy.QtWidgets import QHBoxLayout, QWidget

from napari_isofmm.analysis.state import ready
from napari_isofmm.plugin.dock.controls import Switch, button
from napari_isofmm.plugin.dock.driver import Driver
from napari_isofmm.plugin.layers import canvas
from napari_isofmm.plugin.layers.editing import Watcher, box_within, outlines, when_shapes_are_ready
from napari_isofmm.plugin.layers.specs import MARK, outline_width, shown_study
from napari_isofmm.report.figures.style import HIGHER


class CropTools(QWidget):
    """Keeps two Shapes layers in step with the settings `rows`, `columns` and `exclude`."""

    def __init__(self, driver: Driver) -> None:
        super().__init__()
        self._driver = driver
        self.crop = Watcher(self, driver.session, "crop", self._on_crop)
        self.exclude = Watcher(self, driver.session, "exclude", self._on_exclude)
        self.tool = Switch(
            {
                "Crop": "Drag a rectangle around the part to keep, without the gel's edges and labels.",
                "Exclude an area": "Draw around a tear, streak or handwriting, to ignore it on every gel.",
            },
            optional=True,
        )
        self.tool.changed.connect(self._choose_tool)
        self.clear = button("Clear", "Use the whole gel again.", self._clear)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.tool, 1)
        layout.addWidget(self.clear)

    def refresh(self) -> None:
        """Enable Clear when there is something to clear."""
        settings = self._driver.settings
        self.clear.setEnabled(bool(settings.rows or settings.columns or settings.exclude))

    def present(self) -> None:
        """Show the shapes there are, and hand over the chosen tool."""
        settings, tool = self._driver.settings, self.tool.value
        wanted = {
            self.crop: tool == "Crop" or bool(settings.rows or settings.columns),
            self.exclude: tool == "Exclude an area" or bool(settings.exclude),
        }
        if not any(wanted.values()) or shown_study(self._driver.analysis) is None:
            return
        if not when_shapes_are_ready(self._driver, self, self.present):
            return
        selection = self._driver.session.viewer.layers.selection
        active = selection.active
        for watcher, is_wanted in wanted.items():
            if is_wanted and watcher.layer is None:
                self._write(watcher)
            if is_wanted:
                watcher.layer.visible = True
                watcher.layer.mode = "pan_zoom"
        if tool == "Crop":
            self.crop.arm("add_rectangle")
        elif tool:
            self.exclude.arm("add_polygon_lasso")
        elif active is not None and canvas.role_of(active) == "flaws":  # a new layer must not take the brush away
            selection.active = active

    def leave(self) -> None:
        """Pass on what was drawn last, and put the tool down."""
        self.crop.flush()
        self.exclude.flush()
        self.tool.set("")

    def _choose_tool(self, _tool: str) -> None:
        for watcher in (self.crop, self.exclude):
            if watcher.layer is not None:
                watcher.layer.mode = "pan_zoom"
        self.present()

    def _write(self, watcher: Watcher) -> None:
        settings, study = self._driver.settings, ready(shown_study(self._driver.analysis))
        options: dict[str, Any]
        if watcher is self.exclude:
            shapes = [(np.array(corners), "polygon") for corners in settings.exclude]
            options = {"name": "Excluded", "edge_color": HIGHER, "face_color": f"{HIGHER}44"}
        else:
            (top, bottom), (left, right) = settings.rows or (0, 0), settings.columns or (0, 0)
            corners = np.array([[top or 0, left or 0], [bottom or study.shape[0], right or study.shape[1]]])
            shapes = [(corners - 0.5, "rectangle")] if settings.rows or settings.columns else []  # on pixels' edges
            options = {"name": "Crop", "edge_color": MARK, "face_color": "transparent"}
        options |= {"edge_width": outline_width(study), "opacity": 1.0, **canvas.placement(study, cropped=False)}
        layer = watcher.put("shapes", shapes, ndim=2, **options)
        for name in ("edge_color", "face_color", "edge_width"):
            setattr(layer, f"current_{name}", options[name])

    def _on_crop(self, layer: Any) -> None:
        study, drawn = shown_study(self._driver.analysis), outlines(layer)
        if study is None or not drawn:
            self._driver.change(rows=None, columns=None)
            return
        if (box := box_within(drawn[-1], study.shape)) is not None:
            start, stop = box
            self._driver.change(rows=(start[0], stop[0]), columns=(start[1], stop[1]))
        self._write(self.crop)  # one rectangle, on whole pixels

    def _on_exclude(self, layer: Any) -> None:
        self._driver.change(exclude=[polygon.round(1) for polygon in outlines(layer)])

    def _clear(self) -> None:
        self.tool.set("")
        canvas.remove(self._driver.session.viewer, ["crop", "exclude"])
        self._driver.change(rows=None, columns=None, exclude=())
