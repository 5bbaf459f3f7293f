"""Clicks on the canvas, and moving the camera to a place."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from psygnal import Signal
from qtpy.QtCore import QObject
from qtpy.QtWidgets import QWidget

from napari_isofmm.plugin.dock.listening import listen
from napari_isofmm.plugin.layers import canvas
from napari_isofmm.plugin.state.viewers import per_viewer

_LEFT_BUTTON = 1
_CLICK_REACH, _LONGEST_SLIP = 12, 4  # screen pixels
_DISC_RADIUS = 0.75  # of a point's size, with the border that napari adds
_PIXEL_CORNER = 0.5**0.5  # from its centre
_SURROUNDINGS = 7  # the view is this many times as wide as the thing zoomed to
_NARROWEST_VIEW = 110  # image pixels


class _Mouse:
    """Announces the world position of each click. Drags, and clicks with a drawing tool, are left to napari."""

    clicked = Signal(object)

    def __init__(self, viewer: Any) -> None:
        viewer.mouse_drag_callbacks.append(self._follow)

    def _follow(self, viewer: Any, event: Any) -> Iterator[None]:
        start, position = np.array(event.pos), event.position
        yield
        while event.type == "mouse_move":
            yield
        active = viewer.layers.selection.active
        is_click = event.button == _LEFT_BUTTON and np.abs(event.pos - start).max() <= _LONGEST_SLIP
        is_free = viewer.dims.ndisplay == 2 and (active is None or active.mode in ("pan_zoom", "select"))
        if is_click and is_free:
            self.clicked.emit(position)


_mouse_of = per_viewer(_Mouse)


class Clicks(QObject):
    """Calls ``on_click(layer, position, reach)`` for a click while `page` is open, in one layer's pixels."""

    def __init__(
        self, page: QWidget, viewer: Any, role: str, on_click: Callable[[Any, np.ndarray, float], object]
    ) -> None:
        super().__init__(page)
        self._page, self._viewer, self._role, self._on_click = page, viewer, role, on_click
        listen(self, _mouse_of(viewer).clicked, self._pass_on)

    def _pass_on(self, position: Any) -> None:
        layer = canvas.find(self._viewer, self._role)
        if layer is not None and self._page.isVisible():
            reach = _CLICK_REACH / self._viewer.scene.camera.zoom / layer.scale[-1]
            self._on_click(layer, np.asarray(layer.world_to_data(position)), reach)


def labelled_near(labels: np.ndarray, position: np.ndarray, reach: float) -> np.ndarray:
    """Return the pixels of any region within `reach` of a position: small regions are hard to hit."""
    start = np.clip(np.floor(position - reach), 0, labels.shape).astype(int)
    stop = np.clip(np.ceil(position + reach) + 1, 0, labels.shape).astype(int)
    pixels = np.argwhere(labels[tuple(map(slice, start, stop))]) + start
    return pixels[np.linalg.norm(pixels - position, axis=1) <= max(reach, _PIXEL_CORNER)]


def number_at(viewer: Any, role: str, position: np.ndarray) -> int | None:
    """Return the pick whose disc covers a position, in a layer of numbers."""
    layer = canvas.find(viewer, role)
    if layer is None or not layer.visible:
        return None
    on_screen = np.linalg.norm((layer.data - position) * layer.scale, axis=1) * viewer.scene.camera.zoom
    picks = layer.features["pick"][layer.shown & (on_screen <= _DISC_RADIUS * layer.canvas_size_limits[0])]
    return int(picks.iloc[0]) if len(picks) else None


def zoom_to(viewer: Any, layer: Any, position: Any, size: float) -> None:
    """Centre the view on a position of a layer, close enough to show something `size` pixels wide."""
    world = np.asarray(layer.data_to_world(position), float)
    if layer.ndim == 3:
        viewer.dims.set_point(viewer.dims.ndim - 3, world[0])
    camera = viewer.scene.camera
    camera.center = tuple(world[-viewer.dims.ndisplay :])
    if layer.ndim == 2:
        width = max(_NARROWEST_VIEW, _SURROUNDINGS * size) * layer.scale[-1]
        camera.zoom = min(viewer.canvas.viewbox_size(viewer.layers)) / width
