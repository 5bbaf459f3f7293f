"""The inside of the workbench: its steps, their pages, and the buttons that run them."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

from qtpy.QtCore import QEvent, QSize, Qt, QTimer
from qtpy.QtGui import QKeySequence, QShortcut
from qtpy.QtWidgets import QHBoxLayout, QScrollArea, QSizePolicy, QStackedWidget, QTableView, QVBoxLayout, QWidget

from napari_isofmm.analysis.concerns.concern import Remedy
from napari_isofmm.plugin.dock import docks, saving, theme
from napari_isofmm.plugin.dock.controls import button, note, plain_tooltip, restyle, tell
from napari_isofmm.plugin.dock.driver import Driver
from napari_isofmm.plugin.dock.listening import listen
from napari_isofmm.plugin.dock.stepper import Stepper
from napari_isofmm.plugin.dock.worker import RunBar
from napari_isofmm.plugin.layers import canvas, scenes
from napari_isofmm.plugin.layers.backlog import backlog_of
from napari_isofmm.plugin.layers.display import OPENED
from napari_isofmm.plugin.layers.editing import Watcher
from napari_isofmm.plugin.layers.results import layer_sources
from napari_isofmm.plugin.pages.align import AlignPage
from napari_isofmm.plugin.pages.export import ExportPage
from napari_isofmm.plugin.pages.fields import add_remaining_fields
from napari_isofmm.plugin.pages.load import LoadPage
from napari_isofmm.plugin.pages.model import ModelPage
from napari_isofmm.plugin.pages.page import NOTHING_LOADED, Page
from napari_isofmm.plugin.pages.prepare import PreparePage
from napari_isofmm.plugin.pages.results import ResultsPage
from napari_isofmm.plugin.pages.spots import SpotsPage
from napari_isofmm.plugin.state import preferences
from napari_isofmm.plugin.state.session import session_of
from napari_isofmm.plugin.views.curves import dock_curves

_TURN_MILLISECONDS = 15  # time for a repaint and the user's input
_VIEW = "this step's view"


class Panel(QWidget):
    """The steps at the top, the open step's page, and the buttons that run and move on."""

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.session = session_of(viewer)
        self.viewer = self.session.viewer
        self.bar = RunBar()
        self.driver = driver = Driver(self.session, self.bar)
        self.display, self._backlog = driver.display, backlog_of(viewer)
        self.load, self.align, self.prepare = LoadPage(driver), AlignPage(driver), PreparePage(driver)
        self.spots, self.model, self.results = SpotsPage(driver), ModelPage(driver), ResultsPage(driver)
        self.export = ExportPage(driver)
        in_order = (self.load, self.align, self.prepare, self.spots, self.model, self.results, self.export)
        add_remaining_fields(in_order)
        self.pages: dict[str, Page] = {page.title: page for page in in_order}
        self.page: Page = self.load
        self._presented: object = None
        self.stepper = Stepper(self.viewer, list(self.pages))
        self.stepper.chosen.connect(self.go_to)
        self.purpose, self.trouble = note(""), note("", "error")
        self.step_button = button("", "", self._run_step)
        self.run_all_button = button(
            "Run all", "Run every step that is not up to date, and show the results.", self.run_all
        )
        self.undo_button = button("Undo", "Take back the last edit, in whichever step (Ctrl+Z).", self.undo)
        self.redo_button = button("Redo", "Bring back the edit that was undone (Ctrl+Shift+Z).", self.redo)
        self.save_button = button(
            "Save…",
            "Save the analysis as one file. It reopens with all your edits, without the scans.",
            self.save,
        )
        for keys, action in ((QKeySequence.StandardKey.Undo, self.undo), (QKeySequence.StandardKey.Redo, self.redo)):
            shortcut = QShortcut(keys, self)
            shortcut.setContext(Qt.ShortcutContext.WidgetWithChildrenShortcut)  # on the canvas, the keys are napari's
            shortcut.activated.connect(action)
        self._lay_out()
        theme.follow(self.viewer, self)
        self._arrivals = QTimer(self)
        self._arrivals.setSingleShot(True)
        self._turns = QTimer(self)
        self._turns.setSingleShot(True)
        self._connect()
        self._take_arrival()
        self._on_adopted()
        if self.session.analysis is not None:  # again, once the dock has taken its share of the window
            self._backlog.add("fit", functools.partial(scenes.fit_view, self.viewer))

    def _connect(self) -> None:
        self._arrivals.timeout.connect(self._take_arrival)
        self._turns.timeout.connect(self._take_turn)
        listen(self, self._backlog.grown, self._await_turn)
        listen(self, self.viewer.layers.events.inserted, self._on_layer_added)
        listen(self, self.session.changed, self._on_change)
        listen(self, self.session.adopted, self._on_adopted)
        for switch in (self.align.view, self.prepare.view, self.results.view):
            listen(self, self.display.disturbance, switch.lift)
        for page in self.pages.values():
            for table in page.findChildren(QTableView):
                table.clicked.connect(page.reclaim)
        self.results.concerns.remedy_chosen.connect(self._apply)
        self.driver.rewound.connect(self._on_rewound)
        self.bar.busy_changed.connect(self._update_frame)

    def _lay_out(self) -> None:
        self._stack = QStackedWidget()
        for page in self.pages.values():
            scroller = QScrollArea()
            scroller.setWidgetResizable(True)
            scroller.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
            scroller.setWidget(page)
            self._stack.addWidget(scroller)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(6, 0, 6, 2)
        layout.setSpacing(6)
        layout.addWidget(self.stepper)
        layout.addWidget(self.purpose)
        layout.addWidget(self._stack, 1)
        layout.addWidget(self.trouble)
        layout.addWidget(self.bar)
        buttons = QHBoxLayout()
        buttons.setSpacing(5)
        for each in (self.undo_button, self.redo_button, self.save_button):
            restyle(each, "minor")
            buttons.addWidget(each)
        buttons.addWidget(self.step_button, 3)
        buttons.addWidget(self.run_all_button, 2)
        layout.addLayout(buttons)
        self.setMinimumWidth(docks.WORKBENCH_WIDTH)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self.setAcceptDrops(True)

    def sizeHint(self) -> QSize:
        return QSize(docks.WORKBENCH_WIDTH, 560)

    def showEvent(self, event: Any) -> None:
        saving.guard_window(self.session, self)

    def go_to(self, title: str) -> None:
        """Open a step's page, and show its layers."""
        page, left = self.pages[title], self.page
        if page is not left:
            left.leave()
            if not self.bar.busy:
                self.bar.say("")
        self.page = page
        self.stepper.buttons[title].setChecked(True)
        self._stack.setCurrentIndex(list(self.pages).index(title))
        self._presented = None
        if page is not left:
            scenes.leave_grid(self.viewer)
            self._backlog.add("helper layers", lambda: self._remove_helper_layers(kept=self.page))
        self._on_change()
        if page is not left:
            scenes.fit_view(self.viewer)
            if self.isAncestorOf(self.window().focusWidget()):  # not while the user types elsewhere in napari
                page.take_keys()

    def _remove_helper_layers(self, kept: Page | None) -> None:
        others = [page for page in self.pages.values() if page is not kept]
        canvas.remove(self.viewer, [role for page in others for role in page.own_layers])

    def _await_turn(self) -> None:
        self._turns.start(_TURN_MILLISECONDS)

    def _take_turn(self) -> None:
        if not self.viewer.layers and not self.window().isVisible():  # the viewer was closed
            self._backlog.clear()
        try:
            self._backlog.take_turn()
        except Exception as error:
            self.display.note_failure(_VIEW, error)
            tell(self.trouble, self.display.trouble)
        if self._backlog:
            self._await_turn()

    def undo(self) -> None:
        """Take back the last edit."""
        self._flush_edits()
        self.driver.rewind(-1)

    def redo(self) -> None:
        """Bring back the edit that was last undone."""
        self._flush_edits()
        self.driver.rewind(1)

    def save(self, path: str | Path | None = None) -> None:
        """Save the analysis as far as it has come, asking where unless `path` says."""
        self._flush_edits()
        if (file := saving.save(self.session, self, path)) is not None:
            self.bar.say(f"Saved {file}")

    def _flush_edits(self) -> None:
        for watcher in self.findChildren(Watcher):
            watcher.flush()

    def _on_rewound(self) -> None:
        """The layers that are drawn on hold the undone edit, so the page makes them anew."""
        self._remove_helper_layers(kept=None)
        self._presented = None
        self._on_change()

    def run_all(self) -> None:
        """Run to the results, or open the step that stands in the way."""
        self.page.leave()
        if blocker := self.model.blocker():
            self.go_to("Load" if self.model.needs_groups() else "Model")
            if self.page is self.load:
                self.bar.say(blocker, "warning")
        elif self.results.blocker():
            self.go_to("Results")
        else:
            self.driver.run("review", self._show_results)

    def _apply(self, remedy: Remedy) -> None:
        """Change the settings as a remedy says, and run what that makes stale."""
        before = self.driver.settings
        self.driver.change(**remedy.changes)
        if self.driver.settings != before:  # or the bar says why the change was refused
            self.run_all()

    def _show_results(self) -> None:
        settings, source = self.driver.settings, self.driver.analysis.source
        if isinstance(source, str):
            preferences.remember(study={"source": source, "model": settings.model, "contrast": settings.contrast})
        if self.page is not self.results:
            self.go_to("Results")
        elif self.window().focusWidget() is self:
            self.results.take_keys()
        self.display.frame()
        self.bar.say(" ".join(filter(None, (page.caution() for page in self.pages.values()))), "warning")

    def _run_step(self) -> None:
        page = self.page
        self.page.leave()
        if page is self.export:
            self.export.export()
        elif self.state_of(page) == "done":
            self.go_to(self._following(page))
        else:
            self.driver.run(page.steps[-1])

    def state_of(self, page: Page) -> str:
        """Return whether a step is "waiting", "running", "done" or "stale"."""
        if page is self.export:
            return self.export.state
        # A step without a page of its own shows as the next one that has a page.
        ahead = [] if self.driver.target is None else self.driver.missing(self.driver.target)
        running = next((step for step in ahead if any(step in each.steps for each in self.pages.values())), None)
        if running in page.steps and self.bar.visibly_busy:
            return "running"
        if all(step in self.driver.done for step in page.steps):
            return "done"
        return "stale" if page.steps[-1] in self.driver.reached else "waiting"

    def _following(self, page: Page) -> str:
        titles = list(self.pages)
        return titles[titles.index(page.title) + 1]

    def _blocker(self, page: Page) -> str:
        if page is not self.load and self.driver.analysis.loaded is None:
            return NOTHING_LOADED
        return (self.model.blocker() if page is self.results else "") or page.blocker()

    def _on_change(self) -> None:
        analysis = self.driver.analysis
        self.display.renew()
        self.page.sync()
        self._update_frame()
        # Layers that the user has shown or hidden stay so, unless results have come or gone.
        available = (set(layer_sources(analysis)), analysis.aligned, analysis.prepared, analysis.model)
        if (available != self._presented or self.display.disturbed) and analysis.loaded is not None:
            self._presented = available
            with self.display.drawing(_VIEW):
                dock_curves(self.viewer)
                self.page.present()
            self.display.set_disturbed(False)
        tell(self.trouble, self.display.trouble)

    def _update_frame(self, _busy: bool = False) -> None:
        if self.bar.busy and not self.bar.visibly_busy:
            return  # over in a blink
        for title, each in self.pages.items():
            self.stepper.mark(title, self.state_of(each), each.purpose)
        page, is_idle, is_loaded = self.page, not self.bar.busy, self.driver.analysis.loaded is not None
        blocker, is_done = self._blocker(page), page is not self.export and self.state_of(page) == "done"
        has_regions = page is self.results and self.driver.analysis.regions is not None  # also just after a verdict
        speaks_for_itself = is_done or has_regions or page in (self.load, self.export)
        tell(self.purpose, blocker or ("" if speaks_for_itself else page.purpose))
        restyle(self.purpose, "warning" if blocker else "quiet")
        page.setEnabled(is_loaded or page is self.load)
        moves_on = is_done or page is self.load
        self.step_button.setText(f"Next: {self._following(page)}  ›" if moves_on else page.action)
        tip = self.pages[self._following(page)].purpose if moves_on else blocker or page.purpose
        self.step_button.setToolTip(plain_tooltip(tip))
        self._enable(self.step_button, is_loaded and (is_done or (is_idle and not blocker)))
        is_finished = "review" in self.driver.done
        has_nothing_to_run = is_finished and page in (self.results, self.export)
        self._enable(self.run_all_button, is_loaded and is_idle and not has_nothing_to_run)
        restyle(self.run_all_button, "" if is_finished else "primary")
        restyle(self.step_button, "primary" if is_finished else "")
        self.save_button.setEnabled(is_loaded)
        self._enable(self.undo_button, self.session.settings_at(-1) is not None)
        self.redo_button.setVisible(self.session.settings_at(1) is not None)

    def _enable(self, control: QWidget, enabled: bool) -> None:
        """Qt would pass a disabled button's focus on to napari's slider, which swallows keys and the next click."""
        if not enabled and self.window().focusWidget() is control:
            self.setFocus()
        control.setEnabled(enabled)

    def _on_adopted(self) -> None:
        self.page.leave()
        self._remove_helper_layers(kept=None)
        self.go_to("Results" if self.driver.analysis.regions is not None else "Load")

    def _on_layer_added(self, event: Any) -> None:
        if OPENED in event.value.metadata:
            self._arrivals.start(0)  # not while napari is still adding layers

    def _take_arrival(self) -> None:
        for layer in list(self.viewer.layers):
            if (opened := layer.metadata.pop(OPENED, None)) is None:
                continue
            if saving.may_leave_study(self.session, self):
                self.session.give_up_edits()
                self.display.open(opened)
            else:  # napari has added the layers already
                self.display.make_room(self.driver.analysis)
                self.display.start_afresh()

    def dragEnterEvent(self, event: Any) -> None:
        urls = event.mimeData().urls()
        if len(urls) == 1 and urls[0].isLocalFile():
            event.acceptProposedAction()

    def dropEvent(self, event: Any) -> None:
        self.load.open(event.mimeData().urls()[0].toLocalFile())

    def eventFilter(self, watched: Any, event: Any) -> bool:
        """napari closes a dock by taking its widget out. The panel must then stop work, and stop listening."""
        if event.type() == QEvent.Type.ParentChange and watched.parent() is None:
            self._flush_edits()
            self.bar.cancel()
            while self._backlog:
                self._take_turn()
            self._turns.stop()
            self.deleteLater()
        return False
