"""Concerns about focus, exposure and single gels, and the regions that are withheld for them."""

import numpy as np
import pandas as pd
import pytest

import napari_isofmm as iso
from benchmarks import real_gels, troubled_gels
from napari_isofmm.gels.cleaning.record import Flaw
from tests.gels.drawn_gels import CENTRES, HEIGHTS, bell, drawn, study_of

LARGEST, MIDDLING = np.argsort(HEIGHTS)[[-1, 25]]
FOLDS = np.where(np.isin(np.arange(len(HEIGHTS)), [LARGEST, MIDDLING]), 3.0, 1.0)


def analyse(gels, **settings):
    return iso.analyze(study_of(gels), align=False, contrast="treated - control", **settings)


def spots_in(table):
    places = table[["row", "column"]].to_numpy()
    return set(np.linalg.norm(places[:, None] - CENTRES, axis=2).argmin(1).tolist())


def test_a_sound_study_raises_nothing_and_finds_what_changed():
    analysis = analyse(drawn(folds=FOLDS, wander=0.5))
    assert analysis.concerns.empty
    assert analysis.withheld is None
    assert spots_in(analysis.regions.table) == {LARGEST, MIDDLING}


def test_focus_that_follows_the_groups_is_named_and_gives_no_findings(tmp_path):
    gels = drawn(folds=FOLDS, widening=np.repeat([1, 1.35], 4))
    assert len(analyse(gels, preparation="basic", count="pixels").regions) > 20
    analysis = analyse(gels)
    (concern,) = analysis.raised
    assert concern.kind == "focus"
    assert any(f"{percent}% wider on the gels of 'treated'" in concern.text for percent in range(32, 39))
    assert spots_in(analysis.regions.table) == {LARGEST, MIDDLING}
    assert "provisional" in repr(analysis)
    analysis.save(tmp_path / "a.isofmm")
    again = iso.open_analysis(tmp_path / "a.isofmm")
    assert again.concerns.equals(analysis.concerns)
    assert again.evening.equals(analysis.evening)
    np.testing.assert_array_equal(again.update(fdr=0.1000001).regions.labels, analysis.regions.labels)


def test_a_region_on_a_clipped_spot_is_withheld_when_exposure_follows_the_groups():
    gels = drawn(folds=FOLDS)
    gels[4:] = np.minimum(5 * gels[4:], 5 * 9000)
    analysis = analyse(gels)
    assert analysis.concerns["kind"].tolist() == ["exposure"]
    assert spots_in(analysis.withheld) == {LARGEST}
    assert spots_in(analysis.regions.table) == {MIDDLING}
    assert np.unique(analysis.regions.labels).tolist() == [0, *analysis.regions.table["region"]]


def test_a_contaminated_sample_is_named_and_costs_no_finding():
    gels = drawn(folds=FOLDS)
    for spot in np.argsort(HEIGHTS)[[10, 20, 30, 40]]:
        gels[1] += 6 * HEIGHTS[spot] * bell(CENTRES[spot], (2.3, 3))
    analysis = analyse(gels)
    assert [(concern.kind, concern.gels) for concern in analysis.raised] == [("gel", ("gel1",))]
    assert spots_in(analysis.regions.table) == {LARGEST, MIDDLING}


def test_a_gel_of_other_spots_is_named_and_costs_no_finding(tmp_path):
    gels, rng = drawn(folds=FOLDS), np.random.default_rng(0)
    gels[2] = 800 + rng.normal(0, 25, gels.shape[1:])
    gels[2] += sum(height * bell(rng.uniform(0, 1, 2) * gels.shape[1:], (2.3, 3)) for height in HEIGHTS)
    analysis = iso.analyze(study_of(gels), reference="gel0")
    assert [concern.gels for concern in analysis.raised if concern.kind in ("gel", "alignment")] == [("gel2",)]
    assert np.isnan(analysis.prepared.images[2]).all()
    assert spots_in(analysis.regions.table) == {LARGEST, MIDDLING}
    assert spots_in(analysis.spot_tests.table.query("significant")) == {LARGEST, MIDDLING}
    iso.export(analysis, tmp_path)
    assert "gel2" in (tmp_path / "concerns.csv").read_text(encoding="utf-8")
    unfocused = pd.read_csv(tmp_path / "cleaning.csv")["unfocused"]
    assert unfocused[2] > 95
    assert not unfocused.drop(2).any()


def test_a_typical_study_of_the_outside_simulator_is_analysed_well():
    scores = troubled_gels.score("typical", 1, null=False, preparation="thorough")
    assert scores["power"] >= 0.65
    assert scores["false_share"] <= 0.15
    assert not scores["kinds"]


@pytest.mark.filterwarnings("ignore::napari_isofmm.IsofmmWarning")
def test_tripled_proteins_are_found_on_real_uncropped_gels(shared):
    study, places = real_gels.paired_study(1)
    analysis = real_gels.analyse(study)
    found, elsewhere = real_gels.score(analysis, places)
    assert found >= 8
    assert elsewhere <= 2
    wedge, handwriting = np.s_[0, :60], np.s_[0, 462:482, 55:105]
    assert all((analysis.flaws[part] == Flaw.NOT_GEL).all() for part in (wedge, handwriting))
