"""The findings as the report lists them, and which of them it shows close up."""

from __future__ import annotations

from typing import Any

import pandas as pd

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.review.changes import change_of
from napari_isofmm.analysis.review.findings import ADDED, LAPSED
from napari_isofmm.analysis.review.record import ACCEPTED, REJECTED
from napari_isofmm.analysis.state import ready
from napari_isofmm.inference.regions import AXES
from napari_isofmm.report import wording

_FEWEST_CLOSE_UPS = 4


def close_ups(analysis: Analysis) -> list[tuple[Analysis, pd.Series]]:
    """Return every finding that the user accepted, added or identified, each with the first contrast that flags it.

    Where those are few, the most convincing of each contrast in turn make up the number. None is a rejected one.
    """
    contrasts = analysis.by_contrast()
    ranked = pd.concat([ready(each.findings).assign(source=index) for index, each in enumerate(contrasts)])
    ranked = ranked.assign(is_unflagged=ranked["region"] == 0).sort_values(["is_unflagged", "source"], kind="stable")
    ranked = ranked.drop_duplicates("pick").sort_values(["is_unflagged", "region"], kind="stable")
    ranked = ranked[(ranked["verdict"] != REJECTED) & ranked["effect"].notna()]  # a crop may have cut one off
    is_chosen = (ranked["verdict"] == ACCEPTED) | ranked["added"] | (ranked["identification"] != "")
    others = ranked[~is_chosen & ~ranked["is_unflagged"]].head(max(_FEWEST_CLOSE_UPS - is_chosen.sum(), 0))
    shown = pd.concat([ranked[is_chosen], others]).sort_values("pick")
    sources = [contrasts[source] for source in shown["source"]]
    return [(each, ready(each.findings).loc[row]) for each, row in zip(sources, shown.index, strict=True)]


def flagged_table(analysis: Analysis) -> pd.DataFrame:
    """Return the regions of one contrast."""
    return _listed(ready(analysis.findings).head(len(ready(analysis.regions))), analysis)


def unflagged_table(analysis: Analysis) -> pd.DataFrame:
    """Return the places that the user added or reviewed, and that no contrast flags."""
    findings = ready(analysis.findings)
    rows = findings[findings["status"].isin([ADDED, LAPSED])]
    return _listed(rows, analysis).assign(status=rows["status"])


def contrasts_table(analysis: Analysis) -> pd.DataFrame:
    """Return a row for each finding, and a column for each contrast with its change. Flagged ones have a star."""
    findings = ready(analysis.findings).sort_values("pick")
    table = findings.filter(["pick", "protein", "identification", "verdict"])
    for contrast in analysis.by_contrast():
        rows = ready(contrast.findings).set_index("pick").loc[findings["pick"]].to_dict("records")
        table[f"In {ready(contrast.regions).comparison.text}"] = [_brief_change(row) for row in rows]
    return table


def _listed(findings: pd.DataFrame, analysis: Analysis) -> pd.DataFrame:
    """Return the findings with one change each and its interval in words, and their places in few columns."""
    study, rows = ready(analysis.prepared), findings.to_dict("records")
    table = findings.filter(["pick", "protein", "identification", "pattern" if "pattern" in findings else "higher_in"])
    changes = [change_of(row) for row in rows]
    table[wording.change_name(analysis)] = [wording.size_of(change) for change in changes]
    table["95% interval"] = [change.interval for change in changes]
    if "q_value" in findings:
        table["q_value"] = [wording.q_text(row["q_value"]) for row in rows]
    else:
        table["peak_probability"] = findings["peak_probability"]
    axes = AXES[len(study.shape)]
    if not (named := [name for name in study.coordinates if name in findings]):
        table[", ".join(axes).capitalize()] = [", ".join(str(row[axis]) for axis in axes) for row in rows]
    for name in named:
        table[f"{name} (range)"] = [_span(row, name) for row in rows]
    table = table.join(findings.filter(["pI", "mw_kda"]))
    table["remarks"] = [_remarks(row) for row in rows]
    return table.join(findings[["verdict"]])


def _span(row: dict[Any, Any], axis: str) -> str:
    if pd.isna(row[f"{axis}_from"]):
        return f"{row[axis]:.6g}"
    return f"{row[axis]:.6g} ({row[f'{axis}_from']:.6g} to {row[f'{axis}_to']:.6g})"


def _remarks(row: dict[Any, Any]) -> str:
    remarks = [text for text in (row["verdict"], row.get("location")) if isinstance(text, str) and text]
    if row.get("found_by") == "both":
        remarks.append("t-test agrees")
    if row.get("saturated") is True:
        remarks.append("saturated")
    if row["comment"]:
        remarks.append(f"“{row['comment']}”")
    return "; ".join(remarks)


def _brief_change(row: dict[Any, Any]) -> str:
    change = change_of(row)
    if pd.isna(change.size):
        return ""
    arrow = "↑ " if change.rises else "↓ "
    size = (arrow if change.is_fold else "") + wording.size_of(change)
    return f"{size} *" if row["region"] else size
