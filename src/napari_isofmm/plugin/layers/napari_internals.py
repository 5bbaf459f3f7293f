"""Every use of a private part of napari. Each only saves time or tidies up, and does nothing if that part is gone."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import Any


def keeping_axes(viewer: Any, layer: Any) -> AbstractContextManager[object]:
    """Within this, new data of the same extent do not make the viewer work out the axes of all its layers anew."""
    recount = getattr(viewer, "_on_layers_change", None)
    return nullcontext() if recount is None else layer.events.data.blocker(recount)


def widen_slider_label(viewer: Any) -> bool:
    """Fit the slider's label to its text, which napari does only on a resize. Return whether that was possible."""
    try:
        viewer.window._qt_viewer.dims._resize_axis_labels()
    except (AttributeError, TypeError, RuntimeError):
        return False
    return True
