"""The workbench in a real napari window, with the mouse, from loading to export."""

import runpy

import numba
import numpy as np
import pandas as pd
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QFileDialog, QScrollArea

import napari_isofmm as iso
from napari_isofmm.cli import main
from napari_isofmm.plugin.dock.menus import open_workbench
from tests.plugin.user import open_step, pause, pick, press, settle, states, stroke, wait_until

TABLES = ("regions.csv", "spots.csv", "pick_list.csv", "quality.csv")


def answer_dialogs_with(monkeypatch, path):
    for name in ("getOpenFileName", "getSaveFileName"):
        monkeypatch.setattr(QFileDialog, name, lambda *_, **__: (str(path), ""))


def assert_same_tables(one, other):
    for name in TABLES:
        assert (one / name).read_bytes() == (other / name).read_bytes(), name


def test_from_the_sheet_to_the_export(window_viewer, small_sheet, tmp_path, monkeypatch):
    assert numba.config.THREADING_LAYER == "workqueue"
    viewer = window_viewer
    panel = viewer.window.add_plugin_dock_widget("napari-isofmm", "Workbench")[1].panel
    pause(50)
    answer_dialogs_with(monkeypatch, small_sheet)
    press(panel, panel.load.sheet_button)

    tools = open_step(panel, "Prepare").tools
    press(panel, tools.tool.buttons["Crop"])
    stroke(viewer, viewer.layers["Crop"], (3.5, 5.5), (30, 40), (61.5, 77.5))
    settle(panel)
    press(panel, tools.tool.buttons["Exclude an area"])
    stroke(viewer, viewer.layers["Excluded"], (8, 8), (8, 16), (12, 18), (16, 16), (16, 8), (12, 7))
    settle(panel)
    assert (panel.driver.settings.rows, panel.driver.settings.columns) == ((4, 62), (6, 78))
    press(panel, panel.run_all_button)
    assert panel.page is panel.results
    assert not panel.session.analysis.study.mask[12 - 4, 12 - 6]

    page, spots = open_step(panel, "Spots"), viewer.layers["Spots"]
    first, count = spots.data[0].copy(), len(spots.data)
    press(panel, page.tool.buttons["Add"])
    stroke(viewer, spots, (50, 35))
    settle(panel)
    press(panel, page.tool.buttons["Move"])
    stroke(viewer, spots, first, first + 1, first + 3, first + 4)
    settle(panel)
    moved = page.table.frame[["row", "column"]].to_numpy()
    assert len(moved) == count + 1 and tuple(moved[-1]) == (50, 35)
    assert 2 <= (moved[0] - first).min() <= 4

    page = open_step(panel, "Results")
    page.fdr.value = 0.05
    settle(panel)
    second = panel.session.analysis.regions.table.iloc[1]
    zoom = viewer.scene.camera.zoom
    stroke(viewer, viewer.layers["Regions"], (second["row"], second["column"]))
    assert page.table.chosen == 1
    assert viewer.scene.camera.zoom != zoom

    pick(panel, open_step(panel, "Export").gel, "gel03.tif")
    assert panel.export.destination.value == small_sheet.parent / "results"
    panel.export.destination.value = tmp_path / "dock"
    press(panel, panel.step_button)
    assert set(states(panel).values()) == {"done"}, panel.bar.message.text()
    assert set(pd.read_csv(tmp_path / "dock" / "pick_list.csv")["gel"]) == {"gel03.tif"}
    runpy.run_path(str(tmp_path / "dock" / "repeat.py"))
    assert_same_tables(tmp_path / "dock", tmp_path / "dock" / "repeated")
    main(
        [
            "run",
            str(small_sheet),
            "--settings",
            str(tmp_path / "dock" / "settings.json"),
            "--out",
            str(tmp_path / "cli"),
        ]
    )
    assert_same_tables(tmp_path / "dock", tmp_path / "cli")

    answer_dialogs_with(monkeypatch, tmp_path / "kept")
    press(panel, panel.save_button)
    assert iso.open_analysis(tmp_path / "kept.isofmm").settings == panel.driver.settings


def test_a_drop_opens_the_dock_and_every_step_fits_a_small_screen(window_viewer, analysis, tmp_path):
    from napari._app_model import get_app_model

    viewer = window_viewer
    viewer.window.resize(1366, 700)  # what a title bar and a task bar leave of 768
    analysis.save(tmp_path / "run.isofmm")
    QTimer.singleShot(0, lambda: viewer.open(tmp_path / "run.isofmm", plugin=None))
    wait_until(lambda: viewer.window.dock_widgets)
    panel = open_workbench(viewer)
    settle(panel)
    np.testing.assert_array_equal(viewer.layers["Regions"].data, analysis.regions.labels)
    for title, page in panel.pages.items():
        get_app_model().commands.execute_command(f"napari-isofmm.{title.lower()}").result()
        settle(panel)
        assert panel.page is page
        scroller = next(each for each in panel.findChildren(QScrollArea) if each.widget() is page)
        assert page.minimumSizeHint().width() <= scroller.viewport().width(), title
        assert page.height() <= scroller.viewport().height(), title
    assert viewer.window.geometry()[2:] == (1366, 700)
    assert panel.width() < 1366 / 3


def test_the_plugins_menu_finds_the_dock_that_a_reader_opened(window_viewer):
    from napari._app_model import get_app_model

    open_workbench(window_viewer)
    get_app_model().commands.execute_command("napari-isofmm.workbench").result()
    assert len(window_viewer.window.dock_widgets) == 1
