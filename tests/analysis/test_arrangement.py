"""Flips and crops give the same pixels whether the sheet, the settings or a later edit asks for them."""

import numpy as np
import pandas as pd
import tifffile

import napari_isofmm as iso
from napari_isofmm.analysis.analysis import begin
from napari_isofmm.analysis.pipeline import advance, revise


def test_every_route_arranges_the_scans_alike(tmp_path):
    scans = np.random.default_rng(0).exponential(300, (2, 24, 32)).astype(np.uint16)
    plain = pd.DataFrame({"file": ["a.tif", "b.tif"], "group": ["x", "y"]})
    for name, scan in zip(plain["file"], scans, strict=True):
        tifffile.imwrite(tmp_path / name, scan)
    edited = plain.assign(flip=["horizontal", None], scan_crop="x 2-22, y 4-20")
    plain.to_csv(tmp_path / "plain.csv", index=False)
    edited.to_csv(tmp_path / "edited.csv", index=False)
    expected = [scans[0, 4:20, 2:22][:, ::-1], scans[1, 4:20, 2:22]]

    def changed(analysis, **changes):
        return advance(revise(analysis, analysis.settings.update(**changes)), "load")

    np.testing.assert_array_equal(iso.load(tmp_path / "edited.csv").images, expected)
    from_settings = advance(begin(tmp_path / "plain.csv", iso.Settings(samples=edited)), "load")
    np.testing.assert_array_equal(from_settings.loaded.images, expected)
    undone = changed(from_settings, samples={})
    np.testing.assert_array_equal(undone.loaded.images, scans)
    np.testing.assert_array_equal(changed(undone, samples=edited).loaded.images, expected)
    assert changed(from_settings, samples=edited.assign(group=["y", "x"])).loaded is from_settings.loaded
