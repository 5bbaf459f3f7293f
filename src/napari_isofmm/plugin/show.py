"""Show an analysis in napari, from a script. Qt is imported only where there is a window."""

from __future__ import annotations

import warnings
from typing import Any

import napari

from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.errors import IsofmmWarning
from napari_isofmm.plugin.dock.menus import open_workbench
from napari_isofmm.plugin.layers.backlog import backlog_of
from napari_isofmm.plugin.layers.display import display_of
from napari_isofmm.plugin.state.sources import Opened


def show(analysis: Analysis, viewer: Any = None) -> Any:
    """Add an analysis to a napari viewer, or update the layers that an earlier one left there.

    The layers are the gels, the denoised mean gel, the contrast, the probability, the spots and the regions, as far
    as the analysis has come, and all at the scans' pixel size. The regions are shown on the mean gel, and the others
    wait in the layer list. Volumes are shown in 3-D, and spectra as curves below the canvas. A layer is recognised by
    its metadata, so one that was renamed is still updated, and a duplicate is left alone. An open workbench takes
    the analysis up.

    Parameters
    ----------
    analysis
        From `analyze` or `open_analysis`.
    viewer
        A ``napari.Viewer`` or ``ViewerModel``. By default a new window opens, with the workbench; a script then
        keeps it open with ``napari.run()``.

    Returns
    -------
    napari.Viewer
        The viewer, with all the layers in place.

    Warns
    -----
    IsofmmWarning
        If a layer cannot be drawn. The others are shown.

    Examples
    --------
    >>> import numpy as np
    >>> from napari.components import ViewerModel  # a viewer without a window
    >>> import napari_isofmm as iso
    >>> images = np.random.default_rng(0).normal(0, 0.1, (8, 16, 16))
    >>> images[4:, 4:12, 4:12] += 2
    >>> study = iso.Study(images, {"group": ["control"] * 4 + ["treated"] * 4})
    >>> viewer = iso.show(iso.analyze(study, log2=True), ViewerModel())
    >>> [layer.name for layer in viewer.layers if layer.visible]
    ['Mean image', 'Regions', 'Region numbers']
    >>> viewer.layers["Regions"].features["higher_in"][1]
    'treated'
    """
    is_new = viewer is None
    if is_new:
        viewer = napari.Viewer()
    display, backlog = display_of(viewer), backlog_of(viewer)
    display.open(Opened(analysis))
    backlog.finish()
    if display.trouble:
        warnings.warn(display.trouble, IsofmmWarning, stacklevel=2)
    if hasattr(viewer, "window"):
        from qtpy.QtWidgets import QApplication

        from napari_isofmm.plugin.views.curves import dock_curves

        dock_curves(viewer)
        if is_new:
            open_workbench(viewer)
            QApplication.processEvents()  # the canvas gets its final size
            backlog.finish()
    return viewer


def run_viewer(analysis: Analysis) -> None:
    """Show an analysis in a new window, and return when the user closes it."""
    show(analysis)
    napari.run()
