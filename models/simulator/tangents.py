"""From a load flow that breaks a limit to a linear limit on the restored loads, which no admissible state breaks.

A squared current is convex in the flows and the voltage, and so lies above its tangent planes. Putting those in
place of the currents, round after round, bounds any voltage or current by a linear function of the loads.
"""

import math

import numpy as np

from switchopt.models.kernels import inner_kernel
from switchopt.models.simulator.admissibility import group_of
from switchopt.models.simulator.arcs import is_live
from switchopt.models.simulator.flow import voltage_behind
from switchopt.models.simulator.scratch import TANGENTS, Sim, mix

_ROUNDS = 8
_USUAL_V2_ROOM = 0.15  # to compare a voltage that is too low with a current that is too high


@inner_kernel
def _set_voltage_bounds(sim: Sim, count: int) -> None:
    """No restoration takes a voltage above its ceiling. None takes it below its floor either, if a bus that is
    not fed this way is thought of as fed without load."""
    nodes, marks, level, live = sim.nodes, sim.shedding.sensitivities, sim.trial[0].level, sim.tally[0].live_count
    credit_kvar = sim.grid.feeders[sim.trial[0].feeder].credit_kvar
    for index in range(count):
        marks[index].kw, marks[index].kvar = (nodes[index].kw, nodes[index].kvar) if index < live else (0.0, 0.0)
    for index in range(count - 1, 0, -1):
        marks[nodes[index].parent].kw += marks[index].kw
        marks[nodes[index].parent].kvar += marks[index].kvar
    marks[0].floor_v2 = above_v2 = marks[0].ceiling_v2 = nodes[0].v2
    for index in range(1, count):
        node, mark, parent = nodes[index], marks[index], marks[nodes[index].parent]
        above_v2 = parent.ceiling_v2 - 2 * (node.r * mark.kw + node.x * (mark.kvar - credit_kvar))
        mark.ceiling_v2, mark.floor_v2 = voltage_behind(node, above_v2), sim.grid.min_v2[level, node.bus]
        if index >= live:
            mark.floor_v2 = min(mark.floor_v2, voltage_behind(node, parent.floor_v2))


@inner_kernel
def _substitute(sim: Sim, count: int) -> float:
    """One round. Returns what it moves to the right-hand side."""
    nodes, marks, constant = sim.nodes, sim.shedding.sensitivities, 0.0
    for index in range(count - 1, 0, -1):
        node, mark = nodes[index], marks[index]
        if node.most_ratio2 * node.line_v2 > node.set_v2 > 0:  # a regulator that holds its voltage
            constant += mark.v2 * mark.ceiling_v2
        else:
            mark.line_v2 += mark.v2 * node.most_ratio2
        marks[node.parent].v2 += mark.line_v2
        mark.kw += 2 * node.r * mark.line_v2
        mark.kvar += 2 * node.x * mark.line_v2
        mark.current2 = (node.r**2 + node.x**2) * mark.line_v2
    constant += (marks[0].v2 + marks[0].line_v2) * nodes[0].v2
    marks[0].current2 = 0.0
    for index in range(1, count):
        node, mark, parent = nodes[index], marks[index], marks[nodes[index].parent]
        mark.current2 += node.r * parent.kw + node.x * parent.kvar
        mark.kw += parent.kw
        mark.kvar += parent.kvar
    for index in range(count):
        mark = marks[index]
        mark.own_kw += mark.kw
        mark.own_kvar += mark.kvar
        _lay_tangent(sim, index, mark.current2, 1.0)
    return constant


@inner_kernel
def _lay_tangent(sim: Sim, index: int, coefficient: float, shrink: float) -> None:
    """current2 >= 2 a P + 2 b Q - (a^2 + b^2) v2, for any a and b."""
    node, mark = sim.nodes[index], sim.shedding.sensitivities[index]
    a, b = shrink * max(node.flow_kw, 0.0) / node.line_v2, shrink * max(node.flow_kvar, 0.0) / node.line_v2
    mark.kw, mark.kvar, mark.line_v2, mark.v2 = (
        2 * a * coefficient,
        2 * b * coefficient,
        (a * a + b * b) * coefficient,
        0.0,
    )


@inner_kernel
def derive_tangent(sim: Sim, count: int) -> float:
    """Leave the weights for the limit that the nodes break worst. Returns its budget, or infinity if there is none."""
    nodes, marks = sim.nodes, sim.shedding.sensitivities
    worst, excess, by_voltage = -1, 0.0, False
    for index in range(count):
        node = nodes[index]
        over, under = math.sqrt(node.current2 / node.max_current2) - 1, (node.min_v2 - node.v2) / _USUAL_V2_ROOM
        if max(over, under) > excess:
            worst, excess, by_voltage = index, max(over, under), under > over
    if worst < 0:
        return np.inf
    _set_voltage_bounds(sim, count)
    for mark in marks[:count]:
        mark.kw = mark.kvar = mark.line_v2 = mark.v2 = mark.own_kw = mark.own_kvar = mark.if_fed = 0.0
    if by_voltage:
        marks[worst].v2, budget = 1.0, -marks[worst].floor_v2
        marks[worst].if_fed = nodes[worst].min_v2 - marks[worst].floor_v2
    else:  # the tangent that touches at the rating itself
        budget = nodes[worst].max_current2
        _lay_tangent(sim, worst, 1.0, math.sqrt(budget / nodes[worst].current2))
    budget += 1e-11 * abs(budget)
    for _ in range(_ROUNDS):
        budget += _substitute(sim, count)
    for index in range(sim.tally[0].live_count):
        budget -= marks[index].own_kw * nodes[index].kw + marks[index].own_kvar * nodes[index].kvar
    return budget


@inner_kernel
def _keep(sim: Sim, top: int, group: int, count: int, row: int) -> None:
    """The weights by restored bus and sector, and at the tail of each live tie."""
    shedding, marks, span, tangent = (
        sim.shedding,
        sim.shedding.sensitivities,
        sim.grid.feeders[sim.trial[0].feeder],
        sim.shedding.tangents[row],
    )
    tangent.key, tangent.least_per_kw, tangent.most_per_kvar = mix(np.uint64(sim.tally[0].stamp)), np.inf, 0.0
    for index in range(count):
        tangent.most_per_kvar = max(tangent.most_per_kvar, marks[index].own_kvar)
    for index in range(sim.tally[0].live_count, count):
        bus, mark = sim.nodes[index].bus, marks[index]
        slope, own = shedding.bus_slopes[row, bus - span.start], shedding.sector_weights[row, sim.sector_of[bus]]
        route = sim.sectors[sim.sector_of[bus]].route + tangent.key
        slope.per_kw, slope.per_kvar = mark.own_kw, mark.own_kvar
        weight = mark.own_kw * sim.grid.buses[bus].kw + mark.own_kvar * sim.grid.buses[bus].kvar
        own.route, own.weight = route, weight + (own.weight if own.route == route else 0.0)
    for index in sim.usable[: sim.tally[0].usable_count]:
        entry = sim.grid.entries[index]
        if entry.group == group and is_live(sim, top, entry):
            slope, mark = (
                shedding.entry_slopes[row, index - span.entry_start],
                marks[sim.node_of[entry.tail] if entry.tail >= 0 else 0],
            )
            slope.per_kw, slope.per_kvar = mark.own_kw, mark.own_kvar
            tangent.least_per_kw = min(tangent.least_per_kw, mark.own_kw + span.kvar_per_kw * mark.own_kvar)


@inner_kernel
def weigh_sector(sim: Sim, row: int, index: int, tail: int, entry: int) -> float:
    """Under one tangent, when it is fed from the bus `tail`; or if `entry` is not -1, over that live tie."""
    shedding, sector, span = sim.shedding, sim.sectors[index], sim.grid.feeders[sim.trial[0].feeder]
    own = shedding.sector_weights[row, index]
    if own.route == sector.route + shedding.tangents[row].key:
        own.per_kw = -1.0
        return own.weight
    if entry >= 0:
        slope = shedding.entry_slopes[row, entry - span.entry_start]
        own.per_kw, own.per_kvar = slope.per_kw, slope.per_kvar
    else:
        before, slope = shedding.sector_weights[row, sim.sector_of[tail]], shedding.bus_slopes[row, tail - span.start]
        own.per_kw, own.per_kvar = (
            (slope.per_kw, slope.per_kvar) if before.per_kw < 0 else (before.per_kw, before.per_kvar)
        )
    return own.per_kw * sector.kw + own.per_kvar * sector.kvar


@inner_kernel
def weigh_step(sim: Sim, depth: int, slot: int) -> None:
    """Add the sector of this step to what its group has used of a tangent."""
    used, arc = sim.shedding.spine_used, sim.arcs[sim.steps[depth].arc]
    goes_on = depth > 1 and sim.arcs[sim.steps[depth - 1].arc].group == arc.group
    weight = weigh_sector(
        sim, TANGENTS * arc.group + slot, arc.sector, arc.tail, arc.entry if arc.entry == arc.first else -1
    )
    used[depth, slot] = weight + (used[depth - 1, slot] if goes_on else 0.0)


@inner_kernel
def spare_of(sim: Sim, depth: int, slot: int) -> float:
    """What the open group's spine leaves of a tangent's budget."""
    step = sim.steps[depth]
    return sim.shedding.tangents[TANGENTS * step.group + slot].budget - (
        sim.shedding.spine_used[depth, slot] if step.key else 0.0
    )


@inner_kernel
def learn(sim: Sim, top: int, depth: int, count: int) -> int:
    """Give the open group a tangent from the load flow that has just failed. Returns its slot, or -1."""
    group = sim.steps[depth].group
    sim.tally[0].stamp += 1
    budget = derive_tangent(sim, count) if group_of(sim, group).orderly else np.inf
    if budget == np.inf:
        return -1
    slot = sim.group_bounds[group].learnt % TANGENTS
    sim.group_bounds[group].learnt += 1
    sim.shedding.tangents[TANGENTS * group + slot].budget = budget
    _keep(sim, top, group, count, TANGENTS * group + slot)
    for level in range(1, depth + 1):
        if sim.arcs[sim.steps[level].arc].group == group:
            weigh_step(sim, level, slot)
    return slot


@inner_kernel
def most_kw_more(sim: Sim, depth: int) -> float:
    """That the tangents let the open group feed besides its spine; negative if that alone is too much."""
    step, most = sim.steps[depth], np.inf
    for slot in range(min(sim.group_bounds[step.group].learnt, TANGENTS)):
        tangent = sim.shedding.tangents[TANGENTS * step.group + slot]
        spare = spare_of(sim, depth, slot) + tangent.most_per_kvar * max(step.credit_kvar, 0.0)
        most = min(most, -1.0 if spare < 0 else spare / tangent.least_per_kw if tangent.least_per_kw > 0 else np.inf)
    return most
