import os
import threading

import numpy as np
import pandas as pd
import pytest

import napari_isofmm as iso
from napari_isofmm.blocks import map_blocks
from napari_isofmm.kernels import kernel
from napari_isofmm.progress import COMPILING
from napari_isofmm.stacks import DiskStack

SAMPLES = pd.DataFrame({"file": ["scans/A.tif", "scans/b.tif", "c.png"]})


@pytest.mark.parametrize(
    "key",
    [
        2,
        -1,
        np.s_[1:3],
        np.s_[:, 2:5],
        np.s_[1, 2:5, 3],
        np.s_[:, 1, 2],
        np.s_[[3, 0]],
        np.s_[0, ::2, 1:],
        np.s_[..., 1],
        np.s_[:, 4:2],
    ],
)
@pytest.mark.parametrize("positioned", sorted({False, hasattr(os, "preadv")}))
def test_a_stack_on_disk_reads_like_an_array(key, positioned, monkeypatch):
    monkeypatch.setattr("napari_isofmm.stacks._HAS_POSITIONED_IO", positioned)
    array = np.random.default_rng(0).random((4, 6, 5), np.float32)
    stack = DiskStack(array.shape, array.dtype)
    stack[:, :4], stack[:, 4:] = array[:, :4], array[:, 4:]
    stack[2] = array[2] = array[2] + 1
    np.testing.assert_array_equal(stack[key], array[key], strict=True)


def test_blocks_come_back_in_order_with_progress():
    reports = []
    with iso.compute(threads=3):
        assert list(map_blocks(abs, range(-20, 0), "Step", iso.Progress(lambda *r: reports.append(r)))) == [
            *range(20, 0, -1)
        ]
    assert reports == [("Step", done, 20) for done in range(21)]


def test_compiling_is_reported():
    namespace, labels = {"__name__": "napari_isofmm.uncached"}, []
    exec("def total(count): return sum([k * k for k in range(count)])", namespace)  # no file, so no cache
    progress = iso.Progress(lambda label, *_: labels.append(label))
    assert list(map_blocks(kernel(namespace["total"]), [4], "Step", progress)) == [14]
    assert COMPILING in labels


def test_a_cancel_does_not_wait_for_a_running_block():
    progress, release = iso.Progress(), threading.Event()
    with pytest.raises(iso.Cancelled):
        list(map_blocks(lambda _: (progress.cancel(), release.wait(60)), [0], "Step", progress))
    release.set()


def test_a_study_finds_images_by_loose_names():
    study = iso.Study(np.zeros((3, 4, 4), np.uint16), SAMPLES)
    assert [study.index_of(name) for name in ("a.TIF", "b", "c.png", 1)] == [0, 1, 2, 1]
    with pytest.raises(iso.InputError, match="Choose from"):
        study.index_of("d.tif")


@pytest.mark.parametrize(
    ("images", "message"),
    [
        (np.zeros((2, 4, 4)), "2 images but the sample sheet has 3 rows"),
        ([np.zeros((4, 4)), np.zeros((4, 4)), np.zeros((4, 5))], r"image 3 has shape \(4, 5\)"),
        (np.zeros(3), "shape"),
        (np.zeros((3, 4), complex), "real numbers"),
    ],
)
def test_a_study_refuses_images_that_do_not_fit(images, message):
    with pytest.raises(iso.InputError, match=message):
        iso.Study(images, SAMPLES)


def test_masked_values_become_missing():
    assert np.isnan(iso.Study(np.ma.masked_equal([[1, 0], [2, 3], [4, 5]], 0), SAMPLES).images[0, 1])


def test_the_simulation_is_seeded():
    first, again, other = (iso.simulate_study(shape=(40, 50), seed=seed).study.images for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)
