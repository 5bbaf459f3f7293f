"""The tables of results of a finished analysis."""

from __future__ import annotations

import pandas as pd

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.markers import with_markers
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
