"""Catch subject numbers that restart in each group.

"Animal 1" of the controls and "animal 1" of the treated may be one animal or two. The sheet cannot say, and taking two
for one counts repeated gels as independent. The images can: those of one animal resemble each other.
"""

from __future__ import annotations

import numpy as np

from napari_isofmm.errors import InputError
from napari_isofmm.fmm.design import columns
from napari_isofmm.fmm.design.formula import parse_formula, quote
from napari_isofmm.fmm.design.levels import are_before_and_after
from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.inference.blockwise import gather
from napari_isofmm.stacks import Stack

_BRIGHTEST_SHARE = 0.15
_FEWEST_PIXELS, _MOST_PIXELS = 500, 4000
_CLEAR = 4.0  # standard errors
_LEAST_SHARED = 0.25  # of the likeness of a subject's repeats, that its images in two groups must have
_ROUNDING = 1e-9


def check_pairing(images: Stack, mask: np.ndarray, design: Design) -> list[str]:
    """Refuse subjects that span groups when the images speak against it; otherwise return a note that they do."""
    is_dige = "dye" in map(str.casefold, design.samples.columns) and str(design.subject_column).casefold() == "gel"
    if not design.formula or is_dige:  # the channels of a DIGE gel span groups by design
        return []
    groupings = {term.grouping for term in parse_formula(design.formula, design.samples.columns).random}
    if groupings != {(design.subject_column,)}:
        return []
    subject = str(design.subject_column)
    same_subject = design.subjects[:, None] == design.subjects
    notes, likeness = [], None
    for factor in design.factors:
        levels = columns.labels(design.samples, factor)
        same_level = levels[:, None] == levels
        if not (same_subject & ~same_level).any():
            continue
        likeness = _likeness(images, mask, design) if likeness is None else likeness
        first, second = np.argwhere(same_subject & ~same_level)[0]
        example = (
            f"'{subject}' is '{columns.labels(design.samples, subject)[first]}' both in "
            f"{columns.describe_row(design.samples, first)}, of '{levels[first]}', and in "
            f"{columns.describe_row(design.samples, second)}, of '{levels[second]}'"
        )
        nested = f"(1 | {quote(factor)}:{quote(subject)})"
        suspect = columns.numbers_restart(design.samples, subject, factor)
        if _look_unrelated(likeness, same_subject, same_level, suspect):
            raise InputError(
                f"{example}, but those images look unrelated. Correct any typing slip. If the numbering restarts in "
                f"each group, say so under Model > Subject in the workbench, or write '{nested}' in the model. If it "
                f"really is the same one, write '(1 | {quote(subject)}) + {nested}'."
            )
        if not are_before_and_after(design.levels[factor]):  # then it goes without saying
            notes.append(f"{example}. It was taken as the same one, measured in both; if not, write '{nested}'.")
        cells = columns.joint_labels(design.samples, (subject, *design.factors))
        if len(set(cells)) < len(cells):
            notes.append(
                f"Each '{subject}' has repeated images at one '{factor}', which the model counts as independent "
                f"evidence. That gives false discoveries if they are gels of one sample: add '+ {nested}'."
            )
    return notes


def bright_pixels(images: Stack, mask: np.ndarray) -> np.ndarray:
    """Return the flat positions of an even sample of the brightest pixels inside `mask` that all images have."""
    total = np.zeros(mask.shape)
    for index in range(len(images)):
        total += images[index]
    pixels = np.flatnonzero(mask & np.isfinite(total))
    count = max(int(_BRIGHTEST_SHARE * len(pixels)), _FEWEST_PIXELS)
    brightest = pixels[np.argsort(total.ravel()[pixels])[-count:]]
    return brightest[:: 1 + count // _MOST_PIXELS]


def _likeness(images: Stack, mask: np.ndarray, design: Design) -> np.ndarray:
    """Return the mean product of every two images' standardised residuals, over the brightest pixels."""
    values = gather(images, bright_pixels(images, mask)).astype(float)
    residuals = values - design.x @ np.linalg.lstsq(design.x, values, rcond=None)[0]
    least_spread = _ROUNDING * np.abs(values).max() + np.finfo(float).tiny
    residuals /= np.maximum(residuals.std(axis=0), least_spread)
    return residuals @ residuals.T / residuals.shape[1]


def _look_unrelated(likeness: np.ndarray, same_subject: np.ndarray, same_level: np.ndarray, suspect: bool) -> bool:
    """Whether a subject's images in two groups are no more alike than strangers. A `suspect` must prove more."""
    pairs = np.triu(np.ones_like(same_subject), 1)
    across, repeats = likeness[pairs & same_subject & ~same_level], likeness[pairs & same_subject & same_level]
    strangers, group_mates = likeness[pairs & ~same_subject & ~same_level], likeness[pairs & ~same_subject & same_level]
    if not len(strangers):
        return False
    # Pairs of images from the same two cells move together, so the cells are counted.
    cells = len(np.unique(same_subject & same_level, axis=0))
    error = strangers.std() * np.sqrt(2 / cells)
    shared = across.mean() - strangers.mean()
    if suspect and shared < _CLEAR * error:
        return True
    if not len(repeats) or not len(group_mates):
        return False
    repeated = repeats.mean() - group_mates.mean()
    error_of_gap = error * np.sqrt(1 + cells / (2 * len(repeats)))
    return bool(shared < _LEAST_SHARED * repeated and repeated - shared > _CLEAR * error_of_gap)
