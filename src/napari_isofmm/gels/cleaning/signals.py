"""The gels as cleaning sees them: without background, on one scale, and at a resolution that suits their spots."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from napari_isofmm.blocks import map_blocks
from napari_isofmm.gels.cleaning.record import Flaw, has_flaw
from napari_isofmm.gels.cleaning.replication import Replication
from napari_isofmm.gels.filters import grown, replaced
from napari_isofmm.gels.ranks import quantile_images
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import Stack, new_stack

Result = TypeVar("Result")

_LEAST_SHARE = 0.1  # of the offset: the rare values below it are raised to it


@dataclass(frozen=True, eq=False)
class Signals:
    """The working copy of a study. Each stage of cleaning changes `images`, `gains` and `flaws` in place.

    Attributes
    ----------
    images
        ``(gels, rows, columns)``, with a typical spot 1 high. NaN where a gel is missing or left out.
    gains
        For each gel, what turns `images` back into the units of its scan.
    flaws, restored
        The `Flaw` of each pixel; and a function that gives the pixels of one gel that the user wants kept.
    noise, offset
        The usual noise of a pixel, and what is added before a logarithm so that noise stays small in it.
    replication
        How many gels must show a thing for it to count as protein.
    """

    images: Stack
    gains: np.ndarray
    flaws: Stack
    restored: Callable[[int], np.ndarray]
    noise: float
    offset: float
    replication: Replication
    progress: Progress | None

    def __len__(self) -> int:
        return len(self.images)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.images.shape[1:])

    def log(self, image: np.ndarray) -> np.ndarray:
        """Return the natural logarithm of an image on this scale."""
        lifted = image + np.float32(self.offset)
        np.maximum(lifted, np.float32(_LEAST_SHARE * self.offset), out=lifted)
        return np.log(lifted, out=lifted)

    def clipped(self, gel: int) -> np.ndarray:
        """Return True where one gel was too bright for the scanner."""
        return has_flaw(self.flaws[gel], Flaw.CLIPPED)

    def unclipped(self, gel: int) -> np.ndarray:
        """Return one gel with NaN on and beside its clipped pixels, which are lower bounds and not measurements."""
        clipped = self.clipped(gel)
        return replaced(self.images[gel], grown(clipped, 1), np.nan) if clipped.any() else self.images[gel]

    def stack_of(self, image_of: Callable[[int], np.ndarray], label: str) -> Stack:
        """Return the stack of one image for each gel."""
        stack = new_stack(len(self), self.shape)

        def store(gel: int) -> None:
            stack[gel] = image_of(gel)

        self.each_gel(store, label)
        return stack

    def each_gel(self, work: Callable[[int], Result], label: str) -> list[Result]:
        """Call `work` with the position of every gel."""
        return list(map_blocks(work, range(len(self)), label, self.progress))

    def quantiles(self, stack: Stack, shares: Sequence[float], label: str) -> np.ndarray:
        """Return an image for each quantile of the gels in `stack`."""
        return quantile_images(stack, shares, label, self.progress)

    def mark(self, gel: int, pixels: np.ndarray, flaw: Flaw) -> np.ndarray:
        """Record a flaw, and return the pixels to act on: those that the user has not restored."""
        pixels = pixels & ~self.restored(gel) & np.isfinite(self.images[gel])
        if pixels.any():
            self.flaws[gel] = replaced(self.flaws[gel], pixels, flaw)
        return pixels

    def leave_out(self, gel: int, pixels: np.ndarray, flaw: Flaw) -> None:
        """Record a flaw, and make its pixels missing."""
        self.images[gel] = replaced(self.images[gel], self.mark(gel, pixels, flaw), np.nan)
