"""The best configurations of one feeder, when each switch has a price."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from switchopt.exact import enumeration, relaxation
from switchopt.exact.caps import simulate_caps
from switchopt.exact.enumeration import Tree, explore
from switchopt.exact.relaxation import Tables
from switchopt.instances.problem import DOWNSTREAM, MIDDLE, UPSTREAM, Plan
from switchopt.models.simulator.arrays import Records, Sim
from switchopt.models.simulator.engine import Simulator, place_switches
from switchopt.models.simulator.sectors import feeder_value

_LABEL_BUDGET = 8_000_000  # of 32 bytes
_COLUMN_BYTES = 20_000_000
_MAX_COLUMNS = 4096
_QUICK_STEPS = 1000
_PLACE_SETS = np.array([[places >> bit & 1 for places in range(8)] for bit in range(3)], float)


@dataclass(frozen=True)
class Column:
    """A feeder's new switches, those on its ties included, and its value with them."""

    feeder: int
    switches: Plan
    value: float


@dataclass(frozen=True)
class Pricing:
    """See `enumeration.QUEST` for what `floor` and `covered` promise."""

    columns: list[Column]
    best: float
    floor: float
    covered: float
    finished: bool
    evaluations: int

    def with_floor_of(self, other: "Pricing") -> "Pricing":
        """Together with another search at the same prices."""
        best, floor = min(self.best, other.best), max(self.floor, other.floor)
        columns, evaluations = self.columns + other.columns, self.evaluations + other.evaluations
        return Pricing(columns, best, floor, self.covered, self.finished, evaluations)


class FeederLayout:
    """What the relaxation needs of a feeder, whatever the prices."""

    def __init__(self, simulator: Simulator, feeder: int) -> None:
        grid, problem, at_site = simulator.grid, simulator.problem, simulator.at_site
        span = grid.feeders[feeder]
        start, end = int(span["start"]), int(span["end"])
        stages = grid.stages[span["stage_start"] : span["stage_end"]]
        entries = grid.entries[span["entry_start"] : span["entry_end"]]
        self.feeder, self.line_candidates = feeder, at_site[start:end]
        self.spots, self.front_count = _spots(grid.buses[start:end], start, problem.by_customers)

        rows = grid.stage_rows[stages["offset"][:, None] + np.arange(start, end)]
        self.cells = np.zeros(rows.shape, relaxation.CELL)
        self.cells["standing"] = rows["standing"]
        self.cells["cap_kw"] = self.cells["cap_below_kw"] = math.inf
        self.cells["line_h"], self.cells["bus_h"] = (problem.scale * rows["line_h"], problem.scale * rows["bus_h"])
        hours = self.cells["line_h"] + self.cells["bus_h"]
        self.cells["hours_before"] = hours.cumsum(axis=1) - hours

        # A switch's price is shared among the stages in which it changes something, by their fault hours.
        weight = (hours.sum(axis=1) + 1e-300) * stages["new_switches_ready"]
        changes = np.stack(
            [rows["standing"] & mask == 0 for mask in (UPSTREAM, UPSTREAM | MIDDLE | DOWNSTREAM, DOWNSTREAM)], -1
        )
        self.place_shares = _shares(weight[:, None, None] * changes * (self.line_candidates >= 0))
        offered = self.place_shares.any(axis=0)
        self.spots["offered"] = np.dot(offered, (1, 2, 4))

        ready_h = dict(zip(entries["site"].tolist(), entries["standing_h"].tolist(), strict=True))
        ties = np.array([tie for site in ready_h for tie in at_site[site] if tie >= 0], int)
        standing_h = np.array([ready_h[site] for site in grid.candidates["site"][ties]])
        shares = _shares(weight[:, None] * (standing_h > stages["start_h"][:, None]))
        ties, self.tie_shares = ties[shares.any(axis=0)], shares[:, shares.any(axis=0)]
        self.ties = np.zeros(len(ties), relaxation.TIE)
        self.ties["candidate"], self.ties["site"] = ties, grid.candidates["site"][ties]
        self.ties["shared"] = grid.candidates["other"][ties] >= 0
        self.tie_sites = entries["site"]
        # The candidates that can change this feeder's value.
        self.active = np.concatenate([self.line_candidates[offered], ties])


def _shares(weights: np.ndarray) -> np.ndarray:
    total = weights.sum(axis=0)
    return weights / np.where(total > 0, total, 1)


def _spots(buses: Records, start: int, by_customers: bool) -> tuple[Records, int]:
    spots = np.zeros(len(buses), relaxation.SPOT)
    spots["parent"], spots["end"] = np.maximum(buses["parent"] - start, -1), buses["end"] - start
    spots["own"] = buses["customers" if by_customers else "kw"]
    parents, ends, below = spots["parent"].tolist(), spots["end"].tolist(), spots["own"].tolist()
    for bus in range(len(buses) - 1, 0, -1):
        below[parents[bus]] += below[bus]
    spots["below"], spots["before"] = below, spots["own"].cumsum() - spots["own"]
    loaded = buses["kw"] > 0
    spots["free_customers"] = buses["customers"][~loaded].sum()
    spots["customers_per_kw"] = (buses["customers"][loaded] / buses["kw"][loaded]).max(initial=0)

    fronts: list[int] = []
    count = 0
    for bus, (parent, end) in enumerate(zip(parents, ends, strict=True)):
        if bus and end == ends[parent]:
            fronts.append(fronts[parent])
        else:
            fronts.append(count - bus - 1)
            count += end - bus
    spots["front"] = fronts
    return spots, count


class Pricer:
    """One worker's scratch space."""

    def __init__(self, simulator: Simulator) -> None:
        self._sim: Sim = simulator.workspace(cache_mb=32)
        self._at_site, self._most_steps = simulator.at_site, int(self._sim.settings["max_steps"][0])
        # By candidate, with a spare one at the end for the places that have none.
        self.prices = np.zeros(len(simulator.grid.candidates) + 1)
        self._labels = np.zeros(0, relaxation.LABEL)

    def _place(self, layout: FeederLayout, switches: Iterable[int]) -> None:
        span = self._sim.grid.feeders[layout.feeder]
        self._sim.placed[span["start"] : span["end"]] = self._sim.placed[layout.tie_sites] = 0
        place_switches(self._sim, switches)

    def _limit_restorations(self, work: int) -> bool:
        """So that a hard one cannot hold up the first bound. Returns whether more work would raise the limit."""
        steps = int(self._sim.settings["hurried_steps"][0]) + _QUICK_STEPS + work // 2
        self._sim.settings["max_steps"] = min(steps, self._most_steps)
        return steps < self._most_steps

    def value(self, layout: FeederLayout, switches: Plan) -> float:
        """Overstated if a restoration is hard. A search with more work lists the configuration again."""
        self._place(layout, switches)
        self._limit_restorations(0)
        return feeder_value(self._sim, layout.feeder)

    def find_caps(self, layout: FeederLayout, stop: np.ndarray, work: int) -> None:
        self._place(layout, layout.active)
        self._limit_restorations(work)
        simulate_caps(self._sim._replace(stop=stop), layout.feeder, layout.cells, work)

    def price(
        self,
        layout: FeederLayout,
        stop: np.ndarray,
        *,
        known: float,
        work: int,
        front_limit: int,
        ceiling: float = math.inf,
        slack: float = 0.0,
        max_weight: float = math.inf,
    ) -> Pricing:
        """Search for priced values under `ceiling` and within `slack` of the best, of which one is `known`."""
        if stop[0]:  # no value is negative
            floor = float(np.minimum(self.prices[layout.active], 0).sum())
            return Pricing([], known, floor, floor, False, 0)
        tree = self._tree(layout, self.prices, stop, front_limit)
        quest = tree.quest[0]
        quest["best"], quest["ceiling"], quest["slack"], quest["max_work"] = known, ceiling, slack, work
        quest["tolerance"], quest["max_weight"] = 1e-10 * abs(known), max_weight * (1 + 1e-9)
        self._sim.placed[layout.tie_sites] = 0
        self._sim.tally["feeders"] = self._sim.tally["cut_short"] = 0
        hurried = self._limit_restorations(work)
        explore(tree)

        columns: list[Column] = []
        size = len(layout.spots)
        found = tree.columns[: quest["column_count"]]
        for position in np.argsort(found["priced"], kind="stable"):
            if found["priced"][position] > quest["best"] + slack and len(columns) >= 8:
                break
            places = tree.column_places[position]
            lines = layout.line_candidates[places[:size, None] >> np.arange(3) & 1 > 0]
            switches = sorted([*lines.tolist(), *layout.ties["candidate"][places[size:] > 0].tolist()])
            columns.append(Column(layout.feeder, tuple(switches), float(found["value"][position])))
        best, floor, covered = (float(quest[name]) for name in ("best", "floor", "covered"))
        finished = bool(quest["finished"]) and not (hurried and self._sim.tally["cut_short"][0])
        return Pricing(columns, best, floor, covered, finished, int(self._sim.tally["feeders"][0]))

    def _tree(self, layout: FeederLayout, prices: np.ndarray, stop: np.ndarray, front_limit: int) -> Tree:
        (stages, size), ties = layout.cells.shape, len(layout.ties)
        fronts = stages * layout.front_count
        front_limit = max(1, min(front_limit, _LABEL_BUDGET // max(fronts, 1)))
        if len(self._labels) < (fronts + 17) * front_limit:  # a front has up to 16 parents before it is thinned
            self._labels = np.zeros((fronts + 17) * front_limit, relaxation.LABEL)
        control = np.zeros(1, relaxation.CONTROL)
        for name, value in (
            ("feeder", layout.feeder),
            ("size", size),
            ("stages", stages),
            ("ties", ties),
            ("front_limit", front_limit),
        ):
            control[name] = value
        tables = Tables(
            sim=self._sim._replace(stop=stop),
            control=control,
            spots=layout.spots,
            cells=layout.cells,
            place_prices=np.ascontiguousarray((layout.place_shares * prices[layout.line_candidates]) @ _PLACE_SETS),
            ties=layout.ties,
            tie_prices=np.ascontiguousarray(layout.tie_shares * prices[layout.ties["candidate"]]),
            fronts=np.zeros((stages, layout.front_count), relaxation.FRONT),
            labels=self._labels,
        )
        columns = max(1, min(_MAX_COLUMNS, _COLUMN_BYTES // (size + ties)))
        return Tree(
            tables=tables,
            quest=np.zeros(1, enumeration.QUEST),
            prices=prices,
            at_site=self._at_site,
            sectors=np.zeros((stages, size), enumeration.OPEN_SECTOR),
            saved=np.zeros((stages, size), enumeration.OPEN_SECTOR),
            levels=np.zeros(size, enumeration.LEVEL),
            branch_bounds=np.zeros((size, 8)),
            tie_bounds=np.zeros((ties, 2)),
            columns=np.empty(columns, enumeration.COLUMN),
            column_slots=np.zeros(2 * _MAX_COLUMNS, np.int32),
            column_places=np.empty((columns + 1, size + ties), np.uint8),
        )
