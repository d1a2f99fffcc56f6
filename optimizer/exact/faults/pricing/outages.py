"""This module searches for where a scenario's outage starts, and what is restored, at the least priced cost."""

import numpy as np

from switchopt.exact.faults.pieces.state import Pieces
from switchopt.exact.faults.pricing.new_pool import NEIGHBOURS, NewPool, add_surcharges, use_resource, write_column
from switchopt.exact.faults.pricing.state import PRESENT, Prices, device_at, lowest_top, next_top, price_of
from switchopt.exact.faults.scenarios import Scenario
from switchopt.exact.faults.settings import SETTINGS
from switchopt.instances.question.places import ANYWHERE, DOWNSTREAM
from switchopt.models.kernels import Bundle, Bytes, Record, call_at, inner_kernel
from switchopt.models.simulator.restoration.state import Restorer, restore
from switchopt.models.simulator.sectors import usable_entries


class Task(Record):
    steps: int  # for a restoration, beyond the least; with none, the pool is only brought in line with the node
    tolerance: float  # A column that is better by less than this share need not be found.
    notable: float  # A scenario that gains this much from a search is searched again.
    pieces_address: int  # of `share_among_ties`
    room: int  # for further columns from the searches of the scenario in hand


class Searcher(Bundle):
    new: NewPool
    restorer: Restorer
    pieces: Pieces
    task: Task
    is_fed: Bytes  # by sector, while a restoration is listed
    carries: Bytes  # by sector: whether the line above it carries power then


@inner_kernel
def is_alike(one: Scenario, other: Scenario) -> bool:
    """Return whether two scenarios differ only in the place of their faults."""
    return one.stage == other.stage and one.level == other.level and one.measure == other.measure


@inner_kernel
def _tie(prices: Prices, index: int) -> int:
    """Return the resource that closes this entry."""
    grid = prices.partition.grid
    is_standing = grid.entries[index].standing_h <= grid.stages[prices.hand.stage].start_h
    return PRESENT if is_standing else device_at(prices, grid.entries[index].site, ANYWHERE)


@inner_kernel
def _above(prices: Prices, scenario: Scenario, sector: int) -> int:
    """Return the resource that opens the line above a sector, from the side of that sector."""
    bus = prices.partition.sectors[sector].top
    return device_at(prices, bus, DOWNSTREAM if scenario.on_line and bus == scenario.bus else ANYWHERE)


@inner_kernel
def _find_suited(searcher: Searcher, scenario: Scenario, top: int) -> None:
    """Mark the neighbours that the draft suits. A restoration does as well for any fault in what it leaves off."""
    prices, draft, partition = searcher.new.prices, searcher.new.draft, searcher.new.prices.partition
    scenarios, own = prices.resources.split.scenarios, prices.hand.scenario
    for index in range(max(own - NEIGHBOURS, 0), min(own + NEIGHBOURS + 1, len(scenarios))):
        other = scenarios[index]
        upper_bus = partition.grid.buses[other.bus].parent if other.on_line else other.bus
        if not is_alike(scenario, other) or index == own or upper_bus < 0:
            continue
        lower, upper = partition.sector_of[other.bus], partition.sector_of[upper_bus]
        if top <= upper <= lower < partition.sectors[top].end and not searcher.is_fed[lower] | searcher.is_fed[upper]:
            bit = np.uint64(1) << np.uint64(abs(index - own) - 1)
            if index < own:
                draft.suits_earlier |= bit
            else:
                draft.suits_later |= bit


@inner_kernel
def _draft_restoration(searcher: Searcher, scenario: Scenario, top: int) -> float:
    """Let the draft use the ties that the restoration closes and the lines that it opens. Return the load it serves."""
    new, prices, partition, served = searcher.new, searcher.new.prices, searcher.new.prices.partition, 0.0
    arcs = searcher.restorer.best_arcs[: searcher.restorer.found.arc_count]
    for arc in arcs:
        searcher.is_fed[arc.sector] = 1
        if arc.entry < 0:
            searcher.carries[partition.sector_of[max(arc.bus, arc.tail)]] = 1
    for arc in arcs:
        served, child = served + partition.sectors[arc.sector].worth, arc.sector + 1
        use_resource(new, _tie(prices, arc.entry) if arc.entry >= 0 else PRESENT)
        use_resource(new, PRESENT if searcher.carries[arc.sector] else _above(prices, scenario, arc.sector))
        while child < partition.sectors[arc.sector].end:
            use_resource(new, PRESENT if searcher.is_fed[child] else _above(prices, scenario, child))
            child = partition.sectors[child].end
    if len(arcs):
        _find_suited(searcher, scenario, top)
    for arc in arcs:
        searcher.is_fed[arc.sector] = searcher.carries[arc.sector] = 0
    return served


@inner_kernel
def _price_sectors(searcher: Searcher, scenario: Scenario, first: int, end: int) -> None:
    prices = searcher.new.prices
    for sector in range(first, end):
        price = price_of(prices, _above(prices, scenario, sector))
        searcher.restorer.area.prices[prices.partition.sectors[sector].top] = price / scenario.weight
    prices.hand.work += max(end - first, 0) // 4


@inner_kernel
def _restore(searcher: Searcher, top: int, black: int, need: float) -> None:
    """Find the priced restoration by pieces where they apply, and else by the simulator's search."""
    restorer, effort = searcher.restorer, searcher.pieces.effort
    restorer.request.need = max(need, 0.0)
    if effort.tie_count == 0:
        restore(restorer, top, black)
        return
    restorer.area.outage.black, effort.steps_left = black, restorer.request.max_steps
    call_at(searcher.task.pieces_address, searcher.pieces, top)
    restorer.meter.work += restorer.request.max_steps - effort.steps_left


@inner_kernel
def _prepare(searcher: Searcher, scenario: Scenario, best: float, steps: int) -> None:
    """Set the work and the tolerance of the scenario's restorations, and the prices of its ties."""
    prices, area, request = searcher.new.prices, searcher.restorer.area, searcher.restorer.request
    effort = prices.resources.pool.sections[prices.hand.scenario].effort
    request.tolerance = searcher.task.tolerance * best / scenario.weight / min(effort, 1.0) ** 0.3
    request.max_steps = request.hurried_steps + int(effort * steps)
    searcher.pieces.effort.serial += 1
    for index in usable_entries(area.partition):
        area.prices[area.grid.entries[index].site] = price_of(prices, _tie(prices, index)) / scenario.weight


@inner_kernel
def _try_top(
    searcher: Searcher, scenario: Scenario, top: int, black: int, resource: int, aim: float, best: float
) -> tuple[float, float]:
    """Start the outage at this sector. Return the least priced cost so far, and a floor under those from here."""
    found, task, sector = searcher.restorer.found, searcher.task, searcher.new.prices.partition.sectors[top]
    dark_cost = scenario.weight * sector.subtree_worth
    priced = price_of(searcher.new.prices, resource) + dark_cost
    found.arc_count, found.most, found.worth = 0, 0.0, 0.0
    if sector.on_spine:
        _restore(searcher, top, black, (priced - aim) / scenario.weight)
    # Half the room is kept for the columns that beat the best.
    has_room = task.room > (0 if priced - scenario.weight * found.worth < best else SETTINGS.most_searched // 2)
    if has_room and (found.arc_count or priced < aim):
        use_resource(searcher.new, resource)
        cost = max(dark_cost - scenario.weight * _draft_restoration(searcher, scenario, top), 0.0)
        best, task.room = min(best, write_column(searcher.new, cost, sector.top, 0.0)), task.room - 1
    return best, priced - scenario.weight * found.most


@inner_kernel
def _search_once(searcher: Searcher, scenario: Scenario, known: float, steps: int) -> tuple[float, float]:
    """Try each start of the outage, upwards. Return the least priced cost found, and a floor under all."""
    prices, best, floor = searcher.new.prices, known, np.inf
    _prepare(searcher, scenario, known, steps)
    top, resource, black = lowest_top(prices, scenario)
    spine_loss, priced_first, priced_end = 0.0, -1, -1  # The sectors from the first to the end have their prices.
    while True:
        sector = prices.partition.sectors[top]
        spine_loss += sector.whole_worth if sector.on_spine and black >= 0 else 0.0
        least_cost = scenario.weight * (spine_loss if sector.on_spine else sector.subtree_worth)
        if least_cost >= known:
            break
        if sector.on_spine:
            _price_sectors(searcher, scenario, top, priced_first if priced_first >= 0 else sector.end)
            _price_sectors(searcher, scenario, priced_end if priced_first >= 0 else sector.end, sector.end)
            priced_first, priced_end = top, sector.end
        if price_of(prices, resource) + least_cost < known:
            best, own_floor = _try_top(
                searcher, scenario, top, black, resource, best if sector.on_spine else known, best
            )
            floor = min(floor, own_floor)
        if resource == PRESENT:
            break
        top, resource = next_top(prices, top)
        black = top if black < 0 else black
    return best, floor


@inner_kernel
def search_outages(searcher: Searcher, scenario: Scenario, before: float, known: float) -> tuple[float, float]:
    """Return the least priced cost found, and a floor under all. The old pool had nothing under `before`.

    The master problem will answer a cheap column with higher multipliers. Where that matters, this foresees them, and
    also finds the columns that would come next. It pays with a catalogue.
    """
    task = searcher.task
    task.room = SETTINGS.most_searched
    best, floor = _search_once(searcher, scenario, known, task.steps)
    found, level = best, before
    for repeat in range(SETTINGS.most_repeats):
        if level - found < task.notable * (repeat + 1) or not task.room:
            break
        level = add_surcharges(searcher.new, level)
        found, _ = _search_once(searcher, scenario, level, min(task.steps, SETTINGS.repeat_steps))
    return best, floor
