"""Classify new images by posterior predictive probability, tuned and calibrated on the fitted images alone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import special

from napari_isofmm.blocks import map_blocks
from napari_isofmm.errors import InputError, check_choice
from napari_isofmm.fmm.design import columns
from napari_isofmm.fmm.design.coding import Coding
from napari_isofmm.fmm.design.formula import match_name
from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.inference.blockwise import map_images, transform_all
from napari_isofmm.inference.classification.discriminant import class_scores, gram_matrices, regression
from napari_isofmm.inference.coverage import complete_images, filled_from_neighbours
from napari_isofmm.inference.protocol import Posterior
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import Stack
from napari_isofmm.study import Study
from napari_isofmm.transforms.protocol import Transform

_INNER_FOLDS = 10
_SHARPNESS = np.concatenate([[0], np.geomspace(0.02, 30, 40)])  # multiples of scores whose spread is 1
_FOREIGN = 30.0  # an image this many times farther from the mean than any fitted one is on another scale
_LEAST_VARIANCE_SHARE = 1e-3  # keeps the images' correlation matrix invertible
_RANK_TOLERANCE = 1e-8
_TINY = 1e-300  # keeps a divisor from being 0


class Fitted(Protocol):
    """What classification reads of a `Model`."""

    @property
    def study(self) -> Study: ...
    @property
    def design(self) -> Design: ...
    @property
    def transform(self) -> Transform: ...
    @property
    def mask(self) -> np.ndarray: ...
    @property
    def posterior(self) -> Posterior: ...


class _Split(NamedTuple):
    """Positions in the joined `stacks` to learn from and to score, and the latter's design rows in each class."""

    train: np.ndarray
    test: np.ndarray
    rows: np.ndarray
    stacks: list[Stack]


def class_probabilities(
    model: Fitted,
    new_images: Stack,
    factor: str,
    levels: Sequence[int] | None,
    samples: pd.DataFrame | None,
    progress: Progress | None,
) -> pd.DataFrame:
    """Return a column of probabilities for each level of `factor`, with equal prior probabilities.

    Each choice of covariance is scored on subjects held out in turn. Its scores are scaled so that they are honest
    probabilities there, and the choices are averaged by how well they predicted.
    """
    design = model.design
    factor, classes, truth = classes_of(design, factor)
    if samples is not None and len(samples) != len(new_images):
        raise InputError(f"There are {len(new_images)} new images but {len(samples)} rows that describe them.")
    if samples is None:
        samples = pd.DataFrame(index=range(len(new_images)))

    # 1. The coefficients of both sets of images, and the design row that each image would have in each class.
    images = complete_images(model.study, design, progress)[0]
    completed = _completed(new_images, images, model, progress)
    own, new = transform_all(images, model.transform, progress), transform_all(completed, model.transform, progress)
    del completed
    used, correlation = _used_coefficients(model, levels), _typical_correlation(model)
    own_rows = _class_rows(design, factor, classes, design.samples)
    new_rows = _class_rows(design, factor, classes, samples)
    differences = own_rows.mean(axis=0) - own_rows.mean(axis=(0, 1))

    # 2. Under each choice of covariance, score each fold of held-out subjects, and then the new images.
    def scores(split: _Split) -> np.ndarray:
        fit = regression(design.x[split.train], correlation[np.ix_(split.train, split.train)])
        grams = gram_matrices(split.stacks, split.train, used, fit, differences)
        return np.concatenate([class_scores(gram, split.train, split.test, fit, split.rows) for gram in grams])

    fold = subject_folds(design.subjects, truth, _INNER_FOLDS, seed=0)
    tests = [np.flatnonzero(fold == each) for each in np.unique(fold)]
    tests = [test for test in tests if _can_hold_out(design, test)]
    if not tests:
        raise InputError(f"There are too few subjects to learn '{factor}': each level needs at least three.")
    everyone = np.arange(len(truth))
    splits = [_Split(np.delete(everyone, test), test, own_rows[test], [own]) for test in tests]
    splits.append(_Split(everyone, len(own) + np.arange(len(new)), new_rows, [own, new]))
    *held_out, new_scores = map_blocks(scores, splits, "Learning to classify", progress)

    # 3. Let the held-out images, with one vote for each subject, turn the scores into probabilities.
    tested = np.concatenate(tests)
    images_of_subject = np.bincount(design.subjects)[design.subjects]
    probabilities = _calibrated(np.hstack(held_out), truth[tested], 1 / images_of_subject[tested], new_scores)
    return pd.DataFrame(probabilities, columns=list(classes))


def classes_of(design: Design, factor: str) -> tuple[str, tuple[str, ...], np.ndarray]:
    """Return the column that `factor` means, its levels, and each image's position among them."""
    two_valued = [name for name in design.covariates if design.coding and design.samples[name].nunique() == 2]
    factor = match_name(factor, [*design.factors, *two_valued], "factor in the model called")
    names = columns.labels(design.samples, factor)
    classes = columns.sorted_levels(names)
    return factor, classes, np.array([classes.index(name) for name in names])


def subject_folds(subjects: np.ndarray, classes: np.ndarray, folds: int, seed: int) -> np.ndarray:
    """Deal whole subjects into folds, one class after another so that every fold has its share."""
    _, first, subject_of = np.unique(subjects, return_index=True, return_inverse=True)
    order = np.lexsort((np.random.default_rng(seed).random(len(first)), classes[first]))
    place_in_order = np.argsort(order)
    return place_in_order[subject_of] % folds


def _can_hold_out(design: Design, test: np.ndarray) -> bool:
    """Whether the other images still determine every effect, with some variation left."""
    rest = np.delete(design.x, test, axis=0) / np.abs(design.x).max(axis=0)
    return len(rest) > rest.shape[1] and np.linalg.matrix_rank(rest, tol=_RANK_TOLERANCE) == rest.shape[1]


def _calibrated(held_out: np.ndarray, truth: np.ndarray, weights: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Average the predictions of every candidate and sharpness, weighted by their likelihood on held-out images.

    The scores `held_out` and `new` are ``(candidates, images, classes)``.
    """
    classes = held_out.shape[2]
    class_weights = np.bincount(truth, weights, classes)
    weights = weights / class_weights[truth] * weights.sum() / classes  # each class counts equally
    # As in Platt's scaling, targets stop short of 0 and 1, so that a few clean successes do not mean certainty.
    doubt = 1 / (weights.sum() + classes)
    targets = weights[:, None] * (np.eye(classes)[truth] * (1 - classes * doubt) + doubt)
    scales = _SHARPNESS[:, None, None, None] / (held_out.std(axis=(1, 2), keepdims=True) + _TINY)
    likelihood = np.sum(special.log_softmax(scales * held_out, axis=3) * targets, axis=(2, 3))
    return np.tensordot(special.softmax(likelihood), special.softmax(scales * new, axis=3), 2)


def _class_rows(design: Design, factor: str, classes: tuple[str, ...], samples: pd.DataFrame) -> np.ndarray:
    """Return the ``(images, classes, p)`` design rows; columns that `samples` lacks stand at their average."""
    coding = design.coding
    assert coding is not None
    samples = samples.rename(columns=str).reset_index(drop=True)
    others = [name for name in (*coding.factors, *coding.covariates) if name != factor and name in samples]
    given = {}
    for name in others:
        try:
            given[name] = _fitted_values(coding, samples, name)
        except InputError:
            if name not in design.unasked:  # a new image may well come from a new batch
                raise
    rows = []
    for index in range(len(samples)):
        own_values = {name: values[index] for name, values in given.items()}
        rows.append([coding.marginal(own_values | {factor: level}) for level in classes])
    return np.array(rows) @ coding.basis


def _fitted_values(coding: Coding, samples: pd.DataFrame, name: str) -> np.ndarray:
    """Return a column's numbers, or its labels if the model knows them all."""
    if name not in coding.factors:
        return columns.numbers(samples, name)
    labels = columns.labels(samples, name)
    for level in set(labels):
        check_choice(f"level of '{name}' in the fitted model called", level, coding.factors[name])
    return labels


def _typical_correlation(model: Fitted) -> np.ndarray:
    """Return the correlation between images that the variances of the details give, or else of all coefficients."""
    variances = model.posterior.coefficient_variances
    totals = variances[:, np.asarray(model.transform.groups) != 0].sum(axis=1)
    if not totals.any():
        totals = variances.sum(axis=1) + _TINY
    shares = np.maximum(totals / totals.max(), _LEAST_VARIANCE_SHARE)
    covariance = sum(
        share * each.loading @ each.loading.T for share, each in zip(shares, model.design.components, strict=True)
    )
    return covariance / np.diag(covariance).mean()


def _used_coefficients(model: Fitted, levels: Sequence[int] | None) -> np.ndarray:
    """Mark the coefficients that vary and lie at these levels. A transform without levels has its groups for them."""
    used = model.posterior.coefficient_variances.sum(axis=0) > 0
    if levels is not None:
        level_of = np.asarray(getattr(model.transform, "levels", model.transform.groups))
        for level in levels:
            check_choice("wavelet level", level, np.unique(level_of).tolist())
        used &= np.isin(level_of, levels)
    if not used.any():
        raise InputError("Nothing varies at the chosen levels, so there is nothing to classify by. Choose more levels.")
    return used


def _completed(new_images: Stack, fitted: Stack, model: Fitted, progress: Progress | None) -> Stack:
    """Fill gaps with the fitted images' mean, and refuse images that are plainly on another scale."""
    mean = np.tensordot(model.design.x.mean(axis=0), model.posterior.effects, 1)
    spread = max(np.median(np.abs(fitted[index] - mean)[model.mask]) for index in range(len(fitted)))
    spread = max(spread, mean[model.mask].std() / _FOREIGN)

    def complete(index: int) -> np.ndarray:
        image = np.where(np.isfinite(new_images[index]), new_images[index], mean)
        if np.median(np.abs(image - mean)[model.mask]) > _FOREIGN * spread:
            raise InputError(
                f"New image {index + 1} is on another scale than the fitted images. "
                "Prepare it in the same way first, for example with preprocess."
            )
        return filled_from_neighbours(image, model.mask)

    return map_images(complete, len(new_images), model.mask.shape, fitted.dtype, "Reading the new images", progress)
