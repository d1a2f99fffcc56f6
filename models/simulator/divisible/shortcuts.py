"""This module lays out one route from each tie to each bus, which is no worse than any of its true ones.

Each bus of a mesh gets a line of its own from its dominator, the *shortcut*, with the least resistance and the least
reactance of any way. Every true way also carries all that the shortcut does, and so drops and loses no less.

That fails if a capacitor lies in or behind the mesh, or a ratio in it. Its shortcuts then have no impedance, and the
highest ratio that any way could amount to.
"""

import numpy as np

from switchopt.models.kernels import Bundle, Ints, Record, Records, inner_kernel, kernel
from switchopt.models.simulator.divisible.dominators import NO_MESH, Survey, find_dominators, steps_in, survey_for
from switchopt.models.simulator.divisible.routes import Routes, lay_out_by
from switchopt.models.simulator.divisible.situation import Situation
from switchopt.models.simulator.flow.sweep import Node
from switchopt.models.simulator.flow.trees import add_node, add_span
from switchopt.models.simulator.grid.records import Branch, Grid

_LEAST_LIMIT_V2 = 0.25  # A lower voltage limit says too little of the ratio that a capacitor amounts to.


class Reach(Record):
    """This says how a tie reaches a bus, and what lies behind that."""

    r: float  # the least of any route
    x: float
    max_current2: float  # of the strongest line that could feed it
    capacitor_kvar: float  # at it and at all buses that the search finds from it
    size: int  # the buses that it dominates and that lead to a load, with itself
    next_spot: int  # the first spot of the layout that is still free for those


class Mesh(Record):
    """This says how far the lines of a mesh together can raise a squared voltage."""

    x: float
    least_ratio2: float
    most_ratio2: float
    set_v2: float
    has_ratio: int


class Shortcuts(Bundle):
    """This is the room to lay out an area from one tie. Buses count from the area's top."""

    survey: Survey
    reaches: Records[Reach]  # by bus
    meshes: Records[Mesh]  # by their first buses
    laid: Ints  # the buses in the order of the layout


def lay_out_shortcuts(grid: Grid, situation: Situation, nodes: int) -> dict[int, Routes]:
    """Return the routes by group, or none if capacitors meet too low a voltage limit."""
    is_gray, top = situation.is_gray, situation.top
    if (grid.buses["kvar"][is_gray] < 0).any() and grid.min_v2[situation.level, is_gray].min() < _LEAST_LIMIT_V2:
        return {}
    steps, size = steps_in(grid, situation), int(grid.buses["end"][top]) - top

    def add_from(routes: Routes, entry: int) -> bool:
        room = Shortcuts(survey_for(steps, size), Reach.zeros(size), Mesh.zeros(size), np.zeros(size, np.int64))
        add_shortcuts(routes, room, entry, top)
        return True

    return lay_out_by(add_from, grid, situation, nodes)


@inner_kernel
def _find_least_impedances(room: Shortcuts, branches: Records[Branch], count: int) -> None:
    """Go round the steps until none gives a shorter way, as Bellman and Ford do."""
    survey, has_fallen = room.survey, True
    for bus in survey.found[1:count]:
        room.reaches[bus].r = room.reaches[bus].x = np.inf
    while has_fallen:
        has_fallen = False
        for step in survey.steps:
            start, end, line = room.reaches[step.tail], room.reaches[step.bus], branches[step.branch]
            if start.r + line.r < end.r or start.x + line.x < end.x:
                end.r, end.x, has_fallen = min(end.r, start.r + line.r), min(end.x, start.x + line.x), True


@inner_kernel
def _add_up_meshes(room: Shortcuts, branches: Records[Branch], count: int) -> None:
    """Give each mesh the figures of its lines. A line lies in the mesh of the end that was found later."""
    survey = room.survey
    for bus in survey.found[:count]:
        room.meshes[bus].least_ratio2 = room.meshes[bus].most_ratio2 = 1.0
    for step in survey.steps:
        end, line, back = survey.visits[step.bus], branches[step.branch], branches[step.branch ^ 1]
        if survey.visits[step.tail].rank < end.rank and end.mesh != NO_MESH:
            mesh, most_ratio2 = room.meshes[end.mesh], max(line.most_ratio2, back.most_ratio2)
            mesh.x, mesh.set_v2 = mesh.x + max(line.x, back.x), max(mesh.set_v2, line.set_v2, back.set_v2)
            mesh.least_ratio2 *= max(line.least_ratio2, back.least_ratio2, 1.0)
            mesh.most_ratio2 *= max(most_ratio2, 1.0)
            mesh.has_ratio |= most_ratio2 != 1 or min(line.least_ratio2, back.least_ratio2) != 1


@inner_kernel
def _find_ratings(room: Shortcuts, branches: Records[Branch]) -> None:
    """Rate each bus by the lines that could feed it. Those from the buses that it dominates cannot."""
    for step in room.survey.steps:
        if room.survey.visits[step.tail].dominator != step.bus:
            end = room.reaches[step.bus]
            end.max_current2 = max(end.max_current2, branches[step.branch].max_current2)


@inner_kernel
def _add_up_loads(room: Shortcuts, grid: Grid, top: int, count: int) -> None:
    survey, reaches = room.survey, room.reaches
    for position in range(count - 1, 0, -1):
        bus = survey.found[position]
        visit, reach, load = survey.visits[bus], reaches[bus], grid.buses[top + bus]
        reach.capacitor_kvar += max(-load.kvar, 0.0)
        reaches[survey.steps[visit.step].tail].capacitor_kvar += reach.capacitor_kvar
        reach.size += reach.size > 0 or load.kw != 0 or load.kvar != 0
        reaches[visit.dominator].size += reach.size


@inner_kernel
def _put_in_order(room: Shortcuts, count: int) -> int:
    """Lay the buses that lead to a load out depth first, each behind its dominator. Return how many they are."""
    for bus in room.survey.found[1:count]:
        reach, dominator = room.reaches[bus], room.reaches[room.survey.visits[bus].dominator]
        if reach.size:
            room.laid[dominator.next_spot], reach.next_spot = bus, dominator.next_spot + 1
            dominator.next_spot += reach.size
    return room.reaches[room.survey.found[0]].size


@inner_kernel
def _make_shortcut(node: Node, room: Shortcuts, bus: int, start_v2: float) -> None:
    """Turn the line into a bus's node into the shortcut from its dominator, which keeps this squared voltage."""
    visit, end = room.survey.visits[bus], room.reaches[bus]
    start, mesh = room.reaches[visit.dominator], room.meshes[visit.mesh]
    capacitor_kvar = room.reaches[visit.mesh].capacitor_kvar
    if not (capacitor_kvar or mesh.has_ratio):
        node.r, node.x, node.max_current2 = end.r - start.r, end.x - start.x, end.max_current2
        return
    rise = 1 + 2 * mesh.x * capacitor_kvar / start_v2 if capacitor_kvar else 1.0
    node.r, node.x, node.max_current2 = 0.0, 0.0, np.inf
    node.least_ratio2, node.most_ratio2 = rise * mesh.least_ratio2, rise * mesh.most_ratio2
    node.set_v2 = node.least_ratio2 * mesh.set_v2


@kernel
def add_shortcuts(routes: Routes, room: Shortcuts, index: int, top: int) -> None:
    """Add a node for each bus that this entry can feed. All count as reached over its tie, whichever line leads in."""
    flow, grid, entry, survey = routes.flow, routes.flow.grid, routes.flow.grid.entries[index], room.survey
    count, level, first_node = find_dominators(survey, entry.bus - top), flow.tree.level, flow.tree.count
    _find_least_impedances(room, grid.branches[level], count)
    _add_up_meshes(room, grid.branches[level], count)
    _find_ratings(room, grid.branches[level])
    _add_up_loads(room, grid, top, count)
    add_node(flow, entry.bus, entry.tail, entry.branch)
    for bus in room.laid[: _put_in_order(room, count)]:
        visit = survey.visits[bus]
        tail, branch = top + visit.dominator, survey.steps[visit.step].branch
        if visit.mesh == NO_MESH:
            add_span(flow, top + bus, tail, branch)
        else:
            add_node(flow, top + bus, tail, branch)
            _make_shortcut(flow.nodes[flow.tree.count - 1], room, bus, grid.min_v2[level, tail])
    routes.branches[first_node : flow.tree.count] = entry.branch
    routes.tally.left_out += 1
