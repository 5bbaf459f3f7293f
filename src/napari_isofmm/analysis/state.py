"""The settings and results of an analysis, finished or on its way."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import pandas as pd

from napari_isofmm.analysis.concerns.concern import Concern, concern_table
from napari_isofmm.analysis.concerns.sheet.amounts import Amounts
from napari_isofmm.analysis.settings import Settings
from napari_isofmm.errors import InputError
from napari_isofmm.stacks import Stack
from napari_isofmm.study import Study

if TYPE_CHECKING:
    from napari_isofmm.inference.contrast import Contrast
    from napari_isofmm.inference.model import Model
    from napari_isofmm.inference.regions import Regions
    from napari_isofmm.proteins.measuring import Proteins
    from napari_isofmm.proteins.testing import ProteinTests
    from napari_isofmm.spectra.peaks import Peaks
    from napari_isofmm.spots.comparison import SpotTests
    from napari_isofmm.spots.pinnacle import Spots

Output = TypeVar("Output")
State = TypeVar("State", bound="AnalysisState")


@dataclass(frozen=True)
class Note:
    """Something that a step decided or noticed. It goes when that step becomes stale."""

    step: str
    text: str


@dataclass(frozen=True, eq=False)
class FurtherContrast:
    """A contrast after the first, as it was `asked`, and the `outputs` of the steps that run for each contrast."""

    asked: str | tuple[float, ...]
    outputs: Mapping[str, Any]


@dataclass(frozen=True, eq=False, repr=False)
class AnalysisState:
    """The fields of an `Analysis`, which describes them. The steps work on these alone."""

    settings: Settings = field(default_factory=Settings)
    source: str | pd.DataFrame | None = None
    done: tuple[str, ...] = ()
    loaded: Study | None = None
    aligned: Study | None = None
    quality: pd.DataFrame | None = None
    study: Study | None = None
    prepared: Study | None = None
    detected: Spots | None = None
    spots: Spots | None = None
    model: Model | None = None
    contrast: Contrast | None = None
    regions: Regions | None = None
    spot_tests: SpotTests | None = None
    peaks: Peaks | None = None
    noted: tuple[Note, ...] = ()
    flaws: Stack | None = None
    raised: tuple[Concern, ...] | None = None
    evening: pd.DataFrame | None = None
    withheld: pd.DataFrame | None = None
    saturated: np.ndarray | None = None
    tested: SpotTests | None = None
    findings: pd.DataFrame | None = None
    issued: tuple[dict[str, Any], ...] = ()
    asked: str | None = None
    amounts: Amounts | None = None
    proteins: Proteins | None = None
    protein_tests: ProteinTests | None = None
    further: tuple[FurtherContrast, ...] = ()

    def parts(self) -> dict[str, Any]:
        """Return every field by its name."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def by_contrast(self) -> list[Self]:
        """Return an analysis for each contrast that was asked for. Nothing is computed or copied.

        The first is this one. Each of the others is as if only its contrast had been asked for.
        """
        others = [
            replace(self, settings=self.settings.update(contrast=each.asked), further=(), **each.outputs)
            for each in self.further
        ]
        return [self, *others]

    @property
    def comparisons(self) -> dict[str, Regions]:
        """The regions of each contrast, by its text. A protein has the same number in all of them."""
        found = [self.regions, *(each.outputs.get("regions") for each in self.further)]
        return {regions.comparison.text: regions for regions in found if regions is not None}

    @property
    def notes(self) -> tuple[str, ...]:
        """What was decided or noticed along the way, in plain sentences."""
        return tuple(note.text for note in self.noted)

    def notes_of(self, step: str) -> list[str]:
        """Return the notes that one step made."""
        return [note.text for note in self.noted if note.step == step]

    @property
    def concerns(self) -> pd.DataFrame:
        """Reasons to doubt the findings, as `kind` and `text`, the gravest first; empty for a sound study."""
        return concern_table(self.raised or ())


def ready(output: Output | None) -> Output:
    """Return a step's output, or refuse if the analysis has not come that far."""
    if output is None:
        raise InputError("The analysis has not been run to the end. Finish it first, with Run or `analysis.update()`.")
    return output
