"""Run the steps in order, and drop what a change of settings makes stale."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.arrangement import rearranges_scans
from napari_isofmm.analysis.budget import check_room
from napari_isofmm.analysis.concerns.concern import with_concerns
from napari_isofmm.analysis.settings import Settings
from napari_isofmm.analysis.state import AnalysisState, FurtherContrast, Note, State, ready
from napari_isofmm.analysis.steps.order import LAST_STEP, STEPS, leading_to, stale_steps, still_needed, with_followers
from napari_isofmm.analysis.steps.step import Made, Step
from napari_isofmm.analysis.storage.checkpoints import Checkpoints
from napari_isofmm.errors import listing
from napari_isofmm.gels.intensity.dige import physical_gels
from napari_isofmm.progress import Progress


def advance(
    analysis: State,
    until: str = LAST_STEP,
    *,
    progress: Progress | None = None,
    on_step: Callable[[str, State], object] | None = None,
    checkpoints: Checkpoints | None = None,
) -> State:
    """Run whichever steps `until` still needs, and call `on_step` with each one's name and result."""
    progress = progress or Progress()

    def run(name: str, analysis: State) -> State:
        progress.check()
        analysis = _run_step(STEPS[name], analysis, progress, checkpoints)
        if on_step is not None:
            on_step(name, analysis)
        return analysis

    if "load" not in analysis.done:
        if analysis.loaded is None:
            check_room(analysis, leading_to(until))
        analysis = run("load", analysis)
    steps = still_needed(until, analysis.done)
    check_ahead(analysis, steps)
    check_room(analysis, steps)
    try:
        for name in steps:
            analysis = run(name, analysis)
    finally:
        if checkpoints is not None:
            checkpoints.finish()
    return analysis


def check_ahead(analysis: AnalysisState, steps: Iterable[str]) -> None:
    """Raise now what the coming `steps` of a loaded analysis would raise later."""
    for name in steps:
        STEPS[name].check(analysis)


def revise(analysis: State, settings: Settings) -> State:
    """Return `analysis` under new settings, without the results that they make stale. Nothing is computed."""
    stale = stale_steps(analysis.settings, settings)
    if regroups_dyes(analysis, settings):
        stale = with_followers([*stale, "align"])
    if rearranges_scans(analysis, settings):
        stale = with_followers(["load"])
    cleared: dict[str, Any] = {output: None for step in stale for output in STEPS[step].outputs}
    if analysis.source is None:  # arrays cannot be read again
        cleared.pop("loaded", None)
    cleared["further"] = tuple(
        replace(each, outputs={name: value for name, value in each.outputs.items() if name not in cleared})
        for each in analysis.further
        if "contrast" not in stale
    )
    if analysis.raised is not None:
        cleared["raised"] = tuple(concern for concern in analysis.raised if concern.step not in stale)
    return replace(
        analysis,
        settings=settings,
        done=tuple(step for step in analysis.done if step not in stale),
        noted=tuple(note for note in analysis.noted if note.step not in stale),
        **cleared,
    )


def regroups_dyes(analysis: AnalysisState, settings: Settings) -> bool:
    """Return whether edits of the sheet change which scans are dyes of one gel, and so which must share a warp."""
    loaded, aligned, before = analysis.loaded, analysis.aligned, analysis.settings.samples
    if loaded is None or aligned is None or aligned.alignment is loaded.alignment or settings.samples == before:
        return False
    try:
        sheets = [pd.DataFrame(dict(edits)) if edits else loaded.samples for edits in (before, settings.samples)]
        old, new = map(physical_gels, sheets)
    except ValueError:  # half filled in: aligning will say where
        return True
    return list(map(list, old)) != list(map(list, new))


def _run_step(step: Step, analysis: State, progress: Progress, checkpoints: Checkpoints | None) -> State:
    made = None if checkpoints is None else checkpoints.restore(step, analysis, progress)
    if made is None:
        made = _for_each_contrast(step, analysis, progress) if step.is_per_contrast else step.work(analysis, progress)
        if checkpoints is not None:
            checkpoints.keep(step, made, analysis, progress)
    analysis = replace(analysis, done=(*analysis.done, step.name), **made.outputs)
    analysis = _with_notes(analysis, step, made.notes)
    if step.name == LAST_STEP:
        analysis = _with_notes(analysis, step, _ignored_settings_notes(analysis))
    found = step.concerns(analysis, progress)
    if found is None:
        return analysis
    own = [replace(concern, step=step.name) for concern in found]
    return replace(analysis, raised=with_concerns(analysis.raised or (), own))


def _for_each_contrast(step: Step, analysis: AnalysisState, progress: Progress) -> Made:
    """Do a step's work for every contrast. A note that is not true of all of them says which it is about."""
    if analysis.contrast is None:
        asked = plan.planned_contrasts(analysis, ready(analysis.model).design)
        analysis = replace(analysis, further=tuple(FurtherContrast(each, {}) for each in asked[1:]))
    nothing = dict.fromkeys(step.outputs)
    views = analysis.by_contrast()
    made = [step.work(view, progress) for view in views]
    further = tuple(
        replace(contrast, outputs={**contrast.outputs, **nothing, **its.outputs})
        for contrast, its in zip(analysis.further, made[1:], strict=True)
    )
    notes = []
    for view, its in zip(views, made, strict=True):
        text = ready(its.outputs.get("contrast", view.contrast)).comparison.text
        for note in its.notes:
            is_clear = text in note or all(note in each.notes for each in made)
            notes.append(note if is_clear else f"For '{text}': {note}")
    return Made({**made[0].outputs, "further": further}, notes)


def _with_notes(analysis: State, step: Step, texts: Iterable[str]) -> State:
    """Add a step's notes. A study repeats the notes of the one that it was made from, and those are not added."""
    new = [Note(step.name, text) for text in dict.fromkeys(texts) if text not in analysis.notes]
    return replace(analysis, noted=(*analysis.noted, *new))


def _ignored_settings_notes(analysis: AnalysisState) -> list[str]:
    changed = analysis.settings.to_dict()
    ignored = [name for step in STEPS.values() for name in step.ignored_settings(analysis) if name in changed]
    return [f"These settings do not apply to this analysis, and had no effect: {listing(ignored)}."] if ignored else []
