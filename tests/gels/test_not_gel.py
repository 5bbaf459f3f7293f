import numpy as np
import pytest
import tifffile
from scipy import ndimage
from skimage.draw import ellipse_perimeter, line

import napari_isofmm as iso
from napari_isofmm.gels.outline.not_gel import not_gel

SHAPE = (256, 320)
ROWS, COLUMNS = np.indices(SHAPE)


@pytest.fixture(scope="module")
def gel():
    return iso.simulate_study(shape=SHAPE, animals=1, seed=2).study.images[0]


def surface(level):
    return level + np.random.default_rng(0).normal(0, 10, SHAPE)


def writing(row, column):
    ink = np.zeros(SHAPE)
    for left in column + 16 * np.arange(4):
        ink[line(row, left + 9, row + 16, left)] = ink[line(row, left, row, left + 9)] = 4000
    return ndimage.gaussian_filter(ink, 0.8)


def assert_found(found, planted):
    assert found[planted].mean() > 0.98
    assert not found[~ndimage.binary_dilation(planted, iterations=10)].any()


@pytest.mark.parametrize("turns", range(4))
def test_a_slanting_wedge_is_found_on_any_side_with_its_writing(gel, turns):
    wedge = ROWS < 35 + 0.04 * COLUMNS
    scan = np.where(wedge, surface(1500 + 900 * (COLUMNS // 30)) + writing(8, 60), gel)
    assert_found(np.rot90(not_gel(np.rot90(scan, turns)), -turns), wedge)


@pytest.mark.parametrize("level", [0, 30_000])
def test_borders_are_found_on_a_fine_scan_with_missing_pixels(gel, level):
    border = (COLUMNS < 18) | (ROWS > 240)
    scan = np.where(COLUMNS > 310, np.nan, np.where(border, level, gel))
    found = not_gel(scan.repeat(4, 0).repeat(4, 1))[::4, ::4]
    assert_found(found, border & np.isfinite(scan))
    assert not found[np.isnan(scan)].any()


def test_a_label_is_found_but_not_a_bubble_or_a_hair(gel):
    assert not_gel(np.where(ROWS > 215, surface(np.median(gel)), gel) + writing(225, 30))[225:242, 30:88].all()
    dirt = np.zeros(SHAPE)
    dirt[ellipse_perimeter(35, 60, 16, 22)] = dirt[line(200, 200, 250, 290)] = 4000
    assert not not_gel(gel + ndimage.gaussian_filter(dirt, 0.8)).any()


def test_streaks_dye_fronts_slopes_and_a_step_among_spots_are_gel(gel):
    streaks = 3000 * np.exp(-((ROWS - 30) ** 2) / 8) + 3000 * np.exp(-((COLUMNS - 290) ** 2) / 18)
    dye_front = 5000 * np.exp(-((ROWS - 235) ** 2) / 50)
    for extra in (0, streaks, dye_front, 8.0 * COLUMNS, 600 * (ROWS < 70)):
        assert not not_gel(gel + extra).any()


@pytest.mark.parametrize("image", [np.zeros(SHAPE), np.full(SHAPE, np.nan), np.ones((5, 400))])
def test_images_with_nothing_on_them(image):
    assert not not_gel(image).any()


@pytest.mark.parametrize(("name", "label"), [("ALL", (475, 80)), ("AML", (458, 80)), ("HCL", (455, 70))])
def test_real_wedges_edges_and_labels(shared, name, label):
    found = not_gel(tifffile.imread(shared / "data" / "leukaemia_gels" / f"Human-{name}.tif").astype(np.float32))
    assert found[:60].all() and found[120:430, :18].all() and found[label]
    assert not found[90:430, 65:500].any()


def test_other_real_images_raise_no_alarm(shared):
    for folder, key in (("lcms_knockout", "intensity"), ("foot_pressure", "pressure")):
        images = np.load(shared / "data" / folder / "images.npz")[key][:12]
        assert not any(not_gel(image.astype(np.float32)).any() for image in images)
