"""This module lays out every *route* from the live ties into a dark area, as the tree of one group's load flow.

A route is a path from a tie that passes no bus twice. A bus has a node for each of its routes, so that any radial
restoration is a part of this tree. Loads may be put on the nodes in any amounts, and a limit that they break gives a
tangent for all restorations.
"""

from collections.abc import Callable

import numpy as np

from switchopt.models.kernels import Bundle, Bytes, Ints, Record, Records, inner_kernel, kernel
from switchopt.models.simulator.divisible.situation import Situation
from switchopt.models.simulator.flow.tangents import set_voltage_bounds
from switchopt.models.simulator.flow.trees import EVERY_ENTRY, Flow, add_node, add_span, flow_for, start_tree
from switchopt.models.simulator.grid.records import IDLE, Grid


class Turn(Record):
    """A turn is a way for a route to go on, from the bus `tail` over a branch."""

    kw: float  # at the buses of the route so far, which it cannot shed
    bus: int
    tail: int
    branch: int
    is_tie: int
    depth: int


class Tally(Record):
    left_out: int  # the routes that have no node, as when the buses on their way exceed the tie's headroom


class Routes(Bundle):
    flow: Flow
    tally: Tally
    branches: Ints  # by restored node: the last branch of its route, or among shortcuts that of its tie
    is_free: Bytes  # by bus: whether it is gray, and not on the route in hand
    loops: Ints  # the usable entries that have both their ends in the gray area
    turns: Records[Turn]  # those that wait
    path: Ints  # the buses of the route in hand


def lay_out(grid: Grid, situation: Situation, nodes: int, *, goes_on: bool) -> dict[int, Routes]:
    """Return the routes by group, or none if they need more nodes. Unless it `goes_on`, each ends behind its tie."""
    return lay_out_by(lambda routes, entry: add_routes(routes, entry, goes_on), grid, situation, nodes)


def lay_out_by(add: Callable[[Routes, int], bool], grid: Grid, situation: Situation, nodes: int) -> dict[int, Routes]:
    """Return by group the nodes that `add` makes for each entry, or none if it finds no room for some."""
    groups, by_group = grid.entries["group"][situation.entries], dict[int, Routes]()
    for group in np.unique(groups).tolist():
        routes = by_group[group] = _routes_for(grid, situation, nodes)
        start_routes(routes.flow, situation.feeder, situation.level, group, situation.top)
        if not all(add(routes, entry) for entry in situation.entries[groups == group].tolist()):
            return {}
    return by_group


def _routes_for(grid: Grid, situation: Situation, nodes: int) -> Routes:
    is_free, most = situation.is_gray.astype(np.uint8), int(situation.is_gray.sum()) + len(situation.loops) + 1
    branches, turns, path = np.zeros(nodes, np.int64), Turn.zeros(most), np.zeros(most, np.int64)
    return Routes(flow_for(grid, nodes), Tally.single(), branches, is_free, situation.loops, turns, path)


def restored_nodes(flow: Flow) -> np.ndarray:
    """Return the nodes of the routes, which follow the live ones."""
    return np.arange(flow.tree["live_count"], flow.tree["count"])


@kernel
def start_routes(flow: Flow, feeder: int, level: int, group: int, top: int) -> None:
    """Start the tree with what stays live of this group, when the bus `top` and all below it are dark."""
    start_tree(flow, feeder, level, group, top, EVERY_ENTRY)


@inner_kernel
def _push(routes: Routes, waiting: int, depth: int, bus: int, branch: int, is_tie: bool, kw: float) -> int:
    """Let the route in hand go on to this bus later, if it may. Return the number of turns that wait."""
    if bus < 0 or not routes.is_free[bus] or routes.flow.grid.buses[bus].role == IDLE:
        return waiting
    turn = routes.turns[waiting]
    turn.bus, turn.tail, turn.branch, turn.is_tie, turn.depth = bus, routes.path[depth - 1], branch, is_tie, depth
    turn.kw = kw + routes.flow.grid.buses[bus].kw
    return waiting + 1


@inner_kernel
def _push_turns(routes: Routes, waiting: int, depth: int, kw: float) -> int:
    """Note each way on from the end of the route in hand: up, down, or over a loop."""
    grid, bus = routes.flow.grid, routes.path[depth - 1]
    waiting = _push(routes, waiting, depth, grid.buses[bus].parent, 2 * grid.buses[bus].line + 1, False, kw)
    child = bus + 1
    while child < grid.buses[bus].end:
        waiting = _push(routes, waiting, depth, child, 2 * grid.buses[child].line, False, kw)
        child = grid.buses[child].end
    for index in routes.loops:
        if grid.entries[index].tail == bus:
            waiting = _push(routes, waiting, depth, grid.entries[index].bus, grid.entries[index].branch, True, kw)
    return waiting


@inner_kernel
def _back_up(routes: Routes, depth: int, to_depth: int) -> None:
    for bus in routes.path[to_depth:depth]:
        routes.is_free[bus] = 1


@kernel
def add_routes(routes: Routes, index: int, goes_on: bool) -> bool:
    """Add the first node behind this entry, and if it `goes_on` all its routes. Return whether there was room."""
    flow, entry, first = routes.flow, routes.flow.grid.entries[index], routes.turns[0]
    first.bus, first.tail, first.branch, first.is_tie, first.depth = entry.bus, entry.tail, entry.branch, True, 0
    first.kw, headroom_kw = flow.grid.buses[entry.bus].kw, flow.grid.entry_headroom_kw[flow.tree.level, index]
    waiting, depth = 1, 0
    while waiting and flow.tree.count < len(flow.nodes):
        turn, waiting = routes.turns[waiting - 1], waiting - 1
        if turn.kw > headroom_kw and turn.depth:
            routes.tally.left_out += 1
            continue
        _back_up(routes, depth, turn.depth)
        if turn.is_tie:
            add_node(flow, turn.bus, turn.tail, turn.branch)
        else:
            add_span(flow, turn.bus, turn.tail, turn.branch)
        routes.branches[flow.tree.count - 1] = turn.branch
        routes.path[turn.depth], routes.is_free[turn.bus], depth = turn.bus, 0, turn.depth + 1
        waiting = _push_turns(routes, waiting, depth, turn.kw) if goes_on else 0
    _back_up(routes, depth, 0)
    set_voltage_bounds(flow)
    return waiting == 0
