"""Save and reopen a whole analysis. The format is described in docs/reference/saved-format.md."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_isofmm.analysis.settings import Settings
from napari_isofmm.analysis.state import AnalysisState
from napari_isofmm.analysis.storage.encoding import Encoder, decode
from napari_isofmm.analysis.storage.migrations import migrate
from napari_isofmm.analysis.storage.placeholders import SavedSummary, UnsavedTransform
from napari_isofmm.analysis.storage.schema import SCHEMA
from napari_isofmm.errors import InputError, IsofmmWarning
from napari_isofmm.inference.any_level import LargestDifference
from napari_isofmm.inference.contrast import Contrast
from napari_isofmm.inference.model import Model
from napari_isofmm.inference.protocol import Posterior
from napari_isofmm.inference.regions import Regions
from napari_isofmm.io.archive import damaged, read_archive, write_archive
from napari_isofmm.progress import Progress
from napari_isofmm.spots.pinnacle import Spots
from napari_isofmm.study import Study
from napari_isofmm.transforms.protocol import Transform

SUFFIX = ".isofmm"

_PARTS: dict[str, Any] = {
    "settings": Settings,
    "done": tuple,
    **dict.fromkeys(("loaded", "aligned", "study", "prepared"), Study | None),
    **dict.fromkeys(("detected", "spots"), Spots | None),
    "model": Model | None,
    "contrast": Contrast | None,
    "regions": Regions | None,
}


def save_analysis(analysis: AnalysisState, path: str | os.PathLike[str], *, progress: Progress | None = None) -> None:
    """Write `analysis`, finished or not, to one file."""
    if analysis.contrast is not None and analysis.model is not None:
        posterior = analysis.model.posterior
        further = [
            replace(each, outputs={**each.outputs, "contrast": _storable(each.outputs["contrast"], posterior)})
            for each in analysis.further
        ]
        analysis = replace(analysis, contrast=_storable(analysis.contrast, posterior), further=tuple(further))
    state = AnalysisState(**analysis.parts())
    write_value(Path(path).expanduser().resolve(), state, progress or Progress(), label="Saving the analysis")


def read_analysis(path: str | os.PathLike[str], progress: Progress | None = None) -> AnalysisState:
    """Return what `save_analysis` wrote."""
    file = Path(path).expanduser()
    analysis = read_value(file, progress or Progress(), label="Opening the analysis")
    if not isinstance(analysis, AnalysisState):
        raise damaged(file, "it holds something else")
    for name, expected in _PARTS.items():
        if not isinstance(getattr(analysis, name), expected):
            raise damaged(file, f"its part '{name}' is of the wrong type")
    return analysis


def write_value(
    path: Path,
    value: Any,
    progress: Progress,
    *,
    label: str,
    known: Mapping[str, Any] | None = None,
    lasting: bool = True,
) -> None:
    """Store any nesting of plain values and the schema's types. Give the `known` objects to `read_value` again."""
    encoder = Encoder(SCHEMA, _stand_in, known or {})
    content = {"root": encoder.encode(value), "objects": encoder.objects}
    write_archive(path, content, encoder.arrays, progress, label=label, lasting=lasting)


def read_value(path: Path, progress: Progress, *, label: str, known: Mapping[str, Any] | None = None) -> Any:
    """Return what `write_value` stored, in this format or an earlier one."""
    content, arrays, version = read_archive(path, progress, label=label)
    try:
        migrate(content, version)
        return decode(content["root"], content["objects"], arrays, SCHEMA, known or {})
    except (AttributeError, LookupError, OverflowError, RecursionError, TypeError, ValueError) as error:
        raise damaged(path, error) from error


def _storable(contrast: Contrast, posterior: Posterior) -> Contrast:
    summary = contrast.summary
    if isinstance(summary, LargestDifference):
        pairs = tuple(_storable(pair, posterior) for pair in summary.pairs)
        return replace(contrast, summary=replace(summary, pairs=pairs))
    return replace(contrast, summary=SavedSummary(posterior, contrast.comparison.weights, summary.mean, summary.sd))


def _stand_in(value: Any) -> UnsavedTransform:
    name = type(value).__name__
    if not isinstance(value, Transform):
        raise InputError(f"The analysis cannot be saved, because it holds a {name}. Use numbers, text and arrays.")
    warnings.warn(
        f"Your own transform '{name}' is code, so it is not saved. The results are; whatever needs the transform "
        "again, such as a new contrast after MCMC, will ask for it.",
        IsofmmWarning,
        stacklevel=2,
    )
    return UnsavedTransform(name, np.asarray(value.groups))
