"""This module bounds and proves by the split by feeder, in two phases.

1. Prices for the budget and the shared ties make the feeders independent. The sum of their least priced values, less
   what the prices pay out, is a lower bound. Column generation finds good prices, first with the dynamic program alone
   and then with ever more branch and bound.
2. A plan that beats the best one can only use configurations whose priced value is within the gap of their feeder's
   least. Once those are all listed, the master problem settles the matter.
"""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from switchopt.exact.columns import Column
from switchopt.exact.feeders.layout import FeederLayout
from switchopt.exact.feeders.master import Duals, Master
from switchopt.exact.feeders.pricing import Pricer, Pricing
from switchopt.exact.feeders.settings import SETTINGS
from switchopt.exact.feeders.tasks import Request, find_caps, least_priced, within_slack
from switchopt.exact.price_lines import PriceLines
from switchopt.heuristics.multistart import Tracker
from switchopt.heuristics.search import Scored, Search
from switchopt.heuristics.workers import Workers
from switchopt.instances.question.problem import Plan, Problem
from switchopt.models.simulator.engine import Simulator

RELAXED = "Lagrangian bound over the feeders, with divisible restoration"
SEARCHED = "Lagrangian bound over the feeders, with branch and bound under the AC simulator"
ENUMERATED = "enumeration of every feeder configuration within the gap, under the AC simulator"

_WORTH_SHARING = 300_000  # A round with less work than this is quicker in one thread.
_ROUND_WORK = 10_000  # This stands for the work that the master problem takes.

T = TypeVar("T")
Finish = Callable[[Plan], Scored]


class Decomposition:
    """This keeps the columns and the prices from one search to the next, which lets a budget curve share the work."""

    def __init__(self, simulator: Simulator, price_lines: PriceLines) -> None:
        self.simulator, self.price_lines, self._pricer = simulator, price_lines, Pricer(simulator, simulator.stop)
        self.layouts: list[FeederLayout] = []
        self.master: Master | None = None
        self.best_duals: Duals | None = None

    def start(self, problem: Problem, tracker: Tracker, finish: Finish, workers: Workers) -> "FeederSearch":
        """Return a search for this budget. `finish` completes a plan that leaves some unspent, and scores that."""
        if self.master is None:
            self.layouts = [FeederLayout(self.simulator, feeder) for feeder in range(len(self.simulator.grid.feeders))]
            self.master = Master(self.simulator.grid.candidates, self.layouts, tracker.incumbent.value)
            self.master.add(self.columns_of(()))
        self.master.set_budget(problem)
        return FeederSearch(self, self.master, problem, tracker, finish, workers)

    def columns_of(self, plan: Plan) -> list[Column]:
        """Return the columns that make up a plan."""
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
        self._shared, self._master, self._problem = shared, master, problem
        self._tracker, self._clock, self._finish, self._workers = tracker, workers.clock, finish, workers
        has_budget = (problem.k is not None or problem.budget is not None) and problem.allowance > 0
        usual_price = (tracker.incumbent.value - problem.base_charge) / problem.allowance / 2 if has_budget else 0.0
        # These are the duals with the highest bound so far, that bound, and the pricings that gave it.
        self._best_duals, self._best_bound = shared.best_duals or master.even_duals(usual_price), -math.inf
        self._best_pricings: Sequence[Pricing] = ()
        self._effort = 0  # the most work for one feeder in one round
        self.work, self.bound, self.finished, self._steps = 0, problem.base_charge, False, self._run()

    def advance(self) -> None:
        """Go on to the end of the next round."""
        self.finished = next(self._steps, True) is True
        self._shared.best_duals = self._best_duals

    @property
    def _is_over(self) -> bool:
        return self._clock.expired or self._tracker.is_closed or len(self._master.columns) > SETTINGS.most_columns

    @property
    def _gap(self) -> float:
        return self._tracker.incumbent.value - self._problem.base_charge - self._best_bound

    @property
    def _unproven(self) -> float:
        """Give the part of the gap that pricing has left open, and that more columns will not close."""
        return sum(pricing.best - pricing.floor for pricing in self._best_pricings)

    def _run(self) -> Iterator[None]:
        self._master.add(self._shared.columns_of(self._tracker.incumbent.plan))
        self._price(self._best_duals)
        while not self._is_over:
            yield from self._generate_columns()
            self._combine(SETTINGS.rough_nodes)
            if self._is_over:
                break
            yield
            pairs = zip(self._shared.layouts, self._best_pricings, strict=True)
            hard = [layout for layout, pricing in pairs if not pricing.finished]
            if hard and not (self._effort > SETTINGS.first_work and all(map(self._has_few_configurations, hard))):
                self._effort = max(SETTINGS.first_work, SETTINGS.work_growth * self._effort)
                self._find_caps(hard)
                self._price(self._best_duals)
            elif (yield from self._enumerate()) and not self._master.is_tight:
                self._master.tighten(self._problem)
            else:
                break

    def _has_few_configurations(self, layout: FeederLayout) -> bool:
        """Return whether the budget leaves so few that listing them is quicker than finding better prices.

        Prices let a feeder take any number of switches. On one meshed feeder with five, this halves the proof.
        """
        weights = np.sort(self._master.candidates["weight"][layout.active])
        most = int(np.searchsorted(weights.cumsum(), self._problem.allowance, "right"))
        return math.comb(len(weights), min(most, len(weights) // 2)) <= SETTINGS.few_configurations

    def _generate_columns(self) -> Iterator[None]:
        """Go on until the master's value meets the bound, or this much work finds no column that helps it."""
        previous, stalls = math.inf, 0
        while not self._is_over and stalls <= SETTINGS.stalls and (solved := self._master.solve_relaxed()):
            value, duals = solved
            if value - self._best_bound <= 1.05 * self._unproven + max(0.02 * self._gap, 1e-9 * abs(value)):
                return
            stalls, previous = (stalls + 1 if value > previous - 1e-9 * abs(value) else 0), value
            yield
            if not self._price(duals):
                return

    def _enumerate(self) -> Generator[None, None, bool]:
        """List ever more columns. Return whether all within the gap are listed, and yet the gap stays open."""
        self._effort = max(self._effort, SETTINGS.first_work)
        slack = max(self._gap - self._unproven, self._gap / 100) / 8
        while not self._is_over:
            # A listing that would stop just short of the gap costs about as much as the last one.
            slack = slack if slack * math.sqrt(SETTINGS.slack_growth) < self._gap else self._gap * (1 + 1e-6)
            pricings = yield from self._list_within(slack)
            if self._is_over:
                break
            floors = [max(new.floor, old.floor) for new, old in zip(pricings, self._best_pricings, strict=True)]
            margin = min((new.covered - floor for new, floor in zip(pricings, floors, strict=True)), default=math.inf)
            listed, unlisted = self._combine(None), self._master.lagrangian(self._best_duals, floors) + margin
            self._prove(min(listed, unlisted), ENUMERATED)
            # Too many columns, or restorations that were cut short, narrow a margin.
            if slack >= self._gap or margin < slack / 2:
                return listed < unlisted and not self._is_over
            slack *= SETTINGS.slack_growth
        return False

    def _list_within(self, slack: float) -> Generator[None, None, list[Pricing]]:
        """List each feeder's columns within the slack. Those that run out of work start again with more."""
        task, pricings = partial(within_slack, slack=slack, max_weight=self._problem.allowance), dict[int, Pricing]()
        left = self._shared.layouts
        while left and not self._is_over:
            yield
            self._collect(found := self._each(task, self._best_duals, left), left)
            pricings |= {layout.feeder: pricing for layout, pricing in zip(left, found, strict=True)}
            left = [layout for layout in left if not pricings[layout.feeder].finished]
            self._effort *= SETTINGS.work_growth if left else 1
        return list(pricings.values())

    def _price(self, duals: Duals) -> int:
        """Price every feeder, which gives a bound. Return the number of new columns."""
        pricings = self._each(least_priced, duals, self._shared.layouts)
        bound = self._master.lagrangian(duals, (pricing.floor for pricing in pricings))
        self._shared.price_lines.add(bound, duals.budget, self._master.allowance)
        if bound > self._best_bound or duals is self._best_duals:
            self._best_duals, self._best_bound, self._best_pricings = duals, bound, pricings
        self._prove(bound, SEARCHED if self._effort else RELAXED)
        return self._collect(pricings, self._shared.layouts)

    def _find_caps(self, layouts: list[FeederLayout]) -> None:
        for layout, (in_layer, work) in zip(layouts, self._each(find_caps, self._best_duals, layouts), strict=True):
            layout.in_layer, self.work = in_layer, self.work + work

    def _each(self, task: Callable[[Search, Request], T], duals: Duals, layouts: Sequence[FeederLayout]) -> list[T]:
        """Run a task for each of these feeders, at the prices that the duals give."""
        prices, requests = np.zeros(len(self._master.candidates)), []
        for layout in layouts:
            self._master.set_prices(prices, layout.feeder, duals)
            known = self._master.best_known(prices, layout.feeder)
            requests.append(Request(layout, prices[layout.active], known, self._effort))
        if max(self._effort, 1000 * len(prices)) > _WORTH_SHARING:
            return self._workers.map(task, requests)
        return [task(self._workers.search, request) for request in requests]

    def _collect(self, pricings: Sequence[Pricing], layouts: Sequence[FeederLayout]) -> int:
        for layout, pricing in zip(layouts, pricings, strict=True):
            layout.constant = pricing.constant  # A worker of a cluster has found it on a copy of the layout.
        self._tracker.evaluations += sum(pricing.evaluations for pricing in pricings)
        self.work += sum(pricing.work for pricing in pricings) + _ROUND_WORK
        return self._master.add(column for pricing in pricings for column in pricing.columns)

    def _combine(self, max_nodes: int | None) -> float:
        """Offer the best plan among the columns, and return a lower bound on the plans that are made of them."""
        if self._clock.expired or self._tracker.is_closed:
            return -math.inf
        start, gap = self._shared.columns_of(self._tracker.incumbent.plan), SETTINGS.rough_gap * self._unproven
        self._master.add(start)
        plan, bound = self._master.solve_integer(self._clock, start, max_nodes, gap if max_nodes else 0.0)
        if plan is not None and self._problem.spent(plan) <= self._problem.allowance:
            self._tracker.offer(self._finish(plan))
            self._master.add(self._shared.columns_of(self._tracker.incumbent.plan))
        return bound

    def _prove(self, bound: float, source: str) -> None:
        self.bound = max(self.bound, self._problem.base_charge + bound)
        self._tracker.prove(self.bound, source)
