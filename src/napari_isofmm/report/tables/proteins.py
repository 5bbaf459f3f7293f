"""The tables of all proteins, listed or not, and the one that joins several contrasts."""

from __future__ import annotations

import pandas as pd

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.markers import with_markers
from napari_isofmm.analysis.state import ready
from napari_isofmm.inference.regions import AXES

_OF_A_PROTEIN = ["protein_log2_fold", "protein_low", "protein_high", "at_least", "q_value"]
_OF_A_PIXEL = ["effect", "effect_low", "effect_high", "peak_probability"]


def protein_table(analysis: Analysis) -> pd.DataFrame:
    """Return every protein with its test, and the numbers and name of its finding if it is one."""
    proteins, study = ready(analysis.proteins), ready(analysis.prepared)
    table = ready(analysis.protein_tests).table.drop(columns="pair", errors="ignore")
    table = with_markers(table, analysis.settings, study.origin).assign(
        mean_log2_amount=proteins.levels,
        purity=proteins.table["purity"],
        gels_missing=pd.DataFrame(proteins.amounts).isna().sum().to_numpy(),
    )
    table["higher_in"] = table["higher_in"].where(table["estimate"].notna(), "")
    findings = ready(analysis.findings).dropna(subset="protein").drop_duplicates("protein").set_index("protein")
    found = findings.reindex(table["protein"]).reset_index(drop=True)
    return table.assign(
        region=found["region"].fillna(0).astype(int),
        q_value=found["q_value"].astype(float),
        pick=found["pick"].astype("Int64"),
        identification=found["identification"].fillna(""),
    )


def protein_amounts(analysis: Analysis) -> pd.DataFrame:
    """Return a row for each protein, with its log2 amount on each fitted gel."""
    proteins = ready(analysis.proteins)
    table = pd.DataFrame(proteins.amounts.T.round(4), columns=ready(analysis.prepared).names)
    table.insert(0, "protein", proteins.table["protein"].to_numpy(), allow_duplicates=True)
    return table


def joined_contrasts(analysis: Analysis) -> pd.DataFrame:
    """Return a row for each finding of any contrast, with its change in all of them, by protein number."""
    findings = ready(analysis.findings)
    place = [*AXES[ready(analysis.regions).labels.ndim], *ready(analysis.prepared).coordinates, "pI", "mw_kda"]
    naming = dict.fromkeys(["protein", "pick", "identification", "verdict", *place, "flagged_in"])
    parts = [findings.filter(list(naming))]
    measures = _OF_A_PIXEL if analysis.proteins is None else _OF_A_PROTEIN
    for contrast in analysis.by_contrast():
        rows = ready(contrast.findings).set_index("pick").loc[findings["pick"]].set_index(findings.index)
        text = ready(contrast.regions).comparison.text
        parts.append(rows.filter(["region", *measures, "pattern"]).add_suffix(f": {text}"))
    table = pd.concat(parts, axis=1)
    return table.sort_values(table.columns[0], kind="stable").reset_index(drop=True)
