"""This module finds the limits that a given restoration breaks, for explanations, cuts and the validator."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from switchopt.instances.network import Network
from switchopt.models.simulator.flow.normal_state import Feed, LevelState, as_rows


@dataclass(frozen=True)
class Violation:
    """A limit that a state breaks. `element` is a line for a current, else a bus."""

    kind: Literal["current", "voltage", "capacity", "collapse"]
    element: str
    value: float
    limit: float

    def __str__(self) -> str:
        digits = 0 if abs(self.value - self.limit) >= 1 else 3
        value, limit = f"{self.value:,.{digits}f}", f"{self.limit:,.{digits}f}"
        return {
            "current": f"{value} A on the {limit} A line {self.element}",
            "capacity": f"{value} kVA on the {limit} kVA source {self.element}",
            "voltage": f"{self.value:.4f} pu at bus {self.element}, below {self.limit:.4f} pu",
            "collapse": f"a voltage collapse under source {self.element}",
        }[self.kind]


class Replay:
    """A replay runs the load flows of given restorations, at one load level."""

    def __init__(self, network: Network, level: LevelState) -> None:
        self.network, self.electrics, self.limits = network, level.electrics, level.limits

    @cached_property
    def _normal_feeds(self) -> dict[int, list[Feed]]:
        return {source: [*map(tuple, rows.tolist())] for source, rows in self.electrics.normal_feeds.items()}

    def live_trees(self, feeder: int, dark: set[int], feeds: list[Feed]) -> dict[int, list[Feed]]:
        """Return the whole tree under each source that a restoration draws on.

        The `dark` buses of a feeder lose their normal supply, and `feeds` restore some of them. All go by file
        position, and a feed follows that of its tail.
        """
        topology = self.network.topology
        restored: dict[int, list[Feed]] = {topology.source_of[topology.feeders[feeder][0]]: []}
        source_of: dict[int, int] = {}
        for feed in feeds:
            source_of[feed[0]] = source_of.get(feed[1], topology.source_of[feed[1]])
            restored.setdefault(source_of[feed[0]], []).append(feed)
        return {
            source: [feed for feed in self._normal_feeds[source] if feed[0] not in dark] + more
            for source, more in restored.items()
        }

    def violations(self, feeder: int, dark: set[int], feeds: list[Feed]) -> list[Violation]:
        """Return the limits that the `live_trees` break, the worst first."""
        trees = self.live_trees(feeder, dark, feeds)
        found = [violation for source, tree in trees.items() for violation in self._violations_under(source, tree)]
        return sorted(found, key=lambda violation: -abs(violation.value / violation.limit - 1))

    def _violations_under(self, source: int, feeds: list[Feed]) -> list[Violation]:
        network, limits, rows = self.network, self.limits, as_rows(feeds)
        nodes = self.electrics.load_flow(source, rows)
        if nodes is None:
            return [Violation("collapse", network.buses[source].id, 0.0, 1.0)]
        buses, _, lines = rows.T
        amps = np.sqrt(nodes["current2"][1:]) / self.electrics.kva_per_amp[self.electrics.branches_of(rows)]
        v_pu, kva = np.sqrt(nodes["v2"][1:]), float(np.hypot(nodes[0]["flow_kw"], nodes[0]["flow_kvar"]))
        found = [
            Violation("current", network.lines[lines[at]].id, float(amps[at]), float(limits.ampacity_a[lines[at]]))
            for at in np.flatnonzero(amps > limits.ampacity_a[lines])
        ]
        found += [
            Violation("voltage", network.buses[buses[at]].id, float(v_pu[at]), float(limits.v_min_pu[buses[at]]))
            for at in np.flatnonzero(v_pu < limits.v_min_pu[buses])
        ]
        if kva > limits.capacity_kva[source]:
            found.append(Violation("capacity", network.buses[source].id, kva, float(limits.capacity_kva[source])))
        return found
