import gc
import os
import sys

import pytest
from hypothesis import settings

import napari_isofmm as iso
from benchmarks import common
from benchmarks import studies as independent_simulator

if sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")

try:
    import qtpy.QtWidgets  # noqa: F401

    QT_PROBLEM = None
except ImportError as error:  # a server may lack the system libraries that Qt loads
    QT_PROBLEM = f"skipping tests/plugin, because Qt does not load here: {error}"
    collect_ignore = ["plugin"]


def pytest_addoption(parser, pluginmanager):
    parser.addoption("--forbid-skips", action="store_true", help="fail the run if any test is skipped")
    if QT_PROBLEM:
        pluginmanager.set_blocked("pytest-qt")


def pytest_collection_finish():
    # The imported libraries live to the end. This spares every later garbage collection a walk through them.
    gc.freeze()


def has_forbidden_skips(config):
    if not config.getoption("--forbid-skips") or hasattr(config, "workerinput"):  # xdist's controller sees them all
        return False
    return bool(QT_PROBLEM or config.pluginmanager.get_plugin("terminalreporter").stats.get("skipped"))


def pytest_sessionfinish(session):
    if has_forbidden_skips(session.config) and session.exitstatus == pytest.ExitCode.OK:
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter, config):
    if QT_PROBLEM:
        terminalreporter.write_line(QT_PROBLEM)
    if has_forbidden_skips(config):
        terminalreporter.write_line("FAILED: tests were skipped, and --forbid-skips was given", red=True)


settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data and reference values."""
    if not (common.SHARED / "data").is_dir():
        pytest.skip("needs the outside data in ../shared")
    return common.SHARED


@pytest.fixture(scope="session")
def studies():
    """The simulator that shares no code with the package."""
    return independent_simulator


@pytest.fixture(scope="session")
def simulation():
    """A small simulated study with its planted proteins."""
    return iso.simulate_study(shape=(128, 160), animals=5, seed=1)
