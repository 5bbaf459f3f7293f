"""The layer of flaws follows the slider, and strokes on it become settings."""

from dataclasses import replace

import numpy as np
import pytest
from qtpy.QtWidgets import QMessageBox

import napari_isofmm as iso
from napari_isofmm.gels.cleaning.record import Flaw, from_runs
from napari_isofmm.plugin.dock.menus import open_workbench
from napari_isofmm.plugin.editors.drawing.cropping import CropTools
from napari_isofmm.plugin.layers.captions import go_to_gel
from napari_isofmm.plugin.layers.marks import PAINTED, RESTORED
from napari_isofmm.stacks import DiskStack
from tests.plugin.user import open_step, pick, press, settle, states, stroke, visible
from tests.troubled import with_flaws, with_uncertainty

LAYER = "Left out or repaired"
SHAPE = (128, 160)
BLOT = np.s_[24:34, 46:66]  # in the whole frame, on the gel that `cleaned` has at position 2


@pytest.fixture(scope="module")
def cleaned(analysis):
    """Cropped and without the first gel, so that neither pixels nor gels are numbered as on the canvas."""
    return with_flaws(analysis.update(rows=(4, 124), columns=(6, 156), leave_out=["gel01.tif"]))


@pytest.fixture
def preparing(open_panel, viewer, cleaned, monkeypatch):
    monkeypatch.setattr(CropTools, "present", lambda _: None)  # slow to compile
    panel = open_panel(iso.show(cleaned, viewer))
    open_step(panel, "Prepare")
    go_to_gel(viewer, 2)
    return panel


def use(panel, tool, box):
    """Choose a tool, and cover a box with it."""
    if panel.prepare.painting.tool.value != tool:
        press(panel, panel.prepare.painting.tool.buttons[tool])
    layer = panel.viewer.layers[LAYER]
    assert panel.viewer.layers.selection.active is layer
    label = {"paint": layer.selected_label, "erase": 0}[layer.mode]
    layer.data_setitem(np.nonzero(inside(box)), label)
    settle(panel, plots=False)


def inside(box):
    pixels = np.zeros(SHAPE, bool)
    pixels[box] = True
    return pixels


def edits(panel, name, gel="gel03.tif"):
    return from_runs(getattr(panel.driver.settings, name).get(gel, ()), SHAPE, (0, 0))


def test_the_layer_shows_the_flaws_of_the_gel_under_the_slider(preparing, viewer):
    layer, legend = viewer.layers[LAYER], preparing.prepare.painting.legend
    assert visible(viewer) == ["Gels", LAYER]
    np.testing.assert_array_equal(layer.data, inside(BLOT) * Flaw.BLEMISH)
    assert [mark for mark, entry in legend.entries.items() if entry.property("tone") == "plain"] == [Flaw.BLEMISH]
    assert "the other gels lack" in str(layer.get_status((25, 50)))
    for gel, marks in ((3, {0, Flaw.SPECK}), (0, {0})):
        go_to_gel(viewer, gel)
        assert set(np.unique(layer.data)) == marks
    settle(preparing, plots=False)
    assert states(preparing)["Results"] == "done"  # looking is no edit
    press(preparing, preparing.prepare.view.buttons["As scanned"])
    assert visible(viewer) == ["Gels"]


def test_strokes_become_settings_and_the_flaws_stay_in_sight(preparing, viewer):
    use(preparing, "Paint out", np.s_[0:10, 100:110])
    use(preparing, "Restore", np.s_[0:28, 40:105])
    np.testing.assert_array_equal(edits(preparing, "painted"), inside(np.s_[0:10, 105:110]))
    np.testing.assert_array_equal(edits(preparing, "restored"), inside(np.s_[24:28, 46:66]))
    assert states(preparing)["Prepare"] == "stale"
    go_to_gel(viewer, 5)
    go_to_gel(viewer, 2)
    data = viewer.layers[LAYER].data
    assert (data[5, 107], data[25, 50], data[30, 50]) == (PAINTED, RESTORED, Flaw.BLEMISH)
    press(preparing, preparing.prepare.painting.clear)
    assert not preparing.driver.settings.painted and not preparing.driver.settings.restored
    np.testing.assert_array_equal(data, inside(BLOT) * Flaw.BLEMISH)


@pytest.mark.parametrize(("tool", "setting"), [("Paint out", "painted"), ("Restore", "restored")])
def test_undo_and_redo_reach_the_settings_but_never_another_gel(preparing, viewer, tool, setting):
    layer = viewer.layers[LAYER]
    use(preparing, tool, BLOT)
    layer.undo()
    settle(preparing, plots=False)
    assert not preparing.driver.settings.painted and not preparing.driver.settings.restored
    layer.redo()
    settle(preparing, plots=False)
    go_to_gel(viewer, 3)
    layer.undo()
    settle(preparing, plots=False)
    assert [*preparing.driver.settings.painted, *preparing.driver.settings.restored] == ["gel03.tif"]
    np.testing.assert_array_equal(edits(preparing, setting), inside(BLOT))
    assert layer.mode != "pan_zoom"


@pytest.mark.parametrize("hurry", ["slider", "page"])
def test_a_stroke_is_kept_however_soon_the_user_moves_on(preparing, viewer, hurry):
    press(preparing, preparing.prepare.painting.tool.buttons["Paint out"])
    viewer.layers[LAYER].data_setitem(np.nonzero(inside(np.s_[50:55, 50:55])), PAINTED)
    go_to_gel(viewer, 4) if hurry == "slider" else preparing.go_to("Model")
    settle(preparing, plots=False)
    assert preparing.driver.settings.painted == {"gel03.tif": tuple((row, 50, 55) for row in range(50, 55))}


def test_edits_outlast_a_new_crop_leaving_out_and_saving(preparing, viewer, tmp_path):
    box = np.s_[0:20, 100:110]  # partly beyond the crop
    use(preparing, "Paint out", box)
    preparing.driver.change(rows=(40, 120), leave_out=["gel03.tif"])
    use(preparing, "Paint out", np.s_[60, 60])
    press(preparing, preparing.step_button)
    preparing.save(tmp_path / "kept.isofmm")
    settle(preparing, plots=False)
    preparing.load.open(tmp_path / "kept.isofmm")
    settle(preparing, plots=False)
    open_step(preparing, "Prepare")
    go_to_gel(viewer, 2)
    np.testing.assert_array_equal(viewer.layers[LAYER].data == PAINTED, inside(box) | inside(np.s_[60, 60]))


def test_paint_from_a_script_is_found_under_a_short_name(preparing):
    preparing.driver.change(painted={"gel03": [(1, 2, 4)], "gel05": [(1, 2, 4)]})
    use(preparing, "Paint out", np.s_[2, 2])
    assert preparing.driver.settings.painted == {"gel05": ((1, 2, 4),), "gel03.tif": ((1, 2, 4), (2, 2, 3))}


def test_another_reference_clears_paint_only_with_consent(preparing, cleaned, monkeypatch):
    use(preparing, "Paint out", BLOT)
    page = open_step(preparing, "Align")
    other = next(name for name in cleaned.loaded.names if name != cleaned.aligned.alignment.reference)
    for answer, is_kept in ((QMessageBox.StandardButton.No, True), (QMessageBox.StandardButton.Yes, False)):
        monkeypatch.setattr(QMessageBox, "question", lambda *_, answer=answer: answer)
        pick(preparing, page.reference, other)
        assert bool(preparing.driver.settings.painted) == is_kept
        assert page.reference.value == ("" if is_kept else other)


def test_the_published_preparation_disables_what_it_overrides_and_keeps_the_frame(preparing, cleaned):
    page = preparing.prepare
    pick(preparing, page.preparation, "As published in 2011")
    assert not page.background.enabled and not page.normalisation.enabled and "minimum" in page.overridden.text()
    assert preparing.driver.settings.reference == cleaned.aligned.alignment.reference
    assert not page.painting.tool.isEnabled()  # until the gels are aligned again
    pick(preparing, page.preparation, "Basic: no cleaning")
    assert page.background.enabled and preparing.driver.settings.preparation == "basic"


def test_flaws_on_disk_are_read_one_gel_at_a_time(open_panel, viewer, analysis):
    reads = []

    class Counted(DiskStack):
        def __getitem__(self, key):
            reads.append(key)
            return super().__getitem__(key)

    panel = open_panel(iso.show(replace(analysis, flaws=Counted((20, *SHAPE), np.uint8)), viewer))
    open_step(panel, "Prepare")
    go_to_gel(viewer, 7)
    assert set(reads) == {0, 7}


def test_the_mouse_paints_in_a_real_window(window_viewer, analysis):
    panel = open_workbench(iso.show(with_flaws(analysis), window_viewer))
    tools = open_step(panel, "Prepare").painting.tool.buttons
    go_to_gel(window_viewer, 1)
    for tool, path in (("Paint out", [(80, 80), (80, 90), (80, 100)]), ("Restore", [(25, 45), (25, 50)])):
        press(panel, tools[tool])
        stroke(window_viewer, window_viewer.layers[LAYER], *path)
        settle(panel)
    assert edits(panel, "painted", "gel02.tif")[80, 80:100].all()
    assert edits(panel, "restored", "gel02.tif")[25, 45:50].all()


def test_the_align_step_shows_and_says_where_a_gel_is_unsure(open_panel, viewer, analysis):
    panel = open_panel(iso.show(with_uncertainty(analysis), viewer))
    page = open_step(panel, "Align")
    press(panel, page.view.buttons["Unsure"])
    assert visible(viewer) == ["Overlay", "Unsure alignment"]
    assert "Purple" in viewer.canvas.overlays.text.text
    layer = viewer.layers["Unsure alignment"]
    np.testing.assert_allclose(layer.extent.world, viewer.layers["Gels"].extent.world, atol=1e-4)
    go_to_gel(viewer, 1)
    assert (
        page.unsure.text().startswith("gel02: ")
        and "11% of the area, most of all at the top right" in page.unsure.text()
    )
    go_to_gel(viewer, 2)
    assert "within 2 pixels" in page.unsure.text()
