"""The cheapest plan that reaches a target, by a search over budgets. Each budget ends as soon as it is decided."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from switchopt.exact.routes import prove
from switchopt.exact.stages.relaxation import Accuracy, Relaxation
from switchopt.instances.errors import InputError
from switchopt.instances.network import Network
from switchopt.instances.question.problem import Plan, Problem
from switchopt.instances.question.study import Study, check_number
from switchopt.models.clock import Clock
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.plan.restorations import Restorations
from switchopt.results.display import OBJECTIVE_WORDS
from switchopt.results.result import OPTIMAL_GAP, Result
from switchopt.results.scoring import Scoring
from switchopt.runs.options import Options
from switchopt.runs.run import Run

BY_BUDGETS = "a lower bound above the target, for a smaller budget"

_FIRST_DEVICES, _GROWTH = 4, 3  # The first budget pays for this many of the dearest, and each further one grows so.
_SHARE_OF_TIME = 0.15  # A budget gets this share of the time that is left.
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
        found = replace(result, k=None, budget=None, target=target, cost_lower_bound=least, bound_source=BY_BUDGETS)
        vars(found).update({name: value for name, value in vars(result).items() if name.startswith("_")})
        vars(found)["_is_priced"] = self.is_priced
        return found

    def _find_any_plan(self, target: float) -> None:
        self._take(self.simulator, ())
        if self.best is None and self._least_of_all() <= self.goal:
            amount = self.forced + _FIRST_DEVICES * self.dearest
            while self.best is None and not self.clock.expired and self.least <= self.all:
                self._decide(min(amount, self.all))
                if amount >= self.all:
                    break
                amount *= _GROWTH
        if self.best is not None:
            return
        run, (name, unit) = self._run(self.all, None), OBJECTIVE_WORDS[self.simulator.problem.study.objective]
        self._take(run.simulator, run.tracker.incumbent.plan)
        floor = max(run.tracker.lower_bound or 0.0, self._least_of_all())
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

    def _least_of_all(self) -> float:
        """A bound for any budget, from one pass of the split by stage in which every device is free."""
        relaxation = self.simulator.shared(Relaxation)
        prices = np.zeros(len(relaxation.sharing.candidate_of))
        free = relaxation.solve(range(relaxation.count), prices, self.clock.flag, Accuracy(is_tight=True))
        return max(free.value, 0.0) + self.simulator.problem.base_charge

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
        self.nearest = min(self.nearest, estimate.value)
        if bound > self.goal:
            self.least = max(self.least, amount + (self.step or OPTIMAL_GAP * amount / 2))
        elif estimate.value > self.goal:
            self.undecided.add(amount)
        elif (value := self._take(run.simulator, estimate.plan)) > self.goal:
            # The search only estimates some restorations, so from now on it has to aim lower by this much.
            self._bias += value - estimate.value
            self.undecided |= {amount} if value - estimate.value < 1e-4 * value else set()

    def _run(self, amount: float, goal: float | None) -> Run:
        problem = self._within(self.simulator.problem, amount)
        with self.clock.portion(_SHARE_OF_TIME) as clock:
            options = (
                self.options if self.options.time_limit_s is None else replace(self.options, time_limit_s=clock.limit_s)
            )
            run = Run(self.simulator.for_problem(problem), replace(options, gap=0.0), clock)
            run.tracker.aim_at(goal, self._bias)
            for plan in [(), *filter(problem.allows, self._plans[-4:])]:
                run.tracker.offer(run.as_it_is(plan))
            prove(run, None, "any")
        self._evaluations += run.tracker.evaluations
        return run

    def _take(self, simulator: Simulator, plan: Plan) -> float:
        """Score a plan, and keep it if it is the cheapest so far that reaches the target."""
        scoring = Scoring(Restorations(simulator, plan).solve(self.clock.flag, jobs=self.options.threads))
        amount, self.nearest = self.forced + simulator.problem.spent(plan), min(self.nearest, scoring.value)
        if scoring.value <= self.goal and amount < self.best_amount:
            self.best, self.best_amount = scoring, amount
        return scoring.value
