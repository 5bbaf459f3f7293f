"""Pick a contrast from a list, or type one."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from magicgui.widgets import LineEdit

from napari_isofmm.analysis import plan
from napari_isofmm.errors import InputError
from napari_isofmm.fmm.design.contrasts import level_text
from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.plugin.dock.controls import Form, drop_down, note, offer
from napari_isofmm.plugin.dock.driver import Driver

_OTHER = "\0"  # no contrast is spelled like this


class ContrastPicker:
    """Adds rows to a form: the list, a line that appears for "Other", and what the contrast measures."""

    def __init__(self, driver: Driver, form: Form) -> None:
        self._driver, self._form = driver, form
        self._listed: tuple[object, list[tuple[str, str]]] = (None, [])
        self.choice = form.add("Contrast", drop_down(), "Which groups to compare. A new one needs no new fit.")
        self.typed = form.add("", LineEdit(), "Any combination of groups, such as (short + long)/2 - control.")
        self.typed.native.setPlaceholderText("Type a contrast, such as (a + b)/2 - c")
        self.meaning = form.add("", note(""), "What this contrast measures.")
        self.choice.changed.connect(self._on_choice)
        self.typed.native.editingFinished.connect(self._on_typed)
        form.reveal(self.typed, False)

    def refresh(self) -> None:
        """List the contrasts of the present model."""
        design = self._driver.design()
        if design is not self._listed[0]:
            self._listed = (design, [] if isinstance(design, str) else _choices(design))
        choices, chosen = list(self._listed[1]), self._chosen(design)
        if chosen is not None and chosen not in [text for _, text in choices]:
            choices.append((str(chosen), chosen))
        if choices:
            choices.append(("Other…", _OTHER))
        is_typing = not self.typed.native.isHidden()
        offer(self.choice, choices, _OTHER if is_typing else chosen)
        meaning = "" if isinstance(design, str) or is_typing else _meaning(design, chosen)
        self.meaning.setText(meaning)
        self._form.reveal(self.meaning, bool(meaning))

    def _chosen(self, design: Design | str) -> Any:
        if not isinstance(design, str):
            with suppress(InputError):
                return plan.planned_contrast(self._driver.analysis, design)
        return self._driver.settings.contrast

    def _on_choice(self, text: str) -> None:
        self._form.reveal(self.typed, text == _OTHER)
        if text == _OTHER:
            self.typed.native.setFocus()
        else:
            self._driver.change(contrast=text)

    def _on_typed(self) -> None:
        design, text = self._driver.design(), self.typed.value.strip()
        if isinstance(design, str) or not text or self.typed.native.isHidden():
            return
        try:
            design.contrast(text)
        except InputError as error:
            self._driver.bar.say(str(error), "error")
            return
        self._form.reveal(self.typed, False)
        self._driver.change(contrast=text)
        self.refresh()


def _choices(design: Design) -> list[tuple[str, str]]:
    """Return (label, contrast): the usual ones, with plain pairs of groups in words and then also reversed."""
    usual, reversed_pairs = {}, {}
    two_way = [term for term in design.questions.terms if len(term) == 2]
    interactions = {text for term in two_way for text in design.questions.interactions(*term)}
    for text in design.suggested_contrasts():
        comparison = design.contrast(text)
        label = f"Interaction: {text}" if text in interactions else text
        if comparison.factor is not None:
            sides = (comparison.higher, comparison.lower)
            first, second = (level_text(comparison.factor, side, design.factors, design.covariates) for side in sides)
            if text == f"{first} - {second}":
                within = f" ({comparison.factor})" if len(design.factors) > 1 else ""
                label = " vs ".join(sides) + within
                reversed_pairs[" vs ".join(sides[::-1]) + within] = f"{second} - {first}"
        usual[label] = text
    return list((usual | reversed_pairs).items())


def _meaning(design: Design, contrast: Any) -> str:
    return design.contrast(contrast).meaning if isinstance(contrast, str) and design.can_estimate(contrast) else ""
