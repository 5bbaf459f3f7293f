"""Read the columns of a sample sheet as labels or as numbers."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from napari_isofmm.errors import InputError
from napari_isofmm.fmm.design.formula import match_name

_CONTROL_NAMES = {"control", "ctrl", "ctl", "normal", "healthy", "untreated", "wt", "wild-type", "wild type", "vehicle"}
# The columns that describe a file, or a channel of a DIGE gel, and not the sample.
FILE_COLUMNS = {
    "file",
    "flip",
    "rotate",
    "scan_crop",
    "polarity",
    "page",
    "channel",
    "exclude",
    "pixel_size",
    "array",
    "row",
}
DIGE_COLUMNS = {"dye", "gel"}
_WIDEST_NUMBER = 20  # digits


def find_column(samples: pd.DataFrame, name: str) -> str:
    """Return the column that `name` means, or list the valid ones."""
    return match_name(str(name), map(str, samples.columns), "sample sheet column")


def words(name: object) -> list[str]:
    """Split a name into words and numbers, in lower case: 'BioReplicate_2' gives bio, replicate and 2."""
    parted = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", str(name))
    return re.findall(r"\d+|[^\W\d_]+", parted.casefold())


def is_numeric(samples: pd.DataFrame, column: str) -> bool:
    """Whether a column holds quantities, not labels."""
    values = samples[column].infer_objects()
    return pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values)


def label_of(value: object) -> str:
    """Write a cell as a level name; 2.0 and 2 are the same level."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value).strip()


def labels(samples: pd.DataFrame, column: str) -> np.ndarray:
    """Return a complete column as level names."""
    names = np.array([label_of(value) for value in samples[column]], object)
    _refuse_gaps(samples, column, samples[column].isna().to_numpy() | (names == ""))
    return names


def numbers(samples: pd.DataFrame, column: str) -> np.ndarray:
    """Return a complete column as numbers."""
    values = pd.to_numeric(samples[column], errors="coerce").to_numpy(float, na_value=np.nan)
    _refuse_gaps(samples, column, ~np.isfinite(values))
    return values


def sorted_levels(names: Iterable[str]) -> tuple[str, ...]:
    """Order the distinct names as a person would: day2 before day10."""

    def natural(name: str) -> tuple[list[str], str]:
        parts = re.split(r"(\d+)", name)
        return [part.zfill(_WIDEST_NUMBER) if part.isdigit() else part.casefold() for part in parts], name

    return tuple(sorted(set(names), key=natural))


def control_first(levels: tuple[str, ...]) -> list[str]:
    """Move the level that is named like a control to the front."""
    return sorted(levels, key=lambda level: level.casefold() not in _CONTROL_NAMES)


def joint_labels(samples: pd.DataFrame, columns: tuple[str, ...]) -> np.ndarray:
    """Name each row by its levels of several columns."""
    parts = [labels(samples, column) for column in columns]
    if len(parts) == 1:
        return parts[0]
    # A colon inside a level is doubled, so that ('a:b', 'c') and ('a', 'b:c') keep different names.
    return np.array([":".join(name.replace(":", "::") for name in row) for row in zip(*parts, strict=True)], object)


def describe_row(samples: pd.DataFrame, index: int) -> str:
    """Say where a sample stands, with the row number that a spreadsheet shows."""
    rows = samples.attrs.get("rows", ())
    place = f"row {rows[index]}" if len(rows) == len(samples) else f"sample {index + 1}"
    return f"{place} ('{samples['file'].iloc[index]}')" if "file" in samples else place


def numbers_restart(samples: pd.DataFrame, subject: str, factor: str) -> bool:
    """Whether `factor` is named like something that a subject keeps for life, and each level has a subject 1."""
    is_first = samples[subject].map(lambda cell: re.fullmatch(r"\D*0*1", label_of(cell)) is not None)
    lifelong = re.search("group|genotype|diagnosis", factor, re.IGNORECASE)
    return bool(lifelong and is_first.groupby(samples[factor]).any().all())


def explanatory(samples: pd.DataFrame) -> list[str]:
    """Return the columns that vary and describe the samples, not their files."""
    names = [name for name in map(str, samples.columns) if name.casefold() not in FILE_COLUMNS | DIGE_COLUMNS]
    return [name for name in names if samples[name].nunique() > 1]


def _refuse_gaps(samples: pd.DataFrame, column: str, missing: np.ndarray) -> None:
    if missing.any():
        more = f", nor in {missing.sum() - 1} more" if missing.sum() > 1 else ""
        raise InputError(
            f"The column '{column}' has no usable value in {describe_row(samples, int(missing.argmax()))}{more}. "
            "Fill it in, remove the row, or leave the column out of the model."
        )
