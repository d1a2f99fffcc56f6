"""The side of the linear program that chooses the responses, laid out for speed.

Responses and rows keep the order of the pool, from position 1 on. Position 0 pads the sums to four terms each.
"""

from typing import Any

import numpy as np

from switchopt.exact.faults.pool import Extent, Pool
from switchopt.exact.faults.program import Program
from switchopt.models.kernels import Bundle, Floats, Indices, Ints, inner_kernel

_BALANCE = 0.4  # of the steps of prices against those of shares
_GROWTH = 0.4  # a scenario that pays little now may have to pay up to its worst, and short steps would crawl there


class Sums(Bundle):
    """Each adds four terms to its owner."""

    count: Ints
    owners: Indices
    terms: Indices


class Layout(Bundle):
    ends: Indices  # by scenario: one past its responses
    levels: Floats  # by scenario: the priced cost of the responses that have a share
    costs: Floats
    shares: Floats
    share_anchors: Floats  # at the last restart
    share_steps: Floats
    share_spans: Floats  # the inverse of the step
    points: Floats  # by response: whatever the iteration needs next
    resources: Indices
    prices: Floats
    price_anchors: Floats
    price_steps: Floats
    loads: Floats
    price_sums: Sums  # by response
    load_sums: Sums  # by row
    places: Ints  # by row of the scenario in hand


def space_for(pool: Pool) -> Layout:
    responses, rows, scenarios = len(pool.responses) + 1, len(pool.rows) + 1, len(pool.extents)
    sums = [
        Sums(np.zeros(1, np.int64), np.empty(count, np.uint32), np.empty(4 * count, np.uint32))
        for count in (responses + len(pool.uses) // 4, rows + len(pool.uses) // 4)
    ]
    parts: list[Any] = [np.empty(scenarios, np.uint32), np.empty(scenarios), *np.empty((6, responses))]
    parts += [np.empty(rows, np.uint32), *np.empty((4, rows)), *sums]
    parts += [np.empty(pool.extents["rows"].max(initial=0), np.int64)]
    return Layout(*parts)


@inner_kernel
def _add_sums(sums: Sums, owner: int, terms: int) -> int:
    """Make room for this many terms. Returns the position of the first."""
    first, sums.count[0] = sums.count[0], sums.count[0] + (terms + 3) // 4
    for index in range(first, sums.count[0]):
        sums.owners[index] = owner
    for index in range(4 * first + terms, 4 * sums.count[0]):
        sums.terms[index] = 0
    return 4 * first


@inner_kernel
def _lay_out_rows(
    program: Program, layout: Layout, extent: Extent, first_row: int, first_use: int, scale: float
) -> None:
    starts = program.split.provider_start
    layout.places[: extent.rows] = 0
    for local in program.pool.uses[first_use : first_use + extent.uses]:
        layout.places[local] += 1
    for local in range(extent.rows):
        row, uses, own = program.pool.rows[first_row + local], layout.places[local], first_row + local + 1
        layout.resources[own], layout.prices[own] = row.resource, row.price
        layout.price_steps[own] = scale / (uses + starts[row.resource + 1] - starts[row.resource])
        layout.places[local] = _add_sums(layout.load_sums, own, uses)
        program.supplies[row.resource].scale += scale


@inner_kernel
def lay_out(program: Program, layout: Layout) -> None:
    pool, first, first_row, use = program.pool, 1, 0, 0
    layout.points[0] = layout.prices[0] = layout.costs[0] = layout.shares[0] = layout.share_spans[0] = 0.0
    for index in range(len(pool.extents)):
        extent = pool.extents[index]
        scale = _BALANCE * (extent.known + _GROWTH * extent.worst) + 1e-300
        _lay_out_rows(program, layout, extent, first_row, use, scale)
        for own in range(first, first + extent.responses):
            response = pool.responses[own - 1]
            layout.shares[own], layout.costs[own] = response.share, response.cost
            layout.share_spans[own] = scale * max(response.uses, 1)
            layout.share_steps[own], term = (
                1 / layout.share_spans[own],
                _add_sums(layout.price_sums, own, response.uses),
            )
            for local in pool.uses[use : use + response.uses]:
                layout.price_sums.terms[term], layout.load_sums.terms[layout.places[local]] = first_row + local + 1, own
                term, layout.places[local] = term + 1, layout.places[local] + 1
            use += response.uses
        first, first_row = first + extent.responses, first_row + extent.rows
        layout.ends[index], layout.levels[index] = first, extent.known


@inner_kernel
def _add_up(sums: Sums, values: Floats, totals: Floats) -> None:
    terms, one, two, three = sums.terms, np.uint64(1), np.uint64(2), np.uint64(3)
    for index in range(np.uint64(sums.count[0])):
        at = index << two
        first_pair, second_pair = (
            values[terms[at]] + values[terms[at + one]],
            values[terms[at + two]] + values[terms[at + three]],
        )
        totals[sums.owners[index]] += first_pair + second_pair


@inner_kernel
def collect_payments(program: Program, layout: Layout) -> None:
    for resource in program.resources[: program.totals[0].resource_count]:
        program.supplies[resource].paid = 0.0
    for own in range(np.uint64(1), np.uint64(len(layout.prices))):
        program.supplies[layout.resources[own]].paid += layout.prices[own]


@inner_kernel
def _prepare_points(layout: Layout) -> None:
    for own in range(np.uint64(len(layout.points))):
        layout.points[own] = layout.costs[own] - layout.shares[own] * layout.share_spans[own]


@inner_kernel
def restart(layout: Layout) -> float:
    """Anchor everything where it is. Returns the sum over the scenarios of the least priced cost."""
    for own in range(np.uint64(len(layout.points))):
        layout.points[own], layout.share_anchors[own] = layout.costs[own], layout.shares[own]
    for own in range(np.uint64(len(layout.prices))):
        layout.price_anchors[own] = layout.prices[own]
    _add_up(layout.price_sums, layout.prices, layout.points)
    floors, first = 0.0, np.uint64(1)
    for end in layout.ends:
        least = np.inf
        for own in range(first, np.uint64(end)):
            least = min(least, layout.points[own])
        floors, first = floors + least, np.uint64(end)
    return floors


@inner_kernel
def _find_levels(layout: Layout) -> None:
    """A response's share is its step times how far its point is under the level. Newton's method makes those of a
    scenario add up to 1. Leaves that distance in `points`."""
    points, steps, first = layout.points, layout.share_steps, np.uint64(1)
    for index in range(np.uint64(len(layout.ends))):
        end, level, before = np.uint64(layout.ends[index]), layout.levels[index], -1.0
        for _ in range(40):
            slope = total = 0.0
            for own in range(first, end):
                step = steps[own] * (points[own] < level)
                slope, total = slope + step, total + step * points[own]
            if slope == before:
                break
            level, before = (1 + total) / slope if slope else np.inf, slope
        for own in range(first, end):
            points[own] = level - points[own]
        layout.levels[index], first = level, end


@inner_kernel
def move_scenarios(program: Program, layout: Layout, pull: float, stretch: float) -> None:
    """A step on the shares, and then one on the prices. Each goes `stretch` times as far, and is then pulled
    towards its anchor."""
    shares, points, prices, loads, one = layout.shares, layout.points, layout.prices, layout.loads, np.uint64(1)
    _prepare_points(layout)
    _add_up(layout.price_sums, prices, points)
    _find_levels(layout)
    for own in range(one, np.uint64(len(shares))):
        change = max(points[own], 0.0) * layout.share_steps[own] - shares[own]
        points[own], moved = shares[own] + 2 * change, shares[own] + stretch * change
        shares[own] = moved + pull * (layout.share_anchors[own] - moved)
    for own in range(one, np.uint64(len(prices))):
        loads[own] = -program.supplies[layout.resources[own]].provided
    _add_up(layout.load_sums, points, loads)
    for own in range(one, np.uint64(len(prices))):
        moved = prices[own] + stretch * (max(prices[own] + layout.price_steps[own] * loads[own], 0.0) - prices[own])
        prices[own] = moved + pull * (layout.price_anchors[own] - moved)
    collect_payments(program, layout)
