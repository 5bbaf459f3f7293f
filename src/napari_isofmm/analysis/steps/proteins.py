"""The steps "proteins" and "protein tests": each protein's amount on every gel, and its change in a contrast."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.settings import BY_PROTEIN
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.analysis.steps.step import Cost, Job, Made, Step
from napari_isofmm.gels.intensity.preprocessing import DEFAULT_NORMALISATION, preprocess
from napari_isofmm.inference.any_level import LargestDifference
from napari_isofmm.progress import Progress
from napari_isofmm.proteins.measuring import measure_proteins
from napari_isofmm.proteins.testing import ProteinModel
from napari_isofmm.study import Study

_BYTES_PER_PIXEL, _MOST_PIXELS = 300, 1_000_000  # of the bells' matrices; finer scans are measured in blocks


class MeasureProteins(Step):
    name = "proteins"
    needs = ("prepare",)
    settings = ("count",)
    outputs = ("proteins",)
    is_quick = True

    def cost(self, analysis: AnalysisState, job: Job) -> Cost:
        is_measured = job.is_gel and analysis.settings.count == BY_PROTEIN
        # The fit's memory is free again by then, and is the larger.
        return Cost(
            memory=_BYTES_PER_PIXEL * min(job.pixels, _MOST_PIXELS) if is_measured and "model" not in job.steps else 0
        )

    def work(self, analysis: AnalysisState, progress: Progress) -> Made:
        if analysis.settings.count != BY_PROTEIN or not _has_prepared_scans(analysis):
            return Made({})
        standards = plan.dige_plan(analysis)[1]
        scans = ready(analysis.prepared) if standards is None else _every_dye(analysis, progress)
        proteins = measure_proteins(scans, normalise=_assumes_most_are_steady(scans), progress=progress)
        if proteins is None:
            note = "The gels show too few spots to count proteins, so the false discovery rate counts pixels."
            return Made({}, [note])
        if standards is not None:
            amounts, offsets, rows = proteins.amounts, proteins.offsets, plan.fitted_rows(analysis)
            if ready(analysis.prepared).preprocessing.get("ratios"):
                amounts, offsets = amounts - amounts[standards], offsets - offsets[:, standards]
            proteins = replace(proteins, amounts=amounts[rows], offsets=offsets[:, rows])
        return Made({"proteins": proteins})

    def describe(self, analysis: AnalysisState) -> Iterator[str]:
        if analysis.proteins is not None:
            yield (
                f"Without regard to the groups, {len(analysis.proteins):,} proteins were found as the Gaussian spots "
                "and shoulders of the mean gel. Their amounts on each gel were fitted jointly with a smooth background."
            )


class ProteinTesting(Step):
    name = "protein tests"
    needs = ("proteins", "contrast")
    outputs = ("protein_tests",)
    is_quick = True
    is_per_contrast = True

    def work(self, analysis: AnalysisState, progress: Progress) -> Made:
        if analysis.proteins is None:
            return Made({})
        contrast, recentre = ready(analysis.contrast), _assumes_most_are_steady(ready(analysis.prepared))
        model = ProteinModel(analysis.proteins, ready(analysis.model).design, recentre=recentre)
        if isinstance(contrast.summary, LargestDifference):
            return Made({"protein_tests": model.test_any(contrast.summary.question)})
        return Made({"protein_tests": model.test(contrast.comparison)})

    def describe(self, analysis: AnalysisState) -> Iterator[str]:
        if analysis.protein_tests is not None:
            yield (
                "The same mixed model was fitted to each protein's log2 amounts, with moderated variances (Smyth "
                "2004). "
                "A prior fitted to all the proteins gave each one's probability of having changed, and its fold change "
                "and 95% interval (Stephens 2017)."
            )


def _has_prepared_scans(analysis: AnalysisState) -> bool:
    """Whether these are gels whose linear intensities can be recovered. Ratios and a user's own log2 cannot."""
    prepared = ready(analysis.prepared)
    if plan.raw_kind(analysis) == "gel":
        return True
    return prepared.kind == "gel" and "offset" in prepared.preprocessing and not prepared.preprocessing.get("ratios")


def _assumes_most_are_steady(prepared: Study) -> bool:
    return prepared.preprocessing.get("normalisation") == DEFAULT_NORMALISATION


def _every_dye(analysis: AnalysisState, progress: Progress) -> Study:
    """Prepare the DIGE scans again as they were, but with their standards, and not as ratios."""
    done = ready(analysis.prepared).preprocessing
    options = {name: done[name] for name in ("background", "normalisation", "window", "offset")}
    study = ready(analysis.study)
    trim_edges = not study.is_cleaned and analysis.settings.gel_options.get("trim_edges", True)
    return preprocess(study, **options, trim_edges=trim_edges, progress=progress)
