"""The Spots step: detect spots on the mean gel, correct them by hand, and mark pI and weight."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import pandas as pd
from magicgui.widgets import FloatSpinBox
from qtpy.QtWidgets import QTabWidget

from napari_isofmm.analysis.markers import check_markers, with_markers
from napari_isofmm.analysis.steps.spots import edited_points
from napari_isofmm.errors import InputError
from napari_isofmm.gels.averaging import MEANS
from napari_isofmm.plugin.dock.controls import Form, Switch, button, column, fold, note, row, tell
from napari_isofmm.plugin.dock.driver import Driver
from napari_isofmm.plugin.editors.drawing.markers import MarkerEditor
from napari_isofmm.plugin.layers import pointing
from napari_isofmm.plugin.layers.editing import Watcher
from napari_isofmm.plugin.pages.page import Page, count, menu, whole_or
from napari_isofmm.plugin.views.tables import HEADINGS, FrameTable
from napari_isofmm.spots.pinnacle import pinnacle
from napari_isofmm.spots.quantification import SPOT_NORMALISATIONS

_SPOT_WIDTH = 12  # pixels, for zooming to one
_MODES = {"Add": "add", "Move": "select", "": "pan_zoom"}
_COLUMNS = ("spot", "row", "column", "intensity", "fold_change", "higher_in", "q_value", "pI", "mw_kda")


class SpotsPage(Page):
    title = "Spots"
    purpose = "Detect the spots on the mean gel. The regions do not depend on them: they help to describe each."
    steps = ("spots",)
    action = "Find spots"
    own_layers = ("markers",)

    def __init__(self, driver: Driver) -> None:
        super().__init__(driver)
        self._study: object = None
        self.watcher = Watcher(self, self.session, "spots", self._on_edit)
        self.clicks = pointing.Clicks(self, self.viewer, "spots", self._on_click)
        self.summary = note("", "card")
        self.tool = Switch(
            {"Add": "Click the canvas to add a spot.", "Move": "Drag a spot, or drag a box to select several."},
            optional=True,
        )
        self.tool.changed.connect(lambda _: self._arm())
        self.delete = button("Delete", "Remove the spots selected on the canvas or in the table.", self._delete)
        self.reset = button("Reset", "Go back to the spots as detected.", lambda: driver.change(points=None))
        self.table = FrameTable("Click a spot to go to it. Click a heading to sort.")
        self.table.row_chosen.connect(self._go_to_spot)
        self.markers = MarkerEditor(driver)
        self._advanced = fold("Advanced", self._options())
        spots = column(row(self.tool, self.delete, self.reset), self.table, self._advanced)
        spots.setContentsMargins(0, 6, 0, 0)
        self.tabs = QTabWidget()
        self.tabs.addTab(spots, "Spots")
        self.tabs.addTab(self.markers, "pI and weight")
        self.tabs.currentChanged.connect(lambda _: self.present())
        self.add(self.summary)
        self.add(self.tabs, stretch=1)
        self.add_slack()

    def _options(self) -> Form:
        form, bind = Form(), functools.partial(self.bind_option, "spot_options", pinnacle)
        form.add(
            "Stands out by",
            bind("prominence", FloatSpinBox(max=100, step=0.5)),
            "How far a spot must rise above its surroundings, in units of the noise. Lower finds fainter spots.",
        )
        form.add(
            "Above percentile",
            bind("percentile", FloatSpinBox(max=100, step=5.0)),
            "A spot must be stronger than this share of the mean gel's pixels.",
        )
        form.add(
            "Denoising",
            bind("threshold", FloatSpinBox(max=20, step=0.5)),
            "Detail below this many units of noise is smoothed away before detection.",
        )
        radius = bind("radius", whole_or("Automatic", most=100), unset=0)
        form.add("Merge within", radius, "Peaks within this many pixels count as one spot.")
        form.add("Mean gel", bind("mean", menu(MEANS)), "How the gels are averaged for detection.")
        scaling = bind("normalisation", menu(SPOT_NORMALISATIONS, mean="Mean spot"))
        form.add("Normalisation", scaling, "How spot intensities are corrected for unequal loading.")
        return form

    def refresh(self) -> None:
        analysis, settings = self.analysis, self.driver.settings
        spots = analysis.spots
        self.tabs.setVisible(self.kind == "gel")
        for control in (self.tool, self.delete):
            control.setEnabled(analysis.detected is not None)
        self.reset.setEnabled(settings.points is not None)
        if self.kind != "gel":
            tell(self.summary, "Spots are sought only on gels.")
        elif spots is None:
            tell(self.summary, "")
        else:
            origin = "detected" if settings.points is None else "after your edits"
            tell(self.summary, f"{count(len(spots.table), 'spot')} {origin}, each measured on every gel.")
        self.table.set_frame(self._frame(), HEADINGS)
        if analysis.loaded is not self._study:
            self._study = analysis.loaded
            self.markers.forget()
        self.markers.refresh()

    def _frame(self) -> pd.DataFrame:
        analysis = self.analysis
        if analysis.spots is None or analysis.study is None:
            return pd.DataFrame(columns=list(_COLUMNS[:4]))
        table = analysis.spots.table if analysis.spot_tests is None else analysis.spot_tests.table
        try:
            check_markers(analysis.settings)
            table = with_markers(table, analysis.settings, analysis.study.origin)
        except InputError as error:
            self.driver.bar.say(str(error), "warning")
        return table[[name for name in _COLUMNS if name in table]]

    def present(self) -> None:
        if self.tabs.currentWidget() is self.markers:
            self.display.scene(["mean", "axes"])
            self.markers.present()
        else:
            self.display.scene(["mean", "spots"], "spots")
            self._arm()

    def leave(self) -> None:
        self.watcher.flush()
        self.markers.watcher.flush()
        self.markers.place.setChecked(False)
        self.tool.set("")
        if self.watcher.layer is not None:
            self.watcher.layer.mode = _MODES[""]

    def _arm(self) -> None:
        self.display.draw(["spots"])
        if self.watcher.layer is not None and self.analysis.spots is not None:
            self.watcher.arm(_MODES[self.tool.value])

    def _on_edit(self, layer: Any) -> None:
        analysis = self.analysis
        if analysis.study is None or analysis.detected is None:
            return
        points = np.rint(layer.data).astype(int)
        if analysis.spots is None or not np.array_equal(points, analysis.spots.table[["row", "column"]]):
            self.driver.change(points=edited_points(analysis, points))

    def _delete(self) -> None:
        layer = self.watcher.layer
        if layer is None or not layer.selected_data:
            self.driver.bar.say("Click a spot first, on the canvas or in the table.")
        else:
            layer.remove_selected()

    def _go_to_spot(self, index: int) -> None:
        self.reclaim()
        layer = self.watcher.layer
        if layer is not None and index < len(layer.data):
            layer.selected_data = {index}
            pointing.zoom_to(self.viewer, layer, layer.data[index], _SPOT_WIDTH)

    def _on_click(self, layer: Any, position: np.ndarray, reach: float) -> None:
        distances = np.linalg.norm(layer.data - position, axis=1)
        if len(distances) and distances.min() <= reach:
            layer.selected_data = {int(distances.argmin())}
            self.table.choose(int(distances.argmin()))
