"""How quickly the workbench answers, on 53 simulated gels of 646 x 861.

It uses a real window where there is a display (`xvfb-run python -m benchmarks.workbench`). Without one it measures
everything but the painting of the canvas.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import common


class Heartbeat:
    """Notes the longest time for which the main thread did not come back to the event loop."""

    def __init__(self):
        from qtpy.QtCore import QTimer

        self.longest = np.zeros(2)
        self._last = self._now()
        self._timer = QTimer()
        self._timer.timeout.connect(self._beat)
        self._timer.start(10)

    @staticmethod
    def _now():
        return np.array([time.perf_counter(), time.thread_time()])

    def _beat(self):
        self.longest, self._last = np.maximum(self.longest, self._now() - self._last), self._now()

    def during(self, panel, *actions):
        """The longest pause, in wall and CPU seconds, while each action is taken and the window comes to rest."""
        from tests.plugin.user import pause, settle

        self.longest, self._last = np.zeros(2), self._now()
        for action in actions:
            action()
            settle(panel)
            pause(200)
        return self.longest


def clocks():
    return np.array([time.perf_counter(), time.process_time()])


def timed(action):
    """Wall and CPU seconds."""
    start = clocks()
    action()
    return clocks() - start


def open_panel(has_display):
    """The panel, what keeps it alive, and the longest pause while it opens as from the menu."""
    import napari
    from napari.components import ViewerModel
    from qtpy.QtCore import QTimer

    from napari_isofmm.plugin.dock.menus import dock_workbench
    from napari_isofmm.plugin.dock.workbench import Workbench
    from tests.plugin.user import pause, wait_until

    if has_display:
        viewer, opened = napari.Viewer(), []
        viewer.window.resize(1366, 768)
        pause(500)
        heartbeat = Heartbeat()
        QTimer.singleShot(0, lambda: dock_workbench(viewer).when_ready(opened.append))
        wait_until(lambda: opened)
        pause(200)
        return opened[0], viewer, {"Longest pause: opening the dock": (heartbeat.longest, "")}
    viewer = ViewerModel()
    workbench = Workbench(viewer)
    workbench.native.show()
    return workbench.panel, (viewer, workbench), {}


def pauses(panel, sheet):
    """The window's longest pause in each part of a first use."""
    from tests.plugin.user import pause

    pause(500)
    heartbeat, steps, saved = Heartbeat(), panel.stepper.buttons, sheet.with_name("saved.isofmm")
    panel.export.destination.value = sheet.with_name("exported")
    parts = {
        "loading": [lambda: panel.load.open(sheet)],
        "Run all": [panel.run_all_button.click],
        "the views of the results": [button.click for button in reversed(panel.results.view.buttons.values())],
        "opening every step": [button.click for button in steps.values()],
        "export and saving": [panel.export.export, lambda: panel.save(saved)],
        "loading another study": [panel.load.use_demo],
        "reopening the saved one": [lambda: panel.load.open(saved)],
    }
    return {f"Longest pause: {name}": (heartbeat.during(panel, *actions), "") for name, actions in parts.items()}


def measure(panel, sheet, units):
    """Seconds for each row. W drifts within a run, so it is added to `units` between the measurements."""
    from tests.plugin.user import pause, press, settle, wait_until

    def redraw(control, value):
        """From the change until the layers and table hold the new regions, and until the screen shows them."""
        settle(panel)
        pause(100)
        moments.clear()
        start = clocks()
        control.value = value
        wait_until(lambda: len(moments) == len(stages), 3)
        return np.array(moments) - start

    moments, stages = [], ["layers and table updated"]
    panel.bar.busy_changed.connect(lambda busy: busy or moments or moments.append(clocks()))
    if hasattr(panel.viewer, "window"):
        stages.append("on the screen")
        canvas = panel.viewer.window._qt_viewer.canvas.native
        canvas.frameSwapped.connect(lambda: len(moments) == 1 and moments.append(clocks()))

    def cancel(step):
        """From the click until the worker's thread has ended. The controls are free at once."""
        panel.run_all_button.click()
        wait_until(lambda: panel.driver.running == step)
        pause(200)
        job = panel.bar._job
        return timed(lambda: (panel.bar.cancel_button.click(), wait_until(lambda: not job.is_alive(), 3)))

    rows = pauses(panel, sheet)
    panel.load.open(sheet)
    settle(panel)
    press(panel, panel.run_all_button)
    page = panel.results
    for name, control, values, target in (
        ("A change of FDR", page.fdr, (0.05, 0.2, 0.01, 0.15, 0.1), "0.3 W"),
        ("A change of fold change", page.fold_change, (2, 1.3, 1.8, 1.4, 1.5), "0.3 W"),
        ("A new contrast", page.contrast.choice, page.contrast.choice.choices[1:4], "1 W"),
    ):
        units.append(common.unit_w())
        medians = np.median([redraw(control, value) for value in values], 0)
        rows |= {f"{name}: {stage}": (median, target) for stage, median in zip(stages, medians, strict=True)}
    panel.driver.change(reference=panel.session.analysis.aligned.alignment.reference)
    delays = [cancel(step) for step in ("align", "prepare", "model")]
    rows["Cancel, until the work has stopped (worst of align, prepare, fit)"] = (np.max(delays, 0), "1 s")
    return rows


def main():
    has_display = sys.platform != "linux" or bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))
    if not has_display:
        os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["NAPARI_CONFIG"] = str(Path(scratch) / "napari.yaml")
        panel, _owners, rows = open_panel(has_display)
        from benchmarks import studies  # only now, or it would import our libraries before the dock does

        studies.write(studies.make("paper", 1, common.FULL_SIZE), Path(scratch))
        rows |= measure(panel, Path(scratch) / "samples.csv", units := [])
    w = np.median(units)
    print(f"W = {w:.2f} s ({min(units):.2f} to {max(units):.2f}); {'a real window' if has_display else 'no window'}\n")
    common.print_table(
        ["Workbench", "Seconds", "W", "CPU, W", "Target"],
        [
            [name, f"{wall:.2f}", f"{wall / w:.2f}", f"{cpu / w:.2f}", target]
            for name, ((wall, cpu), target) in rows.items()
        ],
    )


if __name__ == "__main__":
    main()
