"""This module finds the best configurations of one feeder, when each switch has a price."""

import math
from dataclasses import dataclass

import numpy as np

from switchopt.exact.columns import Column
from switchopt.exact.feeders.enumeration import enumeration_for, explore
from switchopt.exact.feeders.labels import Context, Label, LabelSet
from switchopt.exact.feeders.layout import FeederLayout
from switchopt.exact.feeders.listing import Goal, Listing, listing_for
from switchopt.exact.feeders.program import Control, Program
from switchopt.exact.feeders.restorable import simulate_caps
from switchopt.exact.feeders.settings import SETTINGS
from switchopt.instances.question.problem import Plan
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.grid.records import WORTH
from switchopt.models.simulator.objective.values import feeder_value
from switchopt.models.simulator.sectors import place_only

_LEAST_COLUMNS = 8  # A search hands on this many of its columns even if they lie beyond its slack.


@dataclass(frozen=True)
class Pricing:
    """This is what a search has found. See `Goal` for what `floor` and `covered` promise."""

    columns: list[Column]
    best: float
    floor: float
    covered: float
    finished: bool
    evaluations: int = 0
    work: int = 0
    constant: float | None = None  # of the feeder's layout

    def with_floor_of(self, other: "Pricing") -> "Pricing":
        """Return this together with another search at the same prices."""
        best, floor = min(self.best, other.best), max(self.floor, other.floor)
        effort = self.evaluations + other.evaluations, self.work + other.work
        return Pricing(self.columns + other.columns, best, floor, self.covered, self.finished, *effort, self.constant)


class Pricer:
    """A pricer is one worker's room. Its `prices` go by candidate, with a zero at the end for places that have none."""

    def __init__(self, simulator: Simulator, stop: np.ndarray) -> None:
        self._simulator, self._evaluator = simulator, simulator.evaluator(stop, cache_mb=32)
        self.prices, self._labels = np.zeros(len(simulator.grid.candidates) + 1), Label.zeros(0)

    def _limit_restorations(self, work: int) -> bool:
        """Limit restorations to suit a search with this work, and return whether more work would raise that limit."""
        steps = self._simulator.steps_for(SETTINGS.quick_steps + SETTINGS.steps_per_work * work // 2)
        self._evaluator.restorer.request["max_steps"] = steps
        return steps < self._simulator.steps_for(None)

    def value(self, layout: FeederLayout, switches: Plan) -> float:
        """Return the feeder's value, which is overstated if a restoration is hard."""
        place_only(self._evaluator.devices, switches)
        self._limit_restorations(0)
        return feeder_value(self._evaluator, layout.feeder)

    def find_caps(self, layout: FeederLayout, work: int) -> int:
        """Lower the feeder's simulated caps with about this work, and return the work that it took."""
        restorer, header = self._evaluator.restorer, self._evaluator.partition.header
        place_only(self._evaluator.devices, layout.active)
        restorer.meter["work"], header["measure"] = 0, self._simulator.measure
        simulate_caps(layout.in_layer, restorer, layout.feeder, layout.layers, SETTINGS.steps_per_work * work)
        header["measure"] = WORTH
        return int(restorer.meter["work"]) // SETTINGS.steps_per_work

    def price(
        self,
        layout: FeederLayout,
        *,
        known: float,
        work: int,
        max_labels: int,
        ceiling: float = math.inf,
        slack: float = 0.0,
        max_weight: float = math.inf,
    ) -> Pricing:
        """Search for priced values under the ceiling and within the slack of the best, of which one is `known`."""
        evaluator, width = self._evaluator, len(layout.vertices) + len(layout.ties)
        if evaluator.stop[0]:  # No value is negative.
            floor = float(np.minimum(self.prices[layout.active], 0).sum())
            return Pricing([], known, floor, floor, False, constant=layout.constant)
        if layout.constant is None:
            evaluator.restorer.request["max_steps"] = self._simulator.steps_for(None)
            layout.constant = self._simulator.least_value_of_stages(layout.constant_stages, evaluator)
        goal = Goal.single(best=known, ceiling=ceiling, slack=slack, tolerance=1e-10 * abs(known), max_work=work)
        goal["max_weight"] = max_weight * (1 + 1e-9)
        listing = listing_for(goal, max(1, min(SETTINGS.listed_columns, SETTINGS.listed_bytes // width)), width)
        program, is_hurried = self._program(layout, max_labels), self._limit_restorations(work)
        place_only(evaluator.devices, ())
        evaluator.tally["feeders"] = evaluator.tally["cut_short"] = 0
        explore(enumeration_for(program, listing, evaluator, self.prices, layout.line_candidates))

        best, floor, covered = (float(goal[name]) for name in ("best", "floor", "covered"))
        finished = bool(goal["is_finished"]) and not (is_hurried and evaluator.tally["cut_short"])
        effort = int(evaluator.tally["feeders"]), int(program.control["work"])
        return Pricing(
            _columns(layout, listing, best + slack), best, floor, covered, finished, *effort, layout.constant
        )

    def _program(self, layout: FeederLayout, max_labels: int) -> Program:
        sets = LabelSet.grid(len(layout.layers), layout.label_set_count)
        count = len(layout.layers) * layout.label_set_count
        max_labels = max(1, min(max_labels, SETTINGS.all_labels // max(count, 1)))
        if len(self._labels) < (count + 17) * max_labels:  # A set is merged from up to 16 others before it is thinned.
            self._labels = Label.zeros((count + 17) * max_labels)
        feeder = layout.priced(self._simulator.grid, self.prices)
        return Program(feeder, Control.single(max_labels=max_labels), Context.single(), sets, self._labels)


def _columns(layout: FeederLayout, listing: Listing, dearest: float) -> list[Column]:
    found, size, columns = listing.columns[: listing.goal["column_count"]], len(layout.vertices), list[Column]()
    for position in np.argsort(found["priced"], kind="stable"):
        if found["priced"][position] > dearest and len(columns) >= _LEAST_COLUMNS:
            break
        places = listing.places[position]
        lines = layout.line_candidates[places[:size, None] >> np.arange(3) & 1 > 0]
        switches = sorted([*lines.tolist(), *layout.ties["candidate"][places[size:] > 0].tolist()])
        columns.append(Column(layout.feeder, tuple(switches), float(found["value"][position])))
    return columns
