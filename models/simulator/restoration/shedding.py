"""This module chooses which laterals a group feeds when not all of them fit, which is a knapsack problem on a tree.

Branch and bound goes through the laterals in depth-first order, under the group's tangents. A load flow checks only the
choices that keep those and would be the best so far, and each that fails gives a further tangent.
"""

import numpy as np

from switchopt.models.kernels import Bundle, Bytes, FloatGrid, Key, Record, RecordGrid, Records, inner_kernel
from switchopt.models.simulator.flow.trees import EVERY_ENTRY, Flow, passes
from switchopt.models.simulator.grid.records import Sizes, mix
from switchopt.models.simulator.restoration.admissibility import add_laterals, build_tree
from switchopt.models.simulator.restoration.arcs import Partial
from switchopt.models.simulator.restoration.area import SAME_WORTH, beats, feeder_of
from switchopt.models.simulator.restoration.tangent_rows import (
    TangentRows,
    learn,
    row_of,
    slots_in_use,
    spare_of,
    weigh_sector,
)
from switchopt.models.simulator.settings import SETTINGS

_DONE = 2  # A choice has tried both its branches.


class Task(Record):
    """The first four fields ask for a choice of laterals, and the next four answer."""

    need: float  # Only a choice that is worth this much matters,
    tolerance: float  # and only if it is better by this than the best so far.
    max_steps: int
    is_priced: int  # If so, ranks do not count.
    worth: float  # less prices; minus infinity if nothing was found
    rank: float
    most: float  # No choice is better than this.
    steps: int
    has_tree: int  # whether the load flow holds the laterals already
    serial: int  # Visits count only under the present one.


class Knapsack(Record):
    """This is one tangent as a limit on the laterals."""

    spare: float  # of its budget
    multiplier: float  # the price of weight that gives the lowest Lagrangian bound


class Weighing(Record):
    """This is a lateral under one tangent. All but `weight` speak of the best way to decide it and all later ones."""

    weight: float
    gain: float  # at the tangent's multiplier
    gain_weight: float
    least_weight: float


class Decision(Record):
    """This is what the search knows of one lateral."""

    worth_after: float  # of itself and all later ones
    rank_after: float
    is_fed: int
    is_in_best: int


class Choice(Record):
    """A choice is a node of the search: a decision on one lateral, with what was gathered before it."""

    worth: float
    rank: float
    paid: float
    position: int
    tried: int
    feeds: int


class Visit(Record):
    key: Key
    paid: float
    rank: float


class Shedding(Bundle):
    partial: Partial
    flow: Flow
    rows: TangentRows
    task: Task
    knapsacks: Records[Knapsack]  # by slot
    weighings: RecordGrid[Weighing]  # by slot and lateral
    decisions: Records[Decision]  # by lateral
    choices: Records[Choice]  # by depth
    weights: FloatGrid  # by depth and slot: of the laterals that are fed so far
    visits: Records[Visit]
    visit_weights: FloatGrid
    stop: Bytes


def shedding_for(partial: Partial, flow: Flow, rows: TangentRows, sizes: Sizes, stop: np.ndarray) -> Shedding:
    """Make room for the choice of laterals in these partial restorations."""
    slots, most, visits = SETTINGS.tangents, sizes.sectors, min(2**12, 2 ** (2 * sizes.sectors.bit_length() - 1))
    return Shedding(
        partial, flow, rows, Task.single(), Knapsack.zeros(slots), Weighing.grid(slots, most), Decision.zeros(most),
        Choice.zeros(most), np.zeros((most, slots)), Visit.zeros(visits), np.zeros((visits, slots)), stop,
    )  # fmt: skip


@inner_kernel
def _relax(row: Records[Weighing], partial: Partial, gains: float, multiplier: float) -> None:
    """Find the best choice from each lateral on, if weight costs the multiplier, and worth and prices count `gains`."""
    count = partial.listed.count
    row[count].gain = row[count].gain_weight = 0.0
    for position in range(count - 1, -1, -1):
        lateral, here = partial.laterals[position], row[position]
        fed = gains * lateral.worth - multiplier * here.weight + row[position + 1].gain
        shed = row[lateral.end].gain - gains * lateral.price
        here.gain = max(fed, shed)
        here.gain_weight = here.weight + row[position + 1].gain_weight if fed >= shed else row[lateral.end].gain_weight


@inner_kernel
def _set_multiplier(knapsack: Knapsack, row: Records[Weighing], partial: Partial) -> None:
    """Find the multiplier by intersecting the lines of a choice that is too heavy and one that is light enough."""
    _relax(row, partial, 0.0, 1.0)
    for position in range(partial.listed.count + 1):
        row[position].least_weight = -row[position].gain
    _relax(row, partial, 1.0, 0.0)
    knapsack.multiplier, heavy_gain, heavy_weight = 0.0, row[0].gain, row[0].gain_weight
    if not row[0].least_weight <= knapsack.spare < heavy_weight:
        return
    light_gain, light_weight = 0.0, row[0].least_weight
    for position in range(partial.listed.count):
        light_gain -= partial.laterals[position].price
    for _ in range(12):
        knapsack.multiplier = max(heavy_gain - light_gain, 0.0) / (heavy_weight - light_weight)
        _relax(row, partial, 1.0, knapsack.multiplier)
        if row[0].gain <= heavy_gain - knapsack.multiplier * heavy_weight + SAME_WORTH:
            return
        gain, weight = row[0].gain + knapsack.multiplier * row[0].gain_weight, row[0].gain_weight
        if weight > knapsack.spare:
            heavy_gain, heavy_weight = gain, weight
        else:
            light_gain, light_weight = gain, weight


@inner_kernel
def weigh_laterals(shedding: Shedding, step: int, slot: int) -> bool:
    """Weigh the listed laterals under one tangent of the step's group. Return whether it leaves room for them all."""
    partial, area, total = shedding.partial, shedding.partial.area, 0.0
    for position in range(partial.listed.count):
        sector = partial.laterals[position].sector
        tail = area.grid.buses[area.partition.sectors[sector].top].parent
        weight = weigh_sector(shedding.rows, row_of(partial.steps[step].group, slot), area, sector, tail, -1)
        shedding.weighings[slot, position].weight, total = weight, total + weight
    shedding.knapsacks[slot].spare = spare_of(shedding.rows, slot, partial, step)
    return total <= shedding.knapsacks[slot].spare


@inner_kernel
def _add_weight(shedding: Shedding, depth: int, slot: int) -> None:
    choice = shedding.choices[depth]
    weight = choice.feeds * shedding.weighings[slot, choice.position].weight
    shedding.weights[depth + 1, slot] = shedding.weights[depth, slot] + weight


@inner_kernel
def _most_gain(shedding: Shedding, depth: int, slots: int) -> float:
    """Bound what the undecided laterals can bring."""
    position = shedding.choices[depth].position
    most = shedding.decisions[position].worth_after
    for slot in range(slots):
        here, spare = shedding.weighings[slot, position], shedding.knapsacks[slot].spare - shedding.weights[depth, slot]
        if here.least_weight > spare:
            return -np.inf
        most = min(most, shedding.knapsacks[slot].multiplier * spare + here.gain)
    return most


@inner_kernel
def _is_dominated(shedding: Shedding, depth: int, slots: int) -> bool:
    """Return whether the search has been here with the same load, no lower rank, and no more weight or prices.

    Where many laterals have equal loads, this keeps the search from trying all their subsets.
    """
    choice = shedding.choices[depth]
    state_key = mix(mix(np.float64(choice.worth).view(np.uint64)) + np.uint64(choice.position))
    # The spot leaves the serial number out, so that the search does not depend on what this worker did before.
    spot, key = state_key & np.uint64(len(shedding.visits) - 1), state_key + mix(np.uint64(shedding.task.serial))
    visit = shedding.visits[spot]
    is_dominated = visit.key == key and visit.paid <= choice.paid and visit.rank >= choice.rank
    for slot in range(slots):
        is_dominated &= shedding.visit_weights[spot, slot] <= shedding.weights[depth, slot]
    if not is_dominated:
        visit.key, visit.paid, visit.rank = key, choice.paid, choice.rank
        for slot in range(slots):
            shedding.visit_weights[spot, slot] = shedding.weights[depth, slot]
    return is_dominated


@inner_kernel
def _passes_as_chosen(shedding: Shedding, step: int, depth: int) -> bool:
    flow, partial, decisions = shedding.flow, shedding.partial, shedding.decisions
    if not shedding.task.has_tree:
        build_tree(flow, partial, partial.steps[step].group, step, EVERY_ENTRY)
        add_laterals(flow, partial)
        shedding.task.has_tree = 1
    for position in range(partial.listed.count):
        decisions[position].is_fed = 0
    for level in range(depth):
        decisions[shedding.choices[level].position].is_fed = shedding.choices[level].feeds
    for node in flow.nodes[flow.tree.live_count : flow.tree.count]:
        if node.lateral >= 0:
            load, is_fed = flow.grid.buses[node.bus], decisions[node.lateral].is_fed
            node.kw, node.kvar = is_fed * load.kw, is_fed * load.kvar
            node.min_v2 = is_fed * flow.grid.min_v2[flow.tree.level, node.bus]
    return passes(flow, -1.0)


@inner_kernel
def _check_leaf(shedding: Shedding, step: int, depth: int) -> bool:
    """Keep a complete choice as the best if a load flow admits it. Else return whether that gives a new tangent."""
    task, choice = shedding.task, shedding.choices[depth]
    task.steps += feeder_of(shedding.partial.area).flow_steps
    if _passes_as_chosen(shedding, step, depth):
        task.worth, task.rank = choice.worth - choice.paid, choice.rank
        for position in range(shedding.partial.listed.count):
            shedding.decisions[position].is_in_best = shedding.decisions[position].is_fed
        return False
    task.serial += 1  # The weights of the visits so far have missed why this choice fails, and so show no dominance.
    slot = learn(shedding.rows, shedding.flow, shedding.partial, step)
    if slot >= 0:
        weigh_laterals(shedding, step, slot)
        _set_multiplier(shedding.knapsacks[slot], shedding.weighings[slot], shedding.partial)
        for level in range(depth):
            _add_weight(shedding, level, slot)
    return slot >= 0


@inner_kernel
def _is_worth_entering(shedding: Shedding, depth: int, slots: int, is_late: bool) -> bool:
    """Bound a new choice. If the search passes it over, that bound goes into the task's `most`."""
    task, choice = shedding.task, shedding.choices[depth]
    bound = choice.worth - choice.paid + _most_gain(shedding, depth, slots)
    rank = -1.0 if task.is_priced else choice.rank + shedding.decisions[choice.position].rank_after
    # A choice that only equals the need may still win by its rank, to which the spine and other groups add.
    is_needed = bound > -np.inf and beats(bound, -1.0 if task.is_priced else np.inf, task.need, 0.0)
    if is_needed and not is_late and beats(bound, rank, task.worth + task.tolerance, task.rank):
        return True
    # What might still win by its rank alone must show as a doubt too.
    may_win = is_needed and not task.is_priced and beats(bound, rank, task.worth, task.rank)
    task.most = max(task.most, bound + may_win * 4 * SAME_WORTH)
    return False


@inner_kernel
def _branch(shedding: Shedding, depth: int, learnt: int) -> None:
    """Take the next branch of a choice. The one that the newest tangent favours comes first."""
    choice, after = shedding.choices[depth], shedding.choices[depth + 1]
    lateral = shedding.partial.laterals[choice.position]
    if choice.tried:
        choice.feeds = 1 - choice.feeds
    else:
        row = shedding.weighings[(learnt - 1) % SETTINGS.tangents]
        here = row[choice.position]
        choice.feeds = learnt == 0 or here.gain > row[lateral.end].gain - lateral.price or here.weight == 0
    choice.tried += 1
    after.position, after.tried = choice.position + 1 if choice.feeds else lateral.end, 0
    after.worth, after.rank = choice.worth + choice.feeds * lateral.worth, choice.rank + choice.feeds * lateral.rank
    after.paid = choice.paid + (0.0 if choice.feeds else lateral.price)
    for slot in range(min(learnt, SETTINGS.tangents)):
        _add_weight(shedding, depth, slot)


@inner_kernel
def _begin(shedding: Shedding, group: int) -> None:
    partial, task, decisions, first = shedding.partial, shedding.task, shedding.decisions, shedding.choices[0]
    count = partial.listed.count
    decisions[count].worth_after = decisions[count].rank_after = 0.0
    for position in range(count - 1, -1, -1):
        decisions[position].worth_after = partial.laterals[position].worth + decisions[position + 1].worth_after
        decisions[position].rank_after = partial.laterals[position].rank + decisions[position + 1].rank_after
    for slot in range(slots_in_use(shedding.rows, group)):
        _set_multiplier(shedding.knapsacks[slot], shedding.weighings[slot], partial)
    task.worth, task.rank, task.most, task.steps, task.serial = -np.inf, 0.0, -np.inf, count, task.serial + 1
    task.has_tree = 0
    first.position, first.tried, first.worth, first.rank, first.paid = 0, 0, 0.0, 0.0, 0.0


@inner_kernel
def shed_laterals(shedding: Shedding, step: int) -> None:
    """Answer the task for the open group at this step, whose laterals are listed and weighed.

    The best choice is left in `Decision.is_in_best`.
    """
    task, count, group = shedding.task, shedding.partial.listed.count, shedding.partial.steps[step].group
    least_steps, depth = 8 * (feeder_of(shedding.partial.area).flow_steps + count), 0
    restarts = SETTINGS.restarts if count > SETTINGS.few_sectors else 0
    _begin(shedding, group)
    while depth >= 0:
        choice = shedding.choices[depth]
        if choice.tried == 0:
            task.steps, slots = task.steps + 1, slots_in_use(shedding.rows, group)
            is_late = task.steps > least_steps and (task.steps > task.max_steps or shedding.stop[0] != 0)
            if not _is_worth_entering(shedding, depth, slots, is_late):
                choice.tried = _DONE
            elif choice.position == count:
                has_learnt, choice.tried = _check_leaf(shedding, step, depth), _DONE
                if has_learnt and restarts:  # The choices so far were made without that tangent.
                    shedding.choices[0].tried, depth, restarts = 0, 0, restarts - 1
                    continue
            elif _is_dominated(shedding, depth, slots):
                choice.tried = _DONE
        if choice.tried == _DONE:
            depth -= 1
        else:
            _branch(shedding, depth, shedding.rows.learnt[group])
            depth += 1
    task.most = max(task.most, task.worth)
