"""Work through a stack that may be larger than memory: by image, or by blocks of pixels of all images."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import numpy as np

from napari_isofmm.blocks import map_blocks, run_blocks, spans
from napari_isofmm.fmm.reml.estimates import Estimates
from napari_isofmm.fmm.reml.solvers import Solver
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import Stack, new_stack
from napari_isofmm.transforms.protocol import Transform

_FEWEST_COLUMNS, _MOST_COLUMNS = 4096, 16_384  # each image of a block is one read from disk
_BLOCK_VALUES = 4_000_000


def row_runs(stack: Stack) -> list[slice]:
    """Cut the images' first axis into runs whose pixels, for all images, make one block."""
    columns = min(max(_BLOCK_VALUES // len(stack), _FEWEST_COLUMNS), _MOST_COLUMNS)
    row_length = math.prod(stack.shape[2:])
    return spans(stack.shape[1], max(1, columns // row_length))


def read_run(stack: Stack, run: slice) -> np.ndarray:
    """Return a run of rows as ``(images, pixels)``."""
    return stack[:, run].reshape(len(stack), -1)


def gather(stack: Stack, pixels: np.ndarray) -> np.ndarray:
    """Return ``(images, len(pixels))`` values at flat positions."""
    return np.stack([stack[index].ravel()[pixels] for index in range(len(stack))])


def odd_stride(length: int, most: int) -> slice:
    """Return a slice of at most `most` of `length` pixels. An odd step does not fall in line with wavelets' grids."""
    return slice(None, None, 1 + 2 * (length // most))


def map_images(
    function: Callable[[int], np.ndarray],
    count: int,
    shape: tuple[int, ...],
    dtype: np.dtype,
    label: str,
    progress: Progress | None,
) -> Stack:
    """Return the stack of ``function(index)``."""
    stack = new_stack(count, shape, dtype)

    def store(index: int) -> None:
        stack[index] = function(index)

    run_blocks(store, range(count), label, progress)
    return stack


def fit_blocks(
    solver: Solver, blocks: Iterable[np.ndarray], total: int, label: str, progress: Progress | None
) -> Estimates:
    """Fit `total` blocks of ``(images, k)`` values, and join the results."""
    parts = list(map_blocks(solver.fit, blocks, label, progress, total=total, portable=True))
    return Estimates(
        np.hstack([part.effects for part in parts]),
        np.hstack([part.variances for part in parts]),
        np.hstack([part.wald for part in parts]),
    )


def transform_all(images: Stack, transform: Transform, progress: Progress | None = None) -> Stack:
    """Return the ``(images, coefficients)`` stack."""
    shape = (len(transform.groups),)
    return map_images(
        lambda i: transform.forward(images[i]), len(images), shape, images.dtype, "Transforming", progress
    )
