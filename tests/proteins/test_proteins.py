"""Proteins are measured apart from their neighbours, and their list and fold changes can be trusted."""

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, special

import napari_isofmm as iso
from napari_isofmm.fmm.design.matrices import build_design
from napari_isofmm.proteins.estimating import ColumnFits, recentred
from napari_isofmm.proteins.measuring import Proteins, measure_proteins
from napari_isofmm.proteins.noise import gel_noise
from napari_isofmm.proteins.prior import posterior_changes
from napari_isofmm.proteins.testing import ProteinModel
from napari_isofmm.proteins.unmixing import Unmixer
from napari_isofmm.report.figures.views import groups_of

SHAPE = (120, 160)
PLACES = np.array([(row, column) for row in range(14, 110, 18) for column in range(14, 150, 22)], float)
FAINT, HOST, EARLY = 8, 17, 31
HIDDEN = len(PLACES)  # in the tail of HOST


def bell(row, column, sd_row=2.2, sd_column=3.0):
    rows, columns = np.indices(SHAPE)
    return np.exp(-0.5 * (((rows - row) / sd_row) ** 2 + ((columns - column) / sd_column) ** 2))


@pytest.fixture(scope="module")
def time_course():
    """Four gels at each of three times. FAINT and HIDDEN rise 4-fold by 24 h, and EARLY at 6 h alone."""
    rng = np.random.default_rng(0)
    shapes = np.array([*(bell(*place) for place in PLACES), bell(*PLACES[HOST] + (0, 6.5), 1.8, 2.0)])
    heights = rng.uniform(800, 2500, len(shapes))
    heights[[FAINT, HOST, HIDDEN]] = 120, 4000, 500
    times = np.repeat(["0 h", "6 h", "24 h"], 4)
    amounts = rng.normal(0, 0.15, (len(times), len(shapes)))
    amounts[np.ix_(times == "24 h", [FAINT, HIDDEN])] += 2
    amounts[times == "6 h", EARLY] += 2
    scans = 600 + np.tensordot(heights * 2**amounts, shapes, 1) + rng.normal(0, 15, (len(times), *SHAPE))
    study = iso.Study(scans, pd.DataFrame({"time": times}))
    return iso.analyze(study, model="time", contrast="all pairs", align=False, preparation="basic")


def listed(regions):
    places = np.vstack([PLACES, PLACES[HOST] + (0, 6.5)])
    distances = np.linalg.norm(regions.table[["row", "column"]].to_numpy()[:, None] - places, axis=2)
    assert (distances.min(axis=1) < 3).all()
    return regions.table.set_index(distances.argmin(axis=1))


def test_unmixing_equals_plain_least_squares_and_ignores_a_sloping_background():
    rng = np.random.default_rng(1)
    centres = np.vstack([PLACES, PLACES[:5] + np.array([1, 4])])
    bells = np.column_stack([np.zeros(len(centres)), centres, np.tile(np.log([2.2, 3.0]), (len(centres), 1))])
    heights = rng.uniform(50, 900, len(centres))
    gel = np.tensordot(heights, [bell(*centre) for centre in centres], 1) + 300 + 2.0 * np.arange(SHAPE[1])
    gel[100:, 130:] = np.nan
    fit = Unmixer(bells, rng.uniform(0.5, 2, SHAPE)).unmix(gel)
    is_covered = fit.covered > 0.6
    assert is_covered.sum() == len(centres) - 1
    np.testing.assert_allclose(fit.heights[is_covered], heights[is_covered], atol=1)


def test_white_noise_is_measured_as_it_is():
    gels = np.random.default_rng(7).normal(0, 3, (5, 300, 300)).astype(np.float32)
    flat = np.zeros((300, 300), np.float32)
    assert gel_noise(gels, flat, flat) == pytest.approx(3, rel=0.05)


def test_a_mottled_background_is_not_taken_for_proteins():
    rng = np.random.default_rng(8)
    mottle = ndimage.gaussian_filter(rng.normal(size=(8, *SHAPE)), (0, 4, 4))
    spots = np.tensordot(rng.uniform(1500, 3000, (8, len(PLACES))), [bell(*place) for place in PLACES], 1)
    scans = 600 + spots + 60 * mottle / mottle.std() + rng.normal(0, 3, mottle.shape)
    proteins = measure_proteins(iso.preprocess(iso.Study(scans, pd.DataFrame(index=range(8)))), normalise=True)
    distances = np.linalg.norm(proteins.table[["row", "column"]].to_numpy()[:, None] - PLACES, axis=2)
    assert len(proteins) == len(PLACES) and distances.min(axis=0).max() < 1


def test_a_faint_protein_and_a_hidden_one_get_their_own_fold_changes(time_course):
    table = listed(time_course.comparisons["24 h - 0 h"])
    assert set(table.index) == {FAINT, HIDDEN}
    assert ((table["protein_low"] < 2) & (table["protein_high"] > 2)).all()
    assert table.loc[FAINT, "protein_log2_fold"] == pytest.approx(2, abs=0.25)
    assert table.loc[FAINT, "effect"] < 1.5  # the image's offset and background flatten it
    assert table.loc[HIDDEN, "protein_log2_fold"] > 1.3
    assert not table.loc[FAINT, "at_least"]
    np.testing.assert_allclose(table["fold_change"], 2 ** table["protein_log2_fold"])


@pytest.mark.parametrize(("own_change", "findings"), [(0, 1), (2, 2), (-3, 2)])
def test_a_tail_is_listed_with_its_spot_unless_it_changes_by_itself(own_change, findings):
    rng, is_treated = np.random.default_rng(9), np.repeat([0, 1], 5)
    tail_place = PLACES[HOST] + (5.5, 0)
    amounts = rng.normal(0, 0.1, (10, len(PLACES)))
    amounts[:, HOST] += 1.5 * is_treated
    tail = 0.15 * 2 ** (amounts[:, HOST] + own_change * (is_treated - 0.5) + rng.normal(0, 0.1, 10))
    spots = np.tensordot(np.column_stack([2**amounts, tail]), [bell(*each) for each in (*PLACES, tail_place)], 1)
    study = iso.Study(600 + 2000 * spots + rng.normal(0, 15, spots.shape), {"group": list("aaaaabbbbb")})
    analysis = iso.analyze(study, model="group", contrast="b - a", align=False, preparation="basic")
    assert len(analysis.proteins) == len(PLACES) + 1 and len(analysis.regions) == findings
    covering = {analysis.regions.labels[tuple(np.ceil(place).astype(int))] for place in (PLACES[HOST], tail_place)}
    assert covering == set(range(1, findings + 1))


@pytest.mark.parametrize("limits", [{}, {"fdr": 1e-4}, {"fold_change": 3.9}, {"cost_ratio": 3.0}, {"fold_change": 50}])
def test_the_probability_image_and_the_list_agree(time_course, limits):
    for regions in time_course.update(**limits).comparisons.values():
        assert np.array_equal(regions.labels > 0, regions.probability >= regions.threshold)
        assert regions.labels.max() == len(regions.table)
        assert regions.table["q_value"].is_monotonic_increasing
        assert regions.fdr is None or (regions.table["q_value"] <= regions.fdr).all()


def test_each_of_several_contrasts_is_what_it_would_be_alone(time_course):
    assert list(time_course.comparisons) == ["6 h - 0 h", "24 h - 0 h", "24 h - 6 h"]
    assert time_course.regions is time_course.comparisons["6 h - 0 h"]
    alone = time_course.update(contrast="24 h - 6 h")
    pd.testing.assert_frame_equal(alone.regions.table, time_course.comparisons["24 h - 6 h"].table)
    pd.testing.assert_frame_equal(alone.spot_tests.table, time_course.by_contrast()[2].spot_tests.table)
    numbers = [listed(time_course.comparisons[text]).loc[EARLY, "protein"] for text in ("6 h - 0 h", "24 h - 6 h")]
    assert numbers[0] == numbers[1]


def test_figures_show_the_levels_in_their_natural_order(time_course):
    renamed = time_course.loaded.samples.replace({"0 h": "control", "6 h": "low", "24 h": "high"})
    assert groups_of(time_course.update(samples=renamed))[1] == ("control", "low", "high")


def test_any_level_finds_each_pattern(time_course):
    table = listed(time_course.update(contrast="any time").regions)
    assert set(table.index) == {FAINT, HIDDEN, EARLY}
    assert table.loc[EARLY, ["pattern", "higher_in"]].tolist() == ["6 h > 0 h, 24 h", "6 h"]
    assert table.loc[FAINT, "pattern"] == "24 h > 0 h, 6 h"
    assert table.loc[EARLY, "change_at_6 h"] == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("count", ["proteins", "pixels"])
def test_several_questions_are_saved_and_take_new_limits(time_course, tmp_path, count):
    asked = time_course.update(contrast=["any time", "6 h - 0 h"], count=count)
    early = asked.regions.labels[tuple(PLACES[EARLY].astype(int))]
    assert asked.regions.table.set_index("region").loc[early, "pattern"].startswith("6 h >")
    asked.save(tmp_path / "a")
    reopened, fresh = iso.open_analysis(tmp_path / "a").update(fdr=0.05), asked.update(fdr=0.05)
    assert list(reopened.comparisons) == ["any time", "6 h - 0 h"]
    for text, regions in fresh.comparisons.items():
        pd.testing.assert_frame_equal(reopened.comparisons[text].table, regions.table, check_dtype=False)


def test_counting_pixels_is_the_rule_of_the_contrast(time_course):
    by_pixel = time_course.update(count="pixels")
    assert np.array_equal(by_pixel.regions.labels, by_pixel.contrast.regions().labels)


def test_dige_amounts_are_ratios_to_the_standard(time_course):
    scans = np.asarray(time_course.loaded.images)
    gel_effects = np.random.default_rng(2).uniform(0.5, 2, (4, 1, 1, SHAPE[1] // 20)).repeat(20, axis=3)
    dyes = np.stack([scans[:4], scans[8:], np.broadcast_to(scans.mean(0), (4, *SHAPE))], axis=1)
    sheet = {"gel": np.repeat(list("ABCD"), 3), "dye": ["Cy3", "Cy5", "Cy2"] * 4, "group": ["a", "b", "standard"] * 4}
    study = iso.Study((600 + (dyes - 600) * gel_effects).reshape(-1, *SHAPE), pd.DataFrame(sheet))
    analysis = iso.analyze(study, model="group", contrast="b - a", align=False, preparation="basic")
    assert len(analysis.proteins.amounts) == 8
    assert listed(analysis.regions).loc[FAINT, "protein_log2_fold"] == pytest.approx(2, abs=0.3)


def plain_proteins(amounts):
    count = amounts.shape[1]
    table = pd.DataFrame({"protein": range(count), "row": 0, "column": 0, "purity": 1.0, "detection_limit": -50.0})
    offsets = np.zeros((2, *amounts.shape))
    levels = np.arange(count, dtype=float)
    return Proteins(table, amounts, levels, levels, offsets, np.zeros((2, 0), int), np.zeros(0))


def test_estimates_with_gaps_equal_differences_of_means():
    values = np.random.default_rng(3).normal(size=(10, 40))
    values[0, :10] = values[:5, 10] = np.nan
    design = build_design("group", pd.DataFrame({"group": list("aaaaabbbbb")}))
    estimate = ColumnFits(values, design, np.arange(40.0)).estimate(design.contrast("b - a").weights)
    expected = np.ma.masked_invalid(values[5:]).mean(0) - np.ma.masked_invalid(values[:5]).mean(0)
    np.testing.assert_allclose(estimate.value, expected.filled(np.nan), atol=1e-6)


def test_a_small_group_that_varies_more_gets_honest_p_values():
    values = np.random.default_rng(4).normal(size=(13, 3000)) * np.repeat([1, 2.5], [10, 3])[:, None]
    design = build_design("group", pd.DataFrame({"group": ["a"] * 10 + ["b"] * 3}))
    estimate = ColumnFits(values, design, np.arange(3000.0)).estimate(design.contrast("b - a").weights)
    p_values = 2 * special.stdtr(estimate.df, -np.abs(estimate.value / estimate.error))
    assert 0.03 < np.mean(p_values < 0.05) < 0.07


def test_changes_are_measured_from_the_unchanged_when_a_third_rise():
    rng = np.random.default_rng(5)
    values = rng.normal(0, 0.3, (12, 450))
    values[6:, :150] += rng.uniform(0.5, 1.8, 150)
    values -= values.mean(axis=1, keepdims=True)
    design = build_design("group", pd.DataFrame({"group": ["a"] * 6 + ["b"] * 6}))
    estimate = ColumnFits(values, design, rng.random(450)).estimate(design.contrast("b - a").weights)
    assert estimate.value[150:].mean() < -0.3
    assert abs(recentred(estimate).value[150:].mean()) < 0.04


@pytest.mark.parametrize("seed", range(3))
def test_selected_changes_are_unbiased_and_their_intervals_cover(seed):
    rng = np.random.default_rng(seed)
    truth = np.where(rng.random(4000) < 0.15, rng.normal(0, 0.6, 4000), 0)
    estimates = truth + 0.25 * rng.standard_t(15, 4000)
    changes = posterior_changes(estimates, np.full(4000, 0.25), np.full(4000, 15.0))
    chosen = changes.probability > 0.7
    is_true = np.sign(truth) == np.sign(estimates)
    assert np.mean(~is_true[chosen]) < np.mean(1 - changes.probability[chosen]) + 0.05
    found = chosen & is_true
    winners_curse = np.mean(np.abs(estimates[found]) - np.abs(truth[found]))
    assert abs(np.mean(np.abs(changes.mean[found]) - np.abs(truth[found]))) < winners_curse / 2
    assert np.mean(((changes.low < truth) & (truth < changes.high))[found]) > 0.9


def test_any_level_has_uniform_p_values_with_repeated_gels_and_unequal_groups():
    rng = np.random.default_rng(6)
    times = np.repeat(["t0", "t1", "t2", "t3"], [6, 8, 10, 6])
    sheet = pd.DataFrame({"time": times, "animal": [f"m{index // 2}" for index in range(len(times))]})
    values = rng.normal(0, 0.3, (15, 3000)).repeat(2, axis=0) + rng.normal(0, 0.1, (30, 3000))
    design = build_design("time + (1 | animal)", sheet)
    question = iso.fit(iso.Study(values[:, :16], sheet), design, method="reml").contrast("any time").summary.question
    table = ProteinModel(plain_proteins(values), design, recentre=True).test_any(question).table
    assert 0.03 < np.mean(table["p_value"] < 0.05) < 0.06
    assert table["probability"].max() < 0.9
