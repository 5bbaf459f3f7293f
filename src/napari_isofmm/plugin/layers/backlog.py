"""Spread large changes of the canvas over turns of the event loop.

napari needs a few tenths of a second of the main thread to add a layer, to remove one, and to paint one for the first
time. One such change a turn keeps the window answering.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

from psygnal import Signal

from napari_isofmm.plugin.state.viewers import per_viewer

Steps = Iterator[None]  # a generator that yields wherever the window may repaint
_ENDED = object()


class Backlog:
    """Named changes that wait for their turn. While nobody listens to `grown`, they are made at once."""

    grown = Signal()

    def __init__(self) -> None:
        self._waiting: dict[str, Steps] = {}

    def __len__(self) -> int:
        return len(self._waiting)

    def __contains__(self, name: str) -> bool:
        return name in self._waiting

    def add(self, name: str, call: Callable[[], object]) -> None:
        """Make a call in a turn of its own, in place of any that waits under this name."""
        self._keep(name, _once(call))

    def begin(self, name: str, steps: Steps) -> None:
        """Take the first step now, and each later one in a turn of its own."""
        self.drop(name)
        has_more = next(steps, _ENDED) is not _ENDED
        if has_more:
            self._keep(name, steps)

    def drop(self, name: str) -> None:
        """Forget a change, or what is left of it."""
        self._waiting.pop(name, None)

    def clear(self) -> None:
        """Forget all changes."""
        self._waiting.clear()

    def take_turn(self) -> None:
        """Take the next step of the change that has waited longest."""
        if self._waiting:
            name = next(iter(self._waiting))
            self.begin(name, self._waiting[name])

    def finish(self) -> None:
        """Make all the changes now."""
        while self._waiting:
            self.take_turn()

    def _keep(self, name: str, steps: Steps) -> None:
        self.grown.emit()  # first, because a dock that is gone stops listening only when it is next called
        if len(self.grown):
            self._waiting[name] = steps
        else:
            for _ in steps:
                pass


backlog_of = per_viewer(lambda _viewer: Backlog())


def _once(call: Callable[[], object]) -> Steps:
    call()
    yield from ()
