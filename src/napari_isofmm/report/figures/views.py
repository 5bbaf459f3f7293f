"""What several figures need from an analysis: groups, planes of a volume, outlines and names of scales."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.markers import axis_ticks
from napari_isofmm.analysis.review.findings import present_findings
from napari_isofmm.analysis.state import ready
from napari_isofmm.fmm.design import columns
from napari_isofmm.fmm.design.levels import natural_order
from napari_isofmm.fmm.design.suggestion.reading import likely_group
from napari_isofmm.gels.requirements import is_log2
from napari_isofmm.report.figures import style
from napari_isofmm.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_GROUPS = 12
_MILLIMETRES = {"µm": 1e-3, "μm": 1e-3, "um": 1e-3, "mm": 1.0, "cm": 10.0, "in": 25.4, "m": 1e3}


def groups_of(analysis: Analysis) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the group of each fitted image, and the groups in order. Before a fit, the likeliest column decides."""
    samples = ready(analysis.prepared).samples.rename(columns=str)
    if analysis.model is None:
        factors = [name for name in [likely_group(samples)] if name is not None]
    elif analysis.contrast is not None and analysis.contrast.comparison.factor is not None:
        factors = [analysis.contrast.comparison.factor]
    else:
        factors = list(analysis.model.design.factors)[:2]
    cells = [level_names(samples[name]) for name in factors]
    names = np.array([", ".join(row) for row in zip(*cells, strict=True)], object)
    if not 0 < len(set(names)) <= _MOST_GROUPS:
        return np.full(len(samples), "all", object), ("all",)
    if analysis.model is None:
        return names, natural_order(names)
    combinations = itertools.product(*(analysis.model.design.levels[name] for name in factors))
    return names, tuple(name for name in map(", ".join, combinations) if name in set(names))


def level_names(column: pd.Series) -> list[str]:
    """Return a column of the sheet as names, with "?" for an empty cell."""
    return ["?" if pd.isna(cell) else columns.label_of(cell) for cell in column]


def colours_of(levels: tuple[str, ...]) -> list[str]:
    """Return a colour per group. It goes by the name's place among the others, and never by what is compared."""
    in_order = columns.sorted_levels(levels)
    return [style.group_colour(in_order.index(level)) for level in levels]


def label_gel_axes(axes: Axes, analysis: Analysis) -> None:
    """On axes that show a whole gel, put pI and weight in place of pixels, where they are calibrated."""
    study = ready(analysis.study)
    ticks = axis_ticks(analysis.settings, study.shape, study.origin)
    for name, axis, title in (("pI", axes.xaxis, "pI"), ("mw_kda", axes.yaxis, "kDa")):
        if name in ticks:
            axis.set_ticks(list(ticks[name].values()), [f"{value:g}" for value in ticks[name]])
            axis.set_label_text(title, fontsize="small")
    if "pI" in ticks:  # above the gel, as in papers
        axes.xaxis.set(ticks_position="top", label_position="top")


def mean_image(analysis: Analysis) -> np.ndarray:
    """Return the model's mean of all images; NaN where nothing was fitted."""
    model = ready(analysis.model)
    return np.tensordot(model.design.x.mean(0), model.effects, 1)


def spacing_in_mm(study: Study) -> tuple[float, ...] | None:
    """Return the size of a pixel in millimetres, if it is known as a length."""
    factor = _MILLIMETRES.get(study.unit or "")
    return tuple(factor * step for step in study.spacing) if factor and study.spacing else None


def finding_row(analysis: Analysis, finding: int | pd.Series) -> pd.Series:
    """Return the row of `Analysis.findings` for a region's number. A row is returned as it is."""
    return finding if isinstance(finding, pd.Series) else present_findings(analysis).iloc[finding - 1]


def plane_of(image: np.ndarray, plane: int | None) -> np.ndarray:
    """Return a 2-D image as it is, or one plane of a volume."""
    return image if plane is None else image[plane]


def outline(inside: np.ndarray) -> np.ndarray:
    """Return the pixel edges around the true part of an image, as ``(edges, 2 ends, x and y)``."""
    padded = np.pad(inside, 1)
    across = np.argwhere(padded[1:, 1:-1] != padded[:-1, 1:-1])[:, None, ::-1] + np.array([[0, 0], [1, 0]])
    down = np.argwhere(padded[1:-1, 1:] != padded[1:-1, :-1])[:, None, ::-1] + np.array([[0, 0], [0, 1]])
    return np.concatenate([across, down]) - 0.5


def value_name(study: Study) -> str:
    """Name the scale of a prepared study's values."""
    if study.preprocessing.get("ratios"):
        return "log2 ratio to standard"
    return "log2 intensity" if is_log2(study) else "value"


def as_seen(values: np.ndarray, study: Study) -> np.ndarray:
    """Undo the logarithm of a prepared gel, so that its spots look as they did on the scan."""
    return np.exp2(values) if study.kind == "gel" and is_log2(study) else values


def limits(values: np.ndarray, low: float, high: float) -> tuple[float, float]:
    """Return two percentiles of the known values, never equal."""
    known = values[np.isfinite(values)]
    least, most = np.percentile(known[:: known.size // 100_000 + 1], (low, high)) if known.size else (0.0, 1.0)
    return float(least), float(most if most > least else least + (abs(least) or 1))
