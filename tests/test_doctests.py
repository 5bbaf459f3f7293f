"""Every example in a docstring of the package runs, and prints what it shows."""

import doctest
from pathlib import Path

import pytest

import napari_isofmm

PACKAGE = Path(napari_isofmm.__file__).parent
MODULES = sorted(
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in PACKAGE.rglob("*.py")
    if ">>> " in path.read_text(encoding="utf-8")
)


@pytest.mark.parametrize("name", MODULES)
def test_the_examples_in_a_modules_docstrings(name, tmp_path, monkeypatch):
    module = pytest.importorskip(name, exc_type=ImportError)  # the plugin's modules need Qt
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestFinder().find(module)
    assert any(docstring.examples for docstring in examples)
    runner, failures = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS), []
    for docstring in examples:
        runner.run(docstring, out=failures.append)
    assert not failures, "".join(failures)
