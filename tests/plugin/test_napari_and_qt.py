"""What the plugin takes for granted in napari and in Qt's bindings."""

import gc
import re
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from psygnal import SignalInstance
from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QApplication, QLabel

import napari_isofmm as iso
from napari_isofmm import plugin
from napari_isofmm.plugin.dock.garbage import collect_on_main_thread
from napari_isofmm.plugin.dock.listening import listen
from napari_isofmm.plugin.dock.other_analyses import OtherAnalyses
from napari_isofmm.plugin.dock.workbench import Workbench
from napari_isofmm.plugin.dock.worker import RunBar
from napari_isofmm.plugin.layers.napari_internals import keeping_axes, widen_slider_label
from napari_isofmm.plugin.views.curves import Curves
from tests.plugin.user import pause, visible


def files_with(pattern):
    paths = Path(plugin.__file__).parent.rglob("*.py")
    return sorted(path.name for path in paths if re.search(pattern, path.read_text(encoding="utf-8")))


def destroy(widget):
    widget.deleteLater()
    QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)


def test_closed_docks_can_be_collected_and_the_viewer_goes_on(viewer, small):
    for make in (OtherAnalyses, Curves, Workbench):
        make(viewer)
        gc.collect()
    pause(1)
    iso.show(small, viewer)
    assert visible(viewer)[:2] == ["Mean gel", "Regions"] and viewer.layers["Gels"].colorbar.visible
    assert files_with(r"destroyed\.connect\((?!_cancel_orphans\))") == []


class Label(QLabel):
    def __init__(self, heard):
        super().__init__()
        self._heard = heard

    def hear(self, text):
        self._heard.append(text)


def test_a_listener_may_be_collected_before_its_widget(qapp):
    """With a closure connected to `destroyed`, this order of collection is a segmentation fault under PyQt6."""
    heard, signal = [], SignalInstance((str,))
    gc.collect()
    label = Label(heard)
    gc.collect(0)  # the label is now a generation older, so the collector comes to it last
    listen(label, signal, label.hear)
    label.setParent(parent := QLabel())
    label.owner = parent.itself = parent
    del label, parent
    gc.collect()
    signal.emit("late")
    assert heard == []


def test_garbage_is_collected_during_a_job_but_only_by_the_main_thread(qtbot):
    collectors, results = [], []

    class Cycle:
        def __del__(self):
            collectors.append(threading.current_thread())

    def litter(progress):
        while not collectors:
            progress.check()
            cycles = [Cycle() for _ in range(2 * gc.get_threshold()[0])]
            for cycle in cycles:
                cycle.itself = cycle
            time.sleep(0.01)

    qtbot.addWidget(bar := RunBar())
    bar.start(litter, results.append)
    qtbot.waitUntil(lambda: bool(results) and gc.isenabled(), timeout=60_000)
    assert set(collectors) == {threading.main_thread()}
    assert files_with(r"\.submit\(|threading\.Thread\b") == files_with(r"collect_on_main_thread\(until=")


def test_no_collection_is_overdue_when_the_collector_is_handed_back(qtbot, monkeypatch):
    counts, enable = [], gc.enable
    monkeypatch.setattr(gc, "enable", lambda: (counts.append(gc.get_count()[0]), enable()))
    collect_on_main_thread(until=lambda: True)
    litter = [[] for _ in range(3 * gc.get_threshold()[0])]
    qtbot.waitUntil(gc.isenabled, timeout=60_000)
    assert litter and counts[-1] < gc.get_threshold()[0]


def test_a_destroyed_widget_hears_no_more(qapp):
    heard, signal = [], SignalInstance((str,))
    listen(label := Label(heard), signal, label.hear)
    signal.emit("first")
    destroy(label)
    signal.emit("second")
    assert heard == ["first"] and len(signal) == 0


def test_a_job_ends_with_its_bar_and_no_other_does(qapp):
    bars, released = [RunBar(), RunBar()], threading.Event()
    for bar in bars:
        bar.start(lambda _: released.wait(60), print)
    jobs = [bar._job for bar in bars]
    destroy(bars[0])
    cancelled = [job.progress.cancelled for job in jobs]
    bars[1].cancel()
    released.set()
    assert cancelled == [True, False]


def test_napari_still_recounts_its_axes_where_we_stop_it(viewer):
    layer = viewer.add_image(np.zeros((4, 4)))
    with keeping_axes(viewer, layer):
        layer.data = np.zeros((6, 6))
    assert viewer.dims.nsteps == (4, 4)
    layer.data = np.zeros((8, 8))
    assert viewer.dims.nsteps == (8, 8)


def test_napari_still_resizes_the_sliders_label(window_viewer):
    assert widen_slider_label(window_viewer)


def test_private_parts_of_napari_are_used_in_one_file_and_may_be_missing():
    assert files_with(r"(viewer|window|layer|dims)(\._[a-z]|, \"_[a-z])|napari[\w.]*\._[a-z]") == [
        "napari_internals.py"
    ]
    changed = SimpleNamespace(window=SimpleNamespace())
    with keeping_axes(changed, None):
        assert not widen_slider_label(changed)
