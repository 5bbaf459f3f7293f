import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import napari_isofmm as iso
from napari_isofmm.io.images.reading import open_raster, read_raster


def scan_of(path):
    return read_raster(open_raster(path), "auto", None).scan


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "u4", "f4", "f8"])
@pytest.mark.parametrize(
    "options",
    [{}, {"byteorder": ">"}, {"compression": "lzw"}, {"compression": "zlib", "tile": (32, 32)}, {"bigtiff": True}],
)
def test_tiff_values_are_kept(tmp_path, write, counts, dtype, options):
    values = (counts // {"u1": 256, "i2": 2}.get(dtype, 1)).astype(dtype)
    path = write.tiff(tmp_path / "gel.tif", values, photometric="miniswhite", **options)
    assert_array_equal(iso.read_image(path), values)


@pytest.mark.parametrize(("name", "white"), [("a.png", 65535), ("a.png", 255), ("a.bmp", 255), ("a.tif", 4095)])
def test_dark_spots_are_inverted_unless_told_otherwise(tmp_path, write, counts, name, white):
    values = (counts * (white / 65535)).astype(np.min_scalar_type(white))
    path = write.picture(tmp_path / name, white - values)
    assert_array_equal(iso.read_image(path), values)
    assert_array_equal(iso.read_image(path, polarity="bright-spots"), white - values)
    assert scan_of(path).inverted


def test_sixteen_bit_colour_keeps_its_depth(tmp_path, write, counts):
    colour = np.dstack([counts, counts // 2, counts // 4])
    (tmp_path / "gel.png").write_bytes(imagecodecs.png_encode(colour))
    planar = write.tiff(tmp_path / "planes.tif", np.moveaxis(colour, 2, 0), photometric="rgb", planarconfig="separate")
    for path in (tmp_path / "gel.png", write.tiff(tmp_path / "gel.tif", colour), planar):
        assert_allclose(iso.read_image(path), colour.mean(2), rtol=1e-6)
        assert_array_equal(iso.read_image(path, channel="Green"), counts // 2)
    with pytest.raises(iso.InputError, match="'red', 'green', 'blue'"):
        iso.read_image(planar, channel="Cy3")


def test_transparent_pixels_are_missing(tmp_path, write, counts):
    grey = (counts >> 8).astype(np.uint8)
    alpha = np.full_like(grey, 255)
    alpha[:10] = 0
    image = iso.read_image(write.picture(tmp_path / "gel.png", np.dstack([grey, grey, grey, alpha])))
    assert_array_equal(image, np.where(alpha, grey, np.nan))


@pytest.mark.parametrize("suffix", ["tif", "png", "bmp"])
def test_palettes(tmp_path, counts, suffix):
    grey, ramp = (counts >> 8).astype(np.uint8), np.arange(256)

    def read(indices, palette):
        picture = Image.fromarray(indices.astype(np.uint8))
        picture.putpalette(palette.astype(np.uint8).tobytes())
        picture.save(tmp_path / f"gel.{suffix}")
        return iso.read_image(tmp_path / f"gel.{suffix}")

    shuffled = np.random.default_rng(0).permutation(256)
    assert_array_equal(read(np.argsort(shuffled)[grey], np.repeat(shuffled, 3)), grey)
    fire = np.clip(np.column_stack([4 * ramp, 2 * ramp - 100, 3 * ramp - 510]), 0, 255)
    assert_array_equal(read(grey, fire), grey)
    tinted = np.column_stack([shuffled, shuffled, shuffled // 2])
    assert_allclose(read(np.argsort(shuffled)[grey], tinted), grey * 5.0 / 6, atol=0.2)


def test_pages_are_counted_from_one_without_previews(tmp_path, counts):
    path = tmp_path / "pages.tif"
    with tifffile.TiffWriter(path) as file:
        file.write(counts[::8, ::8], subfiletype=1)
        file.write(counts)
        file.write(counts // 2)
    assert_array_equal(iso.read_image(path, page=2), counts // 2)
    with pytest.warns(iso.IsofmmWarning, match="2 pages"):
        assert_array_equal(iso.read_image(path), counts)
    with pytest.raises(iso.InputError, match="from 1 to 2"):
        iso.read_image(path, page=0)


@pytest.mark.parametrize("second_directory", [False, True])
@pytest.mark.parametrize(("file_tag", "power"), [(2, 2), (128, 1)])
def test_gel_files_are_made_linear(tmp_path, write, counts, file_tag, power, second_directory):
    path = write.gel(tmp_path / "scan.gel", counts, file_tag, (3, 21025), second_directory)
    assert_allclose(iso.read_image(path), counts.astype(float) ** power * 3 / 21025, rtol=1e-6)


def test_gel_file_without_its_encoding_is_refused(tmp_path, write, counts):
    for path in (write.tiff(tmp_path / "plain.gel", counts), write.gel(tmp_path / "odd.gel", counts, file_tag=7)):
        with pytest.raises(iso.InputError, match="encoded"):
            iso.read_image(path)


@pytest.mark.parametrize("plate", [("20*25",), ()])
def test_fuji_values_follow_the_formula(tmp_path, write, plate):
    stored = np.array([[0, 51, 102], [153, 204, 255]])
    path = write.fuji(tmp_path / "a.img", stored, (50, 200), bits=8, sensitivity=1000, latitude=5, plate=plate)
    expected = 4 * 10 ** np.array([[-np.inf, -1.5, -0.5], [0.5, 1.5, 2.5]])
    assert_allclose(iso.read_image(path), expected, rtol=1e-6)
    assert_allclose(iso.read_image(path.with_suffix(".inf")), expected, rtol=1e-6)
    assert scan_of(path).pixel_size == (0.2, 0.05)


def test_fuji_files_that_are_not_understood_are_refused(tmp_path, write, counts):
    path = write.fuji(tmp_path / "a.img", counts, more=["H,ScaleType=Sqrt"])
    with pytest.raises(iso.InputError, match="ScaleType=Sqrt"):
        iso.read_image(path)
    path.with_suffix(".inf").unlink()
    with pytest.raises(iso.InputError, match=r"a\.inf.*a\.hdr"):
        iso.read_image(path)


@pytest.mark.parametrize("name", ["test1", "test2"])
def test_real_biorad_files_equal_their_tiff_exports(shared, name):
    scan, export = (shared / "data/scanner_files" / f"{name}{end}" for end in (".1sc", "_imglab_analysis.tif"))
    assert_array_equal(iso.read_image(scan), tifffile.imread(export))
    assert scan_of(scan).pixel_size == pytest.approx(scan_of(export).pixel_size)


def test_pixel_size_is_read_unless_it_is_a_default(tmp_path, write, counts):
    def size(**options):
        return scan_of(write.tiff(tmp_path / "a.tif", counts, **options)).pixel_size

    assert size(resolution=(254, 127), resolutionunit="inch") == pytest.approx((0.2, 0.1))
    assert size(resolution=(50, 50), resolutionunit="centimeter") == pytest.approx((0.2, 0.2))
    assert size(resolution=(0.01, 0.01), imagej=True, metadata={"unit": "um"}) == pytest.approx((0.1, 0.1))
    assert size() is size(resolution=(72, 72), resolutionunit="inch") is None
    assert scan_of(write.picture(tmp_path / "a.png", counts, dpi=(254, 127))).pixel_size == pytest.approx((0.2, 0.1))


def test_scan_describes_exposure_compression_and_duplicates(tmp_path, write, counts):
    clipped = np.minimum(counts * 4.0, 65535).astype(np.uint16)
    bright, dark = (
        scan_of(write.tiff(tmp_path / "a.tif", clipped)),
        scan_of(write.picture(tmp_path / "b.png", ~clipped)),
    )
    assert bright.saturated == dark.saturated == np.mean(clipped == 65535) > 0
    assert bright.range_used == dark.range_used == np.ptp(clipped) / 65535
    assert (bright.digest, bright.bit_depth, bright.lossy) == (dark.digest, 16, False)
    plain = scan_of(write.tiff(tmp_path / "c.tif", counts))
    assert plain.saturated == 0 and plain.digest != bright.digest
    assert scan_of(write.tiff(tmp_path / "d.tif", clipped >> 4)).saturated >= bright.saturated
    grey = (counts >> 8).astype(np.uint8)
    assert scan_of(write.picture(tmp_path / "e.jpg", grey)).lossy
    assert scan_of(write.tiff(tmp_path / "f.tif", grey, compression="jpeg")).lossy


def test_size_limit_is_checked_from_the_header(tmp_path, write, counts):
    tiff = write.tiff(tmp_path / "huge.tif", counts)
    with tifffile.TiffFile(tiff, mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength"):
            file.pages[0].tags[tag].overwrite(60000)
    png = write.picture(tmp_path / "huge.png", counts)
    data = bytearray(png.read_bytes())
    data[16:24] = struct.pack(">II", 60000, 60000)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    png.write_bytes(data)
    for path in (tiff, png):
        with pytest.raises(iso.InputError, match=r"60000 x 60000.*limit"):
            iso.read_image(path)


def test_missing_empty_and_foreign_files_are_named(tmp_path):
    (tmp_path / "empty.tif").touch()
    (tmp_path / "text.tif").write_text("hello", encoding="utf-8")
    for name, cause in [("absent.tif", "no file"), ("empty.tif", "empty"), ("text.tif", "not a TIFF")]:
        with pytest.raises(iso.InputError, match=name) as error:
            iso.read_image(tmp_path / name)
        assert cause in str(error.value)


NAMES = ["raw.tif", "lzw.tif", *(f"scan.{end}" for end in ("gel", "png", "jpg", "bmp", "1sc", "scn", "img", "inf"))]


@pytest.fixture(scope="module")
def files(tmp_path_factory, write, counts):
    folder, small = tmp_path_factory.mktemp("formats"), counts[:24, :32]
    write.tiff(folder / "raw.tif", small, rowsperstrip=4)
    write.tiff(folder / "lzw.tif", small, compression="lzw", rowsperstrip=4)
    write.gel(folder / "scan.gel", small, second_directory=True)
    write.biorad(folder / "scan.1sc", small)
    write.image_lab(folder / "scan.scn", [small])
    write.fuji(folder / "scan.img", small)
    for suffix in ("png", "jpg", "bmp"):
        write.picture(folder / f"scan.{suffix}", (small >> 6).astype(np.uint8))
    return folder


@pytest.mark.parametrize("name", NAMES[:-1])
@pytest.mark.parametrize("share", [0.01, 0.3, 0.8])
def test_truncated_files_are_refused(files, name, share):
    path = files / name
    whole = path.read_bytes()
    path.write_bytes(whole[: int(share * len(whole))])
    try:
        with pytest.raises(iso.InputError, match=name):
            iso.read_image(path)
    finally:
        path.write_bytes(whole)


@pytest.mark.parametrize("name", NAMES)
@given(data=st.data())
def test_damaged_files_give_an_image_or_a_refusal(files, survives_damage, name, data):
    path = files / name
    whole = iso.read_image(path)
    image = survives_damage(data, path, lambda: iso.read_image(path))
    if image is not None:
        assert image.ndim == 2 and not np.isinf(image).any()
        if name.endswith(".png"):  # the only format here with checksums
            assert_array_equal(image, whole)
