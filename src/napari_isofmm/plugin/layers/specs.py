"""What each result looks like as a layer."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from napari.layers import Labels, Layer
from napari.utils import Colormap, CyclicLabelColormap
from napari.utils.colormaps import ensure_colormap
from napari.utils.colormaps.standardize_color import transform_color
from scipy.spatial.distance import cdist

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.concerns.gels import unsure_above
from napari_isofmm.analysis.markers import axis_ticks
from napari_isofmm.analysis.review.findings import ELSEWHERE
from napari_isofmm.analysis.review.record import ACCEPTED, REJECTED
from napari_isofmm.analysis.state import ready
from napari_isofmm.inference.regions import AXES, positions
from napari_isofmm.plugin.layers.canvas import Spec, placement
from napari_isofmm.plugin.layers.marks import MARK_LOOKS, MEANINGS
from napari_isofmm.plugin.layers.overlay import Overlay
from napari_isofmm.report.figures.style import CONTRAST_MAP, GEL_MAP, HIGHER, LOWER, MISSING
from napari_isofmm.report.figures.views import mean_image
from napari_isofmm.stacks import Stack
from napari_isofmm.study import Study

MARK, SPOT = "#f08c00", "#12a150"

_SAMPLED_VALUES, _SAMPLED_IMAGES = 50_000, 4
_MOST_NUMBERED = 150
_DISCS_ACROSS = 30  # numbers that fit side by side over the whole gel, on a small screen
_MOST_COLOURED = 2**16 - 3  # regions: labels of 16 bits, less the background and the two colours that end the cycle
_GEL_GAMMA = 0.75
_LIMIT_PERCENTILES = (5, 99.7)
_CONTRAST_LIMIT = 0.7  # of the largest change
_PROBABILITY_MAP = Colormap(["white", "#e599f7", "#9c36b5", "#2b0a3d"], name="purples")  # light, like the gels
_SEE_THROUGH_MAP = Colormap(
    [LOWER, f"{LOWER}00", f"{HIGHER}00", HIGHER], controls=[0, 0.4, 0.6, 1], name="blue, clear, red"
)
_UNSURE_MAP = Colormap(
    ["#c026d300", "#c026d300", "#c026d340", "#c026d380"], controls=[0, 0.45, 0.5, 1], name="clear, purple"
)
_ARROWS_ACROSS = 16
_NUMBER, _CUT, _AXIS = "#9c36b5", "#1c7ed6", "#1098ad"
_DISCS = {ACCEPTED: "#9be7ae", REJECTED: "#b9bdc4", "": "#fff0b3"}  # behind a finding's number, by its verdict
_LONGEST_NAME = 24


def colour_map(name: str, study: Study) -> Colormap:
    """Return a colour map that shows missing pixels as blank, not as the canvas's black, which is a strong spot.

    Around a volume they stay clear.
    """
    return _colour_map(name, len(study.shape) < 3)


@functools.cache
def _colour_map(name: str, fills_gaps: bool) -> Colormap:
    plain = _PROBABILITY_MAP if name == _PROBABILITY_MAP.name else ensure_colormap(name)
    if not fills_gaps:
        return plain
    # A name of its own keeps napari's map as it is, and a long one would widen the layer controls.
    return Colormap(plain.colors, controls=plain.controls, name=f"{name}+", nan_color=MISSING)


def marker_size(study: Study) -> float:
    """Return the width, in a gel's pixels, of a point that the user places."""
    return max(study.shape) / 60


def outline_width(study: Study) -> float:
    """Return the width, in a gel's pixels, of a line that the user draws."""
    return max(study.shape) / 300


def _gels(analysis: Analysis) -> Spec:
    """Show all the images under one slider. A stack on disk is read one image at a time."""
    study = ready(shown_study(analysis))
    return image_spec("gels", {"gel": "Gels", "spectrum": "Spectra"}.get(study.kind, "Images"), study.images, study)


def image_spec(
    role: str, name: str, values: Stack, study: Study, *, scale_of: Stack | None = None, linear: bool = True
) -> Spec:
    """Show intensities, on the scale of the images `scale_of`. Gels are dark on light, with faint spots lifted."""
    stacked = values.ndim > len(study.shape)
    if scale_of is None:
        scale_of = values if stacked else values[None]
    limits, extremes = _limits(scale_of)
    options = {"name": name, "contrast_limits": limits, "rgb": False, **placement(study, stacked=stacked)}
    is_gel = study.kind == "gel"
    options |= {
        "colormap": colour_map(GEL_MAP if is_gel else "gray", study),
        "gamma": _GEL_GAMMA if is_gel and linear else 1.0,
    }
    if len(study.shape) == 3 and not stacked:
        values = np.nan_to_num(values, nan=limits[0])  # one missing voxel would blacken the whole ray
        options |= {"rendering": "average", "blending": "translucent_no_depth"}
    if len(study.shape) == 1 and stacked:  # a heat map of curves, stretched to a shape that can be seen
        options["scale"] = (options["scale"][1] * study.shape[0] / len(study) / 2, options["scale"][1])
    return Spec(role, "image", values, options, value_range=extremes)


def overlay_spec(moving: Study, fixed: np.ndarray) -> Spec:
    """Show each gel in orange over the reference in blue."""
    overlay = Overlay(moving.images, fixed)
    options = {"name": "Overlay", "rgb": True, "contrast_limits": (0, 255), **placement(moving, stacked=True)}
    options["scale"] = (1.0, *np.multiply(options["scale"][1:], overlay.step))
    return Spec("overlay", "image", overlay, options)


def warp_spec(aligned: Study, gel: int) -> Spec:
    """Show one gel's warp as arrows, from where a spot lay on the scan to where it lies on the reference."""
    step = max(aligned.shape) / _ARROWS_ACROSS
    grid = np.stack(np.meshgrid(*(np.arange(step / 2, side, step) for side in aligned.shape)), -1).reshape(-1, 2)
    moved = ready(aligned.alignment).displacement(gel, grid)
    options = {"name": "Warp", "edge_color": SPOT, "edge_width": step / 18, "vector_style": "arrow", "opacity": 0.9}
    return Spec("warp", "vectors", np.stack([grid + moved, -moved], 1), options | placement(aligned))


def unsure_spec(aligned: Study) -> Spec:
    """Shade each gel where the likely error of its warp is large. napari stretches the few nodes over the frame."""
    alignment = ready(aligned.alignment)
    errors = ready(alignment.uncertainty)
    options = {"name": "Unsure alignment", "colormap": _UNSURE_MAP, "rgb": False}
    options["contrast_limits"] = (0.0, 2 * unsure_above(aligned))
    options |= {"interpolation2d": "linear", **placement(aligned, stacked=True, cropped=False)}
    between_nodes = (np.array(alignment.shape) - 1) / (np.array(errors.shape[1:]) - 1)
    options["scale"] = (1.0, *np.multiply(options["scale"][1:], between_nodes))
    return Spec("unsure", "image", errors, options)


def marks_spec(aligned: Study) -> Spec:
    """Make the empty layer for one gel's flaws. Pointing at a mark puts its meaning in napari's status bar."""
    marks = range(1, max(MARK_LOOKS) + 1)
    colours = np.vstack([np.zeros(4), transform_color([MARK_LOOKS[mark].colour for mark in marks])])
    options = {
        "name": "Left out or repaired",
        "features": pd.DataFrame({"here": ["not marked", *(MEANINGS[mark] for mark in marks)]}),
        "colormap": CyclicLabelColormap(colors=colours),
        "opacity": 0.55,
    }
    return Spec("flaws", "labels", np.zeros(aligned.shape, np.uint8), options | placement(aligned))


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


def outline_regions(layer: Layer) -> None:
    """Draw only the edge of flat regions, so that the spot shows. napari takes this only from a layer that exists."""
    if isinstance(layer, Labels) and layer.ndim == 2:
        layer.contour = max(1, round(max(layer.data.shape) / 600))


def _mean(analysis: Analysis) -> Spec:
    if analysis.detected is not None:
        return image_spec("mean", "Mean gel", analysis.detected.mean_gel, ready(analysis.study))
    return image_spec("mean", "Mean image", mean_image(analysis), ready(analysis.study), linear=False)


def _spots(analysis: Analysis) -> Spec:
    study, spots = ready(analysis.study), ready(analysis.spots)
    options = {
        "name": "Spots",
        "features": spots.table,
        "symbol": "cross",
        "size": 2.0 * spots.settings["radius"] + 2,
        "face_color": SPOT,
        "border_width": 0,
        "canvas_size_limits": (5, 18),
    }
    return Spec("spots", "points", positions(spots.table), options | placement(study))


def _contrast(analysis: Analysis) -> Spec:
    study, values = ready(analysis.study), ready(analysis.contrast).mean
    sizes = np.abs(values[np.isfinite(values)])
    largest = float(sizes.max(initial=0)) or 1.0
    limit = float(f"{_CONTRAST_LIMIT * largest:.1g}")
    colours = colour_map(CONTRAST_MAP, study)
    options = {"name": "Contrast", "colormap": colours, "contrast_limits": (-limit, limit), "rgb": False}
    if values.ndim == 3:  # a maximum projection would hide all that is negative, and NaN would be solid blue
        values = np.nan_to_num(values)
        options |= {"colormap": _SEE_THROUGH_MAP, "rendering": "translucent"}
    reach = max(largest, limit)
    return Spec("contrast", "image", values, options | placement(study), value_range=(-reach, reach))


def _probability(analysis: Analysis) -> Spec:
    colours = colour_map(_PROBABILITY_MAP.name, ready(analysis.study))
    options = {"name": "Probability", "colormap": colours, "contrast_limits": (0.0, 1.0), "rgb": False}
    values = ready(analysis.regions).probability
    return Spec("probability", "image", values, options | placement(ready(analysis.study)), value_range=(0.0, 1.0))


def _region_colours(table: pd.DataFrame) -> np.ndarray:
    """Return red for each region where the contrast is positive, and blue for the others."""
    return transform_color([LOWER, HIGHER])[(table["effect"].to_numpy() > 0).astype(int)]


def _regions(analysis: Analysis) -> Spec:
    regions = ready(analysis.regions)
    return regions_spec("regions", "Regions", regions.labels, regions.table, ready(analysis.study))


def regions_spec(role: str, name: str, labels: np.ndarray, table: pd.DataFrame, study: Study) -> Spec:
    """Show numbered regions, red or blue by the sign of their `effect`, with their table as features."""
    # napari compiles code, on the main thread, for labels of 32 bits and for a DirectLabelColormap.
    labels = labels.astype(np.uint16) if len(table) < _MOST_COLOURED else labels
    colours = np.vstack([np.zeros(4), _region_colours(table)[:_MOST_COLOURED], transform_color([HIGHER, LOWER])])
    options = {
        "name": name,
        "features": _label_features(table),
        "colormap": CyclicLabelColormap(colors=colours),
        "opacity": 0.85 if labels.ndim == 2 else 1.0,
    }
    return Spec(role, "labels", labels, options | placement(study), ("colormap",))


def _label_features(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with each region in the row of its number, and the background in row 0."""
    features = table.set_index(table["region"].to_numpy()).reindex(range(len(table) + 1))
    return features.assign(region=features.index)


def _numbered(analysis: Analysis) -> pd.DataFrame:
    """Return the most convincing findings, and all that the user has touched."""
    findings = ready(analysis.findings)
    is_touched = findings["added"] | (findings["verdict"] != "") | (findings["identification"] != "")
    return findings[((findings.index < _MOST_NUMBERED) & (findings["status"] != ELSEWHERE)) | is_touched]


def _numbers(analysis: Analysis) -> Spec:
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


def _names(analysis: Analysis) -> Spec:
    numbered = _numbered(analysis)
    is_named = (numbered["identification"] != "").to_numpy(bool)
    table, points = numbered[is_named], _beside(analysis, numbered)[is_named]
    names = [
        name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…" for name in table["identification"]
    ]
    past_the_disc = "   "
    texts = [past_the_disc + name for name in names]
    return _text_spec("names", "Proteins", analysis, points, texts, _NUMBER, "upper_left")


def _axes(analysis: Analysis) -> Spec:
    """Write the pI along the top edge of the gel, and the weight along its left edge."""
    study = ready(analysis.study)
    ticks, inset = axis_ticks(analysis.settings, study.shape, study.origin), max(study.shape) / 60
    labels = {(inset, column): f"pI {value:g}" for value, column in ticks.get("pI", {}).items()}
    labels |= {(row, 2.5 * inset): f"{value:g} kDa" for value, row in ticks.get("mw_kda", {}).items()}
    points = np.reshape(list(labels), (-1, 2))
    return _text_spec("axes", "pI and weight", analysis, points, list(labels.values()), _AXIS, "center")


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


def shown_study(analysis: Analysis) -> Study | None:
    """Return the study behind the stack: all the images, aligned if they have been."""
    return next((study for study in (analysis.aligned, analysis.loaded, analysis.study) if study is not None), None)


def layer_sources(analysis: Analysis) -> dict[str, Any]:
    """Return, for each layer that this analysis can show, the result that it is drawn from."""
    study = shown_study(analysis)
    axes = 0 if study is None else len(study.shape)
    sources: dict[str, Any] = {"gels": None if study is None else study.images}
    if axes > 1:
        sources |= {
            "mean": (analysis.detected or analysis.model) if "detect" in analysis.done else None,
            "contrast": analysis.contrast,
            "probability": None if analysis.regions is None else analysis.regions.probability,
            "spots": analysis.spots,
            "regions": analysis.regions,
        }
    if axes == 2 and (findings := analysis.findings) is not None:
        sources |= {
            "numbers": findings,
            "names": findings if (findings["identification"] != "").any() else None,
            "axes": analysis.regions if {"pI", "mw_kda"} & set(findings) else None,
        }
    return {role: source for role, source in sources.items() if source is not None}


BUILDERS: dict[str, Callable[[Analysis], Spec]] = {
    "gels": _gels,
    "mean": _mean,
    "contrast": _contrast,
    "probability": _probability,
    "spots": _spots,
    "regions": _regions,
    "numbers": _numbers,
    "names": _names,
    "axes": _axes,
}


def _limits(images: Stack) -> tuple[tuple[float, float], tuple[float, float]]:
    """Return contrast limits and the extremes, from a sample of the pixels of a few images."""
    chosen = np.unique(np.linspace(0, len(images) - 1, _SAMPLED_IMAGES).astype(int))
    flat = [images[int(index)].ravel() for index in chosen]
    stride = flat[0].size // _SAMPLED_VALUES
    stride += 1 if stride % 2 == 0 else 0  # odd, or it might sample only a few columns
    values = np.concatenate([each[::stride] for each in flat])
    values = values[np.isfinite(values)]
    if not values.size or values.min() == values.max():
        level = float(values[0]) if values.size else 0.0
        span = (level, level + max(1.0, abs(level)))
        return span, span
    least, low, high, most = map(float, np.percentile(values, [0, *_LIMIT_PERCENTILES, 100]))
    return (low, high) if low < high else (least, most), (least, most)
