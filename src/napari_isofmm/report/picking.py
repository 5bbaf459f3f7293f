"""Where to cut: a point well inside each finding, on the scan of the gel that will be cut."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import ndimage

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.review.findings import known_picks
from napari_isofmm.analysis.review.places import from_scan, pick_gel, to_scan
from napari_isofmm.analysis.review.plates import plate_and_well, to_cut, wells
from napari_isofmm.analysis.state import ready
from napari_isofmm.errors import InputError
from napari_isofmm.inference.regions import positions
from napari_isofmm.report.figures.views import spacing_in_mm
from napari_isofmm.spots.location import ON_A_SPOT

_MEASURES = ("higher_in", "fold_change", "effect", "peak_probability", "location", "pI", "mw_kda")
_REVIEW = ("status", "verdict", "identification", "comment")
_HALF_HEIGHT = np.sqrt(2 * np.log(2))  # standard deviations from the top of a bell


def pick_list(analysis: Analysis) -> pd.DataFrame:
    """Return a row per finding to cut, with its point in the results' frame and on the scan of `Settings.pick_gel`.

    Millimetres are measured from the scan's top left corner to the centre of the pixel, and are missing where the
    pixel size is not known. The pI and weight are the finding's own, wherever it is cut.
    """
    if len(ready(analysis.study).shape) != 2:
        raise InputError("A pick list needs 2-D gels.")
    findings, gel = to_cut(analysis), pick_gel(analysis)
    gel_name = ready(analysis.aligned).names[gel]
    points, margins = _cutting_points(analysis, findings)
    on_scan = to_scan(analysis, gel, points)

    moves = {number: pick.moved[gel_name] for number, pick in known_picks(analysis).items() if gel_name in pick.moved}
    is_moved = findings["pick"].isin(moves).to_numpy()
    on_scan[is_moved] = np.reshape([moves[number] for number in findings["pick"][is_moved]], (-1, 2))
    points[is_moved] = np.rint(from_scan(analysis, gel, on_scan[is_moved]))
    margins[is_moved] = np.nan

    millimetres = (on_scan + 0.5) * (pixel_size(analysis) or np.nan)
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
        "neighbours": _neighbours(analysis, findings, on_scan),
    })  # fmt: skip
    return table.join(findings[list(_REVIEW)])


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


def _cutting_points(analysis: Analysis, findings: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Cut a region well inside its edge. Any other finding, and one of several in a region, is cut where it lies."""
    regions = ready(analysis.regions)
    inner, depths = inner_points(regions.labels, positions(regions.table).astype(int))
    points, margins = positions(findings).astype(int), np.full(len(findings), np.nan)
    region = findings["region"].to_numpy()
    is_whole_region = (region > 0) & ~findings["region"].duplicated(keep=False).to_numpy()
    points[is_whole_region] = inner[region[is_whole_region] - 1]
    margins[is_whole_region] = depths[region[is_whole_region] - 1]
    return points, margins


def _neighbours(analysis: Analysis, findings: pd.DataFrame, cuts: np.ndarray) -> list[str]:
    """Name, for each cut, the other spots whose upper half reaches into the cutter."""
    spots, size = analysis.spots, pixel_size(analysis)
    if spots is None or not len(spots.table) or size is None:
        return [""] * len(findings)
    gel, pinnacles = pick_gel(analysis), positions(spots.table)
    if analysis.evening is None:
        half_widths = np.full(2, float(spots.settings["radius"]))
    else:
        half_widths = _HALF_HEIGHT * np.median(analysis.evening[["spot_height", "spot_width"]].to_numpy(float), axis=0)
    is_on_a_spot = (findings["location"] == ON_A_SPOT).to_numpy() if "location" in findings else [False] * len(findings)

    centres = from_scan(analysis, gel, cuts)
    names = []
    for place, cut, centre, on_a_spot in zip(positions(findings), cuts, centres, is_on_a_spot, strict=True):
        steps_on_scan = to_scan(analysis, gel, centre + np.eye(2)) - cut
        cutter_radii = analysis.settings.cutter_mm / 2 / np.linalg.norm(steps_on_scan * size, axis=1)
        is_reached = np.linalg.norm((pinnacles - centre) / (cutter_radii + half_widths), axis=1) <= 1
        from_place = np.linalg.norm((pinnacles - place) / half_widths, axis=1)
        if on_a_spot or from_place.min() <= 1:  # that spot is the finding itself
            is_reached[from_place.argmin()] = False
        names.append(", ".join(f"spot {number}" for number in spots.table["spot"][is_reached]))
    return names
