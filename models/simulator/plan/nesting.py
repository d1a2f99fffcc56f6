"""This module tells when all restorations of one case are open to another too, so that one bound serves both."""

import numpy as np

from switchopt.models.simulator.grid.records import Grid
from switchopt.models.simulator.plan.cases import Isolation, StageSectors


class Nesting:
    """This compares the isolations of one stage, at any one load level."""

    def __init__(self, grid: Grid, partition: StageSectors) -> None:
        span = grid.feeders[partition.feeder]
        entries = grid.entries[span["entry_start"] : span["entry_end"]]
        loops = entries[(entries["is_internal"] > 0) & np.isin(entries["line"], partition.usable_ties)]
        self._loops = [*zip(*(partition.sector_of[loops[end] - span["start"]] for end in ("bus", "tail")), strict=True)]
        self._partition, self._ends = partition, partition.sectors["end"].tolist()
        self._is_inductive = bool(grid.groups["is_inductive"][span["group_start"]])

    def holds(self, outer: Isolation, inner: Isolation) -> bool:
        """Return whether each admissible restoration after the inner isolation is one after the outer too."""
        if not self._lies_below(inner.top, outer.top) or not self._keeps_supply(outer.top, inner.top):
            return False
        outer_roots, inner_roots = self._partition.gray_roots(outer), self._partition.gray_roots(inner)
        return all(any(self._lies_below(root, other) for other in outer_roots) for root in inner_roots)

    def _keeps_supply(self, outer_top: int, inner_top: int) -> bool:
        """An outage from further up only takes load off the feeder, unless it darkens a capacitor or a tie's tail."""
        tails = (tail for bus, tail in self._loops if self._lies_below(bus, inner_top))
        darkens_tail = any(self._lies_below(own, outer_top) and not self._lies_below(own, inner_top) for own in tails)
        return outer_top == inner_top or (self._is_inductive and not darkens_tail)

    def _lies_below(self, sector: int, top: int) -> bool:
        return top <= sector < self._ends[top]
