"""This module raises multipliers beyond those of the master problem, as far as that costs the bound nothing.

A candidate that no plan wants has a positive reduced cost, and its resources can be made dearer by that much in all.
That keeps pricing from columns that only look free. A scenario asks for the *raise* at which a column with just that
resource stops being its cheapest, and all that ask get the same share of theirs. Without this, rural feeders with
several stages go unproven.

What is then left goes into *margins*. They make a device dearer for every restoration, in proportion to the scenario's
cost, which is its *stake*. That takes a sixth off a proof.
"""

import numpy as np

from switchopt.exact.faults.pricing.state import (
    ABSENT,
    PRESENT,
    Prices,
    Resources,
    guards_at,
    lowest_top,
    next_top,
    priced_cost,
    put_down,
    take_up,
)
from switchopt.exact.faults.scenarios import DEVICE, KINDS, Scenario, Split
from switchopt.exact.faults.settings import SETTINGS
from switchopt.exact.limits import FREE
from switchopt.models.kernels import Floats, Record, Records, inner_kernel, kernel
from switchopt.models.simulator.grid.records import Grid


class Raise(Record):
    amount: float
    resource: int


@inner_kernel
def _ask(raises: Records[Raise], count: int, prices: Prices, resource: int, gain: float) -> int:
    if resource < 0 or gain <= prices.of[resource].multiplier:
        return count
    raises[count].resource, raises[count].amount = resource, gain - prices.of[resource].multiplier
    return count + 1


@inner_kernel
def list_raises(raises: Records[Raise], prices: Prices, scenario: Scenario) -> int:
    """List a raise for each device that would end the outage lower, or would clear the fault. Return their number."""
    sectors, count = prices.partition.sectors, 0
    to_beat = prices.resources.pool.sections[prices.hand.scenario].cheapest_in_master
    top, resource, _ = lowest_top(prices, scenario)
    while resource != PRESENT and scenario.weight * sectors[top].subtree_worth < to_beat:
        count = _ask(raises, count, prices, resource, to_beat - scenario.weight * sectors[top].subtree_worth)
        top, resource = next_top(prices, top)
    bus, gain = scenario.bus, to_beat
    while scenario.can_clear and bus >= 0 and gain > 0:
        recloser, no_fuse = guards_at(prices, scenario, bus)
        count = _ask(raises, count, prices, recloser, gain)
        if no_fuse == ABSENT:
            break
        gain -= prices.of[no_fuse].multiplier if no_fuse >= 0 else 0.0
        bus, prices.hand.work = prices.partition.grid.buses[bus].parent, prices.hand.work + 1
    return count


@kernel
def add_up_raises(asked: Floats, raises: Records[Raise], prices: Prices) -> None:
    """Add up by resource what all scenarios ask. One worker does it, since the order of a sum must not vary."""
    pool, starts = prices.resources.pool, prices.resources.starts
    for index in range(len(pool.sections)):
        scenario, use, cheapest = take_up(prices, index), starts[index].uses, pool.columns[starts[index].columns].cost
        for position in range(starts[index].columns, starts[index + 1].columns):
            cheapest = min(cheapest, priced_cost(prices, position, use, 0))
            use += pool.columns[position].uses
        pool.sections[index].cheapest_in_master = cheapest
        for own in raises[: list_raises(raises, prices, scenario)]:
            asked[own.resource] += own.amount
        put_down(prices)


def _afforded(
    split: Split, claims: np.ndarray, owners: np.ndarray, spare: np.ndarray, most: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return how many times all the providers of each resource can spare its claim, and what they then have left.

    `owners` has the resource of each entry in `Split.providers`. `spare` goes by candidate.
    """
    claimed, times = np.bincount(split.providers, claims[owners], len(spare)), np.where(claims > 0, most, 0.0)
    own_times = np.divide(spare, claimed, out=np.full(len(spare), most), where=most * claimed > spare)
    np.minimum.at(times, owners, own_times[split.providers])
    return times, np.maximum(spare - np.bincount(split.providers, (claims * times)[owners], len(spare)), 0.0)


def grant(
    resources: Resources, asked: np.ndarray, owners: np.ndarray, spare: np.ndarray, prices: np.ndarray
) -> np.ndarray:
    """Grant the raises as far as the candidates can spare them, and find the tight resources. Return what is left."""
    resources.granted[:], left = _afforded(resources.split, asked, owners, spare, 1.0)
    is_tight = left <= SETTINGS.tight * prices
    resources.is_tight[:] = np.bincount(owners, is_tight[resources.split.providers], len(asked)) > 0
    return left


def add_margins(resources: Resources, grid: Grid, owners: np.ndarray, spare: np.ndarray) -> None:
    """Spend what the candidates can still spare on making their devices dearer for each scenario with ties."""
    split, scenarios, feeders = resources.split, resources.split.scenarios, grid.feeders
    speeds = grid.stages["speed"][scenarios["stage"]]
    can_restore = (scenarios["level"] < len(grid.level_weights)) & (speeds >= 0)
    resources.stakes[:] = resources.pool.sections["cheapest_in_master"] * can_restore
    by_feeder = np.zeros((len(feeders), split.speeds))
    np.add.at(by_feeder, (scenarios["feeder"], speeds), resources.stakes)

    claims = np.zeros(len(resources.states))
    by_site = claims.reshape(-1, split.speeds, KINDS)[:, :, DEVICE]
    by_site[: len(grid.buses)] = by_feeder.repeat(feeders["end"] - feeders["start"], axis=0)
    np.add.at(by_site, grid.entries["site"], by_feeder.repeat(feeders["entry_end"] - feeders["entry_start"], axis=0))
    resources.margins[:], _ = _afforded(split, claims * (resources.states == FREE), owners, spare, SETTINGS.most_margin)
