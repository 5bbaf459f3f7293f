"""Swapped labels, batches and odd samples are planted in small gels, and must be found, explained and remedied."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import napari_isofmm as iso
from napari_isofmm import stacks
from napari_isofmm.analysis.concerns.sheet.amounts import spot_amounts, standardised
from napari_isofmm.analysis.concerns.sheet.survey import survey
from napari_isofmm.fmm.design.matrices import build_design
from napari_isofmm.progress import Progress
from napari_isofmm.report.tables.settings import repeatable_settings
from tests.analysis.planted_gels import (
    CONTRAST,
    GROUPS,
    RUNS,
    SPOTS,
    analyze,
    changes,
    exchanged,
    gels,
    noise,
    only,
    remedied,
    sheet,
    shifts,
)


@pytest.fixture(scope="module")
def sound():
    return noise(12) + changes(GROUPS)


@pytest.fixture(scope="module")
def batched(sound):
    return analyze(sound + shifts(RUNS), sheet(group=GROUPS, run=RUNS), model="group", contrast=CONTRAST)


def test_a_sound_study_raises_nothing_and_keeps_its_model(sound):
    analysis = analyze(sound, sheet(group=GROUPS, run=RUNS, weight=np.linspace(20, 30, 12) % 3), model="group")
    assert analysis.concerns.empty
    assert analysis.model.design.formula == "group"


@pytest.mark.parametrize("sizes", [(3, 3), (4, 9), (6, 6), (20, 20)])
@pytest.mark.parametrize("effect", [0, 0.5, 1])
def test_sound_tables_seldom_raise_anything(sizes, effect):
    groups = np.repeat(["control", "treated"], sizes)
    design = build_design("group", pd.DataFrame({"group": groups, "run": np.resize(RUNS, len(groups))}))
    alarms = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        volumes = 0.25 * rng.lognormal(0, 0.3, SPOTS) * rng.standard_t(8, (len(groups), SPOTS))
        volumes += effect * changes(groups, seed)
        found = survey(standardised(volumes, rng.uniform(0, 99, (SPOTS, 2)), rng.normal(size=SPOTS)), design, "group")
        alarms += bool(found.batches or found.suspects or found.odd_samples or found.repeats or found.split)
    assert alarms <= 1


def test_exchanged_labels_are_found_and_both_remedies_settle_them(sound):
    analysis = analyze(exchanged(sound, 1, 10), sheet(group=GROUPS))
    concern = only(analysis, "label")
    assert concern.gels == ("gel01", "gel10")
    assert "records" in concern.advice
    assert [remedy.label for remedy in concern.remedies] == ["Exchange the labels", "Leave out these 2"]
    relabelled, shortened = remedied(analysis), remedied(analysis, 1)
    assert list(relabelled.prepared.samples["group"][[1, 10]]) == ["treated", "control"]
    assert len(shortened.prepared) == 10
    assert relabelled.concerns.empty and shortened.concerns.empty
    assert len(relabelled.regions.table) > len(analysis.regions.table)


def test_one_wrong_label_among_three_groups_is_corrected_beside_a_gel_left_out():
    truth = np.repeat(["control", "low", "high"], 6)
    labels = truth.copy()
    labels[14] = "low"
    analysis = analyze(noise(18) + changes(truth), sheet(group=labels), leave_out=["gel00"])
    assert only(analysis, "label").gels == ("gel14",)
    assert remedied(analysis).settings.samples["group"] == tuple(truth)
    assert remedied(analysis, 1).settings.leave_out == ("gel00", "gel14")


@pytest.mark.parametrize(("first", "second"), [([2], [20]), ([2, 3], [20, 21])], ids=["gels", "animals"])
def test_exchanges_are_found_where_animals_have_two_gels(first, second):
    groups, animals = np.repeat(GROUPS, 2), np.repeat([f"mouse{number}" for number in range(12)], 2)
    amounts = 0.6 * noise(24) + shifts(animals, 0.2) + changes(groups)
    analysis = analyze(exchanged(amounts, first, second), sheet(group=groups, animal=animals))
    assert only(analysis, "label").gels == tuple(f"gel{number:02d}" for number in first + second)
    after = remedied(analysis)
    assert after.concerns.empty
    assert (after.prepared.samples.groupby("animal")["group"].nunique() == 1).all()


def test_an_exchange_within_a_pair_is_found_although_patients_differ_greatly():
    times, patients = ["before", "after"] * 8, np.repeat(list("abcdefgh"), 2)
    amounts = 0.7 * noise(16) + shifts(patients, 0.7) + changes(times)
    samples, model = sheet(time=times, patient=patients), "time + (1 | patient)"
    assert analyze(amounts, samples, model=model).concerns.empty
    analysis = analyze(exchanged(amounts, 4, 5), samples, model=model)
    assert only(analysis, "label").gels == ("gel04", "gel05")
    assert remedied(analysis).concerns.empty


def test_exchanged_dyes_of_a_dige_gel_are_found():
    groups = ["standard", "control", "treated", "standard", "treated", "control"] * 4
    samples = sheet(gel=np.repeat(np.arange(8), 3), dye=["Cy2", "Cy3", "Cy5"] * 8, group=groups)
    is_sample = (samples["group"] != "standard").to_numpy()[:, None]
    amounts = is_sample * (0.7 * noise(24) + changes(samples["group"] == "treated")) + shifts(samples["gel"])
    assert analyze(amounts, samples).concerns.empty
    analysis = analyze(exchanged(amounts, 7, 8), samples)
    assert only(analysis, "label").gels == ("gel07", "gel08")
    assert remedied(analysis).concerns.empty
    assert remedied(analysis, 1).concerns.empty


def test_a_contaminated_sample_is_a_gel_concern_and_no_batch(sound):
    amounts = sound.copy()
    amounts[4, ::14] += 2.6
    analysis = analyze(amounts, sheet(group=GROUPS, run=["A"] * 4 + ["B"] + ["A"] * 7), model="group")
    assert only(analysis, "gel").gels == ("gel04",)
    assert analysis.model.design.formula == "group"
    assert remedied(analysis).concerns.empty


def test_a_batch_is_allowed_for_as_if_it_had_been_asked_for(batched):
    assert batched.model.design.formula == "group + run"
    assert "was allowed for" in only(batched, "batch").advice
    assert any("allow_for_batches=False" in note for note in batched.notes)
    asked = remedied(batched)
    assert asked.settings.model == "group + run"
    assert asked.concerns.empty
    assert np.array_equal(asked.regions.labels, batched.regions.labels)
    pd.testing.assert_frame_equal(asked.spot_tests.table, batched.spot_tests.table)


def test_the_allowance_can_be_turned_off(batched):
    plain = batched.update(allow_for_batches=False)
    assert plain.model.design.formula == "group"
    assert only(plain, "batch").remedies[0].changes == {"model": "group + run"}
    assert plain.spot_tests.table["p_value"].quantile(0.05) > batched.spot_tests.table["p_value"].quantile(0.05)


@pytest.mark.parametrize("weights", [(-1, 1), (-1, 1, 0)], ids=["for the model asked for", "for the model fitted"])
def test_weights_keep_their_meaning_through_updates_files_and_scripts(batched, weights, tmp_path):
    weighted = batched.update(contrast=weights)
    weighted.save(tmp_path / "saved.isofmm")
    reopened = iso.open_analysis(tmp_path / "saved.isofmm")
    assert reopened.raised == weighted.raised
    repeated = iso.analyze(weighted.loaded, **repeatable_settings(weighted))
    for analysis in (weighted, reopened.update(fdr=0.1, seed=1), repeated, remedied(weighted)):
        assert np.array_equal(analysis.regions.labels, batched.regions.labels)
        assert np.allclose(analysis.spot_tests.table["p_value"], batched.spot_tests.table["p_value"])


@pytest.mark.parametrize("contrast", [(1,), (1, -1, 0, 0), "treated - nobody"])
def test_a_wrong_contrast_is_still_refused(batched, contrast):
    with pytest.raises(iso.InputError):
        batched.update(contrast=contrast)
    with pytest.raises(iso.InputError):
        batched.update(contrast=contrast, seed=1)


def test_a_batch_whose_levels_are_named_like_the_groups_leaves_the_contrast_readable(sound):
    samples = sheet(group=["A"] * 6 + ["B"] * 6, run=RUNS)
    analysis = analyze(sound + shifts(RUNS), samples, model="group", contrast="B - A")
    assert analysis.model.design.formula == "group"
    assert only(analysis, "batch").remedies[0].changes == {"model": "group + run", "contrast": "group[B] - group[A]"}


@pytest.mark.parametrize(("column", "formula"), [("age", "group + age"), ("tumour weight", "group")])
def test_a_quantity_is_allowed_for_unless_it_may_be_an_outcome(sound, column, formula):
    values = np.array([1, 9, 4, 7, 2, 6, 3, 11, 5, 10, 8, 12.5])
    slopes = np.random.default_rng(4).normal(0, 0.06, SPOTS)
    analysis = analyze(sound + np.outer(values - 6, slopes), sheet(group=GROUPS, **{column: values}), model="group")
    assert analysis.model.design.formula == formula
    assert column in only(analysis, "batch").evidence
    assert remedied(analysis).concerns.empty


def test_numbered_runs_are_labels(sound):
    runs = [1, 2, 3] * 4
    analysis = analyze(sound + shifts(runs), sheet(group=GROUPS, run=runs), model="group")
    assert analysis.model.design.formula == "group + factor(run)"


def test_a_batch_that_follows_the_groups_is_not_allowed_for(sound):
    runs = list("AAAACCBBBBBA")
    analysis = analyze(sound + shifts(runs), sheet(group=GROUPS, run=runs), model="group")
    assert analysis.model.design.formula == "group"
    assert "follows the groups" in only(analysis, "batch").advice


def test_a_run_for_each_group_is_a_concern_without_a_remedy(sound):
    analysis = analyze(sound, sheet(group=GROUPS, run=["A"] * 6 + ["B"] * 6), model="group")
    assert not only(analysis, "batch").remedies


def test_animals_left_out_of_the_model_are_offered_as_a_random_effect():
    groups, animals = np.repeat(GROUPS, 2), np.repeat([f"mouse{number}" for number in range(12)], 2)
    amounts = 0.6 * noise(24) + shifts(animals, 0.2) + changes(groups)
    analysis = analyze(amounts, sheet(group=groups, animal=animals), model="group")
    assert analysis.model.design.formula == "group"
    assert only(analysis, "batch").remedies[0].changes == {"model": "group + (1 | animal)"}


def test_an_unnamed_batch_becomes_a_column(sound, batched):
    analysis = analyze(sound + shifts(RUNS), sheet(group=GROUPS), contrast=(-1, 1))
    assert analysis.model.design.formula == "group"
    assert only(analysis, "batch").gels == tuple(f"gel{number:02d}" for number in range(1, 12, 2))
    after = remedied(analysis)
    assert after.concerns.empty
    assert np.array_equal(after.regions.labels, batched.regions.labels)


def test_a_swap_is_found_beside_a_batch(sound):
    analysis = analyze(exchanged(sound, 1, 10) + shifts(RUNS), sheet(group=GROUPS, run=RUNS))
    assert list(analysis.concerns["kind"]) == ["label", "batch"]
    assert analysis.raised[0].gels == ("gel01", "gel10")


def test_remedies_can_be_saved_although_the_sheet_holds_dates(sound, tmp_path):
    samples = sheet(group=GROUPS, born=pd.date_range("2024-01-01", periods=12), remark=[None] * 11 + ["torn"])
    analysis = analyze(exchanged(sound, 1, 10), samples, model="group")
    analysis.save(tmp_path / "saved.isofmm")
    assert remedied(iso.open_analysis(tmp_path / "saved.isofmm")).concerns.empty


def test_gaps_and_stacks_on_disk_change_nothing(sound, monkeypatch):
    study = gels(exchanged(sound, 1, 10), sheet(group=GROUPS))
    study.images[3, :60] = study.images[7, :, 120:] = np.nan
    analysis = iso.analyze(study, align=False, preparation="basic")
    assert only(analysis, "label").gels == ("gel01", "gel10")
    monkeypatch.setattr(stacks, "LARGEST_IN_MEMORY", 0)
    on_disk = replace(analysis, prepared=analysis.prepared.select(range(12)))
    assert isinstance(on_disk.prepared.images, stacks.DiskStack)
    assert np.array_equal(spot_amounts(on_disk.prepared, on_disk.study, Progress()).values, analysis.amounts.values)


def test_a_batch_of_spectra_is_allowed_for(sound):
    peaks = np.exp(-0.5 * ((np.arange(4000) - 20 * np.arange(1, SPOTS + 1)[:, None]) / 2.5) ** 2)
    spectra = np.log2(1 + 20 * 2 ** (sound + shifts(RUNS)) @ peaks)
    spectra += np.random.default_rng(5).normal(0, 0.03, spectra.shape)
    analysis = iso.analyze(iso.Study(spectra, sheet(group=GROUPS, run=RUNS), kind="spectrum"), log2=True)
    assert analysis.model.design.formula == "group + run"
    only(analysis, "batch")
