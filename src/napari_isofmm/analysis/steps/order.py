"""The steps in running order, and which of them a change of settings makes stale."""

from __future__ import annotations

from collections.abc import Collection

from napari_isofmm.analysis.settings import NAMES, Settings
from napari_isofmm.analysis.steps.align import Align
from napari_isofmm.analysis.steps.contrast import Compare
from napari_isofmm.analysis.steps.load import Load
from napari_isofmm.analysis.steps.model import Fit
from napari_isofmm.analysis.steps.prepare import Prepare
from napari_isofmm.analysis.steps.proteins import MeasureProteins, ProteinTesting
from napari_isofmm.analysis.steps.results import Results
from napari_isofmm.analysis.steps.review import Review
from napari_isofmm.analysis.steps.saturation import Saturation
from napari_isofmm.analysis.steps.spot_tests import SpotTesting
from napari_isofmm.analysis.steps.spots import Detect, EditSpots
from napari_isofmm.analysis.steps.step import Step
from napari_isofmm.errors import check_choice

_IN_ORDER: tuple[Step, ...] = (
    Load(),
    Align(),
    Prepare(),
    Detect(),
    EditSpots(),
    Fit(),
    Compare(),
    Saturation(),
    MeasureProteins(),
    ProteinTesting(),
    SpotTesting(),
    Results(),
    Review(),
)
STEPS: dict[str, Step] = {step.name: step for step in _IN_ORDER}


def still_needed(step: str, done: Collection[str]) -> list[str]:
    """Return the steps that must run for `step` to be done, in running order.

    A finished step needs nothing, even if it was saved before one of the steps that it now rests on existed.
    """
    check_choice("step", step, STEPS)
    if step in done:
        return []
    needed = {step}.union(*(still_needed(earlier, done) for earlier in STEPS[step].needs))
    return [name for name in STEPS if name in needed]


def leading_to(step: str) -> list[str]:
    """Return `step` and every step that it rests on, in running order."""
    return still_needed(step, ())


def settings_behind(step: str) -> list[str]:
    """Return the names of all the settings that affect the outputs of `step`."""
    return [name for earlier in leading_to(step) for name in STEPS[earlier].settings]


def stale_steps(old: Settings, new: Settings) -> list[str]:
    """Return the steps whose outputs under `old` do not hold under `new`."""
    changed = {name for name in NAMES if getattr(old, name) != getattr(new, name)}
    return with_followers([step.name for step in STEPS.values() if changed.intersection(step.settings)])


def with_followers(steps: Collection[str]) -> list[str]:
    """Return `steps` and every step that rests on one of them, in running order."""
    found: list[str] = []
    for name, step in STEPS.items():
        if name in steps or any(earlier in found for earlier in step.needs):
            found.append(name)
    return found


LAST_STEP: str = _IN_ORDER[-1].name
if unread := [name for name in STEPS if name not in leading_to(LAST_STEP)]:
    raise RuntimeError(f"The steps {unread} would never run. Name each in `needs` of a later step.")
