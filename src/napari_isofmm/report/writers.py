"""CSV files in which text stays text, and TIFF files that keep the pixel size."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tifffile

from napari_isofmm.report.figures.views import spacing_in_mm
from napari_isofmm.study import Study

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_HARMLESS = re.compile(r"[+-]?(\d+\.?\d*([eE][+-]?\d+)?)?")  # a number or a lone sign
_MM_PER_CM = 10


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write UTF-8 that Excel recognises. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = table.copy()
    for position, dtype in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(position, table.iloc[:, position].astype(object).map(_defused).to_numpy())
    header = [str(_defused(name)) for name in table.columns]
    text = safe.to_csv(index=False, header=header, lineterminator="\r\n")
    Path(path).write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig", errors="replace"))


def _defused(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) and not _HARMLESS.fullmatch(cell) else cell


def write_image(image: np.ndarray, study: Study, path: Path) -> None:
    """Write a TIFF that keeps the pixel size. A curve is one row."""
    values = np.atleast_2d(image).astype(np.float32 if image.dtype.kind == "f" else np.int32)
    spacing = spacing_in_mm(study) if image.ndim > 1 else None
    pixels_per_cm = (_MM_PER_CM / spacing[-1], _MM_PER_CM / spacing[-2]) if spacing else None
    unit = "CENTIMETER" if spacing else None
    tifffile.imwrite(path, values, photometric="minisblack", resolution=pixels_per_cm, resolutionunit=unit)
