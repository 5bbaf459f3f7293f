"""What every step of an analysis declares."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from napari_isofmm.analysis.concerns.concern import Concern
from napari_isofmm.analysis.state import AnalysisState
from napari_isofmm.errors import check_choice
from napari_isofmm.progress import Progress


@dataclass(frozen=True)
class Made:
    """What a step made: its outputs by name, and what it decided or noticed, in plain sentences."""

    outputs: Mapping[str, Any]
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Job:
    """The size of the work ahead, from which the steps estimate their costs.

    Attributes
    ----------
    scan_pixels, pixels
        Of one image, before and after any crop.
    steps
        The names of all the steps that will run.
    """

    count: int
    scan_pixels: int
    pixels: int
    bytes_per_pixel: int
    is_gel: bool
    steps: Collection[str]

    def stack(self, pixels: int) -> int:
        """Return the bytes of all the images, at this many pixels each."""
        return self.count * pixels * self.bytes_per_pixel


@dataclass(frozen=True)
class Cost:
    """The bytes of each stack that a step adds, which go to disk when large, and of its other memory."""

    stacks: Sequence[int] = ()
    memory: float = 0


class Step(ABC):
    """One step. Staleness, checkpoints, the estimate of memory and the methods paragraph follow from these.

    Attributes
    ----------
    needs
        The steps whose outputs it reads.
    settings
        The settings that it reads, besides those of the steps that it needs.
    outputs
        The fields of `Analysis` that it fills.
    is_checkpointed
        Whether its outputs are kept on disk, so that an interrupted run resumes after it.
    is_quick
        Whether the dock repeats it unasked when a setting changes.
    is_per_contrast
        Whether its work is done once for each contrast. It is then given an analysis of that contrast alone.
    """

    name: str
    needs: tuple[str, ...] = ()
    settings: tuple[str, ...] = ()
    outputs: tuple[str, ...]
    is_checkpointed = False
    is_quick = False
    is_per_contrast = False

    def check(self, analysis: AnalysisState) -> None:  # noqa: B027
        """Raise now, from the loaded study and the settings alone, what `work` would raise later."""

    def cost(self, analysis: AnalysisState, job: Job) -> Cost:
        """Estimate what `work` needs, a little above the measured peaks. The study may not be loaded yet."""
        return Cost()

    @abstractmethod
    def work(self, analysis: AnalysisState, progress: Progress) -> Made:
        """Compute the outputs. One that does not apply to this study is left out."""

    def concerns(self, analysis: AnalysisState, progress: Progress) -> Iterable[Concern] | None:
        """Look over its outputs for reasons to doubt the findings; None for a step that does not look."""
        return None

    def ignored_settings(self, analysis: AnalysisState) -> Iterable[str]:
        """Name those of its settings that have no effect on this analysis."""
        return ()

    def describe(self, analysis: AnalysisState) -> Iterable[str]:
        """Return its sentences for the methods section of a paper, given the finished analysis."""
        return ()

    def values(self, analysis: AnalysisState) -> dict[str, Any]:
        """Return its settings by name."""
        return {name: getattr(analysis.settings, name) for name in self.settings}


def check_keywords(setting: str, options: Mapping[str, Any], function: Callable[..., Any], *taken: str) -> None:
    """Refuse a key of `options` that is no keyword of `function`, or is `taken` by another setting."""
    parameters = inspect.signature(function).parameters.values()
    keywords = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
    for name in options:
        check_choice(f"key of {setting} called", name, [each for each in keywords if each not in (*taken, "progress")])
