"""Shorten the names of a study's files without losing what tells them apart."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import PureWindowsPath

_SHORT_ENOUGH, _WORTH_BREAKING_WORDS = 16, 24  # characters
_GAP = "…"
# A number stays whole in both, also one with a decimal point.
_WORDS = re.compile(r"(?:\d+\.\d+|[^\W_])+|.", re.DOTALL)
_LETTERS_OR_NUMBERS = re.compile(r"\d+(?:\.\d+)?|[^\W\d_]+|.", re.DOTALL)


def without_extension(name: str) -> str:
    """Return a file's name without its extension. The 5 of "dose 2.5" is none."""
    ending = PureWindowsPath(name).suffix[1:]  # reads both kinds of slash
    return name.removesuffix(f".{ending}") if ending.isalnum() and not ending.isdigit() else name


def short_names(names: Sequence[str]) -> list[str]:
    """Return the names without folder and extension, if they still differ so, and if long, without what all share."""
    bare = [without_extension(name) for name in names]
    for shorter in ([PureWindowsPath(name).name for name in bare], bare):
        if len(set(shorter)) == len(set(names)):
            return elide_shared(shorter)
    return elide_shared(names)


def elide_shared(names: Sequence[str]) -> list[str]:
    """Return long names with "…" for the words that all of them have in the same place."""
    shortened = list(names)
    if len(set(names)) < 2 or max(map(len, names)) <= _SHORT_ENOUGH:
        return shortened
    for pieces in (_WORDS, _LETTERS_OR_NUMBERS):
        elided = _elide([pieces.findall(name) for name in names])
        if len(set(elided)) == len(set(names)):
            shortened = elided
        if max(map(len, shortened)) <= _WORTH_BREAKING_WORDS:
            break
    return shortened


def _elide(names: list[list[str]]) -> list[str]:
    """Compare names piece by piece: everywhere if they have equally many pieces, and otherwise from both ends."""
    from_start = [len(set(pieces)) == 1 for pieces in zip(*names, strict=False)]
    from_end = [len(set(pieces)) == 1 for pieces in zip(*map(reversed, names), strict=False)]
    if len(set(map(len, names))) == 1:
        return [_joined(name, from_start) for name in names]
    head = [*from_start, False].index(False)
    tail = min([*from_end, False].index(False), len(from_end) - head)
    return [_joined(name, [not head <= at < len(name) - tail for at in range(len(name))]) for name in names]


def _joined(pieces: list[str], is_shared: list[bool]) -> str:
    text, run = "", ""
    for piece, shared in zip([*pieces, ""], [*is_shared, False], strict=True):
        if shared:
            run += piece
        else:
            text += (run if len(run) <= len(_GAP) + 1 else _GAP) + piece
            run = ""
    return text
