import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import napari_isofmm as iso
from napari_isofmm.fmm.design.suggestion.reading import read_structure
from napari_isofmm.io.sheets.sample_sheet import (
    looks_like_sample_sheet,
    parse_column,
    read_sheet,
    tidy_table,
    write_template,
)

CLEAN = "file,group,animal,body weight\na.tif,NA,007,20.5\nb.tif,NA,008,21\nc.tif,5 µM,009,\nd.tif,5 µM,010,1.125\n"
EXPECTED = pd.DataFrame(
    {
        "file": ["a.tif", "b.tif", "c.tif", "d.tif"],
        "group": ["NA", "NA", "5 µM", "5 µM"],
        "animal": ["007", "008", "009", "010"],
        "body weight": [20.5, 21, np.nan, 1.125],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace("20.5", "20,5").replace("1.125", "1,125")
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
SAVED_AS = {
    **{encoding: CLEAN.encode(encoding) for encoding in ENCODINGS},
    "tabs": CLEAN.replace(",", "\t").encode(),
    "decimal commas": EUROPEAN.encode(),
    "declared separator": f"sep=;\n{EUROPEAN}".encode(),
    "windows lines": CLEAN.replace("\n", "\r\n").encode(),
    "old mac lines": CLEAN.replace("\n", "\r").encode(),
    "titles": f"Liver, run 3, 2024\nFile;plan.xlsx\n;;;\n{EUROPEAN};;;\n\n".encode(),
    "empty rows and columns": CLEAN.replace("\n", ",,\n,,,,,\n").encode(),
    "spaces": CLEAN.replace(",", " ,\xa0").replace("body ", "body  ").encode(),
    "header case": CLEAN.replace("file", " File Name").encode(),
    "label case": CLEAN.replace("d.tif,5 µM", "d.tif,5  μm").encode(),
    "protected zeros": CLEAN.replace("007", '="007"').encode(),
    "missing number": CLEAN.replace("009,", "009,n/a").encode(),
    "units and totals": (CLEAN.replace("weight\n", "weight\n,,,(g)\n") + "Total,,,42.625\n").encode(),
    "repeated header": CLEAN.replace("c.tif", "file,group,animal,body weight\n# second batch\nc.tif").encode(),
}


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "samples.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_sheet(tmp_path / "samples.csv")

    return read


def column(header, cells, delimiter=","):
    return f"file{delimiter}{header}\n" + "".join(f'g{i}.tif{delimiter}"{cell}"\n' for i, cell in enumerate(cells))


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_form_gives_the_clean_sheet(read, form):
    pd.testing.assert_frame_equal(read(SAVED_AS[form]), EXPECTED)


def test_rows_are_numbered_as_in_a_spreadsheet(read):
    assert read("Title\n\nfile,group\na.tif,x\n\nb.tif,y\n").attrs["rows"] == [4, 6]


def save_workbook(path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    tab = book.create_sheet("gels")
    rows = [["a.tif", "NA", 7, 20.5], ["b.tif", None, 8, 21], ["c.tif", "5 µM", "009"], ["d.tif", "5 µM", 10, 1.125]]
    for row in [["Liver study"], [], ["FILE", "group", "animal", "body weight"], *rows]:
        tab.append(row)
    tab.merge_cells("B4:B5")
    for cell in tab["C"]:
        cell.number_format = "000"
    book.save(path)
    return path


def test_workbook_reads_as_it_is_shown(tmp_path):
    table = read_sheet(save_workbook(tmp_path / "samples.xlsx"))
    pd.testing.assert_frame_equal(table, EXPECTED)
    assert table.attrs["rows"] == [4, 5, 6, 7]


def test_spellings_of_a_label_are_merged_and_noted(read):
    table = read(column("group", ["Control", "control", "control.", "control", "AA", "Aa", "aa"]))
    assert list(table["group"]) == ["control"] * 4 + ["AA", "Aa", "aa"]
    assert "'Control'" in table.attrs["notes"][0] and "genotypes" in table.attrs["notes"][1]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("animal", ["1", "2", "3", "3b"]),
        ("Mouse ID", ["1.1", "1.10", "1.2"]),
        ("tag", ["007", "07", "7"]),
        ("tag", ["12345678901234567", "12345678901234568"]),
        ("group", ["0", "0", "0", "5", "5", "5", "5+X", "5+X", "5+X"]),
    ],
)
def test_labels_that_look_like_numbers_stay_text(read, header, cells):
    assert list(read(column(header, cells))[header]) == cells


@pytest.mark.parametrize(
    ("cells", "delimiter", "values"),
    [
        (["1.234", "2"], ",", [1.234, 2]),
        (["1,234", "2.5"], ",", [1234, 2.5]),
        (["1.234", "2,5"], ";", [1234, 2.5]),
        (["1,234", "2,500"], ";", [1.234, 2.5]),
        (["1 234,5", "−1e-2"], ";", [1234.5, -0.01]),
    ],
)
def test_numbers_follow_the_evidence(read, cells, delimiter, values):
    assert list(read(column("dose per animal", cells, delimiter))["dose per animal"]) == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (column("dose", ["1", "2", "1O", "4"]), "cell B4.*'1O' is not a number"),
        (column("dose", ["900", "1,234"]), "cell B3.*1.234 or 1234"),
        (column("dose", ["900", "1.234"], ";"), "cell B3.*1.234 or 1234"),
        (column("group", ["a", "#REF!"]), "cell B3.*spreadsheet error"),
        (column("group", ["a", "контроль"]).encode("cp1251"), "cell B3.*UTF-8"),
        (column("group", ["a", "Mäuse"]).encode("mac-roman"), "cell B3.*UTF-8"),
        (column("group", ["a", "対照"]).encode("shift-jis"), "cell B3.*UTF-8"),
        ("file,dose\na.tif,1\nb.tif,1,5\n", "cell C3.*beyond the last header"),
        ('file,group\na.tif,"x\nb.tif,y\n', "cell B2.*quotation mark"),
        ("file,group,Group\na.tif,x,y\n", "cell C1.*second column"),
        ("a.tif,x\nb.tif,y\n", "cell A1.*header"),
        ("file,group\n", "no samples"),
        (b"\xd0\xcf\x11\xe0 old Excel", "Save it as .xlsx"),
        ("file\n" + "a.tif\n" * 100_001, "limit"),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_what_cannot_be_resolved_names_the_cell(read, content, message):
    with pytest.raises(iso.InputError, match=message):
        read(content)


ERRORS = ["#N/A", "#NV", "#BEZUG!", "#¿NOMBRE?", "#Н/Д", "#ДЕЛ/0!", "#N/D!", "#YOK", "#GETTING_DATA", "Err:502", "###"]


@pytest.mark.parametrize("error", ERRORS)
def test_spreadsheet_errors_never_become_labels(read, error):
    with pytest.raises(iso.InputError, match=r"cell B3.*spreadsheet error"):
        read(column("animal", ["m1", error]))
    with pytest.raises(iso.InputError, match=r"cell A3.*spreadsheet error"):
        read(f"file,group\na.tif,x\n{error},y\n")
    with pytest.raises(iso.InputError, match=r"Row 2.*'animal'.*spreadsheet error"):
        iso.load(pd.DataFrame({"file": ["a.tif", "b.tif"], "animal": ["m1", error]}))


SHEET = pd.DataFrame({
    "file": [f"g{number}.tif" for number in range(12)],
    "group": ["control"] * 6 + ["treated"] * 6,
    "Tier": np.repeat(list("pqrstu"), 2),
    "supplier": list("abbcabbbcaab"),
    "tube": [f"t{number}" for number in range(12)],
    "weight": np.arange(12) + 20.5,
})  # fmt: skip


def failed(sheet, name, row=3, error="#N/A"):
    changed = sheet.astype({name: object})
    changed.loc[row, name] = error
    return changed


@pytest.mark.parametrize(("name", "error"), [("supplier", "#N/A"), ("tube", "#BEZUG!"), ("weight", "#DIV/0!")])
def test_an_error_in_a_column_that_decides_nothing_is_an_empty_cell(read, name, error):
    sheet = failed(SHEET, name, error=error)
    for table in (read(sheet.to_csv(index=False)), tidy_table(sheet)):
        assert list(table[name].dropna()) == list(SHEET[name].drop(3))
        [note] = table.attrs["notes"]
        assert f"column '{name}'" in note and error in note
        study = iso.Study(np.random.default_rng(0).normal(size=(12, 16)), table)
        assert read_structure(study.samples).formula == "group + (1 | Tier)"
        with pytest.raises(iso.InputError, match=f"'{name}' has no usable value in (row 5|sample 4)"):
            iso.fit(study, f"group + {name}")


def test_an_error_is_refused_among_subjects_of_any_name_unless_its_row_is_excluded(read):
    with pytest.raises(iso.InputError, match=r"cell C5.*spreadsheet error"):
        read(failed(SHEET, "Tier").to_csv(index=False))
    excluded = failed(failed(SHEET, "Tier"), "file").assign(exclude=np.where(SHEET.index == 3, "yes", ""))
    assert not read(excluded.to_csv(index=False)).attrs["notes"]


def test_an_error_never_drops_a_column_from_the_suggested_model(shared, read):
    for path in sorted((shared / "cases/designs").glob("*.csv")):
        sheet = read_sheet(path)
        structure = read_structure(sheet)
        used = [each.name for each in (*structure.fixed, structure.subject) if each is not None]
        for name in used:
            with pytest.raises(iso.InputError, match="spreadsheet error"):
                read(failed(sheet, name, error="#REF!").to_csv(index=False))


def test_formulas_without_a_result_are_empty_where_they_decide_nothing(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["file", "group", "mg", "notes", "=Z1"])
    for row in (["a.tif", "x", "=Z2", "=Z2", 1], ["b.tif", "y", "=Z3", "torn"], [None, "=Z4", "=Z4"], ["#N/A"]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    table = read_sheet(tmp_path / "a.xlsx")
    assert table.astype(object).fillna("").to_numpy().tolist() == [["a.tif", "x", "", ""], ["b.tif", "y", "", "torn"]]
    notes = " ".join(table.attrs["notes"])
    assert all(part in notes for part in ("left out: 4, 5", "Column E", "cell C2", "1 more"))


def test_what_only_resembles_an_error_is_kept(read):
    labels = ["#1", "#WT", "#KO_2", "#a/b", "#why?", "#BOX_ONE"]
    assert list(read(column("animal", labels))["animal"]) == labels
    assert list(read(column("comment", ["torn", "#N/A"]))["comment"]) == ["torn", "#N/A"]
    np.testing.assert_array_equal(read(column("weight", ["20", "#NV", "#N/A"]))["weight"], [20, np.nan, np.nan])


def workbook_with_cell(path, markup):
    """Save a sheet whose cell C2, under 'exclude', has this markup."""
    book = openpyxl.Workbook()
    for row in (["file", "animal", "exclude"], ["a.tif", "m1", 7], ["b.tif", "m1_x000D_\n"], ["Total", "=SUM(1,2)"]):
        book.active.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content.replace(b'<c r="C2" t="n"><v>7</v></c>', markup.encode()))
    return path


@pytest.mark.parametrize(
    "markup",
    [
        '<c r="C2"><f>B9</f><v></v></c>',
        '<c><f t="shared" si="0"/></c>',
        '<c r="C2"><f>B9</f><v>0</v></c>',  # a placeholder, since the workbook asks to be calculated
    ],
)
def test_formulas_without_a_result_are_refused(tmp_path, markup):
    with pytest.raises(iso.InputError, match=r"cell C2.*result of this formula"):
        read_sheet(workbook_with_cell(tmp_path / "samples.xlsx", markup))


@pytest.mark.parametrize("result", ["yes", ""])
def test_stored_results_and_escaped_line_breaks_are_read(tmp_path, result):
    table = read_sheet(workbook_with_cell(tmp_path / "a.xlsx", f'<c r="C2" t="str"><f>B9</f><v>{result}</v></c>'))
    assert list(table["exclude"].dropna()) == ([result] if result else [])
    assert list(table["animal"]) == ["m1", "m1"]


def test_workbook_size_is_checked_before_unpacking(tmp_path, monkeypatch):
    monkeypatch.setattr("napari_isofmm.io.guards.MOST_TEXT_BYTES", 100_000)
    path = save_workbook(tmp_path / "samples.xlsx")
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet9.xml", " " * 200_000)
    with pytest.raises(iso.InputError, match="limit"):
        read_sheet(path)


def test_typed_columns_are_read_like_a_sheet():
    assert list(parse_column("dose", [" 0,5", "2"])) == [0.5, 2]
    with pytest.raises(iso.InputError, match="Row 3"):
        parse_column("dose", ["1", "2", "x"])


def test_only_sample_sheets_are_recognised(tmp_path):
    (tmp_path / "gel1.tif").touch()
    cases = {CLEAN: True, "File;x\nGEL1;1": True, "x,y\n1,2": False, "file,size\nreport.pdf,3": False, "\0\1": False}
    for content, expected in cases.items():
        (tmp_path / "table.csv").write_bytes(content.encode())
        assert looks_like_sample_sheet(tmp_path / "table.csv") is expected
    assert looks_like_sample_sheet(save_workbook(tmp_path / "book.xlsx"))
    assert not looks_like_sample_sheet(tmp_path / "absent.csv")


def test_template_lists_the_images_and_overwrites_nothing(tmp_path):
    for name in ("gel10.tif", "gel2.TIF", "=µ.png", "._gel2.tif", "scan.img", "scan.inf", "notes.txt"):
        (tmp_path / name).touch()
    first = write_template(tmp_path)
    assert list(read_sheet(first)["file"]) == ["./=µ.png", "gel2.TIF", "gel10.tif", "scan.img"]
    assert write_template(tmp_path) == first == tmp_path / "samples.csv"
    first.write_bytes(CLEAN.encode())
    assert write_template(tmp_path).name == "samples-2.csv"
    assert first.read_bytes() == CLEAN.encode()


@pytest.fixture(scope="module")
def sheets(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sheets")
    (folder / "narrow.csv").write_bytes(SAVED_AS["titles"])
    (folder / "wide.csv").write_bytes(SAVED_AS["utf-16"])
    save_workbook(folder / "book.xlsx")
    return folder


@pytest.mark.parametrize("name", ["narrow.csv", "wide.csv", "book.xlsx"])
@given(data=st.data())
def test_damaged_sheets_give_a_table_or_a_refusal(sheets, survives_damage, name, data):
    def read():
        assert looks_like_sample_sheet(sheets / name) in (True, False)
        return read_sheet(sheets / name)

    table = survives_damage(data, sheets / name, read)
    assert table is None or len(table) == len(table.attrs["rows"]) > 0


@pytest.mark.parametrize("cells", [["NA", "NA", "5", "10"], ["-", "-", "5", "10"], ["1.1", "1.1", "1.10", "1.10"]])
def test_groups_that_look_like_numbers_stay_apart(cells):
    assert parse_column("group", cells).tolist() == cells
