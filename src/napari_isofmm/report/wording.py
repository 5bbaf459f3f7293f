"""The sentences of the report and the command line: the result, and remarks on it."""

from __future__ import annotations

from importlib import metadata
from platform import python_version

from napari_isofmm import __version__
from napari_isofmm.analysis import plan
from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.state import ready
from napari_isofmm.analysis.steps.results import flagging_rule_text, least_change_text
from napari_isofmm.errors import listing
from napari_isofmm.inference.methods import METHODS
from napari_isofmm.report.concerns import caveat, named_gels
from napari_isofmm.study import Study

_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "PyWavelets", "matplotlib")
_MOST_WARNINGS_LISTED = 5


def plural(study: Study) -> str:
    """Return what a study's images are called."""
    by_axes = ("curves", "images", "volumes")[len(study.shape) - 1]
    return {"gel": "gels", "spectrum": "spectra"}.get(study.kind, by_axes)


def direction(side: str) -> str:
    """Say which way a region differs, given its `higher_in`."""
    return side if side.endswith(" zero") else f"higher in {side}"


def headline(analysis: Analysis) -> str:
    """Say what was found. While a concern stands, finding nothing is not called a result."""
    regions = ready(analysis.regions)
    count = len(regions.table)
    limits = f"more than {least_change_text(regions)}, {flagging_rule_text(regions)}"
    if analysis.raised and not count:
        return f"Inconclusive. {caveat(analysis, found=False)} The search was for changes of {limits}."
    subject = {0: "No region differs", 1: "1 region differs"}.get(count, f"{count:,} regions differ")
    return f"{subject} by {limits}. {caveat(analysis, found=True)}".rstrip()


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
