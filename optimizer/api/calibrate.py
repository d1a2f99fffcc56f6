"""`calibrate`: failure data that reproduce a utility's own outage history."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from switchopt.calibration.evidence import COUNT, HOURS, Evidence, Layout, from_events, from_indices
from switchopt.calibration.fitting import Fit
from switchopt.calibration.history import match, without
from switchopt.instances.errors import InputError, some
from switchopt.instances.files import PathLike
from switchopt.instances.loading import NetworkLike, load_history, load_network
from switchopt.instances.network import Network
from switchopt.instances.network.elements import HOURS_PER_YEAR
from switchopt.instances.network.records import CALIBRATED_TO, UNCALIBRATED, Fact, Observation, ZoneFit
from switchopt.instances.notices import Bearing, gathering
from switchopt.instances.question.study import Study, as_ids, check_number
from switchopt.results.display import Table, Tabular
from switchopt.results.evaluation import evaluate

_TOLERANCE = 0.02


@dataclass(frozen=True)
class Pair:
    saifi: float | None
    saidi_h: float | None


@dataclass(frozen=True)
class FeederFit:
    """A feeder's indices in the history and in the model. ``outside`` is the part that no device could prevent."""

    id: str
    observed: Pair
    before: Pair
    after: Pair
    outside: Pair


@dataclass(frozen=True)
class Calibration(Tabular):
    """The fitted ``network``, how each of its ``feeders`` fits, and the number of ``faults`` that the fit rests on.

    ``unmatched`` has the id of each row of the history that names nothing in the network.
    """

    network: Network = field(repr=False)
    feeders: tuple[FeederFit, ...] = field(repr=False)
    faults: int
    unmatched: tuple[str, ...]
    notes: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.network.name} is calibrated to {self.network._fact(CALIBRATED_TO)}"

    def tables(self) -> dict[str, Table]:
        names = [(index, when) for index in ("saifi", "saidi_h") for when in ("observed", "before", "after", "outside")]
        rows = [
            {"id": own.id} | {f"{index}_{when}": getattr(getattr(own, when), index) for index, when in names}
            for own in self.feeders
        ]
        return {"feeders": rows}

    def to_dict(self) -> dict[str, Any]:
        found = {"faults": self.faults, "unmatched": list(self.unmatched), "notes": list(self.notes)}
        return {"network": self.network.name, "feeders": [*map(asdict, self.feeders)], **found}


def calibrate(
    network: NetworkLike,
    history: PathLike | Sequence[Observation] | None = None,
    *,
    years: float | None = None,
    leave_out: Sequence[str] = (),
    outside_saifi: float = 0.0,
    outside_saidi_h: float = 0.0,
    study: Study = Study(),
) -> Calibration:
    """Fit the failure rates and repair times of a network to an outage history.

    Parameters
    ----------
    history
        A table or its rows; by default the network's own. docs/calibration.md has its two forms, and the model.
    years
        The time that a history of events covers.
    leave_out
        Storm days (``YYYY-MM-DD``) and months (``YYYY-MM``, or ``MM`` for that month of every year).
    outside_saifi, outside_saidi_h
        What each customer has from outages that no device could prevent, beyond those that the history shows.

    Examples
    --------
    >>> found = calibrate("rbts4", [Observation("S1", saifi=0.6, saidi_h=5)])
    >>> round(found.feeders[0].after.saifi, 2), round(found.feeders[0].after.saidi_h, 1)
    (0.6, 5.0)
    """
    given = load_network(network)
    for name, value in (("outside_saifi", outside_saifi), ("outside_saidi_h", outside_saidi_h)):
        check_number(name, value, most=HOURS_PER_YEAR)
    is_file = isinstance(history, (str, os.PathLike))
    rows = (
        given.history
        if history is None
        else load_history(history)
        if isinstance(history, (str, os.PathLike))
        else replace(given, history=history).history
    )
    rows, years = _usable(rows, years, as_ids("leave_out", leave_out))
    if not given.customers:
        raise InputError("SAIFI and SAIDI need customers, and the network has none")
    matched, unmatched = match(given, rows)
    if not matched:
        raise InputError(f"no row of the history names a bus, a line or a feeder of {given.name}: {some(unmatched)}")
    brief = [own for own in matched if own.row.hours is not None and 60 * own.row.hours <= study.momentary_min]

    layout = Layout(replace(given, buses=[replace(bus, outside_saifi=0.0, outside_saidi_h=0.0) for bus in given.buses]))
    indices_of = partial(_indices_by_bus, study=replace(study, force=(), objective="eens"))
    modelled = indices_of(layout.network)
    if rows[0].hours is None:
        evidence = from_indices(layout, matched, modelled)
    else:
        evidence = from_events(
            layout, [own for own in matched if 60 * (own.row.hours or 0) > study.momentary_min], years, indices_of
        )
    _add_stated(layout, evidence, np.array([outside_saifi, outside_saidi_h]))
    fit = Fit(layout, evidence, modelled)
    fitted, found = fit.run(indices_of)

    outside, stated = (
        layout.by_feeder(evidence.outside),
        [(bus.outside_saifi, bus.outside_saidi_h) for bus in given.buses],
    )
    columns = (evidence.observed, layout.by_feeder(modelled + stated), found + outside, outside)
    feeders = tuple(
        FeederFit(given.lines[given.topology.supply_line[buses[0]]].id, *(_pair(column[feeder]) for column in columns))
        for feeder, buses in enumerate(given.topology.feeders)
    )
    faults = round(evidence.faults.sum() + evidence.feeder_faults)
    notes = [*evidence.doubts[:10], *_doubts(feeders)]
    notes += [f"{len(unmatched):,} rows match nothing in the network: {some(dict.fromkeys(unmatched))}"] * bool(
        unmatched
    )
    notes += [f"{len(brief):,} events are momentary, and are left out"] * bool(brief)
    source = Path(str(history)).name if is_file else "its own history" if history is None else "a history"
    words = (
        f"{source[:80]}{f', without {some(leave_out, 3)}' * bool(leave_out)}: "
        f"{'about ' * (rows[0].hours is None)}{faults:,} faults"
    )
    return Calibration(
        _finished(fitted, given, evidence, fit, words, feeders), feeders, faults, tuple(unmatched), tuple(notes)
    )


def _usable(
    rows: Sequence[Observation], years: float | None, leave_out: Sequence[str]
) -> tuple[list[Observation], float]:
    if not rows:
        raise InputError("there is no history: give --history, or put a history.csv beside the network's tables")
    if rows[0].hours is not None and years is None:
        raise InputError("a history of events needs --years, the time that it covers")
    if years is not None:
        check_number("years", years, 1e-3, 1e6)
    if years is not None and rows[0].hours is None:
        if any(row.years != 1 for row in rows):
            raise InputError("--years is given, and the history has a column years too; keep one")
        rows = [replace(row, years=years) for row in rows]
    return without(rows, leave_out, years or 1.0)


def _indices_by_bus(network: Network, study: Study) -> np.ndarray:
    found = np.zeros((len(network.buses), 2))
    with gathering(aloud=False):
        for point in evaluate(network, study=study).load_points:
            found[network.topology.bus_index[point.id]] = point.saifi or 0.0, point.saidi_h or 0.0
    return found


def _add_stated(layout: Layout, evidence: Evidence, stated: np.ndarray) -> None:
    """The stated outages darken whole feeders, so the history has counted them as faults of the first zones."""
    for feeder, buses in enumerate(layout.topology.feeders):
        observed = evidence.observed[feeder]
        if (stated > observed).any():
            name = layout.network.lines[layout.topology.supply_line[buses[0]]].id
            raise InputError(
                f"the outside outages are more than feeder {name} has in all: SAIFI "
                f"{observed[COUNT]:.4g} and SAIDI {observed[HOURS]:.4g} h"
            )
        evidence.outside[buses] += stated
        if stated[COUNT] and observed[COUNT] > 0:
            evidence.faults[buses[0]] *= 1 - stated[COUNT] / observed[COUNT]


def _pair(indices: np.ndarray) -> Pair:
    return Pair(*(None if np.isnan(figure) else figure for figure in indices.tolist()))


def _doubts(feeders: Sequence[FeederFit]) -> Iterator[str]:
    if unknown := [own.id for own in feeders if own.observed.saifi is None]:
        yield f"the history says nothing of feeder {some(unknown)}, which keeps its data"
    for own in (own for own in feeders if own.observed.saifi is not None):
        saifi, saidi_h = own.observed.saifi or 0.0, own.observed.saidi_h
        pairs = ((own.after.saifi, saifi), (own.after.saidi_h, saidi_h))
        is_missed = any(
            abs((after or 0) - observed) > _TOLERANCE * observed for after, observed in pairs if observed is not None
        )
        if not saifi and not saidi_h:
            yield (
                f"feeder {own.id} had no outage; rates of zero would be no basis for a "
                "plan, so its rates are not fitted to that"
            )
        elif is_missed or (saidi_h or 0) > HOURS_PER_YEAR:
            cause = (
                "nothing in the given data can fail there, so give it some failure rates first"
                if not own.before.saifi
                else (
                    "its hours do not go with its interruptions, which last longer "
                    "than a momentary outage and a year at most"
                )
            )
            yield f"no failure data could produce the history of feeder {own.id}: {cause}"


def _finished(
    fitted: Network, given: Network, evidence: Evidence, fit: Fit, words: str, feeders: Sequence[FeederFit]
) -> Network:
    """With its outside outages, and with what the report and `sensitivity` need to know of the fit."""
    buses = [
        replace(bus, outside_saifi=count, outside_saidi_h=hours) if bus.customers or bus.p_kw else bus
        for bus, (count, hours) in zip(fitted.buses, evidence.outside.tolist(), strict=True)
    ]
    history = [
        Observation(bus.id, count, None if np.isnan(hours) else hours)
        for bus, (count, hours) in zip(buses, evidence.at_buses.tolist(), strict=True)
        if bus.customers and not np.isnan(count)
    ]
    about = [fact for fact in given.about if fact.key not in (CALIBRATED_TO, UNCALIBRATED)] + [
        Fact(CALIBRATED_TO, words)
    ]
    if unknown := [own.id for own in feeders if not own.observed.saifi]:
        about.append(Fact(UNCALIBRATED, some(unknown, 4)[:200]))
    return replace(
        fitted,
        buses=buses,
        warnings=[own for own in given.warnings if unknown or getattr(own, "bearing", None) != Bearing.PLACEHOLDER],
        observed=history,
        about=about,
        fit=[ZoneFit(buses[zone].id, float(fit.shapes[zone])) for zone in fit.layout.heads],
    )
