"""Hold the tables that a benchmark prints to the figures in docs/, which is the only place where those stand."""

import re
from dataclasses import dataclass, field
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
HIGHER, LOWER = 1, -1  # which way is better
_NUMBER = re.compile(r"\d+(?:\.\d+)?")


@dataclass(frozen=True)
class Cell:
    """The `position`-th number, from 0, in a column's cells."""

    column: str
    position: int = 0


@dataclass(frozen=True)
class Figure:
    """A documented figure, which a run misses if it is worse by more than `slack`.

    The slack allows for rounding, and for another machine's arithmetic. `printed` says where the benchmark prints the
    figure, if not in the same place as the docs.
    """

    cell: Cell
    better: int
    slack: float
    printed: Cell | None = None

    def miss(self, row, documented, printed_rows):
        """Say how the printed rows of this name miss the `documented` value; None if they do not."""
        cell = self.printed or self.cell
        values = [value for each in printed_rows if (value := number_in(each, cell)) is not None]
        place = f"{', '.join(row)}: {cell.column}"
        if len(values) != 1:
            return f"{place} is documented as {documented:g}, and was printed {len(values)} times."
        shortfall = round((documented - values[0]) * self.better, 9)
        return f"{place} is {values[0]:g}, against the documented {documented:g}." if shortfall > self.slack else None


@dataclass(frozen=True)
class Table:
    """The figures in the tables of a `page` whose first heading is `corner`.

    Rows are named by their first `labels` cells. Just those with all the labels in `only` count. `renamed` gives the
    benchmark's word for a label of the docs.
    """

    page: str
    corner: str
    figures: list[Figure]
    labels: int = 1
    only: list[str] = field(default_factory=list)
    renamed: dict[str, str] = field(default_factory=dict)

    def claims(self):
        """Yield the name of a row, a figure, and its documented value."""
        for row in rows_of((DOCS / self.page).read_text(encoding="utf-8")):
            name = name_of(row, self.labels)
            if next(iter(row)) == self.corner and set(self.only) <= set(name):
                for figure in self.figures:
                    if (value := number_in(row, figure.cell)) is not None:
                        yield tuple(self.renamed.get(label, label) for label in name), figure, value


@dataclass(frozen=True)
class Sentence:
    """A figure in running text: the group of `pattern`, which the benchmark prints in `row`."""

    page: str
    pattern: str
    row: tuple[str, ...]
    figure: Figure

    @property
    def figures(self):
        return [self.figure]

    def claims(self):
        text = " ".join((DOCS / self.page).read_text(encoding="utf-8").split())
        if found := re.search(self.pattern, text):
            yield self.row, self.figure, float(found[1])


def not_in_the_docs(sources):
    """Name the figures that the docs no longer give, and which would otherwise pass unchecked."""
    for source in sources:
        found = {figure for _, figure, _ in source.claims()}
        yield from (f"{source.page} gives no '{each.cell.column}'." for each in source.figures if each not in found)


def misses(sources, output):
    """Return a sentence for each documented figure that the tables in `output` miss."""
    printed, sentences = list(rows_of(output)), list(not_in_the_docs(sources))
    for source in sources:
        for name, figure, documented in source.claims():
            rows = [row for row in printed if name_of(row, len(name)) == name]
            if sentence := figure.miss(name, documented, rows):
                sentences.append(f"{source.page}: {sentence}")
    return sentences


def rows_of(markdown):
    """Yield every row of every table, by its headings. An empty first cell repeats the one above."""
    for table in re.findall(r"(?:^\|.*\n?)+", markdown, re.MULTILINE):
        headings, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines())
        first = ""
        for cells in rows:
            first = cells[0] or first
            yield dict(zip(headings, [first, *cells[1:]], strict=False))


def name_of(row, labels):
    """A row's first cells, without their markup or any explanation after a colon."""
    cells = list(row.values())[:labels]
    return tuple(re.sub(r"[`*\[]|\]\(.*?\)|:.*", "", cell) for cell in cells)


def number_in(row, cell):
    numbers = _NUMBER.findall(row.get(cell.column, ""))
    return float(numbers[cell.position]) if cell.position < len(numbers) else None
