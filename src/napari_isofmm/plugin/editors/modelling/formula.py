"""Build the model from drop-downs, with its formula in sight and open to editing."""

from __future__ import annotations

from contextlib import suppress

import pandas as pd
from magicgui.widgets import LineEdit

from napari_isofmm.analysis import plan
from napari_isofmm.errors import InputError
from napari_isofmm.fmm.design.formula import parse_formula, quote
from napari_isofmm.fmm.design.suggestion.partitions import Column
from napari_isofmm.fmm.design.suggestion.reading import as_quantity, likely_group, likely_subject
from napari_isofmm.fmm.design.suggestion.structure import Structure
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
        self._subjects: dict[str, tuple[str, bool]] = {}  # by label: the column, and whether its numbers restart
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
        samples, text, analysis = self._samples(), self._shown_formula(), self._driver.analysis
        group, subject, extra, role = _parts(text, samples)
        columns = [(name, name) for name in samples if name != "file"]

        is_mean = text.partition("+")[0].strip() == "1" and not group
        choices = columns if group or is_mean else [("Choose a column", ""), *columns]
        # Raw intensities are all above zero, so only other values can be compared with it.
        if is_mean or (analysis.loaded is not None and plan.raw_kind(analysis) == "image"):
            choices = [*choices, ("The mean against zero", _ZERO)]
        offer(self.group, choices, _ZERO if is_mean else group)

        self._subjects = {}
        for name in samples.columns.difference(["file", group], sort=False):
            self._subjects[name] = (name, False)
            if group and not Column.of(samples, name).is_nested_in(Column.of(samples, group)):
                self._subjects[name + _RESTARTING] = (name, True)
        chosen = subject + _RESTARTING if _restarts(text, samples, group, subject) else subject
        subjects = [("None: there are no repeats", ""), *((label, label) for label in self._subjects)]
        offer(self.subject, subjects, chosen if chosen in self._subjects else subject)

        others = [each for each in columns if each[0] not in (group, subject)]
        offer(self.extra, [("Nothing else", ""), *others], extra)
        offer(self.role, _ROLES, role)
        self.role.enabled = bool(extra)
        self.extra.enabled = not is_mean or bool(extra)
        fill(self.formula, text)

    def _shown_formula(self) -> str:
        """Return the model that was given, or else the suggestion, as the images settled it if it has been fitted."""
        design = self._driver.design()
        planned = "" if isinstance(design, str) else design.formula
        return self._driver.settings.model or self._driver.analysis.asked or planned

    def _samples(self) -> pd.DataFrame:
        with suppress(InputError):
            return plan.planned_samples(self._driver.analysis).rename(columns=str)
        return pd.DataFrame()

    def _compose(self) -> None:
        samples, group, role = self._samples(), self.group.value, self.role.value
        if not group:
            return
        subject, restarts = self._subjects.get(self.subject.value, ("", False))
        subject = "" if subject == group else subject
        extra = "" if self.extra.value in (group, subject) else self.extra.value
        fixed = [] if group == _ZERO else [group]
        if fixed and extra and role != _BATCH:
            fixed.append(extra)
        formula = f" {role} ".join(_term(samples, name) for name in fixed) or "1"
        if subject:
            formula += f" + {_subject_term(samples, subject, fixed, restarts)}"
        if extra and role == _BATCH:
            formula += f" + (1 | {quote(extra)})"
        self.formula.native.setModified(False)
        self._driver.change(model=formula)

    def _on_typed(self) -> None:
        text = self.formula.value.strip()
        self.formula.native.setModified(False)
        if isinstance(self._driver.design(), str) or text != self._shown_formula():
            self._driver.change(model=text or None)
            self.refresh()


def _term(samples: pd.DataFrame, name: str) -> str:
    """Write a column as the suggested model would: a few repeated numbers are labels, not a quantity."""
    column = Column.of(samples, name)
    return Structure((column,), quantities=as_quantity(column)).formula


def _subject_term(samples: pd.DataFrame, name: str, fixed: list[str], restarts: bool) -> str:
    """Write the subject as the suggested model would. If it `restarts`, it does so in the first of `fixed`."""
    factors = tuple(Column.of(samples, each) for each in fixed)
    subject, restarts_in = Column.of(samples, name), factors[:1] if restarts else ()
    terms = Structure(factors, subject=subject, restarts_in=restarts_in).random_terms
    grouping = ":".join(quote(each.name) for each in (*restarts_in, subject))
    return terms[0] if terms else f"(1 | {grouping})"


def _restarts(text: str, samples: pd.DataFrame, group: str, subject: str) -> bool:
    """Whether the formula numbers its subjects anew in each group."""
    with suppress(InputError):
        groupings = [term.grouping for term in parse_formula(text, samples.columns).random]
        with_subject = [grouping for grouping in groupings if subject in grouping]
        return bool(with_subject) and all(group in grouping for grouping in with_subject)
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
