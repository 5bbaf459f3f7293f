"""With no model given, simulated gels get the model of the experiment that made them, or a concern."""

import numpy as np
import pandas as pd
import pytest

import napari_isofmm as iso
from napari_isofmm.analysis import plan
from napari_isofmm.analysis.analysis import begin
from napari_isofmm.analysis.concerns.design.settling import gather_evidence, settle
from napari_isofmm.analysis.concerns.sheet.amounts import standardised
from napari_isofmm.analysis.concerns.sheet.repeats import broad_difference
from napari_isofmm.analysis.concerns.sheet.survey import survey
from napari_isofmm.analysis.pipeline import advance
from napari_isofmm.analysis.storage.migrations import FORMAT_1_METHODS
from napari_isofmm.fmm.design.matrices import build_design
from napari_isofmm.fmm.design.suggestion.reading import read_structure
from tests.analysis.planted_gels import (
    GROUPS,
    PITCH,
    SIDE,
    SPOTS,
    analyze,
    changes,
    gels,
    noise,
    only,
    remedied,
    sheet,
    shifts,
)  # fmt: skip

PLANTED = [17, 60, 111, 150]
THREE_BY_THREE = sheet(
    group=np.repeat(["control", "treated"], 9), u=np.tile(np.repeat([1, 2, 3], 3), 2), v=[1, 2, 3] * 6
)
BEFORE_AFTER = sheet(
    patient=np.repeat(list("ABCDEFGH"), 2), group=np.repeat(["placebo", "drug"], 8), time=["before", "after"] * 8
)
DIGE = sheet(
    gel=np.repeat([1, 2, 3, 4], 3),
    dye=["Cy 2", "Cy 3", "Cy 5"] * 4,
    group=["IS", "control", "treated", "IS", "treated", "control"] * 2,
)


def planted(log2_folds):
    return np.outer(log2_folds, np.isin(np.arange(SPOTS), PLANTED))


def found_spots(analysis):
    rows, columns = (np.rint(analysis.regions.table[axis] / PITCH).astype(int) - 1 for axis in ("row", "column"))
    return sorted(set(SIDE * rows + columns))


def table(volumes):
    rng = np.random.default_rng(0)
    return standardised(volumes, rng.uniform(0, 99, (SPOTS, 2)), rng.normal(size=SPOTS))


def joined(samples, names):
    return samples[list(names)].astype(str).agg(":".join, axis=1)


def planning(samples, **settings):
    return advance(begin(iso.Study(np.ones((len(samples), 8, 8)), samples), iso.Settings(**settings)), "load")


def test_a_change_after_the_drug_only_is_found_by_the_interaction():
    responds = (BEFORE_AFTER.group == "drug") & (BEFORE_AFTER.time == "after")
    analysis = analyze(0.5 * noise(16) + shifts(BEFORE_AFTER.patient) + planted(2 * responds), BEFORE_AFTER)
    assert analysis.model.design.formula == "group * time + (1 | patient)"
    assert found_spots(analysis) == PLANTED and analysis.concerns.empty
    assert set(analysis.regions.table["higher_in"]) == {"drug (change from before to after)"}
    assert any("8 patients, 4 in each group (placebo, drug), each before and after" in note for note in analysis.notes)


def test_a_change_in_one_cell_of_a_factorial_is_found_by_the_usual_spelling():
    samples = sheet(genotype=np.repeat(["WT", "KO"], 6), treatment=np.tile(np.repeat(["vehicle", "drug"], 3), 2))
    responds = (samples.genotype == "KO") & (samples.treatment == "drug")
    analysis = analyze(0.6 * noise(12) + planted(2 * responds), samples, contrast="genotype:treatment")
    assert found_spots(analysis) == PLANTED and analysis.concerns.empty
    assert set(analysis.regions.table["higher_in"]) == {"KO (change from vehicle to drug)"}


def test_a_change_at_one_time_only_is_found_by_the_question_that_the_notes_offer():
    times = np.repeat(["24 h", "0 h", "6 h", "2 h"], 3)
    analysis = analyze(0.7 * noise(12) + planted(2 * (times == "6 h")), sheet(time=times))
    assert any("'2 h - 0 h' is shown. Others: 'any time'" in note for note in analysis.notes)
    assert found_spots(analysis.update(contrast="any time")) == PLANTED


def test_doses_within_a_group_are_pooled_and_the_notes_give_the_other_model():
    doses = np.repeat([0, 10, 50], 4)
    analysis = analyze(
        noise(12) + planted(2 * (doses > 0)), sheet(group=np.where(doses, "drug", "control"), dose=doses)
    )
    assert found_spots(analysis) == PLANTED and analysis.concerns.empty
    assert analysis.model.design.formula == "group"
    assert any("'factor(dose)'" in note for note in analysis.notes)


def test_a_standard_called_is_gives_ratios():
    is_sample = (DIGE.group != "IS").to_numpy()[:, None]
    analysis = analyze(is_sample * 0.6 * noise(12) + shifts(DIGE.gel) + planted(2 * (DIGE.group == "treated")), DIGE)
    assert analysis.prepared.preprocessing["ratios"]
    assert found_spots(analysis) == PLANTED and analysis.concerns.empty


def test_a_dose_is_tested_across_its_range_unless_it_is_named():
    doses = np.repeat([0, 10, 25, 50, 100], 3)
    analysis = analyze(0.7 * noise(15) + planted(doses / 40), sheet(dose=doses))
    assert found_spots(analysis) == PLANTED and analysis.concerns.empty
    assert any("goes from 0 to 100" in note for note in analysis.notes)
    per_unit = analysis.update(contrast="dose")
    np.testing.assert_allclose(100 * per_unit.spot_tests.table["log2_fold"], analysis.spot_tests.table["log2_fold"])
    assert any("per unit of 'dose'" in note for note in per_unit.notes)


def test_the_gels_say_which_of_two_unnamed_counts_is_the_animal():
    animals = joined(THREE_BY_THREE, ["group", "v"])
    analysis = analyze(0.6 * noise(18) + shifts(animals), THREE_BY_THREE)
    assert plan.planned_design(analysis).formula == "group + (1 | group:u)"
    assert analysis.model.design.formula == plan.asked_formula(analysis) == "group + (1 | group:v)"
    assert not found_spots(analysis) and analysis.concerns.empty
    assert any("'u' only numbers" in note for note in analysis.notes)


@pytest.mark.parametrize(
    ("samples", "alike", "expected"),
    [
        (THREE_BY_THREE, [], "group"),
        (THREE_BY_THREE, [("u",)], "group"),  # a batch, which joins later
        (THREE_BY_THREE, [("group", "u")], "group + (1 | group:u)"),
        (THREE_BY_THREE, [("u",), ("u",), ("u",), ("group", "u")], "group + (1 | u / group)"),
        (sheet(group=GROUPS, replicate=[1, 2, 3, 4, 5, 6] * 2), [], "group"),
        (sheet(group=GROUPS, replicate=[1, 2, 3, 4, 5, 6] * 2), [("replicate",)], "group + (1 | replicate)"),
        (sheet(diet=GROUPS, mouse=[1, 1, 2, 2, 3, 3] * 2), [("diet", "mouse")], "diet + (1 | diet:mouse)"),
        (BEFORE_AFTER.assign(patient=[1, 1, 2, 2, 3, 3, 4, 4] * 2), [("group", "patient")], "(1 | group:patient)"),
    ],
)
def test_numbers_that_recur_in_the_groups_are_read_as_the_gels_show(samples, alike, expected):
    for seed in range(5):
        order = np.random.default_rng(seed).permutation(len(samples))
        shuffled = samples.iloc[order].reset_index(drop=True)
        volumes = 0.7 * noise(len(samples), seed) + changes(shuffled.iloc[:, 1] == shuffled.iloc[0, 1], seed)
        for index, names in enumerate(alike):
            volumes += shifts(joined(shuffled, names), 0.2, [seed, 7, index])
        structure = read_structure(shuffled)
        evidence = gather_evidence(table(volumes), structure, np.empty((len(samples), 0)))
        assert settle(structure, evidence).formula.endswith(expected)


def test_curves_without_peaks_settle_their_subjects_too():
    rng, animals = np.random.default_rng(0), pd.factorize(joined(THREE_BY_THREE, ["group", "v"]))[0]
    curves = rng.normal(0, 0.2, (18, 256)) + rng.normal(0, 0.3, (6, 256))[animals]
    analysis = iso.analyze(iso.Study(curves, THREE_BY_THREE), delta=0.5)
    assert analysis.model.design.formula == "group + (1 | group:v)"


def test_repeats_that_the_sheet_does_not_mention_are_found_and_joined():
    animals = joined(THREE_BY_THREE, ["group", "v"])
    analysis = analyze(0.6 * noise(18) + shifts(animals), THREE_BY_THREE[["file", "group"]])
    assert "'gel00', 'gel03', 'gel06';" in only(analysis, "design").evidence
    after = remedied(analysis)
    assert np.array_equal(after.model.design.subjects, pd.factorize(animals)[0])
    assert after.concerns.empty and not found_spots(after)


def test_one_gel_that_was_run_twice_is_found_but_quiet_gels_and_batches_are_not():
    design, volumes = build_design("group", sheet(group=GROUPS)), noise(12) + changes(GROUPS)
    quiet = noise(12) * np.where(np.arange(12) < 2, 0.4, 1)[:, None]
    for sound in (quiet, volumes + shifts([0, 1] * 6, 0.5)):
        assert not survey(table(sound), design, "group").repeats
    volumes[4] = volumes[1] + 0.5 * noise(1, seed=5)[0]
    assert [each.images.tolist() for each in survey(table(volumes), design, "group").repeats] == [[1, 4]]


def test_one_animal_a_group_is_refused_or_raises_a_concern_however_the_sheet_puts_it():
    groups, animals = np.repeat(["control", "treated"], 3), np.repeat(["m1", "m2"], 3)
    amounts = 0.6 * noise(6) + shifts(animals)
    with pytest.raises(iso.InputError, match="only one 'animal'"):
        analyze(amounts, sheet(group=groups, animal=animals))
    assert "only one 'animal'" in analyze(amounts, sheet(group=groups, animal=animals), model="group").raised[0].text
    assert "one 'Tier'" in only(analyze(amounts, sheet(group=groups, Tier=animals)), "design").evidence
    unmentioned = analyze(amounts, sheet(group=groups))
    assert "nearly all spots" in only(unmentioned, "design").evidence
    assert remedied(unmentioned).concerns.empty


def test_a_treatment_that_changes_a_third_of_the_spots_is_not_taken_for_two_animals():
    groups = np.repeat(["control", "treated"], 3)
    for seed in range(10):
        effects = np.outer(groups == "treated", np.random.default_rng(seed).choice([0, 0, 1.3], SPOTS))
        design = build_design("group", sheet(group=groups))
        assert not broad_difference(table(noise(6, seed) + effects), design, "group").is_clear


def test_a_second_treatment_behind_bare_letters_is_asked_about():
    samples = sheet(group=GROUPS, x=list("AAABBB") * 2)
    responds = (samples.group == "treated") & (samples.x == "B")
    analysis = analyze(noise(12) + changes(responds), samples, allow_for_batches=False)
    assert {"model": "group * x"} in [remedy.changes for remedy in analysis.raised[0].remedies]


@pytest.mark.parametrize(
    "samples",
    [
        DIGE,
        DIGE.replace("IS", "everything"),
        DIGE.replace({"Cy 2": "blue", "IS": "Int. Std."}),
        DIGE.replace("IS", None),
    ],
)
def test_the_internal_standard_is_found_by_any_of_its_names(samples):
    analysis = planning(samples)
    design = plan.planned_design(analysis)
    assert (plan.dige_plan(analysis)[0], design.formula) == ("ratio", "group + dye + (1 | gel)")
    assert plan.planned_contrast(analysis, design) == "treated - control"


def test_a_reference_that_is_one_of_two_groups_is_no_standard():
    samples = DIGE[DIGE.group != "IS"].replace("control", "reference")
    assert plan.dige_plan(planning(samples))[0] == "paired"


@pytest.mark.parametrize(
    ("samples", "formula", "contrast"),
    [
        (BEFORE_AFTER, "group + (1 | patient)", "placebo - drug"),
        (BEFORE_AFTER.drop(columns="group"), "time + (1 | patient)", "before - after"),
        (sheet(dose=np.repeat([0, 10, 25, 50, 100], 3)), "dose", "dose"),
        (sheet(group=GROUPS, animal=np.repeat(["m1", "m2"], 6)), "group", "treated - control"),
        (DIGE, "group + (1 | gel)", "IS - control"),
    ],
)
def test_format_1_is_given_the_model_and_contrast_that_the_release_gave(samples, formula, contrast):
    analysis = planning(samples, **FORMAT_1_METHODS)
    design = plan.planned_design(analysis)
    assert (design.formula, plan.planned_contrast(analysis, design)) == (formula, contrast)


@pytest.mark.parametrize(
    ("samples", "contrast", "formula"),
    [
        (BEFORE_AFTER, (1, -1), "group + (1 | patient)"),
        (sheet(time=np.repeat([0, 2, 6, 24, 48], 3)), "any time", "factor(time)"),
        (sheet(time=np.repeat([0, 2, 6, 24, 48], 3)), ["6 - 0", "all pairs"], "factor(time)"),
    ],
)
def test_the_suggested_model_suits_the_contrast_that_was_given(samples, contrast, formula):
    assert plan.planned_design(planning(samples, contrast=contrast)).formula == formula


def test_the_user_s_order_of_levels_survives_saving_and_edits(tmp_path):
    samples = sheet(group=pd.Categorical(GROUPS, ["treated", "control"], ordered=True))
    iso.analyze(gels(noise(12), samples), align=False, preparation="basic").save(tmp_path / "saved.isofmm")
    edited = iso.open_analysis(tmp_path / "saved.isofmm").update(samples=samples.assign(remark="none"))
    assert edited.contrast.comparison.text == "control - treated"
