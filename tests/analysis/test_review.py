from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from scipy import stats

import napari_isofmm as iso
from napari_isofmm.analysis.markers import axis_ticks
from napari_isofmm.analysis.review.neighbours import _shares_in_ellipse
from napari_isofmm.analysis.review.places import HALF_HEIGHT, from_scan, proteins_at, regions_at, to_scan
from napari_isofmm.analysis.review.plates import as_issued, plate_and_well
from napari_isofmm.analysis.steps.order import STEPS
from napari_isofmm.analysis.steps.spots import edited_points
from napari_isofmm.cli import commands, main
from napari_isofmm.geometry import Scan
from napari_isofmm.report.figures.pick_map import map_pages
from napari_isofmm.report.folder import Delivery, Reason, output_folder, to_set_aside
from napari_isofmm.report.manifest import origin_of
from napari_isofmm.report.picking import pick_list
from napari_isofmm.report.tables.settings import repeatable_settings
from napari_isofmm.report.writers import write_csv


@pytest.fixture(scope="module")
def analysis(simulation):
    return iso.analyze(simulation.study, preparation="basic")


@pytest.fixture(scope="module")
def quiet_spot(analysis):
    spots = analysis.spot_tests.table.query("region == 0 and 30 < row < 100 and 30 < column < 130")
    return spots.nlargest(1, "intensity")[["row", "column"]].to_numpy()[0]


@pytest.fixture(scope="module")
def reviewed(analysis, quiet_spot):
    reviewed = analysis.review(1, "accepted", identification="Actin").review(2, "rejected", comment="a streak")
    return reviewed.add_pick(quiet_spot, comment="control")


def by_pick(analysis):
    return analysis.findings.set_index("pick")


def places(analysis):
    return by_pick(analysis)[["row", "column"]] + np.array(analysis.study.origin)


def test_unreviewed_findings_are_the_regions(analysis):
    regions = analysis.regions.table
    assert len(regions) >= 4
    assert_frame_equal(analysis.findings[list(regions)], regions)
    assert analysis.findings["pick"].tolist() == pick_list(analysis)["pick"].tolist() == regions["region"].tolist()
    assert not list(STEPS["review"].describe(analysis))


def test_the_review_reaches_the_table_the_pick_list_and_the_report(analysis, reviewed, quiet_spot):
    table, last = by_pick(reviewed), len(analysis.regions) + 1
    assert table.loc[[1, 2, last], ["status", "verdict", "identification", "comment"]].values.tolist() == [
        ["flagged", "accepted", "Actin", ""],
        ["flagged", "rejected", "", "a streak"],
        ["added", "", "", "control"],
    ]
    assert table.loc[last, "effect"] == analysis.contrast.mean[tuple(quiet_spot)]
    assert reviewed.regions is analysis.regions
    picks = pick_list(reviewed)
    assert picks["pick"].tolist() == [1, *range(3, last + 1)]
    assert picks["well"].tolist()[:3] == ["A1", "A2", "A3"]
    text = " ".join(STEPS["review"].describe(reviewed))
    assert all(words in text for words in ("rejected 1 (pick 2)", f"not flagged (pick {last})", "does not cover"))
    assert reviewed.add_pick(quiet_spot + 1).findings["pick"].tolist() == table.index.tolist()


@pytest.mark.parametrize(
    "change",
    [
        {"fdr": 0.3, "fold_change": 1.2},
        {"fold_change": 50},
        {"contrast": "control - treated"},
        {"model": "group", "rows": (3, 126), "columns": (4, 158)},
    ],
)
def test_numbers_and_annotations_stay_with_their_places(reviewed, change):
    changed = reviewed.update(**change)
    before, after = by_pick(reviewed), by_pick(changed)
    annotated = [1, 2, before.index[-1]]
    said = ["verdict", "identification", "comment", "added"]
    assert_frame_equal(after.loc[annotated, said], before.loc[annotated, said])
    assert (places(changed) - places(reviewed)).dropna().abs().to_numpy().max() <= 4
    assert after.index.is_unique
    assert set(after["region"]) - {0} == set(changed.regions.table["region"])


def test_what_is_no_longer_flagged_is_kept_and_named(reviewed):
    strict = reviewed.update(fold_change=50)
    assert by_pick(strict)["status"].tolist() == ["no longer flagged", "no longer flagged", "added"]
    assert any("no longer flagged: picks 1, 2" in note for note in strict.notes)
    assert pick_list(strict)["pick"].tolist() == [1, reviewed.findings["pick"].max()]
    assert "only other settings had flagged (pick 1)" in " ".join(STEPS["review"].describe(strict))
    assert_frame_equal(strict.update(fold_change=1.5).findings, reviewed.findings)


def test_a_pick_that_is_cropped_away_can_still_be_cut(reviewed):
    row = by_pick(reviewed).loc[1, "row"]
    cropped = reviewed.update(rows=(0, row - 10) if row > 64 else (row + 10, 128))
    assert np.isnan(by_pick(cropped).loc[1, "effect"])
    cuts = [pick_list(each).set_index("pick").loc[1, ["scan_row", "scan_column"]] for each in (reviewed, cropped)]
    assert np.abs(cuts[0] - cuts[1]).max() <= 3


def test_picks_follow_their_spots_to_another_reference_gel(simulation):
    study = simulation.study.select(range(4, 16))
    images = np.array(study.images)
    images[1] = np.roll(images[1], (7, -9), (0, 1))
    first = iso.analyze(replace(study, images=images), reference=study.names[0], preparation="basic")
    first = first.review(1, comment="here")
    second = first.update(reference=study.names[1])
    assert by_pick(second).loc[1, ["status", "comment"]].tolist() == ["flagged", "here"]
    np.testing.assert_allclose(places(second).loc[1] - places(first).loc[1], (7, -9), atol=3)


@given(st.integers(0, 19), st.sampled_from([(1, 0, 0, 0, 1, 0), (0, 2, 5, -2, 0, 300), (1, 0, 0, 0, -1, 159)]))
def test_a_scan_leads_back_to_the_results(analysis, gel, to_file):
    scans = (Scan("", "", (128, 160), (128, 160), to_file),) * 20
    turned = replace(analysis, aligned=replace(analysis.aligned, scans=scans))
    points = np.random.default_rng(gel).uniform(-5, 165, (20, 2))
    np.testing.assert_allclose(from_scan(turned, gel, to_scan(turned, gel, points)), points, atol=0.05)


def test_an_exported_list_keeps_its_numbers_and_wells(analysis, tmp_path):
    as_issued(analysis).save(tmp_path / "cut.isofmm")
    reopened = iso.open_analysis(tmp_path / "cut.isofmm")
    assert reopened.settings == analysis.settings
    assert "picks" not in repeatable_settings(reopened)
    row, column = analysis.regions.table.loc[0, ["row", "column"]]
    square = [(row - 9, column - 9), (row - 9, column + 9), (row + 9, column + 9), (row + 9, column - 9)]
    without_first = reopened.update(exclude=[square])
    assert 1 not in by_pick(without_first).index
    assert (places(without_first) - places(analysis)).dropna().abs().to_numpy().max() <= 4
    assert pick_list(without_first.review(2, "rejected")).set_index("pick").loc[3, "well"] == "A3"
    repeated = replace(without_first, issued=()).update(picks=repeatable_settings(without_first)["picks"])
    assert_frame_equal(pick_list(repeated), pick_list(without_first))
    late = without_first.identify(pd.DataFrame({"pick": [1], "protein": ["Enolase"]}))
    assert by_pick(late).loc[1, ["status", "identification"]].tolist() == ["no longer flagged", "Enolase"]


def test_wells_fill_a_plate_row_by_row():
    assert [plate_and_well(well) for well in (1, 12, 13, 96, 97)] == [
        (1, "A1"), (1, "A12"), (1, "B1"), (1, "H12"), (2, "A1"),
    ]  # fmt: skip


def test_a_cut_is_moved_on_one_gel_and_warns_of_the_spot_it_lands_on(analysis, quiet_spot):
    sized = analysis.update(pixel_mm=0.2, cutter_mm=1, pick_gel="gel03", pi_markers=[(0, 4), (159, 7)])
    [target] = to_scan(sized, "gel03", quiet_spot[None]).round(1)
    moved = sized.review(1, cut_at=target)
    cut = pick_list(moved).iloc[0]
    number = analysis.spots.table.set_index(["row", "column"]).loc[tuple(quiet_spot), "spot"]
    assert cut[["row", "column", "moved"]].tolist() == [*quiet_spot, True]
    assert cut[["y_mm", "x_mm"]].tolist() == pytest.approx(0.2 * (target + 0.5))
    assert f"spot {number}" in cut["neighbours"].split(", ")
    assert pick_list(moved)["pI"].tolist() == moved.regions.table["pI"].tolist()
    assert not pick_list(moved.update(pick_gel="gel04"))["moved"].any()
    assert (pick_list(sized)["neighbours"] == "").any()
    assert (pick_list(sized.update(cutter_mm=20))["neighbours"] != "").all()


def test_identifications_come_from_a_search_engines_table_or_the_filled_in_list(analysis, tmp_path):
    hits = 'Search of 3 May\nPick no.;Score;Protein name\n1;9,5;"Actin; cytoplasmic"\n1;3;Tubulin\n2;;\n#3;8;=Enolase\n'
    (tmp_path / "hits.csv").write_text(hits)
    names = analysis.identify(tmp_path / "hits.csv").findings["identification"]
    assert names.tolist()[:4] == ["Actin; cytoplasmic; Tubulin", "", "=Enolase", ""]
    filled = pick_list(analysis).assign(protein=7, gene=lambda table: "G" + table["pick"].astype(str))
    filled.to_excel(tmp_path / "filled.xlsx", index=False)
    assert analysis.identify(tmp_path / "filled.xlsx").findings["identification"].tolist() == filled["gene"].tolist()
    write_csv(filled.assign(pick=np.roll(filled["pick"], 1)), tmp_path / "other.csv")
    with pytest.raises(iso.InputError, match=r"row 2.*cut at another place"):
        analysis.identify(tmp_path / "other.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("spot,protein\n1,Actin\n", "no column called 'pick'"),
        ("pick,score\n1,9\n", "no protein names"),
        ("pick,protein\n1,Actin\n999,Enolase\n", "cell A3.*no pick 999"),
        ("pick,protein\n1.5,Actin\n", "cell A2.*not a pick number"),
        ("pick,protein\n1,Actin\n,Enolase\n", "cell A3.*missing"),
        ("pick,protein\n1,Actin, cytoplasmic\n", "row 2 has more cells"),
    ],
)
def test_a_bad_table_is_refused_with_the_place(analysis, tmp_path, text, message):
    (tmp_path / "hits.csv").write_text(text)
    with pytest.raises(iso.InputError, match=message):
        analysis.identify(tmp_path / "hits.csv")


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda analysis: analysis.review(999, "accepted"), "no pick 999"),
        (lambda analysis: analysis.review(1, "yes"), "'accepted', 'rejected'"),
        (lambda analysis: analysis.review(1, cut_at=(1, 2, 3)), "each of the 2 axes"),
        (lambda analysis: analysis.add_pick((500, 3)), "outside"),
        (lambda analysis: analysis.update(picks=[{"pick": 1, "place": (1, 2), "gel": "x.tif"}]), "not in this study"),
        (lambda analysis: analysis.update(picks=[{"pick": 1, "place": (1, 2)}] * 2), "pick 1 twice"),
        (lambda analysis: analysis.update(points=[(9, 9, 1), (20, 20, 1)]), "used once"),
    ],
)
def test_mistakes_are_refused(analysis, mistake, message):
    with pytest.raises(iso.InputError, match=message):
        mistake(analysis)


def test_spots_keep_their_numbers_through_edits(analysis):
    def edit(analysis, change):
        points = change(analysis.spots.table[["row", "column"]].to_numpy())
        return analysis.update(points=edited_points(analysis, np.array(points)))

    numbers = analysis.spots.table["spot"].tolist()
    last = len(numbers)
    scripted = analysis.update(points=[*analysis.spots.table[["row", "column"]].to_numpy()[1:], (3, 3)])
    assert scripted.spots.table["spot"].tolist() == [*numbers[1:], last + 1]
    edited = edit(analysis, lambda points: [*points, (3, 3), (3, 90)])
    edited = edit(edited, lambda points: np.delete(points, [0, last], axis=0))
    edited = edit(edited, lambda points: [points[0] + 4, *points[1:]])
    assert edited.spot_tests.table["spot"].tolist() == edited.spots.intensities.columns.tolist()
    assert edited.spots.table["spot"].tolist() == [*numbers[1:], last + 2]


def test_a_note_on_a_protein_never_passes_to_its_flagged_neighbour(analysis):
    proteins, first = analysis.proteins, analysis.regions.table.iloc[0]
    beside = proteins.table.iloc[[first["protein"] - 1]].assign(protein=len(proteins) + 1)
    beside["column"] += 1.5
    crowded = replace(analysis, proteins=replace(proteins, table=pd.concat([proteins.table, beside])))
    centres = crowded.proteins.table[["row", "column"]].to_numpy()[[first["protein"] - 1, -1]]
    assert regions_at(crowded, centres).tolist() == [1, 0]


def test_several_contrasts_share_their_numbers_and_one_pick_list(analysis):
    groups = analysis.study.samples["group"].to_numpy(object, copy=True)
    groups[:4] = "blank"
    texts = ["blank - control", "treated - control", "treated - blank"]
    several = analysis.update(samples=analysis.study.samples.assign(group=groups), contrast=texts)
    several = several.review(1, "accepted")
    flagged = {text: set(regions.table["protein"]) for text, regions in several.comparisons.items()}
    picks = pick_list(several)
    assert set(picks["protein"]) == set.union(*flagged.values()) > flagged[texts[0]]
    assert picks["protein"].is_unique and picks["q_value"].notna().all()
    for pick in picks.to_dict("records"):
        assert pick["flagged_in"].split("; ") == [text for text in texts if pick["protein"] in flagged[text]]
    for view in several.by_contrast():
        assert by_pick(view)["protein"].to_dict() == picks.set_index("pick")["protein"].to_dict()
        assert by_pick(view).loc[1, "verdict"] == "accepted"
    assert not any("no longer" in note for note in several.notes)


def test_the_cutter_takes_the_share_of_a_bell_that_lies_in_it():
    centres, widths = np.array([(0.0, 0), (0, 4), (30, 30)]), np.full((3, 2), 2.0)
    exact = stats.ncx2.cdf((3 / 2) ** 2, 2, [0, (4 / 2) ** 2, 450])
    np.testing.assert_allclose(_shares_in_ellipse(centres, widths, np.zeros(2), np.full(2, 3.0)), exact, atol=0.01)


@pytest.mark.parametrize("pixel_mm", [0.5, 3.0])
def test_the_map_is_true_to_size_and_its_circles_lie_on_the_spots(analysis, pixel_mm):
    turned = Scan("", "", (160, 128), (128, 160), (0, 1, 0, -1, 0, 127))
    studies = {name: replace(getattr(analysis, name), scans=(turned,) * 20) for name in ("loaded", "aligned")}
    sized = replace(analysis, **studies).update(pixel_mm=pixel_mm, pick_gel="gel20", cutter_mm=2)
    picks, scan = pick_list(sized), np.rot90(analysis.loaded.images[19], -1)
    *maps, _plate = map_pages(sized)
    shown = set()
    for page in maps:
        axes = page.axes[0]
        origin, corner = axes.transData.transform([(0, 0), (10, 10)]) * 25.4 / page.dpi
        np.testing.assert_allclose(corner - origin, (10, -10))
        picture = axes.images[0]
        to_pixels = (picture.get_transform() - axes.transData).inverted()
        for circle, pick in zip(axes.patches, picks.to_dict("records"), strict=True):
            column, row = np.rint(to_pixels.transform(circle.center) + 1e-6).astype(int)
            around = scan[round(pick["scan_row"]) - 1 :, round(pick["scan_column"]) - 1 :][:3, :3]
            assert circle.radius == 1 and picture.get_array()[row, column] in around
            if axes.bbox.contains(*axes.transData.transform(circle.center)):
                shown.add(pick["pick"])
    assert shown == set(picks["pick"])
    assert (len(maps) > 1) == (pixel_mm == 3.0)


def test_a_list_that_may_have_been_cut_is_not_replaced_by_another_numbering(analysis, tmp_path):
    def deliver(each):
        delivery = Delivery(tmp_path, ["pick_list.csv", "spots.csv"], origin_of(each))
        reasons = to_set_aside(delivery)
        if not reasons:
            with output_folder(delivery) as staging:
                for name in delivery.names:
                    (staging / name).write_text("")
        return reasons

    assert not deliver(analysis) and not deliver(analysis.update(fdr=0.2))
    assert deliver(analysis.update(count="pixels")) == {"pick_list.csv": Reason.RENUMBERED}  # in another order
    assert not deliver(as_issued(analysis).update(count="pixels"))


def test_the_command_imports_identifications(analysis, tmp_path, monkeypatch):
    finished = []
    monkeypatch.setattr(commands, "_finish", lambda analysis, *_: finished.append(analysis))
    analysis.save(tmp_path / "cut.isofmm")
    (tmp_path / "hits.csv").write_text("pick,protein\n2,Actin\n")
    arguments = [
        "reopen",
        tmp_path / "cut.isofmm",
        "--identifications",
        tmp_path / "hits.csv",
        "--out",
        tmp_path / "new",
    ]
    assert main(list(map(str, arguments))) == 0
    assert by_pick(finished[0]).loc[2, "identification"] == "Actin"


def test_axes_have_round_values_at_their_places():
    settings = iso.Settings(pi_markers=[(10, 4), (310, 7)], mw_markers=[(20, 100), (220, 10)])
    ticks = axis_ticks(settings, (200, 320), (20, 0))
    assert ticks["pI"] == pytest.approx({4: 10, 5: 110, 6: 210, 7: 310})
    assert ticks["mw_kda"][50] == pytest.approx(200 * np.log10(2), abs=0.01)
    assert axis_ticks(iso.Settings(), (200, 320), (0, 0)) == {}


def test_a_point_lies_on_the_nearest_protein_whose_upper_half_holds_it(analysis):
    points, table = np.random.default_rng(0).uniform(0, analysis.study.shape, (500, 2)), analysis.proteins.table
    offsets = points[:, None] - table[["row", "column"]].to_numpy()
    distances = np.linalg.norm(offsets / table[["sd_row", "sd_column"]].to_numpy(), axis=2)
    expected = np.where(distances.min(axis=1) <= HALF_HEIGHT, distances.argmin(axis=1) + 1, 0)
    assert expected.any() and proteins_at(analysis, points).tolist() == expected.tolist()
