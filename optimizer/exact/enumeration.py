"""Branch and bound over one feeder's configurations: ties first, then lines from the source down.

The relaxation bounds each node, and the simulator scores each leaf.
"""

from typing import NamedTuple

import numpy as np

from switchopt.exact.relaxation import (
    FREE,
    IN,
    OUT,
    Tables,
    cut_cost,
    hours_passed_up,
    opening_hours,
    relax,
    sector_cost,
)
from switchopt.models.simulator.admissibility import mix
from switchopt.models.simulator.arrays import Records, record
from switchopt.models.simulator.jit import inline_kernel, kernel
from switchopt.models.simulator.sectors import call_feeder_value

# Every configuration with a priced value under `covered` is among the columns, or is no better than
# one there that has the same shared ties and the same weight. `floor` is under every priced value.
# Neither speaks of configurations that weigh more than `max_weight`.
QUEST = record(ints="max_work column_count finished", floats="best ceiling slack tolerance max_weight floor covered")
OPEN_SECTOR = record(ints="top claim", floats="hours restorable estimate")
LEVEL = record(ints="places", floats="bound weight")
COLUMN = record(floats="value priced", keys="key")


class Tree(NamedTuple):
    tables: Tables
    quest: Records
    prices: np.ndarray  # by candidate
    at_site: np.ndarray
    sectors: Records  # by stage and bus: the top of its sector, and for a top, what it has gathered
    saved: Records  # by stage and bus: its parent's sector before the decision on this bus
    levels: Records  # by bus
    branch_bounds: np.ndarray  # by bus and set of place bits; infinite once taken
    tie_bounds: np.ndarray  # by tie, for leaving it out and for taking it; infinite once taken
    columns: Records
    column_slots: np.ndarray  # a hash table of one more than the position in `columns`
    column_places: np.ndarray  # by column: the place bits of each bus, then a flag for each tie


@inline_kernel
def _threshold(quest: Records) -> float:
    return min(quest.ceiling, quest.best + quest.slack) - quest.tolerance


@inline_kernel
def _out_of_work(tree: Tree) -> bool:
    return tree.tables.control[0].work > tree.quest[0].max_work or tree.tables.sim.stop[0] != 0


@kernel
def explore(tree: Tree) -> None:
    """Take the best configuration of the relaxation, then search for as long as `max_work` allows."""
    tables, quest = tree.tables, tree.quest[0]
    control, bounds = tables.control[0], tree.tie_bounds
    for tie in tables.ties[: control.ties]:
        tie.choice = FREE
    control.work, quest.covered, quest.floor = 0, np.inf, np.inf
    root = relax(tables)
    _explore_lines(tree, True)

    level, unexplored, descending = 0, np.inf, True
    if root < _threshold(quest) and _out_of_work(tree):
        level, unexplored = -1, root
    while level >= 0 and root < _threshold(quest):
        if level == control.ties:
            relax(tables)
            unexplored = min(unexplored, _explore_lines(tree, False))
            level, descending = level - 1, False
            continue
        tie = tables.ties[level]
        if descending:
            for taken in range(2):
                tie.choice = IN if taken else OUT
                bounds[level, taken] = relax(tables)
        taken = int(bounds[level, 1] < bounds[level, 0])
        descending = bounds[level, taken] < _threshold(quest)
        if descending and _out_of_work(tree):
            unexplored, descending = min(unexplored, bounds[level, taken]), False
        tie.choice = FREE if not descending else IN if taken else OUT
        bounds[level, taken] = np.inf
        level += 1 if descending else -1

    quest.finished = unexplored == np.inf
    searched = max(root, min(unexplored, _threshold(quest)))
    quest.covered, quest.floor = (min(quest.covered, searched), max(root, min(quest.floor, searched, quest.best)))


@kernel
def _decide(tree: Tree, bus: int, places: int, bound: float) -> float:
    """Put these new switches on the line above the bus. Returns the bound after it, given that before."""
    tables, spot = tree.tables, tree.tables.spots[bus]
    for stage in range(tables.control[0].stages):
        cell, own, before = tables.cells[stage, bus], tree.sectors[stage, bus], tree.saved[stage, bus]
        hours, restorable, estimate = before.hours, before.restorable, 0.0
        if not cell.standing | places:
            own.top = before.top
            hours += cell.line_h + cell.bus_h
            estimate = sector_cost(tables, stage, before.top, before.claim, bus + 1, hours, restorable)
            bound += estimate - before.estimate
        else:
            hours += hours_passed_up(cell, places)
            best = np.inf
            for claim in range(2):
                below, above = cut_cost(tables, stage, bus, places, claim), 0.0
                if bus and below < np.inf:
                    gathered = before.restorable + claim * cell.restorable
                    above = sector_cost(tables, stage, before.top, before.claim, spot.end, hours, gathered)
                if below + above < best:
                    best, estimate, own.claim = below + above, above, claim
            restorable += own.claim * cell.restorable
            own.top, own.hours, own.restorable = bus, opening_hours(cell, places), 0.0
            own.estimate = sector_cost(tables, stage, bus, own.claim, bus + 1, own.hours, 0.0)
            bound += best - before.estimate
        if bus:
            parent = tree.sectors[stage, before.top]
            parent.hours, parent.restorable, parent.estimate = hours, restorable, estimate
    return bound


@inline_kernel
def _weight_with(tree: Tree, bus: int, places: int) -> float:
    grid, weight = tree.tables.sim.grid, tree.levels[bus].weight
    for place in range(3):
        if places >> place & 1:
            site = grid.feeders[tree.tables.control[0].feeder].start + bus
            weight += grid.candidates[tree.at_site[site, place]].weight
    return weight


@kernel
def _branch(tree: Tree, bus: int, bound: float, weight: float) -> None:
    """Arrive at a bus: save its parent's sector, and bound each choice of switches on its line."""
    tables, spot = tree.tables, tree.tables.spots[bus]
    for stage in range(tables.control[0].stages):
        if bus:
            tree.saved[stage, bus] = tree.sectors[stage, tree.sectors[stage, spot.parent].top]
        else:
            tree.saved[stage, bus].estimate = 0.0
    tree.levels[bus].bound, tree.levels[bus].weight = bound, weight
    for places in range(8):
        offered = places & spot.offered == places and _weight_with(tree, bus, places) <= tree.quest[0].max_weight
        tree.branch_bounds[bus, places] = _decide(tree, bus, places, bound) if offered else np.inf


@kernel
def _explore_lines(tree: Tree, only_best: bool) -> float:
    """Depth first, best branch first. Returns the least bound that it left unexplored for want of work."""
    tables, quest = tree.tables, tree.quest[0]
    control, unexplored = tables.control[0], np.inf
    weight = 0.0
    for tie in tables.ties[: control.ties]:
        weight += tables.sim.grid.candidates[tie.candidate].weight if tie.choice == IN else 0.0
    _branch(tree, 0, control.ties_price, weight)
    bus = 0
    while bus >= 0:
        places = 0
        for other in range(1, 8):
            if tree.branch_bounds[bus, other] < tree.branch_bounds[bus, places]:
                places = other
        bound = tree.branch_bounds[bus, places]
        promising = only_best or bound < _threshold(quest)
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


@kernel
def _score_leaf(tree: Tree, bound: float) -> None:
    tables, quest, sim = tree.tables, tree.quest[0], tree.tables.sim
    control, start = tables.control[0], sim.grid.feeders[tables.control[0].feeder].start
    chosen = tree.column_places[quest.column_count]
    for index in range(control.ties):
        tie = tables.ties[index]
        chosen[control.size + index] = tie.choice == IN or (tie.choice == FREE and tree.prices[tie.candidate] < 0)
        sim.placed[tie.site] = 0
    price, weight, key = 0.0, 0.0, np.uint64(1)
    for bus in range(control.size):
        places = chosen[bus] = sim.placed[start + bus] = tree.levels[bus].places
        for place in range(3):
            if places >> place & 1:
                price += tree.prices[tree.at_site[start + bus, place]]
                weight += sim.grid.candidates[tree.at_site[start + bus, place]].weight
        for stage in range(control.stages):
            sector, tie = tree.sectors[stage, bus], tables.cells[stage, bus].tie
            if sector.top == bus and sector.claim and sector.restorable == 0 and tie >= 0:
                chosen[control.size + tie] = 1
    for index in range(control.ties):
        if chosen[control.size + index]:
            candidate = sim.grid.candidates[tables.ties[index].candidate]
            sim.placed[candidate.site] |= candidate.place
            price += tree.prices[tables.ties[index].candidate]
            if tables.ties[index].shared:
                key += candidate.key
            else:
                weight += candidate.weight

    cut_short = sim.tally[0].cut_short
    value = call_feeder_value(sim, control.feeder)
    control.work += control.size // 4
    if sim.tally[0].cut_short > cut_short:  # its true value may be lower, though not under its bound
        quest.covered, quest.floor = min(quest.covered, bound), min(quest.floor, bound)
        control.work += (sim.tally[0].cut_short - cut_short) * sim.settings[0].max_steps
    if value + price < _threshold(quest) or quest.column_count == 0:
        _keep_column(tree, mix(key) + np.float64(weight).view(np.uint64), value, value + price)
    quest.best = min(quest.best, value + price)


@kernel
def _keep_column(tree: Tree, key: np.uint64, value: float, priced: float) -> None:
    """The configuration waits in the first unused row of `column_places`."""
    quest, mask = tree.quest[0], len(tree.column_slots) - 1
    slot = np.int64(mix(key) & np.uint64(mask))
    while tree.column_slots[slot] and tree.columns[tree.column_slots[slot] - 1].key != key:
        slot = (slot + 1) & mask
    position = tree.column_slots[slot] - 1
    if position < 0:
        if quest.column_count == len(tree.columns):
            quest.covered = min(quest.covered, priced)
            return
        position, quest.column_count = quest.column_count, quest.column_count + 1
        tree.column_slots[slot] = quest.column_count
    elif priced >= tree.columns[position].priced:
        return
    else:
        for index in range(tree.column_places.shape[1]):
            tree.column_places[position, index] = tree.column_places[quest.column_count, index]
    tree.columns[position].key, tree.columns[position].value, tree.columns[position].priced = (key, value, priced)
