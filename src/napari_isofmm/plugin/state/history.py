"""The settings after each edit of one study, for Undo and Redo."""

from __future__ import annotations

from napari_isofmm.analysis.settings import Settings

_MOST_KEPT = 200


class History:
    """A line of settings, and the present place in it."""

    def __init__(self, first: Settings) -> None:
        self._entries = [first]
        self._position = 0

    def peek(self, steps: int) -> Settings | None:
        """Return the settings this many edits ahead, or back if negative; None beyond either end."""
        position = self._position + steps
        return self._entries[position] if 0 <= position < len(self._entries) else None

    def move(self, steps: int) -> None:
        """Go to the settings that `peek` gave."""
        self._position += steps

    def add(self, settings: Settings) -> None:
        """Record an edit. What was undone can then no longer be redone."""
        if settings != self._entries[self._position]:
            self._entries = [*self._entries[: self._position + 1], settings][-_MOST_KEPT:]
            self._position = len(self._entries) - 1
