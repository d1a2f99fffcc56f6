"""What a network may carry besides its own data: its outage history, and facts about where it comes from."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from numbers import Real

from switchopt.instances.errors import Flaw

CRS, CALIBRATED_TO, UNCALIBRATED = "crs", "calibrated_to", "uncalibrated_feeders"  # the keys of facts


@dataclass(frozen=True, slots=True)
class Observation:
    """A row of an outage history, in one of two forms.

    With ``saifi``, it holds the yearly means of the customers of a bus or a feeder, over ``years``. The texts
    ``saifi_by_month`` and ``saidi_h_by_month`` may split those into twelve figures each. With ``hours``, it is one
    fault: on a line, behind the device on a line, at a bus or at a source. A ``date`` is YYYY-MM-DD or YYYY-MM.
    """

    id: str
    saifi: float | None = None
    saidi_h: float | None = None
    years: float = 1.0
    hours: float | None = None
    customers: int | None = None
    date: str = ""
    saifi_by_month: str = ""
    saidi_h_by_month: str = ""


@dataclass(frozen=True, slots=True)
class Fact:
    key: str
    value: str


@dataclass(frozen=True, slots=True)
class ZoneFit:
    """The failure rates of a protection zone have a common gamma-distributed factor, with mean 1 and this shape."""

    zone: str  # the bus below its device
    shape: float


def months_of(text: str) -> list[float]:
    return [float(figure) for figure in text.replace(",", ".").split()]


def iso_date(text: str) -> str:
    """Without a time of day, and with the year first wherever the order of day and month is beyond doubt."""
    text = re.sub(r"[ T]\d\d?:\d\d.*", "", text)
    if match := re.fullmatch(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)", text):
        return f"{match[1]}-{match[2]:0>2}-{match[3]:0>2}"
    if match := re.fullmatch(r"(\d\d?)\.(\d\d?)\.(\d{4})", text):
        return f"{match[3]}-{match[2]:0>2}-{match[1]:0>2}"
    return text


def is_date(text: str) -> bool:
    try:
        date.fromisoformat(text if len(text) > 7 else f"{text}-01")
    except ValueError:
        return False
    return bool(re.fullmatch(r"\d{4}-\d\d(-\d\d)?", text))


def find_history_flaws(history: Sequence[Observation]) -> list[Flaw]:
    return [
        Flaw("history", position, column, f"history of {row.id!r}: {cause}")
        for position, row in enumerate(history)
        for column, cause in _check(row, has_events=history[0].hours is not None)
    ]


def _check(row: Observation, has_events: bool) -> Iterator[tuple[str, str]]:
    if (row.saifi is None) == (row.hours is None) or (row.hours is not None) != has_events:
        yield "hours" if has_events else "saifi", "each row needs saifi, or else each row needs hours"
    for name in ("saifi", "saidi_h", "years", "hours", "customers"):
        value = getattr(row, name)
        if value is not None and not (
            isinstance(value, Real) and 0 <= float(value) < 1e9 and (value or name != "years")
        ):
            yield (
                name,
                f"{name} must be a finite number {'above' if name == 'years' else 'of at least'} 0, not {value!r}",
            )
    for name in ("saifi_by_month", "saidi_h_by_month"):
        try:
            months = months_of(getattr(row, name))
        except ValueError:
            months = [math.nan]
        if months and not (len(months) == 12 and all(0 <= figure < 1e9 for figure in months)):
            yield name, f"{name} must be twelve figures with spaces between them"
