"""What people type in cells: numbers in either decimal convention, flags, ids."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field

_PLAIN_NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_THOUSANDS_OR_DECIMAL = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,' \u00a0\u202f\u2009\u2019])[0-9]{3}(\1[0-9]{3})*((?!\1)[.,][0-9]+)?")
WHOLE_WITH_POINT = re.compile(r"([0-9]+)[.,]0+")
# Text that a spreadsheet would run as a formula, or that reading back would alter.
_NEEDS_APOSTROPHE = re.compile(r"'*([=+\-@].*|[0-9]+[.,]0+)", re.DOTALL)

_YES = {"1", "1.0", "1,0", "true", "t", "yes", "y", "x", "wahr", "ja", "vrai", "oui", "verdadero", "sim"}
_NO = {"0", "0.0", "0,0", "false", "f", "no", "n", "falsch", "nein", "faux", "non", "falso", "não"}


class CellError(ValueError):
    """A cell cannot be read. The caller adds where it is."""


@dataclass
class DecimalStyle:
    """What settles the likes of 1,234: the marks in other cells, or else the file's delimiter."""

    marks_seen: set[str]
    usual_mark: str | None
    read_as_thousands: list[str] = field(default_factory=list)

    def parse(self, text: str) -> float:
        text = text.replace("\u2212", "-")
        if not _THOUSANDS_OR_DECIMAL.fullmatch(text):
            return _parse_unambiguous(text)
        mark, whole = text[-4], text[:-4] + text[-3:]
        if self.marks_seen == {mark} or (not self.marks_seen and mark == self.usual_mark):
            return float(text.replace(",", "."))
        if len(self.marks_seen) != 1:
            raise CellError(f"the mark in {text!r} may be for thousands or decimals: write {whole} or {text}0")
        self.read_as_thousands.append(text)
        return float(whole)


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that these cells use beyond doubt."""
    marks = set()
    for text in texts:
        mark = "," if text.rfind(",") > text.rfind(".") else "."
        if mark not in marks and text.count(mark) == 1 and not _THOUSANDS_OR_DECIMAL.fullmatch(text):
            with suppress(CellError):
                _parse_unambiguous(text)
                marks.add(mark)
    return marks


def _parse_unambiguous(text: str) -> float:
    grouped = _GROUPED.fullmatch(text)
    digits = (text.replace(grouped[1], "") if grouped else text).replace(",", ".")
    if not _PLAIN_NUMBER.fullmatch(digits):
        raise CellError(f"{text[:40]!r} is not a finite number")
    return float(digits)


def parse_flag(text: str) -> bool:
    if text.casefold() in _YES:
        return True
    if text.casefold() in _NO:
        return False
    raise CellError(f"{text[:40]!r} is neither yes nor no")


def protect(text: str) -> str:
    """Text for a CSV cell, which stays text when a spreadsheet opens it."""
    return f"'{text}" if _NEEDS_APOSTROPHE.fullmatch(text) else text


def unprotect(text: str) -> str:
    return text[1:] if text.startswith("'") and _NEEDS_APOSTROPHE.fullmatch(text) else text


def loose_id(text: str) -> str:
    """An id without what editors change unasked: leading zeros, a trailing .0, the Unicode form."""
    if whole := WHOLE_WITH_POINT.fullmatch(text):
        text = whole[1]
    if text.isascii() and text.isdigit():
        return text.lstrip("0") or "0"
    return unicodedata.normalize("NFKC", text)
