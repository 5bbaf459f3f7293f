"""Say what the canvas shows: the gel's name and group on the slider, and a key to the colours in the corner."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any

import pandas as pd

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.plan import edited_samples
from napari_isofmm.analysis.review.places import pick_gel
from napari_isofmm.analysis.state import ready
from napari_isofmm.fmm.design.columns import label_of
from napari_isofmm.fmm.design.suggestion.reading import likely_group, likely_subject
from napari_isofmm.plugin.layers.backlog import backlog_of
from napari_isofmm.plugin.layers.canvas import find, role_of
from napari_isofmm.plugin.layers.napari_internals import widen_slider_label
from napari_isofmm.plugin.layers.specs import shown_study
from napari_isofmm.plugin.state.session import Session
from napari_isofmm.report.figures.names import elide_shared, short_names

_NEW_LETTERS = 8  # in one turn: napari takes 15 ms to prepare each letter that it has not painted before


def slider_axis(viewer: Any) -> int | None:
    """Return the viewer's axis that counts the images, if it has a slider."""
    layer = find(viewer, "gels")
    return None if layer is None or layer.ndim < 3 else viewer.dims.ndim - layer.ndim


def current_gel(viewer: Any) -> int:
    """Return the position of the image under the slider."""
    axis = slider_axis(viewer)
    if axis is None:
        return 0
    last = len(find(viewer, "gels").data) - 1
    return min(max(round(viewer.dims.point[axis]), 0), last)


def go_to_gel(viewer: Any, index: int) -> None:
    """Move the slider to an image."""
    if (axis := slider_axis(viewer)) is not None:
        viewer.dims.set_point(axis, index)


def go_to_named_gel(session: Session, names: Collection[str], *, after: int | None = None) -> None:
    """Move the slider to the next of these gels, counting from the one on show or from `after`."""
    loaded = None if session.analysis is None else session.analysis.loaded
    gels = [] if loaded is None else [gel for gel, name in enumerate(loaded.names) if name in names]
    shown = current_gel(session.viewer) if after is None else after
    if gels:
        go_to_gel(session.viewer, next((gel for gel in gels if gel > shown), gels[0]))


class Captions:
    """Keeps the slider's label and the corner text true to the session."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._written = self._longest = ""
        self._letters: set[str] = set()
        self._sheet_of: tuple[object, ...] = ()
        self._descriptions: list[list[str]] = []
        self._slider_labels: list[str] = []
        viewer = session.viewer
        viewer.dims.events.point.connect(self.update)
        viewer.layers.events.removed.connect(self.update)
        viewer.layers.events.connect(self._on_layer_event)
        viewer.canvas.grid.events.enabled.connect(self.update)
        session.changed.connect(self.update)

    def update(self, _event: object = None) -> None:
        """Write both captions again."""
        viewer, analysis = self._session.viewer, self._session.shown
        if analysis is None:
            return
        gel = self._describe(analysis, current_gel(viewer))
        if (axis := slider_axis(viewer)) is not None and gel:
            self._label_slider(axis, current_gel(viewer))
        visible = {role_of(layer): layer for layer in viewer.layers if layer.visible}
        self._write_corner("" if viewer.canvas.grid.enabled else _corner_text(analysis, visible, " · ".join(gel)))

    def _label_slider(self, axis: int, gel: int) -> None:
        """Give the name and the group, in a label that is wide enough for those of every image."""
        viewer = self._session.viewer
        longest = max(self._slider_labels, key=len)
        if longest != self._longest:
            self._longest = longest
            viewer.dims.set_axis_label(axis, longest)
            widen_slider_label(viewer)
        viewer.dims.set_axis_label(axis, self._slider_labels[gel])

    def _write_corner(self, text: str) -> None:
        """Write the text as far as a few new letters allow, and leave the rest to a later turn."""
        viewer = self._session.viewer
        unseen = [letter for letter in dict.fromkeys(text) if letter not in self._letters]
        is_cut_short = len(unseen) > _NEW_LETTERS
        if is_cut_short:
            text = text.partition(unseen[_NEW_LETTERS])[0]
        self._letters |= set(text)
        if text != self._written:
            self._written = text
            viewer.canvas.overlays.text.update(
                {"text": text, "visible": bool(text), "position": "top_left", "font_size": 8}
            )
        if is_cut_short:
            backlog_of(viewer).add("caption", self.update)

    def _on_layer_event(self, event: Any) -> None:
        if event.type == "visible":
            self.update()

    def _describe(self, analysis: Analysis, index: int) -> list[str]:
        """Return an image's name, group and subject."""
        study = shown_study(analysis)
        if study is None:
            return []
        sheet_of = (tuple(study.names), id(study), analysis.settings.samples, analysis.settings.leave_out)
        if sheet_of != self._sheet_of:
            self._sheet_of = sheet_of
            samples = (study.samples if analysis.loaded is None else edited_samples(analysis)).rename(columns=str)
            columns = [name for name in (likely_group(samples), likely_subject(samples)) if name]
            self._descriptions = []
            for name, short, cells in zip(
                study.names, short_names(study.names), samples[columns].to_numpy(object), strict=False
            ):
                remarks = ["left out"] if name in analysis.settings.leave_out else []
                self._descriptions.append([short, *(label_of(cell) for cell in cells if pd.notna(cell)), *remarks])
            self._slider_labels = _slider_labels(self._descriptions)
        return self._descriptions[index] if index < len(self._descriptions) else []


def _slider_labels(descriptions: list[list[str]]) -> list[str]:
    """napari cuts a long label at its end, so leave out what the names share, and a group that a name states."""
    labels = elide_shared([name for name, *_ in descriptions])
    for index, (_, *details) in enumerate(descriptions):
        if details and details[0] not in re.split(r"[\W_]", labels[index]):
            labels[index] += f" · {details[0]}"
    return labels


def _corner_text(analysis: Analysis, visible: dict[str | None, Any], gel: str) -> str:
    lines = []
    if "overlay" in visible:
        lines.append(f"Orange: {gel}    Blue: reference    Black: both")
    elif {"prepared", "scans"} & set(visible) or ("gels" in visible and visible["gels"].ndim > 2):
        lines.append(gel)
    if "cuts" in visible and analysis.findings is not None:
        name = short_names(ready(analysis.aligned).names)[pick_gel(analysis)]
        lines.append(f"{name}, not aligned    Orange: a neighbour is in the cutter")
    if "unsure" in visible:
        lines.append("Purple: the alignment is unsure")
    if "probability" in visible and analysis.regions is not None:
        regions = analysis.regions
        size = f"{regions.fold_change:g}-fold" if regions.fold_change else f"{regions.delta:.3g}"
        of_pixels = analysis.protein_tests is None
        lines.append(f"Probability of a change above {size}" if of_pixels else "Probability that a protein changed")
    elif {"contrast", "regions"} & set(visible) and analysis.contrast is not None:
        comparison = analysis.contrast.comparison
        sides = (comparison.higher, comparison.lower)
        red, blue = (f"higher in {side}" if comparison.factor else side for side in sides)
        lines.append(f"Red: {red}    Blue: {blue}")
    if "mean" in visible:  # or it would pass for the gel that the slider names
        lines[:1] = ["    ".join([visible["mean"].name, *lines[:1]])]
    if any(not visible[role].shown.all() for role in ("numbers", "names", "cut numbers") if role in visible):
        lines.append("Zoom in for more labels")
    return "\n".join(lines)
