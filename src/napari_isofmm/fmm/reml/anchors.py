"""The matrices that Fisher scoring needs, shared by all coefficients whose variances are in like proportions.

Scoring at variances θ needs P = V⁻¹ - V⁻¹X(X'V⁻¹X)⁻¹X'V⁻¹, where V = Σ θ_j K_j. Only the proportions of θ matter,
and the step is unbiased whatever they are (Rao's MINQUE). So they are rounded to the nodes of a grid, and the matrices
of a node, its anchor, serve many coefficients at once. Small problems use a grid so fine that the result is plain REML.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_isofmm.blocks import spans
from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.fmm.reml.reduction import Reduction
from napari_isofmm.kernels import kernel

_WANTED_ANCHORS, _WANTED_BYTES = 1500, 200e6
_MOST_IN_TABLE, _MOST_TABLE_BYTES = 20_000, 400e6  # with many variances, even the fewest levels exceed what is wanted
_BATCH_BYTES = 2e6  # of anchors that are worked out together
_MEMBERS_AT_ONCE = 4096  # so that their arrays stay in the cache
_FEWEST_LEVELS, _MOST_LEVELS = 3, 64
_WANTED_RANGE = 1000  # from the largest variance to the smallest
_LARGEST_STEP = np.log(4)


@dataclass(frozen=True)
class Grid:
    """Proportions are rounded to ``exp(-step * k)`` for k below `levels`, for at most `rounds` scoring steps."""

    step: float
    levels: int
    rounds: int


FINE_GRID = Grid(step=5e-4, levels=28_000, rounds=40)


def coarse_grid(images: int, variance_components: int) -> Grid:
    """Return the finest grid whose anchors can all be held in a table."""
    anchors = min(_WANTED_ANCHORS, _WANTED_BYTES / (8 * images**2))
    # The largest of c variances is always at the first level, so there are about c levels^(c - 1) anchors.
    levels = (anchors / variance_components) ** (1 / max(variance_components - 1, 1))
    levels = int(np.clip(levels, _FEWEST_LEVELS, _MOST_LEVELS))
    return Grid(min(np.log(_WANTED_RANGE) / (levels - 1), _LARGEST_STEP), levels, rounds=4)


@dataclass(frozen=True, eq=False)
class RowModel:
    """The mixed model of some rows, with ``K_j = loading @ diag(weights[j]) @ loading.T``, and of sums of squares.

    Attributes
    ----------
    x, loading, weights
        ``(rows, effects)``, ``(rows, m)`` and ``(variance components, m)``.
    eigenvalues, counts
        For each sum of squares, what each variance adds to one of its terms, and the number of terms.
    units
        Each variance is multiplied by its unit, to add about 1 to an image's variance, so that one grid suits them all.
    """

    x: np.ndarray
    loading: np.ndarray
    weights: np.ndarray
    eigenvalues: np.ndarray
    counts: np.ndarray
    units: np.ndarray


def model_of_images(design: Design) -> RowModel:
    """Return the model whose rows are the images themselves."""
    loadings, units = [component.loading for component in design.components], _units(design)
    weights = np.repeat(np.diag(1 / units), [loading.shape[1] for loading in loadings], axis=1)
    return RowModel(design.x, np.hstack(loadings), weights, np.empty((0, len(units))), np.empty(0), units)


def reduced_model(design: Design, reduction: Reduction) -> RowModel:
    """Return the model of the reduced rows. Its loading starts with the identity, for the diagonal covariances."""
    units, others = _units(design), reduction.other_loadings
    eigenvalues = reduction.eigenvalues / units
    owners = [index for index, loading in others.items() for _ in range(loading.shape[1])]
    loading = np.hstack([np.eye(len(reduction.x)), *others.values()])
    weights = np.hstack([eigenvalues[reduction.row_class].T, np.diag(1 / units)[:, owners]])
    used = reduction.left_over > 0
    return RowModel(reduction.x, loading, weights, eigenvalues[used], reduction.left_over[used], units)


def _units(design: Design) -> np.ndarray:
    """Return the mean variance that one unit of each variance component adds to the images that it reaches."""
    per_image = [np.sum(component.loading**2, axis=1) for component in design.components]
    return np.array([each[each > 0].mean() if each.any() else 1.0 for each in per_image])


class Anchors(NamedTuple):
    """The matrices of some nodes, stacked along a first axis."""

    shares: np.ndarray  # θ
    projector: np.ndarray  # P @ loading
    estimator: np.ndarray  # b = y @ estimator
    precision: np.ndarray  # X'V⁻¹X
    spread: np.ndarray  # the covariance of b per unit of each variance, (variance components, effects, effects)
    term_precision: np.ndarray  # 1 / the variance of a term in each sum of squares
    information: np.ndarray  # tr(P K_i P K_j)
    regular_information: np.ndarray  # with a slight ridge, for a variance of which the rows say nothing
    inverse_information: np.ndarray


class Batch(NamedTuple):
    """Some coefficients, sorted by anchor, and `which` of the `anchors` each has."""

    members: np.ndarray
    anchors: Anchors
    which: np.ndarray

    def multiply(self, vectors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """Multiply each member's row of `vectors` by its own anchor's matrix."""
        products = np.empty((len(vectors), matrices.shape[2]))
        _multiply(np.ascontiguousarray(vectors), np.ascontiguousarray(matrices), self.which, products)
        return products


class AnchorGrid:
    """Finds the anchors of one model: in a table if they are few, else by working out those that are asked for."""

    def __init__(self, model: RowModel, grid: Grid, *, restricted: bool = True) -> None:
        self.model, self.grid, self._restricted = model, grid, restricted
        variances, effects = len(model.units), model.x.shape[1]
        self._table_shape = (grid.levels,) * variances
        anchor_bytes = 8 * (model.loading.size + variances * effects**2 + 3 * variances**2)  # its larger matrices
        self._batch_size = max(1, int(_BATCH_BYTES // anchor_bytes))
        count = grid.levels**variances - (grid.levels - 1) ** variances  # the nodes with some variance at level 0
        self._has_table = count <= _MOST_IN_TABLE and count * anchor_bytes <= _MOST_TABLE_BYTES

    def nodes(self, variances: np.ndarray) -> np.ndarray:
        """Round ``(variance components, k)`` variances, in the model's units, to the levels of the grid."""
        largest = variances.max(axis=0)
        shares = np.divide(variances, largest, out=np.ones(variances.shape), where=largest > 0)
        steps = -np.log(np.maximum(shares, np.finfo(float).tiny)) / self.grid.step
        return np.minimum(steps, self.grid.levels - 1).round().astype(np.int16)

    def batches(self, nodes: np.ndarray, seen: np.ndarray | None = None) -> Iterator[Batch]:
        """Group coefficients by their `nodes`, and by which rows are `seen`, ``(rows, k)``, where there are gaps."""
        keys = nodes if seen is None else np.vstack([nodes, np.packbits(seen, axis=0)])
        if not keys.size:
            return
        order = np.lexsort(keys)
        if seen is None and self._has_table:
            anchors, place_of_node = self._table
            which = place_of_node[tuple(nodes.take(order, axis=1))]
            for run in spans(len(order), _MEMBERS_AT_ONCE):
                yield Batch(order[run], anchors, which[run])
            return
        is_new = np.concatenate([[True], np.diff(keys[:, order]).any(axis=0)])
        which, starts = np.cumsum(is_new) - 1, np.append(np.flatnonzero(is_new), len(order))
        for span in spans(len(starts) - 1, self._batch_size):
            firsts, run = order[starts[span]], slice(starts[span.start], starts[span.stop])
            anchors = self._anchors(nodes[:, firsts].T, None if seen is None else seen[:, firsts].T)
            yield Batch(order[run], anchors, which[run] - span.start)

    @functools.cached_property
    def _table(self) -> tuple[Anchors, np.ndarray]:
        """All the anchors, and the place of each node among them."""
        nodes = np.indices(self._table_shape).reshape(len(self._table_shape), -1).T
        nodes = nodes[nodes.min(axis=1) == 0]
        place_of_node = np.zeros(self._table_shape, np.intp)
        place_of_node[tuple(nodes.T)] = np.arange(len(nodes))
        parts = [self._anchors(nodes[span], None) for span in spans(len(nodes), self._batch_size)]
        return Anchors(*(np.concatenate(field) for field in zip(*parts, strict=True))), place_of_node

    def _anchors(self, nodes: np.ndarray, seen: np.ndarray | None) -> Anchors:
        x, loading, weights = self.model.x, self.model.loading, self.model.weights
        shares = np.exp(-self.grid.step * nodes)
        covariance = (loading * (shares @ weights)[:, None]) @ loading.T
        if seen is None:
            inverse = np.linalg.inv(covariance)
        else:
            both_seen = seen[:, :, None] & seen[:, None, :]
            inverse = np.linalg.inv(np.where(both_seen, covariance, np.eye(len(x)))) * both_seen

        weighted_x = inverse @ x
        precision = x.T @ weighted_x
        estimator = np.linalg.solve(precision, weighted_x.mT)
        loaded_estimator = (estimator @ loading)[:, None]
        spread = (loaded_estimator * weights[:, None]) @ loaded_estimator.mT
        projector = (inverse - weighted_x @ estimator) @ loading

        products = loading.T @ (projector if self._restricted else inverse @ loading)
        eigenvalues = self.model.eigenvalues
        term_precision = 1 / (shares @ eigenvalues.T)
        information = weights @ products**2 @ weights.T
        information += (eigenvalues.T * (self.model.counts * term_precision**2)[:, None]) @ eigenvalues
        ridge = 1e-12 * information + 1e-18 * information.max(axis=(1, 2), keepdims=True)
        regular = information + ridge * np.eye(len(weights))
        return Anchors(
            shares=shares,
            projector=projector,
            estimator=np.ascontiguousarray(estimator.mT),
            precision=precision,
            spread=spread,
            term_precision=term_precision,
            information=information,
            regular_information=regular,
            inverse_information=np.linalg.inv(regular),
        )


@kernel
def _multiply(vectors: np.ndarray, matrices: np.ndarray, which: np.ndarray, products: np.ndarray) -> None:
    """One matrix product for each run of equal `which`."""
    start = 0
    for stop in range(1, len(which) + 1):
        if stop == len(which) or which[stop] != which[start]:
            np.dot(vectors[start:stop], matrices[which[start]], products[start:stop])
            start = stop
