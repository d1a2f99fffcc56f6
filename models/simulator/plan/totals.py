"""This module adds a plan's restorations up to each bus's outages a year, and to each fault's effect."""

from typing import Literal, NamedTuple

import numpy as np

from switchopt.instances.question.places import DOWNSTREAM, UPSTREAM
from switchopt.models.kernels import (
    Bundle,
    Bytes,
    FloatGrid,
    Floats,
    Ints,
    Record,
    RecordGrid,
    Records,
    inner_kernel,
    kernel,
)
from switchopt.models.simulator.grid.records import Grid
from switchopt.models.simulator.grid.stages import rates_and_repairs_h
from switchopt.models.simulator.plan.cases import Case, Isolation
from switchopt.models.simulator.plan.restorations import Restorations
from switchopt.models.simulator.plan.trips import find_trips

PERMANENT, TEMPORARY, OF_BUS = range(3)  # the kinds of fault at a bus; the first two are those of its line
HOURS, SUSTAINED, MOMENTARY = range(3)  # what is added up for each bus
_INSIDE, _ISOLATED, _SPANNING = range(3)  # how a fault lies to a sector, as in `split_into_sectors`


class Outage(Record):
    """This is what the fault in hand does in one stage."""

    hours: float
    top: int  # the highest bus that loses its normal supply
    restoration: int  # its position in `Ledger.fed_start`, or -1 if nothing is restored
    offset: int  # of the stage's rows


class Effect(Record):
    """This is what one fault costs, each time that it happens."""

    kwh: float
    customer_h: float
    interrupted: float  # the customers whose outage is sustained


Outlook = Literal["found", "best", "worst"]  # It says what the restorations that are in doubt are taken to feed.


class LevelTotals(NamedTuple):
    by_bus: np.ndarray  # by sum and bus
    effects: RecordGrid[Effect]  # by kind of fault and bus


class Ledger(Bundle):
    """A ledger has the restorations of one level, and the sums that they give. Rows are those of the stages."""

    grid: Grid
    sector_tops: Ints  # by row: the top bus of its sector
    places: Ints  # by row: the place bits of the devices on its line
    restorations: Ints  # by three times the row of a sector's top, plus how the fault lies to it
    fed_start: Ints
    fed_tops: Ints  # the top buses of the sectors that each restoration feeds
    rates: FloatGrid  # by kind of fault and bus
    repairs_h: FloatGrid  # the same; it is zero for a fault that a recloser clears
    line_trips: Ints
    bus_trips: Ints
    kw: Floats
    customers: Floats
    outages: Records[Outage]
    is_fed: Bytes
    outage_h: Floats
    below_kw: Floats
    below_customers: Floats
    by_subtree: FloatGrid  # by sum and bus: what holds for its whole subtree
    by_bus: FloatGrid
    effects: RecordGrid[Effect]  # by kind of fault and bus


@inner_kernel
def _find_outages(ledger: Ledger, feeder: int, kind: int, bus: int) -> int:
    """Fill `outages` for one fault, and return the number of stages that it lasts into."""
    span, repair_h, count = ledger.grid.feeders[feeder], ledger.repairs_h[kind, bus], 0
    for stage in ledger.grid.stages[span.stage_start : span.stage_end]:
        if repair_h <= stage.start_h:
            break
        places = 0 if kind == OF_BUS else ledger.places[stage.offset + bus]
        sector = top = ledger.sector_tops[stage.offset + bus]
        lies = _ISOLATED if places & UPSTREAM and places & DOWNSTREAM else _INSIDE
        if places and not places & UPSTREAM:
            top = ledger.sector_tops[stage.offset + ledger.grid.buses[bus].parent]
            sector, lies = (top, _INSIDE) if places & DOWNSTREAM else (sector, _SPANNING)
        outage, count = ledger.outages[count], count + 1
        outage.hours, outage.top, outage.offset = min(repair_h, stage.end_h) - stage.start_h, top, stage.offset
        outage.restoration = ledger.restorations[3 * (stage.offset + sector) + lies]
    return count


@inner_kernel
def _add_nested(ledger: Ledger, effect: Effect, count: int, rate: float, tripped: int, momentary_h: float) -> None:
    """Add a fault after which nothing is restored, so that each stage darkens a subtree of the one before."""
    so_far_h, sustained = 0.0, -1
    for outage in ledger.outages[:count]:
        ledger.by_subtree[HOURS, outage.top] += rate * outage.hours
        effect.kwh += outage.hours * ledger.below_kw[outage.top]
        effect.customer_h += outage.hours * ledger.below_customers[outage.top]
        so_far_h += outage.hours
        if sustained < 0 and so_far_h > momentary_h:
            sustained, effect.interrupted = outage.top, ledger.below_customers[outage.top]
            ledger.by_subtree[SUSTAINED, sustained] += rate
    if sustained != tripped:
        ledger.by_subtree[MOMENTARY, tripped] += rate
    if sustained != tripped and sustained >= 0:
        ledger.by_subtree[MOMENTARY, sustained] -= rate


@inner_kernel
def _mark_fed(ledger: Ledger, restoration: int, is_fed: bool) -> None:
    if restoration >= 0:
        for top in ledger.fed_tops[ledger.fed_start[restoration] : ledger.fed_start[restoration + 1]]:
            ledger.is_fed[top] = is_fed


@inner_kernel
def _add_by_bus(ledger: Ledger, effect: Effect, count: int, rate: float, tripped: int, momentary_h: float) -> None:
    """Add a fault with restorations. No stage darkens anything that is not behind the tripped device."""
    buses, outage_h = ledger.grid.buses, ledger.outage_h
    outage_h[tripped : buses[tripped].end] = 0.0
    for outage in ledger.outages[:count]:
        _mark_fed(ledger, outage.restoration, True)
        for bus in range(outage.top, buses[outage.top].end):
            outage_h[bus] += 0.0 if ledger.is_fed[ledger.sector_tops[outage.offset + bus]] else outage.hours
        _mark_fed(ledger, outage.restoration, False)
    for bus in range(tripped, buses[tripped].end):
        ledger.by_bus[HOURS, bus] += rate * outage_h[bus]
        ledger.by_bus[SUSTAINED if outage_h[bus] > momentary_h else MOMENTARY, bus] += rate
        effect.kwh += outage_h[bus] * ledger.kw[bus]
        effect.customer_h += outage_h[bus] * ledger.customers[bus]
        effect.interrupted += ledger.customers[bus] if outage_h[bus] > momentary_h else 0.0


@inner_kernel
def _add_fault(ledger: Ledger, feeder: int, kind: int, bus: int, momentary_h: float) -> None:
    count, rate, restores = _find_outages(ledger, feeder, kind, bus), ledger.rates[kind, bus], False
    tripped = ledger.bus_trips[bus] if kind == OF_BUS else ledger.line_trips[bus]
    for outage in ledger.outages[:count]:
        restores |= outage.restoration >= 0
    effect = ledger.effects[kind, bus]
    if restores:
        _add_by_bus(ledger, effect, count, rate, tripped, momentary_h)
    else:
        _add_nested(ledger, effect, count, rate, tripped, momentary_h)


@kernel
def _add_up(ledger: Ledger, momentary_h: float) -> None:
    buses = ledger.grid.buses
    for bus in range(len(buses) - 1, -1, -1):
        ledger.below_kw[bus] += ledger.kw[bus]
        ledger.below_customers[bus] += ledger.customers[bus]
        if buses[bus].parent >= 0:
            ledger.below_kw[buses[bus].parent] += ledger.below_kw[bus]
            ledger.below_customers[buses[bus].parent] += ledger.below_customers[bus]
    for feeder in range(len(ledger.grid.feeders)):
        for bus in range(ledger.grid.feeders[feeder].start, ledger.grid.feeders[feeder].end):
            for kind in range(3):
                if ledger.rates[kind, bus]:
                    _add_fault(ledger, feeder, kind, bus, momentary_h)
    for total in range(3):
        for bus in range(len(buses)):
            if buses[bus].parent >= 0:
                ledger.by_subtree[total, bus] += ledger.by_subtree[total, buses[bus].parent]
            ledger.by_bus[total, bus] += max(ledger.by_subtree[total, bus], 0.0)


class Totals:
    """This adds up the outages of one plan. Its arrays go by the buses of the grid."""

    def __init__(self, restorations: Restorations) -> None:
        self._restorations, simulator = restorations, restorations.simulator
        grid, (self.rates, self.repairs_h) = simulator.grid, rates_and_repairs_h(simulator.grid.faults)
        self.repairs_h[TEMPORARY] *= ~restorations.is_cleared
        self._trips = find_trips(simulator, restorations.plan)
        self._kw = simulator.problem.demand.average_kw[simulator.order]
        self._customers = simulator.problem.demand.customers[simulator.order].astype(float)
        partitions, none = restorations.partitions.values(), [np.zeros(0, np.int64)]
        self._sector_tops = np.concatenate(none + [part.sectors["top"][part.sector_of] for part in partitions])
        self._places = np.concatenate(none + [part.places for part in partitions])
        self._offsets = grid.stages["offset"].tolist()

    def at_level(self, level: int, outlook: Outlook = "found") -> LevelTotals:
        """Return the sums and the effects at the `Demand`'s loads and these rates.

        At best, a restoration in doubt feeds all that its ties reach, and at worst nothing. That bounds every sum.
        """
        grid, slots, fed = self._restorations.simulator.grid, np.full(3 * len(self._places), -1), list[np.ndarray]()
        for case in self._restorations.hours:
            if case.level == level and len(tops := self._fed_tops(case, outlook)):
                slots[self._slot(case.stage, case.isolation)] = len(fed)
                fed.append(tops)
        buses = len(grid.buses)
        ledger = Ledger(
            grid, self._sector_tops, self._places, slots, np.cumsum([0, *map(len, fed)]),
            np.concatenate([np.zeros(0, np.int64), *fed]), self.rates, self.repairs_h, *self._trips, self._kw,
            self._customers, outages=Outage.zeros(len(grid.stages)), is_fed=np.zeros(buses, np.uint8),
            outage_h=np.zeros(buses), below_kw=np.zeros(buses), below_customers=np.zeros(buses),
            by_subtree=np.zeros((3, buses)), by_bus=np.zeros((3, buses)), effects=Effect.grid(3, buses),
        )  # fmt: skip
        _add_up(ledger, self._restorations.simulator.momentary_h)
        return LevelTotals(ledger.by_bus, ledger.effects)

    def _fed_tops(self, case: Case, outlook: Outlook) -> np.ndarray:
        partition, restored = self._restorations.partitions[case.stage], self._restorations.of(case)
        tops, ends = partition.sectors["top"], partition.sectors["end"]
        if outlook == "found" or restored.is_exact:
            return tops[restored.arcs["sector"]]
        roots = partition.gray_roots(case.isolation) if outlook == "best" else ()
        return np.concatenate([tops[:0], *(tops[root : ends[root]] for root in roots)])

    def _slot(self, stage: int, isolation: Isolation) -> int:
        lies = _SPANNING if isolation.also_black >= 0 else _INSIDE if isolation.black >= 0 else _ISOLATED
        return 3 * (self._offsets[stage] + self._restorations.partitions[stage].sectors["top"][max(isolation)]) + lies
