"""Read a contrast, such as ``(short + long) / 2 - control``, as a combination of group means and slopes."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from napari_isofmm.errors import InputError, listing
from napari_isofmm.fmm.design.formula import match_name, quote
from napari_isofmm.fmm.design.tokens import Scanner

OVERALL_MEAN = "mean"
_NUMBER = r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_MINUS = "[-−–]"
_SMALLEST_WEIGHT, _LARGEST_WEIGHT = 1e-100, 1e100
_MOST_CELLS = 20_000


@dataclass(frozen=True)
class Cell:
    """The mean at some (factor, level) and (covariate, value) pairs, or its slope in some covariates."""

    levels: tuple[tuple[str, str], ...] = ()
    slopes: tuple[str, ...] = ()
    values: tuple[tuple[str, float], ...] = ()

    def __str__(self) -> str:
        values = (f"{covariate} {value:g}" for covariate, value in self.values)
        return ":".join([*self.slopes, *values, *(level for _, level in self.levels)]) or OVERALL_MEAN


Combination = dict[Cell, float]


@dataclass(frozen=True)
class Expression:
    """The weight of each cell. If the whole is a product, such as ``(KO - WT):(drug - vehicle)``, also its `parts`."""

    weights: Combination
    parts: tuple[Combination, ...] = ()


def parse_contrast(text: str, factors: Mapping[str, Sequence[str]], covariates: Sequence[str]) -> Expression:
    """Read a contrast. `factors` gives the levels of each, with the baseline first."""
    spelt_out = _interaction_text(text, factors, covariates) or text
    expression = _Parser(spelt_out, factors, covariates).read()
    weights = {cell: weight for cell, weight in expression.weights.items() if weight}
    if not weights:
        raise InputError(f"The contrast '{text}' compares something with itself. Name two different groups.")
    return Expression(weights, expression.parts)


def joined_columns(text: str, names: Sequence[str]) -> list[str] | None:
    """Return the columns of a text such as ``group:time`` or ``group * time``, or None if it holds anything else."""
    scanner = Scanner(text, "contrast")
    found: list[str] = []
    try:
        while not found or scanner.take("[:*]"):
            found.append(scanner.known_name(names) or match_name(scanner.any_name("a column"), names, "column"))
        scanner.finish("the end")
    except InputError:
        return None
    return found if len(set(found)) == len(found) else None


def level_text(factor: str, level: str, factors: Mapping[str, Sequence[str]], covariates: Sequence[str]) -> str:
    """Write a level in the plainest way that reads back as that level."""
    namesakes = [name for levels in factors.values() for name in levels if name == level]
    if len(namesakes) > 1 or level in covariates:
        return f"{quote(factor)}[{quote(level)}]"
    return quote(level) if " - " in level or not any(map(str.isalnum, level)) else level


def _interaction_text(text: str, factors: Mapping[str, Sequence[str]], covariates: Sequence[str]) -> str | None:
    """Spell out ``genotype:treatment`` as ``(KO - WT):(drug - vehicle)``. Return None for any other kind of text."""
    names = joined_columns(text, [*factors, *covariates])
    if names is None or len(names) < 2:
        return None
    levels = {level.casefold() for each in factors.values() for level in each}
    if all(name in covariates or name.casefold() in levels for name in names):  # it names one cell or slope
        return None
    parts = []
    for name in names:
        texts = [level_text(name, level, factors, covariates) for level in factors.get(name, ())]
        parts.append(f"({texts[1]} - {texts[0]})" if texts else quote(name))
    if many := [name for name in names if len(factors.get(name, ())) > 2]:
        raise InputError(
            f"'{many[0]}' has more than two levels, so '{text}' is several comparisons. To test them together, write "
            f"'any {':'.join(map(quote, names))}'. For one of them, write it as '{':'.join(parts)}'."
        )
    return ":".join(parts)


class _Parser:
    """A sum is of scaled products; a product is of names and bracketed sums, joined by ':'."""

    def __init__(self, text: str, factors: Mapping[str, Sequence[str]], covariates: Sequence[str]) -> None:
        self._text = Scanner(text, "contrast")
        self._factors = factors
        self._covariates = covariates
        levels = [level for each in factors.values() for level in each]
        self._names = list(dict.fromkeys([*levels, *covariates, OVERALL_MEAN]))

    def read(self) -> Expression:
        expression = self._sum()
        self._text.finish("'+', '-' or the end")
        return expression

    def _sum(self) -> Expression:
        total = self._scaled()
        while sign := self._text.take(rf"\+|{_MINUS}|vs\.?\s"):
            weights = dict(total.weights)
            for cell, weight in self._scaled().weights.items():
                weights[cell] = weights.get(cell, 0.0) + (weight if sign == "+" else -weight)
            total = Expression(weights)
        return total

    def _scaled(self) -> Expression:
        scale = 1.0
        starts_with_weight = self._text.sees(_NUMBER + r"\s*[*/]")
        name = None if starts_with_weight else self._text.known_name(self._names)
        if name is None and self._text.take(_MINUS):
            scale = -1.0
        while name is None and self._text.sees(rf"{_NUMBER}\s*(/\s*{_NUMBER}\s*)?\*"):
            scale *= self._weight()
            if self._text.take("/"):
                scale /= self._weight()
            self._text.take(r"\*")
        product = self._product(name)
        while operator := self._text.take("[*/]"):
            scale *= self._weight() if operator == "*" else 1 / self._weight()
        if scale == 1:
            return product
        return Expression({cell: weight * scale for cell, weight in product.weights.items()})

    def _weight(self) -> float:
        number = float(self._text.take(_NUMBER) or 0)
        if not _SMALLEST_WEIGHT < number < _LARGEST_WEIGHT:
            raise self._text.error("a number other than 0 (for a ratio of groups, subtract: 'a - b')")
        return number

    def _product(self, first_name: str | None) -> Expression:
        parts = [self._operand(first_name)]
        while self._text.take(":"):
            parts.append(self._operand(None))
        return Expression(functools.reduce(self._cross, parts), tuple(parts) if len(parts) > 1 else ())

    def _operand(self, name: str | None) -> Combination:
        name = name or self._text.known_name(self._names)
        if name is None and self._text.open():
            inner = self._sum()
            self._text.close()
            return inner.weights
        return {self._cell(name): 1.0}

    def _cross(self, left: Combination, right: Combination) -> Combination:
        if len(left) * len(right) > _MOST_CELLS:
            raise self._text.error("fewer groups")
        crossed: Combination = {}
        for one, other in itertools.product(left, right):
            cell = self._joined(one, other)
            crossed[cell] = crossed.get(cell, 0.0) + left[one] * right[other]
        return crossed

    def _joined(self, one: Cell, other: Cell) -> Cell:
        order = list(self._factors)
        levels = sorted(one.levels + other.levels, key=lambda pair: order.index(pair[0]))
        values, slopes = sorted(one.values + other.values), sorted(one.slopes + other.slopes)
        fixed = [name for name, _ in (*levels, *values)]
        if len(set(fixed)) < len(fixed) or set(fixed) & set(slopes):
            raise InputError(f"The contrast '{self._text.text}' joins two levels of one column with ':'. Use '-'.")
        return Cell(tuple(levels), tuple(slopes), tuple(values))

    def _cell(self, name: str | None) -> Cell:
        name = name or self._text.known_name(self._factors) or self._text.any_name("a group name")
        if self._text.take(r"\["):
            cell = self._subscript(match_name(name, [*self._factors, *self._covariates], "column in the model called"))
            if not self._text.take(r"\]"):
                raise self._text.error("']'")
            return cell
        name = self._resolve(name)
        cells = [Cell(((factor, name),)) for factor, levels in self._factors.items() if name in levels]
        if name in self._covariates:
            cells.append(Cell(slopes=(name,)))
        if len(cells) > 1:
            choices = [f"{factor}[{name}]" for cell in cells for factor, _ in cell.levels]
            raise InputError(f"'{name}' has more than one meaning in this model. Write one of: {listing(choices)}.")
        return cells[0] if cells else Cell()

    def _subscript(self, column: str) -> Cell:
        """Read the level in ``diet[high]``, or the value in ``dose[100]``."""
        if column in self._factors:
            levels = self._factors[column]
            level = self._text.known_name(levels) or self._text.any_name("a level")
            return Cell(((column, match_name(level, levels, f"level of '{column}' called")),))
        sign = -1 if self._text.take(_MINUS) else 1
        number = self._text.take(_NUMBER)
        if number is None or float(number) > _LARGEST_WEIGHT:
            raise self._text.error(f"a value of '{column}'")
        return Cell(values=((column, sign * float(number)),))

    def _resolve(self, name: str) -> str:
        if name in self._factors and name not in self._names:
            baseline, second, *more = levels = self._factors[name]
            together = f" To ask whether any of them differs, write 'any {quote(name)}'." if more else ""
            raise InputError(
                f"'{name}' is a column. Say which of its levels to compare, as in '{second} - {baseline}'. "
                f"Its levels are {listing(levels)}.{together}"
            )
        try:
            return match_name(name, self._names, "group or covariate in the model called")
        except InputError as error:
            is_number = name.replace(".", "").isdigit()
            if not (is_number and self._covariates):
                raise
            advice = f"To compare numbered groups, write 'factor({quote(self._covariates[0])})' in the model."
            raise InputError(f"{error} {advice}") from None
