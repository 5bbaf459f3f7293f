"""The sample sheet as a table to type in."""

from __future__ import annotations

import functools
from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd
from qtpy.QtCore import Qt, Signal
from qtpy.QtGui import QKeySequence
from qtpy.QtWidgets import (
    QAbstractItemDelegate,
    QAbstractItemView,
    QApplication,
    QMenu,
    QTableWidget,
    QTableWidgetItem,
)

from napari_isofmm.analysis.arrangement import TURNS, texts_in
from napari_isofmm.errors import InputError
from napari_isofmm.fmm.design.suggestion.reading import likely_group, likely_subject
from napari_isofmm.io.images.scan_crop import CROP
from napari_isofmm.io.sheets.sample_sheet import parse_column
from napari_isofmm.plugin.dock.controls import plain_tooltip
from napari_isofmm.plugin.editors.loading.name_parts import Part, could_be_groups, likeliest, shared_parts
from napari_isofmm.plugin.views.tables import cell, fit_columns, style_table
from napari_isofmm.report.figures.names import elide_shared

# These say how a file is read, so typing in them after it has been read would change nothing.
_READ_ONCE = ("file", "polarity", "page", "channel", "exclude", "pixel_size")
_READ_AGAIN = (*TURNS, CROP)  # an edit of these has the scans read again, where that is possible
_USUAL_COLUMNS = ("group", "subject")
_NARROWEST_COLUMN, _WIDEST_NAMES = 75, 205  # pixels: the names, groups and subjects fit the dock
_MOST_SHOWN = 4  # of the values of one part of the names


class SheetEditor(QTableWidget):
    """A row per image. Typing fills every selected cell, and a block of cells can be pasted from a spreadsheet."""

    edited = Signal()
    ticked = Signal()

    def __init__(self) -> None:
        super().__init__()
        self._samples = pd.DataFrame()
        self._names: list[str] = []
        self._columns: list[str] = []
        self._blank_columns: list[str] = []  # shown although the sheet has no value in them
        self._locked: Collection[str] = _READ_ONCE
        self.names_menu = QMenu(self)
        style_table(self)
        self.setToolTip(
            plain_tooltip(
                "Type each gel's group and subject. Select several cells and type once to fill them all, or paste "
                "from a spreadsheet. Untick a gel to leave it out. Your file is not changed."
            )
        )
        self.itemChanged.connect(self._on_item)

    def fill(self, names: list[str], samples: pd.DataFrame, left_out: Collection[str], *, can_read_again: bool) -> None:
        """Show a sheet. One that says no more than the groups gets empty columns for them and for the subjects."""
        samples = samples.rename(columns=str)
        own = [name for name in samples if name != "file"]
        if names != self._names:
            describing = set(own) - {*_READ_ONCE, *_READ_AGAIN}
            self._blank_columns = list(_USUAL_COLUMNS) if describing <= set(_USUAL_COLUMNS) else []
            self._columns = list(self._blank_columns)
        present = [*own, *self._blank_columns]
        columns = list(dict.fromkeys([name for name in self._columns if name in present] + present))
        is_new = (names, columns) != (self._names, self._columns) or self.columnCount() != len(columns) + 1
        self._names, self._samples, self._columns = names, samples, columns
        self._locked = _READ_ONCE if can_read_again else (*_READ_ONCE, *_READ_AGAIN)
        self._fill_cells(left_out)
        if is_new:
            self._fit_columns()
            self._offer_name_parts()

    def _fill_cells(self, left_out: Collection[str]) -> None:
        self.blockSignals(True)
        self.setRowCount(len(self._names))
        self.setColumnCount(len(self._columns) + 1)
        self.setHorizontalHeaderLabels(["file", *self._columns])
        selectable = Qt.ItemFlag.ItemIsEnabled | Qt.ItemFlag.ItemIsSelectable
        for row, (name, short) in enumerate(zip(self._names, elide_shared(self._names), strict=True)):
            item = cell(self, row, 0)
            item.setText(short)
            item.setToolTip(plain_tooltip(name))
            item.setFlags(selectable | Qt.ItemFlag.ItemIsUserCheckable)
            item.setCheckState(Qt.CheckState.Unchecked if name in left_out else Qt.CheckState.Checked)
        for section, name in enumerate(self._columns, 1):
            for row, text in enumerate(self._texts_of(name)):
                item = cell(self, row, section)
                item.setText(text)
                item.setFlags(selectable if name in self._locked else selectable | Qt.ItemFlag.ItemIsEditable)
        self.blockSignals(False)

    def _fit_columns(self) -> None:
        fit_columns(self, _NARROWEST_COLUMN)
        self.setColumnWidth(0, min(max(self.sizeHintForColumn(0), _NARROWEST_COLUMN), _WIDEST_NAMES))

    def add_column(self, name: str) -> None:
        """Add an empty column, unless there is one of that name."""
        if name.casefold() in self._locked:
            raise InputError(f"A '{name}' column says how files are read. Add it to a sample sheet, and load that.")
        name = name.casefold() if name.casefold() in _READ_AGAIN else name
        if name and name.casefold() not in {each.casefold() for each in self._columns}:
            self._blank_columns.append(name)
            self._append_column(name)

    def _append_column(self, name: str) -> None:
        self._columns.append(name)
        self._fill_cells(self.left_out())
        self._fit_columns()

    def left_out(self) -> list[str]:
        """Return the names of the images that are not ticked."""
        return [
            name for row, name in enumerate(self._names) if cell(self, row, 0).checkState() != Qt.CheckState.Checked
        ]

    def selected_rows(self) -> list[int]:
        """Return the rows that have a selected cell."""
        return sorted({index.row() for index in self.selectedIndexes()})

    def samples(self) -> pd.DataFrame:
        """Return the sheet as typed. Columns that were not touched keep their values, and empty ones are dropped."""
        samples = self._samples.copy()
        for section, name in enumerate(self._columns, 1):
            texts = [cell(self, row, section).text().strip() for row in range(self.rowCount())]
            if texts == self._texts_of(name):
                continue
            if any(texts):
                samples[name] = parse_column(name, texts).to_numpy(object)
            else:
                del samples[name]
                if name not in _READ_AGAIN:
                    self._blank_columns.append(name)
        return samples

    def write(self, cells: Mapping[tuple[int, str], str]) -> None:
        """Fill in cells by row and column name, as one edit. A column is added where one is needed."""
        for (_, name), text in cells.items():
            if text and name not in self._columns:
                self._append_column(name)
        sections = {name: section for section, name in enumerate(self._columns, 1)}
        self._write({(row, sections[name]): text for (row, name), text in cells.items() if name in sections})

    def keyPressEvent(self, event: Any) -> None:
        is_typing = self.state() == QAbstractItemView.State.EditingState
        if event.matches(QKeySequence.StandardKey.Paste):
            self.paste(QApplication.clipboard().text())
        elif event.key() in (Qt.Key.Key_Delete, Qt.Key.Key_Backspace):
            self._write({(index.row(), index.column()): "" for index in self.selectedIndexes()})
        elif event.key() in (Qt.Key.Key_Return, Qt.Key.Key_Enter) and not is_typing:
            self._move_down()
        else:
            super().keyPressEvent(event)
        event.accept()  # napari would take Delete as "remove the layer"

    def closeEditor(self, editor: Any, hint: Any) -> None:
        super().closeEditor(editor, hint)
        if hint == QAbstractItemDelegate.EndEditHint.SubmitModelCache:  # Enter
            self._move_down()

    def _move_down(self) -> None:
        below = max(self.selected_rows(), default=self.currentRow()) + 1
        if below < self.rowCount():
            self.clearSelection()
            self.setCurrentCell(below, self.currentColumn())

    def paste(self, text: str) -> None:
        """Paste rows of tab-separated cells from the first selected cell, or one value into all that are selected."""
        block = [line.split("\t") for line in text.splitlines()]
        selected = [(index.row(), index.column()) for index in self.selectedIndexes()]
        if not block or not selected:
            return
        if len(block) == len(block[0]) == 1:
            self._write(dict.fromkeys(selected, block[0][0]))
        else:
            top, left = min(selected)
            self._write({(top + i, left + j): each for i, line in enumerate(block) for j, each in enumerate(line)})

    def _on_item(self, item: QTableWidgetItem) -> None:
        if item.column() == 0:
            self.ticked.emit()
            return
        rows = [index.row() for index in self.selectedIndexes() if index.column() == item.column()]
        self._write({(row, item.column()): item.text() for row in (rows if item.row() in rows else [])})

    def _write(self, cells: dict[tuple[int, int], str]) -> None:
        self.blockSignals(True)
        for (row, section), text in cells.items():
            item = self.item(row, section) if section < self.columnCount() else None
            if item is not None and item.flags() & Qt.ItemFlag.ItemIsEditable:
                item.setText(text)
        self.blockSignals(False)
        self.edited.emit()

    def _texts_of(self, name: str) -> list[str]:
        return [text for (text,) in texts_in(self._samples, [name])]

    def _offer_name_parts(self) -> None:
        """List the likeliest reading of the file names first, and then each part for each use."""
        parts = shared_parts(self._names)
        group, subject = likeliest(parts)
        offers: list[dict[str, Part]] = []
        if group is not None:
            offers.append({"group": group} if subject is None else {"group": group, "subject": subject})
        offers += [{"group": part} for part in parts if could_be_groups(part) and {"group": part} not in offers]
        # Two likely groups, taken for subjects, would leave one subject in each.
        offers += [{"subject": part} for part in parts if part != group or len(set(part)) > 2]
        self.names_menu.clear()
        for offered in offers:
            label = ";  ".join(f"{use.capitalize()}s: {_values(part)}" for use, part in offered.items())
            action = self.names_menu.addAction(label)
            action.triggered.connect(functools.partial(self._use_name_parts, offered))

    def _use_name_parts(self, parts: Mapping[str, Part], _checked: bool = False) -> None:
        in_use = {"group": likely_group(self._samples), "subject": likely_subject(self._samples)}
        columns = {use: use if use in self._columns else in_use[use] or use for use in parts}
        self.write({(row, columns[use]): text for use, part in parts.items() for row, text in enumerate(part)})
        self._fit_columns()


def _values(part: Part) -> str:
    values = list(dict.fromkeys(part))
    more = f" … ({len(values)} in all)" if len(values) > _MOST_SHOWN else ""
    return ", ".join(values[:_MOST_SHOWN]) + more
