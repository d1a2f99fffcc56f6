"""This module finds the sets of candidates on whose count a node may branch.

Ruling out one candidate only moves its use to the next line, or to a quicker item. So a set holds all the items that
would do, in a subtree, in the rest of a feeder, at one site, on all ties or anywhere.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from switchopt.exact.limits import FREE
from switchopt.exact.settings import SETTINGS
from switchopt.models.simulator.grid.records import BLOCKS, CLEARS, Grid


@dataclass(frozen=True)
class _Region:
    """A region holds the sites from `start` to `end`, without those from `gap_start` to `gap_end`."""

    promise: float
    kind: int
    start: int
    end: int
    gap_start: int = 0
    gap_end: int = 0


class Counts:
    def __init__(self, grid: Grid, sites: int) -> None:
        candidates, self._sites = grid.candidates, sites
        self._site_of, self._weights, self._ends = candidates["site"], candidates["weight"], grid.buses["end"]
        kinds = [candidates["speed"] <= speed for speed in np.unique(candidates["speed"])]
        kinds += [candidates["guard"] == guard for guard in (CLEARS, BLOCKS)]
        self._kinds = list({kind.tobytes(): kind for kind in kinds if kind.any()}.values())
        self._feeders = np.repeat(grid.feeders["start"], grid.feeders["end"] - grid.feeders["start"])

    def most_in_doubt(self, choices: np.ndarray, x: np.ndarray, most: int) -> list[np.ndarray]:
        """Return sets of free candidates whose sum of x is not whole, and that differ in what they hold."""
        uses = x * (choices == FREE)
        regions = [region for kind in range(len(self._kinds)) for region in self._regions(kind, uses)]
        found: list[np.ndarray] = []
        for region in sorted(regions, key=lambda region: -region.promise):
            inside = (region.start <= self._site_of) & (self._site_of < region.end)
            inside &= (self._site_of < region.gap_start) | (region.gap_end <= self._site_of)
            inside &= self._kinds[region.kind] & (choices == FREE)
            if all(uses[inside & other].sum() < SETTINGS.most_alike * uses[inside | other].sum() for other in found):
                found.append(inside)
            if len(found) == most:
                break
        return [np.flatnonzero(inside) for inside in (*found, *self._just_short(choices, uses))]

    def _just_short(self, choices: np.ndarray, uses: np.ndarray) -> list[np.ndarray]:
        """Return an item of which x holds nearly a whole number. Under a budget, 3.95 is far from the 3 that fit."""
        kinds = (kind & (choices == FREE) for kind in self._kinds)
        return [kind for kind in kinds if SETTINGS.nearly_whole < uses[kind].sum() % 1 < 1 - SETTINGS.least_use][:1]

    def _regions(self, kind: int, x: np.ndarray) -> Iterator[_Region]:
        uses, buses, ends, heads = x * self._kinds[kind], np.arange(len(self._ends)), self._ends, self._feeders
        by_site = np.bincount(self._site_of, uses, self._sites)
        before = np.append(0, by_site.cumsum())
        held_before = np.append(0, (by_site > SETTINGS.least_use).cumsum())
        weight = ((uses * self._weights).sum() + 1e-300) / (uses.sum() + 1e-300)

        def promise(counts: np.ndarray) -> np.ndarray:
            doubts = np.abs(counts - counts.round())
            return weight * doubts * (doubts > SETTINGS.least_doubt) * np.where(counts < 1, 1, SETTINGS.several_promise)

        for start in (0, len(buses)):
            if own := promise(before[-1] - before[start]):
                yield _Region(float(own), kind, start, self._sites)
        own = promise(by_site)
        for site in np.flatnonzero(own).tolist():
            yield _Region(
                (SETTINGS.line_promise if site < len(buses) else SETTINGS.tie_promise) * own[site], kind, site, site + 1
            )
        below, holds = before[ends] - before[buses], held_before[buses] * len(before) + held_before[ends]
        own = promise(below)
        for bus in _middles(holds, own):
            yield _Region(own[bus], kind, bus, ends[bus])
        own = promise(before[ends[heads]] - before[heads] - below) * (below > SETTINGS.least_use)
        for bus in _middles(holds, own):
            yield _Region(own[bus], kind, heads[bus], ends[heads[bus]], bus, ends[bus])


def _middles(holds: np.ndarray, promises: np.ndarray) -> list[int]:
    """Return the middle one of each path of promising subtrees that hold the same used sites."""
    buses = np.flatnonzero(promises)
    buses = buses[np.argsort(holds[buses], kind="stable")]
    _, firsts, sizes = np.unique(holds[buses], return_index=True, return_counts=True)
    return buses[firsts + sizes // 2].tolist()
