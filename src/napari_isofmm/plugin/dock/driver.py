"""Apply the user's changes to the analysis, and run its steps in the background."""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from qtpy.QtCore import QObject, Signal

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.pipeline import advance, regroups_dyes, revise
from napari_isofmm.analysis.settings import Settings
from napari_isofmm.analysis.state import ready
from napari_isofmm.analysis.steps.order import STEPS, settings_behind, stale_steps, still_needed
from napari_isofmm.errors import InputError
from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.plugin.dock import saving
from napari_isofmm.plugin.dock.listening import listen
from napari_isofmm.plugin.dock.worker import RunBar
from napari_isofmm.plugin.layers import canvas
from napari_isofmm.plugin.layers.display import display_of
from napari_isofmm.plugin.state import preferences
from napari_isofmm.plugin.state.session import Session
from napari_isofmm.plugin.state.sources import Opened
from napari_isofmm.progress import Progress

# Positions are pixels of the reference gel, so they lose their meaning with another.
_DRAWN_ON_THE_REFERENCE = (
    "landmarks",
    "rows",
    "columns",
    "exclude",
    "painted",
    "restored",
    "points",
    "pi_markers",
    "mw_markers",
)
# These follow a change by themselves. The others take long enough that the user decides when.
_QUICK_STEPS = {name for name, step in STEPS.items() if step.is_quick}
_LAYERS_OF_STEP = {
    "load": ("gels",),
    "align": ("gels",),
    "spots": ("mean", "spots"),
    "contrast": ("mean", "contrast"),
    "results": ("mean", "probability", "regions"),
    "review": ("numbers",),
}


class Driver(QObject):
    """Every edit and every run of the workbench goes through here.

    Attributes
    ----------
    target
        The step that the running job is heading for; None when idle, and while loading or exporting.
    reached
        The steps that have run at some time since this study was loaded. One that is not done now is stale.
    """

    rewound = Signal()  # Undo or Redo has changed the settings under the layers that are being edited

    def __init__(self, session: Session, bar: RunBar) -> None:
        super().__init__(bar)
        self.session, self.display, self.bar = session, display_of(session.viewer), bar
        self.target: str | None = None
        self._before_loading = preferences.usual_settings()
        self.reached = set(self.done)
        self._then: Callable[[], object] | None = None
        self._planned: tuple[object, Design | str] = (None, "")
        self._being_read: Settings | None = None
        self._is_writing = False
        bar.stopped.connect(self._on_stopped)
        listen(self, session.adopted, self._on_adopted)

    @property
    def analysis(self) -> Analysis:
        """The session's analysis, or an empty one."""
        return self.session.analysis or Analysis(self._before_loading)

    @property
    def settings(self) -> Settings:
        """The settings as the user has them now."""
        return self.analysis.settings

    @property
    def done(self) -> tuple[str, ...]:
        """The steps that are up to date."""
        return self.analysis.done

    @property
    def running(self) -> str | None:
        """The step that is being computed."""
        return None if self.target is None else next(iter(self.missing(self.target)), None)

    @property
    def is_reading(self) -> bool:
        """Whether an edit waits for the images to be read again."""
        return self._being_read is not None

    def missing(self, step: str) -> list[str]:
        """Return the steps that must run to bring `step` up to date."""
        return still_needed(step, self.done)

    def design(self) -> Design | str:
        """Return the design that would be fitted now, or the reason why there is none."""
        analysis = self.analysis
        if analysis.loaded is None:
            return ""
        key = (analysis.loaded, [getattr(analysis.settings, name) for name in settings_behind("model")])
        if key != self._planned[0]:
            self._planned = (key, _design_of(analysis))
        return self._planned[1]

    def change(self, **changes: Any) -> None:
        """Change settings, as one edit. Quick steps follow at once, slow ones become stale, and a run adapts."""
        old = self.settings
        try:
            settings = (self._being_read or old).update(**changes)
        except InputError as error:
            self.bar.say(str(error), "error")
            self.session.changed.emit()
            return
        if settings == (self._being_read or old):
            return
        aligns_anew = regroups_dyes(self.analysis, settings) or settings.preparation != old.preparation
        if aligns_anew or self._must_read(settings):
            settings = self._in_the_same_frame(settings)
        if "contrast" not in changes and not self._contrast_holds(settings):
            settings = settings.update(contrast=None)
        if moved := self._drawn_on_moved_scans(settings):
            text = "What you had drawn on that scan no longer fits it, and was cleared. Undo brings it back."
            self._apply(settings.update(**moved), then=functools.partial(self.bar.say, text, "warning"))
        else:
            self._apply(settings)

    def rewind(self, steps: int) -> None:
        """Undo the last edit for -1, or redo one for 1."""
        if not self.is_reading and (settings := self.session.settings_at(steps)) is not None:
            self._apply(settings, steps)
            self.rewound.emit()

    def restore(self, settings: Settings, then: Callable[[], object]) -> None:
        """Replace all the settings, as one edit, and call `then` if that succeeds."""
        self._apply(settings, then=then)
        self.rewound.emit()

    def _apply(self, settings: Settings, steps: int = 0, then: Callable[[], object] = lambda: None) -> None:
        if (habits := preferences.habits_of(settings)) != preferences.habits_of(self.settings):
            preferences.remember(settings=habits)
        if self._must_read(settings):
            self._read_again(settings, steps, then)
        else:
            self._revise(settings, steps)
            then()

    def _revise(self, settings: Settings, steps: int) -> None:
        old, running = self.settings, self.running
        if self.is_reading:  # this edit takes back the one that was being read
            self.bar.cancel()
        if self.session.analysis is None:
            self._before_loading = settings
        else:
            self.session.edit(revise(self.analysis, settings), steps)
        if not self.bar.busy:
            self.bar.say("")
            if self._catch_up():
                return  # the pages keep their figures until the new ones come, instead of flickering
        elif self.target is not None and running not in _QUICK_STEPS and running in stale_steps(old, settings):
            self.run(self.target, self._then)
        elif self.target is not None and not self.bar.visibly_busy:
            return
        self.session.changed.emit()

    def _must_read(self, settings: Settings) -> bool:
        return self.session.origin is not None and self.session.origin.reads_differently(self.settings, settings)

    def _read_again(self, settings: Settings, steps: int, then: Callable[[], object]) -> None:
        """An edit of how the images are read counts only once they have been: if that fails, nothing changes."""

        def take(analysis: Analysis) -> None:
            self._being_read = None
            self.display.make_room(analysis)
            self.session.edit(analysis, steps)
            self.display.start_afresh(gradually=True)
            then()

        self.task(functools.partial(ready(self.session.origin).read, settings), take)
        self._being_read = settings
        self.bar.busy_changed.emit(True)  # again, now that `is_reading` holds

    def _drawn_on_moved_scans(self, settings: Settings) -> dict[str, Any]:
        """Return the changes that clear what was drawn on scans which `settings` flip, turn or crop anew."""
        origin, loaded = self.session.origin, self.analysis.loaded
        if origin is None or loaded is None or not (moved := origin.rearranged(self.settings, settings)):
            return {}
        if settings.reference is None or loaded.index_of(settings.reference) in moved:
            return erasing_drawings(settings)
        kept = {name: pairs for name, pairs in settings.landmarks.items() if loaded.index_of(name) not in moved}
        return {} if kept == settings.landmarks else {"landmarks": kept}

    def _in_the_same_frame(self, settings: Settings) -> Settings:
        """Name the automatic reference if anything is drawn on it, because aligning again might choose another."""
        aligned = self.analysis.aligned
        if settings.reference is None and aligned is not None and aligned.alignment and erasing_drawings(settings):
            return settings.update(reference=aligned.alignment.reference)
        return settings

    def _contrast_holds(self, settings: Settings) -> bool:
        """Whether the chosen contrast still means something, after groups were renamed or the model was changed."""
        revised = revise(self.analysis, settings)
        if settings.contrast is None or revised.contrast is not None or revised.loaded is None:
            return True
        if isinstance(_design_of(revised), str):  # it cannot be judged until the model is put right
            return True
        with suppress(InputError):
            plan.check_contrast(revised)
            return True
        return False

    def run(self, until: str, then: Callable[[], object] | None = None) -> None:
        """Run whatever `until` still needs, then call `then`."""
        self._finish_writing()
        analysis, quiet = self.analysis, set(self.missing(until)) <= _QUICK_STEPS
        self.target, self._then, self._being_read = until, then, None

        def on_step(step: str, result: Analysis) -> None:
            if not quiet:
                RunBar.post(functools.partial(self._receive, result))
                for role in _LAYERS_OF_STEP.get(step, ()):  # one a call: napari takes a while to add a layer
                    RunBar.post(functools.partial(self.display.draw, [role]))
                RunBar.post(self.session.changed.emit)

        def on_done(result: Analysis) -> None:
            self._receive(result)
            if self.missing(until):  # a setting changed on the way
                self.run(until, then)
                return
            self.target = None
            steps = [step for step in result.done if step not in analysis.done]
            self.display.draw([role for step in steps for role in _LAYERS_OF_STEP.get(step, ())])
            self.session.changed.emit()
            if then is not None:
                then()
            if not self.bar.busy:
                self._catch_up()

        self.bar.start(
            lambda progress: advance(analysis, until, progress=progress, on_step=on_step), on_done, quiet=quiet
        )

    def task(self, work: Callable[[Progress], Any], on_done: Callable[[Any], object], *, quiet: bool = False) -> None:
        """Run something that is not a step, such as reading the scans."""

        def finish(result: Any) -> None:
            on_done(result)
            if not self.bar.busy:
                self._catch_up()

        self._finish_writing()
        self.target = self._being_read = None
        self.bar.start(work, finish, quiet=quiet)

    def write(self, work: Callable[[Progress], Any], on_done: Callable[[Any], object]) -> None:
        """Run a task that leads to files. Later work waits for it instead of replacing it; only Cancel stops it."""

        def finish(result: Any) -> None:
            self._is_writing = False
            on_done(result)

        self.task(work, finish)
        self._is_writing = True

    def _finish_writing(self) -> None:
        while self._is_writing and self.bar.busy:  # one task may start the next
            self.bar.wait()

    def open(self, read: Callable[[Progress], Opened], then: Callable[[], object] | None = None) -> bool:
        """Replace the study by the one that `read` returns; if that fails, the present one stays, with its edits.

        Returns False if the user, asked about unsaved edits, chose to stay.
        """
        self._finish_writing()
        if not saving.may_leave_study(self.session, self.bar):
            return False

        def work(progress: Progress) -> Opened:
            canvas.load_units()
            opened = read(progress)
            RunBar.post(functools.partial(self.display.make_room, opened.analysis))
            return opened

        def take(opened: Opened) -> None:
            self.session.give_up_edits()
            self.display.open(opened, gradually=True)
            if then is not None:
                then()

        self.task(work, take)
        return True

    def _receive(self, result: Analysis) -> None:
        self.session.receive(result)
        self.reached |= set(result.done)

    def _catch_up(self) -> bool:
        """Start the quick steps that are due, and return whether there were any."""
        for step in ("review", "contrast", "spots"):
            missing = set(self.missing(step))
            if missing and missing <= _QUICK_STEPS and not (step == "review" and self.needs_delta()):
                self.run(step)
                return True
        return False

    def needs_delta(self) -> bool:
        """Whether results must wait for the user to say what difference matters, in the data's own units."""
        return self.analysis.loaded is not None and self.settings.delta is None and not plan.is_log2(self.analysis)

    def _on_stopped(self, _error: object) -> None:
        self._is_writing = False
        self.target = self._being_read = None
        self.session.changed.emit()

    def _on_adopted(self) -> None:
        self.bar.cancel()  # its result would belong to the study that was just replaced
        self.bar.say("")
        self.reached = set(self.done)
        self.session.changed.emit()

    def fresh_settings(self) -> Settings:
        """Return the settings for a new study: the habits, and how to read files if none was loaded yet."""
        return self._before_loading if self.session.analysis is None else preferences.usual_settings()


def _design_of(analysis: Analysis) -> Design | str:
    try:
        return plan.planned_design(analysis)
    except InputError as error:
        return str(error)


def erasing_drawings(settings: Settings) -> dict[str, Any]:
    """Return the changes that would clear what was drawn on the reference gel; none if nothing was."""
    defaults, changed = Settings(), settings.to_dict()
    return {name: getattr(defaults, name) for name in _DRAWN_ON_THE_REFERENCE if name in changed}
