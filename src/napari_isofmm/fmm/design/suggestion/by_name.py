"""The model and contrast that analyses saved in format 1 were given, from the names of the columns.

They are given the same when they are computed again, so nothing here may change.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from napari_isofmm.errors import InputError, listing
from napari_isofmm.fmm.design import columns
from napari_isofmm.fmm.design.contrasts import level_text
from napari_isofmm.fmm.design.formula import Term, quote

_SUBJECT_WORDS = (
    "animal", "subject", "patient", "mouse", "rat", "fish", "donor", "individual", "participant", "plant", "culture",
    "biological", "sample", "id",
)  # fmt: skip
_GROUP_WORDS = ("group", "treatment", "condition", "genotype", "diagnosis", "class", "case", "status")
_MOST_NUMBERED_GROUPS = 4
_LEAST_IMAGES_PER_SUBJECT = 1.5


def formula_by_name(samples: pd.DataFrame) -> str:
    """Guess a model of one group column and one subject column."""
    samples = samples.rename(columns=str)
    group, subject = group_by_name(samples), subject_by_name(samples)
    if group is None:
        raise InputError(
            "The sample sheet has no column that divides the images into groups. Add one called 'group', or give "
            f"a model. Its columns are {listing(samples.columns)}."
        )
    most_groups = min(_MOST_NUMBERED_GROUPS, len(samples) // 2)
    is_numbered = columns.is_numeric(samples, group) and samples[group].nunique() <= most_groups
    fixed = f"factor({quote(group)})" if is_numbered else quote(group)
    if subject is None or subject == group:
        return fixed
    cells = samples.groupby([subject, group]).size()
    is_paired = len(cells) > samples[subject].nunique() and not columns.numbers_restart(samples, subject, group)
    grouping = f"{quote(subject)} / {quote(group)}" if is_paired and cells.max() > 1 else quote(subject)
    return f"{fixed} + (1 | {grouping})"


def contrasts_by_name(
    terms: Sequence[Term], factors: Mapping[str, tuple[str, ...]], covariates: Sequence[str]
) -> Iterator[str]:
    """Yield contrasts in order of preference: levels by name after the control, and covariates per unit."""

    def sides(name: str) -> list[tuple[str, ...]]:
        if name not in factors:
            return [(quote(name),)]
        texts = [level_text(name, level, factors, covariates) for level in columns.control_first(factors[name])]
        return [(later, earlier) for earlier, later in itertools.combinations(texts, 2)]

    for term in sorted(terms, key=len):
        if len(term) == 1:
            yield from (" - ".join(pair) for pair in sides(term[0]))
        elif len(term) == 2:
            for first, second in itertools.product(*map(sides, term)):
                yield from (" - ".join(f"{one}:{other}" for one in first) for other in second)


def subject_by_name(samples: pd.DataFrame) -> str | None:
    """Guess the column that says which images come from one animal: by its name, or as the finest within groups."""
    repeated = [name for name in columns.explanatory(samples) if 2 < samples[name].nunique() < len(samples)]
    group = group_by_name(samples)
    if (named := _named_like(repeated, _SUBJECT_WORDS)) or group is None:
        return named
    nested = [
        name
        for name in repeated
        if samples[group].nunique() < samples[name].nunique() <= len(samples) / _LEAST_IMAGES_PER_SUBJECT
        and samples.groupby(name)[group].nunique().max() == 1
    ]
    return max(nested, key=lambda name: (samples[name].nunique(), not columns.is_numeric(samples, name)), default=None)


def group_by_name(samples: pd.DataFrame) -> str | None:
    """Guess the column that the study compares: by its name, or as the first coarse one."""
    varying = columns.explanatory(samples)
    repeated = [
        name for name in varying if samples[name].nunique() < len(samples) and not _named_like([name], _SUBJECT_WORDS)
    ]
    repeated.sort(key=lambda name: (columns.is_numeric(samples, name), samples[name].nunique() > len(samples) / 4))
    return _named_like(varying, _GROUP_WORDS) or next(iter(repeated), None)


def _named_like(names: list[str], words: Sequence[str]) -> str | None:
    for word, name in itertools.product(words, names):
        if word in re.split(r"[\W_]+", name.casefold()) or name.casefold() == word + "id":
            return name
    return None
