"""The canvas and the docks stay true to the analysis, whatever the user does in between."""

from dataclasses import replace

import numpy as np
import pytest
from qtpy.QtCore import Qt

import napari_isofmm as iso
from napari_isofmm.errors import IsofmmWarning
from napari_isofmm.plugin.dock.menus import PLUGIN, open_workbench
from napari_isofmm.plugin.dock.other_analyses import OtherAnalyses
from napari_isofmm.plugin.layers import canvas, scenes
from napari_isofmm.plugin.layers.display import display_of
from napari_isofmm.plugin.layers.results import BUILDERS
from napari_isofmm.plugin.state.sources import read_source
from tests.plugin.user import pause, press, settle, visible, wait_until

VIEWS = {
    "Regions": {"Mean gel", "Regions", "Region numbers"},
    "Contrast": {"Contrast", "Region numbers"},
    "Probability": {"Probability"},
    "Gels": {"Gels", "Regions", "Region numbers"},
    "All four": {"Mean gel", "Contrast", "Probability", "Regions"},
}


@pytest.fixture
def only_loaded(small_sheet):
    """An analysis with a single layer: in a real window, each takes half a second."""
    return read_source(small_sheet, iso.Settings(align=False, preparation="basic")).analysis


def shown(viewer):
    return set(visible(viewer)) - {"Selected region"}


def docked(viewer, analysis):
    panel = open_workbench(iso.show(analysis, viewer))
    settle(panel)
    return panel


def run_sam(methods):
    methods.options.choice.value, methods.options.sam_permutations.value = "sam", 200
    methods.run_button.click()
    wait_until(lambda: not methods.bar.busy)


def test_hidden_points_can_become_fewer(window_viewer, analysis):
    panel = docked(window_viewer, analysis)
    press(panel, panel.results.view.buttons["All four"])
    for fold_change in (2.5, 50, 1.5):
        panel.results.fold_change.value = fold_change
        settle(panel)
        count = len(panel.session.analysis.regions.table)
        assert (count < len(analysis.regions.table)) == (fold_change > 1.5)
        assert len(panel.results.table.frame) == len(window_viewer.layers["Region numbers"].data) == count


def test_any_hidden_layer_can_shrink(window_viewer):
    for kind, shape in (("points", (2,)), ("shapes", (4, 2)), ("vectors", (2, 2))):
        data = np.random.default_rng(0).uniform(0, 50, (5, *shape))
        text = {} if kind == "vectors" else {"text": {"string": "{n}"}}
        for count in (5, 2):
            layer = canvas.put(window_viewer, kind, kind, data[:count], features={"n": np.arange(count)}, **text)
            layer.visible = False
        layer.visible = True
        assert list(layer.features["n"]) == [0, 1], kind


def test_a_layer_that_cannot_be_drawn_is_reported_and_the_dock_goes_on(finished, viewer, analysis, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(BUILDERS, "numbers", lambda _: 1 / 0)
        finished.results.fold_change.value = 2.5
        wait_until(lambda: not finished.bar.busy)
        assert len(finished.results.table.frame) == len(analysis.update(fold_change=2.5).regions.table)
        assert finished.trouble.isVisible() and "numbers (ZeroDivisionError" in finished.trouble.text()
        assert shown(viewer) == {"Mean gel", "Regions"}
        with pytest.warns(IsofmmWarning, match="Could not draw: numbers"):
            iso.show(analysis, type(viewer)())
    finished.results.fold_change.value = 1.5
    settle(finished)
    assert not finished.trouble.isVisible()
    assert shown(viewer) == VIEWS["Regions"]


@pytest.mark.parametrize("view", VIEWS)
def test_layers_match_the_analysis_after_any_burst_of_changes(small_finished, viewer, view):
    rng = np.random.default_rng(list(VIEWS).index(view))
    choices = {
        "contrast": ["treated - control", "control - treated"],
        "fdr": [0.01, 0.05, 0.2],
        "fold_change": [1.2, 1.5, 2.5, 50.0],
    }
    press(small_finished, small_finished.results.view.buttons[view])
    bursts = [[("contrast", "control - treated"), ("fdr", 0.05)]]
    bursts += [
        [(name, choices[name][rng.integers(len(choices[name]))]) for name in rng.choice(list(choices), 4).tolist()]
        for _ in range(3)
    ]
    for number, burst in enumerate(bursts):
        for name, value in burst:
            small_finished.driver.change(**{name: value})
            if number and rng.random() < 0.4:
                pause(int(rng.integers(30)))
        settle(small_finished, plots=False)
        now = small_finished.session.analysis
        assert now.settings == now.settings.update(**dict(burst))
        np.testing.assert_array_equal(viewer.layers["Contrast"].data, now.contrast.mean)
        np.testing.assert_array_equal(viewer.layers["Probability"].data, now.regions.probability)
        np.testing.assert_array_equal(viewer.layers["Regions"].data, now.regions.labels)
        assert (
            len(viewer.layers["Region numbers"].data)
            == len(small_finished.results.table.frame)
            == len(now.regions.table)
        )
        assert shown(viewer) == VIEWS[view]


@pytest.mark.parametrize("view", ["Regions", "All four"])
def test_a_deleted_layer_comes_back_in_sight(finished, viewer, view):
    press(finished, finished.results.view.buttons[view])
    viewer.layers.remove("Mean gel")
    finished.results.fold_change.value = 2
    settle(finished, plots=False)
    assert shown(viewer) == VIEWS[view]


def test_the_workbench_and_the_other_analyses_take_turns_on_the_canvas(qtbot, finished, viewer):
    methods, page = OtherAnalyses(viewer), finished.results
    qtbot.addWidget(methods)
    run_sam(methods)
    assert shown(viewer) == {"Mean gel", "SAM regions"}
    assert not page.view.buttons["Regions"].isChecked()
    page.table.selectRow(1)
    assert shown(viewer) == VIEWS["Regions"]
    assert page.view.buttons["Regions"].isChecked()

    methods.tables.currentWidget().selectRow(1)
    assert shown(viewer) == {"Mean gel", "SAM regions"}
    same_row = page.table.visualRect(page.table.currentIndex()).center()
    qtbot.mouseClick(page.table.viewport(), Qt.MouseButton.LeftButton, pos=same_row)
    assert shown(viewer) == VIEWS["Regions"]

    methods.tables.currentWidget().selectRow(0)
    page.fdr.value = 0.05
    settle(finished, plots=False)
    assert shown(viewer) == VIEWS["Regions"]
    assert "SAM regions (out of date)" in viewer.layers and "SAM d (out of date)" in viewer.layers
    run_sam(methods)
    assert shown(viewer) == {"Mean gel", "SAM regions"}


@pytest.mark.parametrize("order", [("Workbench", "More methods"), ("More methods", "Workbench")])
def test_the_two_docks_are_tabs_and_fit_a_small_screen(window_viewer, only_loaded, order):
    window = iso.show(only_loaded, window_viewer).window
    window.resize(1366, 700)
    opened = {}
    for name in order:
        opened[name] = window.add_plugin_dock_widget(PLUGIN, name)
        pause(100)
    (first, _), (second, _) = opened.values()
    assert first.parent().tabifiedDockWidgets(first) == [second]
    pause(1000)  # Qt slides docks into place
    assert first.visibleRegion().isEmpty() and not second.visibleRegion().isEmpty()
    dock, methods = opened["More methods"]
    dock.raise_()
    run_sam(methods)
    settle(opened["Workbench"][1].panel)
    assert window.geometry()[2:] == (1366, 700)
    assert methods.figures.currentWidget().height() >= 170
    assert methods.scroller.verticalScrollBar().maximum() == 0


def test_the_curves_close_with_their_study(window_viewer, only_loaded):
    values = np.random.default_rng(0).normal(size=(8, 64))
    curves = iso.analyze(iso.Study(values, {"group": ["a", "b"] * 4}), log2=True)
    for _ in range(2):
        panel = docked(window_viewer, curves)
        assert "Curves" in window_viewer.window.dock_widgets
        iso.show(only_loaded, window_viewer)
        settle(panel)
        assert "Curves" not in window_viewer.window.dock_widgets


def test_missing_pixels_are_pale_grey_on_the_screen(window_viewer, small):
    viewer = window_viewer
    iso.show(small.update(exclude=[[(20, 25), (20, 55), (45, 55), (45, 25)]]), viewer)
    for role in ("mean", "contrast"):
        display_of(viewer).scene([role])
        scenes.fit_view(viewer)
        picture = viewer.screenshot(flash=False)
        np.testing.assert_allclose(picture[len(picture) // 2, picture.shape[1] // 2, :3], (188, 195, 204), atol=2)
    assert viewer.layers["Gels"].colormap.nan_color[3] == 1


def test_saturated_regions_are_marked_and_named(open_panel, viewer, analysis):
    findings = analysis.findings.assign(saturated=analysis.findings["region"].isin([1, 3]))
    page = open_panel(iso.show(replace(analysis, findings=findings), viewer)).results
    columns = list(page.table.frame)
    assert columns[columns.index("higher_in") + 1] == "saturated"
    assert page.table.model().headerData(columns.index("saturated"), Qt.Orientation.Horizontal) == "Saturated"
    assert page.caution().startswith("Regions 1, 3 overlap saturated pixels")
    iso.show(analysis, viewer)
    assert page.caution() == ""


def test_dyes_that_were_not_recognised_are_named(open_panel, viewer, analysis):
    dyed = analysis.update(samples=analysis.loaded.samples.assign(CyDye=["Cy3", "Cy5"] * 10))
    assert "'CyDye' holds DIGE dyes" in open_panel(iso.show(dyed, viewer)).results.caution()


def test_new_limits_reach_the_screen_and_other_plugins(window_viewer, analysis):
    viewer, heard = window_viewer, []
    panel = docked(viewer, analysis)
    regions = viewer.layers["Regions"]
    regions.events.data.connect(heard.append)

    def coloured_pixels():
        for name in ("Region numbers", "Selected region"):
            viewer.layers[name].visible = False
        viewer.canvas.overlays.text.visible = False
        picture = viewer.screenshot(flash=False).astype(int)
        return np.count_nonzero(np.abs(picture[..., 0] - picture[..., 2]) > 60)

    assert viewer.scene.camera.zoom * 0.2 * regions.data.shape[1] <= viewer.canvas.size[1]  # whole, beside the dock
    before = coloured_pixels() / np.count_nonzero(regions.data)
    panel.results.fold_change.value = round(analysis.regions.table["fold_change"].median(), 2)
    settle(panel)
    assert 0 < np.count_nonzero(regions.data) < 0.7 * np.count_nonzero(analysis.regions.labels)
    assert coloured_pixels() / np.count_nonzero(regions.data) == pytest.approx(before, rel=0.05)
    assert len(heard) == 1 and not regions.editable and not viewer.layers["Region numbers"].editable
