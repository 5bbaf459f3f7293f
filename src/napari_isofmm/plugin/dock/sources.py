"""The ways to start: a sheet, a folder, a saved analysis, layers that are already open, or the simulated study."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_isofmm.analysis.analysis import Analysis, begin, open_analysis
from napari_isofmm.analysis.pipeline import advance
from napari_isofmm.analysis.settings import Settings
from napari_isofmm.analysis.steps.order import STEPS
from napari_isofmm.analysis.storage.saved import SUFFIX
from napari_isofmm.errors import InputError
from napari_isofmm.io.images.scans import reading_for_kind
from napari_isofmm.io.loading import from_arrays
from napari_isofmm.plugin.layers.canvas import role_of
from napari_isofmm.progress import Progress
from napari_isofmm.simulate import simulate_study
from napari_isofmm.study import Study

_FEWEST_VOLUMES = 4  # two groups of two


def read_source(path: Any, settings: Settings, progress: Progress | None = None) -> Analysis:
    """Open a saved analysis, or load a sheet or folder."""
    if isinstance(path, str | Path) and Path(path).suffix.lower() == SUFFIX:
        return open_analysis(path, progress=progress)
    return advance(begin(path, settings), "load", progress=progress)


def read_study(study: Study, settings: Settings) -> Analysis:
    """Start from images that are in memory, to which the settings for reading files do not apply."""
    defaults = {name: getattr(Settings(), name) for name in STEPS["load"].settings}
    if study.scans:  # it was applied when they were read, and the Load step shows it
        del defaults["density"]
    return advance(begin(study, settings.update(**defaults)), "load")


def read_simulated(settings: Settings, progress: Progress | None = None) -> Analysis:
    """Start from the simulated study."""
    (progress or Progress()).report("Simulating gels")
    return read_study(simulate_study().study, settings)


@dataclass(frozen=True, eq=False)
class OpenImages:
    """The pixels, names and scale of the user's image layers, taken on the main thread to be read in another."""

    arrays: tuple[Any, ...]
    names: tuple[str, ...]
    axes: int
    spacing: tuple[float, ...] | None
    unit: str | None

    def read(self, settings: Settings, progress: Progress) -> Analysis:
        """Make a study of them. A single layer is a stack, and several layers are an image each."""
        images, names = list(self.arrays), list(self.names)
        if len(images) == 1:
            images = [images[0][index] for index in range(images[0].shape[0])]
            names = [f"{names[0]} {number}" for number in range(1, len(images) + 1)]
        if self.axes == 2:
            polarity, density = reading_for_kind(settings.kind, settings.polarity, settings.density)
            study = from_arrays(
                images,
                names,
                polarity=polarity,
                density=density,
                spacing=self.spacing,
                unit=self.unit,
                progress=progress,
            )
        else:
            volumes = [np.asarray(image) for image in images]
            study = Study(volumes, {"file": names}, spacing=self.spacing, unit=self.unit)  # type: ignore[arg-type]
        return read_study(replace(study, kind=settings.kind or study.kind), settings)


def own_image_layers(viewer: Any) -> list[Any]:
    """Return the user's image layers: those selected if they can make a study, and otherwise all."""
    from napari.layers import Image

    own = [layer for layer in viewer.layers if isinstance(layer, Image) and role_of(layer) is None]
    selected = [layer for layer in own if layer in viewer.layers.selection]
    # napari selects the layer that was added last, so one among many alike was probably not chosen on purpose.
    are_alike = len(own) >= _FEWEST_VOLUMES and len({layer.data.shape for layer in own}) == 1
    return selected if len(selected) > 1 or (selected and selected[0].ndim > 2 and not are_alike) else own


def open_images(layers: Sequence[Any]) -> OpenImages:
    """Check that layers can make a study, and take what is needed of them."""
    if not layers or (len(layers) == 1 and layers[0].ndim == 2):
        raise InputError("Open your gels in napari first (File > Open), as one stack or as a layer each.")
    first = layers[0]
    axes = first.ndim - (len(layers) == 1)
    if axes > 3:
        raise InputError(f"The layer '{first.name}' has {first.ndim} axes. Use 2-D gels or 3-D volumes.")
    for layer in layers:
        if layer.ndim != first.ndim or not np.allclose(layer.scale, first.scale) or layer.units != first.units:
            raise InputError(
                f"The layers '{first.name}' and '{layer.name}' differ in their axes, scale or units. "
                "Select only the layers that belong to the study."
            )
    spacing, units = tuple(map(float, first.scale[-axes:])), first.units[-axes:]
    unit = None if str(units[-1]) == "pixel" else f"{units[-1]:~}"
    if unit is not None:
        spacing = tuple(float((size * each).to(units[-1]).magnitude) for size, each in zip(spacing, units, strict=True))
    return OpenImages(
        tuple(layer.data[0] if layer.multiscale else layer.data for layer in layers),
        tuple(layer.name for layer in layers),
        axes,
        None if unit is None and set(spacing) == {1} else spacing,
        unit,
    )
