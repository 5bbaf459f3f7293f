"""The Align step: warp every gel onto one, and check the result by eye."""

from __future__ import annotations

import pandas as pd
from magicgui.widgets import CheckBox
from qtpy.QtWidgets import QMessageBox

from napari_isofmm.analysis.state import ready
from napari_isofmm.plugin.dock.controls import (
    Form,
    Switch,
    button,
    column,
    drop_down,
    fold,
    note,
    offer,
    restyle,
    row,
    tell,
)
from napari_isofmm.plugin.dock.driver import Driver, erasing_drawings
from napari_isofmm.plugin.dock.listening import listen
from napari_isofmm.plugin.editors.drawing import landmarks
from napari_isofmm.plugin.layers import canvas, specs
from napari_isofmm.plugin.layers.captions import current_gel, go_to_gel
from napari_isofmm.plugin.pages.page import Page, count, notes_added
from napari_isofmm.plugin.views.tables import FrameTable
from napari_isofmm.report.figures.names import elide_shared, short_names
from napari_isofmm.report.unsure import has_uncertainty, where_unsure
from napari_isofmm.study import Study

_LONGEST_ON_A_BUTTON = 30  # characters
_MOST_NAMED = 4
_VIEWS_FOR_LANDMARKS = ("Before", "After")
_HEADINGS = {
    "gel": ("Gel", "Click a gel to see it on the reference."),
    "agreement": ("Agreement", "How well this gel's spots match the other gels: 1 is perfect."),
    "remark": ("Remark", "Click a gel to read all of it below."),
}


class AlignPage(Page):
    title = "Align"
    purpose = "Warp the gels so that each protein lies at the same place on all of them."
    steps = ("align",)
    action = "Align"
    own_layers = ("overlay", "warp", "unsure", *landmarks.ROLES)

    def __init__(self, driver: Driver) -> None:
        super().__init__(driver)
        self.landmarks = landmarks.Landmarks(self, driver)
        self._shown_gel = -1
        self._after = False
        self._held: Study | None = None  # the first landmark makes the aligned gels stale, but more may follow on them
        form = Form()
        self.enabled = form.add(
            "", self.bind("align", CheckBox(text="Align the gels")), "Untick only if another program has aligned them."
        )
        self.reference = form.add(
            "Reference", drop_down(), "The gel that stays still. Automatic takes the one most like the others."
        )
        self.reference.changed.connect(self._choose_reference)
        self.view = Switch({
            "Before": "The gel as scanned, in orange, on the reference in blue.",
            "After": "The aligned gel on the reference. Spots that match turn black.",
            "Warp": "The gel as scanned, with arrows that show how it is moved.",
            "Unsure": "The aligned gel, purple where it may still be out of place. Areas without spots often are.",
        })  # fmt: skip
        self.view.changed.connect(self._redraw)
        self.summary, self.remark, self.unsure = note("", "card"), note(""), note("", "plain")
        self.notes = note("")
        self.table = FrameTable("Click a gel to see it on the reference. Click a heading to sort.")
        self.table.row_chosen.connect(lambda index: go_to_gel(self.viewer, index))
        self.leave_out = button(
            "Leave out this gel", "Drop the gel on show from the analysis, or take it back.", self._toggle
        )
        self.place = button(
            "Place landmarks", "Click pairs of matching spots on the canvas.", self._place, checkable=True
        )
        self.clear = button("Clear all", "Remove the landmarks of every gel.", self._clear_landmarks)
        how = (
            "Click a blue spot, then the same protein in orange. Place three or more pairs, far apart, and align again."
        )
        advanced = fold("Landmarks, for a gel that aligns badly", column(note(how), row(self.place, self.clear)))
        self._for_gels = (form, self.view, self.table, self.leave_out, advanced)
        self.add(form, self.summary, self.notes, self.view, self.unsure)
        self.add(self.table, stretch=1)
        self.add(self.remark, self.leave_out, advanced)
        self.add_slack()
        listen(self, self.viewer.dims.events.point, self._on_slider)

    @property
    def _aligned(self) -> Study | None:
        return self._held if self.analysis.aligned is None else self.analysis.aligned

    def refresh(self) -> None:
        analysis, settings = self.analysis, self.driver.settings
        names = [] if analysis.loaded is None else analysis.loaded.names
        for widget in self._for_gels:
            widget.setVisible(self.kind == "gel")
        chosen = names[ready(analysis.loaded).index_of(settings.reference)] if settings.reference and names else ""
        is_aligned = self._aligned is not None and self._aligned.alignment is not None
        found = f" ({self._short(self._reference_name())})" if is_aligned and not chosen else ""
        offer(self.reference, [(f"Automatic{found}", ""), *zip(elide_shared(names), names, strict=True)], chosen)
        self.reference.enabled = settings.align
        self.place.setEnabled(settings.align)
        self.clear.setEnabled(bool(settings.landmarks))
        for name in ("After", "Warp"):
            self.view.buttons[name].setEnabled(is_aligned)
        self.view.buttons["Unsure"].setEnabled(has_uncertainty(analysis.aligned))
        if self.view.value == "Unsure" and not has_uncertainty(analysis.aligned):
            self.view.set("After" if is_aligned else "Before")
        if is_aligned != self._after:
            self._after = is_aligned
            self.view.set("After" if is_aligned else "Before")
        self._fill_table(names)
        self._summarise()
        tell(self.notes, notes_added(analysis.loaded, analysis.aligned))
        self._follow_slider()

    def present(self) -> None:
        loaded, aligned = self.analysis.loaded, self._aligned
        if loaded is None or self.kind != "gel":
            super().present()
            return
        reference = self._reference_name()
        moving = aligned if self.view.value in ("After", "Unsure") and aligned is not None else loaded
        canvas.place(self.viewer, specs.overlay_spec(moving, moving.images[moving.index_of(reference)]))
        roles = ["overlay"]
        if self.view.value == "Warp" and aligned is not None:
            canvas.place(self.viewer, specs.warp_spec(aligned, current_gel(self.viewer)))
            roles.append("warp")
        if self.view.value == "Unsure" and aligned is not None:
            canvas.place(self.viewer, specs.unsure_spec(aligned).hidden())
            roles.append("unsure")
        else:
            canvas.remove(self.viewer, ["unsure"])
        if self.place.isChecked():
            roles += landmarks.ROLES
            self.landmarks.show(reference, None if moving is loaded else moving.alignment)
        else:
            canvas.remove(self.viewer, landmarks.ROLES)
        self.display.draw(["gels"])
        self.display.scene(roles, roles[-1] if self.place.isChecked() else "overlay")
        if self.place.isChecked():
            self.landmarks.watcher.arm("add")
        if loaded.names[current_gel(self.viewer)] == reference:
            go_to_gel(self.viewer, (current_gel(self.viewer) + 1) % len(loaded))  # on itself, it shows nothing

    def leave(self) -> None:
        self.landmarks.watcher.flush()
        self.place.setChecked(False)
        self._held = None

    def _short(self, name: str) -> str:
        names = ready(self.analysis.loaded).names
        return short_names(names)[names.index(name)]

    def _reference_name(self) -> str:
        loaded, aligned, chosen = ready(self.analysis.loaded), self._aligned, self.driver.settings.reference
        if aligned is not None and aligned.alignment is not None and aligned.alignment.reference in loaded.names:
            return aligned.alignment.reference
        return loaded.names[loaded.index_of(chosen) if chosen else 0]

    def _fill_table(self, names: list[str]) -> None:
        quality, left_out = self.analysis.quality, self.driver.settings.leave_out
        warnings = [""] * len(names) if quality is None else quality["warning"].tolist()
        remarks = [
            f"Left out. {text}" if name in left_out else text for name, text in zip(names, warnings, strict=True)
        ]
        table = pd.DataFrame({
            "gel": names,
            "agreement": float("nan") if quality is None else quality["agreement"].round(2).to_numpy(),
            "remark": remarks,
        })  # fmt: skip
        poor = [] if quality is None else quality.index[quality["outlier"]].tolist()
        self.table.set_frame(
            table, _HEADINGS, lambda gel, name: specs.MARK if name == "agreement" and gel in poor else None
        )

    def caution(self) -> str:
        quality, left_out = self.analysis.quality, self.driver.settings.leave_out
        poor = [] if quality is None else [name for name in quality["file"][quality["outlier"]] if name not in left_out]
        named = ", ".join(poor[:_MOST_NAMED])
        if len(poor) > _MOST_NAMED:
            named += f" and {len(poor) - _MOST_NAMED} more"
        advice = "Look at it in Align, then add landmarks or leave it out."
        return f"Poor agreement with the other gels: {named}. {advice}" if poor else ""

    def _summarise(self) -> None:
        quality, settings = self.analysis.quality, self.driver.settings
        if self.kind != "gel":
            text = "Only gels are aligned. These data are taken as they are."
        elif quality is None:
            pairs = sum(map(len, settings.landmarks.values()))
            text = f"{count(pairs, 'landmark pair')} placed." if pairs else ""
        else:
            worst = quality["agreement"][~quality["file"].isin(settings.leave_out)].min()
            text = f"No gel stands out. The lowest agreement is {worst:.2f}." if pd.notna(worst) else ""
        tell(self.summary, self.caution() or text)
        restyle(self.summary, "warning" if self.caution() else "card")

    def _choose_reference(self, name: str) -> None:
        settings = self.driver.settings
        moves = self.analysis.loaded is not None and name != self._reference_name()
        drawn = erasing_drawings(settings) if moves else {}
        if drawn.keys() & {"painted", "restored"} and not self._may_clear_paint():
            self.refresh()
            return
        self._held = None
        self.driver.change(reference=name or None, **drawn)
        canvas.remove(self.viewer, landmarks.ROLES)
        self.present()
        if drawn:
            text = "What you drew on the old reference (crop, paint, points, markers) was cleared."
            self.driver.bar.say(text, "warning")

    def _may_clear_paint(self) -> bool:
        question = "What you painted and restored fits only the present reference. Clear it, and change the reference?"
        answers = QMessageBox.StandardButton
        return (
            QMessageBox.question(self, "Change the reference", question, answers.Yes | answers.No, answers.No)
            == answers.Yes
        )

    def _redraw(self, _view: object = None) -> None:
        if self.view.value not in _VIEWS_FOR_LANDMARKS:
            self.place.setChecked(False)
        self.present()

    def _place(self) -> None:
        if self.place.isChecked():
            self._held = self._aligned
            self.view.set(self.view.value if self.view.value in _VIEWS_FOR_LANDMARKS else "After")
        else:
            self.leave()
            self.refresh()
        self.present()

    def _clear_landmarks(self) -> None:
        canvas.remove(self.viewer, landmarks.ROLES)
        self.driver.change(landmarks={})
        self.present()

    def _toggle(self) -> None:
        name, left_out = ready(self.analysis.loaded).names[current_gel(self.viewer)], self.driver.settings.leave_out
        self.driver.change(
            leave_out=[each for each in left_out if each != name] if name in left_out else [*left_out, name]
        )

    def _on_slider(self, _event: object) -> None:
        if current_gel(self.viewer) != self._shown_gel and canvas.find(self.viewer, "overlay") is not None:
            self._follow_slider()
            aligned = self._aligned
            if self.view.value == "Warp" and aligned is not None and canvas.find(self.viewer, "warp") is not None:
                canvas.place(self.viewer, specs.warp_spec(aligned, self._shown_gel))

    def _follow_slider(self) -> None:
        loaded = self.analysis.loaded
        self._shown_gel = current_gel(self.viewer)
        self.leave_out.setEnabled(loaded is not None)
        if loaded is not None:
            name = loaded.names[self._shown_gel]
            verb = "Take back" if name in self.driver.settings.leave_out else "Leave out"
            self.leave_out.setText(f"{verb} {self._short(name)[:_LONGEST_ON_A_BUTTON].replace('&', '&&')}")
            self.table.choose(self._shown_gel)
        quality, aligned = self.analysis.quality, self.analysis.aligned
        if aligned is not None and has_uncertainty(aligned):
            tell(
                self.unsure, f"{short_names(aligned.names)[self._shown_gel]}: {where_unsure(aligned, self._shown_gel)}"
            )
        else:
            tell(self.unsure, "")
        tell(self.remark, "" if quality is None else quality["warning"].iloc[self._shown_gel])
