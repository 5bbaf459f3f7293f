"""Packed arrays come back bit for bit, and take little more room than their information."""

import hashlib
import json
import re
import zipfile
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import napari_isofmm as iso
from napari_isofmm import stacks
from napari_isofmm.io.archive import read_archive, write_archive
from napari_isofmm.io.packing import pieces
from napari_isofmm.io.packing.pieces import pack, unpack

PAGE = Path(__file__).parents[2] / "docs" / "reference" / "saved-format.md"
NOISE = 30
NOISE_BITS = np.log2(NOISE * np.sqrt(2 * np.pi * np.e))


def scan(seed=0, shape=(300, 400)):
    rows, columns = np.indices(shape)
    spots = 20_000 * (np.sin(rows / 30) * np.sin(columns / 40)) ** 40
    return np.random.default_rng(seed).normal(1000 + spots, NOISE).round().astype(np.float32)


def with_value(image, value):
    changed = image.copy()
    changed[1, 2] = value  # where no sample looks
    return changed


def with_gap(image):
    return np.where(np.indices(image.shape).sum(0) < 100, np.nan, image)


def logged(image):
    return np.rint(256 * np.log2(image / 500)) / 256


def bits_per_value(values, guide=None):
    packed = pack(values, guide)
    assert unpack(packed, values.shape, values.dtype, guide).tobytes() == values.tobytes()
    return 8 * sum(len(plane) for planes in packed.planes.values() for plane in planes) / values.size


def saved_and_read(path, given):
    write_archive(path, None, given, iso.Progress(), label="")
    return read_archive(path, iso.Progress(), label="")[1]


@pytest.fixture(scope="module")
def every_kind():
    rng, gels = np.random.default_rng(0), np.stack([with_gap(scan(seed, (120, 160))) for seed in range(2)])
    table = rng.normal(size=(5000, 2, 2))
    return [
        gels,
        logged(gels),
        np.log10(65535 / gels),
        rng.normal(size=(2, 5000)).astype(np.float32).astype(float),
        table + table.mT,
        rng.integers(-(2**63), 2**63 - 1, 5000),
        rng.integers(0, 2**16, (90, 200), np.uint16).T,
        rng.random((3, 20, 30, 40)) < 0.1,
        np.zeros((100, 100)),
        np.full((100, 100), np.nan),
        rng.normal(size=5000).astype(">f8"),
        rng.normal(size=5000) * 1j,
    ]


@settings(max_examples=150)
@given(data=st.data(), dtype=st.sampled_from(["f4", "f8", "i1", "u2", "i4", "u8"]))
def test_any_pattern_of_bits_comes_back(data, dtype):
    shape = data.draw(arrays.array_shapes(max_dims=3, max_side=7))
    values = data.draw(arrays.arrays(dtype, shape) | arrays.arrays(f"u{dtype[1]}", shape).map(lambda a: a.view(dtype)))
    bits_per_value(values)


@pytest.mark.parametrize("odd", [-0.0, 0.3, 1e-42, -1e-42, 3e38, -np.inf, np.inf, np.nan, -np.nan, 2**24 + 2])
def test_one_odd_value_comes_back_in_an_image_or_in_its_guide(odd):
    image = scan(shape=(120, 160))
    bits_per_value(with_value(image, odd))
    assert bits_per_value(logged(image), with_value(image, odd)) < 4


@pytest.mark.parametrize(
    ("read", "allowance"),
    [
        (lambda counts: counts, 1),
        (with_gap, 1),
        (lambda counts: counts.astype(float), 1),
        (lambda counts: counts * 257, 2),
        (lambda counts: np.log10(65535 / counts), 2),
        (lambda counts: counts**2 / 42948, 2),
    ],
    ids=["counts", "gap", "64-bit", "stretched", "density", "square root"],
)
def test_a_scan_takes_little_more_than_its_noise(read, allowance):
    assert bits_per_value(read(scan())) < NOISE_BITS + allowance


def test_a_guide_is_used_only_where_it_helps():
    image = with_gap(scan())
    alone = bits_per_value(logged(image))
    assert bits_per_value(logged(image), image) < alone / 3
    assert bits_per_value(logged(image), scan(1)[::-1]) == alone


@pytest.mark.parametrize("piece_size", [2**20, 4500])
def test_every_kind_of_array_comes_back_and_the_documented_reader_agrees(every_kind, tmp_path, monkeypatch, piece_size):
    monkeypatch.setattr(pieces, "_PIECE_SIZE", piece_size)
    reader = {}
    exec(re.findall(r"```python\n(import json.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)[0], reader)
    read = saved_and_read(tmp_path / "a", every_kind)
    for number, (array, back) in enumerate(zip(every_kind, read, strict=True)):
        for each in (back, reader["read_array"](tmp_path / "a", number)):
            assert (each.dtype, each.shape, each.tobytes()) == (array.dtype, array.shape, array.tobytes())


@pytest.mark.parametrize("shape", [(3, 120, 160), (5000, 4), (3, 9000), (2, 9, 30, 40)])
def test_stacks_on_disk_are_cut_into_pieces_and_return_to_disk(tmp_path, monkeypatch, shape):
    monkeypatch.setattr(pieces, "_PIECE_SIZE", 4500)
    monkeypatch.setattr(stacks, "LARGEST_IN_MEMORY", 0)
    values = np.random.default_rng(0).integers(1000, 2000, shape).astype(np.float32)
    given = [stacks.new_stack(shape[0], shape[1:]) for _ in range(2)]
    given[0][:], given[1][:] = values, logged(values)
    for stack, back in zip(given, saved_and_read(tmp_path / "a", given), strict=True):
        assert isinstance(back, stacks.DiskStack)
        np.testing.assert_array_equal(back[:], stack[:])


def test_a_file_with_every_recipe_of_format_2_always_unpacks_to_the_same_bits():
    _, read, _ = read_archive(Path(__file__).with_name("format2-packed.zip"), iso.Progress(), label="")
    assert hashlib.sha256(b"".join(array.tobytes() for array in read)).hexdigest()[:16] == "54b2504a8f7659b4"


def test_a_copy_takes_no_room(tmp_path):
    values = np.random.default_rng(0).normal(size=(2, 100, 100))
    saved_and_read(tmp_path / "once", [values])
    saved_and_read(tmp_path / "again", [values, values[::-1].copy(), values[0].copy()])
    assert (tmp_path / "again").stat().st_size < 1.01 * (tmp_path / "once").stat().st_size


@pytest.mark.parametrize(
    "change",
    [
        lambda _, array: array.update(dtype="object"),
        lambda _, array: array.update(shape=[10**6] * 3),
        lambda _, array: array.update(shape=[10**6] * 3, piece=[10**6 // 2, 10**6, 10**6]),
        lambda _, array: array.update(shape=[2, 100, 160]),
        lambda _, array: array.update(piece=[0, 0, 0]),
        lambda _, array: array.update(guide=1),
        lambda _, array: array.update(guide=None),
        lambda _, array: array["pieces"].pop(),
        lambda entries, _: entries.pop("planes/0.zst"),
        lambda entries, _: entries.update({"planes/0.zst": b"no plane"}),
        lambda entries, _: entries.update({"planes/0.zst": imagecodecs.zstd_encode(bytes(10))}),
        lambda entries, _: entries.update({"planes/0.zst": imagecodecs.zstd_encode(bytes(10**6))}),
    ],
)
def test_a_packed_array_that_does_not_add_up_is_refused(every_kind, tmp_path, change):
    saved_and_read(tmp_path / "a", every_kind[:2])
    with zipfile.ZipFile(tmp_path / "a") as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(entries["analysis.json"])
    change(entries, document["arrays"][1])
    with zipfile.ZipFile(tmp_path / "b", "w") as archive:
        for name, data in (entries | {"analysis.json": json.dumps(document)}).items():
            archive.writestr(name, data)
    with pytest.raises(iso.InputError, match="damaged"):
        read_archive(tmp_path / "b", iso.Progress(), label="")
