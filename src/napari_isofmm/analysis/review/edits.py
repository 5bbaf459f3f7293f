"""The edits of a review. Each returns a new value for `Settings.picks`, in which every finding has its number."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_isofmm.analysis.review.findings import ELSEWHERE, FLAGGED, all_picks, known_picks, present_findings
from napari_isofmm.analysis.review.places import (
    SAME_PLACE,
    anchors_of,
    are_inside,
    new_pick,
    pick_gel,
    points_of,
    proteins_at,
    regions_at,
)
from napari_isofmm.analysis.review.record import Pick
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.errors import InputError, size_text

Entries = tuple[dict[str, Any], ...]


def as_entries(picks: Iterable[Pick]) -> Entries:
    """Write picks as `Settings.picks` holds them."""
    return tuple(pick.plain() for pick in sorted(picks, key=lambda pick: pick.pick))


def annotated(analysis: AnalysisState, changes: Mapping[int, Mapping[str, Any]]) -> Entries:
    """Change fields of picks, given by their numbers."""
    picks = known_picks(analysis)
    # When one edit follows another at once, nobody has seen a new number, so the findings need not be worked out.
    if analysis.findings is not None or not changes.keys() <= picks.keys():
        picks = all_picks(analysis)
    for number, fields in changes.items():
        picks[number] = replace(_numbered(picks, number), **fields)
    return as_entries(picks.values())


def identified(analysis: AnalysisState, names: Mapping[int, str]) -> Entries:
    """Give picks the names of their proteins."""
    return annotated(analysis, {number: {"identification": name} for number, name in names.items()})


def moved(analysis: AnalysisState, cuts: Mapping[int, ArrayLike | None]) -> Entries:
    """Move cuts to rows and columns on the scan of the gel that will be cut. None puts a cut back."""
    if ready(analysis.prepared).kind != "gel":
        raise InputError("Only gels are cut, so these picks cannot be moved.")
    picks, gel = all_picks(analysis), ready(analysis.aligned).names[pick_gel(analysis)]
    changes = {}
    for number, point in cuts.items():
        moves = {name: place for name, place in _numbered(picks, number).moved.items() if name != gel}
        if point is not None:
            moves[gel] = tuple(_as_point(point, 2).round(1).tolist())
        changes[number] = {"moved": moves}
    return annotated(analysis, changes)


def added(analysis: AnalysisState, place: ArrayLike) -> tuple[Entries, int]:
    """Put a pixel of the results on the list, and also return its number. A place that had a number keeps it."""
    shape = ready(analysis.prepared).shape
    point = _as_point(place, len(shape))
    if not are_inside(np.rint(point)[None], shape).all():
        raise InputError(
            f"The place {place!r} lies outside the results, which are {size_text(shape)} pixels. "
            "Give it as the tables do, counted from 0 after any crop."
        )
    if (row := row_at(analysis, point)) is not None:
        number, status = present_findings(analysis).loc[row, ["pick", "status"]]
        return annotated(analysis, {} if status in (FLAGGED, ELSEWHERE) else {number: {"added": True}}), int(number)
    picks = all_picks(analysis)
    if (earlier := _same_place(analysis, points_of(analysis, list(picks.values())), point)) is not None:
        number = list(picks)[earlier]
    else:
        number = max(picks, default=0) + 1
        picks[number] = new_pick(analysis, number, point)
    picks[number] = replace(picks[number], added=True)
    return as_entries(picks.values()), number


def row_at(analysis: AnalysisState, point: np.ndarray) -> int | None:
    """Return the position, among the findings, of the one at a point of the results; or None."""
    findings = present_findings(analysis)
    anchors, [region] = anchors_of(analysis, findings), regions_at(analysis, point[None])
    if not region:
        others = np.flatnonzero(findings["region"] == 0)
        found = _same_place(analysis, anchors[others], point)
        return None if found is None else int(others[found])
    inside = np.flatnonzero(findings["region"] == region)
    return int(inside[np.linalg.norm(anchors[inside] - point, axis=1).argmin()])


def _same_place(analysis: AnalysisState, places: np.ndarray, point: np.ndarray) -> int | None:
    """Return the position of the nearest place that is on the point's protein or, off the proteins, just beside it."""
    distances, [protein] = np.linalg.norm(places - point, axis=1), proteins_at(analysis, point[None])
    same = np.flatnonzero(proteins_at(analysis, places) == protein if protein else distances <= SAME_PLACE)
    return int(same[distances[same].argmin()]) if len(same) else None


def _numbered(picks: Mapping[int, Pick], number: int) -> Pick:
    if not isinstance(number, Integral) or number not in picks:
        highest = f"The highest is {max(picks)}." if picks else "Nothing was flagged or added."
        raise InputError(f"There is no pick {number!r}. {highest}")
    return picks[number]


def _as_point(place: ArrayLike, axes: int) -> np.ndarray:
    try:
        point = np.atleast_1d(np.asarray(place, float))
    except (TypeError, ValueError):
        point = np.empty(0)
    if point.shape != (axes,) or not np.isfinite(point).all():
        raise InputError(f"Give a place as one number for each of the {axes} axes, not {place!r}.")
    return point
