"""A DataFrame as a sortable table."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from qtpy.QtCore import QAbstractTableModel, QItemSelectionModel, Qt, Signal
from qtpy.QtGui import QColor, QKeySequence
from qtpy.QtWidgets import QAbstractItemView, QApplication, QTableView, QTableWidget, QTableWidgetItem

from napari_isofmm.plugin.dock.controls import plain_tooltip
from napari_isofmm.report.figures.names import elide_shared

HEADINGS = {
    "region": ("#", "The region's number, as on the canvas. The most convincing come first."),
    "spot": ("#", "The spot's number."),
    "row": ("Row", "Pixels from the top."),
    "column": ("Column", "Pixels from the left."),
    "intensity": ("Intensity", "The spot's normalised height, averaged over the gels."),
    "fold_change": ("Fold", "How many times higher one group is than the other."),
    "effect": ("Difference", "The contrast at the region's peak, in the units of the data."),
    "interval": ("95 %", "The range in which the true change probably lies."),
    "higher_in": ("Higher in", "The group with more of it."),
    "saturated": ("Saturated", "The region overlaps pixels that a scan clipped, so its fold change cannot be trusted."),
    "location": ("Lies", "A region in a spot's tail may be a second protein that runs with the large one."),
    "found_by": ("Found by", "Whether the usual t-test on spots finds it too."),
    "area": ("Area", "Pixels in the region."),
    "peak_probability": ("Probability", "The highest probability, in the region, of a change beyond your limit."),
    "nearest_spot": ("Spot", "The number of the nearest spot."),
    "q_value": ("q", "The false discovery rate at which this spot's t-test would be significant."),
    "pI": ("pI", "The isoelectric point, from your markers."),
    "mw_kda": ("kDa", "The molecular weight, from your markers."),
    "x_mm": ("x (mm)", "From the left edge of the scan."),
    "y_mm": ("y (mm)", "From the top edge of the scan."),
    "scan_column": ("x (px)", "The column in the scan's own file."),
    "scan_row": ("y (px)", "The row in the scan's own file."),
}

_Role = Qt.ItemDataRole
_WIDEST_COLUMN = 170
_LONGEST_WITHOUT_TOOLTIP = 12  # characters
_CELL_MARGIN = 12  # pixels
_NAME_COLUMNS = ("file", "gel", "name")
_FORMATS = {"fold_change": ".2f", "q_value": ".2g", "agreement": ".2f", "pI": ".2f", "x_mm": ".2f", "y_mm": ".2f"}
_FORMATS |= {"peak_probability": ".3f", "scan_row": ".1f", "scan_column": ".1f"}


def cell_text(value: Any, column: str) -> str:
    """Write a value as briefly as a table needs."""
    if pd.isna(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else ""
    if isinstance(value, float | np.floating):
        return format(value, _FORMATS.get(column, ".0f" if abs(float(value)) >= 999 else ".3g"))
    return str(value)


class _FrameModel(QAbstractTableModel):
    def __init__(self, parent: QTableView) -> None:
        super().__init__(parent)
        self.frame = pd.DataFrame()
        self.cells = self.frame.to_numpy(object)
        self.order = np.arange(0)  # the frame's row behind each row shown
        self.headings: Mapping[str, tuple[str, str]] = {}
        self.short_names: dict[str, list[str]] = {}
        self.tint: Callable[[int, str], str | None] | None = None

    def rowCount(self, parent: Any = None) -> int:
        return len(self.order)

    def columnCount(self, parent: Any = None) -> int:
        return self.cells.shape[1]

    def data(self, index: Any, role: int = _Role.DisplayRole) -> Any:
        if role not in (_Role.DisplayRole, _Role.ToolTipRole, _Role.DecorationRole):
            return None
        row, column = int(self.order[index.row()]), self.frame.columns[index.column()]
        text = cell_text(self.cells[row, index.column()], column)
        if role == _Role.DisplayRole:
            return self.short_names[column][row] if column in self.short_names else text
        if role == _Role.ToolTipRole and len(text) > _LONGEST_WITHOUT_TOOLTIP:
            return plain_tooltip(text)
        if role == _Role.DecorationRole and self.tint is not None:
            colour = self.tint(row, column)
            return QColor(colour) if colour else None
        return None

    def headerData(self, section: int, orientation: Any, role: int = _Role.DisplayRole) -> Any:
        if orientation != Qt.Orientation.Horizontal or section >= self.columnCount():
            return None
        name = str(self.frame.columns[section])
        title, tooltip = self.headings.get(name, (name.replace("_", " "), name))
        if role == _Role.ToolTipRole:
            return plain_tooltip(tooltip)
        return title if role == _Role.DisplayRole else None


class FrameTable(QTableView):
    """Shows a DataFrame. Rows are always counted as in the frame, however the user has sorted them."""

    row_chosen = Signal(int)

    def __init__(self, tooltip: str = "Click a heading to sort. Ctrl+C copies the table.") -> None:
        super().__init__()
        self._model = _FrameModel(self)
        self._sorted_by: tuple[str, bool] | None = None
        self._quiet = False
        self.setModel(self._model)
        self.setToolTip(plain_tooltip(tooltip))
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        style_table(self)
        self.setShowGrid(False)
        self.horizontalHeader().sectionClicked.connect(self.sort_by)
        self.selectionModel().selectionChanged.connect(self._announce)

    @property
    def frame(self) -> pd.DataFrame:
        """The frame on show."""
        return self._model.frame

    @property
    def chosen(self) -> int | None:
        """The selected row."""
        rows = self.selectionModel().selectedRows()
        return int(self._model.order[rows[0].row()]) if rows else None

    def set_frame(
        self,
        frame: pd.DataFrame,
        headings: Mapping[str, tuple[str, str]] | None = None,
        tint: Callable[[int, str], str | None] | None = None,
    ) -> None:
        """Show a frame, with a (title, tooltip) for some columns and a colour swatch for some (row, column)."""
        model = self._model
        new_columns = list(frame.columns) != list(model.frame.columns) or not len(model.frame)
        model.beginResetModel()
        model.frame, model.cells = frame.reset_index(drop=True), frame.to_numpy(object)
        model.headings, model.tint, model.order = headings or {}, tint, np.arange(len(frame))
        model.short_names = {
            name: elide_shared([cell_text(value, name) for value in frame[name]])
            for name in _NAME_COLUMNS
            if name in frame
        }
        if self._sorted_by is not None and self._sorted_by[0] in frame:
            name, ascending = self._sorted_by
            model.order = model.frame[name].sort_values(ascending=ascending, kind="stable").index.to_numpy()
        model.endResetModel()
        if new_columns:
            fit_columns(self)
        else:
            self.widen_for_longest()

    def widen_for_longest(self) -> None:
        """Make room for the longest entry in each column. Qt measures only the first rows, and would cut the rest."""
        for section, (name, values) in enumerate(self.frame.items()):
            if values.dtype.kind in "iuf":
                telling = (values.min(), values.max(), values[values != 0].abs().min())
                texts = [cell_text(value, str(name)) for value in telling]
            else:  # long text may be elided, and has a tooltip
                texts = [text for text in set(map(str, values.dropna())) if len(text) <= _LONGEST_WITHOUT_TOOLTIP]
            needed = max(map(self.fontMetrics().horizontalAdvance, texts), default=0) + _CELL_MARGIN
            if self.columnWidth(section) < needed:
                self.setColumnWidth(section, needed)

    def sort_by(self, section: int) -> None:
        """Sort by a column, or reverse the order if it is the one sorted by."""
        name, chosen = self.frame.columns[section], self.chosen
        was_ascending = self._sorted_by == (name, True)
        self._sorted_by = (name, not was_ascending)
        self.set_frame(self.frame, self._model.headings, self._model.tint)
        self.choose(chosen)

    def choose(self, row: int | None) -> None:
        """Select a row and scroll to it, without announcing it."""
        shown = np.flatnonzero(self._model.order == row)
        self._quiet = True
        if len(shown):
            index = self._model.index(int(shown[0]), max(0, self.columnAt(0)))
            flags = QItemSelectionModel.SelectionFlag
            self.selectionModel().setCurrentIndex(index, flags.ClearAndSelect | flags.Rows)
        else:
            self.clearSelection()
        self._quiet = False

    def mousePressEvent(self, event: Any) -> None:
        """A click on the selected row chooses it again, since the canvas may have moved away from it."""
        before = self.chosen
        super().mousePressEvent(event)
        if self.chosen == before and self.indexAt(event.position().toPoint()).isValid():
            self._announce()

    def keyPressEvent(self, event: Any) -> None:
        if event.matches(QKeySequence.StandardKey.Copy):
            QApplication.clipboard().setText(self._as_text())
        else:
            super().keyPressEvent(event)

    def _as_text(self) -> str:
        return self.frame.iloc[self._model.order].to_csv(sep="\t", index=False)

    def _announce(self, *_: object) -> None:
        if not self._quiet and self.chosen is not None:
            self.row_chosen.emit(self.chosen)


def style_table(table: QTableView) -> None:
    """Give a table the compact look that fits the dock."""
    table.verticalHeader().hide()
    table.verticalHeader().setDefaultSectionSize(table.fontMetrics().height() + 6)
    header = table.horizontalHeader()
    header.setStretchLastSection(True)
    header.setHighlightSections(False)
    header.setMinimumSectionSize(24)
    header.setResizeContentsPrecision(20)
    header.setDefaultAlignment(Qt.AlignmentFlag.AlignLeft | Qt.AlignmentFlag.AlignVCenter)
    table.setHorizontalScrollMode(QAbstractItemView.ScrollMode.ScrollPerPixel)
    table.setWordWrap(False)
    table.setTextElideMode(Qt.TextElideMode.ElideMiddle)  # names mostly differ at one end
    table.setMinimumHeight(90)


def cell(table: QTableWidget, row: int, section: int) -> QTableWidgetItem:
    """Return a cell of an editable table, making it at first use."""
    item = table.item(row, section)
    if item is None:
        table.setItem(row, section, item := QTableWidgetItem())
    return item


def fit_columns(table: QTableView, narrowest: int = 0) -> None:
    """Size the columns to their contents, within reason."""
    header = table.horizontalHeader()
    header.setStretchLastSection(False)  # or the last column would keep its stretched width as its least
    table.resizeColumnsToContents()
    for section in range(header.count()):
        table.setColumnWidth(section, min(max(table.columnWidth(section) + 4, narrowest), _WIDEST_COLUMN))
    if isinstance(table, FrameTable):
        table.widen_for_longest()
    header.setStretchLastSection(True)
