"""The pick list, and its cuts on the scan of the gel that will be cut."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from qtpy.QtWidgets import QFileDialog, QVBoxLayout, QWidget

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.review import edits
from napari_isofmm.analysis.review.identifications import read_identifications
from napari_isofmm.analysis.review.places import pick_gel
from napari_isofmm.analysis.state import ready
from napari_isofmm.errors import InputError
from napari_isofmm.plugin.dock.controls import button, note, row, tell
from napari_isofmm.plugin.dock.driver import Driver
from napari_isofmm.plugin.layers import canvas, labelling, pointing, specs
from napari_isofmm.plugin.layers.captions import go_to_gel
from napari_isofmm.plugin.layers.editing import Watcher
from napari_isofmm.plugin.state import preferences
from napari_isofmm.plugin.views.findings import FINDING_HEADINGS
from napari_isofmm.plugin.views.tables import FrameTable
from napari_isofmm.report.picking import loaded_to_scan, pick_list, pixel_size

LAYERS = ("gel to cut", "cuts", "cut numbers")

_COLUMNS = ("pick", "well", "identification", "x_mm", "y_mm", "neighbours", "moved", "scan_column", "scan_row")
_HEADINGS = FINDING_HEADINGS | {
    "well": ("Well", "Its well of a 96-well plate. After an export it stays."),
    "neighbours": (
        "Also cuts",
        "Other spots that would be a fifth or more of the plug. Move the cut away, or take a smaller cutter.",
    ),
    "moved": ("Moved", "You moved this cut on this gel."),
}
_TABLES = "Tables (*.csv *.tsv *.txt *.xlsx)"
_UNMOVED = 0.05  # pixels
_MOST_NAMED = 8


class PickEditor(QWidget):
    """Shows the pick list in a table and on the canvas, where a cut can be dragged."""

    def __init__(self, driver: Driver) -> None:
        super().__init__()
        self._driver = driver
        self._picks = pd.DataFrame()
        self._listed: object = None  # the findings that `_picks` was made from
        self._gel: tuple[object, int] | None = None  # the study and the gel that the canvas shows
        self.watcher = Watcher(self, driver.session, "cuts", self._on_drag)
        self.clicks = pointing.Clicks(self, driver.session.viewer, "cuts", self._on_click)
        self.table = FrameTable("Every finding that is not rejected, on the scan of the gel to cut.")
        self.table.row_chosen.connect(self._go_to)
        self.remark = note("")
        self.move_cuts = button("Move cuts", "Drag the circles on the canvas.", self._arm, checkable=True)
        self.put_back = button("Put back", "Undo the move of the selected cut.", self._put_back)
        self.identify = button(
            "Import proteins…",
            "Read identifications from a CSV or Excel table with the columns 'pick' and 'identification'.",
            self._ask_for_table,
        )
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.table, 1)
        layout.addWidget(self.remark)
        layout.addWidget(row(self.move_cuts, self.put_back, self.identify))

    def refresh(self) -> None:
        """Bring the table and the canvas up to date."""
        analysis = self._driver.analysis
        if analysis.findings is self._listed and self._listed is not None:
            return
        self._listed, chosen = analysis.findings, self._chosen()
        has_picks = analysis.findings is not None and ready(analysis.study).kind == "gel"
        self._picks = picks = pick_list(analysis) if has_picks else pd.DataFrame()
        self.setEnabled(has_picks)
        self.table.set_frame(
            _for_display(picks),
            _HEADINGS,
            lambda index, name: specs.MARK if name == "neighbours" and picks[name][index] else None,
        )
        if chosen is not None and has_picks:
            self.table.choose(next(iter(picks.index[picks["pick"] == chosen]), None))
        tell(self.remark, _remark(analysis, picks))
        if has_picks and self.watcher.layer is not None:
            self._draw(analysis)

    def present(self) -> None:
        """Show the gel to cut, as it was scanned, with the cuts on it."""
        self.refresh()
        self._draw(self._driver.analysis)
        self._driver.display.scene(LAYERS, "cuts")
        self._arm()

    def leave(self) -> None:
        """Finish a drag, and put down the tool."""
        self.watcher.flush()
        self.move_cuts.setChecked(False)
        if self.watcher.layer is not None:
            self.watcher.layer.mode = "pan_zoom"

    def import_identifications(self, path: str | Path) -> None:
        """Name the picks from a table, as one edit."""
        analysis = self._driver.analysis
        try:
            names = read_identifications(analysis, path)
        except InputError as error:
            self._driver.bar.say(str(error), "error")
            return
        self._driver.change(picks=edits.identified(analysis, names))
        unnamed = set(self._picks["pick"][self._picks["identification"] == ""]) - names.keys()
        report = f"Named {len(names):,} of the picks from {Path(path).name}."
        if unnamed:
            report += f" That leaves {len(unnamed):,} unnamed."
        self._driver.run("review", lambda: self._driver.bar.say(report))

    def _ask_for_table(self) -> None:
        start = preferences.recall("folder", "")
        if path := QFileDialog.getOpenFileName(self, "Import protein identifications", start, _TABLES)[0]:
            self.import_identifications(path)

    def _draw(self, analysis: Analysis) -> None:
        viewer, loaded, gel = self._driver.session.viewer, ready(analysis.loaded), pick_gel(analysis)
        if self._gel != (loaded, gel) or canvas.find(viewer, "gel to cut") is None:
            self._gel = (loaded, gel)
            go_to_gel(viewer, gel)  # or the slider would name another
            canvas.place(viewer, specs.image_spec("gel to cut", "Gel to cut", loaded.images[gel], loaded))
        size, diameter = pixel_size(analysis), None
        if size is not None:
            pixel_area = np.prod(size) * abs(np.linalg.det(loaded_to_scan(analysis)))
            diameter = analysis.settings.cutter_mm / np.sqrt(pixel_area)
        cuts, numbers = labelling.cuts_specs(loaded, self._on_canvas(analysis), self._picks, diameter)
        canvas.place(viewer, cuts)
        active = viewer.layers.selection.active
        canvas.place(viewer, numbers.hidden()).editable = False
        viewer.layers.selection.active = active

    def _on_canvas(self, analysis: Analysis) -> np.ndarray:
        return _mapped(self._picks[["scan_row", "scan_column"]].to_numpy(), np.linalg.inv(loaded_to_scan(analysis)))

    def _arm(self) -> None:
        if self.watcher.layer is None or self._driver.display.disturbed:
            self._driver.display.set_disturbed(False)
            self.present()
        else:
            self.watcher.arm("select" if self.move_cuts.isChecked() else "pan_zoom")

    def _on_drag(self, layer: Any) -> None:
        analysis = self._driver.analysis
        if analysis.regions is None:
            return
        if len(layer.data) != len(self._picks):
            self._driver.bar.say("Picks are added and rejected in Results. Here they can only be moved.", "warning")
            self._draw(analysis)
            return
        is_moved = np.abs(layer.data - self._on_canvas(analysis)).max(axis=1, initial=0) > _UNMOVED
        if is_moved.any():
            on_scan = _mapped(layer.data[is_moved], loaded_to_scan(analysis))
            self.table.choose(int(is_moved.argmax()))
            cuts = dict(zip(self._picks["pick"][is_moved].tolist(), on_scan, strict=True))
            self._driver.change(picks=edits.moved(analysis, cuts))

    def _put_back(self) -> None:
        index = self.table.chosen
        if index is None or not self._picks["moved"][index]:
            self._driver.bar.say("Click a cut that you have moved first, on the canvas or in the table.")
        else:
            self._driver.change(picks=edits.moved(self._driver.analysis, {int(self._picks["pick"][index]): None}))

    def _chosen(self) -> int | None:
        return None if self.table.chosen is None else int(self._picks["pick"][self.table.chosen])

    def _go_to(self, index: int) -> None:
        if self.watcher.layer is None:
            self.present()
        layer = self.watcher.layer
        layer.selected_data = {index}
        pointing.zoom_to(self._driver.session.viewer, layer, layer.data[index], layer.size[index])

    def _on_click(self, layer: Any, position: np.ndarray, reach: float) -> None:
        distances = np.linalg.norm(layer.data - position, axis=1) - layer.size / 2
        if (number := pointing.number_at(self._driver.session.viewer, "cut numbers", position)) is not None:
            self.table.choose(next(iter(self._picks.index[self._picks["pick"] == number]), None))
        elif len(distances) and distances.min() <= reach:
            self.table.choose(int(distances.argmin()))


def _mapped(points: np.ndarray, affine: np.ndarray) -> np.ndarray:
    return points @ affine[:2, :2].T + affine[:2, 2]


def _for_display(picks: pd.DataFrame) -> pd.DataFrame:
    """Leave out the columns that say nothing."""
    if picks.empty:
        return pd.DataFrame()
    if picks["plate"].max() > 1:
        picks = picks.assign(well=picks["plate"].astype(str) + "-" + picks["well"])
    return picks[[name for name in _COLUMNS if (picks[name].notna() & picks[name].astype(bool)).any()]]


def _remark(analysis: Analysis, picks: pd.DataFrame) -> str:
    if picks.empty:
        return ""
    remarks = []
    if picks["x_mm"].isna().all():
        remarks.append("This scan does not state its pixel size. Type it in mm (25.4 ÷ dpi), for a map at true size.")
    if (np.diag(loaded_to_scan(analysis)) <= 0).any():
        remarks.append("This scan is shown mirrored or turned, as set in Load. x and y are those of its file.")
    for opening, is_meant in (
        ("A neighbour is in the cutter", picks["neighbours"] != ""),
        ("Off this scan", ~picks["on_scan"]),
    ):
        numbers = picks["pick"][is_meant].tolist()
        if numbers:
            rest = f" and {len(numbers) - _MOST_NAMED} more" if len(numbers) > _MOST_NAMED else ""
            remarks.append(f"{opening}: {', '.join(map(str, numbers[:_MOST_NAMED]))}{rest}.")
    return " ".join(remarks)
