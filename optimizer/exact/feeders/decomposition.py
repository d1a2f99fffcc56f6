"""Bounds and proofs from the split by feeder: column generation, then enumeration of what is left.

1. Prices for the budget and the shared ties make the feeders independent. The sum of their least
   priced values, less what the prices pay out, is a lower bound. Column generation finds good prices,
   first with the relaxation alone and then with ever more branch and bound.
2. A plan that beats the incumbent can only use configurations whose priced value is within the gap of
   their feeder's least. Once those are all listed, the master problem settles the matter.
"""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from switchopt.exact.feeders.master import Duals, Master
from switchopt.exact.feeders.pricing import Column, FeederLayout, Pricer, Pricing
from switchopt.exact.feeders.tasks import Request, find_caps, least_priced, within_slack
from switchopt.heuristics.multistart import Tracker
from switchopt.heuristics.search import Scored, Search
from switchopt.heuristics.workers import Workers
from switchopt.instances.question.problem import Plan, Problem
from switchopt.models.simulator.engine import Simulator

RELAXED = "Lagrangian bound over the feeders, with divisible restoration"
SEARCHED = "Lagrangian bound over the feeders, with branch and bound under the AC simulator"
ENUMERATED = "enumeration of every feeder configuration within the gap, under the AC simulator"

_FIRST_WORK, _WORK_GROWTH = 50_000, 4
_SMOOTHING = 0.5  # prices move this share of the way from the best so far to the master's
_SLOW = 0.01  # of the gap, in two rounds
_LIGHT_WORK = 300_000
_MASTER_NODES = 300
_ROUGH = 0.1  # of the gap that the pricing leaves open: how far from their best a plan among the columns may be
_ROUND_WORK = 10_000  # stands for the master problem
_MAX_COLUMNS = 300_000
_FEW_CONFIGURATIONS = 10**9

T = TypeVar("T")
Finish = Callable[[Plan], Scored]


class Decomposition:
    """It keeps its columns and prices between calls, which lets a budget curve share the work."""

    def __init__(self, simulator: Simulator) -> None:
        self.simulator = simulator
        self.layouts: list[FeederLayout] = []
        self.master: Master | None = None
        self.center: Duals | None = None
        self.price_lines: list[tuple[float, float]] = []  # each bound as a function of the allowance
        self._pricer = Pricer(simulator)

    def start(self, problem: Problem, tracker: Tracker, finish: Finish, workers: Workers) -> "FeederSearch":
        """`finish` completes a plan that leaves budget unspent, and scores it."""
        while len(self.layouts) < len(self.simulator.grid.feeders):
            self.layouts.append(FeederLayout(self.simulator, len(self.layouts)))
        if self.master is None:
            self.master = Master(self.simulator.grid.candidates, self.layouts, tracker.incumbent.value)
            self.master.add(self.columns_of(()))
        self.master.set_budget(problem)
        return FeederSearch(self, self.master, problem, tracker, finish, workers)

    def bound_for(self, problem: Problem) -> float:
        """The best bound that the prices tried so far give under another budget."""
        bounds = (at_zero - price * problem.allowance for at_zero, price in self.price_lines)
        return problem.base_charge + max(bounds, default=0.0)

    def columns_of(self, plan: Plan) -> list[Column]:
        chosen, columns = set(plan), []
        for layout in self.layouts:
            switches = tuple(sorted(chosen.intersection(layout.active.tolist())))
            columns.append(Column(layout.feeder, switches, self._pricer.value(layout, switches)))
        return columns


class FeederSearch:
    """Call `advance` until it is `finished`."""

    def __init__(
        self,
        shared: Decomposition,
        master: Master,
        problem: Problem,
        tracker: Tracker,
        finish: Finish,
        workers: Workers,
    ) -> None:
        self.shared, self.master, self.problem = shared, master, problem
        self.tracker, self.clock, self.finish, self._workers = tracker, workers.clock, finish, workers
        typical_price = (tracker.incumbent.value - problem.base_charge) / max(problem.allowance, 1e-9) / 2
        unlimited = problem.k is None and problem.budget is None
        self.center = shared.center or master.even_duals(0.0 if unlimited or not problem.allowance else typical_price)
        self.center_bound = -math.inf
        self.center_pricings: Sequence[Pricing] = ()
        self.effort = 0  # the most work for one feeder in one round
        self.work, self.bound, self.finished, self._steps = 0, problem.base_charge, False, self._run()

    def advance(self) -> None:
        self.finished = next(self._steps, True) is True
        self.shared.center = self.center

    def _prove(self, bound: float, source: str) -> None:
        self.bound = max(self.bound, self.problem.base_charge + bound)
        self.tracker.prove(self.bound, source)

    def _each(self, task: Callable[[Search, Request], T], requests: list[Request]) -> list[T]:
        """A light round is quicker in this thread."""
        if max(self.effort, 1000 * len(self.master.candidates)) > _LIGHT_WORK:
            return self._workers.map(task, requests)
        return [task(self._workers.search, request) for request in requests]

    @property
    def is_over(self) -> bool:
        return self.clock.expired or self.tracker.is_closed or len(self.master.columns) > _MAX_COLUMNS

    @property
    def gap(self) -> float:
        return self.tracker.incumbent.value - self.problem.base_charge - self.center_bound

    @property
    def unproven(self) -> float:
        """The part of the gap that the pricing left open, which more columns will not close."""
        return sum(pricing.best - pricing.floor for pricing in self.center_pricings)

    def _run(self) -> Iterator[None]:
        self.master.add(self.shared.columns_of(self.tracker.incumbent.plan))
        self._price(self.center)
        while not self.is_over:
            yield from self._generate_columns()
            self._combine(_MASTER_NODES)
            if self.is_over:
                break
            yield
            pairs = zip(self.shared.layouts, self.center_pricings, strict=True)
            hard = [layout for layout, pricing in pairs if not pricing.finished]
            if hard and not (self.effort > _FIRST_WORK and all(map(self._has_few_configurations, hard))):
                self.effort = max(_FIRST_WORK, _WORK_GROWTH * self.effort)
                self._find_caps(hard)
                self._price(self.center)
            elif (yield from self._enumerate()) and not self.master.is_tight:
                self.master.tighten(self.problem)
            else:
                break

    def _has_few_configurations(self, layout: FeederLayout) -> bool:
        """Prices let a feeder take any number of switches. A small budget may prune more than they do."""
        weights = np.sort(self.master.candidates["weight"][layout.active])
        most = int(np.searchsorted(weights.cumsum(), self.problem.allowance, "right"))
        return math.comb(len(weights), min(most, len(weights) // 2)) <= _FEW_CONFIGURATIONS

    def _find_caps(self, layouts: list[FeederLayout]) -> None:
        found = self._each(find_caps, self._requests(self.center, layouts))
        for layout, (staged, work) in zip(layouts, found, strict=True):
            layout.staged, self.work = staged, self.work + work

    def _generate_columns(self) -> Iterator[None]:
        """Until the master's value meets the bound, or this much work finds no column that helps it."""
        share, previous, earlier, stalls = _SMOOTHING, math.inf, math.inf, 0
        while not self.is_over and (solved := self.master.solve_relaxed()):
            value, duals = solved
            if value - self.center_bound <= 1.05 * self.unproven + max(0.02 * self.gap, 1e-9 * abs(value)):
                return
            # Where the pricing leaves most of the gap open, more effort there pays better than the last few columns.
            if self.unproven > self.gap / 4 and earlier - value < _SLOW * self.gap:
                return
            earlier = previous
            stalls, previous = (stalls + 1 if value > previous - 1e-9 * abs(value) else 0), value
            yield
            new = self._price(self.center.towards(duals, share))
            if (not new and share == 1) or stalls > 30:
                return
            share = _SMOOTHING if new else 1

    def _price(self, duals: Duals) -> int:
        """Price every feeder, which gives a bound. Returns the number of new columns."""
        pricings = self._each(least_priced, self._requests(duals, self.shared.layouts))
        bound = self.master.lagrangian(duals, (pricing.floor for pricing in pricings))
        self.shared.price_lines.append((bound + duals.budget * self.master.allowance, duals.budget))
        if bound > self.center_bound or duals is self.center:
            self.center, self.center_bound, self.center_pricings = duals, bound, pricings
        self._prove(bound, SEARCHED if self.effort else RELAXED)
        return self._collect(pricings)

    def _collect(self, pricings: Sequence[Pricing]) -> int:
        for layout, pricing in zip(self.shared.layouts, pricings, strict=True):
            layout.constant = pricing.constant  # A worker of a cluster has found it on a copy of the layout.
        self.tracker.evaluations += sum(pricing.evaluations for pricing in pricings)
        self.work += sum(pricing.work for pricing in pricings) + _ROUND_WORK
        return self.master.add(column for pricing in pricings for column in pricing.columns)

    def _requests(self, duals: Duals, layouts: Sequence[FeederLayout]) -> list[Request]:
        prices, requests = np.zeros(len(self.master.candidates)), []
        for layout in layouts:
            self.master.set_prices(prices, layout.feeder, duals)
            known = self.master.best_known(prices, layout.feeder)
            requests.append(Request(layout, prices[layout.active], known, self.effort))
        return requests

    def _combine(self, max_nodes: int | None) -> float:
        """Offer the best plan among the columns. Returns a lower bound on the plans made of them."""
        if self.clock.expired or self.tracker.is_closed:
            return -math.inf
        start = self.shared.columns_of(self.tracker.incumbent.plan)
        self.master.add(start)
        plan, bound = self.master.solve_integer(
            self.clock, start, max_nodes, _ROUGH * self.unproven if max_nodes else 0.0
        )
        if plan is not None and self.problem.spent(plan) <= self.problem.allowance:
            self.tracker.offer(self.finish(plan))
            self.master.add(self.shared.columns_of(self.tracker.incumbent.plan))
        return bound

    def _enumerate(self) -> Generator[None, None, bool]:
        """Returns whether all within the gap was listed and yet the gap stays open."""
        self.effort, slack = max(self.effort, _FIRST_WORK), max(self.gap - self.unproven, self.gap / 100) / 8
        while not self.is_over:
            yield
            slack = min(slack, self.gap * (1 + 1e-6))
            task = partial(within_slack, slack=slack, max_weight=self.problem.allowance)
            pricings = self._each(task, self._requests(self.center, self.shared.layouts))
            self._collect(pricings)
            floors = [max(new.floor, old.floor) for new, old in zip(pricings, self.center_pricings, strict=True)]
            margin = min((new.covered - floor for new, floor in zip(pricings, floors, strict=True)), default=math.inf)
            unlisted = self.master.lagrangian(self.center, floors) + margin
            if not all(pricing.finished for pricing in pricings):
                self.effort *= _WORK_GROWTH
                continue
            listed = self._combine(None)
            self._prove(min(listed, unlisted), ENUMERATED)
            if slack >= self.gap or margin < slack / 2:  # the latter: too many columns, or restorations cut short
                return listed < unlisted and not self.is_over
            slack *= 2.5
        return False
