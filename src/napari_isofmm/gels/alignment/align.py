"""Align every gel of a study to one of them, or one image to another."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from napari_isofmm.blocks import run_blocks
from napari_isofmm.errors import InputError, IsofmmWarning, listing
from napari_isofmm.gels.alignment.orientation import UPRIGHT, Orientation
from napari_isofmm.gels.alignment.reference import choose_reference
from napari_isofmm.gels.alignment.registration import check_landmarks
from napari_isofmm.gels.alignment.study_warps import GelWarp, basic_warps, refined_warps
from napari_isofmm.gels.alignment.warping import (
    dense_field,
    displacement_at,
    extended_displacement,
    node_positions,
    values_at,
    warp,
)
from napari_isofmm.gels.intensity.dige import physical_gels
from napari_isofmm.gels.requirements import require_linear
from napari_isofmm.geometry import Alignment
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import new_stack
from napari_isofmm.study import Study


def align(
    study: Study,
    *,
    reference: int | str | None = None,
    landmarks: Mapping[str, ArrayLike] | None = None,
    refine: bool = True,
    progress: Progress | None = None,
) -> Study:
    """Warp every gel onto a reference gel. The dyes of one DIGE gel share a warp.

    Each gel is registered to the reference as in `register`. With `refine`, each is then matched three times to the
    mean of all the others, and its warp gets a correction that is as rough as neighbouring spots show it to be. The
    gels are resampled once, by an interpolation that keeps the height of a spot.

    Parameters
    ----------
    study
        Gels with linear intensities, signal high.
    reference
        The name or position of the gel whose frame is kept. By default, the one that correlates best with the rest.
    landmarks
        For hard cases: by a gel's name, ``(k, 2, 2)`` pairs as in `register`. They need a named `reference`.
    refine
        Also follow local bends and tears, by matching all gels to their common template; ignore wedges and film
        edges; put mirrored and turned scans right; and estimate the error. Without it, each gel gets one smooth warp.
    progress
        Receives reports, and can cancel.

    Returns
    -------
    Study
        In the reference's frame, NaN where a gel does not cover it. `alignment` holds the warps and their
        uncertainty. `notes` names any gel that was mirrored or turned, or whose spots could not be matched.

    Raises
    ------
    InputError
        If the study does not hold linear 2-D gels of at least 16 pixels a side, `reference` is not one of them, or
        the landmarks lie off the gels or cannot be joined without a fold.

    See Also
    --------
    register : The same for two arrays, with the references.

    Examples
    --------
    >>> import napari_isofmm as iso
    >>> study = iso.simulate_study(shape=(96, 128), animals=1).study
    >>> aligned = iso.align(study, reference=0)
    >>> aligned.shape, aligned.alignment.reference == study.names[0]
    ((96, 128), True)
    """
    require_linear(study, "Alignment")
    gels, names, notes = physical_gels(study.samples), study.names, list(study.notes)
    if reference is not None:
        chosen = study.index_of(reference)
    elif landmarks:
        raise InputError("Landmarks pair a gel with the reference gel, so name the reference as well.")
    else:
        best = choose_reference(lambda gel: _mean_of(_channels(study, gels[gel])), len(gels), study.shape, progress)
        chosen = min(gels[best], key=names.__getitem__)
        notes.append(f"The gels were aligned to '{names[chosen]}', which correlates best with the others.")
    home = next(gel for gel, images in enumerate(gels) if chosen in images)
    shape = _channels(study, gels[home], trim=True)[0].shape
    by_image = _landmarks_by_image(study, landmarks or {}, shape, gels[home])
    pairs = [np.vstack([by_image[index] for index in images]) for images in gels]

    def scan_of(gel: int) -> np.ndarray:
        return _mean_of(_channels(study, gels[gel], trim=True))

    if refine:
        warps = refined_warps(scan_of, pairs, home, max(study.shape), progress)
    else:
        warps = basic_warps(scan_of, pairs, home, progress)

    aligned = new_stack(len(study), shape)

    def resample(gel: int) -> None:
        field = dense_field(warps[gel].nodes, shape)
        for index, image in zip(gels[gel], _channels(study, gels[gel], trim=True), strict=True):
            aligned[index] = image if gel == home else warp(image, field)

    run_blocks(resample, range(len(gels)), "Warping the gels", progress)
    warp_of = {index: found for images, found in zip(gels, warps, strict=True) for index in images}
    nodes = np.array([warp_of[index].nodes for index in range(len(study))], np.float32)
    uncertainty = np.array([warp_of[index].uncertainty for index in range(len(study))], np.float32) if refine else None
    moved = {names[index]: found for index, found in warp_of.items() if found is not warps[home]}
    return replace(
        study,
        images=aligned,
        mask=None if study.mask is None else study.mask[: shape[0], : shape[1]],
        alignment=_from_the_scans(study, Alignment(names[chosen], shape, nodes, uncertainty)),
        notes=(*notes, *_orientation_notes(moved, names[chosen]), *_failure_notes(moved, refine)),
    )


def register(
    reference: ArrayLike, moving: ArrayLike, *, landmarks: ArrayLike | None = None, refine: bool = True
) -> np.ndarray:
    """Find the warp, free of folds, that lays one gel on another.

    A top-hat filter and a logarithm leave only the spots. Their shift, rotation and scale are found by correlating
    thumbnails. Then up to 2,000 spots are matched by local correlation, from coarse to fine, and a Gaussian process
    [1]_ is fitted to the matches that agree. `refine` adds a finer surface [2]_, which may break at a tear.

    Parameters
    ----------
    reference, moving
        Two gels, signal high. They may differ in size, and NaN marks a missing pixel.
    landmarks
        For hard cases, ``(k, 2, 2)`` pairs of matching places: ``[pair, reference or moving, row or column]``.
    refine
        As in `align`.

    Returns
    -------
    numpy.ndarray
        The field, ``(2, rows, columns)`` like the reference: ``moving[index + field]`` matches `reference`.

    Raises
    ------
    InputError
        If an image is not a 2-D array of numbers, the reference has under 16 pixels a side, or the landmarks lie off
        the gels or cannot be joined without a fold.

    Warns
    -----
    IsofmmWarning
        If the spot patterns cannot be matched. The field then follows the landmarks alone, or is 0.
        Also if `moving` was mirrored or turned, which the field then undoes.

    References
    ----------
    .. [1] Solin and Särkkä (2020), Hilbert space methods for reduced-rank Gaussian process regression.
    .. [2] Lindgren, Rue and Lindström (2011), An explicit link between Gaussian fields and Gaussian Markov random
       fields.

    Examples
    --------
    >>> import napari_isofmm as iso
    >>> gel = iso.simulate_study(shape=(96, 128), animals=1).study.images[0]
    >>> field = iso.register(gel[3:], gel[:-3])  # every spot lies 3 rows further down
    >>> round(float(field[0].mean())), round(float(field[1].mean()))
    (3, 0)
    """
    fixed, other = _as_gel(reference, "reference"), _as_gel(moving, "moving")
    pairs = check_landmarks(landmarks, fixed.shape, other.shape, "the moving gel")
    scan_of, each_gels_pairs = (fixed, other).__getitem__, [pairs[:0], pairs]
    if refine:
        _, found = refined_warps(scan_of, each_gels_pairs, 0, max(*fixed.shape, *other.shape), None)
    else:
        _, found = basic_warps(scan_of, each_gels_pairs, 0, None)
    if found.orientation != UPRIGHT:
        message = f"The moving gel looks {found.orientation.looks}. The field puts that right."
        warnings.warn(message, IsofmmWarning, stacklevel=2)
    if not found.succeeded:
        message = "The spots of these gels could not be matched. Check their orientation, or give landmarks."
        warnings.warn(message, IsofmmWarning, stacklevel=2)
    return dense_field(found.nodes, fixed.shape)


def _orientation_notes(warps: Mapping[str, GelWarp], reference: str) -> list[str]:
    """Say which scans lay another way than the reference, or that it was the reference that did."""
    groups: dict[Orientation, list[str]] = {}
    for name, found in warps.items():
        if found.succeeded:
            groups.setdefault(found.orientation, []).append(name)
    notes = []
    for orientation, names in groups.items():
        if orientation == UPRIGHT:
            continue
        if len(groups) == 1 and len(names) > 1:
            notes.append(
                f"Beside the reference gel '{reference}', all the others were {orientation.looks}. They were laid the "
                "same way as the reference. If it is the one that lay wrongly, choose another reference."
            )
        else:
            notes.append(
                f"Beside the reference gel, {listing(names)} looked {orientation.looks}. This was put right, and "
                "positions for picking still refer to each scan as it is."
            )
    return notes


def _failure_notes(warps: Mapping[str, GelWarp], tried_orientations: bool) -> list[str]:
    failed = [name for name, found in warps.items() if not found.succeeded]
    if not failed:
        return []
    suspects = "polarity" if tried_orientations else "orientation and polarity"
    return [
        f"The spots of {listing(failed)} could not be matched to the reference, so no automatic warp was applied. "
        f"Check the {suspects}, add landmarks, or leave out what does not belong."
    ]


def _channels(study: Study, images: np.ndarray, *, trim: bool = False) -> list[np.ndarray]:
    """Return the images of one gel; with `trim`, without the padding that loading added to a smaller scan."""
    rows, columns = study.shape
    if trim and study.scans and study.alignment is None:
        rows, columns = np.max([study.scans[index].loaded_shape for index in images], 0) - study.origin
    return [np.asarray(study.images[index][:rows, :columns], np.float32) for index in images]


def _mean_of(channels: list[np.ndarray]) -> np.ndarray:
    return channels[0] if len(channels) == 1 else np.mean(channels, 0)


def _landmarks_by_image(
    study: Study, landmarks: Mapping[str, ArrayLike], shape: tuple[int, ...], home: np.ndarray
) -> list[np.ndarray]:
    if not isinstance(landmarks, Mapping):
        raise InputError("Give the landmarks by gel, as in {'gel02.tif': pairs}.")
    pairs = [np.empty((0, 2, 2))] * len(study)
    for name, given in landmarks.items():
        index = study.index_of(name)
        pairs[index] = check_landmarks(given, shape, study.shape, f"'{name}'")
        if index in home and len(pairs[index]):
            raise InputError(f"'{name}' is the reference gel, which does not move. Give its landmarks to another gel.")
    return pairs


def _from_the_scans(study: Study, new: Alignment) -> Alignment:
    """Fold an earlier crop or alignment into `new`, so that points still map back to the scans."""
    if study.alignment is None and not any(study.origin):
        return new
    shape = study.alignment.shape if study.alignment else tuple(np.add(study.origin, new.shape).tolist())
    positions = node_positions(shape)
    points = positions.reshape(2, -1).T
    nodes = np.empty((len(study), *positions.shape), np.float32)
    # A mirrored or turned gel's displacement goes on changing beyond the rim of a crop.
    displacement = displacement_at if new.uncertainty is None else extended_displacement
    for index in range(len(study)):
        moved = displacement(new.nodes[index], new.shape, points - study.origin)
        if study.alignment is not None:
            moved = moved + study.alignment.displacement(index, points + moved)
        nodes[index] = moved.T.reshape(positions.shape)
    if new.uncertainty is None:
        return Alignment(new.reference, shape, nodes)
    uncertainty = values_at(new.uncertainty, new.shape, points - study.origin).T
    return Alignment(new.reference, shape, nodes, uncertainty.reshape(len(study), *positions.shape[1:]))


def _as_gel(image: ArrayLike, role: str) -> np.ndarray:
    array = np.asarray(image)
    if array.ndim != 2 or not array.size or array.dtype.kind not in "biuf":
        raise InputError(f"The {role} gel must be a 2-D array of numbers, not {array.dtype} of shape {array.shape}.")
    return array.astype(np.float32, copy=False)
