import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import napari_isofmm as iso
from napari_isofmm.io.loading import find_sheet, from_arrays
from napari_isofmm.stacks import DiskStack


@pytest.fixture
def load(tmp_path):
    def load(text, **options):
        (tmp_path / "samples.csv").write_text(text, encoding="utf-8")
        return iso.load(tmp_path / "samples.csv", **options)

    return load


@pytest.fixture
def gels(tmp_path, write, counts):
    """Three files, gel1.tif to gel3.tif, and their values."""
    images = [counts // divisor for divisor in (1, 2, 3)]
    for number, image in enumerate(images, 1):
        write.tiff(tmp_path / f"gel{number}.tif", image)
    return np.stack(images)


def test_sheet_table_and_folder_give_the_same_images(tmp_path, gels, load):
    assert list(iso.load(tmp_path).samples) == ["file"] and find_sheet(tmp_path) is None
    study = load("file,group\ngel3.tif,a\ngel1.tif,A\ngel2.tif,b\n")
    table = pd.DataFrame({" File": study.names, "group": ["a", "A ", "b"]}, index=[5, 3, 1])
    for each in (study, iso.load(tmp_path), iso.load(table, folder=tmp_path)):
        assert_array_equal(each.images, gels[[2, 0, 1]])
        assert list(each.samples["group"]) == ["a", "a", "b"] and each.kind == "gel"
        assert any("one label" in note for note in each.notes)


def test_a_folder_with_two_filled_sheets_is_refused(tmp_path, gels, load):
    load("file,group\ngel1.tif,a\n")
    (tmp_path / "blank.csv").write_text("file,group\ngel1.tif,\n", encoding="utf-8")
    assert find_sheet(tmp_path).name == "samples.csv"
    (tmp_path / "other.csv").write_text("file,group\ngel1.tif,b\n", encoding="utf-8")
    with pytest.raises(iso.InputError, match=r"'other\.csv', 'samples\.csv'"):
        iso.load(tmp_path)


@pytest.mark.parametrize("name", ["GEL 1.2.TIF", "gel 1.2", r"C:\Lab\Raw\gel 1.2.tif", r".\gel  1.2", "/old/gel 1.2"])
def test_names_are_found_as_people_type_them(tmp_path, write, counts, load, name):
    write.tiff(tmp_path / "gel 1.2.tif", counts)
    (tmp_path / "gel 1.2.txt").write_text("scanner log", encoding="utf-8")
    assert_array_equal(load(f"file\n{name}\n").images[0], counts)


def test_windows_paths_keep_their_subfolders(tmp_path, write, counts, load):
    for name, image in (("control", counts), ("treated", counts // 2)):
        (tmp_path / name).mkdir()
        write.tiff(tmp_path / name / "01.tif", image)
    assert_array_equal(load("file\nD:\\x\\Treated\\01.tif\ncontrol\\01\n").images, [counts // 2, counts])


@pytest.mark.parametrize(
    ("sheet", "message"),
    [
        ("file\ngel1.tif\ngel22.tif\nlost.tif", r"cell A3.*'gel22.tif' was not found.*'gel2.tif'.*'lost.tif'"),
        ("file,group\ngel1.tif,a\n,b", "cell A3.*missing"),
        ("file\ngel1.tif\ngel2.tif\nGEL1", "cell A4.*twice.*row 2"),
        ("file\ngel1.tif\ngel3", r"cell A3.*'gel3.png', 'gel3.tif'"),
        ("gel,group\n1,a\n2,a\n3,b", "no 'file' column.*'gel', 'group'"),
        ("file\ngel1.tif\nsamples.csv", "cell A3.*one kind of data"),
        ("file,flip\ngel1.tif,yes", "cell B2.*horizontal"),
        ("file,rotate\ngel1.tif,45", "cell B2.*90, 180 or 270"),
        ("file,polarity\ngel1.tif,negative", "cell B2.*dark-spots"),
        ("file,exclude\ngel1.tif,maybe", "cell B2.*yes"),
        ("file,pixel size\ngel1.tif,100", "cell B2.*millimetres"),
        ("file,channel\ngel1.tif,Cy3\ngel1.tif,Cy5", "cell B3.*same pixels"),
        ("file,page\ngel1.tif,2", "no page 2"),
    ],
)
def test_mistakes_name_their_cell(tmp_path, gels, load, sheet, message):
    (tmp_path / "gel3.png").touch()
    with pytest.raises(iso.InputError, match=message):
        load(sheet)


def test_excluded_rows_need_no_file(gels, load):
    study = load("file,Exclude\ngel1.tif,\nlost.tif,X\ngel3.tif,no\n")
    assert_array_equal(study.images, gels[[0, 2]])
    assert study.samples.attrs["rows"] == [2, 4] and "lost.tif" in study.notes[0]


def test_pages_of_one_file_are_separate_samples(tmp_path, write, gels, load):
    write.tiff(tmp_path / "dige.tif", gels, photometric="minisblack")
    study = load("file,page\ndige.tif,3\ndige.tif,1\n")
    assert study.names == ["dige.tif (page 3)", "dige.tif (page 1)"]
    assert_array_equal(iso.load(study.samples, folder=tmp_path).images, gels[[2, 0]])
    assert "first of 3 pages" in load("file\ndige.tif").notes[-1]


def test_a_scan_in_several_formats_is_read_once(tmp_path, write, gels, load):
    write.gel(tmp_path / "gel1.gel", gels[0], file_tag=128, scale=(1, 1))
    write.fuji(tmp_path / "gel1.img", gels[0], more=["H,ScaleType=Linear"])
    write.picture(tmp_path / "gel2.jpg", (gels[1] >> 8).astype(np.uint8))
    study = iso.load(tmp_path)
    assert study.names == ["gel1.gel", "gel2.tif", "gel3.tif"]
    assert_array_equal(study.images, gels)
    assert "'gel1.img', 'gel1.tif', 'gel2.jpg'" in study.notes[1]
    assert not any("groups" in note for note in study.notes)  # they may be typed in later
    bare = load("file\ngel1")
    assert bare.scans[0].path.endswith("gel1.gel") and "'gel1.img', 'gel1.tif'" in bare.notes[0]
    assert "'gel1.gel', 'gel1.tif'" in load("file\ngel1.gel\ngel1.tif").notes[-1]


def test_a_lone_polarity_is_noted_and_can_be_overridden(tmp_path, write, gels, load):
    write.tiff(tmp_path / "gel2.tif", ~gels[1])
    study = iso.load(tmp_path)
    assert_array_equal(study.images, gels)
    assert any("dark in 'gel2.tif'" in note for note in study.notes)
    forced = load("file,polarity\ngel1.tif,\ngel2.tif,Bright spots\n", polarity="dark-spots")
    assert_array_equal(forced.images, [~gels[0], ~gels[1]])


def test_a_blank_gel_follows_the_others(tmp_path, write, counts):
    blank = np.random.default_rng(0).normal(30000, 20, counts.shape).astype(np.uint16)
    write.tiff(tmp_path / "blank.tif", blank)
    write.tiff(tmp_path / "gel.tif", ~counts)
    study = iso.load(tmp_path)
    assert_array_equal(study.images, [~blank, counts])
    assert "'blank.tif'; dark-spots was assumed" in study.notes[-1]


@pytest.mark.parametrize(("flip", "rotate"), list(itertools.product(["", "horizontal", "Vertical"], [0, 90, 180, -90])))
def test_turned_gels_map_back_to_their_files(gels, load, flip, rotate):
    study = load(f"file,flip,rotate\ngel1.tif,{flip},{rotate}\n")
    expected = {"": gels[0], "horizontal": gels[0][:, ::-1], "Vertical": gels[0][::-1]}[flip]
    for _ in range(rotate % 360 // 90):
        expected = expected[::-1].T  # clockwise: the bottom row becomes the left column
    assert_array_equal(study.images[0], expected)
    points = np.argwhere(np.ones(study.shape))
    assert_array_equal(gels[0][tuple(study.to_scan(0, points).round().astype(int).T)], expected.ravel())


def test_unequal_sizes_are_padded(tmp_path, write, gels):
    write.tiff(tmp_path / "gel2.tif", gels[1][:100, :150])
    study = iso.load(tmp_path)
    assert study.scans[1].loaded_shape == (100, 150) and study.shape == gels.shape[1:]
    assert_array_equal(study.images[1, :100, :150], gels[1][:100, :150])
    assert np.isfinite(study.images[1]).sum() == 100 * 150


@pytest.mark.parametrize("tagged", [True, False])
@pytest.mark.parametrize("zoom", [2, 1.5, 0.75])
def test_other_resolutions_are_resampled(tmp_path, write, counts, zoom, tagged):
    smooth = ndimage.gaussian_filter(counts.astype(np.float32), 2)
    other = ndimage.zoom(smooth, zoom, grid_mode=True, mode="nearest")
    for name, image, dpi in (("a", smooth, 127), ("b", smooth, 127), ("c", other, 127 * zoom)):
        write.tiff(tmp_path / f"{name}.tif", image, **({"resolution": (dpi, dpi)} if tagged else {}))
    study = iso.load(tmp_path)
    assert_allclose(study.images[2], smooth, atol=0.03 * smooth.max())
    assert study.spacing == (pytest.approx((0.2, 0.2)) if tagged else None)
    assert_allclose(study.to_scan("c", [[10, 20]]), (np.array([[10, 20]]) + 0.5) * zoom - 0.5)
    assert "Resampled" in study.notes[-1]


def test_equal_shapes_are_resampled_only_by_the_sheet(tmp_path, write, counts, load):
    write.tiff(tmp_path / "a.tif", counts, resolution=(150, 150))
    write.tiff(tmp_path / "b.tif", counts, resolution=(300, 300))
    study = iso.load(tmp_path)
    assert_array_equal(study.images, [counts, counts])
    assert study.spacing is None and "different resolutions" in study.notes[-1]
    assert load("file,pixel_size\na.tif,0.2\nb.tif,0.1").scans[1].loaded_shape == (64, 80)


def test_large_studies_go_to_disk(tmp_path, gels, monkeypatch):
    monkeypatch.setattr("napari_isofmm.stacks.LARGEST_IN_MEMORY", 1000)
    images = iso.load(tmp_path).images
    assert isinstance(images, DiskStack)
    assert_array_equal(np.asarray(images), gels)


def test_loading_can_be_cancelled(tmp_path, gels):
    progress = iso.Progress(lambda label, done, total: done and progress.cancel())
    with pytest.raises(iso.Cancelled):
        iso.load(tmp_path, progress=progress)


def test_arrays_are_treated_like_files(counts):
    layer = counts.astype(np.float32)
    study = from_arrays([layer, np.dstack([~counts[:100]] * 3)], ["a", "b"], spacing=(2, 2), unit="um")
    assert_array_equal(study.images[1, :100], counts[:100])
    assert [scan.inverted for scan in study.scans] == [False, True] and study.unit == "um"
    from_arrays([layer], ["a"], polarity="dark-spots")
    assert_array_equal(layer, counts)


def test_every_format_and_polarity_gives_the_same_fold_changes(tmp_path, write):
    rng, (rows, columns) = np.random.default_rng(0), np.ogrid[:96, :128]
    centres = list(itertools.product((20, 48, 76), (20, 50, 80, 110)))
    heights, folds = rng.uniform(0.2, 0.3, 12), 2 ** rng.uniform(-1.5, 1.5, 12)
    spots = np.array([np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / 18) for row, column in centres])
    pair = [0.05 + np.tensordot(heights * fold, spots, 1) for fold in (1, folds)]

    def wide(light):
        return np.round(65535 * light).astype(np.uint16)

    def narrow(light):
        return np.round(255 * light).astype(np.uint8)

    savers = {  # the size of a grey level, and how to save
        "16.tif": (1e-4, lambda path, light: write.tiff(path, wide(light), compression="lzw", byteorder=">")),
        "32.tif": (1e-4, lambda path, light: write.tiff(path, light.astype(np.float32))),
        "16.png": (1e-4, lambda path, light: write.picture(path, wide(light))),
        "a.gel": (1e-4, lambda path, light: write.gel(path, wide(np.sqrt(light)))),
        "a.img": (2e-4, lambda path, light: write.fuji(path, wide(1 + np.log10(light) / 5))),
        "a.1sc": (1e-4, lambda path, light: write.biorad(path, wide(light))),
        "8.tif": (1 / 255, lambda path, light: write.tiff(path, narrow(light))),
        "rgb.bmp": (1 / 204, lambda path, light: write.picture(path, narrow(light[..., None] * [1, 0.8, 0.6]))),
        "a.jpg": (2 / 255, lambda path, light: write.picture(path, narrow(light), quality=95)),
    }
    for (name, (step, save)), dark in itertools.product(savers.items(), (False, True)):
        paths = [save(tmp_path / f"{index}-{name}", 1 - gel if dark else gel) for index, gel in enumerate(pair)]
        study = iso.load(pd.DataFrame({"file": paths}))
        volumes = [np.tensordot(spots, image - np.median(image[:8]), 2) for image in study.images]
        assert [scan.inverted for scan in study.scans] == [dark, dark]
        # Rounding the ground by half a level shifts a weighted volume by one level of the spot's height.
        assert (np.abs(np.log(volumes[1] / volumes[0] / folds)) <= step * (1 + 1 / folds) / heights).all(), name
