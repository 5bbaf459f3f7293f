"""Colours and a style sheet that follow napari's theme."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from napari.utils.theme import get_theme
from qtpy.QtCore import QObject
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QWidget

from napari_isofmm.plugin.dock.listening import listen
from napari_isofmm.plugin.state.viewers import unwrap

_MID_GREY = 128


@dataclass(frozen=True)
class Colours:
    """The theme's colours by their use, as hex strings."""

    background: str
    panel: str
    line: str
    text: str
    quiet: str
    selected: str
    accent: str
    done: str
    warning: str
    error: str


def colours(viewer: Any) -> Colours:
    """Return the colours for a viewer's present theme."""
    theme = get_theme(viewer.theme)
    background, panel, line, text, selected = (
        getattr(theme, name).as_hex() for name in ("background", "foreground", "primary", "text", "current")
    )
    if QColor(background).lightness() < _MID_GREY:
        return Colours(background, panel, line, text, "#a9b0bb", selected, "#4f6fe0", "#3fa672", "#e3b617", "#ff8f87")
    return Colours(background, "#f8f7f6", line, text, "#5a5c62", selected, "#3f5fd0", "#2b8a5a", "#946200", "#b3261e")


_SHEET = """
QLabel, QCheckBox, QPushButton, QComboBox, QLineEdit, QAbstractSpinBox, QTableView, QHeaderView {{ font-size: 9pt; }}
QLabel:disabled, QCheckBox:disabled {{ color: {line}; }}
QLabel[tone="quiet"], QLabel[tone="info"] {{ color: {quiet}; }}
QLabel[tone="heading"] {{ font-weight: bold; padding-top: 5px; }}
QLabel[tone="card"], QLabel[tone="warning"], QLabel[tone="error"] {{
    background: {panel}; padding: 6px; border-radius: 2px; border-left: 3px solid {accent}; }}
QLabel[tone="warning"] {{ border-left-color: {warning}; }}
QLabel[tone="error"] {{ border-left-color: {error}; color: {error}; }}
QFrame[tone="concern"] {{ background: {panel}; border-radius: 2px; border-left: 3px solid {error}; }}
QFrame[tone="concern"] QLabel, QFrame[tone="concern"] .QWidget {{ background: none; }}
QFrame[tone="concern"] QPushButton {{ background: {line}; padding: 3px 8px; }}
QFrame[tone="concern"] QPushButton:hover {{ background: {selected}; }}
QLabel[tone="title"] {{ font-weight: bold; }}
QToolButton[tone="alarm"] {{
    background: none; border: none; color: {error}; padding: 0; font-size: 9pt; font-weight: bold; }}
QPushButton {{ padding: 5px 8px; border-radius: 3px; }}
QPushButton:disabled {{ border: none; }}
QPushButton[tone="primary"]:enabled {{ background: {accent}; color: white; font-weight: bold; }}
QPushButton[tone="minor"] {{ padding: 5px 6px; }}
QPushButton[tone="switch"] {{ border-radius: 0; padding: 4px 4px; }}
QToolButton[tone="fold"] {{ background: none; border: none; color: {quiet}; padding: 3px 0; font-size: 9pt; }}
QToolButton[tone="fold"]:hover {{ color: {text}; }}
QToolButton[tone="corner"] {{ background: none; border: none; color: {quiet}; padding: 0; }}
QScrollArea {{ border: none; }}
QTableView {{ background: {panel}; border: none; }}
QTableView::item:selected {{ background: {selected}; color: {text}; }}
QHeaderView::section {{ background: {line}; border: none; padding: 3px 4px; }}
QTabWidget::pane {{ border: none; }}
QTabBar, QTabBar::tab {{ background: none; border: none; border-radius: 0; padding: 0; }}
QTabBar::tab {{ color: {quiet}; padding: 4px 7px; border-bottom: 2px solid transparent; }}
QTabBar::tab:selected {{ background: none; color: {text}; border-bottom: 2px solid {accent}; }}
QProgressBar {{ border: none; background: {line}; border-radius: 3px; min-height: 6px; max-height: 6px; }}
QProgressBar::chunk {{ background: {accent}; border-radius: 3px; }}
QSplitter::handle {{ background: none; image: none; }}
"""


def follow(viewer: Any, widget: QWidget) -> None:
    """Style a widget and all inside it, now and whenever the theme changes."""
    _Stylist(unwrap(viewer), widget)


class _Stylist(QObject):
    def __init__(self, viewer: Any, widget: QWidget) -> None:
        super().__init__(widget)
        self._viewer, self._widget = viewer, widget
        listen(self, viewer.events.theme, self._apply)
        self._apply()

    def _apply(self, _event: object = None) -> None:
        self._widget.setStyleSheet(_SHEET.format(**asdict(colours(self._viewer))))
