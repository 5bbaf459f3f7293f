"""The step "review": give the findings their pick numbers, and set the user's verdicts and additions beside them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import pandas as pd

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.review.findings import ADDED, ELSEWHERE, FLAGGED, LAPSED, findings_tables
from napari_isofmm.analysis.review.places import are_inside, pixels_of
from napari_isofmm.analysis.review.record import ACCEPTED, REJECTED
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.analysis.steps.step import Made, Step
from napari_isofmm.errors import InputError
from napari_isofmm.progress import Progress


class Review(Step):
    name = "review"
    needs = ("results",)
    settings = ("picks", "pick_gel", "cutter_mm", "pixel_mm")
    outputs = ("findings",)
    is_quick = True

    def check(self, analysis: AnalysisState) -> None:
        loaded = ready(analysis.loaded)
        names = set(loaded.names)
        for entry in analysis.settings.picks:
            if len(entry["place"]) != len(loaded.shape) or ("gel" in entry and entry["gel"] not in names):
                raise InputError(
                    f"Pick {entry['pick']} was placed on {entry.get('gel', 'an image')!r}, which is not in this study. "
                    "Put that scan back in the sheet (it can be left out), or remove the setting 'picks'."
                )

    def work(self, analysis: AnalysisState, progress: Progress) -> Made:
        findings, *others = findings_tables(analysis)  # at once, since the contrasts share their numbers
        further = tuple(
            replace(contrast, outputs={**contrast.outputs, "findings": table})
            for contrast, table in zip(analysis.further, others, strict=True)
        )
        notes = []
        if len(lapsed := findings[findings["status"] == LAPSED]):
            notes.append(f"Reviewed earlier, and kept although no longer flagged: {_picks(lapsed)}.")
        is_inside = are_inside(pixels_of(analysis, findings), ready(analysis.prepared).shape)
        if len(outside := findings[~is_inside]):
            notes.append(f"Outside the crop, and so without statistics: {_picks(outside)}.")
        return Made({"findings": findings, "further": further}, notes)

    def ignored_settings(self, analysis: AnalysisState) -> Iterable[str]:
        return () if plan.raw_kind(analysis) == "gel" else ("cutter_mm", "pixel_mm")

    def describe(self, analysis: AnalysisState) -> Iterator[str]:
        findings = ready(analysis.findings)
        flagged = findings[findings["status"].isin([FLAGGED, ELSEWHERE])]
        accepted, rejected = (flagged[flagged["verdict"] == verdict] for verdict in (ACCEPTED, REJECTED))
        standing = findings[findings["verdict"] != REJECTED]
        added = standing[standing["status"] == ADDED]
        kept = standing[(standing["status"] == LAPSED) & (standing["verdict"] == ACCEPTED)]
        if len(accepted) or len(rejected):
            which = f" ({_picks(rejected)})" if len(rejected) else ""
            yield (
                f"Of the {len(flagged):,} flagged findings, the user accepted {len(accepted):,} on inspection and "
                f"rejected {len(rejected):,}{which}."
            )
        if len(added):
            yield f"The user added {len(added):,} that the analysis had not flagged ({_picks(added)})."
        if len(kept):
            yield f"The user kept {len(kept):,} that only other settings had flagged ({_picks(kept)})."
        if len(rejected) or len(added) or len(kept):
            yield "The false discovery rate applies to the list as it was flagged, and does not cover these choices."


def _picks(findings: pd.DataFrame) -> str:
    numbers = ", ".join(map(str, sorted(findings["pick"])))
    return f"pick {numbers}" if len(findings) == 1 else f"picks {numbers}"
