"""The cards at the top of the Results step: each concern, with a button for each of its remedies."""

from __future__ import annotations

import functools

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QFrame, QPushButton, QSizePolicy, QToolButton, QVBoxLayout, QWidget

from napari_isofmm.analysis.concerns.concern import Concern, Remedy
from napari_isofmm.errors import listing
from napari_isofmm.plugin.dock.controls import button, column, fold, note, retitle, row, unfold
from napari_isofmm.plugin.dock.driver import Driver
from napari_isofmm.report.concerns import counted, title

_LONGEST_LABEL = 52  # characters that fit the narrowest dock


class ConcernCards(QWidget):
    """Shows `Analysis.raised`, and nothing for a sound study."""

    remedy_chosen = Signal(object)  # the Remedy
    gels_asked_for = Signal(object)  # their names

    def __init__(self, driver: Driver) -> None:
        super().__init__()
        self._driver = driver
        self._shown: tuple[Concern, ...] = ()
        self.cards: list[Card] = []
        self._list = column()
        self._folded = fold("", self._list, "Hide the concerns to make room for the table, or show them again.")
        self._folded.findChildren(QToolButton)[0].setProperty("tone", "alarm")
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self._folded)
        driver.bar.busy_changed.connect(self._enable)
        self.hide()

    def refresh(self) -> None:
        """Show the present concerns. New ones open the list again."""
        raised = self._driver.analysis.raised or ()
        self.setVisible(bool(raised))
        if raised == self._shown:
            return
        self._shown, layout = raised, self._list.layout()
        assert layout is not None
        for card in self.cards:
            card.hide()
            card.deleteLater()
        self.cards = [Card(concern, self) for concern in raised]
        for card in self.cards:
            layout.addWidget(card)
        retitle(self._folded, f"{counted(self._driver.analysis)}: read this first")
        unfold(self._folded)
        self._enable(self._driver.bar.busy)

    def _enable(self, is_busy: bool) -> None:
        """A remedy starts a run, which would cancel an export or a save that is under way."""
        for card in self.cards:
            for each in card.remedy_buttons:
                each.setEnabled(not is_busy)


class Card(QFrame):
    """One concern: its title, evidence and advice, and its buttons."""

    def __init__(self, concern: Concern, cards: ConcernCards) -> None:
        super().__init__()
        self.setProperty("tone", "concern")
        self.evidence, self.advice = note(concern.evidence, "plain"), note(concern.advice)
        self.show_button = button(
            "Show",
            f"See {listing(concern.gels)} on the canvas. Each click shows the next.",
            functools.partial(cards.gels_asked_for.emit, concern.gels),
        )
        self.remedy_buttons = [_remedy_button(remedy, cards) for remedy in concern.remedies]
        layout = QVBoxLayout(self)
        layout.setContentsMargins(9, 5, 6, 6)
        layout.setSpacing(4)
        heading = row(note(title(concern), "title"), self.show_button, wide_first=True)
        for widget in (heading, self.evidence, self.advice, *self.remedy_buttons):
            layout.addWidget(widget)
        self.show_button.setVisible(bool(concern.gels))


def _remedy_button(remedy: Remedy, cards: ConcernCards) -> QPushButton:
    label = remedy.label if len(remedy.label) <= _LONGEST_LABEL else remedy.label[: _LONGEST_LABEL - 1] + "…"
    made = button(
        label.replace("&", "&&"),  # Qt reads a single one as a shortcut
        f"{remedy.label}, and run again. Your files are not changed.",
        functools.partial(cards.remedy_chosen.emit, remedy),
    )
    made.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)  # it must not widen the dock
    return made
