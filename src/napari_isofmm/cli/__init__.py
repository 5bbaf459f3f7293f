"""The ``isofmm`` command."""

from __future__ import annotations

import argparse
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack

from napari_isofmm import __version__
from napari_isofmm.cli.console import Bars, complain, tolerate_any_console
from napari_isofmm.errors import Cancelled, IsofmmError, IsofmmWarning
from napari_isofmm.progress import Progress

_REFUSED, _INTERRUPTED = 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A user's mistake gives a message, not a traceback."""
    tolerate_any_console()
    progress = None
    try:
        parser = build_parser() if arguments is not None else _parser_of_own_process()
        args = parser.parse_args(arguments)
        if args.command is None:
            parser.print_help()
            return 0
        with ExitStack() as stack:
            bars = None if getattr(args, "quiet", False) else stack.enter_context(Bars())
            args.progress = progress = Progress(bars)
            _use_resources(args, stack)
            stack.enter_context(warnings.catch_warnings())
            warnings.simplefilter("default", IsofmmWarning)
            warnings.showwarning = lambda message, *_, **__: complain(f"Warning: {message}")
            return int(args.handler(args))
    except (KeyboardInterrupt, Cancelled) as stop:
        if progress is not None:
            progress.cancel()
        complain(" ".join(["Stopped.", *getattr(stop, "__notes__", ())]))
        return _INTERRUPTED
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except MemoryError:
        complain("Error: The memory ran out. Close other programs, use fewer --threads, or crop the images.")
    except (IsofmmError, OSError) as error:
        complain(f"Error: {error}")
    return _REFUSED


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of every command."""
    # Imported here, so that Ctrl-C during the slow imports is also caught.
    from napari_isofmm.cli import commands, other_analyses

    parser = argparse.ArgumentParser(
        prog="isofmm",
        description="Find what differs between groups of 2-D gels, spectra or other images.",
        epilog="New here? Try 'isofmm demo'. For the options of a command: 'isofmm run --help'.",
    )
    parser.add_argument("--version", action="version", version=f"napari-isofmm {__version__}")
    subparsers = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    commands.add_commands(subparsers)
    other_analyses.add_commands(subparsers)
    return parser


def _parser_of_own_process() -> argparse.ArgumentParser:
    """Build the parser without collecting garbage: the libraries that it imports live until the command ends."""
    gc.disable()
    try:
        return build_parser()
    finally:
        gc.freeze()  # later collections, and the last at exit, skip them too
        gc.enable()


def _use_resources(args: argparse.Namespace, stack: ExitStack) -> None:
    from napari_isofmm.blocks import compute
    from napari_isofmm.cli.scheduler import connect

    address = getattr(args, "scheduler", None)
    client = stack.enter_context(connect(address)) if address else None
    stack.enter_context(compute(threads=getattr(args, "threads", None), client=client))
