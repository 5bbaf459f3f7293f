"""REML for any list of variance components: nested, crossed, slopes and strata.

The images are first reduced to a few rows (`reduction`). Each round of Fisher scoring then

1. rounds the current variances θ to an anchor, which holds the matrix P (`anchors`);
2. finds the scores s_i = y'P K_i P y;
3. solves Σ_j tr(P K_i P K_j) θ_j = s_i for new variances θ ≥ 0;
4. moves towards them, and is done with a coefficient whose anchor stays the same.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.fmm.reml.anchors import AnchorGrid, Batch, Grid, reduced_model
from napari_isofmm.fmm.reml.estimates import Estimates, wald_ratio, without_offset
from napari_isofmm.fmm.reml.reduction import Reduction
from napari_isofmm.kernels import kernel

_FULL_STEPS = 3  # scoring can swing about the optimum, so after these a step that turns back is shortened
_SHORTENING = 0.6
_MOST_SWEEPS = 500
_SWEEP_TOLERANCE = 1e-9


class Step(NamedTuple):
    """One round's results, with a row for each of the coefficients at `columns`."""

    columns: np.ndarray
    batch: Batch
    projected: np.ndarray  # y'P @ loading
    scores: np.ndarray
    effects: np.ndarray
    variances: np.ndarray  # in the model's units


def scoring_steps(
    anchors: AnchorGrid, rows: np.ndarray, squares: np.ndarray, seen: np.ndarray | None = None
) -> Iterator[Step]:
    """Yield the steps for ``(k, rows)`` data and ``(k, sums)`` squares. A coefficient's last step is its fit."""
    model = anchors.model
    moving = np.arange(len(rows))
    guess = np.ones((len(model.units), len(rows)))
    nodes, last_change, stride = anchors.nodes(guess), np.zeros_like(guess), np.ones(len(rows))
    for round_ in range(anchors.grid.rounds):
        target = np.empty_like(guess)
        # 1. The anchors.
        for batch in anchors.batches(nodes, None if seen is None else seen[:, moving]):
            columns = moving[batch.members]
            data = rows.take(columns, axis=0)

            # 2. The scores, from the rows and from the sums of squares.
            projected = batch.multiply(data, batch.anchors.projector)
            term_precision = batch.anchors.term_precision.take(batch.which, axis=0)
            scores = projected**2 @ model.weights.T
            scores += (squares.take(columns, axis=0) * term_precision**2) @ model.eigenvalues

            # 3. The new variances.
            variances = batch.multiply(scores, batch.anchors.inverse_information)
            _make_non_negative(batch.anchors.regular_information, batch.which, scores, variances)
            target[:, batch.members] = variances.T
            yield Step(columns, batch, projected, scores, batch.multiply(data, batch.anchors.estimator), variances)

        # 4. The move.
        change = target - guess
        if round_ >= _FULL_STEPS:
            stride[np.sum(change * last_change, axis=0) < 0] *= _SHORTENING
        guess += stride * change
        new_nodes = anchors.nodes(guess)
        moved = np.flatnonzero((new_nodes != nodes).any(axis=0))
        moving, stride = moving[moved], stride[moved]
        guess, nodes, last_change = (each.take(moved, axis=1) for each in (guess, new_nodes, change))
        if not len(moving):
            return


class GeneralSolver:
    """Fits ``y ~ N(X b, Σ θ_j L_j L_j')`` to many columns y."""

    def __init__(self, design: Design, grid: Grid, *, restricted: bool = True) -> None:
        self._design, self._reduction = design, Reduction(design)
        self._anchors = AnchorGrid(reduced_model(design, self._reduction), grid, restricted=restricted)
        self._units = self._anchors.model.units[:, None]
        self._residual_df = design.x.shape[0] - design.x.shape[1]

    def fit(self, values: np.ndarray) -> Estimates:
        """Fit each column of ``(images, k)`` complete values."""
        offset, effects_of_one = without_offset(values, self._design.x)
        rows, squares = self._reduction.reduce(values, offset)
        squares = squares[self._reduction.left_over > 0]
        count = values.shape[1]
        effects, variances = np.empty((len(effects_of_one), count)), np.empty((len(self._units), count))
        signal, noise = np.empty(count), np.empty(count)
        for step in scoring_steps(self._anchors, np.ascontiguousarray(rows.T), np.ascontiguousarray(squares.T)):
            columns, batch = step.columns, step.batch
            estimate = step.effects + np.outer(offset[columns], effects_of_one)
            effects[:, columns], variances[:, columns] = estimate.T, step.variances.T
            signal[columns] = np.einsum("kp,kp->k", batch.multiply(estimate, batch.anchors.precision), estimate)
            noise[columns] = np.einsum("kj,kj->k", step.scores, batch.anchors.shares.take(batch.which, axis=0))
        noise = np.maximum(noise / self._residual_df, variances.max(axis=0))
        return Estimates(effects, variances / self._units, wald_ratio(signal, noise))

    def contrast_variance(self, weights: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance of ``weights @ effects`` and its Satterthwaite degrees of freedom."""
        scaled = variances * self._units
        variance, df = np.empty(scaled.shape[1]), np.empty(scaled.shape[1])
        for members, anchors, which in self._anchors.batches(self._anchors.nodes(scaled)):
            used, which = np.unique(which, return_inverse=True)
            gradient, information = weights @ anchors.spread[used] @ weights, anchors.information[used]
            variance[members] = np.einsum("jk,kj->k", scaled[:, members], gradient[which])

            # The information is scaled to a unit diagonal, so that the pseudo-inverse drops only what is singular.
            size = np.sqrt(np.diagonal(information, axis1=1, axis2=2) + np.finfo(float).tiny)
            inverse = np.linalg.pinv(information / size[:, :, None] / size[:, None, :])
            uncertainty = np.einsum("ai,aij,aj->a", gradient / size, inverse, gradient / size)
            df[members] = (np.sum(gradient * anchors.shares[used], axis=1) ** 2 / uncertainty)[which]
        return variance, np.clip(df, 1, self._residual_df)

    def predictions(self, values: np.ndarray, variances: np.ndarray) -> list[np.ndarray]:
        """Return each variance component's best linear unbiased predictions θ L'P y, ``(its levels, k)``."""
        reduction = self._reduction
        rotated = reduction.rotation @ (values - without_offset(values, self._design.x)[0])
        rows = reduction.basis.T @ rotated
        shares, projected_rows = np.empty(variances.shape), np.empty(rows.shape)
        for batch in self._anchors.batches(self._anchors.nodes(variances * self._units)):
            shares[:, batch.members] = batch.anchors.shares[batch.which].T / self._units
            projected = batch.multiply(rows.T[batch.members], batch.anchors.projector)
            projected_rows[:, batch.members] = projected.T[: len(rows)]

        # What the rows leave of each class is independent noise, for which P is 1 / its variance.
        left_over = (rotated - reduction.basis @ rows) / (reduction.eigenvalues @ shares)[reduction.class_of]
        projected_images = reduction.rotation.T @ (reduction.basis @ projected_rows + left_over)
        parts = zip(shares, self._design.components, strict=True)
        return [share * (component.loading.T @ projected_images) for share, component in parts]


@kernel
def _make_non_negative(information: np.ndarray, which: np.ndarray, scores: np.ndarray, variances: np.ndarray) -> None:
    """Replace each solution that has a negative variance by the constrained one, by coordinate descent."""
    count, size = variances.shape
    for k in range(count):
        anchor, settled = which[k], True
        for i in range(size):
            if variances[k, i] < 0:
                variances[k, i], settled = 0.0, False
        for _ in range(_MOST_SWEEPS):
            if settled:
                break
            settled = True
            for i in range(size):
                pull = scores[k, i]
                for j in range(size):
                    pull -= information[anchor, i, j] * variances[k, j]
                new = max(variances[k, i] + pull / information[anchor, i, i], 0.0)
                settled &= abs(new - variances[k, i]) <= _SWEEP_TOLERANCE * new
                variances[k, i] = new
