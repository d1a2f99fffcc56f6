"""The linear program over a pool, and its side that chooses the plan.

minimise    sum of cost * share + sum of charge * x
subject to  the shares of a scenario's responses add up to 1
            the shares of those that use a resource <= the x of its providers      (a row, with its price)
            x in [0, 1] keeps the budget and the limits
"""

import numpy as np

from switchopt.exact.faults.pool import Pool
from switchopt.exact.faults.scenarios import KINDS, NO_FUSE, Split
from switchopt.exact.limits import FREE, Limits
from switchopt.models.kernels import Bundle, Ints, Record, Records, inner_kernel
from switchopt.models.simulator.arrays import Grid

_MOST_MOVING = 16  # members of a limit; the others rest at zero, and need not shorten its step


class Variable(Record):
    """Of a candidate."""

    x: float
    anchor: float
    reflected: float
    step: float
    gain: float  # what rows and exclusions pay for it, less its charge
    slack: float  # its price in the budget, less that
    spare: float  # of that, to share out
    claimed: float
    granted: float


class Supply(Record):
    """Of a resource."""

    provided: float
    paid: float
    scale: float  # of the scenarios that have a row for it


class Limit(Record):
    """sign * the sum of x over its members <= room. Those are in `Program.members`."""

    sign: float
    room: float
    price: float
    anchor: float
    start: int
    end: int


class Totals(Record):
    allowance: float
    budget_price: float
    limit_scale: float
    plan_part: float  # of the bound: all but the floors of the scenarios
    bound: float  # if the pool held every response
    resource_count: int
    work: int


class Program(Bundle):
    grid: Grid
    split: Split
    pool: Pool
    totals: Records[Totals]
    free: Ints  # the candidates that are undecided
    variables: Records[Variable]
    resources: Ints  # those that have a row
    supplies: Records[Supply]
    limits: Records[Limit]
    members: Ints


@inner_kernel
def collect_gains(program: Program) -> None:
    """From what is `paid` for each resource."""
    split, variables = program.split, program.variables
    for index in program.free:
        variables[index].gain = -program.grid.candidates[index].charge
    for resource in program.resources[: program.totals[0].resource_count]:
        paid = program.supplies[resource].paid * (-1 if resource % KINDS == NO_FUSE else 1)
        for index in split.providers[split.provider_start[resource] : split.provider_start[resource + 1]]:
            variables[index].gain += paid
    for limit in program.limits:
        for index in program.members[limit.start : limit.end if limit.price else limit.start]:
            variables[index].gain -= limit.sign * limit.price


@inner_kernel
def list_resources(program: Program) -> None:
    totals = program.totals[0]
    for resource in range(len(program.supplies)):
        if program.supplies[resource].scale:
            program.resources[totals.resource_count], totals.resource_count = resource, totals.resource_count + 1


@inner_kernel
def _provide(program: Program) -> None:
    """From each candidate's `reflected`."""
    split = program.split
    for resource in program.resources[: program.totals[0].resource_count]:
        supply, provided = program.supplies[resource], 0.0
        for index in split.providers[split.provider_start[resource] : split.provider_start[resource + 1]]:
            provided += program.variables[index].reflected
        supply.provided = 1 - provided if resource % KINDS == NO_FUSE else provided


@inner_kernel
def set_plan_steps(program: Program) -> None:
    split, variables, totals = program.split, program.variables, program.totals[0]
    for index in program.free:
        variables[index].step = 1e-3 * totals.limit_scale
    for resource in program.resources[: totals.resource_count]:
        for index in split.providers[split.provider_start[resource] : split.provider_start[resource + 1]]:
            variables[index].step += program.supplies[resource].scale
    for limit in program.limits:
        for index in program.members[limit.start : limit.end]:
            variables[index].step += totals.limit_scale
    for index in program.free:
        variables[index].step = 1 / variables[index].step


@inner_kernel
def move_plan(program: Program, pull: float, last: bool) -> None:
    """A step on x, projected into the budget by Newton's method on its price."""
    variables, candidates, totals = program.variables, program.grid.candidates, program.totals[0]
    low, high = -1.0, np.inf
    for _ in range(30):
        spent = slope = 0.0
        for index in program.free:
            variable, weight = variables[index], candidates[index].weight
            x = variable.x + variable.step * (variable.gain - totals.budget_price * weight)
            variable.reflected = min(max(x, 0.0), 1.0)
            spent, slope = (
                spent + weight * variable.reflected,
                slope + (variable.step * weight * weight if 0 < x < 1 else 0.0),
            )
        excess = spent - totals.allowance
        if abs(excess) <= 1e-9 * totals.allowance or (excess <= 0 and totals.budget_price == 0):
            break
        low, high = (totals.budget_price, high) if excess > 0 else (low, totals.budget_price)
        price = max(totals.budget_price + excess / slope, 0.0) if slope else -2.0
        if not low < price < high:
            price = (
                (max(low, 0.0) + high) / 2
                if high < np.inf
                else 2 * totals.budget_price + totals.limit_scale / max(spent, 1e-300)
            )
        totals.budget_price = price
    for index in program.free:
        variable = variables[index]
        projected, variable.reflected = variable.reflected, 2 * variable.reflected - variable.x
        variable.x = projected if last else variable.reflected + pull * (variable.anchor - variable.reflected)
    _provide(program)
    for limit in program.limits:
        held = 0.0
        for index in program.members[limit.start : limit.end]:
            held += limit.sign * variables[index].reflected
        price = max(
            limit.price + totals.limit_scale * (held - limit.room) / min(limit.end - limit.start, _MOST_MOVING), 0.0
        )
        limit.price = price if last else (2 * price - limit.price) * (1 - pull) + pull * limit.anchor


@inner_kernel
def plan_part(program: Program) -> float:
    """The least that any plan pays at these prices, with the best price for the budget. Sets each `slack`."""
    variables, candidates, totals, part = program.variables, program.grid.candidates, program.totals[0], 0.0
    for resource in program.resources[: totals.resource_count]:
        part -= program.supplies[resource].paid if resource % KINDS == NO_FUSE else 0.0
    collect_gains(program)
    low = high = 0.0
    for index in program.free:
        high = max(high, variables[index].gain / candidates[index].weight if candidates[index].weight else 0.0)
    for _ in range(44):
        price, spent = (low + high) / 2, 0.0
        for index in program.free:
            spent += candidates[index].weight if variables[index].gain > price * candidates[index].weight else 0.0
        low, high = (price, high) if spent >= totals.allowance else (low, price)
    for index in program.free:
        variables[index].slack = low * candidates[index].weight - variables[index].gain
        part += min(variables[index].slack, 0.0)
    for limit in program.limits:
        part -= limit.price * limit.room
    return part - low * totals.allowance


def limits_for_program(
    rows: Limits, choices: np.ndarray, x: np.ndarray, prices: np.ndarray
) -> tuple[Records[Limit], np.ndarray, np.ndarray]:
    """The limits, their members and their rows. Two items in one place seldom pay, so only the rows that bind or
    have a price are taken."""
    is_free, room = choices == FREE, rows.room(choices)
    sizes, held = rows.count(is_free), rows.signs * rows.count(is_free * x)
    is_kept = (sizes > 0) & ((held > room + 1e-3) | (prices > 0))
    kept = np.flatnonzero(is_kept)
    limits = Limit.zeros(len(kept))
    limits["sign"], limits["room"], limits["price"] = rows.signs[kept], room[kept], prices[kept]
    limits["end"] = sizes[kept].cumsum()
    limits["start"] = limits["end"] - sizes[kept]
    return limits, rows.members[is_free[rows.members] & is_kept[rows.row_of]], kept
