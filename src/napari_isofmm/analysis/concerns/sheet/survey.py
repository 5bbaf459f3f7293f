"""Run the searches in an order in which no trouble passes for another."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_isofmm.analysis.concerns.sheet.amounts import Amounts
from napari_isofmm.analysis.concerns.sheet.labels import Suspect, find_suspects
from napari_isofmm.analysis.concerns.sheet.layout import Layout, layout_of
from napari_isofmm.analysis.concerns.sheet.named_batches import Batch, strongest_batch
from napari_isofmm.analysis.concerns.sheet.odd_samples import OddSample, find_odd_samples
from napari_isofmm.analysis.concerns.sheet.repeats import Repeats, find_repeats
from napari_isofmm.analysis.concerns.sheet.terms import is_confounded, unused_terms
from napari_isofmm.analysis.concerns.sheet.unnamed_batch import Split, find_split
from napari_isofmm.fmm.design.matrices import Design


@dataclass(frozen=True, eq=False)
class Survey:
    """Everything in which the samples disagree with the sheet, and the `layout` that remains."""

    batches: list[Batch]
    suspects: list[Suspect]
    odd_samples: list[OddSample]
    repeats: list[Repeats]
    split: Split | None
    layout: Layout


def survey(amounts: Amounts, design: Design, factor: str | None) -> Survey:
    """Compare the samples with `design`. `factor` is the column whose labels are checked."""
    batches, layout = find_batches(amounts, design)
    suspects = [] if factor is None else find_suspects(amounts, layout, design, factor)
    layout = layout.without([suspect.image for suspect in suspects])
    odd_samples = find_odd_samples(amounts, layout)
    for sample in odd_samples:
        layout = layout.without(sample.images)
    repeats = find_repeats(amounts, layout, design)
    split = None if repeats else find_split(amounts, layout)
    return Survey(batches, suspects, odd_samples, repeats, split, layout)


def find_batches(amounts: Amounts, design: Design) -> tuple[list[Batch], Layout]:
    """Return the columns that matter and are not in `design`, each beyond those before it, and the layout with them."""
    layout, terms, batches = layout_of(design), unused_terms(design), []
    # Repeats of one animal come first: counted as independent, they would make any column look significant.
    subjects = [term for term in terms if term.is_subject and design.subject_column is None]
    batch = strongest_batch(amounts, layout, subjects)
    if batch is not None:
        layout = layout.with_subjects(np.argmax(batch.term.values, axis=1), design)
        batches.append(batch)
        terms.remove(batch.term)
    while batch := strongest_batch(amounts, layout, terms):
        # Cages within groups would take the groups' difference with them; they are units, like animals.
        if is_confounded(design, batch.term) and batch.term.as_subject and design.subject_column is None:
            layout = layout.with_subjects(np.argmax(batch.term.values, axis=1), design)
        else:
            layout = layout.with_blocks(batch.term.values)
        batches.append(batch)
        terms.remove(batch.term)
    return batches, layout
