"""Prices for a pool, by the restarted Halpern form of the primal-dual hybrid gradient method.

It need not converge: any prices give a bound. The method is that of Lu and Yang, "Restarted Halpern PDHG for
linear programming", with the diagonal steps of Pock and Chambolle.
"""

import numpy as np

from switchopt.exact.faults.program import Program, collect_gains, list_resources, move_plan, plan_part, set_plan_steps
from switchopt.exact.faults.shares import Layout, collect_payments, lay_out, move_scenarios, restart
from switchopt.models.kernels import Bytes, inner_kernel, kernel

_PERIOD = 50  # iterations between restarts
_STILL = 1e-3  # of the way to the target


@inner_kernel
def _restart(program: Program, layout: Layout) -> None:
    totals = program.totals[0]
    totals.plan_part = plan_part(program)
    totals.bound = totals.plan_part + restart(layout)
    for index in program.free:
        program.variables[index].anchor = program.variables[index].x
    for limit in program.limits:
        limit.anchor = limit.price


@inner_kernel
def _run_period(program: Program, layout: Layout) -> None:
    for iteration in range(_PERIOD):
        is_last = iteration == _PERIOD - 1
        move_plan(program, 1 / (iteration + 2), is_last)
        move_scenarios(program, layout, 0.0 if is_last else 1 / (iteration + 2), 1.0 if is_last else 2.0)
        collect_gains(program)
    entries = layout.price_sums.count[0] + layout.load_sums.count[0] + 3 * len(layout.shares) + 2 * len(layout.prices)
    program.totals[0].work += _PERIOD * (entries // 32 + (4 * len(program.free) + len(program.members)) // 12 + 4)


@kernel
def improve_prices(program: Program, layout: Layout, target: float, max_work: int, stop: Bytes) -> None:
    """In whole periods, until the work is done, or the bound reaches the target or stands still."""
    totals, pool, before, earlier = program.totals[0], program.pool, -np.inf, -np.inf
    lay_out(program, layout)
    list_resources(program)
    set_plan_steps(program)
    collect_payments(program, layout)
    _restart(program, layout)
    while totals.bound < target and totals.work < max_work and not stop[0]:
        before, earlier = totals.bound, before
        _run_period(program, layout)
        _restart(program, layout)
        if abs(totals.bound - before) + abs(before - earlier) < _STILL * (target - totals.bound):
            break
    for own in range(1, len(layout.shares)):
        pool.responses[own - 1].share = layout.shares[own]
    for own in range(1, len(layout.prices)):
        pool.rows[own - 1].price = layout.prices[own]
