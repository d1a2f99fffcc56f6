"""The sets of candidates on whose count a node may branch.

Ruling out one candidate only moves its share to the next line, or to a quicker item. So a set holds all the items that
would do, in a subtree, in the rest of a feeder, at one site, on all ties or anywhere.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from switchopt.exact.limits import FREE
from switchopt.models.simulator.arrays import BLOCKS, CLEARS, Grid

_LEAST_DOUBT, _LEAST_SHARE = 0.1, 0.02
_LINE, _REGION, _TIE = 0.6, 1.0, 2.0  # how much a branch promises
_SEVERAL = 0.4  # the same, if neither child rules anything out
_MOST_ALIKE, _NEARLY = 0.6, 0.8


@dataclass(frozen=True)
class _Region:
    """The sites from `start` to `end`, without those from `gap_start` to `gap_end`."""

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
        """Sets of free candidates whose sum of x is not whole, and that differ from each other in what they hold."""
        shares = x * (choices == FREE)
        regions = [region for kind in range(len(self._kinds)) for region in self._regions(kind, shares)]
        found: list[np.ndarray] = []
        for region in sorted(regions, key=lambda region: -region.promise):
            inside = (region.start <= self._site_of) & (self._site_of < region.end)
            inside &= (self._site_of < region.gap_start) | (region.gap_end <= self._site_of)
            inside &= self._kinds[region.kind] & (choices == FREE)
            if all(shares @ (inside & other) < _MOST_ALIKE * (shares @ (inside | other)) for other in found):
                found.append(inside)
            if len(found) == most:
                break
        return [np.flatnonzero(inside) for inside in (*found, *self._just_short(choices, shares))]

    def _just_short(self, choices: np.ndarray, shares: np.ndarray) -> list[np.ndarray]:
        """Under a budget in money, the program may buy 3.95 of an item. That is far from the 3 that fit."""
        kinds = (kind & (choices == FREE) for kind in self._kinds)
        return [kind for kind in kinds if _NEARLY < (shares @ kind) % 1 < 1 - _LEAST_SHARE][:1]

    def _regions(self, kind: int, x: np.ndarray) -> Iterator[_Region]:
        shares, buses, ends, heads = x * self._kinds[kind], np.arange(len(self._ends)), self._ends, self._feeders
        by_site = np.bincount(self._site_of, shares, self._sites)
        before = np.append(0, by_site.cumsum())
        held_before = np.append(0, (by_site > _LEAST_SHARE).cumsum())
        weight = (shares @ self._weights + 1e-300) / (shares.sum() + 1e-300)

        def promise(counts: np.ndarray) -> np.ndarray:
            doubts = np.abs(counts - counts.round())
            return weight * doubts * (doubts > _LEAST_DOUBT) * np.where(counts < 1, 1, _SEVERAL)

        for start in (0, len(buses)):
            if own := promise(before[-1] - before[start]):
                yield _Region(_REGION * float(own), kind, start, self._sites)
        own = promise(by_site)
        for site in np.flatnonzero(own).tolist():
            yield _Region((_LINE if site < len(buses) else _TIE) * own[site], kind, site, site + 1)
        below, holds = before[ends] - before[buses], held_before[buses] * len(before) + held_before[ends]
        own = _REGION * promise(below)
        for bus in _middles(holds, own):
            yield _Region(own[bus], kind, bus, ends[bus])
        own = _REGION * promise(before[ends[heads]] - before[heads] - below) * (below > _LEAST_SHARE)
        for bus in _middles(holds, own):
            yield _Region(own[bus], kind, heads[bus], ends[heads[bus]], bus, ends[bus])


def _middles(holds: np.ndarray, promises: np.ndarray) -> list[int]:
    """Subtrees that hold the same shares lie along one path. Of those with any promise, the middle one of each path."""
    buses = np.flatnonzero(promises)
    buses = buses[np.argsort(holds[buses], kind="stable")]
    _, firsts, sizes = np.unique(holds[buses], return_index=True, return_counts=True)
    return buses[firsts + sizes // 2].tolist()
