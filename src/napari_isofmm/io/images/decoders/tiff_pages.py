"""Where the images of a TIFF file lie: among previews, below them, or in a stack with a single header."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import tifffile

from napari_isofmm.errors import InputError
from napari_isofmm.io.guards import MOST_PAGES, damaged

GEL_TAG = "MDFileTag"

_PREVIEW_SHARE = 1 / 8  # of the largest image's area
_DEEPEST_MASK = 8  # bits


@dataclass(frozen=True)
class Place:
    """One image's place in a file.

    Attributes
    ----------
    directory
        Its position in the file's chain of headers.
    child
        Its position among that header's SubIFDs, if it lies there.
    frame
        How many images of the same size are stored between the header's own and this one.
    """

    directory: int
    child: int | None = None
    frame: int = 0

    def header(self, file: tifffile.TiffFile) -> tifffile.TiffPage:
        """Return the header that describes the image."""
        page = file.pages[self.directory].aspage()
        return page if self.child is None else _children(page)[self.child]

    def read(self, file: tifffile.TiffFile) -> np.ndarray:
        """Return the stored values as ``(planes, depth, rows, columns, samples)``."""
        page = self.header(file)
        if self.frame == 0:
            return page.asarray(squeeze=False, maxworkers=1)
        assert page.dtype is not None
        file.filehandle.seek(page.dataoffsets[0] + self.frame * page.nbytes)
        return file.filehandle.read_array(file.byteorder + page.dtype.char, page.size).reshape(page.shaped)


def image_places(path: Path, file: tifffile.TiffFile) -> list[Place]:
    """Return the places of the images that are not previews or masks."""
    headers = [page.aspage() for page in itertools.islice(file.pages, MOST_PAGES + 1)]
    if not headers:
        raise damaged(path, "it holds no image")
    _check_count(path, len(headers))
    if len(headers) == 1 and (frames := _frames(file, headers[0])) > 1:
        _check_count(path, frames)
        return [Place(0, frame=frame) for frame in range(frames)]
    images = {}
    for position, header in enumerate(headers):
        if position == 0 or not _is_gel_preview(header, headers[position - 1]):
            place, image = _largest_version(Place(position), header)
            images[place] = image
    largest = max(map(_area, images.values()))
    places = [place for place, image in images.items() if _is_full_image(image, largest)]
    # Where there is nothing else, a mask of 16 bits is a scan that bears the wrong mark.
    return places or [place for place, image in images.items() if np.min(image.bitspersample) > _DEEPEST_MASK]


def _check_count(path: Path, count: int) -> None:
    if count > MOST_PAGES:
        raise InputError(f"'{path.name}' has more than {MOST_PAGES:,} pages. Save the gels as separate files.")


def _frames(file: tifffile.TiffFile, page: tifffile.TiffPage) -> int:
    """Count the images behind a single header, as ImageJ, MetaMorph and tifffile may write a stack."""
    if not (page.size and page.is_final and (file.is_imagej or file.is_stk or file.is_shaped)):
        return 1
    try:
        return file.series[0].size // page.size
    except (TypeError, ValueError):
        return 1  # a broken description does not harm the pixels


def _is_gel_preview(page: tifffile.TiffPage, before: tifffile.TiffPage) -> bool:
    """A .gel file may keep an image's encoding in the header of a smaller copy that follows it."""
    return GEL_TAG in page.tags and GEL_TAG not in before.tags and _area(page) < _area(before)


def _largest_version(place: Place, page: tifffile.TiffPage) -> tuple[Place, tifffile.TiffPage]:
    """Some programs put a thumbnail in the chain of headers, and the image in a SubIFD of it."""
    versions = [(place, page)]
    versions += [(replace(place, child=index), child) for index, child in enumerate(_children(page))]
    return max(versions, key=lambda version: _area(version[1]))


def _children(page: tifffile.TiffPage) -> list[tifffile.TiffPage]:
    return [child.aspage() for child in itertools.islice(page.pages or (), MOST_PAGES)]


def _is_full_image(page: tifffile.TiffPage, largest: int) -> bool:
    if page.is_mask:
        return False
    return _area(page) == largest or (_area(page) > _PREVIEW_SHARE * largest and not page.is_reduced)


def _area(page: tifffile.TiffPage) -> int:
    return page.imagelength * page.imagewidth
