"""Which pixels can be analysed, and complete images for the transform, which cannot take gaps."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_isofmm.blocks import map_blocks, run_blocks
from napari_isofmm.errors import InputError
from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.fmm.reml.missing_pixels import GapEstimates, GapSolver
from napari_isofmm.fmm.reml.solvers import affords_plain_reml
from napari_isofmm.inference.blockwise import map_images, read_run, row_runs
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import Stack
from napari_isofmm.study import Study

_LEAST_SHARE_SEEN = 0.5


@dataclass(frozen=True, eq=False)
class Coverage:
    """Boolean images of the pixels that are analysed, that some images lack, and that are the same in all."""

    mask: np.ndarray
    incomplete: np.ndarray
    constant: np.ndarray


def complete_images(study: Study, design: Design, progress: Progress | None = None) -> tuple[Stack, Coverage]:
    """Return images without gaps, and what was filled in.

    A gap takes the model's prediction from the other images, which leaves the effects as they are. A pixel that is
    not analysed takes the value of the nearest one that is, which leaves no step at the edge of a mask.
    """
    coverage = _survey(study, progress)
    if coverage.mask.all() and not coverage.incomplete.any():
        return study.images, coverage
    filled = map_images(study.images.__getitem__, len(study), study.shape, study.images.dtype, "Finding gaps", progress)
    for run, fit in fit_incomplete(study.images, study.images, coverage.incomplete, design, progress):
        block, chosen = np.array(filled[:, run]), coverage.incomplete[run].copy()
        block[:, chosen] = fit.filled
        filled[:, run] = block
        estimable = fit.df_share > 0
        coverage.mask[run][chosen] = estimable
        coverage.incomplete[run][chosen] = estimable
    if not coverage.mask.any():
        remedy = " Cleaning may have left them out: preparation='basic' keeps them." if study.is_cleaned else ""
        raise InputError(
            "No pixel can be analysed: each is masked, missing in more than half of the images, or missing in a "
            "whole group. Check the mask and the alignment, or leave out the images that are mostly empty." + remedy
        )
    if not coverage.mask.all():
        outside, nearest = _nearest_inside(coverage.mask)

        def extend(index: int) -> None:
            image = filled[index]
            image.put(outside, image.take(nearest))
            filled[index] = image

        run_blocks(extend, range(len(filled)), "Finding gaps", progress)
    return filled, coverage


def filled_from_neighbours(image: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return a copy of `image` in which each pixel that is not `known` has the value of the nearest that is."""
    filled = np.array(image)
    if not known.all():
        outside, nearest = _nearest_inside(known)
        filled.flat[outside] = filled.flat[nearest]
    return filled


def _nearest_inside(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the flat positions outside a mask, and for each the nearest one inside."""
    nearest = ndimage.distance_transform_edt(~mask, return_distances=False, return_indices=True)
    return np.flatnonzero(~mask), np.ravel_multi_index(tuple(nearest[:, ~mask]), mask.shape)


def fit_incomplete(
    values: Stack, original: Stack, incomplete: np.ndarray, design: Design, progress: Progress | None
) -> Iterator[tuple[slice, GapEstimates]]:
    """Fit `values` at the incomplete pixels of each run of rows, without those that are gaps in `original`."""
    runs = [run for run in row_runs(values) if incomplete[run].any()]

    def block(run: slice) -> np.ndarray:
        chosen = incomplete[run].ravel()
        pixels = read_run(values, run)[:, chosen]
        return pixels if original is values else np.where(np.isnan(read_run(original, run)[:, chosen]), np.nan, pixels)

    solver = GapSolver(design, exact=affords_plain_reml(design, int(incomplete.sum())))
    label = "Fitting pixels that some images lack"
    fits = map_blocks(solver.fit, map(block, runs), label, progress, total=len(runs), portable=True)
    return ((run, result) for result, run in zip(fits, runs, strict=True))


def _survey(study: Study, progress: Progress | None) -> Coverage:
    """Count the gaps at each pixel, find the constant pixels, and refuse infinite values."""
    inside = np.ones(study.shape, bool) if study.mask is None else study.mask

    def look(run: slice) -> tuple[np.ndarray, np.ndarray]:
        block = study.images[:, run]
        lowest, highest = np.fmin.reduce(block), np.fmax.reduce(block)
        if ((np.isinf(lowest) | np.isinf(highest)) & inside[run]).any():
            name = study.names[int(np.argwhere(np.isinf(block) & inside[run])[0, 0])]
            raise InputError(
                f"'{name}' holds infinite values, as the logarithm of 0 gives. Add an offset before taking "
                "logarithms, or set those pixels to NaN to leave them out."
            )
        gaps = np.isnan(block)
        counts = gaps.sum(axis=0) if gaps.any() else np.zeros(lowest.shape, int)  # the sum is slow beside the test
        return counts, lowest == highest

    parts = list(map_blocks(look, row_runs(study.images), "Checking the images", progress))
    gaps, constant = (np.concatenate(each) for each in zip(*parts, strict=True))
    mask = inside & (gaps <= (1 - _LEAST_SHARE_SEEN) * len(study))
    return Coverage(mask, incomplete=mask & (gaps > 0), constant=mask & constant)
