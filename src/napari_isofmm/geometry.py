"""Where a study's pixels came from: the scans, and the warps that aligned them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage


@dataclass(frozen=True)
class Scan:
    """What one image file held, and how it was read.

    Attributes
    ----------
    path, format
        The file, and a name for its format such as ``"TIFF"``.
    shape
        Rows and columns in the file.
    loaded_shape
        Rows and columns after flipping, rotating and resampling; the rest of the frame is missing.
    to_file
        The affine map from loaded to file pixels: the two rows of a 2 x 3 matrix that multiplies
        ``(row, column, 1)``.
    pixel_size
        Millimetres per file pixel along rows and columns, where the file says.
    bit_depth
        Bits per stored value.
    inverted
        Whether the file held dark spots on a light ground.
    lossy
        Whether the file's compression can discard detail.
    range_used, saturated
        The share of the stored range in use, and the share of pixels at its signal end.
    digest
        A hash of the pixels, which reveals duplicates.
    density
        Whether the file's light was converted to optical density.
    """

    path: str
    format: str
    shape: tuple[int, ...]
    loaded_shape: tuple[int, ...]
    to_file: tuple[float, ...] = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0)
    pixel_size: tuple[float, ...] | None = None
    bit_depth: int | None = None
    inverted: bool = False
    lossy: bool = False
    range_used: float | None = None
    saturated: float | None = None
    digest: str = ""
    density: bool = False


@dataclass(frozen=True, eq=False)
class Alignment:
    """The warp of every gel: ``gel[index + field]`` matches the reference.

    Attributes
    ----------
    reference
        The reference gel's name.
    shape
        Rows and columns of the reference frame, before any crop.
    nodes
        Displacements, ``(gels, 2, node rows, node columns)``, on an even grid whose corners are the
        frame's corner pixels. They are interpolated linearly.
    uncertainty
        The likely error of each warp in pixels, ``(gels, node rows, node columns)``; None where it was not estimated.
    """

    reference: str
    shape: tuple[int, ...]
    nodes: np.ndarray
    uncertainty: np.ndarray | None = None

    def select(self, gels: np.ndarray) -> Alignment:
        """Return the alignment of the gels at these positions."""
        uncertainty = None if self.uncertainty is None else self.uncertainty[gels]
        return Alignment(self.reference, self.shape, self.nodes[gels], uncertainty)

    def displacement(self, gel: int, points: np.ndarray) -> np.ndarray:
        """Return the displacement of `gel` at ``(k, 2)`` points of the reference frame."""
        last_node, last_pixel = np.array(self.nodes.shape[2:]) - 1, np.array(self.shape) - 1
        nodes_per_pixel = last_node / np.maximum(last_pixel, 1)
        at = (np.asarray(points, float) * nodes_per_pixel).T
        return np.stack([ndimage.map_coordinates(axis, at, order=1, mode="nearest") for axis in self.nodes[gel]], 1)
