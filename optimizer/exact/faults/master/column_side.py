"""This module holds the side of the master problem that chooses the columns, laid out for speed.

Columns and rows keep the order of the pool, from position 1 on. Position 0 pads the sums to four terms each. Indices
are unsigned, which spares a test in each step of the loops.
"""

from typing import Any

import numpy as np

from switchopt.exact.faults.columns import Pool, Section
from switchopt.exact.faults.master.plan_side import PlanSide
from switchopt.exact.faults.scenarios import providers_of
from switchopt.exact.faults.settings import SETTINGS
from switchopt.models.kernels import Bundle, Floats, Indices, Ints, inner_kernel


class Sums(Bundle):
    """These are the rows of a sparse matrix of ones. Each sum adds four terms to its owner."""

    count: Ints
    owners: Indices
    terms: Indices


class ColumnSide(Bundle):
    pool: Pool
    ends: Indices  # by scenario: one past its columns
    levels: Floats  # by scenario: the priced cost of the columns that have a fraction
    costs: Floats  # This and the next six go by column.
    fractions: Floats
    fraction_anchors: Floats
    fraction_steps: Floats
    inverse_steps: Floats
    priced: Floats  # the priced cost; in an iteration, less the fraction over its step
    reflected: Floats
    resources: Indices  # This and the next four go by row.
    multipliers: Floats
    multiplier_anchors: Floats
    multiplier_steps: Floats
    excesses: Floats  # of the usage over what is provided
    payment_sums: Sums  # by column: the multipliers of its rows
    usage_sums: Sums  # by row: the fractions of its columns
    use_counts: Ints  # by row of the scenario in hand
    next_terms: Ints


def column_side_for(pool: Pool) -> ColumnSide:
    """Make room for the columns of a pool."""
    columns, rows, scenarios = len(pool.columns) + 1, len(pool.rows) + 1, len(pool.sections)
    sums = [
        Sums(np.zeros(1, np.int64), np.empty(count, np.uint32), np.empty(4 * count, np.uint32))
        for count in (columns + len(pool.uses) // 4, rows + len(pool.uses) // 4)
    ]
    parts: list[Any] = [np.empty(scenarios, np.uint32), np.empty(scenarios), *np.empty((7, columns))]
    parts += [np.empty(rows, np.uint32), *np.empty((4, rows)), *sums]
    return ColumnSide(pool, *parts, *np.empty((2, pool.sections["rows"].max(initial=0)), np.int64))


@inner_kernel
def _add_sums(sums: Sums, owner: int, terms: int) -> int:
    """Make room for this many terms, and return the position of the first."""
    first, sums.count[0] = sums.count[0], sums.count[0] + (terms + 3) // 4
    for index in range(first, sums.count[0]):
        sums.owners[index] = owner
    for index in range(4 * first + terms, 4 * sums.count[0]):
        sums.terms[index] = 0
    return 4 * first


@inner_kernel
def _lay_out_rows(side: ColumnSide, plan: PlanSide, section: Section, first_row: int, use: int, scale: float) -> None:
    side.use_counts[: section.rows] = 0
    for local in side.pool.uses[use : use + section.uses]:
        side.use_counts[local] += 1
    for local in range(section.rows):
        row, uses, own = side.pool.rows[first_row + local], side.use_counts[local], first_row + local + 1
        side.resources[own], side.multipliers[own] = row.resource, row.multiplier
        side.multiplier_steps[own] = scale / (uses + len(providers_of(plan.split, row.resource)))
        side.next_terms[local] = _add_sums(side.usage_sums, own, uses)
        plan.resources[row.resource].scale += scale


@inner_kernel
def lay_out(side: ColumnSide, plan: PlanSide) -> None:
    """Copy the pool into the arrays, choose the steps, and give the plan's side the scale of each resource."""
    pool, first, first_row, use = side.pool, 1, 0, 0
    side.reflected[0] = side.multipliers[0] = side.costs[0] = side.fractions[0] = side.inverse_steps[0] = 0.0
    for index in range(len(pool.sections)):
        section = pool.sections[index]
        scale = SETTINGS.balance * (section.cheapest + SETTINGS.growth * plan.split.scenarios[index].worst) + 1e-300
        _lay_out_rows(side, plan, section, first_row, use, scale)
        for own in range(first, first + section.columns):
            column = pool.columns[own - 1]
            side.fractions[own], side.costs[own] = column.fraction, column.cost
            side.inverse_steps[own] = scale * max(column.uses, 1)
            side.fraction_steps[own], term = 1 / side.inverse_steps[own], _add_sums(side.payment_sums, own, column.uses)
            for local in pool.uses[use : use + column.uses]:
                side.payment_sums.terms[term] = first_row + local + 1
                side.usage_sums.terms[side.next_terms[local]] = own
                term, side.next_terms[local] = term + 1, side.next_terms[local] + 1
            use += column.uses
        first, first_row = first + section.columns, first_row + section.rows
        side.ends[index], side.levels[index] = first, section.cheapest


@inner_kernel
def _add_up(totals: Floats, sums: Sums, values: Floats) -> None:
    terms, one, two, three = sums.terms, np.uint64(1), np.uint64(2), np.uint64(3)
    for index in range(np.uint64(sums.count[0])):
        at = index << two
        first_pair = values[terms[at]] + values[terms[at + one]]
        totals[sums.owners[index]] += first_pair + (values[terms[at + two]] + values[terms[at + three]])


@inner_kernel
def collect_payments(plan: PlanSide, side: ColumnSide) -> None:
    """Add up what the rows pay for each resource."""
    for resource in plan.used[: plan.totals.used_count]:
        plan.resources[resource].paid = 0.0
    for own in range(np.uint64(1), np.uint64(len(side.multipliers))):
        plan.resources[side.resources[own]].paid += side.multipliers[own]


@inner_kernel
def restart_columns(side: ColumnSide) -> float:
    """Anchor the columns' side, and return the sum over the scenarios of the least priced cost."""
    for own in range(np.uint64(len(side.priced))):
        side.priced[own], side.fraction_anchors[own] = side.costs[own], side.fractions[own]
    for own in range(np.uint64(len(side.multipliers))):
        side.multiplier_anchors[own] = side.multipliers[own]
    _add_up(side.priced, side.payment_sums, side.multipliers)
    total, first = 0.0, np.uint64(1)
    for end in side.ends:
        least = np.inf
        for own in range(first, np.uint64(end)):
            least = min(least, side.priced[own])
        total, first = total + least, np.uint64(end)
    return total


@inner_kernel
def _find_levels(side: ColumnSide) -> None:
    """Find by Newton's method the level at which a scenario's new fractions add up to 1.

    A column's new fraction is its step times how far it is priced under the level, which is left in its place.
    """
    priced, steps, first = side.priced, side.fraction_steps, np.uint64(1)
    for index in range(np.uint64(len(side.ends))):
        end, level, earlier_slope = np.uint64(side.ends[index]), side.levels[index], -1.0
        for _ in range(40):
            slope = total = 0.0
            for own in range(first, end):
                step = steps[own] * (priced[own] < level)
                slope, total = slope + step, total + step * priced[own]
            if slope == earlier_slope:
                break
            level, earlier_slope = (1 + total) / slope if slope else np.inf, slope
        for own in range(first, end):
            priced[own] -= level
        side.levels[index], first = level, end


@inner_kernel
def move_columns(side: ColumnSide, plan: PlanSide, pull: float, stretch: float) -> None:
    """Step on the fractions, and then on the multipliers. Each goes `stretch` times as far, and is then pulled back."""
    fractions, multipliers, one = side.fractions, side.multipliers, np.uint64(1)
    for own in range(np.uint64(len(fractions))):
        side.priced[own] = side.costs[own] - fractions[own] * side.inverse_steps[own]
    _add_up(side.priced, side.payment_sums, multipliers)
    _find_levels(side)
    for own in range(one, np.uint64(len(fractions))):
        change = max(-side.priced[own], 0.0) * side.fraction_steps[own] - fractions[own]
        side.reflected[own], moved = fractions[own] + 2 * change, fractions[own] + stretch * change
        fractions[own] = moved + pull * (side.fraction_anchors[own] - moved)
    for own in range(one, np.uint64(len(multipliers))):
        side.excesses[own] = -plan.resources[side.resources[own]].provided
    _add_up(side.excesses, side.usage_sums, side.reflected)
    for own in range(one, np.uint64(len(multipliers))):
        change = max(multipliers[own] + side.multiplier_steps[own] * side.excesses[own], 0.0) - multipliers[own]
        moved = multipliers[own] + stretch * change
        multipliers[own] = moved + pull * (side.multiplier_anchors[own] - moved)
