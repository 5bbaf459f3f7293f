"""Metadata that changes what an image's values mean is honoured, refused or noted."""

import logging
import math
import struct

import numpy as np
import pandas as pd
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms, PngImagePlugin

import napari_isofmm as iso
from napari_isofmm.io.loading import from_arrays

ROWS, COLUMNS = np.indices((48, 64))
SPOT = np.exp(-((ROWS - 20) ** 2 + (COLUMNS - 30) ** 2) / 40)
COUNTS = np.round(500 + 30000 * SPOT).astype(np.uint16)
GREY = np.round(10 + 200 * SPOT).astype(np.uint8)


def load(path, **options):
    return iso.load(pd.DataFrame({"file": [path]}), **options)


def notes(path, **options):
    return " ".join(load(path, **options).notes)


def calibrated(path, stored, function, *coefficients, more="", **options):
    lines = ["ImageJ=1.53t", f"cf={function}", *(f"c{index}={value}" for index, value in enumerate(coefficients))]
    tifffile.imwrite(path, stored, description="\n".join([*lines, more]), metadata=None, **options)
    return path


@pytest.mark.parametrize(
    ("function", "coefficients", "at_210"),
    [
        (0, (-5, 2), 415),
        (1, (0, 0, 0.5), 22050),
        (3, (1, 0, 0, 0, 1e-6), 1945.81),
        (4, (2, 0.01), 2 * math.exp(2.1)),
        (5, (3, 2), 132300),
        (6, (2, 0.5), 2 * math.log(105)),
        (7, (0, 2, 105, 10), 8),
        (9, (1, 2, 5), 1 + 2 * math.log(205)),
        (10, (0, 2, 3, 220), 3 * math.sqrt(21)),
        (11, (-1, 0.01, 1), 1 - math.exp(-2.1)),
        (13, (2, 0.01, 1), 3 - 2 * math.exp(-2.1)),
    ],
)
def test_imagej_calibration_is_applied(tmp_path, function, coefficients, at_210):
    study = load(calibrated(tmp_path / "a.tif", GREY, function, *coefficients))
    assert study.images[0, 20, 30] == pytest.approx(at_210, rel=1e-6)
    assert "calibration" in study.notes[-1]


@pytest.mark.parametrize("options", [{}, {"polarity": "dark-spots"}, {"density": True}, {"density": False}])
def test_light_that_imagej_calibrated_to_density_is_converted_once(tmp_path, options):
    light = np.clip(230 - 260 * SPOT, 0, None).astype(np.uint8)
    study = load(calibrated(tmp_path / "a.tif", light, 21), **options)
    assert_allclose(study.images[0], np.log10(255 / np.maximum(light, 0.5)), rtol=1e-5)
    assert study.scans[0].saturated == np.mean(light == 0) > 0
    inverted = calibrated(tmp_path / "b.tif", 255 - light, 21, photometric="miniswhite")
    assert_allclose(iso.read_image(inverted), study.images[0])


def test_imagej_calibration_with_clipping_or_without_its_table(tmp_path):
    clipped = calibrated(tmp_path / "a.tif", GREY, 0, -20, 1, more="zeroclip=true")
    assert_array_equal(iso.read_image(clipped), np.maximum(GREY - 20.0, 0))
    study = load(calibrated(tmp_path / "b.tif", GREY, 22))
    assert_array_equal(study.images[0], GREY)
    assert "incomplete" in study.notes[-1]


def png_chunk(name, content):
    info = PngImagePlugin.PngInfo()
    info.add(name, content)
    return {"pnginfo": info}


def grey_profile(gamma):
    curve = b"curv" + struct.pack(">4xIH", 1, round(256 * gamma))
    return bytes(128) + struct.pack(">I4sII", 1, b"kTRC", 144, len(curve)) + curve


@pytest.mark.parametrize(
    ("name", "options", "said"),
    [
        ("a.png", png_chunk(b"gAMA", struct.pack(">I", 45455)), "a gamma of 2.2"),
        ("a.png", png_chunk(b"sRGB", b"\0"), "sRGB"),
        ("a.jpg", {"icc_profile": ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()}, "profile"),
        ("a.tif", {"icc_profile": grey_profile(1.8)}, "profile"),
    ],
)
def test_a_declared_tone_curve_is_said(tmp_path, write, name, options, said):
    path = write.picture(tmp_path / name, 255 - GREY, **options)
    assert said in notes(path) and "not undone" in notes(path)
    assert "not undone" not in notes(path, density=True)
    with pytest.warns(iso.IsofmmWarning, match=said):
        iso.read_image(path)


def test_a_linear_tone_curve_needs_no_note(tmp_path, write):
    png = write.picture(tmp_path / "a.png", GREY, **png_chunk(b"gAMA", struct.pack(">I", 100000)))
    assert "undone" not in notes(png) + notes(write.picture(tmp_path / "a.tif", GREY, icc_profile=grey_profile(1)))


def test_a_plateau_below_the_end_of_the_range_is_saturated(tmp_path, write):
    clipped = np.minimum(COUNTS, 15000)
    paths = [write.tiff(tmp_path / "a.tif", clipped), write.gel(tmp_path / "b.gel", clipped)]
    for path in [*paths, write.picture(tmp_path / "dark.png", 40000 - clipped)]:
        assert load(path).scans[0].saturated == np.mean(clipped == 15000)
    tipped = np.minimum(COUNTS, np.sort(COUNTS, axis=None)[-2])
    declared = write.tiff(tmp_path / "c.tif", tipped, extratags=[(281, "H", 1, int(tipped.max()))])
    assert load(declared).scans[0].saturated == np.mean(tipped == tipped.max())
    assert load(write.tiff(tmp_path / "d.tif", tipped)).scans[0].saturated == 0


def test_the_flat_top_of_a_faint_spot_is_not_saturated():
    rng = np.random.default_rng(0)
    for _ in range(40):
        width, height, noise = rng.uniform(20, 400), rng.uniform(10, 200), rng.choice([0, 0.3, 2])
        spot = height * np.exp(-((ROWS - rng.uniform(20, 28)) ** 2 + (COLUMNS - rng.uniform(28, 36)) ** 2) / width)
        stored = np.round(20 + spot + rng.normal(0, noise, spot.shape)).astype(np.uint8)
        assert from_arrays([stored], ["a"]).scans[0].saturated == 0


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
@pytest.mark.parametrize("lens", [True, False])
def test_a_camera_gives_no_pixel_size(tmp_path, write, suffix, lens):
    exif = Image.Exif()
    exif[271] = "Maker"
    exif[0x8769] = {37386: 50.0} if lens else {36867: "2020:01:01 12:00:00"}  # a focal length, or a date
    path = write.picture(tmp_path / f"a.{suffix}", GREY, dpi=(254, 254), exif=exif.tobytes())
    assert load(path).spacing == (None if lens else pytest.approx((0.1, 0.1)))
    assert ("tone curve" in notes(path)) == lens


@pytest.mark.parametrize(("unit", "size"), [({}, 100), ({"PhysicalSizeXUnit": "mm"}, 0.1)])
def test_ome_pixel_size(tmp_path, write, unit, size):
    path = write.tiff(tmp_path / "a.ome.tif", COUNTS, metadata={"PhysicalSizeX": size, "PhysicalSizeY": 200, **unit})
    assert load(path).spacing == pytest.approx((0.2, 0.1))


def test_the_largest_version_of_an_image_is_read(tmp_path):
    for first, second in ((COUNTS[::2, ::2], COUNTS), (COUNTS, COUNTS[::2, ::2])):
        with tifffile.TiffWriter(tmp_path / "a.tif") as file:
            file.write(first, subifds=1, metadata=None)
            file.write(second, metadata=None)
        assert_array_equal(load(tmp_path / "a.tif").images[0], COUNTS)
        assert "pages" not in notes(tmp_path / "a.tif")


@pytest.mark.parametrize("options", [{"imagej": True, "byteorder": ">"}, {"photometric": "minisblack"}])
def test_a_stack_with_one_header_has_all_its_pages(tmp_path, write, options):
    stack = np.stack([COUNTS // divisor for divisor in (1, 2, 3)])
    path = write.tiff(tmp_path / "a.tif", stack, truncate=True, **options)
    assert_array_equal([iso.read_image(path, page=page) for page in (1, 2, 3)], stack)
    assert "first of 3 pages" in notes(path)


def test_each_image_of_a_gel_file_has_its_own_encoding(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.gel") as file:
        for file_tag in (2, 128):
            file.write(COUNTS, metadata=None)
            file.write(COUNTS[::2, ::2], metadata=None, extratags=[(33445, "I", 1, file_tag), (33446, "2I", 1, (1, 4))])
    assert_allclose(iso.read_image(tmp_path / "a.gel", page=1), COUNTS**2.0 / 4, rtol=1e-6)
    assert_allclose(iso.read_image(tmp_path / "a.gel", page=2), COUNTS / 4)
    assert "first of 2 pages" in notes(tmp_path / "a.gel")


@pytest.mark.parametrize(("scheme", "lossy"), [("jpeg2000", True), ("webp", True), ("jpegxl", True), ("zstd", False)])
def test_compression_that_can_discard_detail_is_lossy(tmp_path, write, scheme, lossy):
    assert load(write.tiff(tmp_path / "a.tif", np.dstack([GREY] * 3), compression=scheme)).scans[0].lossy == lossy


@pytest.mark.parametrize("mode", ["L", "I;16", "RGB", "P"])
def test_a_transparent_colour_is_missing(tmp_path, mode):
    stored = np.where(ROWS < 5, 0, COUNTS if mode == "I;16" else GREY)
    picture = Image.fromarray(stored) if mode == "I;16" else Image.fromarray(stored).convert(mode)
    picture.save(tmp_path / "a.png", transparency=(0, 0, 0) if mode == "RGB" else 0)
    assert_array_equal(iso.read_image(tmp_path / "a.png"), np.where(ROWS < 5, np.nan, stored))


def test_a_declared_value_for_no_data_is_missing(tmp_path, write):
    path = write.tiff(tmp_path / "a.tif", np.where(ROWS < 5, 65535, COUNTS), extratags=[(42113, "s", 0, "65535")])
    assert_array_equal(iso.read_image(path), np.where(ROWS < 5, np.nan, COUNTS))


def test_img_files_of_typhoons_and_las_cameras(tmp_path, write):
    more = ["Amersham Typhoon", "H,ScaleType=Linear", "S,Orientation=bottom-left"]
    study = load(write.fuji(tmp_path / "LAS 1.img", COUNTS, plate=(), more=more))
    assert_array_equal(study.images[0], COUNTS)
    assert "orientation" in study.notes[-1]
    assert load(write.fuji(tmp_path / "LAS 2.img", COUNTS, more=["FLA-5100"])).scans[0].format == "Fuji IMG"
    with pytest.raises(iso.InputError, match=r"LAS camera.*16-bit TIFF"):
        load(write.fuji(tmp_path / "a.img", COUNTS, more=["0", "LAS-3000"]))


def test_calibrated_quantity_one_files(tmp_path, write):
    assert "factor" not in notes(write.biorad(tmp_path / "a.1sc", COUNTS))
    assert "without the factor" in notes(write.biorad(tmp_path / "a.1sc", COUNTS, max_density=3.0))
    with pytest.raises(iso.InputError, match=r"calibration curve.*TIFF"):
        load(write.biorad(tmp_path / "a.1sc", COUNTS, calibration_steps=21))


@pytest.mark.parametrize("endian", ["little", "big"])
def test_image_lab_channels_are_pages(tmp_path, write, endian):
    like_text = COUNTS.copy()
    like_text[0, :8] = np.frombuffer(b"\r\n\r\n--inner\r\n\r\n.", "<u2" if endian == "little" else ">u2")
    path = write.image_lab(tmp_path / "a.scn", [like_text, COUNTS // 2], endian)
    study = iso.load(pd.DataFrame({"file": [path, path], "page": [2, 1]}))
    assert_array_equal(study.images, [COUNTS // 2, like_text])
    assert study.spacing == pytest.approx((0.2, 0.1))
    with pytest.raises(iso.InputError, match="its pages"):
        iso.read_image(path, page=1, channel="red")
    with pytest.raises(iso.InputError, match="calibrated in 'OD'"):
        load(write.image_lab(path, [COUNTS], units="OD"))


def test_a_real_image_lab_file_equals_its_mime_part(shared):
    path = shared / "data/scanner_files/chemidoc.scn"
    data = path.read_bytes()
    start = data.index(b"\r\n\r\n", data.index(b"Content-Description: ImageData")) + 4
    study = load(path)
    assert_array_equal(study.images[0], np.frombuffer(data, "<u2", 1100 * 1375, start).reshape(1100, 1375))
    assert study.spacing == pytest.approx((144 / 1100, 180 / 1375))


def test_a_real_gel_file_is_read_quietly_and_as_tifffile_scales_it(shared, caplog):
    path = shared / "data/scanner_files/storm.gel"
    study = load(path)
    assert not caplog.records
    with tifffile.TiffFile(path) as file:
        stored = file.pages[0].asarray()
        assert_allclose(study.images[0], file.series[0].transform(stored), rtol=1e-6)
    logging.getLogger("tifffile").warning("A message of its own")
    assert caplog.records[-1].message == "A message of its own"  # other code still hears from tifffile
    assert study.scans[0].saturated == np.mean(stored == 45853) > 0


@pytest.mark.parametrize(
    "options",
    [
        {"description": "ImageJ=1.53\nimages=x\n"},
        {"description": '{"shape": [1,'},
        {"description": "shape=(a,b)"},
        {"extratags": [(34675, "I", 50, tuple(range(50)), False)]},  # a colour profile of the wrong type
        {"subfiletype": 1},
    ],
    ids=str,
)
def test_broken_metadata_does_not_stop_a_sound_tiff(tmp_path, write, options):
    path = write.tiff(tmp_path / "a.tif", COUNTS, metadata=None, **options)
    if "subfiletype" in options:
        with tifffile.TiffFile(path, mode="r+") as file:
            file.pages[0].tags["NewSubfileType"].overwrite(4)  # a mask
    assert_array_equal(iso.read_image(path), COUNTS)


def test_a_cut_exif_block_does_not_stop_a_sound_picture(tmp_path, write):
    assert_array_equal(iso.read_image(write.picture(tmp_path / "a.png", GREY, exif=b"Exif\0\0II*\0")), GREY)
