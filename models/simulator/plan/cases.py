"""This module lists the restorations that a plan calls for: one for each stage, level and way to isolate a fault."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from switchopt.instances.question.places import DOWNSTREAM, UPSTREAM
from switchopt.models.kernels import Records
from switchopt.models.simulator.restoration.arcs import Arc
from switchopt.models.simulator.sectors import Sector


class Isolation(NamedTuple):
    """An isolation names the sector that loses its normal supply with all below it, and up to two that are black."""

    top: int
    black: int
    also_black: int


def isolate(own: int, above: int, places: int) -> Isolation:
    """Isolate a fault on a line with devices in these places, given the sectors at its two ends."""
    if not places or places & UPSTREAM:
        return Isolation(own, -1 if places & DOWNSTREAM else own, -1)
    return Isolation(above, above, -1 if places & DOWNSTREAM else own)


def unserved_sectors(sectors: Records[Sector], isolation: Isolation, arcs: Records[Arc]) -> np.ndarray:
    """Return for each sector whether it is off after this isolation and the restoration with these arcs."""
    is_off = np.zeros(len(sectors), bool)
    is_off[isolation.top : sectors["end"][isolation.top]] = True
    is_off[arcs["sector"]] = False
    return is_off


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

    def isolation_of(self, bus: int) -> Isolation:
        """Return the isolation of a fault on the line above this bus."""
        own = int(self.sector_of[bus])
        return isolate(own, int(self.sectors["parent"][own]), int(self.places[bus]))

    def gray_roots(self, isolation: Isolation) -> list[int]:
        """Return the top sectors of the healthy parts that the fault cuts off, where a tie leads into them."""
        if isolation.black < 0:
            return [isolation.top]
        roots = self._spine_children[isolation.black] + self._spine_children[isolation.also_black]
        return sorted(root for root in roots if root != isolation.also_black)

    def can_feed(self, isolation: Isolation, arcs: Records[Arc]) -> bool:
        """Return whether these arcs feed only gray sectors after this isolation, and draw on no bus that stays off."""
        is_dark, fed = unserved_sectors(self.sectors, isolation, arcs[:0]), arcs["sector"]
        tails = arcs["tail"] - self.sectors["top"][0]
        drawn_on = self.sector_of[tails[(tails >= 0) & (tails < len(self.sector_of))]]
        is_gray = is_dark[fed].all() and not np.isin(isolation[1:], fed).any()
        return bool(is_gray and not unserved_sectors(self.sectors, isolation, arcs)[drawn_on].any())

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
