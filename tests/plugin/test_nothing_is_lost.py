"""Undo, the question about unsaved edits, and recovery after a crash."""

import pytest
from napari.components import ViewerModel
from qtpy.QtWidgets import QFileDialog, QMainWindow

import napari_isofmm as iso
from napari_isofmm.plugin.dock.saving import Answer
from napari_isofmm.plugin.dock.workbench import Workbench
from tests.plugin.user import load, open_step, pick, press, settle, type_cells


class WindowThatAlsoAsks(QMainWindow):
    is_confirmed = False

    def closeEvent(self, event):
        event.setAccepted(self.is_confirmed)


def unsaved_files(own_settings):
    return list((own_settings / "isofmm-unsaved").glob("*.json"))


def test_undo_and_redo_go_one_edit_at_a_time_through_every_step(small_finished, viewer, small):
    panel, seen = small_finished, [small.settings]
    assert not panel.undo_button.isEnabled()
    open_step(panel, "Spots")
    for edit in (
        lambda: viewer.layers["Spots"].add((30, 30)),
        lambda: viewer.layers["Spots"].add((40, 50)),
        lambda: panel.driver.change(contrast="control - treated"),
        lambda: type_cells(panel, range(6), 1, "before"),  # which also drops the contrast
        lambda: pick(panel, panel.load.polarity, "Bright on dark"),  # which reads the files again
    ):
        edit()
        settle(panel, plots=False)
        seen.append(panel.driver.settings)
    assert seen[4].contrast is None and not panel.session.analysis.loaded.scans[0].inverted
    for expected in seen[-2::-1]:
        press(panel, panel.undo_button)
        assert panel.driver.settings == expected
    assert panel.session.analysis.loaded.scans[0].inverted and panel.load.sheet.item(0, 1).text() == "control"
    assert not panel.undo_button.isEnabled() and not panel.session.has_unsaved_edits
    press(panel, panel.redo_button)
    assert panel.driver.settings == seen[1]
    panel.driver.change(seed=1)
    assert not panel.redo_button.isVisible()


def test_undo_reaches_the_canvas(small_finished, viewer, small):
    open_step(small_finished, "Spots")
    viewer.layers["Spots"].add((30, 30))
    small_finished.undo()  # before the edit was even passed on
    settle(small_finished, plots=False)
    assert len(viewer.layers["Spots"].data) == len(small.spots.table)
    press(small_finished, small_finished.redo_button)
    assert viewer.layers["Spots"].data[-1].tolist() == [30, 30]


@pytest.mark.parametrize("way", ["sheet", "reader", "sample"])
def test_another_study_asks_first(small_finished, viewer, small_sheet, questions, registered, small_sample, way):
    panel = small_finished

    def open_another():
        if way == "sheet":
            panel.load.open(small_sheet)
        elif way == "reader":
            viewer.open(small_sheet, plugin="napari-isofmm")
        else:
            viewer.open_sample("napari-isofmm", "simulated_study")
        settle(panel, plots=False)

    panel.driver.change(pick_gel="gel02.tif")
    settle(panel, plots=False)
    edited, names = panel.session.analysis, [layer.name for layer in viewer.layers]
    questions.answer = Answer.Cancel
    open_another()
    assert panel.session.analysis is edited and [layer.name for layer in viewer.layers] == names
    questions.answer = Answer.Discard
    open_another()
    assert panel.driver.settings.pick_gel is None and not panel.load.lost_edits.isVisible()
    panel.driver.change(fdr=0.02)  # a habit, which is remembered anyway
    open_another()
    assert len(questions.asked) == 2


def test_saving_when_asked_must_succeed_before_the_study_goes(
    small_finished, small_sheet, questions, monkeypatch, tmp_path, own_settings
):
    panel, questions.answer = small_finished, Answer.Save
    panel.driver.change(pick_gel="gel02.tif")
    for path, is_saved in (("", False), (tmp_path / "absent" / "a", False), (tmp_path / "kept", True)):
        monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_, path=path: (str(path), ""))
        load(panel, small_sheet)
        assert (panel.driver.settings.pick_gel is None) == is_saved
        assert bool(unsaved_files(own_settings)) != is_saved
    assert "The analysis was not saved" in questions.asked
    assert iso.open_analysis(tmp_path / "kept.isofmm").settings.pick_gel == "gel02.tif"


def test_the_window_asks_before_it_closes_even_without_the_dock(qtbot, viewer, small, questions, own_settings):
    window, workbench = WindowThatAlsoAsks(), Workbench(iso.show(small, viewer))
    qtbot.addWidget(window)
    window.setCentralWidget(workbench.native)
    window.show()
    workbench.panel.driver.change(pick_gel="gel02.tif")
    workbench.native.setParent(None)  # as napari closes a dock
    questions.answer = Answer.Cancel
    assert not window.close() and unsaved_files(own_settings)
    questions.answer = Answer.Discard
    assert not window.close() and unsaved_files(own_settings)
    window.is_confirmed = True
    assert window.close() and not unsaved_files(own_settings)


@pytest.mark.parametrize("start", ["sheet", "saved", "memory"])
def test_edits_are_recovered_after_a_crash(panel, open_panel, small_sheet, small, small_sample, tmp_path, start):
    if start == "memory":
        press(panel, panel.load.demo_button)
    elif start == "saved":
        small.save(tmp_path / "run.isofmm")
        load(panel, tmp_path / "run.isofmm")
    else:
        load(panel, small_sheet)
        panel.load.sheet.write({(0, "scan_crop"): "x 0-40, y 0-40"})
        settle(panel, plots=False)
        panel.save(tmp_path / "cropped.isofmm")  # which the edits below outdate
        press(panel, panel.load.tools.reset)
        press(panel, panel.load.tools.mirror)
    type_cells(panel, range(6), 1, "before")
    panel.driver.change(reference="gel01.tif", landmarks={"gel02.tif": [[(1, 2), (3, 4)]]}, rows=(4, 60))

    later = open_panel(ViewerModel())  # the first was never closed
    if start == "memory":
        assert not later.load.lost_edits.isVisible()
        press(later, later.load.demo_button)
    press(later, later.load.lost_edits.recover)
    assert later.driver.settings == panel.driver.settings and later.session.has_unsaved_edits
    assert later.session.analysis.loaded.scans == panel.session.analysis.loaded.scans
    assert not later.load.lost_edits.isVisible()


def test_lost_edits_can_be_discarded_and_damaged_ones_are_ignored(panel, open_panel, small_sheet, own_settings):
    load(panel, small_sheet)
    panel.driver.change(pick_gel="gel02.tif")
    (kept,) = unsaved_files(own_settings)
    for number, text in enumerate(["{", "[]", kept.read_text().replace("pick_gel", "of_a_later_version")]):
        kept.with_name(f"{number}.json").write_text(text)
    later = open_panel(ViewerModel())
    assert "samples.csv" in later.load.lost_edits.text.text()
    press(later, later.load.lost_edits.discard)
    assert not kept.exists() and not later.load.lost_edits.isVisible()
