"""The Prepare step: crop, clean, remove the background, and bring the gels to one scale."""

from __future__ import annotations

import functools
from contextlib import suppress

import numpy as np
from magicgui.widgets import FloatSpinBox
from qtpy.QtWidgets import QWidget

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.settings import BASIC, PREPARATIONS, PUBLISHED, THOROUGH
from napari_isofmm.analysis.state import ready
from napari_isofmm.errors import InputError
from napari_isofmm.gels.intensity.preprocessing import BACKGROUNDS, NORMALISATIONS, preprocess
from napari_isofmm.plugin.dock.controls import (
    Form,
    Switch,
    column,
    drop_down,
    equip,
    fill,
    fold,
    note,
    offer,
    row,
    tell,
    typed_line,
)
from napari_isofmm.plugin.dock.driver import Driver
from napari_isofmm.plugin.dock.listening import listen
from napari_isofmm.plugin.editors.drawing.cropping import CropTools
from napari_isofmm.plugin.editors.drawing.painting import PaintTools
from napari_isofmm.plugin.layers import canvas, specs
from napari_isofmm.plugin.layers.captions import current_gel, go_to_named_gel
from napari_isofmm.plugin.pages.page import Page, automatic, figure_of, menu, notes_added, whole_or
from napari_isofmm.plugin.views.plots import Plot
from napari_isofmm.spectra import preprocessing as spectra

_SCANNED, _MARKED, _PREPARED = "As scanned", "Flaws marked", "Prepared"
_VIEWS = {
    _SCANNED: "The aligned gels, before any cleaning.",
    _MARKED: "The same, with what was left out or repaired in colour. Move the slider to see each gel.",
    _PREPARED: "The log2 values that the model sees.",
}
_PREPARATIONS = {THOROUGH: "Thorough (recommended)", BASIC: "Basic: no cleaning", PUBLISHED: "As published in 2011"}
_PREPARATION_TIP = (
    "Thorough refines the alignment, removes dirt and streaks, and evens out focus and staining. Basic only aligns, "
    "removes the background and corrects for loading. As published is basic, with the background and normalisation "
    "of Morris et al. (2011). A change aligns the gels again."
)
_OVERRIDDEN = "The published preparation always takes the minimum as background, and normalises by total intensity."


class PreparePage(Page):
    title = "Prepare"
    purpose = "Crop and clean the gels, remove their background, and correct for unequal loading."
    steps = ("prepare",)
    action = "Prepare"
    own_layers = ("prepared", "flaws", "crop", "exclude")

    def __init__(self, driver: Driver) -> None:
        super().__init__(driver)
        self._plotted: object = ()
        self._shown_gel = -1
        self.tools = CropTools(driver)
        self.painting = PaintTools(driver)
        self.tools.tool.changed.connect(lambda _: self.painting.leave())
        self.painting.tool_chosen.connect(self._on_paint_tool)
        self.view = Switch(_VIEWS)
        self.view.set(_MARKED)
        self.view.changed.connect(self._on_view)
        self.principal_components = Plot(self.viewer)
        self.principal_components.setToolTip(
            "Each dot is a gel. Click it to see that gel. One far from the rest is an outlier; clumps may be batches."
        )
        self.principal_components.gels_chosen.connect(lambda names: go_to_named_gel(self.session, names))
        self._gel_forms, self._spectrum_form = self._gel_controls(), self._spectrum_controls()
        self.notes = note("")
        self._nothing = note("These values are used as they are.", "card")
        self.add(self._gel_forms[0], self._spectrum_form, self._nothing, self.view, self.painting.legend, self.notes)
        self.colour_by = equip(drop_down(), "Colour the dots by a column of the sheet, such as the day of the run.")
        self.colour_by.changed.connect(lambda _: self.refresh())
        heading = note("Outliers and batches", "heading")
        heading.setWordWrap(False)
        heading.setMinimumWidth(0)
        self.add(row(heading, self.colour_by))
        self.add(self.principal_components, stretch=1)
        self.add(self._gel_forms[1])
        listen(self, self.viewer.dims.events.point, self._on_slider)

    def _gel_controls(self) -> tuple[Form, QWidget]:
        form, advanced = Form(), Form()
        self.preparation = form.add(
            "Preparation", self.bind("preparation", menu(PREPARATIONS, **_PREPARATIONS)), _PREPARATION_TIP
        )
        form.add("Every gel", self.tools, "Leave the same parts out of all the gels.")
        form.add(
            "This gel", self.painting, "Correct the cleaning of the gel under the slider, once the gels are aligned."
        )
        self.overridden = note("")
        self.background = advanced.add(
            "Background",
            self.bind("background", menu(BACKGROUNDS)),
            "How the stain between the spots is estimated. The default suits most gels.",
        )
        self.normalisation = advanced.add(
            "Normalisation",
            self.bind("normalisation", menu(NORMALISATIONS, total="Total intensity")),
            "How unequal loading and staining are corrected. Stable spots holds even if many proteins move one way.",
        )
        window = self.bind_option(
            "gel_options", preprocess, "window", whole_or("Automatic", most=5000, step=10), unset=0
        )
        advanced.add("Background reach", window, "In pixels. It must be well beyond the widest spot.")
        offset = automatic(FloatSpinBox(max=10, step=0.01))
        advanced.add(
            "Offset",
            self.bind_option("gel_options", preprocess, "offset", offset, unset=0),
            "Added before the logarithm, as a share of the mean intensity. More of it quietens faint areas.",
        )
        return form, fold("Advanced", column(self.overridden, advanced))

    def _spectrum_controls(self) -> Form:
        form, bind = Form(), functools.partial(self.bind_option, "spectrum_options", spectra.preprocess_spectra)
        form.add("Baseline", bind("baseline", menu(spectra.BASELINES, snip="SNIP")), "How the baseline is found.")
        form.add("Normalisation", bind("normalisation", menu(spectra.NORMALISATIONS)), "Total: equal ion current.")
        form.add("Scale", bind("scale", menu(spectra.SCALES)), "Fold changes need log2.")
        tip = "Keep only this part of each spectrum, such as to leave out the matrix noise at low mass."
        self.mz_range = [equip(typed_line(end, self._on_range), tip) for end in ("lowest", "highest")]
        form.add("m/z range", row(*self.mz_range), tip)
        return form

    def _on_range(self, _text: str) -> None:
        options = {key: value for key, value in self.driver.settings.spectrum_options.items() if key != "mz_range"}
        texts = [line.value.strip() for line in self.mz_range]
        if any(texts):
            try:
                options["mz_range"] = _range_of(texts, spectra.axis_of(ready(self.analysis.loaded))[1])
            except InputError as error:
                self.driver.bar.say(str(error), "error")
                return
        self.driver.change(spectrum_options=options)

    def refresh(self) -> None:
        analysis = self.analysis
        for widget in (self.view, self.painting.legend, *self._gel_forms):
            widget.setVisible(self.kind == "gel")
        self._spectrum_form.setVisible(self.kind == "spectrum")
        self._nothing.setVisible(self.kind == "image")
        self.tools.refresh()
        if self.kind == "gel":
            self.painting.refresh()
        # Cleaning that went all the way speaks through the marks. Where it stopped short, its notes say why.
        stopped_short = analysis.flaws is not None and analysis.evening is None
        tell(self.notes, notes_added(analysis.aligned, analysis.study) if stopped_short else "")
        is_published = analysis.settings.preparation == PUBLISHED
        self.background.enabled = self.normalisation.enabled = not is_published
        tell(self.overridden, _OVERRIDDEN if is_published else "")
        self.view.buttons[_PREPARED].setEnabled(analysis.prepared is not None)
        ends = analysis.settings.spectrum_options.get("mz_range") or ("", "")
        for line, end in zip(self.mz_range, ends, strict=False):
            fill(line, str(end).removesuffix(".0"))
        self.colour_by.enabled = analysis.prepared is not None
        if analysis.prepared is not None:
            columns = [(f"Colour by {name}", str(name)) for name in analysis.prepared.samples if name != "file"]
            offer(self.colour_by, [("Colour as compared", ""), *columns], self.colour_by.value)
        plotted = (analysis.prepared, self.colour_by.value)
        if analysis.prepared is None:
            self.view.set(_MARKED if self.view.value == _PREPARED else self.view.value)
            self.principal_components.clear("The gels' principal components appear here once they are prepared.")
        elif plotted != self._plotted:
            self.principal_components.draw(figure_of("study_figures", "pca", analysis, self.colour_by.value or None))
        self._plotted = plotted

    def present(self) -> None:
        prepared = self.analysis.prepared
        has_marks = self.kind == "gel" and self.painting.has_marks
        if not has_marks:
            canvas.remove(self.viewer, ["flaws"])
        if self.view.value == _PREPARED and prepared is not None:
            self._draw_prepared()
            self.display.scene(["prepared"])
        elif self.view.value == _MARKED and has_marks:
            canvas.remove(self.viewer, ["prepared"])
            self.display.draw(["gels"])
            self.painting.draw()
            self.display.scene(["gels", "flaws"], "flaws")
        else:
            canvas.remove(self.viewer, ["prepared"])
            self.display.scene(["gels"])
        self.tools.present()
        self.painting.arm()

    def _on_view(self, _view: str) -> None:
        self.painting.leave()
        self.present()

    def _on_paint_tool(self) -> None:
        self.tools.leave()
        self.view.set(_MARKED)
        self.painting.refresh()
        self.present()

    def _draw_prepared(self) -> None:
        """Show the gel under the slider. The prepared stack lacks any that are left out, so it cannot share it."""
        analysis, self._shown_gel = self.analysis, current_gel(self.viewer)
        prepared, fitted = ready(analysis.prepared), plan.kept_images(analysis)[plan.fitted_rows(analysis)].tolist()
        is_fitted = self._shown_gel in fitted
        image = prepared.images[fitted.index(self._shown_gel)] if is_fitted else np.full(prepared.shape, np.nan)
        canvas.place(
            self.viewer,
            specs.image_spec(
                "prepared", "Prepared gel (log2)", image, prepared, scale_of=prepared.images, linear=False
            ),
        )

    def _on_slider(self, _event: object) -> None:
        is_shown = self.analysis.prepared is not None and canvas.find(self.viewer, "prepared") is not None
        if is_shown and current_gel(self.viewer) != self._shown_gel:
            self._draw_prepared()

    def leave(self) -> None:
        self.tools.leave()
        self.painting.leave()


def _range_of(texts: list[str], axis: np.ndarray) -> tuple[float, float]:
    """Read the two ends of a range. An empty one is that end of the axis."""
    ends = [float(np.floor(axis.min())), float(np.ceil(axis.max()))]
    with suppress(ValueError):
        low, high = (float(text.replace(",", ".")) if text else end for text, end in zip(texts, ends, strict=True))
        if np.isfinite([low, high]).all() and np.count_nonzero((axis >= low) & (axis <= high)) > 1:
            return low, high
    raise InputError(f"Give the m/z range as two rising numbers. The spectra run from {ends[0]:g} to {ends[1]:g}.")
