"""Cleaning, on small gels drawn here with known amounts and planted dirt."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, optimize

import napari_isofmm as iso
from napari_isofmm import stacks
from napari_isofmm.gels.bells.fitting import draw_bells, fit_bells
from napari_isofmm.gels.cleaning.record import Flaw, from_runs, to_runs
from napari_isofmm.gels.cleaning.specks import _median_of_five
from napari_isofmm.gels.cleaning.streaks import _running_median
from tests.gels.drawn_gels import BACKGROUND, CENTRES, HEIGHTS, NOISE, SHAPE, bell, drawn, study_of

ROWS, COLUMNS = np.indices(SHAPE)
GAP = 70, 90  # a place between the spots


@pytest.fixture(scope="module")
def sound():
    return drawn()


def peaks(images, places=CENTRES):
    """Heights above each gel's background, as (gels, places)."""
    rows, columns = np.rint(places).astype(int).T
    smooth = ndimage.convolve(images, np.full((1, 3, 3), 1 / 9))
    return smooth[:, rows, columns] - np.nanquantile(images, 0.25, axis=(1, 2))[:, None]


def test_sound_gels_keep_their_amounts_and_nearly_all_pixels(sound):
    cleaned = iso.clean(study_of(sound))
    assert (cleaned.flaws != Flaw.NONE).mean() < 0.005
    assert np.median(np.abs(np.log2(peaks(cleaned.study.images) / peaks(sound)))) < 0.03


@pytest.mark.parametrize(
    "dirt",
    [
        pytest.param((ROWS % 23 == 5) & (COLUMNS % 29 == 7), id="specks"),
        pytest.param(np.abs(ROWS - 0.4 * COLUMNS - 12 * np.sin(COLUMNS / 20) - 20) < 0.7, id="hair"),
        pytest.param(COLUMNS == 101, id="scanner line"),
    ],
)
def test_thin_dirt_is_filled_in_with_what_lay_under_it(sound, dirt):
    dirty = sound.copy()
    dirty[2, dirt] += 6000
    cleaned = iso.clean(study_of(dirty))
    assert np.mean(cleaned.flaws[2][dirt] == Flaw.SPECK) > 0.95
    assert np.nanquantile(np.abs(cleaned.study.images[2] - sound[2])[dirt], 0.9) < 200


def test_a_gels_own_streak_is_taken_off_the_spots_that_it_crosses(sound):
    row = CENTRES[25, 0]
    dirty = sound.copy()
    dirty[1] += 500 * np.exp(-0.5 * ((ROWS - row) / 2.5) ** 2)
    cleaned, crossed = iso.clean(study_of(dirty)), np.abs(CENTRES[:, 0] - row) < 2
    assert crossed.sum() >= 4
    assert np.mean(cleaned.flaws[1, round(row)] == Flaw.STREAK) > 0.9
    assert np.median(np.abs(peaks(cleaned.study.images) - peaks(sound))[1, crossed]) < 80


def test_a_bubble_is_left_out_with_its_inside(sound):
    radius = np.hypot(ROWS - 60, COLUMNS - 80)
    dirty = sound.copy()
    dirty[3] = np.where(radius < 13, BACKGROUND, dirty[3]) + 4000 * np.exp(-0.5 * ((radius - 13) / 2) ** 2)
    cleaned = iso.clean(study_of(dirty))
    assert np.isnan(cleaned.study.images[3][radius < 13]).mean() > 0.9
    assert np.isnan(cleaned.study.images[3][radius > 25]).mean() < 0.01


def test_an_unfocused_half_is_left_out_and_raises_a_concern(sound):
    dirty = sound.copy()
    dirty[5, 72:] = ndimage.gaussian_filter(sound[5], (9, 0))[72:]
    analysis = iso.analyze(study_of(dirty), align=False)
    unfocused = analysis.flaws == Flaw.UNFOCUSED
    assert unfocused[5, 85:].mean() > 0.9
    assert unfocused[5, :50].mean() < 0.05
    assert not np.delete(unfocused, 5, 0).any()
    (concern,) = analysis.raised
    assert (concern.kind, concern.gels) == ("gel", ("gel5",))
    assert analysis.update(**concern.remedies[0].changes).concerns.empty


@pytest.mark.parametrize("treated", [4, 2, 1])
def test_a_protein_of_one_group_only_is_kept_however_small_the_group(sound, treated):
    gels = sound.copy()
    gels[-treated:] += 3000 * bell(GAP, (2.3, 3))
    cleaned = iso.clean(study_of(gels, treated))
    assert peaks(cleaned.study.images, [GAP])[-treated:] == pytest.approx(peaks(gels, [GAP])[-treated:], rel=0.15)


def test_a_protein_hidden_in_a_tail_keeps_its_effect():
    gels = drawn(wander=0.5)
    hosts = np.argsort(HEIGHTS)[-6:]
    places = CENTRES[hosts] + [0, 6]
    for place, height in zip(places, HEIGHTS[hosts], strict=True):
        gels[4:] += 0.35 * height * bell(place, (1.9, 1.9))

    def effect(images):
        heights = peaks(images, places)
        return (heights[4:].mean(0) - heights[:4].mean(0)) / HEIGHTS[hosts]

    kept = effect(iso.clean(study_of(gels)).study.images) / effect(gels)
    assert kept.mean() > 0.85
    assert kept.min() > 0.6


@pytest.mark.parametrize("amounts", [(600, 1200), (0, 900)], ids=["shared by all", "of one group"])
def test_a_smear_keeps_its_difference(sound, amounts):
    gels = sound + np.repeat(amounts, 4)[:, None, None] * bell(GAP, (2.5, 25)).astype(np.float32)
    heights = peaks(iso.clean(study_of(gels)).study.images, [GAP])
    assert [heights[:4].mean(), heights[4:].mean()] == pytest.approx(amounts, abs=170)


@pytest.mark.parametrize("trouble", ["widening", "fading", "power"])
def test_evening_brings_each_gel_back_to_its_amounts(sound, trouble):
    sizes = {"widening": np.exp(np.linspace(-0.3, 0.3, 8)), "fading": np.linspace(-1.5, 1.5, 8)}
    size = sizes.get(trouble, np.linspace(0.75, 1.25, 8))
    gels = drawn(**{trouble: size})
    cleaned = iso.clean(study_of(gels))

    def error(images):
        ratios = np.log2(peaks(images) / peaks(sound))
        return np.median(np.abs(ratios if trouble == "widening" else ratios - np.median(ratios, 1)[:, None]))

    assert error(cleaned.study.images) < min(0.07, error(gels) / 2)
    if trouble == "widening":
        assert cleaned.evening["spot_width"].to_numpy() == pytest.approx(3 * size, rel=0.05)
    if trouble == "power":
        assert cleaned.evening["response"].to_numpy() == pytest.approx(size, abs=0.1)


def test_clipped_spots_are_raised_to_what_their_flanks_show(sound):
    gels, ceiling = sound.copy(), 3000
    gels[0] = np.minimum(gels[0], ceiling)
    cleaned, truth = iso.clean(study_of(gels)), peaks(sound)[0]
    lost = truth > 1.3 * (ceiling - BACKGROUND)
    assert lost.sum() >= 3
    assert (cleaned.flaws[0][gels[0] == ceiling] == Flaw.CLIPPED).mean() > 0.9
    assert peaks(cleaned.study.images)[0, lost] == pytest.approx(truth[lost], rel=0.15)


def test_the_labels_and_the_order_of_the_gels_do_not_matter():
    gels, order = drawn(wander=0.5, widening=np.linspace(0.9, 1.2, 8)), [3, 6, 0, 5, 7, 1, 4, 2]
    gels[2] += 2000 * bell(GAP, (7, 7))
    first, second = iso.clean(study_of(gels)), iso.clean(study_of(gels[order]))
    np.testing.assert_array_equal(first.flaws[order], second.flaws)
    np.testing.assert_allclose(first.study.images[order], second.study.images, atol=0.1 * NOISE)


def test_painted_pixels_are_left_out_and_restored_ones_kept_after_a_crop_and_without_a_gel(sound):
    gels = sound.copy()
    gels[3] += 5000 * bell(GAP, (3, 3))
    square = tuple((row, 75, 106) for row in range(55, 86))
    settings = {"align": False, "rows": (8, 140), "leave_out": ["gel0"]}
    assert np.isnan(iso.analyze(study_of(gels), **settings).study.images[2, GAP[0] - 8, GAP[1]])
    edited = iso.analyze(
        study_of(gels), restored={"gel3": square}, painted={"gel4": square, "gel0": square}, **settings
    )
    assert edited.study.images[2, GAP[0] - 8, GAP[1]] == pytest.approx(gels[3][GAP], rel=0.1)
    assert np.count_nonzero(edited.flaws == Flaw.PAINTED) == np.count_nonzero(edited.flaws[3, 47:78, 75:106]) == 31**2
    assert np.isnan(edited.prepared.images[3, 47:78, 75:106]).all()
    with pytest.raises(iso.InputError, match="gel9"):
        edited.update(painted={"gel9": square})


def test_a_fine_scan_on_disk_is_cleaned_like_a_coarse_one(monkeypatch):
    gels = ndimage.zoom(drawn(count=4, noise=0), (1, 4, 4), order=1)
    dirty = gels + np.random.default_rng(0).normal(0, NOISE, gels.shape).astype(np.float32)
    speck = np.s_[1, 279:283, 359:363]
    dirty[speck] += 9000
    monkeypatch.setattr(stacks, "LARGEST_IN_MEMORY", 1000)
    cleaned = iso.clean(study_of(dirty))
    assert isinstance(cleaned.study.images, stacks.DiskStack)
    assert cleaned.evening["spot_width"].median() == pytest.approx(12, rel=0.1)
    assert (cleaned.flaws[speck] == Flaw.SPECK).all()
    assert np.abs(cleaned.study.images[speck] - gels[speck]).max() < 200
    errors = np.abs(np.asarray(cleaned.study.images) - gels)
    assert np.nanquantile(errors, 0.95) < 3 * NOISE
    assert np.nanmedian(errors) < 0.4 * NOISE  # the scan's own is 0.67


def test_the_dyes_of_a_dige_gel_do_not_bear_out_each_others_dirt(sound):
    gels = sound.copy()
    gels[2:4] += 5000 * bell(GAP, (4, 4))
    sheet = pd.DataFrame({"gel": np.repeat(list("ABCD"), 2), "dye": ["Cy3", "Cy5"] * 4, "group": list("abbaabba")})
    cleaned = iso.clean(iso.Study(gels, sheet))
    assert np.isnan(cleaned.study.images[(slice(None), *GAP)]).tolist() == [False] * 2 + [True] * 2 + [False] * 4
    assert cleaned.evening is None


@pytest.mark.parametrize(("count", "has_spots", "note"), [(3, True, "fewer than 4 gels"), (8, False, "too few spots")])
def test_what_cannot_be_cleaned_is_left_as_it_is_with_a_note(sound, count, has_spots, note):
    noise = np.random.default_rng(0).normal(BACKGROUND, NOISE, sound.shape)
    gels = (sound if has_spots else noise + 900 * bell(GAP, (20, 30)))[:count].astype(np.float32)
    cleaned = iso.clean(study_of(gels))
    np.testing.assert_array_equal(cleaned.study.images, gels)
    assert note in cleaned.study.notes[-1]


def test_the_named_preparations_skip_cleaning(sound):
    study = study_of(sound)
    for preparation, options in {"basic": {}, "published": {"background": "minimum", "normalisation": "total"}}.items():
        analysis = iso.analyze(study, align=False, preparation=preparation)
        np.testing.assert_array_equal(analysis.prepared.images, iso.preprocess(study, **options).images)
        assert analysis.flaws is None


def test_overlapping_bells_agree_with_scipys_least_squares():
    truth = np.array([[np.log(50), 14.3, 15.6, np.log(2.4), np.log(3.1)], [np.log(20), 16.1, 25.2, 0.7, 0.9]])
    rows, columns = np.indices((32, 44))

    def plain(numbers):
        return sum(
            np.exp(height - 0.5 * ((rows - row) / np.exp(tall)) ** 2 - 0.5 * ((columns - column) / np.exp(wide)) ** 2)
            for height, row, column, tall, wide in np.reshape(numbers, (-1, 5))
        )

    np.testing.assert_allclose(draw_bells(truth, rows.shape), plain(truth), atol=0.01)
    image, guess = plain(truth) + np.random.default_rng(0).normal(0, 0.3, rows.shape), truth + 0.2
    expected = optimize.least_squares(lambda numbers: (plain(numbers) - image).ravel(), guess.ravel()).x
    np.testing.assert_allclose(fit_bells(image, guess, 0.3, sweeps=12)[0].ravel(), expected, atol=0.04)


@given(st.integers(0, 1000), st.integers(1, 6), st.integers(5, 30))
def test_the_quick_medians_agree_with_numpy_and_scipy(seed, reach, length):
    rng = np.random.default_rng(seed)
    values, weights = (
        rng.normal(size=(5, length)).astype(np.float32),
        rng.uniform(0.1, 1, (5, length)).astype(np.float32),
    )
    np.testing.assert_array_equal(_median_of_five(values), ndimage.median_filter(values, (5, 1), mode="mirror"))
    windows = [np.s_[:, max(column - reach, 0) : column + reach + 1] for column in range(length)]
    expected = [np.quantile(values[each], 0.5, 1, weights=weights[each], method="inverted_cdf") for each in windows]
    np.testing.assert_array_equal(_running_median(values.T.copy(), weights.T.copy(), reach), expected)


@given(st.integers(0, 1000), st.tuples(st.integers(0, 50), st.integers(0, 50)))
def test_runs_hold_any_pixels(seed, origin):
    pixels = np.random.default_rng(seed).random((9, 13)) < 0.4
    np.testing.assert_array_equal(from_runs(to_runs(pixels, origin), pixels.shape, origin), pixels)


def test_dirt_that_both_gels_of_a_small_group_share_by_chance_is_no_finding():
    gels = drawn(count=4)
    gels[2:, 69:71, 60:62] += 8000
    gels[2:] += np.multiply.outer([300, 500], bell((70, 130), (2.5, 45))).astype(np.float32)
    assert len(iso.analyze(study_of(gels), align=False, preparation="basic").regions) >= 2
    assert len(iso.analyze(study_of(gels), align=False).regions) == 0


@pytest.mark.parametrize("column", [{"dose": range(8)}, {"genotype": list("wwwwwwwk"), "group": list("abababab")}])
def test_an_unreplicated_gel_keeps_its_own_protein_but_not_its_dirt(sound, column):
    gels = sound.copy()
    gels[7] += 3000 * bell(GAP, (2.3, 3)) + 3000 * np.exp(-((np.hypot(ROWS - 110, COLUMNS - 40) - 14) ** 2) / 8)
    gels[7, 70, 150] += 8000
    cleaned = iso.clean(iso.Study(gels, pd.DataFrame(column)))
    assert peaks(cleaned.study.images, [GAP])[7] == pytest.approx(peaks(gels, [GAP])[7], rel=0.15)
    assert cleaned.flaws[7, 70, 150] == Flaw.SPECK
    assert np.isnan(cleaned.study.images[7, 110, 54])


def test_a_blank_gel_is_left_out_unless_the_model_may_need_it(sound):
    gels = sound.copy()
    gels[3] = np.random.default_rng(0).normal(BACKGROUND, NOISE, SHAPE)
    assert np.isnan(iso.clean(study_of(gels)).study.images[3]).all()
    gels[3] = ndimage.gaussian_filter(sound[3], (1, 14))
    sheet = study_of(gels).samples.assign(operator=list("aaabaaaa"))
    analysis = iso.analyze(iso.Study(gels, sheet), align=False, model="group + operator")
    assert np.isfinite(analysis.contrast.mean).mean() > 0.5
    assert ("gel3",) in [concern.gels for concern in analysis.raised]


def test_sam_tests_the_pixels_that_cleaning_took_from_one_gel():
    largest = HEIGHTS.argmax()
    row, column = CENTRES[largest].round().astype(int).tolist()
    gels = drawn(count=12, folds=np.where(np.arange(len(HEIGHTS)) == largest, 3, 1))
    square = [(each, max(column - 12, 0), column + 12) for each in range(row - 10, row + 10)]
    prepared = iso.analyze(study_of(gels), align=False, painted={"gel1": square}).prepared
    assert iso.sam(prepared, "group", "treated - control", fold_change=1.5).labels[row, column] > 0
