"""Cancelling, changing one's mind, deleting layers and closing, all in the middle of a run."""

import threading

import numpy as np
import pytest

from napari_isofmm.analysis.steps.order import STEPS
from napari_isofmm.errors import Cancelled
from napari_isofmm.plugin.dock.menus import open_workbench
from tests.plugin.user import pause, press, settle, states, wait_until


class Gate:
    """Holds the fit at its start, checking for a cancel as the real one does between blocks."""

    def __init__(self, fit):
        self._fit = fit
        self.entered, self.opened, self.cancelled = threading.Event(), threading.Event(), threading.Event()

    def __call__(self, analysis, progress):
        self.entered.set()
        try:
            while not self.opened.wait(0.05):
                progress.check()
        except Cancelled:
            self.cancelled.set()
            raise
        return self._fit(analysis, progress)


@pytest.fixture
def gate(monkeypatch):
    gate = Gate(STEPS["model"].work)
    monkeypatch.setattr(STEPS["model"], "work", gate)
    yield gate
    gate.opened.set()


def run_to_the_fit(panel, sheet, gate):
    panel.load.open(sheet)
    settle(panel)
    panel.run_all_button.click()
    wait_until(lambda: gate.entered.is_set() and states(panel)["Model"] == "running")


def test_cancel_frees_the_controls_at_once_and_keeps_finished_steps(panel, small_sheet, gate):
    run_to_the_fit(panel, small_sheet, gate)
    panel.bar.cancel_button.click()
    assert not panel.bar.busy and panel.run_all_button.isEnabled()
    assert gate.cancelled.wait(60)
    assert (states(panel)["Prepare"], states(panel)["Model"]) == ("done", "waiting")
    prepared = panel.session.analysis.prepared
    gate.opened.set()
    press(panel, panel.run_all_button)
    assert panel.session.analysis.prepared is prepared
    assert states(panel)["Results"] == "done"


def test_settings_changed_during_a_run_are_the_ones_in_the_result(panel, small_sheet, gate):
    run_to_the_fit(panel, small_sheet, gate)
    panel.driver.change(fold_change=2.0)
    assert not gate.cancelled.is_set()
    panel.driver.change(normalisation="total")
    assert gate.cancelled.wait(60)
    gate.opened.set()
    settle(panel)
    result = panel.session.analysis
    assert (result.regions.fold_change, result.model.study.preprocessing["normalisation"]) == (2.0, "total")


def test_layers_may_be_renamed_and_deleted_at_any_time(panel, viewer, small_sheet, gate, small):
    run_to_the_fit(panel, small_sheet, gate)
    viewer.layers["Gels"].name = "mine"
    viewer.layers.remove("Mean gel")
    gate.opened.set()
    settle(panel)
    assert "Gels" not in viewer.layers and "Mean gel" in viewer.layers
    for title in panel.pages:
        viewer.layers.clear()
        panel.go_to(title)
        assert len(viewer.layers)
    panel.go_to("Results")
    viewer.layers.clear()
    panel.results.table.selectRow(1)
    np.testing.assert_array_equal(viewer.layers["Regions"].data, small.regions.labels)


def test_a_fault_of_ours_is_reported_and_leaves_the_dock_usable(panel, small_sheet, monkeypatch, capsys):
    monkeypatch.setattr(STEPS["align"], "work", lambda *_: 1 / 0)
    panel.load.open(small_sheet)
    settle(panel)
    press(panel, panel.run_all_button)
    assert "ZeroDivisionError" in panel.bar.message.text()
    assert "Traceback" in capsys.readouterr().err
    assert panel.run_all_button.isEnabled()


def test_closing_the_dock_or_the_window_stops_the_run(window_viewer, small_sheet, gate):
    panel = open_workbench(window_viewer)
    run_to_the_fit(panel, small_sheet, gate)
    window_viewer.window.remove_dock_widget("all")
    wait_until(gate.cancelled.is_set)
    window_viewer.layers["Spots"].add((3, 3))  # nobody is listening any more
    pause(100)

    gate.entered.clear()
    gate.cancelled.clear()
    reopened = open_workbench(window_viewer)
    assert reopened is not panel and states(reopened)["Spots"] == "done"
    assert reopened.driver.settings.points is None
    reopened.run_all_button.click()
    wait_until(gate.entered.is_set)
    window_viewer.close()
    wait_until(gate.cancelled.is_set)
    assert len(window_viewer.layers) == 0
