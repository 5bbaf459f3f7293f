"""The commands of the main job: run, reopen, sheet and demo."""

from __future__ import annotations

import argparse
import os
import shutil
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from napari_isofmm import simulate
from napari_isofmm.analysis.analysis import Analysis, begin, open_analysis, require_sheet
from napari_isofmm.analysis.pipeline import advance, revise
from napari_isofmm.analysis.settings import Settings
from napari_isofmm.analysis.storage.checkpoints import Checkpoints
from napari_isofmm.analysis.storage.saved import SUFFIX
from napari_isofmm.analysis.warm_up import warm_up
from napari_isofmm.cli import options
from napari_isofmm.cli.console import say
from napari_isofmm.cli.summary import say_concerns, say_notes, say_results
from napari_isofmm.errors import Cancelled, InputError
from napari_isofmm.io.sheets.sample_sheet import write_template
from napari_isofmm.report.concerns import command_line
from napari_isofmm.report.export import FIGURE_FORMATS, FILES, check_export, export
from napari_isofmm.report.folder import check_folder
from napari_isofmm.report.script import SAVED_NAME
from napari_isofmm.report.wording import cautions

_CHECKPOINTS = ".isofmm-checkpoints"
_WINDOW_SECONDS = 30
# Qt ends the whole process when it cannot reach the display, so it is tried in another.
_WINDOW_TRIAL = """
from qtpy.QtGui import QGuiApplication, QOpenGLContext
application = QGuiApplication([])
assert QOpenGLContext().create()
"""


def add_commands(subparsers: Any) -> None:
    """Add the commands to the parser."""

    def command(name: str, handler: Any, out: str | None) -> argparse.ArgumentParser:
        sentence = handler.__doc__ or ""
        phrase = sentence[:1].lower() + sentence[1:].removesuffix(".")
        parser = subparsers.add_parser(name, help=phrase, description=sentence)
        parser.set_defaults(handler=handler)
        if out is not None:
            text = f"the folder for the results (default: {out})"
            parser.add_argument("--out", type=Path, default=Path(out), metavar="FOLDER", help=text)
        return parser

    run = command("run", _run, "results")
    options.add_study_options(run)
    options.add_result_options(run)

    reopen = command("reopen", _reopen, "results-reopened")
    reopen.add_argument("saved", type=Path, help=f"a saved analysis, such as results/{SAVED_NAME}")
    options.add_comparison_options(reopen)
    options.add_result_options(reopen)
    options.add_preparation_options(reopen)
    options.add_running_options(reopen)
    text = "a CSV or xlsx table that names the protein of each pick number"
    reopen.add_argument("--identifications", type=Path, metavar="TABLE", help=text)

    command("sheet", _sheet, None).add_argument("images", type=Path, help="the folder of scans")

    demo = command("demo", _demo, "isofmm-demo")
    demo.add_argument("--no-viewer", action="store_true", help="write the results, but do not open napari")
    options.add_running_options(demo)

    for parser in (run, reopen, demo):
        parser.add_argument("--figures", choices=FIGURE_FORMATS, help="also write the report's figures, for a paper")


def _run(args: argparse.Namespace) -> int:
    """Analyse the images of a sample sheet, and write the results."""
    settings = options.settings_from(args)
    if args.sheet.suffix == SUFFIX:
        raise InputError(f"This is a saved analysis. Use: {command_line('isofmm', 'reopen', args.sheet)}")
    if args.sheet.is_dir() and args.sheet.resolve() == args.out.resolve():
        raise InputError("The result images would be taken for scans in the next run. Give another folder as --out.")
    require_sheet(args.sheet, settings)
    _finish(begin(args.sheet, settings), args, [args.sheet])
    return 0


def _reopen(args: argparse.Namespace) -> int:
    """Export a saved analysis again, with a new contrast or other settings."""
    check_folder(args.out, FILES, [args.saved])
    analysis = open_analysis(args.saved, progress=args.progress)
    if args.identifications is not None:
        analysis = analysis.identify(args.identifications)
    _finish(revise(analysis, options.settings_from(args, analysis.settings)), args, [args.saved])
    return 0


def _sheet(args: argparse.Namespace) -> int:
    """Write a sample sheet to fill in, for a folder of scans."""
    sheet = write_template(args.images)
    say(f"Wrote {sheet}. Fill in each image's group and subject, then run:\n  {command_line('isofmm', 'run', sheet)}")
    return 0


def _demo(args: argparse.Namespace) -> int:
    """Analyse a simulated study, and open it in napari if there is a display."""
    settings = Settings(model=simulate.MODEL, contrast=simulate.CONTRAST)
    analysis = _finish(begin(simulate.simulate_study().study, settings), args)
    if args.no_viewer:
        return 0
    if not _can_open_a_window():
        say("\nnapari was not opened: it needs a display, OpenGL and Qt (the 'all' extra).")
        return 0
    from napari_isofmm.plugin.show import run_viewer

    run_viewer(analysis)
    return 0


def _finish(analysis: Analysis, args: argparse.Namespace, inputs: Iterable[Path] = ()) -> Analysis:
    """Run the remaining steps and export, with checkpoints until the results are safely written."""
    out, progress = args.out, args.progress
    check_folder(out, FILES, inputs)
    warm_up(analysis)
    checkpoints = Checkpoints(out / _CHECKPOINTS)

    def check_once_loaded(step: str, loaded: Analysis) -> None:
        if step == "load":
            check_export(loaded, out)

    try:
        if "load" in analysis.done:
            check_export(analysis, out)
        analysis = advance(analysis, progress=progress, on_step=check_once_loaded, checkpoints=checkpoints)
        export(analysis, out, figures=args.figures, progress=progress)
    except (KeyboardInterrupt, Cancelled) as stop:
        if checkpoints.folder.exists():
            stop.add_note("Run the same command again to resume from the finished steps.")
        raise
    checkpoints.discard()
    say_concerns(analysis)
    if checkpoints.resumed:
        say(f"Resumed an earlier run, reusing these steps: {', '.join(checkpoints.resumed)}.")
    _summarise(analysis, out)
    return analysis


def _summarise(analysis: Analysis, out: Path) -> None:
    say_notes((*analysis.notes, *cautions(analysis)))
    say_results(analysis)
    say(f"\nThe results are in {out}. Open {out / 'report.html'} in a browser, or see them in napari:")
    say(f"  {command_line(_napari(), out / SAVED_NAME)}")


def _napari() -> str:
    """Name the napari of this environment, which need not be on the PATH."""
    folder = Path(sys.executable).parent
    beside = shutil.which("napari", path=folder)
    return "napari" if beside is None or beside == shutil.which("napari") else beside


def _can_open_a_window() -> bool:
    if os.environ.get("QT_QPA_PLATFORM", "").startswith(("offscreen", "minimal")):
        return False
    if sys.platform not in ("win32", "darwin") and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        return False
    try:
        trial = subprocess.run([sys.executable, "-c", _WINDOW_TRIAL], capture_output=True, timeout=_WINDOW_SECONDS)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return trial.returncode == 0
