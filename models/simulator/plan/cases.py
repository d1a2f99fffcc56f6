"""This module lists the restorations that a plan calls for: one for each stage, level and way to isolate a fault."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from switchopt.models.kernels import Records
from switchopt.models.simulator.sectors import Sector


class Isolation(NamedTuple):
    """An isolation names the sector that loses its normal supply with all below it, and up to two that are black."""

    top: int
    black: int
    also_black: int


class Case(NamedTuple):
    """A case is one restoration that has to be found."""

    stage: int  # in the grid
    level: int
    isolation: Isolation


@dataclass(frozen=True)
class StageSectors:
    """This is a feeder as the devices that are ready in one stage cut it up. Arrays by bus start at its head."""

    feeder: int
    sector_of: np.ndarray
    sectors: Records[Sector]
    places: np.ndarray  # by bus: the place bits of the devices on its line
    usable_ties: list[int]

    def gray_roots(self, isolation: Isolation) -> list[int]:
        """Return the top sectors of the healthy parts that the fault cuts off, where a tie leads into them."""
        if isolation.black < 0:
            return [isolation.top]
        roots = self._spine_children[isolation.black] + self._spine_children[isolation.also_black]
        return sorted(root for root in roots if root != isolation.also_black)

    @cached_property
    def _spine_children(self) -> list[list[int]]:
        """Give, by sector, those on the spine right below it. The empty list at the end is for a sector of -1."""
        children, parents = [list[int]() for _ in range(len(self.sectors) + 1)], self.sectors["parent"].tolist()
        for sector in np.flatnonzero(self.sectors["on_spine"]).tolist()[1:]:
            children[parents[sector]].append(sector)
        return children


def isolations_with_ties(sectors: Records[Sector]) -> Iterable[tuple[Isolation, float]]:
    """Yield each isolation that has faults and may leave something to restore, with its hours a year."""
    on_spine = sectors["on_spine"].tolist()
    columns = (sectors[name].tolist() for name in ("parent", "end", "inside_h", "isolated_h", "spanning_h"))
    for own, (parent, end, inside_h, isolated_h, spanning_h) in enumerate(zip(*columns, strict=True)):
        if inside_h and on_spine[own] and end > own + 1:
            yield Isolation(own, own, -1), inside_h
        if isolated_h and on_spine[own]:
            yield Isolation(own, -1, -1), isolated_h
        if spanning_h and on_spine[parent]:
            yield Isolation(parent, parent, own), spanning_h
