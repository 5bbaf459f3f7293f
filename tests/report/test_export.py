import base64
import io
import json
import runpy
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import openpyxl
import pandas as pd
import pytest
import tifffile
from matplotlib.figure import Figure
from pandas.testing import assert_frame_equal
from PIL import Image
from scipy import ndimage

import napari_isofmm as iso
from napari_isofmm.report import export as exporting
from napari_isofmm.report.figures import region_figures, study_figures
from napari_isofmm.report.figures.views import outline
from napari_isofmm.report.page.html import write_report
from napari_isofmm.report.picking import inner_points, pick_list
from napari_isofmm.report.tables.xlsx import Sheet, write_xlsx
from napari_isofmm.report.writers import write_csv

AWKWARD = ["=1+1", "<b>x</b>", r"$\a$", "5 µM", "_a\"'b"]
SHORT_CHAIN = dict(method="mcmc", draws=40, burn_in=20, thin=1, energy=0.9)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.pictures, self.links = [], [], {}, []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        self.tags.append(tag)
        self.links += [attrs[name] for name in ("src", "href") if name in attrs]
        if tag == "img":
            self.pictures[attrs["alt"]] = Image.open(io.BytesIO(base64.b64decode(attrs["src"].split(",")[1])))

    def handle_data(self, data):
        self.texts.append(data.strip())


@pytest.fixture(scope="module")
def analysis(simulation):
    samples = simulation.study.samples.replace({"control": AWKWARD[0], "treated": AWKWARD[1], "mouse01": AWKWARD[4]})
    edits = {"rows": (4, 124), "leave_out": ["gel03.tif"], "exclude": [[(0, 0), (0, 20), (20, 0)]]}
    edits |= {"points": [(36, 70), (102, 32), (102, 146), (60, 60)], "pi_markers": [(0, 4), (159, 7)]}
    return iso.analyze(simulation.study, samples=samples, **edits)


@pytest.fixture(scope="module")
def folder(analysis, tmp_path_factory):
    folder = tmp_path_factory.mktemp("export") / "résultats"
    iso.export(analysis, folder)
    return folder


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr(exporting, "write_report", lambda *args, **options: None)


def test_the_files_hold_the_results(analysis, folder):
    tables = ["regions", "spots", "pick_list", "quality", "spot_intensities", "samples_used", "concerns", "power"]
    tables += ["region_values", "region_subjects", "region_groups", "proteins", "protein_amounts"]
    others = ["report.html", "contrast.tif", "probability.tif", "regions.tif", "results.xlsx", "settings.json"]
    others += ["repeat.py", "analysis.isofmm", ".isofmm-files"]
    assert {path.name for path in folder.iterdir()} == {*(f"{name}.csv" for name in tables), *others}
    np.testing.assert_array_equal(tifffile.imread(folder / "regions.tif"), analysis.regions.labels)
    np.testing.assert_allclose(tifffile.imread(folder / "contrast.tif"), analysis.contrast.mean, rtol=1e-6)
    numbers = analysis.regions.table.select_dtypes("number")
    for written in (pd.read_csv(folder / "regions.csv"), pd.read_excel(folder / "results.xlsx", "Regions")):
        assert_frame_equal(written[numbers.columns], numbers, check_dtype=False)
    assert pd.read_csv(folder / "quality.csv").query("left_out")["file"].tolist() == ["gel03.tif"]
    settings = iso.Settings(**json.loads((folder / "settings.json").read_text(encoding="utf-8")))
    assert settings.update(model=None, contrast=None) == analysis.settings


def test_the_script_gives_identical_tables(folder, no_report):
    runpy.run_path(str(folder / "repeat.py"))
    for table in folder.glob("*.csv"):
        assert (folder / "repeated" / table.name).read_bytes() == table.read_bytes()


def test_the_report_is_self_contained_and_keeps_text_as_text(analysis, folder):
    page = Page(folder / "report.html")
    assert all(link.startswith(("data:image/png", "#")) for link in page.links)
    assert {AWKWARD[0], AWKWARD[1], AWKWARD[4]} <= set(page.texts)
    assert "x" not in page.texts
    assert "script" not in page.tags
    assert len(page.pictures) == 6 + min(len(analysis.regions.table), 4)
    assert all(np.asarray(picture.convert("L")).std() > 5 for picture in page.pictures.values())
    for fact in (iso.__version__, "10.1214/10-AOAS407", "19 gels from 10 subjects", "simulated", "gel03.tif"):
        assert fact in page.text


def other_data(shape, effect=2):
    values = np.random.default_rng(0).normal(0, 0.2, (12, *shape))
    values[(slice(6, None), *(slice(side // 4, side // 2) for side in shape))] += effect
    return iso.Study(values, pd.DataFrame({"group": np.repeat(AWKWARD[2:4], 6), "dose": np.arange(12.0)}), kind="image")


@pytest.mark.parametrize(
    ("study", "settings", "pictures", "words"),
    [
        (other_data((128,)), SHORT_CHAIN, ["Trace", "Compression"], "not run long"),
        (other_data((12, 16, 20)), dict(model="dose", delta=0.1), ["Region 1", "The numbered"], "12 volumes"),
        (other_data((24, 32), effect=0), {}, ["The mean image"], "No region differs"),
    ],
    ids=["curves by MCMC", "volumes with a covariate", "nothing flagged"],
)  # fmt: skip
def test_reports_of_other_data(tmp_path, study, settings, pictures, words):
    write_report(iso.analyze(study, **{"delta": 1} | settings), tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert all(any(name.startswith(start) for name in page.pictures) for start in pictures)
    assert words in page.text


def test_text_stays_text_in_spreadsheets(tmp_path):
    texts = [*AWKWARD, "-", "-1", "@sum", "007", "#N/A"]
    table = pd.DataFrame({"=name": texts, "number": -1.5})
    write_xlsx([Sheet("t", table, ["", "0.0"])], tmp_path / "t.xlsx")
    cells = next(openpyxl.load_workbook(tmp_path / "t.xlsx").active.columns)
    assert [(cell.value, cell.data_type) for cell in cells] == [(text, "s") for text in ["=name", *texts]]
    write_csv(table, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_bytes().startswith(b"\xef\xbb\xbf'=name,")
    read = pd.read_csv(tmp_path / "t.csv", keep_default_na=False)
    assert read.iloc[:, 0].tolist() == ["'" * (text[0] in "=@") + text for text in texts]
    assert (read["number"] == -1.5).all()


def test_other_files_are_never_replaced(analysis, tmp_path, no_report):
    (tmp_path / "spots.csv").write_text("mine", encoding="utf-8")
    with pytest.raises(iso.InputError, match=r"spots\.csv.*did not write"):
        iso.export(analysis, tmp_path)
    assert [path.read_text(encoding="utf-8") for path in tmp_path.iterdir()] == ["mine"]


def test_a_new_export_replaces_the_old_one_whole_or_not_at_all(analysis, tmp_path, no_report):
    (tmp_path / "notes.txt").write_text("mine", encoding="utf-8")
    iso.export(analysis, tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    curves = iso.analyze(other_data((64,)), delta=1)
    progress = iso.Progress(lambda label, *_: label.startswith("Saving") and progress.cancel())
    with pytest.raises(iso.Cancelled):
        iso.export(curves, tmp_path, progress=progress)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    with pytest.warns(iso.IsofmmWarning, match="another study"):
        iso.export(curves, tmp_path)
    assert "position" in pd.read_csv(tmp_path / "regions.csv")
    assert not (tmp_path / "spots.csv").exists()
    assert (tmp_path / "notes.txt").exists()


def test_the_cutting_point_of_a_ring_lies_in_its_thickest_part():
    rows, columns = np.indices((41, 41))
    ring = (np.hypot(rows - 20, columns - 20) < 18) & (np.hypot(rows - 20, columns - 16) > 11)
    [point], [margin] = inner_points(ring.astype(np.int32), np.array([[20, 3]]))
    depths = {tuple(pixel): np.linalg.norm(np.argwhere(~ring) - pixel, axis=1).min() for pixel in np.argwhere(ring)}
    assert depths[tuple(point)] == max(depths.values()) == pytest.approx(margin + 0.5)


def test_the_pick_list_points_at_the_spot_on_a_shifted_flipped_scan(simulation, tmp_path):
    study, shift = simulation.study, np.array([5, -7])
    for index, name in enumerate(study.names):
        scan = (
            ndimage.shift(study.images[index], shift, order=0, mode="nearest")[:, ::-1]
            if index == 4
            else study.images[index]
        )
        tifffile.imwrite(tmp_path / name, scan.astype(np.uint16), resolution=(50, 50), resolutionunit="CENTIMETER")
    sheet = study.samples.assign(flip=["horizontal" if index == 4 else "" for index in range(len(study))])
    options = {"reference": "gel01", "pick_gel": "gel05", "leave_out": "gel05", "rows": (10, 125), "columns": (8, 160)}
    picks = pick_list(iso.analyze(sheet, folder=tmp_path, **options))
    expected = (picks[["row", "column"]].to_numpy() + np.array([10, 8]) + shift) * (1, -1) + (0, 159)
    assert len(picks) >= 3
    assert set(picks["gel"]) == {"gel05.tif"}
    np.testing.assert_allclose(picks[["scan_row", "scan_column"]], expected, atol=1)
    np.testing.assert_allclose(picks[["y_mm", "x_mm"]], 0.2 * (expected + 0.5), atol=0.2)


def test_millimetres_are_missing_unless_the_pixel_size_is_known(analysis):
    assert pick_list(analysis)["x_mm"].isna().all()
    sized = pick_list(replace(analysis, aligned=replace(analysis.aligned, spacing=(100, 200), unit="µm")))
    np.testing.assert_allclose(sized["x_mm"], 0.2 * (sized["scan_column"] + 0.5), atol=0.02)


@pytest.mark.parametrize("count", ["proteins", "pixels"])
def test_the_subject_plot_shows_each_animals_mean(analysis, count):
    analysis = analysis.update(count=count)
    region_figures.subject_values(figure := Figure(), analysis, 1)
    if count == "pixels":
        values = np.nanmean(analysis.prepared.images[:, analysis.regions.labels == 1], 1)
    else:
        values = analysis.proteins.amounts[:, analysis.regions.table["protein"][0] - 1]
    expected = pd.Series(values).groupby(analysis.prepared.samples["animal"]).mean()
    dots = [each.get_offsets()[:, 1] for each in figure.axes[0].collections if each.get_zorder() == 3]
    np.testing.assert_allclose(np.sort(np.concatenate(dots)), np.sort(expected), atol=1e-5)


def test_the_docks_other_figures(analysis):
    region_figures.surface(figure := Figure(), analysis, 1)
    assert sorted(axes.get_title() for axes in figure.axes) == sorted(AWKWARD[:2])
    for draw, words in ((study_figures.compression, "Every coefficient"), (study_figures.traces, "MCMC")):
        draw(figure := Figure(), analysis)
        assert words in figure.axes[0].texts[0].get_text()


def test_an_outline_follows_the_pixel_edges():
    edges = outline(np.array([[False, True]]))
    assert sorted(edges.mean(1).tolist()) == [[0.5, 0], [1, -0.5], [1, 0.5], [1.5, 0]]


def test_a_tilde_means_the_home_folder(analysis, tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    files = iso.export(analysis, "~/results")
    assert tmp_path / "home" / "results" / "regions.csv" in files
    assert not (tmp_path / "~").exists()


def test_the_report_places_the_peaks_of_spectra_that_have_no_mz(tmp_path):
    study = other_data((256,))
    study.images[:] += 4 * np.exp(-(((np.arange(256) - 201) / 3) ** 2))
    analysis = iso.analyze(replace(study, kind="spectrum"), log2=True)
    write_report(analysis, tmp_path / "report.html")
    texts = [text for text in Page(tmp_path / "report.html").texts if text]
    assert texts[texts.index("Height") - 1] == "Position" and "201" in texts
