"""The manual is true: its examples run, its links lead somewhere, and the README repeats its figures rightly."""

import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from scipy.io import savemat

from napari_isofmm.cli import build_parser

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
MANUAL = sorted(page for page in DOCS.rglob("*.md") if "generated" not in page.parts)
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL]
WORKED_EXAMPLE = DOCS / "worked-example.md"


def text_of(page):
    return page.read_text(encoding="utf-8")


def blocks_of(page, language="python"):
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", text_of(page), re.DOTALL | re.MULTILINE)
    return [block for named, block in blocks if named == language]


def links_in(text):
    """Each link within the repository, as its path and its heading."""
    return re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text)


def run_examples(page):
    namespace = {}
    for block in blocks_of(page):
        exec(compile(block, page.name, "exec"), namespace)
    return namespace


def name_of(path):
    return path.name


@pytest.mark.parametrize("page", [page for page in PAGES if blocks_of(page) and page != WORKED_EXAMPLE], ids=name_of)
def test_the_examples_of_a_page_run(page, simulation, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulation.study.samples.to_csv("samples.csv", index=False)
    for name, image in zip(simulation.study.names, simulation.study.images, strict=True):
        tifffile.imwrite(name, image.astype("uint16"))
    assert "iso" in run_examples(page)


def test_the_worked_example_gives_what_it_shows(shared, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for gel in (shared / "data/leukaemia_gels").glob("*.tif"):
        Path(f"{gel.stem}.ppx").write_bytes(bytes(512) + tifffile.imread(gel).tobytes())
    spectra = np.load(shared / "data/pancreatic_spectra/spectra.npz")
    signs = np.where(pd.read_csv(shared / "data/pancreatic_spectra/design.csv")["group"] == "cancer", 1, -1)
    design = np.column_stack([np.ones(len(signs)), signs])
    savemat("model.mat", {"model": {"Y": spectra["log2_intensity"], "X": design, "x0": spectra["mz"]}})

    names = run_examples(WORKED_EXAMPLE)

    printed = capsys.readouterr().out
    for shown in blocks_of(WORKED_EXAMPLE, "text"):
        assert shown in printed
    assert round(len(names["spots"].table), -2) == 400
    assert len(names["table"]) == 10 and names["analysis"].concerns.empty
    assert names["analysis"].update(fold_change=1.5).regions.table.empty


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=name_of)
def test_an_example_script_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


def test_every_command_that_is_shown_is_accepted():
    blocks = "".join(block for page in PAGES for block in blocks_of(page, ""))
    commands = re.findall(r"(?:^|[ /])isofmm (.*)", blocks, re.MULTILINE)
    assert commands
    parser = build_parser()
    for command in commands:
        assert parser.parse_args(shlex.split(command)).handler


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target, heading in links_in(text_of(page)):
        linked = page.parent / target if target else page
        assert linked.exists()
        if heading:
            headings = re.findall(r"^#+ (.*)", text_of(linked), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_the_index_lists_every_page_and_every_picture_is_shown():
    index = DOCS / "index.md"
    assert set(MANUAL) - {DOCS / target for target, _ in links_in(text_of(index))} == {index}
    shown = {(page.parent / target).resolve() for page in PAGES for target, _ in links_in(text_of(page))}
    assert not {picture.resolve() for picture in DOCS.rglob("*.png")} - shown


def test_the_readmes_figures_stand_together_on_the_page_that_it_cites():
    rows = [line for line in text_of(ROOT / "README.md").splitlines() if re.match(r"\|.*\*\*\d", line)]
    assert rows
    for row in rows:
        bold = re.findall(r"\*\*([\d.]+)( %)?[^*]*\*\*", row)
        figures = {f"{int(number) / 100:.2f}" if per_cent else number for number, per_cent in bold}
        lines = text_of(ROOT / links_in(row)[0][0]).splitlines()
        assert any(figures <= set(re.findall(r"\d+(?:\.\d+)?", line)) for line in lines), row
