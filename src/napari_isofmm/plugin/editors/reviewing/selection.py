"""The finding or place that is under review: chosen in the table or on the canvas, and ringed there."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from qtpy.QtCore import QObject, Signal
from qtpy.QtWidgets import QWidget

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.review import edits
from napari_isofmm.analysis.review.places import anchors_of, are_inside, spot_seen_at
from napari_isofmm.analysis.review.statistics import statistics_at
from napari_isofmm.analysis.state import ready
from napari_isofmm.inference.regions import AXES
from napari_isofmm.plugin.dock.driver import Driver
from napari_isofmm.plugin.dock.listening import listen
from napari_isofmm.plugin.layers import canvas, labelling, pointing
from napari_isofmm.plugin.layers.backlog import backlog_of


class Selection(QObject):
    """Follows the session's selected row, and the clicks on the canvas while `page` is open.

    Attributes
    ----------
    findings
        The findings whose rows are counted.
    pointed
        The statistics of a selected place that is not among them, or None.
    """

    changed = Signal()
    clicked = Signal()  # on the canvas
    canvas_needed = Signal()  # the camera is about to go to a finding

    def __init__(self, driver: Driver, page: QWidget) -> None:
        super().__init__(page)
        self._driver, self._page = driver, page
        self._session, self._display, self._viewer = driver.session, driver.display, driver.session.viewer
        self.findings: pd.DataFrame | None = pd.DataFrame()
        self.pointed: pd.Series | None = None
        self._place: np.ndarray | None = None  # in the uncropped frame
        self._clicks = pointing.Clicks(page, self._viewer, "regions", self._on_click)
        listen(self, self._session.adopted, self._start_afresh)
        listen(self, self._session.selection, self._on_selection)
        listen(self, self._session.pointed, self.point_at)
        listen(self, self._viewer.layers.events, self._on_layer_event)

    @property
    def _analysis(self) -> Analysis:
        return self._session.shown or self._driver.analysis

    @property
    def finding(self) -> pd.Series | None:
        """The selected row of the findings, or the place that was pointed at."""
        findings, selected = self.findings, self._session.selected
        if findings is None or self._analysis.regions is None:
            return None
        if self.pointed is not None:
            return self.pointed
        return findings.iloc[selected - 1] if 0 < selected <= len(findings) else None

    def follow(self, findings: pd.DataFrame | None) -> None:
        """Take new findings. Their rows change with the limits, so the selection stays with the place."""
        self.findings = findings
        self._session.select(self._same_place(), announce=False)
        self._announce()

    def point_at(self, pixel: tuple[float, ...]) -> None:
        """Select a pixel of the results, whether or not it is flagged."""
        analysis, point = self._analysis, np.array(pixel)
        if analysis.findings is None or not are_inside(np.rint(point)[None], ready(analysis.study).shape).all():
            return
        if (row := edits.row_at(analysis, point)) is not None:
            self._session.select(row + 1)
            return
        self.pointed = statistics_at(analysis, point[None]).iloc[0]
        self._place = point + ready(analysis.study).origin
        self._session.select(0, announce=False)
        self._announce()

    def mark(self) -> None:
        """Ring the selection on the canvas."""
        if canvas.find(self._viewer, "selected") is None:
            backlog_of(self._viewer).add("ring", self._draw_ring)
        else:
            self._draw_ring()

    def _start_afresh(self) -> None:
        """A place on the last study's gels means nothing on these. The page then passes on the new findings."""
        self.findings, self.pointed, self._place = pd.DataFrame(), None, None

    def _announce(self) -> None:
        self.changed.emit()
        self.mark()

    def _same_place(self) -> int:
        """Return the row, counted from 1, at the selected place. The first row stands in."""
        was_pointed_at, self.pointed = self.pointed is not None, None
        analysis = self._analysis
        if self.findings is None or analysis.study is None:
            return 0
        if self._place is not None and len(self._place) == len(analysis.study.shape):
            point = self._place - analysis.study.origin
            if (row := edits.row_at(analysis, point)) is not None:
                return row + 1
            if was_pointed_at:
                self.pointed = statistics_at(analysis, point[None]).iloc[0]
                return 0
        return min(1, len(self.findings))

    def _on_click(self, layer: Any, position: np.ndarray, reach: float) -> None:
        """Go to the number, or the nearest region, added place or spot within reach, or else to the very pixel."""
        analysis = self._analysis
        if self._display.disturbed or analysis.findings is None:
            return
        flagged = pointing.labelled_near(layer.data, position, reach)
        listed = anchors_of(analysis, analysis.findings)
        listed = listed[np.linalg.norm(listed - position, axis=1) <= reach]
        candidates = np.concatenate([flagged, listed, spot_seen_at(analysis, position, reach)])
        distances = np.linalg.norm(candidates - position, axis=1)
        picks = analysis.findings["pick"].tolist()
        if (number := pointing.number_at(self._viewer, "numbers", position)) in picks:
            self._session.select(picks.index(number) + 1)
        elif not len(candidates):
            self.point_at(tuple(np.rint(position)))
        elif distances.argmin() < len(flagged):
            self._session.select(layer.data[tuple(flagged[distances.argmin()])])
        else:
            self.point_at(tuple(candidates[distances.argmin()]))
        self.clicked.emit()

    def _on_layer_event(self, event: Any) -> None:
        """napari's own features table selects a region through the layer."""
        layer = event.sources[0]
        is_ours = event.type == "selected_label" and canvas.role_of(layer) == "regions"
        if is_ours and not canvas.is_being_written(layer) and layer.selected_label != self._session.selected:
            self._session.select(layer.selected_label)

    def _on_selection(self, _row: int) -> None:
        self.pointed = None
        finding, study = self.finding, self._analysis.study
        if finding is not None and study is not None:
            peak = finding[list(AXES[len(study.shape)])].to_numpy(int)
            self._place = anchors_of(self._analysis, finding.to_frame().T)[0] + study.origin
        self._announce()
        if finding is None or study is None or len(study.shape) == 1:
            return
        self._display.draw(["regions"])
        self.canvas_needed.emit()
        if (labels := canvas.find(self._viewer, "regions")) is not None:
            if finding["region"] == self._session.selected:
                labels.selected_label = self._session.selected
            pointing.zoom_to(self._viewer, labels, peak, math.sqrt(labelling.area_of(finding)))

    def _draw_ring(self) -> None:
        if self._page.isVisibleTo(self._page.window()):
            with self._display.drawing("selected"):
                self._place_ring()

    def _place_ring(self) -> None:
        viewer = self._viewer
        finding, study, ring = self.finding, self._analysis.study, canvas.find(viewer, "selected")
        is_marked = finding is not None and study is not None and len(study.shape) > 1
        if is_marked:
            spec, active = labelling.ring_spec(ready(study), finding), viewer.layers.selection.active
            if ring is None or not np.array_equal(ring.data, spec.data):
                canvas.place(viewer, spec.hidden()).editable = False
                viewer.layers.selection.active = active
            if ring is None:
                backlog_of(viewer).add("ring", self._draw_ring)  # to show it
        if ring is not None and ring.visible != (wanted := is_marked and not viewer.canvas.grid.enabled):
            ring.visible = wanted
