"""What the widget of the other analyses offers: their names, what each is for, and their options."""

from __future__ import annotations

from typing import Any

import pandas as pd
from magicgui.widgets import CheckBox, FloatSpinBox, LineEdit, SpinBox

from napari_isofmm.errors import InputError
from napari_isofmm.fmm.design.suggestion.reading import likely_group
from napari_isofmm.inference.classification.cross_validation import FOLDS
from napari_isofmm.pixelwise import dpls, sam
from napari_isofmm.plugin.dock.controls import Form, drop_down, offer
from napari_isofmm.spectra.peaks import SIGNAL_TO_NOISE
from napari_isofmm.study import Study

TITLES = {"spots": "Spot tests", "peaks": "Peaks", "sam": "SAM", "dpls": "D-PLS", "classify": "Classification"}
PURPOSES = {
    "spots": "A t-test for each spot, beside what the image model found.",
    "peaks": "The peaks of the mean spectrum, with every effect of the model tested at each.",
    "sam": "A test for each pixel, with the false discovery rate found by shuffling subjects.",
    "dpls": "The pixels that together separate two groups.",
    "classify": "How well new subjects can be told apart. Images whose group is left empty are classified.",
}


class AnalysisOptions(Form):
    """The choice of analysis, and only those options that it takes."""

    def __init__(self) -> None:
        super().__init__()
        self.choice = self.add("Analysis", drop_down(), "The analyses that suit this study.")
        shuffles = "How often the subjects are shuffled. More gives a steadier false discovery rate."
        self.sam_permutations = self.add("Permutations", SpinBox(value=sam.PERMUTATIONS, min=20, max=10_000), shuffles)
        self.dpls_permutations = self.add(
            "Permutations", SpinBox(value=dpls.PERMUTATIONS, min=20, max=10_000), shuffles
        )
        self.pls_components = self.add("Components", SpinBox(value=0, min=0, max=20), "How many PLS components to use.")
        self.pls_components.native.setSpecialValueText("automatic")
        self.all_pixels = self.add(
            "", CheckBox(text="Test empty gel too"), "By default only protein pixels are tested."
        )
        self.signal_to_noise = self.add(
            "Signal to noise",
            FloatSpinBox(value=SIGNAL_TO_NOISE, min=0, max=1000, step=0.5),
            "How far a peak must rise above its base, in standard errors of the mean spectrum.",
        )
        self.factor = self.add("Predict", drop_down(), "The column to predict. It must be part of the model.")
        self.folds = self.add(
            "Folds", SpinBox(value=FOLDS, min=2, max=100), "Each fold of subjects is left out in turn."
        )
        self.levels = self.add(
            "Wavelet levels", LineEdit(), "Such as 2 3 4: level 1 is the finest detail and 0 the coarsest band."
        )
        self.levels.native.setPlaceholderText("all")
        self._is_gel = False
        self.choice.changed.connect(self._reveal)
        self._reveal()

    def suit(self, study: Study | None, samples: pd.DataFrame | None) -> None:
        """Offer the analyses that apply to `study`, and the columns of its sheet as edited."""
        self._is_gel = study is not None and study.kind == "gel"
        applies = {"spots": self._is_gel, "peaks": study is not None and len(study.shape) == 1}
        offer(
            self.choice, [(title, name) for name, title in TITLES.items() if applies.get(name, True)], self.choice.value
        )
        names = [] if samples is None else [str(name) for name in samples if name != "file"]
        chosen = self.factor.value
        if samples is not None and chosen not in names:
            chosen = likely_group(samples.rename(columns=str))
        offer(self.factor, [(name, name) for name in names], chosen)
        self._reveal()

    def keywords(self) -> dict[str, Any]:
        """Return the options of the chosen analysis."""
        mask = {"mask": "all"} if self.all_pixels.value else {}
        match self.choice.value:
            case "sam":
                return {"permutations": self.sam_permutations.value, **mask}
            case "dpls":
                return {
                    "permutations": self.dpls_permutations.value,
                    "components": self.pls_components.value or None,
                    **mask,
                }
            case "peaks":
                return {"signal_to_noise": self.signal_to_noise.value}
            case "classify":
                return {"factor": self.factor.value, "folds": self.folds.value, "levels": self._levels()}
        return {}

    def _levels(self) -> list[int] | None:
        words = self.levels.value.replace(",", " ").split()
        if not all(word.isdecimal() for word in words):
            raise InputError(f"Give the wavelet levels as whole numbers, such as 2 3 4, not '{self.levels.value}'.")
        return [int(word) for word in words] or None

    def _reveal(self) -> None:
        for control, taken_by in (
            (self.sam_permutations, ("sam",)),
            (self.dpls_permutations, ("dpls",)),
            (self.pls_components, ("dpls",)),
            (self.all_pixels, ("sam", "dpls") if self._is_gel else ()),
            (self.signal_to_noise, ("peaks",)),
            (self.factor, ("classify",)),
            (self.folds, ("classify",)),
            (self.levels, ("classify",)),
        ):
            self.reveal(control, self.choice.value in taken_by)
