"""Write all the results of an analysis to a folder."""

from __future__ import annotations

import contextvars
import json
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from pathlib import Path

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.budget import check_room_for_results
from napari_isofmm.analysis.review.plates import as_issued
from napari_isofmm.analysis.state import ready
from napari_isofmm.analysis.steps.order import STEPS
from napari_isofmm.blocks import thread_count
from napari_isofmm.errors import check_choice
from napari_isofmm.progress import Progress
from napari_isofmm.report.folder import Delivery, Reason, check_folder, output_folder, to_set_aside
from napari_isofmm.report.manifest import input_files, origin_of
from napari_isofmm.report.page.html import write_report
from napari_isofmm.report.picking import pixel_size
from napari_isofmm.report.script import SAVED_NAME, script_text
from napari_isofmm.report.tables.results import FURTHER_CONTRASTS, NAMES, Results, contrast_folders, results_of
from napari_isofmm.report.tables.settings import repeatable_settings
from napari_isofmm.report.tables.workbook import write_workbook
from napari_isofmm.report.writers import write_csv, write_image

FIGURE_FORMATS = ("pdf", "svg")
# Every file that may be written. A name may be a pattern.
FILES = (
    *("report.html", "contrast.tif", "probability.tif", "regions.tif", "pick_map.pdf"),
    *(f"{name}.csv" for name in NAMES),
    *("results.xlsx", "settings.json", "repeat.py", SAVED_NAME),
    *(f"{FURTHER_CONTRASTS}/*/*.{extension}" for extension in ("tif", "csv")),
    *(f"figures/*.{extension}" for extension in FIGURE_FORMATS),
)
_POLL_SECONDS = 0.1


def export(
    analysis: Analysis, folder: str | os.PathLike[str], *, figures: str | None = None, progress: Progress | None = None
) -> list[Path]:
    """Write the images, tables, pick list, report, script and saved analysis to a folder.

    All the files are written out of sight first, and then take the place of any earlier results. An earlier file
    that was edited, or that belongs to another study or comparison, is moved to a dated folder under ``set-aside``.
    Files that isofmm did not write are left as they are. Of several contrasts, the first has its images and tables
    in the folder itself, and each of the others in a sub-folder of ``contrasts``.

    Parameters
    ----------
    analysis
        A finished analysis.
    folder
        Where the results go. It is created if need be.
    figures
        ``"pdf"`` or ``"svg"`` also writes each figure of the report to the sub-folder ``figures``, for a paper.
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
    ready(analysis.regions)
    if figures is not None:
        check_choice("format for figures", figures, FIGURE_FORMATS)
    check_export(analysis, folder)
    with output_folder(_delivery(analysis, folder), progress) as staging:
        with _saving_meanwhile(as_issued(analysis), staging / SAVED_NAME, progress):
            progress.report("Writing tables", 0, 1)
            results = results_of(analysis)
            _write_images_and_tables(analysis, results, staging, progress)
            (staging / "settings.json").write_text(json.dumps(repeatable_settings(analysis), indent=1), "utf-8")
            (staging / "repeat.py").write_text(script_text(analysis), "utf-8")
            progress.report("Writing tables", 1, 1)
            write_report(analysis, staging / "report.html", results=results, progress=progress)
            _write_drawings(analysis, results, staging, figures, progress)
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


def _write_images_and_tables(analysis: Analysis, results: Results, staging: Path, progress: Progress) -> None:
    for folder, each in contrast_folders(analysis).items():
        (staging / folder).mkdir(parents=True, exist_ok=True)
        regions = ready(each.regions)
        images = {"contrast": ready(each.contrast).mean, "probability": regions.probability, "regions": regions.labels}
        for name, image in images.items():
            write_image(image, ready(analysis.prepared), staging / folder / f"{name}.tif")
    for name, table in results.tables.items():
        progress.check()
        write_csv(table, staging / f"{name}.csv")
    write_workbook(analysis, results.tables, staging / "results.xlsx")


def _write_drawings(
    analysis: Analysis, results: Results, staging: Path, figures: str | None, progress: Progress
) -> None:
    """Write the pick map, and the figures if they are asked for. Their modules are slow to import."""
    if len(results.tables.get("pick_list", ())) and pixel_size(analysis) is not None:
        from napari_isofmm.report.figures.pick_map import write_pick_map

        write_pick_map(analysis, staging / "pick_map.pdf")
    if figures is not None:
        from napari_isofmm.report.page.pictures import drawings, write_figures

        write_figures(drawings(analysis, results), staging / "figures", figures, progress)


@contextmanager
def _saving_meanwhile(analysis: Analysis, path: Path, progress: Progress) -> Iterator[None]:
    """Save the analysis while the ``with`` block runs, since drawing can use only one core."""
    if thread_count() == 1:
        yield
        analysis.save(path, progress=progress)
        return
    latest = ("Saving the analysis", 0, 1)

    def remember(label: str, done: int, total: int) -> None:
        nonlocal latest
        latest = label, done, total

    saving = Progress(remember)  # the user's callback is only ever called from the user's thread
    with ThreadPoolExecutor(1) as pool:
        saved = pool.submit(contextvars.copy_context().run, lambda: analysis.save(path, progress=saving))
        try:
            yield
            while wait([saved], _POLL_SECONDS).not_done:
                progress.report(*latest)
            saved.result()
            progress.report(*latest)
        finally:
            saving.cancel()
