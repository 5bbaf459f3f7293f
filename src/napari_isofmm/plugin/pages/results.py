"""The Results step: set the limits, and check each finding by eye."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from magicgui.widgets import FloatSpinBox, LineEdit
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QSplitter, QTabWidget

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.markers import check_markers
from napari_isofmm.analysis.state import ready
from napari_isofmm.analysis.steps.contrast import dye_notes
from napari_isofmm.errors import InputError
from napari_isofmm.inference.regions import AXES, Regions
from napari_isofmm.plugin.dock.controls import Form, Switch, button, equip, fill, note, row
from napari_isofmm.plugin.dock.driver import Driver
from napari_isofmm.plugin.dock.listening import listen
from napari_isofmm.plugin.editors.concerns import ConcernCards
from napari_isofmm.plugin.editors.contrasts import ContrastPicker
from napari_isofmm.plugin.layers import canvas, display, pointing, scenes, specs
from napari_isofmm.plugin.layers.backlog import backlog_of
from napari_isofmm.plugin.layers.captions import current_gel, go_to_gel
from napari_isofmm.plugin.pages.page import Page, count, figure_of
from napari_isofmm.plugin.views.plots import Plot
from napari_isofmm.plugin.views.tables import HEADINGS, FrameTable, fit_columns
from napari_isofmm.report.concerns import caveat
from napari_isofmm.report.figures.style import HIGHER, LOWER
from napari_isofmm.report.tables.results import withheld_regions

_VIEWS = {
    "Regions": (display.FINDINGS, "The regions on the mean gel."),
    "Contrast": (("contrast", "numbers"), "The log2 fold change at every pixel."),
    "Probability": (("probability",), "The probability, at every pixel, of a change beyond your limit."),
    "Gels": (("gels", "regions", "numbers"), "The regions on each gel in turn: move the slider under the canvas."),
    "All four": (
        ("mean", "contrast", "probability", "regions"),
        "Mean, contrast, probability and regions side by side.",
    ),
}
_DETAILS = {
    "subject_values": ("By group", "Large dots are subjects and small ones their gels. Bars are 95 % intervals."),
    "montage": ("On every gel", "The same place on every gel, on one scale, with the region outlined."),
    "surface": ("3-D", "Each group's mean as a landscape, with the region coloured. Drag to turn it."),
}
_FIRST_COLUMNS = (
    "region",
    "fold_change",
    "effect",
    "interval",
    "higher_in",
    "saturated",
    "m/z",
    "location",
    "pI",
    "mw_kda",
    "t_test",
)
_LEFT_TO_THE_EXPORT = ("fold_low", "fold_high", "effect_low", "effect_high", "spot_distance", "found_by")
_MOST_NAMED = 8
_LOWEST_FINDINGS = 280  # pixels for the table and the plot; under long concerns the page scrolls instead
_NOTHING_FOUND = "That is a result too. A smaller change or a higher FDR shows weaker evidence."
_FDR_TIP = "The share of the flagged area that you accept to be false. Lower is stricter."


class ResultsPage(Page):
    title = "Results"
    purpose = "See which regions differ, and check each one on the gels."
    steps = ("results", "review")
    action = "Find regions"

    def __init__(self, driver: Driver) -> None:
        super().__init__(driver)
        self._shown: Regions | object | None = ()
        self._place: tuple[int, ...] | None = None  # the selected region's peak, in the uncropped frame
        self._sides: set[str] = set()  # the groups that the columns were sized for
        self.concerns = ConcernCards(driver)
        self.concerns.gels_asked_for.connect(self._show_next_gel)
        self._form = self._limits()
        self.view = Switch({name: tooltip for name, (_, tooltip) in _VIEWS.items()})
        self.view.changed.connect(lambda _: self.present())
        self.summary = note("", "plain")
        self.whole = button("Zoom out", "See all the regions.", lambda: scenes.fit_view(self.viewer))
        self.table = FrameTable(
            "Click a region, here or on the canvas, or use the arrow keys. Click a heading to sort."
        )
        self.table.row_chosen.connect(lambda index: self.session.select(index + 1))
        self.plots = {name: Plot(self.viewer) for name in _DETAILS}
        self.tabs = QTabWidget()
        for name, (title, tooltip) in _DETAILS.items():
            self.tabs.setTabToolTip(self.tabs.addTab(equip(self.plots[name], tooltip), title), tooltip)
        self._split = split = QSplitter(Qt.Orientation.Vertical)
        split.setChildrenCollapsible(False)
        split.addWidget(self.table)
        split.addWidget(self.tabs)
        split.setSizes([160, 230])
        self.add(self.concerns, self._form, self.view, row(self.summary, self.whole, wide_first=True))
        self.add(split, stretch=1)
        self.clicks = pointing.Clicks(self, self.viewer, "regions", self._on_click)
        listen(self, self.session.selection, self._on_selection)
        listen(self, self.viewer.layers.events, self._on_layer_event)

    def _limits(self) -> Form:
        form = Form()
        self.contrast = ContrastPicker(self.driver, form)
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
        regions = self.analysis.regions
        if regions is None or "saturated" not in regions.table:
            return ""
        numbers = regions.table["region"][regions.table["saturated"]].tolist()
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
        if analysis.regions is not self._shown:
            self._shown = analysis.regions
            self._fill(analysis.regions)
        if analysis.regions is not None:
            self.summary.setText(_headline(analysis))

    def _fill(self, regions: Regions | None) -> None:
        if regions is None:
            self.summary.setText(
                "No results yet." if "results" not in self.driver.reached else "Out of date: run again."
            )
            self.table.set_frame(pd.DataFrame())
        else:
            rising = regions.table["effect"].to_numpy() > 0
            self.table.set_frame(
                _for_display(regions.table),
                HEADINGS,
                lambda index, name: (HIGHER if rising[index] else LOWER) if name == "higher_in" else None,
            )
            if len(regions) and (sides := set(regions.table["higher_in"])) != self._sides:
                self._sides = sides
                fit_columns(self.table)
        self.session.select(self._same_place(regions), announce=False)
        self._show_selection()

    def _same_place(self, regions: Regions | None) -> int:
        """Regions are numbered anew at every change, so the selection follows the place. The first stands in."""
        study = self.analysis.study
        if regions is None or study is None or not len(regions.table):
            return 0
        if self._place is not None and len(self._place) == len(study.shape):
            at = np.subtract(self._place, study.origin)
            if ((at >= 0) & (at < study.shape)).all() and regions.labels[tuple(at)]:
                return int(regions.labels[tuple(at)])
        return 1

    def present(self) -> None:
        roles = _VIEWS[self.view.value][0]
        if self.analysis.regions is None:
            self.display.scene(["contrast"] if self.analysis.contrast is not None else ["mean"])
        elif self.view.value == "All four":
            self.display.grid(roles)
        else:
            self.display.scene((*roles, "selected") if self._finding() is not None else roles)
            self._mark_selection()

    def _show_next_gel(self, names: tuple[str, ...]) -> None:
        """Show the first of these gels, or the one after the gel on show."""
        gels = [gel for gel, name in enumerate(ready(self.analysis.loaded).names) if name in names]
        if not gels:
            return
        shown = current_gel(self.viewer) if self.view.value == "Gels" else -1
        self.view.set("Gels")
        if self.analysis.regions is None:
            self.display.scene(["gels"])
        else:
            self.present()
        go_to_gel(self.viewer, next((gel for gel in gels if gel > shown), gels[0]))
        scenes.fit_view(self.viewer)

    def _on_delta(self) -> None:
        text = self.delta.value.strip()
        self.delta.native.setModified(False)
        try:
            self.driver.change(delta=float(text.replace(",", ".")) if text else None)
        except ValueError:
            self.driver.bar.say(f"'{text}' is not a number. Type a value such as 0.5.", "error")

    def _on_click(self, layer: Any, position: np.ndarray, reach: float) -> None:
        if not self.display.disturbed and (region := pointing.nearest_label(layer.data, position, reach)):
            self.session.select(region)

    def _on_layer_event(self, event: Any) -> None:
        """napari's own features table selects a region through the layer."""
        layer = event.sources[0]
        is_ours = event.type == "selected_label" and canvas.role_of(layer) == "regions"
        if is_ours and not canvas.is_being_written(layer) and layer.selected_label != self.session.selected:
            self.session.select(layer.selected_label)

    def _on_selection(self, region: int) -> None:
        finding, study = self._finding(), self.analysis.study
        self._show_selection()
        if finding is None or study is None:
            return
        peak = finding[list(AXES[len(study.shape)])].to_numpy(int)
        self._place = tuple(peak + study.origin)
        if len(peak) > 1:
            self.display.draw(["regions"])
            self.reclaim()
            if (labels := canvas.find(self.viewer, "regions")) is not None:
                labels.selected_label = region
                pointing.zoom_to(self.viewer, labels, peak, math.sqrt(finding["area"]))

    def _finding(self) -> pd.Series | None:
        regions, selected = self.analysis.regions, self.session.selected
        return regions.table.iloc[selected - 1] if regions is not None and 0 < selected <= len(regions.table) else None

    def _show_selection(self) -> None:
        analysis, region = self.analysis, self.session.selected
        has_finding = self._finding() is not None
        self.table.choose(region - 1 if has_finding else None)
        nothing = analysis.regions is not None and not len(analysis.regions.table)
        hint = (caveat(analysis, found=False) or _NOTHING_FOUND) if nothing else ""
        for name, plot in self.plots.items():
            if has_finding:
                plot.draw(figure_of("region_figures", name, analysis, region))
            else:
                plot.clear(hint)
        self._mark_selection()

    def _mark_selection(self) -> None:
        if canvas.find(self.viewer, "selected") is None:
            backlog_of(self.viewer).add("ring", self._draw_ring)
        else:
            self._draw_ring()

    def _draw_ring(self) -> None:
        if self.isVisibleTo(self.window()):
            with self.display.drawing("selected"):
                self._place_ring()

    def _place_ring(self) -> None:
        finding, study, ring = self._finding(), self.analysis.study, canvas.find(self.viewer, "selected")
        is_marked = finding is not None and study is not None and len(study.shape) > 1
        if is_marked:
            spec, active = specs.ring_spec(ready(study), finding), self.viewer.layers.selection.active
            if ring is None or not np.array_equal(ring.data, spec.data):
                canvas.place(self.viewer, spec.hidden()).editable = False
                self.viewer.layers.selection.active = active
            if ring is None:
                backlog_of(self.viewer).add("ring", self._draw_ring)  # to show it
        if ring is not None and ring.visible != (wanted := is_marked and not self.viewer.canvas.grid.enabled):
            ring.visible = wanted


def _headline(analysis: Analysis) -> str:
    rising = ready(analysis.regions).table["effect"].to_numpy() > 0
    if len(rising):
        text = f"{count(len(rising), 'region')}: {rising.sum()} up, {(~rising).sum()} down"
        text += " (provisional)" if analysis.raised else ""
    else:
        text = "Inconclusive: see the concerns above." if analysis.raised else "No region passes these limits."
    if (withheld := withheld_regions(analysis)) is not None:
        text += f"\n{len(withheld):,} withheld, which a bias can explain"
    return text


def _for_display(table: pd.DataFrame) -> pd.DataFrame:
    """Put what a biologist reads first on the left, with the interval in one column."""
    is_fold = "fold_change" in table
    ends = ("fold_low", "fold_high") if is_fold else ("effect_low", "effect_high")
    form = "{:.1f}–{:.1f}" if is_fold else "{:.3g} to {:.3g}"
    shown = table.assign(interval=[form.format(*pair) for pair in table[list(ends)].to_numpy()])
    if "found_by" in table:  # in fewer letters, so that it fits the dock
        shown["t_test"] = np.where(table["found_by"] == "both", "yes", "no")
    hidden = {*_LEFT_TO_THE_EXPORT, "effect"} if is_fold else set(_LEFT_TO_THE_EXPORT)
    return shown[[name for name in dict.fromkeys([*_FIRST_COLUMNS, *shown]) if name in shown and name not in hidden]]
