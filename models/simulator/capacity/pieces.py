"""This module bounds the kW in the *piece* of each entry, which is the load that the entry feeds.

The headroom knows only the supply's side of a tie. Here the piece's own voltages, ratings and losses count too. Load
is taken to be divisible, and each load flow that fails gives a tangent, under which the most kW is a knapsack problem.
"""

import numpy as np

from switchopt.models.kernels import Bytes, FloatGrid, Records, inner_kernel, kernel
from switchopt.models.simulator.capacity.headroom import highest_dark_bus
from switchopt.models.simulator.capacity.knapsack import DivisibleLoad, fill_knapsack
from switchopt.models.simulator.flow.tangents import derive_tangent, most_per_kvar
from switchopt.models.simulator.flow.trees import EVERY_ENTRY, Flow, add_subtree, passes, start_tree
from switchopt.models.simulator.grid.records import Entry
from switchopt.models.simulator.settings import SETTINGS


@inner_kernel
def _weigh(flow: Flow, loads: Records[DivisibleLoad]) -> float:
    """Weigh the loads under the tangent of the load flow that has just failed, and return its budget.

    The feeder's capacitors may lie in this piece, in another or in the live part, so all get the highest credit.
    """
    budget, span, per_kvar = derive_tangent(flow), flow.grid.feeders[flow.tree.feeder], most_per_kvar(flow)
    for position in range(len(loads)):
        node = flow.tree.live_count + position
        bus, own = flow.grid.buses[flow.nodes[node].bus], flow.sensitivities[node]
        loads[position].newest = own.per_kw * bus.kw + own.per_kvar * max(bus.kvar, 0.0)
    for bus in flow.grid.buses[span.start : span.end]:
        budget += per_kvar * max(-bus.kvar, 0.0)
    return budget


@inner_kernel
def _apply_shares(flow: Flow, loads: Records[DivisibleLoad]) -> None:
    for position in range(len(loads)):
        node, share = flow.nodes[flow.tree.live_count + position], loads[position].share
        bus = flow.grid.buses[node.bus]
        node.kw, node.kvar = share * bus.kw, bus.kvar if bus.kvar < 0 else share * bus.kvar
        node.min_v2 = flow.grid.min_v2[flow.tree.level, node.bus] if share * bus.kw > 0 else 0.0


@inner_kernel
def _most_in_piece(flow: Flow, room: Records[DivisibleLoad], entry: Entry, top: int, most_kw: float) -> float:
    """Lower this bound on the kW that the entry feeds below `top`, given the live part of the tree."""
    add_subtree(flow, entry, top)
    loads, summed_budget = room[: flow.tree.count - flow.tree.live_count], 0.0
    for position in range(len(loads)):
        load = loads[position]
        load.kw, load.summed, load.share = flow.nodes[flow.tree.live_count + position].kw, 0.0, 1.0
    for number in range(SETTINGS.piece_tangents):
        _apply_shares(flow, loads)
        budget = np.inf if passes(flow, -1.0) else _weigh(flow, loads)
        if not budget < np.inf:
            break
        least_scale = 1e-300  # A budget near zero must not let one tangent drown the others.
        for load in loads:
            least_scale += 1e-3 * load.newest
        for load in loads:
            load.summed += load.newest / max(budget, least_scale)
        summed_budget += budget / max(budget, least_scale)
        by_sum = fill_knapsack(loads, True, summed_budget) if number else np.inf
        by_newest, before = fill_knapsack(loads, False, budget), most_kw
        if by_sum < by_newest:
            fill_knapsack(loads, True, summed_budget)
        most_kw = min(most_kw, by_sum, by_newest)
        if number > 1 and most_kw > (1 - SETTINGS.piece_gain) * before:
            break
    return most_kw


@kernel
def bound_pieces(piece_kw: FloatGrid, flow: Flow, room: Records[DivisibleLoad], stop: Bytes) -> None:
    """Lower `piece_kw`, which goes by level and entry and starts as the headroom, until the time is up."""
    grid = flow.grid
    for feeder in range(len(grid.feeders)):
        span = grid.feeders[feeder]
        for index in range(span.entry_start, span.entry_end):
            entry, top = grid.entries[index], highest_dark_bus(grid, grid.entries[index])
            for level in range(len(grid.level_weights)):
                if grid.groups[span.group_start + entry.group].has_inductive_lines and top >= 0 and not stop[0]:
                    start_tree(flow, feeder, level, entry.group, top, EVERY_ENTRY)
                    piece_kw[level, index] = _most_in_piece(flow, room, entry, top, piece_kw[level, index])
