"""Branch and bound over one feeder's configurations: ties first, then lines from the source down.

The relaxation bounds each node, and the simulator scores each leaf.
"""

import numpy as np

from switchopt.exact.feeders.relaxation import (
    FREE,
    IN,
    OUT,
    Program,
    cut_cost,
    hours_passed_up,
    opening_hours,
    relax,
    sector_cost,
)
from switchopt.models.kernels import (
    Bundle,
    ByteGrid,
    FloatGrid,
    Floats,
    IntGrid,
    Ints,
    Key,
    Record,
    RecordGrid,
    Records,
    inner_kernel,
    kernel,
)
from switchopt.models.simulator.scratch import mix
from switchopt.models.simulator.values import call_feeder_value

STEPS_PER_WORK = 8  # of a restoration, in the time of one node here


class Goal(Record):
    """What a search looks for, and what it proves. Values here include the prices of the switches.

    Every configuration with a value under `covered` is among the columns, or is no better than one there that
    has the same shared ties and the same weight. `floor` is under every value. Neither speaks of
    configurations that weigh more than `max_weight`.
    """

    best: float
    ceiling: float  # look only under this
    slack: float  # and within this of the best
    tolerance: float
    max_weight: float
    floor: float
    covered: float
    max_work: int
    column_count: int
    finished: int


class OpenSector(Record):
    hours: float  # gathered so far
    restorable: float
    estimate: float  # the cheapest way to finish it
    top: int
    backfed: int


class Level(Record):
    """Of the search, at one bus."""

    bound: float  # before the decision on its line
    weight: float
    places: int


class FoundColumn(Record):
    key: Key
    value: float
    priced: float


class Tree(Bundle):
    program: Program
    goal: Records[Goal]
    prices: Floats  # by candidate
    at_site: IntGrid
    sectors: RecordGrid[OpenSector]  # by stage and bus: the top of its sector, and for a top, what it has gathered
    saved: RecordGrid[OpenSector]  # by stage and bus: its parent's sector before the decision on this bus
    levels: Records[Level]  # by bus
    branch_bounds: FloatGrid  # by bus and set of place bits; infinite once taken
    tie_bounds: FloatGrid  # by tie, for leaving it out and for taking it; infinite once taken
    columns: Records[FoundColumn]
    column_slots: Ints  # a hash table of one more than the position in `columns`
    column_places: ByteGrid  # by column: the place bits of each bus, then a flag for each tie


@inner_kernel
def _threshold(goal: Goal) -> float:
    return min(goal.ceiling, goal.best + goal.slack) - goal.tolerance


@inner_kernel
def _out_of_work(tree: Tree) -> bool:
    return tree.program.control[0].work > tree.goal[0].max_work or tree.program.sim.stop[0] != 0


@kernel
def explore(tree: Tree) -> None:
    """Take the best configuration of the relaxation, then search for as long as `max_work` allows."""
    program, goal = tree.program, tree.goal[0]
    control, bounds = program.control[0], tree.tie_bounds
    for tie in program.ties[: control.ties]:
        tie.choice = FREE
    control.work, goal.covered, goal.floor = 0, np.inf, np.inf
    root = relax(program)
    _explore_lines(tree, True)

    level, unexplored, descending = 0, np.inf, True
    if root < _threshold(goal) and _out_of_work(tree):
        level, unexplored = -1, root
    while level >= 0 and root < _threshold(goal):
        if level == control.ties:
            relax(program)
            unexplored = min(unexplored, _explore_lines(tree, False))
            level, descending = level - 1, False
            continue
        tie = program.ties[level]
        if descending:
            for taken in range(2):
                tie.choice = IN if taken else OUT
                bounds[level, taken] = relax(program)
        taken = int(bounds[level, 1] < bounds[level, 0])
        descending = bounds[level, taken] < _threshold(goal)
        if descending and _out_of_work(tree):
            unexplored, descending = min(unexplored, bounds[level, taken]), False
        tie.choice = FREE if not descending else IN if taken else OUT
        bounds[level, taken] = np.inf
        level += 1 if descending else -1

    goal.finished = unexplored == np.inf
    searched = max(root, min(unexplored, _threshold(goal)))
    goal.covered, goal.floor = (min(goal.covered, searched), max(root, min(goal.floor, searched, goal.best)))


@inner_kernel
def _decide(tree: Tree, bus: int, places: int, bound: float) -> float:
    """Put these new switches on the line above the bus. Returns the bound after it, given that before."""
    program, vertex = tree.program, tree.program.vertices[bus]
    for stage in range(program.control[0].stages):
        here, own, before = program.staged[stage, bus], tree.sectors[stage, bus], tree.saved[stage, bus]
        hours, restorable, estimate = before.hours, before.restorable, 0.0
        if not here.standing | places:
            own.top = before.top
            hours += here.line_h + here.bus_h
            estimate = sector_cost(program, stage, before.top, before.backfed, bus + 1, hours, restorable)
            bound += estimate - before.estimate
        else:
            hours += hours_passed_up(here, places)
            best = np.inf
            for backfed in range(2):
                below, above = cut_cost(program, stage, bus, places, backfed), 0.0
                if bus and below < np.inf:
                    gathered = before.restorable + backfed * here.restorable
                    above = sector_cost(program, stage, before.top, before.backfed, vertex.end, hours, gathered)
                if below + above < best:
                    best, estimate, own.backfed = below + above, above, backfed
            restorable += own.backfed * here.restorable
            own.top, own.hours, own.restorable = bus, opening_hours(here, places), 0.0
            own.estimate = sector_cost(program, stage, bus, own.backfed, bus + 1, own.hours, 0.0)
            bound += best - before.estimate
        if bus:
            parent = tree.sectors[stage, before.top]
            parent.hours, parent.restorable, parent.estimate = hours, restorable, estimate
    return bound


@inner_kernel
def _weight_with(tree: Tree, bus: int, places: int) -> float:
    grid, weight = tree.program.sim.grid, tree.levels[bus].weight
    for place in range(3):
        if places >> place & 1:
            site = grid.feeders[tree.program.control[0].feeder].start + bus
            weight += grid.candidates[tree.at_site[site, place]].weight
    return weight


@inner_kernel
def _branch(tree: Tree, bus: int, bound: float, weight: float) -> None:
    """Arrive at a bus: save its parent's sector, and bound each choice of switches on its line."""
    program, vertex = tree.program, tree.program.vertices[bus]
    for stage in range(program.control[0].stages):
        if bus:
            tree.saved[stage, bus] = tree.sectors[stage, tree.sectors[stage, vertex.parent].top]
        else:
            tree.saved[stage, bus].estimate = 0.0
    tree.levels[bus].bound, tree.levels[bus].weight = bound, weight
    for places in range(8):
        offered = places & vertex.offered == places and _weight_with(tree, bus, places) <= tree.goal[0].max_weight
        tree.branch_bounds[bus, places] = _decide(tree, bus, places, bound) if offered else np.inf


@inner_kernel
def _explore_lines(tree: Tree, only_best: bool) -> float:
    """Depth first, best branch first. Returns the least bound that it left unexplored for want of work."""
    program, goal = tree.program, tree.goal[0]
    control, unexplored = program.control[0], np.inf
    weight = 0.0
    for tie in program.ties[: control.ties]:
        weight += program.sim.grid.candidates[tie.candidate].weight if tie.choice == IN else 0.0
    _branch(tree, 0, control.ties_price, weight)
    bus = 0
    while bus >= 0:
        places = 0
        for other in range(1, 8):
            if tree.branch_bounds[bus, other] < tree.branch_bounds[bus, places]:
                places = other
        bound = tree.branch_bounds[bus, places]
        promising = only_best or bound < _threshold(goal)
        if promising and not only_best and _out_of_work(tree):
            unexplored, promising = min(unexplored, bound), False
        if not promising:
            for stage in range(control.stages if bus else 0):
                tree.sectors[stage, tree.saved[stage, bus].top] = tree.saved[stage, bus]
            bus -= 1
            continue
        control.work += 1
        tree.branch_bounds[bus, places], tree.levels[bus].places = np.inf, places
        _decide(tree, bus, places, tree.levels[bus].bound)
        if bus + 1 < control.size:
            _branch(tree, bus + 1, bound, _weight_with(tree, bus, places))
            bus += 1
        else:
            _score_leaf(tree, bound)
            if only_best:
                break
    return unexplored


@inner_kernel
def _score_leaf(tree: Tree, bound: float) -> None:
    program, goal, sim = tree.program, tree.goal[0], tree.program.sim
    control, start = program.control[0], sim.grid.feeders[program.control[0].feeder].start
    chosen = tree.column_places[goal.column_count]
    for index in range(control.ties):
        tie = program.ties[index]
        chosen[control.size + index] = tie.choice == IN or (tie.choice == FREE and tree.prices[tie.candidate] < 0)
        sim.placed[0, tie.site] = 0
    price, weight, key = 0.0, 0.0, np.uint64(1)
    for bus in range(control.size):
        places = chosen[bus] = sim.placed[0, start + bus] = tree.levels[bus].places
        for place in range(3):
            if places >> place & 1:
                price += tree.prices[tree.at_site[start + bus, place]]
                weight += sim.grid.candidates[tree.at_site[start + bus, place]].weight
        for stage in range(control.stages):
            sector, cheapest = tree.sectors[stage, bus], program.staged[stage, bus].tie
            if sector.top == bus and sector.backfed and sector.restorable == 0 and cheapest >= 0:
                chosen[control.size + cheapest] = 1
    for index in range(control.ties):
        if chosen[control.size + index]:
            candidate = sim.grid.candidates[program.ties[index].candidate]
            sim.placed[0, candidate.site] |= candidate.place
            price += tree.prices[program.ties[index].candidate]
            if program.ties[index].shared:
                key += candidate.key
            else:
                weight += candidate.weight

    cut_short, overstated, steps = sim.tally[0].cut_short, sim.tally[0].overstated, sim.tally[0].work
    value = call_feeder_value(sim, control.feeder)
    control.work += control.size // 4 + (sim.tally[0].work - steps) // STEPS_PER_WORK
    if sim.tally[0].cut_short > cut_short:  # its true value may be lower, though not under its bound
        least = max(bound, value + price - (sim.tally[0].overstated - overstated))
        goal.covered, goal.floor = min(goal.covered, least), min(goal.floor, least)
    if value + price < _threshold(goal) or goal.column_count == 0:
        _keep_column(tree, mix(key) + np.float64(weight).view(np.uint64), value, value + price)
    goal.best = min(goal.best, value + price)


@inner_kernel
def _keep_column(tree: Tree, key: Key, value: float, priced: float) -> None:
    """The configuration waits in the first unused row of `column_places`."""
    goal, mask = tree.goal[0], len(tree.column_slots) - 1
    slot = np.int64(mix(key) & np.uint64(mask))
    while tree.column_slots[slot] and tree.columns[tree.column_slots[slot] - 1].key != key:
        slot = (slot + 1) & mask
    position = tree.column_slots[slot] - 1
    if position < 0:
        if goal.column_count == len(tree.columns):
            goal.covered = min(goal.covered, priced)
            return
        position, goal.column_count = goal.column_count, goal.column_count + 1
        tree.column_slots[slot] = goal.column_count
    elif priced >= tree.columns[position].priced:
        return
    else:
        for index in range(tree.column_places.shape[1]):
            tree.column_places[position, index] = tree.column_places[goal.column_count, index]
    tree.columns[position].key, tree.columns[position].value, tree.columns[position].priced = (key, value, priced)
