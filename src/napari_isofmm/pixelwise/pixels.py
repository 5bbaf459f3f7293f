"""What SAM and D-PLS share: the subjects' values at the masked pixels, and a table of what is flagged."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from napari_isofmm.blocks import map_blocks, spans
from napari_isofmm.errors import InputError, check_choice, check_share
from napari_isofmm.fmm.design.matrices import Comparison, Design, build_design
from napari_isofmm.gels.intensity.masking import spot_mask
from napari_isofmm.gels.requirements import is_log2
from napari_isofmm.inference.regions import label_regions, place_columns
from napari_isofmm.pixelwise.subjects import Scores
from napari_isofmm.progress import Progress
from napari_isofmm.study import Study, require_one_frame

MASKS: tuple[str, ...] = ("auto", "all")
_VALUES_PER_BLOCK = 2**22
_ROUNDING = 1e-12  # of the largest value: scores that differ by no more are the same


@dataclass(frozen=True, eq=False)
class Pixels:
    """The subjects' scores, ``(subjects, pixels)``, at the pixels where `mask` is true."""

    study: Study
    mask: np.ndarray
    values: np.ndarray
    notes: tuple[str, ...]

    def image(self, values: np.ndarray, outside: float = np.nan) -> np.ndarray:
        """Put one value per pixel back in its place."""
        image = np.full(self.mask.shape, outside, values.dtype)
        image[self.mask] = values
        return image

    def regions(
        self, flagged: np.ndarray, effect: np.ndarray, comparison: Comparison, **statistics: np.ndarray
    ) -> tuple[np.ndarray, pd.DataFrame]:
        """Return labels and their table. A region's peak is where the first of `statistics` is largest in size."""
        images = {name: self.image(values) for name, values in statistics.items()}
        effects = self.image(effect)
        first_statistic = next(iter(images.values()))
        labels, peaks = label_regions(self.image(flagged, False), effects, np.abs(first_statistic))
        columns = place_columns(labels, peaks, self.study.coordinates)
        columns |= {name: image.ravel()[peaks] for name, image in images.items()}
        at_peaks = effects.ravel()[peaks]
        if is_log2(self.study):
            columns["fold_change"] = np.exp2(np.abs(at_peaks))
        columns["higher_in"] = np.where(at_peaks > 0, comparison.higher, comparison.lower)
        return labels, pd.DataFrame(columns | {"effect": at_peaks})


def design_for(study: Study, model: str | Design) -> Design:
    """Return the design of a formula, or check that a given one fits the study."""
    if not isinstance(study, Study) or not isinstance(model, str | Design):
        raise InputError("Give a study, then a model such as 'group + (1 | animal)', then a contrast.")
    require_one_frame(study)
    design = build_design(model, study.samples) if isinstance(model, str) else model
    if len(design.x) != len(study):
        raise InputError(f"The study has {len(study)} images but the design has {len(design.x)}.")
    return design


def check_permutations(permutations: int, fdr: float, seed: int) -> None:
    """Refuse settings under which a permutation test means nothing."""
    check_share("false discovery rate", fdr)
    if not isinstance(permutations, int | np.integer) or permutations < 1 / fdr:
        raise InputError(
            f"A false discovery rate of {fdr:g} needs a whole number of permutations, at least "
            f"{np.ceil(1 / fdr):.0f}, not {permutations}."
        )
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"The seed must be a whole number that is not negative, not {seed}.")


def gather_pixels(study: Study, scores: Scores, mask: str | ArrayLike, progress: Progress | None) -> Pixels:
    """Average the images by subject. A pixel that is missing anywhere, or the same for all, is left out.

    Cleaning leaves gaps in most gels. These take the mean of the other gels, which favours no order of the labels.
    """
    chosen = _chosen_pixels(study, mask, progress)
    used = np.flatnonzero(scores.averaging.any(0))
    averaging = scores.averaging[:, used]

    def of_rows(rows: slice) -> tuple[np.ndarray, np.ndarray, int]:
        images = np.stack([study.images[index, rows][chosen[rows]] for index in used])
        with np.errstate(invalid="ignore"):
            if study.is_cleaned:
                known = np.isfinite(images)
                count = known.sum(0)
                means = np.where(2 * count > len(images), images.sum(0, where=known) / count, np.nan)
                images = np.where(known, images, means)
            values = averaging @ images
            varies = np.ptp(values, axis=0) > _ROUNDING * np.abs(images).max(0)
        return values[:, varies].astype(study.images.dtype), varies, int(np.isnan(values).any(0).sum())

    per_row = len(used) * int(np.prod(study.shape[1:]))
    runs = spans(study.shape[0], max(1, _VALUES_PER_BLOCK // per_row))
    parts, usable, missing = zip(*map_blocks(of_rows, runs, "Averaging by subject", progress), strict=True)
    chosen[chosen] = np.concatenate(usable)
    if not chosen.any():
        raise InputError("No pixel is left to test: each one is masked, missing in some image, or the same in all.")
    gaps = f"Positions that are missing in some image were not tested: {sum(missing):,} of them."
    return Pixels(study, chosen, np.concatenate(parts, axis=1), (gaps,) if sum(missing) else ())


def _chosen_pixels(study: Study, mask: str | ArrayLike, progress: Progress | None) -> np.ndarray:
    if isinstance(mask, str):
        check_choice("mask", mask, MASKS)
        # Ratios to a standard are flat, so they do not show where the protein is.
        shows_spots = mask == "auto" and study.kind == "gel" and not study.preprocessing.get("ratios")
        chosen = spot_mask(study, progress) if shows_spots else np.ones(study.shape, bool)
    else:
        chosen = np.array(mask, bool)
        if chosen.shape != study.shape:
            raise InputError(f"The mask has shape {chosen.shape} but each image has shape {study.shape}.")
    return chosen if study.mask is None else chosen & study.mask
