"""Write the usual questions about a model's terms as contrasts. Each difference is later level minus earlier."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from napari_isofmm.errors import InputError, unknown
from napari_isofmm.fmm.design import columns
from napari_isofmm.fmm.design.comparisons import Ranges, range_text
from napari_isofmm.fmm.design.contrasts import joined_columns, level_text
from napari_isofmm.fmm.design.formula import Term, quote
from napari_isofmm.fmm.design.levels import are_before_and_after, are_times

_MOST_LEVELS_PAIRED = 8  # with more, only the comparisons with the baseline are suggested
_ANY = re.compile(r"\s*any\s+(?P<columns>.+)", re.IGNORECASE | re.DOTALL)


def any_text(term: Sequence[str]) -> str:
    """Write the question whether any level of a factor, or of an interaction, differs."""
    return "any " + ":".join(map(quote, term))


def asked_of_any(text: str) -> str | None:
    """Return what follows "any" in a text such as ``any time``, or None."""
    match = _ANY.fullmatch(text)
    return match["columns"].strip() if match else None


@dataclass(frozen=True)
class Questions:
    """What can be asked of a model.

    Attributes
    ----------
    terms
        The fixed terms.
    levels, ranges
        The levels of each factor with the baseline first, and the range of each covariate.
    ordered_by_user
        The factors whose order the sheet states.
    """

    terms: tuple[Term, ...]
    levels: Mapping[str, tuple[str, ...]]
    ranges: Ranges
    ordered_by_user: frozenset[str]

    def suggested(self) -> list[str]:
        """List the differences within each column, and then those within and between each two that interact."""
        texts = []
        for term in sorted(self.terms, key=len):
            if len(term) == 1:
                texts += self._differences(term[0])
            elif len(term) == 2:
                texts += self._simple_effects(*term) + self.interactions(*term)
        return texts

    def interactions(self, first: str, second: str) -> list[str]:
        """List the differences of differences. With two levels of each factor there is one, ``first:second``."""
        if first in self.levels and are_times(self.levels[first]):  # groups are compared in their change over time
            first, second = second, first
        level_names = {level.casefold() for each in self.levels.values() for level in each}
        are_two_by_two = all(len(self.levels.get(name, ())) == 2 for name in (first, second))
        if are_two_by_two and not level_names.issuperset([first.casefold(), second.casefold()]):
            return [f"{quote(first)}:{quote(second)}"]
        both = itertools.product(self._differences(first), self._differences(second))
        return [f"({one}):({other})" for one, other in both]

    def differences_in_change(self) -> list[str]:
        """List the interactions with a before and an after. Such a study asks whether the groups change alike."""
        timed = {name for name, levels in self.levels.items() if are_before_and_after(levels)}
        terms = [term for term in self.terms if len(term) == 2 and not timed.isdisjoint(term)]
        return [text for term in terms for text in self.interactions(*term)]

    def all_pairs(self, factor: str) -> list[str]:
        """List the differences between every two levels of `factor`, or cells of the largest interaction it is in."""
        of_factors = [term for term in self.terms if factor in term and self.levels.keys() >= set(term)]
        term = max(of_factors, key=len, default=(factor,))
        cells = [":".join(cell) for cell in itertools.product(*map(self._level_texts, term))]
        return [f"{later} - {earlier}" for earlier, later in itertools.combinations(cells, 2)]

    def against_baseline(self, name: str) -> list[str]:
        """List each later level minus the baseline, or the change across a covariate's range."""
        if name in self.ranges:
            return [range_text(name, self.ranges)]
        baseline, *later = self._level_texts(name)
        return [f"{level} - {baseline}" for level in later]

    def of_any_level(self, leaving_out: Collection[str] = ()) -> list[str]:
        """List the questions such as ``any time`` that are more than one comparison."""
        of_many_levels = {name for name, levels in self.levels.items() if len(levels) > 2 and name not in leaving_out}
        return [any_text(term) for term in self.terms if not of_many_levels.isdisjoint(term)]

    def compared_rows(self, asked: str) -> tuple[str, dict[str, str | None]]:
        """For the columns `asked` about, return the factor, and a contrast for each level's name; None stands for 0."""
        names = joined_columns(asked, [*self.levels, *self.ranges])
        if names is None:
            choices = [":".join(term) for term in self.terms if not self.levels.keys().isdisjoint(term)]
            if not choices:
                raise InputError(f"'any {asked}' compares the levels of a factor, and this model has no factor.")
            raise unknown("factor in the model called", asked, choices)
        factors = [name for name in names if name in self.levels]
        if not factors:
            raise InputError(
                f"'{names[0]}' is a quantity in this model. To ask whether any of its values differs, write "
                f"'factor({quote(names[0])})' in the model. For its trend, write '{range_text(names[0], self.ranges)}'."
            )
        factor = max(reversed(factors), key=lambda name: len(self.levels[name]))
        levels = dict(zip(self.levels[factor], self._level_texts(factor), strict=True))
        between = list(itertools.product(*(self.against_baseline(name) for name in names if name != factor)))
        if len(between) == 1:
            return factor, {level: _product(text, *between[0]) for level, text in levels.items()}
        baseline, *later = levels
        rows: dict[str, str | None] = {baseline: None}
        for differences, level in itertools.product(between, later):
            rows[f"{level} ({', '.join(differences)})"] = _product(
                f"{levels[level]} - {levels[baseline]}", *differences
            )
        return factor, rows

    def _simple_effects(self, first: str, second: str) -> list[str]:
        """List the differences in one column at each level of the other."""
        if second not in self.levels:
            first, second = second, first
        if second not in self.levels:
            return []
        within = self._level_texts(second)[::-1]
        if first not in self.levels:
            return [f"({range_text(first, self.ranges)}):{level}" for level in within]
        texts = [f"{one}:{level} - {other}:{level}" for one, other in self._pairs(first) for level in within]
        within = self._level_texts(first)[::-1]
        return texts + [f"{level}:{one} - {level}:{other}" for one, other in self._pairs(second) for level in within]

    def _differences(self, name: str) -> list[str]:
        if name in self.ranges:
            return [range_text(name, self.ranges)]
        return [f"{later} - {earlier}" for later, earlier in self._pairs(name)]

    def _pairs(self, factor: str) -> list[tuple[str, str]]:
        levels, texts = self.levels[factor], self._level_texts(factor)
        pairs = [(later, earlier) for earlier, later in itertools.combinations(texts, 2)]
        if factor not in self.ordered_by_user:
            # Scripts that give no contrast rely on this one: the first level by name, against the baseline.
            first_by_name = columns.sorted_levels(levels[1:])[0]
            pairs.insert(0, pairs.pop(levels[1:].index(first_by_name)))
        return pairs if len(levels) <= _MOST_LEVELS_PAIRED else pairs[: len(levels) - 1]

    def _level_texts(self, factor: str) -> list[str]:
        return [level_text(factor, level, self.levels, list(self.ranges)) for level in self.levels[factor]]


def _product(*texts: str) -> str:
    return ":".join(f"({text})" for text in texts)
