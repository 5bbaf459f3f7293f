"""What a column's name and values hint at. The structure of the sheet decides wherever they say nothing."""

from __future__ import annotations

import enum
import re
import string
from collections.abc import Collection, Sequence

from napari_isofmm.fmm.design import columns
from napari_isofmm.fmm.design.levels import are_on_a_scale, are_times

# In order of preference, where a sheet has several.
GROUP_WORDS = ("group", "treatment", "condition", "genotype", "diagnosis", "class", "case", "status")
INDIVIDUALS = (
    "animal", "subject", "patient", "mouse", "rat", "fish", "donor", "individual", "participant", "volunteer", "person",
    "plant", "pig", "cow", "sheep", "dog", "rabbit", "bird", "culture", "biological", "bio", "biol", "biorep",
)  # fmt: skip
SUBJECT_WORDS = (*INDIVIDUALS, "sample", "specimen", "extract", "lysate", "pool", "id")
HANDLING = {"batch", "run", "operator", "technician", "scanner", "instrument", "lab", "laboratory", "lot", "tank"}
OTHER_LABELS = {"block", "plate", "gel", "dye", "day", "date", "site", "centre", "center", "litter", "sex", "gender"}
QUANTITIES = {"age", "order"}
HOUSING = {"cage", "pen", "pot", "plot", "tank", "litter", "family"}
LIFELONG = {"group", "genotype", "diagnosis", "strain", "sex"}

_FILLERS = {"no", "nr", "number", "id", "of", "scan", "stain", "staining", "strip", "ief", "extraction", "casting"}
_REPLICATE = {"replicate", "replicates", "rep", "repl", "repeat", "replica"}
_NAMING = {"no", "nr", "num", "number", "id", "name", "code", *_REPLICATE}
_TECHNICAL = {"technical", "tech", "techrep", "injection"}
_TIME = {"time", "timepoint", "visit", "week", "weeks", "hour", "hours", "min", "minutes", "days"}
_AMOUNT = {"dose", "dosage", "concentration", "conc", "temperature"}
_NEVER_A_FACTOR = {*HANDLING, "sex", "dye", "cy", "cydye"}
_SEXES = {"m", "f", "male", "female"}
_NUMBERED = re.compile(r"(?P<prefix>\D*)(?P<number>\d+)")
_ROUND_DIGITS = 2  # doses and times are chosen as round numbers, such as 25 or 0.5
_WIDE_RATIO = 4
_MOST_SPREAD = 1.5  # a count from which a third is missing is still a count


class Hint(enum.Enum):
    """What a column seems to hold."""

    GROUP = enum.auto()
    TIME = enum.auto()
    AMOUNT = enum.auto()  # such as a dose
    SUBJECT = enum.auto()
    TECHNICAL = enum.auto()  # the number of a repeated gel
    REPLICATE = enum.auto()  # of either kind
    BACKGROUND = enum.auto()  # settled beforehand or in the lab, such as sex or run
    NONE = enum.auto()


def hint_of(name: str, levels: Sequence[str], numbers: Sequence[float] | None) -> Hint:
    """Judge a column by its name, or else by its distinct values, which are also given as `numbers` if they are."""
    by_name = _named(name)
    if by_name is Hint.BACKGROUND and columns.words(name) == ["day"] and numbers is not None and _are_amounts(numbers):
        return Hint.TIME
    if by_name is not Hint.NONE:
        return by_name
    if numbers is not None:
        return Hint.AMOUNT if _are_amounts(numbers) else Hint.NONE
    if are_times(levels):
        return Hint.TIME
    if _SEXES.issuperset(level.casefold() for level in levels):
        return Hint.BACKGROUND
    if len(levels) > 2 and are_on_a_scale(levels):
        return Hint.AMOUNT
    prefix = _common_prefix(levels)  # 'mouse01' says as much as a column called 'mouse'
    return _named(prefix) if len(prefix) > 1 else Hint.NONE


def rank_among(name: str, preferred: Sequence[str]) -> int:
    """Return the position of the first of the `preferred` words that is in the name, or their number if none is."""
    words = _words(name)
    return next((rank for rank, word in enumerate(preferred) if word in words), len(preferred))


def is_named_from(name: str, vocabulary: Collection[str]) -> bool:
    """Whether the name is made of these words: 'run date' is, and 'day of death' is not."""
    words = _words(name) - _FILLERS
    return not words.isdisjoint(vocabulary) and words <= {*vocabulary, *OTHER_LABELS}


def has_word(name: str, vocabulary: Collection[str]) -> bool:
    """Whether any word of the name is in the vocabulary."""
    return not _words(name).isdisjoint(vocabulary)


def names_a_replicate(name: str) -> bool:
    """Whether the name is like 'BioReplicate', which is usually numbered anew in each group."""
    return has_word(name, {*_REPLICATE, "biorep"})


def count_from_one(levels: Collection[str]) -> bool:
    """Whether the levels merely count: 1, 2, 3; or r1, r2; or A, B, C. A few may be missing."""
    matches = [_NUMBERED.fullmatch(level) for level in levels]
    if all(matches) and len({match["prefix"] for match in matches if match}) == 1:
        numbers = [int(match["number"]) for match in matches if match]
    elif all(len(level) == 1 and level in string.ascii_letters for level in levels):
        numbers = [string.ascii_lowercase.index(level.lower()) + 1 for level in levels]
    else:
        return False
    return min(numbers) == 1 and max(numbers) <= _MOST_SPREAD * len(numbers)


def _named(name: str) -> Hint:
    words = _words(name)
    if has_word(name, _TECHNICAL):
        return Hint.TECHNICAL
    if has_word(name, GROUP_WORDS):
        return Hint.GROUP
    if has_word(name, SUBJECT_WORDS) and words <= {*SUBJECT_WORDS, *_NAMING}:  # 'mouse strain' names no mouse
        return Hint.SUBJECT
    if has_word(name, {*_REPLICATE, "gel"}) and words <= {"gel", *_NAMING}:
        return Hint.REPLICATE
    if is_named_from(name, {*HANDLING, *OTHER_LABELS, *QUANTITIES, *HOUSING}) or has_word(name, _NEVER_A_FACTOR):
        return Hint.BACKGROUND
    if has_word(name, _AMOUNT):
        return Hint.AMOUNT
    return Hint.TIME if has_word(name, _TIME) else Hint.NONE


def _words(name: str) -> set[str]:
    words = {word for word in columns.words(name) if not word.isdigit()}
    return {word.removesuffix("id") if word.removesuffix("id") in SUBJECT_WORDS else word for word in words}


def _are_amounts(numbers: Sequence[float]) -> bool:
    """Whether numbers look chosen, as doses and times are: round, and from 0 or over a wide range, with gaps."""
    lowest, highest = min(numbers), max(numbers)
    are_round = all(float(f"{number:.{_ROUND_DIGITS}g}") == number for number in numbers)
    are_whole = all(float(number).is_integer() for number in numbers)
    are_consecutive = are_whole and len(numbers) > 2 and highest - lowest < _MOST_SPREAD * len(numbers)
    return are_round and not are_consecutive and (lowest <= 0 or highest >= _WIDE_RATIO * lowest)


def _common_prefix(levels: Sequence[str]) -> str:
    prefixes = {match["prefix"] if (match := _NUMBERED.fullmatch(level)) else "" for level in levels}
    return prefixes.pop().strip(" _-") if len(prefixes) == 1 else ""
