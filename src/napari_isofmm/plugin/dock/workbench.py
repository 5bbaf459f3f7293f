"""The workbench as napari docks it. This module is quick to import, so that the dock appears at once."""

from __future__ import annotations

import importlib
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from magicgui.widgets import Container
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QLabel, QSizePolicy

from napari_isofmm.plugin.dock import docks
from napari_isofmm.plugin.dock.garbage import collect_on_main_thread
from napari_isofmm.plugin.dock.listening import is_alive

if TYPE_CHECKING:
    from napari_isofmm.plugin.dock.panel import Panel

_ENGINE = "napari_isofmm.analysis.analysis"  # with pandas, SciPy and numba, over a second to import
_POLL_MILLISECONDS = 30


class Workbench(Container):
    """One dock that leads from scans to a pick list. Opened from a menu, it loads its libraries in the background."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(labels=False)
        self._viewer = napari_viewer
        self._panel: Panel | None = None
        self._waiting: list[Callable[[Panel], object]] = []
        self.margins = (0, 0, 0, 0)
        self._notice = QLabel("Starting…")
        self._notice.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self._notice.setMinimumWidth(docks.WORKBENCH_WIDTH)
        self._notice.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self.native.layout().addWidget(self._notice)
        docks.share_tabs(self.native)
        if _ENGINE in sys.modules or not docks.is_in_event_loop():
            self._build()
        else:
            self._loader = threading.Thread(target=_load_engine, name="isofmm-start")
            collect_on_main_thread(until=lambda: not self._loader.is_alive())
            self._loader.start()
            self._poll_soon()

    @property
    def panel(self) -> Panel:
        """The steps. Asking for them waits for the libraries."""
        return self._panel or self._build()

    def when_ready(self, call: Callable[[Panel], object]) -> None:
        """Call ``call(panel)`` as soon as there is one."""
        if self._panel is None:
            self._waiting.append(call)
        else:
            call(self._panel)

    def _poll_soon(self) -> None:
        # The lambda keeps a closed dock alive for as long as its timer runs.
        QTimer.singleShot(_POLL_MILLISECONDS, lambda: self._poll())

    def _poll(self) -> None:
        if self._loader.is_alive():
            self._poll_soon()
        elif self._panel is None and self._is_docked():
            self._build()

    def _is_docked(self) -> bool:
        return is_alive(self.native) and self.native.parent() is not None

    def _build(self) -> Panel:
        from napari_isofmm.analysis.warm_up import warm_up
        from napari_isofmm.plugin.dock.panel import Panel

        warm_up()
        self._panel = panel = Panel(self._viewer)
        self._notice.hide()
        self.native.layout().addWidget(panel)
        self.native.installEventFilter(panel)
        while self._waiting:
            self._waiting.pop(0)(panel)
        return panel


def _load_engine() -> None:
    with suppress(Exception):  # it is raised again on the main thread, where napari shows it
        importlib.import_module(_ENGINE)
