"""Choose the gel that the others are aligned to."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from napari_isofmm.blocks import map_blocks
from napari_isofmm.gels.alignment.features import pattern, spot_image, without_lines
from napari_isofmm.gels.alignment.global_step import padded_shape, spectrum
from napari_isofmm.gels.filters import block_shape
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import new_stack

_THUMBNAIL_SIDE = 180
_USUAL_BLOCK = 5  # pixels, on a scan of the usual resolution
_PANEL = 16  # gels
_TIE = 1e-6  # two gels always tie, and then the one with the stronger pattern is taken
_LABEL = "Choosing the reference gel"


def choose_reference(
    image_of: Callable[[int], np.ndarray], count: int, shape: tuple[int, ...], progress: Progress | None
) -> int:
    """Return the gel whose spot pattern, at its best shift, correlates best with the others on average.

    In a large study a panel stands for the others, so that the work grows only in step with the number of gels.
    The panel is picked by the gels' content, never by their order.
    """
    size = max(2, math.ceil(max(shape) / _THUMBNAIL_SIDE))
    small = block_shape(shape, size)
    thumbnails, padded = new_stack(count, small), padded_shape(small)

    def shrink(index: int) -> float:
        spots = spot_image(image_of(index), size, magnified=max(1, size // _USUAL_BLOCK))
        thumbnails[index] = thumbnail = pattern(without_lines(spots))
        return float(np.linalg.norm(thumbnail))

    strengths = np.array(list(map_blocks(shrink, range(count), _LABEL, progress)))
    ranks = np.unique(np.linspace(0, count - 1, _PANEL).round().astype(int))
    panel = np.argsort(strengths, kind="stable")[ranks]
    spectra = np.conj([spectrum(thumbnails[index], padded) for index in panel])

    def agreement(index: int) -> float:
        others = spectra[panel != index]
        surfaces = fft.irfft2(others * spectrum(thumbnails[index], padded), padded)
        return float(surfaces.max((1, 2)).sum(dtype=float)) / max(len(others), 1)

    scores = np.array(list(map_blocks(agreement, range(count), _LABEL, progress)))
    tied = scores >= scores.max() - _TIE
    return int(np.argmax(np.where(tied, strengths, -1)))
