"""Apply the user's changes to the analysis, and run its steps in the background."""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from qtpy.QtCore import QObject

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.pipeline import advance, regroups_dyes, revise
from napari_isofmm.analysis.settings import Settings
from napari_isofmm.analysis.steps.order import STEPS, settings_behind, stale_steps, still_needed
from napari_isofmm.errors import InputError
from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.plugin.dock import preferences
from napari_isofmm.plugin.dock.session import Session, listen
from napari_isofmm.plugin.dock.worker import RunBar
from napari_isofmm.plugin.layers import canvas, display
from napari_isofmm.progress import Progress

# Positions are pixels of the reference gel, so they lose their meaning with another.
_DRAWN_ON_THE_REFERENCE: dict[str, Any] = {
    "landmarks": {},
    "rows": None,
    "columns": None,
    "exclude": (),
    "painted": {},
    "restored": {},
    "points": None,
    "pi_markers": (),
    "mw_markers": (),
}
# These follow a change by themselves. The others take long enough that the user decides when.
_QUICK_STEPS = {name for name, step in STEPS.items() if step.is_quick}
_LAYERS_OF_STEP = {
    "load": ("gels",),
    "align": ("gels",),
    "spots": ("mean", "spots"),
    "contrast": ("mean", "contrast"),
    "results": ("mean", "probability", "regions", "numbers"),
}


class Driver(QObject):
    """The only writer of the session's analysis while the workbench is open.

    Attributes
    ----------
    target
        The step that the running job is heading for; None when idle, and while loading or exporting.
    reached
        The steps that have run at some time since this study was loaded. One that is not done now is stale.
    """

    def __init__(self, session: Session, bar: RunBar) -> None:
        super().__init__(bar)
        self.session, self.bar = session, bar
        self.target: str | None = None
        self.reached = set(self.done)
        self._before_loading = preferences.usual_settings()
        self._then: Callable[[], object] | None = None
        self._planned: tuple[object, Design | str] = (None, "")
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
        return () if self.session.analysis is None else self.session.analysis.done

    @property
    def running(self) -> str | None:
        """The step that is being computed."""
        return None if self.target is None else next(iter(self.missing(self.target)), None)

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
            try:
                self._planned = (key, plan.planned_design(analysis))
            except InputError as error:
                self._planned = (key, str(error))
        return self._planned[1]

    def change(self, **changes: Any) -> None:
        """Change settings. Quick steps follow at once, slow ones become stale, and a run adapts."""
        old, running = self.settings, self.running
        try:
            settings = old.update(**changes)
        except InputError as error:
            self.bar.say(str(error), "error")
            self.session.changed.emit()
            return
        if settings == old:
            return
        if regroups_dyes(self.analysis, settings) or settings.preparation != old.preparation:
            settings = self.in_the_same_frame(settings)
        self._store(settings)
        if "contrast" not in changes and self.analysis.contrast is None and not self._contrast_holds():
            self._store(settings.update(contrast=None))
        if changes.keys() & preferences.HABITS.keys():
            preferences.remember(settings=preferences.habits_of(settings))
        if not self.bar.busy:
            self.bar.say("")
            if self._catch_up():
                return  # the pages keep their figures until the new ones come, instead of flickering
        elif self.target is not None and running not in _QUICK_STEPS and running in stale_steps(old, settings):
            self.run(self.target, self._then)
        elif self.target is not None and not self.bar.visibly_busy:
            return
        self.session.changed.emit()

    def in_the_same_frame(self, settings: Settings) -> Settings:
        """Name the automatic reference if anything is drawn on it, because aligning again might choose another."""
        aligned = self.analysis.aligned
        if settings.reference is None and aligned is not None and aligned.alignment and erasing_drawings(settings):
            return settings.update(reference=aligned.alignment.reference)
        return settings

    def run(self, until: str, then: Callable[[], object] | None = None) -> None:
        """Run whatever `until` still needs, then call `then`."""
        analysis, quiet = self.analysis, set(self.missing(until)) <= _QUICK_STEPS
        self.target, self._then = until, then

        def on_step(step: str, result: Analysis) -> None:
            if not quiet:
                RunBar.post(functools.partial(self._receive, result))
                for role in _LAYERS_OF_STEP.get(step, ()):  # one a call: napari takes a while to add a layer
                    RunBar.post(functools.partial(display.draw, self.session, [role]))
                RunBar.post(self.session.changed.emit)

        def on_done(result: Analysis) -> None:
            self._receive(result)
            if self.missing(until):  # a setting changed on the way
                self.run(until, then)
                return
            self.target = None
            steps = [step for step in result.done if step not in analysis.done]
            display.draw(self.session, [role for step in steps for role in _LAYERS_OF_STEP.get(step, ())])
            self.session.changed.emit()
            if then is not None:
                then()
            if not self.bar.busy:
                self._catch_up()

        self.bar.start(
            lambda progress: advance(analysis, until, progress=progress, on_step=on_step), on_done, quiet=quiet
        )

    def task(self, work: Callable[[Progress], Any], on_done: Callable[[Any], object], *, quiet: bool = False) -> None:
        """Run something that is not a step, such as an export."""

        def finish(result: Any) -> None:
            on_done(result)
            if not self.bar.busy:
                self._catch_up()

        self.target = None
        self.bar.start(work, finish, quiet=quiet)

    def open(self, read: Callable[[Progress], Analysis]) -> None:
        """Replace the analysis by the one that `read` returns. If it fails, the present one stays."""

        def work(progress: Progress) -> Analysis:
            canvas.load_units()
            analysis = read(progress)
            RunBar.post(functools.partial(display.make_room, self.session, analysis))
            return analysis

        self.task(work, functools.partial(display.adopt, self.session, gradually=True))

    def _store(self, settings: Settings) -> None:
        if self.session.analysis is None:
            self._before_loading = settings
        else:
            self.session.analysis = revise(self.session.analysis, settings)

    def _receive(self, result: Analysis) -> None:
        self.session.analysis = revise(result, self.settings)
        self.reached |= set(result.done)

    def _contrast_holds(self) -> bool:
        """Whether the chosen contrast still means something, after groups were renamed or the model was changed."""
        contrast = self.settings.contrast
        if contrast is None or isinstance(design := self.design(), str):
            return True
        with suppress(InputError):
            return design.contrast(contrast) is not None
        return False

    def _catch_up(self) -> bool:
        """Start the quick steps that are due, and return whether there were any."""
        for step in ("results", "contrast", "spots"):
            missing = set(self.missing(step))
            if missing and missing <= _QUICK_STEPS and not (step == "results" and self.needs_delta()):
                self.run(step)
                return True
        return False

    def needs_delta(self) -> bool:
        """Whether results must wait for the user to say what difference matters, in the data's own units."""
        return self.analysis.loaded is not None and self.settings.delta is None and not plan.is_log2(self.analysis)

    def _on_stopped(self, _error: object) -> None:
        self.target = None
        self.session.changed.emit()

    def _on_adopted(self) -> None:
        self.bar.cancel()  # its result would belong to the study that was just replaced
        self.bar.say("")
        self.reached = set(self.done)
        self.session.changed.emit()

    def fresh_settings(self) -> Settings:
        """Return the settings for a new study: the habits, and how to read files if none was loaded yet."""
        return self._before_loading if self.session.analysis is None else preferences.usual_settings()


def erasing_drawings(settings: Settings) -> dict[str, Any]:
    """Return the changes that would clear what was drawn on the reference gel; none if nothing was."""
    return {name: empty for name, empty in _DRAWN_ON_THE_REFERENCE.items() if getattr(settings, name) != empty}
