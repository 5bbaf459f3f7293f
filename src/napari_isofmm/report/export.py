"""Write all the results of an analysis to a folder."""

from __future__ import annotations

import json
import os
from pathlib import Path

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.budget import check_room_for_results
from napari_isofmm.analysis.review.plates import as_issued
from napari_isofmm.analysis.state import ready
from napari_isofmm.analysis.steps.order import STEPS
from napari_isofmm.progress import Progress
from napari_isofmm.report.folder import Delivery, Reason, check_folder, output_folder, to_set_aside
from napari_isofmm.report.manifest import input_files, origin_of
from napari_isofmm.report.page.html import write_report
from napari_isofmm.report.picking import pixel_size
from napari_isofmm.report.script import SAVED_NAME, script_text
from napari_isofmm.report.tables.results import result_tables
from napari_isofmm.report.tables.settings import repeatable_settings, settings_table
from napari_isofmm.report.writers import write_csv, write_image, write_workbook

_TABLES = (
    *("regions", "spots", "peaks", "pick_list", "quality", "spot_intensities", "samples_used"),
    *("concerns", "withheld", "cleaning"),
)
# Every file that may be written. A name may be a pattern, such as "figures/*.svg".
FILES = (
    *("report.html", "contrast.tif", "probability.tif", "regions.tif", "pick_map.pdf"),
    *(f"{name}.csv" for name in _TABLES),
    *("results.xlsx", "settings.json", "repeat.py", SAVED_NAME),
)


def export(analysis: Analysis, folder: str | os.PathLike[str], *, progress: Progress | None = None) -> list[Path]:
    """Write the images, tables, pick list, report, script and saved analysis to a folder.

    All the files are written out of sight first, and then take the place of any earlier results. An earlier file
    that was edited, or that belongs to another study or comparison, is moved to a dated folder under ``set-aside``.
    Files that isofmm did not write are left as they are.

    Parameters
    ----------
    analysis
        A finished analysis.
    folder
        Where the results go. It is created if need be.
    progress
        Receives reports, and can cancel. A cancelled export changes nothing.

    Returns
    -------
    list of pathlib.Path
        The files that were written.

    Raises
    ------
    InputError
        If the analysis is unfinished, the folder cannot take the results, or a result would replace an input or
        a file that isofmm did not write.

    Warns
    -----
    IsofmmWarning
        Names the files that were set aside, and says why.

    Examples
    --------
    >>> import tempfile
    >>> import napari_isofmm as iso
    >>> import numpy as np
    >>> curves = np.random.default_rng(0).normal(size=(6, 32))
    >>> analysis = iso.analyze(iso.Study(curves, {"group": ["control"] * 3 + ["treated"] * 3}), delta=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     [path.name for path in iso.export(analysis, folder)][:2]
    ['report.html', 'contrast.tif']
    """
    progress, folder = progress or Progress(), Path(folder).expanduser()
    regions, study = ready(analysis.regions), ready(analysis.prepared)
    images = {"contrast": ready(analysis.contrast).mean, "probability": regions.probability, "regions": regions.labels}
    check_export(analysis, folder)
    with output_folder(_delivery(analysis, folder), progress) as staging:
        progress.report("Writing tables", 0, 2)
        tables = result_tables(analysis)
        for name, table in tables.items():
            write_csv(table, staging / f"{name}.csv")
        for name, image in images.items():
            write_image(image, study, staging / f"{name}.tif")
        progress.report("Writing tables", 1, 2)
        write_workbook(tables | {"settings": settings_table(analysis)}, staging / "results.xlsx")
        (staging / "settings.json").write_text(json.dumps(repeatable_settings(analysis), indent=1), encoding="utf-8")
        (staging / "repeat.py").write_text(script_text(analysis), encoding="utf-8")
        progress.report("Writing tables", 2, 2)
        if len(tables.get("pick_list", ())) and pixel_size(analysis) is not None:
            from napari_isofmm.report.figures.pick_map import write_pick_map  # with matplotlib, which is slow to import

            write_pick_map(analysis, staging / "pick_map.pdf")
        write_report(analysis, staging / "report.html", progress=progress)
        as_issued(analysis).save(staging / SAVED_NAME, progress=progress)
        written = [path for name in FILES for path in sorted(staging.glob(name)) if path.is_file()]
    return [folder / path.relative_to(staging) for path in written]


def would_set_aside(analysis: Analysis, folder: Path, progress: Progress | None = None) -> dict[str, Reason]:
    """Return the files of `folder` that `export` would set aside, and why; `folder.explain` puts that in words.

    Nothing is changed. Earlier results are read through, which for a large study takes seconds.
    """
    return to_set_aside(_delivery(analysis, folder), progress)


def check_export(analysis: Analysis, folder: Path) -> None:
    """Refuse a folder that cannot take the results of a loaded analysis, before any more time is spent on it."""
    check_folder(folder, FILES, input_files(analysis))
    check_room_for_results(analysis, [step for step in STEPS if step not in analysis.done], folder)


def _delivery(analysis: Analysis, folder: Path) -> Delivery:
    return Delivery(folder, FILES, origin_of(analysis), input_files(analysis), has_report=True)
