"""Choose which of our layers the canvas shows, on top of each other or side by side."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import numpy as np
from napari.layers import Image, Labels

from napari_isofmm.plugin.layers.backlog import Steps, backlog_of
from napari_isofmm.plugin.layers.canvas import Spec, find, place, role_of
from napari_isofmm.plugin.state.viewers import unwrap

_SCENE = "scene"  # its name in the backlog: a new scene ends the building of the last
_NUMBER_WIDTH = 16  # pixels of the screen that a region's number may reach beyond the gel
_FILLED = 0.98  # of the canvas, by the picture

_painted: WeakSet[Any] = WeakSet()  # layers whose shaders napari has built
_outlines: WeakKeyDictionary[Any, int] = WeakKeyDictionary()  # the widths to give back after a grid
_in_our_grid: WeakSet[Any] = WeakSet()  # viewers whose grid we, and not the user, switched on


def present(viewer: Any, roles: Collection[str], active: str | None = None) -> None:
    """Of our layers, show only those with these roles, and select one."""
    leave_grid(viewer)
    _hide_others(viewer, roles)
    backlog_of(viewer).begin(_SCENE, _reveal(viewer, roles))
    if active is not None and (layer := find(viewer, active)) is not None:
        viewer.layers.selection.active = layer


def _in_layer_order(viewer: Any, roles: Collection[str]) -> list[str]:
    return [role for layer in viewer.layers if (role := role_of(layer)) and role in roles]


def _hide_others(viewer: Any, roles: Collection[str]) -> None:
    for layer in viewer.layers:
        if layer.visible and role_of(layer) not in (None, *roles):
            layer.visible = False


def _reveal(viewer: Any, roles: Collection[str]) -> Steps:
    """Show the layers from the bottom, with at most one in each turn that has never been painted."""
    is_turn_used = False
    for role in [role for role in _in_layer_order(viewer, roles) if not find(viewer, role).visible]:
        if find(viewer, role) not in _painted and is_turn_used:
            yield
        if (layer := find(viewer, role)) is not None:
            is_turn_used |= layer not in _painted
            _painted.add(layer)
            layer.visible = True


def enter_grid(viewer: Any, roles: Collection[str], specs: Sequence[Spec] = ()) -> None:
    """Show the layers with these roles side by side, each under its name. Those in `specs` are placed first."""
    leave_grid(viewer)
    backlog_of(viewer).begin(_SCENE, _fill_grid(viewer, roles, specs))


def _fill_grid(viewer: Any, roles: Collection[str], specs: Sequence[Spec]) -> Steps:
    """Fill one cell a turn, because napari builds every shader anew for a grid."""
    for spec in specs:
        place(viewer, spec.hidden()).name = spec.options["name"]
        yield
    _hide_others(viewer, ())
    ours = _in_layer_order(viewer, roles)
    cells = len(ours) + sum(layer.visible for layer in viewer.layers)
    for role in ours:
        if (layer := find(viewer, role)) is not None:
            if isinstance(layer, Labels) and layer.contour:  # alone in a small cell, an outline is too faint
                _outlines[layer], layer.contour = layer.contour, 0
            layer.visible = True
            if unwrap(viewer) not in _in_our_grid:
                _in_our_grid.add(unwrap(viewer))
                columns = math.ceil(math.sqrt(cells))  # the final shape, so that the cells do not jump about
                shape = (math.ceil(cells / columns), columns)
                viewer.canvas.grid.update({"stride": 1, "shape": shape, "spacing": 4, "enabled": True})
            fit_view(viewer)
            yield
        if (layer := find(viewer, role)) is not None:
            layer.name_overlay.update({"visible": True, "position": "top_left", "font_size": 9})
            if not isinstance(layer, Image):  # labels have no background to show their frame
                layer.bounding_box.update({"visible": True, "points": False, "line_color": "grey"})
            yield
    viewer.canvas.grid.shape = (-1, -1)


def leave_grid(viewer: Any) -> None:
    """Undo `enter_grid`. A grid that the user switched on is left alone."""
    backlog_of(viewer).drop(_SCENE)
    if unwrap(viewer) in _in_our_grid:
        _in_our_grid.discard(unwrap(viewer))
        for layer in viewer.layers:
            if role_of(layer) and layer.name_overlay.visible:
                layer.name_overlay.visible = layer.bounding_box.visible = False
            if layer in _outlines:
                layer.contour = _outlines.pop(layer)
        viewer.canvas.grid.update({"enabled": False, "shape": (-1, -1)})
        fit_view(viewer)


def fit_view(viewer: Any) -> None:
    """Zoom to the pictures that are visible: after a crop, they are smaller than the hidden gels."""
    corners = [layer.extent.world[:, -2:] for layer in viewer.layers if layer.visible and isinstance(layer, Image)]
    if not corners:
        return
    if viewer.dims.ndisplay == 3 or viewer.dims.order != tuple(range(viewer.dims.ndim)):
        viewer.fit_to_view(margin=0.25)  # room to turn it
        return
    low, high = np.min(corners, (0, 1)), np.max(corners, (0, 1))
    viewer.scene.camera.center = tuple((low + high) / 2)
    room = np.array(viewer.canvas.viewbox_size(viewer.layers), float)
    if not viewer.canvas.grid.enabled:
        room[1] = max(room[1] - 2 * _NUMBER_WIDTH, room[1] / 2)
    viewer.scene.camera.zoom = _FILLED * np.min(room / np.maximum(high - low, 1e-9))
