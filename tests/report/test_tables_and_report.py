"""The values, proteins, contrasts and review of a study of gels, in its tables, workbook, report and summary."""

import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pandas as pd
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats

import napari_isofmm as iso
from napari_isofmm.cli.summary import say_results
from napari_isofmm.gels.cleaning.record import Flaw
from napari_isofmm.report import export as exporting
from napari_isofmm.report.figures import heat_map, result_figures
from napari_isofmm.report.page import findings, pictures
from napari_isofmm.report.page.text_tables import text_table
from napari_isofmm.report.tables import key
from napari_isofmm.report.tables.results import results_of
from napari_isofmm.report.tables.xlsx import Sheet, write_xlsx
from napari_isofmm.report.wording import q_text
from tests.proteins.test_proteins import PLACES, SHAPE, bell
from tests.report.test_export import Page
from tests.troubled import MARKUP

RISE, FALL, LATE = [2, 12, 23], [8, 19, 31], [15, 37]  # positions in PLACES
CONTRASTS = ["low - control", "`high/2` - control"]
FURTHER = "contrasts/2_high_2-control"


@pytest.fixture(scope="module")
def plain():
    """Three animals in each group, with two gels each. The first gel lacks the corner that holds the first riser."""
    rng = np.random.default_rng(0)
    groups = np.repeat(["control", "low", "high/2"], 6)
    amounts = rng.normal(0, 0.1, (9, len(PLACES))).repeat(2, axis=0) + rng.normal(0, 0.05, (18, len(PLACES)))
    amounts[np.ix_(groups != "control", RISE)] += 2
    amounts[np.ix_(groups != "control", FALL)] -= 1.5
    amounts[np.ix_(groups == "high/2", LATE)] += 1.5
    scans = 600 + np.tensordot(1500 * 2**amounts, [bell(*place) for place in PLACES], 1)
    scans += rng.normal(0, 15, (len(groups), *SHAPE))
    scans[0, :23, 47:69] = np.nan
    sheet = pd.DataFrame({"group": groups, "animal": [f"m{gel // 2}" for gel in range(18)], "value": "of the sheet"})
    options = {"align": False, "preparation": "basic", "pi_markers": [(0, 4), (159, 7)]}
    model = "group + (1 | animal)"
    return iso.analyze(iso.Study(scans, sheet), model=model, contrast=CONTRASTS, **options)


@pytest.fixture(scope="module")
def reviewed(plain):
    analysis = plain.review([2, 3, 4, 5, 7], "accepted").review(1, "rejected", comment="a streak")
    return analysis.add_pick(PLACES[40], comment="loading control").review(2, identification=MARKUP)


@pytest.fixture(scope="module")
def folder(reviewed, tmp_path_factory):
    iso.export(reviewed, folder := tmp_path_factory.mktemp("reviewed"))
    return folder


def planted_at(table):
    return np.linalg.norm(table[["row", "column"]].to_numpy(float)[:, None] - PLACES, axis=2).argmin(axis=1)


def test_the_three_tables_of_values_agree_with_the_amounts_and_with_scipy(reviewed, folder):
    long = pd.read_csv(folder / "region_values.csv")
    wide, groups = (pd.read_csv(folder / f"region_{name}.csv", index_col="pick") for name in ("subjects", "groups"))
    assert set(long["value (sheet)"]) == {"of the sheet"}
    assert set(long["pick"]) == set(range(1, 10))
    for pick, rows in long.groupby("pick"):
        np.testing.assert_allclose(rows["value"], reviewed.proteins.amounts[:, rows["protein"].iloc[0] - 1])
        for group, gels in rows.groupby("group"):
            animals = gels.groupby("animal")["value"].mean()
            np.testing.assert_allclose(wide.loc[pick, [f"{group}: {name}" for name in animals.index]].tolist(), animals)
            expected = [3, animals.mean(), stats.tstd(animals), *stats.ttest_1samp(animals, 0).confidence_interval()]
            row = groups.loc[pick].set_index("group").loc[group]
            np.testing.assert_allclose(row[["n", "mean", "sd", "mean_low", "mean_high"]].tolist(), expected)


def test_what_a_gel_does_not_show_is_empty_or_marked(reviewed, folder):
    [pick] = reviewed.findings["pick"][planted_at(reviewed.findings) == RISE[0]]
    missing = pd.read_csv(folder / "region_values.csv").query("value.isna()")
    assert missing[["pick", "animal"]].values.tolist() == [[pick, "m0"]]
    spots, marks = pd.read_csv(folder / "spots.csv"), pd.read_csv(folder / "spot_intensities.csv", dtype=str)
    assert marks.columns.tolist() == ["spot", *reviewed.study.names, "filled_in"]
    assert planted_at(spots[marks["filled_in"].notna()]).tolist() == [RISE[0]]
    assert marks["filled_in"].dropna().tolist() == reviewed.study.names[:1]


def test_a_value_on_a_repaired_speck_is_marked_in_every_table(plain):
    flaws = np.zeros(plain.study.images.shape, np.uint8)
    flaws[7][tuple(plain.regions.table.loc[2, ["row", "column"]])] = Flaw.SPECK
    flaws[9, 0, 0] = Flaw.SPECK  # in no region
    tables = results_of(replace(plain, flaws=flaws)).tables
    assert tables["region_values"].query("filled_in")[["pick", "animal"]].values.tolist() == [[3, "m3"]]
    assert tables["region_subjects"].query("filled_in != ''")[["pick", "filled_in"]].values.tolist() == [[3, "low: m3"]]
    assert tables["region_groups"].query("values_filled_in > 0")[["pick", "group"]].values.tolist() == [[3, "low"]]


def test_without_proteins_a_value_is_the_mean_over_the_region_of_any_contrast(plain):
    analysis = plain.update(count="pixels")
    tables, second = results_of(analysis).tables, analysis.by_contrast()[1]
    assert "proteins" not in tables and len(tables["comparisons"]) == len(analysis.findings)
    finding = second.findings[~second.findings["flagged_in"].str.contains("low")].iloc[0]
    expected = np.nanmean(analysis.prepared.images[:, second.regions.labels == finding["region"]], axis=1)
    np.testing.assert_allclose(tables["region_values"].query(f"pick == {finding['pick']}")["value"], expected, 1e-5)


def test_each_contrast_has_its_files_and_one_table_joins_them_by_protein(reviewed, folder):
    joined = pd.read_csv(folder / "comparisons.csv", index_col="protein")
    assert joined.index.is_monotonic_increasing and sorted(planted_at(joined)) == sorted([*RISE, *FALL, *LATE, 40])
    for place, contrast in zip((folder, folder / FURTHER), reviewed.by_contrast(), strict=True):
        regions = pd.read_csv(place / "regions.csv", index_col="protein")
        np.testing.assert_array_equal(tifffile.imread(place / "regions.tif"), contrast.regions.labels)
        everyone = pd.read_csv(place / "proteins.csv", index_col="protein")
        assert len(everyone) == len(reviewed.proteins) and everyone["region"].gt(0).sum() == len(regions)
        for name in ("region", "protein_log2_fold", "protein_low", "q_value"):
            np.testing.assert_allclose(regions[name], contrast.regions.table[name])
            np.testing.assert_allclose(everyone.loc[regions.index, name], regions[name])
            np.testing.assert_allclose(
                joined.loc[regions.index, f"{name}: {contrast.regions.comparison.text}"], regions[name]
            )
    assert joined.filter(like="region: ").gt(0).sum().tolist() == [6, 8]


def test_the_results_of_a_contrast_that_is_no_longer_asked_for_are_set_aside(plain, tmp_path, monkeypatch):
    monkeypatch.setattr(exporting, "write_report", lambda *_, **__: None)
    iso.export(plain, tmp_path)
    with pytest.warns(iso.IsofmmWarning, match="another comparison"):
        iso.export(plain.update(contrast=CONTRASTS[0]), tmp_path)
    assert not (tmp_path / "contrasts").exists() and not (tmp_path / "comparisons.csv").exists()
    assert len(list(tmp_path.glob(f"set-aside/*/{FURTHER}/regions.csv"))) == 1


def test_an_identification_labels_the_tables_and_the_figures(reviewed, folder):
    for name in ("regions", "findings", "spots", "proteins", "comparisons", "region_groups", f"{FURTHER}/regions"):
        assert set(pd.read_csv(folder / f"{name}.csv")["identification"].dropna()) == {MARKUP}, name
    drawings = pictures.drawings(reviewed, results_of(reviewed))
    for name in ("regions", "regions_2", "heat_map"):
        drawings[name].draw(figure := Figure(drawings[name].size))
        assert ["2", *MARKUP.split()] in [text.get_text().split() for axes in figure.axes for text in axes.texts]


def test_the_overview_has_a_legend_within_the_figure(reviewed):
    result_figures.overview(figure := Figure((10, 8)), reviewed)
    legend = figure.axes[0].get_legend()
    assert {"rejected by the user", "added or kept by the user"} < {text.get_text() for text in legend.texts}
    assert all(figure.bbox.contains(*corner) for corner in legend.get_window_extent().corners())


def test_the_report_shows_the_review_and_one_fold_change(reviewed, folder):
    page = Page(folder / "report.html")
    assert "rejected 1 (pick 1)" in page.text and "added 1 that the analysis had not flagged (pick 9)" in page.text
    assert "counted in proteins" in page.text and "would find about 80%" in page.text
    close_ups = [int(alt.split()[1]) for alt in page.pictures if alt.startswith("Region ")]
    assert close_ups == [2, 3, 4, 5, 7, 9]
    for contrast in reviewed.by_contrast():
        for region in contrast.regions.table.itertuples():
            cells = [
                f"{region.fold_change:.2f}",
                f"{region.fold_low:.1f}–{region.fold_high:.1f}",
                q_text(region.q_value),
            ]
            assert " ".join(cells) in re.sub(" +", " ", page.text)
    assert "pI 4 at column 0; pI 7 at column 159" in page.texts and "x" not in page.texts
    assert not re.search(r"[\[\]{}]", page.text[page.text.index("Model:") :])


def test_unreviewed_the_best_of_each_contrast_are_shown_close_up(plain):
    shown = {finding["pick"]: finding["region"] for _, finding in findings.close_ups(plain)}
    assert len(shown) == 4 and 1 in shown and all(shown.values())


def test_the_summary_gives_each_contrast_and_says_at_least(reviewed, capsys):
    bound = reviewed.findings.assign(at_least=True, protein_high=np.inf)
    say_results(replace(reviewed, findings=bound))
    printed, first = " ".join(capsys.readouterr().out.split()), reviewed.findings.iloc[0]
    assert f"1 at least {first['fold_change']:.2f} over {first['fold_low']:.1f} {q_text(first['q_value'])}" in printed
    assert printed.count("counted in proteins") == 2 and "With 3 subjects in each group" in printed
    assert "does not cover these choices" in printed


def test_a_q_value_is_never_written_as_zero():
    assert [q_text(q) for q in (0.0, 0.0123, 2.34e-5, np.nan)] == ["<1e-12", "0.012", "2.3e-05", ""]


def test_the_heat_map_puts_like_profiles_together_and_leaves_out_the_rejected(reviewed):
    heat_map.heat_map(figure := Figure(), reviewed, results_of(reviewed).values)
    axes, table = figure.axes[1], reviewed.findings.set_index("pick")
    picks = [int(text.get_text().split()[0]) for text in axes.texts if text.get_position()[0] == 1.008]
    assert sorted(picks) == list(range(2, 10))
    for kind in (RISE, FALL, LATE):
        assert (np.diff(np.flatnonzero(np.isin(planted_at(table.loc[picks]), kind))) == 1).all()
    amounts = reviewed.proteins.amounts[:, table.loc[picks, "protein"].to_numpy(int) - 1].T
    expected = np.sort(amounts - np.nanmean(amounts, axis=1, keepdims=True))
    np.testing.assert_allclose(np.sort(axes.images[0].get_array().filled(np.nan)), expected)


def test_the_workbook_holds_the_tables_with_few_digits_shown_and_a_key(folder):
    sheets = pd.read_excel(folder / "results.xlsx", None)
    for title, file in {"Regions": "regions", "Regions 2": f"{FURTHER}/regions", "Proteins": "proteins"}.items():
        pd.testing.assert_frame_equal(sheets[title], pd.read_csv(folder / f"{file}.csv"), check_dtype=False)
    meanings = sheets.pop("Key")
    assert set(meanings["sheet"]) == set(sheets) and meanings["meaning"].notna().all()
    assert set(sheets["Regions"]) == set(meanings.query("sheet == 'Regions'")["column"].dropna())
    heading, first = openpyxl.load_workbook(folder / "results.xlsx", read_only=True)["Regions"].iter_rows(max_row=2)
    formats = {name.value: cell.number_format for name, cell in zip(heading, first, strict=False)}
    assert (formats["fold_change"], formats["region"]) == ("0.00", "General") and "E+00" in formats["q_value"]


def test_the_key_knows_every_column_of_spectra_and_of_any_level():
    rng, mz = np.random.default_rng(0), np.linspace(1000, 2000, 256)
    values = rng.normal(0, 0.2, (9, 256)) + np.repeat([4, 6, 8], 3)[:, None] * np.exp(-(((mz - 1500) / 15) ** 2))
    study = iso.Study(values, {"time": np.repeat(["t0", "t1", "t2"], 3)}, kind="spectrum", coordinates={"m/z": mz})
    tables = results_of(iso.analyze(study, log2=True, model="time", contrast=["any time", "t1 - t0"])).tables
    for name in ("regions", "peaks", "comparisons", "power"):
        assert len(tables[name]) and all(dict(key.meanings(name, tables[name], ["m/z"])).values()), name


@pytest.mark.parametrize("extension", ["svg", "pdf"])
def test_figures_are_written_as_vectors_with_their_text(tmp_path, extension, monkeypatch):
    monkeypatch.setattr(exporting, "write_report", lambda *_, **__: None)
    curves = np.random.default_rng(0).normal(size=(6, 32))
    analysis = iso.analyze(iso.Study(curves, {"group": ["a<b"] * 3 + ["c"] * 3}), delta=5)
    files = [path for path in iso.export(analysis, tmp_path, figures=extension) if path.parent.name == "figures"]
    assert [path.name for path in files] == [f"curves.{extension}", f"pca.{extension}"]
    if extension == "svg":
        assert "a<b" in ElementTree.parse(files[1]).getroot().itertext()
    else:
        assert b"/FontFile2" in files[1].read_bytes() and b"/Subtype /Image" not in files[1].read_bytes()
    iso.export(analysis, tmp_path)
    assert not (tmp_path / "figures").exists()
    with pytest.raises(iso.InputError, match="'pdf', 'svg'"):
        iso.export(analysis, tmp_path, figures="gif")


@pytest.mark.parametrize("threads", [1, 2])
def test_a_failure_to_save_leaves_nothing(plain, tmp_path, monkeypatch, threads):
    def full_disk(*_, **__):
        raise OSError("no room")

    monkeypatch.setattr(exporting, "write_report", lambda *_, **__: None)
    monkeypatch.setattr(iso.Analysis, "save", full_disk)
    with iso.compute(threads=threads), pytest.raises(iso.InputError, match="no room"):
        iso.export(plain, tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_wide_table_is_cut_into_parts_that_each_name_their_rows():
    sheet = pd.DataFrame({"file": ["a"], **{f"column {number}": [f"cell {number}"] for number in range(40)}})
    parts = text_table(sheet, "", as_typed=True).parts
    assert len(parts) > 2 and {part[0].heading for part in parts} == {"file"}
    assert [column.cells[0] for part in parts for column in part[1:]] == sheet.iloc[0, 1:].tolist()


TEXTS = st.text(st.characters(exclude_categories=("Cs", "Cc", "Cn")) | st.sampled_from("\n\t\r"), min_size=1)
CELLS = (
    st.none() | st.booleans() | st.integers(-(10**9), 10**9) | st.floats(allow_nan=False, allow_infinity=False) | TEXTS
)


@settings(max_examples=20)
@given(st.lists(CELLS, min_size=1, max_size=60))
def test_openpyxl_reads_back_any_row(tmp_path_factory, cells):
    path = tmp_path_factory.getbasetemp() / "any.xlsx"
    table = pd.DataFrame([[*cells, *range(30)]], dtype=object)  # past column Z
    write_xlsx([Sheet("A & b", table, ["0.0"] * len(table.columns))], path)
    assert [cell.value for cell in openpyxl.load_workbook(path)["A & b"][2]] == [*cells, *range(30)]
