"""Turn nested results into JSON and arrays, and back. Only listed types are ever built."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from napari_isofmm.stacks import DiskStack, Stack

_NUMBERS = "biufc"
_TEXT_TYPES = ("str", "string", "boolean", "Int64", "Float64")


@dataclass(frozen=True)
class StoredType:
    """A class, and the attribute behind each of its stored fields."""

    cls: type
    attributes: Mapping[str, str]

    def fields_of(self, value: Any) -> dict[str, Any]:
        """Return an object's values by their stored names."""
        return {name: getattr(value, attribute) for name, attribute in self.attributes.items()}

    def build(self, /, **fields: Any) -> Any:
        """Undo `fields_of`. A field that an older format lacked takes its default."""
        if unknown := fields.keys() - self.attributes.keys():
            raise ValueError(f"it holds an unknown field, {min(unknown)!r}")
        return self.cls(**{self.attributes[name]: value for name, value in fields.items()})


def stored(cls: type, names: str, /, **attributes: str) -> StoredType:
    """List a class's stored field `names`, separated by spaces, with the `attributes` that are now called otherwise."""
    return StoredType(cls, {name: attributes.get(name, name) for name in names.split()})


class Encoder:
    """Collects `objects` and `arrays`, each stored once however often it is shared.

    Parameters
    ----------
    schema
        The types that may be stored, by their stable names.
    substitute
        Returns a stand-in for any other object, or raises.
    known
        Objects that the reader will have already. They are referred to by name.
    """

    def __init__(
        self, schema: Mapping[str, StoredType], substitute: Callable[[Any], Any], known: Mapping[str, Any]
    ) -> None:
        self.objects: list[dict[str, Any]] = []
        self.arrays: list[Stack] = []
        self._schema = schema
        self._names = {each.cls: name for name, each in schema.items()}
        self._substitute = substitute
        # Each entry holds its object, so that no id is used twice.
        self._seen: dict[int, tuple[Any, Any]] = {id(value): (value, {"known": key}) for key, value in known.items()}

    def encode(self, value: Any) -> Any:
        """Return the JSON that stands for `value`."""
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"float": str(value)}
        if isinstance(value, tuple | list):
            return [self.encode(item) for item in value]
        if isinstance(value, Mapping):
            return {"dict": [[self.encode(key), self.encode(item)] for key, item in value.items()]}
        if id(value) not in self._seen:
            self._seen[id(value)] = value, self._encode_shared(value)
        return self._seen[id(value)][1]

    def _encode_shared(self, value: Any) -> Any:
        if isinstance(value, np.ndarray | DiskStack) and value.dtype.kind in _NUMBERS:
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        if isinstance(value, np.ndarray):
            name, fields = "text array", {"shape": value.shape, "cells": _cells(value.ravel())}
        elif isinstance(value, pd.DataFrame):
            name, fields = "table", _table_fields(value)
        elif type(value) in self._names:
            name = self._names[type(value)]
            fields = self._schema[name].fields_of(value)
        else:
            return self.encode(self._substitute(value))
        encoded = {key: self.encode(item) for key, item in fields.items()}
        self.objects.append({"type": name, "fields": encoded})
        return {"object": len(self.objects) - 1}


def decode(
    root: Any,
    objects: Sequence[Any],
    arrays: Sequence[Stack],
    schema: Mapping[str, StoredType],
    known: Mapping[str, Any],
) -> Any:
    """Rebuild what an `Encoder` stored. An object may refer only to earlier ones, so there are no cycles."""
    built: list[Any] = []
    builders: dict[str, Callable[..., Any]] = {name: each.build for name, each in schema.items()}
    builders |= {"table": _table, "text array": _text_array}
    tagged: dict[str, Callable[[Any], Any]] = {
        "float": float,
        "dict": lambda pairs: {value_of(key): value_of(item) for key, item in pairs},
        "array": arrays.__getitem__,
        "object": built.__getitem__,
        "known": known.__getitem__,
    }

    def value_of(node: Any) -> Any:
        if isinstance(node, list):
            return tuple(value_of(item) for item in node)
        if isinstance(node, dict):
            [(tag, body)] = node.items()
            return tagged[tag](body)
        return node

    for each in objects:
        if each["type"] not in builders:
            raise ValueError(f"it holds an unknown type, {each['type']!r}")
        built.append(builders[each["type"]](**{name: value_of(node) for name, node in each["fields"].items()}))
    return value_of(root)


def _table_fields(table: pd.DataFrame) -> dict[str, Any]:
    """Store a table of one numeric type as a single array, and any other by column."""
    plain_index = table.index.equals(pd.RangeIndex(len(table)))
    fields = {
        "columns": _cells(table.columns),
        "index": None if plain_index else _cells(table.index),
        "axis_names": (table.index.name, table.columns.name),
        "attrs": table.attrs,
    }
    if len(set(table.dtypes)) == 1 and _is_numeric(table.dtypes.iloc[0]):
        return fields | {"values": table.to_numpy()}
    columns = [table.iloc[:, index] for index in range(table.shape[1])]
    values = [_stored_column(each) for each in columns]
    return fields | {"values": values, "length": len(table)}


def _table(columns: Any, index: Any, axis_names: Any, attrs: Any, values: Any, length: int = 0) -> pd.DataFrame:
    if isinstance(values, np.ndarray):
        table = pd.DataFrame(values)
    elif values:
        table = pd.DataFrame({position: _column(each) for position, each in enumerate(values)})
    else:
        table = pd.DataFrame(index=pd.RangeIndex(length))
    table.columns = pd.Index(list(columns))
    if index is not None:
        table.index = pd.Index(list(index))
    table.index.name, table.columns.name = axis_names
    table.attrs = dict(attrs)
    return table


def _stored_column(column: pd.Series) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:  # it gives the order of the levels
        return "category", _cells(column), _cells(column.cat.categories)
    return column.to_numpy() if _is_numeric(column.dtype) else (str(column.dtype), _cells(column))


def _column(stored: Any) -> pd.Series:
    if isinstance(stored, np.ndarray):
        return pd.Series(stored)
    dtype, cells, *order = stored
    if order:
        return pd.Series(pd.Categorical(list(cells), list(order[0]), ordered=True))
    return pd.Series(list(cells), dtype=dtype if dtype in _TEXT_TYPES else object).where(lambda each: each.notna())


def _text_array(shape: Any, cells: Any) -> np.ndarray:
    return np.array(cells, object).reshape(shape)


def _is_numeric(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in _NUMBERS


def _cells(values: Any) -> list[Any]:
    return [plain_cell(cell) for cell in values]


def plain_cell(cell: Any) -> Any:
    """Return a table's cell as a number, text or None. Dates and other objects become the text that names them."""
    if isinstance(cell, np.generic) and cell.dtype.kind not in "mM":
        cell = cell.item()
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return None
    return cell if isinstance(cell, bool | int | float | str) else str(cell)
