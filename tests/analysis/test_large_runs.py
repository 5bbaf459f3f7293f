"""Checkpoints, refusals for lack of room, stacks on disk, and dask."""

import os
from dataclasses import replace

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import napari_isofmm as iso
from napari_isofmm import stacks
from napari_isofmm.analysis import budget
from napari_isofmm.analysis.analysis import begin
from napari_isofmm.analysis.steps.order import STEPS


@pytest.fixture(scope="module")
def study():
    return iso.simulate_study(shape=(96, 112), animals=4, seed=2).study


@pytest.fixture(scope="module")
def expected(study):
    return iso.analyze(study)


@pytest.fixture
def steps_run(monkeypatch):
    ran = []
    for name, step in STEPS.items():
        monkeypatch.setattr(step, "work", lambda *args, n=name, f=step.work: ran.append(n) or f(*args))
    return ran


@pytest.fixture
def interrupted(study, tmp_path, monkeypatch):
    """The checkpoints of a run that was stopped after the fit."""

    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(STEPS["contrast"], "work", stop)
        iso.analyze(study, checkpoints=tmp_path / "kept")
    return tmp_path / "kept"


def assert_same(first, second):
    assert len(first.regions.table)
    assert_frame_equal(first.regions.table, second.regions.table, check_exact=True)
    assert_frame_equal(first.spot_tests.table, second.spot_tests.table, check_exact=True)
    np.testing.assert_array_equal(first.contrast.mean, second.contrast.mean)


def test_an_interrupted_run_resumes_and_leaves_nothing(study, expected, interrupted, steps_run):
    assert sum(path.stat().st_size for path in interrupted.iterdir()) < 5 * study.images.nbytes
    resumed = iso.analyze(study, checkpoints=interrupted)
    assert steps_run == [name for name, step in STEPS.items() if not step.is_checkpointed]
    assert_same(resumed, expected)
    assert resumed.model.study is resumed.prepared
    assert resumed.notes == expected.notes
    assert not interrupted.exists()


def test_a_changed_setting_repeats_the_steps_that_it_affects(study, interrupted, steps_run):
    iso.analyze(study, checkpoints=interrupted, normalisation="total")
    assert "align" not in steps_run
    assert {"prepare", "model"} <= set(steps_run)


@pytest.mark.parametrize("what", ["pixel", "sheet"])
def test_changed_inputs_are_noticed(study, interrupted, steps_run, what):
    images, samples = study.images.copy(), study.samples.copy()
    if what == "pixel":
        images[-1, -1, -1] += 1
    else:
        samples["group"] = samples["group"].to_numpy()[::-1]
    iso.analyze(replace(study, images=images, samples=samples), checkpoints=interrupted)
    assert steps_run == list(STEPS)


def test_a_damaged_checkpoint_is_recomputed_and_other_files_stay(study, expected, interrupted, steps_run):
    [path] = interrupted.glob("prepare-*")
    path.write_bytes(path.read_bytes()[:5000])
    (interrupted / "mine.txt").write_text("keep", encoding="utf-8")
    assert_same(iso.analyze(study, checkpoints=interrupted), expected)
    assert "prepare" in steps_run
    assert [path.name for path in interrupted.iterdir()] == ["mine.txt"]


def test_too_little_memory_is_refused_at_the_start(study, steps_run, monkeypatch):
    monkeypatch.setattr(budget, "usable_memory", lambda: 50e6)
    with pytest.raises(iso.InputError, match=r"16 images of 96 x 112 need about \d+ MB of memory.*50 MB.*Crop"):
        iso.analyze(study)
    assert steps_run == ["load"]


def test_too_little_disk_is_refused_before_the_scans_are_read(study, tmp_path, steps_run, monkeypatch):
    import tifffile

    for name, image in zip(study.names, study.images, strict=True):
        tifffile.imwrite(tmp_path / name, image.astype(np.uint16))
    monkeypatch.setattr(stacks, "LARGEST_IN_MEMORY", 1000)
    monkeypatch.setattr(budget, "free_space", lambda folder: 3 * study.images.nbytes)
    with pytest.raises(iso.InputError, match=r"working space.*TMPDIR"):
        iso.analyze(study.samples, folder=tmp_path)
    assert not steps_run


def test_large_stacks_stay_on_disk_within_the_estimate(study, expected, tmp_path, monkeypatch):
    alive, peak, create = stacks.weakref.WeakSet(), [0], stacks.DiskStack.__init__

    def counted(stack, *args):
        create(stack, *args)
        alive.add(stack)
        peak[0] = max(peak[0], sum(each.nbytes for each in alive))

    def read_whole(*args, **options):
        pytest.fail("a stack on disk was read whole")

    monkeypatch.setattr(stacks, "LARGEST_IN_MEMORY", study.images.nbytes // 2)
    on_disk = study.select(range(len(study)))
    monkeypatch.setattr(stacks.DiskStack, "__init__", counted)
    monkeypatch.setattr(stacks.DiskStack, "__array__", read_whole)
    analysis = iso.analyze(on_disk)
    assert peak[0] <= 1.1 * budget.estimate(begin(on_disk, analysis.settings), list(STEPS)).disk
    iso.export(analysis, tmp_path)
    reopened = iso.open_analysis(tmp_path / "analysis.isofmm")
    for each in (analysis, reopened):
        assert all(isinstance(s.images, stacks.DiskStack) for s in (each.loaded, each.study, each.prepared))
        assert_same(each, expected)
    np.testing.assert_array_equal(reopened.prepared.images[3], expected.prepared.images[3])


def test_a_cluster_gives_the_same_results_even_if_a_worker_is_killed(study, expected):
    distributed = pytest.importorskip("distributed")
    psutil = pytest.importorskip("psutil")
    options = dict(host="127.0.0.1", dashboard_address=None, scheduler_kwargs={"dashboard": False}, silence_logs=50)
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
        iso.compute(client=client),
    ):
        assert_same(iso.analyze(study), expected)
        assert cluster.scheduler.n_tasks >= len(study)

        victim, killed = psutil.Process(min(client.run(os.getpid).values())), []

        def kill_once(label, done, total):
            if label.startswith("Aligning") and done == 2 and not killed:
                victim.kill()
                killed.append(label)

        assert_same(iso.analyze(study, progress=iso.Progress(kill_once)), expected)
        assert killed
