"""The edits of a review. Each returns a new value for `Settings.picks`, in which every finding has its number."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_isofmm.analysis.review.findings import all_picks, places_in, present_findings, region_at
from napari_isofmm.analysis.review.places import are_inside, new_pick, pick_gel, points_of
from napari_isofmm.analysis.review.record import Pick
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.errors import InputError, size_text

Entries = tuple[dict[str, Any], ...]

_SAME_PLACE = 2  # pixels


def as_entries(picks: Iterable[Pick]) -> Entries:
    """Write picks as `Settings.picks` holds them."""
    return tuple(pick.plain() for pick in sorted(picks, key=lambda pick: pick.pick))


def annotated(analysis: AnalysisState, changes: Mapping[int, Mapping[str, Any]]) -> Entries:
    """Change fields of picks, given by their numbers."""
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
    point = np.rint(_as_point(place, len(shape))).astype(int)
    if not are_inside(point[None], shape).all():
        raise InputError(
            f"The place {tuple(point.tolist())} lies outside the results, which are {size_text(shape)} pixels. "
            "Give it as the tables do, counted from 0 after any crop."
        )
    picks = all_picks(analysis)
    if (listed := listed_at(analysis, point)) is not None:
        is_flagged = region_at(analysis, point) > 0
        return annotated(analysis, {} if is_flagged else {listed: {"added": True}}), listed
    distances = np.linalg.norm(points_of(analysis, list(picks.values())) - point, axis=1)
    if len(distances) and distances.min() <= _SAME_PLACE:
        number = list(picks)[distances.argmin()]
    else:
        number = max(picks, default=0) + 1
        picks[number] = new_pick(analysis, number, point)
    picks[number] = replace(picks[number], added=True)
    return as_entries(picks.values()), number


def listed_at(analysis: AnalysisState, point: np.ndarray) -> int | None:
    """Return the number of the finding at a pixel of the results, or None."""
    findings = present_findings(analysis)
    distances = np.linalg.norm(places_in(analysis, findings) - point, axis=1)
    region = region_at(analysis, point)
    is_here = findings["region"].to_numpy() == region if region else distances <= _SAME_PLACE
    if not is_here.any():
        return None
    return int(findings["pick"].to_numpy()[is_here][distances[is_here].argmin()])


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
