"""The one table of findings: the flagged regions under their pick numbers, with what the user said and added."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from napari_isofmm.analysis.review.places import anchors_of, new_pick, points_of, regions_at
from napari_isofmm.analysis.review.record import Pick
from napari_isofmm.analysis.review.statistics import statistics_at
from napari_isofmm.analysis.state import AnalysisState, ready

FLAGGED, ELSEWHERE, ADDED, LAPSED = "flagged", "flagged in another contrast", "added", "no longer flagged"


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
    for number, point in zip(findings["pick"].tolist(), anchors_of(analysis, findings), strict=True):
        if number not in picks:
            picks[number] = new_pick(analysis, number, point)
    return picks


def present_findings(analysis: AnalysisState) -> pd.DataFrame:
    """Return the findings, even where one edit follows another before the step has run again."""
    return findings_tables(analysis)[0] if analysis.findings is None else analysis.findings


def findings_tables(analysis: AnalysisState) -> list[pd.DataFrame]:
    """Return the findings as each contrast sees them. Every table has the same picks.

    Its own regions come first, in their order. Then come the picks that another contrast flags or the user annotated.
    """
    contrasts = analysis.by_contrast()
    picks = list(known_picks(analysis).values())
    points = points_of(analysis, picks)
    owners = []
    for contrast in contrasts:
        anchors = anchors_of(contrast, ready(contrast.regions).table)
        found = _owners(anchors, points, regions_at(contrast, points))
        is_new = found < 0
        found[is_new] = len(picks) + np.arange(is_new.sum())
        first_free = max((pick.pick for pick in picks), default=0) + 1
        picks += [Pick(number, ()) for number in range(first_free, first_free + is_new.sum())]
        points = np.concatenate([points, anchors[is_new]])
        owners.append(found)

    flagged_in: list[list[str]] = [[] for _ in picks]
    for contrast, found in zip(contrasts, owners, strict=True):
        for index in found:
            flagged_in[index].append(ready(contrast.regions).comparison.text)
    listed = [index for index, pick in enumerate(picks) if pick.is_annotated or flagged_in[index]]

    tables = []
    for contrast, found in zip(contrasts, owners, strict=True):
        others = np.setdiff1d(listed, found).astype(int)
        rows = [*found, *others]
        table = _measures(contrast, points[others])
        table = _with_annotations(table, [picks[row] for row in rows], [bool(flagged_in[row]) for row in rows])
        if len(contrasts) > 1:
            table["flagged_in"] = pd.array(["; ".join(flagged_in[row]) for row in rows], "str")
        tables.append(table)
    return tables


def _owners(anchors: np.ndarray, points: np.ndarray, lies_in: np.ndarray) -> np.ndarray:
    """Return, for each region, the position of the pick in it, or -1. Where regions have merged, the nearest one."""
    owners = np.full(len(anchors), -1)
    for region in np.unique(lies_in[lies_in > 0]):
        inside = np.flatnonzero(lies_in == region)
        owners[region - 1] = inside[np.linalg.norm(points[inside] - anchors[region - 1], axis=1).argmin()]
    return owners


def _measures(analysis: AnalysisState, points: np.ndarray) -> pd.DataFrame:
    """Return the table of regions, with a row for each of some other points under it."""
    regions = ready(analysis.regions).table
    if not len(points):
        return regions
    rest = statistics_at(analysis, points).assign(region=regions_at(analysis, points))
    rest = rest[[name for name in rest if name in regions]]
    # Whole numbers and switches that only regions have stay what they are, with gaps.
    with_gaps = {"i": "Int64", "b": "boolean"}
    lacking = regions.columns.difference(rest.columns)
    types = {name: with_gaps[regions[name].dtype.kind] for name in lacking if regions[name].dtype.kind in with_gaps}
    return pd.concat([regions.astype(types), rest], ignore_index=True)


def _with_annotations(table: pd.DataFrame, picks: Sequence[Pick], is_flagged_in_any: Sequence[bool]) -> pd.DataFrame:
    is_added = np.array([pick.added for pick in picks], bool)
    conditions = [table["region"].to_numpy() > 0, np.array(is_flagged_in_any, bool), is_added]
    said = {
        name: pd.array([getattr(pick, name) for pick in picks], "str")
        for name in ("verdict", "identification", "comment")
    }
    annotations = pd.DataFrame({
        "pick": np.array([pick.pick for pick in picks], int),
        "status": np.select(conditions, [FLAGGED, ELSEWHERE, ADDED], LAPSED),
        "added": is_added,
        **said,
    })  # fmt: skip
    return pd.concat([annotations, table.reset_index(drop=True)], axis=1)
