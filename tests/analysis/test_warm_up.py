"""A second process compiles on the first run: once, only where it helps, and never beyond the end of the first."""

import json
import os
import subprocess
import sys

import numpy as np
import psutil
import pytest

import napari_isofmm as iso
from napari_isofmm.analysis import warm_up as warming
from napari_isofmm.analysis.analysis import begin

COMPILED_AFTER_THE_WARM_UP = """
import gc, sys
from pathlib import Path
import numba
import napari_isofmm as iso
from benchmarks import troubles
from napari_isofmm.analysis import warm_up

def compiled():
    kernels = [each for each in gc.get_objects() if isinstance(each, numba.core.dispatcher.Dispatcher)]
    ours = [each for each in kernels if each.py_func.__module__.startswith("napari_isofmm")]
    return {f"{each.py_func.__name__}{signature}" for each in ours for signature in each.signatures}

record = Path(sys.argv[1])
warm_up._record_path = lambda: record
warm_up._main()
assert warm_up._is_warm(record)
before = compiled()
study = troubles.make("typical", 1, animals=3, shape=(192, 256))
iso.analyze(iso.Study(study.scans, study.samples), model="group")
print(*compiled() - before)
"""


@pytest.fixture
def record(tmp_path, monkeypatch):
    """A cache that was never warmed. No process is really started."""
    monkeypatch.setattr(warming, "_record_path", lambda: tmp_path / "warm-up.json")
    monkeypatch.setattr(warming, "thread_count", lambda: 2)
    monkeypatch.setattr(warming.atexit, "register", lambda *_: None)
    monkeypatch.setattr(warming.subprocess, "Popen", lambda *_, **__: "started")
    return tmp_path / "warm-up.json"


def test_the_warm_up_calls_every_kernel_that_a_troubled_study_needs(tmp_path):
    root = os.pathsep.join(sys.path)
    command = [sys.executable, "-c", COMPILED_AFTER_THE_WARM_UP, tmp_path / "record"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, env=os.environ | {"PYTHONPATH": root})
    assert (done.returncode, done.stdout.strip()) == (0, ""), done.stderr


def test_many_runs_start_one_process_until_its_claim_is_old(record):
    assert [warming.warm_up(), warming.warm_up()] == ["started", None]
    os.utime(record.with_suffix(".claim"), (0, 0))
    assert warming.warm_up()


def test_a_warm_cache_starts_nothing_until_a_kernel_changes(record, tmp_path):
    (source := tmp_path / "kernel.py").touch()
    record.write_text(json.dumps(warming._versions([str(source)])))
    assert warming.warm_up() is None
    os.utime(source, (0, 0))
    assert warming.warm_up()


@pytest.mark.parametrize("content", ["", "[]", "{}", '{"sources": 3}'])
def test_a_damaged_record_counts_for_nothing(record, content):
    record.write_text(content)
    assert warming.warm_up()


def test_only_gels_start_it(record, tmp_path):
    for source in (iso.Study(np.zeros((2, 9)), {"group": ["a", "b"]}), tmp_path / "missing.csv"):
        assert warming.warm_up(begin(source, iso.Settings())) is None
    (tmp_path / "a.tif").touch()
    assert warming.warm_up(begin(tmp_path, iso.Settings()))


def test_one_thread_or_a_program_that_embeds_python_starts_nothing(record, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(warming, "thread_count", lambda: 1)
        assert warming.warm_up() is None
    monkeypatch.setattr(sys, "executable", "/opt/viewer")
    assert warming.warm_up() is None


def test_an_interrupted_run_takes_the_process_and_its_claim_with_it(tmp_path):
    script = (
        "import napari_isofmm as iso\n"
        "from napari_isofmm.analysis.warm_up import warm_up\n"
        "with iso.compute(threads=2):\n"
        "    process = warm_up()\n"
        "print(process.pid, process.poll())\n"
        "raise KeyboardInterrupt"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120, env=environment)
    pid, status = done.stdout.split()
    assert status == "None"
    assert not psutil.pid_exists(int(pid))
    assert not list(tmp_path.rglob("warm-up*"))
