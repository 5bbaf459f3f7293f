"""The error values that spreadsheets show, and export as text in the user's language."""

from __future__ import annotations

import re

# Most languages abbreviate "not available" as two letters with a slash. These do not.
_OTHER_NOT_AVAILABLE = ("#NV", "#YOK", "#HIÁNYZIK", "#NENÍ_K_DISPOZICI", "#NEDOSTUPNÝ", "#SAKNAS!", "#PUUTTUU!")
_TWO_LETTERS = re.compile(r"#[^\W\d]/[^\W\d]!?")
_ERROR = re.compile(r"#[¡¿]?[^\W\d][\w/. ]*[!?]|#GETTING_DATA|#DATEN_ABRUFEN")  # #REF!, #¿NOMBRE?, #ДЕЛ/0!
_OTHER_FAULT = re.compile(r"##+|(Err|Fehler):\s?5[0-9]{2}")  # a column that was too narrow; LibreOffice's codes


def is_not_available(cell: str) -> bool:
    """Whether a cell is #N/A, which a lookup gives when it finds nothing."""
    return cell in _OTHER_NOT_AVAILABLE or (cell.isupper() and bool(_TWO_LETTERS.fullmatch(cell)))


def is_error(cell: str) -> bool:
    """Whether a cell is any error value. Labels such as #3 and #WT are not."""
    return is_not_available(cell) or bool(_OTHER_FAULT.fullmatch(cell) or (cell.isupper() and _ERROR.fullmatch(cell)))
