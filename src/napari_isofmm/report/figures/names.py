"""Shorten the names of a study's files without losing what tells them apart."""

from __future__ import annotations

import itertools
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
    head = _leading_trues(from_start)
    tail = min(_leading_trues(from_end), len(from_end) - head)
    return [_joined(name, [at < head or at >= len(name) - tail for at in range(len(name))]) for name in names]


def _leading_trues(flags: list[bool]) -> int:
    return flags.index(False) if False in flags else len(flags)


def _joined(pieces: list[str], is_shared: list[bool]) -> str:
    """Join the pieces, with the gap in place of each shared run that it would shorten."""
    text = ""
    for shared, run in itertools.groupby(zip(pieces, is_shared, strict=True), key=lambda pair: pair[1]):
        letters = "".join(piece for piece, _ in run)
        text += _GAP if shared and len(letters) > len(_GAP) + 1 else letters
    return text
