"""The row of numbered steps at the top of the workbench."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from qtpy.QtCore import QPointF, QRectF, QSize, Qt, Signal
from qtpy.QtGui import QColor, QPainter, QPen, QPolygonF
from qtpy.QtWidgets import QAbstractButton, QHBoxLayout, QSizePolicy, QWidget

from napari_isofmm.plugin.dock.controls import plain_tooltip
from napari_isofmm.plugin.dock.theme import colours

STATES = {
    "waiting": "Not run yet.",
    "running": "Running.",
    "done": "Up to date.",
    "stale": "Out of date: something that it depends on has changed.",
}

_RADIUS, _MIDDLE = 9.5, 14
_TICK = ((-4, 0), (-1, 3.2), (4.4, -3.2))  # its corners, from the centre of the disc


class Stepper(QWidget):
    """A button for each step, which shows the step's state."""

    chosen = Signal(str)

    def __init__(self, viewer: Any, titles: Sequence[str]) -> None:
        super().__init__()
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        self.buttons: dict[str, _StepButton] = {}
        for number, title in enumerate(titles, 1):
            self.buttons[title] = step = _StepButton(viewer, title, number, number == len(titles))
            step.clicked.connect(lambda *_, title=title: self.chosen.emit(title))
            layout.addWidget(step, 1)

    def mark(self, title: str, state: str, purpose: str) -> None:
        """Set a step's state, one of `STATES`."""
        step = self.buttons[title]
        step.setToolTip(plain_tooltip(f"{purpose}\n{STATES[state]}"))
        if state != step.state:
            step.state = state
            step.update()


class _StepButton(QAbstractButton):
    def __init__(self, viewer: Any, title: str, number: int, is_last: bool) -> None:
        super().__init__()
        self._viewer, self._number, self._is_last = viewer, number, is_last
        self.state = "waiting"
        self.setText(title)
        self.setCheckable(True)
        self.setAutoExclusive(True)
        self.setCursor(Qt.CursorShape.PointingHandCursor)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)

    def sizeHint(self) -> QSize:
        return QSize(54, 2 * _MIDDLE + self.fontMetrics().height() + 4)

    def paintEvent(self, event: Any) -> None:
        theme = colours(self._viewer)
        painter = QPainter(self)
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        centre = QPointF(self.width() / 2, _MIDDLE)
        if self.isChecked():
            painter.setPen(Qt.PenStyle.NoPen)
            painter.setBrush(QColor(theme.panel))
            painter.drawRoundedRect(QRectF(self.rect()), 4, 4)
            painter.fillRect(QRectF(0, self.height() - 2, self.width(), 2), QColor(theme.accent))
        painter.setPen(QPen(QColor(theme.line), 1.5))
        left = centre.x() if self._number == 1 else 0
        right = centre.x() if self._is_last else self.width()
        painter.drawLine(QPointF(left, _MIDDLE), QPointF(right, _MIDDLE))

        fills = {"waiting": theme.line, "running": theme.accent, "done": theme.done, "stale": theme.warning}
        painter.setPen(Qt.PenStyle.NoPen)
        painter.setBrush(QColor(fills[self.state]))
        painter.drawEllipse(centre, _RADIUS, _RADIUS)
        font = painter.font()
        font.setPointSizeF(8)
        painter.setFont(font)
        ink = {"waiting": theme.text, "stale": theme.background}.get(self.state, "white")
        painter.setPen(QPen(QColor(ink), 1.8))
        if self.state == "done":
            painter.drawPolyline(QPolygonF([centre + QPointF(x, y) for x, y in _TICK]))
        else:
            symbol = "!" if self.state == "stale" else str(self._number)
            painter.drawText(QRectF(0, 0, self.width(), 2 * _MIDDLE), Qt.AlignmentFlag.AlignCenter, symbol)
        painter.setPen(QColor(theme.text if self.isChecked() or self.underMouse() else theme.quiet))
        below = QRectF(0, 2 * _MIDDLE - 2, self.width(), self.fontMetrics().height())
        painter.drawText(below, Qt.AlignmentFlag.AlignCenter, self.text())
        painter.end()
