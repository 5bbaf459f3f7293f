"""The workbook: a sheet for each table, with sensible digits, and a key to their columns."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.state import ready
from napari_isofmm.report.tables import key
from napari_isofmm.report.tables.results import contrast_folders
from napari_isofmm.report.tables.settings import settings_table
from napari_isofmm.report.tables.xlsx import MOST_COLUMNS, Sheet, write_xlsx

_MOST_CELLS = 100_000  # per sheet: larger tables take long to write, and are in their CSV files
_SIGNIFICANT_DIGITS, _FEWEST_DECIMALS, _MOST_DECIMALS = 3, 2, 6
_MAY_BE_TINY = ("p_value", "q_value", "local_fdr", "two_sided_probability")
_AS_TYPED = ("samples_used",)


def write_workbook(analysis: Analysis, tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    """Write the tables, the settings and the key. The sheets of a further contrast end in its number."""
    contrasts = contrast_folders(analysis)
    axes = [*ready(analysis.prepared).coordinates, *([analysis.peaks.axis_name] if analysis.peaks else [])]
    sheets, key_rows = [], []
    for file, table in {**tables, "settings": settings_table(analysis)}.items():
        name = Path(file).name
        folder = file.removesuffix(name)
        title, about = name.replace("_", " ").capitalize(), key.TABLES[name]
        if folder:
            title += f" {list(contrasts).index(folder) + 1}"
            about = f"As '{name}', for the contrast {ready(contrasts[folder].regions).comparison.text}."
        elif analysis.further and name == "regions":
            about += f" Sheets without a number are for the contrast {ready(analysis.regions).comparison.text}."
        key_rows.append((title, "", about))
        if not folder or name not in tables:
            key_rows += [(title, *entry) for entry in key.meanings(name, table.columns, axes)]
        if table.size > _MOST_CELLS or len(table.columns) > MOST_COLUMNS:
            table = pd.DataFrame(columns=[f"This table is large: see {file}.csv."])
        formats = ["" if name in _AS_TYPED else number_format(column) for _, column in table.items()]
        sheets.append(Sheet(title, table, formats))
    sheets.append(Sheet("Key", pd.DataFrame(key_rows, columns=["sheet", "column", "meaning"]), ["", "", ""]))
    write_xlsx(sheets, path)


def number_format(column: pd.Series) -> str:
    """Return the Excel format that shows about three digits of a column's usual value."""
    if not pd.api.types.is_float_dtype(column):
        return ""
    if str(column.name).startswith(_MAY_BE_TINY):
        return "[<0.001]0.0E+00;0.000"
    sizes = np.abs(column.to_numpy(float, na_value=np.nan))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if (sizes == np.round(sizes)).all():
        return ""
    decimals = _SIGNIFICANT_DIGITS - 1 - int(np.floor(np.log10(np.median(sizes))))
    return "0.00E+00" if decimals > _MOST_DECIMALS else "0." + "0" * max(decimals, _FEWEST_DECIMALS)
