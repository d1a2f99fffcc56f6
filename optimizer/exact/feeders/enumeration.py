"""This module runs branch and bound over one feeder's configurations: ties first, and then lines from the source down.

The dynamic program bounds each node, and the simulator scores each leaf.
"""

import numpy as np

from switchopt.exact.feeders.listing import Listing, draft_of, keep_draft, threshold
from switchopt.exact.feeders.program import (
    PLACE_SETS,
    Program,
    cut_cost,
    hours_passed_up,
    opening_hours,
    relax,
    sector_cost,
)
from switchopt.exact.feeders.settings import SETTINGS
from switchopt.exact.limits import FREE, IN, OUT
from switchopt.models.kernels import (
    Bundle,
    Bytes,
    FloatGrid,
    Floats,
    IntGrid,
    Key,
    Record,
    RecordGrid,
    Records,
    inner_kernel,
    kernel,
)
from switchopt.models.simulator.grid.records import mix
from switchopt.models.simulator.objective.state import Evaluator
from switchopt.models.simulator.objective.values import call_feeder_value


class OpenSector(Record):
    hours: float  # gathered so far
    restorable: float
    estimate: float  # the cheapest way to finish it
    top: int
    backfed: int


class Decision(Record):
    """This is the state of the search at one bus."""

    bound: float  # before the decision on its line
    weight: float
    places: int


class Enumeration(Bundle):
    program: Program
    listing: Listing
    evaluator: Evaluator
    prices: Floats  # by candidate
    line_candidates: IntGrid  # by bus and place
    sectors: RecordGrid[OpenSector]  # by layer and bus: the top of its sector, and for a top, what it has gathered
    saved: RecordGrid[OpenSector]  # by layer and bus: its parent's sector before the decision on this bus
    decisions: Records[Decision]  # by bus
    branch_bounds: FloatGrid  # by bus and set of place bits; infinite once it is taken
    tie_bounds: FloatGrid  # by tie, for leaving it out and for taking it; infinite once it is taken


def enumeration_for(
    program: Program, listing: Listing, evaluator: Evaluator, prices: np.ndarray, line_candidates: np.ndarray
) -> Enumeration:
    """Make room for the search of this program's feeder."""
    shape, bounds = program.feeder.in_layer.shape, np.zeros((len(program.feeder.ties), 2))
    sectors = OpenSector.grid(*shape), OpenSector.grid(*shape), Decision.zeros(shape[1])
    return Enumeration(
        program, listing, evaluator, prices, line_candidates, *sectors, np.zeros((shape[1], PLACE_SETS)), bounds
    )


@inner_kernel
def _is_out_of_work(search: Enumeration) -> bool:
    return search.program.control.work > search.listing.goal.max_work or search.evaluator.stop[0] != 0


@inner_kernel
def _cut(
    program: Program, layer: int, bus: int, places: int, own: OpenSector, before: OpenSector
) -> tuple[float, float]:
    """Open a sector at this bus, backfed if that is cheaper. Return the estimates below it and for the rest above."""
    here, end = program.feeder.in_layer[layer, bus], program.feeder.vertices[bus].end
    hours, best_below, best_above = before.hours + hours_passed_up(here, places), np.inf, 0.0
    for backfed in range(2):
        below, above = cut_cost(program, layer, bus, places, backfed), 0.0
        if bus and below < np.inf:
            gathered = before.restorable + backfed * here.restorable
            above = sector_cost(program, layer, before.top, before.backfed, end, hours, gathered)
        if below + above < best_below + best_above:
            best_below, best_above, own.backfed = below, above, backfed
    own.top, own.hours, own.restorable = bus, opening_hours(here, places), 0.0
    own.estimate = sector_cost(program, layer, bus, own.backfed, bus + 1, own.hours, 0.0)
    return best_below, best_above


@inner_kernel
def _decide(search: Enumeration, bus: int, places: int, bound: float) -> float:
    """Put these new switches on the line above the bus. Return the bound after that, given the bound before."""
    program = search.program
    for layer in range(len(program.feeder.layers)):
        here, own, before = program.feeder.in_layer[layer, bus], search.sectors[layer, bus], search.saved[layer, bus]
        if here.standing | places:
            below, estimate = _cut(program, layer, bus, places, own, before)
            hours = before.hours + hours_passed_up(here, places)
            restorable = before.restorable + own.backfed * here.restorable
        else:
            own.top = before.top
            below = 0.0
            hours = before.hours + here.line_h + here.bus_h
            restorable = before.restorable
            estimate = sector_cost(program, layer, before.top, before.backfed, bus + 1, hours, restorable)
        bound += below + estimate - before.estimate
        if bus:
            parent = search.sectors[layer, before.top]
            parent.hours, parent.restorable, parent.estimate = hours, restorable, estimate
    return bound


@inner_kernel
def _weight_with(search: Enumeration, bus: int, places: int) -> float:
    weight = search.decisions[bus].weight
    for place in range(3):
        if places >> place & 1:
            weight += search.evaluator.grid.candidates[search.line_candidates[bus, place]].weight
    return weight


@inner_kernel
def _arrive(search: Enumeration, bus: int, bound: float, weight: float) -> None:
    """Save the sector of the bus's parent, and bound each choice of switches on its line."""
    vertex = search.program.feeder.vertices[bus]
    for layer in range(len(search.program.feeder.layers)):
        if bus:
            search.saved[layer, bus] = search.sectors[layer, search.sectors[layer, vertex.parent].top]
        else:
            search.saved[layer, bus].estimate = 0.0
    search.decisions[bus].bound, search.decisions[bus].weight = bound, weight
    for places in range(PLACE_SETS):
        fits = places & vertex.offered == places and _weight_with(search, bus, places) <= search.listing.goal.max_weight
        search.branch_bounds[bus, places] = _decide(search, bus, places, bound) if fits else np.inf


@inner_kernel
def _draft_leaf(search: Enumeration, chosen: Bytes) -> None:
    """Write down the switches of the leaf. An undecided tie is taken if it earns money, or if a sector counts on it."""
    feeder, size = search.program.feeder, len(search.program.feeder.vertices)
    for index in range(len(feeder.ties)):
        tie = feeder.ties[index]
        chosen[size + index] = tie.choice == IN or (tie.choice == FREE and search.prices[tie.candidate] < 0)
    for bus in range(size):
        chosen[bus] = search.decisions[bus].places
        for layer in range(len(feeder.layers)):
            sector, cheapest = search.sectors[layer, bus], feeder.in_layer[layer, bus].tie
            if sector.top == bus and sector.backfed and sector.restorable == 0 and cheapest >= 0:
                chosen[size + cheapest] = 1


@inner_kernel
def _place_leaf(search: Enumeration, chosen: Bytes) -> tuple[float, Key]:
    """Let the chosen switches stand. Return their price, and a key for their weight and their shared ties."""
    feeder = search.program.feeder
    placed = search.evaluator.devices.placed[0]
    size = len(search.program.feeder.vertices)
    candidates, start = feeder.grid.candidates, feeder.grid.feeders[feeder.head.feeder].start
    price, weight, key = 0.0, 0.0, np.uint64(1)
    for bus in range(size):
        placed[start + bus] = chosen[bus]
        for place in range(3):
            if chosen[bus] >> place & 1:
                index = search.line_candidates[bus, place]
                price, weight = price + search.prices[index], weight + candidates[index].weight
    for tie in feeder.ties:
        placed[tie.site] = 0
    for position in range(len(feeder.ties)):
        tie = feeder.ties[position]
        if chosen[size + position]:
            placed[tie.site] |= candidates[tie.candidate].place
            price += search.prices[tie.candidate]
            key += candidates[tie.candidate].key if tie.is_shared else np.uint64(0)
            weight += 0.0 if tie.is_shared else candidates[tie.candidate].weight
    return price, mix(key) + np.float64(weight).view(np.uint64)


@inner_kernel
def _score_leaf(search: Enumeration, bound: float) -> None:
    feeder = search.program.feeder
    goal = search.listing.goal
    tally = search.evaluator.tally
    meter = search.evaluator.restorer.meter
    _draft_leaf(search, draft_of(search.listing))
    price, key = _place_leaf(search, draft_of(search.listing))
    cut_short, overstated, steps = tally.cut_short, tally.overstated, meter.work
    value = call_feeder_value(search.evaluator, feeder.head.feeder)
    search.program.control.work += len(feeder.vertices) // 4 + (meter.work - steps) // SETTINGS.steps_per_work
    if tally.cut_short > cut_short:  # Its true value may be lower, though not under its bound.
        least = max(bound, value + price - (tally.overstated - overstated))
        goal.covered, goal.floor = min(goal.covered, least), min(goal.floor, least)
    if value + price < threshold(goal) or goal.column_count == 0:
        keep_draft(search.listing, key, value, value + price)
    goal.best = min(goal.best, value + price)


@inner_kernel
def _explore_lines(search: Enumeration, only_best: bool) -> float:
    """Search depth first, the best branch first. Return the least bound that is left unexplored for want of work."""
    feeder, control, unexplored, weight, bus = search.program.feeder, search.program.control, np.inf, 0.0, 0
    for tie in feeder.ties:
        weight += feeder.grid.candidates[tie.candidate].weight if tie.choice == IN else 0.0
    _arrive(search, 0, control.ties_price, weight)
    while bus >= 0:
        places = 0
        for other in range(1, PLACE_SETS):
            if search.branch_bounds[bus, other] < search.branch_bounds[bus, places]:
                places = other
        bound = search.branch_bounds[bus, places]
        is_promising = only_best or bound < threshold(search.listing.goal)
        if is_promising and not only_best and _is_out_of_work(search):
            unexplored, is_promising = min(unexplored, bound), False
        if not is_promising:
            for layer in range(len(feeder.layers) if bus else 0):
                search.sectors[layer, search.saved[layer, bus].top] = search.saved[layer, bus]
            bus -= 1
            continue
        control.work += 1
        search.branch_bounds[bus, places], search.decisions[bus].places = np.inf, places
        _decide(search, bus, places, search.decisions[bus].bound)
        if bus + 1 < len(feeder.vertices):
            _arrive(search, bus + 1, bound, _weight_with(search, bus, places))
            bus += 1
        else:
            _score_leaf(search, bound)
            if only_best:
                break
    return unexplored


@inner_kernel
def _explore_ties(search: Enumeration, root_bound: float) -> float:
    """Decide the ties one by one, and then the lines. Return the least bound that is left unexplored."""
    ties, goal, bounds = search.program.feeder.ties, search.listing.goal, search.tie_bounds
    depth, unexplored, is_descending = 0, np.inf, True
    while depth >= 0 and root_bound < threshold(goal):
        if depth == len(ties):
            relax(search.program)
            unexplored, depth, is_descending = min(unexplored, _explore_lines(search, False)), depth - 1, False
            continue
        if is_descending:
            for taken in range(2):
                ties[depth].choice = IN if taken else OUT
                bounds[depth, taken] = relax(search.program)
        taken = int(bounds[depth, 1] < bounds[depth, 0])
        is_descending = bounds[depth, taken] < threshold(goal)
        if is_descending and _is_out_of_work(search):
            unexplored, is_descending = min(unexplored, bounds[depth, taken]), False
        ties[depth].choice, bounds[depth, taken] = FREE if not is_descending else IN if taken else OUT, np.inf
        depth += 1 if is_descending else -1
    return unexplored


@kernel
def explore(search: Enumeration) -> None:
    """Take the best configuration of the dynamic program, and then search for as long as the goal allows."""
    goal = search.listing.goal
    for tie in search.program.feeder.ties:
        tie.choice = FREE
    goal.covered, goal.floor, root_bound = np.inf, np.inf, relax(search.program)
    _explore_lines(search, True)
    must_stop = root_bound < threshold(goal) and _is_out_of_work(search)
    unexplored = root_bound if must_stop else _explore_ties(search, root_bound)
    searched, goal.is_finished = max(root_bound, min(unexplored, threshold(goal))), unexplored == np.inf
    goal.covered, goal.floor = min(goal.covered, searched), max(root_bound, min(goal.floor, searched, goal.best))
