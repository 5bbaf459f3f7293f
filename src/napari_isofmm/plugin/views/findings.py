"""The table of findings as the dock shows it, and its words for one place."""

from __future__ import annotations

import numpy as np
import pandas as pd

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.review.changes import change_of
from napari_isofmm.analysis.review.findings import ELSEWHERE, FLAGGED
from napari_isofmm.analysis.review.record import ACCEPTED, REJECTED
from napari_isofmm.analysis.state import ready
from napari_isofmm.plugin.views.tables import HEADINGS
from napari_isofmm.spots.comparison import SpotTests

FINDING_HEADINGS = HEADINGS | {
    "pick": ("#", "The finding's number, on the canvas and in the pick list. It stays once you review or export."),
    "verdict": ("✓", "Your verdict. Press A to accept and R to reject. What is rejected is not cut."),
    "bound": ("", "The protein cannot be told from a larger one, so its change is at least this."),
    "q_value": ("q", "The lowest FDR at which this finding is on the list."),
    "identification": ("Protein", "What you typed or imported."),
    "comment": ("Comment", "What you typed."),
    "status": ("Status", "The FDR does not cover what you added, or what is no longer flagged."),
    "pattern": ("Pattern", "The levels, from the highest down."),
    "flagged_in": ("Flagged in", "The contrasts that flag it."),
    "peak_probability": ("Probability", "That the protein changed; or, by pixel, of a change beyond your limit."),
    "t_test": ("Spot's t-test", "Whether the usual t-test on spots agrees, or which of your limits it misses."),
    "region": ("Rank", "The region's number in the exported tables and images. The most convincing come first."),
}

_FIRST = (
    *("pick", "verdict", "bound", "fold_change", "effect", "interval", "higher_in", "saturated", "q_value"),
    *("identification", "status", "pattern", "m/z", "location", "pI", "mw_kda", "t_test", "comment", "flagged_in"),
)
_LEFT_TO_THE_EXPORT = {
    *("fold_low", "fold_high", "effect_low", "effect_high", "spot_distance", "found_by", "added"),
    *("protein", "protein_log2_fold", "protein_low", "protein_high", "at_least"),
}
_ONLY_IF_USED = ("bound", "identification", "comment", "status")
_VERDICT_SIGNS = {ACCEPTED: "✓", REJECTED: "✗"}


def for_display(analysis: Analysis) -> pd.DataFrame:
    """Put what a biologist reads first on the left, with one change for each finding and its interval in one column."""
    findings = ready(analysis.findings)
    changes = [change_of(finding) for finding in findings.to_dict("records")]
    size = "fold_change" if "fold_change" in findings else "effect"
    shown = findings.drop(columns="effect").assign(
        **{size: np.array([change.size for change in changes], float)},
        interval=[change.interval for change in changes],
        bound=["≥" if change.at_least else "" for change in changes],
        verdict=[_VERDICT_SIGNS.get(verdict, "") for verdict in findings["verdict"]],
        status=findings["status"].replace({FLAGGED: "", ELSEWHERE: "other contrast"}),
        region=findings["region"].astype("Int64").mask(findings["region"] == 0),
    )
    if analysis.spot_tests is not None:
        shown["t_test"] = _t_tests(analysis.spot_tests, findings["region"])
    hidden = _LEFT_TO_THE_EXPORT | {name for name in _ONLY_IF_USED if (shown[name] == "").all()}
    return shown[[name for name in dict.fromkeys([*_FIRST, *shown]) if name in shown and name not in hidden]]


def remark_on(analysis: Analysis, place: pd.Series) -> str:
    """Say what is known of a place that is not flagged, besides its change."""
    if pd.isna(place["effect"]):
        return "This place was not analysed."
    if pd.notna(place.get("protein", np.nan)):
        if analysis.withheld is not None and place["protein"] in set(analysis.withheld["protein"]):
            return "Withheld: a bias can explain it."
        return f"Not flagged: p = {place['p_value']:.2g}, probability {place['peak_probability']:.2f}"
    if pd.isna(place["peak_probability"]):
        return "No protein was measured here."
    remark = f"Not flagged: probability {place['peak_probability']:.2f}"
    if analysis.spot_tests is not None and place.get("spot_distance") == 0:
        remark += f", t-test p = {analysis.spot_tests.table.set_index('spot')['p_value'][place['nearest_spot']]:.2g}"
    return remark


def _t_tests(tests: SpotTests, regions: pd.Series) -> list[str]:
    """Say, for each region, what became of the best of its spots in the t-tests."""
    spots = tests.table[tests.table["region"] > 0].sort_values(["significant", "q_value"], ascending=[False, True])
    words = {0: ""}
    for spot in spots.drop_duplicates("region").to_dict("records"):
        if spot["significant"]:
            words[spot["region"]] = "agrees"
        elif spot["q_value"] <= tests.fdr:
            words[spot["region"]] = f"significant, but {spot['fold_change']:.2f}-fold"
        else:
            words[spot["region"]] = "not tested" if pd.isna(spot["q_value"]) else f"weaker: q = {spot['q_value']:.2g}"
    return [words.get(region, "no such spot") for region in regions]
