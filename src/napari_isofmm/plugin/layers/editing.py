"""Turn what the user draws on a layer into settings."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from napari.layers import Labels, Shapes
from qtpy.QtCore import QObject, Qt, QTimer
from qtpy.QtWidgets import QApplication, QWidget

from napari_isofmm.io.images.scan_crop import SMALLEST_CROP
from napari_isofmm.plugin.dock.driver import Driver
from napari_isofmm.plugin.dock.listening import listen
from napari_isofmm.plugin.layers import canvas
from napari_isofmm.plugin.layers.display import display_of
from napari_isofmm.plugin.state.session import Session
from napari_isofmm.progress import Progress

_SETTLE_MILLISECONDS = 40
_ELLIPSE_CORNERS = 48
_shapes_compiled = threading.Event()


class Watcher(QObject):
    """Calls ``on_edit(layer)`` once the user has finished a change to the layer with one role."""

    def __init__(self, parent: QObject, session: Session, role: str, on_edit: Callable[[Any], object]) -> None:
        super().__init__(parent)
        self._session, self._role, self._on_edit = session, role, on_edit
        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._settle)
        listen(self, session.viewer.layers.events, self._on_event)

    @property
    def layer(self) -> Any:
        """The layer, or None."""
        return canvas.find(self._session.viewer, self._role)

    def put(self, kind: str, data: Any, **options: Any) -> Any:
        """Write to the layer, which does not count as an edit."""
        return canvas.put(self._session.viewer, self._role, kind, data, **options)

    def arm(self, mode: str) -> None:
        """Hand the layer to the user, with one of napari's tools chosen."""
        layer = self.layer
        layer.visible = True
        self._session.viewer.layers.selection.active = layer
        layer.mode = mode

    def flush(self) -> None:
        """Pass on an edit that is still waiting."""
        if self._timer.isActive():
            self._timer.stop()
            self._commit()

    def _on_event(self, event: Any) -> None:
        finished = event.type == "data" and str(getattr(event, "action", "")) in ("added", "changed", "removed")
        # A Labels layer announces a stroke, but after an undo it only repaints.
        finished |= event.type in ("paint", "set_data") and isinstance(event.sources[0], Labels)
        if finished and event.sources[0] is self.layer and not canvas.is_being_written(self.layer):
            display_of(self._session.viewer).hold(self._role, self)
            self._timer.start(_SETTLE_MILLISECONDS)

    def _settle(self) -> None:
        if QApplication.mouseButtons() != Qt.MouseButton.NoButton:
            self._timer.start(_SETTLE_MILLISECONDS)
        else:
            self._commit()

    def _commit(self) -> None:
        display_of(self._session.viewer).release(self._role)
        if (layer := self.layer) is not None:
            self._on_edit(layer)


def when_shapes_are_ready(driver: Driver, tools: QWidget, present: Callable[[], object]) -> bool:
    """Return whether shapes can be drawn at once. If not, prepare them, and then `present` the tools if still open."""

    def on_done(_result: object) -> None:
        if tools.isVisibleTo(tools.window()):
            present()

    is_ready = _shapes_compiled.is_set()
    if not is_ready and not driver.bar.busy:
        driver.task(_compile_shapes, on_done, quiet=True)
    return is_ready


def _compile_shapes(progress: Progress) -> None:
    """Have napari compile its code for shapes here, in a worker. On first use that freezes the window for long."""
    progress.report("Preparing the drawing tools, which is slow only the first time")
    box = np.array([[0.0, 0], [0, 9], [9, 9], [9, 0]])
    for kind, corners in (("rectangle", box), ("ellipse", box), ("path", box), ("polygon", np.vstack([box, [4, 4]]))):
        progress.check()
        Shapes([corners], shape_type=kind).selected_data = {0}
    _shapes_compiled.set()


def outlines(layer: Any) -> list[np.ndarray]:
    """Return the corners of each shape that encloses an area."""
    angles = np.linspace(0, 2 * np.pi, _ELLIPSE_CORNERS, endpoint=False)[:, None]
    polygons = []
    for kind, corners in zip(layer.shape_type, layer.data, strict=True):
        if kind == "ellipse":
            first, second = (corners[1] - corners[0]) / 2, (corners[3] - corners[0]) / 2
            polygons.append(corners.mean(0) + np.cos(angles) * first + np.sin(angles) * second)
        elif len(corners) >= 3:
            polygons.append(np.asarray(corners, float))
    return polygons


def box_within(outline: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the first pixel of the box around an outline, and the one after its last; None for a stray click."""
    start = np.clip(np.ceil(outline.min(axis=0)), 0, shape).astype(int)
    stop = np.clip(np.floor(outline.max(axis=0)) + 1, 0, shape).astype(int)
    return (start, stop) if (stop - start).min() >= SMALLEST_CROP else None
