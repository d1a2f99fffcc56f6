"""The load flow of any state by bus and line, and the limits that the normal state leaves in force."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from switchopt.instances.errors import InputError, log, some
from switchopt.instances.network import Network
from switchopt.instances.question.problem import Limits, Problem
from switchopt.models.kernels import Records
from switchopt.models.simulator.arrays import Node
from switchopt.models.simulator.flow import sweep

SLACK = 1e-9  # relative: a limit that is met exactly is not broken

Feed = tuple[int, int, int]  # a bus, the bus that feeds it, and the line between them


@dataclass(frozen=True)
class Electrics:
    """A network's figures on a base of 1 kVA, by position in the file."""

    kw: np.ndarray
    kvar: np.ndarray
    r: np.ndarray
    x: np.ndarray
    kva_per_amp: np.ndarray
    v_set_pu: np.ndarray

    @classmethod
    def of(cls, network: Network, load_scale: float) -> "Electrics":
        kv = np.array([network.buses[ends[0]].kv for ends in network.topology.line_ends], float)
        return cls(
            kw=np.array([bus.p_kw for bus in network.buses], float) * load_scale,
            kvar=np.array([bus.q_kvar for bus in network.buses], float) * load_scale,
            r=np.array([line.r_ohm for line in network.lines], float) / (1000 * kv**2),
            x=np.array([line.x_ohm for line in network.lines], float) / (1000 * kv**2),
            kva_per_amp=math.sqrt(3) * kv,
            v_set_pu=np.array([bus.v_set_pu for bus in network.buses], float),
        )

    def load_flow(self, source: int, feeds: Sequence[Feed]) -> Records[Node] | None:
        """The solved nodes: the source, then one for each feed. None if the sweep does not converge."""
        node_of = {bus: node for node, bus in enumerate([source, *(feed[0] for feed in feeds)])}
        buses, lines = list(node_of), [feed[2] for feed in feeds]
        nodes = Node.zeros(len(buses))
        nodes["kw"], nodes["kvar"] = self.kw[buses], self.kvar[buses]
        nodes["parent"][1:] = [node_of[feed[1]] for feed in feeds]
        nodes["r"][1:], nodes["x"][1:] = self.r[lines], self.x[lines]
        nodes["v2"][0] = self.v_set_pu[source] ** 2
        return nodes if sweep(nodes, len(nodes), False) else None


def normal_feeds(network: Network) -> dict[int, list[Feed]]:
    topology = network.topology
    feeds: dict[int, list[Feed]] = {index: [] for index, bus in enumerate(network.buses) if bus.source}
    for feeder in topology.feeders:
        feeds[topology.source_of[feeder[0]]] += [
            (bus, topology.parent[bus], topology.supply_line[bus]) for bus in feeder
        ]
    return feeds


def solve_normal_state(network: Network, electrics: Electrics) -> Records[Node]:
    """The solved node of every bus, by position in the file."""
    normal = Node.zeros(len(network.buses))
    for source, feeds in normal_feeds(network).items():
        nodes = electrics.load_flow(source, feeds)
        if nodes is None:
            raise InputError(
                f"{network.name}: the normal load flow under source {network.buses[source].id!r} does not "
                "converge: the load is too high for the impedances; check their units and the load scale"
            )
        normal[[source, *(feed[0] for feed in feeds)]] = nodes
    return normal


def limits_in_force(problem: Problem, electrics: Electrics, normal: Records[Node]) -> tuple[Limits, list[str]]:
    """The limits, each relaxed to its normal-state value if that breaks it, and a note on those that were."""
    network = problem.network
    supply_line = np.array(network.topology.supply_line)
    fed = supply_line >= 0
    amps = np.zeros(len(network.lines))
    amps[supply_line[fed]] = np.sqrt(normal["current2"][fed]) / electrics.kva_per_amp[supply_line[fed]]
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
        f"the normal state breaks {limit} {some(items[index].id for index in np.flatnonzero(where).tolist())}: "
        "relaxed to the normal-state value"
        for limit, items, where in broken
        if where.any()
    ]
    for note in notes:
        log.warning(f"{network.name}: {note}")
    return Limits(
        ampacity_a=np.maximum(ampacity_a, amps) * (1 + SLACK),
        capacity_kva=np.maximum(capacity_kva, kva) * (1 + SLACK),
        v_min_pu=np.minimum(problem.study.v_min_pu, v_pu) * (1 - SLACK),
    ), notes
