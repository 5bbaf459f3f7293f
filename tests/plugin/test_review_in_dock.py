import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from qtpy.QtCore import QEvent, QPoint, Qt
from qtpy.QtGui import QFocusEvent, QShortcut
from qtpy.QtWidgets import QApplication

import napari_isofmm as iso
from napari_isofmm.analysis.review.changes import change_of
from napari_isofmm.analysis.review.places import spot_seen_at
from napari_isofmm.plugin.dock import saving
from napari_isofmm.plugin.layers.captions import current_gel
from napari_isofmm.plugin.views.findings import for_display
from napari_isofmm.plugin.views.tables import FrameTable
from napari_isofmm.report.figures import region_figures, study_figures
from napari_isofmm.report.figures.targets import target_at
from tests.plugin.user import load, open_step, pause, pick, press, settle, type_line


def keys(page, letters):
    shortcuts = {each.key().toString(): each for each in page.findChildren(QShortcut)}
    for letter in letters:
        shortcuts[letter].activated.emit()


def test_from_verdicts_to_identified_proteins(finished, viewer, analysis, questions, tmp_path):
    panel, results, count = finished, finished.results, len(analysis.regions)
    keys(results, "AR")  # the second comes before the table has followed the first
    type_line(panel, results.verdicts.lines["comment"], "faint")
    quiet = analysis.protein_tests.table.nlargest(1, "p_value").iloc[0]
    results.selection._on_click(viewer.layers["Regions"], quiet[["row", "column"]].to_numpy(float) + 0.4, 3)
    assert f"p = {quiet['p_value']:.2g}" in results.verdicts.remark.text()
    keys(results, "A")
    settle(panel, plots=False)
    by_script = analysis.review(1, "accepted").review(2, "rejected").review(3, comment="faint")
    by_script = by_script.add_pick(quiet[["row", "column"]])
    pd.testing.assert_frame_equal(panel.driver.analysis.findings, by_script.findings)
    assert results.table.chosen == count and "1 accepted, 1 rejected, 1 added" in results.summary.text()

    export = open_step(panel, "Export")
    cuts = viewer.layers["Cuts"]
    assert cuts.size[0] == pytest.approx(1.5 / 0.2)
    target = cuts.data[0] + (2, -3)
    cuts.data = np.vstack([target, cuts.data[1:]])
    settle(panel, plots=False)
    export.destination.value = tmp_path
    press(panel, panel.step_button)
    picks = pd.read_csv(tmp_path / "pick_list.csv")
    assert picks["pick"].tolist() == [1, *range(3, count + 2)]
    assert picks.loc[0, ["scan_row", "scan_column"]].tolist() == pytest.approx(target.tolist())
    assert (tmp_path / "pick_map.pdf").read_bytes().startswith(b"%PDF")
    assert not panel.session.has_unsaved_edits and not questions.asked

    picks.assign(identification=["{Actin}", *[""] * (len(picks) - 1)]).to_csv(tmp_path / "pick_list.csv", index=False)
    export.picks.import_identifications(tmp_path / "pick_list.csv")
    settle(panel, plots=False)
    questions.answer = saving.Answer.Cancel
    press(panel, panel.step_button)
    assert questions.asked == ["Earlier results"] and not (tmp_path / "set-aside").exists()

    panel.step_button.setFocus()
    open_step(panel, "Results").fold_change.value = 50
    assert panel.window().focusWidget() is results.table  # the keys work without a click
    settle(panel, plots=False)
    assert results.table.frame["pick"].tolist() == [1, 2, 3, count + 1]
    assert viewer.layers["Proteins"].text.values[0].strip() == "{Actin}"


def test_each_comparison_can_be_shown_without_an_edit(open_panel, viewer, small):
    both = small.update(contrast=["treated - control", "control - treated"])
    panel = open_panel(iso.show(both, viewer))
    settle(panel, plots=False)
    pick(panel, panel.results.comparison, panel.results.comparison.native.itemText(1))
    np.testing.assert_allclose(viewer.layers["Contrast"].data, -small.contrast.mean, atol=1e-6)
    assert panel.driver.analysis is both


def test_a_dot_shows_a_gels_amount_and_a_click_goes_to_that_gel(small_finished, viewer, small, qtbot):
    settle(small_finished)
    plot, gel = small_finished.results.plots["subject_values"], 7
    amount = small.proteins.amounts[gel, small.regions.table["protein"][0] - 1]
    axes = plot.figure.axes[0]
    [dot] = [point for point in axes.collections[0].get_offsets() if point[1] == amount]
    x, y = axes.transData.transform(dot) * plot.width() / plot.figure.bbox.width
    qtbot.mouseClick(plot, Qt.MouseButton.LeftButton, pos=QPoint(round(x), round(plot.height() - y)))
    animals = small.study.samples["animal"]
    assert animals[current_gel(viewer)] == animals[gel] and small_finished.results.view.value == "Gels"


def test_tiles_and_principal_components_name_their_gels(small):
    region_figures.montage(figure := Figure(), small, 1)
    axes = figure.axes[0]
    for label in (text for text in axes.texts if text.get_text().startswith("gel")):
        inside = axes.transData.transform(np.add(label.get_position(), 2))
        assert target_at(axes, *inside).gels == (f"{label.get_text()}.tif",)
    study_figures.pca(figure := Figure(), small)
    axes = figure.axes[0]
    dots = np.concatenate([each.get_offsets() for each in axes.collections])
    assert [target_at(axes, *axes.transData.transform(dot)).gels[0] for dot in dots] == small.study.names


def test_the_table_says_why_a_t_test_does_not_agree(small):
    spots = pd.DataFrame({"region": [1], "significant": False, "q_value": 0.004, "fold_change": 1.41})
    shown = for_display(replace(small, spot_tests=replace(small.spot_tests, table=spots)))
    assert shown["t_test"][0] == "significant, but 1.41-fold"


def test_a_study_without_findings_can_still_be_picked(open_panel, viewer, small):
    panel = open_panel(iso.show(small.update(fold_change=50), viewer))
    assert open_step(panel, "Export").picks.table.frame.empty
    open_step(panel, "Results").selection.point_at((30, 40))
    keys(panel.results, "A")
    settle(panel, plots=False)
    assert open_step(panel, "Export").picks.table.frame["well"].tolist() == ["A1"]
    press(panel, panel.undo_button)
    assert not len(viewer.layers["Cuts"].data)


def test_a_click_means_the_spot_that_shows_and_not_a_faint_one_nearer_by(small):
    table = pd.DataFrame({"row": [20.0, 25], "column": 20.0, "sd_row": 3.0, "sd_column": 3.0})
    pair = replace(small, proteins=replace(small.proteins, table=table, levels=np.array([12.0, 8])))
    for row, reach, meant in ((24, 10, [20]), (23, 1, [20]), (25, 2, [25]), (40, 10, [])):
        assert spot_seen_at(pair, np.array([row, 20]), reach)[:, 0].tolist() == meant


@pytest.mark.parametrize(
    ("region", "low", "text"),
    [
        (0, 1, "at least 4.00-fold (over 2.0)"),
        (0, -1, "4.00-fold (over 0.5)"),
        (1, -1, "at least 4.00-fold (over 0.5)"),
    ],
)
def test_an_unflagged_change_that_may_be_none_is_no_lower_bound(region, low, text):
    finding = {"protein_log2_fold": 2, "protein_low": low, "protein_high": np.inf, "at_least": True, "fold_change": 4}
    assert str(change_of(finding | {"region": region})) == text


def test_typing_replaces_the_text_of_a_number_box(small_finished, qtbot):
    page = open_step(small_finished, "Export")
    for box in (page.pixel.native, page.cutter.native):  # one shows words, the other all its decimals
        assert box.lineEdit().width() > box.fontMetrics().horizontalAdvance(box.text())
        if box is page.cutter.native:
            QApplication.sendEvent(box, QFocusEvent(QEvent.Type.FocusIn, Qt.FocusReason.MouseFocusReason))
        box.lineEdit().setCursorPosition(3)
        pause(1)
        qtbot.keyClicks(box, "0.3")
        qtbot.keyClick(box, Qt.Key.Key_Return)
        settle(small_finished, plots=False)
    assert (small_finished.driver.settings.pixel_mm, small_finished.driver.settings.cutter_mm) == (0.3, 0.3)


def test_another_study_starts_at_its_first_finding_and_any_click_arms_the_keys(small_finished, viewer, small, qtbot):
    results = small_finished.results
    results.selection.point_at((2, 2))
    iso.show(small.update(fdr=0.2), viewer)
    settle(small_finished, plots=False)
    assert results.table.chosen == 0 and results.selection.pointed is None
    small_finished.save_button.setFocus()
    window = results.window()
    qtbot.mouseClick(window.windowHandle(), Qt.MouseButton.LeftButton, pos=results.summary.mapTo(window, QPoint(5, 5)))
    assert window.focusWidget() is results.table


def test_a_short_entry_far_down_a_table_is_not_cut(qtbot):
    qtbot.addWidget(table := FrameTable())
    table.set_frame(pd.DataFrame({"a": ["1–2"] * 300 + ["over 10.8"], "b": 0}))
    assert table.columnWidth(0) > table.fontMetrics().horizontalAdvance("over 10.8")


def test_opening_another_study_waits_for_an_export(small_finished, small_sheet, tmp_path, monkeypatch):
    def slow_export(analysis, folder, *, figures, progress):
        time.sleep(0.2)
        progress.check()
        folder.mkdir()
        return [folder]

    monkeypatch.setattr("napari_isofmm.report.export.export", slow_export)
    page = small_finished.export
    page.destination.value = tmp_path / "results"
    page.export()
    load(small_finished, small_sheet)
    assert page.folder == tmp_path / "results" and page.folder.is_dir()
    assert small_finished.driver.analysis.regions is None
