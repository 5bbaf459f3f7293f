"""The Model step: say what is compared, fit it, and check the fit."""

from __future__ import annotations

import functools

import pandas as pd
from magicgui.widgets import FloatSpinBox

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.state import ready
from napari_isofmm.errors import InputError
from napari_isofmm.fmm.design.columns import is_numeric
from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.fmm.design.suggestion.reading import likely_group, likely_subject, read_structure
from napari_isofmm.fmm.design.suggestion.sentence import design_sentence, unused_columns
from napari_isofmm.inference.methods import METHOD_OPTIONS, METHODS
from napari_isofmm.plugin.dock.controls import Form, drop_down, fold, note, offer, restyle, tell
from napari_isofmm.plugin.dock.driver import Driver
from napari_isofmm.plugin.editors.modelling.contrasts import ContrastPicker
from napari_isofmm.plugin.editors.modelling.fit_checks import PANEL_ROLES, FitChecks
from napari_isofmm.plugin.editors.modelling.formula import FormulaBuilder
from napari_isofmm.plugin.editors.modelling.open_question import QuestionAsker
from napari_isofmm.plugin.pages.fields import add_field, add_other_fields
from napari_isofmm.plugin.pages.page import NOTHING_LOADED, Page

_NO_GROUPS = "There is nothing to compare yet. Type each {}'s group in the Load step's table: two groups or more."
_OR_ZERO = " Or compare their mean with zero, under Compare in the Model step."
_ONLY_COVARIATES = "The sheet has no groups. In the Model step, choose a covariate under Compare"
_USUAL_ENERGY = 0.975


class ModelPage(Page):
    title = "Model"
    purpose = "Say which groups to compare, and which gels are repeats of one subject."
    steps = ("model", "contrast")
    action = "Fit"
    own_layers = PANEL_ROLES

    def __init__(self, driver: Driver) -> None:
        super().__init__(driver)
        self._form, self._advanced = Form(), Form()
        self._described: tuple[Design | None, list[str]] = (None, [])
        self.asker = QuestionAsker(driver, self._form)
        self.builder = FormulaBuilder(driver, self._form)
        self.contrast = ContrastPicker(driver, self._form)
        self.batches = add_field(self, self._form, "allow_for_batches")
        self.method = add_field(self, self._form, "method")
        self.dige = add_field(self, self._form, "dige")
        self.standard = self._form.add("Standard", drop_down(), "The dye that carries the internal standard.")
        self.standard.changed.connect(lambda dye: driver.change(standard=dye or None))
        self._add_advanced()
        self.summary = note("", "card")
        self.checks = FitChecks(driver, self.present)
        self.add(self._form, self.summary, fold("Advanced", self._advanced))
        self.add(fold("Check the fit", self.checks, "The compression plot, diagnostics and a virtual gel."))
        self.add_slack()

    def _add_advanced(self) -> None:
        add = self._advanced.add
        self._fields = add_other_fields(self, self._advanced)
        energy = self._fields["energy"]
        energy.native.valueChanged.connect(functools.partial(_skip_low_shares, energy))
        self._strata = {
            name: add(label, drop_down(), f"Let the variation between {between} differ between this column's levels.")
            for name, label, between in (
                ("residual_by", "Gel variance by", "gels"),
                ("random_by", "Subject variance by", "subjects"),
            )
        }
        for name, box in self._strata.items():
            box.changed.connect(functools.partial(self._set_stratum, name))

    def _set_stratum(self, name: str, column: str) -> None:
        self.driver.change(**{name: column or None})

    def blocker(self) -> str:
        design = self.driver.design()
        if self.analysis.loaded is None:
            return NOTHING_LOADED
        if isinstance(design, str):
            noun = self.analysis.loaded.kind
            if self.needs_groups():
                return _NO_GROUPS.format(noun) + (_OR_ZERO if noun == "image" else "")
            if self._lacks_groups():
                return _ONLY_COVARIATES + (", or the mean against zero (formula 1)." if self.kind == "image" else ".")
            return design
        if self.analysis.contrast is not None:
            return ""
        try:
            plan.resolve_contrasts(self.analysis, design)
        except InputError as error:
            return str(error)
        return ""

    def needs_groups(self) -> bool:
        """Whether the sheet must be filled in before there is anything to choose here."""
        return self._lacks_groups() and not has_covariates(plan.edited_samples(self.analysis).rename(columns=str))

    def _lacks_groups(self) -> bool:
        if self.analysis.loaded is None or self.driver.settings.model is not None:
            return False
        return likely_group(plan.edited_samples(self.analysis).rename(columns=str)) is None

    def caution(self) -> str:
        design, model = self.driver.design(), self.analysis.model
        warning = None if model is None or model.diagnostics is None else model.diagnostics.warning
        notes = () if isinstance(design, str) else design.notes
        return " ".join(filter(None, (*notes, warning)))

    def refresh(self) -> None:
        analysis, settings, design = self.analysis, self.driver.settings, self.driver.design()
        self.asker.refresh()
        self.builder.refresh()
        self.contrast.refresh()
        samples = {} if analysis.loaded is None else plan.edited_samples(analysis).rename(columns=str)
        for name, box in self._strata.items():
            columns = [(column, column) for column in samples if column != "file"]
            offer(box, [("The same for all", ""), *columns], getattr(settings, name) or "")
        dyes = [
            str(dye) for name in samples if name.strip().casefold() == "dye" for dye in samples[name].dropna().unique()
        ]
        known = dict.fromkeys([*dyes, *filter(None, [settings.standard])])
        offer(self.standard, [("Automatic", ""), *((dye, dye) for dye in known)], settings.standard or "")
        self._form.reveal(self.dige, self.kind == "gel")
        self._form.reveal(self.standard, bool(known) and settings.dige != "off")
        for name in METHOD_OPTIONS:
            self._advanced.reveal(self._fields[name], name in METHODS[settings.method].options)
        tell(self.summary, "" if isinstance(design, str) else "\n".join(self._summary(design)))
        restyle(self.summary, "warning" if self.caution() else "card")
        self.checks.refresh()

    def _summary(self, planned: Design) -> list[str]:
        """Say the design back, with the columns that it leaves out and any remarks on it."""
        analysis = self.analysis
        design = planned if analysis.model is None else analysis.model.design
        remarks = planned.notes if analysis.model is None else analysis.model.notes
        if design is not self._described[0]:
            structure = read_structure(design.samples)
            unused = "" if structure is None or analysis.settings.model else unused_columns(design, structure)
            self._described = design, [design_sentence(design, ready(analysis.loaded).kind), unused]
        return [line for line in (*self._described[1], *remarks) if line]

    def present(self) -> None:
        if not self.checks.present():
            self.display.scene(["contrast"] if self.analysis.contrast is not None else ["mean"])

    def leave(self) -> None:
        self.checks.leave()


def has_covariates(samples: pd.DataFrame) -> bool:
    """Whether a sheet holds a quantity that could be tested, and no column that waits to be filled in."""
    others = [name for name in samples if name not in ("file", "page", "row", likely_subject(samples))]
    is_filled = all(samples[name].notna().any() for name in others)
    return is_filled and any(is_numeric(samples, name) and samples[name].nunique() > 1 for name in others)


def _skip_low_shares(energy: FloatSpinBox, value: float) -> None:
    """One step up from "All" should land on a usable share, not on 0.001."""
    if value == energy.step:
        energy.value = _USUAL_ENERGY
