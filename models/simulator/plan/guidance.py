"""This module gives a hard restoration a bound and a first forest, both from the program of divisible restoration.

The program's power spreads over all lines at once. The forest opens each loop where the least of it flows. Between two
town feeders with twenty ties, two in three such forests come within 1% of the bound. The others fall far short, where
the program has split a large load between ties, and the search then has to vary them.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from switchopt.models.kernels import Records
from switchopt.models.simulator.divisible.program import Divisible, bound_divisible
from switchopt.models.simulator.divisible.situation import Situation
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.grid.records import WORTH, Grid
from switchopt.models.simulator.plan.cases import Case, StageSectors
from switchopt.models.simulator.restoration.state import Bias

_OPEN = 3.0  # No forest takes a site with this detour if it has a choice.


class Guidance(NamedTuple):
    most: float  # No restoration serves more worth.
    biases: Records[Bias]  # by site, for the first forest
    work: int


class _Link(NamedTuple):
    """A link joins two sectors, of which the `other` is -1 if it is live."""

    kw: float
    site: int
    one: int
    other: int


def guidance_for(simulator: Simulator, partition: StageSectors, case: Case, stop: np.ndarray) -> Guidance:
    """Solve the program for one case."""
    grid = simulator.grid
    situation = _situation_of(grid, partition, case)
    found = bound_divisible(grid, simulator.sizes, situation, grid.loads[WORTH], stop)
    biases, sectors = Bias.zeros(simulator.sizes.sites), partition.sectors
    biases["detour"][_sites_to_open(_links(grid, partition, situation, found), len(sectors))] = _OPEN
    start, end = grid.feeders[["start", "end"]][partition.feeder].tolist()
    served = np.bincount(partition.sector_of, (found.fed * grid.loads[WORTH])[start:end], len(sectors))
    biases["favour"][sectors["top"]] = served > sectors["worth"] / 2
    return Guidance(found.most, biases, found.work)


def _situation_of(grid: Grid, partition: StageSectors, case: Case) -> Situation:
    """Return the case's dark area. A sector that is too heavy for each of the live ties is as good as black."""
    span, top = grid.feeders[partition.feeder], int(partition.sectors["top"][case.isolation.top])
    dark, entries = np.arange(top, grid.buses["end"][top]), np.arange(span["entry_start"], span["entry_end"])
    usable = entries[np.isin(grid.entries["line"][entries], partition.usable_ties)]
    live = usable[np.isin(grid.entries["bus"][usable], dark) & ~np.isin(grid.entries["tail"][usable], dark)]
    sectors = partition.sector_of[dark - span["start"]]
    most_kw = grid.entry_headroom_kw[case.level, live].max(initial=0)
    gray = dark[~np.isin(sectors, case.isolation[1:]) & (partition.sectors["kw"][sectors] <= most_kw * (1 + 1e-9))]
    return Situation.of_gray(grid, partition.feeder, case.level, top, gray, live, usable)


def _links(grid: Grid, partition: StageSectors, situation: Situation, found: Divisible) -> Iterator[_Link]:
    """Yield the live ties, and each line or tie between gray sectors of the spine."""
    start, is_gray, loops = grid.feeders["start"][partition.feeder], situation.is_gray, grid.entries[situation.loops]
    demands_kw = found.fed * grid.buses["kw"] - np.bincount(grid.entries["bus"], found.entries_kw, len(grid.buses))
    demands_kw += np.bincount(loops["tail"], found.entries_kw[situation.loops], len(grid.buses))
    for entry, kw in zip(grid.entries[situation.entries], found.entries_kw[situation.entries], strict=True):
        yield _Link(kw, entry["site"], partition.sector_of[entry["bus"] - start], -1)
    for tie in loops[loops["bus"] < loops["tail"]]:
        kw = np.abs(found.entries_kw[situation.loops[loops["site"] == tie["site"]]]).sum()
        yield _Link(kw, tie["site"], *partition.sector_of[[tie["bus"] - start, tie["tail"] - start]])
    for sector in np.flatnonzero(partition.sectors["on_spine"])[1:]:
        bus, above = partition.sectors[["top", "parent"]][sector].tolist()
        if is_gray[bus] and is_gray[grid.buses["parent"][bus]]:
            yield _Link(abs(demands_kw[bus : grid.buses["end"][bus]].sum()), bus, sector, above)


def _sites_to_open(links: Iterable[_Link], sectors: int) -> list[int]:
    """Close the links that carry the most first, as Kruskal does, and return those that would then close a loop."""
    tree_of, sites = np.arange(sectors + 1), []
    for link in sorted(links, reverse=True):
        if tree_of[link.one] == tree_of[link.other]:
            sites.append(link.site)
        tree_of[tree_of == tree_of[link.one]] = tree_of[link.other]
    return sites
