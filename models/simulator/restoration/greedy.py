"""This module restores greedily: it grows the live area sector by sector, and tries the lines in file order."""

from switchopt.models.kernels import inner_kernel, kernel
from switchopt.models.simulator.flow.trees import passes
from switchopt.models.simulator.restoration.admissibility import build_tree, entries_in_use, rest_is_admissible
from switchopt.models.simulator.restoration.arcs import Partial, push_live_ties, push_neighbours
from switchopt.models.simulator.restoration.area import FED, GRAY, darken
from switchopt.models.simulator.restoration.state import Restorer, start_outage


@inner_kernel
def _take_first_in_file(partial: Partial) -> int:
    """Take off the stack the arc into a gray sector whose line comes first in the file. Return it, or -1."""
    arcs, stack = partial.arcs, partial.steps[0]
    first, above_first, above, index = -1, -1, -1, stack.head
    while index >= 0:
        if partial.area.states[arcs[index].sector] == GRAY and (first < 0 or arcs[index].line <= arcs[first].line):
            first, above_first = index, above
        above, index = index, arcs[index].next
    if above_first >= 0:
        arcs[above_first].next = arcs[first].next
    elif first >= 0:
        stack.head = arcs[first].next
    return first


@kernel
def restore_greedily(restorer: Restorer, top: int) -> float:
    """Restore greedily when the sector `top` and all below it lose their supply, and return the worth."""
    area, partial, found = restorer.area, restorer.partial, restorer.found
    start_outage(restorer, top)
    darken(area)
    # Losing a capacitor can break a limit on the healthy part, and then only its own group can mend that.
    is_sound = rest_is_admissible(restorer.flow, area)
    push_live_ties(partial)
    index = _take_first_in_file(partial)
    while index >= 0:
        arc, depth = partial.arcs[index], found.arc_count + 1
        partial.steps[depth].arc = index
        build_tree(restorer.flow, partial, arc.group, depth, entries_in_use(partial, depth))
        if (is_sound or arc.group == 0) and passes(restorer.flow, -1.0):
            sector, is_sound = area.partition.sectors[arc.sector], True
            area.states[arc.sector], restorer.best_arcs[depth - 1], found.arc_count = FED, arc, depth
            found.worth, found.rank = found.worth + sector.worth, found.rank + sector.rank
            push_neighbours(partial, partial.steps[0], arc, True)
        index = _take_first_in_file(partial)
    found.most = found.worth
    return found.worth
