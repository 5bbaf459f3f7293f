"""The step "load": read the sheet and its files, or take a study that was given as arrays."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.arrangement import arranged_source
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.analysis.steps.step import Cost, Job, Made, Step
from napari_isofmm.errors import InputError, listing
from napari_isofmm.fmm.design.columns import label_of
from napari_isofmm.gels.requirements import has_dark_spots
from napari_isofmm.io.images.density_choice import require_density
from napari_isofmm.io.images.polarity import AUTO, DARK_SPOTS
from napari_isofmm.io.images.scans import read_as_scans
from napari_isofmm.io.loading import load
from napari_isofmm.progress import Progress
from napari_isofmm.study import Study


class Load(Step):
    # No checkpoint: loading is as quick as reading one, and it is how changed scans are noticed.
    name = "load"
    settings = ("folder", "polarity", "density", "kind", "mask", "array", "bins")
    outputs = ("loaded",)

    def cost(self, analysis: AnalysisState, job: Job) -> Cost:
        return Cost([job.stack(job.scan_pixels)] if analysis.loaded is None else [])

    def work(self, analysis: AnalysisState, progress: Progress) -> Made:
        if analysis.source is None:
            study = self._given_study(analysis, progress)
        else:
            source, folder = arranged_source(analysis.source, analysis.settings)
            keywords = self.values(analysis)
            keywords["folder"] = folder
            study = load(source, **keywords, progress=progress)
        return Made({"loaded": study}, study.notes)

    def describe(self, analysis: AnalysisState) -> Iterator[str]:
        yield from _relabelling(analysis)
        if any(scan.density for scan in ready(analysis.prepared).scans):
            yield "The scans were converted to optical density."

    def _given_study(self, analysis: AnalysisState, progress: Progress) -> Study:
        """Return the study, with raw arrays of gels inverted or converted as their files would have been."""
        study, given = ready(analysis.loaded), analysis.settings.to_dict()
        are_raw_arrays = not study.scans and plan.raw_kind(analysis) == "gel"
        polarity, density = given.pop("polarity", AUTO), given.pop("density", AUTO)
        were_read_so = bool(study.scans) and all(scan.inverted == (polarity == DARK_SPOTS) for scan in study.scans)
        if polarity != AUTO and not (are_raw_arrays or were_read_so):
            given["polarity"] = polarity
        for name, value in given.items():
            if name in self.settings and value != getattr(study, name, None):
                raise InputError(
                    f"The setting '{name}' is for reading files. Apply it when you build or load the Study."
                )
        if are_raw_arrays:
            are_dark = has_dark_spots(study) if polarity == AUTO else polarity == DARK_SPOTS
            if density is True or are_dark:
                return read_as_scans(study, polarity, density, progress)
        require_density(density, study.scans)
        return study


def _relabelling(analysis: AnalysisState) -> Iterator[str]:
    """Say which of the model's labels were changed after loading. Filling in an empty cell is no change."""
    loaded = ready(analysis.loaded)
    before, after = (sheet.rename(columns=str) for sheet in (loaded.samples, plan.edited_samples(analysis)))
    for factor in ready(analysis.model).design.factors:
        if factor not in before:
            continue
        cells = zip(before[factor], after[factor], strict=True)
        is_changed = [pd.notna(old) and (pd.isna(new) or label_of(old) != label_of(new)) for old, new in cells]
        if any(is_changed) and not all(is_changed):  # all of them: the levels were only renamed
            changed = np.array(loaded.names)[is_changed]
            yield f"The '{factor}' of {listing(changed)} was changed from that in the sample sheet."
