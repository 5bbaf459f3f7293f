"""The settings that repeat an analysis."""

from __future__ import annotations

import json
from typing import Any

import pandas as pd

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.review.edits import as_entries
from napari_isofmm.analysis.review.findings import known_picks
from napari_isofmm.analysis.review.plates import are_issued_as_new
from napari_isofmm.analysis.settings import METHOD_SETTINGS
from napari_isofmm.analysis.state import ready


class OwnTransform(str):
    """The words that stand for a transform of the user's own, whose code cannot be written down."""


def settings_table(analysis: Analysis) -> pd.DataFrame:
    """Return the settings that repeat an analysis, as text."""
    changed = repeatable_settings(analysis)
    values = [each if isinstance(each, str) else json.dumps(each, ensure_ascii=False) for each in changed.values()]
    return pd.DataFrame({"setting": list(changed), "value": values})


def repeatable_settings(analysis: Analysis) -> dict[str, Any]:
    """Return the changed settings, the limits, the methods, and the model and contrast even if they were suggested."""
    settings, own_contrast = analysis.settings, analysis.settings.contrast
    contrast = ready(analysis.contrast).comparison.text if own_contrast is None else own_contrast
    stated: dict[str, Any] = {"model": plan.asked_formula(analysis), "contrast": contrast}
    if settings.delta is None:
        stated["fold_change"] = settings.fold_change
    stated["fdr"] = settings.fdr
    stated |= {name: getattr(settings, name) for name in METHOD_SETTINGS}
    stated |= settings.to_dict()
    if analysis.issued and not are_issued_as_new(analysis):
        stated["picks"] = as_entries(known_picks(analysis).values())
    if not isinstance(stated.get("transform", ""), str | dict):
        name = getattr(settings.transform, "name", type(settings.transform).__name__)
        stated["transform"] = OwnTransform(f"your own {name}")
    return stated
