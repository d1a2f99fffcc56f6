"""This module lays out the routes from a tie with one node for each junction, which is no worse than its true ones.

Each junction gets a line of its own from its dominator, the *shortcut*, with the least resistance and the least
reactance of any way. Every true way also carries all that the shortcut does, and so drops and loses no less. The lines
of those ways keep their other loads.

That fails if a capacitor lies along or behind the ways, or a ratio on them. The shortcut is then *ideal*: it has no
impedance, and the highest ratio that any way could amount to. With a capacitor, the lines of its ways are ideal too.
"""

import numpy as np

from switchopt.models.kernels import Bundle, Ints, Record, Records, inner_kernel, kernel
from switchopt.models.simulator.divisible.dominators import (
    Survey,
    can_feed_backwards,
    is_junction,
    survey_for,
    survey_from,
)
from switchopt.models.simulator.divisible.routes import Routes, Ways, add_routes, start_by_group
from switchopt.models.simulator.divisible.situation import Situation
from switchopt.models.simulator.divisible.steps import Graph, Step, loops_of, steps_from, steps_of
from switchopt.models.simulator.flow.sweep import Node
from switchopt.models.simulator.flow.tangents import set_voltage_bounds
from switchopt.models.simulator.grid.records import Branch, Grid

_LEAST_LIMIT_V2 = 0.25  # A lower voltage limit says too little of the ratio that a capacitor amounts to.


class Reach(Record):
    """This says how a tie reaches a bus."""

    r: float  # the least of any route
    x: float
    branch: int  # the last of the route with that resistance
    is_junction: int
    passed_kvar: float  # of the capacitors that could lie behind it, where a shortcut takes them past it
    passed_for: int  # the junction of that shortcut
    mark: int  # of the last search that has found it


class Mesh(Record):
    """These are the figures of all lines that a shortcut stands for."""

    max_current2: float  # of the strongest one into its junction
    x: float
    least_ratio2: float
    most_ratio2: float
    set_v2: float
    has_ratio: int
    capacitor_kvar: float


class Shortcuts(Bundle):
    """This is the room to lay out an area from one tie. Buses count from the area's top."""

    survey: Survey
    reaches: Records[Reach]  # by bus
    meshes: Records[Mesh]  # by junction
    found: Ints  # the buses of the search in hand


def has_shortcuts(grid: Grid, situation: Situation) -> bool:
    """Return whether an area can be laid out so. It cannot if loops and capacitors meet too low a voltage limit."""
    is_gray = situation.is_gray
    is_low = grid.min_v2[situation.level, is_gray].min() < _LEAST_LIMIT_V2
    return not (is_low and len(situation.loops) and (grid.buses["kvar"][is_gray] < 0).any())


def lay_out_shortcuts(
    grid: Grid, situation: Situation, nodes: int, graph: Graph, is_closed: np.ndarray
) -> tuple[dict[int, Routes], np.ndarray]:
    """Return the routes by group, and which branches a true route can take. `is_closed` goes by live tie and branch."""
    can_feed = is_closed[np.arange(len(is_closed)), grid.entries["branch"][situation.entries]] == 0
    by_group, size = start_by_group(grid, situation, situation.entries[can_feed], nodes), len(graph.first_steps) - 1
    is_taken, loops = np.zeros_like(is_closed[0]), loops_of(grid, situation)
    for index, is_closed_to_it in zip(situation.entries[can_feed].tolist(), is_closed[can_feed], strict=True):
        entry, survey = grid.entries[index], survey_for(graph, is_closed_to_it, is_taken)
        room = Shortcuts(survey, Reach.zeros(size), Mesh.zeros(size), np.zeros(size, np.int64))
        routes, is_taken[entry["branch"]] = by_group[int(entry["group"])], 1
        first = int(routes.flow.tree["count"])
        _find_shortcuts(room, grid, situation.level, int(entry["bus"]) - graph.top)
        if not add_routes(routes, _ways_of(room, loops), index):
            raise AssertionError("A bus has more than two nodes for one tie.")
        _set_figures(routes, room, first + 1)
    return by_group, is_taken > 0


def _ways_of(room: Shortcuts, loops: Records[Step]) -> Ways:
    """Let only its shortcut lead into each junction."""
    graph, is_barred = room.survey.graph, room.survey.is_closed.copy()
    junctions = np.flatnonzero(room.reaches["is_junction"])
    is_barred[graph.steps["branch"][room.reaches["is_junction"][graph.steps["bus"]] > 0]] = 1
    tails = graph.top + room.survey.visits["dominator"][junctions]
    shortcuts = steps_of(tails, graph.top + junctions, room.reaches["branch"][junctions])
    return Ways(Step.joined(loops[is_barred[loops["branch"]] == 0], shortcuts), is_barred)


@inner_kernel
def _shorten_ways_from(room: Shortcuts, branches: Records[Branch], bus: int) -> bool:
    start, has_fallen = room.reaches[bus], False
    for step in steps_from(room.survey.graph, bus):
        if not room.survey.is_closed[step.branch]:
            end, line = room.reaches[step.bus], branches[step.branch]
            if start.r + line.r < end.r:
                end.r, end.branch, has_fallen = start.r + line.r, step.branch, True
            if start.x + line.x < end.x:
                end.x, has_fallen = start.x + line.x, True
    return has_fallen


@inner_kernel
def _find_least_impedances(room: Shortcuts, branches: Records[Branch], count: int) -> None:
    """Go forth and back through the buses until none gives a shorter way, as Bellman and Ford do."""
    ranked, has_fallen = room.survey.ranked, True
    for bus in ranked[1:count]:
        room.reaches[bus].r = room.reaches[bus].x = np.inf
    while has_fallen:
        has_fallen = False
        for position in range(1 - count, count):
            has_fallen |= _shorten_ways_from(room, branches, ranked[count - 1 - abs(position)])


@inner_kernel
def _note(room: Shortcuts, bus: int, mark: int, count: int) -> int:
    """Add a bus to those that the search with this mark has found, unless it has. Return how many they are."""
    if room.reaches[bus].mark == mark:
        return count
    room.reaches[bus].mark, room.found[count] = mark, bus
    return count + 1


@inner_kernel
def _add_to(mesh: Mesh, line: Branch) -> None:
    mesh.x, mesh.set_v2 = mesh.x + line.x, max(mesh.set_v2, line.set_v2)
    mesh.least_ratio2 *= max(line.least_ratio2, 1.0)
    mesh.most_ratio2 *= max(line.most_ratio2, 1.0)
    mesh.has_ratio |= line.least_ratio2 != 1 or line.most_ratio2 != 1


@inner_kernel
def _add_up_lines(room: Shortcuts, branches: Records[Branch], junction: int) -> int:
    """Search back from a junction to its dominator, and return how many buses lie on those ways."""
    survey, mesh, mark, position = room.survey, room.meshes[junction], junction + 1, 0
    mesh.least_ratio2 = mesh.most_ratio2 = 1.0
    room.reaches[survey.visits[junction].dominator].mark, count = mark, _note(room, junction, mark, 0)
    while position < count:
        bus, position = room.found[position], position + 1
        for step in steps_from(survey.graph, bus):
            if step.bus != junction and can_feed_backwards(survey, step):
                line, count = branches[step.branch ^ 1], _note(room, step.bus, mark, count)
                mesh.max_current2 = max(mesh.max_current2, line.max_current2 if bus == junction else 0.0)
                _add_to(mesh, line)
    return count


@inner_kernel
def _add_up_capacitors(room: Shortcuts, grid: Grid, junction: int, on_ways: int) -> None:
    """Go on with that search, to all that the buses on those ways can feed."""
    graph, mesh, position, count = room.survey.graph, room.meshes[junction], 0, on_ways
    while position < count:
        bus, position = room.found[position], position + 1
        mesh.capacitor_kvar += max(-grid.buses[graph.top + bus].kvar, 0.0)
        for step in steps_from(graph, bus):
            if not room.survey.is_closed[step.branch]:
                count = _note(room, step.bus, junction + 1, count)
    for bus in room.found[: on_ways if mesh.capacitor_kvar else 0]:
        room.reaches[bus].passed_kvar, room.reaches[bus].passed_for = mesh.capacitor_kvar, junction


@kernel
def _find_shortcuts(room: Shortcuts, grid: Grid, level: int, first: int) -> None:
    """Give a shortcut to each junction that routes from this bus reach."""
    count = survey_from(room.survey, first)
    _find_least_impedances(room, grid.branches[level], count)
    for bus in room.survey.ranked[:count]:
        if is_junction(room.survey.visits[bus]):
            room.reaches[bus].is_junction = 1
            _add_up_capacitors(room, grid, bus, _add_up_lines(room, grid.branches[level], bus))


@inner_kernel
def _make_ideal(node: Node, x: float, capacitor_kvar: float, start_v2: float) -> None:
    """Take a line's impedance, and raise its ratio by what capacitors behind this reactance could amount to."""
    rise = 1 + 2 * x * capacitor_kvar / start_v2 if capacitor_kvar else 1.0
    node.r, node.x, node.max_current2 = 0.0, 0.0, np.inf
    node.least_ratio2, node.most_ratio2 = rise * node.least_ratio2, rise * node.most_ratio2


@inner_kernel
def _make_shortcut(node: Node, mesh: Mesh, start_v2: float) -> None:
    """Give a shortcut the figures of its mesh. Its dominator keeps this squared voltage."""
    node.max_current2, node.least_ratio2, node.most_ratio2 = mesh.max_current2, mesh.least_ratio2, mesh.most_ratio2
    if mesh.capacitor_kvar or mesh.has_ratio:
        _make_ideal(node, mesh.x, mesh.capacitor_kvar, start_v2)
    node.set_v2 = node.least_ratio2 * mesh.set_v2


@kernel
def _set_figures(routes: Routes, room: Shortcuts, first: int) -> None:
    """From this node on, turn the lines into the junctions into shortcuts, and make ideal those that need it."""
    flow, top = routes.flow, room.survey.graph.top
    for index in range(first, flow.tree.count):
        node, stop = flow.nodes[index], routes.stops[index]
        bus, start_v2 = node.bus - top, flow.nodes[node.parent].min_v2
        end, start = room.reaches[bus], room.reaches[room.survey.visits[bus].dominator]
        if end.is_junction:
            node.r, node.x = end.r - start.r, end.x - start.x
            stop.r, stop.is_hidden, stop.junction = node.r, 1, node.bus
            _make_shortcut(node, room.meshes[bus], start_v2)
        elif end.passed_kvar:
            stop.is_hidden, stop.junction = 1, top + end.passed_for
            _make_ideal(node, node.x, end.passed_kvar, start_v2)
    set_voltage_bounds(flow)
