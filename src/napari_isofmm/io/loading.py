"""The way in: from a sample sheet or a folder to a `Study`."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_isofmm.errors import InputError, check_choice
from napari_isofmm.io import formats
from napari_isofmm.io.arrays import load_arrays, read_npy
from napari_isofmm.io.images.density import check_density
from napari_isofmm.io.images.density_choice import require_density
from napari_isofmm.io.images.polarity import AUTO, BRIGHT_SPOTS, POLARITIES
from napari_isofmm.io.images.reading import read_image
from napari_isofmm.io.images.scans import from_arrays, load_scans, read_as_scans, reading_for_kind
from napari_isofmm.io.sheets.samples import Listing, Source, find_sheet, list_samples
from napari_isofmm.io.spectra.lcms import is_run, load_runs
from napari_isofmm.io.spectra.loading import load_spectra
from napari_isofmm.io.volumes import load_volumes, read_volume_mask
from napari_isofmm.progress import Progress
from napari_isofmm.study import KINDS, Study

__all__ = ["find_sheet", "from_arrays", "load"]

_AXES = {"gel": 2, "spectrum": 1}


def load(
    source: Source,
    *,
    folder: str | os.PathLike[str] | None = None,
    polarity: str = AUTO,
    density: bool | str = AUTO,
    kind: str | None = None,
    mask: str | os.PathLike[str] | np.ndarray | None = None,
    array: str | None = None,
    bins: tuple[int, int] | None = None,
    progress: Progress | None = None,
) -> Study:
    """Read gel scans, spectra, LC-MS runs or volumes, with the sheet that describes them.

    The files' extensions say which kind of data they hold. Each gel is read as by `read_image`, turned as the sheet
    says, resampled to the commonest pixel size and placed in one frame. Spectra are interpolated to common m/z
    values. LC-MS runs are binned into images of retention time by m/z. Volumes and arrays are taken as they are.

    Parameters
    ----------
    source
        A CSV, TSV or xlsx sheet with a ``file`` column, a DataFrame like it, or a folder. A folder's own sheet
        is used if it has one; otherwise all its images are read, without groups.
    folder
        Where the files are. By default the sheet's folder or, for a DataFrame, the working folder.
    polarity
        ``"dark-spots"`` or ``"bright-spots"`` for gels; ``"auto"`` judges each from its pixels. A ``polarity``
        column takes precedence.
    density
        True converts scans of light that passed through a stain, such as Coomassie or silver, to optical density.
        False leaves them linear. ``"auto"`` converts all of them if their spots are blue or brown, and otherwise none.
    kind
        ``"gel"``, ``"spectrum"`` or ``"image"``; by default it follows from the files. ``"image"`` means values
        to be analysed as they are, so they are not inverted or converted unless `polarity` or `density`
        says so.
    mask
        An array, picture or volume of the images' shape that is not zero where pixels are to be analysed.
    array
        Which array to take from an ``.npz`` file that holds several.
    bins
        The number of retention times and of m/z values into which LC-MS runs are binned.
    progress
        Receives reports, and can cancel.

    Returns
    -------
    Study
        Its ``notes`` say what was decided while reading.

    Raises
    ------
    InputError
        If the sheet or a file cannot be read, or the files cannot be compared. The message names the cell or file.
    Cancelled
        If `progress` is cancelled.

    References
    ----------
    .. [1] Martens, L. et al. (2011). mzML: a community standard for mass spectrometry data. Molecular & Cellular
       Proteomics, 10, R110.000133.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np, tifffile
    >>> import napari_isofmm as iso
    >>> rows, columns = np.indices((48, 64))
    >>> spot = np.exp(-((rows - 24) ** 2 + (columns - 32) ** 2) / 18)
    >>> with tempfile.TemporaryDirectory() as name:
    ...     folder = pathlib.Path(name)
    ...     tifffile.imwrite(folder / "a.tif", (1000 * spot).astype(np.uint16))
    ...     tifffile.imwrite(folder / "b.tif", (2000 * spot).astype(np.uint16))
    ...     _ = (folder / "samples.csv").write_text("file,group\\na.tif,control\\nb.tif,treated")
    ...     study = iso.load(folder / "samples.csv")
    >>> study.shape, list(study.samples["group"])
    ((48, 64), ['control', 'treated'])
    >>> study.images[:, 24, 32].tolist()
    [1000.0, 2000.0]
    """
    check_choice("polarity", polarity, POLARITIES)
    check_density(density)
    if kind is not None:
        check_choice("kind of study", kind, KINDS)
    samples = list_samples(source, folder)
    if samples.family == formats.PICTURE:
        polarity, density = reading_for_kind(kind, polarity, density)
        study = load_scans(samples, polarity, density, progress)
    elif samples.family == formats.VOLUME:
        study = load_volumes(samples, progress)
    elif samples.family == formats.ARRAY:
        study = load_arrays(samples, array, progress)
        if density and density != AUTO and len(study.shape) == _AXES["gel"] and not study.preprocessing:
            study = read_as_scans(study, polarity, density, progress)
    elif kind != "spectrum" and samples.entries[0].page is None and is_run(samples.entries[0].path):
        study = load_runs(samples, bins, progress)
    else:
        study = load_spectra(samples, progress)
    if kind in _AXES and len(study.shape) != _AXES[kind]:
        raise InputError(f"These files hold {len(study.shape)}-D data, which cannot be a {kind}. Leave the kind unset.")
    require_density(density, study.scans)
    return replace(study, kind=kind or study.kind, mask=None if mask is None else _mask(mask, samples))


def _mask(mask: str | os.PathLike[str] | np.ndarray, samples: Listing) -> np.ndarray:
    values = _read_mask(Path(mask).expanduser(), samples) if isinstance(mask, str | os.PathLike) else mask
    inside = np.nan_to_num(np.asarray(values, float)) != 0
    if not inside.any():
        raise InputError("The mask is zero everywhere. It must be non-zero where pixels are to be analysed.")
    return inside


def _read_mask(path: Path, samples: Listing) -> np.ndarray:
    first = samples.entries[0].path
    if not path.exists() and (first.parent / path).exists():
        path = first.parent / path
    if formats.family(path) == formats.VOLUME:
        return read_volume_mask(path, first if samples.family == formats.VOLUME else None)
    return read_npy(path) if formats.family(path) == formats.ARRAY else read_image(path, polarity=BRIGHT_SPOTS)
