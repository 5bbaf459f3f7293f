"""The sentences of the report and the command line: the result, and remarks on it."""

from __future__ import annotations

from importlib import metadata
from platform import python_version

import numpy as np
import pandas as pd

from napari_isofmm import __version__
from napari_isofmm.analysis import plan
from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.review.changes import Change
from napari_isofmm.analysis.review.findings import ELSEWHERE, FLAGGED
from napari_isofmm.analysis.state import ready
from napari_isofmm.analysis.steps.order import STEPS
from napari_isofmm.analysis.steps.results import flagging_rule_text, least_change_text
from napari_isofmm.errors import listing
from napari_isofmm.inference.methods import METHODS
from napari_isofmm.proteins.power import WANTED_POWER, Layout
from napari_isofmm.report.concerns import caveat, named_gels
from napari_isofmm.study import Study

_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "PyWavelets", "matplotlib")
_MOST_WARNINGS_LISTED = 5
_LEAST_Q = 1e-12


def plural(study: Study) -> str:
    """Return what a study's images are called."""
    by_axes = {1: "curves", 2: "images", 3: "volumes"}[len(study.shape)]
    return {"gel": "gels", "spectrum": "spectra"}.get(study.kind, by_axes)


def direction(side: str) -> str:
    """Say which way a region differs, given its `higher_in`."""
    return side if side.endswith(" zero") else f"higher in {side}"


def counted(number: int, noun: str) -> str:
    """Write "1 region" or "3 regions"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def pixel_name(axes: int) -> str:
    """Return what the elements of an image with so many axes are called."""
    return {1: "points", 2: "pixels", 3: "voxels"}[axes]


def counted_unit(analysis: Analysis) -> str:
    """Return what the false discovery rate counts."""
    return pixel_name(len(ready(analysis.prepared).shape)) if analysis.protein_tests is None else "proteins"


def change_name(analysis: Analysis) -> str:
    """Return what a finding's change is called."""
    return "Difference" if ready(analysis.regions).fold_change is None else "Fold change"


def size_of(change: Change) -> str:
    """Write a change without its interval, for a column of them."""
    if np.isnan(change.size):
        return "not measured"
    size = f"{change.size:.2f}" if change.is_fold else f"{change.size:.3g}"
    return f"at least {size}" if change.at_least else size


def q_text(q_value: float) -> str:
    """Write a q-value. The smallest are lost in rounding, and are not 0."""
    if np.isnan(q_value):
        return ""
    return f"<{_LEAST_Q:g}" if q_value < _LEAST_Q else f"{q_value:.2g}"


def headline(analysis: Analysis) -> str:
    """Say what one contrast found. While a concern stands, finding nothing is not called a result."""
    return _headline(analysis, len(ready(analysis.regions)), ",")


def overall_headline(analysis: Analysis) -> str:
    """Say what all the contrasts found together."""
    if not analysis.further:
        return headline(analysis)
    count = int(ready(analysis.findings)["status"].isin([FLAGGED, ELSEWHERE]).sum())
    return _headline(analysis, count, f" in {'at least one' if count else 'any'} contrast, each")


def _headline(analysis: Analysis, count: int, link: str) -> str:
    regions = ready(analysis.regions)
    limits = f"more than {least_change_text(regions)}{link} {flagging_rule_text(regions)}"
    limits += f", counted in {counted_unit(analysis)}"
    if analysis.raised and not count:
        return f"Inconclusive. {caveat(analysis, found=False)} The search was for changes of {limits}."
    subject = {0: "No region differs", 1: "1 region differs"}.get(count, f"{count:,} regions differ")
    return f"{subject} by {limits}. {caveat(analysis, found=True)}".rstrip()


def review(analysis: Analysis) -> str:
    """Say what the user accepted, rejected or added, if anything."""
    return " ".join(STEPS["review"].describe(analysis))


def subjects_name(analysis: Analysis) -> str:
    """Return what the numbers of subjects in `Analysis.power` count."""
    layout = Layout.of(ready(analysis.model).design, ready(analysis.regions).comparison)
    return "subjects in each group" if layout.groups > 1 else "subjects"


def detectable(analysis: Analysis, power: pd.DataFrame) -> str:
    """Say what a study could have detected, given its `Analysis.power`."""
    subjects, change = power["subjects"].iloc[0], power["detectable"].iloc[0]
    layout = Layout.of(ready(analysis.model).design, ready(analysis.regions).comparison)
    size = f"{subjects:.0f}" if layout.is_balanced else f"the equivalent of {subjects:.0f}"
    lead = "With" if analysis.protein_tests is not None else "As a rough guide: with"
    opening = f"{lead} {size} {subjects_name(analysis)}, this study"
    if not np.isfinite(change):
        return f"{opening} is too small to find {WANTED_POWER:.0%} of the changes of any size."
    amount = f"{change:.1f}-fold" if ready(analysis.regions).fold_change else f"{change:.3g}"
    return f"{opening} would find about {WANTED_POWER:.0%} of the changes of {amount}, and fewer of the smaller ones."


def cautions(analysis: Analysis) -> list[str]:
    """Return what should be looked at before the results are trusted, besides the concerns."""
    found = []
    if analysis.quality is not None:
        used = analysis.quality.iloc[plan.kept_images(analysis)]
        outliers = used["file"][used["outlier"] & ~used["file"].isin(named_gels(analysis))]
        if len(outliers):
            found.append(
                f"The spots of {listing(outliers)} agree poorly with the other gels. Check the "
                "alignment, or leave them out (--leave-out): they are still counted, and can hide real changes."
            )
        by_warning = list(used[(used["warning"] != "") & ~used["outlier"]].groupby("warning", sort=False)["file"])
        for warning, files in by_warning[:_MOST_WARNINGS_LISTED]:
            found.append(f"{'All gels' if len(files) == len(used) else listing(files)}: {warning}")
        if len(by_warning) > _MOST_WARNINGS_LISTED:
            found.append("The quality table has more warnings.")
    model = ready(analysis.model)
    if caution := METHODS[model.settings["method"]].caution:
        found.append(caution)
    if model.diagnostics is not None and model.diagnostics.warning:
        found.append(model.diagnostics.warning)
    return found


def versions() -> dict[str, str]:
    """Return the versions of the software that computes the results."""
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"napari-isofmm": __version__, "Python": python_version(), **libraries}
