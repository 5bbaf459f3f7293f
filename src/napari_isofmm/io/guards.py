"""The limits on input, and the refusals that every reader shares."""

from __future__ import annotations

import importlib
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from napari_isofmm.errors import InputError, IsofmmError, size_text

MOST_PIXELS = 250_000_000
MOST_PAGES = 10_000
MOST_ROWS = 100_000
MOST_COLUMNS = 1_000
MOST_TEXT_BYTES = 200_000_000

_LONGEST_DETAIL = 160  # characters of a library's own message


def check_pixels(path: Path, shape: Sequence[int]) -> None:
    """Refuse an image whose header gives it no pixels, or too many."""
    if min(shape, default=0) < 1:
        raise damaged(path, f"its header gives a size of {size_text(shape)}")
    if math.prod(int(size) for size in shape) > MOST_PIXELS:
        raise InputError(
            f"'{path.name}' says it holds {size_text(shape)} values; the limit is {MOST_PIXELS:,} per image. "
            "If that size is right, crop the image or save it at a lower resolution."
        )


def check_text_size(path: Path, size: int) -> None:
    """Refuse a table that is too large to be a sample sheet or a spectrum."""
    if size > MOST_TEXT_BYTES:
        raise InputError(
            f"'{path.name}' holds {size / 1e6:,.0f} MB; the limit for a table is {MOST_TEXT_BYTES / 1e6:.0f} MB. "
            "Check that it is the file you meant."
        )


def damaged(path: Path, reason: str) -> InputError:
    """Build the error for a file that is cut short or corrupt."""
    return InputError(f"'{path.name}' is damaged or incomplete: {reason}. Copy or export it again.")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Refuse a path that is not a file with something in it, and then act as `decoding`."""
    with decoding(path):
        if path.is_dir():
            raise InputError(f"'{path}' is a folder. Give the name of a file.")
        if path.stat().st_size == 0:
            raise damaged(path, "it is empty")
        yield


@contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Turn whatever a decoder raises on a bad file into an `InputError` that names the file."""
    try:
        yield
    except IsofmmError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"There is no file '{error.filename or path}'. Check its name and folder.") from error
    except PermissionError as error:
        raise InputError(f"'{path}' cannot be opened. Close it in other programs and check its permissions.") from error
    except MemoryError as error:
        raise InputError(f"There is not enough memory to read '{path.name}'. Check that it is not damaged.") from error
    except Exception as error:  # decoders raise nearly every built-in type on corrupt input
        detail = " ".join(str(error).split())[:_LONGEST_DETAIL] or type(error).__name__
        raise damaged(path, f"it could not be decoded ({detail})") from error


def import_extra(module: str, extra: str, path: Path) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"Reading '{path.name}' needs {module.split('.')[0]}. "
            f'Install it with: pip install "napari-isofmm[{extra}]"'
        ) from error
