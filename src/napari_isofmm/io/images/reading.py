"""One image file, in any supported format, as linear intensities or optical densities, with the signal high."""

from __future__ import annotations

import hashlib
import os
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_isofmm.errors import InputError, IsofmmWarning, check_choice
from napari_isofmm.geometry import Scan
from napari_isofmm.io import formats
from napari_isofmm.io.foreign import refuse_camera_raw, refuse_foreign
from napari_isofmm.io.guards import decoding, reading
from napari_isofmm.io.images.decoders.fuji import open_fuji
from napari_isofmm.io.images.decoders.image_lab import open_image_lab
from napari_isofmm.io.images.decoders.pictures import open_picture
from napari_isofmm.io.images.decoders.quantity_one import open_quantity_one
from napari_isofmm.io.images.decoders.tiff import open_tiff
from napari_isofmm.io.images.density import HALF_A_COUNT, check_density, optical_density
from napari_isofmm.io.images.density_choice import Evidence, choose_density
from napari_isofmm.io.images.exposure import exposure
from napari_isofmm.io.images.polarity import AUTO, DARK_SPOTS, POLARITIES, spot_direction
from napari_isofmm.io.images.raster import Pixels, Raster, check_page
from napari_isofmm.io.images.stains import Stain, measure_stain

_HEAD_BYTES = 256
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PICTURE_SIGNATURES = {b"\x89PNG": "PNG", b"\xff\xd8\xff": "JPEG", b"BM": "BMP"}
_QUANTITY_ONE_SIGNATURE = b"\xaf\xafStable File"
_IMAGE_LAB_SIGNATURE = b"MIME-Version"

_USUAL_WHITES = (1, 2**8 - 1, 2**12 - 1, 2**15 - 1, 2**16 - 1, 2**31 - 1, 2**32 - 1)
_NEARLY_WHITE = 0.9  # of a usual white
_TWELVE_BITS = 2**12 - 1
_LIGHT_GROUND = 0.75  # of the stored range
_NO_DATA = 1e30  # some programs mark missing pixels with values near the largest float, which would overflow any sum


@dataclass(frozen=True, eq=False)
class Reading:
    """A decoded image.

    `sure` is false where the polarity was to be judged but no spots showed. `is_calibrated_density` is true where
    the file's own calibration turned dark spots into high values.
    """

    image: np.ndarray
    scan: Scan
    sure: bool
    notes: tuple[str, ...]
    stain: Stain | None = None
    is_calibrated_density: bool = False

    def evidence(self, name: str, polarity: str, channel: str | None) -> Evidence:
        """Return what decides on optical density, given the `polarity` and `channel` that the user set."""
        return Evidence(name, self.scan, self.sure, self.stain, polarity, channel, self.is_calibrated_density)


def read_image(
    path: str | os.PathLike[str],
    *,
    polarity: str = AUTO,
    page: int | None = None,
    channel: str | int | None = None,
    density: bool | str = False,
) -> np.ndarray:
    """Read a gel scan as linear intensities, with the signal high.

    The file's content decides its format. A scanner's square-root or logarithmic encoding is undone, and ImageJ's
    calibration is applied. The polarity is judged by whether local extremes stand above or below a ring around
    them; dark spots are then subtracted from white, or converted to optical density, ``log10(white / light)``.

    Parameters
    ----------
    path
        A TIFF, PNG, JPEG, BMP, Typhoon ``.gel``, Fuji ``.img``, or Bio-Rad ``.scn`` or ``.1sc`` file.
    polarity
        ``"dark-spots"`` inverts the values and ``"bright-spots"`` keeps them. ``"auto"`` judges from the pixels.
    page
        The page of a TIFF, or the channel of an ``.scn`` file, counted from 1. By default the first.
    channel
        ``"red"``, ``"green"``, ``"blue"`` or a number counted from 1. By default colours are averaged, or for optical
        density the one that measures the stain best is taken.
    density
        True converts light that passed through a stain to optical density. ``"auto"`` does so for blue or brown
        spots. For several gels use `load`, which makes one decision for all.

    Returns
    -------
    numpy.ndarray
        ``(rows, columns)`` floating-point values. NaN marks a missing pixel.

    Raises
    ------
    InputError
        If the file is missing, damaged, in another format or encoded in a way that is not understood, or lacks the
        page or channel.

    Warns
    -----
    IsofmmWarning
        If the file has several pages and none was chosen, or declares a gamma, which is not undone.

    References
    ----------
    .. [1] Adobe Developers Association (1992). TIFF, revision 6.0.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np, tifffile
    >>> import napari_isofmm as iso
    >>> rows, columns = np.indices((64, 64))
    >>> spot = 200 * np.exp(-((rows - 32) ** 2 + (columns - 32) ** 2) / 18)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "dark_spot.tif")
    ...     tifffile.imwrite(path, (255 - spot).astype(np.uint8))
    ...     gel = iso.read_image(path)
    >>> gel.shape, float(gel[32, 32]), float(gel[0, 0])
    ((64, 64), 200.0, 0.0)
    """
    check_choice("polarity", polarity, POLARITIES)
    check_density(density)
    raster = open_raster(Path(path).expanduser(), page)
    if page is None and raster.pages > 1:
        message = f"'{raster.path.name}' has {raster.pages} pages and the first was read. Choose one with page=."
        warnings.warn(message, IsofmmWarning, stacklevel=2)
    channel = None if channel is None else str(channel)
    linear = read_raster(raster, polarity, channel, find_stain=bool(density))
    choice = choose_density(density, [linear.evidence(raster.path.name, polarity, channel)])
    if not choice.conversions:
        if raster.tone_curve:
            warnings.warn(f"In '{raster.path.name}', {_tone_curve_note(raster)}.", IsofmmWarning, stacklevel=2)
        return linear.image
    [conversion] = choice.conversions
    return read_raster(raster, conversion.polarity, conversion.channel, as_density=True).image


def open_raster(path: Path, page: int | None = None) -> Raster:
    """Check a file's header without decoding its pixels. The content decides the format, not the extension."""
    with reading(path):
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
        if formats.family(path) == formats.VOLUME:
            raise InputError(f"'{path.name}' is a volume, not a gel scan. Read volumes with load().")
        refuse_camera_raw(path)
        if path.suffix.lower() in (".img", ".inf"):  # bare pixels can begin with any bytes
            raster = open_fuji(path)
        elif head.startswith(_TIFF_SIGNATURES):
            raster = open_tiff(path, page)
        elif head.startswith(_IMAGE_LAB_SIGNATURE) and b"Image Lab" in head:
            raster = open_image_lab(path, page)
        else:
            raster = _open_single_page(path, head)
        check_page(path, page, raster.pages)
        return raster


def _open_single_page(path: Path, head: bytes) -> Raster:
    if head.startswith(_QUANTITY_ONE_SIGNATURE):
        return open_quantity_one(path)
    for signature, format in _PICTURE_SIGNATURES.items():
        if head.startswith(signature):
            return open_picture(path, format)
    refuse_foreign(path)
    if formats.family(path) != formats.PICTURE:
        raise InputError(f"'{path.name}' is named like a {formats.family(path)}, not a gel scan. Read it with load().")
    raise InputError(
        f"'{path.name}' is not a TIFF, PNG, JPEG, BMP, Typhoon .gel, Fuji .img, or Bio-Rad .scn or .1sc image. "
        "Export it from the scanner's program as a 16-bit TIFF or, if it should be one of these, copy it again."
    )


def read_raster(
    raster: Raster, polarity: str, channel: str | None, *, find_stain: bool = False, as_density: bool = False
) -> Reading:
    """Decode an opened file, make it linear or optical density with the signal high, and describe it."""
    with decoding(raster.path):
        pixels = raster.decode(channel)
    image = _linear(raster.path, pixels)
    is_reversed = _is_reversed(pixels)
    inverted, sure = _polarity(pixels, image, polarity, is_reversed)
    is_calibrated_density = is_reversed and not inverted
    notes, stain = raster.notes + pixels.notes, None
    if raster.tone_curve and not as_density:  # a gamma only scales a density
        notes += (_tone_curve_note(raster),)
    if find_stain and pixels.colours is not None:
        stain = measure_stain(pixels.colours, None if inverted else _white(pixels, image))
    range_used, saturated = exposure(pixels, signal_is_low=inverted != is_reversed)
    if as_density and not is_calibrated_density:
        if not inverted:
            notes += (_undo_inversion(raster.path, pixels, image),)
        image, too_dark = _density(raster.path, pixels, image)
        saturated = max(saturated, too_dark)
    elif inverted:
        np.subtract(_white(pixels, image), image, out=image)
    scan = Scan(
        str(raster.path),
        raster.format,
        raster.shape,
        raster.shape,
        pixel_size=raster.pixel_size,
        bit_depth=pixels.bit_depth,
        inverted=inverted,
        lossy=raster.lossy,
        range_used=range_used,
        saturated=saturated,
        digest=digest(image),
        density=as_density,
    )
    return Reading(image, scan, sure, notes, stain, is_calibrated_density)


def digest(values: np.ndarray) -> str:
    """Hash an array's values, to find duplicates."""
    return hashlib.sha1(np.ascontiguousarray(values).data, usedforsecurity=False).hexdigest()


def _tone_curve_note(raster: Raster) -> str:
    """The curve is not undone, because many programs declare one without having changed the values."""
    return (
        f"{raster.tone_curve} is declared and was not undone; if the values do follow it, fold changes come out "
        "wrong (at the usual gamma of 2.2, 2-fold reads as 1.4), so export the scan as a linear 16-bit TIFF"
    )


def _linear(path: Path, pixels: Pixels) -> np.ndarray:
    values = pixels.values
    with np.errstate(all="ignore"):
        if pixels.to_linear:
            values = pixels.to_linear(values.astype(np.float64))
        image = values.astype(np.result_type(pixels.values.dtype, np.float32), order="C")
    if pixels.missing is not None:
        image[pixels.missing] = np.nan
    if values.dtype.kind == "f":
        usable = np.abs(image) < _NO_DATA
        if not usable.any():
            raise InputError(f"'{path.name}' holds no finite value. Export it again.")
        image[~usable] = np.nan
    return image


def _is_reversed(pixels: Pixels) -> bool:
    """Whether the file's calibration makes low stored values high, as one from light to optical density does."""
    if pixels.to_linear is None:
        return False
    levels = np.linspace(float(pixels.values.min()), float(pixels.values.max()))
    with np.errstate(all="ignore"):
        steps = np.diff(pixels.to_linear(levels))
    return bool(np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0))


def _polarity(pixels: Pixels, image: np.ndarray, polarity: str, is_reversed: bool) -> tuple[bool, bool]:
    """Return whether the linear image has dark spots, and whether that is sure."""
    if polarity != AUTO:
        # The user sees the stored values, whose dark spots a reversing calibration has already made high.
        return polarity == DARK_SPOTS and not is_reversed, True
    direction = spot_direction(image)
    if direction == 0:
        return _has_light_ground(pixels) and not is_reversed, False
    return direction < 0, True


def _holds_counts(pixels: Pixels) -> bool:
    return pixels.bounded and pixels.to_linear is None


def _undo_inversion(path: Path, pixels: Pixels, image: np.ndarray) -> str:
    """Turn a scan that another program inverted back into light, in place, and return a note that says so."""
    if not _holds_counts(pixels):
        raise InputError(
            f"'{path.name}' has bright spots and no known white level, so it cannot be turned back into light to "
            "give optical density. Use the scan as it was before it was inverted, or turn optical density off."
        )
    white = _white(pixels, image)
    np.subtract(white, image, out=image)
    return (
        f"the bright spots were taken for light subtracted from {white:,.0f}, and that was undone first; values that "
        "are already densities, or fluorescence, must not be converted"
    )


def _density(path: Path, pixels: Pixels, light: np.ndarray) -> tuple[np.ndarray, float]:
    if np.count_nonzero(light < 0) > np.count_nonzero(light > 0):
        raise InputError(
            f"Most values in '{path.name}' are negative, so they are not light and have no optical density. Use the "
            "scan as the scanner saved it, or turn optical density off."
        )
    return optical_density(light, HALF_A_COUNT if _holds_counts(pixels) else 0.0)


def _has_light_ground(pixels: Pixels) -> bool:
    if not pixels.bounded:
        return False
    ground = np.median(pixels.values[::4, ::4])
    return bool(ground > _LIGHT_GROUND * (2**pixels.bit_depth - 1))


def _white(pixels: Pixels, image: np.ndarray) -> float:
    """Return the value of clear gel in a scan with dark spots, which becomes 0."""
    lightest = float(np.nanmax(image))
    if _holds_counts(pixels):
        full = 2**pixels.bit_depth - 1
        return min(full, _TWELVE_BITS) if lightest <= _TWELVE_BITS else full  # 12-bit cameras write 16-bit files
    return next((white for white in _USUAL_WHITES if _NEARLY_WHITE * white <= lightest <= white), lightest)
