"""Large changes of the canvas are spread over turns of the event loop, and may be interrupted at any of them."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from qtpy.QtCore import QTimer

import napari_isofmm as iso
from napari_isofmm.plugin.dock.menus import open_workbench
from napari_isofmm.plugin.dock.worker import RunBar
from napari_isofmm.plugin.layers.backlog import Backlog, backlog_of
from tests.plugin.user import open_step, pause, press, settle, visible, wait_until

FINDINGS = ["Mean gel", "Regions", "Selected region", "Region numbers"]
ALL_LAYERS = ["Gels", "Mean gel", "Contrast", "Probability", "Spots", *FINDINGS[1:]]


@pytest.fixture(scope="module")
def saved(small, tmp_path_factory):
    small.save(path := tmp_path_factory.mktemp("saved") / "run.isofmm")
    return path


def counting(log, name, count):
    for number in range(count):
        log.append(f"{name}{number}")
        yield


def names(viewer):
    return [layer.name for layer in viewer.layers]


def start_opening(panel, saved):
    """Returns when the analysis is the session's, and all its layers still wait."""
    panel.load.open(saved)
    panel.bar._job.join(timeout=120)
    while panel.bar.busy:
        panel.bar._poll()
    assert backlog_of(panel.viewer) and not panel.viewer.layers


def test_without_a_dock_nothing_waits():
    backlog, log = Backlog(), []
    backlog.begin("a", counting(log, "a", 3))
    backlog.add("b", lambda: log.append("b"))
    assert log == ["a0", "a1", "a2", "b"] and not backlog


def test_a_change_replaces_what_is_left_of_its_namesake():
    backlog, log = Backlog(), []
    backlog.grown.connect(lambda: None)
    backlog.begin("scene", counting(log, "old", 3))
    backlog.add("bar", lambda: log.append("bar"))
    backlog.begin("scene", counting(log, "new", 2))
    assert log == ["old0", "new0"]
    backlog.take_turn()
    assert log[2:] == ["bar"]
    backlog.finish()
    assert log[3:] == ["new1"] and not backlog


def test_a_saved_analysis_comes_one_layer_a_turn(panel, viewer, saved):
    counts, watch = [0], QTimer()
    watch.timeout.connect(lambda: counts.append(len(viewer.layers)))
    watch.start(0)
    panel.load.open(saved)
    settle(panel, plots=False)
    watch.stop()
    assert np.diff(counts).max() == 1
    assert names(viewer) == ALL_LAYERS and visible(viewer) == FINDINGS
    assert all(viewer.layers[name].colorbar.visible for name in ALL_LAYERS[:4])
    assert viewer.dims.point[0] == 0 and panel.results.view.buttons["Regions"].isChecked()
    assert viewer.canvas.overlays.text.text == "Mean gel    Red: higher in treated    Blue: higher in control"


@pytest.mark.parametrize("turns", [0, 3, 8])
def test_the_user_need_not_wait_for_the_layers(panel, viewer, saved, small, turns):
    start_opening(panel, saved)
    for _ in range(turns):
        backlog_of(panel.viewer).take_turn()
    panel.results.fold_change.value = 2.0
    panel.results.table.selectRow(0)
    for title in ("Align", "Prepare", "Spots"):
        panel.go_to(title)
    settle(panel, plots=False)
    assert visible(viewer) == ["Mean gel", "Spots"] and set(names(viewer)) | {"Selected region"} == set(ALL_LAYERS)
    np.testing.assert_array_equal(viewer.layers["Regions"].data, small.update(fold_change=2.0).regions.labels)


def test_a_script_gets_all_its_layers_at_once_and_none_of_a_study_that_it_replaced(panel, viewer, saved, small):
    start_opening(panel, saved)
    other = small.update(fold_change=2.0)
    iso.show(other, viewer)
    assert not backlog_of(panel.viewer) and names(viewer) == ALL_LAYERS and visible(viewer) == FINDINGS
    np.testing.assert_array_equal(viewer.layers["Regions"].data, other.regions.labels)


def test_a_cancel_after_the_old_layers_have_gone_brings_them_back(small_finished, viewer, small_sheet, small):
    small_finished.load.open(small_sheet)
    small_finished.bar._job.join()
    small_finished.bar._poll()
    assert "Regions" not in viewer.layers
    small_finished.bar.cancel()
    settle(small_finished, plots=False)
    assert small_finished.session.analysis is small and visible(viewer) == FINDINGS


@pytest.mark.parametrize("turns", [0, 1, 4])
def test_a_grid_that_is_half_built_can_be_left(finished, viewer, turns):
    finished.results.view.buttons["All four"].click()
    for _ in range(turns):
        backlog_of(finished.viewer).take_turn()
    assert viewer.canvas.grid.enabled and len(visible(viewer)) < 4
    press(finished, finished.results.view.buttons["Regions"])
    assert visible(viewer) == FINDINGS and (viewer.canvas.grid.enabled, viewer.canvas.grid.shape) == (False, (-1, -1))
    assert not any(layer.name_overlay.visible for layer in viewer.layers)


def test_layers_may_be_deleted_while_a_grid_is_built(finished, viewer):
    finished.results.view.buttons["All four"].click()
    viewer.layers.remove("Mean gel")
    viewer.layers.remove("Probability")
    settle(finished, plots=False)
    assert visible(viewer) == ["Contrast", "Regions"] and viewer.canvas.grid.actual_shape(viewer.layers) == (1, 2)
    open_step(finished, "Export")
    assert not viewer.canvas.grid.enabled


def test_a_fault_in_a_later_turn_is_reported_and_the_rest_goes_on(finished, viewer, capsys):
    backlog_of(finished.viewer).add("fault", lambda: 1 / 0)
    finished.display.grid(["mean", "contrast"])
    wait_until(lambda: not backlog_of(finished.viewer))
    assert "ZeroDivisionError" in finished.trouble.text() and "Traceback" in capsys.readouterr().err
    assert visible(viewer) == ["Mean gel", "Contrast"]


def test_closing_the_dock_completes_the_layers_and_closing_the_window_drops_them(window_viewer, saved):
    start_opening(panel := open_workbench(window_viewer), saved)
    backlog_of(panel.viewer).take_turn()
    window_viewer.window.remove_dock_widget("all")
    assert set(names(window_viewer)) | {"Selected region"} == set(ALL_LAYERS)
    panel = open_workbench(window_viewer)
    settle(panel, plots=False)
    window_viewer.layers.clear()
    start_opening(panel, saved)
    window_viewer.close()
    pause(300)
    assert not window_viewer.layers


def test_in_a_running_window_the_dock_appears_before_its_libraries(window_viewer, own_settings, saved, request):
    window_viewer.close()  # it only shows that there is a display
    code = f"""
import sys, napari
from qtpy.QtCore import QTimer
from tests.plugin.user import wait_until
viewer, seen = napari.Viewer(), []
def drop():
    viewer.open({str(saved)!r}, plugin="napari-isofmm")
    seen.append("napari_isofmm.plugin.dock.panel" in sys.modules)
QTimer.singleShot(0, drop)
wait_until(lambda: "Gels" in viewer.layers)
assert seen == [False]
viewer.close()
"""
    environment = os.environ | {"NAPARI_CONFIG": str(own_settings / "napari.yaml")}
    root = request.config.rootpath
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, cwd=root, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr


def test_work_of_unknown_length_counts_seconds_and_animates_nothing(qtbot):
    qtbot.addWidget(bar := RunBar())
    ended = threading.Event()
    bar.start(lambda progress: (progress.report("compiling"), ended.wait(60)), lambda _: None)
    assert bar.meter.maximum() > 0
    wait_until(lambda: bar.message.text().endswith(" s"))
    assert bar.message.text().startswith("Compiling… ") and bar.meter.maximum() > 0
    ended.set()
    wait_until(lambda: not bar.busy)
