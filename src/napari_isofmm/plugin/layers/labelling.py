"""What is drawn beside the findings: their numbers and names, the axes, the ring and the cuts."""

from __future__ import annotations

import numpy as np
import pandas as pd
from napari.utils.colormaps.standardize_color import transform_color
from scipy.spatial.distance import cdist

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.markers import axis_ticks
from napari_isofmm.analysis.review.findings import ELSEWHERE
from napari_isofmm.analysis.review.record import ACCEPTED, REJECTED
from napari_isofmm.analysis.state import ready
from napari_isofmm.inference.regions import AXES, positions
from napari_isofmm.plugin.layers.canvas import Spec, placement
from napari_isofmm.plugin.layers.specs import MARK, marker_size
from napari_isofmm.study import Study

_MOST_NUMBERED = 150
_DISCS_ACROSS = 30  # numbers that fit side by side over the whole gel, on a small screen
_NUMBER, _CUT, _AXIS = "#9c36b5", "#1c7ed6", "#1098ad"
_DISCS = {ACCEPTED: "#9be7ae", REJECTED: "#b9bdc4", "": "#fff0b3"}  # behind a finding's number, by its verdict
_LONGEST_NAME = 24


def ring_spec(study: Study, finding: pd.Series) -> Spec:
    """Draw a ring around the selected region."""
    peak = finding[list(AXES[len(study.shape)])].to_numpy(float, copy=True)
    around_it, easily_seen = 1.8 * area_of(finding) ** 0.5 + 8, 0.04 * max(study.shape)
    options = {
        "name": "Selected region",
        "size": max(around_it, easily_seen) if len(peak) == 2 else 5,
        "face_color": "transparent",
        "border_color": MARK,
        "border_width": 0.05,
        "blending": "translucent_no_depth",
    }
    return Spec("selected", "points", peak[None], options | placement(study), ("size",))


def area_of(finding: pd.Series) -> float:
    """Return the pixels in a finding's region; 0 for a place that is not flagged."""
    area = finding.get("area", 0)
    return 0.0 if pd.isna(area) else float(area)


def cuts_spec(loaded: Study, centres: np.ndarray, picks: pd.DataFrame, diameter: float | None) -> Spec:
    """Draw the cutter at each pick, at its true size if that is known, with its number."""
    size = diameter or marker_size(loaded)
    above = size / 2 + 1.2 * marker_size(loaded)  # clear of the cutter, and of the dark middle of its spot
    colours = transform_color([_CUT, MARK])[(picks["neighbours"] != "").to_numpy(int)]
    options = {
        "name": "Cuts",
        "features": {name: picks[name].to_numpy(copy=True) for name in ("pick", "well")},
        "size": size,
        "face_color": "transparent",
        "border_color": colours if len(colours) else _CUT,
        "border_width": 0.14,
        "canvas_size_limits": (3, 10_000),
        "text": {"string": "{pick}", "size": 8, "color": _CUT, "anchor": "center", "translation": (-above, 0)},
    }
    return Spec("cuts", "points", centres, options | placement(loaded), ("size", "border_color", "text"))


def numbers_spec(analysis: Analysis) -> Spec:
    """Number the findings on discs that show on any spot."""
    table = _numbered(analysis)
    digits = max(len(str(table["pick"].to_numpy().max(initial=0))), 2)
    disc = 4 + 4 * digits  # pixels of the screen, to which napari adds a border of half as many
    colours = transform_color([_DISCS[verdict] for verdict in table["verdict"]] or "white")
    options = {
        "name": "Region numbers",
        "features": {name: table[name].to_numpy(copy=True) for name in ("region", "pick")},
        "size": 1,
        "face_color": colours,
        "border_color": colours,
        "border_width": 0,
        "canvas_size_limits": (disc, disc),
        "text": {"string": "{pick}", "size": 7, "color": "black", "anchor": "center"},
    }
    options |= placement(ready(analysis.study))
    renewed = ("face_color", "border_color", "canvas_size_limits")
    return Spec("numbers", "points", _beside(analysis, table), options, renewed)


def names_spec(analysis: Analysis) -> Spec:
    numbered = _numbered(analysis)
    is_named = (numbered["identification"] != "").to_numpy(bool)
    table, points = numbered[is_named], _beside(analysis, numbered)[is_named]
    names = [
        name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…" for name in table["identification"]
    ]
    past_the_disc = "   "
    texts = [past_the_disc + name for name in names]
    return _text_spec("names", "Proteins", analysis, points, texts, _NUMBER, "upper_left")


def axes_spec(analysis: Analysis) -> Spec:
    """Write the pI along the top edge of the gel, and the weight along its left edge."""
    study = ready(analysis.study)
    ticks, inset = axis_ticks(analysis.settings, study.shape, study.origin), max(study.shape) / 60
    labels = {(inset, column): f"pI {value:g}" for value, column in ticks.get("pI", {}).items()}
    labels |= {(row, 2.5 * inset): f"{value:g} kDa" for value, row in ticks.get("mw_kda", {}).items()}
    points = np.reshape(list(labels), (-1, 2))
    return _text_spec("axes", "pI and weight", analysis, points, list(labels.values()), _AXIS, "center")


def _numbered(analysis: Analysis) -> pd.DataFrame:
    """Return the most convincing findings, and all that the user has touched."""
    findings = ready(analysis.findings)
    is_touched = findings["added"] | (findings["verdict"] != "") | (findings["identification"] != "")
    return findings[((findings.index < _MOST_NUMBERED) & (findings["status"] != ELSEWHERE)) | is_touched]


def _text_spec(
    role: str, name: str, analysis: Analysis, points: np.ndarray, texts: list[str], colour: str, anchor: str
) -> Spec:
    options = {
        "name": name,
        "features": {"text": np.array(texts, str)},
        "size": 0,
        "face_color": "transparent",
        "border_width": 0,
        "canvas_size_limits": (0, 1),
        "text": {"string": "{text}", "size": 7, "color": colour, "anchor": anchor},
    }
    return Spec(role, "points", points, options | placement(ready(analysis.study)))


def _beside(analysis: Analysis, findings: pd.DataFrame) -> np.ndarray:
    """Return a point above each finding, clear of its region, or below it where the numbers would overlap.

    Spots lie in rows, so a number at the side would mislead.
    """
    side = max(ready(analysis.study).shape)
    gap, disc = side / 70, side / _DISCS_ACROSS
    radii = np.nan_to_num(np.sqrt(findings["area"].to_numpy(float, na_value=np.nan) / np.pi), nan=gap) + gap
    upwards = np.outer(radii, [-1, 0])
    points, below = positions(findings) + upwards, positions(findings) - upwards
    for index in range(1, len(points)):
        room_above, room_below = cdist([points[index], below[index]], points[:index]).min(axis=1)
        if room_above < min(disc, room_below):
            points[index] = below[index]
    return points
