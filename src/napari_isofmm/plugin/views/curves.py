"""Spectra and other curves on their own axis, below the canvas, with bands and flagged ranges."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from magicgui.widgets import CheckBox
from qtpy.QtCore import QSize, Qt
from qtpy.QtWidgets import QHBoxLayout, QVBoxLayout, QWidget

from napari_isofmm.plugin.dock import theme
from napari_isofmm.plugin.dock.controls import button, equip, note
from napari_isofmm.plugin.dock.listening import listen
from napari_isofmm.plugin.layers.specs import shown_study
from napari_isofmm.plugin.state.session import session_of
from napari_isofmm.plugin.views.plots import Plot
from napari_isofmm.spectra.preprocessing import axis_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from napari_isofmm.study import Study

_TITLE = "Curves"
_ZOOM_STEP = 1.5
_MARGIN = 0.01  # of the whole axis, on either side of what is zoomed to
_FEWEST_POINTS = 40  # shown however far one zooms in
_CLICK_REACH = 0.01  # of the part shown: a narrow range must still be easy to hit


class Curves(QWidget):
    """Follows a viewer's analysis. A click selects a flagged range, and a selected range is zoomed to."""

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self._session = session_of(viewer)
        self._study: Study | None = None
        self.span: tuple[float, float] | None = None
        self.plot = Plot(viewer)
        self.caption = note("")
        self.joint = equip(CheckBox(text="Joint band"), "Show a 95 % band that holds at all points at once.")
        self.whole = button("Whole range", "Zoom out to the whole curve.", lambda: self.zoom(None))
        bar = QHBoxLayout()
        bar.addWidget(self.caption, 1)
        bar.addWidget(self.joint.native)
        bar.addWidget(self.whole)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(6, 2, 6, 2)
        layout.setSpacing(2)
        layout.addLayout(bar)
        layout.addWidget(self.plot, 1)
        self.plot.setMinimumHeight(300)
        theme.follow(viewer, self)
        self.joint.changed.connect(self._draw)
        self.plot.clicked.connect(self._select_at)
        self.plot.scrolled.connect(self._scroll)
        listen(self, self._session.changed, self._refresh)
        listen(self, self._session.selection, self._go_to)
        self._refresh()

    def sizeHint(self) -> QSize:
        return QSize(700, 380)

    def zoom(self, span: tuple[float, float] | None) -> None:
        """Show part of the axis, or all of it for None."""
        if span is not None:
            x = self._axis()
            width = max(span[1] - span[0], _FEWEST_POINTS * np.ptp(x) / len(x))
            start = max(x.min(), min((sum(span) - width) / 2, x.max() - width))
            span = (start, start + width) if width < np.ptp(x) else None
        self.span = span
        self._draw()

    def zoom_to(self, position: int) -> None:
        """Show the surroundings of one point of the curve."""
        if self._study is not None:
            x = self._axis()
            margin = _MARGIN * np.ptp(x)
            self.zoom((x[position] - margin, x[position] + margin))

    def _refresh(self) -> None:
        analysis = self._session.shown
        study = None if analysis is None else analysis.prepared or analysis.loaded
        study = study if study is not None and len(study.shape) == 1 else None
        if study is not self._study:
            self._study, self.span = study, None
        self._draw()

    def _draw(self) -> None:
        analysis, has_results = self._session.shown, self._has_results()
        self.joint.enabled = has_results
        self.whole.setEnabled(self.span is not None)
        if self._study is None or analysis is None:
            self.caption.setText("")
            self.plot.clear("Spectra and other curves are shown here.")
            return
        self.caption.setText("Scroll to zoom. Click a shaded range, or any peak." if has_results else "Scroll to zoom.")
        results = (analysis.model, analysis.contrast, analysis.regions) if has_results else ()
        self.plot.draw(partial(_paint, self._study, results, self.span, self.joint.value))

    def _scroll(self, event: Any) -> None:
        if event.xdata is not None and self._study is not None:
            low, high = event.xdata + (np.array(self._shown()) - event.xdata) / _ZOOM_STEP**event.step
            self.zoom((low, high))

    def _select_at(self, event: Any) -> None:
        ranges = self._ranges()
        distance = np.maximum(ranges[:, 0] - event.xdata, event.xdata - ranges[:, 1])
        if distance.min(initial=np.inf) <= _CLICK_REACH * np.ptp(self._shown()):
            self._session.select(int(distance.argmin()) + 1)
        elif self._has_results():
            self._session.pointed.emit((int(np.abs(self._axis() - event.xdata).argmin()),))

    def _go_to(self, region: int) -> None:
        ranges = self._ranges()
        if 0 < region <= len(ranges):
            low, high = ranges[region - 1]
            margin = 2 * (high - low) + _MARGIN * np.ptp(self._axis())
            self.zoom((low - margin, high + margin))

    def _has_results(self) -> bool:
        analysis = self._session.shown
        return self._study is not None and analysis is not None and analysis.regions is not None

    def _ranges(self) -> np.ndarray:
        from napari_isofmm.report.figures.spectrum_figures import flagged_ranges  # with matplotlib, which is slow

        analysis: Any = self._session.shown
        return flagged_ranges(analysis.prepared, analysis.regions) if self._has_results() else np.empty((0, 2))

    def _axis(self) -> np.ndarray:
        assert self._study is not None
        return axis_of(self._study)[1]

    def _shown(self) -> tuple[float, float]:
        return self.span or (self._axis().min(), self._axis().max())


def docked_curves(viewer: Any) -> Curves | None:
    """Return the curves below a viewer's canvas, if they are there."""
    docked = viewer.window.dock_widgets.get(_TITLE) if hasattr(viewer, "window") else None
    return docked if isinstance(docked, Curves) else None


def dock_curves(viewer: Any) -> None:
    """In a viewer with a window, show the curves if its study is one-dimensional, and otherwise close them."""
    analysis, docked = session_of(viewer).analysis, docked_curves(viewer)
    study = None if analysis is None else shown_study(analysis)
    has_curves = study is not None and len(study.shape) == 1
    if has_curves and docked is None and hasattr(viewer, "window"):
        window = viewer.window.add_dock_widget(Curves(viewer), name=_TITLE, area="bottom").parent()
        # Under the canvas only: across the whole window it would push the side panels off a small screen.
        window.setCorner(Qt.Corner.BottomLeftCorner, Qt.DockWidgetArea.LeftDockWidgetArea)
        window.setCorner(Qt.Corner.BottomRightCorner, Qt.DockWidgetArea.RightDockWidgetArea)
    elif docked is not None and not has_curves:
        viewer.window.remove_dock_widget(docked)
        docked.deleteLater()


def _paint(
    study: Study, results: tuple[Any, ...], span: tuple[float, float] | None, joint: bool, figure: Figure
) -> None:
    from napari_isofmm.report.figures import spectrum_figures

    if results:
        spectrum_figures.spectrum(figure, *results, span=span, joint=joint)
    else:
        spectrum_figures.curves(figure, study, span=span)
