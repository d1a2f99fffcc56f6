"""This module finds the cheapest column of each scenario, and others that the master problem is likely to need.

A device is *tight* if little of its reduced cost is left, so that a plan may soon hold it.
"""

from switchopt.exact.faults.pieces.partition import start_afresh
from switchopt.exact.faults.pricing.dual_ascent import Raise, list_raises
from switchopt.exact.faults.pricing.new_pool import NewPool, borrow, carry_over, end_section, use_resource, write_column
from switchopt.exact.faults.pricing.outages import Searcher, is_alike, search_outages
from switchopt.exact.faults.pricing.state import (
    ABSENT,
    PRESENT,
    guards_at,
    lowest_top,
    next_top,
    price_of,
    put_down,
    take_up,
)
from switchopt.exact.faults.scenarios import Scenario
from switchopt.exact.faults.settings import SETTINGS
from switchopt.models.kernels import Records, inner_kernel, kernel

MOST_NEW = 1 + SETTINGS.most_borrowed + 2 * SETTINGS.most_plain + SETTINGS.most_searched  # for a scenario in one pass


@inner_kernel
def _write_clearing(new: NewPool, scenario: Scenario, end: int) -> float:
    """Write the column in which a recloser on the line above the bus `end` clears the fault."""
    bus = scenario.bus
    while bus != end:
        use_resource(new, guards_at(new.prices, scenario, bus)[1])
        bus = new.prices.partition.grid.buses[bus].parent
    use_resource(new, guards_at(new.prices, scenario, end)[0])
    return write_column(new, 0.0, -1, 0.0)


@inner_kernel
def _add_clearing(new: NewPool, scenario: Scenario, known: float) -> float:
    """Add the cheapest column in which the fault is cleared, and those with a tight recloser. Return the least cost."""
    prices, bus, due, room = new.prices, scenario.bus, 0.0, SETTINGS.most_plain - 1
    cheapest, cheapest_bus = known, -1
    while bus >= 0 and due < known:
        recloser, no_fuse = guards_at(prices, scenario, bus)
        priced = due + price_of(prices, recloser)
        if recloser >= 0 and prices.resources.is_tight[recloser] and priced < known and room:
            _write_clearing(new, scenario, bus)
            room -= 1
        if priced < cheapest:
            cheapest, cheapest_bus = priced, bus
        if no_fuse == ABSENT:
            break
        due, bus = due + price_of(prices, no_fuse), prices.partition.grid.buses[bus].parent
    return known if cheapest_bus < 0 else min(known, _write_clearing(new, scenario, cheapest_bus))


@inner_kernel
def _add_plain(new: NewPool, scenario: Scenario, known: float) -> None:
    """Add the outages that end at a tight device and restore nothing, if they would be cheaper than the known.

    They cost no search, and without them feeders with several stages take four times as long.
    """
    prices, sectors, room = new.prices, new.prices.partition.sectors, SETTINGS.most_plain
    top, resource, _ = lowest_top(prices, scenario)
    while resource != PRESENT and room and scenario.weight * sectors[top].subtree_worth < known:
        cost = scenario.weight * sectors[top].subtree_worth
        if resource >= 0 and prices.resources.is_tight[resource] and cost + price_of(prices, resource) < known:
            use_resource(new, resource)
            write_column(new, cost, sectors[top].top, 0.0)
            room -= 1
        top, resource = next_top(prices, top)


@inner_kernel
def _fill_section(searcher: Searcher, scenario: Scenario) -> None:
    new, prices = searcher.new, searcher.new.prices
    # With no new device at all, the outage starts at the first one that is sure to be there.
    top, resource, _ = lowest_top(prices, scenario)
    while resource != PRESENT:
        top, resource = next_top(prices, top)
    highest = prices.partition.sectors[top]
    best = write_column(new, scenario.weight * highest.subtree_worth, highest.top, 0.0)
    best, floor = min(best, carry_over(new, highest.top)), 0.0
    if searcher.task.steps and not searcher.restorer.stop[0]:
        _add_plain(new, scenario, best)
        before = best
        best = borrow(new, scenario, highest.top, best) if prices.partition.header.usable_count else best
        best = _add_clearing(new, scenario, best) if scenario.can_clear else best
        best, floor = search_outages(searcher, scenario, before, best)
    end_section(new, best, max(min(floor, best), 0.0))


@kernel
def find_columns(searcher: Searcher, raises: Records[Raise], first: int, end: int) -> None:
    """Fill a section of the new pool for each of these scenarios, or until the pool may be full."""
    new, prices, resources = searcher.new, searcher.new.prices, searcher.new.prices.resources
    for index in range(first, end):
        old_uses = resources.pool.sections[index].uses
        if new.filled.uses + old_uses + MOST_NEW * len(new.draft_resources) > len(new.pool.uses):
            return
        scenario = take_up(prices, index)
        searcher.restorer.area.outage.level = scenario.level
        is_new_block = index % SETTINGS.block == 0 or not is_alike(scenario, resources.split.scenarios[index - 1])
        if searcher.task.steps and is_new_block:
            start_afresh(searcher.pieces)
        asked = raises[: list_raises(raises, prices, scenario) if searcher.task.steps else 0]
        for own in asked:
            prices.of[own.resource].raised = own.amount * resources.granted[own.resource]
        _fill_section(searcher, scenario)
        for own in asked:
            prices.of[own.resource].raised = 0.0
        put_down(prices)
        prices.hand.work += 5 + old_uses
