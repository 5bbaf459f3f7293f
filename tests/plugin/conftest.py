import gc
import os
import sys
from types import SimpleNamespace

import napari.settings
import numba
import pytest
import tifffile
from napari.components import ViewerModel
from napari.utils.triangulation_backend import TriangulationBackend, set_backend
from npe2 import PluginManager
from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QApplication

import napari_isofmm as iso
from napari_isofmm.plugin.dock import saving
from napari_isofmm.plugin.dock.workbench import Workbench
from tests.plugin.user import settle

# Under this layer, numba aborts the process if two threads run parallel code at once. The others would hide that.
os.environ["NUMBA_THREADING_LAYER"] = "workqueue"
numba.core.config.reload_config()


@pytest.fixture(scope="module", autouse=True)
def quick_collections():
    """napari collects garbage whenever a layer goes. Spare it the libraries and the fixtures, which stay anyway."""
    gc.collect()
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture(autouse=True)
def own_settings(tmp_path, monkeypatch):
    """Keep napari, and the workbench's memory beside it, away from the user's real settings."""
    folder = tmp_path / "settings"
    folder.mkdir()
    monkeypatch.setattr(
        napari.settings, "_SETTINGS", napari.settings.NapariSettings(config_path=folder / "napari.yaml")
    )
    set_backend(TriangulationBackend.pure_python)  # napari's kernels for shapes take long to compile
    return folder


@pytest.fixture(autouse=True)
def questions(monkeypatch):
    """Answers the question about unsaved edits with `answer`, and keeps the titles of all that was `asked`."""
    user = SimpleNamespace(answer=saving.Answer.Discard, asked=[])

    def ask(_parent, _icon, title, *_):
        user.asked.append(title)
        return user.answer

    monkeypatch.setattr(saving, "_ask", ask)
    return user


@pytest.fixture(scope="session")
def registered():
    """The installed manifest, as napari finds it."""
    manager = PluginManager.instance()
    manager.discover()
    return manager.get_manifest("napari-isofmm")


@pytest.fixture
def viewer(qapp):
    """A viewer without a window, which needs no OpenGL."""
    return ViewerModel()


@pytest.fixture
def window_viewer(qtbot, registered):
    """A real napari window, the size of a small laptop's screen."""
    has_display = sys.platform != "linux" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    if not has_display or QApplication.platformName() == "offscreen":
        pytest.skip("needs a display with OpenGL; use xvfb-run")
    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    yield viewer
    if viewer in napari.Viewer._instances:
        viewer.close()
    QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)


@pytest.fixture
def open_panel(qtbot):
    """Opens a workbench for a viewer, outside any dock."""
    opened = []

    def open_one(viewer):
        opened.append(Workbench(viewer))
        opened[-1].native.resize(400, 640)
        opened[-1].native.show()
        return opened[-1].panel

    yield open_one
    for workbench in opened:
        workbench.panel.bar.cancel()
        workbench.native.hide()
        workbench.native.deleteLater()
    gc.collect(0)  # so that none falls due inside the destructors, which can freeze PySide
    QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)


@pytest.fixture
def panel(open_panel, viewer):
    """An empty workbench."""
    return open_panel(viewer)


def write_scans(study, folder):
    """Write a study as dark-on-light scans of 0.2 mm pixels, and return its sheet."""
    for name, image in zip(study.names, study.images, strict=True):
        tifffile.imwrite(
            folder / name, 65535 - image.astype("uint16"), resolution=(50, 50), resolutionunit="CENTIMETER"
        )
    study.samples.to_csv(folder / "samples.csv", index=False)
    return folder / "samples.csv"


@pytest.fixture(scope="session")
def sheet(simulation, tmp_path_factory):
    """The simulated study as files."""
    return write_scans(simulation.study, tmp_path_factory.mktemp("scans"))


@pytest.fixture(scope="session")
def analysis(sheet):
    """The sheet, analysed by script on defaults."""
    return iso.analyze(sheet)


@pytest.fixture
def finished(open_panel, viewer, analysis):
    """A workbench that shows the finished analysis."""
    iso.show(analysis, viewer)
    panel = open_panel(viewer)
    settle(panel, plots=False)
    return panel


@pytest.fixture(scope="session")
def small_simulation():
    """Twelve gels of 64 x 80 pixels, for the tests that align or fit."""
    return iso.simulate_study(shape=(64, 80), animals=3, effect=1.5, seed=1)


@pytest.fixture(scope="session")
def small_sheet(small_simulation, tmp_path_factory):
    return write_scans(small_simulation.study, tmp_path_factory.mktemp("small"))


@pytest.fixture(scope="session")
def small(small_sheet):
    """The small study, analysed by script on defaults."""
    return iso.analyze(small_sheet)


@pytest.fixture
def small_finished(open_panel, viewer, small):
    panel = open_panel(iso.show(small, viewer))
    settle(panel, plots=False)
    return panel


@pytest.fixture
def small_sample(small_simulation, monkeypatch):
    """Makes the small study the sample data."""
    monkeypatch.setattr("napari_isofmm.plugin.state.sources.simulate_study", lambda: small_simulation)
    return small_simulation
