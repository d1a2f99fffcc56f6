"""This module estimates the restorations of a dense stage from what the ties can reach and carry, with no load flow."""

from switchopt.models.kernels import inner_kernel
from switchopt.models.simulator.grid.records import Stage
from switchopt.models.simulator.restoration.area import FED, GRAY, Area, end_of, is_live, next_part
from switchopt.models.simulator.sectors import usable_entries


@inner_kernel
def _is_in_fed_part(area: Area, sector: int) -> bool:
    root = next_part(area, area.outage.top)
    while root < end_of(area) and area.partition.sectors[root].end <= sector:
        root = next_part(area, area.partition.sectors[root].end)
    return root <= sector and area.states[root] == FED


@inner_kernel
def _has_supply(area: Area, root: int) -> bool:
    """Return whether a tie joins this part to a live bus, or to a part that is fed."""
    partition, end = area.partition, area.partition.sectors[root].end
    for index in usable_entries(partition):
        entry = area.grid.entries[index]
        if root <= partition.sector_of[entry.bus] < end:
            if is_live(area, entry):
                return True
            tail = partition.sector_of[entry.tail]
            if not root <= tail < end and _is_in_fed_part(area, tail):
                return True
    return False


@inner_kernel
def estimated_restoration(area: Area, stage: Stage) -> float:
    """Return the most load that can come back in the dark area, as a mean over the levels."""
    sectors, rows, first = area.partition.sectors, area.grid.stage_rows, next_part(area, area.outage.top)
    root, total = first, 0.0
    while root < end_of(area):
        area.states[root], root = GRAY, next_part(area, sectors[root].end)
    root, has_passed_over = first, False
    while root < end_of(area):
        if area.states[root] == GRAY and _has_supply(area, root):
            area.states[root], total = FED, total + rows[stage.offset + sectors[root].top].restorable
            if has_passed_over:  # This part may feed an earlier one.
                root, has_passed_over = first, False
                continue
        root, has_passed_over = next_part(area, sectors[root].end), has_passed_over or area.states[root] == GRAY
    return min(total, rows[stage.offset + sectors[area.outage.top].top].restorable)
