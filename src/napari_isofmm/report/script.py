"""The Python script that repeats an analysis."""

from __future__ import annotations

import pprint
import textwrap
from typing import Any

import pandas as pd

from napari_isofmm import __version__
from napari_isofmm.analysis.analysis import Analysis
from napari_isofmm.analysis.settings import Settings
from napari_isofmm.report.tables.settings import OwnTransform, repeatable_settings

SAVED_NAME = "analysis.isofmm"


def script_text(analysis: Analysis) -> str:
    """Return a script that reruns a finished analysis and exports it to the folder "repeated" beside itself.

    Images that did not come from files are taken from the saved analysis beside the script.
    """
    imports = ["import napari_isofmm as iso"]
    if isinstance(analysis.source, pd.DataFrame):
        imports.insert(0, "import pandas as pd")
        columns = Settings(samples=analysis.source).samples  # type: ignore[arg-type]
        source = f"pd.DataFrame(\n{textwrap.indent(_literal(columns), '    ')}\n)"
    elif analysis.source is None:
        source = f"iso.open_analysis(here / {SAVED_NAME!r}).loaded"
    else:
        source = repr(analysis.source)
    arguments = [_argument(name, value) for name, value in repeatable_settings(analysis).items()]
    lines = [
        f'"""Repeat an analysis made with napari-isofmm {__version__}."""\n',
        "from pathlib import Path\n",
        *imports,
        "\nhere = Path(__file__).parent",
        f"source = {source}",
        "settings = iso.Settings(",
        *arguments,
        ")\n",
        "analysis = iso.analyze(source, settings=settings)",
        'iso.export(analysis, here / "repeated")',
        'for concern in analysis.concerns["text"]:',
        '    print("Concern:", concern)',
        'doubt = " (provisional: see the concerns)" if len(analysis.concerns) else ""',
        'print(f"{len(analysis.regions.table)} regions{doubt}")\n',
    ]
    return "\n".join(lines)


def _argument(name: str, value: Any) -> str:
    start = f"    {name}="
    indented = textwrap.indent(_literal(value), " " * len(start)).lstrip()
    line = f"{start}{indented},"
    return f"{line}  # put the object here: code is not saved" if isinstance(value, OwnTransform) else line


def _literal(value: Any) -> str:
    """Write plain values as Python, so that a user's text can only ever be a string."""
    return pprint.pformat(value, width=100, compact=True, sort_dicts=False)
