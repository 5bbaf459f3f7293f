"""What all pages share: controls tied to settings, and the questions that the workbench asks of each."""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Callable, Iterable
from typing import Any

from magicgui.widgets import ComboBox, FloatSpinBox, Widget
from qtpy.QtWidgets import QVBoxLayout, QWidget

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.plugin.dock.controls import drop_down, native
from napari_isofmm.plugin.dock.driver import Driver
from napari_isofmm.study import Study

NOTHING_LOADED = "Nothing is loaded yet. Choose your scans in the Load step."
_FIGURES = "napari_isofmm.report.figures"


class Page(QWidget):
    """One step of the workbench.

    Attributes
    ----------
    title, purpose
        The step's name, and what it is for in one sentence.
    steps, action
        The steps of the analysis that it stands for, and the text of the button that runs them.
    own_layers
        The roles of helper layers, which go when the user leaves the page.
    """

    title = ""
    purpose = ""
    steps: tuple[str, ...] = ()
    action = ""
    own_layers: tuple[str, ...] = ()

    def __init__(self, driver: Driver) -> None:
        super().__init__()
        self.driver, self.session, self.viewer = driver, driver.session, driver.session.viewer
        self.display = driver.display
        self._readers: list[tuple[Any, Callable[[], Any]]] = []
        self.bound: set[str] = set()
        self._column = QVBoxLayout(self)
        self._column.setContentsMargins(0, 0, 0, 0)
        self._column.setSpacing(6)

    @property
    def analysis(self) -> Analysis:
        """The present analysis."""
        return self.driver.analysis

    @property
    def kind(self) -> str:
        """Which preparation the loaded data need: "gel", "spectrum" or "image"; "gel" before any is loaded."""
        return "gel" if self.analysis.loaded is None else plan.raw_kind(self.analysis)

    def add(self, *controls: Widget | QWidget, stretch: int = 0) -> None:
        """Append controls to the page."""
        for control in controls:
            self._column.addWidget(native(control), stretch)

    def add_slack(self) -> None:
        """Keep the controls at the top when nothing on the page wants the spare height."""
        self._column.addStretch(0)

    def bind(self, name: str, control: Any, *, unset: Any = None) -> Any:
        """Tie a magicgui control to a setting, both ways. The control's value `unset` stands for None."""
        control.native.setObjectName(name)
        self.bound.add(name)

        def read() -> Any:
            value = getattr(self.driver.settings, name)
            return unset if value is None else value

        control.changed.connect(lambda: self.driver.change(**{name: _setting(control, unset)}))
        self._readers.append((control, read))
        return control

    def bind_option(self, name: str, function: Callable[..., Any], key: str, control: Any, *, unset: Any = None) -> Any:
        """Tie a control to the keyword `key` of `function`, kept in the setting `name` unless at its default."""
        control.native.setObjectName(f"{name}.{key}")
        default = inspect.signature(function).parameters[key].default

        def read() -> Any:
            value = getattr(self.driver.settings, name).get(key, default)
            return unset if value is None else value

        def write() -> None:
            options = {**getattr(self.driver.settings, name), key: _setting(control, unset)}
            if options[key] == default:
                del options[key]
            self.driver.change(**{name: options})

        control.changed.connect(write)
        self._readers.append((control, read))
        return control

    def sync(self) -> None:
        """Bring the whole page up to date with the analysis."""
        self.refresh()
        for control, read in self._readers:
            value = read()
            with control.changed.blocked():
                if isinstance(control, ComboBox) and value not in control.choices:
                    control.set_choice(str(value), value)  # given by a script, and not among ours
                elif hasattr(control, "max") and not control.min <= value <= control.max:
                    control.min, control.max = min(control.min, value), max(control.max, value)
                if control.value != value:
                    control.value = value

    def refresh(self) -> None:
        """Fill in what is not tied to a setting."""

    def blocker(self) -> str:
        """Return why this step cannot run yet, or nothing."""
        return ""

    def caution(self) -> str:
        """Return what a user who ran everything at once, and never opened this page, should know of it."""
        return ""

    def present(self) -> None:
        """Show this step's layers."""
        self.display.scene(["gels"])

    def reclaim(self, *_: object) -> None:
        """Show this step's layers again, if it is open and the canvas was given to something else."""
        if self.display.disturbed and self.isVisibleTo(self.window()):
            self.present()

    def take_keys(self) -> None:
        """Give the keyboard to the page's main control, if it is worked from the keyboard."""

    def leave(self) -> None:
        """Finish any edit and put down the drawing tool, before a run or another page."""


def menu(names: Iterable[str], **labels: str) -> ComboBox:
    """Make a drop-down of a setting's choices, capitalised unless they have a label."""
    return drop_down((labels.get(name, name.capitalize()), name) for name in names)


def automatic(spin_box: Any, text: str = "Automatic") -> Any:
    """Show a spin box's lowest value as a word."""
    spin_box.native.setSpecialValueText(text)
    return spin_box


def whole_or(text: str, *, most: int, step: int = 1) -> FloatSpinBox:
    """Make a spin box of whole numbers that shows 0 as a word, which magicgui's own cannot."""
    spin_box = automatic(FloatSpinBox(max=most, step=step), text)
    spin_box.native.setDecimals(0)
    return spin_box


def count(number: int, noun: str) -> str:
    """Write "1 gel" or "3 gels"."""
    plural = "spectra" if noun == "spectrum" else f"{noun}s"
    return f"{number:,} {noun if number == 1 else plural}"


def _setting(control: Any, unset: Any) -> Any:
    value = control.value
    if isinstance(control, FloatSpinBox):
        value = round(value, control.native.decimals() or None)
    return None if value == unset else value


def notes_added(before: Study | None, after: Study | None) -> str:
    """Return what one step had to say, given the study before and after it."""
    if before is None or after is None:
        return ""
    return " ".join(note for note in after.notes if note not in before.notes)


def figure_of(module: str, name: str, *arguments: Any) -> Callable[[Any], object]:
    """Return a drawing for `Plot` from a module of figures, whose slow import waits until it draws."""
    return lambda figure: getattr(importlib.import_module(f"{_FIGURES}.{module}"), name)(figure, *arguments)
