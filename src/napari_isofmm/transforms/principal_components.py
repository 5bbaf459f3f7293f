"""Principal components of a study's own images, as a transform."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from napari_isofmm.blocks import spans
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import Stack, new_stack
from napari_isofmm.transforms.values import floating

_VALUES_PER_RUN = 2**21


@dataclass(frozen=True, eq=False)
class PrincipalComponents:
    """An orthonormal basis of the space that the study's images span; other images are projected on it.

    The first image of `basis` is the direction of the mean, and is group 0. The principal components
    of what it leaves follow, in groups of 2, 4, 8 and so on.
    """

    basis: Stack

    @functools.cached_property
    def groups(self) -> np.ndarray:
        number = np.arange(1, len(self.basis) + 1)
        return np.floor(np.log2(number)).astype(np.int32)

    def forward(self, image: np.ndarray) -> np.ndarray:
        image = floating(image, self.basis.shape[1:])
        scores = np.zeros(len(self.basis))
        for rows in _row_runs(self.basis):
            scores += self.basis[:, rows].reshape(len(scores), -1) @ image[rows].ravel().astype(float)
        return scores.astype(image.dtype)

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        coefficients = floating(coefficients, self.groups.shape)
        image = np.empty(self.basis.shape[1:], coefficients.dtype)
        for rows in _row_runs(self.basis):
            image[rows] = np.tensordot(coefficients, self.basis[:, rows], 1)
        return image


def principal_components(images: Stack, progress: Progress | None = None) -> PrincipalComponents:
    """Find the basis from runs of rows, so that `images` may be on disk.

    A QR factor is built up instead of the Gram matrix, whose rounding would lose the small principal components.
    """
    count = len(images)
    triangle = np.zeros((count + 1, count + 1))
    for _, values in _mean_and_deviations(images, progress):
        triangle[:] = np.linalg.qr(np.vstack([triangle, values.T]), mode="r")
    weights = _basis_weights(triangle, float(np.finfo(images.dtype.name).eps))
    basis = new_stack(len(weights), images.shape[1:], images.dtype)
    for rows, values in _mean_and_deviations(images, progress):
        basis[:, rows] = (weights @ values).reshape(len(weights), -1, *images.shape[2:])
    return PrincipalComponents(basis)


def _basis_weights(triangle: np.ndarray, precision: float) -> np.ndarray:
    """Express each basis image as a combination of the mean and the deviations from it."""
    negligible = 4 * precision * np.linalg.norm(triangle) * math.sqrt(len(triangle))
    mean_length = abs(triangle[0, 0])
    has_mean = mean_length > negligible  # centred data have no mean direction
    mean = np.eye(1, len(triangle)) / (mean_length or 1)

    # The triangle's first row is each image's part along the mean, and the other rows are what that leaves.
    _, sizes, directions = np.linalg.svd(triangle[1:] if has_mean else triangle, full_matrices=False)
    weights = directions[sizes > negligible] / sizes[sizes > negligible, None]
    if not has_mean:
        return weights if len(weights) else mean  # blank images still need one coefficient
    weights[:, 0] -= weights @ triangle[0] / triangle[0, 0]
    return np.vstack([mean, weights])


def _mean_and_deviations(images: Stack, progress: Progress | None) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield runs of rows with the mean as a first image. A missing pixel counts as that mean."""
    runs = _row_runs(images)
    for done, rows in enumerate(runs):
        (progress or Progress()).report("Finding principal components", done, len(runs))
        values = np.asarray(images[:, rows], float).reshape(len(images), -1)
        known = np.isfinite(values)
        mean = np.sum(values, 0, where=known) / np.maximum(known.sum(0), 1)
        yield rows, np.vstack([mean, np.where(known, values - mean, 0)])


def _row_runs(images: Stack) -> list[slice]:
    values_per_row = images.size // images.shape[1]
    return spans(images.shape[1], max(1, _VALUES_PER_RUN // values_per_row))
