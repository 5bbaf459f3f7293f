"""Writing into a folder of earlier results loses nothing, and leaves nothing stale."""

import json
import random
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import napari_isofmm as iso
from napari_isofmm.report import export as exporting
from napari_isofmm.report.folder import SET_ASIDE, Delivery, Reason, output_folder, to_set_aside
from napari_isofmm.report.manifest import MANIFEST, Origin, origin_of
from napari_isofmm.report.other_analyses import run_other_analysis

pytestmark = pytest.mark.filterwarnings("error::napari_isofmm.errors.IsofmmWarning")

NAMES = ("report.html", "picks.csv", "figures/*")
LIVER = Origin("liver", {"contrast": "b - a", "model": "group"})
FIRST = {"report.html": "first report", "picks.csv": "first picks", "figures/close/1.svg": "first figure"}
SECOND = {"report.html": "second report", "picks.csv": "second picks"}


def report(folder, origin=LIVER, **more):
    return Delivery(folder, NAMES, origin, has_report=True, **more)


def put(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def deliver(delivery, files):
    with output_folder(delivery) as staging:
        put(staging, files)


def contents(folder):
    """Every file's text, apart from the records and what was set aside."""
    files = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*") if path.is_file()}
    return {
        name: path.read_text(errors="replace")
        for name, path in files.items()
        if name not in (MANIFEST, "why.txt") and not name.startswith(SET_ASIDE)
    }


def set_aside(folder):
    return [contents(each) for each in sorted(folder.glob(f"{SET_ASIDE}/*"))]


@pytest.fixture
def folder(tmp_path):
    deliver(report(tmp_path / "results"), FIRST)
    return tmp_path / "results"


def test_untouched_results_of_the_same_comparison_are_replaced_without_a_word(folder):
    deliver(report(folder), SECOND)
    assert contents(folder) == SECOND
    assert {path.name for path in folder.iterdir()} == {*SECOND, MANIFEST}


@pytest.mark.parametrize("name", FIRST)
def test_an_edited_file_is_foretold_set_aside_and_named(folder, name):
    put(folder, {name: FIRST[name].upper()})
    assert to_set_aside(report(folder)) == {name: Reason.EDITED}
    with pytest.warns(iso.IsofmmWarning, match=f"(?s){SET_ASIDE}.*Changed since.*{name}"):
        deliver(report(folder), SECOND)
    assert contents(folder) == SECOND
    assert set_aside(folder) == [{name: FIRST[name].upper()}]
    assert name in next(folder.glob(f"{SET_ASIDE}/*/why.txt")).read_text()


@pytest.mark.parametrize(
    ("origin", "reason"),
    [
        (replace(LIVER, study="kidney"), Reason.OTHER_STUDY),
        (replace(LIVER, comparison={"contrast": "c - a", "model": "group"}), Reason.OTHER_COMPARISON),
    ],
)
def test_a_new_report_clears_the_folder_of_all_that_is_stale(folder, origin, reason):
    deliver(Delivery(folder, ["sam.csv"], Origin("liver", {"contrast": "b - a"})), {"sam.csv": "sam"})
    mine = {"notes.txt": "mine", "figures/mine.svg": "mine"}
    put(folder, mine)
    deliver(report(folder), FIRST)  # SAM answers the same question, and stays
    assert to_set_aside(report(folder, origin)) == dict.fromkeys([*FIRST, "sam.csv"], reason)
    with pytest.warns(iso.IsofmmWarning, match=reason.value):
        deliver(report(folder, origin), SECOND)
    assert contents(folder) == SECOND | mine
    assert set_aside(folder) == [FIRST | {"sam.csv": "sam"}]


def test_another_analysis_never_moves_the_report(folder):
    deliver(Delivery(folder, ["sam.csv"], Origin("kidney", {})), {"sam.csv": "sam"})
    assert contents(folder) == FIRST | {"sam.csv": "sam"}


def test_an_input_is_never_moved(folder):
    deliver(Delivery(folder, ["sam.tif"], LIVER), {"sam.tif": "a mask"})
    with pytest.warns(iso.IsofmmWarning):
        deliver(report(folder, Origin("kidney", {}), inputs=[folder / "sam.tif"]), FIRST)
    assert (folder / "sam.tif").exists()
    with pytest.raises(iso.InputError, match="replace the input"):
        deliver(report(folder, inputs=[folder / "figures/close/1.svg"]), SECOND)


def test_a_folder_of_the_first_release_loses_nothing(tmp_path):
    old = {"report.html": "old", "picks.csv": "perhaps edited", "sam.csv": "sam", "roc.csv": "roc"}
    put(tmp_path, old | {MANIFEST: "picks.csv\nreport.html\nroc.csv\nsam.csv\ndeleted.csv\n"})
    with pytest.warns(iso.IsofmmWarning, match="earlier version"):
        deliver(Delivery(tmp_path, ["sam.csv"], LIVER), {"sam.csv": "new"})
    with pytest.warns(iso.IsofmmWarning, match="earlier version"):
        deliver(report(tmp_path), SECOND)
    assert contents(tmp_path) == SECOND | {"sam.csv": "new"}
    first, second = set_aside(tmp_path)
    assert first | second == old


@pytest.mark.parametrize("text", ["", "{", '{"files": 3}', '{"files": {"picks.csv": {"digest": 1}}}', "\0\0\0"])
def test_a_damaged_manifest_vouches_for_nothing(folder, text):
    put(folder, {MANIFEST: text})
    with pytest.raises(iso.InputError, match="did not write"):
        deliver(report(folder), SECOND)
    assert contents(folder) == FIRST


def test_a_manifest_cannot_reach_out_of_its_folder(tmp_path):
    put(tmp_path, {"thesis.txt": "mine", f"results/{MANIFEST}": f"../thesis.txt\n{tmp_path / 'thesis.txt'}\n"})
    deliver(report(tmp_path / "results"), SECOND)
    assert (tmp_path / "thesis.txt").read_text() == "mine"


def test_a_users_file_in_the_way_of_a_pattern_is_set_aside(folder):
    put(folder, {"figures/2.svg": "mine"})
    with pytest.warns(iso.IsofmmWarning, match="Not written by isofmm"):
        deliver(report(folder), {"figures/2.svg": "new"})
    assert set_aside(folder) == [{"figures/2.svg": "mine"}]


def test_a_file_that_no_name_covers_is_a_mistake(folder):
    with pytest.raises(ValueError, match=r"map\.pdf"):
        deliver(report(folder), {"map.pdf": ""})


@pytest.mark.parametrize("origin", [LIVER, Origin("kidney", {})])
def test_a_table_that_is_open_in_excel_leaves_the_folder_as_it_was(folder, monkeypatch, origin):
    move = Path.replace

    def as_on_windows(path, target):
        if path == folder / "picks.csv":
            raise PermissionError(13, "The file is being used by another process")
        return move(path, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    before = set(folder.rglob("*")), (folder / MANIFEST).read_bytes()
    with pytest.raises(iso.InputError, match="no other program has the earlier results open"):
        deliver(report(folder, origin), SECOND)
    assert contents(folder) == FIRST
    assert (set(folder.rglob("*")), (folder / MANIFEST).read_bytes()) == before


def test_results_are_made_with_the_permissions_of_their_folder(tmp_path, monkeypatch):
    monkeypatch.delattr(tempfile, "mkdtemp")  # whose mode 0o700 Windows hands down to the files
    with output_folder(report(tmp_path / "results")) as staging:
        modes = {each.stat().st_mode for each in (staging, staging.parent)}
    assert modes == {(tmp_path / "results").stat().st_mode}


@pytest.mark.parametrize("seed", range(5))
def test_no_order_of_exports_and_edits_loses_anything(tmp_path, seed):
    warnings.simplefilter("ignore", iso.IsofmmWarning)
    chance, edits, latest = random.Random(seed), {}, {}
    for turn in range(12):
        origin = Origin(chance.choice("xy"), {"contrast": chance.choice("pq")})
        if chance.random() < 0.7:
            delivery, names = report(tmp_path, origin), chance.sample(list(FIRST), 2)
        else:
            delivery, names = Delivery(tmp_path, ["sam.csv"], origin), ["sam.csv"]
        label = f"{origin.study}{origin.comparison['contrast']}"
        files = {name: f"{label} {turn} {name}" for name in names}
        deliver(delivery, files)
        latest[label, delivery.has_report] = set(files.values())
        if delivery.has_report:
            assert all(text.startswith(label) for text in contents(tmp_path).values())
        if chance.random() < 0.5:
            latest[label, delivery.has_report].remove(files[names[0]])
            edits[turn] = f"{label} edited in turn {turn}"
            put(tmp_path, {names[0]: edits[turn]})
        on_disk = {path.read_text() for path in tmp_path.rglob("*") if path.is_file()}
        assert set(edits.values()).union(*latest.values()) <= on_disk


def curves(seed):
    values = np.random.default_rng(seed).normal(size=(9, 64))
    return iso.Study(values, pd.DataFrame({"group": np.repeat(["a", "b", "c"], 3)}))


@pytest.fixture(scope="module")
def analysis():
    with warnings.catch_warnings(action="ignore"):
        return iso.analyze(curves(0), contrast="b - a", delta=1)


def test_export_tells_studies_and_comparisons_apart(analysis, tmp_path, monkeypatch):
    monkeypatch.setattr(exporting, "write_report", lambda analysis, path, **_: path.touch())
    written = {path.name for path in iso.export(analysis, tmp_path)}
    assert written == set(json.loads((tmp_path / MANIFEST).read_text())["files"])

    def reasons(other):
        return set(exporting.would_set_aside(other, tmp_path).values())

    assert not reasons(iso.open_analysis(tmp_path / "analysis.isofmm"))
    assert not reasons(analysis.update(fdr=0.05))
    assert reasons(analysis.update(contrast="c - a")) == {Reason.OTHER_COMPARISON}
    assert reasons(analysis.update(leave_out="image 9")) == {Reason.OTHER_COMPARISON}
    other_study = iso.analyze(curves(1), contrast="b - a", delta=1)
    with pytest.warns(iso.IsofmmWarning, match=r"another study.*analysis\.isofmm"):
        iso.export(other_study, tmp_path)
    [kept] = tmp_path.glob(f"{SET_ASIDE}/*/analysis.isofmm")
    np.testing.assert_array_equal(iso.open_analysis(kept).loaded.images, analysis.loaded.images)


def test_sam_is_recorded_under_its_own_contrast(analysis, tmp_path):
    unfitted = replace(analysis, model=None, contrast=None, done=("load", "align", "prepare"))
    replace(run_other_analysis("sam", unfitted, iso.Progress(), permutations=20), figures={}).write(tmp_path)
    assert not exporting.would_set_aside(analysis, tmp_path)
    assert "sam_regions.csv" in exporting.would_set_aside(analysis.update(contrast="c - a"), tmp_path)


def test_results_with_hand_work_are_not_replaced_by_results_without(analysis, tmp_path):
    by_hand = origin_of(replace(analysis, settings=analysis.settings.update(points=[(1, 2)])))
    deliver(report(tmp_path, origin_of(analysis)), FIRST)
    deliver(report(tmp_path, by_hand), FIRST)
    assert set(to_set_aside(report(tmp_path, origin_of(analysis))).values()) == {Reason.HAND_WORK}
