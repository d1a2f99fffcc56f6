"""This module holds one worker's view of a node: the resources of the scenario in hand, and what each costs it."""

import numpy as np

from switchopt.exact.faults.columns import Pool, Starts
from switchopt.exact.faults.scenarios import (
    DEVICE,
    LOWER_DEVICE,
    NO_FUSE,
    NON_RECLOSER,
    RECLOSER,
    UPPER_DEVICE,
    UPPER_NON_RECLOSER,
    Scenario,
    Split,
    resource_of,
)
from switchopt.exact.limits import FREE, IN, OUT
from switchopt.instances.question.places import ANYWHERE, DOWNSTREAM, UPSTREAM
from switchopt.models.kernels import Bundle, Bytes, Floats, Record, Records, inner_kernel
from switchopt.models.simulator.grid.records import CLEARS
from switchopt.models.simulator.sectors import Partition, split_into_sectors

PRESENT, ABSENT = -1, -2  # These stand in for a resource that every plan of the node has, or that none has.


class Resources(Bundle):
    """This is what all workers know of a node in one pass over its scenarios."""

    split: Split
    pool: Pool  # as it was before the pass
    starts: Records[Starts]
    states: Bytes  # by resource: OUT, FREE or IN
    granted: Floats  # by resource: the share of each raise that dual ascent grants
    margins: Floats  # by resource: what it costs beyond that, for each unit of a scenario's stake
    stakes: Floats  # by scenario
    is_tight: Bytes  # by resource: whether a provider has little of its reduced cost left after the raises


class Price(Record):
    """This is what a resource costs the scenario in hand, besides its margin."""

    multiplier: float  # of its row in the pool
    raised: float  # by dual ascent
    surcharge: float  # while further columns are sought
    has_row: int


class Hand(Record):
    scenario: int
    stage: int  # that the partition holds, or -1
    work: int


class Prices(Bundle):
    """These are the prices of the scenario in hand. Its partition has every device that the node still allows."""

    resources: Resources
    partition: Partition
    hand: Hand
    of: Records[Price]  # by resource


@inner_kernel
def take_up(prices: Prices, index: int) -> Scenario:
    """Take this scenario in hand with the multipliers of its rows, and return it."""
    resources, scenario, header = prices.resources, prices.resources.split.scenarios[index], prices.partition.header
    if scenario.stage != prices.hand.stage or scenario.measure != header.measure:
        prices.hand.stage, header.measure = scenario.stage, scenario.measure
        split_into_sectors(prices.partition, scenario.feeder, scenario.stage)
    prices.hand.scenario = index
    for row in resources.pool.rows[resources.starts[index].rows : resources.starts[index + 1].rows]:
        prices.of[row.resource].multiplier, prices.of[row.resource].has_row = row.multiplier, 1
    return scenario


@inner_kernel
def put_down(prices: Prices) -> None:
    """Clear the multipliers of the scenario in hand."""
    resources, index = prices.resources, prices.hand.scenario
    for row in resources.pool.rows[resources.starts[index].rows : resources.starts[index + 1].rows]:
        prices.of[row.resource].multiplier, prices.of[row.resource].has_row = 0.0, 0


@inner_kernel
def as_decided(resources: Resources, resource: int) -> int:
    """Return the resource, or what stands in for it if the node has decided it."""
    state = resources.states[resource]
    return resource if state == FREE else ABSENT if state == OUT else PRESENT


@inner_kernel
def device_at(prices: Prices, site: int, places: int) -> int:
    """Return the resource for a device in one of these places, for the scenario in hand.

    A recloser above a temporary fault would clear it, and so cannot also be where its outage starts.
    """
    grid, scenario = prices.partition.grid, prices.resources.split.scenarios[prices.hand.scenario]
    stage = grid.stages[prices.hand.stage]
    if site < len(grid.buses) and grid.stage_rows[stage.offset + site].standing & places:
        return PRESENT
    if stage.speed < 0:
        return ABSENT
    would_clear = scenario.can_clear and site <= scenario.bus < grid.buses[site].end
    anywhere, upper = (NON_RECLOSER, UPPER_NON_RECLOSER) if would_clear else (DEVICE, UPPER_DEVICE)
    kind = upper if places == UPSTREAM else LOWER_DEVICE if places == DOWNSTREAM else anywhere
    return as_decided(prices.resources, resource_of(prices.resources.split, stage.speed, kind, site))


@inner_kernel
def guards_at(prices: Prices, scenario: Scenario, bus: int) -> tuple[int, int]:
    """Return two resources on the line above a bus: a recloser that clears the fault, and a way up past all fuses."""
    resources, faults = prices.resources, prices.partition.grid.faults[bus]
    if faults.lower_guard and bus != scenario.bus:
        return PRESENT if faults.lower_guard == CLEARS else ABSENT, ABSENT
    recloser = resource_of(resources.split, 0, RECLOSER, bus)
    if faults.upper_guard == CLEARS or resources.states[recloser] == IN:
        return PRESENT, ABSENT
    no_fuse = as_decided(resources, resource_of(resources.split, 0, NO_FUSE, bus))
    return as_decided(resources, recloser), ABSENT if faults.upper_guard else no_fuse


@inner_kernel
def price_of(prices: Prices, resource: int) -> float:
    """Return what the scenario in hand pays for a resource."""
    if resource < 0:
        return 0.0 if resource == PRESENT else np.inf
    price, resources = prices.of[resource], prices.resources
    margin = resources.margins[resource] * resources.stakes[prices.hand.scenario]
    return price.multiplier + price.raised + margin + price.surcharge


@inner_kernel
def lowest_top(prices: Prices, scenario: Scenario) -> tuple[int, int, int]:
    """Return the lowest sector at which the outage can start, the resource for that, and the lowest black sector."""
    own = prices.partition.sector_of[scenario.bus]
    if not scenario.on_line or prices.partition.sectors[own].top != scenario.bus:
        return own, device_at(prices, prices.partition.sectors[own].top, ANYWHERE), own
    can_shield = device_at(prices, scenario.bus, DOWNSTREAM) != ABSENT
    return own, device_at(prices, scenario.bus, UPSTREAM), -1 if can_shield else own


@inner_kernel
def next_top(prices: Prices, top: int) -> tuple[int, int]:
    """Return the next higher sector at which the outage can start, and the resource for that."""
    parent = prices.partition.sectors[top].parent
    prices.hand.work += 1
    return parent, device_at(prices, prices.partition.sectors[parent].top, ANYWHERE)


@inner_kernel
def priced_cost(prices: Prices, position: int, use: int, highest: int) -> float:
    """Return the priced cost of an old column of the scenario in hand.

    It is infinite if the node rules the column out, or if its outage starts above the bus `highest`.
    """
    resources, column = prices.resources, prices.resources.pool.columns[position]
    priced = column.cost if column.top < 0 or column.top >= highest else np.inf
    rows = resources.pool.rows[resources.starts[prices.hand.scenario].rows :]
    for row in resources.pool.uses[use : use + column.uses]:
        priced += price_of(prices, as_decided(resources, rows[row].resource))
    return priced
