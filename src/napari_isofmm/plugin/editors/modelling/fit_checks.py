"""Ways to check a fit: the compression plot, the sampler's diagnostics, and images from the model."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from qtpy.QtWidgets import QTabWidget, QVBoxLayout, QWidget

from napari_isofmm.analysis.state import ready
from napari_isofmm.fmm.design.columns import label_of
from napari_isofmm.fmm.design.contrasts import level_text
from napari_isofmm.inference.model import Model
from napari_isofmm.plugin.dock.controls import button, row
from napari_isofmm.plugin.dock.driver import Driver
from napari_isofmm.plugin.layers import canvas, scenes, specs
from napari_isofmm.plugin.layers.captions import current_gel
from napari_isofmm.plugin.pages.page import figure_of
from napari_isofmm.plugin.views.plots import Plot
from napari_isofmm.plugin.views.tables import FrameTable
from napari_isofmm.report.figures.views import as_seen

_MOST_PANELS = 4
PANEL_ROLES = tuple(f"check {number}" for number in range(_MOST_PANELS))

Panels = dict[str, np.ndarray]


class FitChecks(QWidget):
    """Plots in the dock, and buttons that put images side by side on the canvas."""

    def __init__(self, driver: Driver, present_page: Callable[[], object]) -> None:
        super().__init__()
        self._driver, self._present_page, self._viewer = driver, present_page, driver.session.viewer
        self._model: Model | object | None = ()
        self._panels: Panels = {}
        self._seed = 0
        self.virtual = button(
            "Virtual gel", "Draw a new gel from the model, beside a real one. Click for another.", self._virtual
        )
        self.compressed = button(
            "Compressed", "The gel under the slider beside what compression leaves.", self._compressed
        )
        self.variances = button("Variances", "Where subjects vary, and where repeat gels do.", self._variances)
        self.compression, self.traces = Plot(self._viewer), Plot(self._viewer)
        self.diagnostics = FrameTable("Acceptance rate, effective sample size and split R-hat of the sampler.")
        self.tabs = QTabWidget()
        for widget, title in (
            (self.compression, "Compression"),
            (self.traces, "Traces"),
            (self.diagnostics, "Diagnostics"),
        ):
            self.tabs.addTab(widget, title)
        self.tabs.setFixedHeight(205)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(row(self.virtual, self.compressed, self.variances))
        layout.addWidget(self.tabs)

    def refresh(self) -> None:
        """Follow a new fit."""
        analysis = self._driver.analysis
        model = analysis.model
        if model is self._model:
            return
        self._model, self._panels = model, {}
        has_pictures = model is not None and len(model.study.shape) > 1
        self.virtual.setEnabled(has_pictures)
        self.variances.setEnabled(has_pictures)
        self.compressed.setEnabled(has_pictures and ready(model).compression is not None)
        if model is None or model.compression is None:
            self.compression.clear(
                "Fit the model first."
                if model is None
                else "Nothing was compressed. To try it, set Energy kept under Advanced."
            )
        else:
            self.compression.draw(figure_of("study_figures", "compression", analysis))
        sampled = model is not None and model.diagnostics is not None
        if sampled:
            self.traces.draw(figure_of("study_figures", "traces", analysis))
        else:
            self.traces.clear("Only the MCMC method has traces and diagnostics.")
        self.diagnostics.set_frame(ready(model).diagnostics.table if sampled else pd.DataFrame())
        self.tabs.setTabEnabled(2, sampled)

    def present(self) -> bool:
        """Show the images that were asked for, and return whether there are any."""
        roles = PANEL_ROLES[: len(self._panels)]
        scenes.leave_grid(self._viewer)
        canvas.remove(self._viewer, PANEL_ROLES[len(roles) :])
        if not roles:
            return False
        study = ready(self._driver.analysis.prepared)
        scale_of = np.stack(list(self._panels.values()))  # one scale for all, or they could not be compared
        panels = [
            specs.image_spec(role, name, image, study, scale_of=scale_of)
            for role, (name, image) in zip(roles, self._panels.items(), strict=False)
        ]
        scenes.enter_grid(self._viewer, roles, panels)
        return True

    def leave(self) -> None:
        """Forget the images."""
        self._panels = {}

    def _compute(self, make: Callable[[Model, int], Panels]) -> None:
        model, loaded = ready(self._driver.analysis.model), ready(self._driver.analysis.loaded)
        name = loaded.names[current_gel(self._viewer)]
        index = model.study.names.index(name) if name in model.study.names else 0

        def show(panels: Panels) -> None:
            if model is self._driver.analysis.model and self.isVisibleTo(self.window()):
                self._panels = panels
                self._present_page()

        if not self._driver.bar.busy:
            self._driver.task(lambda _progress: make(model, index), show, quiet=True)

    def _virtual(self) -> None:
        self._seed += 1
        seed = self._seed

        def make(model: Model, index: int) -> Panels:
            design, real = model.design, model.study.images[index]
            group = "mean"
            if design.factors:
                factor = next(iter(design.factors))
                level = label_of(design.samples[factor].iloc[index])
                group = level_text(factor, level, design.factors, design.covariates)
            images = {f"Real: {model.study.names[index]}": real, "Virtual gel": model.virtual_gel(group, seed=seed)}
            return {name: as_seen(image, model.study) for name, image in images.items()}

        self._compute(make)

    def _compressed(self) -> None:
        def make(model: Model, index: int) -> Panels:
            images = {
                f"Original: {model.study.names[index]}": model.study.images[index],
                "Compressed": model.compressed(index),
            }
            return {name: as_seen(image, model.study) for name, image in images.items()}

        self._compute(make)

    def _variances(self) -> None:
        def make(model: Model, _index: int) -> Panels:
            images = list(model.variance_images().items())[:_MOST_PANELS]
            return {f"Variance: {name}": image for name, image in images}

        self._compute(make)
