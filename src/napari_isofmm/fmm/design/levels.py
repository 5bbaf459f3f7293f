"""The order of a factor's levels: the user's, or the natural one, with the baseline first."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable

import pandas as pd

from napari_isofmm.fmm.design import columns

_CONTROLS = {
    "control", "controls", "ctrl", "ctl", "ctr", "con", "normal", "healthy", "untreated", "vehicle", "veh", "placebo",
    "sham", "mock", "saline", "dmso", "pbs", "naive", "uninfected", "unstimulated", "unexposed", "scrambled",
    "wt", "wild type", "wildtype", "parental", "reference", "none", "no", "false", "negative", "neg", "absent",
}  # fmt: skip
# Words that give a place on a scale, from first to last. Those of one tuple share a place.
_TIMES = (
    ("baseline", "before", "pre", "start", "initial", "pretreatment", "preop"),
    ("early",),
    ("during", "mid"),
    ("late",),
    ("after", "post", "end", "final", "posttreatment", "postop"),
    ("recovery", "washout", "follow up", "followup"),
)
_AMOUNTS = (
    ("low", "mild", "short", "small", "young"),
    ("mid", "medium", "middle", "moderate", "intermediate", "adult"),
    ("high", "severe", "long", "large", "old", "aged"),
)
_DAY = 86_400
_SECONDS = {
    "s|secs?|seconds?": 1,
    "mins?|minutes?": 60,
    "h|hrs?|hours?|hpi|hpf": 3600,
    "d|days?|dpi|dpf": _DAY,
    "w|wks?|weeks?": 7 * _DAY,
    "mo|months?": 30.4 * _DAY,
    "y|yrs?|years?": 365.25 * _DAY,
}
_PREFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "μ": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3}
_METRIC_UNIT = re.compile(r"(?P<prefix>[pnuμmk]?)(?P<base>(mol|m|g|l|gy|u)(/.+)?)")
_QUANTITY = re.compile(r"(?P<before>\D*?)(?P<number>((?<!\w)-)?\d+([.,]\d+)?)(?P<after>\D*)")


def ordered_levels(samples: pd.DataFrame, column: str) -> tuple[str, ...]:
    """Return the levels of a column in the user's order, or else in their natural order."""
    return stated_order(samples, column) or natural_order(columns.labels(samples, column))


def stated_order(samples: pd.DataFrame, column: str) -> tuple[str, ...] | None:
    """Return the order that an ordered Categorical, or a column such as 'group order', gives the levels."""
    cells, names = samples[column], columns.labels(samples, column)
    if (ranking := order_column(samples, column)) is not None:
        ranks = columns.numbers(samples, ranking)
    elif isinstance(cells.dtype, pd.CategoricalDtype) and cells.dtype.ordered:
        ranks = cells.cat.codes.to_numpy()
    else:
        return None
    rank_of = dict(zip(names, ranks, strict=True))
    return tuple(sorted(rank_of, key=rank_of.__getitem__))


def order_column(samples: pd.DataFrame, column: str) -> str | None:
    """Return the column called '<column> order', if it gives each level a number of its own."""
    for name in samples:
        if columns.words(name) == [*columns.words(column), "order"] and columns.is_numeric(samples, name):
            pairs = samples[[column, name]].drop_duplicates()
            if pairs.notna().all(axis=None) and pairs[column].is_unique and pairs[name].is_unique:
                return str(name)
    return None


def natural_order(names: Iterable[str]) -> tuple[str, ...]:
    """Order distinct names: the control first, then by time or amount (30 min, 2 h; low, high), else by name."""
    by_name = columns.sorted_levels(names)
    controls = [name for name in by_name if is_control(name)]
    others = [name for name in by_name if name not in controls]
    places = _places_by_quantity(others) or _places_on(_TIMES, others) or _places_on(_AMOUNTS, others)
    return (*controls, *sorted(others, key=lambda name: places.get(name, math.inf)))


def is_control(level: str) -> bool:
    """Whether a level is named like a control: 'WT', 'vehicle control' or 'Control 2', but not 'WT + drug'."""
    words = [word for word in columns.words(level) if not word.isdigit()]
    return bool(words) and (" ".join(words) in _CONTROLS or _CONTROLS.issuperset(words) or words[-1] == "control")


def are_times(levels: Iterable[str]) -> bool:
    """Whether the levels are points in time: before and after, or 0 h and 2 h."""
    return all(_place_on(_TIMES, level) is not None or _is_duration(level) for level in levels)


def are_before_and_after(levels: Iterable[str]) -> bool:
    """Whether the levels include a before and an after, which only the same subjects can have."""
    places = {_place_on(_TIMES, level) for level in levels}
    return places >= {_place_on(_TIMES, "before"), _place_on(_TIMES, "after")}


def are_on_a_scale(levels: Iterable[str]) -> bool:
    """Whether the levels, besides any control, are times or amounts with a unit, or words such as low and high."""
    others = [level for level in levels if not is_control(level)]
    quantities = [_quantity(level) for level in others]
    units = {quantity and quantity[0][1] for quantity in quantities}
    have_units = len(units) == 1 and all(units)
    return have_units or are_times(others) or all(_place_on(_AMOUNTS, level) is not None for level in others)


def _places_by_quantity(names: list[str]) -> dict[str, float]:
    """Return each name's number in a common unit, if all differ only in that. 'baseline' may stand before them."""
    places, kinds = {}, set()
    for name in names:
        if (quantity := _quantity(name)) is not None:
            kind, places[name] = quantity
            if places[name]:  # 0 needs no unit
                kinds.add(kind)
        elif _place_on(_TIMES, name) == 0:
            places[name] = -math.inf
    return places if len(kinds) == 1 else {}


def _quantity(name: str) -> tuple[tuple[str, str], float] | None:
    """Read 'drug 5 mM' as (('drug', 'm'), 0.005), and 'day 2' as (('', 'seconds'), 172800)."""
    match = _QUANTITY.fullmatch(unicodedata.normalize("NFKC", name).casefold().replace("−", "-"))
    if match is None:
        return None
    before, after = match["before"].strip(" _-"), match["after"].strip(" _-.")
    number = float(match["number"].replace(",", "."))
    label, unit = (before, after) if after else ("", before)
    for pattern, seconds in _SECONDS.items():
        # A single letter before a number, as in 'S1' or 'H2', is part of a name.
        if re.fullmatch(pattern, unit) and (after or len(unit) > 1):
            return (label, "seconds"), number * seconds
    if metric := _METRIC_UNIT.fullmatch(after):
        return (before, metric["base"]), number * _PREFIXES[metric["prefix"]]
    return (before, after), number


def _is_duration(name: str) -> bool:
    quantity = _quantity(name)
    return quantity is not None and (quantity[0][1] == "seconds" or name == "0")


def _places_on(scale: tuple[tuple[str, ...], ...], names: list[str]) -> dict[str, float]:
    places = {name: place for name in names if (place := _place_on(scale, name)) is not None}
    is_baseline = scale is _TIMES and 0 in places.values()
    return dict(places) if len(places) == len(names) or is_baseline else {}


def _place_on(scale: tuple[tuple[str, ...], ...], name: str) -> int | None:
    text = f" {' '.join(columns.words(name))} "
    return next((place for place, words in enumerate(scale) if any(f" {word} " in text for word in words)), None)
