"""Text files in whatever encoding they were saved."""

import codecs
from pathlib import Path

from switchopt.instances.errors import InputError
from switchopt.instances.files import read_bytes
from switchopt.instances.notices import warn

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark is its first half
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text, with plain newlines. `encoding` applies where the file does not mark its own."""
    data = read_bytes(path)
    known = _marked_encoding(data) or encoding
    try:
        text = data.decode(known or "utf-8")
    except LookupError as error:
        raise InputError(f"unknown encoding {encoding!r}") from error
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        where = f"{path}, row {len(data[: start + 1].splitlines())}"
        try:
            text = data.decode(known or "cp1252")
        except UnicodeError:
            raise InputError(f"{where}: this is not {known or 'UTF-8'} text; give --encoding") from error
        warn(
            f"{where}: not UTF-8, so read as Windows-1252 ({text[max(0, start - 8) : start + 8]!r}); "
            "if that looks wrong, give --encoding"
        )
    return text.replace("\ufeff", "").rstrip("\x1a\x00").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:200]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > len(head) / 4:
            return encoding
    return None
