"""Concerns about single gels: one has failed, wholly or in part, or could not be aligned with certainty."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.concerns.concern import Concern
from napari_isofmm.analysis.concerns.sheet import remedies
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.errors import listing
from napari_isofmm.gels.averaging import speckless_gel
from napari_isofmm.gels.cleaning.record import Flaw
from napari_isofmm.gels.filters import working_block
from napari_isofmm.gels.intensity.masking import spot_mask
from napari_isofmm.progress import Progress
from napari_isofmm.study import Study

_UNSURE = 2.0  # pixels of likely error, where spots have their usual width
# Shares of the pixels that hold protein, from which a gel deserves a concern.
_UNFOCUSED_SHARE, _SPOILT_SHARE, _UNSURE_SHARE = 0.05, 0.2, 0.33
_BLOTTED_SHARE, _BLOTTED_RATIO = 0.04, 5.0  # a gel with less stands out if it has so many times the usual share
_WHOLE_SHARE = 0.9
_MOST_PIXELS = 20_000

_IF_PARTLY_LEFT_OUT = (
    "That part was left out, and the rest of the gel was used. Look at the rest. If it is poor too, leave the gel out, "
    "or run the sample again."
)
_IF_WHOLLY_LEFT_OUT = "None of it was used. Check that it is the right scan, or run the sample again."
_IF_KEPT = "It is still in the analysis, and can hide differences. Look at it, and leave it out if it has failed."


def gel_concerns(analysis: AnalysisState, progress: Progress) -> Iterator[Concern]:
    """Name the gels of which cleaning left much out, and those whose alignment is unsure at many spots."""
    if analysis.flaws is None:
        return
    study = ready(analysis.study)
    places = np.argwhere(spot_mask(study, progress))
    places = places[:: len(places) // _MOST_PIXELS + 1]
    if not len(places):
        return
    names = np.array(ready(analysis.loaded).names)[plan.kept_images(analysis)].tolist()
    flaws = np.array([each[tuple(places.T)] for each in analysis.flaws])
    unfocused, blotted = ((flaws == flaw).mean(1) for flaw in (Flaw.UNFOCUSED, Flaw.BLEMISH))
    stands_out = blotted >= max(_BLOTTED_SHARE, _BLOTTED_RATIO * np.median(blotted))
    has_failed = stands_out | (unfocused >= _UNFOCUSED_SHARE) | (unfocused + blotted >= _SPOILT_SHARE)
    for gel in np.flatnonzero(has_failed):
        yield _failed_gel(analysis, names[gel], unfocused[gel], blotted[gel])

    if analysis.evening is None:
        return
    is_unlike = analysis.evening["failed"].to_numpy(bool) & ~has_failed
    for gel in np.flatnonzero(is_unlike):
        evidence = f"On '{names[gel]}', nearly all of the spots are unfocused, out of place or missing."
        yield Concern("gel", evidence, _IF_KEPT, (names[gel],), remedies.leave_out(analysis, (names[gel],)))
    has_failed |= is_unlike

    alignment = study.alignment
    if alignment is None or alignment.uncertainty is None:
        return
    limit = unsure_above(ready(analysis.aligned))
    # The uncertainty is known on a coarse grid of nodes.
    nodes_per_pixel = (np.array(alignment.uncertainty.shape[1:]) - 1) / np.maximum(np.array(alignment.shape) - 1, 1)
    rows, columns = np.rint((places + study.origin) * nodes_per_pixel).astype(int).T
    unsure = (alignment.uncertainty[:, rows, columns] > limit).mean(1)
    unsure[has_failed] = 0  # they have been named already
    if unsure.max() >= _UNSURE_SHARE:
        doubtful = tuple(names[gel] for gel in np.flatnonzero(unsure >= _UNSURE_SHARE))
        yield Concern(
            "alignment",
            f"The alignment of {listing(doubtful)} may be off by more than {limit:g} pixels, at up to "
            f"{unsure.max():.0%} of the spots.",
            "Look at the overlay in the Align step. Add landmarks where the spots do not meet, or leave the gel out: "
            "misplaced spots hide differences, and can pass for them.",
            doubtful,
            remedies.leave_out(analysis, doubtful),
        )


def unsure_above(aligned: Study) -> float:
    """Return the likely error of a warp, in pixels, that is large enough to matter. It grows with the spots' width."""
    return _UNSURE * working_block(speckless_gel(aligned))


def _failed_gel(analysis: AnalysisState, name: str, unfocused: float, blotted: float) -> Concern:
    fault = "are unfocused, out of place or missing"
    if blotted > unfocused:
        fault = "are far stronger or weaker than on any other gel, as under blots or in a contaminated sample"
    return Concern(
        "gel",
        f"On '{name}', {unfocused + blotted:.0%} of the spots {fault}.",
        _IF_WHOLLY_LEFT_OUT if unfocused > _WHOLE_SHARE else _IF_PARTLY_LEFT_OUT,
        (name,),
        remedies.leave_out(analysis, (name,)),
    )
