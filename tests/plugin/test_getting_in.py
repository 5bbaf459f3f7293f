"""From a folder of scans to a sheet: typing, file names, mirroring, turning, cropping and landmarks."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLineEdit

import napari_isofmm as iso
from napari_isofmm.analysis.analysis import begin
from napari_isofmm.analysis.pipeline import advance
from napari_isofmm.plugin.editors.loading.name_parts import likeliest, shared_parts
from napari_isofmm.plugin.layers.captions import go_to_gel
from napari_isofmm.plugin.views.tables import FrameTable
from napari_isofmm.report.figures.names import elide_shared, short_names
from tests.plugin.user import load, open_step, press, settle, type_cells


@pytest.fixture
def bare_folder(small_sheet, small, tmp_path):
    """The small study without a sheet, under long names that tell each gel's group and animal."""
    folder = tmp_path / "scans"
    folder.mkdir()
    for number, gel in enumerate(small.loaded.samples.itertuples()):
        name = f"2024-03-11_liver_{gel.group}_{gel.animal}_rep{number % 2 + 1}_600dpi.tif"
        shutil.copy(small_sheet.with_name(gel.file), folder / name)
    return folder


def headings(sheet):
    return [sheet.horizontalHeaderItem(section).text() for section in range(sheet.columnCount())]


def test_file_names_give_the_groups_and_subjects_in_one_click(panel, bare_folder, small):
    load(panel, bare_folder)
    assert panel.load.names_button.isVisible() and panel.load.sheet.item(0, 0).text() == "…control_mouse01_rep1…"
    panel.load.sheet.names_menu.actions()[0].trigger()
    filled = panel.driver.settings.samples
    assert (filled["group"], filled["subject"]) == tuple(map(tuple, small.loaded.samples[["group", "animal"]].T.values))
    assert "Subjects: control, treated" not in [action.text() for action in panel.load.sheet.names_menu.actions()]


@pytest.mark.parametrize(
    ("names", "groups", "subjects"),
    [
        ("wt1 wt2 wt3 ko1 ko2 ko3", "wt wt wt ko ko ko", None),
        ("ctl_1_a ctl_1_b ctl_2_a ctl_2_b hs_3_a hs_3_b hs_4_a hs_4_b", "ctl " * 4 + "hs " * 4, "1 1 2 2 3 3 4 4"),
        ("patient1-pre patient1-post patient2-pre patient2-post patient3-pre patient3-post", "pre post " * 3, "patient1 patient1 patient2 patient2 patient3 patient3"),  # noqa: E501
        ("old/1 old/2 young/1 young/2", "old old young young", None),
        ("rep1_0.5 rep2_0.5 rep1_2.5 rep2_2.5", "0.5 0.5 2.5 2.5", None),
        ("gel01 gel02 gel03 gel04", None, None),
    ],
)  # fmt: skip
def test_the_likeliest_reading_of_names(names, groups, subjects):
    guessed = likeliest(shared_parts([f"{name}.tif" for name in names.split()]))
    assert guessed == tuple(text and tuple(text.split()) for text in (groups, subjects))


@pytest.mark.parametrize(
    ("names", "short"),
    [
        (["scans/gel01.tif", "scans/gel02.tif"], ["gel01", "gel02"]),
        (["old/1.tif", "young/1.tif"], ["old/1", "young/1"]),
        (["liver_study_2024_101.tif", "liver_study_2024_102.tif"], ["…101", "…102"]),
        (["MouseLiverProteomeGelNo101.tif", "MouseLiverProteomeGelNo102.tif"], ["…101", "…102"]),
        (["heart_dose_10.25_scan.tif", "heart_dose_10.5_scan.tif"], ["…10.25…", "…10.5…"]),
        (["typhoon_wild_type_1_final.tif", "typhoon_ko_2_final.tif"], ["…wild_type_1…", "…ko_2…"]),
    ],
)
def test_short_names_keep_what_differs_and_whole_numbers(names, short):
    assert short_names(names) == short


def test_names_that_differ_never_become_alike():
    random = np.random.default_rng(0)
    for _ in range(300):
        words = ["a_long_word", "1", "12", "_", "b", ".", "…"]
        names = ["".join(random.choice(words, random.integers(1, 6))) for _ in range(3)]
        assert len(set(elide_shared(names))) == len(set(short_names(names))) == len(set(names))


def test_no_number_is_cut_short_however_far_down(qtbot):
    qtbot.addWidget(table := FrameTable())
    for count in (9, 12_000):
        table.set_frame(pd.DataFrame({"spot": np.arange(count), "remark": ""}), {"spot": ("#", "")})
        assert table.columnWidth(0) >= table.sizeHintForIndex(table.model().index(count - 1, 0)).width()


def test_enter_moves_down_and_the_subject_column_outlasts_the_dock(qtbot, panel, open_panel, viewer, bare_folder):
    load(panel, bare_folder)
    sheet = panel.load.sheet
    sheet.setCurrentCell(0, 1)
    for letter in "ab":
        qtbot.keyClick(sheet, letter)
        qtbot.keyClick(next(line for line in sheet.findChildren(QLineEdit) if line.isVisible()), Qt.Key.Key_Return)
        settle(panel, plots=False)
    qtbot.keyClick(sheet, Qt.Key.Key_Return)
    assert panel.driver.settings.samples["group"][:3] == ("a", "b", None) and sheet.currentRow() == 3
    assert headings(open_panel(viewer).load.sheet) == ["file", "group", "subject"]


def test_any_series_of_mirrors_and_turns_moves_the_scan_so(panel, viewer, small_sheet, small):
    load(panel, small_sheet)
    go_to_gel(viewer, 2)
    expected, tools = small.loaded.images[2], panel.load.tools
    for step in "MTMTTMT":
        press(panel, tools.mirror if step == "M" else tools.turn)
        expected = expected[:, ::-1] if step == "M" else np.rot90(expected, -1)
        np.testing.assert_array_equal(viewer.layers["Gels"].data[2][tuple(map(slice, expected.shape))], expected)
    again = advance(begin(panel.session.analysis.source, panel.driver.settings), "load").loaded  # as a script would
    np.testing.assert_array_equal(again.images, panel.session.analysis.loaded.images)
    press(panel, tools.reset)
    assert panel.driver.settings == iso.Settings() and panel.session.analysis.source == str(small_sheet)


def test_a_flip_column_takes_typing_and_refuses_nonsense(panel, small_sheet, small):
    load(panel, small_sheet)
    panel.driver.change(reference="gel01.tif", landmarks=dict.fromkeys(["gel02.tif", "gel03.tif"], (((1, 2), (3, 4)),)))
    panel.load.sheet.add_column("Flip")
    type_cells(panel, [1], 3, "sideways")
    assert "'sideways' is not understood" in panel.bar.message.text() and not panel.load.sheet.item(1, 3).text()
    type_cells(panel, [1], 3, "vertical")
    np.testing.assert_array_equal(panel.session.analysis.loaded.images[1], small.loaded.images[1][::-1])
    assert list(panel.driver.settings.landmarks) == ["gel03.tif"] and "was cleared" in panel.bar.message.text()
    with pytest.raises(iso.InputError, match="how files are read"):
        panel.load.sheet.add_column("page")


def test_a_crop_follows_its_scan_through_a_turn_and_leads_back_to_the_file(panel, viewer, small_sheet, small):
    load(panel, small_sheet)
    go_to_gel(viewer, 2)
    press(panel, panel.load.tools.crop)
    viewer.layers["Part to keep"].add_rectangles(np.array([[9.5, 19.5], [49.5, 69.5]]))
    settle(panel, plots=False)
    assert panel.driver.settings.samples["scan_crop"][1:3] == (None, "x 20-70, y 10-50")
    press(panel, panel.load.tools.turn)
    loaded = panel.session.analysis.loaded
    np.testing.assert_array_equal(loaded.images[2][:50, :40], np.rot90(small.loaded.images[2][10:50, 20:70], -1))
    assert np.isfinite(loaded.images[2]).sum() == 40 * 50
    np.testing.assert_allclose(loaded.to_scan(2, [(0, 0)]), [(49, 20)])
    np.testing.assert_array_equal(loaded.images[3], small.loaded.images[3])
    type_cells(panel, [2], headings(panel.load.sheet).index("scan_crop"), "x 900-950, y 0-10")
    assert "not a part of that scan" in panel.bar.message.text() and panel.session.analysis.loaded is loaded


def test_landmarks_on_the_warped_gel_are_kept_as_on_the_scan_and_are_joined_and_numbered(open_panel, viewer, small):
    alignment = small.aligned.alignment
    columns = np.linspace(0, 79, alignment.nodes.shape[-1])
    nodes = np.zeros_like(alignment.nodes)
    nodes[:, 0], nodes[:, 1] = 3, 79 - 2 * columns  # three rows down, and mirrored
    warped = replace(small, aligned=replace(small.aligned, alignment=replace(alignment, nodes=nodes)))
    panel = open_panel(iso.show(warped, viewer))
    page = open_step(panel, "Align")
    page.place.click()
    gel, clicks = int(viewer.dims.point[0]), [(20, 20), (21, 22), (40, 60), (41, 63)]
    for click in clicks:
        viewer.layers["Landmarks"].add((gel, *click))
        settle(panel, plots=False)
        assert page.view.value == "After" and viewer.layers.selection.active.mode == "add"
    on_scan = (((20, 20), (24, 57)), ((40, 60), (44, 16)))
    assert panel.driver.settings.landmarks == {small.loaded.names[gel]: on_scan}
    assert list(viewer.layers["Landmarks"].text.values) == ["1", "1", "2", "2"]
    assert viewer.layers["Landmark pairs"].data[:, 1, 1:].tolist() == [[1, 2], [1, 3]]
    for view, shown in (("Before", np.reshape(on_scan, (4, 2))), ("After", clicks)):
        press(panel, page.view.buttons[view])
        np.testing.assert_allclose(viewer.layers["Landmarks"].data[:, 1:], shown, atol=0.05)
    press(panel, panel.undo_button)
    assert len(viewer.layers["Landmarks"].data) == 2
