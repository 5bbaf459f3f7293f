"""Let a widget hear the viewer and the session, which outlive it.

Never connect a closure or a method to Qt's `destroyed` signal. Under PyQt, the garbage collector may clear the
function and then destroy the widget, which calls the remains and crashes the process.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any

from qtpy.compat import isalive
from qtpy.QtCore import QObject


def listen(owner: QObject, signal: Any, method: Callable[..., object]) -> None:
    """Pass all that a napari event or a psygnal signal sends to a method, for as long as `owner` lives."""
    weak_owner, weak_method = weakref.ref(owner), weakref.WeakMethod(method)

    def relay(*sent: object) -> None:
        receiver = weak_method()
        if receiver is not None and is_alive(weak_owner()):
            receiver(*sent)
        else:
            signal.disconnect(relay)

    signal.connect(relay)


def is_alive(owner: QObject | None) -> bool:
    """Return whether Qt still has the object behind this Python one."""
    return owner is not None and bool(isalive(owner))
