"""Model formulas in the style of lme4: ``group * sex + age + (1 | animal)``.

The grammar is parsed here, not by a formula library, because those evaluate Python and a formula may come
from a saved analysis.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass

from napari_isofmm.errors import InputError, unknown
from napari_isofmm.fmm.design.tokens import Scanner

Term = tuple[str, ...]  # the columns whose product it is; () is the intercept

_MOST_TERMS = 200
_ALONE = r"(?=\s*($|[-+|)]))"  # follows a 0 or 1 that is a term, and not the start of a name


@dataclass(frozen=True)
class RandomTerm:
    """An effect `slope` (the intercept, if empty) that varies between the levels of `grouping`."""

    slope: Term
    grouping: Term


@dataclass(frozen=True)
class Formula:
    """The terms of a model, and the columns of numbers that it treats as labels."""

    fixed: tuple[Term, ...]
    random: tuple[RandomTerm, ...]
    labels: frozenset[str]

    @property
    def columns(self) -> set[str]:
        """Every column that the model uses."""
        random = [(*term.slope, *term.grouping) for term in self.random]
        return {name for term in (*self.fixed, *random) for name in term}


def quote(name: str) -> str:
    """Write a column or level name so that a formula or contrast reads it as one name."""
    return name if re.fullmatch(r"[^\W\d]\w*", name) else "`" + name.replace("`", "``") + "`"


def match_name(name: str, choices: Iterable[str], what: str) -> str:
    """Find `name` among `choices`, forgiving letter case, spaces and underscores."""
    choices = list(choices)
    if name in choices:
        return name
    found = [choice for choice in choices if _plain(choice) == _plain(name)]
    if len(found) != 1:
        raise unknown(what, name, choices)
    return found[0]


def parse_formula(text: str, columns: Iterable[str]) -> Formula:
    """Read a formula whose names are among `columns`."""
    if not isinstance(text, str) or not text.strip():
        raise InputError("Give a model as text, such as 'group + (1 | animal)'.")
    return _Parser(text, list(columns)).formula()


def _plain(name: str) -> str:
    return re.sub(r"[\s_]+", " ", name).strip().casefold()


class _Parser:
    def __init__(self, text: str, columns: list[str]) -> None:
        self._text = Scanner(text, "model")
        self._columns = columns
        self._random: list[RandomTerm] = []
        self._labels: set[str] = set()

    def formula(self) -> Formula:
        self._text.take(r"\w*\s*~")
        fixed = self._sum(intercept=True)
        self._text.finish("'+' or the end")
        return Formula(tuple(fixed), tuple(dict.fromkeys(self._random)), frozenset(self._labels))

    def _sum(self, intercept: bool) -> list[Term]:
        terms: list[Term] = [()] if intercept else []
        sign = self._text.take("-") or "+"
        new: list[Term]
        while sign:
            if self._text.take("0" + _ALONE):
                sign, new = "-", [()]
            else:
                new = [()] if self._text.take("1" + _ALONE) else self._product()
            terms = self._unique(terms + new) if sign == "+" else [term for term in terms if term not in new]
            sign = self._text.take("[-+]") or ""
        return terms

    def _product(self) -> list[Term]:
        terms = self._interaction()
        while operator := self._text.take("[*/]"):
            right = self._interaction()
            if operator == "*":
                terms = self._unique(terms + right + self._cross(terms, right))
            else:
                terms = self._unique(terms + self._cross([tuple(itertools.chain(*terms))], right))
        return terms

    def _interaction(self) -> list[Term]:
        terms = self._operand()
        while self._text.take(":"):
            terms = self._cross(terms, self._operand())
        return terms

    def _operand(self) -> list[Term]:
        if self._text.take(r"(factor|C)\s*(?=\()"):
            self._text.open()
            name = self._column()
            self._text.close()
            self._labels.add(name)
            return [(name,)]
        if known := self._text.known_name(self._columns):
            return [(known,)]
        if not self._text.open():
            return [(self._column(),)]
        terms = self._sum(intercept=True)
        if self._text.take(r"\|\|?"):
            self._random += [RandomTerm(slope, grouping) for grouping in self._product() for slope in terms]
            terms = []
        self._text.close()
        return [term for term in terms if term]

    def _column(self) -> str:
        name = self._text.known_name(self._columns) or self._text.any_name("a column name")
        return match_name(name, self._columns, "sample sheet column")

    def _cross(self, left: list[Term], right: list[Term]) -> list[Term]:
        return self._unique([tuple(dict.fromkeys(one + other)) for one in left for other in right])

    def _unique(self, terms: list[Term]) -> list[Term]:
        first: dict[frozenset[str], Term] = {}
        for term in terms:
            first.setdefault(frozenset(term), term)
        if len(first) > _MOST_TERMS:
            raise self._text.error(f"at most {_MOST_TERMS} terms")
        return list(first.values())
