"""The commands of the other analyses: spots, sam, dpls, peaks and classify."""

from __future__ import annotations

import argparse
import functools
from pathlib import Path
from typing import Any

from napari_isofmm.analysis.analysis import begin
from napari_isofmm.cli import options
from napari_isofmm.cli.console import say
from napari_isofmm.cli.summary import say_concerns, say_notes, say_wrapped
from napari_isofmm.inference.classification.cross_validation import FOLDS
from napari_isofmm.inference.contrast import FDR, FOLD_CHANGE
from napari_isofmm.pixelwise import dpls, sam
from napari_isofmm.report.folder import check_folder
from napari_isofmm.report.other_analyses import FILES, run_other_analysis
from napari_isofmm.spectra.peaks import SIGNAL_TO_NOISE

_OWN = "own_"  # marks the flags that are keywords of the analysis, and not settings


class _Command:
    """The command of one of the other analyses, with the flags that all share."""

    def __init__(self, subparsers: Any, name: str, summary: str) -> None:
        parser = subparsers.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        parser.set_defaults(handler=functools.partial(_run, name))
        text = "the folder for the results (default: results)"
        parser.add_argument("--out", type=Path, default=Path("results"), metavar="FOLDER", help=text)
        self._group = parser.add_argument_group("this analysis")
        options.add_study_options(parser)

    def setting(self, flag: str, metavar: str, text: str) -> None:
        self._group.add_argument(flag, metavar=metavar, help=text, type=float, default=argparse.SUPPRESS)

    def keyword(self, flag: str, text: str, name: str = "", **details: Any) -> None:
        dest = _OWN + (name or flag.lstrip("-").replace("-", "_"))
        self._group.add_argument(flag, dest=dest, help=text, default=argparse.SUPPRESS, **details)


def add_commands(subparsers: Any) -> None:
    """Add the commands to the parser."""
    spots = _Command(subparsers, "spots", "test each spot, and compare the findings with the image model's")
    by_sam = _Command(subparsers, "sam", "flag pixels by SAM, with a permutation FDR")
    by_dpls = _Command(subparsers, "dpls", "find the pixels that together separate two groups, by D-PLS")
    peaks = _Command(subparsers, "peaks", "find the peaks of spectra, and test every effect at each")
    classify = _Command(subparsers, "classify", "cross-validate, and classify the images whose group is left empty")
    count: dict[str, Any] = {"type": int, "metavar": "COUNT"}

    for command in (spots, by_sam, by_dpls, peaks):
        command.setting("--fdr", "RATE", f"the false discovery rate (default: {FDR})")
    spots.setting("--fold-change", "FOLD", f"the smallest change of interest (default: {FOLD_CHANGE})")
    for command in (by_sam, peaks):
        command.keyword("--fold-change", "also require this change (default: any)", type=float, metavar="FOLD")
        command.keyword("--delta", "the same as a difference, for values not in log2", type=float, metavar="SIZE")
    for command, permutations in ((by_sam, sam.PERMUTATIONS), (by_dpls, dpls.PERMUTATIONS)):
        command.keyword("--permutations", f"of whole subjects (default: {permutations})", **count)
        command.keyword("--all-pixels", "test a gel's empty parts too", "mask", action="store_const", const="all")
    by_dpls.keyword("--components", "of PLS (default: chosen by cross-validation)", **count)
    peaks.keyword(
        "--signal-to-noise", f"the least for a peak (default: {SIGNAL_TO_NOISE:g})", type=float, metavar="RATIO"
    )
    classify.keyword("--factor", "the column to predict; suggested if omitted", metavar="COLUMN")
    classify.keyword("--positive", "the level that sensitivity is about", metavar="LEVEL")
    classify.keyword("--folds", f"of whole subjects (default: {FOLDS})", **count)
    text = "the wavelet levels to use: 1 is the finest, 0 the coarsest band (default: all)"
    classify.keyword("--levels", text, type=int, nargs="+", metavar="LEVEL")
    for command in (by_sam, by_dpls, classify):
        command.keyword("--seed", "of the random choices", type=int, metavar="NUMBER")


def _run(analysis_name: str, args: argparse.Namespace) -> int:
    check_folder(args.out, FILES[analysis_name], [args.sheet])
    keywords = {name.removeprefix(_OWN): value for name, value in vars(args).items() if name.startswith(_OWN)}
    outcome = run_other_analysis(
        analysis_name, begin(args.sheet, options.settings_from(args)), args.progress, **keywords
    )
    names = outcome.write(args.out)
    say_concerns(outcome.analysis)
    say_notes((*outcome.analysis.notes, *outcome.notes))
    say()
    say_wrapped(outcome.summary)
    say(f"\nThe results are in {args.out}: {', '.join(names)}.")
    return 0
