"""A stack of images with the sheet that describes them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from napari_isofmm.errors import InputError, check_choice, size_text
from napari_isofmm.geometry import Alignment, Scan
from napari_isofmm.stacks import DiskStack, Stack, new_stack

KINDS = ("gel", "spectrum", "image")


@dataclass(frozen=True, eq=False)
class Study:
    """Images of one shape, and one row of `samples` for each.

    Attributes
    ----------
    images
        ``(n, *shape)`` values with 1, 2 or 3 axes per image. NaN marks a missing pixel. Spots are high
        values: `analyze` inverts gels whose spots are dark, and the single steps warn of them. A large stack
        lives on disk: index it by image, or pass it to ``numpy.asarray`` to read it whole.
    samples
        The sample sheet, in the order of the images.
    mask
        True where pixels are analysed; None for everywhere.
    kind
        ``"gel"``, ``"spectrum"`` or ``"image"`` (values that need no preparation). By default 2-D data
        are gels and all others images.
    spacing, unit
        The size of a pixel along each axis, and its unit, where known.
    coordinates
        A name and the positions for each axis that has its own scale, such as ``{"m/z": array}``.
    origin
        Where the first pixel lay before cropping.
    scans, alignment
        The files that the images came from, and their warps.
    preprocessing
        The settings and offset used to prepare the values; empty while they are as read.
    notes
        What was decided or noticed along the way, in plain sentences.
    is_cleaned
        Whether patches of single gels may have been left out as dirt.

    Raises
    ------
    InputError
        If the images are not real numbers of one shape, or the sheet or the mask does not match them.

    Notes
    -----
    Whole numbers become floating-point values, and masked values NaN. An array of 32- or 64-bit floats is not
    copied. Zarr, dask and HDF5 arrays are read one image at a time.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_isofmm as iso
    >>> iso.Study(np.zeros((4, 30, 40)), {"group": ["control", "control", "treated", "treated"]})
    Study(gel, 4 of 30 x 40; columns group)
    """

    images: Stack
    samples: pd.DataFrame
    _: KW_ONLY
    mask: np.ndarray | None = None
    kind: str = ""
    spacing: tuple[float, ...] | None = None
    unit: str | None = None
    coordinates: Mapping[str, np.ndarray] = field(default_factory=dict)
    origin: tuple[int, ...] = ()
    scans: tuple[Scan, ...] = ()
    alignment: Alignment | None = None
    preprocessing: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    is_cleaned: bool = False

    def __post_init__(self) -> None:
        images = as_stack(self.images)
        if not 2 <= images.ndim <= 4 or 0 in images.shape:
            raise InputError(
                f"The images have shape {images.shape}. Give an array of shape (images, points), "
                "(images, rows, columns) or (images, planes, rows, columns)."
            )
        samples = pd.DataFrame(self.samples).reset_index(drop=True)
        samples.attrs = dict(getattr(self.samples, "attrs", {}))
        if len(samples) != len(images):
            raise InputError(
                f"There are {len(images)} images but the sample sheet has {len(samples)} rows. Give one row per image."
            )
        mask = None if self.mask is None else np.asarray(self.mask, bool)
        if mask is not None and mask.shape != images.shape[1:]:
            raise InputError(f"The mask has shape {mask.shape} but each image has shape {images.shape[1:]}.")
        kind = self.kind or ("gel" if images.ndim == 3 else "image")
        check_choice("kind of study", kind, KINDS)
        origin = self.origin or (0,) * (images.ndim - 1)
        checked = {"images": images, "samples": samples, "mask": mask, "kind": kind, "origin": origin}
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __len__(self) -> int:
        return len(self.images)

    def __repr__(self) -> str:
        size = size_text(self.shape)
        return f"Study({self.kind}, {len(self)} of {size}; columns {', '.join(map(str, self.samples.columns))})"

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one image."""
        return tuple(self.images.shape[1:])

    @property
    def names(self) -> list[str]:
        """A name for each image: its `file` entry, or its number counted from 1."""
        return image_names(self.samples)

    def index_of(self, image: int | str) -> int:
        """Find an image by position, or by name with or without its folder and extension.

        Parameters
        ----------
        image
            A position counted from 0, or a name. An exact name is tried first, then the file's name in any case,
            then that without its extension.

        Returns
        -------
        int
            The image's position.

        Raises
        ------
        InputError
            If no image matches, or several do.

        Examples
        --------
        >>> import napari_isofmm as iso
        >>> iso.simulate_study(shape=(32, 32), animals=2).study.index_of("GEL03")
        2
        """
        if isinstance(image, int | np.integer):
            if not 0 <= image < len(self):
                raise InputError(f"There is no image at position {image}: choose from 0 to {len(self) - 1}.")
            return int(image)
        names = self.names
        for simplify in (str, _file_name, _file_stem):
            # The name that was given may have lost its extension already, and still hold a dot.
            for wanted in (simplify(str(image)), _file_name(str(image))):
                found = [index for index, name in enumerate(names) if simplify(name) == wanted]
                if len(found) == 1:
                    return found[0]
        check_choice("image", image, names)
        raise InputError(f"Several images are called '{image}'. Give the position of the one you mean, from 0.")

    def select(self, images: Sequence[int] | np.ndarray) -> Study:
        """Return the study of some images, given by position or by one true or false each.

        Parameters
        ----------
        images
            Positions counted from 0, in the order wanted, or a boolean for every image.

        Returns
        -------
        Study
            Copies of those images, with their rows of the sheet, their scans and their warps.

        Raises
        ------
        IndexError
            If a position is out of range, or the booleans are not one for each image.

        Examples
        --------
        >>> import napari_isofmm as iso
        >>> study = iso.simulate_study(shape=(32, 32), animals=2).study
        >>> study.select(study.samples["animal"] == "mouse02").names
        ['gel03.tif', 'gel04.tif']
        """
        chosen = np.arange(len(self))[np.asarray(images)]
        stack = new_stack(len(chosen), self.shape, self.images.dtype)
        for position, index in enumerate(chosen):
            stack[position] = self.images[index]
        samples = self.samples.iloc[chosen].copy()
        sheet_rows = samples.attrs.get("rows", ())  # the spreadsheet's row numbers, which messages quote
        if len(sheet_rows) == len(self):
            samples.attrs["rows"] = tuple(sheet_rows[index] for index in chosen)
        return replace(
            self,
            images=stack,
            samples=samples,
            scans=tuple(self.scans[index] for index in chosen) if self.scans else (),
            alignment=None if self.alignment is None else self.alignment.select(chosen),
        )

    def to_scan(self, image: int | str, points: np.ndarray) -> np.ndarray:
        """Map rows and columns of this study to pixels of one gel's original file.

        This undoes the crop, then the gel's warp, then any flip, rotation or resampling that was made on loading.

        Parameters
        ----------
        image
            The gel, as for `index_of`.
        points
            ``(k, 2)`` rows and columns in this study's frame.

        Returns
        -------
        numpy.ndarray
            ``(k, 2)`` rows and columns in the file. They are fractional, and can lie outside it.

        Raises
        ------
        InputError
            If `image` does not name one gel.

        Examples
        --------
        >>> import napari_isofmm as iso
        >>> study = iso.simulate_study(shape=(64, 64), animals=2).study
        >>> iso.crop(study, rows=(10, 60)).to_scan("gel01", [(0, 5)])
        array([[10.,  5.]])
        """
        index = self.index_of(image)
        points = np.asarray(points, float).reshape(-1, 2) + self.origin
        if self.alignment is not None:
            points = points + self.alignment.displacement(index, points)
        if self.scans:
            affine = np.reshape(self.scans[index].to_file, (2, 3))
            points = points @ affine[:, :2].T + affine[:, 2]
        return points


def image_names(samples: pd.DataFrame) -> list[str]:
    """Return each row's `file` entry, or its number counted from 1."""
    if "file" in samples:
        return [str(name) for name in samples["file"]]
    return [f"image {index + 1}" for index in range(len(samples))]


def require_one_frame(study: Study) -> None:
    """Refuse scans of unequal sizes that have not been aligned: their pixels do not correspond."""
    if study.alignment is not None:
        return
    for name, scan in zip(study.names, study.scans, strict=False):
        if scan.loaded_shape != study.scans[0].loaded_shape:
            first, other = (size_text(each.loaded_shape) for each in (study.scans[0], scan))
            raise InputError(
                f"The images differ in size: '{study.names[0]}' is {first} pixels and '{name}' is {other}. "
                "Align them first, or crop them to one size."
            )


def as_stack(images: Any) -> Stack:
    """Return `images` as floating-point values, without a copy where they already are."""
    if isinstance(images, DiskStack):
        return images
    if isinstance(images, list | tuple):
        for index, image in enumerate(images):
            if np.shape(image) != np.shape(images[0]):
                raise InputError(
                    f"The images differ in size: image 1 has shape {np.shape(images[0])} and image {index + 1} "
                    f"has shape {np.shape(image)}. Crop them to one size, or load them from files and align them."
                )
    elif not isinstance(images, np.ndarray) and len(getattr(images, "shape", ())) > 2:
        stack = new_stack(images.shape[0], tuple(images.shape[1:]), _float_type(np.dtype(images.dtype)))
        for index in range(len(stack)):  # zarr, dask or HDF5: never read whole
            stack[index] = np.asarray(images[index])
        return stack
    array = np.asanyarray(images)
    if array.dtype.kind not in "biuf":
        raise InputError(f"The images must hold real numbers, not values of type {array.dtype}.")
    array = array.astype(_float_type(array.dtype), copy=False)
    return array.filled(np.nan) if isinstance(array, np.ma.MaskedArray) else np.asarray(array)


def _float_type(dtype: np.dtype) -> type[np.floating[Any]]:
    """Choose 32-bit floats if they hold every value of `dtype` exactly."""
    return np.float32 if np.can_cast(dtype, np.float32) else np.float64


def _file_name(path: str) -> str:
    return path.replace("\\", "/").rsplit("/", 1)[-1].strip().casefold()


def _file_stem(path: str) -> str:
    return _file_name(path).rsplit(".", 1)[0]
