"""The small parts that every page is made of. Text given to them is never read as markup."""

from __future__ import annotations

import functools
import html
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from magicgui.widgets import ComboBox, LineEdit, Widget
from qtpy.QtCore import QEvent, QObject, Qt, QTimer, Signal
from qtpy.QtWidgets import (
    QAbstractSpinBox,
    QApplication,
    QBoxLayout,
    QComboBox,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QPushButton,
    QSizePolicy,
    QToolButton,
    QVBoxLayout,
    QWidget,
)

Control = TypeVar("Control", bound=Widget | QWidget)


def plain_tooltip(text: str) -> str:
    """Escape text for a tooltip, which Qt would otherwise read as HTML, and let it wrap."""
    return f"<qt>{html.escape(text).replace(chr(10), '<br>')}</qt>"


def restyle(widget: QWidget, tone: str) -> None:
    """Give a widget one of the looks that `theme` defines."""
    if widget.property("tone") != tone:
        widget.setProperty("tone", tone)
        widget.style().unpolish(widget)
        widget.style().polish(widget)
        QApplication.sendEvent(widget, QEvent(QEvent.Type.StyleChange))  # or the padding stays as it was


def note(text: str, tone: str = "quiet") -> QLabel:
    """Make a label of plain text that wraps, and never widens the dock."""
    label = QLabel(text)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setWordWrap(True)
    label.setMinimumWidth(1)
    label.setProperty("tone", tone)
    return label


def tell(label: QLabel, text: str) -> None:
    """Set a label's text, and hide it while there is none."""
    label.setText(text)
    label.setVisible(bool(text))


def button(text: str, tooltip: str, callback: Callable[[], object], *, checkable: bool = False) -> QPushButton:
    """Make a push button."""
    made = QPushButton(text)
    made.setToolTip(plain_tooltip(tooltip))
    made.setCheckable(checkable)
    made.clicked.connect(lambda *_: callback())
    return made


def drop_down(choices: Iterable[Any] = ()) -> ComboBox:
    """Make a drop-down of values, or of (label, value) pairs."""
    return ComboBox(choices=list(choices), nullable=False)


def offer(box: ComboBox, choices: Iterable[tuple[str, Any]], value: Any) -> None:
    """Refill a drop-down and select `value` if it is there, without announcing a change."""
    pairs = list(choices)
    with box.changed.blocked():
        if [(box.native.itemText(index), each) for index, each in enumerate(box.choices)] != pairs:
            box.choices = []
            box.choices = pairs
        if value in box.choices:
            box.value = value


def typed_line(placeholder: str, on_text: Callable[[str], object]) -> LineEdit:
    """Make a line that passes on its text when the user has finished with it."""
    line = LineEdit()
    line.native.setPlaceholderText(placeholder)

    def finish() -> None:
        line.native.setModified(False)
        on_text(line.value.strip())

    line.native.editingFinished.connect(finish)
    return line


def fill(line: LineEdit, text: str) -> None:
    """Set a line's text, unless the user is typing in it."""
    if not line.native.isModified():
        line.value = text


def native(control: Widget | QWidget) -> QWidget:
    """Return the Qt widget behind a magicgui one."""
    return control.native if isinstance(control, Widget) else control


def row(*controls: Widget | QWidget, wide_first: bool = False) -> QWidget:
    """Put controls side by side. With `wide_first`, the first takes all the spare width."""
    return _box(QHBoxLayout, controls, wide_first)


def column(*controls: Widget | QWidget) -> QWidget:
    """Put controls one above the other."""
    return _box(QVBoxLayout, controls)


def _box(kind: Callable[[QWidget], QBoxLayout], controls: Iterable[Widget | QWidget], stretch: bool = False) -> QWidget:
    box = QWidget()
    layout = kind(box)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(5)
    for control in controls:
        layout.addWidget(native(control))
    layout.setStretch(0, int(stretch))
    return box


def fold(title: str, content: QWidget, tooltip: str = "Show or hide options that most studies do not need.") -> QWidget:
    """Put `content` under a heading that opens and closes it. It starts closed."""
    heading = QToolButton()
    heading.setText(f"▸ {title}")
    heading.setToolTip(plain_tooltip(tooltip))
    heading.setCheckable(True)
    heading.setProperty("tone", "fold")

    def toggle(is_open: bool) -> None:
        heading.setText(("▾" if is_open else "▸") + heading.text()[1:])
        content.setVisible(is_open)

    heading.toggled.connect(toggle)
    folded = column(heading, content)
    content.hide()
    return folded


def unfold(folded: QWidget) -> None:
    """Open what `fold` made."""
    folded.findChildren(QToolButton)[0].setChecked(True)


def retitle(folded: QWidget, title: str) -> None:
    """Change the heading of what `fold` made."""
    heading = folded.findChildren(QToolButton)[0]
    heading.setText(f"{heading.text()[0]} {title}")


def equip(control: Control, tooltip: str) -> Control:
    """Give a control its tooltip, and the manners it needs in a narrow dock that scrolls."""
    widget = native(control)
    widget.setToolTip(plain_tooltip(tooltip))
    if isinstance(widget, QComboBox):
        widget.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        widget.setMinimumContentsLength(6)
    if isinstance(widget, QAbstractSpinBox):
        widget.setKeyboardTracking(False)  # typing 1.25 must not run 1 and 1.2 first
        widget.installEventFilter(_TypeOver(widget))
    if isinstance(widget, QComboBox | QAbstractSpinBox):
        widget.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        widget.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        widget.installEventFilter(_WheelGuard(widget))
    return control


class _WheelGuard(QObject):
    """Keeps scrolling past a control from changing its value."""

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() == QEvent.Type.Wheel and not watched.hasFocus():
            event.ignore()
            return True
        return False


class _TypeOver(QObject):
    """Makes typing replace a spin box's text. Qt silently refuses a digit within a word, or after the last decimal."""

    def __init__(self, box: QAbstractSpinBox) -> None:
        super().__init__(box)
        self._after_click = QTimer(self)
        self._after_click.setSingleShot(True)
        self._after_click.timeout.connect(box.selectAll)

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() == QEvent.Type.FocusIn and event.reason() == Qt.FocusReason.MouseFocusReason:
            self._after_click.start(0)
        elif event.type() == QEvent.Type.KeyPress and watched.text() == watched.specialValueText():
            watched.selectAll()
        return False


class Form(QWidget):
    """Rows of a label and a control."""

    def __init__(self) -> None:
        super().__init__()
        self._rows = QFormLayout(self)
        self._rows.setContentsMargins(0, 0, 0, 0)
        self._rows.setVerticalSpacing(5)
        self._rows.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
        self._controls: list[Widget | QWidget] = []  # a magicgui widget dies without a reference

    def add(self, label: str, control: Control, tooltip: str) -> Control:
        """Add a row and return its control. With no label, the control takes the whole width."""
        self._controls.append(equip(control, tooltip))
        if label:
            caption = QLabel(label)
            caption.setToolTip(plain_tooltip(tooltip))
            self._rows.addRow(caption, native(control))
        else:
            self._rows.addRow(native(control))
        return control

    def reveal(self, control: Widget | QWidget, visible: bool) -> None:
        """Show or hide a control with its label."""
        for widget in (native(control), self._rows.labelForField(native(control))):
            if widget is not None:
                widget.setVisible(visible)


class Switch(QWidget):
    """A row of joined buttons, of which one is down. With `optional`, a second click lets it up again."""

    changed = Signal(str)

    def __init__(self, tooltips: Mapping[str, str], *, optional: bool = False) -> None:
        super().__init__()
        self._optional = optional
        self.buttons = {
            text: button(text, tooltip, functools.partial(self._press, text), checkable=True)
            for text, tooltip in tooltips.items()
        }
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(1)
        for each in self.buttons.values():
            each.setProperty("tone", "switch")
            layout.addWidget(each)
        self.set("" if optional else next(iter(tooltips)))

    def set(self, value: str) -> None:
        """Put one button down, or none for "", without announcing it."""
        self.value = value
        for text, each in self.buttons.items():
            each.setChecked(text == value)

    def lift(self, lifted: bool) -> None:
        """Let the button up, or put it down again, and keep the value."""
        for text, each in self.buttons.items():
            each.setChecked(text == self.value and not lifted)

    def _press(self, text: str) -> None:
        self.set("" if self._optional and text == self.value else text)
        self.changed.emit(self.value)
