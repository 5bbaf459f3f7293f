"""What gels look like as layers, with their alignment and flaws; and the colours that all layers share."""

from __future__ import annotations

import functools

import numpy as np
import pandas as pd
from napari.utils import Colormap, CyclicLabelColormap
from napari.utils.colormaps import ensure_colormap
from napari.utils.colormaps.standardize_color import transform_color

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.concerns.gels import unsure_above
from napari_isofmm.analysis.state import ready
from napari_isofmm.plugin.layers.canvas import Spec, placement
from napari_isofmm.plugin.layers.marks import MARK_LOOKS, MEANINGS
from napari_isofmm.plugin.layers.overlay import Overlay
from napari_isofmm.report.figures.style import GEL_MAP, MISSING
from napari_isofmm.stacks import Stack
from napari_isofmm.study import Study

MARK, SPOT = "#f08c00", "#12a150"
PROBABILITY_MAP = Colormap(["white", "#e599f7", "#9c36b5", "#2b0a3d"], name="purples")  # light, like the gels

_SAMPLED_VALUES, _SAMPLED_IMAGES = 50_000, 4
_GEL_GAMMA = 0.75
_LIMIT_PERCENTILES = (5, 99.7)
_UNSURE_MAP = Colormap(
    ["#c026d300", "#c026d300", "#c026d340", "#c026d380"], controls=[0, 0.45, 0.5, 1], name="clear, purple"
)
_ARROWS_ACROSS = 16


def shown_study(analysis: Analysis) -> Study | None:
    """Return the study behind the stack: all the images, aligned if they have been."""
    return next((study for study in (analysis.aligned, analysis.loaded, analysis.study) if study is not None), None)


def colour_map(name: str, study: Study) -> Colormap:
    """Return a colour map that shows missing pixels as blank, not as the canvas's black, which is a strong spot.

    Around a volume they stay clear.
    """
    return _colour_map(name, len(study.shape) < 3)


@functools.cache
def _colour_map(name: str, fills_gaps: bool) -> Colormap:
    plain = PROBABILITY_MAP if name == PROBABILITY_MAP.name else ensure_colormap(name)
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
