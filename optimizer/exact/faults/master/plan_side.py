"""This module holds the side of the master problem that chooses the plan: x, the budget and the limits."""

import numpy as np

from switchopt.exact.faults.nodes import Node
from switchopt.exact.faults.scenarios import KINDS, NO_FUSE, Split, providers_of
from switchopt.exact.faults.settings import SETTINGS
from switchopt.exact.limits import FREE, IN
from switchopt.models.kernels import Bundle, Ints, Record, Records, inner_kernel, slice_kernel
from switchopt.models.simulator.grid.records import Grid


class Variable(Record):
    """This is a candidate in the master problem."""

    x: float
    anchor: float
    projected: float  # where the last step leads
    reflected: float  # twice as far
    step: float
    gain: float  # what rows and limits pay for it, less its charge
    reduced_cost: float  # its price in the budget, less that gain


class Resource(Record):
    provided: float  # by the reflected plan
    paid: float  # by all the rows for it
    scale: float  # the sum of the scales of those rows


class Limit(Record):
    """A limit asks that sign * the sum of x over its members <= room. Those are a range of `PlanSide.members`."""

    sign: float
    room: float
    price: float
    anchor: float
    start: int
    end: int


class Totals(Record):
    allowance: float
    budget_price: float
    limit_scale: float  # a usual price of a limit
    plan_part: float  # of the bound: all but the priced costs of the scenarios
    bound: float  # if the pool held every column
    used_count: int
    work: int


class PlanSide(Bundle):
    grid: Grid
    split: Split
    totals: Totals
    free: Ints  # the candidates that are undecided
    variables: Records[Variable]
    resources: Records[Resource]
    used: Ints  # the resources that have a row
    limits: Records[Limit]
    members: Ints


def plan_side_for(node: Node, grid: Grid, split: Split, allowance: float, target: float) -> tuple[PlanSide, np.ndarray]:
    """Return the plan's side of a node, and the rows of the node's limits that it holds.

    Two items in one place seldom pay, so only the limits that bind or have a price are taken.
    """
    is_free, rows, room = node.choices == FREE, node.limits, node.limits.room(node.choices)
    sizes, held = rows.count(is_free), rows.signs * rows.count(is_free * node.x)
    is_kept = (sizes > 0) & ((held > room + 1e-3) | (node.limit_prices > 0))
    limits, members = Limit.zeros(int(is_kept.sum())), rows.members[is_free[rows.members] & is_kept[rows.row_of]]
    limits["sign"], limits["room"], limits["price"] = rows.signs[is_kept], room[is_kept], node.limit_prices[is_kept]
    limits["end"] = sizes[is_kept].cumsum()
    limits["start"] = limits["end"] - sizes[is_kept]

    left, scale = allowance - grid.candidates["weight"][node.choices == IN].sum(), max(target, 1e-300) / 10
    totals = Totals.single(allowance=left, budget_price=node.budget_price, limit_scale=scale / (1 + node.x.sum()))
    variables, count = Variable.zeros(len(node.x)), len(split.provider_start) - 1
    variables["x"], variables["reduced_cost"] = node.x * is_free, np.inf
    lists = np.flatnonzero(is_free), variables, Resource.zeros(count), np.zeros(count, np.int64)
    return PlanSide(grid, split, totals, *lists, limits, members), np.flatnonzero(is_kept)


@slice_kernel
def _used(plan: PlanSide) -> Ints:
    return plan.used[: plan.totals.used_count]


@inner_kernel
def set_plan_steps(plan: PlanSide) -> None:
    """List the resources that have a row, and give each candidate the inverse of the scales that pull at it."""
    variables, totals = plan.variables, plan.totals
    for resource in range(len(plan.resources)):
        if plan.resources[resource].scale:
            plan.used[totals.used_count], totals.used_count = resource, totals.used_count + 1
            for index in providers_of(plan.split, resource):
                variables[index].step += plan.resources[resource].scale
    for index in plan.members:
        variables[index].step += totals.limit_scale
    for index in plan.free:
        variables[index].step = 1 / (variables[index].step + 1e-3 * totals.limit_scale)


@inner_kernel
def collect_gains(plan: PlanSide) -> None:
    """Work out each candidate's gain from what is paid for the resources and the limits."""
    variables = plan.variables
    for index in plan.free:
        variables[index].gain = -plan.grid.candidates[index].charge
    for resource in _used(plan):
        paid = plan.resources[resource].paid * (-1 if resource % KINDS == NO_FUSE else 1)
        for index in providers_of(plan.split, resource):
            variables[index].gain += paid
    for limit in plan.limits:
        if limit.price:
            for index in plan.members[limit.start : limit.end]:
                variables[index].gain -= limit.sign * limit.price


@inner_kernel
def _project(plan: PlanSide) -> None:
    """Take a step on x, and project it into the budget by Newton's method on the budget's price."""
    totals, low, high = plan.totals, -1.0, np.inf
    for _ in range(30):
        spent = slope = 0.0
        for index in plan.free:
            variable, weight = plan.variables[index], plan.grid.candidates[index].weight
            x = variable.x + variable.step * (variable.gain - totals.budget_price * weight)
            variable.projected = min(max(x, 0.0), 1.0)
            spent += weight * variable.projected
            slope += variable.step * weight * weight if 0 < x < 1 else 0.0
        excess = spent - totals.allowance
        if abs(excess) <= 1e-9 * totals.allowance or (excess <= 0 and totals.budget_price == 0):
            return
        low, high = (totals.budget_price, high) if excess > 0 else (low, totals.budget_price)
        newton = max(totals.budget_price + excess / slope, 0.0) if slope else -2.0
        if low < newton < high:
            totals.budget_price = newton
        elif high < np.inf:
            totals.budget_price = (max(low, 0.0) + high) / 2
        else:
            totals.budget_price = 2 * totals.budget_price + totals.limit_scale / max(spent, 1e-300)


@inner_kernel
def move_plan(plan: PlanSide, pull: float, is_last: bool) -> None:
    """Move x and the prices of the limits, and work out what the reflected plan provides."""
    variables = plan.variables
    _project(plan)
    for index in plan.free:
        own = variables[index]
        own.reflected = 2 * own.projected - own.x
        own.x = own.projected if is_last else own.reflected + pull * (own.anchor - own.reflected)
    for resource in _used(plan):
        provided = 0.0
        for index in providers_of(plan.split, resource):
            provided += variables[index].reflected
        plan.resources[resource].provided = 1 - provided if resource % KINDS == NO_FUSE else provided
    for limit in plan.limits:
        held, step = 0.0, plan.totals.limit_scale / min(limit.end - limit.start, SETTINGS.most_moving)
        for index in plan.members[limit.start : limit.end]:
            held += limit.sign * variables[index].reflected
        price = max(limit.price + step * (held - limit.room), 0.0)
        limit.price = price if is_last else (2 * price - limit.price) * (1 - pull) + pull * limit.anchor


@inner_kernel
def _best_budget_price(plan: PlanSide) -> float:
    """Bisect for the price at which the candidates that gain more than they cost just fill the budget."""
    variables, candidates, low, high = plan.variables, plan.grid.candidates, 0.0, 0.0
    for index in plan.free:
        high = max(high, variables[index].gain / candidates[index].weight if candidates[index].weight else 0.0)
    for _ in range(44):
        price, spent = (low + high) / 2, 0.0
        for index in plan.free:
            spent += candidates[index].weight if variables[index].gain > price * candidates[index].weight else 0.0
        low, high = (price, high) if spent >= plan.totals.allowance else (low, price)
    return low


@inner_kernel
def restart_plan(plan: PlanSide) -> float:
    """Anchor the plan's side, and set the reduced costs. Return the least that any plan pays at these multipliers."""
    collect_gains(plan)
    price = _best_budget_price(plan)
    part = -price * plan.totals.allowance
    for resource in _used(plan):
        part -= plan.resources[resource].paid if resource % KINDS == NO_FUSE else 0.0
    for index in plan.free:
        own = plan.variables[index]
        own.anchor, own.reduced_cost = own.x, price * plan.grid.candidates[index].weight - own.gain
        part += min(own.reduced_cost, 0.0)
    for limit in plan.limits:
        limit.anchor, part = limit.price, part - limit.price * limit.room
    return part
