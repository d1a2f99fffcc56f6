"""For each entry, the most kW in the piece that it feeds, whatever the plan, as docs/split-by-stage.md argues.

The headroom knows only the supply's side of a tie. Here the piece's own voltages, ratings and losses count too: load
is taken to be divisible, and each load flow that fails gives a tangent, under which the most kW is a knapsack problem.
"""

import numpy as np

from switchopt.models.kernels import FloatGrid, Record, Records, inner_kernel, kernel
from switchopt.models.simulator.admissibility import passes_load_flow
from switchopt.models.simulator.headroom import highest_dark_bus
from switchopt.models.simulator.scratch import Sim
from switchopt.models.simulator.tangents import derive_tangent
from switchopt.models.simulator.trees import EVERY_ENTRY, add_feeders, add_subtree

_MOST_TANGENTS, _HALVINGS = 6, 24
_WORTH_ANOTHER = 2e-3  # A tangent that takes less than this share off the bound is the last.


class PieceLoad(Record):
    """A bus that the piece may hold, by its node in the load flow."""

    kw: float
    newest: float  # its weight under the newest tangent
    summed: float  # and under the sum of all tangents, each scaled by its budget
    share: float  # of its load, in the best divisible piece


@inner_kernel
def _weight(load: PieceLoad, is_summed: bool) -> float:
    return load.summed if is_summed else load.newest


@inner_kernel
def _weight_up_to(loads: Records[PieceLoad], is_summed: bool, per_kw: float) -> float:
    """The weight of all the loads that weigh no more than this for each kW."""
    total = 0.0
    for load in loads:
        total += _weight(load, is_summed) if _weight(load, is_summed) <= per_kw * load.kw else 0.0
    return total


@inner_kernel
def _fill_knapsack(loads: Records[PieceLoad], is_summed: bool, budget: float) -> float:
    """Set the shares to the lightest loads for their kW that fit the budget. Returns a bound on their kW."""
    low, high = 0.0, 0.0
    for load in loads:
        high = max(high, _weight(load, is_summed) / load.kw if load.kw > 0 else 0.0)
    high = 2 * high + 1e-300
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if _weight_up_to(loads, is_summed, middle) <= budget else (low, middle)
    light, heavy = _weight_up_to(loads, is_summed, low), _weight_up_to(loads, is_summed, high)
    marginal_share = min(max((budget - light) / (heavy - light), 0.0), 1.0) if heavy > light else 1.0
    most_kw, all_kw = budget / high, 0.0
    for load in loads:
        weight = _weight(load, is_summed)
        load.share = 1.0 if weight <= low * load.kw else marginal_share if weight <= high * load.kw else 0.0
        most_kw, all_kw = most_kw + max(load.kw - weight / high, 0.0), all_kw + load.kw
    return min(max(most_kw, 0.0), all_kw)


@inner_kernel
def _weigh(sim: Sim, loads: Records[PieceLoad], live: int, count: int) -> float:
    """Weigh the loads under the tangent of the load flow that has just failed, and return its budget.

    The feeder's capacitors may lie in this piece, in another or in the live part, so all get the highest credit.
    """
    budget, marks, most_per_kvar = derive_tangent(sim, count), sim.shedding.sensitivities, 0.0
    for mark in marks[:count]:
        most_per_kvar = max(most_per_kvar, mark.own_kvar)
    for index in range(live, count):
        bus, mark = sim.grid.buses[sim.nodes[index].bus], marks[index]
        loads[index].newest = mark.own_kw * bus.kw + mark.own_kvar * max(bus.kvar, 0.0)
    span = sim.grid.feeders[sim.trial[0].feeder]
    for bus in sim.grid.buses[span.start : span.end]:
        budget += most_per_kvar * max(-bus.kvar, 0.0)
    return budget


@inner_kernel
def _apply_shares(sim: Sim, loads: Records[PieceLoad], live: int, count: int) -> None:
    for index in range(live, count):
        node, share = sim.nodes[index], loads[index].share
        bus = sim.grid.buses[node.bus]
        node.kw, node.kvar = share * bus.kw, bus.kvar if bus.kvar < 0 else share * bus.kvar
        node.min_v2 = sim.grid.min_v2[sim.trial[0].level, node.bus] if share * bus.kw > 0 else 0.0


@inner_kernel
def _most_in_piece(sim: Sim, loads: Records[PieceLoad], index: int, most_kw: float) -> float:
    grid, trial, entry = sim.grid, sim.trial[0], sim.grid.entries[index]
    top = highest_dark_bus(grid, entry)
    live = sim.tally[0].live_count = add_feeders(
        grid, trial.level, sim.nodes, sim.node_of, trial.feeder, entry.group, top, EVERY_ENTRY
    )
    count, summed_budget = add_subtree(sim, live, entry, top), 0.0
    for node in range(live, count):
        loads[node].kw, loads[node].summed, loads[node].share = sim.nodes[node].kw, 0.0, 1.0
    for number in range(_MOST_TANGENTS):
        _apply_shares(sim, loads, live, count)
        if passes_load_flow(sim, count, entry.group, -1.0):
            break
        budget, scale = _weigh(sim, loads, live, count), 1e-300
        if not budget < np.inf:
            break
        for load in loads[live:count]:
            scale += 1e-3 * load.newest
        for load in loads[live:count]:
            load.summed += load.newest / max(budget, scale)
        summed_budget += budget / max(budget, scale)
        by_sum = _fill_knapsack(loads[live:count], True, summed_budget) if number else np.inf
        by_newest, before = _fill_knapsack(loads[live:count], False, budget), most_kw
        if by_sum < by_newest:
            _fill_knapsack(loads[live:count], True, summed_budget)
        most_kw = min(most_kw, by_sum, by_newest)
        if number > 1 and most_kw > (1 - _WORTH_ANOTHER) * before:
            break
    return most_kw


@kernel
def bound_pieces(sim: Sim, piece_kw: FloatGrid, loads: Records[PieceLoad]) -> None:
    """Lower `piece_kw`, which goes by level and entry and starts as the headroom, until the time is up."""
    grid, trial = sim.grid, sim.trial[0]
    for feeder in range(len(grid.feeders)):
        span = grid.feeders[feeder]
        for index in range(span.entry_start, span.entry_end):
            for level in range(len(grid.level_weights)):
                is_orderly = grid.groups[span.group_start + grid.entries[index].group].orderly
                can_be_live = highest_dark_bus(grid, grid.entries[index]) >= 0
                if is_orderly and can_be_live and not sim.stop[0]:
                    trial.feeder, trial.level = feeder, level
                    piece_kw[level, index] = _most_in_piece(sim, loads, index, piece_kw[level, index])
