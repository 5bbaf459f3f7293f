"""What a user does to the workbench, for the tests, the benchmark and the tutorial's pictures."""

import time

import numpy as np
from qtpy.QtCore import QEvent, QEventLoop, QPointF, Qt, QTimer
from qtpy.QtGui import QMouseEvent
from qtpy.QtWidgets import QApplication, QTableWidgetSelectionRange

_PATIENCE = 600  # seconds: the first run compiles


def pause(milliseconds):
    """Let the event loop run. Unlike QTest.qWait, this frees the GIL for the workers."""
    loop, timer = QEventLoop(), QTimer()
    timer.timeout.connect(loop.quit)
    timer.start(milliseconds)
    loop.exec()
    timer.stop()
    # Left to the loop's destructor, this calls Python under a lock of Qt's. A collection there freezes PySide.
    timer.timeout.disconnect()


def wait_until(condition, every=30):
    deadline = time.monotonic() + _PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "the workbench did not finish"
        pause(every)


def settle(panel, plots=True):
    """Wait until edits are passed on, the run has ended and the layers and figures are drawn."""
    from napari_isofmm.plugin.views.plots import Plot  # late, so that scripts can first point napari at other settings

    pause(1)
    figures = panel.window().findChildren(Plot) if plots else []
    wait_until(lambda: not (panel.display.busy or panel.bar.busy or any(plot.busy for plot in figures)))
    assert not panel.display.trouble  # the dock carries on after such an error, which would hide it


def press(panel, button):
    assert button.isEnabled() and button.isVisible(), f"'{button.text()}' cannot be pressed"
    button.click()
    settle(panel, plots=False)


def open_step(panel, title):
    press(panel, panel.stepper.buttons[title])
    return panel.pages[title]


def pick(panel, box, label):
    """Choose an entry of a drop-down by the text that it shows."""
    labels = [box.native.itemText(index) for index in range(box.native.count())]
    assert label in labels
    box.native.setCurrentIndex(labels.index(label))
    settle(panel, plots=False)


def type_line(panel, line, text):
    line.native.selectAll()
    line.native.insert(text)
    line.native.editingFinished.emit()
    settle(panel, plots=False)


def load(panel, path):
    panel.load.open(path)
    settle(panel, plots=False)


def type_cells(panel, rows, column, text):
    """Select cells of the sheet, and type once."""
    table = open_step(panel, "Load").sheet
    table.clearSelection()
    table.setRangeSelected(QTableWidgetSelectionRange(rows[0], column, rows[-1], column), True)
    table.item(rows[0], column).setText(text)
    settle(panel, plots=False)


def states(panel):
    return {title: button.state for title, button in panel.stepper.buttons.items()}


def visible(viewer):
    return [layer.name for layer in viewer.layers if layer.visible]


def stroke(viewer, layer, *positions):
    """In a real window, click at one (row, column) of a layer, or drag through several."""
    widget, camera = viewer.window._qt_viewer.canvas.native, viewer.scene.camera
    world = np.array(positions) * layer.scale[-2:] + layer.translate[-2:]
    points = (world - camera.center[-2:])[:, ::-1] * camera.zoom + (widget.width() / 2, widget.height() / 2)
    left, none = Qt.MouseButton.LeftButton, Qt.MouseButton.NoButton
    steps = [(QEvent.Type.MouseMove, points[0], none, none), (QEvent.Type.MouseButtonPress, points[0], left, left)]
    steps += [(QEvent.Type.MouseMove, point, none, left) for point in points[1:]]
    for kind, point, button, held in [*steps, (QEvent.Type.MouseButtonRelease, points[-1], left, none)]:
        at = QPointF(*point)
        event = QMouseEvent(kind, at, widget.mapToGlobal(at), button, held, Qt.KeyboardModifier.NoModifier)
        QApplication.sendEvent(widget, event)
        pause(25)  # napari drops moves that come too quickly
