"""Which laterals a group feeds when not all of them fit: a knapsack problem on a tree.

Branch and bound goes through the laterals in depth-first order, under linear limits. A load flow checks only the
choices that keep those and would be the best so far, and each that fails gives a further limit.
"""

import numpy as np

from switchopt.models.kernels import inner_kernel
from switchopt.models.simulator.admissibility import passes_load_flow, steps_of_flow
from switchopt.models.simulator.scratch import SAME_WORTH, TANGENTS, Sim, beats, mix
from switchopt.models.simulator.tangents import learn, spare_of, weigh_sector
from switchopt.models.simulator.trees import EVERY_ENTRY, build_tree


@inner_kernel
def _weigh(sim: Sim, slot: int, gains: float, multiplier: float) -> None:
    """The best choice from each lateral on, if weight costs `multiplier`, and worth and prices count `gains`."""
    laterals, count = sim.shedding.laterals, sim.tally[0].lateral_count
    row = sim.shedding.weighings[slot]
    row[count].gain = row[count].gain_weight = 0.0
    for position in range(count - 1, -1, -1):
        lateral, here = laterals[position], row[position]
        fed = gains * lateral.worth - multiplier * here.weight + row[position + 1].gain
        shed = row[lateral.end].gain - gains * lateral.price
        here.gain = max(fed, shed)
        here.gain_weight = here.weight + row[position + 1].gain_weight if fed >= shed else row[lateral.end].gain_weight


@inner_kernel
def _set_multiplier(sim: Sim, group: int, slot: int) -> None:
    """The one that gives the lowest Lagrangian bound, by intersecting the lines of a heavy and a light choice."""
    tangent, row = sim.shedding.tangents[TANGENTS * group + slot], sim.shedding.weighings[slot]
    _weigh(sim, slot, 0.0, 1.0)
    for here in row[: sim.tally[0].lateral_count + 1]:
        here.least_weight = -here.gain
    _weigh(sim, slot, 1.0, 0.0)
    tangent.multiplier, heavy_gain, heavy_weight = 0.0, row[0].gain, row[0].gain_weight
    if not row[0].least_weight <= tangent.spare < heavy_weight:
        return
    light_gain, light_weight = 0.0, row[0].least_weight
    for lateral in sim.shedding.laterals[: sim.tally[0].lateral_count]:
        light_gain -= lateral.price
    for _ in range(12):
        tangent.multiplier = max(heavy_gain - light_gain, 0.0) / (heavy_weight - light_weight)
        _weigh(sim, slot, 1.0, tangent.multiplier)
        if row[0].gain <= heavy_gain - tangent.multiplier * heavy_weight + SAME_WORTH:
            return
        gain, weight = row[0].gain + tangent.multiplier * row[0].gain_weight, row[0].gain_weight
        if weight > tangent.spare:
            heavy_gain, heavy_weight = gain, weight
        else:
            light_gain, light_weight = gain, weight


@inner_kernel
def weigh_laterals(sim: Sim, step: int, slot: int) -> bool:
    """As they are listed, under one tangent of the open group. Returns whether it leaves room for them all."""
    row, total = TANGENTS * sim.steps[step].group + slot, 0.0
    for position in range(sim.tally[0].lateral_count):
        sector = sim.shedding.laterals[position].sector
        weight = weigh_sector(sim, row, sector, sim.grid.buses[sim.sectors[sector].top].parent, -1)
        sim.shedding.weighings[slot, position].weight, total = weight, total + weight
    sim.shedding.tangents[row].spare = spare_of(sim, step, slot)
    return total <= sim.shedding.tangents[row].spare


@inner_kernel
def _learn(sim: Sim, top: int, step: int, count: int, depth: int) -> None:
    shedding, slot = sim.shedding, learn(sim, top, step, count)
    if slot >= 0:
        weigh_laterals(sim, step, slot)
        _set_multiplier(sim, sim.steps[step].group, slot)
        for level in range(depth):
            choice = shedding.choices[level]
            shedding.used[level + 1, slot] = (
                shedding.used[level, slot] + choice.feeds * shedding.weighings[slot, choice.position].weight
            )


@inner_kernel
def _most_gain(sim: Sim, group: int, depth: int, tangents: int) -> float:
    shedding, position = sim.shedding, sim.shedding.choices[depth].position
    most = shedding.laterals[position].worth_after
    for slot in range(tangents):
        tangent, here = shedding.tangents[TANGENTS * group + slot], shedding.weighings[slot, position]
        spare = tangent.spare - shedding.used[depth, slot]
        if here.least_weight > spare:
            return -np.inf
        most = min(most, tangent.multiplier * spare + here.gain)
    return most


@inner_kernel
def _is_dominated(sim: Sim, depth: int, tangents: int) -> bool:
    """Whether the search has been here with the same load, no lower rank, and no more weight or prices."""
    shedding, choice = sim.shedding, sim.shedding.choices[depth]
    key = mix(np.uint64(sim.tally[0].stamp)) + mix(np.uint64(choice.position))
    key = mix(key + np.float64(choice.worth).view(np.uint64))
    # The slot leaves the stamp out, so that the search does not depend on what this worker did before.
    spot = mix(mix(np.float64(choice.worth).view(np.uint64)) + np.uint64(choice.position))
    spot &= np.uint64(len(shedding.visits) - 1)
    visit = shedding.visits[spot]
    dominated = visit.key == key and visit.paid <= choice.paid and visit.rank >= choice.rank
    for slot in range(tangents):
        dominated &= shedding.visit_used[spot, slot] <= shedding.used[depth, slot]
    if not dominated:
        visit.key, visit.paid, visit.rank = key, choice.paid, choice.rank
        for slot in range(tangents):
            shedding.visit_used[spot, slot] = shedding.used[depth, slot]
    return dominated


@inner_kernel
def _passes_as_chosen(sim: Sim, count: int, group: int, depth: int) -> bool:
    laterals = sim.shedding.laterals
    for lateral in laterals[: sim.tally[0].lateral_count]:
        lateral.fed = 0
    for choice in sim.shedding.choices[:depth]:
        laterals[choice.position].fed = choice.feeds
    for node in sim.nodes[:count]:
        if node.lateral >= 0:
            load, fed = sim.grid.buses[node.bus], laterals[node.lateral].fed
            node.kw, node.kvar, node.min_v2 = (
                fed * load.kw,
                fed * load.kvar,
                fed * sim.grid.min_v2[sim.trial[0].level, node.bus],
            )
    return passes_load_flow(sim, count, group, -1.0)


@inner_kernel
def _choose(sim: Sim, depth: int, learnt: int) -> None:
    """Take the next branch: first the one that the newest tangent favours."""
    shedding, choice = sim.shedding, sim.shedding.choices[depth]
    lateral, after = shedding.laterals[choice.position], shedding.choices[depth + 1]
    if choice.tried:
        choice.feeds = 1 - choice.feeds
    else:
        row = shedding.weighings[(learnt - 1) % TANGENTS]
        choice.feeds = (
            learnt == 0
            or row[choice.position].gain > row[lateral.end].gain - lateral.price
            or row[choice.position].weight == 0
        )
    choice.tried += 1
    after.position, after.tried = choice.position + 1 if choice.feeds else lateral.end, 0
    after.worth, after.rank = (choice.worth + choice.feeds * lateral.worth, choice.rank + choice.feeds * lateral.rank)
    after.paid = choice.paid + (0.0 if choice.feeds else lateral.price)
    for slot in range(min(learnt, TANGENTS)):
        shedding.used[depth + 1, slot] = (
            shedding.used[depth, slot] + choice.feeds * shedding.weighings[slot, choice.position].weight
        )


@inner_kernel
def shed_laterals(sim: Sim, top: int, step: int, count: int, need: float, tolerance: float) -> None:
    """For the open group at this step, with its laterals listed and weighed.

    `count` is the number of nodes if its tree is built already, and else 0.
    Leaves the best choice that is worth `need` or more in `outcome` and in `Lateral.best`.
    """
    shedding, settings, group = sim.shedding, sim.settings[0], sim.steps[step].group
    bounds, outcome, laterals = sim.group_bounds[group], shedding.outcome[0], shedding.laterals
    items = sim.tally[0].lateral_count
    laterals[items].worth_after = laterals[items].rank_after = 0.0
    for position in range(items - 1, -1, -1):
        laterals[position].worth_after = laterals[position].worth + laterals[position + 1].worth_after
        laterals[position].rank_after = laterals[position].rank + laterals[position + 1].rank_after
    for slot in range(min(bounds.learnt, TANGENTS)):
        _set_multiplier(sim, group, slot)
    sim.tally[0].stamp += 1

    outcome.worth, outcome.rank, outcome.most, outcome.steps = -np.inf, 0.0, -np.inf, items
    least_steps, first = 8 * steps_of_flow(sim) + 8 * items, shedding.choices[0]
    first.position = first.tried = depth = 0
    first.worth = first.rank = first.paid = 0.0
    while depth >= 0:
        choice = shedding.choices[depth]
        if choice.tried == 0:
            outcome.steps += 1
            bound = choice.worth - choice.paid + _most_gain(sim, group, depth, min(bounds.learnt, TANGENTS))
            rank = -1.0 if settings.priced else choice.rank + laterals[choice.position].rank_after
            is_late = outcome.steps > least_steps and (outcome.steps > settings.max_steps // 4 or sim.stop[0] != 0)
            # A choice that only equals `need` may still win by its rank, to which the spine and other groups add.
            is_needed = beats(bound, -1.0 if settings.priced else np.inf, need, 0.0)
            is_wanted = is_needed and beats(bound, rank, outcome.worth + tolerance, outcome.rank)
            if is_late or bound == -np.inf or not is_wanted:
                # What might still win by its rank alone must show as a doubt too.
                may_win = not settings.priced and is_needed and beats(bound, rank, outcome.worth, outcome.rank)
                outcome.most, choice.tried = max(outcome.most, bound + may_win * 4 * SAME_WORTH), 2
            elif choice.position == items:
                outcome.steps, choice.tried = outcome.steps + steps_of_flow(sim), 2
                count = count or build_tree(sim, top, group, step, True, EVERY_ENTRY)
                if _passes_as_chosen(sim, count, group, depth):
                    outcome.worth, outcome.rank = choice.worth - choice.paid, choice.rank
                    for lateral in laterals[:items]:
                        lateral.best = lateral.fed
                else:
                    _learn(sim, top, step, count, depth)
            elif _is_dominated(sim, depth, min(bounds.learnt, TANGENTS)):
                choice.tried = 2
        if choice.tried == 2:
            depth -= 1
        else:
            _choose(sim, depth, bounds.learnt)
            depth += 1
    outcome.most = max(outcome.most, outcome.worth)
