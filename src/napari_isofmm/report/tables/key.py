"""What each exported table holds, and what each of its columns means."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

TABLES = {
    "regions": "A row for each flagged region, the most convincing first.",
    "spots": "Each spot that Pinnacle found, with its t-test.",
    "peaks": "Each peak of the mean spectrum, with its test.",
    "pick_list": "Where to cut each finding that is not rejected.",
    "quality": "A row for each scan.",
    "spot_intensities": "Each spot's normalised intensity on every gel.",
    "samples_used": "The sheet of the images that were fitted, with any edits.",
    "concerns": "Reasons to doubt the findings. Empty for a sound study.",
    "withheld": "Places that differ, but where focus or exposure can explain it. They are not findings.",
    "cleaning": "The per cent of each gel that was left out or repaired.",
    "findings": "The regions and what you added, with your review. The FDR does not cover your own choices.",
    "comparisons": "The findings of all contrasts, joined. A heading names its contrast after the colon.",
    "region_values": "Each finding on every image, a row each, as R takes them.",
    "region_subjects": "Each finding in every subject, with repeats averaged, as Prism takes them.",
    "region_groups": "Each finding's mean and spread among the subjects of each group.",
    "proteins": "Every protein that was measured, listed or not.",
    "protein_amounts": "Every protein's log2 amount on each gel; for DIGE, its ratio to the standard.",
    "power": "What this study could detect, and the subjects that a change needs, if 5 % of proteins change so.",
    "settings": "The model, contrast, limits and methods, and every other setting that is not at its default.",
}

_COLUMNS = {
    # Which and where
    "region": "The number in regions.tif, by rank; 0 where nothing is flagged.",
    "pick": "The finding's own number, as in the report and on the pick list.",
    "protein": "The protein's number, the same in every contrast.",
    "spot": "The spot's number.",
    "peak": "The peak's number.",
    "plane": "Planes from the first, counted from 0.",
    "row": "Pixels from the top of the reference gel or its crop, counted from 0.",
    "column": "Pixels from the left, counted from 0.",
    "position": "Points along the curve, counted from 0.",
    "area": "The region's size in pixels.",
    "pI": "Isoelectric point, from your markers.",
    "mw_kda": "Molecular weight in kDa, from your markers.",
    "nearest_spot": "The number of the nearest spot.",
    "spot_distance": "Pixels from the peak to that spot.",
    "location": "On a spot, in a spot's tail, or between spots.",
    # The change and its evidence
    "contrast": "The comparison that the numbers are for.",
    "fold_change": "How many times higher one side is: the protein's own change, where proteins were measured.",
    "fold_low": "The lower end of its 95 % interval.",
    "fold_high": "The upper end of its 95 % interval; inf where the change may be any larger.",
    "at_least": "TRUE where the change is a lower bound: a neighbour, or the noise, is measured with the protein.",
    "higher_in": "The side of the contrast that is higher.",
    "protein_log2_fold": "The protein's change in log2, with its sign. It allows for selection among many proteins.",
    "protein_low": "The lower end of its 95 % interval.",
    "protein_high": "The upper end of its 95 % interval.",
    "effect": "The contrast image at the peak, with its sign. Background and neighbours flatten it.",
    "effect_low": "The lower end of its 95 % interval.",
    "effect_high": "The upper end of its 95 % interval.",
    "peak_probability": "The probability that the protein changed; without proteins, that the peak passes the limit.",
    "q_value": "The least false discovery rate at which it is listed.",
    "p_value": "The p-value of its own test, with no allowance for the number of tests.",
    "pattern": "The levels from the highest down. Those between two '>' do not clearly differ.",
    "found_by": "Whether the image model, the spot tests or both find it.",
    "saturated": "TRUE where some scan is at the end of its range, so that the difference may be false.",
    "reason": "Why it is withheld.",
    # The review
    "status": "Flagged, flagged in another contrast, added by you, or no longer flagged.",
    "flagged_in": "The contrasts that flag it.",
    "added": "TRUE if you put it on the list.",
    "verdict": "Accepted or rejected by you.",
    "identification": "The name that you gave it.",
    "comment": "Your comment.",
    # Spots, peaks and proteins
    "intensity": "The mean normalised intensity.",
    "gels_missing": "How many gels do not show it. They are left out of its test.",
    "log2_fold": "The change in log2, with its sign.",
    "local_fdr": "The probability that it did not change.",
    "significant": "TRUE where the q-value is within the FDR and the change reaches the limit.",
    "height": "The mean spectrum at the peak.",
    "signal_to_noise": "The peak's height above its surroundings, over the variation between samples.",
    "two_sided_probability": "Twice the smaller of the probabilities of a rise and of a fall.",
    "estimate": "The plain estimate of the log2 change, with no allowance for selection.",
    "standard_error": "Its standard error, moderated by the other proteins.",
    "df": "Its degrees of freedom.",
    "probability": "The probability that the protein changed that way.",
    "mean_log2_amount": "The log2 of its mean amount.",
    "purity": "The share of the signal at its place that is its own.",
    # Values
    "file": "The image's name.",
    "group": "The group.",
    "subject": "The animal, patient or other independent sample.",
    "value": "The protein's amount, or else the mean over the region. Empty where the image does not show it.",
    "scale": "What the value is.",
    "filled_in": "TRUE where part of the place was repaired or left out, so that the value is partly estimated.",
    "n": "The subjects that have a value.",
    "mean": "Their mean, on the scale of the region values.",
    "sd": "Their standard deviation.",
    "sem": "The standard error of the mean.",
    "mean_low": "The lower end of the mean's 95 % interval.",
    "mean_high": "The upper end of the mean's 95 % interval.",
    "values_filled_in": "How many of the group's images have a value that is partly estimated.",
    # Picking
    "gel": "The gel to cut.",
    "scan_row": "The row to cut, in that gel's original scan.",
    "scan_column": "The column to cut, in that scan.",
    "x_mm": "Millimetres from the scan's left edge. Empty without a pixel size.",
    "y_mm": "Millimetres from its top edge.",
    "on_scan": "FALSE if the point falls outside that scan.",
    "margin": "Pixels from the cut to the region's edge.",
    "plate": "The number of the 96-well plate.",
    "well": "The well on that plate.",
    "moved": "TRUE if you moved the cut.",
    "neighbours": "Others that reach into the cutter.",
    # Quality and cleaning
    "format": "The scan's file format.",
    "bit_depth": "Bits per stored value.",
    "range_used": "The share of the scanner's range in use.",
    "lossy": "TRUE if the file's compression discards detail.",
    "duplicate_of": "An earlier file with the same pixels.",
    "coverage": "The share of the analysed area that the gel covers.",
    "agreement": "The correlation of its spots with the mean of the other gels.",
    "outlier": "TRUE where that is far below the others'.",
    "warning": "What is wrong with the scan.",
    "left_out": "TRUE if the gel was left out of the analysis.",
    "repaired": "The sum of speck, streak and clipped.",
    "not_gel": "Left out: borders, labels and tears.",
    "blemish": "Left out: blots, bubbles and marks.",
    "unfocused": "Left out: parts that did not focus.",
    "painted": "Left out: what you painted.",
    "speck": "Filled in from around it.",
    "streak": "Subtracted.",
    "clipped": "Estimated from the spot's flanks.",
    # Concerns, power and settings
    "kind": "What the concern is about. The gravest comes first.",
    "text": "The evidence, then the advice.",
    "gels": "The gels to look at.",
    "remedies": "What can be done.",
    "change": "A true fold change; a difference, where the limit is a delta.",
    "subjects": "The subjects in each group of this study; the harmonic mean of unequal groups.",
    "power": "The share of such changes that this study would list.",
    "subjects_needed": "The subjects in each group to list 80 %. Empty for a change that is not above the limit.",
    "subjects_without_limit": "The same, if there were no least change of interest.",
    "detectable": "The smallest change of which this study would list 80 %.",
    "setting": "Its name in settings.json.",
}

_ONLY_IN = {
    ("quality", "saturated"): "The share of pixels at the end of the scanner's range.",
    ("cleaning", "left_out"): "The sum of not_gel, blemish, unfocused and painted.",
    ("spots", "fold_change"): "How many times higher one side is, at the spot's top.",
    ("spots", "region"): "The region at this spot that changes the same way, or 0.",
    ("peaks", "effect"): "The contrast at the peak, with its sign.",
    ("proteins", "protein_log2_fold"): "Its change in log2 if it changed at all, which 'probability' tells.",
    ("proteins", "q_value"): "The least false discovery rate at which it is listed. Empty if it is not.",
    ("spot_intensities", "filled_in"): "The gels that do not show the spot. Theirs are estimated from the others.",
    ("region_subjects", "filled_in"): "The columns whose values are partly estimated.",
    ("settings", "value"): "Its value.",
}

# The columns that are named by the user's gels, subjects or sheet: what the key calls them, and what they hold.
_NAMED_BY_THE_USER = {
    "spot_intensities": ("each gel", "Linear, and normalised."),
    "protein_amounts": ("each gel", "Empty where the gel does not show the protein."),
    "region_subjects": ("each group: subject", "The mean of that subject's values in that group."),
    "region_values": ("the others", "As in your sample sheet."),
    "samples_used": ("all", "As in your sample sheet."),
}
_OWN_COLUMNS = {
    "spot_intensities": ("spot", "filled_in"),
    "protein_amounts": ("protein",),
    "region_subjects": ("pick", "region", "protein", "identification", "filled_in"),
    "region_values": (
        "pick",
        "region",
        "protein",
        "identification",
        "file",
        "group",
        "subject",
        "value",
        "filled_in",
        "scale",
    ),
    "samples_used": (),
}
_AT_A_LEVEL = "change_at_"


def meanings(table: str, columns: Iterable[object], axes: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Yield each column of a table with its meaning. `axes` name the study's coordinates, such as m/z."""
    known = dict(_COLUMNS)
    for axis in axes:
        known[axis] = f"The {axis} of the peak."
        known[f"{axis}_from"], known[f"{axis}_to"] = "Where the region starts.", "Where the region ends."
    known |= {column: meaning for (name, column), meaning in _ONLY_IN.items() if name == table}
    headings = [str(column) for column in columns]
    if table in _NAMED_BY_THE_USER:
        yield from ((heading, known[heading]) for heading in _OWN_COLUMNS[table] if heading in headings)
        yield _NAMED_BY_THE_USER[table]
        return
    for heading in headings:
        if heading.startswith(_AT_A_LEVEL):
            yield heading, f"The change from the first level to {heading.removeprefix(_AT_A_LEVEL)}, with its sign."
        else:
            without_contrast = heading.partition(": ")[0]
            yield heading, known.get(heading) or known.get(without_contrast, "")
