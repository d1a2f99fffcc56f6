"""This module lays a problem out as the arrays of a `Grid`."""

import math

import numpy as np

from switchopt.instances.question.places import UPSTREAM
from switchopt.instances.question.problem import Problem
from switchopt.models.kernels import Records
from switchopt.models.simulator.grid.numbering import Numbering
from switchopt.models.simulator.grid.records import (
    BLOCKS,
    CLEARS,
    IDLE,
    NEEDED,
    PASSING,
    WORTH,
    Branch,
    BusFaults,
    Entry,
    Feeder,
    Grid,
    GridBus,
    GridCandidate,
    Supply,
)
from switchopt.models.simulator.grid.stages import find_stages
from switchopt.models.simulator.grid.ties import find_entries
from switchopt.models.simulator.settings import SETTINGS


def build_grid(problem: Problem, numbering: Numbering, branches: Records[Branch]) -> Grid:
    """Build the grid, given the network's branches. The arrays that go by level are left without any limits."""
    demand, rng = problem.demand, np.random.default_rng(0)
    buses, candidates = _buses(problem, numbering), _candidates(problem, numbering)
    loads = np.stack([demand.worth, demand.customers, demand.per_interruption]).take(numbering.order, axis=1)
    faults, feeders = _faults(problem, numbering, buses), _feeders(problem, numbering, buses, loads[WORTH])
    entries, groups = find_entries(problem, numbering, buses, feeders, branches)
    for keyed in (buses, candidates, entries):
        keyed["key"] = rng.integers(2**64, size=len(keyed), dtype=np.uint64)
    entries["key"] |= np.uint64(1)  # Keys are multiplied by these, and an odd factor loses no bits.
    _set_sizes(feeders, entries)
    _set_roles(buses, entries, branches)
    stages, stage_rows = find_stages(problem, numbering, buses, faults, feeders, entries, candidates)

    levels = len(demand.levels) + 1
    grid = Grid(
        buses, loads, faults, feeders, stages, stage_rows, entries, groups, candidates,
        level_weights=np.array([demand.weight(level) for level in demand.levels], float),
        branches=Branch.grid(levels, len(branches)),
        min_v2=np.zeros((levels, len(buses))),
        sources=Supply.grid(levels, len(numbering.sources)),
        feeder_loads=Supply.grid(levels, len(feeders)),
        entry_headroom_kw=np.full((levels, len(entries)), math.inf),
        group_headroom_kw=np.full((levels, len(groups)), math.inf),
        entry_safe_kw=np.zeros((levels, len(entries))),
    )  # fmt: skip
    grid.branches["max_current2"], grid.branches["least_ratio2"], grid.branches["most_ratio2"] = math.inf, 1, 1
    grid.sources["v2"], grid.sources["max_kva"] = 1, math.inf
    return grid


def _buses(problem: Problem, numbering: Numbering) -> Records[GridBus]:
    order, topology, buses = numbering.order, problem.network.topology, GridBus.zeros(len(numbering.order))
    buses["line"] = np.array(topology.supply_line)[order]
    buses["parent"] = numbering.index_of[np.array(topology.parent)[order]]
    buses["end"] = np.arange(len(order)) + np.array(topology.subtree_size)[order]
    powers = problem.study.load_scale * np.array([(bus.p_kw, bus.q_kvar) for bus in problem.network.buses], float)
    buses["kw"], buses["kvar"] = powers[order].T
    buses["customers"], buses["preference"] = problem.demand.customers[order], problem.preferences[order]
    return buses


def _guard(problem: Problem, kind: str) -> int:
    return CLEARS if kind == "recloser" else 0 if kind == "fuse" and problem.study.fuse_saving else BLOCKS


def _faults(problem: Problem, numbering: Numbering, buses: Records[GridBus]) -> Records[BusFaults]:
    faults, network = BusFaults.zeros(len(buses)), problem.network
    of_lines = [(line.failure_rate, line.repair_h, line.temporary_rate, line.temporary_h) for line in network.lines]
    figures = np.array(of_lines, float).reshape(-1, 4)[buses["line"]].T
    faults["line_rate"], faults["line_h"], faults["temporary_rate"], faults["temporary_h"] = figures
    of_buses = np.array([(bus.failure_rate, bus.repair_h) for bus in network.buses], float)
    faults["bus_rate"], faults["bus_h"] = of_buses[numbering.order].T
    upper_guards, lower_guards = faults["upper_guard"], faults["lower_guard"]
    for (line, place), kind in sorted(problem.protection.items()):  # The lowest device on a line comes last.
        if guard := _guard(problem, kind):
            (upper_guards if place == UPSTREAM else lower_guards)[numbering.site_of[line]] = guard
    return faults


def _feeders(problem: Problem, numbering: Numbering, buses: Records[GridBus], worths: np.ndarray) -> Records[Feeder]:
    starts, source_of = np.flatnonzero(buses["parent"] < 0), problem.network.topology.source_of
    feeders, kw, kvar = Feeder.zeros(len(starts)), buses["kw"], buses["kvar"]
    feeders["start"], feeders["end"] = starts, buses["end"][starts]
    feeders["source"] = [numbering.source_index[source_of[bus]] for bus in numbering.order[starts].tolist()]
    if len(starts):
        ratios = np.where((kw > 0) & (kvar >= 0), kvar / np.where(kw > 0, kw, 1), np.inf)
        least_ratios = np.minimum.reduceat(ratios, starts)
        feeders["kvar_per_kw"] = np.where(least_ratios < np.inf, least_ratios, 0)
        shortfalls_kvar = feeders["kvar_per_kw"].repeat(feeders["end"] - starts) * kw - kvar
        feeders["credit_kvar"] = np.add.reduceat(np.where(kvar < 0, shortfalls_kvar, 0), starts)
        feeders["worth"] = np.add.reduceat(worths, starts)
    return feeders


def _candidates(problem: Problem, numbering: Numbering) -> Records[GridCandidate]:
    offers, candidates = problem.candidates, GridCandidate.zeros(len(problem.candidates))
    lines = np.array([offer.line for offer in offers], int)
    touched = np.array(problem.network.topology.feeder_of)[numbering.line_ends[lines]]
    candidates["feeder"] = touched.max(axis=1)
    candidates["other"] = np.where(touched[:, 0] == touched[:, 1], -1, touched.min(axis=1))
    candidates["site"], candidates["place"] = numbering.site_of[lines], [offer.place for offer in offers]
    candidates["speed"] = np.searchsorted(numbering.speeds_h, [offer.ready_h for offer in offers])
    candidates["guard"] = [_guard(problem, offer.kind) if offer.trips else 0 for offer in offers]
    candidates["weight"], candidates["charge"] = problem.weights, problem.charges
    return candidates


def _set_sizes(feeders: Records[Feeder], entries: Records[Entry]) -> None:
    """Find how dear each feeder's load flows are. One holds the faulted feeder, and usually one neighbour."""
    sizes = feeders["end"] - feeders["start"]
    owners = np.repeat(np.arange(len(feeders)), feeders["entry_end"] - feeders["entry_start"])
    is_neighbour = (entries["tail_feeder"] >= 0) & (entries["is_internal"] == 0)
    neighbours = np.zeros(len(feeders), int)
    np.maximum.at(neighbours, owners[is_neighbour], sizes[entries["tail_feeder"][is_neighbour]])
    feeders["is_large"] = is_large = sizes + neighbours > SETTINGS.large_group_buses
    by_size = SETTINGS.flow_steps_per_bus * (sizes + neighbours)
    feeders["flow_steps"] = np.where(is_large, by_size, SETTINGS.small_flow_steps)


def _set_roles(buses: Records[GridBus], entries: Records[Entry], branches: Records[Branch]) -> None:
    """A load flow needs the heads of feeders, the buses with a load, a tie or a ratio, and where their paths fork."""
    lines, parents = branches[2 * buses["line"]], buses["parent"]
    is_needed = (buses["kw"] != 0) | (buses["kvar"] != 0) | (parents < 0)
    is_needed |= (lines["least_ratio2"] != 1) | (lines["most_ratio2"] != 1)
    is_needed[entries["bus"]] = True
    needed_before = np.append(0, is_needed.cumsum())
    is_idle = needed_before[buses["end"]] == needed_before[:-1]
    is_needed |= np.bincount(parents[~is_idle & (parents >= 0)], minlength=len(buses)) > 1
    buses["role"] = np.where(is_needed, NEEDED, np.where(is_idle, IDLE, PASSING))
