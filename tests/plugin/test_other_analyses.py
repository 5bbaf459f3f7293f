from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import napari_isofmm as iso
from benchmarks.false_alarms import simulated_curves
from napari_isofmm.analysis.analysis import begin
from napari_isofmm.analysis.pipeline import advance
from napari_isofmm.plugin.dock.other_analyses import OtherAnalyses
from napari_isofmm.plugin.state.session import session_of
from napari_isofmm.plugin.views.curves import Curves
from napari_isofmm.simulate import CONTRAST, MODEL

PATIENCE = 120_000


@pytest.fixture(scope="module")
def spectra():
    curves = simulated_curves(1, changed=12)[0]
    study = iso.Study(curves.images, curves.samples, kind="spectrum", coordinates={"m/z": np.arange(1000) + 2000.0})
    return iso.analyze(study, log2=True)


@pytest.fixture
def widget(qtbot, viewer):
    made = OtherAnalyses(viewer)
    qtbot.addWidget(made)
    made.show()
    return made


def run(qtbot, widget, method):
    widget.options.choice.value = method
    widget.run_button.click()
    qtbot.waitUntil(lambda: not widget.bar.busy, timeout=PATIENCE)
    assert widget.outcome.name == method, widget.bar.message.text()
    plot = widget.figures.currentWidget()
    qtbot.waitUntil(lambda: not plot.busy, timeout=PATIENCE)
    assert plot.figure.axes
    return widget.tables.widget(0).frame


def test_without_a_study_it_says_what_to_do(widget):
    assert not widget.run_button.isEnabled()
    assert "Load a study" in widget.question.text()


def test_sam_matches_the_script_and_its_layers_follow_the_study(qtbot, viewer, widget, analysis, spectra, tmp_path):
    iso.show(analysis, viewer)
    widget.options.sam_permutations.value = 50
    expected = iso.sam(analysis.prepared, MODEL, CONTRAST, permutations=50)
    for _ in range(2):
        pd.testing.assert_frame_equal(run(qtbot, widget, "sam"), expected.table, check_like=True)
    assert [layer.name for layer in viewer.layers if "SAM" in layer.name] == ["SAM d", "SAM regions"]
    layer = viewer.layers["SAM regions"]
    assert np.array_equal(layer.data, expected.labels)
    widget.tables.currentWidget().selectRow(1)
    assert layer.get_value(viewer.scene.camera.center[-2:], world=True) == 2

    widget.save(tmp_path / "out")
    qtbot.waitUntil(lambda: not widget.bar.busy, timeout=PATIENCE)
    assert len(pd.read_csv(tmp_path / "out" / "sam_regions.csv")) == len(expected.table)

    iso.show(analysis.update(fdr=0.05), viewer)
    assert "settings have changed" in widget.summary.text()
    iso.show(spectra, viewer)
    assert widget.outcome is None
    assert not [layer for layer in viewer.layers if "SAM" in layer.name]
    assert "spots" not in widget.options.choice.choices


def test_missing_steps_are_run_and_kept(qtbot, viewer, widget, simulation):
    iso.show(advance(begin(simulation.study, iso.Settings(align=False)), "load"), viewer)
    assert run(qtbot, widget, "spots")["significant"].any()
    assert session_of(viewer).analysis.regions is not None


@pytest.mark.parametrize(
    ("method", "column"), [("peaks", "q_value"), ("dpls", "stability"), ("classify", "P(treated)")]
)
def test_methods_for_spectra(qtbot, viewer, widget, spectra, method, column):
    iso.show(spectra, viewer)
    widget.options.dpls_permutations.value, widget.options.folds.value = 20, 2
    table = run(qtbot, widget, method)
    assert len(table)
    assert table[column].notna().all()


def test_cancel_and_mistakes_leave_the_widget_ready(viewer, widget, spectra):
    iso.show(spectra, viewer)
    widget.options.choice.value, widget.options.dpls_permutations.value = "dpls", 10_000
    widget.run_button.click()
    assert not widget.run_button.isEnabled()
    widget.bar.cancel_button.click()
    assert widget.outcome is None
    widget.options.choice.value, widget.options.levels.value = "classify", "fine"
    widget.run_button.click()
    assert "whole numbers" in widget.bar.message.text()


def test_curves_select_and_zoom_to_flagged_ranges(qtbot, viewer, spectra):
    iso.show(spectra, viewer)
    curves, region = Curves(viewer), spectra.regions.table.iloc[2]
    qtbot.addWidget(curves)
    curves.show()
    curves.plot.clicked.emit(SimpleNamespace(xdata=region["m/z"]))
    assert session_of(viewer).selected == 3
    qtbot.waitUntil(lambda: not curves.plot.busy, timeout=PATIENCE)
    low, high = curves.plot.figure.axes[-1].get_xlim()
    assert low <= region["m/z_from"] <= region["m/z_to"] <= high < low + 200
    curves.plot.scrolled.emit(SimpleNamespace(xdata=region["m/z"], step=-20))
    assert curves.span is None
