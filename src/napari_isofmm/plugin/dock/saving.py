"""Save the analysis, and ask before unsaved edits are lost."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qtpy.QtCore import QEvent, QEventLoop, QObject, Qt, QTimer
from qtpy.QtWidgets import QFileDialog, QMainWindow, QMessageBox, QProgressDialog, QWidget

from napari_isofmm.analysis.state import ready
from napari_isofmm.analysis.storage.saved import SUFFIX
from napari_isofmm.errors import Cancelled
from napari_isofmm.plugin.dock.docks import enclosing
from napari_isofmm.plugin.dock.worker import Job, explain
from napari_isofmm.plugin.state import preferences
from napari_isofmm.plugin.state.session import Session
from napari_isofmm.report.folder import SET_ASIDE

Answer = QMessageBox.StandardButton
SAVED_ANALYSES = f"Saved analyses (*{SUFFIX})"  # the filter of a file dialog
_POLL_MILLISECONDS = 30


def save(session: Session, parent: QWidget, path: str | Path | None = None) -> Path | None:
    """Save the analysis as far as it has come, asking where if need be. Return the file, if it was written.

    This has a dialog of its own, and not the run bar, so that it stops no run and works with the dock closed.
    """
    analysis = ready(session.analysis)
    if (path := path or _ask_path(session, parent)) is None:
        return None
    file = with_suffix(Path(path).absolute())
    job = Job(lambda progress: analysis.save(file, progress=progress))
    _wait_for(job, parent)
    if job.error is None:
        session.mark_saved(analysis, file)
        return file
    if not isinstance(job.error, Cancelled):
        _ask(parent, QMessageBox.Icon.Critical, "The analysis was not saved", explain(job.error), Answer.Ok)
    return None


def with_suffix(path: Path) -> Path:
    """Return the name of a saved analysis, with its ending."""
    return path if path.suffix.lower() == SUFFIX else path.with_name(path.name + SUFFIX)


def may_leave_study(session: Session, parent: QWidget) -> bool:
    """Offer to save any unsaved edits, and return whether the user still wants to go on."""
    if not session.has_unsaved_edits:
        return True
    text = "What you have typed, drawn or chosen for this study has not been saved. Save it first?"
    answer = _ask(parent, QMessageBox.Icon.Warning, "Unsaved edits", text, Answer.Save, Answer.Discard, Answer.Cancel)
    if answer == Answer.Save:
        return save(session, parent, session.saved_as) is not None
    return answer == Answer.Discard


def may_set_aside(parent: QWidget, folder: Path, reasons: str) -> bool:
    """Name the earlier results that an export would move out of the way, and return whether the user agrees."""
    text = f"Export to '{folder}'? These earlier files would be moved to its folder '{SET_ASIDE}'.\n\n{reasons}"
    return _ask(parent, QMessageBox.Icon.Question, "Earlier results", text, Answer.Yes, Answer.Cancel) == Answer.Yes


def guard_window(session: Session, widget: QWidget) -> None:
    """Ask before the window around `widget` closes, also once the dock itself has been closed."""
    window = enclosing(widget, QMainWindow)
    if window is not None and window.findChild(_CloseGuard) is None:
        window.installEventFilter(_CloseGuard(window, session))


class _CloseGuard(QObject):
    def __init__(self, window: QWidget, session: Session) -> None:
        super().__init__(window)
        self._session = session
        self._may_close = False

    def eventFilter(self, watched: Any, event: Any) -> bool:
        # napari asks a question of its own after ours, so the edits stay recoverable until the window has gone.
        if event.type() == QEvent.Type.Hide and self._may_close and watched.isHidden():
            self._session.give_up_edits()
        if event.type() != QEvent.Type.Close or (viewer := self._session.viewer) is None:
            return False
        self._may_close = False
        # A script's `viewer.close()` removes the layers first, and cannot be refused. Its edits stay recoverable.
        if not event.spontaneous() and not viewer.layers:
            return False
        if (focused := watched.focusWidget()) is not None:
            focused.clearFocus()  # text that is still being typed becomes an edit
        self._may_close = may_leave_study(self._session, watched)
        if not self._may_close:
            event.ignore()
        return not self._may_close


def _ask(parent: QWidget, icon: Any, title: str, text: str, default: Any, *others: Any) -> Any:
    box = QMessageBox(icon, title, text, default, parent)
    for answer in others:
        box.addButton(answer)
    box.setDefaultButton(default)
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.exec()
    box.deleteLater()
    return box.standardButton(box.clickedButton())


def _ask_path(session: Session, parent: QWidget) -> str | None:
    proposed = session.saved_as or Path(preferences.recall("folder", "")) / f"analysis{SUFFIX}"
    while True:
        typed = QFileDialog.getSaveFileName(parent, "Save the analysis", str(proposed), SAVED_ANALYSES)[0]
        if not typed:
            return None
        proposed = with_suffix(Path(typed))
        if proposed == Path(typed) or not proposed.exists():  # the dialog has asked only about the name as typed
            return typed


def _wait_for(job: Job, parent: QWidget) -> None:
    """Run a job to its end, while the window repaints but takes no input."""
    dialog = QProgressDialog("Saving the analysis…", "Cancel", 0, 0, parent)
    dialog.setWindowTitle("Save")
    dialog.setWindowModality(Qt.WindowModality.ApplicationModal)
    dialog.show()
    job.start()
    while job.is_alive():
        if dialog.wasCanceled():
            job.progress.cancel()
        loop = QEventLoop()
        QTimer.singleShot(_POLL_MILLISECONDS, loop.quit)
        loop.exec()
    dialog.hide()
    dialog.deleteLater()
