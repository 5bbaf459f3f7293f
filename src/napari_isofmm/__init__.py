"""Compare 2-D gels, spectra and other quantitative images with isomorphic functional mixed models.

The names in ``__all__`` are the public API. They are imported at first use, so that napari starts quickly.
"""

from __future__ import annotations

import importlib
from typing import Any

__version__ = "0.2.0"

_HOMES = {
    "Analysis": "analysis.analysis",
    "Cancelled": "errors",
    "Contrast": "inference.contrast",
    "Design": "fmm.design.matrices",
    "InputError": "errors",
    "IsofmmError": "errors",
    "IsofmmWarning": "errors",
    "Model": "inference.model",
    "Progress": "progress",
    "Regions": "inference.regions",
    "Settings": "analysis.settings",
    "Spots": "spots.pinnacle",
    "Study": "study",
    "Transform": "transforms.protocol",
    "Wavelet": "transforms.wavelet",
    "align": "gels.alignment.align",
    "analyze": "analysis.analysis",
    "clean": "gels.cleaning.procedure",
    "compute": "blocks",
    "crop": "gels.cropping",
    "cross_validate": "inference.classification.cross_validation",
    "dige_ratios": "gels.intensity.dige",
    "dpls": "pixelwise.dpls",
    "export": "report.export",
    "fit": "inference.fitting",
    "load": "io.loading",
    "open_analysis": "analysis.analysis",
    "peaks": "spectra.peaks",
    "pinnacle": "spots.pinnacle",
    "preprocess": "gels.intensity.preprocessing",
    "preprocess_spectra": "spectra.preprocessing",
    "quality": "gels.quality",
    "read_image": "io.images.reading",
    "read_wfmm": "io.wfmm",
    "register": "gels.alignment.align",
    "sam": "pixelwise.sam",
    "show": "plugin.show",
    "simulate_study": "simulate",
    "spot_tests": "spots.comparison",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
