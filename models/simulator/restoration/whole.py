"""This module finds the usual restoration, which needs no search: each part fits whole over a tie of its own.

It makes heuristics five times as fast on long feeders with strong ties.
"""

from switchopt.models.kernels import inner_kernel
from switchopt.models.simulator.restoration.admissibility import fits_alone, rest_is_admissible
from switchopt.models.simulator.restoration.area import end_of, is_live, next_part
from switchopt.models.simulator.restoration.state import Restorer
from switchopt.models.simulator.sectors import usable_entries
from switchopt.models.simulator.settings import SETTINGS

_MOST_GROUPS = 62  # A set of groups is the bits of one word.


@inner_kernel
def _group_for(restorer: Restorer, root: int, taken: int) -> int:
    """Return a group that is not yet taken and can feed this part over one tie, or -1."""
    area, end = restorer.area, restorer.area.partition.sectors[root].end
    for index in usable_entries(area.partition):
        entry = area.grid.entries[index]
        is_free = entry.group < _MOST_GROUPS and not taken >> entry.group & 1
        if is_free and root <= area.partition.sector_of[entry.bus] < end:
            restorer.meter.work += SETTINGS.arc_steps
            if is_live(area, entry) and fits_alone(restorer.flow, area, root, index):
                return entry.group
    return -1


@inner_kernel
def restores_all(restorer: Restorer) -> bool:
    """Return whether every part fits whole. If so, `Restorer.found` has the answer, but for the arcs."""
    area, found, taken, worth, rank = restorer.area, restorer.found, 0, 0.0, 0.0
    root = next_part(area, area.outage.top)
    while root < end_of(area):
        part, group = area.partition.sectors[root], _group_for(restorer, root, taken)
        if group < 0:
            return False
        taken, worth, rank = taken | 1 << group, worth + part.subtree_worth, rank + part.subtree_rank
        root = next_part(area, part.end)
    if taken and not taken & 1 and not rest_is_admissible(restorer.flow, area):
        return False
    found.worth, found.most, found.rank = worth, worth, rank
    return True
