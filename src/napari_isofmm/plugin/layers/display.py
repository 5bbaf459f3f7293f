"""Keep a viewer's layers true to its analysis."""

from __future__ import annotations

import traceback
import weakref
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from psygnal import Signal

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.settings import Settings
from napari_isofmm.analysis.state import ready
from napari_isofmm.plugin.layers import canvas, scenes
from napari_isofmm.plugin.layers.backlog import backlog_of
from napari_isofmm.plugin.layers.captions import Captions, current_gel, go_to_gel
from napari_isofmm.plugin.layers.results import BUILDERS, layer_sources, outline_regions
from napari_isofmm.plugin.layers.specs import shown_study
from napari_isofmm.plugin.state.session import session_of
from napari_isofmm.plugin.state.sources import Opened
from napari_isofmm.plugin.state.viewers import per_viewer

ANNOTATIONS = ("numbers", "names", "axes")
FINDINGS = ("mean", "regions", *ANNOTATIONS)
OPENED = "isofmm_opened"  # the key in a layer's metadata under which a reader hands its study to the workbench
_STALE = " (out of date)"
_LONGEST_REASON = 120  # characters


class Display:
    """Knows which result each of our layers shows, and draws what has changed."""

    disturbance = Signal(bool)

    def __init__(self, viewer: Any) -> None:
        self._session, self._backlog = session_of(viewer), backlog_of(viewer)
        self._captions = Captions(self._session)
        self._drawn: dict[str, object] = {}  # by role, the result that the layer shows
        self._held: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()  # by role, who holds it
        self._made_under: dict[str, Settings] = {}  # by role, for the layers of the other analyses
        self._failures: dict[str, str] = {}
        self._disturbed = False
        viewer.scene.camera.events.zoom.connect(self._mind_labels)
        viewer.layers.events.connect(self._on_layer_event)

    @property
    def _viewer(self) -> Any:
        return self._session.viewer

    @property
    def disturbed(self) -> bool:
        """Whether the canvas has left the workbench's view: another analysis took it, or a layer came back hidden."""
        return self._disturbed

    def set_disturbed(self, disturbed: bool) -> None:
        """Set `disturbed`, and announce a change."""
        if disturbed != self._disturbed:
            self._disturbed = disturbed
            self.disturbance.emit(disturbed)

    @property
    def busy(self) -> bool:
        """Whether an edit on the canvas has yet to be passed on, or a layer has yet to be drawn."""
        return bool(self._held or self._backlog)

    def hold(self, role: str, holder: object) -> None:
        """Leave a layer alone while the user edits it: until `release`, or until `holder` is gone."""
        self._held[role] = holder

    def release(self, role: str) -> None:
        """Undo `hold`. The layer has been edited, so it no longer shows the result that was drawn."""
        self._drawn.pop(role, None)
        self._held.pop(role, None)

    def open(self, opened: Opened, *, gradually: bool = False) -> None:
        """Make a study the session's, and show all that it has: `gradually`, each new layer in a turn of its own."""
        self.make_room(opened.analysis)
        self._session.begin(opened.analysis, opened.origin, opened.saved_as)
        self.start_afresh(gradually=gradually, gel=0)

    def make_room(self, analysis: Analysis) -> None:
        """Remove the layers that `analysis` cannot take over."""
        viewer, study, before = self._viewer, shown_study(analysis), self._session.analysis
        self._backlog.clear()
        self.set_disturbed(True)  # so that a cancel at this point brings the present layers back
        scenes.leave_grid(viewer)
        canvas.remove_superseded(viewer)
        gels = canvas.find(viewer, "gels")
        present, wanted = set(map(canvas.role_of, viewer.layers)) - {None}, set(layer_sources(analysis))
        units = None if study is None else canvas.placement(study, stacked=True)["units"]
        if gels is not None and units is not None and not canvas.has_units(gels, units):
            viewer.dims.ndisplay = 2
            canvas.remove(viewer, present)  # napari warns of mixed units, even for the moment between two updates
        elif before is None or before.loaded is not analysis.loaded:
            canvas.remove(viewer, present - (wanted - set(canvas.MARKS)))
        else:
            canvas.remove(viewer, (present & set(BUILDERS)) - wanted)

    def start_afresh(self, *, gradually: bool = False, gel: int | None = None) -> None:
        """Draw all of the session's analysis anew, at this `gel` or else the one on show, and announce it."""
        analysis = ready(self._session.analysis)
        gel = current_gel(self._viewer) if gel is None else gel
        for forgotten in (self._held, self._failures, self._drawn):
            forgotten.clear()
        roles, first_shown = list(layer_sources(analysis)), opening_scene(analysis)
        if gradually:
            self._add_in_turns([role for role in roles if canvas.find(self._viewer, role) is None], first_shown, gel)
        self.draw(roles)
        self._mark_stale()
        self.scene(first_shown)
        go_to_gel(self._viewer, gel)
        self.frame()
        self._session.changed.emit()
        self._session.adopted.emit()

    def _add_in_turns(self, roles: list[str], first_shown: Collection[str], gel: int) -> None:
        """Leave these layers to the backlog. `draw` passes over a role while it waits there."""

        def reveal(role: str) -> None:
            if role == "gels":
                go_to_gel(self._viewer, gel)
            self._session.changed.emit()  # the open step shows the layer, if it is one of its own
            if role in ("gels", "mean"):
                self.frame()

        for role in sorted(roles, key=lambda role: role not in ("gels", *first_shown)):
            self._backlog.add(role, partial(self.draw, [role]))
            self._backlog.add(f"reveal {role}", partial(reveal, role))

    def frame(self) -> None:
        """Zoom out to the whole picture, in three dimensions for the regions of volumes."""
        regions = None if self._session.analysis is None else self._session.analysis.regions
        self._viewer.dims.ndisplay = 3 if regions is not None and regions.labels.ndim == 3 else 2
        scenes.fit_view(self._viewer)

    def draw(self, roles: Iterable[str]) -> None:
        """Bring these layers up to date with the session's analysis. A new one starts hidden."""
        viewer, sources = self._viewer, self._sources()
        active = viewer.layers.selection.active
        for role in roles:
            if role not in sources or role in self._held or role in self._backlog:
                continue
            is_missing = canvas.find(viewer, role) is None
            if is_missing:
                self.set_disturbed(True)
            if is_missing or self._drawn.get(role) is not sources[role]:
                with self.drawing(role):
                    spec = BUILDERS[role](ready(self._session.shown))
                    self._drawn[role] = sources[role]
                    layer = canvas.place(viewer, spec.hidden())
                    if role in ("regions", *ANNOTATIONS) and layer.editable:
                        layer.editable = False  # painting would not change the table
                        outline_regions(layer)
        if active is not None and active is not viewer.layers.selection.active and active in viewer.layers:
            viewer.layers.selection.active = active

    def add_other(self, spec: canvas.Spec, made_under: Settings) -> None:
        """Add a layer of one of the other analyses, which is out of date whenever the settings differ from these."""
        canvas.place(self._viewer, spec.hidden()).editable = False  # painting would not change the table
        self._made_under[spec.role] = made_under
        self._mark_stale()

    def renew(self) -> None:
        """Make every layer in the viewer either match the analysis or say that it does not."""
        self.draw([role for layer in self._viewer.layers if (role := canvas.role_of(layer))])
        if self._session.analysis is not None and self._session.analysis.findings is not None:
            canvas.remove(self._viewer, set(ANNOTATIONS) - set(self._sources()))  # the last name or marker has gone
        self._mark_stale()

    def scene(self, roles: Collection[str], active: str | None = None) -> None:
        """Show only these layers. One whose result is out of date stays hidden; with no picture left, the gels show."""
        sources = self._sources()
        roles = [role for role in roles if role in sources or role not in BUILDERS] or ["gels"]
        self.draw(roles)
        scenes.present(self._viewer, roles, active or roles[0])
        self.set_disturbed(False)

    def grid(self, roles: Collection[str]) -> None:
        """Show only these layers, side by side."""
        self.draw(roles)
        scenes.enter_grid(self._viewer, roles)
        self.set_disturbed(False)

    @contextmanager
    def drawing(self, role: str) -> Iterator[None]:
        """Keep a failure to draw from stopping the dock. The layer goes, since it may be half old and half new."""
        self._failures.pop(role, None)
        try:
            yield
        except Exception as error:
            self.note_failure(role, error)
            with suppress(Exception):
                canvas.remove(self._viewer, [role])

    def note_failure(self, what: str, error: Exception) -> None:
        """Keep the reason for the dock, and print the details."""
        traceback.print_exception(error)
        self._failures[what] = f"{type(error).__name__}: {error}"[:_LONGEST_REASON]

    @property
    def trouble(self) -> str:
        """What could not be drawn, or nothing."""
        if not self._failures:
            return ""
        first_reason = next(iter(self._failures.values()))
        return (
            f"Could not draw: {', '.join(self._failures)} ({first_reason}). "
            "The tables and the export are not affected. Please report it; details are in the terminal."
        )

    def _on_layer_event(self, event: Any) -> None:
        if event.type == "visible":
            self._mind_labels()

    def _mind_labels(self, _event: object = None) -> None:
        if canvas.laid_out_for_another_zoom(self._viewer):
            self._backlog.add("labels", self._lay_out_labels)

    def _lay_out_labels(self) -> None:
        for spec in canvas.laid_out_for_another_zoom(self._viewer):
            with self.drawing(spec.role):
                canvas.place(self._viewer, spec)
        self._captions.update()

    def _sources(self) -> dict[str, Any]:
        return {} if self._session.shown is None else layer_sources(self._session.shown)

    def _mark_stale(self) -> None:
        """Say in its name that a layer no longer shows the analysis as it is set."""
        sources, analysis = self._sources(), self._session.analysis
        for layer in self._viewer.layers:
            role = canvas.role_of(layer)
            if role in self._made_under:
                is_stale = analysis is None or self._made_under[role] != analysis.settings
            elif role in BUILDERS:
                is_stale = role not in sources
            else:
                continue
            name = layer.name.removesuffix(_STALE) + (_STALE if is_stale else "")
            if name != layer.name:
                layer.name = name


display_of = per_viewer(Display)


def opening_scene(analysis: Analysis) -> tuple[str, ...]:
    """Return the roles of the layers to show first."""
    return FINDINGS if "regions" in layer_sources(analysis) else ("gels",)


def layer_tuples(opened: Opened) -> list[tuple[Any, dict[str, Any], str]]:
    """Return the layers in the form that napari takes from readers. The last one carries the study."""
    visible = opening_scene(opened.analysis)
    specs = [BUILDERS[role](opened.analysis) for role in layer_sources(opened.analysis)]
    *others, last = (spec if spec.role in visible else spec.hidden() for spec in specs)
    return [*(spec.as_tuple() for spec in others), last.as_tuple(**{OPENED: opened})]
