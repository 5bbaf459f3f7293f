"""Register one gel to another: a global step, then a smooth warp refined from coarse to fine."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from napari_isofmm.errors import InputError
from napari_isofmm.gels.alignment.features import correlation, fixed_marks, pattern, spot_image, without_lines
from napari_isofmm.gels.alignment.global_step import GlobalSearch, best_correlations, landmark_map
from napari_isofmm.gels.alignment.matching import find_anchors, match
from napari_isofmm.gels.alignment.smooth_warp import Basis, Matches, WarpFit, fit_warp
from napari_isofmm.gels.alignment.warping import displacement_at, roughly_warped
from napari_isofmm.gels.filters import any_in_block, block_centres, block_means, magnification, replaced

_SMALLEST_SIDE = 16
_THUMBNAIL_SIDE = 224
_COARSE_WAVES, _FINE_WAVES = 10, 16  # across the frame, at the coarsest level and at the others
_COARSE_SPACING, _FINE_SPACING = 5, 7  # of the anchors, at the coarser levels and at the finest
_WIDE_SEARCH, _SETTLED = 6, 0.8  # a wide search is not repeated once this share of the anchors is matched
# Each pass has a window radius and a search, in pixels of its level.
_COARSE_PASSES = (12, _WIDE_SEARCH), (9, _WIDE_SEARCH), (7, 3)
_MIDDLE_PASSES, _FINE_PASSES = ((8, 4),), ((7, 3),)
_FIRST_BEND, _LEAST_FIRST_BEND = 0.01, 0.5  # guesses: of the longer side at the start, and in pixels for each pass
_ENOUGH_LANDMARKS = 3  # to do without the search for a global step
_LEAST_AGREEMENT = 0.22, 0.7  # with many anchors, and with a handful
_CONVINCING = 0.4  # an agreement that no wrong orientation or global step reaches
_CHANCE_AGREEMENT = 2.6  # over the root of the number of anchors: unrelated gels stay below this
_NEGLIGIBLE = 2.5  # times the displacement that the scatter of the matches alone would give


@dataclass(frozen=True, eq=False)
class _Level:
    """The reference at one resolution: its spots in blocks of `size` pixels, and the anchors to match."""

    size: int
    spots: np.ndarray
    anchors: np.ndarray
    basis: Basis
    terms: np.ndarray
    passes: tuple[tuple[int, int], ...]

    @property
    def points(self) -> np.ndarray:
        return block_centres(self.anchors, self.size)


@dataclass(frozen=True, eq=False)
class Registration:
    """A warp's nodes, whether the two spot patterns agree under it, and their correlation."""

    nodes: np.ndarray
    succeeded: bool
    agreement: float

    @property
    def is_convincing(self) -> bool:
        return self.succeeded and self.agreement >= _CONVINCING


class Target:
    """A reference gel, prepared once for any number of gels to be registered to it.

    If the warps will be refined, the finest level has their `working_block`, and a convincing plain shift ends the
    search for a global step.
    """

    def __init__(self, image: np.ndarray, *, working_block: int | None = None) -> None:
        self.shape, self._refined = image.shape, working_block is not None
        if min(self.shape) < _SMALLEST_SIDE:
            raise InputError(f"Images of {self.shape[0]} x {self.shape[1]} pixels are too small to align.")
        self.finest_block = working_block or magnification(image)
        self._sizes = [self.finest_block]
        while len(self._sizes) < 2 or max(self.shape) > _THUMBNAIL_SIDE * self._sizes[0]:
            self._sizes.insert(0, 2 * self._sizes[0])
        coarse_basis, fine_basis = Basis(self.shape, _COARSE_WAVES), Basis(self.shape, _FINE_WAVES)
        self._levels = []
        for size, spots in zip(self._sizes, self._pyramid(image), strict=True):
            passes: tuple[tuple[int, int], ...]
            if size == self._sizes[0]:
                basis, spacing, passes = coarse_basis, _COARSE_SPACING, _COARSE_PASSES
            elif size == self._sizes[-1]:
                basis, spacing, passes = fine_basis, _FINE_SPACING, _FINE_PASSES
            else:
                basis, spacing, passes = fine_basis, _COARSE_SPACING, _MIDDLE_PASSES
            anchors = find_anchors(spots, spacing)
            self._levels.append(_Level(size, spots, anchors, basis, basis(block_centres(anchors, size)), passes))

    def register(self, moving: np.ndarray, landmarks: np.ndarray) -> Registration:
        """Find the warp of `moving`. If the patterns do not agree under it, only the landmarks move the gel."""
        levels, pyramid = self._without_fixed_marks(self._pyramid(moving))
        search = GlobalSearch(levels[0].spots, pyramid[0], levels[0].size)
        if self._refined and not len(landmarks) and (shift := search.modest_shift()) is not None:
            found = self._from_global_steps([shift], levels, pyramid, landmarks)
            if found.is_convincing:
                return found
        affines = [landmark_map(landmarks)] if len(landmarks) else []
        if len(landmarks) < _ENOUGH_LANDMARKS:
            affines += search.candidates()
        return self._from_global_steps(affines, levels, pyramid, landmarks)

    def _from_global_steps(
        self, affines: list[np.ndarray], levels: list[_Level], pyramid: list[np.ndarray], landmarks: np.ndarray
    ) -> Registration:
        """Try every global step at the coarsest level, and take the best on to the finer ones."""
        coarsest, has_landmarks = levels[0], len(landmarks) > 0
        starts = [self._nodes_of(affine) for affine in affines]
        guesses = [self._from_landmarks(start, landmarks) for start in starts]
        fits = [
            self._refine(coarsest, pyramid[0], start, guess, landmarks)
            for start, guess in zip(starts, guesses, strict=True)
        ]
        best = int(np.argmax([self._agreement(coarsest, pyramid[0], fit) for fit in fits])) if len(fits) > 1 else 0
        fit = fits[best]
        for level, spots in zip(levels[1:], pyramid[1:], strict=True):
            fit = self._refine(level, spots, starts[best], fit, landmarks)

        agreement = self._agreement(levels[-2], pyramid[-2], fit)
        chance = _CHANCE_AGREEMENT / np.sqrt(max(len(levels[-2].anchors), 1))
        still = np.zeros_like(fit.nodes)
        if agreement < np.clip(chance, *_LEAST_AGREEMENT):
            return Registration(guesses[0].nodes if has_landmarks else still, False, agreement)
        return Registration(fit.nodes if has_landmarks or self._has_moved(fit) else still, True, agreement)

    def thumbnail(self, moving: np.ndarray) -> np.ndarray:
        """Return the spots of a gel at the coarsest level."""
        return self._pyramid(moving)[0]

    def resemblances(self, thumbnails: list[np.ndarray]) -> np.ndarray:
        """Return how well each of one gel's `thumbnails` correlates with the reference after a global step alone."""
        return best_correlations(self._levels[0].spots, thumbnails)

    def _has_moved(self, fit: WarpFit) -> bool:
        """Tell a real displacement from the noise of the fit: a gel that is in place keeps its pixels exactly."""
        squares = self._at(fit.nodes, self._levels[-1].points) ** 2
        fit_variance = fit.scatter**2 * fit.degrees_of_freedom / max(fit.trusted, 1)
        half_a_pixel = self._sizes[-1] / 2
        return bool(squares.sum() > squares.size * min(_NEGLIGIBLE**2 * fit_variance, half_a_pixel**2))

    def _pyramid(self, image: np.ndarray) -> list[np.ndarray]:
        """Return the spots of a gel at every level, the coarsest first."""
        levels = [spot_image(image, self._sizes[-1], self._sizes[-1])]
        for _ in self._sizes[1:]:
            levels.insert(0, block_means(levels[0], 2))
        return [without_lines(levels[0]), *levels[1:]]

    def _without_fixed_marks(self, pyramid: list[np.ndarray]) -> tuple[list[_Level], list[np.ndarray]]:
        """Hide the marks on both gels, except at the finest level, whose search is too short to be misled far."""
        levels, pyramid = list(self._levels), list(pyramid)
        if pyramid[-1].shape == levels[-1].spots.shape:
            marks = fixed_marks(levels[-2].spots, pyramid[-2])
            for index in reversed(range(len(levels) - 1)):
                levels[index] = replace(levels[index], spots=replaced(levels[index].spots, marks, np.nan))
                pyramid[index] = replaced(pyramid[index], marks, np.nan)
                marks = any_in_block(marks, 2)
        return levels, pyramid

    def _nodes_of(self, affine: np.ndarray) -> np.ndarray:
        positions = self._levels[0].basis.positions
        return np.tensordot(affine[:, :2], positions, 1) + affine[:, 2, None, None] - positions

    def _at(self, nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
        return displacement_at(nodes, self.shape, points)

    def _from_landmarks(self, start: np.ndarray, landmarks: np.ndarray) -> WarpFit:
        guess = WarpFit(start, scatter=1.0, bend=_FIRST_BEND * max(self.shape), trusted=0.0, degrees_of_freedom=0.0)
        if not len(landmarks):
            return guess
        basis, misses = self._levels[0].basis, landmarks[:, 1] - landmarks[:, 0] - self._at(start, landmarks[:, 0])
        matches = Matches(basis(landmarks[:, 0]), misses, np.ones(len(misses)), len(misses))
        return replace(guess, nodes=fit_warp(basis, start, matches, misses, guess.bend, pixel=1, search=3).nodes)

    def _refine(
        self, level: _Level, spots: np.ndarray, start: np.ndarray, fit: WarpFit, landmarks: np.ndarray
    ) -> WarpFit:
        for radius, search in level.passes:
            if search == _WIDE_SEARCH and fit.trusted > _SETTLED * len(level.anchors):
                continue
            warped = roughly_warped(spots, fit.nodes, self.shape, level.size)
            shifts, weights = match(level.spots, warped, level.anchors, radius, search)
            found = weights > 0
            if not found.any():
                break
            points, shifts = level.points[found], shifts[found] * level.size
            moved = np.vstack([landmarks[:, 1] - landmarks[:, 0], shifts + self._at(fit.nodes, points + shifts)])
            points = np.vstack([landmarks[:, 0], points])
            matches = Matches(
                np.vstack([level.basis(landmarks[:, 0]), level.terms[found]]),
                moved - self._at(start, points),
                np.concatenate([np.ones(len(landmarks)), weights[found]]),
                len(landmarks),
            )
            misses = moved - self._at(fit.nodes, points)
            bend = max(fit.bend, _LEAST_FIRST_BEND)
            fit = fit_warp(level.basis, start, matches, misses, bend, level.size, search * level.size)
        return fit

    def _agreement(self, level: _Level, spots: np.ndarray, fit: WarpFit) -> float:
        warped = roughly_warped(spots, fit.nodes, self.shape, level.size)
        return correlation(pattern(level.spots), pattern(warped))


def check_landmarks(
    landmarks: ArrayLike | None, reference: tuple[int, ...], moving: tuple[int, ...], name: str
) -> np.ndarray:
    """Return the landmarks as a ``(k, 2, 2)`` array, after checking that they lie on gels of these shapes."""
    advice = f"Give the landmarks of {name} as pairs: [[row, column] on the reference, [row, column] on that gel]."
    try:
        pairs = np.asarray([] if landmarks is None else landmarks, float)
    except (TypeError, ValueError):
        raise InputError(advice) from None
    if pairs.size and pairs.shape[1:] != (2, 2):
        raise InputError(advice)
    pairs = pairs.reshape(-1, 2, 2)
    outside = ~((pairs >= -1) & (pairs <= [reference, moving])).all((1, 2))
    if outside.any():
        raise InputError(f"Landmark pair {np.argmax(outside) + 1} of {name} lies outside the gels. Move or delete it.")
    return pairs
