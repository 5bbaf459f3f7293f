"""Whatever a hurried user does, the canvas comes to rest as a calm one would have left it."""

import numpy as np
import pytest
from qtpy.QtWidgets import QToolButton

import napari_isofmm as iso
from napari_isofmm.plugin.layers import canvas, specs
from tests.plugin.user import open_step, pause, press, settle, visible

FINDINGS = ["Mean gel", "Regions", "Selected region", "Region numbers"]


@pytest.fixture(scope="module")
def studies(small_simulation, small, small_sheet, tmp_path_factory):
    """A sheet, and saved analyses of three sizes, two of them with the same units."""
    folder, study = tmp_path_factory.mktemp("studies"), small_simulation.study
    rows = np.r_[0:4, 8:12]
    smaller = iso.Study(study.images[rows, :56, :72], study.samples.iloc[rows])
    for number, each in enumerate([small, *(iso.analyze(each, align=False) for each in (study, smaller))]):
        each.save(folder / f"{number}.isofmm")
    return [small_sheet, *sorted(folder.iterdir())]


def unfold_checks(panel):
    next(each for each in panel.model.findChildren(QToolButton) if "Check the fit" in each.text()).setChecked(True)


def roles_shown(viewer):
    return [canvas.role_of(layer) for layer in viewer.layers if layer.visible]


def assert_axes_fit_the_gels(panel):
    shape = specs.shown_study(panel.session.analysis).images.shape
    assert panel.viewer.dims.nsteps[0] == shape[0]
    for layer in panel.viewer.layers:
        if canvas.role_of(layer) in ("gels", "mean", "contrast", "probability", "regions"):
            np.testing.assert_array_equal(layer.extent.data[1] + 1, layer.data.shape)


def hurry(panel, studies, random):
    """Do one thing, and hardly wait."""
    viewer, results = panel.viewer, panel.results

    def any_of(things):
        return list(things)[random.integers(len(things))]

    def on_page(title, button):
        panel.go_to(title)
        button.click()

    actions = [
        lambda: panel.go_to(any_of(panel.pages)),
        lambda: on_page("Results", any_of(results.view.buttons.values())),
        lambda: on_page("Results", results.view.buttons["All four"]),
        lambda: on_page("Model", any_of([panel.model.checks.variances, panel.model.checks.virtual])),
        lambda: panel.load.open(any_of(studies)),
        lambda: panel.driver.change(fold_change=any_of([1.5, 1.8, 2.0, 30.0])),
        lambda: viewer.layers and viewer.layers.remove(any_of(viewer.layers)),
        lambda: results.table.selectRow(1),
        panel.bar.cancel,
        panel.undo,
    ]
    any_of(actions)()
    pause(any_of([1, 20, 60, 150]))


def use_at_random(panel, studies, seed, rounds):
    random, viewer = np.random.default_rng(seed), panel.viewer
    unfold_checks(panel)
    panel.load.open(studies[1])
    for _ in range(rounds):
        settle(panel, plots=False)
        for _ in range(6):
            hurry(panel, studies, random)
        settle(panel, plots=False)
        open_step(panel, "Load")
        assert roles_shown(viewer) == ["gels"] and not viewer.canvas.grid.enabled
        assert viewer.canvas.overlays.text.text.startswith("gel") and viewer.layers["Gels"].colorbar.visible
        assert_axes_fit_the_gels(panel)
        if (regions := panel.session.analysis.regions) is not None:
            press(panel, open_step(panel, "Results").view.buttons["Regions"])
            assert visible(viewer) == [name for name in FINDINGS if len(regions) or name != "Selected region"]
            np.testing.assert_array_equal(viewer.layers["Regions"].data, regions.labels)
            assert len(panel.results.table.frame) == len(viewer.layers["Region numbers"].data) == len(regions)


@pytest.mark.parametrize("seed", range(2))
def test_random_use(panel, studies, seed):
    use_at_random(panel, studies, seed, rounds=3)


def test_a_study_of_another_size_takes_over_the_slider_and_the_view(panel, viewer, studies):
    for path in (studies[2], studies[3], studies[2]):
        panel.load.open(path)
        settle(panel, plots=False)
        assert_axes_fit_the_gels(panel)
        shape = panel.session.analysis.study.shape
        assert viewer.scene.camera.center[-2:] == pytest.approx((np.array(shape) - 1) / 2)


def test_a_grid_ends_with_its_layers(finished, open_panel, viewer):
    unfold_checks(finished)
    press(finished, open_step(finished, "Model").checks.variances)
    assert viewer.canvas.grid.enabled
    settle(open_panel(viewer), plots=False)
    assert not viewer.canvas.grid.enabled and visible(viewer) == FINDINGS
