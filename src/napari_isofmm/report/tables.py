"""The tables of results and settings of a finished analysis."""

from __future__ import annotations

import json
from typing import Any

import pandas as pd

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.markers import with_markers
from napari_isofmm.analysis.review.edits import as_entries
from napari_isofmm.analysis.review.findings import known_picks
from napari_isofmm.analysis.review.plates import are_issued_as_new
from napari_isofmm.analysis.settings import METHOD_SETTINGS
from napari_isofmm.analysis.state import ready
from napari_isofmm.report.concerns import concerns_with_remedies
from napari_isofmm.report.flaws import flaw_table
from napari_isofmm.report.picking import pick_list


def result_tables(analysis: Analysis) -> dict[str, pd.DataFrame]:
    """Return every table that applies to a finished analysis, by the name of its file."""
    study = ready(analysis.study)
    tables = {"regions": ready(analysis.regions).table}
    if analysis.spots is not None:
        untested = with_markers(analysis.spots.table, analysis.settings, study.origin)
        tables["spots"] = untested if analysis.spot_tests is None else analysis.spot_tests.table
    if analysis.peaks is not None:
        tables["peaks"] = analysis.peaks.table
    if study.kind == "gel":
        tables["pick_list"] = pick_list(analysis)
    if analysis.quality is not None:
        tables["quality"] = analysis.quality.assign(left_out=~analysis.quality.index.isin(plan.kept_images(analysis)))
    if analysis.spots is not None:
        intensities = pd.DataFrame(analysis.spots.intensities.to_numpy().T, columns=study.names)
        intensities.insert(0, "spot", analysis.spots.table["spot"].to_numpy(), allow_duplicates=True)
        tables["spot_intensities"] = intensities
    tables["samples_used"] = ready(analysis.prepared).samples
    if analysis.raised is not None:  # an empty table says that the study was checked
        tables["concerns"] = concerns_with_remedies(analysis)
    if (withheld := withheld_regions(analysis)) is not None:
        tables["withheld"] = withheld
    if analysis.flaws is not None:
        tables["cleaning"] = flaw_table(analysis)
    return tables


def withheld_regions(analysis: Analysis) -> pd.DataFrame | None:
    """Return the regions that a bias can explain, or None if there are none."""
    withheld = analysis.withheld
    return withheld if withheld is not None and len(withheld) else None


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
    stated |= {"fold_change": settings.fold_change} if settings.delta is None else {}
    stated |= {"fdr": settings.fdr}
    stated |= {name: getattr(settings, name) for name in METHOD_SETTINGS}
    stated |= settings.to_dict()
    if analysis.issued and not are_issued_as_new(analysis):
        stated["picks"] = as_entries(known_picks(analysis).values())
    if not isinstance(stated.get("transform", ""), str | dict):
        stated["transform"] = f"your own {getattr(settings.transform, 'name', type(settings.transform).__name__)}"
    return stated
