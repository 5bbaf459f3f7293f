from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import pywt
from scipy import ndimage, stats
from scipy.spatial import KDTree
from skimage.morphology import h_maxima

import napari_isofmm as iso
from napari_isofmm.gels.averaging import mean_gel
from napari_isofmm.spots.denoising import denoise, noise_level
from napari_isofmm.spots.detection import _descending, _prominences
from napari_isofmm.spots.location import locate_regions
from napari_isofmm.spots.pinnacle import with_points


def bell(row, column, width, shape=(120, 150)):
    rows, columns = np.indices(shape)
    return np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / (2 * width**2))


def study_of(images):
    return iso.Study(np.array(images), pd.DataFrame(index=range(len(images))))


def noisy(image, count=4, sd=10):
    return 500 + image + np.random.default_rng(0).normal(0, sd, (count, *image.shape))


def positions(table):
    return table[["row", "column"]].to_numpy()


def test_denoising_matches_pywavelets_across_tiles():
    image = (50 * bell(20, 500, 4, (38, 550)) + np.random.default_rng(0).normal(size=(38, 550))).astype(np.float32)
    levels = pywt.swt2(np.pad(image, 105 + 4, "symmetric"), "db4", 4, trim_approx=True)
    kept = [levels[0], *(tuple(band * (np.abs(band) >= 2) for band in bands) for bands in levels[1:])]
    difference = np.abs(denoise(image, 2.0) - pywt.iswt2(kept, "db4")[109:-109, 109:-109])
    assert np.percentile(difference, 99) < 1e-3


def test_the_noise_level_ignores_spots():
    image = noisy(3000 * bell(60, 70, 4), 1)[0].astype(np.float32)
    assert noise_level(image, np.ones(image.shape, bool)) == pytest.approx(10, rel=0.05)


def test_prominences_match_scikit_image():
    image = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(40, 50)), 1.5).astype(np.float32)
    heights = np.pad(image, 1, constant_values=-np.inf).ravel()
    rise = np.zeros(heights.size, np.float32)
    _prominences(
        heights, np.argsort(-heights)[: image.size].copy(), np.array([-52, -1, 1, 52]), np.full(rise.size, -1), rise
    )
    expected = h_maxima(image, 0.1, ndimage.generate_binary_structure(2, 1))
    np.testing.assert_array_equal(rise.reshape(42, 52)[1:-1, 1:-1] >= 0.1, expected)


@pytest.mark.parametrize(
    ("mean", "expected"),
    [
        ("arithmetic", np.mean),
        ("geometric", stats.gmean),
        ("harmonic", stats.hmean),
        ("median", np.median),
        (0.8, lambda images, axis: np.quantile(images, 0.8, axis)),
    ],
)
def test_each_mean_gel(simulation, mean, expected):
    np.testing.assert_allclose(mean_gel(simulation.study, mean)[0], expected(simulation.study.images, 0), rtol=1e-4)


def test_pinnacles_are_the_planted_proteins(simulation):
    found, planted = positions(iso.pinnacle(simulation.study).table), positions(simulation.proteins)
    separate = planted[KDTree(planted).query(planted, 2)[0][:, 1] > 12]
    assert KDTree(planted).query(found)[0].max() < 3
    assert np.mean(KDTree(found).query(separate)[0] < 1.5) > 0.9


def test_noise_maxima_are_left_out_unless_asked_for():
    study = study_of(noisy(1000 * bell(40, 50, 3) + 60 * bell(80, 100, 3)))
    np.testing.assert_allclose(positions(iso.pinnacle(study).table), [[40, 50], [80, 100]], atol=1)
    assert len(iso.pinnacle(study, prominence=0).table) > 20


@pytest.mark.parametrize("sd", [0, 10])
def test_a_saturated_spot_gives_one_pinnacle_at_its_middle(sd):
    spots = iso.pinnacle(study_of(np.minimum(noisy(50_000 * bell(60, 70, 6), sd=sd), 4095)))
    assert positions(spots.table).tolist() == [[60, 70]]


def test_close_pinnacles_merge_into_the_highest():
    study = study_of(noisy(900 * bell(60, 70, 1) + 1000 * bell(60, 74, 1)))
    assert len(iso.pinnacle(study).table) == 2
    assert positions(iso.pinnacle(study, radius=4).table).tolist() == [[60, 74]]


@pytest.mark.parametrize("background", ["minimum", "global minimum"])
def test_intensities_match_a_plain_loop(simulation, background):
    spots = iso.pinnacle(simulation.study, background=background, window=20)

    def around(gel, row, column, reach):
        return gel[max(row - reach, 0) : row + reach + 1, max(column - reach, 0) : column + reach + 1]

    reach = 20 if background == "minimum" else 999
    heights = np.array([
        [around(gel, *point, 2).max() - around(gel, *point, reach).min() for point in positions(spots.table)]
        for gel in simulation.study.images
    ])  # fmt: skip
    np.testing.assert_allclose(spots.intensities, heights / heights.mean(1, keepdims=True), rtol=1e-5)


def test_a_gel_that_covers_part_of_the_frame_leaves_no_gap_and_no_false_spot(simulation):
    images = simulation.study.images.copy()
    images[0] += 2000
    images[0, :50] = np.nan
    whole, partial = iso.pinnacle(simulation.study), iso.pinnacle(replace(simulation.study, images=images))
    np.testing.assert_allclose(positions(partial.table), positions(whole.table), atol=1)
    np.testing.assert_array_equal(partial.table["gels_missing"], partial.table["row"] < 50)
    assert (partial.intensities.to_numpy() > 0).all()
    assert abs(np.median(np.log2(partial.intensities / whole.intensities).iloc[0][partial.measured[0]])) < 0.15


def test_intensities_follow_a_dilution_series():
    loads = np.array([5, 10, 25, 50, 100, 150])
    protein = 20 * bell(40, 50, 3) + 8 * bell(80, 100, 3)
    spots = iso.pinnacle(study_of(noisy(0 * protein, 6) + loads[:, None, None] * protein), normalisation="none")
    np.testing.assert_allclose(np.polyfit(loads, spots.intensities, 1)[0], [20, 8], rtol=0.05)


def test_a_finer_scan_gives_the_same_spots():
    coarse = iso.simulate_study(shape=(160, 200), animals=1, seed=2).study
    fine = np.array([ndimage.zoom(gel, 5, order=1, grid_mode=True, mode="nearest") for gel in coarse.images])
    spots = iso.pinnacle(study_of(fine + np.random.default_rng(0).normal(0, 25, fine.shape)))
    expected = positions(iso.pinnacle(coarse).table)
    assert spots.settings["radius"] > 4
    assert len(spots.table) == pytest.approx(len(expected), rel=0.1)
    assert np.mean(KDTree(expected).query((positions(spots.table) - 2) / 5)[0] < 2) > 0.9


def test_edited_points_are_measured_again(simulation):
    spots = iso.pinnacle(simulation.study, normalisation="none")
    edited = with_points(spots, simulation.study, positions(spots.table)[[5, 2]] + 0.2)
    np.testing.assert_array_equal(edited.intensities, spots.intensities[[6, 3]])
    assert with_points(spots, simulation.study, []).intensities.shape == (len(simulation.study), 0)


@pytest.mark.parametrize("shape", [(1, 1), (5, 7), (33, 47)])
def test_blank_gels_of_any_size_have_no_spots(shape):
    assert iso.pinnacle(study_of(np.ones((2, *shape)))).table.empty


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mean": "mode"}, "Choose from"),
        ({"mean": 75}, "0 to 1"),
        ({"radius": -1}, "radius"),
        ({"points": [[5, 900]]}, "outside"),
    ],
)
def test_bad_options_are_explained(simulation, options, message):
    with pytest.raises(iso.InputError, match=message):
        iso.pinnacle(simulation.study, **options)


@dataclass
class Flagged:
    labels: np.ndarray
    table: pd.DataFrame


def test_regions_are_placed_among_the_spots():
    spots = iso.pinnacle(study_of(noisy(3000 * bell(30, 40, 4) + 1000 * bell(80, 100, 3))))
    table = pd.DataFrame({"region": [1, 2, 3, 4], "row": [81, 30, 100, 30], "column": [100, 48, 130, 20]})
    labels = np.zeros(spots.mean_gel.shape, int)
    labels[table["row"], table["column"]] = table["region"]
    located = locate_regions(Flagged(labels, table), spots).table
    assert located["location"].tolist() == ["on a spot", "in a spot's tail", "between spots", "between spots"]
    assert located["nearest_spot"].tolist() == [2, 1, 2, 1]
    assert located["spot_distance"].tolist() == pytest.approx([1, 8, np.hypot(20, 30), 20])
    assert locate_regions(Flagged(labels, table[:0]), spots).table.columns.equals(located.columns)


def test_a_planted_hidden_protein_is_reported_in_a_tail(simulation):
    contrast = iso.fit(iso.preprocess(simulation.study), "group + (1 | animal)").contrast("treated - control")
    regions = locate_regions(contrast.regions(), iso.pinnacle(simulation.study))
    hidden = simulation.proteins.query("hidden").iloc[0]
    label = regions.labels[round(hidden.row), round(hidden.column)]
    assert regions.table.set_index("region")["location"][label] == "in a spot's tail"


def test_the_quick_order_of_heights_is_numpys_stable_one():
    heights = np.random.default_rng(0).normal(size=2000).round(1).astype(np.float32)  # ties, and zeros of both signs
    np.testing.assert_array_equal(_descending(heights), np.argsort(-heights, kind="stable"))
