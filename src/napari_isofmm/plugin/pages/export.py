"""The Export step: the pick list, tables, report and script."""

from __future__ import annotations

import itertools
import os
from pathlib import Path

import pandas as pd
from magicgui.types import FileDialogMode
from magicgui.widgets import FileEdit
from qtpy.QtCore import QUrl
from qtpy.QtGui import QDesktopServices

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.review.places import pick_gel
from napari_isofmm.plugin.dock.controls import Form, button, drop_down, note, offer, row, tell
from napari_isofmm.plugin.dock.driver import Driver
from napari_isofmm.plugin.layers import display
from napari_isofmm.plugin.pages.page import Page
from napari_isofmm.plugin.state import preferences
from napari_isofmm.plugin.views.tables import HEADINGS, FrameTable
from napari_isofmm.progress import Progress
from napari_isofmm.report.figures.names import elide_shared
from napari_isofmm.report.picking import pick_list

_CONTENTS = (
    "Export writes one folder: a report to read in a browser, the tables as CSV and Excel, the pick list, the "
    "images, a Python script that repeats the analysis, and the analysis itself."
)
_PICK_COLUMNS = ("region", "x_mm", "y_mm", "scan_column", "scan_row", "fold_change", "higher_in", "pI", "mw_kda")


class ExportPage(Page):
    title = "Export"
    purpose = "Write the report, tables and pick list."
    action = "Export"

    def __init__(self, driver: Driver) -> None:
        super().__init__(driver)
        self.folder: Path | None = None
        self._exported: Analysis | None = None
        self._proposed = ""
        form, where = Form(), Form()
        self.destination = where.add(
            "Folder", FileEdit(mode=FileDialogMode.EXISTING_DIRECTORY), "Where Export writes. It is created if need be."
        )
        self.destination.choose_btn.text = "Choose…"
        self.destination.choose_btn.tooltip = "Choose an existing folder."
        self.gel = form.add("Gel to cut", drop_down(), "The pick list gives positions on this gel's original scan.")
        self.gel.changed.connect(lambda name: driver.change(pick_gel=name))
        self.table = FrameTable("A point well inside each region, on the scan of the gel to cut.")
        self.table.row_chosen.connect(lambda index: self.session.select(index + 1))
        self.remark = note("")
        self.open_report = button(
            "Open report", "Show the exported report in your browser.", lambda: self._show("report.html")
        )
        self.open_folder = button("Open folder", "Show the exported files.", lambda: self._show(""))
        self._for_gels = (note("Pick list", "heading"), form, self.table, self.remark)
        self.add(note(_CONTENTS, "card"), where, *self._for_gels[:2])
        self.add(self.table, stretch=1)
        self.add(self.remark, row(self.open_report, self.open_folder))
        self.add_slack()

    @property
    def state(self) -> str:
        """Whether the files on disk are those of the present analysis."""
        last, now = self._exported, self.analysis
        if last is None or last.loaded is not now.loaded:
            return "waiting"
        return "done" if last.settings == now.settings else "stale"

    def blocker(self) -> str:
        return "" if self.analysis.regions is not None else "There are no up-to-date results to export. Press Run all."

    def refresh(self) -> None:
        analysis = self.analysis
        self._propose_folder()
        for widget in self._for_gels:
            widget.setVisible(self.kind == "gel")
        for each in (self.open_report, self.open_folder):
            each.setEnabled(self.state != "waiting")
        names = [] if analysis.aligned is None else analysis.aligned.names
        offer(self.gel, zip(elide_shared(names), names, strict=True), names[pick_gel(analysis)] if names else None)
        picks = pick_list(analysis) if analysis.findings is not None and self.kind == "gel" else pd.DataFrame()
        self.table.set_frame(
            picks[[name for name in _PICK_COLUMNS if name in picks and picks[name].notna().any()]], HEADINGS
        )
        remarks = []
        if len(picks) and picks["x_mm"].isna().all():
            remarks.append("This scan does not state its pixel size, so positions are in pixels only.")
        if len(picks) and not picks["on_scan"].all():
            remarks.append(f"Not on this gel's scan: region {', '.join(map(str, picks['region'][~picks['on_scan']]))}.")
        tell(self.remark, " ".join(remarks))

    def present(self) -> None:
        self.display.scene(display.FINDINGS)

    def _propose_folder(self) -> None:
        """Name a folder that does not exist yet, so that one export never replaces another unasked."""
        if self.destination.line_edit.value in ("", self._proposed):
            origin = self.session.origin
            has_files = origin is not None and origin.files is not None
            beside = preferences.recall("folder", "") if has_files else ""
            parent = Path(beside) if beside and os.access(beside, os.W_OK) else Path.home()
            names = itertools.chain(["results"], (f"results-{number}" for number in itertools.count(2)))
            unused = next(name for name in names if not (parent / name).exists())
            self._proposed = self.destination.line_edit.value = str(parent / unused)

    def export(self) -> None:
        """Write all the results to the chosen folder."""
        self._propose_folder()
        analysis, folder = self.analysis, Path(self.destination.line_edit.value.strip()).expanduser().absolute()

        def write(progress: Progress) -> list[Path]:
            from napari_isofmm.report.export import export

            return export(analysis, folder, progress=progress)

        def announce(files: list[Path]) -> None:
            self.folder, self._exported = folder, analysis
            self.session.mark_saved(analysis)  # the export holds it
            self.driver.bar.say(f"Wrote {len(files)} files to {folder}")

        self.driver.task(write, announce)

    def _show(self, name: str) -> None:
        if self.folder is not None:
            QDesktopServices.openUrl(QUrl.fromLocalFile(str((self.folder / name).absolute())))
