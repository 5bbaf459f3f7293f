"""Say where the samples disagree with their sheet, in a biologist's words."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.concerns.concern import Concern
from napari_isofmm.analysis.concerns.design.finder import design_concerns, repeats_concern
from napari_isofmm.analysis.concerns.sheet import remedies
from napari_isofmm.analysis.concerns.sheet.amounts import spot_amounts
from napari_isofmm.analysis.concerns.sheet.labels import Suspect
from napari_isofmm.analysis.concerns.sheet.named_batches import Batch
from napari_isofmm.analysis.concerns.sheet.odd_samples import OddSample
from napari_isofmm.analysis.concerns.sheet.survey import survey
from napari_isofmm.analysis.concerns.sheet.terms import Term, coincides, is_confounded, obstacle, unused_terms
from napari_isofmm.analysis.concerns.sheet.unnamed_batch import Split
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.errors import listing
from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.fmm.design.suggestion.reading import likely_group
from napari_isofmm.progress import Progress


def sheet_concerns(analysis: AnalysisState, progress: Progress) -> Iterator[Concern]:
    """Find uncounted repeats, labels that look wrong, batches, and samples that are unlike any other."""
    amounts = analysis.amounts
    if analysis.asked is None:  # it was saved in format 1, without them
        amounts = spot_amounts(ready(analysis.prepared), ready(analysis.study), progress)
    asked = plan.asked_design(analysis)
    yield from design_concerns(analysis, asked, amounts)
    if amounts is None:
        return
    factor = _compared_factor(analysis, asked)
    found = survey(amounts, asked, factor)
    if found.repeats:
        yield repeats_concern(analysis, found.repeats)
    if factor is not None and found.suspects:
        yield _label_concern(analysis, asked, factor, found.suspects)
    for sample in found.odd_samples:
        yield _odd_sample_concern(analysis, sample, amounts.spots)
    for term in unused_terms(asked):
        if factor is not None and term.names_handling and coincides(asked, term, factor):
            yield _coinciding_concern(term, factor)
    for batch in found.batches:
        yield _batch_concern(analysis, batch)
    if found.split is not None:
        yield _split_concern(analysis, found.split)


def _compared_factor(analysis: AnalysisState, asked: Design) -> str | None:
    candidates = (ready(analysis.contrast).comparison.factor, likely_group(asked.samples), *asked.factors)
    return next((name for name in candidates if name in asked.factors), None)


def _label_concern(analysis: AnalysisState, asked: Design, factor: str, suspects: list[Suspect]) -> Concern:
    names = remedies.names_of(analysis, [suspect.image for suspect in suspects])
    names_by_slip: dict[tuple[str, str], list[str]] = {}
    for name, suspect in zip(names, suspects, strict=True):
        names_by_slip.setdefault((suspect.label, suspect.resembles[0]), []).append(name)
    opening = "Labels look swapped." if remedies.are_exchanged(suspects) else "A label may be wrong."
    slips = [
        f"{listing(some)}, labelled '{label}', {'looks' if len(some) == 1 else 'look'} like '{other}'."
        for (label, other), some in names_by_slip.items()
    ]
    return Concern(
        "label",
        " ".join([opening, *slips, "The other samples of these groups all look like their own."]),
        "Check the lab's records, and change a label only if they confirm the slip: a sample may simply not have "
        "responded. Relabelling or dropping samples for their looks alone makes the groups seem more different than "
        "they are, so report it if you do.",
        names,
        remedies.relabel(analysis, asked, factor, suspects) + remedies.leave_out(analysis, names),
    )


def _odd_sample_concern(analysis: AnalysisState, sample: OddSample, spots: int) -> Concern:
    names = remedies.names_of(analysis, sample.images)
    noun = "peaks" if ready(analysis.prepared).kind == "spectrum" else "spots"
    return Concern(
        "gel",
        f"The sample in {listing(names)} is far from the rest of its group at {sample.far} of {spots} {noun}, where "
        f"a typical sample is at {sample.usual}.",
        "It may be contaminated, as with blood, or degraded, or may have run badly. Look at it, and leave it out if "
        "you find a fault: one such sample can hide real differences.",
        names,
        remedies.leave_out(analysis, names),
    )


def _coinciding_concern(term: Term, factor: str) -> Concern:
    return Concern(
        "batch",
        f"Each '{factor}' has a '{term.column}' of its own.",
        f"No analysis can tell their effects apart, so any difference may come from the '{term.column}'. Confirm the "
        f"findings on samples of all groups that share one '{term.column}'.",
    )


def _batch_concern(analysis: AnalysisState, batch: Batch) -> Concern:
    fitted, term = ready(analysis.model).design, batch.term
    evidence = f"The column '{term.column}' explains {batch.share:.0%} of the variation that the model left over."
    if term.column in (*fitted.factors, *fitted.covariates):
        advice = (
            f"It was allowed for: the model fitted is '{fitted.formula}'. Keep it there, and go on spreading the "
            f"groups evenly over '{term.column}'."
        )
        return Concern("batch", evidence, advice, remedies=remedies.keep_model(analysis))
    if term.as_subject is not None and (term.is_subject or is_confounded(fitted, term)):
        text = term.as_subject
        advice = (
            f"Samples that share a value of '{term.column}' are alike, but the model counts them as independent, "
            f"which can give false findings or hide true ones. Add '{text}' to the model."
        )
    elif reason := obstacle(fitted, term, analysis.settings):
        text = term.text
        advice = (
            f"It was not allowed for, because {reason}. Add it to the model if it was settled before the treatment, "
            "or comes from the lab's handling, and trust the findings that remain."
        )
    else:
        text = term.text
        advice = "Add it to the model: left out, it hides real differences, and can pass for one."
    return Concern(
        "batch", evidence, advice, remedies=remedies.add_to_model(analysis, f"Allow for {term.column}", text)
    )


def _split_concern(analysis: AnalysisState, split: Split) -> Concern:
    smaller = split.in_second if split.in_second.mean() <= 0.5 else ~split.in_second
    names = remedies.names_of(analysis, np.flatnonzero(smaller))
    return Concern(
        "batch",
        f"The samples fall into two sets that the model does not account for: {listing(names)}, and the rest. "
        f"The sets explain {split.share:.0%} of the variation that the model left over.",
        "Look in the lab's records for what they share, such as a day, a tank, a lot of strips or their sex, and add "
        "that to the sheet and the model. Left out, it hides real differences, and can pass for one. Check the "
        "labels too: in a small study, a swap looks the same.",
        names,
        remedies.add_sets(analysis, split.in_second),
    )
