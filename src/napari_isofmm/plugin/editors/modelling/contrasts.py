"""Pick a contrast, or several, from a list; or type them."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

from magicgui.widgets import LineEdit

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.settings import ALL_PAIRS, is_weights
from napari_isofmm.errors import InputError
from napari_isofmm.fmm.design.contrasts import level_text
from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.fmm.design.questions import asked_of_any
from napari_isofmm.plugin.dock.controls import Form, drop_down, note, offer
from napari_isofmm.plugin.dock.driver import Driver

_OTHER = "Other…"
_MOST_AT_ONCE = 28  # all the pairs of eight groups

Choices = dict[str, Any]  # a value of the setting `contrast` for each label


class ContrastPicker:
    """Adds rows to a form: the list, a line that appears for "Other", and what the contrast measures."""

    def __init__(self, driver: Driver, form: Form) -> None:
        self._driver, self._form = driver, form
        self._listed: tuple[object, Choices] = (None, {})
        self._offered: Choices = {}
        self.choice = form.add("Contrast", drop_down(), "Which groups to compare. A new one needs no new fit.")
        self.typed = form.add(
            "", LineEdit(), "Any combination of groups, such as (short + long)/2 - control. Put ; between several."
        )
        self.typed.native.setPlaceholderText("Type a contrast, such as (a + b)/2 - c")
        self.meaning = form.add("", note(""), "What this contrast measures.")
        self.choice.changed.connect(self._on_choice)
        self.typed.native.editingFinished.connect(self._on_typed)
        form.reveal(self.typed, False)

    def refresh(self) -> None:
        """List the contrasts of the present model."""
        design = self._driver.design()
        if design is not self._listed[0]:
            self._listed = (design, {} if isinstance(design, str) else _choices(design))
        chosen, self._offered = self._chosen(design), dict(self._listed[1])
        if chosen is not None and chosen not in self._offered.values():
            are_several = isinstance(chosen, tuple) and not is_weights(chosen)
            self._offered["; ".join(map(str, chosen)) if are_several else str(chosen)] = chosen
        labels = [*self._offered, _OTHER] if self._offered else []
        is_typing = not self.typed.native.isHidden()
        shown = next((label for label, contrast in self._offered.items() if contrast == chosen), None)
        offer(self.choice, zip(labels, labels, strict=True), _OTHER if is_typing else shown)
        meaning = "" if isinstance(design, str) or is_typing else _meaning(design, chosen)
        self.meaning.setText(meaning)
        self._form.reveal(self.meaning, bool(meaning))

    def _chosen(self, design: Design | str) -> Any:
        if self._driver.settings.contrast is None and not isinstance(design, str):
            with suppress(InputError):
                return plan.planned_contrast(self._driver.analysis, design)
        return self._driver.settings.contrast

    def _on_choice(self, label: str) -> None:
        self._form.reveal(self.typed, label == _OTHER)
        if label == _OTHER:
            self.typed.native.setFocus()
        else:
            self._driver.change(contrast=self._offered[label])

    def _on_typed(self) -> None:
        design, text = self._driver.design(), self.typed.value.strip()
        if isinstance(design, str) or not text or self.typed.native.isHidden():
            return
        parts = tuple(part.strip() for part in text.split(";") if part.strip())
        contrast = text if design.can_estimate(text) or not parts else parts  # a group's name may hold a semicolon
        analysis = self._driver.analysis
        try:
            plan.resolve_contrasts(replace(analysis, settings=analysis.settings.update(contrast=contrast)), design)
        except InputError as error:
            self._driver.bar.say(str(error), "error")
            return
        self._form.reveal(self.typed, False)
        self._driver.change(contrast=contrast)
        self.refresh()


def _choices(design: Design) -> Choices:
    """Return the questions about several levels, then the usual contrasts, and then each plain pair reversed."""
    usual, reversed_pairs = {}, {}
    two_way = [term for term in design.questions.terms if len(term) == 2]
    interactions = {text for term in two_way for text in design.questions.interactions(*term)}
    for text in design.suggested_contrasts():
        comparison = design.contrast(text)
        label = f"Interaction: {text}" if text in interactions else text
        if comparison.factor is not None:
            sides = (comparison.higher, comparison.lower)
            first, second = (level_text(comparison.factor, side, design.factors, design.covariates) for side in sides)
            within = f" ({comparison.factor})" if len(design.factors) > 1 else ""
            label = " vs ".join(sides) + within
            reversed_pairs[" vs ".join(sides[::-1]) + within] = f"{second} - {first}"
        usual[label] = text
    return _several_levels(design) | usual | reversed_pairs


def _several_levels(design: Design) -> Choices:
    choices: Choices = {f"Does {text} differ?": text for text in design.level_tests()}
    for factor, levels in design.levels.items():
        if 2 < len(levels) <= _MOST_AT_ONCE:
            texts = tuple(filter(design.can_estimate, design.questions.against_baseline(factor)))
            if len(texts) > 1:
                choices[f"Each {factor} vs {levels[0]}"] = texts
    with suppress(InputError):
        if 1 < (count := len(design.all_pairs())) <= _MOST_AT_ONCE:
            choices[f"All {count} pairs"] = ALL_PAIRS
    return choices


def _meaning(design: Design, contrast: Any) -> str:
    if not isinstance(contrast, str):
        return ""
    if design.can_estimate(contrast):
        return design.contrast(contrast).meaning
    if asked_of_any(contrast) is not None:
        return "One test over all the levels, which finds a change at any of them."
    return ""
