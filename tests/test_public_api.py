"""What users' programs rely on. A line may be added to public_api.txt, or grow a new option; none may be lost."""

import argparse
import ast
import dataclasses
import inspect
import re
from pathlib import Path

from npe2 import PluginManifest

import napari_isofmm as iso
from napari_isofmm.cli import build_parser

ROOT = Path(__file__).parents[1]
API_PAGE = (ROOT / "docs/reference/api.md").read_text(encoding="utf-8")
CONSTRUCTED = {"Progress", "Settings", "Study", "Wavelet"}


def signature(function):
    found = inspect.signature(function)
    plain = [each.replace(annotation=each.empty) for each in found.parameters.values()]
    return str(found.replace(parameters=plain, return_annotation=found.empty))


def python_lines():
    for name in iso.__all__:
        value = getattr(iso, name)
        yield name + (signature(value) if inspect.isfunction(value) or name in CONSTRUCTED else "")
        row = re.search(rf"^\| `{name}[`(].*", API_PAGE, re.MULTILINE)
        if inspect.isclass(value) and row:
            fields = {each.name for each in dataclasses.fields(value)} if dataclasses.is_dataclass(value) else set()
            for member in re.findall(r"`([a-z_]+)[`(]", row[0]):
                if member in fields or hasattr(value, member):
                    method = None if member in fields else getattr(value, member)
                    yield f"{name}.{member}" + (signature(method) if callable(method) else "")


def command_lines():
    commands = next(each for each in build_parser()._actions if isinstance(each, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        yield " ".join(
            ["isofmm", name, *(word for each in parser._actions for word in each.option_strings or [each.dest])]
        )


def manifest_lines():
    contributions = PluginManifest.from_file(ROOT / "src/napari_isofmm/napari.yaml").contributions
    yield from (command.id for command in contributions.commands)
    yield from (f"widget {widget.display_name}" for widget in contributions.widgets)
    yield from (f"sample {sample.key}" for sample in contributions.sample_data)


def current():
    return [*python_lines(), *command_lines(), *manifest_lines()]


def test_the_public_interface_is_the_pinned_one():
    assert current() == (ROOT / "tests/public_api.txt").read_text(encoding="utf-8").splitlines()


def test_every_public_name_is_documented():
    for name in iso.__all__:
        assert re.search(rf"`{name}[`(]", API_PAGE)
        assert getattr(iso, name).__doc__


def test_the_stub_gives_editors_every_public_name_from_its_home():
    stub = ast.parse(Path(iso.__file__).with_suffix(".pyi").read_text(encoding="utf-8"))
    homes = {name.asname: node.module for node in stub.body if isinstance(node, ast.ImportFrom) for name in node.names}
    assert homes == {name: getattr(iso, name).__module__ for name in iso.__all__}


if __name__ == "__main__":
    (ROOT / "tests/public_api.txt").write_text("\n".join(current()) + "\n", encoding="utf-8")
