"""Cut each scan to its own box before alignment, as the sheet's column `scan_crop` says."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_isofmm.errors import InputError, listing
from napari_isofmm.geometry import Scan
from napari_isofmm.stacks import new_stack
from napari_isofmm.study import Study

CROP = "scan_crop"
SMALLEST_CROP = 8  # pixels: anything less is a stray click

_CROP_TEXT = re.compile(r"x (\d{1,9})-(\d{1,9}), y (\d{1,9})-(\d{1,9})")


def crop_text(scan: Scan, start: np.ndarray, stop: np.ndarray) -> str:
    """Write a box of a loaded scan in its file's pixels, so that it holds however the scan is turned."""
    affine = _to_file(scan)
    edges = (np.array([start, stop]) - 0.5) @ affine[:, :2].T + affine[:, 2] + 0.5
    (top, left), (bottom, right) = np.clip(np.rint(np.sort(edges, axis=0)), 0, scan.shape).astype(int)
    return f"x {left}-{right}, y {top}-{bottom}"


def cropped(study: Study, crops: Sequence[str]) -> Study:
    """Return a study of scans, each cut to its own box. An empty text keeps the whole scan."""
    if not study.scans or study.mask is not None:
        raise InputError(f"The column '{CROP}' is for gel scans without a mask. Empty it, and crop in Prepare.")
    boxes = [_box(*each) for each in zip(study.names, study.scans, crops, strict=True)]
    shapes = [tuple((stop - start).tolist()) for start, stop in boxes]
    frame = tuple(np.max(shapes, axis=0).tolist())
    stack, scans = new_stack(len(study), frame, study.images.dtype), []
    for index, (scan, (start, stop), shape) in enumerate(zip(study.scans, boxes, shapes, strict=True)):
        image = np.full(frame, np.nan, study.images.dtype)
        image[: shape[0], : shape[1]] = study.images[index][start[0] : stop[0], start[1] : stop[1]]
        stack[index] = image
        affine = _to_file(scan)
        affine[:, 2] += affine[:, :2] @ start
        scans.append(replace(scan, loaded_shape=shape, to_file=tuple(affine.ravel().tolist())))
    note = f"Cropped before alignment: {listing(name for name, crop in zip(study.names, crops, strict=True) if crop)}."
    return replace(study, images=stack, scans=tuple(scans), notes=(*study.notes, note))


def _box(name: str, scan: Scan, text: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the first loaded pixel of a crop, and the one after its last."""
    if not text:
        return np.zeros(2, int), np.array(scan.loaded_shape)
    if numbers := _CROP_TEXT.fullmatch(text):
        left, right, top, bottom = map(int, numbers.groups())
        affine = _to_file(scan)
        in_file = np.array([[top, left], [bottom, right]]) - 0.5
        edges = np.linalg.solve(affine[:, :2], (in_file - affine[:, 2]).T).T + 0.5
        start, stop = np.clip(np.rint(np.sort(edges, axis=0)), 0, scan.loaded_shape).astype(int)
        if (stop - start).min() >= SMALLEST_CROP:
            return start, stop
    rows, columns = scan.shape
    raise InputError(
        f"The {CROP} of '{name}' is '{text}', which is not a part of that scan. Write the pixels to keep, such as "
        f"x 0-{columns}, y 0-{rows}, or draw them with Crop in the workbench."
    )


def _to_file(scan: Scan) -> np.ndarray:
    return np.array(scan.to_file, float).reshape(2, 3)
