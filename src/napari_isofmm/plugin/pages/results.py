"""The Results step: set the limits, and review each finding."""

from __future__ import annotations

import pandas as pd
from magicgui.widgets import FloatSpinBox, LineEdit
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QSplitter, QTabWidget

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.markers import check_markers
from napari_isofmm.analysis.review.changes import Finding, change_of
from napari_isofmm.analysis.review.findings import ADDED, LAPSED
from napari_isofmm.analysis.review.record import ACCEPTED, REJECTED
from napari_isofmm.analysis.state import ready
from napari_isofmm.analysis.steps.contrast import dye_notes
from napari_isofmm.errors import InputError
from napari_isofmm.plugin.dock.controls import (
    Form,
    Switch,
    button,
    column,
    drop_down,
    equip,
    fill,
    fold,
    note,
    offer,
    row,
)
from napari_isofmm.plugin.dock.driver import Driver
from napari_isofmm.plugin.editors.modelling.contrasts import ContrastPicker
from napari_isofmm.plugin.editors.reviewing.concerns import ConcernCards
from napari_isofmm.plugin.editors.reviewing.selection import Selection
from napari_isofmm.plugin.editors.reviewing.verdicts import Verdicts
from napari_isofmm.plugin.layers import display, scenes
from napari_isofmm.plugin.layers.captions import go_to_named_gel
from napari_isofmm.plugin.pages.fields import add_field
from napari_isofmm.plugin.pages.page import Page, count, figure_of
from napari_isofmm.plugin.views.findings import FINDING_HEADINGS, for_display, remark_on
from napari_isofmm.plugin.views.plots import Plot
from napari_isofmm.plugin.views.tables import FrameTable, fit_columns
from napari_isofmm.report.concerns import caveat
from napari_isofmm.report.figures.style import HIGHER, LOWER, NEUTRAL
from napari_isofmm.report.tables.results import withheld_regions

_VIEWS = {
    "Regions": (display.FINDINGS, "The regions on the mean gel."),
    "Contrast": (("contrast", *display.ANNOTATIONS), "The log2 fold change at every pixel."),
    "Probability": (("probability",), "The probability of a real change."),
    "Gels": (
        ("gels", "regions", *display.ANNOTATIONS),
        "The regions on each gel in turn: move the slider under the canvas.",
    ),
    "All four": (
        ("mean", "contrast", "probability", "regions"),
        "Mean, contrast, probability and regions side by side.",
    ),
}
_DETAILS = {
    "subject_values": (
        "By group",
        "Large dots are subjects and small ones their gels. Bars are 95 % intervals. Click a dot to see its gel.",
    ),
    "montage": (
        "On every gel",
        "The same place on every gel, on one scale, with the region outlined. Click one to see that gel.",
    ),
    "surface": ("3-D", "Each group's mean as a landscape, with the region coloured. Drag to turn it."),
}
_MOST_NAMED = 8
_LOWEST_FINDINGS = 310  # pixels for the table and the plot; under long concerns the page scrolls instead
_NOTHING_FOUND = "That is a result too. A smaller change or a higher FDR shows weaker evidence."
_HOW_TO_REVIEW = "A accepts, R rejects. Or click any place."
_FDR_TIP = "The share of the findings that you accept to be false. Lower is stricter."


class ResultsPage(Page):
    title = "Results"
    purpose = "See which regions differ, and check each one on the gels."
    steps = ("results", "review")
    action = "Find regions"

    def __init__(self, driver: Driver) -> None:
        super().__init__(driver)
        self._sides: set[str] = set()  # the groups that the columns were sized for
        self.concerns = ConcernCards(driver)
        self.concerns.gels_asked_for.connect(self._show_whole_gel)
        self._form = self._limits()
        self.view = Switch({name: tooltip for name, (_, tooltip) in _VIEWS.items()})
        self.view.changed.connect(lambda _: self.present())
        self.summary = note("", "plain")
        self.whole = button("Zoom out", "See all the regions.", lambda: scenes.fit_view(self.viewer))
        self.table = FrameTable(
            "Use the arrow keys, A to accept, R to reject and C to comment. Click a heading to sort. On the canvas, "
            "click any spot to see it, flagged or not."
        )
        self.table.row_chosen.connect(lambda index: self.session.select(index + 1))
        self.setFocusPolicy(Qt.FocusPolicy.ClickFocus)  # the keys work after a click anywhere on the page
        self.setFocusProxy(self.table)
        self.verdicts = Verdicts(driver, self)
        self.verdicts.judged.connect(self._select_next)
        self.verdicts.done_typing.connect(self.table.setFocus)
        self.plots = {name: Plot(self.viewer) for name in _DETAILS}
        self.tabs = QTabWidget()
        for name, (title, tooltip) in _DETAILS.items():
            self.tabs.setTabToolTip(self.tabs.addTab(equip(self.plots[name], tooltip), title), tooltip)
            self.plots[name].gels_chosen.connect(self._show_next_gel)
        self._split = split = QSplitter(Qt.Orientation.Vertical)
        split.setChildrenCollapsible(False)
        split.addWidget(column(self.table, self.verdicts))
        split.addWidget(self.tabs)
        split.setSizes([190, 210])
        self.add(self.concerns, self._form, self.view, row(self.summary, self.whole, wide_first=True))
        self.add(split, stretch=1)
        advanced = Form()
        self.count = add_field(self, advanced, "count")
        self._advanced = fold("Advanced", advanced)
        self.add(self._advanced)
        self.selection = Selection(driver, self)
        self.selection.changed.connect(self._show_selection)
        self.selection.clicked.connect(self.take_keys)
        self.selection.canvas_needed.connect(self.reclaim)

    @property
    def analysis(self) -> Analysis:
        """The present analysis, as the contrast on show sees it."""
        return self.session.shown or self.driver.analysis

    def _limits(self) -> Form:
        form = Form()
        self.contrast = ContrastPicker(self.driver, form)
        self.comparison = form.add("Show", drop_down(), "The contrast to look at. A finding has one number in all.")
        self.comparison.changed.connect(self.session.show_comparison)
        self.fold_change = self.bind("fold_change", FloatSpinBox(value=2, min=1.01, max=100, step=0.01))
        self.fold_change.native.setSingleStep(0.1)
        self.fold_change.native.setSuffix("-fold")
        self.delta = LineEdit(name="delta")
        self.delta.native.setPlaceholderText("a difference")
        self.delta.native.editingFinished.connect(self._on_delta)
        self.fdr = self.bind("fdr", FloatSpinBox(value=0.5, min=0.001, max=0.5, step=0.001))
        self.fdr.native.setSingleStep(0.01)
        smallest = "The smallest change that matters to you, up or down."
        equip(self.fold_change, smallest)
        equip(self.delta, f"{smallest} It is in the units of your data.")
        caption = equip(QLabel(" FDR"), _FDR_TIP)
        form.add("At least", row(self.fold_change, self.delta, caption, equip(self.fdr, _FDR_TIP)), smallest)
        return form

    def blocker(self) -> str:
        if self.driver.needs_delta():
            return "These values are not log2, so fold changes do not apply. Type the smallest difference that matters."
        try:
            check_markers(self.driver.settings)
        except InputError as error:
            return str(error)
        return ""

    def caution(self) -> str:
        dyes = [] if self.analysis.regions is None else dye_notes(self.analysis, self.analysis.regions.comparison)
        return " ".join(filter(None, (*dyes, self._saturation())))

    def _saturation(self) -> str:
        findings = self.analysis.findings
        if findings is None or "saturated" not in findings:
            return ""
        numbers = findings["pick"][findings["saturated"].fillna(False)].tolist()
        if not numbers:
            return ""
        if len(numbers) == 1:
            return f"Region {numbers[0]} overlaps saturated pixels, so its fold change cannot be trusted."
        named = ", ".join(map(str, numbers[:_MOST_NAMED]))
        if len(numbers) > _MOST_NAMED:
            named += f" and {len(numbers) - _MOST_NAMED} more"
        return f"Regions {named} overlap saturated pixels, so their fold changes cannot be trusted."

    def refresh(self) -> None:
        analysis, settings = self.analysis, self.driver.settings
        self.concerns.refresh()
        self._split.setMinimumHeight(_LOWEST_FINDINGS if analysis.raised else 0)
        self.contrast.refresh()
        comparisons = self.driver.analysis.comparisons
        self._form.reveal(self.comparison, len(comparisons) > 1)
        if analysis.regions is not None:
            choices = [(f"{text}: {count(len(regions), 'region')}", text) for text, regions in comparisons.items()]
            offer(self.comparison, choices, analysis.regions.comparison.text)
        self._advanced.setVisible(analysis.prepared is None or analysis.prepared.kind == "gel")
        by_delta = settings.delta is not None or (analysis.loaded is not None and not plan.is_log2(analysis))
        self.fold_change.native.setVisible(not by_delta)
        self.delta.native.setVisible(by_delta)
        fill(self.delta, "" if settings.delta is None else f"{settings.delta:g}")
        has_canvas = analysis.regions is not None and analysis.regions.labels.ndim > 1
        self.view.setEnabled(has_canvas)
        self.whole.setEnabled(has_canvas)
        noun = "gel" if analysis.loaded is None else analysis.loaded.kind
        self.view.buttons["Gels"].setText("Gels" if noun == "gel" else "Images")
        self.tabs.setTabText(1, f"On every {noun}")
        self.tabs.setTabVisible(2, analysis.regions is None or has_canvas)
        is_being_reviewed = analysis.regions is not None and analysis.findings is None  # over in a moment
        if analysis.findings is not self.selection.findings and not is_being_reviewed:
            self._fill(analysis.findings)
        if analysis.findings is not None:
            self.summary.setText(_headline(analysis))

    def _fill(self, findings: pd.DataFrame | None) -> None:
        if findings is None:
            self.summary.setText(
                "No results yet." if "results" not in self.driver.reached else "Out of date: run again."
            )
            self.table.set_frame(pd.DataFrame())
        else:
            colours = [_colour_of(finding) for finding in findings.to_dict("records")]
            scrolled = self.table.verticalScrollBar().value()
            self.table.set_frame(
                for_display(self.analysis),
                FINDING_HEADINGS,
                lambda index, name: colours[index] if name in ("fold_change", "effect") else None,
            )
            self.table.verticalScrollBar().setValue(scrolled)
            if len(findings) and (sides := set(findings["higher_in"])) != self._sides:
                self._sides = sides
                fit_columns(self.table)
        self.selection.follow(findings)

    def _select_next(self) -> None:
        """Go down the table as it is sorted."""
        following = self.table.currentIndex().row() + 1
        if following < len(self.table.frame):
            self.table.selectRow(following)

    def take_keys(self) -> None:
        self.table.setFocus()

    def leave(self) -> None:
        self.verdicts.flush()

    def present(self) -> None:
        roles = _VIEWS[self.view.value][0]
        if self.analysis.regions is None:
            self.display.scene(["contrast"] if self.analysis.contrast is not None else ["mean"])
        elif self.view.value == "All four":
            self.display.grid(roles)
        else:
            self.display.scene((*roles, "selected") if self.selection.finding is not None else roles)
            self.selection.mark()

    def _show_next_gel(self, names: tuple[str, ...]) -> None:
        """Show the first of these gels, or the one after the gel on show."""
        if len(ready(self.analysis.loaded).shape) == 1:  # curves share one picture
            return
        after = None if self.view.value == "Gels" else -1
        self.view.set("Gels")
        if self.analysis.regions is None:
            self.display.scene(["gels"])
        else:
            self.present()
        go_to_named_gel(self.session, names, after=after)

    def _show_whole_gel(self, names: tuple[str, ...]) -> None:
        self._show_next_gel(names)
        scenes.fit_view(self.viewer)

    def _on_delta(self) -> None:
        text = self.delta.value.strip()
        self.delta.native.setModified(False)
        try:
            self.driver.change(delta=float(text.replace(",", ".")) if text else None)
        except ValueError:
            self.driver.bar.say(f"'{text}' is not a number. Type a value such as 0.5.", "error")

    def _show_selection(self) -> None:
        analysis, finding, pointed = self.analysis, self.selection.finding, self.selection.pointed
        self.table.choose(self.session.selected - 1 if finding is not None and pointed is None else None)
        self.verdicts.show_finding(finding, "" if pointed is None else remark_on(analysis, pointed))
        nothing = analysis.regions is not None and not len(analysis.regions.table)
        hint = (caveat(analysis, found=False) or _NOTHING_FOUND) if nothing else ""
        for name, plot in self.plots.items():
            if finding is not None:
                plot.draw(figure_of("region_figures", name, analysis, finding))
            else:
                plot.clear(hint)


def _colour_of(finding: Finding) -> str:
    if not finding["region"]:
        return NEUTRAL
    return HIGHER if change_of(finding).rises else LOWER


def _headline(analysis: Analysis) -> str:
    rising = ready(analysis.regions).table["effect"].to_numpy() > 0
    if len(rising):
        text = f"{count(len(rising), 'region')}: {rising.sum()} up, {(~rising).sum()} down"
        text += " (provisional)" if analysis.raised else ""
    else:
        text = "Inconclusive: see the concerns above." if analysis.raised else "No region passes these limits."
    findings = ready(analysis.findings)
    counts = {verdict: (findings["verdict"] == verdict).sum() for verdict in (ACCEPTED, REJECTED)}
    counts |= {status: (findings["status"] == status).sum() for status in (ADDED, LAPSED)}
    if any(counts.values()):
        text += "\n" + ", ".join(f"{number:,} {word}" for word, number in counts.items() if number)
    elif len(findings) and not analysis.raised:
        text += f"\n{_HOW_TO_REVIEW}"
    if (withheld := withheld_regions(analysis)) is not None:
        text += f"\n{len(withheld):,} withheld, which a bias can explain"
    return text
