import socket
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import napari_isofmm as iso

MZ = np.linspace(1000, 1100, 201)


def curve(mz):
    return 10 + 100 * np.exp(-((mz - 1050) ** 2) / 50)


def save_text(path, mz, header="m/z,intensity", line="{},{}", mark="."):
    rows = [line.format(*pair).replace(".", mark) for pair in zip(mz, curve(mz), strict=True)]
    path.write_text("\n".join([header, *rows]), encoding="utf-8")
    return path


def load(*paths, **columns):
    return iso.load(pd.DataFrame({"file": paths, **columns}))


@pytest.fixture
def xml():
    pytest.importorskip("pyteomics")


@pytest.mark.parametrize(
    ("header", "line", "mark"),
    [
        ("", "{} {}", "."),
        ("# exported\nMass (Da)\tHeight", "{}\t{}", "."),
        ("Title\nM/Z;Intensity", "{};{}", ","),
        ("note,Intensity,mz", "ok,{1},{0}", "."),
    ],
)
def test_text_spectra(tmp_path, header, line, mark):
    save_text(tmp_path / "a.txt", MZ[::-1], header, line, mark)
    study = iso.load(tmp_path)
    assert study.kind == "spectrum"
    assert_array_equal(study.coordinates["m/z"], MZ)
    assert_allclose(study.images[0], curve(MZ))


def test_text_spectra_under_other_extensions(tmp_path):
    for name in ("a.xy", "b.dat"):
        save_text(tmp_path / name, MZ, "", "{} {}")
    assert iso.load(tmp_path).names == ["a.xy"]
    assert_allclose(load(tmp_path / "a.xy", tmp_path / "b.dat").images, [curve(MZ)] * 2)


def test_formats_meet_on_a_common_grid_without_the_network(tmp_path, write, xml, monkeypatch):
    attempts = []
    monkeypatch.setattr(socket, "getaddrinfo", lambda *arguments: attempts.append(arguments) or [])
    later, finer = MZ + 10.2, np.linspace(990, 1090, 500)
    study = load(
        save_text(tmp_path / "a.csv", MZ),
        write.mzml(tmp_path / "b.mzML", [(0, 1, later, curve(later))]),
        write.mzxml(tmp_path / "c.mzXML", [(0, 1, finer, curve(finer))]),
    )
    mz = study.coordinates["m/z"]
    assert 1010.2 <= mz[0] < 1011 and 1089 < mz[-1] <= 1090
    assert_allclose(study.images, [curve(mz)] * 3, atol=0.2)
    assert not attempts


def test_spectra_that_cannot_be_compared_are_refused(tmp_path):
    first = save_text(tmp_path / "a.csv", MZ)
    with pytest.raises(iso.InputError, match="share no m/z range"):
        load(first, save_text(tmp_path / "b.csv", MZ + 500))
    with pytest.raises(iso.InputError, match="turns back after 1100"):
        load(save_text(tmp_path / "b.csv", np.tile(MZ, 2)))
    for error in ("#REF!", "#NV", "#¡VALOR!"):
        with pytest.raises(iso.InputError, match=f"line 2: '{error},5'"):
            load(save_text(tmp_path / "b.csv", MZ, f"m/z,intensity\n{error},5"))
    with pytest.raises(iso.InputError, match="one spectrum per file"):
        load(save_text(tmp_path / "b.csv", MZ, "m/z,first,second", "{0},{1},{1}"))


def test_peak_lists_and_files_of_several_spectra(tmp_path, write, xml):
    peaks = write.mzml(tmp_path / "peaks.mzML", [(0, 1, MZ[::9], curve(MZ[::9]))], centroided=True)
    with pytest.raises(iso.InputError, match="profile mode"):
        load(save_text(tmp_path / "a.csv", MZ), peaks)
    plate = write.mzml(tmp_path / "plate.mzML", [(0, 1, MZ, gain * curve(MZ)) for gain in range(1, 6)])
    with pytest.raises(iso.InputError, match="'page' column"):
        load(plate)
    assert_allclose(load(plate, plate, page=[4, 2]).images, [4 * curve(MZ), 2 * curve(MZ)])


def test_lcms_runs_are_binned_whatever_their_scan_rate(tmp_path, write, xml):
    def run(step, amount):
        for time in np.arange(0, 601, step):
            yield time, 1, [400, 650.3, 900], [0, amount * np.exp(-((time - 240) ** 2) / 800), 0]
            yield time + 0.1, 2, [500], [1e6]

    write.mzml(tmp_path / "a.mzML", run(5, 100))
    write.mzxml(tmp_path / "b.mzXML", run(3, 200))
    study = iso.load(tmp_path, bins=(60, 101))
    assert (study.kind, study.shape) == ("image", (60, 101))
    minutes, mz = study.coordinates["retention time"], study.coordinates["m/z"]
    for image, amount in zip(study.images, (100, 200), strict=True):
        assert np.average(minutes, weights=image.sum(1)) == pytest.approx(4, abs=0.01)
        assert np.average(mz, weights=image.sum(0)) == pytest.approx(650.3)
        assert image.sum() * 10 == pytest.approx(amount * np.sqrt(800 * np.pi), rel=1e-3)  # 10 s per row
    assert iso.load(tmp_path).shape == (121, 1024)


def test_a_missing_library_gives_the_install_command(tmp_path, write, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyteomics.mzxml", None)
    with pytest.raises(iso.InputError, match=r"napari-isofmm\[spectra\]"):
        load(write.mzxml(tmp_path / "a.mzXML", [(0, 1, MZ, MZ)]))


def test_real_spectrum_files(shared, xml):
    folder = shared / "data/spectrum_files"
    study = load(folder / "A1-0_A1.mzXML")
    assert study.shape == (22431,) and study.images.max() == 32594  # as the file's own header says
    assert study.coordinates["m/z"][study.images.argmax()] == pytest.approx(4210.261, abs=1e-3)
    assert load(folder / "Koch2024_0.0001.mzML").shape == (86835,)
    together = iso.load(folder)
    assert len(together) == 3 and any("m/z 0" in note for note in together.notes)


@pytest.fixture(scope="module")
def files(tmp_path_factory, write):
    folder, scans = tmp_path_factory.mktemp("spectra"), [(time, 1, MZ[:12], MZ[:12]) for time in range(5)]
    save_text(folder / "spectrum.csv", MZ[:20])
    write.mzml(folder / "spectrum.mzML", scans[:1])
    write.mzxml(folder / "run.mzXML", scans)
    write.andi(folder / "run.cdf", scans)
    return folder


@pytest.mark.parametrize("name", ["spectrum.csv", "spectrum.mzML", "run.mzXML", "run.cdf"])
@given(data=st.data())
def test_damaged_spectra_give_a_study_or_a_refusal(files, survives_damage, name, data):
    pytest.importorskip("pyteomics")
    study = survives_damage(data, files / name, lambda: load(files / name))
    assert study is None or (np.isfinite(study.images).all() and (np.diff(study.coordinates["m/z"]) > 0).all())
