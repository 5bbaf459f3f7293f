"""Each finding's value on every image, and its means by subject and by group."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import ndimage, special

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.review.places import are_inside, pixels_of
from napari_isofmm.analysis.state import ready
from napari_isofmm.gels.cleaning.record import Flaw
from napari_isofmm.report.figures import views
from napari_isofmm.report.flaws import treated_flaws

_NAMING = ["pick", "region", "protein", "identification"]
_UPPER_END = 0.975  # of a 95 % interval


@dataclass(frozen=True, eq=False)
class Values:
    """The findings, which all contrasts share, on the fitted images.

    Attributes
    ----------
    numbers
        A row for each pick and a column for each image: the amount of its protein, or else the mean over its region.
        NaN where the image does not show it.
    is_filled_in
        The same shape: True where part of the place was repaired or left out, so that the value is partly estimated.
    scales
        For each pick, what its numbers are.
    """

    numbers: pd.DataFrame
    is_filled_in: pd.DataFrame
    scales: pd.Series


def finding_values(analysis: Analysis) -> Values:
    """Measure every finding on every fitted image."""
    study, findings = ready(analysis.prepared), ready(analysis.findings)
    places = _places(analysis)
    owners = np.repeat(np.arange(len(places)), [len(place) for place in places])
    pixels = np.concatenate([np.zeros(0, int), *places])

    def totals(at_pixels: np.ndarray) -> np.ndarray:
        return np.bincount(owners, at_pixels, len(places))

    numbers = np.full((len(findings), len(study)), np.nan)
    scales = np.full(len(findings), views.value_name(study), object)
    has_protein = np.zeros(len(findings), bool)
    if analysis.proteins is not None:
        has_protein = findings["protein"].notna().to_numpy()
        numbers[has_protein] = analysis.proteins.amounts.T[findings["protein"][has_protein].to_numpy(int) - 1]
        scales[has_protein] = amount_name(analysis)
    if not has_protein.all():
        for index, image in enumerate(study.images):
            seen = image.ravel()[pixels]
            counts = totals(np.isfinite(seen))
            means = totals(np.nan_to_num(seen)) / np.where(counts > 0, counts, np.nan)
            numbers[~has_protein, index] = means[~has_protein]

    is_flawed = np.zeros(numbers.shape, bool)
    if analysis.flaws is not None and len(findings):
        estimated = [flaw for flaw in treated_flaws(analysis) if flaw != Flaw.STREAK]
        is_flawed = np.array([totals(np.isin(marks.ravel()[pixels], estimated)) > 0 for marks in analysis.flaws]).T
        if study.preprocessing.get("ratios"):
            is_flawed |= is_flawed[:, ready(plan.dige_plan(analysis)[1])]
        is_flawed = is_flawed[:, plan.fitted_rows(analysis)]
    picks = findings["pick"].to_numpy()
    is_filled_in = is_flawed & np.isfinite(numbers)
    return Values(pd.DataFrame(numbers, picks), pd.DataFrame(is_filled_in, picks), pd.Series(scales, picks))


def amount_name(analysis: Analysis) -> str:
    """Name the scale of the proteins' amounts."""
    study = ready(analysis.prepared)
    return views.value_name(study) if study.preprocessing.get("ratios") else "log2 amount"


def by_image(analysis: Analysis, values: Values) -> pd.DataFrame:
    """Return a row for each finding on each image, with the columns of the sheet: the long form that R takes."""
    names, study = _names(analysis), ready(analysis.prepared)
    groups, _ = views.groups_of(analysis)
    images = study.samples.rename(columns=str).reset_index(drop=True)
    for name, cells in {"file": study.names, "group": groups, "subject": _subject_names(analysis)}.items():
        if name not in images:
            images[name] = cells
    finding, image = np.indices((len(names), len(images))).reshape(2, -1)
    measures = pd.DataFrame({
        "value": values.numbers.loc[names["pick"]].to_numpy().ravel(),
        "filled_in": values.is_filled_in.loc[names["pick"]].to_numpy().ravel(),
        "scale": values.scales.loc[names["pick"]].to_numpy()[finding],
    })  # fmt: skip
    images = images.rename(columns={name: f"{name} (sheet)" for name in [*names, *measures]})
    parts = [names.iloc[finding], images.iloc[image], measures]
    return pd.concat([part.reset_index(drop=True) for part in parts], axis=1)


def by_subject(analysis: Analysis, values: Values) -> pd.DataFrame:
    """Return a row for each finding and a column for each subject, group by group: the form that Prism takes."""
    names, columns = _names(analysis), _subject_columns(analysis)
    means = _subject_means(values, columns).loc[names["pick"]]
    is_filled_in = values.is_filled_in.T.groupby(columns["column"]).any().T.loc[names["pick"]]
    headings = columns.groupby("column")["heading"].first().tolist()
    table = pd.concat([names, pd.DataFrame(means.to_numpy(), columns=headings)], axis=1)
    return table.assign(filled_in=marked_names(is_filled_in.to_numpy(bool), headings))


def by_group(analysis: Analysis, values: Values) -> pd.DataFrame:
    """Return a row for each finding in each group: the mean of its subjects, and their spread."""
    names, columns = _names(analysis), _subject_columns(analysis)
    means = _subject_means(values, columns).loc[names["pick"]].reset_index(drop=True)
    is_filled_in = values.is_filled_in.loc[names["pick"]].to_numpy(bool)
    parts = []
    for group, members in columns.groupby("group", observed=True):
        subjects = means[members["column"].unique()]
        count, mean, sd = subjects.count(axis=1), subjects.mean(axis=1), subjects.std(axis=1)
        sem = sd / np.sqrt(count)
        margin = special.stdtrit(count - 1, _UPPER_END) * sem
        spreads = {"mean": mean, "sd": sd, "sem": sem, "mean_low": mean - margin, "mean_high": mean + margin}
        filled = is_filled_in[:, members.index].sum(axis=1)
        parts.append(names.assign(group=group, n=count, **spreads, values_filled_in=filled))
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)


def marked_names(is_marked: np.ndarray, names: list[str]) -> list[str]:
    """Return, for each row, the names of its columns that are True."""
    return ["; ".join(names[column] for column in np.flatnonzero(row)) for row in is_marked]


def _places(analysis: Analysis) -> list[np.ndarray]:
    """Return each finding's flat pixels: its region in the first contrast that flags it, or else its own pixel."""
    findings, shape = ready(analysis.findings), ready(analysis.prepared).shape
    places = {}
    for contrast in reversed(analysis.by_contrast()):
        regions = ndimage.value_indices(ready(contrast.regions).labels, ignore_value=0)
        for pick, region in ready(contrast.findings)[["pick", "region"]].to_numpy(int):
            if region:
                places[pick] = np.ravel_multi_index(regions[region], shape)
    for pick, pixel in zip(findings["pick"], pixels_of(analysis, findings), strict=True):
        if pick not in places:
            within_crop = pixel[None][are_inside(pixel[None], shape)]
            places[pick] = np.ravel_multi_index(tuple(within_crop.T), shape)
    return [places[pick] for pick in findings["pick"]]


def _names(analysis: Analysis) -> pd.DataFrame:
    return ready(analysis.findings).filter(_NAMING).reset_index(drop=True)


def _subject_names(analysis: Analysis) -> list[str]:
    design = ready(analysis.model).design
    if design.subject_column in design.samples:
        return views.level_names(design.samples[design.subject_column])
    _, first_image, subject = np.unique(design.subjects, return_index=True, return_inverse=True)
    names = ready(analysis.prepared).names
    return [names[image] for image in first_image[subject]]


def _subject_columns(analysis: Analysis) -> pd.DataFrame:
    """Return, for each image, its `group`, and the `column` and `heading` of its subject in that group."""
    groups, levels = views.groups_of(analysis)
    subjects = ready(analysis.model).design.subjects
    images = pd.DataFrame({"group": pd.Categorical(groups, levels), "subject": subjects})
    images["column"] = images.groupby(["group", "subject"], observed=True).ngroup()
    images["heading"] = [f"{group}: {name}" for group, name in zip(groups, _subject_names(analysis), strict=True)]
    return images


def _subject_means(values: Values, columns: pd.DataFrame) -> pd.DataFrame:
    return values.numbers.T.groupby(columns["column"]).mean().T
