"""Write an Excel workbook (Office Open XML) in which text stays text.

The few parts that it needs are written directly, because openpyxl takes seconds over a table of spots by gels.
"""

from __future__ import annotations

import math
import re
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from string import ascii_uppercase

import pandas as pd

from napari_isofmm.analysis.storage.encoding import plain_cell

MOST_COLUMNS = 16_384  # Excel's own limits
_LONGEST_TEXT = 32_767
_NARROWEST, _WIDEST, _PADDING = 9, 110, 2  # characters
_ROWS_MEASURED = 200

_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_SCHEMAS = "http://schemas.openxmlformats.org"
_MAIN = f"{_SCHEMAS}/spreadsheetml/2006/main"
_RELATIONS = f"{_SCHEMAS}/officeDocument/2006/relationships"
_TYPE = "application/vnd.openxmlformats-officedocument.spreadsheetml"
_DECLARATION = '<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n'
_PLAIN, _BOLD, _FIRST_NUMBER_STYLE = range(3)
_FIRST_OWN_FORMAT = 164  # lower numbers are Excel's built-in formats


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table, and for each column how Excel should show its numbers, such as "0.00"; "" for as they are."""

    title: str
    table: pd.DataFrame
    formats: Sequence[str]


def write_xlsx(sheets: Sequence[Sheet], path: Path) -> None:
    """Write each sheet under a fixed row of bold headings. Numbers are stored in full, however they are shown."""
    formats = sorted({each for sheet in sheets for each in sheet.formats} - {""})
    styles = {"": _PLAIN} | {each: style for style, each in enumerate(formats, _FIRST_NUMBER_STYLE)}
    worksheets = {f"worksheets/sheet{number}.xml": sheet for number, sheet in enumerate(sheets, 1)}
    kinds = dict.fromkeys(worksheets, "worksheet") | {"styles.xml": "styles"}
    parts = {
        "[Content_Types].xml": _content_types(kinds | {"workbook.xml": "sheet.main"}),
        "_rels/.rels": _relationships({"xl/workbook.xml": "officeDocument"}),
        "xl/workbook.xml": _workbook(sheets),
        "xl/_rels/workbook.xml.rels": _relationships(kinds),
        "xl/styles.xml": _styles(formats),
        **{f"xl/{name}": _worksheet(sheet, styles) for name, sheet in worksheets.items()},
    }
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, xml in parts.items():
            archive.writestr(name, _DECLARATION + xml)


def _worksheet(sheet: Sheet, styles: dict[str, int]) -> str:
    widths, columns = [], []
    for position, ((heading, column), number_format) in enumerate(zip(sheet.table.items(), sheet.formats, strict=True)):
        letters, style = _column_letters(position), styles[number_format]
        values = column.tolist() if column.dtype == float else [plain_cell(cell) for cell in column.tolist()]
        cells = [_cell(f"{letters}{row}", value, style) for row, value in enumerate(values, 2)]
        columns.append([_cell(f"{letters}1", str(heading), _BOLD), *cells])
        lengths = [len(text) for text in (str(heading), *values[:_ROWS_MEASURED]) if isinstance(text, str)]
        width = min(max(_NARROWEST, *lengths) + _PADDING, _WIDEST)
        widths.append(f'<col min="{position + 1}" max="{position + 1}" width="{width}" customWidth="1"/>')
    rows = [f'<row r="{row}">{"".join(cells)}</row>' for row, cells in enumerate(zip(*columns, strict=True), 1)]
    frozen = '<pane ySplit="1" topLeftCell="A2" activePane="bottomLeft" state="frozen"/>'
    layout = f"<cols>{''.join(widths)}</cols>" if widths else ""
    return (
        f'<worksheet xmlns="{_MAIN}"><sheetViews><sheetView workbookViewId="0">{frozen}</sheetView></sheetViews>'
        f"{layout}<sheetData>{''.join(rows)}</sheetData></worksheet>"
    )


def _cell(place: str, value: float | str | None, style: int) -> str:
    if isinstance(value, bool):
        return f'<c r="{place}" t="b"><v>{value:d}</v></c>'
    if isinstance(value, int | float) and math.isfinite(value):
        return f'<c r="{place}" s="{style}"><v>{value}</v></c>'
    if value is None or value == "" or (isinstance(value, float) and math.isnan(value)):
        return ""
    text = _text(str(value)[:_LONGEST_TEXT])  # Excel has no infinity, so that is text too
    return f'<c r="{place}" s="{style}" t="inlineStr"><is><t xml:space="preserve">{text}</t></is></c>'


def _text(words: str) -> str:
    return escape(_NOT_XML.sub("\ufffd", words)).replace("\r", "&#13;")


def _column_letters(position: int) -> str:
    """Name a column as Excel does: A to Z, then AA."""
    rounds, letter = divmod(position, len(ascii_uppercase))
    return (_column_letters(rounds - 1) if rounds else "") + ascii_uppercase[letter]


def _workbook(sheets: Sequence[Sheet]) -> str:
    entries = [f'<sheet name="{_text(each.title)}" sheetId="{n}" r:id="rId{n}"/>' for n, each in enumerate(sheets, 1)]
    return (
        f'<workbook xmlns="{_MAIN}" xmlns:r="{_RELATIONS}"><bookViews><workbookView/></bookViews>'
        f"<sheets>{''.join(entries)}</sheets></workbook>"
    )


def _styles(formats: Sequence[str]) -> str:
    numbered = dict(enumerate(formats, _FIRST_OWN_FORMAT))
    codes = "".join(f'<numFmt numFmtId="{number}" formatCode="{_text(code)}"/>' for number, code in numbered.items())
    font = '<sz val="11"/><name val="Calibri"/>'
    style = '<xf numFmtId="{}" fontId="{}" fillId="0" borderId="0" xfId="0" applyNumberFormat="1" applyFont="1"/>'
    cell_styles = [style.format(0, 0), style.format(0, 1), *(style.format(number, 0) for number in numbered)]
    number_formats = f"<numFmts>{codes}</numFmts>" if codes else ""
    return (
        f'<styleSheet xmlns="{_MAIN}">{number_formats}<fonts><font>{font}</font><font><b/>{font}</font></fonts>'
        '<fills><fill><patternFill patternType="none"/></fill><fill><patternFill patternType="gray125"/></fill></fills>'
        "<borders><border><left/><right/><top/><bottom/><diagonal/></border></borders>"
        '<cellStyleXfs><xf numFmtId="0" fontId="0" fillId="0" borderId="0"/></cellStyleXfs>'
        f"<cellXfs>{''.join(cell_styles)}</cellXfs>"
        '<cellStyles><cellStyle name="Normal" xfId="0" builtinId="0"/></cellStyles></styleSheet>'
    )


def _relationships(kinds: dict[str, str]) -> str:
    entries = [
        f'<Relationship Id="rId{number}" Type="{_RELATIONS}/{kind}" Target="{part}"/>'
        for number, (part, kind) in enumerate(kinds.items(), 1)
    ]
    return f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">{"".join(entries)}</Relationships>'


def _content_types(kinds: dict[str, str]) -> str:
    entries = [f'<Override PartName="/xl/{part}" ContentType="{_TYPE}.{kind}+xml"/>' for part, kind in kinds.items()]
    return (
        f'<Types xmlns="{_SCHEMAS}/package/2006/content-types">'
        '<Default Extension="rels" ContentType="application/vnd.openxmlformats-package.relationships+xml"/>'
        f'<Default Extension="xml" ContentType="application/xml"/>{"".join(entries)}</Types>'
    )
