"""How a mass spectrometer's file was recorded and packed is honoured, refused or noted."""

import re
import struct
import zlib

import imagecodecs
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import napari_isofmm as iso
from napari_isofmm.io.spectra import numpress

pytest.importorskip("pyteomics")

MZ = np.array([100.0, 200.0, 300.0])


def load(*paths, **columns):
    return iso.load(pd.DataFrame({"file": paths, **columns}), bins=(4, 3))


def run(signs="+"):
    """Scans that cycle through these polarities. The one peak is 1000 high for + and 10 for -."""
    return [(60 * step, 1, MZ, [0, 1000 if sign == "+" else 10, 0], sign) for step, sign in enumerate(signs * 8)]


def heights(study):
    return np.asarray(study.images, float)[:, :, 1].mean(1).round(3).tolist()


@pytest.mark.parametrize("format", ["mzml", "mzxml"])
def test_one_polarity_is_binned(tmp_path, write, format):
    names = {"both": "-+", "positive": "+", "negative": "-"}
    both, positive, negative = (getattr(write, format)(tmp_path / f"{n}.{format}", run(s)) for n, s in names.items())
    study = load(both, positive)
    assert heights(study) == [1000, 1000] and "Only the positive scans of 'both" in study.notes[0]
    assert heights(load(both, negative)) == [10, 10]
    assert heights(load(both, polarity=["Neg"])) == [10]
    with pytest.raises(iso.InputError, match="positive ions and 'negative"):
        load(positive, negative)
    assert heights(load(positive, negative, polarity=["+", "-"])) == [1000, 10]


def test_spectra_of_both_polarities_are_refused(tmp_path, write):
    mz = np.arange(1.0, 20)
    paths = [write.mzml(tmp_path / f"{sign}.mzML", [(0, 1, mz, mz, sign)]) for sign in "+-"]
    with pytest.raises(iso.InputError, match="positive ions"):
        load(*paths)


def test_profile_and_centroided_runs_are_not_mixed(tmp_path, write):
    profile = write.mzml(tmp_path / "profile.mzML", run())
    flagged = [
        write.mzml(tmp_path / "a.mzML", run(), centroided=True),
        write.mzxml(tmp_path / "b.mzXML", run(), header='<dataProcessing centroided="1"/>'),
        write.andi(tmp_path / "c.cdf", run(), kind="Centroided Mass Spectrum"),
    ]
    assert heights(load(*flagged)) == [1000] * 3
    for path in flagged:
        with pytest.raises(
            iso.InputError, match=f"profile scans in 'profile.mzML' and centroided ones in '{path.name}"
        ):
            load(profile, path)


def test_a_flag_for_the_whole_file_marks_peak_lists(tmp_path, write):
    first, second = ([(0, 1, np.arange(10) + start, np.ones(10))] for start in (100, 100.5))
    curve = write.mzml(tmp_path / "curve.mzML", first)
    mzxml = write.mzxml(tmp_path / "a.mzXML", second, header='<dataProcessing centroided="1"/>')
    mzml = write.mzml(tmp_path / "a.mzML", second, centroided=None)
    content = '<fileContent><cvParam accession="MS:1000127" name="centroid spectrum"/></fileContent>'
    mzml.write_bytes(mzml.read_bytes().replace(b"<run>", f"<fileDescription>{content}</fileDescription><run>".encode()))
    for path in (mzxml, mzml):
        with pytest.raises(iso.InputError, match="profile mode"):
            load(curve, path)
    mzxml.write_bytes(mzxml.read_bytes().replace(b"<scan ", b'<scan centroided="0" '))
    assert len(load(curve, mzxml)) == 2


@pytest.mark.parametrize(
    ("unit", "minutes"),
    [
        ('unitAccession="UO:0000010"', 1 / 60),
        ('unitAccession="UO:0000010" unitName="minute"', 1 / 60),
        ('unitName="Seconds"', 1 / 60),
        ('unitAccession="UO:0000028" unitName="ms"', 1 / 60000),
        ('unitAccession="MS:1000038"', 1),
        ("", 1),
    ],
)
def test_the_unit_of_time(tmp_path, write, unit, minutes):
    study = load(write.mzml(tmp_path / "a.mzML", run(), unit=unit))
    assert study.coordinates["retention time"].mean() == pytest.approx(210 * minutes)
    assert ("taken for minutes" in study.notes[0]) == (unit == "")


def test_all_formats_give_one_image_even_with_an_empty_scan(tmp_path, write):
    scans = run()
    scans[3] = (180, 1, [], [], "+")
    study = load(
        write.mzml(tmp_path / "a.mzML", scans),
        write.mzxml(tmp_path / "b.mzXML", scans),
        write.andi(tmp_path / "c.CDF", scans),
    )
    assert heights(study) == [round(1000 * 6 / 7, 3)] * 3
    assert_allclose(study.images, [study.images[0]] * 3)
    assert study.scans[2].format == "netCDF"


def test_terms_may_come_from_a_shared_group(tmp_path, write):
    path = write.mzml(tmp_path / "a.mzML", run("+-"))
    text, groups = path.read_text(encoding="utf-8"), ""
    for key, (accession, name) in enumerate([(1000129, "negative scan"), (1000574, "zlib compression")]):
        term = f'<cvParam cvRef="MS" accession="MS:{accession}" name="{name}" value="" />'
        assert term in text
        text = text.replace(term, f'<referenceableParamGroupRef ref="g{key}"/>')
        groups += f'<referenceableParamGroup id="g{key}">{term}</referenceableParamGroup>'
    groups = f"<referenceableParamGroupList>{groups}</referenceableParamGroupList>"
    path.write_text(text.replace("<run>", f"{groups}<run>"), encoding="utf-8")
    assert heights(load(path, polarity=["negative"])) == [10]


def half_bytes(integers):
    digits = ""
    for integer in integers:
        whole = f"{int(integer) % 2**32:08x}"
        kept = (whole.lstrip("f") or "f") if whole[0] == "f" else whole.lstrip("0")
        digits += f"{8 - len(kept) + (8 if whole[0] == 'f' else 0):x}{kept[::-1]}"
    return bytes.fromhex(digits + "0" * (len(digits) % 2))


def linear(values, scale=1e5):
    whole = np.round(values * scale).astype(np.int64)
    return struct.pack(">d", scale) + whole[:2].astype("<u4").tobytes() + half_bytes(np.diff(whole, 2))


def short_logged(values, scale=8000):
    return struct.pack(">d", scale) + np.round(np.log1p(values) * scale).astype("<u2").tobytes()


@given(st.lists(st.integers(0, 10**9), max_size=30))
def test_numpress_returns_what_was_packed(integers):
    assert_array_equal(numpress.decode_positive_integers(half_bytes(integers)), integers)
    assert_array_equal(numpress.decode_linear(linear(np.array(integers), scale=1)), integers)


def test_numpress_decodes_what_the_reference_library_wrote():
    """The bytes are from pynumpress 0.1.5."""
    values = [100, 200.5, 300.25, 299, 70000]
    assert_allclose(numpress.decode_linear(bytes.fromhex("408f400000000000a0860100340f0300d21db8757e1a629724")), values)
    assert_array_equal(
        numpress.decode_positive_integers(bytes.fromhex("64669c5c215b21307111")), [100, 201, 300, 299, 70000]
    )
    assert_allclose(
        numpress.decode_short_logged(bytes.fromhex("40b3880000000000245aa1677c6f676fe5d9")), values, rtol=2e-4
    )


@pytest.mark.parametrize(
    ("accessions", "pack"),
    [
        ([1000576], np.ndarray.tobytes),
        ([1002312], linear),
        ([1002313], half_bytes),
        ([1002312], np.ndarray.tobytes),  # marked, but never packed
        ([1002314], short_logged),
        ([1002746], lambda values: zlib.compress(linear(values))),
        ([1000574, 1002312], lambda values: zlib.compress(linear(values))),
        ([1003780], lambda values: imagecodecs.zstd_encode(values.tobytes())),
    ],
)
def test_packed_arrays_are_read(tmp_path, write, accessions, pack):
    terms = [(accession, f"compression {accession}") for accession in accessions]
    study = load(write.mzml(tmp_path / "a.mzML", run(), pack=lambda values: (terms, pack(values))))
    assert heights(study) == [pytest.approx(1000, rel=1e-3)]
    assert_allclose(study.coordinates["m/z"], MZ, rtol=1e-4)


@given(st.lists(st.integers(0, 10**6), min_size=1, max_size=4), st.sampled_from([1, 1000, 2047.0]))
def test_packed_values_never_pass_for_plain_ones(integers, scale):
    values = np.array(integers, float)
    for data in (linear(values / scale, scale=scale), half_bytes(integers), short_logged(values)):
        assert not numpress.holds_plain_doubles(data, len(values))
    assert numpress.holds_plain_doubles(values.tobytes(), len(values))


def test_two_values_that_could_be_packed_or_plain_are_refused():
    with pytest.raises(ValueError, match="may not be"):
        numpress.holds_plain_doubles(bytes.fromhex("408f000000005940") * 2, 2)


def test_terms_are_known_by_their_standard_names_too(tmp_path, write):
    path = write.mzml(tmp_path / "a.mzML", run())
    path.write_text(re.sub(r'accession="MS:[0-9]+"', 'accession=""', path.read_text()))
    assert heights(load(path)) == [1000]


def test_runs_that_all_hold_both_profile_and_centroided_scans_can_be_compared(tmp_path, write):
    paths = [write.mzml(tmp_path / name, run()) for name in ("a.mzML", "b.mzML")]
    for path in paths:
        path.write_text(path.read_text().replace('1000128" name="profile', '1000127" name="centroid', 3))
    assert heights(load(*paths)) == [1000, 1000]


def test_text_spectra_keep_their_comments_and_a_plain_jcamp_header(tmp_path):
    points = "".join(f"{100 + step}, {step}\n" for step in range(10))
    (path := tmp_path / "a.txt").write_text(f"##TITLE=serum\n##YFACTOR=1.0\n{points}#END_SPECTRUM\n")
    assert_array_equal(load(path).images[0], range(10))
    path.write_text(f"##TITLE=serum\n##YFACTOR=20\n{points}")
    with pytest.raises(iso.InputError, match="JCAMP"):
        load(path)


def test_an_unknown_packing_is_named(tmp_path, write):
    terms = [(1003781, "byte-shuffled zstd compression")]
    with pytest.raises(iso.InputError, match="uses 'byte-shuffled zstd compression', which cannot be read"):
        load(write.mzml(tmp_path / "a.mzML", run(), pack=lambda values: (terms, values.tobytes())))


def test_a_real_netcdf_run_matches_its_independent_binning(shared):
    folder = shared / "data/lcms_knockout"
    study = iso.load(pd.DataFrame({"file": [folder / "ko15.CDF"]}), bins=(319, 401))
    with np.load(folder / "images.npz") as arrays:
        binned = arrays["intensity"][0]
    assert study.coordinates["retention time"][0] == pytest.approx(2504.5 / 60, abs=0.01)
    assert study.coordinates["m/z"][[0, -1]] == pytest.approx([200, 600])
    assert np.corrcoef(study.images[0].ravel(), binned.ravel())[0, 1] > 0.95
