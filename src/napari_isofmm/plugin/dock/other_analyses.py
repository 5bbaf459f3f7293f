"""The widget for spot tests, peaks, SAM, D-PLS and classification, on the workbench's study and model."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from qtpy.QtCore import QSize, Qt
from qtpy.QtWidgets import QFileDialog, QScrollArea, QSizePolicy, QTabWidget, QVBoxLayout, QWidget

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.state import ready
from napari_isofmm.errors import InputError
from napari_isofmm.inference.regions import AXES
from napari_isofmm.plugin.dock import docks, theme
from napari_isofmm.plugin.dock.controls import button, note, restyle, row, tell
from napari_isofmm.plugin.dock.listening import listen
from napari_isofmm.plugin.dock.menus import open_workbench
from napari_isofmm.plugin.dock.other_analyses_options import PURPOSES, TITLES, AnalysisOptions
from napari_isofmm.plugin.dock.worker import RunBar
from napari_isofmm.plugin.layers import canvas, specs
from napari_isofmm.plugin.layers.display import display_of
from napari_isofmm.plugin.layers.results import layer_sources, regions_spec
from napari_isofmm.plugin.state.session import session_of
from napari_isofmm.plugin.views.curves import dock_curves, docked_curves
from napari_isofmm.plugin.views.plots import Plot
from napari_isofmm.plugin.views.tables import FrameTable
from napari_isofmm.progress import Progress
from napari_isofmm.report.figures.style import CONTRAST_MAP

if TYPE_CHECKING:
    from napari_isofmm.report.other_analyses import Outcome

_LAYERS = {"sam": ("sam_d", "sam_regions"), "dpls": ("dpls_stability", "dpls_regions")}
_NAMES = dict(sam_d="SAM d", sam_regions="SAM regions", dpls_stability="D-PLS stability", dpls_regions="D-PLS regions")
_TABS = dict(
    spot_tests="Spots", sam_fdr="Thresholds", dpls_predictions="Subjects", peak_effects="Peaks", roc="ROC",
    classified="Classified", cross_validation="Left out",
)  # fmt: skip
_FIGURE_TABS = {"sam_d": "Observed and expected", "sam_fdr": "FDR"}
# The dock is narrow, so these columns come before the others.
_LEADING = {"spot", "region", "peak", "m/z", "contrast", "fold_change", "higher_in", "q_value", "found_by"}
_LOWEST_FIGURE, _LOWEST_TABLE = 200, 115
_PIXELS_IN_VIEW = 120  # across the canvas, around a chosen row


class OtherAnalyses(QWidget):
    """Runs one of the other analyses in the background, and shows its figures, tables and layers."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self._session, self._display = session_of(napari_viewer), display_of(napari_viewer)
        self.outcome: Outcome | None = None
        self.options, self.bar = AnalysisOptions(), RunBar()
        self.purpose, self.question, self.summary = note(""), note(""), note("", "card")
        self.run_button = button("Run", "Run this analysis with the workbench's model, contrast and FDR.", self.run)
        restyle(self.run_button, "primary")
        self.save_button = button(
            "Save results…", "Write the tables, images and figures to a folder.", self._ask_folder
        )
        self.workbench_button = button("Open the workbench", "Load a study and choose a model.", self._open_workbench)
        self.figures, self.tables = QTabWidget(), QTabWidget()
        self._lay_out()
        docks.share_tabs(self)
        theme.follow(napari_viewer, self)
        self.options.choice.changed.connect(self._refresh)
        self.bar.busy_changed.connect(self._enable)
        listen(self, self._session.changed, self._refresh)
        self._show(None)

    def _lay_out(self) -> None:
        for tabs, lowest in ((self.figures, _LOWEST_FIGURE), (self.tables, _LOWEST_TABLE)):
            tabs.setMinimumHeight(lowest)
            tabs.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Ignored)  # shrink before scrolling
        self.scroller, content = QScrollArea(), QWidget()
        self.scroller.setWidgetResizable(True)
        self.scroller.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        outer = QVBoxLayout(self)
        outer.setContentsMargins(6, 2, 6, 2)
        outer.addWidget(self.scroller)
        layout = QVBoxLayout(content)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(5)
        actions = row(self.run_button, self.save_button)
        for part in (self.options, self.purpose, self.question, self.workbench_button, actions, self.bar, self.summary):
            layout.addWidget(part)
        layout.addWidget(self.figures, 300)
        layout.addWidget(self.tables, 200)
        layout.addStretch(1)
        self.scroller.setWidget(content)
        self.setMinimumWidth(340)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)

    def sizeHint(self) -> QSize:
        return QSize(380, 560)

    def run(self) -> None:
        """Start the chosen analysis, after any steps that it still needs."""
        start, name = ready(self._session.analysis), self.options.choice.value
        try:
            keywords = self.options.keywords()
        except InputError as error:
            self.bar.say(str(error), "error")
            return

        def work(progress: Progress) -> Outcome:
            from napari_isofmm.report.other_analyses import run_other_analysis  # with matplotlib, which is slow

            return run_other_analysis(name, start, progress, **keywords)

        self.bar.start(work, partial(self._finish, start))

    def save(self, folder: Path) -> None:
        """Write the results on show into `folder`."""
        outcome = ready(self.outcome)
        self.bar.start(lambda _: outcome.write(folder), lambda names: self.bar.say(f"Wrote {', '.join(names)}."))

    def _finish(self, start: Analysis, outcome: Outcome) -> None:
        if self._session.analysis is start and outcome.analysis is not start:
            self._session.receive(outcome.analysis)  # keep the steps that were run on the way
            self._display.start_afresh()
        self._show(outcome)
        if self.outcome is not None:
            self._add_layers(outcome)
            dock_curves(self._session.viewer)
            self.bar.say(" ".join(outcome.notes), "warning")

    def _refresh(self) -> None:
        analysis = self._session.analysis
        if self.outcome is not None and (analysis is None or analysis.loaded is not self.outcome.analysis.loaded):
            canvas.remove(self._session.viewer, _NAMES)
            self._show(None)
            return
        study, samples = None if analysis is None else analysis.loaded, None
        question = "Load a study in the workbench first. These analyses use its model, contrast and FDR."
        if analysis is not None and study is not None:
            with suppress(InputError):
                samples = plan.edited_samples(analysis)
            question = _question(analysis, self.options.choice.value)
        self.options.suit(study, samples)
        has_run = self.outcome is not None and self.outcome.name == self.options.choice.value
        tell(self.purpose, "" if has_run else PURPOSES[self.options.choice.value])  # the results need the room
        tell(self.question, question)
        self.workbench_button.setVisible(study is None)
        if self.outcome is not None and analysis is not None:
            is_stale = analysis.settings != self.outcome.analysis.settings
            prefix = "The settings have changed since; run again. " if is_stale else ""
            tell(self.summary, f"{prefix}{TITLES[self.outcome.name]}. {self.outcome.summary}")
            restyle(self.summary, "warning" if is_stale else "card")
        self._enable()

    def _enable(self, *_: object) -> None:
        analysis = self._session.analysis
        self.run_button.setEnabled(not self.bar.busy and analysis is not None and analysis.loaded is not None)
        self.save_button.setEnabled(not self.bar.busy and self.outcome is not None)

    def _show(self, outcome: Outcome | None) -> None:
        self.outcome = outcome
        tell(self.summary, "")
        for tabs in (self.figures, self.tables):
            while (page := tabs.widget(0)) is not None:
                tabs.removeTab(0)
                page.deleteLater()
            tabs.setTabBarAutoHide(True)
            tabs.setVisible(outcome is not None)
        for name, drawing in outcome.figures.items() if outcome else ():
            plot = Plot(self._session.viewer)
            self.figures.addTab(plot, _FIGURE_TABS.get(name, ""))
            plot.draw(drawing)
        for name, frame in outcome.tables.items() if outcome else ():
            table = FrameTable()
            table.set_frame(frame[sorted(frame, key=lambda column: column not in _LEADING)])
            table.row_chosen.connect(partial(self._go_to, frame))
            table.clicked.connect(self._present)
            self.tables.addTab(table, _TABS.get(name, "Regions"))
        self._refresh()

    def _add_layers(self, outcome: Outcome) -> None:
        study = ready(outcome.analysis.prepared)
        if outcome.name not in _LAYERS or len(study.shape) == 1:
            return
        statistic, regions = _LAYERS[outcome.name]
        values = outcome.images[statistic]
        reach = float(np.nanmax(np.abs(values))) or 1.0
        looks: dict[str, Any] = {
            "name": _NAMES[statistic],
            "colormap": specs.colour_map(CONTRAST_MAP, study),
            "contrast_limits": (-reach, reach),
        }
        looks |= {"rgb": False, **canvas.placement(study)}
        for spec in (
            canvas.Spec(statistic, "image", values, looks, value_range=(-reach, reach)),
            regions_spec(regions, _NAMES[regions], outcome.images[regions], outcome.tables[regions], study),
        ):
            self._display.add_other(spec, outcome.analysis.settings)
        self._present()

    def _present(self, *_: object) -> None:
        """Take the canvas for this analysis's regions, until the workbench is used again."""
        session, outcome = self._session, ready(self.outcome)
        regions = canvas.find(session.viewer, _LAYERS[outcome.name][1]) if outcome.name in _LAYERS else None
        if regions is not None and not (regions.visible and self._display.disturbed):
            under = "mean" if "mean" in layer_sources(ready(session.analysis)) else "gels"
            self._display.scene((under, _LAYERS[outcome.name][1]))
            self._display.set_disturbed(True)

    def _go_to(self, frame: pd.DataFrame, index: int) -> None:
        """Centre the canvas, or the curves, on a table's row."""
        study = ready(ready(self.outcome).analysis.prepared)
        axes = list(AXES[len(study.shape)])
        if not set(axes) <= set(frame):
            return
        at, viewer = frame[axes].iloc[index].to_numpy(float), self._session.viewer
        if len(axes) == 1:
            if (curves := docked_curves(viewer)) is not None:
                curves.zoom_to(int(at[0]))
            return
        self._present()
        placed = canvas.placement(study)
        world = at * placed["scale"] + placed["translate"]
        if len(axes) == 3:
            viewer.dims.set_point(viewer.dims.ndim - 3, world[0])
        viewer.scene.camera.center = tuple(world)
        if len(axes) == 2:
            viewer.scene.camera.zoom = min(viewer.canvas.size) / (_PIXELS_IN_VIEW * placed["scale"][-1])

    def _ask_folder(self) -> None:
        if folder := QFileDialog.getExistingDirectory(self, "Choose a folder for the results"):
            self.save(Path(folder))

    def _open_workbench(self) -> None:
        open_workbench(self._session.viewer)


def _question(analysis: Analysis, name: str) -> str:
    """Say what the workbench is set to compare, or why it cannot."""
    try:
        design = plan.planned_design(analysis)
        contrast = design.contrast(plan.planned_contrast(analysis, design)).text
    except InputError as error:
        return "" if name == "classify" else str(error)  # it takes a sheet with empty groups
    if name == "classify":
        return f"Model: {design.formula}"
    return f"Model: {design.formula}\nContrast: {contrast}, at FDR {analysis.settings.fdr:g}"
