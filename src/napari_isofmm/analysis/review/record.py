"""The record of one pick, as `Settings.picks` holds it."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from napari_isofmm.errors import InputError, check_choice

ACCEPTED, REJECTED, UNDECIDED = VERDICTS = ("accepted", "rejected", "")
CUTTER_MM = 1.5


@dataclass(frozen=True)
class Pick:
    """A numbered place, and what the user has said about it.

    Attributes
    ----------
    place, gel
        Pixels of the scan of `gel`, which was the reference when the number was given. No later crop, flip or
        alignment moves them. Without a gel, pixels of the images before any crop.
    added
        Whether the user put it on the list.
    moved
        For each gel on which the user moved the cut, the row and column on its scan.
    well
        Its well, counted from 1 through all the plates, once a pick list has named one.
    """

    pick: int
    place: tuple[float, ...]
    gel: str = ""
    verdict: str = UNDECIDED
    comment: str = ""
    identification: str = ""
    added: bool = False
    moved: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    well: int = 0

    @property
    def is_annotated(self) -> bool:
        """Whether it holds any of the user's work. If not, it only keeps its number from being given again."""
        return bool(self.verdict or self.comment or self.identification or self.added or self.moved)

    def bare(self) -> Pick:
        """Return the number, place and well, without the user's annotations."""
        return Pick(self.pick, self.place, self.gel, well=self.well)

    def plain(self) -> dict[str, Any]:
        """Return the fields that are set."""
        return {name: value for name, value in asdict(self).items() if value}


def check_picks(entries: Any) -> None:
    """Refuse a value of `Settings.picks` that is not a list of records with a number each."""
    if not (isinstance(entries, tuple) and all(isinstance(entry, dict) for entry in entries)):
        raise InputError("The setting 'picks' must be a list of dictionaries, as `Analysis.review` writes them.")
    for position, entry in enumerate(entries, 1):
        _check_entry(entry, position)
    for name in ("pick", "well"):
        counts = Counter(entry[name] for entry in entries if name in entry)
        if repeated := [number for number, count in counts.items() if count > 1]:
            raise InputError(f"The setting 'picks' has {name} {repeated[0]} twice. Remove one, or give it another.")


def _is_count(value: Any) -> bool:
    return type(value) is int and value > 0


def _is_text(value: Any) -> bool:
    return isinstance(value, str)


def _is_place(value: Any) -> bool:
    is_short_list = isinstance(value, tuple) and 1 <= len(value) <= 3
    return is_short_list and all(isinstance(number, int | float) and math.isfinite(number) for number in value)


def _are_moves(value: Any) -> bool:
    return isinstance(value, dict) and all(_is_place(point) and len(point) == 2 for point in value.values())


# For each field of `Pick`, its test, and what passes it.
_FIELDS = {
    "pick": (_is_count, "a whole number from 1"),
    "place": (_is_place, "a number for each axis, such as (row, column)"),
    "gel": (_is_text, "a gel's name"),
    "verdict": (lambda value: value in VERDICTS, "'accepted', 'rejected' or ''"),
    "comment": (_is_text, "text"),
    "identification": (_is_text, "text"),
    "added": (lambda value: isinstance(value, bool), "true or false"),
    "moved": (_are_moves, "a (row, column) for each gel's name"),
    "well": (_is_count, "a whole number from 1"),
}


def _check_entry(entry: dict[str, Any], position: int) -> None:
    if not {"pick", "place"} <= entry.keys():
        raise InputError(f"Entry {position} of the setting 'picks' needs a 'pick' number and a 'place'.")
    for name, value in entry.items():
        check_choice("field of a pick called", name, list(_FIELDS))
        accepts, wanted = _FIELDS[name]
        if not accepts(value):
            raise InputError(f"For pick {entry['pick']}, '{name}' must be {wanted}, not {value!r}.")
