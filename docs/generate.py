"""The parts of the site that are made from the code and the index page: navigation, functions, classes and flags."""

import argparse
import dataclasses
import inspect
import re
import shutil
from pathlib import Path

import napari_isofmm as iso
from napari_isofmm.analysis.settings import DECLARATIONS, flag_spelling
from napari_isofmm.cli import build_parser

API_PAGE = Path(__file__).parent / "reference" / "api.md"
CONSTRUCTED = {"Progress", "Settings", "Study", "Wavelet"}  # the other classes are results, which users never build


def write_pages(folder):
    """Write a page for each public name and each command."""
    shutil.rmtree(folder, ignore_errors=True)
    for part in ("functions", "classes", "commands"):
        (folder / part).mkdir(parents=True)
    for name in iso.__all__:
        (folder / f"{page_of(name)}.rst").write_text(object_page(name), encoding="utf-8")
    for name, parser in commands().items():
        (folder / "commands" / f"{name}.md").write_text(command_page(name, parser), encoding="utf-8")


def extended(page, text):
    """Return a page of the manual with what the site adds to it."""
    if page == "index":
        sections = re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", text, re.MULTILINE)
        return text + "".join(toctree(re.findall(r"\]\(([\w/-]+)\.md\)", body), title) for title, body in sections)
    if page == "reference/api":
        return linked_names(text) + toctree(f"generated/{page_of(name)}" for name in sorted(iso.__all__, key=str.lower))
    if page == "reference/command-line":
        return linked_commands(text) + toctree(f"generated/commands/{name}" for name in commands())
    if page == "reference/settings":
        return text + settings_table()
    return text


def toctree(pages, caption=None):
    options = [":hidden:"] if caption is None else [":hidden:", f":caption: {caption}"]
    return "\n".join(["", "```{toctree}", *options, "", *pages, "```", ""])


def page_of(name):
    return f"{'classes' if inspect.isclass(getattr(iso, name)) else 'functions'}/{name}"


def linked_names(text):
    def link(code):
        return f"[{code[0]}](generated/{page_of(code[1])}.rst)" if code[1] in iso.__all__ else code[0]

    first_cells = re.compile(r"^\| [^|]*", re.MULTILINE)
    return first_cells.sub(lambda cell: re.sub(r"`(\w+)[^`]*`", link, cell[0]), text)


def linked_commands(text):
    return re.sub(r"(?<=^\| )`isofmm (\w+)[^`]*`", r"[\g<0>](generated/commands/\1.md)", text, flags=re.MULTILINE)


def object_page(name):
    title = f"{name}\n{'=' * len(name)}\n\n.. currentmodule:: napari_isofmm\n\n"
    if not inspect.isclass(getattr(iso, name)):
        return f"{title}.. autofunction:: {name}\n"
    signature = "" if name in CONSTRUCTED else "()"
    members = public_members(name)
    promise = "Only the members that the :doc:`overview </reference/api>` lists are kept in later releases.\n\n"
    options = f"   :members: {', '.join(members)}\n" if members else ""
    return f"{title}{promise if members else ''}.. autoclass:: {name}{signature}\n{options}"


def public_members(name):
    """The methods and properties that the API page lists for a class. Its docstring describes the fields."""
    kind = getattr(iso, name)
    if name == "Transform":
        return ["groups", "forward", "inverse"]
    row = re.search(rf"^\| `{name}[`(].*", API_PAGE.read_text(encoding="utf-8"), re.MULTILINE)
    fields = {each.name for each in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    listed = re.findall(r"`([a-z_]+)[`(]", row[0]) if row else []
    return [member for member in dict.fromkeys(listed) if hasattr(kind, member) and member not in fields]


def commands():
    return next(each for each in build_parser()._actions if isinstance(each, argparse._SubParsersAction)).choices


def command_page(name, parser):
    arguments = [action.dest.upper() for action in parser._actions if not action.option_strings]
    lines = [
        f"# isofmm {name}",
        "",
        parser.description,
        "",
        "```",
        " ".join(["isofmm", name, *arguments, "[FLAGS]"]),
        "```",
    ]
    for group in parser._action_groups:
        rows = [f"| `{usage(action)}` | {cell(action.help)} |" for action in group._group_actions]
        if rows:
            lines += ["", f"## {group.title.capitalize()}", "", "| Argument | Meaning |", "|---|---|", *rows]
    return "\n".join(lines) + "\n"


def usage(action):
    if not action.option_strings:
        return action.dest.upper()
    values = [action.metavar] if isinstance(action.metavar, str) else list(action.metavar or ())
    return " ".join([action.option_strings[-1], *values])


def cell(text):
    return (text[:1].upper() + text[1:]).replace("%%", "%").replace("|", r"\|")


def settings_table():
    lines = ["", "## Every setting", "", "[`Settings`](generated/classes/Settings.rst) says what each means.", ""]
    lines += ["| Setting | Default | Flag |", "|---|---|---|"]
    defaults = iso.Settings()
    for name in DECLARATIONS:
        flag = flag_spelling(name)
        lines.append(f"| `{name}` | `{getattr(defaults, name)!r}` | {f'`{flag}`' if flag else ''} |")
    return "\n".join(lines) + "\n"
