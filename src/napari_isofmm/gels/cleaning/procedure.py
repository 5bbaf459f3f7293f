"""Clean the gels of a study and even them out, stage by stage."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import ndimage

from napari_isofmm.blocks import run_blocks
from napari_isofmm.gels.averaging import masked_gel
from napari_isofmm.gels.bells.finding import find_bells
from napari_isofmm.gels.bells.fitting import usual_widths
from napari_isofmm.gels.cleaning.blemishes import leave_out_blemishes
from napari_isofmm.gels.cleaning.equalisation import even_out, limit_residuals
from napari_isofmm.gels.cleaning.record import Flaw, Runs, flaw_image, from_runs, has_flaw
from napari_isofmm.gels.cleaning.specks import fill_specks
from napari_isofmm.gels.cleaning.streaks import subtract_streaks
from napari_isofmm.gels.cleaning.summary import cleaning_notes, flaw_shares, summarise
from napari_isofmm.gels.cleaning.unfocused import leave_out_unfocused
from napari_isofmm.gels.cleaning.working_copy import WorkingCopy
from napari_isofmm.gels.filters import replaced
from napari_isofmm.gels.intensity.dige import is_dige, physical_gels
from napari_isofmm.gels.outline.clear_patches import off_gel
from napari_isofmm.gels.outline.not_gel import not_gel
from napari_isofmm.gels.quality import STRAY_PIXELS, at_ceiling
from napari_isofmm.gels.requirements import require_linear
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import Stack, new_stack
from napari_isofmm.study import Study, require_one_frame

_FEWEST_GELS, _FEWEST_SPOTS = 4, 30
_NARROWEST_SPOTS = 1.0  # pixels: anything narrower cannot be told from a speck
_RIM_SHARE = 0.33  # of the gels
_PLATEAU_SHARE = 0.9999  # of a gel's highest value
_EDGES_LABEL = "Finding the edges of the gels"

PixelsOf = Callable[[int], np.ndarray]


@dataclass(frozen=True, eq=False)
class Cleaned:
    """A cleaned study, and what was done to it.

    Attributes
    ----------
    study
        Linear gels in the units of their scans, NaN where they were left out. Evened gels have a flat background.
    flaws
        For each gel, the `Flaw` at each pixel, or 0.
    evening
        A row for each gel, of how it differed from the others before it was evened out; None if it was not.
        `spot_height` and `spot_width` are standard deviations in pixels, `brightness` is relative to the median gel,
        `response` is the power of the amount that its signal followed, `fading` is its best part over its worst,
        `clipped` is a share of the spots, and `failed` says that nearly all of it is unfocused.
    """

    study: Study
    flaws: Stack
    evening: pd.DataFrame | None = None


def clean(
    study: Study,
    *,
    painted: Mapping[str, Runs] | None = None,
    restored: Mapping[str, Runs] | None = None,
    trim_edges: bool = True,
    progress: Progress | None = None,
) -> Cleaned:
    """Take the dirt out of aligned gels, and make their intensities comparable.

    Dirt is what one gel has and the others lack. Specks are filled in and a gel's own streaks are subtracted. Wedges,
    edges, blots and unfocused parts are left out. Then a Gaussian bell is fitted to every spot on every gel, and put
    back with the gel's response, focus and fading undone; these are estimated from many spots at once. The sheet only
    tells the sizes of the groups: what a whole group could share is kept.

    Parameters
    ----------
    study
        Aligned gels with linear intensities, signal high.
    painted, restored
        By a gel's name, runs of ``(row, first column, column after the last)`` in the frame before any crop: pixels
        to leave out, and pixels that are not to be taken for dirt.
    trim_edges
        Leave out what is not gel, such as a wedge, the edge of a film or the scanner's bed.
    progress
        Receives reports, and can cancel.

    Returns
    -------
    Cleaned
        Give its `study` to `preprocess`, with ``trim_edges=False``. With fewer than 4 gels or 30 spots, only what is
        not gel is left out, and a note says so.

    Raises
    ------
    InputError
        If the study does not hold linear 2-D gels in one frame, or an edit names a gel that it lacks.

    Examples
    --------
    >>> import napari_isofmm as iso
    >>> study = iso.simulate_study(shape=(160, 192), animals=1).study
    >>> study.images[0, 60:62, 80:82] = study.images.max() / 2  # a speck
    >>> cleaned = iso.clean(study)
    >>> int(cleaned.flaws[0, 60, 80])  # the number of a speck
    2
    """
    require_linear(study, "Cleaning")
    require_one_frame(study)
    painted_of, restored_of = _pixels_by_gel(study, painted), _pixels_by_gel(study, restored)
    cleaned = _first_pass(study, painted_of, restored_of, not_gel if trim_edges else None, progress)
    _spread_not_gel(cleaned, restored_of, progress)
    copy = WorkingCopy(cleaned.study, cleaned.flaws, restored_of, progress)
    signals = copy.signals
    (template,) = signals.quantiles(signals.images, [0.5], "Finding the study's spots")
    bells = find_bells(template, signals.noise)
    if len(bells) < _FEWEST_SPOTS or usual_widths(bells).min() < _NARROWEST_SPOTS:
        plain = _first_pass(study, painted_of, restored_of, off_gel if trim_edges else None, progress)
        if not flaw_shares(plain.flaws)[:, [Flaw.NOT_GEL, Flaw.PAINTED]].any():
            plain = replace(plain, study=study)  # an equal copy would be stored twice
        return _with_notes(plain, "The images show too few spots like a gel's to be cleaned and evened out.")
    if len(physical_gels(study.samples)) < _FEWEST_GELS:
        return _with_notes(
            cleaned, f"With fewer than {_FEWEST_GELS} gels, dirt on the gel cannot be told from protein."
        )

    widths = usual_widths(bells)
    has_failed = leave_out_unfocused(signals, template, widths)
    fill_specks(signals)
    if is_dige(study.samples):  # the dyes of a gel share its streaks, focus and fading, which cancel between them
        leave_out_blemishes(signals, widths)
    else:
        evened = even_out(signals, bells, subtract_streaks(signals, bells))
        own_spots = leave_out_blemishes(signals, widths)
        limit_residuals(signals, evened, own_spots)
        copy.flatten_backgrounds()
        table = summarise(study.names, signals, evened, copy.size)
        cleaned = replace(cleaned, evening=table.assign(failed=has_failed))
    copy.write_back()
    return _with_notes(cleaned)


def leave_out_painted(study: Study, painted: Mapping[str, Runs], progress: Progress | None = None) -> Cleaned:
    """Leave out what the user painted, and nothing else."""
    return _first_pass(study, _pixels_by_gel(study, painted), _pixels_by_gel(study, None), None, progress)


def _pixels_by_gel(study: Study, runs: Mapping[str, Runs] | None) -> PixelsOf:
    by_position = {study.index_of(name): each for name, each in (runs or {}).items()}
    return lambda gel: from_runs(by_position.get(gel, ()), study.shape, study.origin)


def _first_pass(
    study: Study,
    painted: PixelsOf,
    restored: PixelsOf,
    find_not_gel: Callable[[np.ndarray], np.ndarray | None] | None,
    progress: Progress | None,
) -> Cleaned:
    """Copy the gels, and deal with what each shows by itself."""
    images, flaws = new_stack(len(study), study.shape), new_stack(len(study), study.shape, np.uint8)

    def copy(index: int) -> None:
        gel = masked_gel(study, index)
        found = flaw_image(_clipped(gel), Flaw.CLIPPED)
        if find_not_gel is not None and (outside := find_not_gel(gel)) is not None:
            found[outside & ~restored(index)] = Flaw.NOT_GEL
        found[painted(index)] = Flaw.PAINTED
        is_left_out = has_flaw(found, Flaw.NOT_GEL) | has_flaw(found, Flaw.PAINTED)
        images[index], flaws[index] = replaced(gel, is_left_out, np.nan), found

    run_blocks(copy, range(len(study)), _EDGES_LABEL, progress)
    return Cleaned(replace(study, images=images, is_cleaned=True), flaws)


def _spread_not_gel(cleaned: Cleaned, restored: PixelsOf, progress: Progress | None) -> None:
    """Where many scans show no gel, leave the others out too: their rim is there, though it was not seen."""
    images, flaws = cleaned.study.images, cleaned.flaws
    dyes = max(map(len, physical_gels(cleaned.study.samples)))
    scans_without_gel = _count_by_pixel(has_flaw(each, Flaw.NOT_GEL) for each in flaws)
    is_common = scans_without_gel >= max(_RIM_SHARE * len(flaws), 2 * dyes)
    if not is_common.any():
        return
    # Only what reaches the outside is a rim: marks inside two gels can overlap by chance.
    is_mostly_missing = _count_by_pixel(np.isnan(image) for image in images) > len(images) / 2
    pieces, _ = ndimage.label(np.pad(is_mostly_missing | is_common, 1, constant_values=True))
    is_rim = is_common & (pieces[1:-1, 1:-1] == pieces[0, 0])

    def leave_out(gel: int) -> None:
        pixels = is_rim & np.isfinite(images[gel]) & ~restored(gel)
        images[gel], flaws[gel] = replaced(images[gel], pixels, np.nan), replaced(flaws[gel], pixels, Flaw.NOT_GEL)

    if is_rim.any():
        run_blocks(leave_out, range(len(flaws)), _EDGES_LABEL, progress)


def _count_by_pixel(masks: Iterator[np.ndarray]) -> np.ndarray:
    count = next(masks).astype(np.int32)
    for mask in masks:
        count += mask
    return count


def _clipped(gel: np.ndarray) -> np.ndarray:
    """Return True at the top of a gel whose highest value forms a plateau."""
    highest = np.fmax.reduce(gel, None)
    has_plateau = np.count_nonzero(gel >= _PLATEAU_SHARE * highest) > STRAY_PIXELS
    return at_ceiling(gel) if has_plateau else np.zeros(gel.shape, bool)


def _with_notes(cleaned: Cleaned, *notes: str) -> Cleaned:
    study = cleaned.study
    said = (*study.notes, *cleaning_notes(study.names, cleaned.flaws), *notes)
    return replace(cleaned, study=replace(study, notes=said))
