"""The cheapest plan that reaches a target, by a search over budgets. Each budget ends as soon as it is decided."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from switchopt.exact.groundwork import Groundwork
from switchopt.exact.routes import is_small, prove
from switchopt.exact.stages.relaxation import Accuracy, Relaxation
from switchopt.instances.errors import InputError
from switchopt.instances.network import Network
from switchopt.instances.question.problem import Plan, Problem
from switchopt.instances.question.study import Study, check_number
from switchopt.models.clock import Clock
from switchopt.models.simulator.engine import Simulator
from switchopt.results.display import OBJECTIVE_WORDS
from switchopt.results.result import OPTIMAL_GAP, Result
from switchopt.results.scoring import Scoring
from switchopt.runs.options import Options
from switchopt.runs.run import Run
from switchopt.runs.scorer import Scorer

BY_BUDGETS = "a lower bound above the target, for a smaller budget"

_FIRST_DEVICES = 4  # The first budget pays for this many of the dearest.
_LEAST_GROWTH, _MOST_GROWTH = 1.2, 3.0  # from one budget to the next, until a plan reaches the target
_NEAR = 0.05  # On a large network, a budget this near the target gets its whole time, for its prices and columns.
_COLUMN_TRIES = 3
_SHARE_OF_TIME = 0.35  # A budget gets at most this share of the time limit. Ever shorter runs would decide nothing.
_SHARE_OF_REST = 0.85  # The last one leaves some time to pick a plan from its columns.
_SLACK = 1e-9


def cheapest_plan(network: Network, target: float, study: Study, options: Options, clock: Clock) -> Result:
    check_number("the target", target)
    if study.objective == "cost":
        raise InputError("a target is for the objective eens, saidi or saifi")
    return _BudgetSearch(network, target * (1 + _SLACK), study, options, clock).result(target)


class _BudgetSearch:
    """Amounts are money, or numbers of devices where some have no price. They include the forced devices."""

    def __init__(self, network: Network, goal: float, study: Study, options: Options, clock: Clock) -> None:
        self.goal, self.options, self.clock, unlimited = goal, options, clock, Problem(network, study)
        places = [*unlimited.forced, *unlimited.candidates]
        self.is_priced = bool(places) and all(place.cost is not None for place in places)
        amounts = [(place.cost or 0.0) if self.is_priced else 1.0 for place in places]
        self.least = sum(amounts[: len(unlimited.forced)])  # No plan that reaches the target takes less.
        self.forced, self.dearest = self.least, max(amounts, default=0.0)
        self.all = sum(amounts) if self.is_priced else unlimited.most_devices
        cents = [round(100 * amount) for amount in amounts]
        is_whole = all(
            math.isclose(own, 100 * amount, rel_tol=1e-12) for own, amount in zip(cents, amounts, strict=True)
        )
        self.step = math.gcd(*cents) / 100 * is_whole  # Every plan takes a multiple of this.
        self.simulator = Simulator(self._within(unlimited, self.all), clock.flag)
        self.groundwork, self._values = Groundwork(self.simulator), dict[Plan, float]()
        self._margin = 0.0 if is_small(self.simulator) or options.time_limit_s is None else _NEAR
        self.best: Scoring | None = None
        self.best_amount, self.nearest, self.undecided = math.inf, math.inf, set[float]()
        self._bias, self._plans, self._evaluations = 0.0, list[Plan](), 0

    def _within(self, problem: Problem, amount: float) -> Problem:
        limited = problem.with_limit(budget=amount) if self.is_priced else problem.with_limit(k=round(amount))
        limited.exact_count = False
        return limited

    def result(self, target: float) -> Result:
        self._find_any_plan(target)
        while self.least < self.best_amount * (1 - OPTIMAL_GAP) and not self.clock.expired:
            if 1 - self.least / self.best_amount <= self.options.gap or (amount := self._next_amount()) is None:
                break
            self._decide(amount)
        assert self.best is not None
        run = Run(self.best.simulator, self.options, self.clock)
        run.tracker.evaluations = self._evaluations
        result = run.result("auto", tuple(self.best.plan), self.best)
        least = min(self.least, self.best_amount)
        found = result._with(k=None, budget=None, target=target, cost_lower_bound=least, bound_source=BY_BUDGETS)
        vars(found)["_is_priced"] = self.is_priced
        return found

    def _find_any_plan(self, target: float) -> None:
        if self._least_at(math.inf, Accuracy()) <= self.goal:
            self._take(())
        if self.best is not None:
            return
        if (first_floor := self._least_at(0.0, Accuracy())) <= self.goal:
            self._raise_budget()
        if self.best is not None:
            return
        run, (name, unit) = self._run(self.all, None), OBJECTIVE_WORDS[self.simulator.problem.study.objective]
        self._take(run.tracker.incumbent.plan)
        floor = max(first_floor, run.tracker.lower_bound or 0.0, self._least_at(0.0, Accuracy(is_tight=True)))
        if self.best is None and floor > self.goal:
            raise InputError(
                f"no plan reaches the target of {target:g}: the floor of {name}, "
                f"with any budget, is {floor:,.6g} {unit}"
            )
        if self.best is None:
            raise InputError(
                f"no plan that reaches the target of {target:g} was found in time: the floor of {name} lies between "
                f"{floor:,.6g} and {self.nearest:,.6g} {unit}"
            )

    def _raise_budget(self) -> None:
        """Try ever larger budgets until a plan reaches the target. Values fall about as fast as budgets grow."""
        amount = self.forced + _FIRST_DEVICES * self.dearest
        while self.best is None and not self.clock.expired and self.least <= self.all:
            amount = min(self._rounded_up(amount), self.all)
            self._decide(amount)
            if amount >= self.all:
                return
            growth = min(self.nearest / self.goal, _MOST_GROWTH) if self.goal else _MOST_GROWTH
            amount = max(growth * max(self.least, amount), _LEAST_GROWTH * amount)

    def _least_at(self, price: float, accuracy: Accuracy) -> float:
        """Return the bound from one pass of the split by stage in which devices are free, or not to be had."""
        relaxation = self.simulator.shared(Relaxation)
        prices = np.full(len(relaxation.sharing.candidate_of), price)
        solution = relaxation.solve(range(relaxation.count), prices, self.clock.flag, accuracy)
        return max(solution.value, 0.0) + self.simulator.problem.base_charge

    def _next_amount(self) -> float | None:
        """The middle of the wider of the spans between the bound or the best plan and the budgets left undecided."""
        step = self.step or OPTIMAL_GAP * self.best_amount / 2
        undecided = sorted(own for own in self.undecided if self.least <= own < self.best_amount)
        edges = [self.least - step, *undecided, self.best_amount]
        spans = list(pairwise(edges))
        low, high = max(spans[0], spans[-1], key=lambda span: span[1] - span[0])
        if high - low < 1.5 * step:
            return None
        return low + step * round((high - low) / (2 * step))

    def _decide(self, amount: float) -> None:
        run = self._run(amount, self.goal)
        estimate, bound = run.tracker.incumbent, run.tracker.lower_bound or 0.0
        self._plans.append(estimate.plan)
        self.nearest, self.least = min(self.nearest, estimate.value), max(self.least, self._least_by_prices())
        if bound > self.goal:
            self.least = max(self.least, amount + (self.step or OPTIMAL_GAP * amount / 2))
        self._try_columns()
        if bound > self.goal or self.best_amount <= self._amount_of(estimate.plan):
            return
        if estimate.value > self.goal:
            self.undecided.add(amount)
        elif (value := self._take(estimate.plan)) > self.goal:
            # The search only estimates some restorations, so from now on it has to aim lower by this much.
            self._bias += value - estimate.value
            self.undecided |= {amount} if value - estimate.value < 1e-4 * value else set()

    def _least_by_prices(self) -> float:
        """Return the least amount that the prices found for other budgets leave."""
        allowance = self.groundwork.price_lines.least_allowance(self.goal - self.simulator.problem.base_charge)
        return self._rounded_up(self.forced + allowance * (1 - _SLACK))

    def _rounded_up(self, amount: float) -> float:
        return self.step * math.ceil(amount / self.step - _SLACK) if self.step and amount < math.inf else amount

    def _try_columns(self) -> None:
        """Score the cheapest plan that reaches the target by its columns, and repeat with their error corrected."""
        for _ in range(_COLUMN_TRIES):
            found = self.groundwork.cheapest_plan(self.goal, self.clock)
            if found is None or found.plan in self._values or self._amount_of(found.plan) >= self.best_amount:
                return
            self.groundwork.correct(self._take(found.plan) - found.value)

    def _run(self, amount: float, goal: float | None) -> Run:
        problem = self._within(self.simulator.problem, amount)
        limit_s = min(_SHARE_OF_TIME * self.clock.limit_s, _SHARE_OF_REST * self.clock.remaining_s)
        with self.clock.limited_to(limit_s) as clock:
            options = (
                self.options if self.options.time_limit_s is None else replace(self.options, time_limit_s=clock.limit_s)
            )
            run = Run(self.simulator.for_problem(problem), replace(options, gap=0.0), clock)
            run.tracker.aim_at(goal, self._bias, self._margin)
            for plan in [(), *filter(problem.allows, self._plans[-4:])]:
                run.tracker.offer(run.as_it_is(plan))
            prove(run, None, "any", self.groundwork)
        self._evaluations += run.tracker.evaluations
        return run

    def _amount_of(self, plan: Plan) -> float:
        return self.forced + self.simulator.problem.spent(plan)

    def _take(self, plan: Plan) -> float:
        """Score a plan once, and keep it if it is the cheapest so far that reaches the target."""
        if plan not in self._values:
            scoring = Scorer(self.simulator, self.options, self.clock).usual(plan)
            self._values[plan], self.nearest = scoring.value, min(self.nearest, scoring.value)
            if scoring.value <= self.goal and self._amount_of(plan) < self.best_amount:
                self.best, self.best_amount = scoring, self._amount_of(plan)
        return self._values[plan]
