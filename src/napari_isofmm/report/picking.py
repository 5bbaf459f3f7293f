"""Where to cut: a point well inside each finding, on the scan of the gel that will be cut."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import ndimage

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.review.findings import FLAGGED, known_picks
from napari_isofmm.analysis.review.neighbours import neighbours_in_cutter
from napari_isofmm.analysis.review.places import from_scan, pick_gel, to_scan
from napari_isofmm.analysis.review.plates import plate_and_well, to_cut, wells
from napari_isofmm.analysis.state import ready
from napari_isofmm.errors import InputError
from napari_isofmm.inference.regions import positions
from napari_isofmm.report.figures.views import spacing_in_mm

_MEASURES = ("higher_in", "fold_change", "effect", "peak_probability", "location", "pI", "mw_kda")
_MORE_MEASURES = ("fold_low", "fold_high", "at_least", "q_value", "protein", "contrast", "flagged_in")
_REVIEW = ("status", "verdict", "identification", "comment")


def pick_list(analysis: Analysis) -> pd.DataFrame:
    """Return a row per finding to cut, with its point in the results' frame and on the scan of `Settings.pick_gel`.

    Millimetres are measured from the scan's top left corner to the centre of the pixel, and are missing where the
    pixel size is not known. The pI and weight are the finding's own, wherever it is cut. Of several contrasts, each
    finding has the measures of the first that flags it.
    """
    if len(ready(analysis.study).shape) != 2:
        raise InputError("A pick list needs 2-D gels.")
    findings, gel, size = _with_cutting_points(analysis), pick_gel(analysis), pixel_size(analysis)
    gel_name = ready(analysis.aligned).names[gel]
    points, margins = (
        findings[["cut_row", "cut_column"]].to_numpy(int, copy=True),
        findings["margin"].to_numpy(copy=True),
    )
    on_scan = to_scan(analysis, gel, points)

    moves = {number: pick.moved[gel_name] for number, pick in known_picks(analysis).items() if gel_name in pick.moved}
    is_moved = findings["pick"].isin(moves).to_numpy()
    on_scan[is_moved] = np.reshape([moves[number] for number in findings["pick"][is_moved]], (-1, 2))
    points[is_moved] = np.rint(from_scan(analysis, gel, on_scan[is_moved]))
    margins[is_moved] = np.nan

    millimetres = (on_scan + 0.5) * (size or np.nan)
    given = wells(analysis)
    places = [plate_and_well(given[number]) for number in findings["pick"]]
    table = pd.DataFrame({
        "region": findings["region"],
        "gel": gel_name,
        "scan_row": on_scan[:, 0].round(1),
        "scan_column": on_scan[:, 1].round(1),
        "x_mm": millimetres[:, 1].round(3),
        "y_mm": millimetres[:, 0].round(3),
        "on_scan": ((on_scan >= -0.5) & (on_scan <= np.subtract(scan_shape(analysis), 0.5))).all(axis=1),
        "row": points[:, 0],
        "column": points[:, 1],
        "margin": margins.round(1),
        **{name: findings[name] for name in _MEASURES if name in findings},
        "pick": findings["pick"],
        "plate": [plate for plate, _ in places],
        "well": [well for _, well in places],
        "moved": is_moved,
        "neighbours": "" if size is None else neighbours_in_cutter(analysis, findings, on_scan, size),
    })  # fmt: skip
    return table.join(findings[[name for name in (*_MORE_MEASURES, *_REVIEW) if name in findings]])


def scan_shape(analysis: Analysis) -> tuple[int, ...]:
    """Return the rows and columns of the scan of the gel that will be cut."""
    aligned = ready(analysis.aligned)
    return aligned.scans[pick_gel(analysis)].shape if aligned.scans else tuple(np.add(aligned.origin, aligned.shape))


def loaded_to_scan(analysis: Analysis) -> np.ndarray:
    """Return the 3 x 3 matrix that takes ``(row, column, 1)`` from that gel's image, as loaded, to its scan."""
    loaded, matrix = ready(analysis.loaded), np.eye(3)
    matrix[:2, 2] = loaded.origin
    if loaded.scans:
        matrix[:2] = np.reshape(loaded.scans[pick_gel(analysis)].to_file, (2, 3)) @ matrix
    return matrix


def pixel_size(analysis: Analysis) -> tuple[float, ...] | None:
    """Return the millimetres per pixel of that scan, along rows and columns: as typed, else as its file says."""
    aligned, typed = ready(analysis.aligned), analysis.settings.pixel_mm
    if typed is not None:
        return (typed, typed)
    return aligned.scans[pick_gel(analysis)].pixel_size if aligned.scans else spacing_in_mm(aligned)


def inner_points(labels: np.ndarray, peaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each region's pixel farthest from its edge, the one nearest its peak among equals, and that distance."""
    points, margins = np.zeros((len(peaks), 2), int), np.zeros(len(peaks))
    for index, box in enumerate(ndimage.find_objects(labels)):
        depth = ndimage.distance_transform_edt(np.pad(labels[box] == index + 1, 1))
        deepest = np.argwhere(depth == depth.max()) - 1 + [side.start for side in box]
        points[index] = deepest[np.argmin(((deepest - peaks[index]) ** 2).sum(axis=1))]
        margins[index] = depth.max() - 0.5
    return points, margins


def _with_cutting_points(analysis: Analysis) -> pd.DataFrame:
    """Return the findings to cut, each as seen by the first contrast that flags it, or else by the first of all."""
    tables = [_cutting_points(contrast) for contrast in analysis.by_contrast()]
    if len(tables) > 1:
        tables = [table.assign(contrast=text) for table, text in zip(tables, analysis.comparisons, strict=False)]
    every = pd.concat([*(table[table["status"] == FLAGGED] for table in tables), tables[0]])
    return every.drop_duplicates("pick").set_index("pick").loc[to_cut(analysis)["pick"]].reset_index()


def _cutting_points(analysis: Analysis) -> pd.DataFrame:
    """Cut a region well inside its edge. Any other finding, and one of several in a region, is cut where it lies."""
    regions, findings = ready(analysis.regions), ready(analysis.findings)
    inner, depths = inner_points(regions.labels, positions(regions.table).astype(int))
    points, margins = positions(findings).astype(int), np.full(len(findings), np.nan)
    region = findings["region"].to_numpy()
    is_whole_region = (region > 0) & ~findings["region"].duplicated(keep=False).to_numpy()
    points[is_whole_region] = inner[region[is_whole_region] - 1]
    margins[is_whole_region] = depths[region[is_whole_region] - 1]
    return findings.assign(cut_row=points[:, 0], cut_column=points[:, 1], margin=margins)
