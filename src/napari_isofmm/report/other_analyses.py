"""Each of the other analyses as a sentence, tables, images and figures, for the command line and the widget alike."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from napari_isofmm.analysis import other_analyses
from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.markers import with_markers
from napari_isofmm.analysis.state import ready
from napari_isofmm.progress import Progress
from napari_isofmm.report.concerns import caveat
from napari_isofmm.report.figures import other_figures, spectrum_figures
from napari_isofmm.report.folder import Delivery, output_folder
from napari_isofmm.report.manifest import input_files, origin_of
from napari_isofmm.report.wording import counted, pixel_name
from napari_isofmm.report.writers import write_csv, write_image

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# No name is one of the main job's, so all results can share a folder.
FILES = {
    "spots": ("spot_tests.csv", "spot_tests_regions.csv", "volcano.png"),
    "sam": ("sam_regions.csv", "sam_fdr.csv", "sam_regions.tif", "sam_d.tif", "sam_d.png", "sam_fdr.png"),
    "dpls": (
        *("dpls_regions.csv", "dpls_predictions.csv", "dpls_predictions.png"),
        *("dpls_regions.tif", "dpls_stability.tif", "dpls_frequency.tif", "dpls_coefficients.tif"),
    ),
    "peaks": ("peak_effects.csv", "peak_effects.png"),
    "classify": ("classified.csv", "cross_validation.csv", "roc.csv", "roc.png"),
}


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one of the other analyses found. Tables, images and figures are by file name, the most important first."""

    name: str
    analysis: Analysis
    summary: str
    tables: Mapping[str, pd.DataFrame]
    figures: Mapping[str, Callable[[Figure], None]]
    images: Mapping[str, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    contrast: str | None = None  # where the analysis stopped short of its own

    def write(self, folder: Path) -> list[str]:
        """Write the results into `folder`, and return the names of the files."""
        from matplotlib.figure import Figure  # slow to import, and the command line starts with this file

        origin = origin_of(self.analysis, self.contrast)
        with output_folder(Delivery(Path(folder), FILES[self.name], origin, input_files(self.analysis))) as staging:
            for name, table in self.tables.items():
                write_csv(table, staging / f"{name}.csv")
            for name, image in self.images.items():
                write_image(image, ready(self.analysis.prepared), staging / f"{name}.tif")
            for name, draw in self.figures.items():
                figure = Figure(figsize=(8, 5.5), dpi=150, layout="constrained")
                draw(figure)
                figure.savefig(staging / f"{name}.png")
            return sorted(path.name for path in staging.iterdir())


def run_other_analysis(name: str, analysis: Analysis, progress: Progress, **options: Any) -> Outcome:
    """Run one of the analyses named in `FILES`, with keywords of its own."""
    outcome = _ANALYSES[name](analysis, progress, **options)
    return replace(outcome, summary=f"{outcome.summary} {caveat(outcome.analysis, found=True)}".rstrip())


def _spots(analysis: Analysis, progress: Progress) -> Outcome:
    analysis, tests = other_analyses.run_spot_tests(analysis, progress)
    table, regions = tests.table.sort_values("p_value", kind="stable"), ready(analysis.regions).table
    summary = (
        f"{tests.comparison.text}: {table['significant'].sum()} of {len(table)} spots change at least "
        f"{tests.fold_change:.3g}-fold at FDR {tests.fdr:g}. The image model finds "
        f"{(table['found_by'] == 'both').sum()} of these, and "
        f"{counted((regions['found_by'] == 'regions only').sum(), 'further region')}."
    )
    tables = {"spot_tests": table, "spot_tests_regions": regions}
    return Outcome("spots", analysis, summary, tables, {"volcano": partial(other_figures.volcano, tests=tests)})


def _sam(analysis: Analysis, progress: Progress, **options: Any) -> Outcome:
    analysis, sam = other_analyses.run_sam(analysis, progress, **options)
    summary = (
        f"{sam.comparison.text}: {_flagged(sam.labels, sam.mask)} at FDR {sam.fdr:g}, "
        f"from {sam.permutations:,} permutations; s0 = {sam.s0:.3g}. "
        f"For no difference anywhere, p = {sam.p_value:.2g}."
    )
    figures = {"sam_d": other_figures.sam_quantiles, "sam_fdr": other_figures.sam_thresholds}
    return Outcome(
        "sam",
        analysis,
        summary,
        {"sam_regions": _marked(sam.table, analysis), "sam_fdr": sam.curve},
        {name: partial(draw, sam=sam) for name, draw in figures.items()},
        {"sam_regions": sam.labels, "sam_d": sam.d},
        sam.notes,
        sam.comparison.text,
    )


def _dpls(analysis: Analysis, progress: Progress, **options: Any) -> Outcome:
    analysis, dpls = other_analyses.run_dpls(analysis, progress, **options)
    summary = (
        f"{dpls.comparison.text}: {_flagged(dpls.labels, dpls.mask)}. Of {len(dpls.predictions)} subjects, "
        f"{dpls.accuracy:.0%} were placed correctly when left out; RMS error {dpls.rms_error:.2f}."
    )
    images = {f"dpls_{name}": getattr(dpls, name) for name in ("stability", "frequency", "coefficients")}
    return Outcome(
        "dpls",
        analysis,
        summary,
        {"dpls_regions": _marked(dpls.table, analysis), "dpls_predictions": dpls.predictions},
        {"dpls_predictions": partial(other_figures.dpls_predictions, dpls=dpls)},
        {"dpls_regions": dpls.labels, **images},
        dpls.notes,
        dpls.comparison.text,
    )


def _peaks(analysis: Analysis, progress: Progress, **options: Any) -> Outcome:
    analysis, peaks = other_analyses.run_peaks(analysis, progress, **options)
    significant = peaks.table["contrast"][peaks.table["significant"]]
    counts = "; ".join(f"{(significant == text).sum()} for {text}" for text in peaks.effects)
    summary = f"{counted(peaks.table['peak'].nunique(), 'peak')}. Significant at FDR {peaks.fdr:g}: {counts}."
    parts = [rows.sort_values("q_value", kind="stable") for _, rows in peaks.table.groupby("contrast", sort=False)]
    table = pd.concat(parts or [peaks.table])
    figures = {"peak_effects": partial(spectrum_figures.peak_effects, peaks=peaks)}
    return Outcome("peaks", analysis, summary, {"peak_effects": table}, figures, notes=peaks.notes)


def _classify(analysis: Analysis, progress: Progress, **options: Any) -> Outcome:
    analysis, result = other_analyses.run_classification(analysis, progress, **options)
    checked, predictions = result.validation, result.validation.predictions
    summary = (
        f"{checked.factor}, in {predictions['fold'].nunique()} folds: accuracy {checked.accuracy:.0%}, sensitivity "
        f"for {checked.positive} {checked.sensitivity:.0%}, specificity {checked.specificity:.0%}, "
        f"AUC {checked.auc:.2f}."
    )
    held_out = other_analyses.probability_table(predictions["name"].to_numpy(), checked.probabilities)
    held_out.insert(1, "true", predictions["true"])
    tables = {"cross_validation": held_out.assign(fold=predictions["fold"]), "roc": checked.roc}
    if len(result.unknown):
        summary += f" Classified {counted(len(result.unknown), 'image')} with no {checked.factor} in the sheet."
        tables = {"classified": result.unknown, **tables}
    return Outcome("classify", analysis, summary, tables, {"roc": partial(other_figures.roc, validation=checked)})


def _marked(table: pd.DataFrame, analysis: Analysis) -> pd.DataFrame:
    return with_markers(table, analysis.settings, ready(analysis.prepared).origin)


def _flagged(labels: np.ndarray, mask: np.ndarray) -> str:
    unit = pixel_name(labels.ndim)
    return f"{counted(labels.max(), 'region')} ({np.count_nonzero(labels):,} of {mask.sum():,} {unit} tested)"


_ANALYSES: dict[str, Callable[..., Outcome]] = {
    "spots": _spots,
    "sam": _sam,
    "dpls": _dpls,
    "peaks": _peaks,
    "classify": _classify,
}
