"""Bring what earlier versions stored up to the present format, so that it keeps its meaning.

A migration edits the stored JSON of one format into that of the next, before it is decoded. It spells out
its names and values, because the classes and defaults of the day may change again.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from napari_isofmm.io.archive import VERSION

Content = dict[str, Any]  # the "root" value, and the list of "objects" that it refers to by position

# Format 1 had no choice of these: this is what it always did.
FORMAT_1_METHODS = {
    "preparation": "basic",
    "allow_for_batches": False,
    "density": False,
    "infer_design": False,
    "count": "pixels",
}

# The words by which format 1's last notes are known, where they now belong to an earlier step.
_FORMAT_1_NOTES = {
    "No model was given": "model",
    "No contrast was given": "contrast",
    "is not a difference between groups": "contrast",
    "holds DIGE dyes": "contrast",
    "The dyes are not swapped evenly": "contrast",
    "The spots were not tested": "spot tests",
}

# Every exported settings.json begins with the model, indented by a single space, and then the contrast.
_EXPORTED_LAYOUT = re.compile(r'\{\r?\n "model": .*\r?\n "contrast": ')


def _format_1_to_2(content: Content) -> None:
    for stored in content["objects"]:
        if stored["type"] == "settings":
            stored["fields"].update(FORMAT_1_METHODS)
        if stored["type"] == "study":  # this stayed after the groups had been typed in
            notes = stored["fields"]["notes"]
            stored["fields"]["notes"] = [note.replace(", so the samples have no groups yet", "") for note in notes]
    if content["objects"] and content["objects"][-1]["type"] == "analysis":
        _give_notes_to_steps(content)


def _give_notes_to_steps(content: Content) -> None:
    """Format 1 kept its notes in the studies and the model, and all the rest in "result_notes"."""
    objects = content["objects"]
    analysis = objects.pop()
    fields = analysis["fields"]
    holders = {"loaded": "load", "aligned": "align", "study": "prepare", "prepared": "prepare", "model": "model"}
    steps: dict[str, str] = {}
    for holder, step in holders.items():
        if fields.get(holder) is not None:
            for text in objects[fields[holder]["object"]]["fields"]["notes"]:
                steps.setdefault(text, step)
    for text in fields.pop("result_notes", None) or ():
        owners = [step for opening, step in _FORMAT_1_NOTES.items() if opening in text]
        steps.setdefault(text, owners[0] if owners else "results")
    fields["noted"] = [{"object": len(objects) + index} for index in range(len(steps))]
    objects += [{"type": "note", "fields": {"step": step, "text": text}} for text, step in steps.items()]
    objects.append(analysis)
    content["root"] = {"object": len(objects) - 1}


# By the format that each one reads.
MIGRATIONS: dict[int, Callable[[Content], None]] = {1: _format_1_to_2}


def migrate(content: Content, version: int) -> None:
    """Edit the content of a file of format `version`, in place, into that of the present format."""
    for older in range(version, VERSION):
        MIGRATIONS[older](content)


def has_format_1_names(settings: dict[str, Any]) -> bool:
    """Whether a settings file states all that a format-1 export always did, and none of the methods added since."""
    states_the_test = {"model", "contrast", "fdr"} <= settings.keys()
    states_the_size = "fold_change" in settings or "delta" in settings
    return states_the_test and states_the_size and settings.keys().isdisjoint(FORMAT_1_METHODS)


def has_exported_layout(text: str) -> bool:
    """Whether a settings file is laid out as exports are. Editing its values does not change that."""
    return _EXPORTED_LAYOUT.match(text) is not None
