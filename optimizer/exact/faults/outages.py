"""Where a scenario's outage starts, and what is restored, at the least priced cost.

The search is on the plan that has every device which the node still allows.
"""

import numpy as np

from switchopt.exact.faults.inquiry import Inquiry, device_at, first_top, list_resource, price_of
from switchopt.exact.faults.scenarios import Scenario
from switchopt.exact.faults.writing import add_surcharges, find_suited, write_response
from switchopt.instances.question.places import ANYWHERE, DOWNSTREAM
from switchopt.models.kernels import call_at, inner_kernel
from switchopt.models.simulator.sectors import restore

MOST_SEARCHED = 38  # responses
_MOST_REPEATS, _REPEAT_STEPS = 10, 10_000  # these searches prove nothing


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
        find_suited(inquiry, scenario, top)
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
def _search_once(inquiry: Inquiry, scenario: Scenario, best: float) -> tuple[float, float]:
    """Try each start of the outage, upwards. Returns the least priced cost found, and a floor under all."""
    sim, trial, cursor, weight = inquiry.sim, inquiry.sim.trial[0], inquiry.cursor[0], scenario.weight
    top, resource, black = first_top(inquiry, scenario)
    floor, lost, priced_first, priced_end = np.inf, 0.0, -1, -1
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
                cursor.room > MOST_SEARCHED // 2 or (cursor.room and price + whole - weight * trial.worth < best)
            ):
                list_resource(inquiry, resource)
                cost = max(whole - weight * _list_restoration(inquiry, scenario, top), 0.0)
                best, cursor.room = min(best, write_response(inquiry, cost, sector.top, 0.0)), cursor.room - 1
        if resource == -1:
            break
        top = sector.parent
        resource, black = device_at(inquiry, scenario, sim.sectors[top].top, ANYWHERE), top if black < 0 else black
    return best, floor


@inner_kernel
def search_outages(inquiry: Inquiry, scenario: Scenario, before: float, best: float) -> tuple[float, float]:
    """Returns the least priced cost found, and a floor under all. The pool had none under `before`.

    The linear program will answer a cheap response with higher prices. Where that matters, this foresees them, and
    also finds the responses that would come next.
    """
    cursor, first = inquiry.cursor[0], (best, 0.0)
    cursor.room, steps = MOST_SEARCHED, cursor.steps
    for turn in range(_MOST_REPEATS + 1):
        found = _search_once(inquiry, scenario, best)
        first = first if turn else found
        if before - found[0] < cursor.notable * (turn + 1) or not cursor.room:
            break
        best = before = add_surcharges(inquiry, before)
        cursor.steps = min(steps, _REPEAT_STEPS)
    cursor.steps = steps
    return first
