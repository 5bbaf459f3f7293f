"""Which layers an analysis has, and what each of its results looks like."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from napari.layers import Labels, Layer
from napari.utils import Colormap, CyclicLabelColormap
from napari.utils.colormaps.standardize_color import transform_color

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.state import ready
from napari_isofmm.inference.regions import positions
from napari_isofmm.plugin.layers.canvas import Spec, placement
from napari_isofmm.plugin.layers.labelling import axes_spec, names_spec, numbers_spec
from napari_isofmm.plugin.layers.specs import PROBABILITY_MAP, SPOT, colour_map, image_spec, shown_study
from napari_isofmm.report.figures.style import CONTRAST_MAP, HIGHER, LOWER
from napari_isofmm.report.figures.views import mean_image
from napari_isofmm.study import Study

_MOST_COLOURED = 2**16 - 3  # regions: labels of 16 bits, less the background and the two colours that end the cycle
_CONTRAST_LIMIT = 0.7  # of the largest change
_SEE_THROUGH_MAP = Colormap(
    [LOWER, f"{LOWER}00", f"{HIGHER}00", HIGHER], controls=[0, 0.4, 0.6, 1], name="blue, clear, red"
)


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


def outline_regions(layer: Layer) -> None:
    """Draw only the edge of flat regions, so that the spot shows. napari takes this only from a layer that exists."""
    if isinstance(layer, Labels) and layer.ndim == 2:
        layer.contour = max(1, round(max(layer.data.shape) / 600))


def _gels(analysis: Analysis) -> Spec:
    """Show all the images under one slider. A stack on disk is read one image at a time."""
    study = ready(shown_study(analysis))
    return image_spec("gels", {"gel": "Gels", "spectrum": "Spectra"}.get(study.kind, "Images"), study.images, study)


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
    colours = colour_map(PROBABILITY_MAP.name, ready(analysis.study))
    options = {"name": "Probability", "colormap": colours, "contrast_limits": (0.0, 1.0), "rgb": False}
    values = ready(analysis.regions).probability
    return Spec("probability", "image", values, options | placement(ready(analysis.study)), value_range=(0.0, 1.0))


def _regions(analysis: Analysis) -> Spec:
    regions = ready(analysis.regions)
    return regions_spec("regions", "Regions", regions.labels, regions.table, ready(analysis.study))


def _region_colours(table: pd.DataFrame) -> np.ndarray:
    """Return red for each region where the contrast is positive, and blue for the others."""
    return transform_color([LOWER, HIGHER])[(table["effect"].to_numpy() > 0).astype(int)]


def _label_features(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with each region in the row of its number, and the background in row 0."""
    features = table.set_index(table["region"].to_numpy()).reindex(range(len(table) + 1))
    return features.assign(region=features.index)


BUILDERS: dict[str, Callable[[Analysis], Spec]] = {
    "gels": _gels,
    "mean": _mean,
    "contrast": _contrast,
    "probability": _probability,
    "spots": _spots,
    "regions": _regions,
    "numbers": numbers_spec,
    "names": names_spec,
    "axes": axes_spec,
}
