"""The linear program over a pool, by the restarted Halpern form of the primal-dual hybrid gradient method.

    minimise    sum of cost * share + sum of charge * x
    subject to  the shares of a scenario's responses add up to 1
                the shares of those that use a resource <= the x of its providers      (a row, with its price)
                x in [0, 1] keeps the budget and the limits

It need not converge: any prices give a bound. The method is that of Lu and Yang, "Restarted Halpern PDHG for
linear programming", with the diagonal steps of Pock and Chambolle.
"""

import numpy as np

from switchopt.exact.faults.pool import Pool
from switchopt.exact.faults.scenarios import KINDS, NO_FUSE, Split
from switchopt.models.kernels import Bundle, Bytes, Ints, Record, Records, inner_kernel, kernel
from switchopt.models.simulator.arrays import Grid

PERIOD = 60  # iterations between restarts
_MOST_MOVING = 16  # members of a limit; the others rest at zero, and need not shorten its step
_BALANCE = 0.5  # of the steps of prices against those of shares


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


class Limit(Record):
    """sign * the sum of x over its members <= room. Those are in `Program.members`."""

    sign: float
    room: float
    price: float
    anchor: float
    best: float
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
def _collect_gains(program: Program) -> None:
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
def _set_steps(program: Program) -> None:
    pool, split, variables, totals = program.pool, program.split, program.variables, program.totals[0]
    totals.resource_count = first_response = first_row = use = 0
    for extent in pool.extents:
        rows, longest = pool.rows[first_row : first_row + extent.rows], 1
        scale = _BALANCE * (extent.known + 0.02 * extent.worst) + 1e-300
        for row in rows:
            row.load = split.provider_start[row.resource + 1] - split.provider_start[row.resource]
        for response in pool.responses[first_response : first_response + extent.responses]:
            longest = max(longest, response.uses)
            for position in pool.uses[use : use + response.uses]:
                rows[position].load += 1
            use += response.uses
        for row in rows:
            row.step, row.load, supply = scale / row.load, 0.0, program.supplies[row.resource]
            if supply.provided == 0:
                program.resources[totals.resource_count], totals.resource_count = (
                    row.resource,
                    totals.resource_count + 1,
                )
            supply.provided += scale
        extent.step, first_response, first_row = (
            1 / (scale * longest),
            first_response + extent.responses,
            first_row + extent.rows,
        )
    for index in program.free:
        variables[index].step = 1e-3 * totals.limit_scale
    for resource in program.resources[: totals.resource_count]:
        for index in split.providers[split.provider_start[resource] : split.provider_start[resource + 1]]:
            variables[index].step += program.supplies[resource].provided
    for limit in program.limits:
        for index in program.members[limit.start : limit.end]:
            variables[index].step += totals.limit_scale
    for index in program.free:
        variables[index].step = 1 / variables[index].step


@inner_kernel
def _move_plan(program: Program, pull: float, last: bool) -> None:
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
    split = program.split
    for resource in program.resources[: totals.resource_count]:
        provided = 0.0
        for index in split.providers[split.provider_start[resource] : split.provider_start[resource + 1]]:
            provided += variables[index].reflected
        program.supplies[resource].provided, program.supplies[resource].paid = (
            1 - provided if resource % KINDS == NO_FUSE else provided,
            0.0,
        )
    for limit in program.limits:
        held = 0.0
        for index in program.members[limit.start : limit.end]:
            held += limit.sign * variables[index].reflected
        price = max(
            limit.price + totals.limit_scale * (held - limit.room) / min(limit.end - limit.start, _MOST_MOVING), 0.0
        )
        limit.price = price if last else (2 * price - limit.price) * (1 - pull) + pull * limit.anchor


@inner_kernel
def _move_scenarios(program: Program, pull: float, last: bool) -> None:
    """A step on the shares, projected onto the simplex (Michelot), and then one on the prices."""
    responses, rows, uses, supplies = program.pool.responses, program.pool.rows, program.pool.uses, program.supplies
    first, first_row, use = np.uint64(0), np.uint64(0), np.uint64(0)
    for extent in program.pool.extents:
        end, end_row, at, highest = (
            first + np.uint64(extent.responses),
            first_row + np.uint64(extent.rows),
            use,
            -np.inf,
        )
        for position in range(first, end):
            response, priced = responses[position], responses[position].cost
            for own in range(at, at + np.uint64(response.uses)):
                priced += rows[first_row + np.uint64(uses[own])].price
            response.trial, at = response.share - extent.step * priced, at + np.uint64(response.uses)
            highest = max(highest, response.trial)
        level, before = highest - 1, 0
        while True:
            total, count = 0.0, 0
            for position in range(first, end):
                total, count = (
                    total + (responses[position].trial if responses[position].trial > level else 0.0),
                    count + (responses[position].trial > level),
                )
            if count == before or count == 0:
                break
            level, before = max(level, (total - 1) / count), count
        for position in range(first, end):
            response = responses[position]
            share = max(response.trial - level, 0.0)
            reflected = 2 * share - response.share
            response.share = share if last else reflected + pull * (response.anchor - reflected)
            for own in range(use, use + np.uint64(response.uses if reflected else 0)):
                rows[first_row + np.uint64(uses[own])].load += reflected
            use += np.uint64(response.uses)
        for position in range(first_row, end_row):
            row = rows[position]
            supply = supplies[np.uint64(row.resource)]
            price, row.load = max(row.price + row.step * (row.load - supply.provided), 0.0), 0.0
            row.price = price if last else (2 * price - row.price) * (1 - pull) + pull * row.anchor
            supply.paid += row.price
        first, first_row = end, end_row


@inner_kernel
def _plan_part(program: Program) -> float:
    """The least that any plan pays at these prices, with the best price for the budget. Sets each `slack`."""
    variables, candidates, totals, part = program.variables, program.grid.candidates, program.totals[0], 0.0
    for resource in program.resources[: totals.resource_count]:
        program.supplies[resource].paid = 0.0
    for row in program.pool.rows:
        program.supplies[row.resource].paid += row.price
        part -= row.price if row.resource % KINDS == NO_FUSE else 0.0
    _collect_gains(program)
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


@inner_kernel
def _restart(program: Program) -> float:
    """Anchor everything where it is. Returns the bound if the pool held every response."""
    pool, bound = program.pool, _plan_part(program)
    first = first_row = use = 0
    for extent in pool.extents:
        least = np.inf
        for response in pool.responses[first : first + extent.responses]:
            priced, response.anchor = response.cost, response.share
            for position in pool.uses[use : use + response.uses]:
                priced += pool.rows[first_row + position].price
            least, use = min(least, priced), use + response.uses
        bound, first, first_row = bound + least, first + extent.responses, first_row + extent.rows
    is_best = bound > program.totals[0].bound
    for row in pool.rows:
        row.anchor, row.best = row.price, row.price if is_best else row.best
    for limit in program.limits:
        limit.anchor, limit.best = limit.price, limit.price if is_best else limit.best
    for index in program.free:
        program.variables[index].anchor = program.variables[index].x
    program.totals[0].bound = max(program.totals[0].bound, bound)
    return bound


@kernel
def improve_prices(program: Program, target: float, patience: float, max_periods: int, stop: Bytes) -> None:
    """Until the bound reaches the target, or three periods close less than `patience` of the way to it."""
    totals, pool = program.totals[0], program.pool
    totals.bound = -np.inf
    _set_steps(program)
    before = earlier = earliest = -np.inf
    _restart(program)
    for period in range(max_periods):
        for iteration in range(PERIOD):
            _move_plan(program, 1 / (iteration + 2), iteration == PERIOD - 1)
            _move_scenarios(program, 1 / (iteration + 2), iteration == PERIOD - 1)
            _collect_gains(program)
        bound = _restart(program)
        totals.work += (
            PERIOD
            * (
                len(pool.uses)
                + 2 * len(pool.rows)
                + 3 * len(pool.responses)
                + 4 * len(program.free)
                + len(program.members)
            )
            // 12
        )
        is_stalled = (
            period > 1
            and totals.bound - earliest < patience * (target - totals.bound)
            and totals.bound - bound < 4 * patience * (target - totals.bound)
        )
        if totals.bound >= target or is_stalled or stop[0]:
            break
        earliest, earlier, before = earlier, before, totals.bound
    for row in pool.rows:
        row.price = row.best
    for limit in program.limits:
        limit.price = limit.best
    totals.plan_part = _plan_part(program)
