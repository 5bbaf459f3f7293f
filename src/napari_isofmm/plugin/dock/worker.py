"""Run long work off the main thread, with a progress bar, a Cancel button and a line for the outcome."""

from __future__ import annotations

import queue
import threading
import time
import traceback
import weakref
from collections.abc import Callable
from typing import Any

from qtpy.QtCore import Qt, QTimer, Signal
from qtpy.QtWidgets import QApplication, QHBoxLayout, QMainWindow, QProgressBar, QVBoxLayout, QWidget

from napari_isofmm.errors import Cancelled, IsofmmError
from napari_isofmm.plugin.dock.controls import button, note, plain_tooltip, restyle
from napari_isofmm.plugin.dock.docks import enclosing
from napari_isofmm.plugin.dock.garbage import collect_on_main_thread
from napari_isofmm.plugin.dock.listening import is_alive
from napari_isofmm.progress import Progress

_POLL_MILLISECONDS, _QUIET_POLL_MILLISECONDS = 40, 5  # every poll takes the GIL from the work
_STARTING = ("Starting", 0, 0)
_UNNOTICED_SECONDS = 0.1
_BLINK_SECONDS = 0.4  # a quiet job that ends sooner shows no progress bar
_LONGEST_MESSAGE = 420  # characters; a longer one would push the buttons off a small screen


class Job(threading.Thread):
    """One piece of work. It never touches Qt, so it may safely outlive the window that started it.

    It waits for the job `after`, which was cancelled but may still be inside its last block.
    """

    def __init__(self, work: Callable[[Progress], Any], after: Job | None = None, bar: RunBar | None = None) -> None:
        super().__init__(name="isofmm")
        self._work, self._after = work, after
        self.bar = None if bar is None else weakref.ref(bar)
        self.report = _STARTING
        self.progress = Progress(lambda *report: setattr(self, "report", report))
        self.calls: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()
        self.result: Any = None
        self.error: Exception | None = None

    def start(self) -> None:
        collect_on_main_thread(until=lambda: not self.is_alive())
        super().start()

    def run(self) -> None:
        try:
            if self._after is not None:
                self.report = ("Waiting for the earlier work to stop", 0, 0)
                self._after.join()
                self._after, self.report = None, _STARTING
            self.progress.check()
            self.result = self._work(self.progress)
        except Exception as error:
            self.error = error


class RunBar(QWidget):
    """Runs one job at a time, and cancels it when the dock or the window closes."""

    busy_changed = Signal(bool)
    stopped = Signal(object)  # with the error, or None for a cancel
    _started_quietly = Signal()

    def __init__(self) -> None:
        super().__init__()
        self._job: Job | None = None
        self._on_done: Callable[[Any], object] | None = None
        self._abandoned: Job | None = None
        self._started_in_window = False
        self._quiet_until = 0.0
        self._label, self._label_since = "", 0.0
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._poll)
        self._started_quietly.connect(self._wait_briefly, Qt.ConnectionType.QueuedConnection)
        self.destroyed.connect(_cancel_orphans)  # safe, unlike a closure: see `listening`
        self.message = note("")
        self.message.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.meter = QProgressBar()
        self.meter.setTextVisible(False)
        self.cancel_button = button("Cancel", "Stop now. Steps that have finished are kept.", self.cancel)
        row = QHBoxLayout()
        row.addWidget(self.meter, 1)
        row.addWidget(self.cancel_button)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(4)
        layout.addWidget(self.message)
        layout.addLayout(row)
        self._show_busy()
        self.say("")

    @property
    def busy(self) -> bool:
        """Whether a job is running."""
        return self._job is not None

    @property
    def visibly_busy(self) -> bool:
        """Whether a job is running, and has its progress bar."""
        return self.busy and time.monotonic() >= self._quiet_until

    def start(self, work: Callable[[Progress], Any], on_done: Callable[[Any], object], *, quiet: bool = False) -> None:
        """Run ``work(progress)`` in a thread, then ``on_done(result)`` in this one. It replaces a running job."""
        self._quiet_until = time.monotonic() + (_BLINK_SECONDS if quiet else 0)
        self._abandon()
        self._job, self._on_done = Job(work, self._abandoned, self), on_done
        self._abandoned, self._label = None, ""
        self._started_in_window = self._in_open_window()
        self._job.start()
        self._timer.start(_QUIET_POLL_MILLISECONDS if quiet else _POLL_MILLISECONDS)
        self._show_busy()
        if quiet:
            self._started_quietly.emit()

    @staticmethod
    def post(call: Callable[[], object]) -> None:
        """From inside a job, have `call` made on the main thread, unless the job is cancelled first."""
        job = threading.current_thread()
        assert isinstance(job, Job)
        job.calls.put(call)

    def wait(self) -> None:
        """Block until the running job has ended, and deliver its result. It must be one that posts no calls."""
        if self._job is not None:
            self._job.join()
            self._finish(self._job)

    def cancel(self) -> None:
        """Free the controls at once; the thread ends at its next block, and its result is dropped."""
        if self.busy:
            self._abandon()
            self.say("Cancelled.")
            self.stopped.emit(None)
            self._show_busy()

    def say(self, text: str, level: str = "info") -> None:
        """Show plain text as ``"info"``, ``"warning"`` or ``"error"``."""
        is_long = len(text) > _LONGEST_MESSAGE
        self.message.setText(text[:_LONGEST_MESSAGE] + "… (point here for the rest)" if is_long else text)
        self.message.setToolTip(plain_tooltip(text) if is_long else "")
        self.message.setVisible(bool(text))
        restyle(self.message, level)

    def _abandon(self) -> None:
        if self._job is not None:
            self._job.progress.cancel()
            self._abandoned = self._job
            self._release()

    def _release(self) -> None:
        self._job = self._on_done = None
        self._timer.stop()

    def _wait_briefly(self) -> None:
        """A job that ends this soon is drawn with the control that started it, in one repaint instead of two."""
        if self._job is not None:
            self._job.join(_UNNOTICED_SECONDS)
            self._poll()

    def _poll(self) -> None:
        job = self._job
        if job is None:
            return
        if QApplication.activeModalWidget() is not None:  # what is being asked about or saved must not change
            return
        if self._started_in_window and not self._in_open_window():
            self.cancel()
            return
        finished = not job.is_alive()
        if not job.calls.empty():
            job.calls.get()()  # one a tick, so that the window repaints between them
        elif finished:
            self._finish(job)
        elif self.visibly_busy:
            if self.meter.isHidden():
                self._timer.setInterval(_POLL_MILLISECONDS)
                self._show_busy()
            self._show_report(*job.report)

    def _show_report(self, label: str, done: int, total: int) -> None:
        """Count seconds for work of unknown length. An animated bar repaints the whole window, and starves the work."""
        if label != self._label:
            self._label, self._label_since = label, time.monotonic()
        text, seconds = f"{label[:1].upper()}{label[1:]}…", int(time.monotonic() - self._label_since)
        if total <= 1 and seconds:
            text += f" {seconds} s"
        if text != self.message.text():
            self.say(text)
        self.meter.setRange(0, max(total, 1))
        self.meter.setValue(done)

    def _finish(self, job: Job) -> None:
        on_done = self._on_done
        assert on_done is not None
        self._release()
        self.say("")
        try:
            if job.error is None:
                on_done(job.result)
            else:
                self.say(explain(job.error), "info" if isinstance(job.error, Cancelled) else "error")
                self.stopped.emit(job.error)
        finally:
            self._show_busy()

    def _show_busy(self) -> None:
        self.meter.setVisible(self.visibly_busy)
        self.meter.reset()  # after hiding: a visible meter repaints the whole window on the spot
        self.cancel_button.setVisible(self.visibly_busy)
        self.busy_changed.emit(self.busy)

    def _in_open_window(self) -> bool:
        window = enclosing(self, QMainWindow)
        return window is not None and window.isVisible()


def _cancel_orphans(*_: object) -> None:
    """Cancel the jobs whose bar has been destroyed, since nobody would take their results."""
    for job in threading.enumerate():
        if isinstance(job, Job) and job.bar is not None and not is_alive(job.bar()):
            job.progress.cancel()


def explain(error: Exception) -> str:
    """Put an exception into words for the user. One that is our fault also goes to the terminal."""
    if isinstance(error, IsofmmError):
        return str(error)
    if isinstance(error, MemoryError):
        return "The computer ran out of memory. Close other programs, or crop the gels."
    if isinstance(error, OSError):
        return f"{error.strerror}: {error.filename}" if error.strerror and error.filename else str(error)
    traceback.print_exception(error)
    return f"Something went wrong ({type(error).__name__}: {error}). Please report it; details are in the terminal."
