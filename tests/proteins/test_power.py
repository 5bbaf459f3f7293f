"""The forecast of power, from a simulated pilot, against what the tests of proteins find in simulated studies."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import napari_isofmm as iso
from napari_isofmm.fmm.design.matrices import build_design
from napari_isofmm.proteins.listing import Limits, list_proteins
from napari_isofmm.proteins.power import Forecast, Layout
from napari_isofmm.proteins.testing import ProteinModel, ProteinTests
from tests.proteins.test_proteins import plain_proteins

PROTEINS, SHARE, FDR, LIMIT = 2000, 0.1, 0.1, np.log2(1.5)


def sheet_of(kind, per_group):
    animals, groups = np.arange(2 * per_group), np.repeat(["a", "b"], per_group)
    if kind == "paired":
        animals = animals % per_group
    repeats = 3 if kind == "repeats" else 1
    return pd.DataFrame({"group": groups.repeat(repeats), "animal": animals.repeat(repeats).astype(str)})


def simulated_tests(kind, per_group, change, rng, share=SHARE):
    """The first `share` of the proteins change, up or down. Their standard deviations differ about 4-fold."""
    sheet = sheet_of(kind, per_group)
    animals = pd.factorize(sheet["animal"])[0]
    amounts = rng.normal(0, 0.35, (animals.max() + 1, PROTEINS))[animals] + rng.normal(0, 0.3, (len(sheet), PROTEINS))
    amounts *= rng.lognormal(0, 0.3, PROTEINS)
    truth = change * rng.choice([-1, 1], PROTEINS) * (np.arange(PROTEINS) < share * PROTEINS)
    amounts += np.outer(sheet["group"] == "b", truth)
    design = build_design("group" if kind == "plain" else "group + (1 | animal)", sheet)
    order = rng.permutation(PROTEINS)
    tests = ProteinModel(plain_proteins(amounts[:, order]), design, recentre=True).test(design.contrast("b - a"))
    return tests.table.assign(truth=truth[order]), Layout.of(design, tests.comparison)


def share_listed(table, limit):
    """Give each protein a pixel of its own in a stand-in for the contrast image, and list them as an analysis does."""
    image = table["estimate"].to_numpy()[None]
    contrast = SimpleNamespace(
        mask=image, mean=image, summary=None, comparison=None, coordinates={}, at_pixels=lambda at: [image[0, at]] * 3
    )
    bells = pd.DataFrame({"row": 0.0, "column": table.index, "sd_row": 0.3, "sd_column": 0.3})
    limits = Limits(limit, None, FDR, None)
    proteins = replace(plain_proteins(image), table=bells)
    listed = list_proteins(proteins, ProteinTests(table, None), contrast, limits).table
    return (
        np.count_nonzero(table["truth"][listed["column"]].to_numpy() * listed["effect"] > 0)
        / table["truth"].ne(0).sum()
    )


def forecast_from_pilot(kind, rng, share=SHARE):
    table, layout = simulated_tests(kind, 4, 0, rng)
    return Forecast(table["standard_error"].to_numpy(), table["df"].to_numpy(), layout, FDR, share)


@pytest.mark.parametrize("kind", ["plain", "repeats", "paired"])
def test_a_pilot_foretells_what_studies_of_other_sizes_find(kind):
    rng = np.random.default_rng(0)
    forecast = forecast_from_pilot(kind, rng)
    cases = [
        (4, forecast.detectable(4, LIMIT), LIMIT),
        (forecast.subjects_needed(1.0, LIMIT), 1.0, LIMIT),
        (forecast.subjects_needed(0.5, 0), 0.5, 0),
        (5, 0.85, LIMIT),
    ]
    for per_group, change, limit in cases:
        found = share_listed(simulated_tests(kind, per_group, change, rng)[0], limit)
        assert forecast.power(change, per_group, limit) == pytest.approx(found, abs=0.1), (per_group, change)


def test_the_subjects_needed_are_the_fewest_that_suffice():
    forecast = forecast_from_pilot("plain", np.random.default_rng(1))
    for change in (0.7, 1.0, 1.5):
        needed = forecast.subjects_needed(change, LIMIT)
        assert forecast.power(change, needed - 1, LIMIT) < 0.8 <= forecast.power(change, needed, LIMIT)
    assert forecast.subjects_needed(LIMIT, LIMIT) is forecast.subjects_needed(0.01, 0) is None
    assert forecast.subjects_needed(20, LIMIT) == 2


@pytest.mark.parametrize(
    ("formula", "contrast", "sheet", "expected"),
    [
        ("group", "b - a", {"group": list("aaabbbbbbccc")}, Layout(12, 3, 4.0, is_balanced=False)),
        ("group + (1 | animal)", "b - a", sheet_of("repeats", 5), Layout(10, 2, 5.0)),
        ("group + (1 | animal)", "b - a", sheet_of("paired", 5), Layout(5, 1, 5.0)),
        ("dose", "dose", {"dose": [0.0, 1.5, 2, 3, 4, 5, 7]}, Layout(7, 1, 7.0)),
        ("g * t", "(b - a):(y - x)", {"g": list("aaaabbbb"), "t": list("xxyyxxyy")}, Layout(8, 4, 2.0)),
    ],
)
def test_subjects_are_counted_as_a_biologist_would(formula, contrast, sheet, expected):
    design = build_design(formula, pd.DataFrame(sheet))
    assert Layout.of(design, design.contrast(contrast)) == expected


def test_the_method_takes_differences_where_there_is_no_fold_change_and_refuses_nonsense():
    curves = np.random.default_rng(2).normal(0, 10, (12, 400))
    analysis = iso.analyze(iso.Study(curves, {"group": list("aaaaaabbbbbb")}), delta=5)
    # With a known variance, 5 % of the points changed and an FDR of 10 %, 80 % power takes 3.67 standard errors.
    assert analysis.power(subjects=50)["detectable"][0] == pytest.approx(3.67 * 10 * np.sqrt(2 / 50), rel=0.07)
    assert analysis.power(20)[["change", "subjects"]].values.tolist() == [[20, 6]]
    for wrong in ({"changes": -1}, {"changes": "2"}, {"changes": []}, {"subjects": 1}, {"share": 5}):
        with pytest.raises(iso.InputError):
            analysis.power(**wrong)


def test_spectra_are_judged_at_their_peaks_and_not_on_their_quiet_baseline():
    rng, peaks = np.random.default_rng(3), np.exp(-(((np.arange(1024) - np.arange(50, 1000, 100)[:, None]) / 5) ** 2))
    spectra = rng.normal(0, 0.05, (12, 1024)) + rng.normal(8, 1, (12, len(peaks))) @ peaks
    analysis = iso.analyze(iso.Study(spectra, {"group": list("aaaaaabbbbbb")}, kind="spectrum"), log2=True)
    assert analysis.power(2)["power"][0] < 0.5
