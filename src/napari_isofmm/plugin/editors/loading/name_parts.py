"""Find the parts of file names that could be the groups and the subjects."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from napari_isofmm.report.figures.names import without_extension

Part = tuple[str, ...]  # its text in each name

_WORD = re.compile(r"(?:\d+\.\d+|[^\W_])+")
_LETTERS_OR_NUMBER = re.compile(r"\d+(?:\.\d+)?|[^\W\d_]+")
_OF_THE_GEL = re.compile(r"(r|rep|replicate|repeat|tech|gel|run|scan|batch|cy)\d+|\d{6,}", re.IGNORECASE)
_OF_THE_SUBJECT = re.compile(r"(animal|mouse|rat|subject|patient|donor)\d+", re.IGNORECASE)


def shared_parts(names: Sequence[str]) -> list[Part]:
    """Return each part that differs between the names, yet repeats. Of parts that divide them alike, the first."""
    parts: dict[tuple[int, ...], Part] = {}
    for pattern in (_WORD, _LETTERS_OR_NUMBER):
        pieces = [pattern.findall(without_extension(name)) for name in names]
        from_start = zip(*pieces, strict=False)
        from_end = zip(*map(reversed, pieces), strict=False)  # for names of unequal length
        for part in (*from_start, *from_end):
            if 1 < len(set(part)) < len(names):
                division = tuple(part.index(text) for text in part)
                parts.setdefault(division, part)
    return list(parts.values())


def could_be_groups(part: Part) -> bool:
    """Return whether each of a part's values has enough gels to be compared."""
    return min(Counter(part).values()) >= 2


def likeliest(parts: Sequence[Part]) -> tuple[Part | None, Part | None]:
    """Guess the groups and the subjects. Words make likelier groups than numbers do."""
    of_samples = [part for part in parts if not _all(_OF_THE_GEL, part)]
    groups = [part for part in of_samples if could_be_groups(part) and not _all(_OF_THE_SUBJECT, part)]
    group = min(groups, key=_unlikeness_to_groups, default=None)
    if group is None:
        return None, None
    others = [part for part in of_samples if len(set(part)) > len(set(group))]
    named = [part for part in others if _all(_OF_THE_SUBJECT, part)]
    # A number that is never repeated within a group may only count the gels.
    repeated = [part for part in others if len(set(zip(group, part, strict=True))) < len(part)]
    return group, next(iter(named + repeated), None)


def _unlikeness_to_groups(part: Part) -> tuple[bool, bool]:
    only_numbers_differ = len({re.sub(r"[\d.]", "", text) for text in part}) == 1
    return only_numbers_differ, max(map(len, part)) == 1


def _all(pattern: re.Pattern[str], part: Part) -> bool:
    return all(pattern.fullmatch(text) for text in part)
