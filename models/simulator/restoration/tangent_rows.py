"""This module keeps the newest tangents of each group, and weighs the sectors of a partial restoration under them.

A group has a few *slots* for tangents, and each slot of each group is a *row* of the arrays here.
"""

import numpy as np

from switchopt.models.kernels import Bundle, FloatGrid, Ints, Key, Record, RecordGrid, Records, inner_kernel
from switchopt.models.simulator.flow.tangents import derive_tangent, most_per_kvar
from switchopt.models.simulator.flow.trees import Flow
from switchopt.models.simulator.grid.records import Sizes, mix
from switchopt.models.simulator.restoration.arcs import Partial, arc_at
from switchopt.models.simulator.restoration.area import Area, feeder_of, group_of, is_live
from switchopt.models.simulator.sectors import usable_entries
from switchopt.models.simulator.settings import SETTINGS


class Tangent(Record):
    key: Key  # It differs from that of every earlier tangent in this row.
    budget: float
    least_per_kw: float  # the weight of any load that the group may yet take on
    most_per_kvar: float


class Slope(Record):
    """These are the weights of a tangent for load at one point."""

    per_kw: float
    per_kvar: float


class SectorWeight(Record):
    """A sector that is fed otherwise than in the tangent's load flow takes the slope of the bus before it."""

    route: Key  # its route in that load flow, plus the tangent's key
    weight: float  # on that route
    is_rerouted: int  # whether it has another route now
    per_kw: float  # if so, its slope
    per_kvar: float


class TangentRows(Bundle):
    learnt: Ints  # by group: its tangents so far
    tangents: Records[Tangent]
    bus_slopes: RecordGrid[Slope]  # by row and bus of the feeder
    entry_slopes: RecordGrid[Slope]
    sector_weights: RecordGrid[SectorWeight]
    spine_weights: FloatGrid  # by step and slot: of the sectors that the step's group feeds so far


def tangent_rows_for(sizes: Sizes) -> TangentRows:
    """Make room for the tangents of a feeder's groups."""
    rows = SETTINGS.tangents * sizes.groups
    slopes = Slope.grid(rows, sizes.sectors), Slope.grid(rows, sizes.entries)
    weights = SectorWeight.grid(rows, sizes.sectors), np.zeros((sizes.sectors, SETTINGS.tangents))
    return TangentRows(np.zeros(sizes.groups, np.int64), Tangent.zeros(rows), *slopes, *weights)


@inner_kernel
def slots_in_use(rows: TangentRows, group: int) -> int:
    """Return how many tangents the group has at present."""
    return min(rows.learnt[group], SETTINGS.tangents)


@inner_kernel
def row_of(group: int, slot: int) -> int:
    """Return the row for this slot of the group."""
    return SETTINGS.tangents * group + slot


@inner_kernel
def _keep(rows: TangentRows, row: int, flow: Flow, area: Area) -> None:
    """Keep the weights of the restored buses and sectors, and those at the tail of each live tie."""
    span, tangent, sector_of = feeder_of(area), rows.tangents[row], area.partition.sector_of
    tangent.key = mix(tangent.key + np.uint64(1))
    tangent.least_per_kw = np.inf
    tangent.most_per_kvar = most_per_kvar(flow)
    for node in range(flow.tree.live_count, flow.tree.count):
        bus, found = flow.nodes[node].bus, flow.sensitivities[node]
        slope, own = rows.bus_slopes[row, bus - span.start], rows.sector_weights[row, sector_of[bus]]
        slope.per_kw, slope.per_kvar = found.per_kw, found.per_kvar
        route = area.routes[sector_of[bus]] + tangent.key
        weight = found.per_kw * area.grid.buses[bus].kw + found.per_kvar * area.grid.buses[bus].kvar + found.if_fed
        own.route, own.weight = route, weight + (own.weight if own.route == route else 0.0)
    for index in usable_entries(area.partition):
        entry = area.grid.entries[index]
        if entry.group == flow.tree.group and is_live(area, entry):
            found = flow.sensitivities[flow.node_of[entry.tail] if entry.tail >= 0 else 0]
            slope = rows.entry_slopes[row, index - span.entry_start]
            slope.per_kw, slope.per_kvar = found.per_kw, found.per_kvar
            tangent.least_per_kw = min(tangent.least_per_kw, found.per_kw + span.kvar_per_kw * found.per_kvar)


@inner_kernel
def weigh_sector(rows: TangentRows, row: int, area: Area, index: int, tail: int, entry: int) -> float:
    """Return a sector's weight when it is fed from the bus `tail`, or over the live tie `entry` if that is not -1."""
    own, sector, span = rows.sector_weights[row, index], area.partition.sectors[index], feeder_of(area)
    own.is_rerouted = own.route != area.routes[index] + rows.tangents[row].key
    if not own.is_rerouted:
        return own.weight
    if entry < 0 and rows.sector_weights[row, area.partition.sector_of[tail]].is_rerouted:
        before = rows.sector_weights[row, area.partition.sector_of[tail]]
        own.per_kw, own.per_kvar = before.per_kw, before.per_kvar
    else:
        slope = (
            rows.bus_slopes[row, tail - span.start] if entry < 0 else rows.entry_slopes[row, entry - span.entry_start]
        )
        own.per_kw, own.per_kvar = slope.per_kw, slope.per_kvar
    return own.per_kw * sector.kw + own.per_kvar * sector.kvar


@inner_kernel
def weigh_step(rows: TangentRows, slot: int, partial: Partial, depth: int) -> None:
    """Add the sector of this step to what its group has used of one tangent."""
    arc = arc_at(partial, depth)
    live_tie = arc.entry if arc.entry == arc.first else -1
    weight = weigh_sector(rows, row_of(arc.group, slot), partial.area, arc.sector, arc.tail, live_tie)
    goes_on = depth > 1 and arc_at(partial, depth - 1).group == arc.group
    rows.spine_weights[depth, slot] = weight + (rows.spine_weights[depth - 1, slot] if goes_on else 0.0)


@inner_kernel
def spare_of(rows: TangentRows, slot: int, partial: Partial, depth: int) -> float:
    """Return what the spine of the open group leaves of one tangent's budget."""
    step = partial.steps[depth]
    return rows.tangents[row_of(step.group, slot)].budget - (rows.spine_weights[depth, slot] if step.key else 0.0)


@inner_kernel
def learn(rows: TangentRows, flow: Flow, partial: Partial, depth: int) -> int:
    """Give the open group a tangent from the load flow that has just failed. Return its slot, or else -1."""
    group = partial.steps[depth].group
    budget = derive_tangent(flow) if group_of(partial.area, group).has_inductive_lines else np.inf
    if budget == np.inf:
        return -1
    slot = rows.learnt[group] % SETTINGS.tangents
    rows.learnt[group] += 1
    rows.tangents[row_of(group, slot)].budget = budget
    _keep(rows, row_of(group, slot), flow, partial.area)
    for step in range(1, depth + 1):
        if arc_at(partial, step).group == group:
            weigh_step(rows, slot, partial, step)
    return slot


@inner_kernel
def most_kw_more(rows: TangentRows, partial: Partial, depth: int) -> float:
    """Return the most kW that the tangents let the open group add to its spine, or -1 if that alone is too much."""
    step, most = partial.steps[depth], np.inf
    for slot in range(slots_in_use(rows, step.group)):
        tangent = rows.tangents[row_of(step.group, slot)]
        spare = spare_of(rows, slot, partial, depth) + tangent.most_per_kvar * max(step.credit_kvar, 0.0)
        most = min(most, -1.0 if spare < 0 else spare / tangent.least_per_kw if tangent.least_per_kw > 0 else np.inf)
    return most
