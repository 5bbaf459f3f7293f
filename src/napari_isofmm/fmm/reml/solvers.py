"""Fit the mixed model of every coefficient, or pixel, by the quickest exact route that the design allows."""

from __future__ import annotations

import numpy as np

from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.fmm.reml.estimates import Estimates
from napari_isofmm.fmm.reml.general import FINE_GRID, GeneralSolver, coarse_grid
from napari_isofmm.fmm.reml.rotated import RotatedSolver, can_rotate

Solver = RotatedSolver | GeneralSolver

_EXACT_WORK = 1.5e10  # coefficients times the cost of one anchor, about half a minute of plain REML


def affords_plain_reml(design: Design, count: int) -> bool:
    """Whether `count` coefficients are few enough for each to have matrices of its own."""
    return count * (len(design.x) ** 3 + 200**3) <= _EXACT_WORK


def general_solver(design: Design, count: int, *, restricted: bool = True) -> GeneralSolver:
    """Return the solver that takes any design, for a job of `count` coefficients."""
    grid = FINE_GRID if affords_plain_reml(design, count) else coarse_grid(len(design.x), len(design.components))
    return GeneralSolver(design.x, [each.loading for each in design.components], grid, restricted=restricted)


def make_solver(design: Design, count: int, *, restricted: bool = True) -> Solver:
    """Return the solver for a job of `count` coefficients."""
    if can_rotate(design):
        return RotatedSolver(design, restricted=restricted)
    return general_solver(design, count, restricted=restricted)


def fit_coefficients(values: np.ndarray, design: Design, *, restricted: bool = True) -> Estimates:
    """Fit each column of ``(images, k)`` complete values by REML, or by maximum likelihood."""
    return make_solver(design, values.shape[1], restricted=restricted).fit(values)
