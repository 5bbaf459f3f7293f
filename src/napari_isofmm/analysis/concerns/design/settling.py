"""Let the images say what a doubtful column of the sheet stands for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.concerns.design.likeness import Likeness, likeness
from napari_isofmm.analysis.concerns.sheet.amounts import Amounts, pixel_amounts
from napari_isofmm.analysis.concerns.sheet.layout import indicators
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.errors import InputError
from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.fmm.design.suggestion.partitions import Column, cells
from napari_isofmm.fmm.design.suggestion.reading import restartable
from napari_isofmm.fmm.design.suggestion.structure import Structure
from napari_isofmm.gels.intensity.dige import physical_gels

_FEWEST_PAIRS = 4  # three pairs of real, unrelated samples look matched too often


@dataclass(frozen=True, eq=False)
class Evidence:
    """How alike the images are that share a value of a `column`: `within` one group, and `across` each factor."""

    column: Column
    within: Likeness
    across: dict[Column, Likeness]

    @property
    def shows_subjects(self) -> bool:
        """Whether the column names subjects. If its images are independent within a group, it is a batch at most."""
        if self._has_repeats:
            return self.within.is_clear
        return len(self.column.levels) >= _FEWEST_PAIRS and any(each.is_clear for each in self.across.values())

    @property
    def rules_out_subjects(self) -> bool:
        """Whether the column is clearly a mere numbering, or a batch."""
        is_unpaired = all(each.is_absent for each in self.across.values())
        if not self._has_repeats:
            return is_unpaired
        return self.within.is_absent and (is_unpaired or self.column.counts)

    @property
    def _has_repeats(self) -> bool:
        return not np.isnan(self.within.ratio)


def settled_design(analysis: AnalysisState, amounts: Amounts | None) -> Design:
    """Return the planned design, with the subjects that the prepared images show where the sheet leaves them open."""
    planned, structure = plan.planned_design(analysis), plan.sheet_structure(analysis)
    if structure is None or not structure.doubtful:
        return planned
    amounts = amounts or pixel_amounts(ready(analysis.prepared))
    if amounts is None:
        return planned
    settled = settle(structure, gather_evidence(amounts, structure, dige_gels(planned)))
    try:
        return planned if settled is structure else plan.design_of(analysis, settled)
    except InputError:
        return planned


def dige_gels(design: Design) -> np.ndarray:
    """Return an indicator for each DIGE gel that holds several of the images. They are alike in any case."""
    shared = [images for images in physical_gels(design.samples) if len(images) > 1]
    gels = np.zeros((len(design.x), len(shared)))
    for gel, images in enumerate(shared):
        gels[images, gel] = 1
    return gels


def gather_evidence(amounts: Amounts, structure: Structure, blocks: np.ndarray) -> list[Evidence]:
    """Measure the likeness under each doubtful column, beyond the factors and the columns of `blocks`."""
    found = []
    for column in structure.doubtful:
        fixed = structure.without(column).fixed
        known = np.hstack([indicators(cells(*fixed)), blocks])
        units, images = cells(column, *fixed), np.arange(len(column.codes))
        # A batch makes its images alike in every group, so that much is taken out.
        within = likeness(amounts, units, images, np.hstack([known, indicators(column.codes)]))
        across = {
            factor: likeness(amounts, cells(column, *(each for each in fixed if each is not factor)), units, known)
            for factor in fixed
        }
        found.append(Evidence(column, within, across))
    return found


def settle(structure: Structure, evidence: list[Evidence]) -> Structure:
    """Return the structure with the subjects that the evidence shows. Where it is weak, the sheet's reading stands."""
    own = next((each for each in evidence if each.column is structure.subject), None)
    if structure.subject is not None and structure.is_subject_certain:
        return structure if own is None else _with_restarts(structure, own, structure.restarts_in)
    # A factor stays one, because the contrast may name its levels.
    shown = [each for each in evidence if each.shows_subjects and each.column not in structure.fixed]
    if shown:
        best = max(shown, key=lambda each: np.nan_to_num(each.within.ratio))
        return _with_restarts(structure, best, restartable(structure, best.column))
    return structure.with_subject(None) if own is not None and own.rules_out_subjects else structure


def _with_restarts(structure: Structure, evidence: Evidence, if_unsure: tuple[Column, ...]) -> Structure:
    restarts = []
    for factor in restartable(structure, evidence.column):
        across = evidence.across[factor]
        if across.is_absent or (factor in if_unsure and not across.is_clear):
            restarts.append(factor)
    return structure.with_subject(evidence.column, tuple(restarts))
