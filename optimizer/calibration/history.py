"""The rows of a history that count, each matched to a bus or a line of the network."""

import calendar
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from switchopt.instances.errors import InputError, some
from switchopt.instances.formats.tables.cells import loose_id
from switchopt.instances.network import Network
from switchopt.instances.network.records import Observation, is_date, months_of

_DAYS_PER_YEAR = 365


@dataclass(frozen=True)
class Matched:
    """A row with the position of its bus, or of the bus that its line feeds."""

    row: Observation
    bus: int
    is_line: bool


def match(network: Network, history: Sequence[Observation]) -> tuple[list[Matched], list[str]]:
    """The rows that match, and the ids of the others. An id of both a line and a bus means the line in an event."""
    topology, has_events = network.topology, history[0].hours is not None
    heads = {topology.supply_line[feeder[0]] for feeder in topology.feeders}
    buses = {bus.id: (position, False) for position, bus in enumerate(network.buses)}
    lines = {
        line.id: (topology.line_ends[position][1], True)
        for position, line in enumerate(network.lines)
        if position in heads or (has_events and not line.normally_open)
    }
    only_feeders = all(row.id in lines for row in history)
    known = buses | lines if has_events or only_feeders else lines | buses
    loosely = defaultdict(list)
    for name, place in known.items():
        loosely[loose_id(name).casefold()].append(place)
    matched, unmatched = [], []
    for row in history:
        places = [known[row.id]] if row.id in known else loosely.get(loose_id(row.id).casefold(), [])
        if len(places) == 1:
            matched.append(Matched(row, *places[0]))
        else:
            unmatched.append(row.id)
    return matched, unmatched


def without(history: Sequence[Observation], periods: Sequence[str], years: float) -> tuple[list[Observation], float]:
    """The history without these days and months, and the `years` of an event history that are then left."""
    if wrong := [text for text in periods if not is_date(text if len(text) > 2 else f"2001-{text}")]:
        raise InputError(f"--leave-out takes YYYY-MM-DD, YYYY-MM or MM, not {some(map(repr, wrong))}")
    periods = [
        text for text in dict.fromkeys(periods) if not any(_covers(other, text) for other in {*periods} - {text})
    ]
    if not periods:
        return list(history), years
    if history[0].hours is None and not history[0].date:
        if any(len(text) > 7 for text in periods) or not all(row.saifi_by_month for row in history):
            raise InputError("--leave-out needs a history with a date in each row, or whole months and saifi_by_month")
        return [_without_months(row, {int(text[-2:]) - 1 for text in periods}) for row in history], years
    if undated := [f"{row.id} has {row.date!r}" for row in history if not is_date(row.date)]:
        raise InputError(
            f"--leave-out needs a date as YYYY-MM-DD or YYYY-MM in each row of the history: {some(undated, 3)}"
        )
    left = years - sum(_days_in(text) * (years if len(text) == 2 else 1) for text in periods) / _DAYS_PER_YEAR
    kept = [row for row in history if not any(_covers(text, row.date) for text in periods)]
    if not kept or (left <= 0 and history[0].hours is not None):
        raise InputError("--leave-out leaves nothing of the history")
    return kept, left


def _covers(period: str, date: str) -> bool:
    return bool(re.match(rf"\d{{4}}-{period}" if len(period) == 2 else period, date))


def _days_in(period: str) -> int:
    return 1 if len(period) > 7 else calendar.monthrange(2001, int(period[-2:]))[1]


def _without_months(row: Observation, months: set[int]) -> Observation:
    if len(months) == 12:
        raise InputError("--leave-out leaves nothing of the history")
    share, is_kept = 1 - len(months) / 12, np.array([month not in months for month in range(12)])
    counts, hours = (
        np.array(months_of(text) or [0.0] * 12) * is_kept / share for text in (row.saifi_by_month, row.saidi_h_by_month)
    )
    return replace(
        row,
        saifi=float(counts.sum()),
        saidi_h=float(hours.sum()) if row.saidi_h_by_month else None,
        years=row.years * share,
        saifi_by_month=" ".join(f"{figure:.6g}" for figure in counts),
        saidi_h_by_month=" ".join(f"{figure:.6g}" for figure in hours) * bool(row.saidi_h_by_month),
    )
