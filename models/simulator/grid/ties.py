"""This module lists the entries into each feeder, and gathers them into groups."""

import math
from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from switchopt.instances.question.problem import Problem
from switchopt.models.kernels import Records
from switchopt.models.simulator.grid.numbering import Numbering
from switchopt.models.simulator.grid.records import Branch, Entry, Feeder, GridBus, Group

_CAPACITOR, _SERIES_CAPACITOR, _RATIO = 1, 2, 4  # These bits say what a line, a feeder or a group holds.


class _Way(NamedTuple):
    """This is an entry, with its buses and its tie by their positions in the file."""

    group: int
    tail_feeder: int
    bus: int
    tail: int
    tie: int


def find_entries(
    problem: Problem, numbering: Numbering, buses: Records[GridBus], feeders: Records[Feeder], branches: Records[Branch]
) -> tuple[Records[Entry], Records[Group]]:
    """Return the entries and the groups of all feeders, and give each feeder its ranges of them."""
    topology = problem.network.topology
    ends_in: list[list[tuple[int, int, int]]] = [[] for _ in topology.feeders]
    for tie in topology.ties if problem.study.use_ties else ():
        for bus, tail in (topology.line_ends[tie], topology.line_ends[tie][::-1]):
            if topology.feeder_of[bus] >= 0:
                ends_in[topology.feeder_of[bus]].append((bus, tail, tie))

    contents, entries, groups = _Contents(problem, buses, feeders, branches), list[tuple](), list[tuple]()
    entry_ends, group_ends = [0], [0]
    for feeder, ends in enumerate(ends_in):
        supplies = {_supply_of(problem, topology.feeders[feeder][0]): 0}
        numbers = [supplies.setdefault(_supply_of(problem, tail), len(supplies)) for _, tail, _ in ends]
        ways = sorted(_Way(group, topology.feeder_of[end[1]], *end) for group, end in zip(numbers, ends, strict=True))
        entries += [_entry(problem, numbering, feeder, way) for way in ways]
        for (source, _), group in supplies.items():
            # The power of any group may pass a tie within the feeder.
            held = contents.of_group(feeder, source, [way for way in ways if group == way.group or feeder == way[1]])
            kinds = (not held & _CAPACITOR, not held & _SERIES_CAPACITOR, bool(held & _RATIO))
            groups.append((numbering.source_index[source], *kinds))
        entry_ends.append(len(entries))
        group_ends.append(len(groups))
    feeders["entry_start"], feeders["entry_end"] = entry_ends[:-1], entry_ends[1:]
    feeders["group_start"], feeders["group_end"] = group_ends[:-1], group_ends[1:]
    return Entry.of_rows(entries), Group.of_rows(groups)


def _supply_of(problem: Problem, bus: int) -> tuple[int, int]:
    """Return the source and the feeder that a transfer from this bus competes for. A limited source is one whole."""
    network = problem.network
    source = network.topology.source_of[bus]
    return source, -1 if network.buses[source].capacity_kva is not None else network.topology.feeder_of[bus]


def _entry(problem: Problem, numbering: Numbering, feeder: int, way: _Way) -> tuple:
    standing_h = min(problem.standing_h.get(way.tie, {0: math.inf}).values())
    branch = 2 * way.tie + (problem.network.topology.line_ends[way.tie][0] != way.tail)
    ends, site = (numbering.index_of[way.bus], numbering.index_of[way.tail]), numbering.site_of[way.tie]
    return 0, standing_h, *ends, way.tail_feeder, site, way.tie, branch, way.group, way.tail_feeder == feeder


class _Contents:
    """This knows which lines, feeders and sources hold a capacitor, a series capacitor or a ratio."""

    def __init__(
        self, problem: Problem, buses: Records[GridBus], feeders: Records[Feeder], branches: Records[Branch]
    ) -> None:
        network, forward = problem.network, branches[::2]
        has_ratio = (forward["least_ratio2"] != 1) | (forward["most_ratio2"] != 1)
        self._of_line = (_CAPACITOR | _SERIES_CAPACITOR) * (forward["x"] < 0) | _RATIO * has_ratio
        of_bus = self._of_line[buses["line"]] | _CAPACITOR * (buses["kvar"] < 0)
        self._of_feeder = np.bitwise_or.reduceat(of_bus, feeders["start"]).tolist() if len(feeders) else []
        # The other feeders of a source matter only where its capacity is limited.
        self._of_limited_source = {
            index: _CAPACITOR * (bus.q_kvar < 0) for index, bus in enumerate(network.buses) if bus.capacity_kva
        }
        for (head, *_), held in zip(network.topology.feeders, self._of_feeder, strict=True):
            if (source := network.topology.source_of[head]) in self._of_limited_source:
                self._of_limited_source[source] |= held & ~_SERIES_CAPACITOR

    def of_group(self, feeder: int, source: int, ways: list[_Way]) -> int:
        """Return what a load flow can hold when these ways into the feeder draw on this source."""
        neighbours = [self._of_feeder[way.tail_feeder] for way in ways if way.tail_feeder >= 0]
        own = self._of_feeder[feeder] | self._of_limited_source.get(source, 0)
        return reduce(or_, [*neighbours, *(int(self._of_line[way.tie]) for way in ways)], own)
