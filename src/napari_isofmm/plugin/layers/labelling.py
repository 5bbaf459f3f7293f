"""What is drawn beside the findings: their numbers and names, the axes, the ring and the cuts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from napari.utils.colormaps.standardize_color import transform_color

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.markers import axis_ticks
from napari_isofmm.analysis.review.findings import ELSEWHERE
from napari_isofmm.analysis.review.record import ACCEPTED, REJECTED
from napari_isofmm.analysis.state import ready
from napari_isofmm.inference.regions import AXES, positions
from napari_isofmm.plugin.layers.canvas import Spec, placement
from napari_isofmm.plugin.layers.placing import Placed, place_labels
from napari_isofmm.plugin.layers.specs import MARK, marker_size
from napari_isofmm.study import Study

_MOST_NUMBERED = 1000
_NAME, _CUT, _AXIS = "#9c36b5", "#1c7ed6", "#1098ad"
_DISCS = {ACCEPTED: "#9be7ae", REJECTED: "#b9bdc4", "": "#fff0b3"}  # behind a finding's number, by its verdict
_CUT_DISCS = ("#c5e1ff", "#ffd8a8")  # without and with a neighbour in the cutter
_LONGEST_NAME = 24
_LETTER_WIDTH, _LETTER_HEIGHT, _GAP = 8, 14, 2  # pixels of the screen


@dataclass(frozen=True)
class _Labels:
    """Things to label: where they lie and how far they reach, in a gel's pixels, with their numbers and names."""

    places: np.ndarray
    radii: np.ndarray
    numbers: np.ndarray
    names: list[str]
    gel_shape: tuple[int, ...]

    @classmethod
    def of(cls, findings: pd.DataFrame, study: Study) -> _Labels:
        areas = findings["area"].to_numpy(float, na_value=np.nan)
        radii = np.nan_to_num(np.sqrt(areas / np.pi), nan=marker_size(study) / 2)
        names = [_shortened(name) for name in findings["identification"]]
        return cls(positions(findings), radii, findings["pick"].to_numpy(), names, study.shape)

    @property
    def disc(self) -> float:
        """The width on the screen of a disc that holds the longest number."""
        return 6 + 6 * max(len(str(self.numbers.max(initial=0))), 2)

    def placed(self, magnification: np.ndarray) -> Placed:
        widths = _LETTER_WIDTH * np.array([len(name) for name in self.names])
        radii, area = self.radii * magnification[0] + _GAP, float(np.prod(self.gel_shape * magnification))
        return place_labels(self.places * magnification, radii, self.disc, widths, area)


def _shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"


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


def cuts_specs(loaded: Study, centres: np.ndarray, picks: pd.DataFrame, diameter: float | None) -> tuple[Spec, Spec]:
    """Draw the cutter at each pick, at its true size if that is known; and their numbers."""
    size, is_crowded = diameter or marker_size(loaded), (picks["neighbours"] != "").to_numpy(int)
    options = {
        "name": "Cuts",
        "features": {name: picks[name].to_numpy(copy=True) for name in ("pick", "well")},
        "size": size,
        "face_color": "transparent",
        "border_color": transform_color([_CUT, MARK])[is_crowded] if len(picks) else _CUT,
        "border_width": 0.14,
        "canvas_size_limits": (3, 10_000),
    }
    cuts = Spec("cuts", "points", centres, options | placement(loaded), ("size", "border_color"))
    labels = _Labels(centres, np.full(len(picks), size / 2), picks["pick"].to_numpy(), [""] * len(picks), loaded.shape)
    colours = [_CUT_DISCS[each] for each in is_crowded]
    return cuts, _discs_spec("cut numbers", "Cut numbers", loaded, labels, picks[["pick"]], colours)


def numbers_spec(analysis: Analysis) -> Spec:
    """Number the findings, in the colours of their verdicts."""
    table = _numbered(analysis)
    labels, colours = _Labels.of(table, ready(analysis.study)), [_DISCS[verdict] for verdict in table["verdict"]]
    return _discs_spec("numbers", "Region numbers", ready(analysis.study), labels, table[["region", "pick"]], colours)


def names_spec(analysis: Analysis) -> Spec:
    """Write each identified protein's name after its number."""
    labels = _Labels.of(_numbered(analysis), ready(analysis.study))
    named = np.flatnonzero([bool(name) for name in labels.names])
    texts = [labels.names[index] for index in named]

    def layout(magnification: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        placed = labels.placed(magnification)
        starts = placed.centres + np.array([_LETTER_HEIGHT / 2, labels.disc / 2 + _GAP])
        return starts[named] / magnification, _showing(placed.has_name[named], texts, {})

    return replace(
        _text_spec("names", "Proteins", analysis, labels.places[named], texts, _NAME, "upper_left"), layout=layout
    )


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


def _discs_spec(
    role: str, name: str, study: Study, labels: _Labels, features: pd.DataFrame, colours: list[str]
) -> Spec:
    """Write numbers on discs, which show on any spot."""
    faces, size = transform_color(colours or "white"), labels.disc / 1.5  # napari adds a border of half the size
    texts, columns = list(map(str, labels.numbers)), {name: features[name].to_numpy(copy=True) for name in features}

    def showing(shown: np.ndarray) -> dict[str, Any]:
        discs = faces * shown[:, None] if len(shown) else faces
        return _showing(shown, texts, columns) | {"face_color": discs, "border_color": discs}

    def layout(magnification: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        placed = labels.placed(magnification)
        return placed.centres / magnification, showing(placed.has_number)

    options = {
        "name": name,
        "size": 1,
        "border_width": 0,
        "canvas_size_limits": (size, size),
        "text": {"string": "{text}", "size": 7, "color": "black", "anchor": "center"},
        **showing(np.ones(len(texts), bool)),
    }
    renewed = ("face_color", "border_color", "canvas_size_limits")
    return Spec(role, "points", labels.places, options | placement(study), renewed, layout=layout)


def _showing(shown: np.ndarray, texts: list[str], features: dict[str, np.ndarray]) -> dict[str, Any]:
    """Blank the other labels, because napari ignores `shown` in a layer that has no slider."""
    return {"shown": shown, "features": features | {"text": np.where(shown, np.array(texts, str), "")}}
