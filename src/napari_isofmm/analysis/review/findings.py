"""The one table of findings: the flagged regions under their pick numbers, with what the user said and added."""

from __future__ import annotations

import numpy as np
import pandas as pd

from napari_isofmm.analysis.review.places import are_inside, new_pick, points_of
from napari_isofmm.analysis.review.record import Pick
from napari_isofmm.analysis.review.statistics import statistics_at
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.inference.regions import AXES

FLAGGED, ADDED, LAPSED = "flagged", "added", "no longer flagged"

_REACH = 2  # pixels: a refit may move a small region by this much


def known_picks(analysis: AnalysisState) -> dict[int, Pick]:
    """Return the picks whose numbers are fixed: those of the settings, and those of an exported pick list."""
    picks = {entry["pick"]: Pick(**entry) for entry in analysis.issued}
    for entry in analysis.settings.picks:
        issued = picks.get(entry["pick"])
        picks[entry["pick"]] = Pick(**{"well": issued.well if issued else 0, **entry})
    return dict(sorted(picks.items()))


def all_picks(analysis: AnalysisState) -> dict[int, Pick]:
    """Return the known picks, and a new one for each finding that has none yet."""
    picks, findings = known_picks(analysis), present_findings(analysis)
    for number, point in zip(findings["pick"].tolist(), places_in(analysis, findings), strict=True):
        if number not in picks:
            picks[number] = new_pick(analysis, number, point)
    return picks


def present_findings(analysis: AnalysisState) -> pd.DataFrame:
    """Return the findings, even where one edit follows another before the step has run again."""
    return findings_table(analysis) if analysis.findings is None else analysis.findings


def places_in(analysis: AnalysisState, table: pd.DataFrame) -> np.ndarray:
    """Return the pixel of each row of a table of regions or findings."""
    axes = AXES[len(ready(analysis.prepared).shape)]
    return np.column_stack([table[axis].to_numpy(int) for axis in axes])


def region_at(analysis: AnalysisState, point: np.ndarray) -> int:
    """Return the number of the region at a pixel or just beside it, or 0."""
    labels = ready(analysis.regions).labels
    start = np.maximum(point - _REACH, 0)
    window = labels[tuple(map(slice, start, np.maximum(point + _REACH + 1, 0)))]
    flagged = np.argwhere(window)
    if not len(flagged):
        return 0
    nearest = np.linalg.norm(flagged + start - point, axis=1).argmin()
    return int(window[tuple(flagged[nearest])])


def findings_table(analysis: AnalysisState) -> pd.DataFrame:
    """Return a row for each region, the most convincing first, and then one for each other annotated pick.

    A region takes the number of the known pick that lies in it, or else the next that is free. Where regions have
    merged, the pick nearest the peak stands for the whole, and the others keep their own rows if they are annotated.
    """
    regions = ready(analysis.regions).table
    peaks = places_in(analysis, regions)
    known = list(known_picks(analysis).values())
    points = points_of(analysis, known)
    lies_in = np.array([region_at(analysis, point) for point in points], int)

    owners = []
    free_number = max((pick.pick for pick in known), default=0) + 1
    for region, peak in enumerate(peaks, 1):
        inside = np.flatnonzero(lies_in == region)
        if len(inside):
            owners.append(known[inside[np.linalg.norm(points[inside] - peak, axis=1).argmin()]])
        else:
            owners.append(Pick(free_number, ()))
            free_number += 1
    table = _with_annotations(regions, owners)

    owned = {pick.pick for pick in owners}
    others = [index for index, pick in enumerate(known) if pick.is_annotated and pick.pick not in owned]
    if not others:
        return table
    rest = statistics_at(analysis, points[others]).assign(region=lies_in[others])
    rest = _with_annotations(rest[[name for name in rest if name in regions]], [known[index] for index in others])
    return _stacked(table, rest)


def outside_the_results(analysis: AnalysisState, findings: pd.DataFrame) -> np.ndarray:
    """Return True for each finding that a later crop has cut off."""
    return ~are_inside(places_in(analysis, findings), ready(analysis.prepared).shape)


def bare(pick: Pick) -> Pick:
    """Return a pick's number, place and well, without the user's annotations."""
    return Pick(pick.pick, pick.place, pick.gel, well=pick.well)


def _with_annotations(table: pd.DataFrame, picks: list[Pick]) -> pd.DataFrame:
    is_flagged = table["region"].to_numpy() > 0
    is_added = np.array([pick.added for pick in picks], bool)
    said = {
        name: pd.array([getattr(pick, name) for pick in picks], "str")
        for name in ("verdict", "identification", "comment")
    }
    annotations = pd.DataFrame({
        "pick": np.array([pick.pick for pick in picks], int),
        "status": np.select([is_flagged, is_added], [FLAGGED, ADDED], LAPSED),
        "added": is_added,
        **said,
    })  # fmt: skip
    return pd.concat([annotations, table.reset_index(drop=True)], axis=1)


def _stacked(table: pd.DataFrame, rest: pd.DataFrame) -> pd.DataFrame:
    """Put `rest` under `table`. Whole numbers and switches that only regions have stay what they are, with gaps."""
    with_gaps = {"i": "Int64", "b": "boolean"}
    lacking = table.columns.difference(rest.columns)
    types = {name: with_gaps[table[name].dtype.kind] for name in lacking if table[name].dtype.kind in with_gaps}
    return pd.concat([table.astype(types), rest], ignore_index=True)
