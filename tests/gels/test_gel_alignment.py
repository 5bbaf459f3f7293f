import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tifffile
from scipy import ndimage

import napari_isofmm as iso
from benchmarks import fine_scans, troubles
from napari_isofmm.gels.alignment.registration import Target
from napari_isofmm.gels.averaging import speckless_gel
from napari_isofmm.gels.filters import working_block

SHAPE = (224, 288)


@pytest.fixture(scope="module")
def gels():
    return iso.simulate_study(shape=SHAPE, animals=2, seed=4)


@pytest.fixture(scope="module")
def points(gels):
    return gels.proteins[["row", "column"]].to_numpy()


@pytest.fixture(scope="module")
def warped(gels):
    """The study with all gels but the first distorted, and the distortions."""
    fields = [bend(seed) * (seed > 0) for seed in range(len(gels.study))]
    return replace(gels.study, images=list(map(distort, gels.study.images, fields))), fields


def bend(seed, shape=SHAPE):
    rng = np.random.default_rng(seed)
    rows, columns = np.indices(shape) / max(shape)
    waves = [4 * np.sin(rng.uniform(2, 5) * rows + rng.uniform(-5, 5) * columns + rng.uniform(0, 6)) for _ in "rc"]
    return np.array(waves) + rng.uniform(-15, 15, (2, 1, 1))


def distort(image, field):
    return ndimage.map_coordinates(image, np.indices(field.shape[1:]) + field, mode="nearest")


def at(field, points):
    return np.stack([ndimage.map_coordinates(axis, points.T, order=1, mode="nearest") for axis in field], 1)


def assert_undone(moved, distortion, points, median=0.5, high=1.2):
    inside = ((moved > 0) & (moved < distortion.shape[1:])).all(1)
    errors = np.hypot(*(moved + at(distortion, moved) - points).T)[inside]
    assert inside.mean() > 0.5
    assert np.median(errors) < median
    assert np.percentile(errors, 95) < high


def jacobian(field):
    (a, b), (c, d) = np.gradient(field[0]), np.gradient(field[1])
    return (1 + a) * (1 + d) - b * c


def test_register_undoes_a_known_warp(gels, points):
    field = iso.register(gels.study.images[0], distort(gels.study.images[-1], bend(1)))
    assert field.shape == (2, *SHAPE)
    assert_undone(points + at(field, points), bend(1), points)


@pytest.mark.parametrize(
    ("degrees", "scale", "shape"), [(10, 1.1, SHAPE), (-16, 0.85, (200, 300)), (2, 0.5, (448, 576))]
)
def test_rotation_scale_and_size_may_differ(gels, points, degrees, scale, shape):
    cos, sin = scale * np.cos(np.radians(degrees)), scale * np.sin(np.radians(degrees))
    pixels = np.indices(shape)
    source = np.tensordot([[cos, -sin], [sin, cos]], pixels - np.reshape(shape, (2, 1, 1)) / 2, 1)
    distortion = source + np.reshape(SHAPE, (2, 1, 1)) / 2 - pixels
    field = iso.register(gels.study.images[0], distort(gels.study.images[-1], distortion))
    assert_undone(points + at(field, points), distortion, points)


def test_absent_spots_wedges_rims_and_labels_do_not_mislead(gels, points):
    reference, moving = gels.study.images[0].copy(), gels.study.images[-1].copy()
    for row, column in points[::3].astype(int):
        moving[row - 5 : row + 6, column - 7 : column + 8] = 600
    moving = distort(moving, bend(2))
    for image in (reference, moving):  # these stay put on the scanner while the gel moves
        image[:20] = np.arange(SHAPE[1]) // 24 * 2000
        image[:, :3] = image[-3:] = image[190:205, 20:60:8] = 30_000
    field = iso.register(reference, moving)
    assert_undone(points + at(field, points), bend(2), points, 0.7, 2)
    assert jacobian(field).min() > 0.5


def test_units_do_not_matter(gels):
    reference, moving = gels.study.images[0], distort(gels.study.images[1], bend(3))
    np.testing.assert_allclose(iso.register(reference * 1e-6, moving * 1e4), iso.register(reference, moving), atol=0.05)


def test_landmarks_solve_a_quarter_turn(gels, points):
    turned = np.rot90(gels.study.images[1])
    truth = np.column_stack([SHAPE[1] - 1 - points[:, 1], points[:, 0]])
    clicks = np.stack([points, truth], 1)[:4] + np.random.default_rng(0).normal(0, 0.5, (4, 2, 2))
    field = iso.register(gels.study.images[0], turned, landmarks=clicks)
    assert np.median(np.hypot(*(points + at(field, points) - truth).T)) < 0.7


@pytest.mark.filterwarnings("ignore::napari_isofmm.errors.IsofmmWarning")
def test_crossed_landmarks_cannot_fold_the_gel(gels):
    corners = [[[row, column]] * 2 for row in (10, 210) for column in (10, 270)]
    crossed = [[[100, 120], [100, 170]], [[100, 170], [100, 120]]]
    assert jacobian(iso.register(*gels.study.images[:2], landmarks=corners + crossed)).min() > 0


@pytest.mark.parametrize(
    ("landmarks", "message"),
    [
        ([[1, 2], [3, 4]], "as pairs"),
        ([[[5, 5], [900, 5]]], "pair 1"),
        ([[[10, 10], [10, 200]], [[10, 200], [10, 10]], [[200, 10], [200, 200]]], "face down"),
    ],
)
def test_bad_landmarks_are_explained(gels, landmarks, message):
    with pytest.raises(iso.InputError, match=message):
        iso.register(*gels.study.images[:2], landmarks=landmarks)


def test_a_blank_image_warns_and_stays_put(gels):
    with pytest.warns(iso.IsofmmWarning, match="could not be matched"):
        assert not iso.register(gels.study.images[0], np.zeros(SHAPE)).any()


def test_align_maps_back_to_the_scans_and_marks_uncovered_pixels(warped, points):
    study, fields = warped
    aligned = iso.align(study, reference="gel01")
    np.testing.assert_array_equal(aligned.images[0], study.images[0])
    pixels = np.argwhere(np.ones(SHAPE))
    for index in range(1, len(study)):
        assert_undone(aligned.to_scan(index, points), fields[index], points, 0.6, 1.5)
        beyond = np.max(np.abs(aligned.to_scan(index, pixels) - (np.array(SHAPE) - 1) / 2) - np.divide(SHAPE, 2), 1)
        missing = np.isnan(aligned.images[index]).ravel()
        assert missing[beyond > 0.01].all() and not missing[beyond < -0.01].any()


def test_order_and_threads_change_nothing(warped):
    study = warped[0].select(range(5))
    aligned = iso.align(study)
    with iso.compute(threads=1):
        backwards = iso.align(study.select(np.arange(5)[::-1]))
    assert aligned.alignment.reference == backwards.alignment.reference
    np.testing.assert_array_equal(aligned.images, backwards.images[::-1])


def test_gels_already_in_place_keep_their_pixels(gels):
    np.testing.assert_array_equal(iso.align(gels.study).images, gels.study.images)


def test_a_foreign_gel_is_named_and_never_the_reference(gels):
    images = gels.study.images[:4].copy()
    images[0] = iso.simulate_study(shape=SHAPE, animals=1, seed=99).study.images[0]
    aligned = iso.align(iso.Study(images, gels.study.samples[:4]))
    assert aligned.alignment.reference != "gel01.tif"
    assert "'gel01.tif' could not be matched" in aligned.notes[-1]
    assert iso.quality(aligned)["outlier"].tolist() == [True, False, False, False]


def test_cropping_first_or_aligning_twice_still_maps_to_the_scans(warped, points):
    study, fields = warped[0].select([0, 1]), warped[1]
    once = iso.align(iso.crop(study, rows=(20, None), columns=(30, None)), reference=0)
    inner = points[(points > (25, 35)).all(1)]
    for aligned in (once, iso.align(once, reference=0)):
        assert_undone(aligned.to_scan(1, inner - (20, 30)), fields[1], inner, 0.6, 1.5)


def test_scans_of_unequal_size_take_the_reference_frame(gels, tmp_path):
    tifffile.imwrite(tmp_path / "small.tif", gels.study.images[0][10:200, 20:260].astype(np.uint16))
    tifffile.imwrite(tmp_path / "whole.tif", gels.study.images[0].astype(np.uint16))
    study = iso.load(tmp_path)
    on_small, on_whole = iso.align(study, reference="small"), iso.align(study, reference="whole")
    assert (on_small.shape, on_whole.shape) == ((190, 240), SHAPE)
    np.testing.assert_allclose(on_small.to_scan("whole", [[90, 120]]), [[100, 140]], atol=0.1)
    assert np.isnan(on_whole.images[0][:9]).all() and np.isfinite(on_whole.images[0][11:199, 21:259]).all()


def test_the_dyes_of_one_gel_share_a_warp(gels, points):
    fields = [bend(1) * 0] * 3 + [bend(1)] * 3
    samples = pd.DataFrame({"Gel": [1, 1, 1, 2, 2, 2], "Dye": ["Cy2", "Cy3", "Cy5"] * 2})
    aligned = iso.align(iso.Study(list(map(distort, gels.study.images[:6], fields)), samples), reference=1)
    nodes = aligned.alignment.nodes
    assert not nodes[:3].any() and (nodes[3:] == nodes[3]).all()
    assert_undone(aligned.to_scan(5, points), bend(1), points)


def test_a_changed_protein_in_a_tail_is_not_warped_away(gels):
    host, (rows, columns) = gels.proteins.iloc[3], np.indices(SHAPE)
    place = host.row, host.column + 2 * host.column_width
    guest = 0.6 * host.height * np.exp(-((rows - place[0]) ** 2 + (columns - place[1]) ** 2) / 12)
    plain, changed = (
        iso.register(gels.study.images[0], distort(gels.study.images[1] + extra, bend(5))) for extra in (0, guest)
    )
    assert np.abs(at(changed - plain, np.array([place]))).max() < 0.25


def test_a_target_can_be_sent_to_a_worker(gels):
    target, moving = Target(gels.study.images[0]), distort(gels.study.images[1], bend(1))
    here, there = (each.register(moving, np.empty((0, 2, 2))) for each in (target, pickle.loads(pickle.dumps(target))))
    np.testing.assert_array_equal(here.nodes, there.nodes)


def test_fine_scans_align_as_well(gels, points):
    reference, moving = (
        ndimage.zoom(image, 4, order=1, grid_mode=True, mode="nearest")
        for image in (gels.study.images[0], distort(gels.study.images[1], bend(1)))
    )
    assert_undone(points + at(iso.register(reference, moving), 4 * points + 1.5) / 4, bend(1), points)


def test_fine_scans_match_although_specks_outshine_their_spots():
    study = troubles.make("typical", 1, shape=(300, 250))
    scans = fine_scans.finely_scanned(study.scans[:3], 1)
    assert working_block(scans[0]) == 1  # the specks' size
    aligned = iso.align(iso.Study(scans, study.samples[:3]), reference=0)
    coarse = replace(study, scans=study.scans[:3])
    errors = troubles.misplacement(coarse, lambda gel, at: (aligned.to_scan(gel, 4 * at + 1.5) - 1.5) / 4)
    assert np.median(errors) < 1.5
    assert working_block(speckless_gel(aligned)) > 1


@pytest.mark.parametrize(("name", "shift"), [("AML", (20, 27)), ("HCL", (11, 4))])
def test_real_gels_align_uncropped(shared, name, shift):
    folder = shared / "data" / "leukaemia_gels"
    field = iso.register(*(tifffile.imread(folder / f"Human-{each}.tif") for each in ("ALL", name)))
    np.testing.assert_allclose(np.median(field[:, 150:420, 170:400], (1, 2)), shift, atol=5)
    assert jacobian(field).min() > 0.5
