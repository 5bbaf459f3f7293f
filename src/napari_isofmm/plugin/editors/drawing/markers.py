"""Markers of known pI and molecular weight."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from qtpy.QtWidgets import QHeaderView, QTableWidget, QTableWidgetItem, QVBoxLayout, QWidget

from napari_isofmm.analysis.settings import Settings
from napari_isofmm.plugin.dock.controls import button, note, plain_tooltip, row
from napari_isofmm.plugin.dock.driver import Driver
from napari_isofmm.plugin.layers import canvas
from napari_isofmm.plugin.layers.editing import Watcher
from napari_isofmm.plugin.layers.specs import MARK, marker_size, shown_study
from napari_isofmm.plugin.views.tables import cell, style_table

_EDGE = 8.0  # where a marker is drawn whose other coordinate was not given
_HOW = (
    "Press Place markers, click a known protein or a ladder band, and type its pI, then Tab and its weight. "
    "Two of a kind add an axis to the gel and a column to every table."
)


class _MarkerTable(QTableWidget):
    def keyPressEvent(self, event: Any) -> None:
        super().keyPressEvent(event)
        event.accept()  # Qt passes a value's first digit on, and napari would take it as the choice of a tool


class MarkerEditor(QWidget):
    """Keeps a Points layer and a table in step with the settings `pi_markers` and `mw_markers`."""

    def __init__(self, driver: Driver) -> None:
        super().__init__()
        self._driver = driver
        self._markers = np.empty((0, 4))  # row, column, pI, kDa
        self.watcher = Watcher(self, driver.session, "markers", self._on_points)
        self.place = button("Place markers", "Click proteins or ladder bands on the gel.", self.present, checkable=True)
        self.remove = button("Remove", "Remove the selected marker, or else the last.", self._remove)
        self.table = _MarkerTable(0, 2)
        self.table.setHorizontalHeaderLabels(["pI", "Weight (kDa)"])
        self.table.setToolTip(plain_tooltip("Type what you know of each marker: its pI, its weight, or both."))
        style_table(self.table)
        self.table.verticalHeader().show()
        self.table.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
        self.table.itemChanged.connect(self._on_cell)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 6, 0, 0)
        for widget in (note(_HOW), row(self.place, self.remove), self.table):
            layout.addWidget(widget)

    def refresh(self) -> None:
        """Take the markers from the settings, unless these came from the markers on show."""
        settings = self._driver.settings
        if self._as_settings() != {"pi_markers": settings.pi_markers, "mw_markers": settings.mw_markers}:
            self._markers = _from_settings(settings)
            self._fill_table()

    def forget(self) -> None:
        """Drop the markers of an earlier study."""
        self._markers = np.empty((0, 4))
        self._fill_table()

    def present(self) -> None:
        """Show the markers, and hand over the tool while Place is down."""
        self.watcher.flush()  # a marker that was placed a moment ago
        if self.place.isChecked() or len(self._markers):
            self._write_layer()
        if self.watcher.layer is not None:
            self.watcher.arm("add" if self.place.isChecked() else "select")

    def _as_settings(self) -> dict[str, Any]:
        markers = self._markers.tolist()
        return {
            "pi_markers": tuple((column, pi, row) for row, column, pi, _ in markers if np.isfinite(pi)),
            "mw_markers": tuple((row, weight, column) for row, column, _, weight in markers if np.isfinite(weight)),
        }

    def _write_layer(self) -> None:
        study = shown_study(self._driver.analysis)
        if study is None:
            return
        labels = [_label(number, *values) for number, values in enumerate(self._markers[:, 2:], 1)]
        size = marker_size(study)
        layer = self.watcher.put(
            "points",
            self._markers[:, :2].copy(),
            name="pI and weight markers",
            ndim=2,
            features=pd.DataFrame(
                {"marker": np.arange(len(labels), dtype=float), "label": pd.Series(labels, dtype=object)}
            ),
            text={"string": "{label}", "size": 9, "color": "#b35c00", "anchor": "lower_left", "translation": [0, size]},
            size=size,
            symbol="diamond",
            face_color=MARK,
            **canvas.placement(study, cropped=False),
        )
        layer.feature_defaults = {"marker": -1.0, "label": ""}

    def _fill_table(self) -> None:
        self.table.blockSignals(True)
        self.table.setRowCount(len(self._markers))
        for (index, section), value in np.ndenumerate(self._markers[:, 2:]):
            cell(self.table, index, section).setText(f"{value:g}" if np.isfinite(value) else "")
        self.table.blockSignals(False)

    def _commit(self) -> None:
        self._fill_table()
        self._write_layer()
        self._driver.change(**self._as_settings())

    def _on_points(self, layer: Any) -> None:
        values, seen = np.full((len(layer.data), 2), np.nan), set()
        for index, marker in enumerate(layer.features["marker"]):
            if 0 <= marker < len(self._markers) and marker not in seen:  # a new point copies the selected one's
                values[index] = self._markers[int(marker), 2:]
                seen.add(marker)
        was_added = len(values) > len(self._markers)
        self._markers = np.hstack([np.round(layer.data, 1), values])
        self._commit()
        if was_added:  # its values are typed next, and on the canvas digits would choose napari's tools
            self.table.setCurrentCell(len(values) - 1, 0)
            self.table.setFocus()

    def _on_cell(self, item: QTableWidgetItem) -> None:
        text = item.text().strip()
        try:
            self._markers[item.row(), 2 + item.column()] = float(text.replace(",", ".")) if text else np.nan
        except ValueError:
            self._fill_table()
            self._driver.bar.say(f"'{text}' is not a number. Type a value such as 5.4.", "error")
            return
        self._commit()

    def _remove(self) -> None:
        if len(self._markers):
            self._markers = np.delete(self._markers, self.table.currentRow(), axis=0)
            self._commit()


def _label(number: int, pi: float, weight: float) -> str:
    parts = [str(number)]
    if np.isfinite(pi):
        parts.append(f"pI {pi:g}")
    if np.isfinite(weight):
        parts.append(f"{weight:g} kDa")
    return "  ".join(parts)


def _from_settings(settings: Settings) -> np.ndarray:
    """Return the markers as rows of row, column, pI and kDa. A pI and a weight at one place are one marker."""
    markers = [[other[0] if other else _EDGE, at, pi, np.nan] for at, pi, *other in settings.pi_markers]
    for at, weight, *other in settings.mw_markers:
        same = next((each for each in markers if each[:2] == [at, *other] and np.isnan(each[3])), None)
        if same is None:
            markers.append([at, other[0] if other else _EDGE, np.nan, weight])
        else:
            same[3] = weight
    return np.reshape(markers, (-1, 4)).astype(float)
