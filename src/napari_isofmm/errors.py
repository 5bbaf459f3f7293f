"""The exceptions and the warning that users meet."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Iterable
from numbers import Real

_MOST_CHOICES_LISTED = 20


class IsofmmError(Exception):
    """Base of every error whose message is written for the user."""


class InputError(IsofmmError, ValueError):
    """A file, sheet, formula or setting cannot be used; the message gives the remedy."""


class ArrayChoiceError(InputError):
    """A file holds several arrays, and none of them was named, or the name is wrong."""


class Cancelled(IsofmmError):
    """The work was stopped through its `Progress`."""


class IsofmmWarning(UserWarning):
    """The work went on, but something deserves a look."""


def listing(names: Iterable[object]) -> str:
    """Quote names for a message, and cut a long list short."""
    quoted = [f"'{name}'" for name in names]
    shown = ", ".join(quoted[:_MOST_CHOICES_LISTED])
    left_off = len(quoted) - _MOST_CHOICES_LISTED
    return f"{shown} and {left_off} more" if left_off > 0 else shown


def size_text(shape: Iterable[int]) -> str:
    """Write a shape as ``646 x 861``."""
    return " x ".join(map(str, shape))


def unknown(what: str, name: object, choices: Iterable[object]) -> InputError:
    """Build the error for a name that is not among the valid ones."""
    valid = [str(choice) for choice in choices]
    close = difflib.get_close_matches(str(name), valid, n=1)
    hint = f" Did you mean '{close[0]}'?" if close else ""
    return InputError(f"There is no {what} '{name}'.{hint} Choose from: {listing(valid)}.")


def check_choice(what: str, name: object, choices: Collection[object]) -> None:
    """Raise `InputError` unless `name` is one of `choices`."""
    if name not in choices:
        raise unknown(what, name, choices)


def check_share(what: str, value: float) -> float:
    """Return `value`, or raise `InputError` unless it lies between 0 and 1."""
    if not (isinstance(value, Real) and 0 < value < 1):
        raise InputError(f"The {what} must lie between 0 and 1, not {value!r}. Write 10 % as 0.10.")
    return float(value)
