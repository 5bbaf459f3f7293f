"""What happens when a cluster misbehaves. Every scheduler and worker here is started by the test, on this machine."""

import contextlib
import os
import sys
import threading
import time
import types

import numpy as np
import pytest

import napari_isofmm as iso
from napari_isofmm import cluster as clustering
from napari_isofmm.blocks import map_blocks

distributed = pytest.importorskip("distributed")

LOCAL = dict(
    host="127.0.0.1",
    protocol="tcp",
    dashboard_address="127.0.0.1:0",
    scheduler_kwargs={"dashboard": False, "allowed_failures": 1},
    threads_per_worker=1,
    silence_logs=50,
)


@contextlib.contextmanager
def running(workers, *, processes=False):
    with (
        distributed.LocalCluster(n_workers=workers, processes=processes, **LOCAL) as cluster,
        distributed.Client(cluster.scheduler_address, timeout=1, set_as_default=False) as client,
        iso.compute(client=client),
    ):
        yield cluster, client


@pytest.fixture(scope="module")
def healthy():
    with running(1) as (_, client):
        yield client


def run(function, blocks, callback=None, client=None):
    with iso.compute(client=client):
        return list(map_blocks(function, blocks, "Step", iso.Progress(callback), portable=True))


def test_blocks_arrive_as_they_were_sent(healthy):
    blocks = [(abs, -1), [(len, "ab")], {"key": None}]  # dask would run these tuples as tasks
    assert run(lambda block: block, blocks, client=healthy) == blocks
    arrays = [("x" * length, np.arange(5000.0)) for length in range(9)]
    assert all(run(lambda block: block[1].flags.aligned and block[1].flags.writeable, arrays, client=healthy))


def test_a_blocks_own_error_is_raised_as_it_is(healthy):
    with pytest.raises(FileNotFoundError):  # an OSError, like a lost connection
        run(os.stat, [""], client=healthy)


@pytest.mark.parametrize(
    ("function", "block"),
    [(str, threading.Lock()), (lambda _, lock=threading.Lock(): 0, 0), (lambda _: threading.Lock(), 0)],  # noqa: B008
    ids=["block", "function", "result"],
)
def test_what_cannot_be_pickled_is_refused(healthy, function, block):
    with pytest.raises(iso.InputError, match=r"cannot be sent.*lock"):
        run(function, [block], client=healthy)


def test_a_worker_of_another_version_is_refused(healthy, monkeypatch):
    job = clustering._Job
    monkeypatch.setattr(clustering, "_Job", lambda _, *rest: job("99.0", *rest))
    with pytest.raises(iso.InputError, match=f"has napari-isofmm {iso.__version__}, and this run uses 99.0"):
        run(abs, [1], client=healthy)


def test_waiting_for_workers_is_said_and_can_be_cancelled_or_ended(monkeypatch):
    monkeypatch.setattr(clustering, "_COUNT_EVERY", 0.01)
    monkeypatch.setattr(clustering, "_WARN_AFTER", 0)
    with running(0) as (cluster, _):
        progress = iso.Progress(lambda label, *_: label == clustering.WAITING and progress.cancel())
        with pytest.raises(iso.Cancelled):
            list(map_blocks(abs, [-1], "Step", progress, portable=True))
        with pytest.warns(iso.IsofmmWarning, match="no workers") as warned:
            found = run(abs, range(-9, 0), lambda label, *_: label == clustering.WAITING and cluster.scale(1))
    assert found == [*range(9, 0, -1)]
    assert sum(each.category is iso.IsofmmWarning for each in warned) == 1


def test_a_scheduler_that_stops_gives_a_message():
    with running(0) as (cluster, _):
        with pytest.raises(iso.IsofmmError, match="scheduler was lost"):
            run(abs, [1], lambda label, *_: label == clustering.WAITING and cluster.close())
        with pytest.raises(iso.IsofmmError, match="scheduler was lost"):
            run(abs, [1])


def test_a_broken_connection_gives_a_message():
    with running(1) as (cluster, client):

        def break_it(label, done, total):
            if done == 2:
                cluster.loop.add_callback(cluster.scheduler.client_comms[client.id].comm.abort)

        with pytest.raises(iso.IsofmmError, match="scheduler was lost"):
            run(time.sleep, [0.05] * 200, break_it)


def test_workers_that_lack_a_module_or_keep_dying(monkeypatch):
    only_here = types.ModuleType("napari_isofmm.only_here")
    exec("def work(block): pass", vars(only_here))
    with running(1, processes=True):
        monkeypatch.setitem(sys.modules, only_here.__name__, only_here)
        with pytest.raises(iso.InputError, match=r"cannot import.*Install napari-isofmm"):
            run(only_here.work, [0])
        with pytest.raises(iso.IsofmmError, match="out of memory"):
            run(os._exit, [1])
