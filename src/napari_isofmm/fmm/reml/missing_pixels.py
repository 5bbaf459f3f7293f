"""REML at pixels that some images do not cover, from the images that do."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.fmm.reml.anchors import FINE_GRID, AnchorGrid, Grid, model_of_images
from napari_isofmm.fmm.reml.estimates import without_offset
from napari_isofmm.fmm.reml.general import scoring_steps
from napari_isofmm.fmm.reml.random_intercept import fit_random_intercept

# Each pattern of gaps needs matrices of its own, so with many pixels only one scoring step is taken.
_ONE_STEP = Grid(step=1.0, levels=1, rounds=1)
_RANK_TOLERANCE = 1e-8  # of the largest value in X
_LEAST_PIVOT = 1e-6  # of X'V⁻¹X's Cholesky factor, for orthonormal X


@dataclass(frozen=True, eq=False)
class GapEstimates:
    """Fits of k incomplete pixels. Those that cannot be estimated have a `df_share` of 0.

    Attributes
    ----------
    effects, variances
        As in `Estimates`.
    covariance
        The covariance of the effects, ``(k, p, p)``.
    df_share
        The share of the whole design's degrees of freedom that is left.
    filled
        The values, with each gap replaced by its prediction.
    """

    effects: np.ndarray
    variances: np.ndarray
    covariance: np.ndarray
    df_share: np.ndarray
    filled: np.ndarray


class GapSolver:
    """Fits pixels with gaps. What depends on the design alone is worked out once, not for every block."""

    def __init__(self, design: Design, *, exact: bool) -> None:
        self._x, self._variance_count = design.x, len(design.components)
        self._subjects = np.unique(design.subjects, return_inverse=True)[1]
        images = np.arange(len(design.x))
        self._members = sparse.csr_array((np.ones(len(images)), (self._subjects, images)))  # (subjects, images)
        self._anchors = None
        if not _is_plain_grouping(design, self._members):
            self._anchors = AnchorGrid(model_of_images(design), FINE_GRID if exact else _ONE_STEP)
        subject_means = self._members @ design.x / self._members.sum(axis=1)[:, None]
        deviations = design.x - subject_means[self._subjects]
        effects_within = np.linalg.matrix_rank(deviations, tol=_RANK_TOLERANCE * np.abs(design.x).max())
        self._effects_between = design.x.shape[1] - effects_within

    def fit(self, values: np.ndarray) -> GapEstimates:
        """Fit each column of ``(images, k)`` values in which NaN marks a gap."""
        count, effects = values.shape[1], self._x.shape[1]
        seen = np.isfinite(values)
        first_seen = values[seen.argmax(axis=0), np.arange(count)]
        offset, effects_of_one = without_offset(first_seen[None], self._x)
        found = GapEstimates(
            effects=np.zeros((effects, count)),
            variances=np.zeros((self._variance_count, count)),
            covariance=np.zeros((count, effects, effects)),
            df_share=self._df_share(seen),
            filled=np.ascontiguousarray(values - offset),
        )
        if self._anchors is None:
            self._fit_grouped(seen, found)
        else:
            self._fit_by_pattern(self._anchors, seen, found)
        found.effects[:] += np.outer(effects_of_one, offset)
        found.filled[:] = np.where(seen, values, found.filled + offset)
        return found

    def _df_share(self, seen: np.ndarray) -> np.ndarray:
        """Return the smaller share of degrees of freedom left: among the images, or among the subjects."""
        images, effects = self._x.shape
        among_images = (seen.sum(axis=0) - effects) / (images - effects)
        subjects, subjects_seen = self._members.shape[0], np.count_nonzero(self._members @ seen, axis=0)
        among_subjects = (subjects_seen - self._effects_between) / max(subjects - self._effects_between, 1)
        return np.maximum(np.minimum(among_images, among_subjects), 0)

    def _fit_by_pattern(self, anchors: AnchorGrid, seen: np.ndarray, found: GapEstimates) -> None:
        """Fill `found` by Fisher scoring, for any design. Pixels with the same gaps share their matrices."""
        found.df_share[~_can_estimate(self._x, seen)] = 0
        usable = np.flatnonzero(found.df_share)
        model, seen = anchors.model, seen[:, usable]
        rows = np.where(seen, found.filled[:, usable], 0).T.copy()
        for step in scoring_steps(anchors, rows, np.empty((len(rows), 0)), seen):
            pixels, matrices, which = usable[step.columns], step.batch.anchors, step.batch.which
            found.effects[:, pixels] = step.effects.T
            found.variances[:, pixels] = (step.variances / model.units).T
            found.covariance[pixels] = np.einsum("kj,kjpq->kpq", step.variances, matrices.spread[which])
            random_effects = step.projected * (matrices.shares[which] @ model.weights)
            found.filled[:, pixels] = self._x @ step.effects.T + model.loading @ random_effects.T

    def _fit_grouped(self, seen: np.ndarray, found: GapEstimates) -> None:
        """Fill `found` exactly, for a random intercept or none."""
        has_random = self._variance_count == 2
        # Orthonormal columns make the test for a lost effect independent of units.
        x, triangle = np.linalg.qr(self._x)
        ratio, factor = fit_random_intercept(found.filled, x, self._subjects if has_random else None)

        # The Cholesky factor of [X y]'V⁻¹[X y] holds that of X'V⁻¹X, the effects and the residual sum of squares.
        pivots = np.diagonal(factor, axis1=1, axis2=2)[:, :-1]
        lost = pivots.min(axis=1) < _LEAST_PIVOT
        found.df_share[lost] = 0
        factor[lost] = np.eye(x.shape[1] + 1)
        root = np.linalg.inv(factor[:, :-1, :-1]) @ np.linalg.inv(triangle).T
        residual = factor[:, -1, -1] ** 2 / np.maximum(seen.sum(axis=0) - x.shape[1], 1)
        found.effects[:] = np.einsum("ki,kij->jk", factor[:, -1, :-1], root)
        found.covariance[:] = root.mT @ root * residual[:, None, None]
        found.variances[-1] = residual

        predicted = self._x @ found.effects
        if has_random:
            found.variances[0] = ratio * residual
            totals = self._members @ np.where(seen, found.filled - predicted, 0)
            intercepts = totals * ratio / (1 + ratio * (self._members @ seen))
            predicted += intercepts[self._subjects]
        found.filled[:] = predicted


def _is_plain_grouping(design: Design, members: sparse.csr_array) -> bool:
    """Whether the residuals are independent and alike, and the random effects, if any, one intercept per subject."""
    *random, residual = design.components
    if len(random) > 1 or not np.array_equal(residual.loading, np.eye(len(design.x))):
        return False
    if not random:
        return True
    loading = sparse.csr_array(random[0].loading)
    mismatches = loading @ loading.T != members.T @ members
    return loading.nnz == len(design.x) and mismatches.nnz == 0


def _can_estimate(x: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return whether the images that are `seen` at each pixel still determine every effect."""
    patterns = np.packbits(seen, axis=0).T
    _, firsts, pattern_of = np.unique(patterns, axis=0, return_index=True, return_inverse=True)
    scaled = x / np.abs(x).max(axis=0)
    ranks = np.array([np.linalg.matrix_rank(scaled[seen[:, first]], _RANK_TOLERANCE) for first in firsts])
    return ranks[pattern_of.ravel()] == x.shape[1]
