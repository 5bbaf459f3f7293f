"""Each page of the workbench, driven through its controls, in a viewer without a window."""

import shutil

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from qtpy.QtCore import QMimeData, QPoint, QPointF, Qt, QUrl
from qtpy.QtGui import QDropEvent
from qtpy.QtWidgets import (
    QAbstractButton,
    QAbstractSpinBox,
    QComboBox,
    QDialog,
    QLabel,
    QTableView,
    QToolBar,
)

import napari_isofmm as iso
from napari_isofmm.plugin.views.plots import Plot
from tests.plugin.user import load, open_step, pick, press, settle, states, type_cells, type_line, visible


def test_a_step_that_cannot_run_says_why(panel):
    assert not panel.run_all_button.isEnabled()
    for title in list(panel.pages)[1:]:
        open_step(panel, title)
        assert "Nothing is loaded" in panel.purpose.text()
        assert not panel.step_button.isEnabled()


def test_every_control_has_a_tooltip_and_advanced_ones_are_folded(finished):
    controls = [
        each
        for kind in (QAbstractButton, QComboBox, QAbstractSpinBox, QTableView)
        for each in finished.findChildren(kind)
    ]
    ours = [
        each for each in controls if not isinstance(each.parent(), QTableView) and "Scroll" not in each.objectName()
    ]
    assert len(ours) > 70
    assert [each for each in ours if not each.toolTip()] == []
    page = open_step(finished, "Model")
    assert page.method.native.isVisible()
    assert not finished.findChild(QComboBox, "transform").isVisible()


def test_steps_run_one_by_one_and_a_change_marks_only_the_later_ones_stale(panel, viewer, small_sheet, small):
    load(panel, small_sheet)
    while panel.page is not panel.export:
        press(panel, panel.step_button)
    pd.testing.assert_frame_equal(panel.session.analysis.regions.table, small.regions.table)
    count = len(viewer.layers) - len(panel.export.own_layers)  # which leave with their page, as those of Prepare do
    open_step(panel, "Prepare")
    pick(panel, panel.findChild(QComboBox, "normalisation")._magic_widget, "Total intensity")
    assert list(states(panel).values()) == ["done", "done", "stale", "stale", "stale", "stale", "waiting"]
    assert "Regions (out of date)" in viewer.layers
    aligned = panel.session.analysis.aligned
    press(panel, panel.run_all_button)
    assert panel.session.analysis.aligned is aligned
    assert panel.session.analysis.prepared.preprocessing["normalisation"] == "total"
    assert visible(viewer) == ["Mean gel", "Regions", "Selected region", "Region numbers"]
    assert len(viewer.layers) == count


def test_a_bad_sheet_gives_a_message_and_keeps_the_analysis(finished, analysis, tmp_path):
    (tmp_path / "bad.csv").write_text("file,group\nabsent.tif,a\n", encoding="utf-8")
    load(finished, tmp_path / "bad.csv")
    assert "absent.tif" in finished.bar.message.text()
    assert finished.session.analysis is analysis


def test_groups_typed_for_a_bare_folder_give_the_result_of_the_sheet(panel, viewer, small_sheet, small, tmp_path):
    folder = shutil.copytree(small_sheet.parent, tmp_path / "scans", ignore=shutil.ignore_patterns("*.csv"))
    load(panel, folder)
    press(panel, panel.run_all_button)
    assert panel.page is panel.load
    assert "group" in panel.bar.message.text()
    type_cells(panel, range(6), 1, "control")
    type_cells(panel, range(6, 12), 1, "treated")
    panel.load.sheet.setCurrentCell(0, 2)
    panel.load.sheet.paste("\n".join(small.loaded.samples["animal"]))
    assert viewer.dims.axis_labels[0] == "gel01 · control"
    assert "treated: 6 from 3 subjects" in panel.load.summary.text()
    press(panel, panel.run_all_button)
    pd.testing.assert_frame_equal(panel.session.analysis.regions.table, small.regions.table)
    assert not list(folder.glob("*.csv"))


@pytest.mark.parametrize("as_stack", [False, True])
def test_open_layers_keep_their_scale_and_have_their_polarity_judged(panel, viewer, simulation, as_stack):
    dark = 65535 - simulation.study.images[:4]
    for image in [dark] if as_stack else dark:
        viewer.add_image(image, scale=(1, 150, 150)[-image.ndim :], units=("pixel", "um", "um")[-image.ndim :])
    press(panel, panel.load.layers_button)
    gels = viewer.layers["Gels"]
    assert visible(viewer) == ["Gels"]
    assert tuple(gels.scale) == (1, 150, 150) and str(gels.units[-1]) == "micrometer"
    assert np.corrcoef(gels.data[2].ravel(), dark[2].ravel())[0, 1] < -0.999
    pick(panel, panel.load.polarity, "Bright on dark")
    np.testing.assert_array_equal(viewer.layers["Gels"].data, dark)


def test_layers_that_cannot_make_a_study_are_refused(panel, viewer):
    press(panel, panel.load.layers_button)
    assert "Open your gels" in panel.bar.message.text()
    viewer.add_image(np.ones((20, 20)), name="a")
    viewer.add_image(np.ones((20, 20)), name="b", scale=(2, 2))
    press(panel, panel.load.layers_button)
    assert "'a' and 'b' differ" in panel.bar.message.text()


def test_an_outlying_gel_is_named_and_can_be_left_out(panel, viewer, small_simulation):
    images = small_simulation.study.images.copy()
    images[4] = iso.simulate_study(shape=(64, 80), animals=1, seed=9).study.images[0]
    iso.show(iso.analyze(iso.Study(images, small_simulation.study.samples)), viewer)
    page = open_step(panel, "Align")
    assert "gel05.tif" in page.summary.text()
    page.table.selectRow(4)
    press(panel, page.leave_out)
    press(panel, panel.run_all_button)
    assert "gel05.tif" not in panel.session.analysis.model.study.names
    press(panel, open_step(panel, "Prepare").view.buttons["Prepared"])
    viewer.dims.set_point(0, 5)  # the sixth gel is now the fifth that is prepared
    np.testing.assert_array_equal(viewer.layers["Prepared gel (log2)"].data, panel.session.analysis.prepared.images[4])
    assert open_step(panel, "Load").sheet.item(4, 0).checkState() == Qt.CheckState.Unchecked


def test_the_overlay_and_arrows_show_a_known_shift(panel, viewer, small_simulation):
    images = small_simulation.study.images[::2].copy()
    images[1] = np.roll(images[1], (5, -7), (0, 1))
    iso.show(iso.analyze(iso.Study(images, small_simulation.study.samples[::2]), reference="gel01.tif"), viewer)
    page, tint = open_step(panel, "Align"), {}
    for view in ("Before", "After"):
        press(panel, page.view.buttons[view])
        picture = viewer.layers["Overlay"].data[1][10:-10, 10:-10].astype(float)
        tint[view] = np.abs(picture[..., 0] - picture[..., 2]).mean()
    assert tint["After"] < tint["Before"] / 2
    press(panel, page.view.buttons["Warp"])
    np.testing.assert_allclose(np.median(viewer.layers["Warp"].data[:, 1], 0), (-5, 7), atol=0.5)
    open_step(panel, "Load")
    assert "Warp" not in viewer.layers and "Overlay" not in viewer.layers


def test_landmarks_come_and_go_in_pairs(finished, viewer, analysis):
    page = open_step(finished, "Align")
    page.view.buttons["Before"].click()
    page.place.click()
    layer = viewer.layers["Landmarks"]
    clicks = [(20, 20), (21, 22), (100, 30), (101, 32), (60, 140), (61, 142), (5, 5)]
    gel = int(viewer.dims.point[0])
    for click in clicks:
        layer.add((gel, *click))
        settle(finished)
    layer.selected_data = {2}
    layer.remove_selected()
    settle(finished)
    settings = finished.driver.settings
    assert settings.landmarks == {analysis.loaded.names[gel]: (tuple(clicks[:2]), tuple(clicks[4:6]))}
    assert settings.reference == analysis.aligned.alignment.reference
    assert states(finished)["Align"] == "stale"
    pick(finished, page.reference, analysis.loaded.names[gel])
    assert finished.driver.settings.landmarks == {}
    assert "cleared" in finished.bar.message.text()


def test_edited_spots_reach_the_table_also_after_a_crop(open_panel, viewer, analysis):
    cropped = analysis.update(rows=(10, 120), columns=(20, 160))
    panel = open_panel(iso.show(cropped, viewer))
    page, layer, before = open_step(panel, "Spots"), viewer.layers["Spots"], cropped.spots.table
    page.table.selectRow(0)
    press(panel, page.delete)
    layer.add((50.2, 60.7))
    settle(panel)
    expected = [*before[["row", "column"]].to_numpy().tolist()[1:], [50, 61]]
    assert page.table.frame[["row", "column"]].to_numpy().tolist() == expected
    assert panel.driver.settings.points[-1][:2] == (60, 81)
    assert panel.session.analysis.model is cropped.model
    assert states(panel)["Results"] == "done"
    press(panel, page.reset)
    np.testing.assert_array_equal(layer.data, before[["row", "column"]])
    assert panel.driver.settings.points is None


def test_markers_add_pi_and_weight_to_the_regions(finished, viewer):
    page = open_step(finished, "Spots")
    page.tabs.setCurrentIndex(1)
    press(finished, page.markers.place)
    for index, (point, pi, weight) in enumerate([((0, 0), "4", "100"), ((100, 150), "7,0", "10")]):
        viewer.layers["pI and weight markers"].add(point)
        settle(finished)
        assert finished.window().focusWidget() is page.markers.table  # so that the values can be typed at once
        page.markers.table.currentItem().setText(pi)
        page.markers.table.item(index, 1).setText(weight)
        settle(finished)
    table = open_step(finished, "Results").table.frame
    np.testing.assert_allclose(table["pI"], 4 + table["column"] / 50)
    np.testing.assert_allclose(table["mw_kda"], 10 ** (2 - table["row"] / 100))


def test_markers_reopen_where_they_were_placed(finished, viewer, analysis, tmp_path):
    page = open_step(finished, "Spots")
    page.tabs.setCurrentIndex(1)
    press(finished, page.markers.place)
    markers = [((20, 30), "4", "100"), ((100, 150), "7", "10"), ((60, 70), "", "30")]
    for index, (point, *values) in enumerate(markers):
        viewer.layers["pI and weight markers"].add(point)
        settle(finished)
        for section, text in enumerate(values):
            page.markers.table.item(index, section).setText(text)
    settle(finished)
    finished.session.analysis.save(tmp_path / "marked.isofmm")
    iso.show(analysis, viewer)
    load(finished, tmp_path / "marked.isofmm")
    open_step(finished, "Spots")
    layer = viewer.layers["pI and weight markers"]
    assert layer.data.tolist() == [[20, 30], [100, 150], [60, 70]]
    assert list(layer.features["label"]) == ["1  pI 4  100 kDa", "2  pI 7  10 kDa", "3  30 kDa"]


def test_drop_downs_write_the_formula_and_follow_a_typed_one(open_panel, viewer, analysis):
    samples = analysis.loaded.samples.assign(**{"run day": ["Mon", "Tue"] * 10})
    panel = open_panel(iso.show(analysis.update(samples=samples), viewer))
    builder = open_step(panel, "Model").builder
    assert (builder.group.value, builder.subject.value) == ("group", "animal")
    pick(panel, builder.extra, "run day")
    pick(panel, builder.role, "with interaction")
    assert builder.formula.value == panel.driver.settings.model == "group * `run day` + (1 | animal)"
    type_line(panel, builder.formula, "grupo")
    assert "Did you mean 'group'" in panel.purpose.text()
    assert not panel.step_button.isEnabled()
    type_line(panel, builder.formula, "group")
    assert (builder.subject.value, builder.extra.value) == ("", "")
    assert "false discoveries" in panel.model.summary.text()


def test_subjects_that_span_groups_can_be_read_either_way(open_panel, viewer, analysis):
    samples = analysis.loaded.samples.assign(animal=np.arange(20) // 2 % 5 + 1, day=["Mon", "Tue"] * 10)
    nested = analysis.update(samples=samples, model="group + (1 | group:animal)")
    panel = open_panel(iso.show(nested, viewer))
    builder = open_step(panel, "Model").builder
    assert builder.subject.current_choice == "animal, numbered anew in each group"
    pick(panel, builder.extra, "day")
    assert builder.formula.value == "group + day + (1 | group:animal)"
    pick(panel, builder.subject, "animal")
    pick(panel, builder.extra, "Nothing else")
    assert builder.formula.value == "group + (1 | animal / group)"
    assert (builder.subject.current_choice, builder.extra.value) == ("animal", "")
    pick(panel, builder.subject, "animal, numbered anew in each group")
    press(panel, panel.run_all_button)
    np.testing.assert_array_equal(panel.driver.analysis.regions.labels, analysis.regions.labels)


def test_the_sampler_and_its_checks_are_reachable(small_finished, viewer):
    page = open_step(small_finished, "Model")
    pick(small_finished, page.method, "MCMC, as published")
    for name, value in {"coefficients": 500, "burn_in": 50, "draws": 100, "thin": 1}.items():
        small_finished.findChild(QAbstractSpinBox, name).setValue(value)
    press(small_finished, small_finished.step_button)
    page.checks.show()
    settle(small_finished)
    model = small_finished.session.analysis.model
    assert len(page.checks.diagnostics.frame) == len(model.diagnostics.table)
    assert f"{len(model.compression.kept):,} kept" in page.checks.compression.figure.axes[0].get_xlabel()
    press(small_finished, page.checks.compressed)
    np.testing.assert_allclose(viewer.layers["Compressed"].data, np.exp2(model.compressed(0)))
    press(small_finished, page.checks.virtual)
    assert visible(viewer) == ["Real: gel01.tif", "Virtual gel"] and viewer.canvas.grid.enabled
    open_step(small_finished, "Results")
    assert "Virtual gel" not in viewer.layers and not viewer.canvas.grid.enabled


def test_dige_modes_are_reachable(open_panel, viewer, simulation):
    samples = pd.DataFrame({
        "file": simulation.study.names[:18],
        "gel": np.repeat(list("abcdef"), 3),
        "dye": ["Cy2", "Cy3", "Cy5", "Cy2", "Cy5", "Cy3"] * 3,
        "group": ["pool", "control", "treated"] * 6,
    })  # fmt: skip
    panel = open_panel(iso.show(iso.analyze(iso.Study(simulation.study.images[:18], samples), align=False), viewer))
    assert panel.session.analysis.prepared.preprocessing["ratios"]
    page = open_step(panel, "Model")
    assert page.standard.native.isVisible() and page.summary.text().startswith("12 samples on 6 DIGE gels, 6 in")
    pick(panel, page.dige, "Paired dyes")
    press(panel, panel.run_all_button)
    assert "ratios" not in panel.session.analysis.prepared.preprocessing


def test_naming_the_dyes_aligns_again_in_the_frame_of_the_crop(finished, analysis):
    finished.driver.change(rows=(4, 120))
    count = len(analysis.loaded) // 2
    dyes = {"gel": np.repeat(np.arange(count), 2), "dye": ["Cy3", "Cy5"] * count}
    finished.driver.change(samples=analysis.loaded.samples.assign(**dyes))
    assert states(finished)["Align"] == "stale"
    assert finished.driver.settings.reference == analysis.aligned.alignment.reference


def test_limits_and_contrasts_redraw_without_refitting(small_finished, viewer, small):
    page = small_finished.results
    for value in (1.6, 1.7, 2.0):  # faster than they can be drawn
        page.fold_change.value = value
    page.fdr.value = 0.05
    settle(small_finished)
    expected = small.update(fold_change=2.0, fdr=0.05).regions
    np.testing.assert_array_equal(viewer.layers["Regions"].data, expected.labels)
    assert len(page.table.frame) == len(expected.table)
    pick(small_finished, page.contrast.choice, "control vs treated")
    np.testing.assert_allclose(viewer.layers["Contrast"].data, -small.contrast.mean, atol=1e-5)
    pick(small_finished, page.contrast.choice, "Other…")
    type_line(small_finished, page.contrast.typed, "treated - contrl")
    assert "control" in small_finished.bar.message.text()
    type_line(small_finished, page.contrast.typed, "(treated - control)/2")
    np.testing.assert_allclose(viewer.layers["Contrast"].data, small.contrast.mean / 2, atol=1e-5)
    assert small_finished.session.analysis.model is small.model


def test_a_sorted_table_still_leads_to_the_right_region(finished, viewer, analysis):
    page, table = finished.results, analysis.regions.table
    page.table.sort_by(list(page.table.frame).index("fold_change"))
    page.table.selectRow(0)
    weakest = table.loc[table["fold_change"].idxmin()]
    np.testing.assert_allclose(viewer.scene.camera.center[1:], 0.2 * weakest[["row", "column"]].to_numpy(float))
    for index, plot in enumerate(page.plots.values()):
        page.tabs.setCurrentIndex(index)
        settle(finished)
        assert plot.figure.axes, plot.hint.text()
    texts = page.plots["subject_values"].figure.findobj(Text)
    assert any(
        text.get_text().startswith(f"No. {weakest['region']}: {weakest['fold_change']:.2f}-fold") for text in texts
    )
    viewer.layers["Regions"].selected_label = 1
    assert page.table.chosen == 0


def test_the_surface_turns_by_dragging_and_opens_large(finished, qtbot):
    finished.results.tabs.setCurrentIndex(2)
    settle(finished)
    plot = finished.results.plots["surface"]
    azimuth = plot.figure.axes[0].azim
    qtbot.mousePress(plot, Qt.MouseButton.LeftButton, pos=QPoint(100, 80))
    qtbot.mouseMove(plot, QPoint(160, 80))
    qtbot.mouseRelease(plot, Qt.MouseButton.LeftButton, pos=QPoint(160, 80))
    settle(finished)
    assert [axes.azim for axes in plot.figure.axes] == [azimuth - 30] * 2
    plot.enlarge()
    settle(finished)
    toolbar = plot.findChild(QDialog).findChild(QToolBar)
    picture = toolbar.grab().toImage()
    across = [picture.pixelColor(x, picture.height() // 2).lightness() for x in range(picture.width())]
    assert toolbar.isVisible() and min(across) < 60 and np.median(across) > 230  # black icons on white


def test_a_folder_dropped_on_the_panel_is_loaded(panel, small_sheet, small):
    dropped = QMimeData()
    dropped.setUrls([QUrl.fromLocalFile(str(small_sheet.parent))])
    how = (Qt.DropAction.CopyAction, dropped, Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier)
    panel.dropEvent(QDropEvent(QPointF(5, 5), *how))
    settle(panel)
    pd.testing.assert_frame_equal(panel.session.analysis.loaded.samples, small.loaded.samples)


def test_the_four_panels_take_one_click(finished, viewer):
    press(finished, finished.results.view.buttons["All four"])
    assert visible(viewer) == ["Mean gel", "Contrast", "Probability", "Regions"]
    assert viewer.canvas.grid.actual_shape(viewer.layers) == (2, 2)
    press(finished, finished.results.view.buttons["Regions"])
    assert not viewer.canvas.grid.enabled


def test_values_that_are_not_log2_ask_for_a_difference(panel, viewer):
    volumes = np.random.default_rng(0).normal(0, 30, (8, 10, 12, 14))
    volumes[4:, 3:7, 4:8, 5:9] += 300
    for volume in volumes:
        viewer.add_image(volume)
    press(panel, panel.load.layers_button)
    type_cells(panel, range(4), 1, "a")
    type_cells(panel, range(4, 8), 1, "b")
    press(panel, panel.run_all_button)
    assert "smallest difference" in panel.purpose.text()
    type_line(panel, panel.results.delta, "100")
    press(panel, panel.run_all_button)
    assert viewer.layers["Regions"].data[5, 6, 7] == 1
    assert viewer.dims.ndisplay == 3


@pytest.mark.parametrize("names", [("<b>x</b>", "=1+1"), ("wild-type", "5 µM"), ("$a^$ & b", "007")])
def test_awkward_group_names_work_and_stay_text(small_finished, viewer, names):
    open_step(small_finished, "Load")
    type_cells(small_finished, range(6), 1, names[0])
    type_cells(small_finished, range(6, 12), 1, names[1])
    press(small_finished, small_finished.run_all_button)
    pick(small_finished, small_finished.results.contrast.choice, " vs ".join(names))
    settle(small_finished)
    assert set(small_finished.results.table.frame["higher_in"]) == set(names)
    assert f"Red: higher in {names[0]}" in viewer.canvas.overlays.text.text
    assert not any(plot.hint.text() for plot in small_finished.results.findChildren(Plot) if plot.hint.isVisible())
    showing = [label for label in small_finished.findChildren(QLabel) if names[0] in label.text()]
    assert showing and all(label.textFormat() == Qt.TextFormat.PlainText for label in showing)


def test_habits_are_remembered_but_not_what_belongs_to_one_study(small_finished, open_panel, small_sheet):
    small_finished.results.fdr.value = 0.03
    small_finished.driver.change(rows=(5, 60))
    later = open_panel(type(small_finished.viewer)())
    load(later, small_sheet)
    assert later.driver.settings == iso.Settings(fdr=0.03)
    assert "FDR 0.03" in later.load.habits.text()
    press(later, later.load.reset)
    assert open_panel(type(small_finished.viewer)()).driver.settings == iso.Settings()


@pytest.mark.parametrize("text", ["{", "[]", '{"settings": {"fdr": 7, "method": [], "rows": [1, 2]}, "folder": 3}'])
def test_a_damaged_memory_is_ignored(own_settings, open_panel, viewer, text):
    (own_settings / "isofmm.json").write_text(text, encoding="utf-8")
    assert open_panel(viewer).driver.settings == iso.Settings()
