"""The analyses besides the main one. Each takes an `Analysis` as far as it needs, for its model, contrast and FDR."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.concerns.design.settling import settled_design
from napari_isofmm.analysis.concerns.sheet.amounts import spot_amounts
from napari_isofmm.analysis.pipeline import advance
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.errors import InputError, listing
from napari_isofmm.fmm.design import columns
from napari_isofmm.fmm.design.matrices import Design, build_design
from napari_isofmm.fmm.design.suggestion.by_name import formula_by_name
from napari_isofmm.fmm.design.suggestion.reading import likely_group, suggest_formula
from napari_isofmm.inference.classification.cross_validation import Validation, cross_validate
from napari_isofmm.inference.fitting import fit
from napari_isofmm.pixelwise.dpls import Dpls, dpls
from napari_isofmm.pixelwise.sam import Sam, sam
from napari_isofmm.progress import Progress
from napari_isofmm.spectra.peaks import Peaks, peaks
from napari_isofmm.spots.comparison import SpotTests
from napari_isofmm.study import Study


@dataclass(frozen=True, eq=False)
class Classification:
    """How well the known images are told apart, and the probabilities of those whose level was left empty."""

    validation: Validation
    unknown: pd.DataFrame


def run_spot_tests(analysis: Analysis, progress: Progress) -> tuple[Analysis, SpotTests]:
    """Finish the main job, of which the spot tests are a part."""
    analysis = advance(analysis, "load", progress=progress)
    if plan.raw_kind(analysis) != "gel":
        raise InputError("Spot tests need scans of 2-D gels. For spectra, test the peaks.")
    _only_contrast(analysis, plan.planned_design(analysis))
    analysis = advance(analysis, progress=progress)
    if analysis.spot_tests is None:
        raise InputError(" ".join(analysis.notes_of("spot tests")) or "No spots were found on these gels.")
    return analysis, analysis.spot_tests


def run_sam(analysis: Analysis, progress: Progress, **options: Any) -> tuple[Analysis, Sam]:
    """Run `sam` on the prepared images."""
    analysis, question = _prepared_question(analysis, progress)
    return analysis, sam(*question, fdr=analysis.settings.fdr, **options, progress=progress)


def run_dpls(analysis: Analysis, progress: Progress, **options: Any) -> tuple[Analysis, Dpls]:
    """Run `dpls` on the prepared images."""
    analysis, question = _prepared_question(analysis, progress)
    return analysis, dpls(*question, fdr=analysis.settings.fdr, **options, progress=progress)


def run_peaks(analysis: Analysis, progress: Progress, **options: Any) -> tuple[Analysis, Peaks]:
    """Test the chosen contrast at every peak, and then the model's other effects, such as blocks."""
    analysis = advance(analysis, "load", progress=progress)
    if len(ready(analysis.loaded).shape) != 1:
        raise InputError("Peaks are found in spectra or other curves. For gels, test the spots.")
    _only_contrast(analysis, plan.planned_design(analysis))
    analysis = advance(analysis, "contrast", progress=progress)
    model, contrast = ready(analysis.model), ready(analysis.contrast)
    chosen = contrast.comparison.weights
    others = [
        text
        for text in model.design.suggested_contrasts()
        if not any(np.allclose(model.design.contrast(text).weights, sign * chosen) for sign in (1, -1))
    ]
    return analysis, peaks(model, [contrast, *others], fdr=analysis.settings.fdr, **options, progress=progress)


def run_classification(
    analysis: Analysis,
    progress: Progress,
    *,
    factor: str | None = None,
    levels: Sequence[int] | None = None,
    **options: Any,
) -> tuple[Analysis, Classification]:
    """Cross-validate on the images whose `factor` is known, and classify those whose cell is empty."""
    analysis = advance(analysis, "load", progress=progress)
    samples = plan.planned_samples(analysis).rename(columns=str)
    factor = likely_group(samples) if factor is None else columns.find_column(samples, factor)
    if factor is None:
        raise InputError("The sample sheet has no column that divides the images into groups. Add one called 'group'.")
    known = (samples[factor].notna() & (samples[factor].map(columns.label_of) != "")).to_numpy()
    if not known.any():
        raise InputError(f"The column '{factor}' is empty. Fill it in for the images to learn from.")
    suggest = suggest_formula if analysis.settings.infer_design else formula_by_name
    formula = analysis.settings.model or suggest(samples[known])
    build_design(formula, samples[known])  # refuse a mistake before the slow steps
    analysis = advance(analysis, "prepare", progress=progress)
    prepared = ready(analysis.prepared)
    training = prepared if known.all() else prepared.select(known)
    validation = cross_validate(training, formula, factor, levels=levels, **options, progress=progress)
    unknown = pd.DataFrame()
    if not known.all():
        model = fit(training, formula, progress=progress)
        found = model.classify(prepared.select(~known), factor, levels=levels, progress=progress)
        unknown = probability_table(np.array(prepared.names)[~known], found)
    return analysis, Classification(validation, unknown)


def probability_table(names: Sequence[str] | np.ndarray, probabilities: pd.DataFrame) -> pd.DataFrame:
    """Return a row per image: its name, its likeliest level, and the probability of each."""
    table = pd.DataFrame({"name": names, "predicted": probabilities.idxmax(axis=1).to_numpy()})
    return table.join(probabilities.reset_index(drop=True).rename(columns=lambda level: f"P({level})"))


def _only_contrast(analysis: AnalysisState, design: Design) -> str | tuple[float, ...]:
    contrasts = plan.planned_contrasts(analysis, design)
    if len(contrasts) > 1:
        raise InputError(f"This analysis takes one contrast at a time. Choose one of {listing(contrasts)}.")
    return contrasts[0]


def _prepared_question(analysis: Analysis, progress: Progress) -> tuple[Analysis, tuple[Study, Design, Any]]:
    analysis = advance(analysis, "load", progress=progress)
    design = plan.planned_design(analysis)
    comparison = design.contrast(_only_contrast(analysis, design))  # refused before the slow steps
    analysis = advance(analysis, "prepare", progress=progress)
    if (structure := plan.sheet_structure(analysis)) is not None and structure.doubtful:
        design = settled_design(analysis, spot_amounts(ready(analysis.prepared), ready(analysis.study), progress))
    return analysis, (ready(analysis.prepared), design, comparison)
