"""Keep one layer for each role in a viewer, however the user renames, reorders or deletes them."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pint
from napari.layers import Layer

from napari_isofmm.plugin.layers.backlog import backlog_of
from napari_isofmm.plugin.layers.napari_internals import keeping_axes
from napari_isofmm.plugin.state.viewers import unwrap
from napari_isofmm.study import Study

ROLE = "isofmm"  # the key in a layer's metadata

# From the bottom of the layer list, so that a layer that is added again does not cover the regions.
_ORDER = (
    *("gels", "scans", "prepared", "flaws", "overlay", "unsure"),
    *("mean", "contrast", "probability", "spots", "regions", "selected", "axes", "names", "numbers"),
)
# Set at every update. Other options (colours, opacity) are set once, and then belong to the user.
_FOLLOWS_DATA = ("scale", "translate", "units", "features", "contrast_limits", "shown")

MARKS = ("numbers", "names", "axes", "selected", "cut numbers")  # drawn on the regions, and not for editing
_PICTURES = ("image", "labels")

_LARGEST_COMPARED = 4_000_000  # values
_ZOOM_STEP = 1.2  # labels are laid out again when the zoom has changed by this factor

_being_written: set[Any] = set()
_laid_out: WeakKeyDictionary[Any, tuple[Spec, float]] = WeakKeyDictionary()  # by layer, its spec and the zoom


@dataclass(frozen=True, eq=False)
class Spec:
    """A layer to show. `options` are its keywords, and those named in `renew` are set again on an update.

    Labels keep their size on the screen, so they have a `layout`. Given the screen's pixels to one of the layer's,
    along each axis, it returns their points and the options that depend on those.
    """

    role: str
    kind: str
    data: Any
    options: Mapping[str, Any] = field(default_factory=dict)
    renew: tuple[str, ...] = ()
    value_range: tuple[float, float] | None = None  # how far the contrast slider goes; it also brings a colour bar
    layout: Callable[[np.ndarray], tuple[np.ndarray, dict[str, Any]]] | None = None

    @property
    def ndim(self) -> int | None:
        """The number of axes that the layer will have, where its placement says."""
        return len(self.options["scale"]) if "scale" in self.options else None

    def hidden(self) -> Spec:
        """Return the same layer, to be added without being shown."""
        return replace(self, options={**self.options, "visible": False})

    def as_tuple(self, **metadata: Any) -> tuple[Any, dict[str, Any], str]:
        """Return the form that napari takes from readers and sample data."""
        return self.data, {**self.options, "metadata": {ROLE: self.role, **metadata}}, self.kind


def load_units() -> None:
    """From a worker, build the unit registry that napari would build, freezing the window, for its first layer."""
    if isinstance(pint.get_application_registry().get(), pint.LazyRegistry):
        registry: Any = pint.UnitRegistry(on_redefinition="raise")
        if isinstance(pint.get_application_registry().get(), pint.LazyRegistry):  # unless napari was quicker
            pint.set_application_registry(registry)


def role_of(layer: Any) -> str | None:
    """Return the role of one of our layers, or None for the user's own."""
    role = layer.metadata.get(ROLE)
    return role if isinstance(role, str) and layer.source.parent is None else None  # a duplicate is the user's


def is_being_written(layer: Any) -> bool:
    """Return whether a layer's events, at this moment, come from `place` and not from the user."""
    return layer in _being_written


def find(viewer: Any, role: str) -> Any:
    """Return the layer with this role, or None."""
    return next((layer for layer in unwrap(viewer).layers if role_of(layer) == role), None)


def put(viewer: Any, role: str, kind: str, data: Any, **options: Any) -> Any:
    """Add the layer with this role, or update it with all the options."""
    renew = tuple(name for name in options if name not in ("name", "ndim", "rgb", "blending"))
    return place(viewer, Spec(role, kind, data, options, renew))


def place(viewer: Any, spec: Spec) -> Any:
    """Add the layer that `spec` describes, or update the one with its role."""
    viewer = unwrap(viewer)
    layer, zoom = find(viewer, spec.role), _stepped_zoom(viewer)
    if spec.layout is not None:
        points, options = spec.layout(zoom * np.array(spec.options["scale"]))
        spec = replace(spec, data=points, options={**spec.options, **options})
    if layer is not None and spec.ndim not in (None, layer.ndim):
        viewer.layers.remove(layer)
        layer = None
    if layer is None:
        layer = Layer.create(*spec.as_tuple())
        viewer.layers.insert(_position(viewer, spec.role), layer)
    else:
        _being_written.add(layer)
        try:
            _update(viewer, layer, spec)
        finally:
            _being_written.discard(layer)
    if spec.layout is not None:
        _laid_out[layer] = (spec, zoom)
    if spec.value_range is not None:
        if tuple(layer.contrast_limits_range) != spec.value_range:
            layer.contrast_limits_range = spec.value_range
        if not layer.colorbar.visible:
            backlog_of(viewer).add(f"colour bar of {spec.role}", partial(_add_colour_bar, viewer, spec.role))
    return layer


def laid_out_for_another_zoom(viewer: Any) -> list[Spec]:
    """Return the specs of the visible labels that must be placed again."""
    known = [_laid_out[layer] for layer in viewer.layers if layer.visible and layer in _laid_out and role_of(layer)]
    return [spec for spec, zoom in known if zoom != _stepped_zoom(viewer)]


def _stepped_zoom(viewer: Any) -> float:
    """Round down: labels that are apart stay so when the view comes closer."""
    return _ZOOM_STEP ** math.floor(math.log(viewer.scene.camera.zoom, _ZOOM_STEP))


def _add_colour_bar(viewer: Any, role: str) -> None:
    if (layer := find(viewer, role)) is not None:
        layer.colorbar.update({"size": (8, 100), "font_size": 7, "tick_length": 3, "position": "bottom_right"})
        layer.colorbar.visible = True


def _position(viewer: Any, role: str) -> int:
    def rank(role: str) -> int:
        return _ORDER.index(role) if role in _ORDER else len(_ORDER)

    above = (
        index for index, layer in enumerate(viewer.layers) if (other := role_of(layer)) and rank(other) > rank(role)
    )
    return next(above, len(viewer.layers))


def _update(viewer: Any, layer: Any, spec: Spec) -> None:
    """Set only what differs: napari does much work at every assignment, even of the same value."""
    if not _has(layer, "data", spec.data):
        _replace_data(viewer, layer, spec)
    for name in (*_FOLLOWS_DATA, *spec.renew):
        if name in spec.options and not _has(layer, name, spec.options[name]):
            assign = partial(setattr, layer, name, spec.options[name])
            if name == "features" and spec.kind == "labels":  # not on the canvas, so the repaint need not wait
                backlog_of(viewer).add(f"features of {spec.role}", assign)
            else:
                assign()


def _replace_data(viewer: Any, layer: Any, spec: Spec) -> None:
    if spec.kind in ("points", "shapes") and layer.selected_data:
        layer.selected_data = set()
    keeps_axes = spec.role in MARKS or (spec.kind in _PICTURES and layer.data.shape == spec.data.shape)
    with ExitStack() as quiet:
        if keeps_axes:
            quiet.enter_context(keeping_axes(viewer, layer))
        if "colormap" in spec.renew and spec.kind == "labels":  # which sends the picture to the canvas again
            quiet.enter_context(layer.events.set_data.blocker())
        if not layer.editable:  # new data would make it editable
            quiet.enter_context(layer.events.editable.blocker())
            quiet.callback(setattr, layer, "editable", False)
        layer.data = spec.data
    if not keeps_axes and not layer.visible:
        layer.translate = layer.translate  # or napari would keep the hidden layer's old size, and its slider
    if spec.kind in ("points", "shapes", "vectors"):
        layer.set_view_slice()  # napari skips this while a layer is hidden, yet indexes its text by the slice


def _has(layer: Any, name: str, value: Any) -> bool:
    present = getattr(layer, name)
    if name == "units":
        return has_units(layer, value)
    if name == "data":
        are_small = all(isinstance(each, np.ndarray) and each.size <= _LARGEST_COMPARED for each in (present, value))
        return present is value or (are_small and np.array_equal(present, value))
    return name in ("scale", "translate", "contrast_limits", "shown") and np.array_equal(present, value)


def has_units(layer: Any, units: tuple[str, ...]) -> bool:
    """Return whether a layer has these axes, with these units."""
    return layer.ndim == len(units) and all(
        unit == type(unit)(name) for unit, name in zip(layer.units, units, strict=True)
    )


def remove(viewer: Any, roles: Collection[str | None]) -> None:
    """Remove the layers with these roles."""
    leaving = [layer for layer in viewer.layers if role_of(layer) in roles]
    if leaving:
        with viewer.layers.batched_update():  # or napari would collect all garbage after each one
            for layer in sorted(leaving, key=lambda layer: layer in viewer.layers.selection):
                viewer.layers.remove(layer)


def remove_superseded(viewer: Any) -> None:
    """Where napari has added a second layer with one role, as a reader does, keep the first."""
    for layer in list(viewer.layers):
        if (role := role_of(layer)) and layer is not find(viewer, role):
            viewer.layers.remove(layer)


def placement(study: Study, *, stacked: bool = False, cropped: bool = True) -> dict[str, Any]:
    """Return the scale, translation, units and blending that put a study's pixels where they belong.

    With `stacked`, a first axis counts the images. Without `cropped`, positions are in the whole frame.
    """
    count = len(study.shape)
    scale = tuple(study.spacing or (1.0,) * count)
    translate = tuple(np.multiply(study.origin, scale)) if cropped else (0.0,) * count
    units = ((study.unit if study.spacing else None) or "pixel",) * count
    if stacked:
        scale, translate, units = (1.0, *scale), (0.0, *translate), ("pixel", *units)
    # Flat layers lie at one depth. After `napari FILE`, the test of depth hides each behind the one below it.
    flat = {"blending": "translucent_no_depth"} if count == 2 else {}
    return {"scale": scale, "translate": translate, "units": units, **flat}
