"""The Export step: the pick list, tables, report and script."""

from __future__ import annotations

import itertools
from pathlib import Path

from magicgui.types import FileDialogMode
from magicgui.widgets import FileEdit, FloatSpinBox
from qtpy.QtCore import QUrl
from qtpy.QtGui import QDesktopServices

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.pipeline import advance
from napari_isofmm.analysis.review.places import pick_gel
from napari_isofmm.analysis.review.plates import as_issued
from napari_isofmm.permissions import can_write_in
from napari_isofmm.plugin.dock import saving
from napari_isofmm.plugin.dock.controls import Form, button, drop_down, note, offer, row
from napari_isofmm.plugin.dock.driver import Driver
from napari_isofmm.plugin.editors.reviewing import picks
from napari_isofmm.plugin.layers import display
from napari_isofmm.plugin.pages.page import Page, automatic
from napari_isofmm.plugin.state import preferences
from napari_isofmm.progress import Progress
from napari_isofmm.report.figures.names import elide_shared
from napari_isofmm.report.folder import SET_ASIDE, Reason, explain
from napari_isofmm.report.picking import pixel_size

_CONTENTS = (
    "Export writes one folder: a report to read in a browser, the tables as CSV and Excel, the pick list and "
    "map, the images, a Python script that repeats the analysis, and the analysis itself."
)
_PIXEL_TIP = (
    "A pixel's size in mm on this gel's scan, if its file is silent or wrong: 25.4 divided by the dots per inch."
)


class ExportPage(Page):
    title = "Export"
    purpose = "Write the report, tables and pick list."
    action = "Export"
    own_layers = picks.LAYERS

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
        formats = drop_down([("In the report only", ""), ("Also as PDF files", "pdf"), ("Also as SVG files", "svg")])
        self.figures = where.add("Figures", formats, "PDF and SVG figures can be scaled and edited for a paper.")
        self.gel = form.add("Gel to cut", drop_down(), "The pick list gives positions on this gel's original scan.")
        self.gel.changed.connect(lambda name: driver.change(pick_gel=name))
        self.cutter = self.bind("cutter_mm", FloatSpinBox(value=1, min=0.1, max=20, step=0.1))
        self.pixel = self.bind("pixel_mm", automatic(FloatSpinBox(max=5, step=0.0001)), unset=0)
        self.pixel.native.setSingleStep(0.01)
        form.add("Cutter (mm)", self.cutter, "The diameter of the cutter.")
        form.add("Pixel (mm)", self.pixel, _PIXEL_TIP)
        self.picks = picks.PickEditor(driver)
        self.open_report = button(
            "Open report", "Show the exported report in your browser.", lambda: self._show("report.html")
        )
        self.open_folder = button("Open folder", "Show the exported files.", lambda: self._show(""))
        self._for_gels = (note("Pick list", "heading"), form, self.picks)
        self.add(note(_CONTENTS, "card"), where, row(self.open_report, self.open_folder), *self._for_gels[:2])
        self.add(self.picks, stretch=1)
        self.add_slack()

    @property
    def state(self) -> str:
        """Whether the files on disk are those of the present analysis."""
        last, now = self._exported, self.analysis
        if last is None or last.loaded is not now.loaded:
            return "waiting"
        return "done" if last.settings == now.settings else "stale"

    def blocker(self) -> str:
        return "" if self.analysis.findings is not None else "There are no up-to-date results to export. Press Run all."

    def refresh(self) -> None:
        analysis = self.analysis
        self._propose_folder()
        for widget in self._for_gels:
            widget.setVisible(self.kind == "gel")
        for each in (self.open_report, self.open_folder):
            each.setEnabled(self.state != "waiting")
        names = [] if analysis.aligned is None else analysis.aligned.names
        offer(self.gel, zip(elide_shared(names), names, strict=True), names[pick_gel(analysis)] if names else None)
        stated = pixel_size(analysis) if names and analysis.settings.pixel_mm is None else None
        self.pixel.native.setSpecialValueText(f"{stated[1]:.3g}, as the scan states" if stated else "Unknown")
        self.picks.refresh()

    def present(self) -> None:
        if self.kind == "gel" and self.analysis.findings is not None:
            self.picks.present()
        else:
            self.display.scene(display.FINDINGS)

    def leave(self) -> None:
        self.picks.leave()

    def _propose_folder(self) -> None:
        """Name a folder that does not exist yet, so that one export never replaces another unasked."""
        if self.destination.line_edit.value in ("", self._proposed):
            origin = self.session.origin
            has_files = origin is not None and origin.files is not None
            beside = preferences.recall("folder", "") if has_files else ""
            parent = Path(beside) if beside and can_write_in(Path(beside)) else Path.home()
            names = itertools.chain(["results"], (f"results-{number}" for number in itertools.count(2)))
            unused = next(name for name in names if not (parent / name).exists())
            self._proposed = self.destination.line_edit.value = str(parent / unused)

    def export(self) -> None:
        """Write all the results to the chosen folder, asking first if earlier ones would be set aside."""
        self._propose_folder()
        folder = Path(self.destination.line_edit.value.strip()).expanduser().absolute()
        analysis = self.analysis

        def look(progress: Progress) -> dict[str, Reason]:
            from napari_isofmm.report.export import check_export, would_set_aside  # slow to import

            finished = advance(analysis, progress=progress)  # the last edit may be only a moment old
            check_export(finished, folder)
            return would_set_aside(finished, folder, progress)

        def go_on(reasons: dict[str, Reason]) -> None:
            if not reasons or saving.may_set_aside(self, folder, explain(reasons)):
                self._write(analysis, folder, f" The earlier ones are in its folder '{SET_ASIDE}'." if reasons else "")

        self.driver.write(look, go_on)

    def _write(self, analysis: Analysis, folder: Path, remark: str) -> None:
        figures = self.figures.value or None

        def write(progress: Progress) -> tuple[Analysis, list[Path]]:
            from napari_isofmm.report.export import export

            finished = advance(analysis, progress=progress)
            return as_issued(finished), export(finished, folder, figures=figures, progress=progress)

        def announce(result: tuple[Analysis, list[Path]]) -> None:
            issued, files = result
            self.folder, self._exported = folder, issued
            self.session.receive(issued)  # the list may be cut now, so its numbers and wells stay
            self.session.mark_saved(issued)  # the export holds it
            self.driver.bar.say(f"Wrote {len(files)} files to {folder}.{remark}")

        self.driver.write(write, announce)

    def _show(self, name: str) -> None:
        if self.folder is not None:
            QDesktopServices.openUrl(QUrl.fromLocalFile(str((self.folder / name).absolute())))
