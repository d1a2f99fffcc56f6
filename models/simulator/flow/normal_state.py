"""This module solves the load flow of any state, and finds the limits that the normal state leaves in force."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from switchopt.instances.errors import InputError, some
from switchopt.instances.network import Network
from switchopt.instances.notices import warn
from switchopt.instances.question.problem import Limits, Problem
from switchopt.models.kernels import Records
from switchopt.models.simulator.flow.sweep import Node, sweep
from switchopt.models.simulator.grid.numbering import Numbering
from switchopt.models.simulator.grid.records import Branch, Grid

SLACK = 1e-9  # relative: a limit that is met exactly is not broken

Feed = tuple[int, int, int]  # a bus, the bus that feeds it, and the line between them
Feeds = Sequence[Feed] | np.ndarray


def as_rows(feeds: Feeds) -> np.ndarray:
    """Return an array with a row for each feed."""
    return feeds if isinstance(feeds, np.ndarray) else np.fromiter(chain.from_iterable(feeds), int).reshape(-1, 3)


@dataclass(frozen=True)
class Electrics:
    """A network's figures on a base of 1 kVA, by position in the file. `branches` have no limits here."""

    kw: np.ndarray
    kvar: np.ndarray
    v_set_pu: np.ndarray
    branches: Records[Branch]
    kva_per_amp: np.ndarray  # by branch
    first_end: np.ndarray  # by line
    normal_feeds: dict[int, np.ndarray]  # by source

    @classmethod
    def of(cls, network: Network) -> "Electrics":
        """Gather the network's electrical data."""
        ends = np.array(network.topology.line_ends, int).reshape(-1, 2)
        kv = np.array([bus.kv for bus in network.buses], float)[ends].min(axis=1).repeat(2)
        branches = Branch.zeros(2 * len(network.lines))
        branches["least_ratio2"] = branches["most_ratio2"] = 1.0
        for position, line in enumerate(network.lines):
            if line.kind == "regulator":
                ratios2 = (1 - line.tap_range) ** 2, (1 + line.tap_range) ** 2, line.v_set_pu**2
                branches[["least_ratio2", "most_ratio2", "set_v2"]][2 * position] = ratios2
            elif line.kind == "transformer":
                towards = 2 * position + (network.buses[ends[position, 0]] is network.tapped_end(line))
                kv[towards] *= line.tap  # which refers the impedance to the near side of the ratio
                for name in ("least_ratio2", "most_ratio2"):
                    branches[name][[towards, towards ^ 1]] = line.tap**2, line.tap**-2
        branches["r"] = np.array([line.r_ohm for line in network.lines], float).repeat(2) / (1000 * kv**2)
        branches["x"] = np.array([line.x_ohm for line in network.lines], float).repeat(2) / (1000 * kv**2)
        return cls(
            kw=np.array([bus.p_kw for bus in network.buses], float),
            kvar=np.array([bus.q_kvar for bus in network.buses], float),
            v_set_pu=np.array([bus.v_set_pu for bus in network.buses], float),
            branches=branches,
            kva_per_amp=math.sqrt(3) * kv,
            first_end=ends[:, 0],
            normal_feeds=_normal_feeds(network),
        )

    def scaled(self, load_scale: float) -> "Electrics":
        """Return the same with the loads times this scale."""
        return replace(self, kw=self.kw * load_scale, kvar=self.kvar * load_scale)

    def branches_of(self, feeds: Feeds) -> np.ndarray:
        """Return the branch of each feed, which is its line in the direction of the flow."""
        _, tails, lines = as_rows(feeds).T
        return 2 * lines + (self.first_end[lines] != tails)

    def load_flow(self, source: int, feeds: Feeds) -> Records[Node] | None:
        """Return the solved nodes, the source first and then one for each feed, or None if the sweep diverges."""
        rows = as_rows(feeds)
        buses, branches = np.append(source, rows[:, 0]), self.branches[self.branches_of(rows)]
        nodes, node_of = Node.zeros(len(buses)), np.zeros(len(self.kw), int)
        node_of[buses] = np.arange(len(buses))
        nodes["kw"], nodes["kvar"] = self.kw[buses], self.kvar[buses]
        nodes["parent"][1:] = node_of[rows[:, 1]]
        for name in Branch.__annotations__:
            nodes[name][1:] = branches[name]
        nodes["v2"][0] = self.v_set_pu[source] ** 2
        return nodes if sweep(nodes, len(nodes)) else None


@dataclass(frozen=True)
class LevelState:
    """The normal state at one load level, and the limits that it leaves in force."""

    scale: float
    electrics: Electrics
    normal: Records[Node]
    limits: Limits
    notes: list[str]

    @classmethod
    def of(cls, problem: Problem, unscaled: Electrics, scale: float) -> "LevelState":
        """Solve the normal state at this scale of the loads, and find the limits that hold there."""
        electrics = unscaled.scaled(problem.study.load_scale * scale)
        normal = solve_normal_state(problem.network, electrics)
        state = "the normal state" + f" at the load level {scale:g}" * bool(problem.network.levels)
        return cls(scale, electrics, normal, *limits_in_force(problem, electrics, normal, state))

    def write_into(self, grid: Grid, level: int, numbering: Numbering) -> None:
        """Fill the grid's arrays for this level, whose loads stay those of the study."""
        grid.branches[level] = self.electrics.branches
        branches, sources, loads = grid.branches[level], grid.sources[level], grid.feeder_loads[level]
        branches["r"] *= self.scale
        branches["x"] *= self.scale
        branches["max_current2"] = (self.limits.ampacity_a.repeat(2) * self.electrics.kva_per_amp / self.scale) ** 2
        grid.min_v2[level] = self.limits.v_min_pu[numbering.order] ** 2
        roots, heads = self.normal[numbering.sources], self.normal[numbering.order[grid.feeders["start"]]]
        sources["kw"], sources["kvar"] = roots["flow_kw"] / self.scale, roots["flow_kvar"] / self.scale
        sources["v2"], sources["max_kva"] = roots["v2"], self.limits.capacity_kva[numbering.sources] / self.scale
        loads["kw"] = (heads["flow_kw"] + heads["r"] * heads["current2"]) / self.scale
        loads["kvar"] = (heads["flow_kvar"] + heads["x"] * heads["current2"]) / self.scale


def _normal_feeds(network: Network) -> dict[int, np.ndarray]:
    """Return the feeds of the normal state under each source."""
    topology = network.topology
    fed: dict[int, list[int]] = {index: [] for index, bus in enumerate(network.buses) if bus.source}
    for feeder in topology.feeders:
        fed[topology.source_of[feeder[0]]] += feeder
    rows = np.column_stack([np.arange(len(network.buses)), topology.parent, topology.supply_line])
    return {source: rows[np.array(buses, int)] for source, buses in fed.items()}


def solve_normal_state(network: Network, electrics: Electrics) -> Records[Node]:
    """Return the solved node of every bus, by its position in the file."""
    normal = Node.zeros(len(network.buses))
    for source, feeds in electrics.normal_feeds.items():
        nodes = electrics.load_flow(source, feeds)
        if nodes is None:
            raise InputError(
                f"{network.name}: the normal load flow under source {network.buses[source].id!r} does not "
                "converge: the load is too high for the impedances; check their units and the load scale"
            )
        normal[np.append(source, feeds[:, 0])] = nodes
    return normal


def limits_in_force(
    problem: Problem, electrics: Electrics, normal: Records[Node], state: str
) -> tuple[Limits, list[str]]:
    """Return the limits, each relaxed to its normal-state value if that breaks it, and a note on those that were."""
    network = problem.network
    supply_line = np.array(network.topology.supply_line)
    fed = supply_line >= 0
    amps = np.zeros(len(network.lines))
    amps[supply_line[fed]] = np.sqrt(normal["current2"][fed]) / electrics.kva_per_amp[2 * supply_line[fed]]
    kva = np.where(fed, 0.0, np.hypot(normal["flow_kw"], normal["flow_kvar"]))
    v_pu = np.sqrt(normal["v2"])
    ampacity_a = np.array([line.ampacity_a or math.inf for line in network.lines], float)
    capacity_kva = np.array([bus.capacity_kva or math.inf for bus in network.buses], float)

    broken = (
        ("the ampacity of line", network.lines, amps > ampacity_a),
        ("the capacity of source", network.buses, kva > capacity_kva),
        (f"the {problem.study.v_min_pu:g} pu voltage limit at bus", network.buses, v_pu < problem.study.v_min_pu),
    )
    notes = [
        f"{state} breaks {limit} {some(items[index].id for index in np.flatnonzero(where).tolist())}: "
        "relaxed to the normal-state value"
        for limit, items, where in broken
        if where.any()
    ]
    for note in notes:
        warn(f"{network.name}: {note}")
    return Limits(
        ampacity_a=np.maximum(ampacity_a, amps) * (1 + SLACK),
        capacity_kva=np.maximum(capacity_kva, kva) * (1 + SLACK),
        v_min_pu=np.minimum(problem.study.v_min_pu, v_pu) * (1 - SLACK),
    ), notes
