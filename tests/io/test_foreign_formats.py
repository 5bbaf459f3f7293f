"""A sound file in a format that is not read is named, and never called damaged."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
import tifffile
from scipy.io import netcdf_file

import napari_isofmm as iso

GREY = np.arange(48, dtype=np.uint8).reshape(6, 8)


def refusal(source):
    with pytest.raises(iso.InputError) as error:
        iso.load(source)
    assert "damaged" not in str(error.value)
    return str(error.value)


def listed(*paths):
    return refusal(pd.DataFrame({"file": paths}))


@pytest.mark.parametrize(
    ("suffix", "name"), [("gif", "GIF"), ("webp", "WebP"), ("jp2", "JPEG 2000"), ("pgm", "Netpbm"), ("pdf", "PDF")]
)
def test_pictures(tmp_path, write, suffix, name):
    path = write.picture(tmp_path / f"a.{suffix}", GREY)
    assert name in listed(path) and name in refusal(tmp_path)


@pytest.mark.parametrize(
    ("name", "content", "said"),
    [
        ("a.raw", b"\x01\xa1" + "Finnigan".encode("utf-16-le"), "msconvert"),
        ("a.wiff", b"\xd0\xcf\x11\xe0", "Sciex"),
        ("a.mgf", b"BEGIN IONS\n" + b"".join(b"%d 5\n" % mz for mz in range(100, 120)), "fragment peaks"),
        ("a.mzML.gz", gzip.compress(b"<mzML/>"), "Unpack"),
        ("a.mzML", gzip.compress(b"<mzML/>"), "Unpack"),
        ("a.cdf", b"\x89HDF\r\n", "netCDF-4"),
        ("a.txt", b"##TITLE=serum\n", "JCAMP"),
        ("a.dcm", bytes(128) + b"DICM", "dcm2niix"),
        ("a.nrrd", b"NRRD0004\n", "NIfTI"),
        ("a.tif", b"8BPS\0\1", "Photoshop"),
        ("a.npy", b"\x89HDF\r\n", "HDF5"),
        ("a.unknown", b"\1\2\3", "16-bit TIFF"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_files(tmp_path, name, content, said):
    (tmp_path / name).write_bytes(content)
    assert said in listed(tmp_path / name)


def test_tiffs_that_cannot_be_read(tmp_path, write):
    assert "linear tone curve" in listed(write.tiff(tmp_path / "a.nef", GREY))
    with tifffile.TiffFile(write.tiff(tmp_path / "a.tif", GREY), mode="r+") as file:
        file.pages[0].tags["Compression"].overwrite(32809)
    assert "THUNDERSCAN" in listed(tmp_path / "a.tif")


def test_runs_that_cannot_be_read(tmp_path):
    (tmp_path / "a.d").mkdir()
    assert "msconvert" in listed(tmp_path / "a.d") and "msconvert" in refusal(tmp_path)
    with netcdf_file(tmp_path / "a.cdf", "w") as file:
        file.createDimension("point_number", 3)
        file.createVariable("ordinate_values", "f", ["point_number"])[:] = 1
    assert "only a chromatogram" in listed(tmp_path / "a.cdf")
    (tmp_path / "b.wiff").write_bytes(b"\xd0\xcf\x11\xe0")
    assert "Sciex" in listed(tmp_path / "a.cdf", tmp_path / "b.wiff")
    pytest.importorskip("pyteomics")
    (tmp_path / "a.mzML").write_text("<mzData/>", encoding="utf-8")
    assert "'mzData'" in listed(tmp_path / "a.mzML")


@pytest.mark.parametrize(("suffix", "name"), [("ods", "OpenDocument"), ("docx", "text document"), ("xlsb", "binary")])
def test_sheets(tmp_path, suffix, name):
    with zipfile.ZipFile(tmp_path / f"samples.{suffix}", "w") as archive:
        archive.writestr("content.xml", "<table/>")
    assert name in refusal(tmp_path / f"samples.{suffix}")
