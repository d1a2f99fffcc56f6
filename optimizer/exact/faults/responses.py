"""The cheapest response to each scenario at given prices: where the outage starts, and what is restored.

The simulator's own search finds it, on the plan that has every device which the node still allows.
"""

import numpy as np

from switchopt.exact.faults.inquiry import (
    Inquiry,
    device_at,
    first_top,
    list_old_response,
    list_resource,
    mark_rows,
    price_of,
)
from switchopt.exact.faults.pieces.partition import start_afresh
from switchopt.exact.faults.pool import FREE, IN, OUT, Extent
from switchopt.exact.faults.scenarios import NO_FUSE, RECLOSER, Scenario, resource_of
from switchopt.exact.faults.wants import GRANT, WITHDRAW, weigh_wants
from switchopt.instances.question.places import ANYWHERE, DOWNSTREAM
from switchopt.models.kernels import call_at, inner_kernel, kernel
from switchopt.models.simulator.arrays import CLEARS
from switchopt.models.simulator.scratch import mix
from switchopt.models.simulator.sectors import restore, split_into_sectors

MOST_NEW = 48  # responses for one scenario in one search
BLOCK = 16  # scenarios that share what they learn. A worker takes whole blocks, so that workers change no result
_MOST_KEPT = 200
_MOST_BORROWED, _NEIGHBOURS = 8, 64
MOST_RESPONSES = 2 * _MOST_KEPT + MOST_NEW
_SIMPLE_WITHIN = 0.02  # where ties restore, a response with one resource seldom matters, and the wants stand in for it
_KEPT_WITHIN = 0.1  # of the scenario's cost


@inner_kernel
def _tie(inquiry: Inquiry, scenario: Scenario, index: int) -> int:
    entry = inquiry.sim.grid.entries[index]
    return (
        -1
        if entry.standing_h <= inquiry.sim.grid.stages[scenario.stage].start_h
        else device_at(inquiry, scenario, entry.site, ANYWHERE)
    )


@inner_kernel
def _above(inquiry: Inquiry, scenario: Scenario, sector: int) -> int:
    """The resource that opens the line above a sector, from the side of that sector."""
    bus = inquiry.sim.sectors[sector].top
    return device_at(inquiry, scenario, bus, DOWNSTREAM if scenario.on_line and bus == scenario.bus else ANYWHERE)


@inner_kernel
def _write(inquiry: Inquiry, cost: float, top: int, share: float) -> float:
    """Add the response with the listed resources, unless one with the same is there. Returns its priced cost."""
    cursor, new, key, priced = inquiry.cursor[0], inquiry.new, np.uint64(top < 0), cost
    extent, count, cursor.listed = new.extents[cursor.written], cursor.listed, 0
    earlier, later, cursor.suits_earlier, cursor.suits_later = cursor.suits_earlier, cursor.suits_later, 0, 0
    for resource in inquiry.listed[:count]:
        key, priced = key + mix(np.uint64(resource + 1)), priced + price_of(inquiry, resource)
    for position in range(extent.responses):
        if inquiry.keys[position] == key:
            twin = new.responses[cursor.response - extent.responses + position]
            twin.share, twin.top, twin.cost = (
                twin.share + share,
                top if cost < twin.cost else twin.top,
                min(twin.cost, cost),
            )
            return priced
    response, inquiry.keys[extent.responses] = new.responses[cursor.response], key
    response.cost, response.share, response.top, response.uses = cost, share, top, count
    response.suits_earlier, response.suits_later = earlier, later
    for resource in inquiry.listed[:count]:
        mark = inquiry.marks[resource]
        if mark.row == 0:
            new.rows[cursor.row].resource, new.rows[cursor.row].price = (
                resource,
                mark.price if mark.has_row else price_of(inquiry, resource),
            )
            extent.rows, cursor.row, mark.row = extent.rows + 1, cursor.row + 1, extent.rows + 1
        new.uses[cursor.use], cursor.use = mark.row - 1, cursor.use + 1
    extent.responses, extent.uses, cursor.response = extent.responses + 1, extent.uses + count, cursor.response + 1
    return priced


@inner_kernel
def _carry_over(inquiry: Inquiry, old: Extent, highest: int) -> float:
    """Keep the responses that are in use or nearly the cheapest. Returns the least priced cost."""
    cursor, best, worst = inquiry.cursor[0], np.inf, np.inf
    starts = inquiry.old_starts[cursor.scenario]
    for keeping in range(2):
        use = starts.uses
        for position in range(starts.responses, starts.responses + old.responses):
            response, priced = (
                inquiry.old.responses[position],
                list_old_response(inquiry, cursor.scenario, position, use, highest, 1.0),
            )
            use, best = use + response.uses, min(best, priced)
            has_room = inquiry.new.extents[cursor.written].responses < _MOST_KEPT * 2
            is_simple = response.uses <= 1 and inquiry.sim.tally[0].usable_count > 0
            is_near = priced <= (min(worst, best * (1 + _SIMPLE_WITHIN)) if is_simple else worst)
            if keeping and priced < np.inf and has_room and (is_near or response.share > 1e-6):
                cursor.suits_earlier, cursor.suits_later = response.suits_earlier, response.suits_later
                _write(inquiry, response.cost, response.top, response.share)
        worst = (
            np.inf
            if old.responses < _MOST_KEPT
            else best * (1 + _KEPT_WITHIN * (1.0 if old.responses < 1.5 * _MOST_KEPT else 0.1))
        )
    cursor.listed = 0
    return best


@inner_kernel
def _borrow(inquiry: Inquiry, scenario: Scenario, highest: int, best: float) -> float:
    """Add the responses of its neighbours that would be cheaper than any of its own. Returns the least priced cost."""
    cursor, room = inquiry.cursor[0], _MOST_BORROWED
    for turn in range(2 * _NEIGHBOURS):
        owner, bit = cursor.scenario + (turn // 2 + 1) * (1 if turn % 2 else -1), np.uint64(1) << np.uint64(turn // 2)
        if not 0 <= owner < len(inquiry.old.extents):
            continue
        first, use = inquiry.old_starts[owner].responses, inquiry.old_starts[owner].uses
        factor = scenario.weight / inquiry.split.scenarios[owner].weight
        for position in range(first, first + inquiry.old.extents[owner].responses):
            response = inquiry.old.responses[position]
            suits = (response.suits_earlier if turn % 2 else response.suits_later) & bit
            if suits and room and list_old_response(inquiry, owner, position, use, highest, factor) < best * (1 - 1e-9):
                best, room = min(best, _write(inquiry, factor * response.cost, response.top, 0.0)), room - 1
            use += response.uses
        cursor.work += inquiry.old.extents[owner].responses // 4
    cursor.listed = 0
    return best


@inner_kernel
def _is_alike(one: Scenario, other: Scenario) -> bool:
    return one.stage == other.stage and one.level == other.level and one.measure == other.measure


@inner_kernel
def _find_suited(inquiry: Inquiry, scenario: Scenario, top: int) -> None:
    """A restoration does as well for any other fault in what it leaves off."""
    sim, cursor, scenarios = inquiry.sim, inquiry.cursor[0], inquiry.split.scenarios
    for index in range(max(cursor.scenario - _NEIGHBOURS, 0), min(cursor.scenario + _NEIGHBOURS + 1, len(scenarios))):
        other = scenarios[index]
        upper = sim.grid.buses[other.bus].parent if other.on_line else other.bus
        if not _is_alike(scenario, other) or index == cursor.scenario or upper < 0:
            continue
        own, above = sim.sector_of[other.bus], sim.sector_of[upper]
        if top <= above <= own < sim.sectors[top].end and not inquiry.carrying[own] | inquiry.carrying[above]:
            bit = np.uint64(1) << np.uint64(abs(index - cursor.scenario) - 1)
            if index < cursor.scenario:
                cursor.suits_earlier |= bit
            else:
                cursor.suits_later |= bit


@inner_kernel
def _list_restoration(inquiry: Inquiry, scenario: Scenario, top: int) -> float:
    """List the ties that it closes and the lines that it opens. Returns the load that it serves."""
    sim, carrying, served = inquiry.sim, inquiry.carrying, 0.0
    arcs = sim.best_arcs[: sim.trial[0].best_count]
    for arc in arcs:
        carrying[arc.sector] |= 1
        if arc.entry < 0:
            carrying[sim.sector_of[max(arc.bus, arc.tail)]] |= 2
    for arc in arcs:
        served, child = served + sim.sectors[arc.sector].worth, arc.sector + 1
        list_resource(inquiry, _tie(inquiry, scenario, arc.entry) if arc.entry >= 0 else -1)
        list_resource(inquiry, -1 if carrying[arc.sector] & 2 else _above(inquiry, scenario, arc.sector))
        while child < sim.sectors[arc.sector].end:
            list_resource(inquiry, -1 if carrying[child] else _above(inquiry, scenario, child))
            child = sim.sectors[child].end
    if len(arcs):
        _find_suited(inquiry, scenario, top)
    for arc in arcs:
        carrying[arc.sector] = 0
    return served


@inner_kernel
def _price_sectors(inquiry: Inquiry, scenario: Scenario, first: int, end: int) -> None:
    for sector in range(first, end):
        inquiry.sim.prices[inquiry.sim.sectors[sector].top] = (
            price_of(inquiry, _above(inquiry, scenario, sector)) / scenario.weight
        )
    inquiry.cursor[0].work += max(end - first, 0) // 4


@inner_kernel
def _restore(inquiry: Inquiry, top: int, black: int) -> None:
    sim, effort = inquiry.sim, inquiry.pieces.effort[0]
    if effort.way_count == 0:
        restore(sim, top, black)
        return
    sim.trial[0].black, effort.tolerance, effort.steps_left = (
        black,
        sim.trial[0].tolerance / 2,
        sim.settings[0].max_steps,
    )
    call_at(inquiry.cursor[0].share_address, inquiry.pieces, top)
    sim.tally[0].work += sim.settings[0].max_steps - effort.steps_left


@inner_kernel
def _search_outages(inquiry: Inquiry, scenario: Scenario, best: float) -> tuple[float, float]:
    """Try each start of the outage, upwards. Returns the least priced cost found, and a floor under all."""
    sim, trial, cursor, weight = inquiry.sim, inquiry.sim.trial[0], inquiry.cursor[0], scenario.weight
    top, resource, black = first_top(inquiry, scenario)
    floor, lost, priced_first, priced_end, room = np.inf, 0.0, -1, -1, MOST_NEW - _MOST_BORROWED - 2
    known, inquiry.pieces.effort[0].stamp = best, inquiry.pieces.effort[0].stamp + 1
    effort, settings = inquiry.old.extents[cursor.scenario].effort, sim.settings[0]
    trial.tolerance = cursor.tolerance * best / weight / min(effort, 1.0) ** 0.3
    settings.max_steps = settings.hurried_steps + int(effort * cursor.steps)
    for index in sim.usable[: sim.tally[0].usable_count]:
        sim.prices[sim.grid.entries[index].site] = price_of(inquiry, _tie(inquiry, scenario, index)) / weight
    while True:
        sector, price = sim.sectors[top], price_of(inquiry, resource)
        lost = (
            (lost if priced_first >= 0 else 0.0) + (sector.whole_worth if black >= 0 else 0.0)
            if sector.on_spine
            else sector.subtree_worth
        )
        cursor.work += 1
        if weight * lost >= known:
            break
        whole = weight * sector.subtree_worth
        if sector.on_spine:
            _price_sectors(inquiry, scenario, top, priced_first if priced_first >= 0 else sector.end)
            _price_sectors(inquiry, scenario, priced_end if priced_first >= 0 else sector.end, sector.end)
            priced_first, priced_end = top, sector.end
        if price + weight * lost < known:
            aim = best if sector.on_spine else known
            trial.need, trial.best_count, trial.most, trial.worth = (
                max((price + whole - aim) / weight, 0.0),
                0,
                0.0,
                0.0,
            )
            if sector.on_spine:
                _restore(inquiry, top, black)
            floor = min(floor, price + whole - weight * trial.most)
            if (trial.best_count or price + whole < aim) and (
                room > MOST_NEW // 2 or (room and price + whole - weight * trial.worth < best)
            ):
                list_resource(inquiry, resource)
                cost = max(whole - weight * _list_restoration(inquiry, scenario, top), 0.0)
                best, room = min(best, _write(inquiry, cost, sector.top, 0.0)), room - 1
        if resource == -1:
            break
        top = sector.parent
        resource, black = device_at(inquiry, scenario, sim.sectors[top].top, ANYWHERE), top if black < 0 else black
    return best, floor


@inner_kernel
def _search_clearing(inquiry: Inquiry, scenario: Scenario, best: float) -> float:
    """A recloser above clears the fault, if no new fuse comes between."""
    grid, bus, due, clearer, cheapest = inquiry.sim.grid, scenario.bus, 0.0, -1, best
    while bus >= 0 and due < cheapest:
        faults, recloser, no_fuse = (
            grid.faults[bus],
            resource_of(inquiry.split, 0, RECLOSER, bus),
            resource_of(inquiry.split, 0, NO_FUSE, bus),
        )
        lower = faults.lower_guard if bus != scenario.bus else 0
        is_sure = lower == CLEARS or (not lower and (faults.upper_guard == CLEARS or inquiry.states[recloser] == IN))
        if is_sure or (not lower and inquiry.states[recloser] == FREE and due + price_of(inquiry, recloser) < cheapest):
            clearer, cheapest = 2 * bus + is_sure, due + (0.0 if is_sure else price_of(inquiry, recloser))
        if is_sure or lower or faults.upper_guard or inquiry.states[no_fuse] == OUT:
            break
        due, bus = (
            due + (price_of(inquiry, no_fuse) if inquiry.states[no_fuse] == FREE else 0.0),
            grid.buses[bus].parent,
        )
    if clearer < 0:
        return best
    bus = scenario.bus
    while bus != clearer // 2:
        no_fuse, bus = resource_of(inquiry.split, 0, NO_FUSE, bus), grid.buses[bus].parent
        list_resource(inquiry, no_fuse if inquiry.states[no_fuse] == FREE else -1)
    list_resource(inquiry, -1 if clearer % 2 else resource_of(inquiry.split, 0, RECLOSER, bus))
    return _write(inquiry, 0.0, -1, 0.0)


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
    best = _write(inquiry, scenario.weight * sim.sectors[top].subtree_worth, sim.sectors[top].top, 0.0)
    best, floor = min(best, _carry_over(inquiry, old, sim.sectors[top].top)), 0.0
    if cursor.searches and not sim.stop[0]:
        best = _borrow(inquiry, scenario, sim.sectors[top].top, best) if sim.tally[0].usable_count else best
        best = _search_clearing(inquiry, scenario, best) if scenario.can_clear else best
        best, floor = _search_outages(inquiry, scenario, best)
    extent.known, extent.floor = best, max(min(floor, best), 0.0)
    weigh_wants(inquiry, scenario, WITHDRAW)
    mark_rows(inquiry, False)
    for row in inquiry.new.rows[cursor.row - extent.rows : cursor.row]:
        inquiry.marks[row.resource].row = 0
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
            cursor.scenario % BLOCK == 0 or not _is_alike(scenario, inquiry.split.scenarios[cursor.scenario - 1])
        ):
            start_afresh(inquiry.pieces)
        _respond(inquiry, scenario)
