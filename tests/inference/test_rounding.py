from dataclasses import replace

import numpy as np
import pytest

import napari_isofmm as iso
from napari_isofmm.inference.calibrated.rounding import rounded


@pytest.mark.parametrize("unit", [1e-5, 1e4])
def test_rounding_moves_no_contrast_by_a_notable_share_of_its_error(unit):
    rng = np.random.default_rng(0)
    pairs = np.repeat(np.arange(6), 2)
    curves = rng.normal(0, 30, (6, 128))[pairs] + rng.normal(0, 1, (12, 128))  # so that differences cancel most
    curves[3, :40] = np.nan
    curves[:, -8:] = 0.123
    samples = {"group": ["a", "b"] * 6, "pair": pairs.astype(str), "dose": unit * rng.random(12)}
    model = iso.fit(iso.Study(curves, samples), "group + dose + (1 | pair)")
    coarse = replace(model, posterior=rounded(model.posterior))
    for text in ("b - a", "dose", "mean"):
        before, after = model.contrast(text), coarse.contrast(text)
        assert (np.abs(after.mean - before.mean) <= 0.03 * before.sd).all()
        np.testing.assert_allclose(after.sd, before.sd, rtol=0.003)
        assert not np.array_equal(after.sd, before.sd)
