"""What one setting declares: the kind of value that it takes, its flag, and its field in the dock."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from napari_isofmm.errors import InputError, check_choice


class Kind:
    """The values that a setting takes. This base takes any, for settings that the step's own functions check."""

    def check(self, name: str, value: Any) -> None:
        """Raise `InputError` unless the setting `name` can have this value."""


@dataclass(frozen=True)
class Checked(Kind):
    """Whatever passes a function that raises its own error."""

    function: Callable[[Any], object]

    def check(self, name: str, value: Any) -> None:
        self.function(value)


@dataclass(frozen=True)
class Shaped(Kind):
    """Whatever `accepts` is true of. `wanted` says what that is, after "must be"."""

    accepts: Callable[[Any], bool]
    wanted: str

    def check(self, name: str, value: Any) -> None:
        if not self.accepts(value):
            raise InputError(f"The setting '{name}' must be {self.wanted}.")


@dataclass(frozen=True)
class Choice(Kind):
    """One of some names, each with its label in the dock. `noun` says what they are names of."""

    noun: str
    labels: Mapping[str, str]
    takes_objects: bool = False

    def check(self, name: str, value: Any) -> None:
        if isinstance(value, str) or not self.takes_objects:
            check_choice(self.noun, value, list(self.labels))


@dataclass(frozen=True)
class Number(Kind):
    """A finite number of which `accepts` is true. `wanted` says which those are, after "a number"."""

    accepts: Callable[[float], bool]
    wanted: str

    def check(self, name: str, value: Any) -> None:
        if not (isinstance(value, int | float) and math.isfinite(value) and self.accepts(value)):
            raise InputError(f"The setting '{name}' must be a number {self.wanted}, not {value!r}.")


@dataclass(frozen=True)
class Whole(Kind):
    """A whole number from `least` up."""

    least: int

    def check(self, name: str, value: Any) -> None:
        if not (isinstance(value, int) and value >= self.least):
            bound = f"above {self.least - 1}" if self.least else "not negative"
            raise InputError(f"The setting '{name}' must be a number that is whole and {bound}, not {value!r}.")


class Switch(Kind):
    """True or False."""

    def check(self, name: str, value: Any) -> None:
        if not isinstance(value, bool):
            raise InputError(f"The setting '{name}' must be true or false, not {value!r}.")


class Text(Kind):
    """Any text."""

    def check(self, name: str, value: Any) -> None:
        if not isinstance(value, str):
            raise InputError(f"The setting '{name}' must be text, not a {type(value).__name__}.")


class Span(Kind):
    """A start and a stop, of which either may be None."""

    def check(self, name: str, value: Any) -> None:
        is_pair = isinstance(value, tuple) and len(value) == 2
        if not (is_pair and all(not end or type(end) is int for end in value)):
            raise InputError(f"Give the {name} to keep as two whole numbers, start and stop, not {value!r}.")


class Dictionary(Kind):
    """Values by name."""

    def check(self, name: str, value: Any) -> None:
        if not isinstance(value, dict):
            raise InputError(f"The setting '{name}' must be a dictionary, not {value!r}.")


class PixelRuns(Dictionary):
    """For each gel, runs of pixels along its rows."""

    def check(self, name: str, value: Any) -> None:
        super().check(name, value)
        for gel, runs in value.items():
            if not (isinstance(runs, tuple) and all(_is_run(run) for run in runs)):
                raise InputError(
                    f"In the setting '{name}', '{gel}' needs a list of whole numbers in threes: "
                    "(row, first column, column after the last)."
                )


def names(whose: str) -> Shaped:
    """Return the kind for a list of names."""

    def accepts(value: Any) -> bool:
        return isinstance(value, tuple) and all(isinstance(name, str) for name in value)

    return Shaped(accepts, f"a list of {whose} names")


def pairs(form: str, *, longest: int = 2) -> Shaped:
    """Return the kind for a list of pairs of numbers, such as ``(row, column)``."""

    def is_pair(pair: Any) -> bool:
        has_length = isinstance(pair, tuple) and 2 <= len(pair) <= longest
        return has_length and all(isinstance(number, int | float) for number in pair)

    def accepts(value: Any) -> bool:
        return not value or (isinstance(value, tuple) and all(map(is_pair, value)))

    return Shaped(accepts, f"a list of ({form}) pairs of numbers")


def _is_run(run: Any) -> bool:
    return isinstance(run, tuple) and [type(number) for number in run] == [int, int, int]


@dataclass(frozen=True)
class Flag:
    """A setting on the command line.

    Attributes
    ----------
    group
        The title under which the help lists it. Each command takes whole groups.
    metavar
        What stands for its value, or for each of its values. None for a switch.
    spelling
        The flag itself, where that is not the setting's name with hyphens.
    parsing
        Keywords for argparse, where the kind does not tell them.
    """

    group: str
    metavar: str | tuple[str, ...] | None
    help: str
    spelling: str = ""
    parsing: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Control:
    """A setting in the dock: a check box, menu or spin box, as its kind decides, on the page of its step.

    Attributes
    ----------
    step
        What one click of a spin box adds.
    unset
        The word that a spin box shows for None.
    """

    label: str
    tooltip: str
    step: float = 1
    unset: str = "Automatic"


@dataclass(frozen=True)
class Declaration:
    """All that is known about one setting, besides its name, its default and the step that reads it.

    Attributes
    ----------
    chooses_method
        Whatever records an analysis states such a setting even at its default, since that may change.
    overrides
        The setting that has no effect while this one is given.
    """

    kind: Kind
    flag: Flag | None = None
    control: Control | None = None
    chooses_method: bool = False
    overrides: str | None = None


def setting(default: Any, kind: Kind, flag: Flag | None = None, control: Control | None = None, **more: Any) -> Any:
    """Declare a field of `Settings`. A setting whose default is None may always be None."""
    metadata = {"declaration": Declaration(kind, flag, control, **more)}
    if isinstance(default, dict):
        return field(default_factory=default.copy, metadata=metadata)
    return field(default=default, metadata=metadata)
