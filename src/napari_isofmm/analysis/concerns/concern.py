"""One reason to doubt a study, with its evidence and what to do about it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

KINDS = ("design", "label", "focus", "exposure", "gel", "batch", "alignment")  # the gravest first


@dataclass(frozen=True)
class Remedy:
    """Changes of `Settings` that answer a concern, and the few words on their button."""

    label: str
    changes: Mapping[str, Any]


@dataclass(frozen=True)
class Concern:
    """Something about a study that its owner should look at before trusting the findings.

    Attributes
    ----------
    kind
        One of `KINDS`.
    evidence, advice
        What was seen, and what to do, in plain sentences.
    gels
        The names of the gels to look at.
    remedies
        What can be done at a click, the best first. None may exist, as when gels must be run again.
    step
        The step that raised it. It goes when that step becomes stale.
    """

    kind: str
    evidence: str
    advice: str
    gels: tuple[str, ...] = ()
    remedies: tuple[Remedy, ...] = ()
    step: str = "contrast"

    @property
    def text(self) -> str:
        """The evidence, then the advice."""
        return f"{self.evidence} {self.advice}"


def with_concerns(standing: Iterable[Concern], new: Iterable[Concern]) -> tuple[Concern, ...]:
    """Return the concerns together, the gravest first. A spoilt gel is named once, by the first step that sees it."""
    found = list(standing)
    spoilt = {name for concern in found if concern.kind == "gel" for name in concern.gels}
    for concern in new:
        is_repeat = concern.kind == "gel" and concern.gels and spoilt.issuperset(concern.gels)
        if not is_repeat:
            found.append(concern)
    return tuple(sorted(found, key=lambda concern: KINDS.index(concern.kind)))


def concern_table(concerns: Iterable[Concern]) -> pd.DataFrame:
    """Return a row of `kind` and `text` for each concern."""
    return pd.DataFrame([(each.kind, each.text) for each in concerns], columns=["kind", "text"], dtype=str)
