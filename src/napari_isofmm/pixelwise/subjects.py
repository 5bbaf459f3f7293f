"""Reduce a study to one independent score per subject, for the analyses that have no random effects.

Replicates are averaged. A contrast between subjects uses each subject's mean, and a contrast within
subjects each subject's own difference, which makes the usual two-sample and paired t-tests special cases.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from napari_isofmm.errors import InputError

if TYPE_CHECKING:
    from napari_isofmm.fmm.design.matrices import Design

_TOLERANCE = 1e-8
_ALL = slice(None)
_TOO_FEW = (
    "This contrast cannot be tested on subject averages: too few subjects are left to estimate its error. "
    "Add subjects, or remove a term from the model."
)


@dataclass(frozen=True, eq=False)
class Scores:
    """A linear model for the independent scores ``averaging @ images``.

    Attributes
    ----------
    averaging
        ``(subjects, images)`` weights that make the scores.
    x, weights
        The scores' design matrix, and the contrast of its effects.
    """

    averaging: np.ndarray
    x: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.x)

    @cached_property
    def estimator(self) -> np.ndarray:
        """``estimator @ scores`` is the least-squares estimate of the contrast."""
        return self.weights @ np.linalg.pinv(self.x, _TOLERANCE)

    @cached_property
    def basis(self) -> np.ndarray:
        """Orthonormal columns that span the model."""
        return _span(self.x)

    @cached_property
    def nuisance(self) -> np.ndarray:
        """Orthonormal columns that span what is left of the model when the contrast is 0."""
        direction = self.estimator / np.linalg.norm(self.estimator)
        left, sizes, _ = np.linalg.svd(self.basis - np.outer(direction, direction @ self.basis), full_matrices=False)
        return left[:, sizes > 0.5]  # the sizes are 1, or 0 for the contrast's own direction

    @property
    def degrees_of_freedom(self) -> int:
        """What the scores leave for estimating the error."""
        return len(self) - self.basis.shape[1]

    @property
    def estimable(self) -> bool:
        """Whether these scores can estimate both the contrast and its error."""
        return len(self) > 1 and self.degrees_of_freedom > 0 and bool(within_rows(self.weights, self.x))

    def estimate(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the contrast and its standard error for each column of `scores`."""
        residuals = scores - self.basis @ (self.basis.T @ scores)
        variance = np.einsum("ij,ij->j", residuals, residuals) / self.degrees_of_freedom
        return self.estimator @ scores, np.sqrt(variance * (self.estimator @ self.estimator))

    def subset(self, subjects: np.ndarray) -> Scores:
        """Return the model of some subjects."""
        return Scores(self.averaging[subjects], self.x[subjects], self.weights)


def subject_scores(design: Design, weights: np.ndarray, present: np.ndarray | slice = _ALL) -> Scores:
    """Choose the scores that test the contrast `weights` of `design`, from the images that are `present`."""
    if len(design.x[present]) < 2:
        raise InputError(_TOO_FEW)
    scale = np.linalg.norm(design.x, axis=0)  # so that a covariate's unit cannot decide a rank
    x, weights = design.x[present] / scale, np.asarray(weights, float) / scale
    subjects = np.unique(design.subjects[present], return_inverse=True)[1]
    # A cell holds the replicates of one subject under one condition.
    cells = np.unique(np.column_stack([subjects, x]), axis=0, return_inverse=True)[1].ravel()
    cell_means = group_means(cells)
    cell_x, owners = cell_means @ x, subjects[cell_means.argmax(1)]
    subject_means = group_means(owners)

    def summarised(cell_weights: np.ndarray) -> Scores:
        averaging = np.zeros((len(cell_weights), len(design.x)))
        averaging[:, present] = cell_weights @ cell_means
        return _involved(Scores(averaging, cell_weights @ cell_x, weights))

    def own_shares(rows: np.ndarray) -> np.ndarray:
        """Split the least-squares estimator for this design among the subjects, each part of length 1."""
        shares = (subject_means > 0) * (weights @ np.linalg.pinv(rows, _TOLERANCE))
        sizes = np.linalg.norm(shares, axis=1)
        used = sizes > _TOLERANCE * sizes.max()
        return shares[used] / sizes[used, None]

    centred = cell_x - (subject_means @ cell_x)[owners]
    centred[np.abs(centred) < _TOLERANCE] = 0
    between = summarised(subject_means)
    if within_rows(weights, centred):
        within = summarised(own_shares(centred))
        # A few stray pairs in an unpaired study should not replace everyone else.
        pairs_are_few = between.estimable and between.degrees_of_freedom > 2 * len(within)
        if within.estimable and not pairs_are_few:
            return within
    if between.estimable:
        return between
    mixed = summarised(own_shares(cell_x))
    if mixed.estimable:
        return mixed
    raise InputError(_TOO_FEW)


def _involved(scores: Scores) -> Scores:
    """Leave out the groups that the contrast does not concern, as a t-test of two groups among three does."""
    if not scores.estimable:
        return scores
    weighted = np.abs(scores.estimator) > _TOLERANCE * np.abs(scores.estimator).max()
    return scores.subset(np.flatnonzero(weighted | within_rows(scores.x, scores.x[weighted])))


def group_means(codes: np.ndarray) -> np.ndarray:
    """Return the matrix that averages the entries with each code."""
    members = codes == np.arange(codes.max() + 1)[:, None]
    return members / members.sum(1, keepdims=True)


def _span(matrix: np.ndarray) -> np.ndarray:
    left, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
    return left[:, sizes > _TOLERANCE * sizes.max(initial=0)]


def within_rows(vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Whether each vector is a combination of the rows of `matrix`."""
    span = _span(matrix.T)
    outside = np.linalg.norm(vectors - vectors @ span @ span.T, axis=-1)
    return outside <= 1e-6 * np.linalg.norm(vectors, axis=-1)
