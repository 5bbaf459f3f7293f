"""Fit the mixed model of every coefficient, or pixel, by the quickest exact route that the design allows."""

from __future__ import annotations

from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.fmm.reml.anchors import FINE_GRID, coarse_grid
from napari_isofmm.fmm.reml.general import GeneralSolver
from napari_isofmm.fmm.reml.rotated import RotatedSolver, can_rotate

Solver = RotatedSolver | GeneralSolver

# Work is counted as the cube of the number of images, for each coefficient, plus a fixed cost.
_FIXED_WORK = 200**3
_MOST_WORK = 1.5e10


def affords_plain_reml(design: Design, count: int) -> bool:
    """Whether `count` coefficients are few enough for each to have matrices of its own."""
    return count * (len(design.x) ** 3 + _FIXED_WORK) <= _MOST_WORK


def general_solver(design: Design, count: int, *, restricted: bool = True) -> GeneralSolver:
    """Return the solver that takes any design, for a job of `count` coefficients."""
    grid = FINE_GRID if affords_plain_reml(design, count) else coarse_grid(len(design.x), len(design.components))
    return GeneralSolver(design, grid, restricted=restricted)


def make_solver(design: Design, count: int, *, restricted: bool = True) -> Solver:
    """Return the solver for a job of `count` coefficients: by REML if `restricted`, else by maximum likelihood."""
    if can_rotate(design):
        return RotatedSolver(design, restricted=restricted)
    return general_solver(design, count, restricted=restricted)
