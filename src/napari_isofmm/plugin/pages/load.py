"""The Load step: choose the scans, and say which group and subject each belongs to."""

from __future__ import annotations

import functools
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox
from qtpy.QtWidgets import QFileDialog, QInputDialog

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.pipeline import revise
from napari_isofmm.analysis.settings import Settings
from napari_isofmm.analysis.state import ready
from napari_isofmm.analysis.storage.saved import SUFFIX
from napari_isofmm.errors import ArrayChoiceError, InputError
from napari_isofmm.fmm.design.columns import label_of
from napari_isofmm.fmm.design.suggestion.reading import likely_group, likely_subject
from napari_isofmm.gels.intensity.dige import is_dige
from napari_isofmm.io.images.polarity import POLARITIES
from napari_isofmm.io.sheets.sample_sheet import SHEET_SUFFIXES
from napari_isofmm.plugin.dock.controls import (
    Form,
    button,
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
    unfold,
)
from napari_isofmm.plugin.dock.driver import Driver
from napari_isofmm.plugin.dock.listening import listen
from napari_isofmm.plugin.dock.saving import SAVED_ANALYSES
from napari_isofmm.plugin.editors.loading import scan_tools
from napari_isofmm.plugin.editors.loading.lost_edits import LostEditsCard
from napari_isofmm.plugin.editors.loading.sheet import SheetEditor
from napari_isofmm.plugin.layers.canvas import role_of
from napari_isofmm.plugin.layers.captions import go_to_gel
from napari_isofmm.plugin.pages.model import has_covariates
from napari_isofmm.plugin.pages.page import Page, count
from napari_isofmm.plugin.state import open_layers, preferences, sources
from napari_isofmm.progress import Progress

_MOST_GROUPS_LISTED = 6
_POLARITIES = {"auto": "Judge from the pixels", "dark-spots": "Dark on light", "bright-spots": "Bright on dark"}
_DENSITIES: dict[bool | str, str] = {
    "auto": "Judge from the colours",
    True: "Convert (Coomassie, silver)",
    False: "Do not convert",
}
_DENSITY_TIP = (
    "A scan of light through Coomassie or silver must be converted, or fold changes come out too small. "
    "Fluorescence and calibrated densities must not be. Grey scans cannot be judged, so choose for them."
)
_KINDS = {"": "Judge from the files", "gel": "2-D gels", "spectrum": "Spectra", "image": "Values to use as they are"}
_SHOWN_DARK = "Here, spots are always drawn dark: if they are not, see Advanced."
_WELCOME = (
    "Find the proteins that differ between groups of 2-D gels.\n\n"
    "1.  Choose your scans above, or drop a sample sheet or a folder on this panel.\n\n"
    "2.  Check each gel's group and subject.\n\n"
    "3.  Press Run all, and click through the findings."
)


class LoadPage(Page):
    title = "Load"
    purpose = "Choose the scans, and say which group and subject each belongs to."
    steps = ("load",)
    own_layers = scan_tools.ROLES

    def __init__(self, driver: Driver) -> None:
        super().__init__(driver)
        self._unread: Path | None = None  # being opened, or waiting for the name of its array
        self.sheet_button = button(
            "Sheet…", "A CSV or Excel table with a 'file' column and a row per scan.", self._ask_sheet
        )
        self.folder_button = button("Folder…", "A folder of scans. You then type their groups here.", self._ask_folder)
        self.layers_button = button("Open layers", "Use the images that are already open in napari.", self.use_layers)
        self.saved_button = button("Saved…", f"Reopen an analysis that was saved as {SUFFIX}.", self._ask_saved)
        self.demo_button = button(
            "Try it on simulated gels", "Load a small study with known differences.", self.use_demo
        )
        self.welcome = column(note(_WELCOME, "card"), self.demo_button)
        self.summary, self.notes, self.habits = note("", "card"), note(""), note("")
        self.reset = button("Use defaults", "Forget these settings, and go back to the recommended ones.", self._reset)
        self._habits_row = row(self.habits, self.reset, wide_first=True)
        self.lost_edits = LostEditsCard(driver)
        self._make_sheet()
        self._form = form = Form()
        self.polarity = form.add("Spots are", drop_down(), "Change this only if the gels appear with light spots here.")
        self.density = form.add("Optical density", drop_down(), _DENSITY_TIP)
        self.data_kind = form.add("Data are", drop_down(), "Values to use as they are get no alignment or preparation.")
        self.polarity.changed.connect(lambda value: driver.change(polarity=value))
        self.density.changed.connect(lambda value: driver.change(density=value))
        self.data_kind.changed.connect(lambda value: driver.change(kind=value or None))
        self._add_file_options(form)
        form.add("", self.bind("log2", CheckBox(text="The values are log2 already")), "Skip alignment and preparation.")
        self.add(row(self.sheet_button, self.folder_button, self.layers_button, self.saved_button))
        self.add(self.lost_edits, self.welcome, self.summary)
        self.add(self.sheet, stretch=1)
        self._advanced = fold("Advanced", column(self.new_column, form))
        self.add(row(self.names_button, self.tools), self.notes, self._habits_row, self._advanced)
        self.add_slack()
        self.lost_edits.look()
        driver.bar.stopped.connect(self._on_stopped)
        listen(self, self.session.adopted, self._on_read)

    def _make_sheet(self) -> None:
        self.sheet = SheetEditor()
        self.sheet.edited.connect(self._on_edit)
        self.sheet.ticked.connect(lambda: self.driver.change(leave_out=self.sheet.left_out()))
        self.sheet.currentCellChanged.connect(lambda index, *_: go_to_gel(self.viewer, max(index, 0)))
        self.names_button = button(
            "Groups from names…", "Fill in the groups and subjects from parts of the file names.", self._offer_names
        )
        self.tools = scan_tools.ScanTools(self.driver, self.sheet)
        self.new_column = button("Add a column…", "For a second factor, a batch or a covariate.", self._ask_column)

    def _offer_names(self) -> None:
        self.sheet.names_menu.popup(self.names_button.mapToGlobal(self.names_button.rect().bottomLeft()))

    def _add_file_options(self, form: Form) -> None:
        tip = "A volume or picture of the images' size that is not zero where pixels are to be analysed."
        self.mask_file = equip(typed_line("none", lambda text: self.driver.change(mask=text or None)), tip)
        self.mask_button = button("Choose…", tip, self._ask_mask)
        self._mask_row = form.add("Mask", row(self.mask_file, self.mask_button, wide_first=True), tip)
        tip = "The name of the array to analyse, in an .npz file that holds several."
        self.array = form.add("Array", typed_line("the only one", self._on_array), tip)
        tip = "How many retention times and m/z values each LC-MS run is binned into, such as 256 2048."
        self.bins = form.add("LC-MS bins", typed_line("automatic", self._on_bins), tip)

    def _refresh_file_options(self) -> None:
        loaded, settings = self.analysis.loaded, self.driver.settings
        has_files = loaded is None or self.analysis.source is not None
        self._form.reveal(self._mask_row, has_files)
        self._form.reveal(self.array, self._unread is not None or (has_files and not (loaded and loaded.scans)))
        self._form.reveal(self.bins, has_files and (loaded is None or "retention time" in loaded.coordinates))
        self._form.reveal(self.density, loaded is None or len(loaded.shape) == 2)
        fill(self.mask_file, settings.mask or "")
        fill(self.bins, " ".join(map(str, settings.bins or ())))
        if self._unread is None:
            fill(self.array, settings.array or "")

    def refresh(self) -> None:
        analysis, settings = self.analysis, self.driver.settings
        loaded = analysis.loaded
        self.welcome.setVisible(loaded is None)
        self.sheet.setVisible(loaded is not None)
        self.new_column.setEnabled(loaded is not None)
        tell(self.summary, "" if loaded is None else _describe(analysis))
        notes = [] if loaded is None else list(loaded.notes)
        if loaded is not None and loaded.scans and loaded.kind == "gel":
            notes.append(_SHOWN_DARK)
        tell(self.notes, " ".join(notes))
        if loaded is not None:
            can_read_again = bool(loaded.scans) and self.session.origin is not None
            samples = plan.edited_samples(analysis)
            self.sheet.fill(loaded.names, samples, settings.leave_out, can_read_again=can_read_again)
        self.names_button.setVisible(loaded is not None and not self.sheet.names_menu.isEmpty())
        self.tools.refresh()
        offer(self.polarity, [(_POLARITIES[name], name) for name in POLARITIES], settings.polarity)
        offer(self.data_kind, [(label, name) for name, label in _KINDS.items()], settings.kind or "")
        offer(self.density, [(label, value) for value, label in _DENSITIES.items()], settings.density)
        can_be_read = loaded is None or self.session.origin is not None
        self.polarity.enabled = self.density.enabled = self.data_kind.enabled = can_be_read
        self._refresh_file_options()
        habits = preferences.habits_of(settings)
        named = [
            preferences.HABITS[name] + ("" if isinstance(value, dict) else f" {value}")
            for name, value in habits.items()
        ]
        self.habits.setText(f"Your own settings: {', '.join(named)}.")
        self._habits_row.setVisible(bool(habits))

    def present(self) -> None:
        self.tools.present()

    def leave(self) -> None:
        self.tools.leave()

    def open(self, path: str | Path, **changes: Any) -> None:
        """Load a sheet or a folder, or reopen a saved analysis."""
        path, settings = Path(path).absolute(), self.driver.fresh_settings().update(**changes)
        if self.driver.open(functools.partial(_read_with_last_model, path, settings, preferences.recall("study", {}))):
            self._unread = path
            preferences.remember(folder=str(path if path.is_dir() else path.parent))

    def use_demo(self) -> None:
        """Load the simulated study."""
        self.driver.open(functools.partial(sources.read_simulated, self.driver.fresh_settings()))

    def use_layers(self) -> None:
        """Load the image layers that are open."""
        layers = self.viewer.layers
        chosen = open_layers.chosen_layers([layer for layer in layers if role_of(layer) is None], layers.selection)
        try:
            images = open_layers.open_images(chosen)
        except InputError as error:
            self.driver.bar.say(str(error), "error")
            return

        def hide_them() -> None:
            for layer in chosen:
                layer.visible = False
            if (folder := self.driver.settings.folder) is not None:
                preferences.remember(folder=folder)

        self.driver.open(functools.partial(images.read, self.driver.fresh_settings()), hide_them)

    def _on_read(self) -> None:
        self._unread = None
        self._refresh_file_options()

    def _on_stopped(self, error: object) -> None:
        """A file with several arrays cannot be loaded until one is named, so lead the user to that line."""
        if self._unread is None or not isinstance(error, ArrayChoiceError):
            self._on_read()
            return
        self._refresh_file_options()
        unfold(self._advanced)
        self.array.native.setFocus()

    def _on_array(self, text: str) -> None:
        if self._unread is None:
            self.driver.change(array=text or None)
        elif text and not self.driver.bar.busy:
            self.open(self._unread, array=text)

    def _on_bins(self, text: str) -> None:
        if numbers := re.fullmatch(r"(\d{1,9})[\s,x×]+(\d{1,9})", text):
            self.driver.change(bins=tuple(map(int, numbers.groups())))
        elif text:
            self.driver.bar.say(f"Give the bins as two whole numbers, such as 256 2048, not '{text}'.", "error")
        else:
            self.driver.change(bins=None)

    def _on_edit(self) -> None:
        try:
            samples = self.sheet.samples()
        except InputError as error:
            self.driver.bar.say(str(error), "error")
            self.refresh()
            return
        origin = self.session.origin
        unedited = ready(self.analysis.loaded).samples if origin is None else origin.sheet
        unchanged = Settings(samples=samples) == Settings(samples=unedited)  # type: ignore[arg-type]
        self.driver.change(samples={} if unchanged else samples)

    def _reset(self) -> None:
        self.driver.change(**preferences.without_habits(self.driver.settings))

    def _ask_sheet(self) -> None:
        self._ask_file("Choose a sample sheet", f"Sample sheets ({' '.join(f'*{each}' for each in SHEET_SUFFIXES)})")

    def _ask_saved(self) -> None:
        self._ask_file("Reopen an analysis", SAVED_ANALYSES)

    def _ask_file(self, title: str, kinds: str) -> None:
        if path := QFileDialog.getOpenFileName(
            self, title, preferences.recall("folder", ""), f"{kinds};;All files (*)"
        )[0]:
            self.open(path)

    def _ask_mask(self) -> None:
        if path := QFileDialog.getOpenFileName(self, "Choose a mask", preferences.recall("folder", ""))[0]:
            self.driver.change(mask=path)

    def _ask_folder(self) -> None:
        if path := QFileDialog.getExistingDirectory(
            self, "Choose the folder of scans", preferences.recall("folder", "")
        ):
            self.open(path)

    def _ask_column(self) -> None:
        name, accepted = QInputDialog.getText(self, "Add a column", "Its name, such as sex, batch or dose:")
        try:
            self.sheet.add_column(name.strip() if accepted else "")
        except InputError as error:
            self.driver.bar.say(str(error), "error")


def _read_with_last_model(path: Path, settings: Settings, last: dict[str, str], progress: Progress) -> sources.Opened:
    """Load a study. If it is the one that was analysed last, bring back its model and contrast where they still fit."""
    opened = sources.read_source(path, settings, progress)
    analysis = opened.analysis
    if analysis.done == ("load",) and last.get("source") == analysis.source:
        with suppress(InputError):
            same = revise(analysis, analysis.settings.update(model=last.get("model"), contrast=last.get("contrast")))
            plan.check_contrast(same)
            return replace(opened, analysis=same)
    return opened


def _describe(analysis: Analysis) -> str:
    loaded, samples = ready(analysis.loaded), plan.edited_samples(analysis).rename(columns=str)
    size = " × ".join(map(str, loaded.shape)) + (" points" if len(loaded.shape) == 1 else " pixels")
    first = f"{count(len(loaded), loaded.kind)} of {size}"
    if loaded.kind == "gel" and is_dige(samples):
        first = f"DIGE: {count(len(loaded), 'scan')} of {size}"
    kept = samples[[name not in analysis.settings.leave_out for name in loaded.names]]
    if len(kept) < len(loaded):
        first += f", {len(loaded) - len(kept)} left out"
    group, subject = likely_group(kept), likely_subject(kept)
    if group is None and has_covariates(kept):
        return f"{first}.\nThe sheet has no groups. Say what to test in the Model step."
    if group is None:
        return f"{first}.\nType each one's group below. Repeats of one animal or patient share a subject."
    if kept[group].nunique() > _MOST_GROUPS_LISTED:
        return f"{first}."
    groups = []
    for level, rows in kept.groupby(group, sort=False):
        subjects = f" from {count(rows[subject].nunique(), 'subject')}" if subject else ""
        groups.append(f"{label_of(level)}: {len(rows)}{subjects}")
    return "\n".join([f"{first}.", *groups])
