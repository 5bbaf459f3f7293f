"""Images of how subjects and gels vary, from the variances of the coefficients.

With W the inverse transform and θ the values of one variance component, the covariance between pixels is W diag(θ) W'.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from napari_isofmm.blocks import map_blocks
from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.fmm.reml.solvers import general_solver, make_solver
from napari_isofmm.inference.blockwise import row_runs
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import Stack, new_stack
from napari_isofmm.transforms.protocol import Transform

_PROBES = 256
_NEGLIGIBLE = 1e-12
_ROUNDING = 1e-5  # a user's transform may work in float32
_LARGEST_EXACT = 4096  # coefficients


def pixel_variances(transform: Transform, variances: np.ndarray) -> list[np.ndarray]:
    """Return the diagonal of each covariance: exactly for short curves, else to about 9 % by random signs."""
    total = variances.shape[1]
    is_exact = total <= _LARGEST_EXACT

    def squared_probe(job: tuple[np.ndarray, int]) -> np.ndarray:
        sd, index = job
        if is_exact:
            probe = np.eye(1, total, index)[0]
        else:
            signs = 2 * np.random.default_rng(index).integers(0, 2, total, np.int8) - 1
            probe = signs / np.sqrt(_PROBES)
        return transform.inverse(sd * probe) ** 2

    probes = range(total if is_exact else _PROBES)
    return [
        np.asarray(sum(map_blocks(squared_probe, [(sd, index) for index in probes], "Variance images")))
        for sd in np.sqrt(variances)
    ]


def covariance(transform: Transform, variances: np.ndarray, pixel: np.ndarray) -> list[np.ndarray]:
    """Return one row of each covariance, as an image."""
    row = _row_of_inverse(transform, variances.shape[1], tuple(pixel))
    return [transform.inverse(each * row) for each in variances]


def random_effects(
    coefficients: Stack, variances: np.ndarray, design: Design, transform: Transform, progress: Progress | None
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the best linear unbiased prediction of each random effect, with its name."""
    random = [component for component in design.components if component.random]
    names = [f"{component.name}: {level}" for component in random for level in component.levels]
    if not names:
        return
    solver = general_solver(design, coefficients.shape[1])

    def predict(run: slice) -> np.ndarray:
        parts = zip(random, solver.predictions(coefficients[:, run], variances[:, run]), strict=False)
        unmixed = [part if each.mixing is None else each.mixing @ part for each, part in parts]
        is_modelled = variances[:, run].any(axis=0)
        return np.where(is_modelled, np.vstack(unmixed), 0)

    predicted, runs = new_stack(len(names), coefficients.shape[1:], coefficients.dtype), row_runs(coefficients)
    for block, run in zip(map_blocks(predict, runs, "Predicting random effects", progress), runs, strict=True):
        predicted[:, run] = block
    for index, name in enumerate(names):
        yield name, transform.inverse(predicted[index])


def predictive_noise(
    transform: Transform, variances: np.ndarray, design: Design, weights: np.ndarray, seed: int
) -> np.ndarray:
    """Draw how far a new subject's image lies from the estimated mean ``weights @ effects``."""
    # Stratified variances count as much as the group's own images belong to their strata.
    resemblance = np.maximum(weights @ np.linalg.pinv(design.x), 0) + _NEGLIGIBLE
    loads = [np.average(np.sum(each.loading**2, axis=1), weights=resemblance) for each in design.components]
    uncertainty = make_solver(design, variances.shape[1]).contrast_variance(weights, variances)[0]
    spread = np.sqrt(np.array(loads) @ variances + uncertainty)
    return transform.inverse(spread * np.random.default_rng(seed).normal(size=len(spread)))


def _row_of_inverse(transform: Transform, total: int, pixel: tuple[int, ...]) -> np.ndarray:
    """Return how much each coefficient adds to one pixel."""
    impulse = np.zeros_like(transform.inverse(np.zeros(total)))
    impulse[pixel] = 1
    row = transform.forward(impulse)  # right if the transform is orthogonal, which a random probe tests
    probe = np.random.default_rng(0).normal(size=total)
    if abs(row @ probe - transform.inverse(probe)[pixel]) < _ROUNDING:
        return row
    return _row_by_halving(transform, total, pixel)


def _row_by_halving(transform: Transform, total: int, pixel: tuple[int, ...]) -> np.ndarray:
    """Find the row from the inverse alone. Few coefficients touch a pixel, so whole runs are ruled out at once."""
    row, runs = np.zeros(total), [(0, total)]
    weights = np.random.default_rng(0).uniform(1, 2, total)
    while runs:
        start, stop = runs.pop()
        probe = np.zeros(total)
        probe[start:stop] = weights[start:stop]
        response = transform.inverse(probe)[pixel]
        if stop - start == 1:
            row[start] = response / weights[start]
        elif abs(response) > _NEGLIGIBLE:
            middle = (start + stop) // 2
            runs += [(start, middle), (middle, stop)]
    return row
