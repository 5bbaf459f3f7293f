"""The step "results": flag regions, and set the tests of spots or peaks beside them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.markers import check_markers, with_markers
from napari_isofmm.analysis.settings import DECLARATIONS, Settings
from napari_isofmm.analysis.sifting import withhold_biased, without_slivers
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.analysis.steps.step import Made, Step
from napari_isofmm.analysis.storage.placeholders import SavedSummary
from napari_isofmm.errors import InputError, listing
from napari_isofmm.inference.any_level import simple_contrasts, with_patterns
from napari_isofmm.inference.regions import Regions
from napari_isofmm.progress import Progress
from napari_isofmm.proteins.listing import Limits, list_proteins
from napari_isofmm.spectra.peaks import peaks
from napari_isofmm.spots.comparison import SpotTests, join_findings
from napari_isofmm.spots.location import IN_A_TAIL, ON_A_SPOT, locate_regions


class Results(Step):
    name = "results"
    needs = ("spots", "contrast", "saturation", "protein tests", "spot tests")
    settings = ("fold_change", "delta", "fdr", "cost_ratio", "pi_markers", "mw_markers")
    outputs = ("regions", "withheld", "spot_tests", "peaks")
    is_quick = True
    is_per_contrast = True

    def check(self, analysis: AnalysisState) -> None:
        settings = analysis.settings
        check_markers(settings)
        if settings.pick_gel is not None:
            ready(analysis.loaded).index_of(settings.pick_gel)
        if settings.delta is None and not plan.is_log2(analysis):
            raise InputError(
                "A fold change needs log2 values, and these are not known to be. Give the smallest difference that "
                "matters as delta (--delta), or say that the values are log2 already with log2=True (--log2)."
            )

    def work(self, analysis: AnalysisState, progress: Progress) -> Made:
        settings, prepared, contrast = analysis.settings, ready(analysis.prepared), ready(analysis.contrast)
        for part in simple_contrasts(contrast):
            if isinstance(part.summary, SavedSummary):
                part.summary.complete(progress)
        regions = _by_pixel(analysis) if analysis.protein_tests is None else _by_protein(analysis)
        regions, withheld = withhold_biased(regions, analysis, progress)
        outputs: dict[str, Any] = {}
        notes = []
        if withheld is not None and len(withheld):
            withheld = with_markers(withheld, settings, prepared.origin)
            notes.append(f"Regions that focus or exposure can explain are withheld from the findings: {len(withheld)}.")
        if analysis.tested is not None:
            tests, regions = join_findings(_within_limits(analysis.tested, settings, regions.delta), regions)
            outputs["spot_tests"] = replace(tests, table=with_markers(tests.table, settings, prepared.origin))
        if analysis.saturated is not None:
            is_saturated = regions.table["region"].isin(regions.labels[analysis.saturated])
            regions = replace(regions, table=regions.table.assign(saturated=is_saturated))
            if is_saturated.any():
                notes.append(
                    "Some scans are saturated in these regions, so their differences may be false or too small: "
                    f"{listing(regions.table['region'][is_saturated])}. Scan again with less light or gain to be sure."
                )
        if prepared.kind == "spectrum":
            outputs["peaks"] = peaks(ready(analysis.model), contrast, **_least_change(settings), fdr=settings.fdr)
            notes += [f"In the table of peaks: {note}" for note in outputs["peaks"].notes]
        regions = replace(regions, table=with_markers(regions.table, settings, prepared.origin))
        return Made({"regions": regions, "withheld": withheld, **outputs}, notes)

    def ignored_settings(self, analysis: AnalysisState) -> Iterable[str]:
        given = [name for name, value in self.values(analysis).items() if value is not None]
        overridden = {DECLARATIONS[name].overrides for name in given}
        if analysis.spot_tests is not None or analysis.peaks is not None:
            overridden.discard("fdr")  # these tests have no cost ratio
        if len(ready(analysis.prepared).shape) != 2:
            overridden |= {"pi_markers", "mw_markers"}
        return [name for name in self.settings if name in overridden]

    def describe(self, analysis: AnalysisState) -> Iterator[str]:
        regions, texts = ready(analysis.regions), listing(analysis.comparisons)
        opening = (
            f"For the contrast {texts}" if len(analysis.comparisons) == 1 else f"For each of the contrasts {texts}"
        )
        if analysis.protein_tests is not None:
            yield (
                f"{opening}, the proteins with an estimated change of at least {least_change_text(regions)} were "
                f"listed {flagging_rule_text(regions)}, counted in proteins, and outlined on the contrast image."
            )
        else:
            yield (
                f"{opening}, the posterior probability of a difference of more than {least_change_text(regions)} was "
                f"computed at each point, and points were flagged {flagging_rule_text(regions)} (Morris et al. 2011). "
                "Adjacent flagged points that changed in the same direction were joined into regions."
            )
            if analysis.evening is not None:
                yield "Slivers of a few pixels were dropped, unless they lay on the top of a spot."
        if analysis.withheld is not None and len(analysis.withheld):
            yield (
                "Regions that a difference in focus or exposure between the groups could explain were not counted as "
                f"findings ({len(analysis.withheld):,} in all)."
            )
        yield from _spot_and_peak_sentences(analysis)


def least_change_text(regions: Regions) -> str:
    """Name the smallest change that counts: "1.5-fold", or a delta."""
    return f"{regions.fold_change:g}-fold" if regions.fold_change else f"{regions.delta:g}"


def flagging_rule_text(regions: Regions) -> str:
    """Say how the threshold of probability was chosen."""
    if regions.fdr is None:
        return f"at a cost ratio of {regions.cost_ratio:g} between false and missed findings"
    return f"at a false discovery rate of {100 * regions.fdr:g}%"


def _by_protein(analysis: AnalysisState) -> Regions:
    settings = analysis.settings
    limits = Limits(
        delta=float(np.log2(settings.fold_change) if settings.delta is None else settings.delta),
        fold_change=float(settings.fold_change) if settings.delta is None else None,
        fdr=settings.fdr if settings.cost_ratio is None else None,
        cost_ratio=settings.cost_ratio,
    )
    regions = list_proteins(ready(analysis.proteins), ready(analysis.protein_tests), ready(analysis.contrast), limits)
    if not _has_spots(analysis):
        return regions
    table = locate_regions(regions, ready(analysis.spots)).table
    # A protein that Pinnacle passed over is still a spot of its own, unless a neighbour covers it.
    is_hidden = (table["location"] != ON_A_SPOT) & table["at_least"]
    return replace(regions, table=table.assign(location=np.where(is_hidden, IN_A_TAIL, ON_A_SPOT)))


def _by_pixel(analysis: AnalysisState) -> Regions:
    settings, contrast = analysis.settings, ready(analysis.contrast)
    rule = {"fdr": settings.fdr} if settings.cost_ratio is None else {"cost_ratio": settings.cost_ratio}
    regions = with_patterns(contrast.regions(**_least_change(settings), **rule), contrast)
    if not _has_spots(analysis):
        return regions
    return without_slivers(locate_regions(regions, ready(analysis.spots)), analysis)


def _has_spots(analysis: AnalysisState) -> bool:
    return analysis.spots is not None and len(analysis.spots.table) > 0


def _least_change(settings: Settings) -> dict[str, Any]:
    return {"fold_change": settings.fold_change} if settings.delta is None else {"delta": settings.delta}


def _within_limits(tests: SpotTests, settings: Settings, delta: float) -> SpotTests:
    significant = (tests.table["q_value"] <= settings.fdr) & (tests.table["log2_fold"].abs() >= delta)
    fold_change = settings.fold_change if settings.delta is None else float(np.exp2(delta))
    return replace(tests, table=tests.table.assign(significant=significant), fold_change=fold_change, fdr=settings.fdr)


def _spot_and_peak_sentences(analysis: AnalysisState) -> Iterator[str]:
    if (spots := analysis.spots) is not None:
        edited = "" if analysis.settings.points is None else ", with their positions edited by the user"
        yield f"Separately, {len(spots.table):,} spots were quantified by Pinnacle (Morris et al. 2008){edited}."
    if (tests := analysis.spot_tests) is not None:
        yield (
            "Their log2 intensities were averaged by subject and compared by t-tests; a spot was significant at a "
            f"q-value (Strimmer 2008) of at most {tests.fdr:g} and a change of at least {tests.fold_change:.3g}-fold."
        )
    if analysis.peaks is not None:
        yield f"The mean spectrum had {len(analysis.peaks.table):,} peaks (Morris et al. 2005)."
