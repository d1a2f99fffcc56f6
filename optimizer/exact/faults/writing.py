"""Filling the new pool, for the scenario in hand: with its old responses, those of its neighbours, and new ones."""

import numpy as np

from switchopt.exact.faults.inquiry import Inquiry, list_old_response, price_of
from switchopt.exact.faults.pool import Extent
from switchopt.exact.faults.scenarios import Scenario
from switchopt.models.kernels import inner_kernel
from switchopt.models.simulator.scratch import mix

MOST_KEPT, MOST_BORROWED = 400, 8
_KEPT_FREELY, _NEIGHBOURS = 200, 64
_KEPT_WITHIN = 0.1  # of the scenario's cost, beyond those


@inner_kernel
def write_response(inquiry: Inquiry, cost: float, top: int, share: float) -> float:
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
            row = new.rows[cursor.row]
            row.resource, row.price = resource, mark.price if mark.has_row else price_of(inquiry, resource)
            extent.rows, cursor.row, mark.row = extent.rows + 1, cursor.row + 1, extent.rows + 1
        new.uses[cursor.use], cursor.use = mark.row - 1, cursor.use + 1
    extent.responses, extent.uses, cursor.response = extent.responses + 1, extent.uses + count, cursor.response + 1
    return priced


@inner_kernel
def carry_over(inquiry: Inquiry, old: Extent, highest: int) -> float:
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
            has_room = inquiry.new.extents[cursor.written].responses < MOST_KEPT
            if keeping and priced < np.inf and has_room and (priced <= worst or response.share > 1e-6):
                cursor.suits_earlier, cursor.suits_later = response.suits_earlier, response.suits_later
                write_response(inquiry, response.cost, response.top, response.share)
        worst = (
            np.inf
            if old.responses < _KEPT_FREELY
            else best * (1 + _KEPT_WITHIN * (1.0 if old.responses < 1.5 * _KEPT_FREELY else 0.1))
        )
    cursor.listed = 0
    return best


@inner_kernel
def borrow(inquiry: Inquiry, scenario: Scenario, highest: int, best: float) -> float:
    """Add the responses of its neighbours that would be cheaper than any of its own. Returns the least priced cost."""
    cursor, room = inquiry.cursor[0], MOST_BORROWED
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
                best, room = min(best, write_response(inquiry, factor * response.cost, response.top, 0.0)), room - 1
            use += response.uses
        cursor.work += inquiry.old.extents[owner].responses // 4
    cursor.listed = 0
    return best


@inner_kernel
def is_alike(one: Scenario, other: Scenario) -> bool:
    return one.stage == other.stage and one.level == other.level and one.measure == other.measure


@inner_kernel
def find_suited(inquiry: Inquiry, scenario: Scenario, top: int) -> None:
    """A restoration does as well for any other fault in what it leaves off."""
    sim, cursor, scenarios = inquiry.sim, inquiry.cursor[0], inquiry.split.scenarios
    for index in range(max(cursor.scenario - _NEIGHBOURS, 0), min(cursor.scenario + _NEIGHBOURS + 1, len(scenarios))):
        other = scenarios[index]
        upper = sim.grid.buses[other.bus].parent if other.on_line else other.bus
        if not is_alike(scenario, other) or index == cursor.scenario or upper < 0:
            continue
        own, above = sim.sector_of[other.bus], sim.sector_of[upper]
        if top <= above <= own < sim.sectors[top].end and not inquiry.carrying[own] | inquiry.carrying[above]:
            bit = np.uint64(1) << np.uint64(abs(index - cursor.scenario) - 1)
            if index < cursor.scenario:
                cursor.suits_earlier |= bit
            else:
                cursor.suits_later |= bit


@inner_kernel
def add_surcharges(inquiry: Inquiry, level: float) -> float:
    """Raise prices until no response that uses a resource is under the level. Returns the least priced cost."""
    cursor, new = inquiry.cursor[0], inquiry.new
    extent = new.extents[cursor.written]
    rows, use = new.rows[cursor.row - extent.rows :], cursor.use - extent.uses
    for response in new.responses[cursor.response - extent.responses : cursor.response]:
        priced, uses, use = response.cost, new.uses[use : use + response.uses], use + response.uses
        for row in uses:
            priced += price_of(inquiry, rows[row].resource)
        for row in uses:
            inquiry.marks[rows[row].resource].surcharge += max(level - priced, 0.0) / response.uses
        level = level if response.uses else min(level, priced)
    return level
