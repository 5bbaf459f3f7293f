"""Keep Python's garbage collector on the main thread while other threads work.

It runs in whichever thread happens to allocate. A Qt object that is destroyed by a worker can crash the process, or
freeze it, with one thread holding a lock of Qt's and the other the GIL.
"""

from __future__ import annotations

import gc
from collections.abc import Callable
from functools import cache

from qtpy.QtCore import QCoreApplication, QTimer

_MILLISECONDS = 50


def collect_on_main_thread(until: Callable[[], bool]) -> None:
    """Call this on the main thread before other work starts. `until` says whether that work is over."""
    _collector().watch(until)


class _Collector:
    """Turns automatic collection off, and collects from a timer instead."""

    def __init__(self) -> None:
        self._endings: list[Callable[[], bool]] = []
        self._timer = QTimer()
        self._timer.setInterval(_MILLISECONDS)
        self._timer.timeout.connect(self._tick)
        if (application := QCoreApplication.instance()) is not None:
            application.aboutToQuit.connect(self._hand_back)  # a script may go on, without timers

    def watch(self, until: Callable[[], bool]) -> None:
        if gc.isenabled() or self._endings:  # whoever else turned it off keeps charge of it
            gc.disable()
            self._endings.append(until)
            if not self._timer.isActive():
                self._timer.start()

    def _tick(self) -> None:
        self._endings = [is_over for is_over in self._endings if not is_over()]
        if not self._endings:
            self._resume()
        elif gc.get_count()[0] > gc.get_threshold()[0]:
            gc.collect(1)  # the young objects only: all of napari's would make the window stutter

    def _hand_back(self) -> None:
        if self._endings:
            self._resume()

    def _resume(self) -> None:
        self._endings = []
        self._timer.stop()
        # An overdue collection would start at the next allocation. Inside a Qt destructor, that freezes PySide.
        gc.collect(1)
        gc.enable()


@cache
def _collector() -> _Collector:
    return _Collector()
