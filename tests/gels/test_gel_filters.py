import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage.filters import threshold_otsu

from napari_isofmm.gels import filters
from napari_isofmm.gels.alignment import matching, warping
from napari_isofmm.gels.banded import BandedRoot
from napari_isofmm.gels.intensity.masking import otsu_split
from napari_isofmm.gels.ranks import quantile_images, ranked_images

sides = st.integers(1, 25)


@given(sides, sides, st.integers(0, 30), st.integers(0, 30))
def test_windowed_minimum_matches_scipy_and_skips_missing_pixels(height, width, rows, columns):
    image = np.random.default_rng(0).random((height, width))
    image[image < 0.2] = np.nan
    expected = ndimage.minimum_filter(np.nan_to_num(image, nan=np.inf), (2 * rows + 1, 2 * columns + 1))
    np.testing.assert_array_equal(np.nan_to_num(filters.windowed_minimum(image, rows, columns), nan=np.inf), expected)


@given(sides, sides, st.integers(1, 7), st.booleans())
def test_block_means_match_a_loop(height, width, size, holes):
    image = np.random.default_rng(0).random((height, width))
    image[image < 0.3 * holes] = np.nan
    for (row, column), mean in np.ndenumerate(filters.block_means(image, size)):
        block = image[row * size : (row + 1) * size, column * size : (column + 1) * size]
        assert np.isnan(mean) if np.isnan(block).all() else mean == pytest.approx(np.nanmean(block), rel=1e-5)


@given(sides, sides, st.integers(0, 30))
def test_maxima_and_growing_match_scipy(height, width, reach):
    image = np.random.default_rng(0).random((height, width))
    expected = ndimage.maximum_filter(image, 2 * reach + 1)
    np.testing.assert_array_equal(filters.windowed_maximum(image, reach, reach), expected)
    np.testing.assert_array_equal(filters.grown(image > 0.97, reach), expected > 0.97)


@given(sides, sides, st.floats(0.1, 9), st.booleans())
def test_blurs_match_scipy_even_where_they_reach_beyond_the_image(height, width, sigma, repeat_edge):
    image = np.random.default_rng(0).random((height, width))
    down, across = filters.gaussian_weights(sigma), filters.gaussian_weights(1.0)
    expected = ndimage.gaussian_filter(image, (sigma, 1.0), mode="nearest" if repeat_edge else "reflect")
    np.testing.assert_allclose(filters.convolve(image, down, across, repeat_edge=repeat_edge), expected, atol=1e-6)
    np.testing.assert_allclose(filters.local_mean(image, 7), ndimage.uniform_filter(image, 7), atol=1e-6)


@given(sides, sides)
def test_grids_are_interpolated_as_by_scipy(height, width):
    rng = np.random.default_rng(0)
    grid, rows, columns = rng.random((height, width), np.float32), rng.uniform(-2, 27, 9), rng.uniform(-2, 27, 11)
    expected = ndimage.map_coordinates(grid, np.meshgrid(rows, columns, indexing="ij"), order=1, mode="nearest")
    np.testing.assert_allclose(filters.interpolate_grid(grid, rows, columns), expected, atol=1e-6)


@given(sides, st.floats(0, 1))
def test_the_quick_quantile_matches_numpy(count, share):
    values = np.random.default_rng(count).normal(size=count)
    assert filters.quantile(values, share) == pytest.approx(np.quantile(values, share))


@pytest.mark.filterwarnings("ignore:All-NaN slice")
@pytest.mark.parametrize("gels", [*range(1, 19), 53, 130])
def test_quantiles_among_the_gels_match_numpy_and_skip_what_is_not_finite(gels):
    rng = np.random.default_rng(gels)
    stack = rng.normal(size=(gels, 3, 100)).round(2).astype(np.float32)  # with ties, and zeros of both signs
    gaps = rng.random(stack.shape) < 0.2
    stack[gaps] = rng.choice([np.nan, -np.nan, np.inf, -np.inf], gaps.sum())
    shares = [0, 0.3, 0.5, 1]
    expected = np.nanquantile(np.where(gaps, np.nan, stack), shares, axis=0)
    np.testing.assert_allclose(quantile_images(stack, shares, "", None), expected, atol=1e-6)


def test_a_rank_beyond_the_known_gels_is_missing():
    stack = np.array([[[1, 5]], [[2, np.nan]]], np.float32)
    (second,) = ranked_images(stack, lambda count: [np.ones_like(count)], "", None)
    np.testing.assert_array_equal(second, [[2, np.nan]])


@pytest.mark.parametrize("seed", range(5))
def test_the_split_in_two_is_scikit_images_otsu(seed):
    values = np.sort(np.random.default_rng(seed).lognormal(size=200))
    assert values[otsu_split(values)] == threshold_otsu(hist=(np.ones(len(values)), values))


@pytest.mark.parametrize("zoom", [1, 3])
def test_bright_specks_do_not_hide_how_wide_the_spots_are(zoom):
    rng = np.random.default_rng(zoom)

    def blobs(count, width, height):
        points = np.zeros((256 * zoom, 256 * zoom), np.float32)
        points[tuple(rng.integers(0, len(points), (2, count)))] = rng.lognormal(0, 0.5, count)
        return height * 2 * np.pi * width**2 * filters.blur(points, width)

    spots = blobs(100, 4 * zoom, 1000)
    specked = spots + blobs(200, 2, 2000)
    assert filters.magnification(spots) == zoom
    assert filters.magnification(specked) == 1
    for gel in (spots, specked):  # in blocks, the spots are as wide as on the real leukaemia gels, or a little wider
        assert 3 <= 4 * zoom / filters.working_block(gel) <= 4


def test_enlarging_block_means_restores_a_slope():
    plane = np.add.outer(np.arange(40.0), 3 * np.arange(60.0))
    restored = filters.enlarge(filters.block_means(plane, 4), 4, plane.shape)
    np.testing.assert_allclose(restored[2:-2, 2:-2], plane[2:-2, 2:-2], rtol=1e-5)


def test_linear_warp_matches_scipy():
    rng = np.random.default_rng(0)
    image, field = rng.random((30, 40)), rng.normal(0, 3, (2, 25, 45))
    places = np.indices(field.shape[1:]) + field
    expected = ndimage.map_coordinates(image, places, order=1, mode="nearest")
    expected[(places < -0.5).any(0) | (places[0] >= 29.5) | (places[1] >= 39.5)] = np.nan
    np.testing.assert_allclose(warping.warp(image, field, sharp=False), expected, atol=2e-3)


def test_sharp_warp_keeps_a_narrow_spot():
    def spot(row, column):
        return np.exp(-((np.indices((31, 31)) - np.reshape([row, column], (2, 1, 1))) ** 2).sum(0) / 8)

    image = spot(15.5, 15.5)
    image[0, 0] = 2  # room for the peak, which lies between pixels
    warped = warping.warp(image, np.full((2, 31, 31), 0.5))
    np.testing.assert_allclose(warped[5:25, 5:25], spot(15, 15)[5:25, 5:25], atol=3e-3)


def test_a_missing_pixel_does_not_spread():
    image = np.ones((20, 20))
    image[10, 10] = np.nan
    assert np.argwhere(np.isnan(warping.warp(image, np.full((2, 20, 20), 0.3)))).tolist() == [[10, 10]]


def test_area_ratio_sees_a_stretch_and_a_fold():
    positions = warping.node_positions((100, 140))
    assert warping.least_area_ratio(0.1 * positions, (100, 140)) == pytest.approx(1.21)
    nodes = np.zeros_like(positions)
    nodes[0, 5, 5] = 4
    assert warping.least_area_ratio(nodes, (100, 140)) < 0


def test_matching_finds_a_fractional_shift_whatever_the_gain():
    image = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 10, (80, 80)), 2).astype(np.float32)
    moved = 3 * ndimage.shift(image, (1.3, -0.6)) + 2
    shifts, weights = matching.match(image, moved, np.array([[20, 20], [40, 55], [60, 30]]), 9, 3)
    np.testing.assert_allclose(shifts, [[1.3, -0.6]] * 3, atol=0.1)
    assert (weights > 0.5).all()


@given(sides, sides, st.sampled_from([0.1, 0.7, 0.98]), st.integers(0, 99))
def test_missing_pixels_are_filled_from_the_pixels_that_scipy_chooses(height, width, share, seed):
    image = np.random.default_rng(seed).random((height, width))
    missing = image < min(share, image.max())
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    np.testing.assert_array_equal(filters.fill_missing(np.where(missing, np.nan, image)), image[tuple(nearest)])


@given(sides, sides)
def test_band_matrices_are_solved_as_by_a_dense_factor(size, bands):
    rng = np.random.default_rng(0)
    lower = np.triu(np.tril(rng.normal(size=(size, size))), 1 - bands) + 9 * np.eye(size)
    dense, right = np.pad(lower @ lower.T, [(0, bands), (0, 0)]), rng.normal(size=(size, 3))
    root = BandedRoot(np.array([dense[column : column + bands, column] for column in range(size)]))
    np.testing.assert_allclose(lower @ root.solve(right), right, atol=1e-10)
    np.testing.assert_allclose(lower.T @ root.solve(right, transposed=True), right, atol=1e-10)


def test_a_band_matrix_must_be_positive_definite():
    with pytest.raises(np.linalg.LinAlgError):
        BandedRoot(np.array([[1.0, 2.0], [1.0, 0.0]]))


@pytest.mark.parametrize("sharp", [False, True])
def test_a_rough_warp_of_a_plane_is_exact(sharp):
    places = np.indices((30, 37), np.float32)
    field = np.random.default_rng(0).uniform(-2, 2, places.shape)
    warped, (rows, columns) = warping.warp(places[0] + 2 * places[1], field, sharp=sharp), places + field
    np.testing.assert_allclose(warped[5:-5, 5:-5], (rows + 2 * columns)[5:-5, 5:-5], atol=2e-3)
    is_outside = (np.minimum(rows, columns) < -0.5) | (rows >= 29.5) | (columns >= 36.5)
    np.testing.assert_array_equal(np.isnan(warped), is_outside)
