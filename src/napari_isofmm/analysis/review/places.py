"""Where picks lie: on the scans that anchor them, in the frame of the results, and in which protein or region."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from napari_isofmm.analysis.review.record import Pick
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.inference.regions import AXES, positions
from napari_isofmm.study import Study

HALF_HEIGHT = float(np.sqrt(2 * np.log(2)))  # standard deviations from the top of a bell
SAME_PLACE = 2  # pixels: a refit may move a small region by this much

_MOST_STEPS = 200
_SETTLED = 0.01  # pixels


def reference_gel(analysis: AnalysisState) -> int:
    """Return the position, among the loaded gels, of the reference; the first gel if they were not aligned."""
    aligned = ready(analysis.aligned)
    reference = aligned.alignment and aligned.alignment.reference
    return aligned.names.index(reference) if reference in aligned.names else 0


def pick_gel(analysis: AnalysisState) -> int:
    """Return the position, among the loaded gels, of the one to cut: as chosen, else the reference."""
    chosen = analysis.settings.pick_gel
    return reference_gel(analysis) if chosen is None else ready(analysis.aligned).index_of(chosen)


def to_scan(analysis: AnalysisState, gel: int | str, points: np.ndarray) -> np.ndarray:
    """Map ``(k, 2)`` points of the results to the scan of any loaded gel, even one that was left out."""
    return ready(analysis.aligned).to_scan(gel, points + _crop(analysis))


def from_scan(analysis: AnalysisState, gel: int | str, points: np.ndarray) -> np.ndarray:
    """Undo `to_scan`."""
    aligned = ready(analysis.aligned)
    return _unwarped(aligned, aligned.index_of(gel), np.reshape(points, (-1, 2))) - _crop(analysis)


def new_pick(analysis: AnalysisState, number: int, point: np.ndarray) -> Pick:
    """Anchor a number at a point of the results."""
    study = ready(analysis.prepared)
    if study.kind != "gel":
        return Pick(number, tuple(np.add(point, study.origin).tolist()))
    gel = reference_gel(analysis)
    [place] = to_scan(analysis, gel, np.array([point]))
    return Pick(number, tuple(place.round(2).tolist()), ready(analysis.aligned).names[gel])


def points_of(analysis: AnalysisState, picks: Sequence[Pick]) -> np.ndarray:
    """Return where each pick lies in the results. A later crop may have left it outside."""
    study = ready(analysis.prepared)
    places = np.array([pick.place for pick in picks], float).reshape(-1, len(study.shape))
    points = places - study.origin
    for gel in {pick.gel for pick in picks if pick.gel}:
        on_gel = np.array([pick.gel == gel for pick in picks])
        points[on_gel] = from_scan(analysis, gel, places[on_gel])
    return points


def pixels_of(analysis: AnalysisState, table: pd.DataFrame) -> np.ndarray:
    """Return the pixel of each row of a table of regions or findings."""
    axes = AXES[len(ready(analysis.prepared).shape)]
    return np.column_stack([table[axis].to_numpy(int) for axis in axes])


def anchors_of(analysis: AnalysisState, table: pd.DataFrame) -> np.ndarray:
    """Return the centre of each row's protein, which no contrast moves; or its pixel, where it has none."""
    anchors = pixels_of(analysis, table).astype(float)
    if analysis.proteins is not None and "protein" in table:
        numbers = table["protein"].to_numpy(int, na_value=0)
        anchors[numbers > 0] = positions(analysis.proteins.table)[numbers[numbers > 0] - 1]
    return anchors


def proteins_at(analysis: AnalysisState, points: np.ndarray) -> np.ndarray:
    """Return the number of the nearest protein in the upper half of whose bell each point lies, or 0."""
    numbers = np.zeros(len(points), int)
    if analysis.proteins is None or not len(points):
        return numbers
    table = analysis.proteins.table
    centres, widths = positions(table), table[["sd_row", "sd_column"]].to_numpy()
    pairs = KDTree(points).sparse_distance_matrix(KDTree(centres), HALF_HEIGHT * widths.max(), output_type="ndarray")
    point, protein = pairs["i"], pairs["j"]
    distances = np.linalg.norm((centres[protein] - points[point]) / widths[protein], axis=1)
    nearest_first = np.lexsort((protein, distances))[: np.count_nonzero(distances <= HALF_HEIGHT)]
    on_a_protein, first = np.unique(point[nearest_first], return_index=True)
    numbers[on_a_protein] = protein[nearest_first[first]] + 1
    return numbers


def spot_seen_at(analysis: AnalysisState, point: np.ndarray, reach: float) -> np.ndarray:
    """Return the centre of the spot that someone means by a point, as an array of one row or none.

    Of the proteins under the point or within `reach`, that is the darkest there: a nearer one may be too faint to see.
    """
    spots = analysis.proteins or analysis.spots
    centres = np.empty((0, len(point))) if spots is None else positions(spots.table)
    distances = np.linalg.norm(centres - point, axis=1)
    is_near, faintness = distances <= reach, distances
    if analysis.proteins is not None:
        widths = analysis.proteins.table[["sd_row", "sd_column"]].to_numpy()
        in_widths = np.linalg.norm((centres - point) / widths, axis=1)
        is_near |= in_widths <= HALF_HEIGHT
        faintness = in_widths**2 / 2 - np.log(np.exp2(analysis.proteins.levels) / widths.prod(axis=1))
    return centres[is_near][np.argsort(faintness[is_near])[:1]]


def regions_at(analysis: AnalysisState, points: np.ndarray) -> np.ndarray:
    """Return the number of the region that each point belongs to, or 0.

    A point on a protein belongs to that protein's region alone, so that nothing passes to a flagged neighbour.
    """
    regions = ready(analysis.regions)
    of_protein = dict(zip(regions.table.get("protein", ()), regions.table["region"], strict=False))
    found = [
        of_protein.get(protein, 0) if protein else _label_near(regions.labels, np.rint(point).astype(int))
        for point, protein in zip(points, proteins_at(analysis, points), strict=True)
    ]
    return np.array(found, int)


def are_inside(points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return True for each point that is a pixel of an image of this shape."""
    return np.all((points >= 0) & (points < np.array(shape)), axis=1)


def _label_near(labels: np.ndarray, pixel: np.ndarray) -> int:
    start = np.maximum(pixel - SAME_PLACE, 0)
    window = labels[tuple(map(slice, start, np.maximum(pixel + SAME_PLACE + 1, 0)))]
    flagged = np.argwhere(window)
    if not len(flagged):
        return 0
    nearest = np.linalg.norm(flagged + start - pixel, axis=1).argmin()
    return int(window[tuple(flagged[nearest])])


def _crop(analysis: AnalysisState) -> np.ndarray:
    return np.subtract(ready(analysis.study).origin, ready(analysis.aligned).origin)


def _unwarped(aligned: Study, gel: int, on_scan: np.ndarray) -> np.ndarray:
    """Invert `Study.to_scan` by damped Newton steps, with the slopes of the warp across the whole frame.

    Those slopes hold any flip, turn or change of scale, and what is left of a warp is gentle.
    """
    corner, below, beside = aligned.to_scan(gel, np.array([(0, 0), (aligned.shape[0], 0), (0, aligned.shape[1])]))
    inverse_slopes = np.linalg.inv([(below - corner) / aligned.shape[0], (beside - corner) / aligned.shape[1]])
    points = (on_scan - corner) @ inverse_slopes
    for _ in range(_MOST_STEPS):
        miss = on_scan - aligned.to_scan(gel, points)
        if np.abs(miss).max(initial=0) < _SETTLED:
            break
        points = points + 0.5 * miss @ inverse_slopes
    return points
