"""Every way in gives the same numbers, and nothing that napari shows is silently dropped."""

import numpy as np
import pytest
import tifffile

import napari_isofmm as iso
from napari_isofmm.plugin.state.open_layers import open_images
from tests.plugin.user import load, press, type_cells

SCALE = 60_000


@pytest.fixture(scope="module")
def gel_files(small_simulation, tmp_path_factory):
    """Typhoon files, which store square roots, and the intensities that they mean."""
    folder, images = tmp_path_factory.mktemp("typhoon"), small_simulation.study.images[::2]
    roots = np.rint(np.sqrt(images * SCALE)).astype(np.uint16)
    paths = [folder / f"gel{number}.gel" for number in range(len(roots))]
    for path, image in zip(paths, roots, strict=True):
        tags = [(33445, "I", 1, 2, True), (33446, "2I", 1, (1, SCALE), True)]
        tifffile.imwrite(path, image, extratags=tags, metadata=None)
    return paths, roots.astype(float) ** 2 / SCALE


def study_of(layers):
    return open_images(list(layers)).read(iso.Settings(), iso.Progress()).analysis.loaded


@pytest.fixture(scope="module")
def from_arrays(gel_files):
    samples = {"file": [path.name for path in gel_files[0]], "group": ["a"] * 3 + ["b"] * 3}
    return iso.analyze(iso.Study(gel_files[1].astype(np.float32), samples))


@pytest.mark.parametrize("way", ["sheet", "folder", "layers", "stack", "arrays as layers"])
def test_every_way_in_gives_the_fit_of_the_arrays(panel, viewer, registered, gel_files, from_arrays, tmp_path, way):
    paths, meant = gel_files
    if way == "sheet":
        from_arrays.loaded.samples.assign(file=paths).to_csv(tmp_path / "samples.csv", index=False)
        load(panel, tmp_path / "samples.csv")
    elif way == "folder":
        load(panel, paths[0].parent)
    else:
        if way == "arrays as layers":
            viewer.add_image(meant)
        else:
            viewer.open(paths, stack=way == "stack", plugin="napari")
        press(panel, panel.load.layers_button)
    type_cells(panel, range(3), 1, "a")
    type_cells(panel, range(3, 6), 1, "b")
    press(panel, panel.run_all_button)
    found = panel.session.analysis
    np.testing.assert_allclose(found.loaded.images, meant, rtol=1e-6)
    assert len(from_arrays.regions.table)
    np.testing.assert_allclose(found.regions.table["fold_change"], from_arrays.regions.table["fold_change"], rtol=1e-3)
    np.testing.assert_allclose(found.contrast.mean, from_arrays.contrast.mean, atol=1e-3)


def test_a_folder_a_duplicate_and_pages_are_traced_to_their_files(viewer, registered, gel_files, tmp_path):
    from napari.layers._layer_actions import _duplicate_layer

    paths, meant = gel_files
    viewer.open(paths[0].parent, plugin="napari")
    _duplicate_layer(viewer.layers)
    np.testing.assert_allclose(study_of(viewer.layers[1:]).images, meant, rtol=1e-6)
    pages = {"resolution": (50, 50), "resolutionunit": "CENTIMETER", "photometric": "minisblack"}
    tifffile.imwrite(tmp_path / "pages.tif", meant.astype(np.float32), **pages)
    study = study_of(viewer.open(tmp_path / "pages.tif", plugin="napari"))
    np.testing.assert_allclose(study.images, meant, rtol=1e-6)
    assert study.spacing == pytest.approx((0.2, 0.2))


def test_changed_pixels_are_used_as_they_are_unless_they_are_square_roots(viewer, registered, gel_files, small_sheet):
    plain = viewer.open(sorted(small_sheet.parent.glob("*.tif"))[:2], plugin="napari")
    roots = viewer.open(gel_files[0][:2], plugin="napari")
    for layer in (*plain, *roots):
        layer.data = layer.data[:40]
    assert study_of(plain).shape == (40, 80)
    with pytest.raises(iso.InputError, match="not its intensities"):
        study_of(roots)


@pytest.mark.parametrize("from_files", [False, True])
@pytest.mark.parametrize("matrix", [[[1, 0], [0, -1]], [[0, 1], [-1, 0]], [[0, -1], [-1, 0]]])
def test_an_affine_that_mirrors_turns_or_scales_is_honoured(viewer, registered, gel_files, from_files, matrix):
    paths, meant = gel_files
    layers = viewer.open(paths[:2], plugin="napari") if from_files else [viewer.add_image(each) for each in meant[:2]]
    for layer, linear in zip(layers, (np.eye(2), np.array(matrix)), strict=True):
        layer.affine = np.block([[150 * linear, np.zeros((2, 1))], [0, 0, 1]])
    viewer.layers.clear()
    for layer in layers:
        layer.units = ("um", "um")
    study = study_of(layers)
    assert (study.spacing, study.unit) == (((0.15, 0.15), "mm") if from_files else ((150, 150), "µm"))
    corners = [layers[1].data_to_world(corner) for corner in ((0, 0), (63, 79))]
    for pixel in ((5, 7), (50, 20)):  # where napari itself puts them
        row, column = np.rint((layers[1].data_to_world(pixel) - np.min(corners, axis=0)) / 150).astype(int)
        assert study.images[1][row, column] == pytest.approx(meant[1][pixel])


@pytest.mark.parametrize(
    ("transform", "message"),
    [({"rotate": 5}, "turned by other than"), ({"shear": [0.1]}, "sheared"), ({"translate": (0, 9)}, "shifted")],
)
def test_any_other_transform_is_refused(viewer, gel_files, transform, message):
    layers = [viewer.add_image(gel_files[1][0]), viewer.add_image(gel_files[1][1], **transform)]
    with pytest.raises(iso.InputError, match=message):
        study_of(layers)
