"""`iso.show`, the reader and the sample data."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tifffile
from napari.layers import Image, Labels, Points

import napari_isofmm as iso
from napari_isofmm.plugin.reader import get_reader
from napari_isofmm.report.figures.style import HIGHER, LOWER
from napari_isofmm.stacks import DiskStack
from tests.plugin.user import press, settle, states, visible


def test_layers_hold_the_results_at_the_scale_of_the_scans(viewer, analysis):
    assert iso.show(analysis, viewer) is viewer
    layers = {layer.name: layer for layer in viewer.layers}
    kinds = {
        "Gels": Image,
        "Mean gel": Image,
        "Contrast": Image,
        "Probability": Image,
        "Spots": Points,
        "Regions": Labels,
    }
    assert all(isinstance(layers[name], kind) for name, kind in kinds.items())
    np.testing.assert_array_equal(layers["Contrast"].data, analysis.contrast.mean)
    np.testing.assert_array_equal(layers["Probability"].data, analysis.regions.probability)
    np.testing.assert_array_equal(layers["Regions"].data, analysis.regions.labels)
    np.testing.assert_array_equal(layers["Spots"].data, analysis.spots.table[["row", "column"]])
    low, high = layers["Contrast"].contrast_limits
    assert low == -high < 0
    for layer in layers.values():
        np.testing.assert_allclose(layer.scale[-2:], 0.2)
        assert str(layer.units[-1]) == "millimeter"
        assert not isinstance(layer, Image) or layer.colorbar.visible
    assert visible(viewer) == ["Mean gel", "Regions", "Region numbers"]


def test_each_label_has_its_row_of_features_and_the_colour_of_its_direction(viewer, analysis):
    from matplotlib.colors import to_rgba

    labels = iso.show(analysis, viewer).layers["Regions"]
    assert set(analysis.regions.table["higher_in"]) == {"control", "treated"}
    for region in analysis.regions.table.itertuples():
        assert labels.features["fold_change"].iloc[region.region] == region.fold_change
        expected = to_rgba(HIGHER if region.higher_in == "treated" else LOWER)
        np.testing.assert_allclose(labels.get_color(region.region), expected, atol=0.01)


def test_showing_again_updates_renamed_layers_and_restores_deleted_ones(viewer, analysis):
    iso.show(analysis, viewer)
    count, labels = len(viewer.layers), viewer.layers["Regions"]
    labels.name = "my findings"
    viewer.layers.remove("Mean gel")
    cropped = analysis.update(rows=(10, 110), columns=(20, 150), fold_change=2)
    iso.show(cropped, viewer)
    assert len(viewer.layers) == count
    assert viewer.layers["my findings"] is labels
    assert viewer.layers.index("Mean gel") < viewer.layers.index(labels)
    np.testing.assert_array_equal(labels.data, cropped.regions.labels)
    np.testing.assert_allclose(labels.data_to_world((0, 0)), viewer.layers["Gels"].data_to_world((0, 10, 20))[1:])


def test_nothing_flagged_is_shown_like_any_result(viewer, analysis):
    iso.show(analysis, viewer)
    iso.show(analysis.update(fold_change=50), viewer)
    assert not viewer.layers["Regions"].data.any()
    assert len(viewer.layers["Region numbers"].data) == 0


def test_the_slider_names_the_gel_and_its_group(viewer, analysis):
    iso.show(analysis, viewer)
    assert viewer.dims.axis_labels[0] == "gel01 · control"
    viewer.dims.set_point(0, 19)
    assert viewer.dims.axis_labels[0] == "gel20 · treated"


def test_a_stack_on_disk_is_read_one_gel_at_a_time(viewer, analysis, open_panel):
    reads = []

    class Watched(DiskStack):
        def __getitem__(self, key):
            reads.append(super().__getitem__(key))
            return reads[-1]

    stack = Watched(analysis.aligned.images.shape, np.float32)
    stack[:] = analysis.aligned.images
    iso.show(replace(analysis, aligned=replace(analysis.aligned, images=stack)), viewer)
    panel = open_panel(viewer)
    for step in ("Align", "Load"):
        panel.go_to(step)
        viewer.dims.set_point(0, 7)
    assert viewer.layers["Gels"].data is stack
    assert viewer.layers["Gels"].get_value((7, 4, 4), world=True) == analysis.aligned.images[7, 20, 20]
    assert max(read.size for read in reads) == stack.size // len(stack)


def test_volumes_open_in_three_dimensions(viewer, open_panel):
    volumes = np.random.default_rng(0).normal(0, 0.3, (12, 14, 16, 18))
    volumes[6:, 4:9, 5:10, 6:11] += 3
    volumes[:, 0] = np.nan
    study = iso.Study(volumes, pd.DataFrame({"group": ["a"] * 6 + ["b"] * 6}), spacing=(3.0, 2.0, 2.0), unit="mm")
    iso.show(iso.analyze(study, delta=1), viewer)
    assert viewer.dims.ndisplay == 3
    assert not viewer.layers["Contrast"].data[0].any()  # missing voxels must not be drawn as a change
    assert viewer.layers["Regions"].data[6, 7, 8] == 1
    np.testing.assert_array_equal(viewer.layers["Regions"].scale, (3, 2, 2))
    open_panel(viewer).session.select(1)
    np.testing.assert_allclose(viewer.scene.camera.center, (18, 14, 16), atol=6)


def test_the_reader_leaves_ordinary_files_and_folders_alone(tmp_path, sheet):
    tifffile.imwrite(tmp_path / "cells.tif", np.zeros((8, 8), np.uint8))
    (tmp_path / "points.csv").write_text("index,axis-0,axis-1\n0,1,2\n", encoding="utf-8")
    for path in (tmp_path, tmp_path / "cells.tif", tmp_path / "points.csv", tmp_path / "absent.csv"):
        assert get_reader(str(path)) is None
    assert get_reader([str(sheet), str(sheet)]) is None


@pytest.mark.parametrize("as_folder", [False, True])
def test_a_sheet_or_its_folder_is_read_and_taken_up(viewer, panel, registered, sheet, analysis, as_folder):
    (layer,) = viewer.open(sheet.parent if as_folder else sheet, plugin="napari-isofmm")
    np.testing.assert_array_equal(layer.data, analysis.loaded.images)
    settle(panel)
    assert states(panel)["Load"] == "done"
    assert list(viewer.layers) == [layer]


def test_a_saved_analysis_is_read_without_doubling_layers(viewer, finished, registered, analysis, tmp_path):
    other = analysis.update(fold_change=2.5)
    other.save(tmp_path / "run.isofmm")
    count = len(viewer.layers)
    viewer.open(tmp_path / "run.isofmm", plugin="napari-isofmm")
    settle(finished)
    assert len(viewer.layers) == count
    assert "Regions" in viewer.layers
    assert finished.results.fold_change.value == 2.5
    np.testing.assert_array_equal(viewer.layers["Regions"].data, other.regions.labels)


def test_the_sample_leads_straight_to_the_planted_changes(viewer, open_panel, registered, small_sample):
    viewer.open_sample("napari-isofmm", "simulated_study")
    panel = open_panel(viewer)
    press(panel, panel.run_all_button)
    planted = small_sample.proteins.query("abs(log2_fold) > 1.2 and not hidden")
    labels = viewer.layers["Regions"].data
    assert (labels[tuple(planted[["row", "column"]].round().to_numpy(int).T)] > 0).mean() > 0.7


def test_the_manifest_is_valid_and_leads_with_the_workbench(registered):
    registered.validate_imports()
    assert registered.contributions.widgets[0].display_name == "Workbench"
    in_menus = {item.command.split(".")[1] for items in registered.contributions.menus.values() for item in items}
    assert in_menus == {"load", "align", "prepare", "spots", "model", "results", "export"}


def test_the_dock_opens_without_compiling_or_importing_matplotlib(own_settings, monkeypatch):
    monkeypatch.setenv("NAPARI_CONFIG", str(own_settings / "napari.yaml"))
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    code = """
import gc, sys
from napari.components import ViewerModel
from napari_isofmm.plugin.dock.workbench import Workbench
panel = Workbench(ViewerModel()).panel
for step in panel.pages:
    panel.go_to(step)
kernels = [each for each in gc.get_objects() if type(each).__name__ == "CPUDispatcher"]
assert any(each.py_func.__module__.startswith("napari_isofmm") for each in kernels)
assert not [each for each in kernels if each.signatures]
assert "matplotlib.figure" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
