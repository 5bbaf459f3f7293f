"""Read formulas and contrasts as text. Nothing here is ever evaluated as code."""

from __future__ import annotations

import re
from collections.abc import Iterable

from napari_isofmm.errors import InputError

_QUOTED = re.compile(r"`((?:[^`]|``)*)`|\"([^\"]*)\"|'([^']*)'")
_WORDS = re.compile(r"[^-+*/:()|\[\]~`]+")
_END_OF_NAME = re.compile(r"\s*($|[-+−–*/:()|\[\]])|\s+vs\.?\s")  # the end, a sign, a bracket or "vs"
_DEEPEST_NESTING = 30


class Scanner:
    """A cursor over text in which known names may hold spaces, signs or brackets."""

    def __init__(self, text: str, what: str) -> None:
        self.text = text
        self._what = what
        self._rest = text.strip()
        self._depth = 0

    def sees(self, pattern: str) -> bool:
        """Whether the regular expression matches here."""
        return re.match(pattern, self._rest) is not None

    def take(self, pattern: str) -> str | None:
        """Pass over the regular expression if it matches here, and return what it matched."""
        match = re.match(pattern, self._rest)
        return self._skip(match.end()) if match else None

    def open(self) -> bool:
        """Pass over an opening bracket, if there is one."""
        if not self.take(r"\("):
            return False
        self._depth += 1
        if self._depth > _DEEPEST_NESTING:
            raise self.error("fewer brackets")
        return True

    def close(self) -> None:
        """Pass over the closing bracket that must come here."""
        if not self.take(r"\)"):
            raise self.error("')'")
        self._depth -= 1

    def finish(self, expected: str) -> None:
        """Check that no text is left."""
        if self._rest:
            raise self.error(expected)

    def known_name(self, names: Iterable[str]) -> str | None:
        """Pass over the longest of `names` that stands here, ignoring letter case if need be."""
        longest_first = sorted(filter(None, names), key=len, reverse=True)
        found = [name for name in longest_first if self._starts_with(name)]
        if not found:
            return None
        exact = [name for name in found if len(name) == len(found[0]) and self._rest.startswith(name)]
        self._skip(len(found[0]))
        return (exact or found)[0]

    def any_name(self, expected: str) -> str:
        """Pass over a quoted name or a run of words."""
        if match := _QUOTED.match(self._rest):
            self._skip(match.end())
            in_backticks, in_double, in_single = match.groups(default="")
            return in_backticks.replace("``", "`") or in_double or in_single
        if match := _WORDS.match(self._rest):
            return self._skip(match.end()).strip()
        raise self.error(expected)

    def error(self, expected: str) -> InputError:
        """Build the error for text that is not what the grammar needs here."""
        place = f"at '{self._rest}'" if self._rest else "at its end"
        return InputError(f"Cannot read the {self._what} '{self.text}': expected {expected} {place}.")

    def _starts_with(self, name: str) -> bool:
        head, after = self._rest[: len(name)], self._rest[len(name) :]
        return head.casefold() == name.casefold() and _END_OF_NAME.match(after) is not None

    def _skip(self, length: int) -> str:
        taken, self._rest = self._rest[:length], self._rest[length:].lstrip()
        return taken
