"""A problem laid out as the arrays of a `Grid`."""

import math
from itertools import pairwise

import numpy as np

from switchopt.instances.question.problem import Limits, Problem
from switchopt.models.kernels import Records
from switchopt.models.simulator import arrays
from switchopt.models.simulator.arrays import Entry, Grid, GridBus, GridCandidate, Node
from switchopt.models.simulator.headroom import set_headroom
from switchopt.models.simulator.normal_state import Electrics


class GridBuilder:
    """`order` lists the file positions of the grid's buses, and `index_of` is its inverse (-1 for sources)."""

    def __init__(self, problem: Problem, electrics: Electrics, normal: Records[Node], limits: Limits) -> None:
        self.problem, self.electrics, self.normal, self.limits = problem, electrics, normal, limits
        self.network, self.topology = problem.network, problem.network.topology
        self.order = np.array([bus for feeder in self.topology.feeders for bus in feeder], int)
        self.index_of = np.full(len(self.network.buses), -1)
        self.index_of[self.order] = np.arange(len(self.order))
        self.sources = np.flatnonzero(self.index_of < 0)
        self.source_index = {int(bus): index for index, bus in enumerate(self.sources)}
        self.tie_site = {tie: len(self.order) + count for count, tie in enumerate(self.topology.ties)}
        self.branches = electrics.branches.copy()
        self.branches["max_current2"] = (limits.ampacity_a.repeat(2) * electrics.kva_per_amp) ** 2
        self._rng = np.random.default_rng(0)

    def build(self) -> Grid:
        buses = self._buses()
        feeders = self._feeders(buses)
        entries, groups = self._entries(feeders)
        stages, stage_rows = self._stages(buses, feeders, entries)
        grid = Grid(
            buses, self.branches, self._sources(), feeders, stages, stage_rows, entries, groups, self._candidates()
        )
        source_kva = np.hypot(self.electrics.kw, self.electrics.kvar)[self.sources]
        set_headroom(grid, self.normal[self.order], source_kva, self.problem.study.v_min_pu, self.problem.inductive)
        return grid

    def _keys(self, count: int) -> np.ndarray:
        return self._rng.integers(2**64, size=count, dtype=np.uint64)

    def _buses(self) -> Records[GridBus]:
        order, electrics = self.order, self.electrics
        buses = arrays.GridBus.zeros(len(order))
        lines = buses["line"] = np.array(self.topology.supply_line)[order]
        buses["parent"] = self.index_of[np.array(self.topology.parent)[order]]
        buses["end"] = np.arange(len(order)) + np.array(self.topology.subtree_size)[order]
        buses["kw"], buses["kvar"] = electrics.kw[order], electrics.kvar[order]
        buses["kva"] = np.hypot(buses["kw"], buses["kvar"])
        buses["customers"] = np.array([bus.customers for bus in self.network.buses], float)[order]
        buses["r"], buses["x"] = self.branches["r"][2 * lines], self.branches["x"][2 * lines]
        buses["max_current2"], buses["min_v2"] = (
            self.branches["max_current2"][2 * lines],
            self.limits.v_min_pu[order] ** 2,
        )
        buses["key"] = self._keys(len(order))
        return buses

    def _sources(self) -> Records[arrays.Source]:
        sources, normal = arrays.Source.zeros(len(self.sources)), self.normal[self.sources]
        sources["v2"], sources["kw"], sources["kvar"] = normal["v2"], normal["flow_kw"], normal["flow_kvar"]
        sources["max_kva"] = self.limits.capacity_kva[self.sources]
        return sources

    def _feeders(self, buses: Records[GridBus]) -> Records[arrays.Feeder]:
        starts = np.flatnonzero(buses["parent"] < 0)
        feeders, heads = arrays.Feeder.zeros(len(starts)), self.normal[self.order[starts]]
        feeders["start"], feeders["end"] = starts, buses["end"][starts]
        feeders["source"] = [self.source_index[self.topology.source_of[bus]] for bus in self.order[starts]]
        feeders["kw"] = heads["flow_kw"] + heads["r"] * heads["current2"]
        feeders["kvar"] = heads["flow_kvar"] + heads["x"] * heads["current2"]
        return feeders

    def _supply_of(self, bus: int) -> tuple[int, int]:
        """What a transfer from this bus competes for: a feeder, or a source as a whole."""
        source = self.topology.source_of[bus]
        limited = self.limits.capacity_kva[source] < math.inf
        return self.source_index[source], -1 if limited else self.topology.feeder_of[bus]

    def _entries(self, feeders: Records[arrays.Feeder]) -> tuple[Records[Entry], Records[arrays.Group]]:
        topology = self.topology
        ways_in: list[list[tuple[int, int, int]]] = [[] for _ in topology.feeders]
        for tie in topology.ties if self.problem.study.use_ties else ():
            for bus, tail in (topology.line_ends[tie], topology.line_ends[tie][::-1]):
                if topology.feeder_of[bus] >= 0:
                    ways_in[topology.feeder_of[bus]].append((tie, bus, tail))

        rows, group_sources, entry_ends, group_ends = [], [], [0], [0]
        for feeder, ways in enumerate(ways_in):
            groups = {self._supply_of(topology.feeders[feeder][0]): 0}
            for tie, bus, tail in ways:
                group = groups.setdefault(self._supply_of(tail), len(groups))
                rows.append((tie, bus, tail, group, topology.feeder_of[tail], topology.feeder_of[tail] == feeder))
            group_sources += [source for source, _ in groups]
            entry_ends.append(len(rows))
            group_ends.append(len(group_sources))
        feeders["entry_start"], feeders["entry_end"] = entry_ends[:-1], entry_ends[1:]
        feeders["group_start"], feeders["group_end"] = group_ends[:-1], group_ends[1:]

        entries = arrays.Entry.zeros(len(rows))
        ties, buses, tails, entries["group"], entries["tail_feeder"], entries["internal"] = (
            np.array(rows, int).reshape(-1, 6).T
        )
        entries["line"], entries["bus"], entries["tail"] = ties, self.index_of[buses], self.index_of[tails]
        entries["site"] = [self.tie_site[tie] for tie in ties]
        entries["standing_h"] = [min(self.problem.standing_h.get(tie, {0: math.inf}).values()) for tie in ties]
        entries["branch"] = self.electrics.branches_of([(bus, tail, tie) for tie, bus, tail, *_ in rows])
        for name in ("r", "x", "max_current2"):
            entries[name] = self.branches[name][entries["branch"]]
        entries["key"] = self._keys(len(rows)) | np.uint64(1)
        group_records = arrays.Group.zeros(len(group_sources))
        group_records["source"] = group_sources
        return entries, group_records

    def _stages(
        self, buses: Records[GridBus], feeders: Records[arrays.Feeder], entries: Records[Entry]
    ) -> tuple[Records[arrays.Stage], Records[arrays.StageRow]]:
        """Each feeder has a stage for each switching time that concerns it."""
        ready_h = np.full((len(buses), 3), math.inf)  # by place bit
        for line, places in self.problem.standing_h.items():
            if line not in self.tie_site:
                for place, hours in places.items():
                    ready_h[self._site(line), place.bit_length() - 1] = hours
        line_faults = np.array([(line.failure_rate, line.repair_h) for line in self.network.lines], float)
        bus_faults = np.array([(bus.failure_rate, bus.repair_h) for bus in self.network.buses], float)
        # By bus, then line or bus fault, then rate or repair time.
        faults = np.stack([line_faults.reshape(-1, 2)[buses["line"]], bus_faults[self.order]], axis=1)

        new_h = self.problem.study.new_switch_h
        stages, standing, fault_h, stage_ends, row_count = [], [np.zeros(0, int)], [np.zeros((0, 2))], [0], 0
        for start, end, first, last in feeders[["start", "end", "entry_start", "entry_end"]].tolist():
            rate, repair_h = faults[start:end, :, 0], faults[start:end, :, 1]
            times = {0.0, new_h, *ready_h[start:end].ravel().tolist(), *entries["standing_h"][first:last].tolist()}
            for start_h, end_h in pairwise(sorted({*times, math.inf})):
                hours = rate * np.maximum(np.minimum(repair_h, end_h) - start_h, 0)
                if hours.any():
                    stages.append((row_count - start, new_h <= start_h, start_h, end_h))
                    standing.append((ready_h[start:end] <= start_h) @ (1, 2, 4))
                    fault_h.append(hours)
                    row_count += end - start
            stage_ends.append(len(stages))
        feeders["stage_start"], feeders["stage_end"] = stage_ends[:-1], stage_ends[1:]

        records, rows = arrays.Stage.zeros(len(stages)), arrays.StageRow.zeros(row_count)
        for column, name in enumerate(("offset", "new_switches_ready", "start_h", "end_h")):
            records[name] = [stage[column] for stage in stages]
        rows["standing"] = np.concatenate(standing)
        rows["line_h"], rows["bus_h"] = np.concatenate(fault_h).T
        return records, rows

    def _site(self, line: int) -> int:
        return self.tie_site[line] if line in self.tie_site else self.index_of[self.topology.line_ends[line][1]]

    def _candidates(self) -> Records[GridCandidate]:
        problem, topology = self.problem, self.topology
        candidates = arrays.GridCandidate.zeros(len(problem.candidates))
        lines = [candidate.line for candidate in problem.candidates]
        touched = np.array(topology.feeder_of)[np.array(topology.line_ends, int).reshape(-1, 2)[lines]]
        candidates["feeder"] = touched.max(axis=1)
        candidates["other"] = np.where(touched[:, 0] == touched[:, 1], -1, touched.min(axis=1))
        candidates["site"] = [self._site(line) for line in lines]
        candidates["place"] = [candidate.place for candidate in problem.candidates]
        candidates["weight"], candidates["charge"] = problem.weights, problem.charges
        candidates["key"] = self._keys(len(lines))
        return candidates
