"""Accept, reject and annotate the selected finding, or add the place that was pointed at."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd
from qtpy.QtCore import Qt, Signal
from qtpy.QtGui import QKeySequence, QShortcut
from qtpy.QtWidgets import QHBoxLayout, QWidget

from napari_isofmm.analysis.review import edits
from napari_isofmm.analysis.review.findings import ADDED, LAPSED
from napari_isofmm.analysis.review.places import anchors_of
from napari_isofmm.analysis.review.record import ACCEPTED, REJECTED, UNDECIDED
from napari_isofmm.plugin.dock.controls import button, equip, fill, note, restyle, typed_line
from napari_isofmm.plugin.dock.driver import Driver

_CLEARED: dict[str, Any] = {"verdict": UNDECIDED, "comment": "", "identification": "", "added": False, "moved": {}}


class Verdicts(QWidget):
    """A row of controls for one finding. Its keys work anywhere on `page`, except while text is typed."""

    judged = Signal()  # a verdict was given, so the next finding is due
    done_typing = Signal()

    def __init__(self, driver: Driver, page: QWidget) -> None:
        super().__init__()
        self._driver = driver
        self._finding: pd.Series | None = None
        self.accept = button("Accept", "Accept it, and go to the next (A).", lambda: self._judge(ACCEPTED))
        self.reject = button(
            "Reject", "Leave it off the pick list, and go to the next (R).", lambda: self._judge(REJECTED)
        )
        self.add = button("Add to the list", "Make this place a finding of your own (A).", self._add)
        self.remove = button("✕", "Take it off the list, with all that you wrote about it.", self._remove)
        self.lines = {
            "comment": equip(self._line("comment", "Comment"), "Your remark on this finding (C)."),
            "identification": equip(self._line("identification", "Protein"), "Or import all the names, in Export."),
        }
        self.remark = note("")
        self._for_the_listed = (self.accept, self.reject, *(line.native for line in self.lines.values()))
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(4)
        for widget in (*self._for_the_listed, self.remove, self.add):
            layout.addWidget(widget)
        layout.addWidget(self.remark, 1)
        for each in (self.accept, self.reject, self.remove, self.add):
            restyle(each, "minor")
            each.setCheckable(each in (self.accept, self.reject))
            each.setFocusPolicy(Qt.FocusPolicy.NoFocus)  # the arrow keys stay with the table
        for key, action in {"A": self._accept_or_add, "R": self.reject.click, "C": self._start_comment}.items():
            _add_key(page, key, action)
        self.show_finding(None)

    def show_finding(self, finding: pd.Series | None, remark: str = "") -> None:
        """Show a row of the findings, or of the statistics of a place that is not listed, with a `remark` on that."""
        if _pick_of(finding) != _pick_of(self._finding):
            self.flush()
        self._finding = finding
        is_pointed_at = finding is not None and "pick" not in finding
        listed = {} if finding is None or is_pointed_at else finding.to_dict()
        for widget in (self.add, self.remark):
            widget.setVisible(is_pointed_at)
        for widget in self._for_the_listed:
            widget.setVisible(not is_pointed_at)
        self.setEnabled(finding is not None)
        self.remark.setText(remark)
        self.remove.setVisible(listed.get("status") in (ADDED, LAPSED))
        self.accept.setChecked(listed.get("verdict") == ACCEPTED)
        self.reject.setChecked(listed.get("verdict") == REJECTED)
        for name, line in self.lines.items():
            if line.value != (text := listed.get(name, "")):
                fill(line, text)
                line.native.home(False)

    def flush(self) -> None:
        """Keep text that is still being typed."""
        for line in self.lines.values():
            if line.native.isModified():
                line.native.editingFinished.emit()

    def _line(self, name: str, placeholder: str) -> Any:
        line = typed_line(placeholder, lambda text: self._annotate({name: text}))
        line.native.returnPressed.connect(self.done_typing)
        line.native.setMinimumWidth(60)
        return line

    def _annotate(self, fields: dict[str, Any]) -> None:
        number, analysis = _pick_of(self._finding), self._driver.analysis
        if number is None or analysis.regions is None or self._finding is None:
            return
        if changed := {name: value for name, value in fields.items() if self._finding.get(name) != value}:
            # The table follows a moment later, and a quick second key must not act on the old row.
            self._finding = pd.Series(self._finding.to_dict() | changed)
            self._driver.change(picks=edits.annotated(analysis, {number: changed}))

    def _judge(self, verdict: str) -> None:
        """A second press takes the verdict back."""
        if self._finding is None or _pick_of(self._finding) is None:
            return
        self.flush()
        is_new = self._finding["verdict"] != verdict
        self._annotate({"verdict": verdict if is_new else UNDECIDED})
        if is_new:
            self.judged.emit()

    def _accept_or_add(self) -> None:
        (self.add if self.accept.isHidden() else self.accept).click()

    def _add(self) -> None:
        analysis = self._driver.analysis
        if self._finding is not None and analysis.regions is not None:
            [point] = anchors_of(analysis, self._finding.to_frame().T)
            self._driver.change(picks=edits.added(analysis, point)[0])

    def _remove(self) -> None:
        self._annotate(_CLEARED)

    def _start_comment(self) -> None:
        self.lines["comment"].native.setFocus()


def _pick_of(finding: pd.Series | None) -> int | None:
    return None if finding is None or "pick" not in finding else int(finding["pick"])


def _add_key(page: QWidget, key: str, action: Callable[[], object]) -> None:
    shortcut = QShortcut(QKeySequence(key), page)
    shortcut.setContext(Qt.ShortcutContext.WidgetWithChildrenShortcut)
    shortcut.setAutoRepeat(False)
    shortcut.activated.connect(lambda: action())
