"""Pairs of points that tie a stubborn gel to the reference."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from qtpy.QtCore import QObject
from scipy.optimize import minimize

from napari_isofmm.analysis.state import ready
from napari_isofmm.geometry import Alignment
from napari_isofmm.plugin.dock.driver import Driver
from napari_isofmm.plugin.layers import canvas, specs
from napari_isofmm.plugin.layers.editing import Watcher

ROLES = _LINES, _POINTS = ("landmark lines", "landmarks")
_COLOURS = ("#1971c2", "#e8590c")  # as in the overlay: the reference, then the gel
_GUESSES_ACROSS = 24

Point = tuple[float, ...]  # gel, row, column


class Landmarks(QObject):
    """Keeps a Points layer and `Settings.landmarks` in step, and joins and numbers the pairs.

    On each gel, clicks alternate: a spot of the reference, then the same spot of that gel. The setting holds the
    second as it lies on the scan, also when it was clicked on the warped gel.
    """

    def __init__(self, parent: QObject, driver: Driver) -> None:
        super().__init__(parent)
        self._driver = driver
        self._reference = ""
        self._warp: Alignment | None = None
        self._written = np.empty((0, 3))
        self._on_scan: dict[Point, Point] = {}  # by where it is shown, so that a point which was not moved stays exact
        self.watcher = Watcher(self, driver.session, _POINTS, self._on_edit)

    def show(self, reference: str, warp: Alignment | None) -> None:
        """Put the pairs on the canvas, against the gel called `reference`, with the gels as scanned or warped."""
        if self.watcher.layer is not None and (reference, warp) == (self._reference, self._warp):
            return
        self.watcher.flush()
        self._reference, self._warp, self._on_scan = reference, warp, {}
        study, points = ready(self._driver.analysis.loaded), []
        for name, pairs in self._driver.settings.landmarks.items():
            gel = study.index_of(name)
            for on_reference, on_scan in pairs:
                shown = (gel, *(on_scan if warp is None else _warped_position(warp, gel, np.array(on_scan, float))))
                self._on_scan[shown] = on_scan
                points += [(gel, *on_reference), shown]
        self._write(np.reshape(points, (-1, 3)).astype(float))

    def _write(self, points: np.ndarray) -> None:
        study = ready(self._driver.analysis.loaded)
        turns, size, placement = _turns(points), specs.marker_size(study), canvas.placement(study, stacked=True)
        self._written = points.copy()
        lines = [(first, second - first) for first, second in _pairs(points)]
        canvas.put(
            self._driver.session.viewer,
            _LINES,
            "vectors",
            np.reshape(lines, (-1, 2, 3)),
            name="Landmark pairs",
            ndim=3,
            vector_style="line",
            edge_color=specs.SPOT,
            edge_width=size / 5,
            opacity=1.0,
            **placement,
        )
        self.watcher.put(
            "points",
            points,
            name="Landmarks",
            ndim=3,
            features=pd.DataFrame({"pair": turns // 2 + 1}),
            text={"string": "{pair}", "size": 9, "color": specs.SPOT, "translation": [0, -size, size]},
            size=size,
            face_color="transparent",
            border_color=[_COLOURS[turn % 2] for turn in turns] or _COLOURS[0],
            border_width=0.15,
            **placement,
        )
        self.watcher.arm(str(self.watcher.layer.mode))  # the lines must not take the tool away

    def _on_edit(self, layer: Any) -> None:
        study = ready(self._driver.analysis.loaded)
        points = self._whole_pairs(np.array(layer.data, float))
        on_reference = points[:, 0].round() == study.index_of(self._reference)
        points = points[~on_reference]
        self._write(points)
        landmarks: dict[str, list[Any]] = {}
        for first, second in _pairs(points):
            pair = (first[1:].round(1), self._scan_position(second))
            landmarks.setdefault(study.names[round(first[0])], []).append(pair)
        self._driver.change(landmarks=landmarks, **({"reference": self._reference} if landmarks else {}))
        if on_reference.any():
            self._driver.bar.say("This is the reference, which does not move. Choose another gel.", "warning")
        elif len(points) > 2 * len(_pairs(points)):
            self._driver.bar.say("Now click the same protein in orange. A point without a partner is not used.")

    def _scan_position(self, shown: np.ndarray) -> Any:
        if (known := self._on_scan.get(tuple(shown))) is not None:
            return known
        shift = 0 if self._warp is None else self._warp.displacement(round(shown[0]), shown[None, 1:])[0]
        return (shown[1:] + shift).round(1)

    def _whole_pairs(self, points: np.ndarray) -> np.ndarray:
        """After a deletion, drop the partner too: otherwise every later point would change sides."""
        before = self._written
        if len(points) >= len(before):
            return points
        remaining = set(map(tuple, points))
        pair_of = list(zip(before[:, 0].round(), _turns(before) // 2, strict=True))
        broken = {pair for pair, point in zip(pair_of, before, strict=True) if tuple(point) not in remaining}
        return before[[pair not in broken for pair in pair_of]]


def _turns(points: np.ndarray) -> np.ndarray:
    """Return how many earlier points each point's gel has."""
    gels = pd.Series(points[:, 0].round())
    return gels.groupby(gels).cumcount().to_numpy(int)


def _pairs(points: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each gel's points two by two, without a last one that has no partner."""
    gels = points[:, 0].round()
    by_gel = (points[gels == gel] for gel in np.unique(gels))
    return [pair for own in by_gel for pair in zip(own[::2], own[1::2], strict=False)]


def _warped_position(warp: Alignment, gel: int, on_scan: np.ndarray) -> np.ndarray:
    """Return where a point of a scan lies once the gel is warped. The search starts wide, since a warp may mirror."""

    def miss(points: np.ndarray) -> np.ndarray:
        return points + warp.displacement(gel, points) - on_scan

    axes = (np.linspace(0, side - 1, _GUESSES_ACROSS) for side in warp.shape)
    guesses = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    nearest = guesses[np.linalg.norm(miss(guesses), axis=1).argmin()]
    return minimize(lambda point: np.sum(miss(point[None]) ** 2), nearest, method="Powell").x
