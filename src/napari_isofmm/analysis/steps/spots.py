"""The steps "detect" and "spots": Pinnacle's spots, before and after the user's edits."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.analysis.steps.step import Made, Step, check_keywords
from napari_isofmm.errors import InputError
from napari_isofmm.inference.regions import positions
from napari_isofmm.progress import Progress
from napari_isofmm.spots.pinnacle import Spots, pinnacle, with_points


class Detect(Step):
    name = "detect"
    needs = ("prepare",)
    settings = ("spot_options",)
    outputs = ("detected",)
    is_checkpointed = True

    def check(self, analysis: AnalysisState) -> None:
        check_keywords("spot_options", analysis.settings.spot_options, pinnacle, "points")

    def work(self, analysis: AnalysisState, progress: Progress) -> Made:
        if plan.raw_kind(analysis) != "gel":
            return Made({})
        return Made({"detected": pinnacle(ready(analysis.study), **analysis.settings.spot_options, progress=progress)})

    def ignored_settings(self, analysis: AnalysisState) -> Iterable[str]:
        return self.settings if analysis.detected is None else ()


class EditSpots(Step):
    name = "spots"
    needs = ("detect",)
    settings = ("points",)
    outputs = ("spots",)
    is_quick = True

    def check(self, analysis: AnalysisState) -> None:
        numbers = [point[2] for point in analysis.settings.points or () if len(point) == 3]
        if len(set(numbers)) < len(numbers) or not all(number >= 1 and number % 1 == 0 for number in numbers):
            raise InputError("In the setting 'points', a third number names the spot: a whole one from 1, used once.")

    def work(self, analysis: AnalysisState, progress: Progress) -> Made:
        if analysis.detected is None or analysis.settings.points is None:
            return Made({"spots": analysis.detected})
        study = ready(analysis.study)
        points, numbers = _numbered(analysis.settings.points, analysis.detected, study.origin)
        inside = ((points >= 0) & (points < study.shape)).all(axis=1)
        spots = with_points(analysis.detected, study, points[inside], progress)
        table = spots.table.assign(spot=numbers[inside])
        intensities = spots.intensities.set_axis(pd.Index(numbers[inside], name="spot"), axis="columns")
        return Made({"spots": replace(spots, table=table, intensities=intensities)})

    def ignored_settings(self, analysis: AnalysisState) -> Iterable[str]:
        return self.settings if analysis.detected is None else ()


def edited_points(analysis: AnalysisState, points: np.ndarray) -> np.ndarray:
    """Return `Settings.points` for the present spots after an edit, which left them at `points` of the results.

    Each comes with its number: the one that it had, or for a new spot one that no spot has had.
    """
    detected, origin = ready(analysis.detected), ready(analysis.study).origin
    if analysis.settings.points is None:
        before, numbers = positions(detected.table), detected.table["spot"].to_numpy()
    else:
        before, numbers = _numbered(analysis.settings.points, detected, origin)
    last = max(len(detected.table), numbers.max(initial=0))
    is_shown = ((before >= 0) & (before < detected.mean_gel.shape)).all(axis=1)
    kept = _numbers_kept(points, before[is_shown], numbers[is_shown])
    return np.column_stack([points + origin, _completed(kept, last)])


def _numbered(
    given: Sequence[Sequence[float]], detected: Spots, origin: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pixels of `Settings.points` in the cropped frame, and their numbers.

    Points without a number take that of the detected spot which they are. A list that has little in common with the
    detected spots is no edit of them, and is numbered from 1.
    """
    points = np.rint(np.reshape([point[:2] for point in given], (-1, 2)) - origin).astype(int)
    stated = np.array([point[2] if len(point) == 3 else 0 for point in given], int)
    kept = _numbers_kept(points, positions(detected.table), detected.table["spot"].to_numpy())
    numbers = np.where((stated > 0) | np.isin(kept, stated), stated, kept)
    if not stated.any() and 2 * np.count_nonzero(kept) < len(points):
        return points, np.arange(1, len(points) + 1)
    return points, _completed(numbers, max(len(detected.table), numbers.max(initial=0)))


def _numbers_kept(points: np.ndarray, before: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Return the number that each point had before an edit, or 0 for a new one."""
    unclaimed = dict(zip(map(tuple, before.astype(int).tolist()), numbers, strict=True))
    kept = np.array([unclaimed.pop(tuple(point), 0) for point in points.tolist()], int)
    if len(points) == len(before):  # a spot that was moved keeps its place in the list
        was_moved = (kept == 0) & ~np.isin(numbers, kept)
        kept[was_moved] = numbers[was_moved]
    return kept


def _completed(numbers: np.ndarray, last: int) -> np.ndarray:
    """Replace each 0 by the next number after `last`."""
    is_new = numbers == 0
    return np.where(is_new, last + np.cumsum(is_new), numbers)
