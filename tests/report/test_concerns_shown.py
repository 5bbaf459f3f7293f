"""Concerns, withheld regions and cleaning in the report, the tables and the command's output."""

import runpy
import shlex
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import napari_isofmm as iso
from napari_isofmm.analysis.concerns.concern import Concern, Remedy
from napari_isofmm.cli import build_parser, commands, main, options
from napari_isofmm.gels.cleaning.record import Flaw
from napari_isofmm.report import export as exporting
from napari_isofmm.report.concerns import instruction
from napari_isofmm.report.figures import region_figures
from napari_isofmm.report.flaws import flaw_table
from napari_isofmm.report.other_analyses import run_other_analysis
from napari_isofmm.report.page.methods_paragraph import methods
from napari_isofmm.report.tables.results import results_of
from tests.report.test_export import Page
from tests.troubled import MARKUP, with_concerns, with_flaws


@pytest.fixture(scope="module")
def analysis():
    edits = {"painted": {"gel04.tif": [(row, 60, 80) for row in range(30, 45)]}, "restored": {"gel05.tif": [(9, 0, 9)]}}
    study = iso.simulate_study(shape=(208, 240), animals=3, seed=1).study  # with enough spots for all of cleaning
    return iso.analyze(study, rows=(8, 108), leave_out=["gel02.tif"], **edits)


@pytest.fixture(scope="module")
def inconclusive(analysis):
    return with_concerns(with_flaws(analysis.update(fold_change=50)))


@pytest.fixture(scope="module")
def folder(inconclusive, tmp_path_factory):
    iso.export(inconclusive, folder := tmp_path_factory.mktemp("concerns"))
    return folder


def test_the_report_leads_with_the_concerns_and_claims_no_result(folder):
    page = Page(folder / "report.html")
    assert page.text.index("Two gels resemble") < page.text.index("has few spots") < page.text.index("The mean of all")
    assert f"{MARKUP} has few spots." in page.texts and "x" not in page.texts
    assert "--leave-out gel02.tif --leave-out gel03.tif" in page.texts
    assert "set 'group' of 'gel01.tif' to 'treated' and set 'group' of 'gel12.tif' to 'control'" in page.text
    assert "Inconclusive" in page.text
    assert not any(claim in page.text for claim in ("No region differs", "ordinary result", "higher in treated"))
    assert "What was left out of each gel or repaired" in page.pictures


def test_concerns_are_exported_as_text(folder):
    table = pd.read_csv(folder / "concerns.csv")
    assert table["kind"].tolist() == ["label", "gel"]
    assert table["text"][0] == "'=Two gels resemble the other group. Check the notes."
    assert table["gels"][0] == "gel01.tif; gel12.tif"


def test_only_a_study_that_was_checked_has_a_table_of_concerns(analysis):
    assert results_of(replace(analysis, raised=())).tables["concerns"].empty
    assert "concerns" not in results_of(replace(analysis, raised=None)).tables


def test_the_shares_of_flaws_are_per_cent_of_the_crop(inconclusive):
    table = flaw_table(inconclusive).set_index("file")
    assert table.loc["gel03.tif", ["left_out", "blemish", "repaired"]].tolist() == [0.833, 0.833, 0]
    assert table.loc["gel04.tif", "repaired"] == pytest.approx(100 * 10 / 24000, abs=1e-3)
    assert not table.drop(["gel03.tif", "gel04.tif"]).to_numpy().any()


def test_withheld_regions_are_listed_apart_and_only_if_there_are_any(analysis, tmp_path):
    withheld = pd.DataFrame({"row": range(12), "column": 5, "reason": f"={MARKUP}"})
    assert "withheld" not in results_of(replace(analysis, withheld=withheld.head(0))).tables
    without_remedy = Concern("focus", "The treated gels are blurred.", "Run them again.")
    iso.export(replace(analysis, withheld=withheld, raised=(without_remedy,)), tmp_path)
    assert pd.read_csv(tmp_path / "withheld.csv")["reason"].tolist() == [f"'={MARKUP}"] * 12
    page = Page(tmp_path / "report.html")
    assert page.texts.count(f"={MARKUP}") == 10 and "2 more rows are in withheld.csv" in page.text
    assert "not counted as findings (12 in all)" in page.text
    assert "Run them again." in page.texts and "each remedy" not in page.text


def test_cleaning_that_stopped_short_claims_only_what_it_did(analysis):
    partly = replace(with_flaws(analysis), evening=None)
    partly.flaws[0, :5] = Flaw.CLIPPED
    text, _ = methods(partly)
    assert "specks were filled in" in text and "blots" in text and "not evened out" in text
    assert "streaks" not in text and "flanks" not in text and not flaw_table(partly)["clipped"].any()


def test_the_command_leads_with_the_concerns_and_still_succeeds(folder, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(commands, "export", lambda *_, **__: None)
    assert main(["reopen", str(folder / "analysis.isofmm"), "--out", str(tmp_path), "--quiet"]) == 0
    printed = capsys.readouterr().out
    assert printed.startswith("CONCERN: Labels may be wrong\n  =Two gels resemble the other group.\n  Check the notes.")
    assert "--leave-out gel02.tif --leave-out gel03.tif\n" in printed
    assert "Result:    Inconclusive" in printed and "No region" not in printed


def test_the_methods_own_up_to_exchanged_labels(inconclusive):
    assert "was changed" not in methods(inconclusive)[0]
    relabelled = inconclusive.update(**inconclusive.raised[0].remedies[0].changes)
    assert "The 'group' of 'gel01.tif', 'gel12.tif' was changed" in methods(relabelled)[0]


def test_a_region_shows_what_was_left_out_of_a_gel_in_grey(analysis):
    images = np.array(analysis.prepared.images)
    images[0, analysis.regions.labels == 1] = np.nan
    gapped = replace(analysis, prepared=replace(analysis.prepared, images=images))
    greys = []
    for each in (analysis, gapped):
        region_figures.montage(figure := Figure(), each, 1)
        greys.append(np.count_nonzero(figure.axes[0].images[1].get_array()[..., 3]))
    assert greys[1] - greys[0] == analysis.regions.table["area"].iloc[0]


def test_the_other_analyses_mention_a_concern(inconclusive):
    assert "provisional while 2 concerns stand" in run_other_analysis("spots", inconclusive, iso.Progress()).summary


@pytest.mark.parametrize(
    "changes",
    [
        {"leave_out": ("a b.tif", "-c.tif", "$(d).tif")},
        {"model": "group + `run day` + (1 | animal)", "allow_for_batches": False},
        {"preparation": "basic", "density": True},
    ],
)
def test_the_flags_of_a_remedy_give_its_settings(analysis, changes):
    _, flags = instruction(Remedy("", changes), analysis)
    arguments = build_parser().parse_args(["run", "samples.csv", *shlex.split(flags)])
    assert options.settings_from(arguments) == iso.Settings(**changes)


def test_a_remedy_without_a_flag_is_not_half_given(analysis):
    words, flags = instruction(Remedy("", {"model": "group", "exclude": ()}), analysis)
    assert "workbench" in words and not flags


def test_the_script_repeats_painting_and_restoring(analysis, tmp_path, monkeypatch):
    monkeypatch.setattr(exporting, "write_report", lambda *_, **__: None)
    iso.export(analysis, tmp_path)
    repeated = runpy.run_path(str(tmp_path / "repeat.py"))["analysis"]
    assert (repeated.settings.painted, repeated.settings.restored) == (
        analysis.settings.painted,
        analysis.settings.restored,
    )
    assert np.isnan(repeated.study.images[2][30 - 8 : 45 - 8, 60:80]).all()
    pd.testing.assert_frame_equal(repeated.regions.table, analysis.regions.table)


@pytest.mark.parametrize(
    ("preparation", "said", "unsaid"),
    [
        ("thorough", ["common template", "specks were filled in", "On 1 gel, areas chosen"], ["not cleaned"]),
        ("basic", ["not cleaned", "stable spots"], ["template", "specks", "as dirt", "as in Morris"]),
        ("published", ["as in Morris", "(minimum)", "(total)"], ["template", "specks", "stable spots"]),
    ],
)
def test_the_methods_say_what_each_preparation_did(analysis, preparation, said, unsaid):
    text, _ = methods(analysis.update(preparation=preparation))
    assert [words for words in [*said, "On 1 gel, areas marked"] if words not in text] == []
    assert [words for words in unsaid if words in text] == []
