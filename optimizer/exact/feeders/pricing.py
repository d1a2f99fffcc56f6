"""The best configurations of one feeder, when each switch has a price."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from switchopt.exact.feeders import enumeration, relaxation
from switchopt.exact.feeders.caps import simulate_caps
from switchopt.exact.feeders.enumeration import STEPS_PER_WORK, Tree, explore
from switchopt.exact.feeders.relaxation import Program
from switchopt.instances.question.places import ANYWHERE, DOWNSTREAM, UPSTREAM
from switchopt.instances.question.problem import Plan
from switchopt.models.kernels import Records
from switchopt.models.simulator.arrays import GridBus
from switchopt.models.simulator.engine import Simulator, place_switches
from switchopt.models.simulator.scratch import Sim
from switchopt.models.simulator.sectors import find_cleared
from switchopt.models.simulator.values import feeder_value, stage_value

_LABEL_BUDGET = 8_000_000  # of 32 bytes
_COLUMN_BYTES = 20_000_000
_MAX_COLUMNS = 4096
_QUICK_STEPS = 20_000
_PLACE_SETS = np.array([[places >> bit & 1 for places in range(8)] for bit in range(3)], float)


@dataclass(frozen=True)
class Column:
    """A feeder's new switches, those on its ties included, and its value with them."""

    feeder: int
    switches: Plan
    value: float


@dataclass(frozen=True)
class Pricing:
    """See `enumeration.Goal` for what `floor` and `covered` promise."""

    columns: list[Column]
    best: float
    floor: float
    covered: float
    finished: bool
    evaluations: int
    work: int = 0
    constant: float | None = None  # of the feeder's layout

    def with_floor_of(self, other: "Pricing") -> "Pricing":
        """Together with another search at the same prices."""
        best, floor = min(self.best, other.best), max(self.floor, other.floor)
        columns, evaluations = self.columns + other.columns, self.evaluations + other.evaluations
        return Pricing(columns, best, floor, self.covered, self.finished, evaluations, self.work + other.work)


class FeederLayout:
    """What the relaxation needs of a feeder, whatever the prices."""

    def __init__(self, simulator: Simulator, feeder: int) -> None:
        grid, problem, at_site = simulator.grid, simulator.problem, simulator.at_site
        span = grid.feeders[feeder]
        start, end = int(span["start"]), int(span["end"])
        entries = grid.entries[span["entry_start"] : span["entry_end"]]
        self.feeder, self.line_candidates = feeder, at_site[start:end]
        self.vertices, self.label_set_count = _vertices(grid.buses[start:end], start, problem.demand.by_customers)

        indices = np.arange(span["stage_start"], span["stage_end"])
        can_change = [simulator.can_change(feeder, index) for index in indices]
        self.constant_stages = [index for index, changes in zip(indices, can_change, strict=True) if not changes]
        self.constant: float | None = None if self.constant_stages else 0.0
        # Without a tie, the levels differ only in their weight.
        level_weights = grid.level_weights if len(entries) else grid.level_weights.sum(keepdims=True)
        self.layers = relaxation.Layer.zeros(sum(can_change) * len(level_weights))
        self.layers["stage"], self.layers["level"] = (
            indices[can_change].repeat(len(level_weights)),
            np.resize(range(len(level_weights)), len(self.layers)),
        )
        stages, scale = (
            grid.stages[self.layers["stage"]],
            problem.demand.scale * level_weights[self.layers["level"], None],
        )

        rows: Any = grid.stage_rows[stages["offset"][:, None] + np.arange(start, end)]
        self.staged = relaxation.StageVertex.grid(*rows.shape)
        self.staged["standing"], self.staged["cap"], self.staged["cap_below"] = rows["standing"], math.inf, math.inf
        self.staged["line_h"] = scale * (rows["line_h"] + rows["temporary_h"] * ~simulator.cleared_as_it_is[start:end])
        self.staged["bus_h"] = scale * rows["bus_h"]
        hours = self.staged["line_h"] + self.staged["bus_h"]
        self.staged["hours_before"] = hours.cumsum(axis=1) - hours

        # A switch's price is shared among the stages in which it changes something, by their fault hours.
        weight = hours.sum(axis=1) + 1e-300
        changes = np.stack([rows["standing"] & mask == 0 for mask in (UPSTREAM, ANYWHERE, DOWNSTREAM)], -1)
        self.place_shares = _shares(weight[:, None, None] * changes * (self.line_candidates >= 0))
        offered = self.place_shares.any(axis=0)
        self.vertices["offered"] = np.dot(offered, (1, 2, 4))

        ready_h = dict(zip(entries["site"].tolist(), entries["standing_h"].tolist(), strict=True))
        ties = np.array([tie for site in ready_h for tie in at_site[site] if tie >= 0], int)
        standing_h = np.array([ready_h[site] for site in grid.candidates["site"][ties]])
        shares = _shares(weight[:, None] * (standing_h > stages["start_h"][:, None]))
        ties, self.tie_shares = ties[shares.any(axis=0)], shares[:, shares.any(axis=0)]
        self.ties = relaxation.Tie.zeros(len(ties))
        self.ties["candidate"], self.ties["site"] = ties, grid.candidates["site"][ties]
        self.ties["shared"] = grid.candidates["other"][ties] >= 0
        self.tie_sites = entries["site"]
        # The candidates that can change this feeder's value.
        self.active = np.concatenate([self.line_candidates[offered], ties])


def _shares(weights: np.ndarray) -> np.ndarray:
    total = weights.sum(axis=0)
    return weights / np.where(total > 0, total, 1)


def _vertices(buses: Records[GridBus], start: int, by_customers: bool) -> tuple[Records[relaxation.Vertex], int]:
    vertices = relaxation.Vertex.zeros(len(buses))
    vertices["parent"], vertices["end"] = np.maximum(buses["parent"] - start, -1), buses["end"] - start
    vertices["own"] = buses["customers" if by_customers else "worth"]
    parents, ends, below = vertices["parent"].tolist(), vertices["end"].tolist(), vertices["own"].tolist()
    for bus in range(len(buses) - 1, 0, -1):
        below[parents[bus]] += below[bus]
    vertices["below"], vertices["before"] = below, vertices["own"].cumsum() - vertices["own"]
    loaded = buses["kw"] > 0
    vertices["without_kw"] = vertices["own"][~loaded].sum()
    vertices["per_kw"] = (vertices["own"][loaded] / buses["kw"][loaded]).max(initial=0)

    label_sets: list[int] = []
    count = 0
    for bus, (parent, end) in enumerate(zip(parents, ends, strict=True)):
        if bus and end == ends[parent]:
            label_sets.append(label_sets[parent])
        else:
            label_sets.append(count - bus - 1)
            count += end - bus
    vertices["first_label_set"] = label_sets
    return vertices, count


class Pricer:
    """One worker's scratch space."""

    def __init__(self, simulator: Simulator) -> None:
        self._sim: Sim = simulator.workspace(cache_mb=32, stop=simulator.stop)
        self._at_site, self._most_steps = simulator.at_site, int(self._sim.settings["max_steps"][0])
        # By candidate, with a spare one at the end for the places that have none.
        self.prices = np.zeros(len(simulator.grid.candidates) + 1)
        self._labels = relaxation.Label.zeros(0)

    def _place(self, layout: FeederLayout, switches: Iterable[int]) -> None:
        span = self._sim.grid.feeders[layout.feeder]
        self._sim.placed[0, span["start"] : span["end"]] = self._sim.placed[0, layout.tie_sites] = 0
        place_switches(self._sim, switches)

    def _limit_restorations(self, work: int) -> bool:
        """So that a hard one cannot hold up the first bound. Returns whether more work would raise the limit."""
        steps = int(self._sim.settings["hurried_steps"][0]) + _QUICK_STEPS + STEPS_PER_WORK * work // 2
        self._sim.settings["max_steps"] = min(steps, self._most_steps)
        return steps < self._most_steps

    def value(self, layout: FeederLayout, switches: Plan) -> float:
        """Overstated if a restoration is hard. A search with more work lists the configuration again."""
        self._place(layout, switches)
        self._limit_restorations(0)
        return feeder_value(self._sim, layout.feeder)

    def find_caps(self, layout: FeederLayout, stop: np.ndarray, work: int) -> int:
        """Returns the work that it took."""
        self._sim.tally["work"] = 0
        self._place(layout, layout.active)
        self._limit_restorations(work)
        simulate_caps(self._sim.replaced(stop=stop), layout.feeder, layout.layers, layout.staged, STEPS_PER_WORK * work)
        return int(self._sim.tally["work"][0]) // STEPS_PER_WORK

    def price(
        self,
        layout: FeederLayout,
        stop: np.ndarray,
        *,
        known: float,
        work: int,
        max_labels: int,
        ceiling: float = math.inf,
        slack: float = 0.0,
        max_weight: float = math.inf,
    ) -> Pricing:
        """Search for priced values under `ceiling` and within `slack` of the best, of which one is `known`."""
        if stop[0]:  # no value is negative
            floor = float(np.minimum(self.prices[layout.active], 0).sum())
            return Pricing([], known, floor, floor, False, 0)
        tree = self._tree(layout, self.prices, stop, max_labels)
        tree.program.control["constant"] = self._constant(layout, stop)
        goal = tree.goal[0]
        goal["best"], goal["ceiling"], goal["slack"], goal["max_work"] = known, ceiling, slack, work
        goal["tolerance"], goal["max_weight"] = 1e-10 * abs(known), max_weight * (1 + 1e-9)
        self._sim.placed[0, layout.tie_sites] = 0
        self._sim.tally["feeders"] = self._sim.tally["cut_short"] = 0
        hurried = self._limit_restorations(work)
        explore(tree)

        columns: list[Column] = []
        size = len(layout.vertices)
        found = tree.columns[: goal["column_count"]]
        for position in np.argsort(found["priced"], kind="stable"):
            if found["priced"][position] > goal["best"] + slack and len(columns) >= 8:
                break
            places = tree.column_places[position]
            lines = layout.line_candidates[places[:size, None] >> np.arange(3) & 1 > 0]
            switches = sorted([*lines.tolist(), *layout.ties["candidate"][places[size:] > 0].tolist()])
            columns.append(Column(layout.feeder, tuple(switches), float(found["value"][position])))
        best, floor, covered = (float(goal[name]) for name in ("best", "floor", "covered"))
        finished = bool(goal["finished"]) and not (hurried and self._sim.tally["cut_short"][0])
        return Pricing(
            columns,
            best,
            floor,
            covered,
            finished,
            int(self._sim.tally["feeders"][0]),
            int(tree.program.control["work"][0]),
        )

    def _constant(self, layout: FeederLayout, stop: np.ndarray) -> float:
        """What the stages that no candidate changes are worth at least."""
        if layout.constant is None:
            sim = self._sim.replaced(stop=stop)
            self._place(layout, ())
            sim.settings["max_steps"], sim.tally["overstated"] = self._most_steps, 0.0
            find_cleared(sim, layout.feeder)
            total = sum(stage_value(sim, layout.feeder, stage) for stage in layout.constant_stages)
            layout.constant = total - float(sim.tally["overstated"][0])
        return layout.constant

    def _tree(self, layout: FeederLayout, prices: np.ndarray, stop: np.ndarray, max_labels: int) -> Tree:
        (stages, size), ties = layout.staged.shape, len(layout.ties)
        label_sets = stages * layout.label_set_count
        max_labels = max(1, min(max_labels, _LABEL_BUDGET // max(label_sets, 1)))
        if len(self._labels) < (label_sets + 17) * max_labels:  # a label set has up to 16 parents before it is thinned
            self._labels = relaxation.Label.zeros((label_sets + 17) * max_labels)
        control = relaxation.Control.zeros(1)
        for name, value in (
            ("feeder", layout.feeder),
            ("size", size),
            ("stages", stages),
            ("ties", ties),
            ("max_labels", max_labels),
        ):
            control[name] = value
        program = Program(
            sim=self._sim.replaced(stop=stop),
            control=control,
            layers=layout.layers,
            vertices=layout.vertices,
            staged=layout.staged,
            place_prices=np.ascontiguousarray((layout.place_shares * prices[layout.line_candidates]) @ _PLACE_SETS),
            ties=layout.ties,
            tie_prices=np.ascontiguousarray(layout.tie_shares * prices[layout.ties["candidate"]]),
            label_sets=relaxation.LabelSet.grid(stages, layout.label_set_count),
            labels=self._labels,
        )
        columns = max(1, min(_MAX_COLUMNS, _COLUMN_BYTES // (size + ties)))
        return Tree(
            program=program,
            goal=enumeration.Goal.zeros(1),
            prices=prices,
            at_site=self._at_site,
            sectors=enumeration.OpenSector.grid(stages, size),
            saved=enumeration.OpenSector.grid(stages, size),
            levels=enumeration.Level.zeros(size),
            branch_bounds=np.zeros((size, 8)),
            tie_bounds=np.zeros((ties, 2)),
            columns=enumeration.FoundColumn.zeros(columns),
            column_slots=np.zeros(2 * _MAX_COLUMNS, np.int64),
            column_places=np.empty((columns + 1, size + ties), np.uint8),
        )
