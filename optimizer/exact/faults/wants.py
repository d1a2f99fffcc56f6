"""Prices beyond those of the linear program, for the resources that no plan wants.

Such a candidate has slack: its resources can be made dearer by that much in all, and the bound loses nothing. This
keeps the next search from responses that only look free. The slack goes first to the scenarios' *wants*: the price
at which a response with that one resource stops being their cheapest. The rest is shared by their stakes.
"""

import numpy as np

from switchopt.exact.faults.inquiry import Inquiry, device_at, first_top, list_old_response, mark_rows
from switchopt.exact.faults.program import Program
from switchopt.exact.faults.scenarios import DEVICE, NO_FUSE, RECLOSER, Scenario, resource_of
from switchopt.exact.limits import FREE, IN, OUT
from switchopt.instances.question.places import ANYWHERE
from switchopt.models.kernels import Bytes, Floats, inner_kernel, kernel
from switchopt.models.simulator.sectors import split_into_sectors

ADD_UP, GRANT, WITHDRAW = range(3)
_TIGHT = 0.3  # of a candidate's price


@inner_kernel
def _want(inquiry: Inquiry, resource: int, gain: float, action: int) -> None:
    if resource >= 0 and gain > inquiry.marks[resource].price:
        want = gain - inquiry.marks[resource].price
        if action == ADD_UP:
            inquiry.wants[resource] += want
        else:
            inquiry.marks[resource].grant = want * inquiry.wants[resource] * (action == GRANT)


@inner_kernel
def weigh_wants(inquiry: Inquiry, scenario: Scenario, action: int) -> None:
    """For each device above the fault that would end the outage there, and each recloser that would clear it."""
    sim, grid, cursor = inquiry.sim, inquiry.sim.grid, inquiry.cursor[0]
    settled = inquiry.old.extents[cursor.scenario].settled * cursor.searches
    top, resource, _ = first_top(inquiry, scenario)
    while resource != -1 and scenario.weight * sim.sectors[top].subtree_worth < settled:
        _want(inquiry, resource, settled - scenario.weight * sim.sectors[top].subtree_worth, action)
        top = sim.sectors[top].parent
        resource, cursor.work = device_at(inquiry, scenario, sim.sectors[top].top, ANYWHERE), cursor.work + 1
    bus = scenario.bus
    while scenario.can_clear and bus >= 0 and settled > 0:
        recloser, no_fuse = resource_of(inquiry.split, 0, RECLOSER, bus), resource_of(inquiry.split, 0, NO_FUSE, bus)
        if bus != scenario.bus and grid.faults[bus].lower_guard:
            break
        _want(inquiry, recloser if inquiry.states[recloser] == FREE else -1, settled, action)
        if grid.faults[bus].upper_guard or inquiry.states[no_fuse] == OUT or inquiry.states[recloser] == IN:
            break
        settled, bus, cursor.work = settled - inquiry.marks[no_fuse].price, grid.buses[bus].parent, cursor.work + 1


@kernel
def add_up_wants(inquiry: Inquiry) -> None:
    """With no rates. In one pass, since the order of a sum must not depend on the number of workers."""
    cursor, stage, measure, starts = inquiry.cursor[0], -1, -1, inquiry.old_starts
    for index in range(len(inquiry.split.scenarios)):
        scenario, extent, use = inquiry.split.scenarios[index], inquiry.old.extents[index], starts[index].uses
        if scenario.stage != stage or scenario.measure != measure:
            stage, measure, inquiry.sim.settings[0].measure = scenario.stage, scenario.measure, scenario.measure
            split_into_sectors(inquiry.sim, scenario.feeder, stage)
        cursor.scenario, extent.settled = index, inquiry.old.responses[starts[index].responses].cost
        mark_rows(inquiry, True)
        for position in range(starts[index].responses, starts[index + 1].responses):
            extent.settled = min(extent.settled, list_old_response(inquiry, index, position, use, 0, 1.0))
            use += inquiry.old.responses[position].uses
        weigh_wants(inquiry, scenario, ADD_UP)
        mark_rows(inquiry, False)
    cursor.listed = 0


@inner_kernel
def _add_up_stakes(program: Program) -> None:
    """In `paid`, for each resource: those of the scenarios that could use it."""
    split, grid, supplies = program.split, program.grid, program.supplies
    for supply in supplies:
        supply.paid = 0.0
    first = 0
    while first < len(split.scenarios):  # a run of scenarios in one stage
        scenario, end, total = split.scenarios[first], first, 0.0
        span, stage = grid.feeders[scenario.feeder], grid.stages[scenario.stage]
        for bus in range(span.start, span.end):
            supplies[resource_of(split, 0, DEVICE, bus)].provided = supplies[
                resource_of(split, 0, RECLOSER, bus)
            ].provided = 0.0
        while end < len(split.scenarios) and split.scenarios[end].stage == scenario.stage:
            own, stake = split.scenarios[end], program.pool.extents[end].stake
            supplies[resource_of(split, 0, DEVICE, own.bus)].provided += stake
            supplies[resource_of(split, 0, RECLOSER, own.bus)].provided += stake * own.can_clear
            total, end = total + stake, end + 1
        for bus in range(span.end - 1, span.start - 1, -1):
            device, recloser = (
                supplies[resource_of(split, 0, DEVICE, bus)],
                supplies[resource_of(split, 0, RECLOSER, bus)],
            )
            recloser.paid += recloser.provided
            if stage.speed >= 0 and not grid.stage_rows[stage.offset + bus].standing:
                supplies[resource_of(split, stage.speed, DEVICE, bus)].paid += (
                    total if span.entry_end > span.entry_start else device.provided
                )
            if bus > span.start:
                supplies[resource_of(split, 0, DEVICE, grid.buses[bus].parent)].provided += device.provided
                supplies[resource_of(split, 0, RECLOSER, grid.buses[bus].parent)].provided += recloser.provided
        for entry in grid.entries[span.entry_start : span.entry_end]:
            if stage.speed >= 0 and entry.standing_h > stage.start_h:
                supplies[resource_of(split, stage.speed, DEVICE, entry.site)].paid += total / (1 + entry.internal)
        first = end


@inner_kernel
def _grant(program: Program, states: Bytes, claims: Floats, most: float) -> None:
    """Replace each resource's claim by the factor on it that all its providers can spare, and take that from them."""
    split, variables = program.split, program.variables
    for variable in variables:
        variable.claimed = variable.granted = 0.0
    for sharing in range(2):
        for resource in range(len(claims)):
            providers = split.providers[split.provider_start[resource] : split.provider_start[resource + 1]]
            claim, factor = claims[resource] * (states[resource] == FREE), most
            for index in providers[: len(providers) if claim else 0]:
                if not sharing:
                    variables[index].claimed += claim
                elif variables[index].spare < np.inf:  # it is infinite for one that the node rules out
                    factor = min(factor, variables[index].spare / variables[index].claimed)
            if sharing:
                claims[resource] = factor if claim else 0.0
                for index in providers:
                    variables[index].granted += claim * claims[resource]
    for variable in variables:
        variable.spare = max(variable.spare - variable.granted, 0.0)


@inner_kernel
def _find_tight(program: Program, is_tight: Bytes) -> None:
    split, price = program.split, program.totals[0].budget_price
    for resource in range(len(is_tight)):
        is_tight[resource] = 0
        for index in split.providers[split.provider_start[resource] : split.provider_start[resource + 1]]:
            variable, candidate = program.variables[index], program.grid.candidates[index]
            is_tight[resource] |= variable.spare <= _TIGHT * (price * candidate.weight + candidate.charge)


@kernel
def share_out(program: Program, states: Bytes, wants: Floats, rates: Floats, is_tight: Bytes, part: float) -> None:
    """This `part` of the slack. The sums of the `wants` become the shares of them that are granted."""
    for variable in program.variables:
        variable.spare = part * max(variable.slack, 0.0)
    _grant(program, states, wants, 1.0)
    _find_tight(program, is_tight)
    _add_up_stakes(program)
    for resource in range(len(rates)):
        rates[resource] = program.supplies[resource].paid
    _grant(program, states, rates, np.inf)
