"""The one object through which long work reports, and is told to stop."""

from __future__ import annotations

import threading
from collections.abc import Callable

from napari_isofmm.errors import Cancelled

COMPILING = "Compiling (first run only)"
compilations: set[object] = set()  # the kernels that numba is compiling now


class Progress:
    """Progress reports and cancellation for any long step.

    Parameters
    ----------
    callback
        Called as ``callback(label, done, total)`` from the thread that started the work.

    Notes
    -----
    Work is done in blocks. After each it reports, and looks for a cancel; it also looks while it waits for one.
    A `Progress` that was cancelled stays so: make a new one for the next run.

    Examples
    --------
    >>> import napari_isofmm as iso
    >>> study = iso.simulate_study(shape=(32, 32), animals=2).study
    >>> reports = []
    >>> progress = iso.Progress(lambda label, done, total: reports.append(done / total))
    >>> prepared = iso.preprocess(study, progress=progress)
    >>> reports[-1]
    1.0
    """

    def __init__(self, callback: Callable[[str, int, int], object] | None = None) -> None:
        self._callback = callback
        self._stop = threading.Event()

    def cancel(self) -> None:
        """Ask the work to stop; it raises `Cancelled` at its next block. Safe from any thread.

        Examples
        --------
        >>> import napari_isofmm as iso
        >>> progress = iso.Progress()
        >>> progress.cancel()
        >>> iso.preprocess(iso.simulate_study(shape=(32, 32), animals=2).study, progress=progress)
        Traceback (most recent call last):
        napari_isofmm.errors.Cancelled: The analysis was cancelled.
        """
        self._stop.set()

    @property
    def cancelled(self) -> bool:
        """Whether `cancel` has been called."""
        return self._stop.is_set()

    def check(self) -> None:
        """Raise `Cancelled` if `cancel` has been called."""
        if self.cancelled:
            raise Cancelled("The analysis was cancelled.")

    def report(self, label: str, done: int = 0, total: int = 1) -> None:
        """Pass on how far the step called `label` has come, then `check`."""
        if self._callback is not None:
            self._callback(label, done, total)
        self.check()


class Silent(Progress):
    """Passes a cancel on to the small steps of a longer one, whose own reports would reset the bar."""

    def __init__(self, outer: Progress) -> None:
        super().__init__()
        self._outer = outer

    @property
    def cancelled(self) -> bool:
        return self._outer.cancelled
