"""What the released version stored keeps its meaning."""

import dataclasses
import hashlib
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import napari_isofmm as iso
from napari_isofmm.analysis.analysis import begin
from napari_isofmm.analysis.concerns.concern import Concern, Remedy
from napari_isofmm.analysis.pipeline import advance
from napari_isofmm.analysis.storage import checkpoints
from napari_isofmm.analysis.storage.migrations import MIGRATIONS
from napari_isofmm.analysis.storage.schema import SCHEMA
from napari_isofmm.cli import build_parser
from napari_isofmm.cli.options import settings_from
from napari_isofmm.io.archive import VERSION
from napari_isofmm.report.script import script_text
from napari_isofmm.report.tables.settings import repeatable_settings

HERE = Path(__file__).parent
EXPORTED = HERE / "format1-settings.json"
RELEASED_METHODS = ("basic", False, False)
PRESENT_METHODS = ("thorough", True, "auto")
DIGESTS = {"calibrated": "ba1284a21233b251", "mcmc": "dad79e745cc9765c"}


def methods(settings):
    return settings.preparation, settings.allow_for_batches, settings.density


def from_command(*words):
    return settings_from(build_parser().parse_args(["run", "samples.csv", *map(str, words)]))


@pytest.fixture(params=DIGESTS)
def released(request):
    path = HERE / f"format1-{request.param}.isofmm"
    assert hashlib.sha256(path.read_bytes()).hexdigest().startswith(DIGESTS[request.param])
    return iso.open_analysis(path)


def test_every_earlier_format_has_a_migration():
    assert list(MIGRATIONS) == list(range(1, VERSION))


def test_every_field_of_format_1_is_still_read():
    for name, stored in json.loads((HERE / "format1-fields.json").read_text(encoding="utf-8")).items():
        migrated = {"result_notes"} if name == "analysis" else set()  # followed in the test of notes
        assert set(stored) - migrated <= SCHEMA[name].attributes.keys()


def test_format_1_keeps_its_methods_through_updates_and_saving(released, tmp_path):
    assert methods(released.settings) == RELEASED_METHODS
    assert released.concerns.empty
    cropped = released.update(rows=(1, 31))
    assert methods(cropped.settings) == RELEASED_METHODS
    cropped.save(tmp_path / "again.isofmm")
    assert iso.open_analysis(tmp_path / "again.isofmm").settings == cropped.settings


def test_the_notes_of_format_1_are_kept_and_go_with_their_steps(released):
    with zipfile.ZipFile(HERE / f"format1-{released.settings.method}.isofmm") as archive:
        objects = json.loads(archive.read("analysis.json"))["content"]["objects"]
    holders = [each["fields"] for each in objects if each["type"] in ("study", "model", "analysis")]
    stored = {text for fields in holders for text in fields.get("notes") or fields.get("result_notes") or ()}
    assert stored and set(released.notes) == stored
    assert set(released.update(fdr=0.05).notes) == stored
    assert not any("No contrast" in note for note in released.update(contrast="control - treated").notes)


def test_a_finished_analysis_of_format_1_needs_none_of_the_steps_added_since(released):
    assert advance(released) is released


def test_format_1_computed_again_gives_what_it_stored(released):
    again = iso.analyze(released.loaded, settings=released.settings)
    np.testing.assert_allclose(again.prepared.images, released.prepared.images, atol=1e-3)
    if released.settings.method == "calibrated":
        np.testing.assert_allclose(again.contrast.mean, released.contrast.mean, atol=1e-3)
        np.testing.assert_array_equal(again.regions.labels, released.regions.labels)


@pytest.mark.parametrize("method", DIGESTS)
def test_files_of_format_2_open_with_their_own_methods(method):
    analysis = iso.open_analysis(HERE / f"format2-{method}.isofmm")
    assert methods(analysis.settings) == PRESENT_METHODS
    reverse = analysis.update(contrast="control - treated")
    np.testing.assert_allclose(reverse.contrast.mean, -analysis.contrast.mean, atol=1e-4)


def test_the_fields_of_format_2_round_trip(tmp_path):
    earlier = iso.open_analysis(HERE / "format1-calibrated.isofmm")
    runs = {"gel01.tif": [(3, 4, 9)]}
    settings = earlier.settings.update(preparation="published", density=True, painted=runs, restored=runs)
    alignment = earlier.aligned.alignment
    unsure = dataclasses.replace(alignment, uncertainty=np.abs(alignment.nodes[:, 0]))
    flaws = np.ones(earlier.study.images.shape, np.uint8)
    remedy = Remedy("Allow for it", {"model": "group + day"})
    concerns = (Concern("batch", "Day matters.", "Add it.", ("gel01.tif",), (remedy,)),)
    aligned = dataclasses.replace(earlier.aligned, alignment=unsure)
    dataclasses.replace(earlier, settings=settings, aligned=aligned, flaws=flaws, raised=concerns).save(tmp_path / "a")
    reopened = iso.open_analysis(tmp_path / "a")
    assert (reopened.settings, reopened.raised) == (settings, concerns)
    np.testing.assert_array_equal(reopened.flaws, flaws, strict=True)
    np.testing.assert_array_equal(reopened.aligned.alignment.uncertainty, unsure.uncertainty)


@pytest.mark.parametrize("version", [0, -1, 1.5, "1", None])
def test_a_format_that_never_was_is_refused(tmp_path, version):
    with zipfile.ZipFile(tmp_path / "a", "w") as archive:
        archive.writestr("analysis.json", json.dumps({"format": "napari-isofmm analysis", "version": version}))
    with pytest.raises(iso.InputError, match=r"damaged.*valid number"):
        iso.open_analysis(tmp_path / "a")


def test_checkpoints_of_another_format_are_not_resumed(released, tmp_path, monkeypatch):
    def resumed():
        kept = checkpoints.Checkpoints(tmp_path)
        advance(begin(released.loaded, released.settings.update(align=False)), "align", checkpoints=kept)
        return kept.resumed

    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "VERSION", 1)
        assert [resumed(), resumed()] == [[], ["align"]]
    assert resumed() == []
    assert len(list(tmp_path.iterdir())) == 1


def test_exports_state_the_methods_even_at_their_defaults(tmp_path, capsys):
    analysis = iso.open_analysis(HERE / "format2-calibrated.isofmm")
    stated = repeatable_settings(analysis)
    assert (stated["preparation"], stated["allow_for_batches"], stated["density"]) == PRESENT_METHODS
    for line in ("preparation='thorough',", "allow_for_batches=True,", "density='auto',"):
        assert line in script_text(analysis)
    (tmp_path / "settings.json").write_text(json.dumps(stated, indent=1), encoding="utf-8")
    assert methods(from_command("--settings", tmp_path / "settings.json")) == PRESENT_METHODS
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text,
        lambda text: "\ufeff" + text.replace("\n", "\r\n"),
        lambda text: text.replace('"fdr": 0.1', '"fdr": 0.05') + "\n",
        lambda text: text.replace('"fold_change"', '"delta"'),
    ],
    ids=["as exported", "saved on Windows", "edited", "with a delta"],
)
def test_settings_exported_with_format_1_keep_its_methods(tmp_path, capsys, edit):
    path = tmp_path / "settings.json"
    path.write_bytes(edit(EXPORTED.read_text(encoding="utf-8")).encode())
    assert methods(from_command("--settings", path)) == RELEASED_METHODS
    assert "exported by an earlier version" in " ".join(capsys.readouterr().out.split())


def test_flags_override_the_methods():
    assert methods(from_command("--settings", EXPORTED, "--preparation", "thorough")) == ("thorough", False, False)
    assert methods(from_command("--no-batches")) == ("thorough", False, "auto")


@pytest.mark.parametrize(
    ("text", "noted"),
    [
        ('{"fdr": 0.05}', False),
        ('{\n "model": "group",\n "contrast": "treated - control"\n}', False),
        ('{\n  "model": "group",\n  "contrast": "treated - control",\n  "fold_change": 2,\n  "fdr": 0.05\n}', True),
    ],
)
def test_settings_written_by_hand_get_the_present_methods(tmp_path, capsys, text, noted):
    (tmp_path / "mine.json").write_text(text, encoding="utf-8")
    assert methods(from_command("--settings", tmp_path / "mine.json")) == PRESENT_METHODS
    assert ("basic" in capsys.readouterr().out) == noted
