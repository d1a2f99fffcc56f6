"""Warnings about an input. Those of one reading are gathered, put in order, and kept with the network."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntEnum

from switchopt.instances.errors import log, printable


class Bearing(IntEnum):
    """On the result, the heaviest first."""

    DROPPED = 0  # data that is left out, or may be misread
    PLACEHOLDER = 1  # reliability figures that are ours, not the user's
    ASSUMED = 2
    TIDIED = 3  # changes nothing


class Notice(str):
    bearing = Bearing.DROPPED


_gathered: ContextVar[list[Notice] | None] = ContextVar("gathered", default=None)


def warn(text: str, bearing: Bearing = Bearing.DROPPED) -> None:
    notice = Notice(printable(text))
    notice.bearing = bearing
    if (gathered := _gathered.get()) is None:
        log.warning(text)
    elif notice not in gathered:
        gathered.append(notice)


@contextmanager
def gathering(*, aloud: bool = True) -> Iterator[list[Notice]]:
    """They are logged at the end, after an error too, since one of them may explain it."""
    gathered: list[Notice] = []
    token = _gathered.set(gathered)
    try:
        yield gathered
    finally:
        _gathered.reset(token)
        gathered.sort(key=lambda notice: notice.bearing)
        for notice in gathered if aloud else ():
            log.warning(str(notice))
