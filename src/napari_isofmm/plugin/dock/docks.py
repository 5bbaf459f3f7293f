"""How our side docks sit in napari's window."""

from __future__ import annotations

from typing import Any, TypeVar

from qtpy.QtCore import QEvent, QObject, QThread, QTimer
from qtpy.QtWidgets import QDockWidget, QMainWindow, QWidget

WORKBENCH_WIDTH = 390

Parent = TypeVar("Parent", bound=QWidget)


def is_in_event_loop() -> bool:
    """Return whether this call comes from the running window, and not from a script that expects a result."""
    return QThread.currentThread().loopLevel() > 0


def enclosing(widget: Any, kind: type[Parent]) -> Parent | None:
    """Return the nearest of a widget's parents that is of this kind."""
    parent = widget.parent()
    while parent is not None and not isinstance(parent, kind):
        parent = parent.parent()
    return parent


def share_tabs(widget: QWidget) -> None:
    """When `widget` is first shown in a dock, make that a tab beside another such dock. The user may part them.

    napari would stack them, and two do not fit a laptop's screen.
    """
    _Tabber(widget)


class _Tabber(QObject):
    def __init__(self, widget: QWidget) -> None:
        super().__init__(widget)
        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._join)
        widget.installEventFilter(self)

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() == QEvent.Type.Show:
            watched.removeEventFilter(self)
            self._timer.start(0)  # not while Qt is laying the docks out
        return False

    def _dock(self) -> QDockWidget | None:
        dock = enclosing(self, QDockWidget)
        return None if dock is None or dock.isFloating() or dock.isHidden() else dock

    def _join(self) -> None:
        dock = self._dock()
        if dock is None or not isinstance(window := dock.parent(), QMainWindow):
            return
        for other in (each._dock() for each in window.findChildren(_Tabber) if each is not self):
            if other is not None and window.dockWidgetArea(other) == window.dockWidgetArea(dock):
                window.tabifyDockWidget(other, dock)
                dock.raise_()
                return
