"""Find the warp of every gel: register each to the reference, then refine them all together."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_isofmm.blocks import map_blocks
from napari_isofmm.gels.alignment.far_spots import coarse_cores, follow_far_spots
from napari_isofmm.gels.alignment.orientation import OTHER_ORIENTATIONS, UPRIGHT, Orientation
from napari_isofmm.gels.alignment.refinement import Start, refine
from napari_isofmm.gels.alignment.registration import Registration, Target
from napari_isofmm.gels.alignment.spot_cores import spot_cores
from napari_isofmm.gels.alignment.warping import node_positions
from napari_isofmm.gels.filters import largest_block, replaced, working_block
from napari_isofmm.gels.outline.not_gel import not_gel
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import Stack, new_stack

_ORIENTATIONS_TRIED = 2  # in full, after all have been screened on thumbnails
_CLEARLY_BETTER = 1.3  # times the agreement of the scan as it lies
_UNMATCHED_ERROR = 0.05  # of the longer side: about how far gels lie apart before alignment
_PREPARING, _ALIGNING = "Preparing the reference gel", "Aligning the gels"


@dataclass(frozen=True, eq=False)
class GelWarp:
    """One gel's warp, whether its spots matched, how its scan lay, and the likely error in pixels at each node."""

    nodes: np.ndarray
    succeeded: bool = True
    orientation: Orientation = UPRIGHT
    uncertainty: np.ndarray | None = None


def basic_warps(
    scan_of: Callable[[int], np.ndarray], landmarks: Sequence[np.ndarray], home: int, progress: Progress | None
) -> list[GelWarp]:
    """Register each gel, as it lies, to the one at `home`. There is one array of `landmarks` for each gel."""
    (target,) = map_blocks(Target, [scan_of(home)], _PREPARING, progress)
    moving = [gel for gel in range(len(landmarks)) if gel != home]
    blocks = ((scan_of(gel), landmarks[gel]) for gel in moving)
    work = functools.partial(_register, target)
    found = map_blocks(work, blocks, _ALIGNING, progress, total=len(moving), portable=True)
    warps = [GelWarp(each.nodes, each.succeeded) for each in found]
    warps.insert(home, GelWarp(np.zeros_like(node_positions(target.shape))))
    return warps


def refined_warps(
    scan_of: Callable[[int], np.ndarray],
    landmarks: Sequence[np.ndarray],
    home: int,
    longest_side: int,
    progress: Progress | None,
) -> list[GelWarp]:
    """As `basic_warps`, but ignore what is not gel, try other orientations, and follow local bends and tears.

    No scan is larger than `longest_side` either way.
    """
    (reference,) = map_blocks(_gel_alone, [scan_of(home)], _PREPARING, progress)
    shape = reference.shape

    def place_all(size: int) -> _Placing:
        return _place_all(reference, size, scan_of, landmarks, home, longest_side, progress)

    placing = place_all(size := working_block(reference))
    if placing.failures > (len(landmarks) - 1) / 2:
        # Large specks on a fine scan can pass for its spots. Gels do not share them, so match only in larger blocks.
        while placing.failures and (size := 2 * size) <= largest_block(shape):
            placing = min(placing, place_all(size), key=lambda each: each.failures)
    placed, size, cores_of = placing.placed, placing.size, placing.cores_of

    matched = [gel for gel in sorted(placed) if placed[gel].found.succeeded]
    starts = [Start(placed[gel].found.nodes, landmarks[gel]) for gel in matched]
    better = refine(lambda index: cores_of(matched[index]), starts, matched.index(home), shape, size, progress)
    refined = dict(zip(matched, better, strict=True))
    unknown = np.full(node_positions(shape).shape[1:], _UNMATCHED_ERROR * max(shape))
    warps = []
    for gel, each in sorted(placed.items()):
        nodes, error = refined.get(gel, (each.found.nodes, unknown))
        nodes = each.orientation.onto_scan(nodes, shape, each.scan_shape)
        warps.append(GelWarp(nodes, each.found.succeeded, each.orientation, np.minimum(error, unknown)))
    return warps


@dataclass(frozen=True, eq=False)
class _Placed:
    """The registration of a scan of `scan_shape` after it was put right by `orientation`."""

    found: Registration
    orientation: Orientation
    scan_shape: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class _Placing:
    """Every gel's place, found in blocks of `size`; and its `spot_cores`, which fill its `extents` of the `stack`."""

    size: int
    placed: dict[int, _Placed]
    stack: Stack
    extents: dict[int, tuple[int, ...]]

    @property
    def failures(self) -> int:
        return sum(not each.found.succeeded for each in self.placed.values())

    def cores_of(self, gel: int) -> np.ndarray:
        rows, columns = self.extents[gel]
        return self.stack[gel, :rows, :columns]


def _place_all(
    reference: np.ndarray,
    size: int,
    scan_of: Callable[[int], np.ndarray],
    landmarks: Sequence[np.ndarray],
    home: int,
    longest_side: int,
    progress: Progress | None,
) -> _Placing:
    target, own_cores = Target(reference, working_block=size), spot_cores(reference, size)
    moving = [gel for gel in range(len(landmarks)) if gel != home]
    blocks = ((scan_of(gel), landmarks[gel]) for gel in moving)
    place = functools.partial(_place, target, coarse_cores(own_cores))
    results = map_blocks(place, blocks, _ALIGNING, progress, total=len(moving), portable=True)

    still = np.zeros_like(node_positions(target.shape))
    placed = {home: _Placed(Registration(still, True, 1.0), UPRIGHT, target.shape)}
    side = math.ceil(longest_side / size)  # square, because a gel may have been turned
    stack, extents = new_stack(len(landmarks), (side, side)), {home: own_cores.shape}
    stack[home] = _padded(own_cores, side)
    for gel, (placing, cores) in zip(moving, results, strict=True):
        placed[gel], stack[gel], extents[gel] = placing, _padded(cores, side), cores.shape
    return _Placing(size, placed, stack, extents)


def _register(target: Target, block: tuple[np.ndarray, np.ndarray]) -> Registration:
    return target.register(*block)


def _place(
    target: Target, reference_cores: np.ndarray, block: tuple[np.ndarray, np.ndarray]
) -> tuple[_Placed, np.ndarray]:
    """Register a scan in the orientation that suits it, and return its `spot_cores` in that orientation too."""
    scan, landmarks = block
    gel = _gel_alone(scan)
    found, orientation = target.register(gel, landmarks), UPRIGHT
    if not len(landmarks) and not found.is_convincing:
        to_beat = _CLEARLY_BETTER * found.agreement
        for other in _likelier_orientations(target, gel):
            attempt = target.register(other.apply(gel), landmarks)
            if attempt.succeeded and attempt.agreement > to_beat:
                found, orientation, to_beat = attempt, other, attempt.agreement
    cores = spot_cores(orientation.apply(gel), target.finest_block)
    if found.succeeded and not len(landmarks):
        nodes = follow_far_spots(reference_cores, cores, found.nodes, target.shape, target.finest_block)
        found = replace(found, nodes=nodes)
    return _Placed(found, orientation, scan.shape), cores


def _likelier_orientations(target: Target, gel: np.ndarray) -> list[Orientation]:
    """Return the few orientations in which a gel's thumbnail is most like the reference, and more so than as it is."""
    thumbnail = target.thumbnail(gel)
    orientations = UPRIGHT, *OTHER_ORIENTATIONS
    resemblances = target.resemblances([each.apply(thumbnail) for each in orientations])
    ranked = [orientations[index] for index in np.argsort(-resemblances, kind="stable")]
    return ranked[: min(ranked.index(UPRIGHT), _ORIENTATIONS_TRIED)]


def _gel_alone(scan: np.ndarray) -> np.ndarray:
    return replaced(scan, not_gel(scan), np.nan)


def _padded(image: np.ndarray, side: int) -> np.ndarray:
    return np.pad(image, [(0, side - length) for length in image.shape], constant_values=np.nan)
