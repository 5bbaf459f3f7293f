import numpy as np
import pytest

import napari_isofmm as iso
from napari_isofmm.gels.precision import round_below_noise

ROWS, COLUMNS = np.indices((200, 240))
SPOTS = 1000 * (np.sin(ROWS / 9) * np.sin(COLUMNS / 11)) ** 8


def rounded(gel):
    study = iso.Study(np.array([gel], np.float32), {"group": ["a"]})
    round_below_noise(study, iso.Progress())
    return study.images[0]


@pytest.mark.parametrize("unit", [1e-4, 1, 60])
@pytest.mark.parametrize("noise", [0.3, 3, 300])
def test_rounding_is_unbiased_and_far_below_the_planted_noise(noise, unit):
    gel = np.float32(unit * np.random.default_rng(0).normal(SPOTS, noise))
    errors = (rounded(gel) - gel) / (unit * noise)
    assert 0 < np.mean(errors**2) < 0.002
    assert abs(errors.mean()) < 0.001


def test_a_gel_without_noise_or_full_of_texture_keeps_a_thousandth_of_its_range():
    for gel in (SPOTS, np.random.default_rng(0).uniform(0, 1000, SPOTS.shape)):
        assert np.abs(rounded(gel) - gel).max() < 0.5


@pytest.mark.parametrize(
    "gel",
    [np.rint(60 * SPOTS), 0 * SPOTS, np.nan * SPOTS, SPOTS[:60, :30]],
    ids=["counts", "blank", "missing", "tiny"],
)
def test_what_needs_no_rounding_is_left_alone(gel):
    np.testing.assert_array_equal(rounded(gel), np.float32(gel))


def test_gaps_stay_gaps():
    gel = np.where(ROWS < 150, np.nan, np.random.default_rng(0).normal(SPOTS, 3))
    np.testing.assert_allclose(rounded(gel), gel, atol=0.25)


def test_prepared_gels_that_agree_at_a_pixel_still_do():
    gels = np.random.default_rng(0).normal(SPOTS / 200, [[[0.001]], [[0.3]]]).astype(np.float32)
    gels[:, 0, 0] = -4.3219
    round_below_noise(iso.Study(gels, {"group": ["a", "b"]}, preprocessing={"scale": "log2"}), iso.Progress())
    assert gels[0, 0, 0] == gels[1, 0, 0] != np.float32(-4.3219)
