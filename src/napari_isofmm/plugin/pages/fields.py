"""Make the control for a setting from its declaration."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from magicgui.widgets import CheckBox, FloatSpinBox, SpinBox

from napari_isofmm.analysis import setting_kinds as kinds
from napari_isofmm.analysis.settings import DECLARATIONS, Settings
from napari_isofmm.analysis.state import ready
from napari_isofmm.analysis.steps.order import STEPS
from napari_isofmm.plugin.dock.controls import Form, drop_down, fold
from napari_isofmm.plugin.pages.page import Page, automatic, whole_or

_LARGEST = 10**8


def add_field(page: Page, form: Form, name: str) -> Any:
    """Add the control of one setting to a form of `page`, and return it."""
    kind, declared = DECLARATIONS[name].kind, ready(DECLARATIONS[name].control)
    is_optional = getattr(Settings, name) is None
    control = page.bind(name, _control(kind, declared, is_optional), unset=0 if is_optional else None)
    return form.add("" if isinstance(kind, kinds.Switch) else declared.label, control, declared.tooltip)


def add_other_fields(page: Page, form: Form) -> dict[str, Any]:
    """Add the controls that the settings of a page's steps declare and that it lacks so far; return them by name."""
    names = [name for step in page.steps for name in STEPS[step].settings if DECLARATIONS[name].control]
    return {name: add_field(page, form, name) for name in names if name not in page.bound}


def add_remaining_fields(pages: Sequence[Page]) -> None:
    """Give every declared control that no page has placed to the page of its step, or else of the next step."""
    placed = {name for page in pages for name in page.bound}
    waiting: list[str] = []
    for step in STEPS.values():
        waiting += [name for name in step.settings if DECLARATIONS[name].control and name not in placed]
        page = next((page for page in pages if step.name in page.steps), None)
        if page is not None and waiting:
            form = Form()
            for name in waiting:
                add_field(page, form, name)
            page.add(fold("More settings", form))
            waiting = []


def _control(kind: kinds.Kind, declared: kinds.Control, is_optional: bool) -> Any:
    match kind:
        case kinds.Switch():
            return CheckBox(text=declared.label)
        case kinds.Choice():
            return drop_down((label, name) for name, label in kind.labels.items())
        case kinds.Whole() if is_optional:
            return whole_or(declared.unset, most=_LARGEST, step=int(declared.step))
        case kinds.Whole():
            return SpinBox(value=kind.least, min=kind.least, max=_LARGEST, step=int(declared.step))
        case kinds.Number():
            box = FloatSpinBox(max=_LARGEST if kind.accepts(_LARGEST) else 1, step=declared.step)
            return automatic(box, declared.unset) if is_optional else box
    raise TypeError(f"A setting of the kind {type(kind).__name__} needs a control of its own.")
