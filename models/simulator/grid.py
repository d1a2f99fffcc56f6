"""A problem laid out as the arrays of a `Grid`."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from switchopt.instances.question.places import DOWNSTREAM, MIDDLE, UPSTREAM
from switchopt.instances.question.problem import Problem
from switchopt.models.kernels import Records
from switchopt.models.simulator import arrays
from switchopt.models.simulator.arrays import (
    BLOCKS,
    CLEARS,
    BusFaults,
    Entry,
    Feeder,
    Grid,
    GridBus,
    GridCandidate,
    Node,
)
from switchopt.models.simulator.headroom import FEW_HALVINGS, HALVINGS, set_headroom
from switchopt.models.simulator.normal_state import LevelState
from switchopt.models.simulator.safe_loads import set_safe_loads

# Below this many buses in a group, cached verdicts on partial restorations save more than their load flows cost.
_LARGE_GROUP = 600
_SMALL_FLOW_STEPS, _FLOW_STEPS_PER_BUS = 100, 3
# In a large feeder with this many existing sectors on the way to its ties, a stage takes 0.1 s or more to score.
_DENSE_SECTORS = 8


class GridBuilder:
    """`order` lists the file positions of the grid's buses, and `index_of` is its inverse (-1 for sources).
    `speeds_h` has the distinct times from which new devices are ready."""

    def __init__(self, problem: Problem, levels: Sequence[LevelState], stop: np.ndarray) -> None:
        self.problem, self.levels, self.stop = problem, levels, stop
        self.network, self.topology = problem.network, problem.network.topology
        self.order = np.array([bus for feeder in self.topology.feeders for bus in feeder], int)
        self.index_of = np.full(len(self.network.buses), -1)
        self.index_of[self.order] = np.arange(len(self.order))
        self.sources = np.flatnonzero(self.index_of < 0)
        self.source_index = {int(bus): index for index, bus in enumerate(self.sources)}
        self.line_ends = np.array(self.topology.line_ends, int).reshape(-1, 2)
        self.site_of = self.index_of[self.line_ends[:, 1]]  # by line
        self.site_of[self.topology.ties] = len(self.order) + np.arange(len(self.topology.ties))
        self.speeds_h = sorted({candidate.ready_h for candidate in problem.candidates})
        self.kw, self.kvar = levels[0].electrics.kw / levels[0].scale, levels[0].electrics.kvar / levels[0].scale
        self._rng = np.random.default_rng(0)

    def build(self) -> Grid:
        buses, candidates, levels = self._buses(), self._candidates(), len(self.levels) + 1
        faults, feeders = self._faults(buses), self._feeders(buses)
        entries, groups = self._entries(buses, feeders)
        stages, stage_rows = self._stages(faults, feeders, entries, candidates)
        _set_sizes(feeders, entries)
        _find_dense_stages(buses, feeders, entries, stages, stage_rows)
        grid = Grid(
            buses, faults, feeders, stages, stage_rows, entries, groups, candidates,
            level_weights=np.array([self.problem.demand.weight(level) for level in self.problem.demand.levels], float),
            branches=arrays.Branch.grid(levels, 2 * len(self.network.lines)),
            min_v2=np.zeros((levels, len(buses))),
            sources=arrays.Supply.grid(levels, len(self.sources)),
            feeder_loads=arrays.Supply.grid(levels, len(feeders)),
            entry_rooms=arrays.Room.grid(levels, len(entries)),
            group_rooms=arrays.Room.grid(levels, len(groups)),
        )  # fmt: skip
        grid.entry_rooms["max_kw"] = grid.group_rooms["max_kw"] = grid.group_rooms["usage"] = math.inf
        nodes, node_of = Node.zeros(most_nodes(grid)), np.zeros(len(buses), np.int64)
        for index, level in enumerate(self.levels):
            self._fill_level(grid, index, level)
            if len(entries):
                set_headroom(grid, index, nodes, node_of, FEW_HALVINGS if self.problem.given else HALVINGS, self.stop)
                set_safe_loads(grid, index, np.hypot(self.kw, self.kvar)[self.sources], self.problem.study.v_min_pu)
        unlimited = grid.branches[levels - 1]
        unlimited["max_current2"], unlimited["least_ratio2"], unlimited["most_ratio2"] = math.inf, 1, 1
        grid.sources[levels - 1]["v2"], grid.sources[levels - 1]["max_kva"] = 1, math.inf
        return grid

    def _keys(self, count: int) -> np.ndarray:
        return self._rng.integers(2**64, size=count, dtype=np.uint64)

    def _fill_level(self, grid: Grid, index: int, level: LevelState) -> None:
        grid.branches[index] = level.electrics.branches
        branches, sources, loads = grid.branches[index], grid.sources[index], grid.feeder_loads[index]
        branches["r"] *= level.scale
        branches["x"] *= level.scale
        branches["max_current2"] = (level.limits.ampacity_a.repeat(2) * level.electrics.kva_per_amp / level.scale) ** 2
        grid.min_v2[index] = level.limits.v_min_pu[self.order] ** 2
        roots, heads = level.normal[self.sources], level.normal[self.order[grid.feeders["start"]]]
        sources["kw"], sources["kvar"] = roots["flow_kw"] / level.scale, roots["flow_kvar"] / level.scale
        sources["v2"], sources["max_kva"] = roots["v2"], level.limits.capacity_kva[self.sources] / level.scale
        loads["kw"] = (heads["flow_kw"] + heads["r"] * heads["current2"]) / level.scale
        loads["kvar"] = (heads["flow_kvar"] + heads["x"] * heads["current2"]) / level.scale

    def _buses(self) -> Records[GridBus]:
        order, demand = self.order, self.problem.demand
        buses = GridBus.zeros(len(order))
        buses["line"] = np.array(self.topology.supply_line)[order]
        buses["parent"] = self.index_of[np.array(self.topology.parent)[order]]
        buses["end"] = np.arange(len(order)) + np.array(self.topology.subtree_size)[order]
        buses["kw"], buses["kvar"], buses["kva"] = self.kw[order], self.kvar[order], np.hypot(self.kw, self.kvar)[order]
        buses["worth"], buses["customers"], buses["key"] = (
            demand.worth[order],
            demand.customers[order],
            self._keys(len(order)),
        )
        buses["preference"] = self.problem.preferences[order]
        return buses

    def _guard(self, kind: str) -> int:
        return CLEARS if kind == "recloser" else 0 if kind == "fuse" and self.problem.study.fuse_saving else BLOCKS

    def _faults(self, buses: Records[GridBus]) -> Records[BusFaults]:
        faults, network = BusFaults.zeros(len(buses)), self.network
        of_lines = [(line.failure_rate, line.repair_h, line.temporary_rate, line.temporary_h) for line in network.lines]
        figures = np.array(of_lines, float).reshape(-1, 4)[buses["line"]].T
        faults["line_rate"], faults["line_h"], faults["temporary_rate"], faults["temporary_h"] = figures
        faults["bus_rate"], faults["bus_h"] = np.array(
            [(bus.failure_rate, bus.repair_h) for bus in network.buses], float
        )[self.order].T
        faults["per_interruption"] = self.problem.demand.per_interruption[self.order]
        for (line, place), kind in sorted(self.problem.protection.items()):  # the lowest on a line comes last
            if guard := self._guard(kind):
                faults["upper_guard" if place == UPSTREAM else "lower_guard"][self.site_of[line]] = guard
        return faults

    def _feeders(self, buses: Records[GridBus]) -> Records[Feeder]:
        starts = np.flatnonzero(buses["parent"] < 0)
        feeders = Feeder.zeros(len(starts))
        feeders["start"], feeders["end"] = starts, buses["end"][starts]
        feeders["source"] = [self.source_index[self.topology.source_of[bus]] for bus in self.order[starts]]
        if len(starts):
            kw, kvar, feeders["worth"] = buses["kw"], buses["kvar"], np.add.reduceat(buses["worth"], starts)
            ratios = np.minimum.reduceat(
                np.where((kw > 0) & (kvar >= 0), kvar / np.where(kw > 0, kw, 1), np.inf), starts
            )
            feeders["kvar_per_kw"] = np.where(ratios < np.inf, ratios, 0)
            short = feeders["kvar_per_kw"].repeat(feeders["end"] - starts) * kw - kvar
            feeders["credit_kvar"] = np.add.reduceat(np.where(kvar < 0, short, 0), starts)
        return feeders

    def _supply_of(self, bus: int) -> tuple[int, int]:
        """What a transfer from this bus competes for: a feeder, or a source as a whole."""
        source = self.topology.source_of[bus]
        limited = self.network.buses[source].capacity_kva is not None
        return self.source_index[source], -1 if limited else self.topology.feeder_of[bus]

    def _entries(
        self, buses: Records[GridBus], feeders: Records[Feeder]
    ) -> tuple[Records[Entry], Records[arrays.Group]]:
        topology, electrics = self.topology, self.levels[0].electrics
        ways_in: list[list[tuple[int, int, int]]] = [[] for _ in topology.feeders]
        for tie in topology.ties if self.problem.study.use_ties else ():
            for bus, tail in (topology.line_ends[tie], topology.line_ends[tie][::-1]):
                if topology.feeder_of[bus] >= 0:
                    ways_in[topology.feeder_of[bus]].append((bus, tail, tie))

        # Whether a line, or any line or load of a feeder, has: a capacitor, a series capacitor, a ratio.
        branches = electrics.branches[::2]
        of_line = np.stack(
            [branches["x"] < 0, branches["x"] < 0, (branches["least_ratio2"] != 1) | (branches["most_ratio2"] != 1)], 1
        )
        of_bus = of_line[buses["line"]] | np.outer(buses["kvar"] < 0, (True, False, False))
        of_feeder = np.logical_or.reduceat(of_bus, feeders["start"]) if len(feeders) else of_bus
        of_source = np.zeros((len(self.sources), 3), bool)
        np.logical_or.at(of_source[:, 2], feeders["source"], of_feeder[:, 2])
        of_source[:, 0] = self.kvar[self.sources] < 0
        np.logical_or.at(of_source[:, 0], feeders["source"], of_feeder[:, 0])

        rows, groups, entry_ends, group_ends = [], [], [0], [0]
        for feeder, ways in enumerate(ways_in):
            supplies = {self._supply_of(topology.feeders[feeder][0]): 0}
            for _, tail, _ in ways:
                supplies.setdefault(self._supply_of(tail), len(supplies))
            traits = [
                of_feeder[feeder]
                | (of_source[source] if other < 0 and self.network.buses[self.sources[source]].capacity_kva else False)
                for source, other in supplies
            ]
            own = []
            for bus, tail, tie in ways:
                group, other = supplies[self._supply_of(tail)], topology.feeder_of[tail]
                own.append((group, other, bus, tail, tie, other == feeder))
                for affected in (
                    range(len(traits)) if other == feeder else (group,)
                ):  # any group may pass an internal tie
                    traits[affected] = traits[affected] | of_line[tie] | (of_feeder[other] if other >= 0 else False)
            rows += sorted(own)
            groups += [
                (source, not found[0], not found[1], found[2])
                for (source, _), found in zip(supplies, traits, strict=True)
            ]
            entry_ends.append(len(rows))
            group_ends.append(len(groups))
        feeders["entry_start"], feeders["entry_end"] = entry_ends[:-1], entry_ends[1:]
        feeders["group_start"], feeders["group_end"] = group_ends[:-1], group_ends[1:]

        entries, group_records = Entry.zeros(len(rows)), arrays.Group.zeros(len(groups))
        entries["group"], entries["tail_feeder"], ends, tails, ties, entries["internal"] = (
            np.array(rows, int).reshape(-1, 6).T
        )
        entries["line"], entries["site"], entries["bus"], entries["tail"] = (
            ties,
            self.site_of[ties],
            self.index_of[ends],
            self.index_of[tails],
        )
        entries["standing_h"] = [min(self.problem.standing_h.get(tie, {0: math.inf}).values()) for tie in ties]
        entries["branch"], entries["key"] = (
            electrics.branches_of([row[2:5] for row in rows]),
            self._keys(len(rows)) | np.uint64(1),
        )
        group_records[:] = groups
        return entries, group_records

    def _stages(
        self,
        faults: Records[BusFaults],
        feeders: Records[Feeder],
        entries: Records[Entry],
        candidates: Records[GridCandidate],
    ) -> tuple[Records[arrays.Stage], Records[arrays.StageRow]]:
        """Each feeder has a stage for each switching time that concerns it."""
        ready_h = np.full((len(faults), 3), math.inf)  # by place bit
        for line, places in self.problem.standing_h.items():
            for place, hours in places.items() if self.site_of[line] < len(faults) else ():
                ready_h[self.site_of[line], place.bit_length() - 1] = hours
        rates = np.stack([faults["line_rate"], faults["temporary_rate"], faults["bus_rate"]], 1)
        repairs_h = np.stack([faults["line_h"], faults["temporary_h"], faults["bus_h"]], 1)
        offered = np.zeros((len(feeders) + 1, len(self.speeds_h)), bool)
        for side in ("feeder", "other"):
            offered[candidates[side], candidates["speed"]] = True

        stages, standing, fault_h, stage_ends, row_count = [], [np.zeros(0, int)], [np.zeros((0, 3))], [0], 0
        for feeder, (start, end, first, last) in enumerate(
            feeders[["start", "end", "entry_start", "entry_end"]].tolist()
        ):
            feeders["has_temporary_faults"][feeder] = rates[start:end, 1].any()
            new_h = [hours for hours, there in zip(self.speeds_h, offered[feeder], strict=True) if there]
            times = {0.0, *new_h, *ready_h[start:end].ravel().tolist(), *entries["standing_h"][first:last].tolist()}
            for start_h, end_h in pairwise(sorted({*times, math.inf})):
                hours = rates[start:end] * np.maximum(np.minimum(repairs_h[start:end], end_h) - start_h, 0)
                if hours.any():
                    stages.append((start_h, end_h, row_count - start, bisect_right(self.speeds_h, start_h) - 1, 0))
                    standing.append((ready_h[start:end] <= start_h) @ (UPSTREAM, MIDDLE, DOWNSTREAM))
                    fault_h.append(hours)
                    row_count += end - start
            stage_ends.append(len(stages))
        feeders["stage_start"], feeders["stage_end"] = stage_ends[:-1], stage_ends[1:]

        records, rows = arrays.Stage.zeros(len(stages)), arrays.StageRow.zeros(row_count)
        records[:], rows["standing"] = stages, np.concatenate(standing)
        rows["line_h"], rows["temporary_h"], rows["bus_h"] = np.concatenate(fault_h).T
        return records, rows

    def _candidates(self) -> Records[GridCandidate]:
        offers, candidates = self.problem.candidates, GridCandidate.zeros(len(self.problem.candidates))
        lines = [offer.line for offer in offers]
        touched = np.array(self.topology.feeder_of)[self.line_ends[lines]]
        candidates["feeder"] = touched.max(axis=1)
        candidates["other"] = np.where(touched[:, 0] == touched[:, 1], -1, touched.min(axis=1))
        candidates["site"], candidates["place"] = self.site_of[lines], [offer.place for offer in offers]
        candidates["speed"] = np.searchsorted(self.speeds_h, [offer.ready_h for offer in offers])
        candidates["guard"] = [self._guard(offer.kind) if offer.trips else 0 for offer in offers]
        candidates["weight"], candidates["charge"] = self.problem.weights, self.problem.charges
        candidates["key"] = self._keys(len(lines))
        return candidates


def _set_sizes(feeders: Records[Feeder], entries: Records[Entry]) -> None:
    """A load flow holds the faulted feeder, and usually one neighbour."""
    sizes = feeders["end"] - feeders["start"]
    owners = np.repeat(np.arange(len(feeders)), feeders["entry_end"] - feeders["entry_start"])
    is_neighbour = (entries["tail_feeder"] >= 0) & (entries["internal"] == 0)
    neighbours = np.zeros(len(feeders), int)
    np.maximum.at(neighbours, owners[is_neighbour], sizes[entries["tail_feeder"][is_neighbour]])
    feeders["is_large"] = sizes + neighbours > _LARGE_GROUP
    feeders["flow_steps"] = np.where(feeders["is_large"], _FLOW_STEPS_PER_BUS * (sizes + neighbours), _SMALL_FLOW_STEPS)


def _find_dense_stages(
    buses: Records[GridBus],
    feeders: Records[Feeder],
    entries: Records[Entry],
    stages: Records[arrays.Stage],
    rows: Records[arrays.StageRow],
) -> None:
    for span in feeders[feeders["is_large"] > 0]:
        own, ties = np.arange(span["start"], span["end"]), entries[span["entry_start"] : span["entry_end"]]
        for stage in stages[span["stage_start"] : span["stage_end"]]:
            ends = np.sort(ties["bus"][ties["standing_h"] <= stage["start_h"]])
            on_spine = np.searchsorted(ends, own) < np.searchsorted(ends, buses["end"][own])
            sectors = np.count_nonzero(rows["standing"][stage["offset"] + own[on_spine]])
            stage["dense_sectors"] = sectors if sectors >= _DENSE_SECTORS else 0


def most_nodes(grid: Grid) -> int:
    """In the load flow of any group."""
    sizes, entries = (
        grid.feeders["end"] - grid.feeders["start"],
        grid.feeders["entry_end"] - grid.feeders["entry_start"],
    )
    return min(int(sizes.max(initial=0)) * (int(entries.max(initial=0)) + 1), len(grid.buses)) + 2
