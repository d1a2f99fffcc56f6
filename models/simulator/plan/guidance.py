"""This module gives a hard restoration a bound and a first forest, both from the program of divisible restoration.

The program's power spreads over all lines at once. The forest opens each loop where the least of it flows. Between two
town feeders with twenty ties, such a forest comes within 0.3% of the bound, where random ones stay 2% short.
"""

from typing import NamedTuple

import numpy as np

from switchopt.models.simulator.capacity.dark_area import Outage
from switchopt.models.simulator.capacity.divisible import Divisible, bound_divisible
from switchopt.models.simulator.capacity.mesh_losses import MeshLosses
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.grid.records import WORTH, Grid
from switchopt.models.simulator.plan.cases import Case, StageSectors

_OPEN = 3.0  # No forest takes a site with this detour if it has a choice.


class Guidance(NamedTuple):
    most: float  # No restoration serves more worth.
    detours: np.ndarray  # by site, as `restoration/forests.py` takes them
    work: int


def guidance_for(simulator: Simulator, partition: StageSectors, case: Case, stop: np.ndarray) -> Guidance:
    """Solve the program for one case."""
    grid = simulator.grid
    outage = _outage_of(grid, partition, case)
    found = bound_divisible(grid, simulator.sizes, outage, grid.loads[WORTH], stop)
    detours = np.zeros(simulator.sizes.sites)
    detours[_sites_to_open(_links(grid, partition, outage, found), len(partition.sectors))] = _OPEN
    return Guidance(found.most, detours, found.work)


def _outage_of(grid: Grid, partition: StageSectors, case: Case) -> Outage:
    span, top = grid.feeders[partition.feeder], int(partition.sectors["top"][case.isolation.top])
    dark = np.arange(top, grid.buses["end"][top])
    is_gray = np.zeros(len(grid.buses) + 1, bool)  # The last one stands for a source.
    is_gray[dark] = ~np.isin(partition.sector_of[dark - span["start"]], case.isolation[1:])
    entries = grid.entries[span["entry_start"] : span["entry_end"]]
    leads_in = np.isin(entries["line"], partition.usable_ties) & is_gray[entries["bus"]]
    live = span["entry_start"] + np.flatnonzero(leads_in & ~np.isin(entries["tail"], dark))
    loops = span["entry_start"] + np.flatnonzero(leads_in & is_gray[entries["tail"]])
    return Outage(partition.feeder, case.level, top, is_gray[:-1], live, loops)


def _links(grid: Grid, partition: StageSectors, outage: Outage, found: Divisible) -> list[tuple[float, int, int, int]]:
    """List the kW, the two sectors and the site of each line or tie between gray sectors. All that is live is -1."""
    start, sectors, entries = grid.feeders["start"][partition.feeder], partition.sectors, grid.entries[outage.entries]
    demands_kw = found.fed * grid.buses["kw"] - np.bincount(grid.entries["bus"], found.entries_kw, len(grid.buses))
    mesh = MeshLosses(grid, outage.level, outage.top, outage.is_gray, outage.loops, "r")
    lines_kw, loops_kw = mesh.flows(demands_kw[outage.top : grid.buses["end"][outage.top]])
    tops = sectors["top"][sectors["on_spine"] > 0]
    tops = tops[(tops > outage.top) & outage.is_gray[tops] & outage.is_gray[grid.buses["parent"][tops]]]
    kw = np.concatenate([lines_kw[tops - outage.top], loops_kw, found.entries_kw[outage.entries]])
    ones = partition.sector_of[np.concatenate([tops, mesh.ties["bus"], entries["bus"]]) - start]
    others = partition.sector_of[np.append(grid.buses["parent"][tops], mesh.ties["tail"]) - start]
    others = np.append(others, np.full(len(entries), -1))
    sites = np.concatenate([tops, mesh.ties["site"], entries["site"]])
    return list(zip(np.abs(kw).tolist(), ones.tolist(), others.tolist(), sites.tolist(), strict=True))


def _sites_to_open(links: list[tuple[float, int, int, int]], sectors: int) -> list[int]:
    """Close the links that carry the most first, as Kruskal does, and return those that would then close a loop."""
    tree_of, sites = np.arange(sectors + 1), []
    for _, one, other, site in sorted(links, reverse=True):
        if tree_of[one] == tree_of[other]:
            sites.append(site)
        tree_of[tree_of == tree_of[one]] = tree_of[other]
    return sites
