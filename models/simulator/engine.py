"""The compiled simulator for one problem."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from switchopt.instances.question.problem import Problem
from switchopt.models.kernels import address_of
from switchopt.models.simulator import arrays
from switchopt.models.simulator.arrays import Sim
from switchopt.models.simulator.grid import GridBuilder
from switchopt.models.simulator.normal_state import Electrics, Feed, limits_in_force, normal_feeds, solve_normal_state
from switchopt.models.simulator.sectors import feeder_value, plan_value

CACHE_MB = 128  # for each worker
MAX_RESTORATION_STEPS = 200_000  # choosing sectors that fit a rating is a knapsack problem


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


def place_switches(sim: Sim, switches: Iterable[int]) -> None:
    """Add these candidates to the new switches that stand in a workspace."""
    chosen = sim.grid.candidates[list(switches)]
    np.bitwise_or.at(sim.placed, chosen["site"], chosen["place"].astype(np.uint8))


class Simulator:
    """Holds the grid. Each worker evaluates in a `workspace` of its own."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.electrics = Electrics.of(problem.network, problem.study.load_scale)
        self.normal = solve_normal_state(problem.network, self.electrics)
        self.limits, self.notes = limits_in_force(problem, self.electrics, self.normal)
        builder = GridBuilder(problem, self.electrics, self.normal, self.limits)
        self.grid, self.order, self.index_of = builder.build(), builder.order, builder.index_of

    def for_problem(self, problem: Problem) -> "Simulator":
        """For the same network and study under another budget, at no cost."""
        other = copy.copy(self)
        other.problem = problem
        return other

    @cached_property
    def at_site(self) -> np.ndarray:
        """By site and place (upstream, middle, downstream): the candidate, or -1."""
        candidates = self.grid.candidates
        at_site = np.full((len(self.grid.buses) + len(self.problem.network.topology.ties), 3), -1)
        at_site[candidates["site"], candidates["place"] // 2] = np.arange(len(candidates))
        return at_site

    def workspace(self, *, cache_mb: float = CACHE_MB, greedy: bool = False, stop: np.ndarray | None = None) -> Sim:
        """Once `stop` is raised, hard restorations are cut short, which may overstate values."""
        grid, problem = self.grid, self.problem
        sizes = grid.feeders["end"] - grid.feeders["start"]
        most = int(sizes.max(initial=0)) + 1
        most_entries = int((grid.feeders["entry_end"] - grid.feeders["entry_start"]).max(initial=0)) + 1
        settings = arrays.Settings.zeros(1)
        settings["inductive"], settings["greedy"] = problem.inductive, greedy
        settings["by_customers"], settings["scale"] = problem.by_customers, problem.scale
        settings["max_steps"], settings["hurried_steps"] = MAX_RESTORATION_STEPS + 4 * most, 4 * most
        # A value and a verdict take 24 bytes. Small networks get small tables, which stay in the CPU's cache.
        wanted = min(cache_mb * 2**20 / 24, 32 * len(grid.candidates) * most + 1)
        slots = 2 ** int(np.log2(wanted)) if wanted >= 1 else 0
        sim = Sim(
            grid=grid,
            settings=settings,
            placed=np.zeros(len(self.at_site), np.uint8),
            sector_of=np.zeros(len(grid.buses), np.int64),
            sectors=arrays.Sector.zeros(most),
            usable=np.zeros(most_entries, np.int64),
            arcs=arrays.Arc.zeros(2 * most + most_entries),
            steps=arrays.Step.zeros(most),
            best_arcs=arrays.Arc.zeros(most),
            draws=arrays.Draw.zeros(most_entries),
            entry_kw=np.zeros(len(grid.entries)),
            pending=np.zeros(most, np.int64),
            nodes=arrays.Node.zeros(min(most * most_entries, len(grid.buses)) + 1),
            node_of=np.zeros(len(grid.buses), np.int64),
            cached_verdicts=np.zeros(slots, np.uint64),
            cached_values=arrays.CachedValue.zeros(slots),
            tally=arrays.Tally.zeros(1),
            stop=np.zeros(1, np.uint8) if stop is None else stop,
        )
        settings["feeder_value_address"] = address_of(feeder_value)
        return sim

    @cached_property
    def _uncached(self) -> Sim:
        return self.workspace(cache_mb=0)

    def value(self, plan: Iterable[int]) -> float:
        """The objective of a plan, from scratch and without caches. For one thread at a time."""
        return self.problem.base_charge + plan_value(self._uncached, np.fromiter(plan, np.int64))

    def score(self, plan: Iterable[int]) -> tuple[float, bool]:
        """The `value`, and whether a restoration met the work limit, which may have overstated it."""
        self._uncached.tally["cut_short"] = 0
        return self.value(plan), bool(self._uncached.tally["cut_short"][0])

    def buses_of(self, feeder: int) -> np.ndarray:
        """File positions, in the grid's order."""
        return self.order[self.grid.feeders["start"][feeder] : self.grid.feeders["end"][feeder]]

    @cached_property
    def _normal_feeds(self) -> dict[int, list[Feed]]:
        return normal_feeds(self.problem.network)

    def live_trees(self, feeder: int, dark: set[int], feeds: list[Feed]) -> dict[int, list[Feed]]:
        """The whole tree under each source that matters, when the `dark` buses of a feeder lose their
        normal supply and `feeds` restore some of them. All go by file position; a feed follows its tail's."""
        topology = self.problem.network.topology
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
        """The limits that the `live_trees` break, worst first."""
        trees = self.live_trees(feeder, dark, feeds)
        found = [violation for source, tree in trees.items() for violation in self._violations_under(source, tree)]
        return sorted(found, key=lambda violation: -abs(violation.value / violation.limit - 1))

    def _violations_under(self, source: int, feeds: list[Feed]) -> list[Violation]:
        network, limits = self.problem.network, self.limits
        nodes = self.electrics.load_flow(source, feeds)
        if nodes is None:
            return [Violation("collapse", network.buses[source].id, 0.0, 1.0)]
        buses, _, lines = np.array(feeds, int).reshape(-1, 3).T
        amps = np.sqrt(nodes["current2"][1:]) / self.electrics.kva_per_amp[self.electrics.branches_of(feeds)]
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
