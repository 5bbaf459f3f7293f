"""Concerns as the dock, the report and the command line put them, with the way to apply each remedy."""

from __future__ import annotations

import os
import shlex
import subprocess
from typing import Any

import pandas as pd

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.concerns.concern import Concern, Remedy
from napari_isofmm.analysis.settings import DECLARATIONS, Settings, flag_spelling
from napari_isofmm.analysis.state import ready
from napari_isofmm.report.figures.views import level_names

_TITLES = {
    "design": "The model may not match the experiment",
    "label": "Labels may be wrong",
    "focus": "Focus differs between the groups",
    "exposure": "Exposure differs between the groups",
    "gel": "A gel or sample may be spoilt",
    "batch": "A batch or other factor matters",
    "alignment": "Alignment is unsure",
}


def title(concern: Concern) -> str:
    """Name a concern in a few words."""
    return _TITLES.get(concern.kind, concern.kind.capitalize())


def counted(analysis: Analysis) -> str:
    """Write "1 concern" or "3 concerns"."""
    count = len(analysis.raised or ())
    return "1 concern" if count == 1 else f"{count} concerns"


def caveat(analysis: Analysis, *, found: bool) -> str:
    """Return the sentence that must go with a result while a concern stands, or nothing.

    `found` says whether anything was flagged.
    """
    if not analysis.raised:
        return ""
    standing = f"{counted(analysis)} {'stands' if len(analysis.raised) == 1 else 'stand'}"
    if found:
        return f"Take this as provisional while {standing}."
    return f"While {standing}, finding nothing does not show that the groups are alike."


def named_gels(analysis: Analysis) -> set[str]:
    """Return the gels that a concern says have failed or are badly aligned, which need no second warning."""
    return {gel for concern in analysis.raised or () if concern.kind in ("gel", "alignment") for gel in concern.gels}


def concerns_with_remedies(analysis: Analysis) -> pd.DataFrame:
    """Return `Analysis.concerns`, with the gels to look at and the remedies."""
    raised = analysis.raised or ()
    return analysis.concerns.assign(
        gels=["; ".join(concern.gels) for concern in raised],
        remedies=["; ".join(remedy.label for remedy in concern.remedies) for concern in raised],
    )


def instruction(remedy: Remedy, analysis: Analysis) -> tuple[str, str]:
    """Say how to apply a remedy without the dock: in words, and the flags to type after them, if any."""
    steps, flags = [], []
    for name, value in remedy.changes.items():
        if name == "samples" and (edits := _sheet_edits(value, analysis)):
            steps.append(f"in the sample sheet, {edits}")
        elif words := _flags(name, value):
            flags += words
        else:
            return "this has no flag, so use its button in the workbench's Results step.", ""
    steps.append("run again with" if flags else "run again.")
    return ", then ".join(steps), command_line(*flags)


def command_line(*words: object) -> str:
    """Write a command as it must be typed on this system."""
    texts = [str(word) for word in words]
    return subprocess.list2cmdline(texts) if os.name == "nt" else shlex.join(texts)


def _flags(name: str, value: Any) -> list[str]:
    """Return the words that give a setting this value on the command line; none if no flag does."""
    flag, declared = flag_spelling(name), DECLARATIONS[name].flag
    if declared is None:
        return []
    if declared.metavar is None:  # a switch, which can only turn the default over
        return [] if value == getattr(Settings(), name) else [flag]
    if isinstance(value, bool):
        return [flag, "yes" if value else "no"]
    values = (value,) if isinstance(value, str) else value
    may_repeat = declared.parsing.get("action") == "append"
    if not isinstance(values, tuple | list) or not all(isinstance(each, str) for each in values):
        return []
    if len(values) != 1 and not may_repeat:
        return []
    return [word for each in values for word in _with_value(flag, each)]


def _with_value(flag: str, value: str) -> list[str]:
    return [f"{flag}={value}"] if value.startswith("-") else [flag, value]  # or it would be read as a flag


def _sheet_edits(samples: Any, analysis: Analysis) -> str:
    """Say which cells of the sheet must change for it to become `samples`."""
    names, present = ready(analysis.loaded).names, plan.edited_samples(analysis).rename(columns=str)
    edits = []
    for column, values in Settings(samples=samples).samples.items():
        wanted = level_names(pd.Series(values))
        if column not in present:
            cells = ", ".join(f"'{name}': {cell}" for name, cell in zip(names, wanted, strict=True))
            edits.append(f"add a column '{column}' ({cells})")
            continue
        for name, old, new in zip(names, level_names(present[column]), wanted, strict=True):
            if old != new:
                edits.append(f"set '{column}' of '{name}' to '{new}'")
    return " and ".join(edits)
