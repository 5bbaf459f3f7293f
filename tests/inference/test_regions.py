import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import napari_isofmm as iso
from napari_isofmm.inference.regions import LEAST_PROBABILITY, fdr_threshold, label_regions


@given(
    st.lists(st.sampled_from([0, 0.05, 0.3, 0.5, 0.77, 0.87, 0.99, 1]), min_size=1, max_size=40),
    st.sampled_from([0.0123, 0.1037]),
)
def test_the_threshold_is_the_lowest_that_holds_the_fdr(values, fdr):
    probability = np.array(values, float)
    allowed = [p for p in values if p >= LEAST_PROBABILITY and np.mean(1 - probability[probability >= p]) <= fdr]
    assert fdr_threshold(probability, fdr) == min(allowed, default=1)


def test_touching_rises_and_falls_are_separate_regions():
    effect = np.array([[0, 1, 2, -3, -1, 0, 1.5]])
    labels, peaks = label_regions(effect != 0, effect, np.ones_like(effect))
    assert labels.tolist() == [[0, 2, 2, 1, 1, 0, 3]]
    assert peaks.tolist() == [3, 2, 6]


@pytest.fixture(scope="module")
def contrast(simulation):
    return iso.fit(iso.preprocess(simulation.study), "group + (1 | animal)").contrast("treated - control")


def test_the_table_describes_the_planted_proteins(simulation, contrast):
    regions = contrast.regions()
    changed = simulation.proteins.query("log2_fold != 0")
    assert len(regions) >= 2
    assert regions.table.area.tolist() == np.bincount(regions.labels.ravel())[1:].tolist()
    np.testing.assert_array_equal(regions.labels > 0, contrast.probability() >= regions.threshold)
    for region in regions.table.query("area > 10").itertuples():
        protein = changed.iloc[np.hypot(changed.row - region.row, changed.column - region.column).argmin()]
        assert np.hypot(protein.row - region.row, protein.column - region.column) < 6
        assert region.higher_in == ("treated" if protein.log2_fold > 0 else "control")
        assert regions.labels[region.row, region.column] == region.region
        assert 1 < region.fold_low < region.fold_change < region.fold_high
        assert region.fold_change == pytest.approx(2 ** abs(contrast.mean[region.row, region.column]))


def test_costs_set_the_threshold(contrast):
    regions = contrast.regions(cost_ratio=3)
    np.testing.assert_array_equal(regions.labels > 0, contrast.probability() >= 0.75)


def test_nothing_flagged_is_an_ordinary_result(contrast):
    regions = contrast.regions(fold_change=500)
    assert not regions.labels.any()
    assert list(regions.table.columns) == list(contrast.regions().table.columns)


def test_larger_effects_are_less_probable_and_bands_are_wider(contrast):
    low, middle, high = contrast.probabilities().values()
    assert (low >= middle - 1e-9).all() and (middle >= high - 1e-9).all()
    assert (contrast.band()[1] > contrast.interval()[1]).all()


@pytest.mark.parametrize(
    "options", [{"fdr": 10}, {"fold_change": 0.5}, {"fold_change": 2, "delta": 1}, {"fdr": 0.1, "cost_ratio": 2}]
)
def test_impossible_thresholds_are_refused(contrast, options):
    with pytest.raises(iso.InputError):
        contrast.regions(**options)


def test_fold_changes_of_raw_counts_give_a_warning(simulation):
    raw = iso.fit(simulation.study, "group + (1 | animal)").contrast("treated - control")
    with pytest.warns(iso.IsofmmWarning, match="preprocess"):
        raw.regions(fold_change=1.5)


def test_a_contrast_that_is_no_difference_gets_a_note(simulation):
    analysis = iso.analyze(simulation.study, contrast="treated", align=False)
    assert any("do not add up to 0" in note for note in analysis.notes)
    assert not any("do not add up to 0" in note for note in analysis.update(contrast="treated - control").notes)


@pytest.mark.parametrize("shape", [(200,), (30, 40), (9, 10, 11)])
@pytest.mark.parametrize("share", [0, 0.005, 0.05, 0.4, 1])
def test_regions_are_those_of_labelling_the_whole_image(shape, share):
    random = np.random.default_rng(0)
    for _ in range(10):
        flagged, effect = random.random(shape) < share, random.standard_normal(shape)
        labels, peaks = label_regions(flagged, effect, np.abs(effect))
        (up, ups), (down, downs) = (
            ndimage.label(flagged & side, np.ones((3,) * len(shape))) for side in (effect > 0, effect <= 0)
        )
        np.testing.assert_array_equal(labels > 0, flagged)
        pairs = set(zip(labels[flagged], (up - down)[flagged], strict=True))
        assert len(pairs) == len(peaks) == labels.max() == ups + downs
