"""The simulators behind the documented figures, and the check of those figures."""

import runpy
import sys
from contextlib import nullcontext

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

from benchmarks import claims, documented, studies, troubles
from benchmarks.__main__ import ACCURACY
from benchmarks.common import print_table


@pytest.mark.parametrize("name", ["small", "null-small"])
def test_clean_studies_are_those_of_the_original_simulator(shared, name):
    simulator = runpy.run_path(str(shared / "studies.py"))
    assert repr(studies.SCENARIOS) == repr(simulator["SCENARIOS"])
    original = simulator["make"](name, 3, (128, 160))
    copy = studies.make(name, 3, (128, 160))
    np.testing.assert_array_equal(copy.scans, original.scans)
    assert_frame_equal(copy.spots, original.spots)
    assert_frame_equal(copy.samples, original.samples)


@pytest.mark.parametrize("name", ["all", *troubles.BIASES])
def test_troubled_studies_are_those_of_the_original_simulator(shared, name):
    simulator = runpy.run_path(str(shared / "troubles.py"))
    original, copy = (make(name, 3, animals=2, shape=(96, 128)) for make in (simulator["make"], troubles.make))
    np.testing.assert_array_equal(copy.scans, original.scans)
    assert_frame_equal(copy.proteins, original.proteins)
    assert_frame_equal(copy.samples, original.samples)
    assert troubles.ceiling(copy) == simulator["ceiling"](original)


@pytest.mark.parametrize("name", sorted({*ACCURACY, *claims.CLAIMS}))
def test_every_accuracy_benchmark_is_held_to_figures_that_the_docs_give(name):
    assert claims.CLAIMS[name]
    assert not list(documented.not_in_the_docs(claims.CLAIMS[name]))
    assert f'checked("{name}")' in (documented.DOCS.parent / "benchmarks" / f"{name}.py").read_text(encoding="utf-8")


PAGE = """
| Scenario | Method | Power / false share |
|---|---|---|
| `easy`: few gels | **ours** | 0.80 / 0.05 |
| | theirs | 0.99 / 0.00 |
| hard | [ours](method.md) | 0.50 / 0.10 |

It finds
7 of them.
"""


@pytest.mark.parametrize(
    ("easy", "hard", "found", "complaint"),
    [
        ("0.78 / 0.07", "0.90 / 0.00", 7, None),
        ("0.99 / 0.00", "0.47 / 0.10", 7, "hard, ours: Scores is 0.47, against the documented 0.5"),
        ("0.80 / 0.08", "0.50 / 0.10", 7, "easy, ours: Scores is 0.08"),
        ("0.80 / 0.05", "nan / nan", 7, "hard, ours: Scores is documented as 0.5, and was printed 0 times"),
        ("0.80 / 0.05", "0.50 / 0.10", 6, "Found is 6"),
    ],
)
def test_a_benchmark_fails_if_any_row_is_worse_than_documented(tmp_path, monkeypatch, easy, hard, found, complaint):
    (tmp_path / "page.md").write_text(PAGE)
    column = "Power / false share"
    power = claims.at_least(column, 0.02, 0, documented.Cell("Scores", 0))
    false_share = claims.at_most(column, 0.02, 1, documented.Cell("Scores", 1))
    table = documented.Table("page.md", "Scenario", [power, false_share], labels=2, only=["ours"])
    sentence = documented.Sentence("page.md", r"finds (\d+) of", ("easy",), claims.at_least("Found", 0))
    monkeypatch.setattr(documented, "DOCS", tmp_path)
    monkeypatch.setitem(claims.CLAIMS, "trial", [table, sentence])
    monkeypatch.setattr(sys, "argv", ["trial"])
    with pytest.raises(SystemExit, match=complaint) if complaint else nullcontext(), claims.checked("trial"):
        print_table(["Name", "Method", "Scores", "Found"], [["easy", "ours", easy, found], ["hard", "ours", hard, ""]])
