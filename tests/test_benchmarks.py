"""The simulators behind the documented figures, and the check of those figures."""

import runpy

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

from benchmarks import studies, troubles


@pytest.mark.parametrize("name", studies.SCENARIOS)
def test_clean_studies_are_those_of_the_original_simulator(shared, name):
    original = runpy.run_path(str(shared / "studies.py"))["make"](name, 3, (128, 160))
    copy = studies.make(name, 3, (128, 160))
    np.testing.assert_array_equal(copy.scans, original.scans)
    assert_frame_equal(copy.spots, original.spots)
    assert_frame_equal(copy.samples, original.samples)


@pytest.mark.parametrize("name", ["all", *troubles.BIASES])
def test_troubled_studies_are_those_of_the_original_simulator(shared, name):
    simulator = runpy.run_path(str(shared / "troubles.py"))
    original, copy = (make(name, 3, animals=2, shape=(96, 128)) for make in (simulator["make"], troubles.make))
    np.testing.assert_array_equal(copy.scans, original.scans)
    assert_frame_equal(copy.proteins, original.proteins)
    assert_frame_equal(copy.samples, original.samples)
    assert troubles.ceiling(copy) == simulator["ceiling"](original)
