"""The characters of a text file, whichever encoding saved it."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from napari_isofmm.errors import InputError
from napari_isofmm.io.foreign import refuse_foreign

CODE_PAGE = "cp1252"

_SAMPLED_BYTES = 2000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What other code pages, and UTF-8, look like when they are taken for the Western one.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7fÀ-ÿµ°±²³ªº«»£§©®·½¼¾€‰™…–—‘’“”„•\xa0]"  # a rare symbol
    r"|[À-ÿ]{3}|(?<![A-Za-z])[À-ÿ]{2}(?![A-Za-z])"  # a run, or a word, of accented letters
    r"|[ÂÃ][^\x00-\x7f]"  # the two bytes of a letter in UTF-8
    r"|[²³£][a-z]|[a-z][À-ÖØ-Þ½¼¾]"  # a symbol or a capital inside a word
)


def decode(path: Path, data: bytes, *, whole: bool = True) -> tuple[str, str]:
    """Return the text and its encoding. Without `whole`, the data may end inside a character."""
    encoding = _marked_encoding(data)
    try:
        text = codecs.getincrementaldecoder(encoding or "utf-8")().decode(data, final=whole)
    except UnicodeDecodeError:
        if encoding:
            raise
        text, encoding = data.decode(CODE_PAGE, errors="replace"), CODE_PAGE
    text = text.rstrip("\0\x1a")  # padding, and the end-of-file mark of DOS
    if re.search(r"[\x00-\x08]", text):
        refuse_foreign(path)
        raise InputError(f"'{path.name}' is not a text table or an .xlsx workbook. Save it as CSV or .xlsx.")
    return text, encoding or "utf-8"


def looks_western(text: str) -> bool:
    """Whether text that was decoded with `CODE_PAGE` reads as a Western European language."""
    return not _NOT_WESTERN.search(text)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero that fills every other byte of Latin text.
    even, odd = data[0:_SAMPLED_BYTES:2], data[1:_SAMPLED_BYTES:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None
