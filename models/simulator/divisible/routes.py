"""This module lays out the *routes* from the live ties into a dark area, as the tree of one group's load flow.

A route is a path from a tie that passes no bus twice. A bus has a node for each of its routes, so that any radial
restoration is a part of this tree. Loads may be put on the nodes in any amounts, and a limit that they break gives a
tangent for all restorations.
"""

import numpy as np

from switchopt.models.kernels import Bundle, Bytes, Ints, Record, Records, inner_kernel, kernel
from switchopt.models.simulator.divisible.situation import Situation
from switchopt.models.simulator.divisible.steps import Step, loops_of
from switchopt.models.simulator.flow.tangents import set_voltage_bounds
from switchopt.models.simulator.flow.trees import EVERY_ENTRY, Flow, add_node, add_span, flow_for, start_tree
from switchopt.models.simulator.grid.records import IDLE, Grid


class Ways(Bundle):
    """Routes may take the `links`, and the feeder's own lines unless they are barred."""

    links: Records[Step]
    is_barred: Bytes  # by branch


class Turn(Record):
    """A turn is a way for a route to go on, from the bus `tail` over a branch."""

    kw: float  # at the buses of the route so far, which it cannot shed
    bus: int
    tail: int
    branch: int
    is_tie: int
    depth: int


class Stop(Record):
    """This says how a route comes to one of its nodes."""

    branch: int  # the last one
    r: float  # of the line that leads there, before any shortcut has made that ideal
    is_hidden: int  # whether that line is a shortcut, or ideal because of one
    junction: int  # the bus to which that shortcut leads


class Routes(Bundle):
    flow: Flow
    stops: Records[Stop]  # by node
    is_free: Bytes  # by bus: whether it is gray, and not on the route in hand
    turns: Records[Turn]  # those that wait
    path: Ints  # the buses of the route in hand


def start_by_group(grid: Grid, situation: Situation, entries: np.ndarray, nodes: int) -> dict[int, Routes]:
    """Return for each group of these entries a tree of its live buses, with room for so many nodes."""
    by_group = {
        group: _routes_for(grid, situation, nodes) for group in np.unique(grid.entries["group"][entries]).tolist()
    }
    for group, routes in by_group.items():
        _start_routes(routes.flow, situation.feeder, situation.level, group, situation.top)
    return by_group


def lay_out_ties(grid: Grid, situation: Situation, nodes: int) -> dict[int, Routes]:
    """Return by group the routes that end at the first bus behind a tie."""
    by_group = start_by_group(grid, situation, situation.entries, nodes)
    ways = Ways(Step.zeros(0), np.ones(grid.branches.shape[1], np.uint8))
    for entry in situation.entries.tolist():
        add_routes(by_group[int(grid.entries["group"][entry])], ways, entry)
    return by_group


def routes_fit(grid: Grid, situation: Situation, nodes: int) -> bool:
    """Return whether so many nodes for each group would hold all routes, without any shortcut."""
    by_group = start_by_group(grid, situation, situation.entries, nodes)
    ways = Ways(loops_of(grid, situation), np.zeros(grid.branches.shape[1], np.uint8))
    return all(add_routes(by_group[int(grid.entries["group"][own])], ways, own) for own in situation.entries.tolist())


def _routes_for(grid: Grid, situation: Situation, nodes: int) -> Routes:
    is_free, most = situation.is_gray.astype(np.uint8), 2 * int(situation.is_gray.sum()) + 2 * len(situation.loops) + 1
    stops, turns, path = Stop.zeros(nodes), Turn.zeros(most), np.zeros(most, np.int64)
    return Routes(flow_for(grid, nodes), stops, is_free, turns, path)


def restored_nodes(flow: Flow) -> np.ndarray:
    """Return the nodes of the routes, which follow the live ones."""
    return np.arange(flow.tree["live_count"], flow.tree["count"])


@kernel
def _start_routes(flow: Flow, feeder: int, level: int, group: int, top: int) -> None:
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
def _push_turns(routes: Routes, ways: Ways, waiting: int, depth: int, kw: float) -> int:
    """Note each way on from the end of the route in hand: up, down, or over a link."""
    grid, bus = routes.flow.grid, routes.path[depth - 1]
    up = 2 * grid.buses[bus].line + 1
    if not ways.is_barred[up]:
        waiting = _push(routes, waiting, depth, grid.buses[bus].parent, up, False, kw)
    child = bus + 1
    while child < grid.buses[bus].end:
        down = 2 * grid.buses[child].line
        if not ways.is_barred[down]:
            waiting = _push(routes, waiting, depth, child, down, False, kw)
        child = grid.buses[child].end
    for link in ways.links:
        if link.tail == bus:
            waiting = _push(routes, waiting, depth, link.bus, link.branch, True, kw)
    return waiting


@inner_kernel
def _back_up(routes: Routes, depth: int, to_depth: int) -> None:
    for bus in routes.path[to_depth:depth]:
        routes.is_free[bus] = 1


@kernel
def add_routes(routes: Routes, ways: Ways, index: int) -> bool:
    """Add the routes from this entry along these ways, and return whether there was room."""
    flow, entry, first = routes.flow, routes.flow.grid.entries[index], routes.turns[0]
    first.bus, first.tail, first.branch, first.is_tie, first.depth = entry.bus, entry.tail, entry.branch, True, 0
    first.kw, headroom_kw = flow.grid.buses[entry.bus].kw, flow.grid.entry_headroom_kw[flow.tree.level, index]
    waiting, depth = 1, 0
    while waiting and flow.tree.count < len(flow.nodes):
        turn, waiting = routes.turns[waiting - 1], waiting - 1
        if turn.kw > headroom_kw and turn.depth:
            continue
        _back_up(routes, depth, turn.depth)
        if turn.is_tie:
            add_node(flow, turn.bus, turn.tail, turn.branch)
        else:
            add_span(flow, turn.bus, turn.tail, turn.branch)
        stop = routes.stops[flow.tree.count - 1]
        stop.branch, stop.r = turn.branch, flow.nodes[flow.tree.count - 1].r
        routes.path[turn.depth], routes.is_free[turn.bus], depth = turn.bus, 0, turn.depth + 1
        waiting = _push_turns(routes, ways, waiting, depth, turn.kw)
    _back_up(routes, depth, 0)
    set_voltage_bounds(flow)
    return waiting == 0
