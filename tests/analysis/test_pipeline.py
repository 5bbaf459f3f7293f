from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tifffile
from pandas.testing import assert_frame_equal

import napari_isofmm as iso
from napari_isofmm.analysis import plan
from napari_isofmm.analysis.analysis import begin
from napari_isofmm.analysis.pipeline import advance, revise
from napari_isofmm.analysis.settings import NAMES
from napari_isofmm.analysis.steps.order import STEPS
from napari_isofmm.gels.precision import round_below_noise


@pytest.fixture(scope="module")
def analysis(simulation):
    return iso.analyze(simulation.study)


@pytest.fixture
def steps_run(monkeypatch):
    ran = []
    for name, step in STEPS.items():
        monkeypatch.setattr(step, "work", lambda *args, n=name, f=step.work: ran.append(n) or f(*args))
    return ran


def curves():
    rng = np.random.default_rng(0)
    values = rng.normal(0, 0.2, (20, 200))
    values[10:, 80:110] += 1.5
    return iso.Study(values, pd.DataFrame({"group": ["control"] * 10 + ["treated"] * 10}))


def test_defaults_find_the_planted_changes(simulation, analysis):
    table, changed = analysis.regions.table, simulation.proteins.query("log2_fold != 0")
    distances = np.linalg.norm(table[["row", "column"]].to_numpy()[:, None] - changed[["row", "column"]].values, axis=2)
    nearest = changed.iloc[distances.argmin(1)]
    assert (distances.min(0) < 6).mean() >= 0.75
    assert (distances.min(1) < 6).mean() >= 0.75
    assert np.array_equal(np.sign(nearest["log2_fold"])[:3], np.sign(table["effect"])[:3])
    assert analysis.study.alignment is not None
    assert {"location", "found_by"} <= set(table)
    assert any("group + (1 | animal)" in note for note in analysis.notes)


def test_analyze_equals_the_steps_by_hand(simulation, analysis):
    model = iso.fit(iso.preprocess(iso.align(simulation.study)), "group + (1 | animal)")
    assert np.array_equal(
        model.contrast("treated - control").regions().labels, analysis.update(count="pixels").regions.labels
    )


def test_every_setting_belongs_to_one_step():
    read = [name for step in STEPS.values() for name in step.settings]
    assert sorted(read) == sorted(NAMES)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"fdr": 0.01}, "results, review"),
        ({"pick_gel": "gel03"}, "review"),
        ({"contrast": "control - treated"}, "contrast, protein tests, spot tests, results, review"),
        ({"points": [[36, 70], [100, 30]]}, "spots, spot tests, results, review"),
        ({"model": "group"}, "model, contrast, protein tests, spot tests, results, review"),
        ({"rows": (10, 120), "leave_out": ["gel02"]}, ", ".join(list(STEPS)[2:])),
    ],
)
def test_update_reruns_only_what_is_stale_and_equals_a_fresh_run(simulation, analysis, steps_run, change, expected):
    updated = analysis.update(**change)
    assert ", ".join(steps_run) == expected
    fresh = iso.analyze(simulation.study, **change)
    assert_frame_equal(updated.regions.table, fresh.regions.table)
    assert_frame_equal(updated.spots.table, fresh.spots.table)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": "gruop"}, "group"),
        ({"contrast": "treated - contrl"}, "control"),
        ({"leave_out": ["gel99"]}, "gel99"),
        ({"pick_gel": "gel99"}, "gel99"),
        ({"fdr": 10}, "0.10"),
        ({"fold_change": 0.5}, "above 1"),
        ({"frd": 0.1}, "fdr"),
        ({"method": "bayes"}, "mcmc"),
        ({"method": "mcmc", "draws": 2}, "draws"),
        ({"method": "reml", "energy": 0.9}, "compress"),
        ({"rows": (500, 600)}, "rows"),
        ({"spot_options": {"treshold": 1}}, "threshold"),
        ({"transform": {"nam": "db2"}}, "name"),
        ({"pi_markers": [(10, 4), (50, 7), (90, 5)]}, "out of order"),
        ({"samples": {"group": ["a", "b"]}}, "each of the 20"),
        ({"bins": (10, 10)}, "reading files"),
    ],
)
def test_mistakes_are_refused_before_alignment(simulation, steps_run, settings, message):
    with pytest.raises(iso.InputError, match=message):
        iso.analyze(simulation.study, **settings)
    assert set(steps_run) <= {"load"}


def test_steps_up_to_the_spots_need_no_groups(simulation):
    bare = replace(simulation.study, samples=simulation.study.samples[["file"]])
    partial = advance(begin(bare, iso.Settings(align=False)), "spots")
    assert len(partial.spots.table) > 10
    assert partial.model is None
    finished = partial.update(samples=simulation.study.samples)
    assert_frame_equal(finished.regions.table, iso.analyze(simulation.study, align=False).regions.table)


def test_edits_made_for_another_order_are_refused(simulation, analysis):
    with pytest.raises(iso.InputError, match="another order"):
        analysis.update(samples=simulation.study.samples[::-1])


def test_points_and_markers_stay_in_place_when_the_crop_moves(analysis):
    cropped = analysis.update(
        rows=(20, 128),
        columns=(10, 160),
        points=[(40, 60), (80, 135), (5, 5)],
        pi_markers=[(10, 4), (110, 6)],
        mw_markers=[(20, 100), (60, 25)],
    )
    table = cropped.spot_tests.table
    assert table[["row", "column"]].values.tolist() == [[20, 50], [60, 125]]
    assert table["pI"].tolist() == pytest.approx([5, 6.5])
    assert table["mw_kda"].tolist() == pytest.approx([50, 12.5])
    assert {"pI", "mw_kda"} <= set(cropped.regions.table)


def test_an_excluded_area_is_not_flagged(analysis):
    row, column = analysis.regions.table.loc[0, ["row", "column"]]
    square = np.array([[-9, -9], [-9, 9], [9, 9], [9, -9]]) + np.array([row, column])
    assert analysis.update(exclude=[square]).regions.labels[row, column] == 0


def test_landmarks_keep_the_reference_that_they_were_placed_on(analysis):
    reference = analysis.study.alignment.reference
    gel = next(name for name in analysis.study.names if name != reference)
    assert analysis.update(landmarks={gel: [[[36, 70], [36, 70]]]}).settings.reference == reference


def test_other_images_need_delta_or_log2_and_are_not_prepared():
    study = curves()
    with pytest.raises(iso.InputError, match="delta"):
        iso.analyze(study)
    for settings in ({"delta": 0.7}, {"log2": True}):
        result = iso.analyze(study, **settings)
        assert result.prepared.images is study.images
        assert result.spots is None
        assert result.regions.labels[85:105].all()
        assert not result.regions.labels[:60].any()


def test_settings_without_effect_are_pointed_out():
    notes = iso.analyze(curves(), delta=0.7, normalisation="none", draws=50).notes
    assert any("no effect: 'normalisation', 'draws'" in note for note in notes)


def test_a_new_fold_change_replaces_an_earlier_delta():
    assert iso.Settings(delta=1).update(fold_change=2).delta is None


def test_spectra_are_prepared_and_their_peaks_tested():
    rng, mz = np.random.default_rng(0), np.linspace(2000, 4000, 1000)
    heights = 50 * 2 ** rng.normal(0, 0.1, (16, 7))
    heights[8:, 2] *= 3
    bells = np.exp(-(((mz - np.arange(2250, 4000, 250)[:, None]) / 5) ** 2) / 2)
    samples = pd.DataFrame({"group": ["normal"] * 8 + ["cancer"] * 8})
    raw = heights @ bells + 20 + rng.normal(0, 0.3, (16, 1000))
    table = iso.analyze(iso.Study(raw, samples, kind="spectrum", coordinates={"m/z": mz})).peaks.table
    assert table[table["significant"]]["m/z"].tolist() == pytest.approx([2750], abs=4)


def dige_study(simulation, standard):
    """Gels with a control and a treated channel, dye-swapped, each with its own stain pattern."""
    rng, images, rows = np.random.default_rng(0), [], []
    scans = simulation.study.images
    for gel in range(5):
        pattern = 2 ** (rng.normal(0, 0.5) * np.linspace(-1, 1, scans.shape[2]))
        dyes = ("Cy3", "Cy5")[:: 1 if gel % 2 else -1]
        channels = [(scans[2 * gel], "control", dyes[0]), (scans[10 + 2 * gel], "treated", dyes[1])]
        for image, group, dye in channels + [(scans.mean(0), "pool", "Cy2")] * standard:
            images.append(image * pattern)
            rows.append((f"{gel}{dye}.tif", f"g{gel}", dye, group))
    return iso.Study(np.array(images, np.float32), pd.DataFrame(rows, columns=["file", "gel", "dye", "group"]))


def test_dyes_named_by_an_edit_of_the_sheet_share_a_warp(simulation):
    study = dige_study(simulation, standard=False).select(np.arange(6))
    moved = [np.roll(image, 3 * (index // 2), 0) for index, image in enumerate(study.images)]
    sheet, study = study.samples, iso.Study(np.array(moved), study.samples)
    apart = advance(
        begin(iso.Study(study.images, sheet[["file", "group"]]), iso.Settings(reference="0Cy5.tif")), "align"
    )
    assert not np.array_equal(*apart.aligned.alignment.nodes[2:4])

    together = advance(revise(apart, apart.settings.update(samples=sheet)), "align")
    by_hand = iso.align(study, reference="0Cy5.tif")
    round_below_noise(by_hand, iso.Progress())
    np.testing.assert_array_equal(together.aligned.images, by_hand.images)
    np.testing.assert_array_equal(*together.aligned.alignment.nodes[2:4])
    renamed = together.settings.update(samples=sheet.assign(group=list("abbaab"), gel=list("xxyyzz")))
    assert revise(together, renamed).aligned is together.aligned
    assert revise(together, together.settings.update(samples={})).aligned is None


@pytest.mark.parametrize(
    ("standard", "mode", "ratios"), [(True, "auto", True), (True, "paired", False), (False, "auto", False)]
)
def test_dige_is_recognised_from_the_sheet(simulation, analysis, standard, mode, ratios):
    result = iso.analyze(dige_study(simulation, standard), align=False, dige=mode)
    assert len(result.prepared) == 10
    assert result.prepared.preprocessing.get("ratios", False) == ratios
    assert result.model.design.formula == "group + dye + (1 | gel)"
    assert_frame_equal(plan.planned_samples(result), result.prepared.samples)
    strongest = analysis.regions.table.iloc[0]
    found = result.regions.labels[strongest["row"], strongest["column"]]
    assert found
    assert result.regions.table["higher_in"][found - 1] == strongest["higher_in"]
    best = result.spot_tests.table.nsmallest(1, "p_value").iloc[0]
    assert best["log2_fold"] == pytest.approx(result.contrast.mean[best["row"], best["column"]], abs=0.6)


def test_leaving_out_only_a_standard_is_refused(simulation):
    with pytest.raises(iso.InputError, match="other dyes"):
        iso.analyze(dige_study(simulation, True), leave_out="0Cy2.tif")


def test_new_limits_give_the_spot_tests_that_a_direct_call_does(analysis):
    updated = analysis.update(fold_change=2.2, fdr=0.02)
    direct = iso.spot_tests(analysis.spots, analysis.model.design, "treated - control", fold_change=2.2, fdr=0.02)
    assert_frame_equal(updated.spot_tests.table[direct.table.columns], direct.table)
    assert 0 < direct.table["significant"].sum() < analysis.spot_tests.table["significant"].sum()


def test_a_gel_without_its_standard_is_named(simulation):
    study = dige_study(simulation, True)
    with pytest.raises(iso.InputError, match="internal standard, but not 'g0'"):
        iso.analyze(study.select(np.array(study.names) != "0Cy2.tif"), align=False)


def test_a_treatment_called_standard_is_no_internal_standard(simulation):
    study = dige_study(simulation, False)
    result = iso.analyze(replace(study, samples=study.samples.replace("control", "standard")), align=False)
    assert len(result.prepared) == len(study)
    assert set(result.model.design.factors["group"]) == {"standard", "treated"}
    assert not any("swapped" in note for note in result.notes)


def test_dyes_that_follow_the_groups_or_go_unrecognised_are_pointed_out(simulation):
    study = dige_study(simulation, False)
    unswapped = study.samples.assign(dye=np.where(study.samples["group"] == "control", "Cy3", "Cy5"))
    for samples, words in ((unswapped, "not swapped"), (study.samples.rename(columns={"dye": "CyDye"}), "not treated")):
        assert any(words in note for note in iso.analyze(replace(study, samples=samples), align=False).notes)


@pytest.mark.parametrize("polarity", ["auto", "dark-spots"])
def test_arrays_with_dark_spots_give_the_same_directions(simulation, analysis, polarity):
    dark = replace(simulation.study, images=65535 - simulation.study.images)
    result = iso.analyze(dark, polarity=polarity)
    np.testing.assert_allclose(result.contrast.mean, analysis.contrast.mean, atol=0.05)
    assert all(scan.inverted for scan in result.loaded.scans)
    with pytest.warns(iso.IsofmmWarning, match="reverse every finding"):
        iso.preprocess(dark.select([0, 1]))


def test_regions_on_saturated_spots_are_marked(simulation, tmp_path):
    study = simulation.study
    ceiling = np.quantile(study.images, 0.99)
    brighter = np.where(study.samples["group"] == "treated", 2.5, 1)[:, None, None]
    scans = np.minimum(study.images * brighter / ceiling / 2, 1) * 65535
    for name, scan in zip(study.names, scans, strict=True):
        tifffile.imwrite(tmp_path / name, scan.astype(np.uint16))
    result = iso.analyze(study.samples, folder=tmp_path, align=False)
    table, labels = result.regions.table, result.regions.labels
    marked = set(table["region"][table["saturated"]])
    assert set(labels[(scans == 65535).any(0)]) - {0} <= marked <= set(labels[(scans > 60000).any(0)])
    assert 0 < len(marked) < len(table)
    assert any("saturated in these regions" in note for note in result.notes)
