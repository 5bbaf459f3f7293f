"""A table that shows which scans deserve a second look."""

from __future__ import annotations

import functools
import math

import numpy as np
import pandas as pd

from napari_isofmm.blocks import map_blocks
from napari_isofmm.gels.alignment.features import correlation, spot_image
from napari_isofmm.gels.averaging import masked_gel
from napari_isofmm.gels.filters import MAD_TO_SD, block_shape, zero_missing
from napari_isofmm.gels.requirements import require_gels
from napari_isofmm.io.images.reading import digest
from napari_isofmm.progress import Progress
from napari_isofmm.stacks import Stack, new_stack
from napari_isofmm.study import Study

_THUMBNAIL_SIDE = 450
_LEAST_AGREEMENT = 0.3
_OUTLIER_SDS, _OUTLIER_GAP = 4.0, 0.1
_MOST_SATURATED, _LEAST_RANGE, _LEAST_COVERAGE = 0.001, 0.05, 0.75
_FEW_BITS = 8
_CEILING_SHARE = 0.97  # of a gel's highest value: interpolation rounds off the rim of a plateau
STRAY_PIXELS = 3  # so many at the highest value are not yet saturation
_SCAN_COLUMNS = {"format": "string", "bit_depth": "Int64", "range_used": float, "saturated": float, "lossy": bool}
_LABEL = "Checking the gels"


def quality(study: Study, *, progress: Progress | None = None) -> pd.DataFrame:
    """Describe each gel's scan, and how well its spots agree with the others.

    Agreement is judged on thumbnails of the spots, without background and on a compressed scale. A gel is an outlier
    if its agreement is below 0.3, or both 0.1 and four robust standard deviations below the median. No gel is dropped.

    Parameters
    ----------
    study
        Gels, best aligned and cropped.
    progress
        Receives reports, and can cancel.

    Returns
    -------
    pandas.DataFrame
        A row per gel: `file`; from the scan, where there is one, `format`, `bit_depth`, `range_used`, `saturated`
        and `lossy`; `duplicate_of`; `coverage`, the share of the analysed area that it covers; `agreement`, the
        correlation of its spots with the mean of the other gels; `outlier`; and a `warning` in plain words.

    Raises
    ------
    InputError
        If the study does not hold 2-D images.

    Examples
    --------
    >>> import napari_isofmm as iso
    >>> study = iso.simulate_study(shape=(96, 128), animals=1).study
    >>> study.images[0] = study.images[0, ::-1]  # one gel lies upside down
    >>> iso.quality(study)["outlier"].tolist()
    [True, False, False, False]
    """
    require_gels(study, "The quality table")
    size = max(2, math.ceil(max(study.shape) / _THUMBNAIL_SIDE))
    thumbnails = new_stack(len(study), block_shape(study.shape, size))
    area = np.prod(study.shape) if study.mask is None else max(study.mask.sum(), 1)

    def inspect(index: int) -> tuple[float, str]:
        gel = masked_gel(study, index)
        thumbnails[index] = spot_image(gel, size, max(1, size // 2))
        of_scan = study.scans[index].digest if study.scans else ""
        return np.count_nonzero(np.isfinite(gel)) / area, of_scan or digest(gel)

    coverage, digests = zip(*map_blocks(inspect, range(len(study)), _LABEL, progress), strict=True)
    names = study.names
    table = pd.DataFrame({"file": names})
    for column, dtype in _SCAN_COLUMNS.items():
        values = [getattr(scan, column) for scan in study.scans] or [None] * len(study)
        table[column] = pd.Series(values, dtype=object).astype(dtype)
    first: dict[str, int] = {}
    originals = [first.setdefault(each, index) for index, each in enumerate(digests)]
    table["duplicate_of"] = [names[original] if original != index else "" for index, original in enumerate(originals)]
    table["coverage"] = coverage
    table["agreement"] = _agreements(thumbnails, progress)
    table["outlier"] = _outliers(table["agreement"].to_numpy())
    table["warning"] = [_warning(gel) for _, gel in table.iterrows()]
    return table


def saturated_scans(study: Study) -> list[int]:
    """Return the positions of the scans that reach the end of their scanner's range."""
    counts = [(scan.saturated or 0) * np.prod(scan.shape) for scan in study.scans]
    return [index for index, count in enumerate(counts) if count > STRAY_PIXELS]


def saturated_pixels(study: Study, progress: Progress | None = None) -> np.ndarray | None:
    """Return True where any linear gel is at the end of its scanner's range; None if no scan reaches it."""
    clipped = saturated_scans(study)
    if not clipped:
        return None

    pixels = map_blocks(lambda index: at_ceiling(study.images[index]), clipped, _LABEL, progress)
    return functools.reduce(np.logical_or, pixels)


def at_ceiling(gel: np.ndarray) -> np.ndarray:
    """Return True where a linear gel is at or just below its highest value."""
    return gel >= _CEILING_SHARE * np.fmax.reduce(gel, None)


def _agreements(thumbnails: Stack, progress: Progress | None) -> list[float]:
    if len(thumbnails) == 1:
        return [np.nan]
    total, count = np.zeros(thumbnails.shape[1:]), np.zeros(thumbnails.shape[1:])
    for thumbnail in map_blocks(thumbnails.__getitem__, range(len(thumbnails)), _LABEL, progress):
        total += zero_missing(thumbnail)
        count += np.isfinite(thumbnail)
    others = np.where(count > 1, count - 1, np.nan)

    def with_the_rest(index: int) -> float:
        own = thumbnails[index]
        return correlation(own, (total - own) / others)

    return list(map_blocks(with_the_rest, range(len(thumbnails)), _LABEL, progress))


def _outliers(agreement: np.ndarray) -> np.ndarray:
    """Mark gels that agree with the rest hardly at all, or far less than is usual in this study."""
    usual = np.median(agreement)
    spread = MAD_TO_SD * np.median(np.abs(agreement - usual))
    return (agreement < _LEAST_AGREEMENT) | (agreement < usual - max(_OUTLIER_SDS * spread, _OUTLIER_GAP))


def _warning(gel: pd.Series) -> str:
    findings = (
        (gel["outlier"], "Its spots agree poorly with the other gels: check its alignment, or leave it out."),
        (gel["duplicate_of"], f"It has the same pixels as '{gel['duplicate_of']}'."),
        (gel["lossy"], "It was saved with lossy compression, which alters intensities: use the scanner's own file."),
        (
            gel["saturated"] > _MOST_SATURATED,
            f"{gel['saturated']:.1%} of it is saturated, which distorts changes there.",
        ),
        (gel["range_used"] < _LEAST_RANGE, f"It uses only {gel['range_used']:.1%} of the scanner's range."),
        (
            pd.notna(gel["bit_depth"]) and gel["bit_depth"] <= _FEW_BITS,
            "It has 8 bits or fewer, so faint spots are coarse.",
        ),
        (gel["coverage"] < _LEAST_COVERAGE, f"It covers only {gel['coverage']:.0%} of the analysed area."),
    )
    return " ".join(text for applies, text in findings if applies)
