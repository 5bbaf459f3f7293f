"""What napari calls for a dropped sheet, folder or saved analysis, and for the sample data.

napari imports this for every file that it opens, so each function imports the slow libraries only when it needs them.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from napari_isofmm.errors import InputError

LayerTuples = list[tuple[Any, ...]]


def get_reader(path: str | Sequence[str]) -> Callable[[Any], LayerTuples] | None:
    """Return a reader for a saved analysis, a sample sheet, or a folder that holds one; otherwise None."""
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    return _read if len(paths) == 1 and _is_ours(Path(paths[0])) else None


def simulated_study() -> LayerTuples:
    """Return the simulated gels, which the workbench takes up ready to run."""
    from napari_isofmm.plugin.state import preferences, sources

    return _as_layers(sources.read_simulated(preferences.usual_settings()))


def _is_ours(path: Path) -> bool:
    if not path.is_dir():
        if path.suffix.lower() == ".isofmm":
            return True
        from napari_isofmm.io.sheets.sample_sheet import looks_like_sample_sheet

        return looks_like_sample_sheet(path)
    from napari_isofmm.io.loading import find_sheet

    try:
        return find_sheet(path) is not None
    except InputError:  # several sheets: reading will ask which
        return True


def _read(path: str | Sequence[str]) -> LayerTuples:
    path = path if isinstance(path, str | os.PathLike) else path[0]
    if _window_viewer() is not None:
        from napari_isofmm.plugin.dock import docks, menus

        if docks.is_in_event_loop():  # a drop: load in the background, so that the window stays alive
            menus.dock_workbench().when_ready(lambda panel: panel.load.open(path))
            return [(None,)]
    from napari_isofmm.plugin.state import preferences, sources

    return _as_layers(sources.read_source(path, preferences.usual_settings()))


def _as_layers(opened: Any) -> LayerTuples:
    """Return a study as layers, and open the workbench once napari has added them to a window."""
    from napari_isofmm.plugin.dock import menus
    from napari_isofmm.plugin.layers import display

    if _window_viewer() is not None:
        from qtpy.QtCore import QTimer

        def open_if_added() -> None:
            viewer = _window_viewer()
            if viewer is not None and any(layer.metadata.get(display.OPENED) is opened for layer in viewer.layers):
                menus.open_workbench(viewer)

        QTimer.singleShot(0, open_if_added)
    return list(display.layer_tuples(opened))


def _window_viewer() -> Any:
    """Return the viewer whose window is in front, without starting Qt to find out."""
    import napari

    return napari.current_viewer() if "qtpy.QtWidgets" in sys.modules else None
