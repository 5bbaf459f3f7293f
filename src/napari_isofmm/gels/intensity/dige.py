"""Difference gel electrophoresis: several dyes on one gel, one of them often an internal standard."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from napari_isofmm.errors import InputError, listing
from napari_isofmm.fmm.design.suggestion.by_name import group_by_name
from napari_isofmm.gels.requirements import is_log2, require_gels
from napari_isofmm.study import Study

_STANDARD_NAMES = ("standard", "internal standard", "std", "pool", "pooled", "pooled standard", "cy2")
_PUNCTUATION = r"[\s._-]+"
# Without punctuation: 'Int. Std.', 'pooled internal standard', 'Ref 1', 'I.S.', 'Cy 2'.
_OTHER_SPELLINGS = r"(pool(ed)?)?(int(ernal)?|i)?(standard|std|pool|mix|ref(erence)?)\d*|is\d*|cy(dye)?2"


def is_dige(samples: pd.DataFrame) -> bool:
    """Return whether the sheet has `gel` and `dye` columns, and some gel carries more than one dye."""
    gel, dye = _column(samples, "gel"), _column(samples, "dye")
    return gel is not None and dye is not None and bool((dye.groupby(gel).nunique() > 1).any())


def physical_gels(samples: pd.DataFrame) -> list[np.ndarray]:
    """Return the positions of the images of each physical gel: one each, unless the study is DIGE."""
    gel, dye = _column(samples, "gel"), _column(samples, "dye")
    if gel is None or dye is None or not is_dige(samples):
        return list(np.arange(len(samples))[:, None])
    for problem, rows in (
        ("has no gel or no dye", gel.isna() | dye.isna()),
        ("repeats a dye of its gel", pd.concat([gel, dye], axis=1).duplicated()),
    ):
        if rows.any():
            first = int(np.argmax(rows.to_numpy()))
            name = samples["file"].iloc[first] if "file" in samples else f"image {first + 1}"
            raise InputError(f"'{name}' {problem}. In a DIGE sheet, give each gel its own name and each dye one row.")
    codes = pd.factorize(gel)[0]
    return [np.flatnonzero(codes == code) for code in range(codes.max() + 1)]


def find_standard(samples: pd.DataFrame, standard: str | None = None, *, strict: bool = False) -> np.ndarray | None:
    """Return True for each image of the internal standard, or None unless every gel has exactly one.

    `standard` is the text that marks those rows in any column. By default the usual words are tried, then Cy2. Unless
    `strict`, so are other names and spellings, such as 'IS' and 'Cy 2'.
    """
    if not is_dige(samples):
        return None
    gels = physical_gels(samples)
    for marked in _marks(samples, standard, strict):
        if all(marked[images].sum() == 1 for images in gels):
            return marked
    return None


def gels_lacking_standard(samples: pd.DataFrame, *, strict: bool = False) -> list[str]:
    """Name the gels without exactly one internal standard, if most of the gels have one beside two samples."""
    gel_column = next(column for column in samples if _is_called(column, "gel"))
    gels, names = physical_gels(samples), samples[gel_column]
    for marked in _marks(samples, None, strict):
        with_standard = [images for images in gels if marked[images].sum() == 1 and len(images) > 2]
        if len(with_standard) >= len(gels) / 2:
            return [str(names.iloc[images[0]]) for images in gels if marked[images].sum() != 1]
    return []


def _marks(samples: pd.DataFrame, standard: str | None, strict: bool) -> Iterator[np.ndarray]:
    """Yield, the likeliest first, the sets of rows that one name for a standard marks in one column."""
    columns = [_plain(samples[name]) for name in samples]
    names = _STANDARD_NAMES if standard is None else (str(standard).strip().casefold(),)
    for name, column in itertools.product(names, columns):
        yield column.isin([name]).to_numpy(bool)
    if strict:
        return
    spelling = _OTHER_SPELLINGS if standard is None else re.escape(re.sub(_PUNCTUATION, "", names[0]))
    group = group_by_name(samples.rename(columns=str))
    for column in columns:
        marked = column.str.replace(_PUNCTUATION, "", regex=True).str.fullmatch(spelling).fillna(False).to_numpy(bool)
        # If nothing would be left to compare, 'reference' is one of two groups.
        if standard is not None or group is None or samples.rename(columns=str)[group][~marked].nunique() > 1:
            yield marked


def dye_column(samples: pd.DataFrame) -> str | None:
    """Return a column, of any name, that holds several CyDyes."""
    for name, cells in zip(samples.columns, samples.to_numpy(object).T, strict=True):
        texts = {str(cell).strip().casefold() for cell in cells[pd.notna(cells)]}
        if len(texts) > 1 and all(re.fullmatch("cy[ -]?[235]", text) for text in texts):
            return str(name)
    return None


def dige_ratios(prepared: Study, *, standard: str | None = None) -> Study:
    """Express each sample as a log2 ratio to the internal standard on its own gel.

    The standard's log2 image is subtracted from those of the other dyes on that gel, which cancels whatever the gel
    did to all of them.

    Parameters
    ----------
    prepared
        The result of `preprocess`, whose sheet has a `gel` and a `dye` column.
    standard
        The text that marks the standard's rows, such as its dye or its group. By default rows called standard,
        pool or IS, or else the dye Cy2.

    Returns
    -------
    Study
        The log ratios, without the standard's rows.

    Raises
    ------
    InputError
        If the sheet lacks `gel` or `dye`, the images are not log2, or a gel does not have exactly one standard.

    Examples
    --------
    >>> import pandas as pd
    >>> import napari_isofmm as iso
    >>> images = iso.simulate_study(shape=(96, 128), animals=1).study.images[:3]
    >>> study = iso.Study(images, pd.DataFrame({"gel": "A", "dye": ["Cy2", "Cy3", "Cy5"]}))
    >>> iso.dige_ratios(iso.preprocess(study)).samples["dye"].tolist()
    ['Cy3', 'Cy5']
    """
    require_gels(prepared, "A DIGE ratio")
    if not is_dige(prepared.samples):
        raise InputError(
            "DIGE needs a 'gel' and a 'dye' column in the sample sheet, with the same gel name on all of its dyes. "
            f"The sheet has {listing(prepared.samples.columns)}."
        )
    if not is_log2(prepared):
        raise InputError("DIGE ratios are taken between log2 images. Call preprocess first.")
    marked = find_standard(prepared.samples, standard)
    if marked is None:
        raise InputError(
            f"Each gel needs exactly one row marked '{standard or 'standard'}' for its internal standard. Name the "
            "standard's dye or group. If there is no standard, skip the ratios and fit 'group + dye + (1 | gel)'."
        )
    standard_of = np.empty(len(prepared), int)
    for images in physical_gels(prepared.samples):
        standard_of[images] = images[marked[images]][0]
    ratios = prepared.select(~marked)
    for position, partner in enumerate(standard_of[~marked]):
        ratios.images[position] = ratios.images[position] - prepared.images[partner]
    names = listing(np.array(prepared.names)[marked])
    return replace(
        ratios,
        preprocessing={**prepared.preprocessing, "ratios": True},
        notes=(*prepared.notes, f"Each image is a log2 ratio to the internal standard on its gel: {names}."),
    )


def _column(samples: pd.DataFrame, name: str) -> pd.Series | None:
    found = [column for column in samples if _is_called(column, name)]
    return _plain(samples[found[0]]) if found else None


def _is_called(column: object, name: str) -> bool:
    return str(column).strip().casefold() == name


def _plain(column: pd.Series) -> pd.Series:
    return column.astype("string").str.strip().str.casefold()
