from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import napari_isofmm as iso
from napari_isofmm.gels.intensity.backgrounds import estimate_background
from napari_isofmm.gels.outline.clear_patches import off_gel

STAIN = 3000


@pytest.fixture(scope="module")
def study(simulation):
    chosen = simulation.study.select(range(6))
    return replace(chosen, images=chosen.images + STAIN)


def bed(shape):
    outside = np.pad(np.zeros(np.subtract(shape, 16), bool), 8, constant_values=True)
    outside[:20, :20] = True
    return outside


@pytest.mark.parametrize("blur", [0, 1.5])
def test_a_bed_around_some_gels_changes_nothing_on_the_gel(study, blur):
    outside = bed(study.shape)
    images = study.images.copy()
    images[3:] *= ndimage.gaussian_filter(1.0 - outside, blur)
    framed, inside = replace(study, images=images), ~ndimage.maximum_filter(outside, 15)
    prepared = iso.preprocess(framed)
    assert np.isnan(prepared.images[3:, outside]).all() and np.isfinite(prepared.images[:, inside]).all()
    cut_by_hand = iso.preprocess(replace(study, images=np.where(np.isnan(prepared.images), np.nan, study.images)))
    np.testing.assert_allclose(prepared.images[:, inside], cut_by_hand.images[:, inside], atol=0.02)
    assert "3 of the scans" in prepared.notes[-1]
    assert np.isfinite(iso.preprocess(framed, trim_edges=False).images).all()

    points = np.argwhere(inside)[np.argsort(study.images[0][inside])[-400::20]]
    heights = (iso.pinnacle(each, points=points, normalisation="none").intensities for each in (framed, study))
    np.testing.assert_allclose(*heights, rtol=0.03)


def test_a_sliver_at_the_end_of_a_scan_is_found_but_a_dead_pixel_is_kept(study):
    gel = study.images[0].copy()
    gel[0, :3] = gel[60, 20] = 0
    found = off_gel(gel)
    assert found[0, :3].all() and not found[10:].any()


@pytest.mark.parametrize("seed", range(12))
def test_a_background_that_slopes_or_fades_is_gel(study, seed):
    rng, (rows, columns) = np.random.default_rng(seed), np.mgrid[-1:1:128j, -1:1:160j]
    down, across, fade = rng.normal(0, 1000), rng.normal(0, 1000), rng.uniform(0, 1500)
    assert off_gel(study.images[0] + down * rows + across * columns - fade * (rows**2 + columns**2)) is None


def test_the_grey_levels_of_a_coarse_scan_are_no_edge():
    ripples = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(300, 300)), 3)
    assert off_gel(np.round(100 + 0.28 * ripples / ripples.std()).astype(np.float32)) is None


def test_a_dark_wedge_does_not_damp_fold_changes(study):
    images = study.images.copy()
    images[:, :28] = 30_000
    wedged = iso.preprocess(replace(study, images=images), window=40)
    plain = iso.preprocess(study, window=40)
    spans = [np.diff(np.quantile(each.images[0, 40:], [0.5, 0.995])) for each in (wedged, plain)]
    assert spans[0] == pytest.approx(spans[1], rel=0.1)


@pytest.mark.parametrize("method", ["smooth minimum", "rolling ball", "asymmetric least squares"])
def test_a_spot_that_the_end_of_a_scan_cuts_is_not_background(method):
    rows, columns = np.mgrid[:300, :300]
    gel = (500 + 8000 * np.exp(-((rows - 199) ** 2 + (columns - 199) ** 2) / 72)).astype(np.float32)
    gel[200:] = gel[:, 200:] = np.nan
    assert estimate_background(gel, method, 100)[199, 199] == pytest.approx(500, abs=150)
