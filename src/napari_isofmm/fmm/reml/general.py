"""REML for any list of variance components: nested, crossed, slopes and strata.

Fisher scoring at variances θ needs the n x n matrix P = V⁻¹ - V⁻¹X(X'V⁻¹X)⁻¹X'V⁻¹ and solves

    Σ_j tr(P K_i P K_j) θ_j = y'P K_i P y,    θ ≥ 0.

Only the proportions of θ matter to P, and the step is unbiased whatever they are (Rao's MINQUE). So they are rounded
to a grid of anchors, each of whose matrices serves many coefficients at once. Small problems use a grid so fine
that the result is plain REML.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from napari_isofmm.fmm.reml.estimates import Estimates, wald_ratio, without_offset
from napari_isofmm.kernels import kernel

_CACHE_BYTES = 200e6
_MOST_ANCHORS = 1500


@dataclass(frozen=True)
class Grid:
    """Proportions are rounded to ``exp(-step * k)`` for k below `levels`, for at most `rounds` scoring steps."""

    step: float
    levels: int
    rounds: int


FINE_GRID = Grid(step=5e-4, levels=28_000, rounds=40)


def coarse_grid(images: int, components: int) -> Grid:
    """Return the finest grid whose anchors all fit in the cache."""
    anchors = min(_MOST_ANCHORS, _CACHE_BYTES / (8 * images**2))
    levels = int(np.clip((anchors / components) ** (1 / max(components - 1, 1)), 3, 64))
    return Grid(min(np.log(1000) / (levels - 1), np.log(4)), levels, rounds=4)


@dataclass(frozen=True, eq=False)
class _Anchor:
    shares: np.ndarray
    projector: np.ndarray  # P
    estimator: np.ndarray  # b = estimator @ y
    precision: np.ndarray  # X'V⁻¹X
    spread: np.ndarray  # the covariance of b per unit of each variance, (components, p, p)
    information: np.ndarray  # tr(P K_i P K_j)


class GeneralSolver:
    """Fits ``y ~ N(X b, Σ θ_j L_j L_j')`` to many columns y."""

    def __init__(self, x: np.ndarray, loadings: Sequence[np.ndarray], grid: Grid, *, restricted: bool = True) -> None:
        self._x, self._grid, self._restricted = x, grid, restricted
        # Each component is scaled to add about 1 to an image's variance, so that one grid suits them all.
        self._units = np.array([np.sum(each**2) / max(each.any(axis=1).sum(), 1) or 1.0 for each in loadings])
        scaled = [each / np.sqrt(unit) for each, unit in zip(loadings, self._units, strict=True)]
        self._loading = np.hstack(scaled)
        self._covariances = np.stack([each @ each.T for each in scaled])
        owners = np.repeat(np.arange(len(scaled)), [each.shape[1] for each in scaled])
        self._owns = (owners == np.arange(len(scaled))[:, None]) * 1.0
        self._cache: dict[bytes, _Anchor] = {}

    def fit(self, values: np.ndarray) -> Estimates:
        """Fit each column of ``(images, k)`` complete values."""
        offset, unit = without_offset(values, self._x)
        centred = np.ascontiguousarray((values - offset).T)
        count, (images, effects) = len(centred), self._x.shape
        found, signal, noise = np.empty((count, effects)), np.empty(count), np.empty(count)
        variances = np.ones((count, len(self._units)))
        guess, last_step, stride = variances.copy(), np.zeros_like(variances), np.ones((count, 1))
        nodes, moving = self._nodes(guess), np.arange(count)
        for round_ in range(self._grid.rounds):
            for anchor, members in self._by_anchor(nodes[moving]):
                chosen = moving[members]
                data = centred[chosen]
                projected = data @ anchor.projector
                scores = (projected @ self._loading) ** 2 @ self._owns.T
                variances[chosen] = _solve_non_negative(anchor.information, scores)
                estimate = found[chosen] = data @ anchor.estimator.T + offset[chosen, None] * unit
                signal[chosen] = np.einsum("kp,kp->k", estimate @ anchor.precision, estimate)
                noise[chosen] = np.maximum(scores @ anchor.shares / (images - effects), variances[chosen].max(axis=1))
            step = variances[moving] - guess[moving]
            if round_ >= 3:  # scoring can swing about the optimum, so a step that turns back is shortened
                stride[moving[np.sum(step * last_step[moving], axis=1) < 0]] *= 0.6
            guess[moving] += stride[moving] * step
            last_step[moving] = step
            before, nodes = nodes, self._nodes(guess)
            moving = np.flatnonzero((nodes != before).any(axis=1))
        return Estimates(found.T, (variances / self._units).T, wald_ratio(signal, noise))

    def contrast_variance(self, weights: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance of ``weights @ effects`` and its Satterthwaite degrees of freedom."""
        scaled = variances.T * self._units
        variance, df = np.empty(len(scaled)), np.empty(len(scaled))
        for anchor, members in self._by_anchor(self._nodes(scaled)):
            gradient = weights @ anchor.spread @ weights
            variance[members] = scaled[members] @ gradient
            size = np.sqrt(np.diag(anchor.information)) + 1e-150
            spread = gradient / size @ np.linalg.pinv(anchor.information / np.outer(size, size)) @ (gradient / size)
            df[members] = (gradient @ anchor.shares) ** 2 / spread
        return variance, np.clip(df, 1, len(self._x) - len(weights))

    def covariance(self, variances: np.ndarray) -> np.ndarray:
        """Return the covariance of the effects, ``(k, p, p)``."""
        scaled = variances.T * self._units
        covariance = np.empty((len(scaled), self._x.shape[1], self._x.shape[1]))
        for anchor, members in self._by_anchor(self._nodes(scaled)):
            covariance[members] = np.tensordot(scaled[members], anchor.spread, 1)
        return covariance

    def predictions(self, values: np.ndarray, variances: np.ndarray) -> list[np.ndarray]:
        """Return each component's best linear unbiased predictions, ``(its levels, k)``."""
        predicted = np.empty((self._loading.shape[1], values.shape[1]))
        for anchor, members in self._by_anchor(self._nodes(variances.T * self._units)):
            weights = (anchor.shares / np.sqrt(self._units)) @ self._owns
            predicted[:, members] = (self._loading * weights).T @ (anchor.projector @ values[:, members])
        return [predicted[owned > 0] for owned in self._owns]

    def _nodes(self, variances: np.ndarray) -> np.ndarray:
        largest = variances.max(axis=1, keepdims=True)
        shares = np.divide(variances, largest, out=np.ones_like(variances), where=largest > 0)
        steps = -np.log(np.maximum(shares, 1e-300)) / self._grid.step
        return np.minimum(steps, self._grid.levels - 1).round().astype(np.int16)

    def _by_anchor(self, nodes: np.ndarray) -> Iterator[tuple[_Anchor, np.ndarray]]:
        if not len(nodes):
            return
        order = np.lexsort(nodes.T)
        changes = np.flatnonzero(np.diff(nodes[order], axis=0).any(axis=1)) + 1
        for members in np.split(order, changes):
            node = nodes[members[0]]
            anchor = self._cache.get(node.tobytes()) or self._anchor(np.exp(-self._grid.step * node.astype(float)))
            if len(self._cache) * anchor.projector.nbytes < _CACHE_BYTES:
                self._cache[node.tobytes()] = anchor
            yield anchor, members

    def _anchor(self, shares: np.ndarray) -> _Anchor:
        inverse = np.linalg.inv(np.tensordot(shares, self._covariances, 1))
        weighted = inverse @ self._x
        precision = self._x.T @ weighted
        estimator = np.linalg.solve(precision, weighted.T)
        projector = inverse - weighted @ estimator
        products = self._loading.T @ (projector if self._restricted else inverse) @ self._loading
        information = self._owns @ products**2 @ self._owns.T
        return _Anchor(
            shares, projector, estimator, precision, estimator @ self._covariances @ estimator.T, information
        )


def _solve_non_negative(information: np.ndarray, scores: np.ndarray) -> np.ndarray:
    ridge = np.diag(1e-12 * np.diag(information) + 1e-18 * information.max())
    solution = scores @ np.linalg.inv(information + ridge)
    _descend(information + ridge, scores, solution)
    return solution


@kernel
def _descend(information: np.ndarray, scores: np.ndarray, solution: np.ndarray) -> None:
    """Replace each solution that has a negative variance by the constrained one, by coordinate descent."""
    count, size = solution.shape
    for k in range(count):
        settled = True
        for i in range(size):
            if solution[k, i] < 0:
                solution[k, i], settled = 0.0, False
        for _ in range(0 if settled else 500):
            settled = True
            for i in range(size):
                pull = scores[k, i]
                for j in range(size):
                    pull -= information[i, j] * solution[k, j]
                new = max(solution[k, i] + pull / information[i, i], 0.0)
                settled &= abs(new - solution[k, i]) <= 1e-9 * new
                solution[k, i] = new
            if settled:
                break
