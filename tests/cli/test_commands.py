import io
import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import tifffile
from pandas.testing import assert_frame_equal

import napari_isofmm as iso
from napari_isofmm import simulate
from napari_isofmm.cli import commands, main
from napari_isofmm.cli.console import Bars
from napari_isofmm.report import export as exporting

DOSE = "5 µM"


def isofmm(*words):
    return main([str(word) for word in words])


@pytest.fixture(scope="module")
def sheet(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scans")
    study = iso.simulate_study(shape=(96, 112), animals=4, seed=2).study
    for name, image in zip(study.names, study.images, strict=True):
        tifffile.imwrite(folder / name, image.astype(np.uint16))
    study.samples.replace("treated", DOSE).to_csv(folder / "samples.csv", index=False, encoding="utf-8")
    return folder / "samples.csv"


@pytest.fixture(autouse=True)
def quick_report(monkeypatch):
    monkeypatch.setattr(exporting, "write_report", lambda analysis, path, **_: path.touch())


def assert_written(table, path):
    assert len(table)
    assert_frame_equal(pd.read_csv(path, keep_default_na=False), table, check_dtype=False)


def test_run_gives_the_tables_of_analyze_and_reopen_needs_no_scans(sheet, tmp_path, capsys):
    scans = shutil.copytree(sheet.parent, tmp_path / "scans")
    flags = ["--reference", "gel01.tif", "--rows", 2, 94, "--leave-out", "gel02", "--fdr", 0.05, "--threads", 1]
    flags += ["--mw-marker", 0, 100, "--mw-marker", 90, 10, "--contrast", f"{DOSE} - control"]
    assert isofmm("run", scans / sheet.name, "--out", tmp_path / "a", *flags) == 0
    expected = iso.analyze(
        sheet, reference="gel01", rows=(2, 94), leave_out="gel02", fdr=0.05, mw_markers=[(0, 100), (90, 10)]
    )
    assert_written(expected.regions.table, tmp_path / "a/regions.csv")
    assert {path.name for path in (tmp_path / "a").iterdir()} <= {*exporting.FILES, ".isofmm-files"}
    assert "suggested 'group + (1 | animal)'" in capsys.readouterr().out

    assert isofmm("run", sheet, "--out", tmp_path / "b", "--settings", tmp_path / "a/settings.json") == 0
    assert (tmp_path / "b/spots.csv").read_bytes() == (tmp_path / "a/spots.csv").read_bytes()

    shutil.rmtree(scans)
    saved, reverse = tmp_path / "a/analysis.isofmm", f"control - {DOSE}"
    assert isofmm("reopen", saved, "--contrast", reverse, "--out", tmp_path / "b") == 0
    assert_written(expected.update(contrast=reverse).regions.table, tmp_path / "b/regions.csv")
    assert isofmm("reopen", saved, "--out", tmp_path / "a") == 2
    assert "replace the input" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--model", "grp"], "group"),
        (["--contrast", "long - control"], DOSE),
        (["--reference", "gel77"], "gel01.tif"),
        (["--fdr", "5"], "between 0 and 1"),
        (["--fold-change", "2", "--delta", "1"], "not both"),
        (["--threads", "0"], "at least 1"),
        (["--settings", "absent.json"], "absent.json"),
    ],
)
def test_mistakes_get_a_message_and_leave_nothing(sheet, tmp_path, capsys, flags, message):
    assert isofmm("run", sheet, "--out", tmp_path / "out", *flags) == 2
    errors = capsys.readouterr().err
    assert message in errors.split("Error:")[1]
    assert "Aligning" not in errors
    assert not (tmp_path / "out").exists()


def test_a_sheet_with_the_name_of_a_result_is_not_replaced(sheet, tmp_path, capsys):
    shutil.copy(sheet, tmp_path / "regions.csv")
    assert isofmm("run", tmp_path / "regions.csv", "--folder", sheet.parent, "--out", tmp_path) == 2
    assert "replace the input" in capsys.readouterr().err
    assert (tmp_path / "regions.csv").read_bytes() == sheet.read_bytes()


@pytest.mark.parametrize(("command", "status"), [("sheet", 0), ("run", 2)])
def test_a_folder_gets_a_sheet_to_fill_in(sheet, tmp_path, capsys, command, status):
    for name in ("gel01.tif", "gel02.tif"):
        shutil.copy(sheet.parent / name, tmp_path)
    assert isofmm(command, tmp_path) == status
    assert pd.read_csv(tmp_path / "samples.csv")["file"].tolist() == ["gel01.tif", "gel02.tif"]
    assert "Fill in" in "".join(capsys.readouterr())


@pytest.mark.parametrize(("display", "flags", "opened"), [(False, [], 0), (True, [], 1), (True, ["--no-viewer"], 0)])
def test_the_demo_opens_napari_only_with_a_display(simulation, tmp_path, monkeypatch, capsys, display, flags, opened):
    shown = []
    monkeypatch.setattr(simulate, "simulate_study", lambda: simulation)
    monkeypatch.setattr("napari_isofmm.plugin.show.run_viewer", shown.append)
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    if display:
        monkeypatch.setattr(commands, "_can_open_a_window", lambda: True)
    assert isofmm("demo", "--out", tmp_path, *flags) == 0
    assert len(shown) == opened
    assert len(pd.read_csv(tmp_path / "regions.csv"))
    assert str(tmp_path / "analysis.isofmm") in capsys.readouterr().out


def test_figures_are_written_when_asked_for(sheet, tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr(commands, "export", lambda *_, figures, **__: asked.append(figures))
    assert isofmm("run", sheet, "--no-align", "--out", tmp_path, "--figures", "svg") == 0
    assert asked == ["svg"]


def test_a_console_without_unicode_gets_escapes(sheet, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert isofmm("run", sheet, "--no-align", "--out", tmp_path) == 0
    console.flush()
    assert rb"5 \xb5M - control" in console.buffer.getvalue()


def test_a_terminal_gets_a_bar(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := io.StringIO())
    terminal.isatty = lambda: True
    with Bars() as bars:
        bars("Aligning", 1, 4)
    assert "Aligning" in terminal.getvalue()
    assert "25%" in terminal.getvalue()


@pytest.mark.skipif(os.name == "nt", reason="Ctrl-C cannot be sent to one process")
def test_ctrl_c_stops_cleanly_and_the_same_command_resumes(sheet, tmp_path, capsys):
    words = ["run", str(sheet), "--out", str(tmp_path)]
    # A test run in the background would pass on its deafness to Ctrl-C.
    start = "import signal, runpy; signal.signal(signal.SIGINT, signal.default_int_handler); "
    start += "runpy.run_module('napari_isofmm', run_name='__main__')"
    with subprocess.Popen([sys.executable, "-c", start, *words], stderr=subprocess.PIPE, text=True) as process:
        assert any(line.startswith("Drawing the report") for line in process.stderr)
        process.send_signal(signal.SIGINT)
        errors = process.stderr.read()
    assert process.returncode == 130
    assert "resume" in errors
    assert "Traceback" not in errors
    assert [path.name for path in tmp_path.iterdir()] == [".isofmm-checkpoints"]

    assert main(words) == 0
    out, errors = capsys.readouterr()
    assert "align, prepare, detect, model" in out
    assert "Aligning" not in errors
    assert not (tmp_path / ".isofmm-checkpoints").exists()
    assert_written(iso.analyze(sheet).regions.table, tmp_path / "regions.csv")


def test_scheduler_sends_the_work_to_a_cluster(sheet, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = dict(host="127.0.0.1", protocol="tcp", dashboard_address=None, scheduler_kwargs={"dashboard": False})
    with distributed.LocalCluster(n_workers=1, processes=False, **options) as cluster:
        assert isofmm("run", sheet, "--out", tmp_path, "--scheduler", cluster.scheduler_address) == 0
        assert cluster.scheduler.n_tasks > 15
    assert_written(iso.analyze(sheet).regions.table, tmp_path / "regions.csv")
