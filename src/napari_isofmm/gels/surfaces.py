"""Fit a smooth surface to noisy values at scattered spots, as rough as the values show it to be.

The surface is bilinear between the nodes of a grid. Its prior is a Matérn field, written as penalties on the
curvature, slope and size at the nodes (Lindgren, Rue and Lindström, 2011), so that the equations are banded.
The noise and the strength of the prior are estimated together (MacKay, 1992): where spots do not agree with their
neighbours, the surface stays near 0.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from napari_isofmm.gels.banded import BandedRoot
from napari_isofmm.gels.filters import interpolate_grid

_PROBES = 12  # random vectors, from which traces and variances are estimated
_T_DEGREES_OF_FREEDOM = 4.0  # of the t distribution that the values' errors follow
_STIFFNESS_RANGE = 1e-3, 1e5
_BREAK = 3.0  # times the usual curvature: beyond this the surface may break rather than bend
_LEAST_GAIN = 12.0  # of chi-squared, beyond twice the degrees of freedom, for a surface to count as real
_MOST_LEVERAGE = 0.8


@dataclass(frozen=True, eq=False)
class Surface:
    """A fitted surface with one or more values at each place, such as a shift down and across.

    Attributes
    ----------
    nodes
        The ``(values, node rows, node columns)`` surface.
    trust
        For each spot, the weight from 0 to 1 left to it.
    scatter, stiffness
        The standard deviation of a value of weight 1, and the strength of the prior beside it.
    is_real
        Whether it explains clearly more than chance would.
    grid, root
        The nodes' grid, and the banded Cholesky factor of their precision.
    """

    nodes: np.ndarray
    trust: np.ndarray
    scatter: float
    stiffness: float
    is_real: bool
    grid: Grid
    root: BandedRoot

    def variances(self) -> np.ndarray:
        """Return the variance of each node's error, from a few random draws. All of a node's values share it."""
        noise = np.random.default_rng(0).normal(size=(self.grid.size, _PROBES))
        draws = self.root.solve(noise, transposed=True)
        return self.scatter**2 * (draws**2).mean(1)[self.grid.numbers]


class Grid:
    """The nodes of surfaces over a frame, with `intervals` along its longer side.

    Values further apart than about `reach` times that side are unrelated under the prior.
    """

    def __init__(self, frame: tuple[int, ...], intervals: int, reach: float) -> None:
        self.frame = frame
        self.shape = tuple(max(3, round(intervals * side / max(frame)) + 1) for side in frame)
        self.size = self.shape[0] * self.shape[1]
        self.steps = np.maximum(np.array(frame) - 1, 1) / (np.array(self.shape) - 1)
        # Nodes are numbered along the shorter side first, which keeps the band narrow.
        self.numbers = np.arange(self.size).reshape(self.shape, order="C" if self.shape[1] <= self.shape[0] else "F")
        self.bands = 2 * min(self.shape) + 1
        decay = np.sqrt(8) / (reach * intervals)
        curvatures = [[1], [-2], [1]], [[1, -2, 1]], np.sqrt(2) * np.array([[1, -1], [-1, 1]])
        slope_down = np.sqrt(2) * decay * np.array([[1], [-1]])
        self.difference_penalties = [self._penalty(each) for each in (*curvatures, slope_down, slope_down.T)]
        self.size_penalty = self._penalty([[decay**2]])
        self.prior = sum(each.gram(np.ones(each.count)) for each in (*self.difference_penalties, self.size_penalty))

    def _penalty(self, weights: np.typing.ArrayLike) -> _Rows:
        """Return a row for each place where a small stencil of `weights` fits on the nodes."""
        stencil = np.asarray(weights, float)
        nodes = np.lib.stride_tricks.sliding_window_view(self.numbers, stencil.shape).reshape(-1, stencil.size)
        return _Rows(self, nodes, np.broadcast_to(stencil.ravel(), nodes.shape))

    def rows_at(self, points: np.ndarray) -> _Rows:
        """Return the weights that interpolate the nodes at ``(k, 2)`` points."""
        position = np.clip(points / self.steps, 0, np.array(self.shape) - 1)
        corner = np.minimum(position.astype(int), np.array(self.shape) - 2)
        share = position - corner
        nodes, weights = [], []
        for offset in ((0, 0), (0, 1), (1, 0), (1, 1)):
            nodes.append(self.numbers[tuple((corner + offset).T)])
            weights.append(np.where(offset, share, 1 - share).prod(1))
        return _Rows(self, np.column_stack(nodes), np.column_stack(weights))

    def at_points(self, nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Interpolate a surface of single values at ``(k, 2)`` points."""
        return ndimage.map_coordinates(nodes, (points / self.steps).T, order=1, mode="nearest")

    def at(self, nodes: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Interpolate a surface at every pair of `rows` and `columns` of the frame."""
        return interpolate_grid(nodes.astype(np.float32), rows / self.steps[0], columns / self.steps[1])


class _Rows:
    """A sparse matrix on a grid's nodes, with equally many entries in each row."""

    def __init__(self, grid: Grid, nodes: np.ndarray, entries: np.ndarray) -> None:
        self.count, width = nodes.shape
        self.nodes = nodes
        starts = np.arange(self.count + 1) * width
        self.matrix = sparse.csr_array((entries.ravel(), nodes.ravel(), starts), shape=(self.count, grid.size))
        first, second = np.tril_indices(width)
        band, column = np.abs(nodes[:, first] - nodes[:, second]), np.minimum(nodes[:, first], nodes[:, second])
        self._places = (column * grid.bands + band).ravel()
        self._products = entries[:, first] * entries[:, second]
        self._banded_shape = grid.size, grid.bands

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """Return A'WA as a band matrix."""
        sums = np.bincount(self._places, (self._products * weights[:, None]).ravel(), np.prod(self._banded_shape))
        return sums.reshape(self._banded_shape)


def fit_surface(
    grid: Grid,
    points: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    *,
    rounds: int = 6,
    stiffness: float = 3.0,
    slack: np.ndarray | None = None,
    certain: int = 0,
    least_scatter: float = 1e-6,
) -> Surface:
    """Fit ``(k, n)`` values at ``(k, 2)`` points, discounting those that disagree with their neighbours.

    Parameters
    ----------
    grid, points, values, weights
        The weights are relative precisions, all above 0.
    rounds, stiffness
        How often the noise, the prior and the outliers are estimated again, and the first guess at the prior.
    slack
        With this, the surface may break. For each node it gives the share of the prior that holds there: 1, or less
        along a known tear.
    certain
        So many of the first values are never discounted.
    least_scatter
        A floor for the noise. Where neighbouring values share their errors, the estimate would sink towards 0.
    """
    rows, dimensions = grid.rows_at(points), values.shape[1]
    onto_nodes = rows.matrix.T
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(points), _PROBES))
    trust, solution = np.ones(len(points)), np.zeros((grid.size, dimensions))
    for _ in range(rounds):
        # 1. Solve (A'WA + stiffness * prior) solution = A'W values.
        used, used_stiffness = weights * trust, stiffness
        precision = stiffness * (grid.prior if slack is None else _yielding_prior(grid, solution, slack))
        precision += rows.gram(used)
        root = BandedRoot(precision)
        moments = onto_nodes @ (used[:, None] * values)
        solution = root.solve(root.solve(moments), transposed=True)
        fitted = rows.matrix @ solution

        # 2. The fit's degrees of freedom are the trace of its hat matrix, estimated from random signs.
        probes = root.solve(onto_nodes @ (np.sqrt(used)[:, None] * signs))
        degrees_of_freedom = float(np.sum(probes**2)) / _PROBES

        # 3. Estimate the noise from the misses, and the stiffness from the penalty that the solution pays.
        squares = weights * ((values - fitted) ** 2).sum(1)
        spare = max(trust.sum() - degrees_of_freedom, 1.0)
        variance = max(trust @ squares / (dimensions * spare), least_scatter**2)
        gain = (used @ (values**2).sum(1) - trust @ squares) / variance
        penalty = np.sum(moments * solution) - used @ (fitted**2).sum(1)
        stiffness *= dimensions * degrees_of_freedom * variance / max(penalty, 1e-12)
        stiffness = float(np.clip(stiffness, *_STIFFNESS_RANGE))

        # 4. Discount outliers. A spot pulls the surface towards itself, so its miss is first scaled up to undo that.
        leverage = min(degrees_of_freedom / trust.sum(), _MOST_LEVERAGE)
        surprise = squares / ((1 - leverage) * variance)
        trust = np.minimum((_T_DEGREES_OF_FREEDOM + dimensions) / (_T_DEGREES_OF_FREEDOM + surprise), 1)
        trust[:certain] = 1
    is_real = bool(gain > 2 * dimensions * degrees_of_freedom + _LEAST_GAIN)
    return Surface(solution.T[:, grid.numbers], trust, float(np.sqrt(variance)), used_stiffness, is_real, grid, root)


def _yielding_prior(grid: Grid, solution: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Weaken each penalty where `slack` says so, and where the last solution already strained it far beyond usual."""
    slack_by_number = np.empty(grid.size)
    slack_by_number[grid.numbers] = slack
    prior = grid.size_penalty.gram(np.ones(grid.size))
    for penalty in grid.difference_penalties:
        strain = ((penalty.matrix @ solution) ** 2).sum(1)
        allowed = _BREAK**2 * np.median(strain) + 1e-12
        yielded = np.sqrt(allowed / np.maximum(strain, allowed))
        prior += penalty.gram(slack_by_number[penalty.nodes].min(1) * yielded)
    return prior
