"""A lower bound on one feeder's value plus the prices of its switches, by a dynamic program.

The relaxation lets the ties restore any amount of load below a switch, up to their headroom, as if
load could be divided. A sector then costs (its fault hours) x (load below its top - restorable load),
and the program finds the cheapest way to cut the tree into sectors. With one stage and no ties,
nothing is relaxed.

Buses go by their offset in the feeder, in depth-first order with the largest branch last. A sector is
a walk over that order that steps on to the next bus or jumps over a subtree at a switch. A *front*
holds the undominated ways to finish such a walk from one position. All sectors whose tops lie on one
chain of last branches end at the same position and share their fronts, so there are O(n log n).
"""

from typing import NamedTuple

import numpy as np

from switchopt.instances.problem import DOWNSTREAM, MIDDLE, UPSTREAM
from switchopt.models.simulator.arrays import Records, Sim, record
from switchopt.models.simulator.jit import inline_kernel, kernel

OUT, FREE, IN = 0, 1, 2  # what has been decided about a tie

# `offered`: place bits worth trying. `front`: add a position to get the front for sectors with this top.
SPOT = record(ints="parent end offered front", floats="own below before free_customers customers_per_kw group_kw")
# A bus in a stage. Of the subtree: `restorable` after any fault above, over ties of which `tie` is the cheapest;
# `max_restored` after a fault in the bus's sector; `max_isolated` after one that is isolated on its line.
CELL = record(
    ints="standing tie via_internal_tie",
    floats="line_h bus_h hours_before restorable max_restored max_isolated cap_kw cap_below_kw "
    "spanning_h most_spanning_h tie_price most_below",
)
LABEL = record(floats="hours restorable cost loss")
FRONT = record(ints="start end")
TIE = record(ints="candidate site choice shared")
CONTROL = record(ints="feeder size stages ties capped front_limit label_count work", floats="top_price ties_price")


class Tables(NamedTuple):
    sim: Sim
    control: Records
    spots: Records
    cells: Records  # by stage and bus
    place_prices: np.ndarray  # by stage, bus and set of place bits: this stage's share of their price
    ties: Records  # the candidates among the ties that touch the feeder
    tie_prices: np.ndarray  # by stage and tie
    fronts: Records  # by stage and front
    labels: Records


@kernel
def relax(tables: Tables) -> float:
    """Fill the fronts for the ties as they are decided, and return the bound."""
    control, spots = tables.control[0], tables.spots
    control.label_count, control.ties_price, bound = 0, 0.0, 0.0
    for stage in range(control.stages):
        for index in range(control.ties):
            price, choice = tables.tie_prices[stage, index], tables.ties[index].choice
            control.ties_price += price if choice == IN else min(price, 0.0) if choice == FREE else 0.0
        _find_restorable(tables, stage)
        for head in range(control.size - 1, -1, -1):
            if head == 0 or spots[head].end != spots[spots[head].parent].end:
                _fill_fronts(tables, stage, head)
        best = np.inf
        for places in range(8):
            if places & spots[0].offered == places:
                for claim in range(2):
                    best = min(best, cut_cost(tables, stage, 0, places, claim))
        bound += best
    return control.ties_price + bound


@inline_kernel
def _cheapest_switch(tables: Tables, stage: int, entry: Records) -> tuple[float, int]:
    """What it still costs to use an entry in this stage, and the tie to pay for."""
    grid = tables.sim.grid
    timing = grid.stages[grid.feeders[tables.control[0].feeder].stage_start + stage]
    price, cheapest = (0.0 if entry.standing_h <= timing.start_h else np.inf), -1
    for index in range(tables.control[0].ties):
        tie = tables.ties[index]
        if tie.site == entry.site and tie.choice != OUT and timing.new_switches_ready:
            # Each end of a tie within the feeder may be asked to pay.
            due = 0.0 if tie.choice == IN else max(tables.tie_prices[stage, index], 0.0) / (1 + entry.internal)
            if due < price:
                price, cheapest = due, index
    return price, cheapest


@kernel
def _find_restorable(tables: Tables, stage: int) -> None:
    control, grid, spots, cells = tables.control[0], tables.sim.grid, tables.spots, tables.cells[stage]
    span, total_kw = grid.feeders[control.feeder], 0.0
    control.top_price, independent = 0.0, tables.sim.settings[0].inductive != 0
    for cell in cells[: control.size]:
        cell.max_restored = cell.spanning_h = cell.most_spanning_h = cell.most_below = 0.0
        cell.tie_price, cell.tie, cell.via_internal_tie = np.inf, -1, 0
    for group in range(span.group_end - span.group_start):
        group_kw = 0.0
        for spot in spots[: control.size]:
            spot.group_kw = 0.0
        for entry in grid.entries[span.entry_start : span.entry_end]:
            price, tie = _cheapest_switch(tables, stage, entry) if entry.group == group else (np.inf, -1)
            if price == np.inf:
                continue
            group_kw += entry.max_kw
            independent &= group > 0
            control.top_price = max(control.top_price, price)
            bus = entry.bus - span.start
            while bus >= 0 and not (entry.internal and bus <= entry.tail - span.start < spots[bus].end):
                spots[bus].group_kw += entry.max_kw
                cells[bus].via_internal_tie |= entry.internal
                if price < cells[bus].tie_price:
                    cells[bus].tie_price, cells[bus].tie = price, tie
                bus = spots[bus].parent
        max_kw = grid.groups[span.group_start + group].max_kw
        total_kw += min(group_kw, max_kw)
        for bus in range(control.size):
            cells[bus].max_restored += min(spots[bus].group_kw, max_kw)

    _apply_caps(tables, stage, total_kw, independent)


@kernel
def _apply_caps(tables: Tables, stage: int, total_kw: float, independent: bool) -> None:
    """The simulated caps are for an outage of just that subtree. They hold for a larger outage too if the
    ties are `independent` of how much of the feeder is still live."""
    control, cells = tables.control[0], tables.cells[stage]
    control.capped = 0
    for bus in range(control.size - 1, -1, -1):
        spot, cell = tables.spots[bus], cells[bus]
        # The far end of a tie within the feeder may itself be fed by any other tie.
        headroom_kw = total_kw if cell.via_internal_tie else cell.max_restored
        can_span = (cell.standing | spot.offered) & MIDDLE and not cell.standing & (UPSTREAM | DOWNSTREAM)
        cap_kw = cell.cap_kw if independent else np.inf
        cap_below_kw = cell.cap_below_kw if independent or not can_span else np.inf
        cell.restorable = min(spot.below, _as_objective(tables, spot, min(headroom_kw, cap_kw)))
        cell.max_isolated = min(cell.restorable, _as_objective(tables, spot, cell.cap_kw))
        cell.max_restored = _as_objective(tables, spot, min(headroom_kw, cap_below_kw))
        control.capped |= cell.most_below > cell.max_restored
        if bus:
            parent, own_h = cells[spot.parent], cell.line_h if can_span and cell.restorable > 0 else 0.0
            parent.spanning_h += own_h if cell.standing else max(own_h, cell.spanning_h)
            parent.most_spanning_h += max(own_h, cell.most_spanning_h)
            parent.most_below += max(cell.restorable, cell.most_below)


@inline_kernel
def _as_objective(tables: Tables, spot: Records, kw: float) -> float:
    """The most of what the objective counts that this much load can hold."""
    if tables.sim.settings[0].by_customers and 0 < kw < np.inf:
        return spot.free_customers + spot.customers_per_kw * kw
    return kw


@inline_kernel
def sector_cost(
    tables: Tables, stage: int, top: int, claim: int, position: int, hours: float, restorable: float
) -> float:
    """The cheapest way to finish, from `position`, a sector that has gathered these hours and this load.

    A sector that `claim`s to be restorable pays for a tie, unless a sector below it has done so.
    Faults that span into a restorable sector are charged in two parts, so the joint headroom of the
    ties may not be held against their `spanning_h`.
    """
    cell, spot = tables.cells[stage, top], tables.spots[top]
    front, best = tables.fronts[stage, spot.front + position], np.inf
    for label in tables.labels[front.start : front.end]:
        all_hours, all_restorable = hours + label.hours, restorable + label.restorable
        cost = label.cost + all_hours * (spot.below - all_restorable)
        if all_restorable > cell.max_restored:
            cost += max(all_hours - cell.spanning_h, 0.0) * (all_restorable - cell.max_restored)
        elif claim and all_restorable == 0:
            cost += cell.tie_price
        best = min(best, cost)
    return best


@inline_kernel
def opening_hours(cell: Records, places: int) -> float:
    """The fault hours that a sector starts with, when these devices stand on the line above it."""
    return cell.bus_h + (0.0 if (cell.standing | places) & DOWNSTREAM else cell.line_h)


@inline_kernel
def hours_passed_up(cell: Records, places: int) -> float:
    return 0.0 if (cell.standing | places) & UPSTREAM else cell.line_h


@inline_kernel
def cut_cost(tables: Tables, stage: int, bus: int, places: int, claim: int) -> float:
    """The cheapest subtree under a line with these new switches, infinite if the claim makes no sense."""
    cell = tables.cells[stage, bus]
    if (cell.restorable == 0) if claim else (cell.restorable > 0 and cell.tie_price == 0):
        return np.inf
    shields = (cell.standing | places) & (UPSTREAM | DOWNSTREAM)
    # A spanning fault is charged to both sectors, which counts this load twice; an isolated one to neither.
    sign = -1 if shields == 0 else 1 if shields == UPSTREAM | DOWNSTREAM else 0
    restored = claim * (cell.max_isolated if sign > 0 else cell.restorable)
    correction = sign * cell.line_h * (tables.spots[bus].below - restored)
    below = sector_cost(tables, stage, bus, claim, bus + 1, opening_hours(cell, places), 0.0)
    return tables.place_prices[stage, bus, places] + correction + below


@kernel
def _fill_fronts(tables: Tables, stage: int, head: int) -> None:
    control, spots, fronts = tables.control[0], tables.spots, tables.fronts[stage]
    base, end = spots[head].front, spots[head].end
    last = tables.labels[control.label_count]
    last.hours = last.restorable = last.cost = 0.0
    fronts[base + end].start, fronts[base + end].end = control.label_count, control.label_count + 1
    control.label_count += 1
    for bus in range(end - 1, head, -1):
        cell, front = tables.cells[stage, bus], fronts[base + bus]
        front.start = front.end = control.label_count
        for places in range(8):
            if places & spots[bus].offered != places:
                continue
            if not cell.standing | places:
                _extend(tables, front, fronts[base + bus + 1], cell.line_h + cell.bus_h, 0.0, 0.0)
                continue
            for claim in range(2):
                cost = cut_cost(tables, stage, bus, places, claim)
                if cost < np.inf:
                    after = fronts[base + spots[bus].end]
                    _extend(tables, front, after, hours_passed_up(cell, places), claim * cell.restorable, cost)
        context = (
            cell.hours_before - tables.cells[stage, head].hours_before,
            spots[bus].before - spots[head].before,
            spots[head].below - (spots[bus].before - spots[head].before),
        )
        _thin(tables, front, context, tables.cells[stage, head].most_spanning_h if control.capped else 0.0)
        control.label_count = front.end


@inline_kernel
def _extend(tables: Tables, front: Records, after: Records, hours: float, restorable: float, cost: float) -> None:
    """Merge a shifted copy of `after` into the front. Both are sorted by restorable load, then hours."""
    labels, kept = tables.labels, front.end - 1
    front.end += after.end - after.start
    target = front.end - 1
    for source in range(after.end - 1, after.start - 1, -1):
        key = (labels[source].restorable + restorable, labels[source].hours + hours)
        while kept >= front.start and (labels[kept].restorable, labels[kept].hours) > key:
            labels[target] = labels[kept]
            kept, target = kept - 1, target - 1
        labels[target].restorable, labels[target].hours = key
        labels[target].cost, labels[target].loss = labels[source].cost + cost, 0.0
        target -= 1


@inline_kernel
def _regret(control: Records, one: Records, other: Records, context: tuple[float, float, float]) -> float:
    """The most by which `one` can end up dearer than `other`, whatever the sector gathers before them."""
    hours_before, load_before, load = context
    more_hours, less_restored = one.hours - other.hours, other.restorable - one.restorable
    regret = one.cost - other.cost + max(less_restored, 0.0) * hours_before
    if one.restorable == 0 and other.restorable > 0:
        regret += control.top_price
    if control.capped:
        slope = load_before + load if more_hours > 0 else load - other.restorable
        return regret + more_hours * slope + max(less_restored, 0.0) * one.hours
    own = one.hours * (load - one.restorable) - other.hours * (load - other.restorable)
    return regret + own + max(more_hours, 0.0) * load_before


@kernel
def _thin(tables: Tables, front: Records, context: tuple[float, float, float], linear_from_h: float) -> None:
    """Drop the labels that can never be the cheapest. If too many remain, drop those that can win by
    little, and lower the cost of their stand-ins by as much, which keeps the bound valid."""
    labels, control, end = tables.labels, tables.control[0], front.start
    for index in range(front.start, front.end):
        label = labels[index]
        while end >= front.start + 2:  # cost is linear in hours, so only the lower convex hull matters
            first, middle = labels[end - 2], labels[end - 1]
            if first.restorable != label.restorable or not linear_from_h <= first.hours < middle.hours < label.hours:
                break
            rise, run = label.cost - first.cost, label.hours - first.hours
            if (middle.cost - first.cost) * run < rise * (middle.hours - first.hours):
                break
            end -= 1
        labels[end] = label
        end += 1
    front.end = end

    allowed = 0.0
    while True:
        closest = np.inf
        control.work += (front.end - front.start) ** 2 // 32 + 1
        for index in range(front.start, front.end):
            for rival in range(front.start, front.end):
                if rival != index and labels[rival].loss >= 0:
                    regret = _regret(control, labels[rival], labels[index], context) + labels[index].loss
                    if regret <= allowed:
                        labels[rival].loss, labels[index].loss = max(labels[rival].loss, regret), -1.0
                        break
                    closest = min(closest, regret)
        end = front.start
        for index in range(front.start, front.end):
            if labels[index].loss >= 0:
                labels[end] = labels[index]
                labels[end].cost -= labels[end].loss
                labels[end].loss = 0.0
                end += 1
        front.end = end
        if end - front.start <= control.front_limit:
            return
        allowed = max(4 * closest, 4 * allowed)
