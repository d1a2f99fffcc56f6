"""This module estimates the restorations of a dense stage from what the ties can reach and carry, with no load flow."""

from switchopt.models.kernels import inner_kernel
from switchopt.models.simulator.grid.records import Stage
from switchopt.models.simulator.restoration.area import Area, end_of, is_black, is_live, next_part
from switchopt.models.simulator.sectors import usable_entries

_NO_WAY, _BY_CHAIN, _DIRECT = 0, 1, 2


@inner_kernel
def _way_into(area: Area, root: int) -> int:
    """Return whether a tie joins this part to a live bus, or else to another part."""
    partition, way, end = area.partition, _NO_WAY, area.partition.sectors[root].end
    for index in usable_entries(partition):
        entry = area.grid.entries[index]
        if root <= partition.sector_of[entry.bus] < end:
            if is_live(area, entry):
                return _DIRECT
            tail = partition.sector_of[entry.tail]
            if not (root <= tail < end or is_black(area, tail)):
                way = _BY_CHAIN
    return way


@inner_kernel
def estimated_restoration(area: Area, stage: Stage) -> float:
    """Return the most load that can come back in the dark area, as a mean over the levels."""
    sectors, rows, direct, chained = area.partition.sectors, area.grid.stage_rows, 0.0, 0.0
    root = next_part(area, area.outage.top)
    while root < end_of(area):
        way, restorable = _way_into(area, root), rows[stage.offset + sectors[root].top].restorable
        direct += restorable if way == _DIRECT else 0.0
        chained += restorable if way == _BY_CHAIN else 0.0
        root = next_part(area, sectors[root].end)
    return min(direct + chained, rows[stage.offset + sectors[area.outage.top].top].restorable) if direct else 0.0
