"""The tables of results of a finished analysis."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass

import pandas as pd

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.markers import with_markers
from napari_isofmm.analysis.review.findings import known_picks
from napari_isofmm.analysis.state import ready
from napari_isofmm.errors import InputError
from napari_isofmm.report.concerns import concerns_with_remedies
from napari_isofmm.report.flaws import flaw_table
from napari_isofmm.report.picking import pick_list
from napari_isofmm.report.tables import proteins, values

# Every table that may be written, in the order of the workbook's sheets.
NAMES: tuple[str, ...] = (
    *("regions", "spots", "peaks", "pick_list", "quality", "spot_intensities", "samples_used"),
    *("concerns", "withheld", "cleaning", "findings", "comparisons"),
    *("region_values", "region_subjects", "region_groups", "proteins", "protein_amounts", "power"),
)
FURTHER_CONTRASTS = "contrasts"  # the sub-folder
_LONGEST_FOLDER_NAME = 40
_REVIEW_COLUMNS = ["pick", "verdict", "identification", "comment"]


@dataclass(frozen=True, eq=False)
class Results:
    """Every table that applies, by the path of its file without the extension; and the findings' `values`."""

    tables: dict[str, pd.DataFrame]
    values: values.Values


def results_of(analysis: Analysis) -> Results:
    """Tabulate a finished analysis."""
    measured = values.finding_values(analysis)
    tables: dict[str, pd.DataFrame] = {}
    for folder, contrast in contrast_folders(analysis).items():
        own = _contrast_tables(contrast, measured)
        if contrast is analysis:
            own |= _study_tables(analysis, measured)
        tables |= {folder + name: own[name] for name in sorted(own, key=NAMES.index)}
    return Results(tables, measured)


def contrast_folders(analysis: Analysis) -> dict[str, Analysis]:
    """Return each contrast by the start of its files' paths: "" for the first, then such as "contrasts/2_b-a/"."""
    folders = {"": analysis}
    for number, contrast in enumerate(analysis.by_contrast()[1:], 2):
        text = ready(contrast.regions).comparison.text.replace(" - ", "-").replace("`", "")
        words = re.sub(r"[^\w+-]+", "_", text)[:_LONGEST_FOLDER_NAME].strip("_")
        folders[f"{FURTHER_CONTRASTS}/{number}_{words}/"] = contrast
    return folders


def withheld_regions(analysis: Analysis) -> pd.DataFrame | None:
    """Return the regions that a bias can explain, or None if there are none."""
    withheld = analysis.withheld
    return withheld if withheld is not None and len(withheld) else None


def is_reviewed(analysis: Analysis) -> bool:
    """Whether the user has annotated or added anything."""
    return any(pick.is_annotated for pick in known_picks(analysis).values())


def _contrast_tables(analysis: Analysis, measured: values.Values) -> dict[str, pd.DataFrame]:
    regions, findings = ready(analysis.regions).table, ready(analysis.findings)
    tables = {
        "regions": regions,
        "region_subjects": values.by_subject(analysis, measured),
        "region_groups": values.by_group(analysis, measured),
    }
    if analysis.spots is not None:
        untested = with_markers(analysis.spots.table, analysis.settings, ready(analysis.study).origin)
        tables["spots"] = untested if analysis.spot_tests is None else analysis.spot_tests.table
    if is_reviewed(analysis):
        of_regions = findings.head(len(regions))  # they come first, in their own order
        tables["findings"] = findings
        tables["regions"] = regions.join(of_regions[_REVIEW_COLUMNS].set_index(regions.index))
        if "region" in tables.get("spots", ()):
            names = tables["spots"]["region"].map(of_regions.set_index("region")["identification"])
            tables["spots"] = tables["spots"].assign(identification=names.fillna(""))
    if analysis.peaks is not None:
        tables["peaks"] = analysis.peaks.table
    if (withheld := withheld_regions(analysis)) is not None:
        tables["withheld"] = withheld
    if analysis.protein_tests is not None:
        tables["proteins"] = proteins.protein_table(analysis)
    with suppress(InputError):  # images that do not vary have no power to speak of
        tables["power"] = analysis.power()
    return tables


def _study_tables(analysis: Analysis, measured: values.Values) -> dict[str, pd.DataFrame]:
    tables = {"samples_used": ready(analysis.prepared).samples, "region_values": values.by_image(analysis, measured)}
    if ready(analysis.study).kind == "gel":
        tables["pick_list"] = pick_list(analysis)
    if analysis.quality is not None:
        tables["quality"] = analysis.quality.assign(left_out=~analysis.quality.index.isin(plan.kept_images(analysis)))
    if analysis.spots is not None:
        tables["spot_intensities"] = _spot_intensities(analysis)
    if analysis.raised is not None:  # an empty table says that the study was checked
        tables["concerns"] = concerns_with_remedies(analysis)
    if analysis.flaws is not None:
        tables["cleaning"] = flaw_table(analysis)
    if analysis.proteins is not None:
        tables["protein_amounts"] = proteins.protein_amounts(analysis)
    if analysis.further:
        tables["comparisons"] = proteins.joined_contrasts(analysis)
    return tables


def _spot_intensities(analysis: Analysis) -> pd.DataFrame:
    spots, names = ready(analysis.spots), ready(analysis.study).names
    table = pd.DataFrame(spots.intensities.to_numpy().T, columns=names)
    table.insert(0, "spot", spots.table["spot"].to_numpy(), allow_duplicates=True)
    if not spots.measured.all():  # otherwise the table stays all numbers
        filled_in = values.marked_names(~spots.measured.T, names)
        table.insert(len(table.columns), "filled_in", filled_in, allow_duplicates=True)
    return table
