"""The controls that volumes, spectra, LC-MS runs and arrays need, and the ways to look at a sheet."""

import base64

import numpy as np
import pandas as pd
import pytest
from qtpy.QtWidgets import QFileDialog

import napari_isofmm as iso
from napari_isofmm.plugin.dock.controls import unfold
from napari_isofmm.plugin.state import preferences
from tests.plugin.user import open_step, pick, press, settle, type_line

GROUPS = ["a", "b"] * 4


def noise(*shape):
    return np.random.default_rng(0).normal(size=(len(GROUPS), *shape))


def load(panel, folder, arrays, **columns):
    np.savez(folder / "data.npz", **arrays)
    pd.DataFrame(columns).to_csv(folder / "samples.csv", index=False)
    panel.load.open(folder / "samples.csv")
    settle(panel)


@pytest.mark.parametrize("start", ["panel", "finished"])
def test_a_file_with_several_arrays_asks_for_one(request, start, tmp_path):
    panel = request.getfixturevalue(start)
    page = open_step(panel, "Load")
    load(panel, tmp_path, {"left": noise(30), "right": noise(40)}, group=GROUPS)
    assert "'left', 'right'" in panel.bar.message.text() and page.array.native.isVisible()
    type_line(panel, page.array, "lift")
    assert "Did you mean 'left'" in panel.bar.message.text()
    for name, length in (("left", 30), ("right", 40)):
        type_line(panel, page.array, name)
        assert (panel.driver.settings.array, panel.session.analysis.loaded.shape) == (name, (length,))


def test_options_for_files_do_not_stop_the_simulated_gels(panel, small_sample):
    type_line(panel, panel.load.array, "left")
    type_line(panel, panel.load.bins, "8 16")
    press(panel, panel.load.demo_button)
    assert panel.session.analysis.loaded.kind == "gel"


def test_volumes_with_a_mask_and_only_a_covariate_are_compared_with_zero(panel, tmp_path, monkeypatch):
    values, inside = noise(8, 8, 8) + 5, np.zeros((8, 8, 8), bool)
    inside[:, :4] = True
    mask = tmp_path / "settings" / "mask.npy"  # not beside the data
    np.save(mask, inside)
    load(panel, tmp_path, {"volumes": values}, score=np.arange(8) * 0.7)
    unfold(panel.load._advanced)
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (str(mask), ""))
    press(panel, panel.load.mask_button)
    np.testing.assert_array_equal(panel.session.analysis.loaded.mask, inside)

    press(panel, panel.run_all_button)
    assert panel.page is panel.model
    assert "covariate" in panel.purpose.text() and "against zero" in panel.purpose.text()
    pick(panel, panel.model.builder.group, "score")
    assert (panel.driver.settings.model, panel.model.blocker()) == ("score", "")
    pick(panel, panel.model.builder.group, "The mean against zero")
    assert panel.model.builder.formula.value == "1"
    press(panel, panel.step_button)
    assert np.nanmean(panel.session.analysis.contrast.mean[inside]) == pytest.approx(5, abs=0.3)

    type_line(panel, open_step(panel, "Load").mask_file, "")
    assert panel.session.analysis.loaded.mask is None


def test_the_mz_range_crops_spectra_and_is_not_carried_to_the_next_study(panel, tmp_path):
    load(panel, tmp_path, {"spectra": noise(500) + 20, "mz": np.arange(500) + 2000.0}, group=GROUPS)
    low, high = open_step(panel, "Prepare").mz_range
    type_line(panel, low, "2100")
    assert panel.driver.settings.spectrum_options == {"mz_range": (2100, 2499)}
    for wrong in ("many", "nan", "1000"):
        type_line(panel, high, wrong)
        assert "run from 2000 to 2499" in panel.bar.message.text()
    type_line(panel, high, "2299")
    press(panel, panel.step_button)
    np.testing.assert_array_equal(panel.session.analysis.prepared.coordinates["m/z"], np.arange(2100, 2300))
    assert preferences.usual_settings().spectrum_options == {}


def test_lcms_runs_are_binned_as_typed(panel, tmp_path):
    pytest.importorskip("pyteomics")
    peaks = base64.b64encode(np.array([400, 1, 900, 2], ">f4").tobytes()).decode()
    scans = "".join(
        f'<scan num="{n}" msLevel="1" peaksCount="2" retentionTime="PT{n}S">'
        f'<peaks precision="32" byteOrder="network" pairOrder="m/z-int">{peaks}</peaks></scan>'
        for n in range(1, 11)
    )
    for name in "ab":
        (tmp_path / f"{name}.mzXML").write_text(f'<?xml version="1.0"?><mzXML><msRun>{scans}</msRun></mzXML>')
    panel.load.open(tmp_path)
    settle(panel)
    unfold(panel.load._advanced)
    assert panel.load.bins.native.isVisible(), panel.bar.message.text()
    type_line(panel, panel.load.bins, "8")
    assert "two whole numbers" in panel.bar.message.text()
    type_line(panel, panel.load.bins, "8 x 16")
    assert panel.session.analysis.loaded.shape == (8, 16)


def test_principal_components_are_coloured_by_any_column(open_panel, viewer, analysis):
    age = np.append(np.arange(19.0), np.nan)
    samples = analysis.loaded.samples.assign(day=["Mon"] * 3 + ["Tue"] * 16 + [None], age=age)
    panel = open_panel(iso.show(analysis.update(samples=samples), viewer))
    page = open_step(panel, "Prepare")

    def axes_for(label):
        pick(panel, page.colour_by, label)
        settle(panel)
        return page.principal_components.figure.axes[0]

    axes = axes_for("Colour by day")
    names = [text.get_text() for text in axes.get_legend().get_texts()]
    sizes = [len(dots.get_offsets()) for dots in axes.collections]
    assert dict(zip(names, sizes, strict=True)) == {"Mon": 3, "Tue": 16, "?": 1}
    np.testing.assert_array_equal(axes_for("Colour by age").collections[0].get_array().filled(np.nan), age)
    assert len(axes_for("Colour as compared").collections) == 2
