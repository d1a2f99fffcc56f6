"""This module fills a new pool for the scenario in hand, with its old columns, those of its neighbours and new ones."""

import numpy as np

from switchopt.exact.faults.columns import Pool
from switchopt.exact.faults.pricing.state import Prices, as_decided, device_at, price_of, priced_cost
from switchopt.exact.faults.scenarios import Scenario, site_of
from switchopt.exact.faults.settings import SETTINGS
from switchopt.instances.question.places import ANYWHERE
from switchopt.models.kernels import Bundle, Ints, Key, Keys, Record, inner_kernel
from switchopt.models.simulator.grid.records import mix

NEIGHBOURS = 64  # A column can suit this many scenarios on each side of its own, one for each bit of a word.


class Filled(Record):
    """This says how much of the new pool is written. The section in hand is the first that is not counted."""

    sections: int
    columns: int
    rows: int
    uses: int


class Draft(Record):
    """This is the column that is about to be written."""

    suits_earlier: Key
    suits_later: Key
    resource_count: int


class NewPool(Bundle):
    prices: Prices
    pool: Pool
    filled: Filled
    draft: Draft
    draft_resources: Ints
    keys: Keys  # of the columns of the section in hand
    row_of: Ints  # by resource: one more than its position in the section in hand, or 0


@inner_kernel
def use_resource(new: NewPool, resource: int) -> None:
    """Let the draft use this resource, unless the node has decided it."""
    if resource >= 0:
        new.draft_resources[new.draft.resource_count] = resource
        new.draft.resource_count += 1


@inner_kernel
def _append(new: NewPool, resources: Ints, key: Key, cost: float, top: int, fraction: float) -> None:
    pool, filled, section = new.pool, new.filled, new.pool.sections[new.filled.sections]
    column, new.keys[section.columns] = pool.columns[filled.columns], key
    column.cost, column.fraction, column.top, column.uses = cost, fraction, top, len(resources)
    column.suits_earlier, column.suits_later = new.draft.suits_earlier, new.draft.suits_later
    for resource in resources:
        if new.row_of[resource] == 0:
            row, price = pool.rows[filled.rows], new.prices.of[resource]
            row.resource = resource
            row.multiplier = price.multiplier if price.has_row else price_of(new.prices, resource)
            section.rows, filled.rows, new.row_of[resource] = section.rows + 1, filled.rows + 1, section.rows + 1
        pool.uses[filled.uses], filled.uses = new.row_of[resource] - 1, filled.uses + 1
    section.columns = section.columns + 1
    section.uses = section.uses + len(resources)
    filled.columns = filled.columns + 1


@inner_kernel
def write_column(new: NewPool, cost: float, top: int, fraction: float) -> float:
    """Write the draft, or merge it into a column with the same resources. Return its priced cost."""
    resources, count = new.draft_resources[: new.draft.resource_count], new.pool.sections[new.filled.sections].columns
    key, priced, position = np.uint64(top < 0), cost, 0
    for resource in resources:
        key, priced = key + mix(np.uint64(resource + 1)), priced + price_of(new.prices, resource)
    while position < count and new.keys[position] != key:
        position += 1
    if position == count:
        _append(new, resources, key, cost, top, fraction)
    else:
        twin = new.pool.columns[new.filled.columns - count + position]
        twin.fraction = twin.fraction + fraction
        twin.top = top if cost < twin.cost else twin.top
        twin.cost = min(twin.cost, cost)
    new.draft.resource_count, new.draft.suits_earlier, new.draft.suits_later = 0, 0, 0
    return priced


@inner_kernel
def end_section(new: NewPool, cheapest: float, floor: float) -> None:
    """Close the section in hand with these priced costs, and clear its surcharges."""
    section = new.pool.sections[new.filled.sections]
    section.cheapest, section.floor = cheapest, floor
    for row in new.pool.rows[new.filled.rows - section.rows : new.filled.rows]:
        new.row_of[row.resource], new.prices.of[row.resource].surcharge = 0, 0.0
    new.filled.sections += 1


@inner_kernel
def _keep_column(new: NewPool, position: int, use: int) -> None:
    resources, column = new.prices.resources, new.prices.resources.pool.columns[position]
    for row in resources.pool.uses[use : use + column.uses]:
        resource = resources.pool.rows[resources.starts[new.prices.hand.scenario].rows + row].resource
        use_resource(new, as_decided(resources, resource))
    new.draft.suits_earlier, new.draft.suits_later = column.suits_earlier, column.suits_later
    write_column(new, column.cost, column.top, column.fraction)


@inner_kernel
def _cheapest_old(prices: Prices, highest: int) -> float:
    index, starts = prices.hand.scenario, prices.resources.starts
    cheapest, use = np.inf, starts[index].uses
    for position in range(starts[index].columns, starts[index + 1].columns):
        cheapest = min(cheapest, priced_cost(prices, position, use, highest))
        use += prices.resources.pool.columns[position].uses
    return cheapest


@inner_kernel
def carry_over(new: NewPool, highest: int) -> float:
    """Keep the old columns that are in use or nearly the cheapest, and return the least priced cost."""
    prices, index, starts = new.prices, new.prices.hand.scenario, new.prices.resources.starts
    count, use, cheapest, dearest = prices.resources.pool.sections[index].columns, starts[index].uses, np.inf, np.inf
    if count >= SETTINGS.kept_freely:
        within = SETTINGS.kept_within * (1.0 if count < 1.5 * SETTINGS.kept_freely else 0.1)
        dearest = _cheapest_old(prices, highest) * (1 + within)
    for position in range(starts[index].columns, starts[index + 1].columns):
        column = prices.resources.pool.columns[position]
        priced = priced_cost(prices, position, use, highest)
        has_room = new.pool.sections[new.filled.sections].columns < SETTINGS.most_kept
        if priced < np.inf and has_room and (priced <= dearest or column.fraction > 1e-6):
            _keep_column(new, position, use)
        use, cheapest = use + column.uses, min(cheapest, priced)
    return cheapest


@inner_kernel
def _take_if_cheaper(new: NewPool, owner: int, position: int, use: int, cost: float, best: float) -> float:
    """Write a neighbour's column at this cost if it is cheaper than the best, and return the least priced cost.

    It takes the resources by which the scenario in hand knows the same devices. With a second row for a device, the
    scenario could use that twice, which costs 4% of the bound on a network with a catalogue.
    """
    prices, pool, priced = new.prices, new.prices.resources.pool, cost
    for row in pool.uses[use : use + pool.columns[position].uses]:
        site = site_of(prices.resources.split, pool.rows[prices.resources.starts[owner].rows + row].resource)
        resource = device_at(prices, site, ANYWHERE)
        priced += price_of(prices, resource)
        if priced >= best * (1 - 1e-9):
            new.draft.resource_count = 0
            return best
        use_resource(new, resource)
    return write_column(new, cost, pool.columns[position].top, 0.0)


@inner_kernel
def borrow(new: NewPool, scenario: Scenario, highest: int, best: float) -> float:
    """Add the neighbours' columns that would be cheaper than the best, nearest first. Return the least priced cost.

    On a meshed network with 28 switches, that gives a gap of 3% where it would be 11%.
    """
    prices, resources, room = new.prices, new.prices.resources, SETTINGS.most_borrowed
    for turn in range(2 * NEIGHBOURS):
        is_later, bit = turn % 2, np.uint64(1) << np.uint64(turn // 2)
        owner = prices.hand.scenario + (turn // 2 + 1) * (1 if is_later else -1)
        if not 0 <= owner < len(resources.pool.sections):
            continue
        use, factor = resources.starts[owner].uses, scenario.weight / resources.split.scenarios[owner].weight
        for position in range(resources.starts[owner].columns, resources.starts[owner + 1].columns):
            column = resources.pool.columns[position]
            suits = (column.suits_earlier if is_later else column.suits_later) & bit
            if suits and room and column.top >= highest and factor * column.cost < best * (1 - 1e-9):
                least = _take_if_cheaper(new, owner, position, use, factor * column.cost, best)
                best, room = least, room - (least < best)
            use += column.uses
        prices.hand.work += resources.pool.sections[owner].columns // 4
    return best


@inner_kernel
def add_surcharges(new: NewPool, level: float) -> float:
    """Raise prices until no column that uses a resource is under the level, and return the least priced cost."""
    pool, filled, section = new.pool, new.filled, new.pool.sections[new.filled.sections]
    rows, use = pool.rows[filled.rows - section.rows :], filled.uses - section.uses
    for column in pool.columns[filled.columns - section.columns : filled.columns]:
        priced, uses, use = column.cost, pool.uses[use : use + column.uses], use + column.uses
        for row in uses:
            priced += price_of(new.prices, rows[row].resource)
        for row in uses:
            new.prices.of[rows[row].resource].surcharge += max(level - priced, 0.0) / column.uses
        level = level if column.uses else min(level, priced)
    return level
