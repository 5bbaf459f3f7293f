"""Read the columns of a sample sheet as labels or as numbers."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from napari_isofmm.errors import InputError
from napari_isofmm.fmm.design.formula import match_name

_SUBJECT_WORDS = "animal|subject|patient|mouse|rat|fish|donor|individual|participant|plant|culture|biological|sample|id"
_GROUP_WORDS = "group|treatment|condition|genotype|diagnosis|class|case|status"
_CONTROL_NAMES = {"control", "ctrl", "ctl", "normal", "healthy", "untreated", "wt", "wild-type", "wild type", "vehicle"}
_NOT_EXPLANATORY = {
    "file",
    "flip",
    "rotate",
    "polarity",
    "page",
    "channel",
    "exclude",
    "pixel_size",
    "array",
    "row",
    "dye",
    "gel",
}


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
        return [part.zfill(20) if part.isdigit() else part.casefold() for part in re.split(r"(\d+)", name)], name

    return tuple(sorted(set(names), key=natural))


def control_first(levels: tuple[str, ...]) -> list[str]:
    """Move the level that is named like a control to the front."""
    return sorted(levels, key=lambda level: level.casefold() not in _CONTROL_NAMES)


def joint_labels(samples: pd.DataFrame, columns: tuple[str, ...]) -> np.ndarray:
    """Name each row by its levels of several columns."""
    parts = [labels(samples, column) for column in columns]
    escaped = ([name.replace(":", "::") for name in row] if len(row) > 1 else row for row in zip(*parts, strict=True))
    return np.array([":".join(row) for row in escaped], object)


def describe_row(samples: pd.DataFrame, index: int) -> str:
    """Say where a sample stands, with the row number that a spreadsheet shows."""
    rows = samples.attrs.get("rows", ())
    place = f"row {rows[index]}" if len(rows) == len(samples) else f"sample {index + 1}"
    return f"{place} ('{samples['file'].iloc[index]}')" if "file" in samples else place


def likely_subject(samples: pd.DataFrame) -> str | None:
    """Guess the column that says which images come from one animal: by its name, or as the finest within groups."""
    repeated = [name for name in explanatory(samples) if 2 < samples[name].nunique() < len(samples)]
    group = likely_group(samples)
    if (named := _named_like(repeated, _SUBJECT_WORDS)) or group is None:
        return named
    nested = [
        name
        for name in repeated
        if samples[group].nunique() < samples[name].nunique() <= len(samples) / 1.5
        and samples.groupby(name)[group].nunique().max() == 1
    ]
    return max(nested, key=lambda name: (samples[name].nunique(), not is_numeric(samples, name)), default=None)


def likely_group(samples: pd.DataFrame) -> str | None:
    """Guess the column that the study compares: by its name, or as the first coarse one."""
    varying = explanatory(samples)
    repeated = [
        name for name in varying if samples[name].nunique() < len(samples) and not _named_like([name], _SUBJECT_WORDS)
    ]
    repeated.sort(key=lambda name: (is_numeric(samples, name), samples[name].nunique() > len(samples) / 4))
    return _named_like(varying, _GROUP_WORDS) or next(iter(repeated), None)


def numbers_restart(samples: pd.DataFrame, subject: str, factor: str) -> bool:
    """Whether `factor` is named like something that a subject keeps for life, and each level has a subject 1."""
    is_first = samples[subject].map(lambda cell: re.fullmatch(r"\D*0*1", label_of(cell)) is not None)
    lifelong = re.search("group|genotype|diagnosis", factor, re.IGNORECASE)
    return bool(lifelong and is_first.groupby(samples[factor]).any().all())


def explanatory(samples: pd.DataFrame) -> list[str]:
    """Return the columns that vary and describe the samples, not their files."""
    names = map(str, samples.columns)
    return [name for name in names if name.casefold() not in _NOT_EXPLANATORY and samples[name].nunique() > 1]


def _named_like(names: list[str], words: str) -> str | None:
    for word in words.split("|"):
        for name in names:
            if word in re.split(r"[\W_]+", name.casefold()) or name.casefold() == word + "id":
                return name
    return None


def _refuse_gaps(samples: pd.DataFrame, column: str, missing: np.ndarray) -> None:
    if missing.any():
        more = f", nor in {missing.sum() - 1} more" if missing.sum() > 1 else ""
        raise InputError(
            f"The column '{column}' has no usable value in {describe_row(samples, int(missing.argmax()))}{more}. "
            "Fill it in, remove the row, or leave the column out of the model."
        )
