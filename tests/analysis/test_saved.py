import dataclasses
import errno
import io
import json
import os
import subprocess
import sys
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from scipy import ndimage

import napari_isofmm as iso
from napari_isofmm.analysis.analysis import begin
from napari_isofmm.analysis.pipeline import advance
from napari_isofmm.analysis.storage.encoding import stored
from napari_isofmm.analysis.storage.saved import read_value, write_value
from napari_isofmm.analysis.storage.schema import SCHEMA
from napari_isofmm.io.archive import VERSION
from napari_isofmm.transforms.choice import TRANSFORMS

HERE = Path(__file__).parent
CHAIN = {"method": "mcmc", "burn_in": 20, "draws": 40, "thin": 1}


@pytest.fixture(scope="module")
def curves():
    values = np.random.default_rng(0).normal(0, 0.2, (12, 64))
    values[6:, 20:36] += 2
    values[0, 60:] = np.nan
    samples = pd.DataFrame({
        "group": ["<b>x</b>"] * 6 + ["5 µM"] * 6,
        "animal": np.repeat(["007", "NA", "c", "d", "e", "f"], 2),
        "day": ["one", "two"] * 6,
    })  # fmt: skip
    return iso.Study(values, samples)


@pytest.fixture(scope="module")
def saved(curves, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "run.isofmm"
    iso.analyze(curves, delta=1).save(path)
    return path


def assert_equal(first, second):
    if dataclasses.is_dataclass(first):
        assert type(first) is type(second)
        for field in dataclasses.fields(first):
            if field.name != "summary":
                assert_equal(getattr(first, field.name), getattr(second, field.name))
    elif isinstance(first, pd.DataFrame):
        assert_frame_equal(first, second, check_exact=True, check_column_type=False, check_index_type=False)
    elif isinstance(first, Mapping):
        assert_equal(list(first.items()), list(second.items()))
    elif isinstance(first, tuple | list):
        for pair in zip(first, second, strict=True):
            assert_equal(*pair)
    else:
        np.testing.assert_array_equal(first, second, strict=isinstance(first, np.ndarray) and first.dtype.kind != "U")


def rewritten(source, target, change):
    """Copy an archive, with valid checksums, after `change(entries, document)`."""
    with zipfile.ZipFile(source) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(entries["analysis.json"])
    change(entries, document)
    with zipfile.ZipFile(target, "w") as archive:
        for name, data in (entries | {"analysis.json": json.dumps(document)}).items():
            archive.writestr(name, data)
    return target


def test_everything_about_gels_survives_with_shared_stacks_stored_once(simulation, tmp_path):
    edits = {"rows": (4, 120), "points": [(36, 70), (100, 30)], "exclude": [[(0, 0), (0, 20), (20, 0)]]}
    analysis = iso.analyze(simulation.study, **edits)
    analysis.save(tmp_path / "a.isofmm")
    reopened = iso.open_analysis(tmp_path / "a.isofmm")
    assert_equal(analysis, reopened)
    assert reopened.settings == analysis.settings
    assert reopened.model.study is reopened.prepared
    assert_equal(analysis.contrast.interval(), reopened.contrast.interval())
    assert_equal(analysis.update(leave_out="gel01").regions, reopened.update(leave_out="gel01").regions)


def test_a_study_of_24_warped_gels_takes_at_most_two_and_a_half_times_its_scans(tmp_path):
    study = iso.simulate_study(shape=(200, 256)).study
    shifts = np.random.default_rng(0).uniform(-2, 2, (len(study), 2))
    scans = np.array([ndimage.shift(*each, mode="nearest") for each in zip(study.images, shifts, strict=True)], "u2")
    analysis = iso.analyze(iso.Study(scans, study.samples))
    analysis.save(tmp_path / "a.isofmm")
    assert analysis.aligned.alignment.nodes.std() > 0.5
    assert (tmp_path / "a.isofmm").stat().st_size < 2.5 * scans.nbytes
    assert_equal(analysis, iso.open_analysis(tmp_path / "a.isofmm"))


@pytest.mark.parametrize(
    "settings",
    [
        *({"transform": name} for name in TRANSFORMS),
        {"transform": iso.Wavelet("haar", levels=2), "energy": 0.9},
        {"method": "reml"},
        CHAIN,
        CHAIN | {"model": "group + (1 | animal) + (1 | day)"},
    ],
    ids=str,
)
def test_new_contrasts_work_after_reopening(curves, tmp_path, settings):
    analysis = iso.analyze(curves, delta=1, **settings)
    analysis.save(tmp_path / "a.isofmm")
    reopened = iso.open_analysis(tmp_path / "a.isofmm")
    assert_equal(analysis, reopened)
    for change in ({"fdr": 0.02}, {"contrast": "5 µM - <b>x</b>"}):
        assert_equal(analysis.update(**change).regions, reopened.update(**change).regions)


def test_an_unfinished_analysis_goes_on_after_reopening(curves, saved, tmp_path):
    advance(begin(curves, iso.Settings(delta=1)), "prepare").save(tmp_path / "a.isofmm")
    assert_equal(iso.open_analysis(tmp_path / "a.isofmm").update().regions, iso.open_analysis(saved).regions)


class Reversal:
    groups = np.repeat([0, 1], 32)

    def forward(self, image):
        return image[::-1].copy()

    inverse = forward


def test_a_users_own_transform_degrades_clearly(curves, tmp_path):
    analysis = iso.analyze(curves, delta=1, transform=Reversal(), **CHAIN)
    with pytest.warns(iso.IsofmmWarning, match="Reversal"):
        analysis.save(tmp_path / "a.isofmm")
    reopened = iso.open_analysis(tmp_path / "a.isofmm")
    assert_equal(analysis.regions, reopened.regions)
    assert_equal(analysis.contrast.mean, reopened.contrast.mean)
    with pytest.raises(iso.InputError, match="own transform 'Reversal'"):
        reopened.update(contrast="mean")
    assert_equal(analysis.regions, reopened.update(transform=Reversal()).regions)


def test_odd_values_and_tables_round_trip(tmp_path):
    table = pd.DataFrame({"a": pd.array([1, None], "Int64"), 3: ["x", None], "c": [np.inf, np.nan], "d": [True, False]})
    value = {"t": table, "empty": table[:0], "none": pd.DataFrame(index=range(2)), "n": (np.nan, -np.inf, 2**70)}
    value |= {"arrays": (np.zeros((0, 3)), np.array(2.5), np.arange(6, dtype=">i2").reshape(2, 3).T), 1: {"float": "x"}}
    write_value(tmp_path / "v", value, iso.Progress(), label="")
    assert_equal(value, read_value(tmp_path / "v", iso.Progress(), label=""))


def test_numpy_reads_small_arrays_without_this_package(saved, curves):
    with np.load(saved, allow_pickle=False) as archive:
        objects = json.loads(archive["analysis.json"])["content"]["objects"]
        study = next(each for each in objects if each["type"] == "study")
        assert np.array_equal(archive[f"arrays/{study['fields']['images']['array']}"], curves.images, equal_nan=True)


def test_a_newer_format_asks_for_an_upgrade(saved, tmp_path):
    newer = rewritten(saved, tmp_path / "n", lambda _, document: document.update(version=VERSION + 1, written_by="9.1"))
    with pytest.raises(iso.InputError, match=r"9\.1.*Upgrade"):
        iso.open_analysis(newer)


def npy(array=None, **header):
    buffer = io.BytesIO()
    if array is None:
        np.lib.format.write_array_header_1_0(buffer, {"descr": "<f8", "fortran_order": False, **header})
    else:
        np.save(buffer, array)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda entries, _: entries.update({"arrays/0.npy": npy(np.array([{}], object))}), "other than numbers"),
        (lambda entries, _: entries.update({"arrays/0.npy": npy(shape=(10**6, 10**6))}), "stated size"),
        (lambda entries, _: entries.pop("arrays/1.npy"), "arrays/1"),
        (lambda _, document: document["content"]["objects"][0].update(type="pathlib.Path"), "unknown type"),
        (lambda _, document: document["content"]["objects"][-1]["fields"].update(model="text"), "model"),
        (lambda _, document: document["content"]["objects"][0]["fields"].update(index={"object": 0}), "range"),
        (lambda _, document: document["content"].update(root=3), "something else"),
    ],
)
def test_altered_files_are_refused(saved, tmp_path, change, reason):
    with pytest.raises(iso.InputError, match=f"damaged.*{reason}"):
        iso.open_analysis(rewritten(saved, tmp_path / "bad", change))


@given(place=st.floats(0, 1, exclude_max=True), flip=st.integers(0, 255))
def test_damage_is_refused_or_harmless(saved, place, flip):
    data = bytearray(saved.read_bytes())
    at = int(place * len(data))
    data[at] ^= flip
    path = saved.with_name("damaged")
    path.write_bytes(data if flip else data[:at])
    try:
        reopened = iso.open_analysis(path)
    except iso.InputError as error:
        assert "damaged" in str(error)
    else:
        assert_equal(iso.open_analysis(saved), reopened)


def test_a_full_disk_or_a_cancel_leaves_the_earlier_file(saved, tmp_path, monkeypatch):
    analysis, path = iso.open_analysis(saved), tmp_path / "a.isofmm"
    path.write_bytes(b"earlier")
    progress = iso.Progress(lambda *_: progress.cancel())
    with pytest.raises(iso.Cancelled):
        analysis.save(path, progress=progress)

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(iso.InputError, match="Free some space"):
        analysis.save(path)
    assert [(each.name, each.read_bytes()) for each in tmp_path.iterdir()] == [("a.isofmm", b"earlier")]


def test_a_killed_save_leaves_the_earlier_file_and_is_cleared_up_later(saved, tmp_path):
    path = tmp_path / "a.isofmm"
    path.write_bytes(b"earlier")
    script = (
        "import os, sys, napari_isofmm as iso\n"
        "die = iso.Progress(lambda label, done, total: done > total / 2 and os._exit(9))\n"
        "iso.open_analysis(sys.argv[1]).save(sys.argv[2], progress=die)"
    )
    assert subprocess.run([sys.executable, "-c", script, saved, path], timeout=120).returncode == 9
    assert path.read_bytes() == b"earlier"
    [left] = set(tmp_path.iterdir()) - {path}
    os.utime(left, (0, 0))
    iso.open_analysis(saved).save(path)
    assert list(tmp_path.iterdir()) == [path]


def test_the_stored_types_and_fields_are_those_of_this_format_version():
    pinned = json.loads((HERE / f"format{VERSION}-fields.json").read_text(encoding="utf-8"))
    assert {name: list(each.attributes) for name, each in SCHEMA.items()} == pinned


@pytest.mark.parametrize("name", SCHEMA)
def test_the_schema_stores_every_field_of_its_classes(name):
    assert set(SCHEMA[name].attributes.values()) == {field.name for field in dataclasses.fields(SCHEMA[name].cls)}


def test_renaming_a_class_and_its_field_leaves_the_format_as_it_is(monkeypatch, tmp_path):
    old = HERE / "format1-calibrated.isofmm"
    expected = iso.open_analysis(old).model.posterior.gaps.df_share
    renamed = dataclasses.make_dataclass("IncompletePixels", ["pixels", "covariance", "share_left"])
    with monkeypatch.context() as patch:
        patch.setitem(SCHEMA, "gaps", stored(renamed, "pixels covariance freedom_share", freedom_share="share_left"))
        analysis = iso.open_analysis(old)
        np.testing.assert_array_equal(analysis.model.posterior.gaps.share_left, expected)
        analysis.save(tmp_path / "again.isofmm")
    again = iso.open_analysis(tmp_path / "again.isofmm")
    np.testing.assert_array_equal(again.model.posterior.gaps.df_share, expected)


@pytest.mark.parametrize("method", ["calibrated", "mcmc"])
def test_files_of_format_1_open_and_give_new_contrasts(method):
    analysis = iso.open_analysis(HERE / f"format1-{method}.isofmm")
    assert analysis.study.images.shape == (12, 32, 40)
    assert analysis.regions.table["pI"].between(4, 7).all()
    reverse = analysis.update(contrast="control - treated")
    np.testing.assert_allclose(reverse.contrast.mean, -analysis.contrast.mean, atol=1e-4)
    flagged, again = analysis.regions.labels > 0, reverse.regions.labels > 0
    assert (flagged & again).sum() > 0.9 * (flagged | again).sum()
