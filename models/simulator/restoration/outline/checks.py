"""This module checks the restoration on an outline by true load flows, and corrects the outline's limits by them.

Each limit of the outline is set so that it has the margin of the buses and lines that it stands for. The outline is
then right at this restoration, and nearly so at those near it.
"""

import math

import numpy as np

from switchopt.models.kernels import inner_kernel
from switchopt.models.simulator.flow.sweep import SOLVE, run_sweeps
from switchopt.models.simulator.flow.trees import Flow, entry_bit, passes
from switchopt.models.simulator.restoration.admissibility import add_sector, start_with_live_buses
from switchopt.models.simulator.restoration.arcs import Arc
from switchopt.models.simulator.restoration.area import beats, feeder_of, is_live
from switchopt.models.simulator.restoration.outline.builder import can_feed
from switchopt.models.simulator.restoration.outline.flow import run_flow
from switchopt.models.simulator.restoration.outline.records import CHECKED, IN_HAND, NONE, Link, Outline, copy_feeds
from switchopt.models.simulator.restoration.state import Restorer
from switchopt.models.simulator.sectors import usable_entries

_STEPS_PER_NODE = 10  # A true load flow is solved to the last digit.


@inner_kernel
def _aim(arc: Arc, outline: Outline, link: Link) -> None:
    """Make the arc feed a sector as this link does."""
    grid, arc.sector, arc.entry = outline.area.grid, link.sector, link.entry
    arc.bus, arc.tail = outline.points[link.head].bus, outline.points[link.tail].bus
    arc.line = grid.buses[max(arc.bus, arc.tail)].line if link.entry == NONE else grid.entries[link.entry].line


@inner_kernel
def take_given(restorer: Restorer) -> None:
    """Feed in the outline the sectors that the given arcs feed."""
    outline = restorer.outline
    for arc in restorer.given_arcs[: restorer.request.given_count]:
        index = outline.blocks[arc.sector].first_link
        while index != NONE:
            link = outline.links[index]
            if link.entry == arc.entry and outline.points[link.tail].bus == arc.tail:
                outline.feeds[IN_HAND, arc.sector] = index
            index = link.next_in


@inner_kernel
def _build_tree(restorer: Restorer, group: int, first_arc: int) -> int:
    """Build the true tree of one group, and list its arcs from this position on. Return the position after them."""
    area, outline, entries, count = restorer.area, restorer.outline, 0, first_arc
    for index in usable_entries(area.partition):
        entry = area.grid.entries[index]
        entries |= entry_bit(feeder_of(area), index) if can_feed(area, entry) and is_live(area, entry) else 0
    start_with_live_buses(restorer.flow, area, group, entries)
    for stop in outline.stops[1 : outline.tally.stops]:
        if stop.group == group and outline.links[stop.link].sector != NONE:
            _aim(restorer.partial.arcs[count], outline, outline.links[stop.link])
            add_sector(restorer.flow, area, restorer.partial.arcs[count])
            count += 1
    return count


@inner_kernel
def _match_nodes(outline: Outline, flow: Flow) -> None:
    """Give each node of the true tree the nearest stop that it feeds, or else the one of the node that feeds it."""
    matches = outline.matches[: flow.tree.count]
    for match in matches:
        match.stop = NONE
    for position in range(1, outline.tally.stops):
        stop = outline.stops[position]
        if stop.group == flow.tree.group:
            bus = outline.points[stop.point].bus
            match = matches[0 if bus == NONE else flow.node_of[bus]]
            match.stop = position if match.stop == NONE else match.stop
    for node in range(len(matches) - 1, -1, -1):
        match, above = matches[node], matches[flow.nodes[node].parent if node else 0]
        match.is_on_link, above.stop = match.stop != NONE, match.stop if above.stop == NONE else above.stop
    for node in range(1, len(matches)):
        matches[node].stop = matches[node].stop if matches[node].is_on_link else matches[flow.nodes[node].parent].stop


@inner_kernel
def _correct_limits(outline: Outline, flow: Flow) -> None:
    """Give the limits of one group the margins of its true load flow. A rating beside the links limits a voltage."""
    _match_nodes(outline, flow)
    for match in outline.matches[: flow.tree.count]:
        stop = outline.stops[match.stop]
        outline.points[stop.point].min_v2, outline.links[stop.link].branch.max_current2 = 0.0, np.inf
    for index in range(flow.tree.count):
        node, match = flow.nodes[index], outline.matches[index]
        stop, spare_v2 = outline.stops[match.stop], node.v2 - node.min_v2
        point, branch = outline.points[stop.point], outline.links[stop.link].branch
        if match.is_on_link:
            unit = math.sqrt(node.v2) if index == 0 else 1.0  # The link above a source carries its kVA.
            most = math.sqrt(stop.current2) + unit * (math.sqrt(node.max_current2) - math.sqrt(node.current2))
            branch.max_current2 = min(branch.max_current2, max(most, 0.0) ** 2)
        else:
            spare_v2 = min(spare_v2, node.line_v2 * (1 - node.current2 / node.max_current2))
        point.min_v2 = max(point.min_v2, point.v2 - spare_v2)


@inner_kernel
def _keep_if_best(restorer: Restorer, count: int) -> None:
    found, arcs, worth, rank = restorer.found, restorer.partial.arcs, 0.0, 0.0
    for arc in arcs[:count]:
        sector = restorer.area.partition.sectors[arc.sector]
        worth, rank = worth + sector.worth, rank + sector.rank
    if beats(worth, rank, found.worth, found.rank):
        found.worth, found.rank, found.arc_count = worth, rank, count
        copy_feeds(restorer.outline, IN_HAND, CHECKED)
        for position in range(count):
            restorer.best_arcs[position] = arcs[position]


@inner_kernel
def check(restorer: Restorer) -> bool:
    """Return whether the restoration in hand is admissible. If so, it may become the restorer's best."""
    flow, outline, span = restorer.flow, restorer.outline, feeder_of(restorer.area)
    is_admissible, count = True, 0
    for _ in range(2):  # The second run starts from nearly the right voltages.
        run_flow(outline)
    for group in range(span.group_end - span.group_start):
        first, count = count, _build_tree(restorer, group, count)
        outline.tally.steps += _STEPS_PER_NODE * flow.tree.count
        # The feeder's own group counts even when it feeds nothing, if the fault has cut off a capacitor.
        is_idle = count == first and (group > 0 or flow.tree.is_inductive != 0)
        is_admissible &= is_idle or passes(flow, -1.0)
        if run_sweeps(flow.nodes, flow.tree.count, SOLVE, 0.0):
            _correct_limits(outline, flow)
    if is_admissible:
        _keep_if_best(restorer, count)
    return is_admissible
