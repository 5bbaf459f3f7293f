"""Build the model from drop-downs, with its formula in sight and open to editing."""

from __future__ import annotations

from contextlib import suppress

import pandas as pd
from magicgui.widgets import LineEdit

from napari_isofmm.analysis import plan
from napari_isofmm.errors import InputError
from napari_isofmm.fmm.design.formula import parse_formula, quote
from napari_isofmm.fmm.design.suggestion.reading import likely_group, likely_subject, suggest_formula
from napari_isofmm.plugin.dock.controls import Form, drop_down, equip, fill, offer, row
from napari_isofmm.plugin.dock.driver import Driver

_ADJUST, _INTERACT, _BATCH = "+", "*", "|"
_ROLES = (("adjust for it", _ADJUST), ("with interaction", _INTERACT), ("a random batch", _BATCH))
_ZERO = "\0"  # no column is called this
_RESTARTING = ", numbered anew in each group"


class FormulaBuilder:
    """Adds the model's rows to a form. The drop-downs write the formula, and follow one that is typed."""

    def __init__(self, driver: Driver, form: Form) -> None:
        self._driver = driver
        self._groupings: dict[str, tuple[str, str]] = {}  # as written in the formula: the label and the column
        self.group = form.add("Compare", drop_down(), "The column that divides the gels into groups, or a dose.")
        self.subject = form.add(
            "Subject",
            drop_down(),
            "The column that says which gels come from the same animal or patient. Without it, repeats would be "
            "counted as independent, which gives false discoveries.",
        )
        second = "A second column that may matter, such as sex, age or the day of the run."
        self.extra = equip(drop_down(), second)
        self.role = equip(
            drop_down(_ROLES),
            "Adjust: remove its effect. Interaction: let the groups differ in another way at each of its levels. "
            "Random batch: it has many levels that are of no interest themselves.",
        )
        form.add("Also", row(self.extra, self.role), second)
        self.formula = form.add("Formula", LineEdit(), "The model as in lme4. Edit it for designs beyond the lists.")
        for box in (self.group, self.subject, self.extra, self.role):
            box.changed.connect(self._compose)
        self.formula.native.editingFinished.connect(self._on_typed)

    def refresh(self) -> None:
        """Show the present model."""
        samples, design = self._samples(), self._driver.design()
        text = self._driver.settings.model or ("" if isinstance(design, str) else design.formula)
        group, subject, extra, role = _parts(text, samples)
        self._groupings = {
            grouping: (label, name)
            for name in samples
            if name not in ("file", group)
            for grouping, label in _groupings(samples, name, group).items()
        }
        written = [grouping for grouping, (_, name) in self._groupings.items() if name == subject]
        restarts = _restarts(text, samples, group, subject)
        columns = [(name, name) for name in samples if name != "file"]
        analysis, is_mean = self._driver.analysis, text.partition("+")[0].strip() == "1" and not group
        # Raw intensities are all above zero.
        has_zero = is_mean or (analysis.loaded is not None and plan.raw_kind(analysis) == "image")
        choices = [("Choose a column", "")] * (not group and not is_mean) + columns
        offer(self.group, choices + [("The mean against zero", _ZERO)] * has_zero, _ZERO if is_mean else group)
        subjects = [(label, grouping) for grouping, (label, _) in self._groupings.items()]
        offer(self.subject, [("None: there are no repeats", ""), *subjects], written[-restarts] if written else "")
        others = [each for each in columns if each[0] not in (group, subject)]
        offer(self.extra, [("Nothing else", ""), *others], extra)
        offer(self.role, _ROLES, role)
        self.role.enabled = bool(extra)
        self.extra.enabled = not is_mean or bool(extra)
        fill(self.formula, text)

    def _samples(self) -> pd.DataFrame:
        with suppress(InputError):
            return plan.planned_samples(self._driver.analysis).rename(columns=str)
        return pd.DataFrame()

    def _compose(self) -> None:
        samples, group, role = self._samples(), self.group.value, self.role.value
        if not group:
            return
        label, subject = self._groupings.get(self.subject.value, ("", ""))
        subject = "" if subject == group else subject
        extra = "" if self.extra.value in (group, subject) else self.extra.value
        group = "" if group == _ZERO else group
        formula = _term(samples, group) if group else "1"
        if extra and role != _BATCH and group:
            formula += f" {role} {_term(samples, extra)}"
        if subject:
            formula += f" + (1 | {list(_groupings(samples, subject, group))[-label.endswith(_RESTARTING)]})"
        if extra and role == _BATCH:
            formula += f" + (1 | {quote(extra)})"
        self.formula.native.setModified(False)
        self._driver.change(model=formula)

    def _on_typed(self) -> None:
        design, text = self._driver.design(), self.formula.value.strip()
        self.formula.native.setModified(False)
        if isinstance(design, str) or text != design.formula:
            self._driver.change(model=text or None)
            self.refresh()


def _term(samples: pd.DataFrame, column: str) -> str:
    """Write a column as the suggested model would: a few repeated numbers are labels, not a quantity."""
    with suppress(InputError):
        return suggest_formula(samples[[column]])
    return quote(column)


def _groupings(samples: pd.DataFrame, subject: str, group: str) -> dict[str, str]:
    """Return how a subject column can be written, with labels. One that spans groups can be read in two ways."""
    if not group or len(cells := samples.groupby([subject, group]).size()) <= samples[subject].nunique():
        return {quote(subject): subject}
    same = f"{quote(subject)} / {quote(group)}" if cells.max() > 1 else quote(subject)  # as the suggested model does
    return {same: subject, f"{quote(group)}:{quote(subject)}": subject + _RESTARTING}


def _restarts(text: str, samples: pd.DataFrame, group: str, subject: str) -> bool:
    with suppress(InputError):
        groupings = [term.grouping for term in parse_formula(text, samples.columns).random]
        return (group, subject) in groupings and (subject,) not in groupings
    return False


def _parts(text: str, samples: pd.DataFrame) -> tuple[str, str, str, str]:
    """Return the group, subject, further column and its role, as far as a formula has them."""
    try:
        formula = parse_formula(text, samples.columns)
    except InputError:
        return likely_group(samples) or "", likely_subject(samples) or "", "", _ADJUST
    fixed = list(dict.fromkeys(name for term in formula.fixed for name in term))
    units = ([name for name in term.grouping if name not in fixed] for term in formula.random)
    random = list(dict.fromkeys(names[-1] for names in units if names))
    group, subject = next(iter(fixed), ""), next(iter(random), "")
    if len(fixed) > 1:
        return group, subject, fixed[1], _INTERACT if any(len(term) > 1 for term in formula.fixed) else _ADJUST
    return (group, subject, random[1], _BATCH) if len(random) > 1 else (group, subject, "", _ADJUST)
