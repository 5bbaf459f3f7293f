"""Which findings are cut, and the well of a 96-well plate that each goes into."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from napari_isofmm.analysis.review.findings import LAPSED, all_picks, findings_tables, known_picks
from napari_isofmm.analysis.review.record import ACCEPTED, REJECTED, Pick
from napari_isofmm.analysis.state import AnalysisState, State, ready

PLATE_ROWS, PLATE_COLUMNS = "ABCDEFGH", 12


def to_cut(analysis: AnalysisState) -> pd.DataFrame:
    """Return the findings that are not rejected. One that is no longer flagged stays if accepted or identified."""
    findings = ready(analysis.findings)
    is_wanted = (findings["status"] != LAPSED) | (findings["verdict"] == ACCEPTED) | (findings["identification"] != "")
    return findings[is_wanted & (findings["verdict"] != REJECTED)].reset_index(drop=True)


def wells(analysis: AnalysisState) -> dict[int, int]:
    """Return the well, counted from 1, of each pick that has had or needs one. No well is given twice."""
    given = {number: pick.well for number, pick in known_picks(analysis).items() if pick.well}
    waiting = sorted(set(to_cut(analysis)["pick"].tolist()) - given.keys())
    first_free = max(given.values(), default=0) + 1
    return given | {number: well for well, number in enumerate(waiting, first_free)}


def plate_and_well(well: int) -> tuple[int, str]:
    """Name a well: plates are filled row by row, from A1 to H12."""
    plate, on_plate = divmod(well - 1, len(PLATE_ROWS) * PLATE_COLUMNS)
    row, column = divmod(on_plate, PLATE_COLUMNS)
    return plate + 1, f"{PLATE_ROWS[row]}{column + 1}"


def picks_with_wells(analysis: AnalysisState) -> list[Pick]:
    """Return every pick, with the number and the well that the pick list gives it now."""
    given = wells(analysis)
    return [replace(pick, well=given.get(number, 0)) for number, pick in sorted(all_picks(analysis).items())]


def as_issued(analysis: State) -> State:
    """Return the analysis with its present numbers and wells on record, so that no later change gives them anew."""
    return replace(analysis, issued=tuple(pick.bare().plain() for pick in picks_with_wells(analysis)))


def are_issued_as_new(analysis: AnalysisState) -> bool:
    """Return whether the settings alone would give the findings the numbers and wells that they have."""
    fresh = replace(analysis, issued=())
    fresh = replace(fresh, findings=findings_tables(fresh)[0])
    if not ready(fresh.findings)["pick"].equals(ready(analysis.findings)["pick"]):
        return False
    return wells(fresh).items() <= wells(analysis).items()
