"""Say where the model may count as independent what is not, and ask what only the study's owner can know."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.concerns.concern import Concern
from napari_isofmm.analysis.concerns.design.settling import dige_gels, gather_evidence
from napari_isofmm.analysis.concerns.sheet import remedies
from napari_isofmm.analysis.concerns.sheet.amounts import Amounts
from napari_isofmm.analysis.concerns.sheet.repeats import BroadDifference, Repeats, broad_difference
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.errors import listing
from napari_isofmm.fmm.design.formula import parse_formula
from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.fmm.design.suggestion.choices import choices_text, open_questions
from napari_isofmm.fmm.design.suggestion.hints import Hint
from napari_isofmm.fmm.design.suggestion.partitions import Column
from napari_isofmm.fmm.design.suggestion.reading import lacks_replicates, names_individuals, read_structure
from napari_isofmm.fmm.design.suggestion.structure import Structure

_SUSPICIOUS_RATIO = 1.35  # times chance: enough, beside a column that looks like the name of one sample in each group
_MOST_REPEATS = 6  # nobody runs more gels of one sample
_MOST_SETS_NAMED = 6

_NEEDS_REPLICATES = (
    "Repeated gels of one animal or pool cannot show that groups differ, since any two individuals do. "
    "Each group needs at least two biological replicates."
)


def design_concerns(analysis: AnalysisState, asked: Design, amounts: Amounts | None) -> Iterator[Concern]:
    """Find groups that are one sample each, and columns whose meaning neither the sheet nor the images settle."""
    structure = read_structure(asked.samples)
    if structure is None or structure.factors[0].name not in asked.factors:
        return
    is_each_image_a_subject = asked.subject_column is None
    if is_each_image_a_subject and (reason := lacks_replicates(structure)):
        yield Concern("design", f"There is no replication: {reason}.", _NEEDS_REPLICATES)
        return
    if is_each_image_a_subject and not names_individuals(structure.roles):
        yield from _one_sample_concerns(analysis, asked, structure, amounts)
    if amounts is not None and plan.sheet_structure(analysis) is not None:
        yield from _open_concerns(analysis, asked, structure, amounts)


def repeats_concern(analysis: AnalysisState, repeats: list[Repeats]) -> Concern:
    """Describe sets of images that look like repeats of one sample, which the model counts as independent."""
    sets = [remedies.names_of(analysis, each.images) for each in repeats]
    named = "; ".join(listing(names) for names in sets[:_MOST_SETS_NAMED])
    more = f"; and {len(sets) - _MOST_SETS_NAMED} more sets" if len(sets) > _MOST_SETS_NAMED else ""
    ratio = np.median([each.ratio for each in repeats])
    return Concern(
        "design",
        f"These images look like repeats of one sample, but count as independent: {named}{more}. The variance within "
        f"such a set is {ratio:.0%} of that between others of its group.",
        "Check the lab's records. If they share an animal, a pool or an extract, say so in a column of the sheet and "
        "in the model, as in '+ (1 | animal)'. Counted as independent, repeats give false findings.",
        tuple(name for names in sets for name in names),
        remedies.join_repeats(analysis, [each.images for each in repeats]),
    )


def _one_sample_concerns(
    analysis: AnalysisState, asked: Design, structure: Structure, amounts: Amounts | None
) -> Iterator[Concern]:
    group = structure.factors[0]
    alias = next((each for each in structure.roles if _may_name_samples(each, structure)), None)
    difference = BroadDifference() if amounts is None else broad_difference(amounts, asked, group.name)
    evidence = []
    is_ruled_out = difference.ratio < _SUSPICIOUS_RATIO
    if alias is not None and not is_ruled_out:
        evidence.append(f"Each '{group.name}' has one '{alias.name}' ({listing(alias.levels)}), which may be a sample.")
    is_small = np.bincount(group.codes).max() <= _MOST_REPEATS
    if difference.is_clear and is_small:
        evidence.append(
            f"The groups differ at nearly all spots, by {difference.ratio:.1f} times what chance gives. Two "
            "individuals do that, or two runs; a treatment seldom does."
        )
    if evidence:
        advice = (
            f"Are the images of each group repeats of one sample? {_NEEDS_REPLICATES} If every image is of another "
            "animal, say so in a column called 'animal' or 'subject', which names each."
        )
        yield Concern("design", " ".join(evidence), advice, remedies=remedies.name_subjects(analysis))


def _may_name_samples(column: Column, structure: Structure) -> bool:
    """Whether a column has one value for each group, and those look like the names of samples: m1 and m2."""
    are_names = column.counts or all(any(map(str.isdigit, level)) for level in column.levels)
    is_unexplained = column.hint is Hint.NONE and column not in structure.fixed and column.is_complete
    return is_unexplained and are_names and column.coincides_with(*structure.factors)


def _open_concerns(analysis: AnalysisState, asked: Design, structure: Structure, amounts: Amounts) -> Iterator[Concern]:
    fitted = ready(analysis.model).design
    used = parse_formula(fitted.formula, fitted.samples.columns).columns
    questions = {question.column: question for question in reversed(list(open_questions(structure)))}
    for evidence in gather_evidence(amounts, structure, dige_gels(asked)):
        column = evidence.column
        if column in structure.fixed and evidence.within.is_clear:
            seen = (
                f"'{column.name}' was taken as a factor, but within a group its images are alike at most spots, as "
                "repeats of one subject are. If that is what they are, the findings may be false."
            )
        elif column.name not in used and evidence.within.is_at_few_spots:
            seen = (
                f"'{column.name}' is not in the model, but within a group its images are alike at some spots, as "
                "under a second treatment."
            )
        else:
            continue
        models = plan.answer_models(analysis, questions[column])
        advice = f"{questions[column].text} Give the model that says so. {choices_text(models)}"
        yield Concern("design", seen, advice, remedies=remedies.choose_model(analysis, models))
