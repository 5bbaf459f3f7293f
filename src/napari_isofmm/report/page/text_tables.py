"""Tables and settings as the text that the report shows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.storage.encoding import plain_cell
from napari_isofmm.report.tables.settings import repeatable_settings

_MOST_ROWS = 300
# In letters: the width of a printed page, the longest text that is not wrapped, and the gap between two columns.
_PAGE_WIDTH, _LONGEST_UNBROKEN, _GAP = 120, 14, 2
_MOST_ITEMS = 20  # of a setting that is spelled out
_HEADINGS = {
    "pick": "No.",
    "protein": "Protein no.",
    "pI": "pI",
    "ess": "Effective sample size",
    "rhat": "Split R-hat",
    "mw_kda": "kDa",
    "p_value": "p",
    "q_value": "q",
    "local_fdr": "Local FDR",
    "peak_probability": "Probability",
    "blemish": "Blot",
}
# The settings that hold work done by hand, and what their entries are.
_COUNTED = {
    "landmarks": "Gels with landmarks",
    "samples": "Columns in the edited sheet",
    "exclude": "Areas left out",
    "painted": "Gels with painted areas",
    "restored": "Gels with restored areas",
    "points": "Spots after editing",
    "picks": "Numbered findings",
}
_MARKERS = {"pi_markers": "pI {1:g} at column {0:g}", "mw_markers": "{1:g} kDa at row {0:g}"}


@dataclass(frozen=True)
class Column:
    """A column as text."""

    heading: str
    cells: list[str]
    is_numeric: bool

    @property
    def least_width(self) -> int:
        """The letters that it takes when its heading and its long cells are wrapped."""
        longest = max(map(len, [*self.heading.split(), *self.cells]), default=0)
        return min(longest, _LONGEST_UNBROKEN) + _GAP

    def style_of(self, text: str) -> str:
        """Return the classes of the style sheet for its heading or one of its cells."""
        wrapping = "long" if len(text) > _LONGEST_UNBROKEN else "short"
        return f"{wrapping} number" if self.is_numeric else wrapping


@dataclass(frozen=True)
class TextTable:
    """A table in `parts` that each fit the page. `omitted` more rows are in `file`; each row may have a verdict."""

    parts: list[list[Column]]
    verdicts: list[str]
    omitted: int
    file: str


def text_table(table: pd.DataFrame, file: str, *, most_rows: int = _MOST_ROWS, as_typed: bool = False) -> TextTable:
    """Round the numbers, word the headings and drop empty columns, unless the table is to stay `as_typed`.

    A column `verdict` is not shown, but decides how its row looks.
    """
    shown = table.head(most_rows)
    verdicts = [""] * len(shown)
    if "verdict" in shown and not as_typed:
        verdicts, shown = shown["verdict"].tolist(), shown.drop(columns="verdict")
    parts: list[list[Column]] = [[]]
    for name, values in shown.items():
        cells = [_cell(cell, as_typed) for cell in values.tolist()]
        if not (as_typed or any(cells)):
            continue
        is_numeric = pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values)
        column = Column(str(name) if as_typed else _heading(str(name)), cells, is_numeric)
        if sum(each.least_width for each in [*parts[-1], column]) > _PAGE_WIDTH:
            parts.append(parts[0][:1])  # the first column names the row, so every part has it
        parts[-1].append(column)
    return TextTable(parts, verdicts, len(table) - len(shown), file)


def settings_in_words(analysis: Analysis) -> pd.DataFrame:
    """Return the settings that repeat an analysis. Long ones are only counted."""
    settings = repeatable_settings(analysis)
    return pd.DataFrame({"setting": list(settings), "value": [_setting(*each) for each in settings.items()]})


def _setting(name: str, value: Any) -> str:
    if name in _MARKERS:
        return "; ".join(_MARKERS[name].format(*marker) for marker in value)
    if name in _COUNTED:
        return f"{_COUNTED[name]}: {len(value):,} (see settings.json)"
    return _in_words(value)


def _in_words(value: Any) -> str:
    if isinstance(value, Mapping):
        return "; ".join(f"{name}: {_in_words(each)}" for name, each in value.items())
    if isinstance(value, list | tuple):
        rest = f" and {len(value) - _MOST_ITEMS:,} more" if len(value) > _MOST_ITEMS else ""
        return ", ".join(map(_in_words, value[:_MOST_ITEMS])) + rest
    return "none" if value is None else _cell(value, in_full=True)


def _heading(name: str) -> str:
    """Word the name of a column. One that is worded already stays as it is."""
    if name in _HEADINGS:
        return _HEADINGS[name]
    return name.replace("_", " ").capitalize() if name.isidentifier() else name


def _cell(value: Any, in_full: bool) -> str:
    value = plain_cell(value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return "" if value is None else str(value)
    if in_full or value == 0:
        return f"{value:.10g}"
    if abs(value) >= 100:
        return f"{value:.1f}"
    return f"{value:.2f}" if abs(value) >= 0.1 else f"{value:.2g}"
