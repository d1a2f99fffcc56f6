"""This module finds multipliers for the columns of a node, from this linear program.

    minimise    sum of cost * fraction + sum of charge * x
    subject to  the fractions of a scenario's columns add up to 1
                the fractions of those that use a resource <= the x of its providers      (a row, with its multiplier)
                x in [0, 1] keeps the budget and the limits

The method is that of Lu and Yang, "Restarted Halpern PDHG for linear programming", with the diagonal steps of Pock and
Chambolle. Each iteration reflects a primal-dual step, and pulls the result towards an *anchor*, which is the point of
the last restart. It need not converge, since any multipliers give a bound.
"""

import numpy as np

from switchopt.exact.faults.master.column_side import (
    ColumnSide,
    collect_payments,
    column_side_for,
    lay_out,
    move_columns,
    restart_columns,
)
from switchopt.exact.faults.master.plan_side import (
    PlanSide,
    Totals,
    collect_gains,
    move_plan,
    plan_side_for,
    restart_plan,
    set_plan_steps,
)
from switchopt.exact.faults.nodes import Node
from switchopt.exact.faults.scenarios import Split
from switchopt.exact.faults.settings import SETTINGS
from switchopt.exact.limits import IN
from switchopt.models.kernels import Bytes, inner_kernel, kernel
from switchopt.models.simulator.grid.records import Grid


def solve_master(
    node: Node, grid: Grid, split: Split, allowance: float, target: float, max_work: int, stop: np.ndarray
) -> Totals:
    """Improve the node's multipliers and its x, until the work is done or the bound reaches the target or rests."""
    plan, limit_rows = plan_side_for(node, grid, split, allowance, target)
    improve_multipliers(plan, column_side_for(node.pool), target, max_work, stop)
    node.x = np.where(node.choices == IN, 1.0, plan.variables["x"])
    node.reduced_costs, node.limit_prices = plan.variables["reduced_cost"].copy(), np.zeros(len(node.limits.most))
    node.limit_prices[limit_rows], node.budget_price = plan.limits["price"], float(plan.totals["budget_price"])
    node.work += int(plan.totals["work"])
    return plan.totals


@inner_kernel
def _restart(plan: PlanSide, columns: ColumnSide) -> None:
    plan.totals.plan_part = restart_plan(plan)
    plan.totals.bound = plan.totals.plan_part + restart_columns(columns)


@inner_kernel
def _run_period(plan: PlanSide, columns: ColumnSide) -> None:
    for iteration in range(SETTINGS.period):
        is_last = iteration == SETTINGS.period - 1
        move_plan(plan, 1 / (iteration + 2), is_last)
        move_columns(columns, plan, 0.0 if is_last else 1 / (iteration + 2), 1.0 if is_last else 2.0)
        collect_payments(plan, columns)
        collect_gains(plan)
    sums = columns.payment_sums.count[0] + columns.usage_sums.count[0]
    column_work = (sums + 3 * len(columns.fractions) + 2 * len(columns.multipliers)) // 32
    plan.totals.work += SETTINGS.period * (column_work + (4 * len(plan.free) + len(plan.members)) // 12 + 4)


@kernel
def improve_multipliers(plan: PlanSide, columns: ColumnSide, target: float, max_work: int, stop: Bytes) -> None:
    """Run whole periods, and write the fractions and the multipliers back into the pool."""
    totals, pool, before, earlier = plan.totals, columns.pool, -np.inf, -np.inf
    lay_out(columns, plan)
    set_plan_steps(plan)
    collect_payments(plan, columns)
    _restart(plan, columns)
    while totals.bound < target and totals.work < max_work and not stop[0]:
        before, earlier = totals.bound, before
        _run_period(plan, columns)
        _restart(plan, columns)
        if abs(totals.bound - before) + abs(before - earlier) < SETTINGS.still * (target - totals.bound):
            break
    for own in range(1, len(columns.fractions)):
        pool.columns[own - 1].fraction = columns.fractions[own]
    for own in range(1, len(columns.multipliers)):
        pool.rows[own - 1].multiplier = columns.multipliers[own]
