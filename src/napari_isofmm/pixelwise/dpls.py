"""Discriminant partial least squares (D-PLS) with pixels chosen by stability, after Daszykowski et al. (2009)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from napari_isofmm.blocks import map_blocks
from napari_isofmm.errors import InputError
from napari_isofmm.fmm.design.columns import labels as level_names
from napari_isofmm.fmm.design.matrices import Comparison, Design
from napari_isofmm.inference.contrast import FDR
from napari_isofmm.pixelwise.permutation import (
    REACHED,
    fdr_curve,
    loosest_threshold,
    rearrangements,
    tail_ranks,
    too_few_note,
)
from napari_isofmm.pixelwise.pixels import MASKS, check_permutations, design_for, gather_pixels
from napari_isofmm.pixelwise.pls import Learner, Split, split_subjects
from napari_isofmm.pixelwise.subjects import Scores, subject_scores
from napari_isofmm.progress import Progress
from napari_isofmm.study import Study

PERMUTATIONS = 200
FREQUENCY = 0.6

_MOST_PLS_COMPONENTS = 5
_FEWEST_DEGREES_OF_FREEDOM, _SMALLEST_GROUP = 4, 3


@dataclass(frozen=True, eq=False)
class Dpls:
    """What D-PLS found.

    Attributes
    ----------
    labels, table
        The regions, as in `Regions`, with `stability`, `frequency` and `effect` at each one's peak.
    coefficients, stability, frequency, mask
        Images: the coefficients from all subjects and tested pixels; their stability, averaged over the folds;
        the share of folds that kept each pixel; and the tested pixels.
    predictions
        A row per subject: its `group`, its `predicted` value when left out (+1 stands for the higher group of the
        contrast, -1 for the lower), and the `pixels`, `cut_off` and `components` of the fold that left it out.
    accuracy, rms_error
        The share of left-out subjects on the right side of 0, and the root mean square error.
    components, comparison, fdr, permutations, seed
        The settings; `components` is the number of PLS components behind `coefficients`.
    notes
        What deserves a look, in plain sentences.

    See Also
    --------
    dpls : Makes one, with an example.
    """

    labels: np.ndarray
    table: pd.DataFrame
    coefficients: np.ndarray
    stability: np.ndarray
    frequency: np.ndarray
    mask: np.ndarray
    predictions: pd.DataFrame
    accuracy: float
    rms_error: float
    components: int
    comparison: Comparison
    fdr: float
    permutations: int
    seed: int
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return f"Dpls({len(self.table)} regions for '{self.comparison.text}', accuracy {self.accuracy:.2f})"


@dataclass(frozen=True, eq=False)
class _Fold:
    stability: np.ndarray
    kept: np.ndarray
    predictions: pd.DataFrame
    permutations: int


def dpls(
    study: Study,
    model: str | Design,
    contrast: str | ArrayLike,
    *,
    components: int | None = None,
    fdr: float = FDR,
    permutations: int = PERMUTATIONS,
    mask: str | ArrayLike = MASKS[0],
    seed: int = 0,
    progress: Progress | None = None,
) -> Dpls:
    """Find the pixels that together separate two groups.

    This is discriminant partial least squares with pixels chosen by stability [1]_. Each fold leaves subjects out,
    keeps the pixels whose coefficients are more stable than permutations allow, and predicts the subjects from those
    pixels. Pixels kept by more than 60 % of the folds are flagged.

    Parameters
    ----------
    study, model, contrast
        Prepared values, the model as for `fit`, and two levels such as ``"treated - control"``.
    components
        The number of PLS components. By default each fold chooses up to 5 by its own cross-validation.
    fdr
        The highest ratio of stable pixels in the permutations to stable pixels in the data, within a fold.
    permutations, seed, mask
        As in `sam`. Every fold makes its own permutations.
    progress
        Receives reports, and can cancel.

    Returns
    -------
    Dpls
        The regions' `labels` and `table`, the images of `stability` and `frequency`, and the `predictions`.

    Raises
    ------
    InputError
        If the contrast is not one level minus another, there are fewer than 3 subjects a group or 5 pairs, no pixels
        are left, or there are fewer than ``1 / fdr`` permutations.

    References
    ----------
    .. [1] Daszykowski et al. (2009), section 2.5.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import napari_isofmm as iso
    >>> images = np.random.default_rng(0).normal(size=(12, 20, 20))
    >>> images[6:, 5:10, 5:10] += 8
    >>> study = iso.Study(images, pd.DataFrame({"group": ["control"] * 6 + ["treated"] * 6}))
    >>> found = iso.dpls(study, "group", "treated - control", mask="all", permutations=30)
    >>> found.accuracy, bool(found.labels[5:10, 5:10].all())
    (1.0, True)
    """
    check_permutations(permutations, fdr, seed)
    if components is not None and (not isinstance(components, int | np.integer) or components < 1):
        raise InputError(f"The number of components must be a whole number from 1, not {components}.")
    progress = progress or Progress()
    design = design_for(study, model)
    comparison = design.contrast(contrast)
    scores, classes = _two_classes(design, comparison)
    pixels = gather_pixels(study, scores, mask, progress)
    whole = Learner(pixels.values, scores.nuisance)

    def run(numbered: tuple[int, Split]) -> _Fold:
        number, (train, test) = numbered
        learner = Learner(pixels.values[train], scores.subset(train).nuisance)
        count = components or learner.best_components(classes[train], _MOST_PLS_COMPONENTS)
        order, signs = rearrangements(scores.subset(train), permutations, np.random.default_rng([seed, number]))
        shuffled = signs * learner.adjusted(classes[train])[order]
        stability, cut_off = _stability_and_cut_off(learner, classes[train], shuffled, count, fdr, progress)
        kept = np.abs(stability) >= cut_off
        chosen = Learner(pixels.values[:, kept], scores.nuisance) if kept.any() else whole
        predicted = chosen.predictions(classes, (train, test), count)[-1]
        rows = {"predicted": predicted, "pixels": kept.sum(), "cut_off": cut_off, "components": count}
        return _Fold(stability, kept, pd.DataFrame(rows, index=test), len(order))

    folds = list(map_blocks(run, list(enumerate(split_subjects(classes))), "Cross-validating D-PLS", progress))
    stability = np.mean([fold.stability for fold in folds], 0)
    frequency = np.mean([fold.kept for fold in folds], 0)
    effect = scores.estimator @ pixels.values
    labels, table = pixels.regions(frequency > FREQUENCY, effect, comparison, stability=stability, frequency=frequency)
    names = _subject_names(study, design, scores)
    subjects = pd.DataFrame({"subject": names, "group": np.where(classes > 0, comparison.higher, comparison.lower)})
    predictions = subjects.join(pd.concat([fold.predictions for fold in folds]))
    predicted = predictions["predicted"].to_numpy()
    count = components or whole.best_components(classes, _MOST_PLS_COMPONENTS)
    made = min(fold.permutations for fold in folds)
    return Dpls(
        labels=labels,
        table=table,
        coefficients=pixels.image(whole.coefficients(classes, count)),
        stability=pixels.image(stability),
        frequency=pixels.image(frequency),
        mask=pixels.mask,
        predictions=predictions,
        accuracy=float(np.mean(predicted * classes > 0)),
        rms_error=float(np.sqrt(np.mean((predicted - classes) ** 2))),
        components=count,
        comparison=comparison,
        fdr=fdr,
        permutations=made,
        seed=seed,
        notes=too_few_note(made, fdr) + pixels.notes,
    )


def _two_classes(design: Design, comparison: Comparison) -> tuple[Scores, np.ndarray]:
    """Return the subjects of the two groups, and +1 or -1 for each. Every pair's difference is of class +1."""
    if comparison.factor is None:
        raise InputError(
            f"D-PLS separates two groups, but '{comparison.text}' is not one level minus another. "
            "Give a contrast such as 'treated - control', or use SAM."
        )
    levels = level_names(design.samples, comparison.factor)
    sides = (levels == comparison.higher).astype(float) - (levels == comparison.lower)
    scores = subject_scores(design, comparison.weights, sides != 0)
    classes = np.sign(scores.averaging @ sides)
    has_effect_per_pair = 2 * scores.nuisance.shape[1] >= len(scores)
    if has_effect_per_pair and len(scores) > _FEWEST_DEGREES_OF_FREEDOM:
        raise InputError(
            f"The model '{design.formula}' has too many fixed effects for subjects to be left out. "
            "If it pairs the images, write that column as a random effect, such as '(1 | animal)'."
        )
    smallest_group = np.unique(classes, return_counts=True)[1].min()
    if scores.degrees_of_freedom < _FEWEST_DEGREES_OF_FREEDOM or smallest_group < _SMALLEST_GROUP or not classes.all():
        raise InputError(
            "D-PLS leaves subjects out twice over, so it needs at least 3 subjects in each group, or 5 pairs, "
            "and one more for each covariate. Use the image model or SAM."
        )
    return scores, classes


def _stability_and_cut_off(
    learner: Learner, classes: np.ndarray, shuffled: np.ndarray, components: int, fdr: float, progress: Progress
) -> tuple[np.ndarray, float]:
    stabilities = learner.stabilities(np.vstack([classes, shuffled]), components)
    stability = next(stabilities)
    sizes = np.sort(np.abs(stability))
    cuts = sizes[-tail_ranks(len(sizes))]
    by_chance = np.zeros(len(cuts))
    for permuted in stabilities:
        progress.check()
        by_chance += len(sizes) - np.searchsorted(np.sort(np.abs(permuted)), cuts * REACHED)
    curve = fdr_curve(cuts, len(sizes) - np.searchsorted(sizes, cuts), by_chance / len(shuffled))
    return stability, loosest_threshold(curve, fdr)


def _subject_names(study: Study, design: Design, scores: Scores) -> np.ndarray:
    names = level_names(design.samples, design.subject_column) if design.subject_column else np.array(study.names)
    return names[np.abs(scores.averaging).argmax(1)]
