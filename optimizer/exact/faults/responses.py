"""The cheapest response to each scenario at given prices, and others that the linear program is likely to need."""

from switchopt.exact.faults.inquiry import Inquiry, device_at, first_top, list_resource, mark_rows, price_of
from switchopt.exact.faults.outages import MOST_SEARCHED, search_outages
from switchopt.exact.faults.pieces.partition import start_afresh
from switchopt.exact.faults.scenarios import NO_FUSE, RECLOSER, Scenario, resource_of
from switchopt.exact.faults.wants import GRANT, WITHDRAW, weigh_wants
from switchopt.exact.faults.writing import MOST_BORROWED, MOST_KEPT, borrow, carry_over, is_alike, write_response
from switchopt.exact.limits import FREE, IN, OUT
from switchopt.instances.question.places import ANYWHERE
from switchopt.models.kernels import inner_kernel, kernel
from switchopt.models.simulator.arrays import CLEARS
from switchopt.models.simulator.sectors import split_into_sectors

BLOCK = 16  # scenarios that share what they learn. A worker takes whole blocks, so that workers change no result
_MOST_CLEARING = _MOST_PLAIN = 16
MOST_NEW = 1 + MOST_BORROWED + _MOST_CLEARING + _MOST_PLAIN + MOST_SEARCHED  # for one scenario in one search
MOST_RESPONSES = MOST_KEPT + MOST_NEW


@inner_kernel
def _write_clearing(inquiry: Inquiry, scenario: Scenario, end: int, recloser: int) -> float:
    bus = scenario.bus
    while bus != end:
        no_fuse, bus = resource_of(inquiry.split, 0, NO_FUSE, bus), inquiry.sim.grid.buses[bus].parent
        list_resource(inquiry, no_fuse if inquiry.states[no_fuse] == FREE else -1)
    list_resource(inquiry, recloser)
    return write_response(inquiry, 0.0, -1, 0.0)


@inner_kernel
def _search_clearing(inquiry: Inquiry, scenario: Scenario, best: float) -> float:
    """A recloser above clears the fault, if no new fuse comes between. Adds the cheapest, and the tight ones."""
    grid, bus, due, clearer, cheapest, known = inquiry.sim.grid, scenario.bus, 0.0, -1, best, best
    cheapest_recloser, room = -1, _MOST_CLEARING - 1
    while bus >= 0 and due < known:
        faults, recloser, no_fuse = (
            grid.faults[bus],
            resource_of(inquiry.split, 0, RECLOSER, bus),
            resource_of(inquiry.split, 0, NO_FUSE, bus),
        )
        lower = faults.lower_guard if bus != scenario.bus else 0
        is_sure = lower == CLEARS or (not lower and (faults.upper_guard == CLEARS or inquiry.states[recloser] == IN))
        recloser = -1 if is_sure else recloser if not lower and inquiry.states[recloser] == FREE else -2
        priced = due + price_of(inquiry, recloser)
        if recloser >= 0 and inquiry.is_tight[recloser] and priced < known and room:
            best, room = min(best, _write_clearing(inquiry, scenario, bus, recloser)), room - 1
        if priced < cheapest:
            clearer, cheapest, cheapest_recloser = bus, priced, recloser
        if is_sure or lower or faults.upper_guard or inquiry.states[no_fuse] == OUT:
            break
        due, bus = (
            due + (price_of(inquiry, no_fuse) if inquiry.states[no_fuse] == FREE else 0.0),
            grid.buses[bus].parent,
        )
    return best if clearer < 0 else min(best, _write_clearing(inquiry, scenario, clearer, cheapest_recloser))


@inner_kernel
def _add_plain(inquiry: Inquiry, scenario: Scenario, best: float) -> None:
    """Outages that end at a tight device and restore nothing, if they would be cheaper than `best`."""
    sectors, room = inquiry.sim.sectors, _MOST_PLAIN
    top, resource, _ = first_top(inquiry, scenario)
    while resource != -1 and room and scenario.weight * sectors[top].subtree_worth < best:
        cost = scenario.weight * sectors[top].subtree_worth
        if resource >= 0 and inquiry.is_tight[resource] and cost + price_of(inquiry, resource) < best:
            list_resource(inquiry, resource)
            write_response(inquiry, cost, sectors[top].top, 0.0)
            room -= 1
        top = sectors[top].parent
        resource = device_at(inquiry, scenario, sectors[top].top, ANYWHERE)


@inner_kernel
def _respond(inquiry: Inquiry, scenario: Scenario) -> None:
    sim, cursor = inquiry.sim, inquiry.cursor[0]
    old, extent = inquiry.old.extents[cursor.scenario], inquiry.new.extents[cursor.written]
    mark_rows(inquiry, True)
    weigh_wants(inquiry, scenario, GRANT)
    # With no new device at all, the outage starts at the first one that is sure to be there.
    top, resource, _ = first_top(inquiry, scenario)
    while resource != -1:
        top = sim.sectors[top].parent
        resource, cursor.work = device_at(inquiry, scenario, sim.sectors[top].top, ANYWHERE), cursor.work + 1
    best = write_response(inquiry, scenario.weight * sim.sectors[top].subtree_worth, sim.sectors[top].top, 0.0)
    best, floor = min(best, carry_over(inquiry, old, sim.sectors[top].top)), 0.0
    if cursor.searches and not sim.stop[0]:
        _add_plain(inquiry, scenario, best)
        before = best
        best = borrow(inquiry, scenario, sim.sectors[top].top, best) if sim.tally[0].usable_count else best
        best = _search_clearing(inquiry, scenario, best) if scenario.can_clear else best
        best, floor = search_outages(inquiry, scenario, before, best)
    extent.known, extent.floor = best, max(min(floor, best), 0.0)
    weigh_wants(inquiry, scenario, WITHDRAW)
    mark_rows(inquiry, False)
    for row in inquiry.new.rows[cursor.row - extent.rows : cursor.row]:
        inquiry.marks[row.resource].row, inquiry.marks[row.resource].surcharge = 0, 0.0
    cursor.scenario, cursor.written, cursor.work = cursor.scenario + 1, cursor.written + 1, cursor.work + 5 + old.uses


@kernel
def find_responses(inquiry: Inquiry, end: int) -> None:
    """For the scenarios from the cursor to `end`, or until the new pool may be full."""
    sim, cursor, stage, measure = inquiry.sim, inquiry.cursor[0], -1, -1
    while cursor.scenario < end:
        scenario, old = inquiry.split.scenarios[cursor.scenario], inquiry.old.extents[cursor.scenario]
        if cursor.use + old.uses + MOST_NEW * len(inquiry.listed) > len(inquiry.new.uses):
            return
        if scenario.stage != stage or scenario.measure != measure:
            stage, measure, sim.settings[0].measure = scenario.stage, scenario.measure, scenario.measure
            split_into_sectors(sim, scenario.feeder, stage)
        sim.trial[0].level = scenario.level
        if cursor.searches and (
            cursor.scenario % BLOCK == 0 or not is_alike(scenario, inquiry.split.scenarios[cursor.scenario - 1])
        ):
            start_afresh(inquiry.pieces)
        _respond(inquiry, scenario)
