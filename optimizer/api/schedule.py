"""`schedule`: what to buy in which year.

Solved each by itself, the years bound the programme. Where their plans do not nest, the search branches on whether a
device is bought by a year, and programmes come from solving outwards from one year.
"""

import heapq
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import accumulate, count, pairwise, takewhile
from typing import Any, NamedTuple

from switchopt.exact.routes import prove
from switchopt.heuristics.multistart import Progress
from switchopt.instances.errors import InputError
from switchopt.instances.loading import NetworkLike, load_network
from switchopt.instances.network import Network
from switchopt.instances.question.places import Candidate
from switchopt.instances.question.problem import Problem, question
from switchopt.instances.question.study import Study, check_number
from switchopt.models.clock import Clock
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.flow.normal_state import Electrics, LevelState
from switchopt.results.result import OPTIMAL_GAP, Result
from switchopt.results.schedule import Schedule, Year
from switchopt.runs.machine_code import compile_kernels
from switchopt.runs.options import Options, search_limit_s
from switchopt.runs.run import Run

SCHEDULE_TIME_LIMIT_S = 300.0
_MOST_YEARS = 50
_USED_SHARE = 0.97  # of the time limit
# Each of these is a share of the time that is left.
_LAST_YEAR_SHARE = 0.25  # The last year is solved first, in this share.
_BACKWARDS_SHARE = 0.2  # The years before it choose among its plan in this share, which gives the first programme,
_BOUNDS_SHARE = 0.55  # and are then solved by themselves in this share.
_OUTWARDS_SHARE = 0.6  # Each further programme gets this share.
_USEFUL_TIMES = 2.0  # A solve is of use if it gets this many times as long as the first took to find a bound.


class _Terms(NamedTuple):
    """The devices that a year must have, and those that it must not."""

    force: frozenset[str] = frozenset()
    forbid: frozenset[str] = frozenset()


class _Node(NamedTuple):
    bound: float
    number: int
    terms: list[_Terms]
    results: list[Result]
    bounds: list[float]


def schedule(
    network: NetworkLike,
    budgets: Sequence[float],
    *,
    growth: float = 0.0,
    discount: float = 0.0,
    study: Study = Study(),
    seed: int = 0,
    time_limit_s: float | None = SCHEDULE_TIME_LIMIT_S,
    gap: float = 0.0,
    jobs: int = 0,
    progress: Callable[[Progress], object] | None = None,
) -> Schedule:
    """The best programme for these yearly `budgets`. Money that is left is carried over, and nothing is moved.

    Year t, from 1, has the load times (1 + `growth`) ** (t - 1), and counts with 1 / (1 + `discount`) ** (t - 1).
    Ctrl-C returns the best programme so far.

    Examples
    --------
    >>> [len(year.added) for year in schedule("b4", [1, 1], study=Study(switch_cost=1)).years]
    [1, 1]
    """
    if isinstance(budgets, (str, int, float)) or not 0 < len(budgets) <= _MOST_YEARS:
        raise InputError(f"budgets must be a list with a sum of money for each of 1 to {_MOST_YEARS} years")
    for year, budget in enumerate(budgets, 1):
        check_number(f"the budget of year {year}", budget)
    for name, value, least in (("growth", growth, -0.5), ("discount", discount, 0), ("gap", gap, 0)):
        check_number(name, value, least, 1)
    options = Options(seed=seed, time_limit_s=time_limit_s, jobs=jobs, progress=progress, grace_share=1 / len(budgets))
    network = load_network(network)
    compile_kernels()
    with Clock(time_limit_s and _USED_SHARE * time_limit_s) as clock:
        search = clock.run(lambda: _Search(network, list(budgets), growth, discount, study, options, clock))
        bound = clock.run(lambda: search.run(max(gap, OPTIMAL_GAP / 2)))
    years, owned = [], set[str]()
    for number, (budget, result) in enumerate(zip(budgets, search.best, strict=True), 1):
        added = [place for place in result._places if place.id not in owned]
        cost, names = float(sum(place.cost or 0.0 for place in added)), tuple(place.id for place in added)
        indices: dict[str, Any] = result.after.summary()
        years.append(Year(number, budget, names, cost, result.study.load_scale, result.value, **indices))
        owned |= {*names}
    last = search.best[-1]
    whole = replace(last, study=replace(study, load_scale=last.study.load_scale), lower_bound=None, bound_source=None)
    whole = replace(whole, notes=tuple(note for note in last.notes if not note.startswith("the gap")))
    vars(whole)["_places"] = last._places  # Listing the devices would else score the plan again, past the time limit.
    return Schedule(
        tuple(years), search.value, min(bound, search.value), growth, discount, clock.elapsed_s, clock.interrupted,
        whole, value_may_be_higher=any(result.value_may_be_higher for result in search.best),
    )  # fmt: skip


class _Search:
    """`best` has a result for each year, and their plans nest."""

    def __init__(
        self,
        network: Network,
        budgets: list[float],
        growth: float,
        discount: float,
        study: Study,
        options: Options,
        clock: Clock,
    ) -> None:
        self.network, self.limits, self._options = network, list(accumulate(budgets)), options
        self._clock, self._first_bound_s = clock, math.inf
        self.weights = [(1 + discount) ** -year for year in range(len(budgets))]
        self.studies = [
            replace(study, load_scale=study.load_scale * (1 + growth) ** year) for year in range(len(budgets))
        ]
        offered = [_ids(self._checked_problem(year).candidates) for year in range(len(budgets) - 1)]
        last = self._checked_problem(len(budgets) - 1)  # This year is solved first.
        offered.append(_ids(last.candidates))
        # An item with a limit on its load must stay within it in every later year.
        self.offered = [own.intersection(*offered[year:]) for year, own in enumerate(offered)]
        self.root = [_Terms(forbid=own - lasting) for own, lasting in zip(offered, self.offered, strict=True)]
        self._all, self._forced, self._base_charge = offered, _ids(last.forced), last.base_charge
        self.best, self.value, self._solved = list[Result](), math.inf, dict[tuple, Result]()

    def _checked_problem(self, year: int) -> Problem:
        try:
            problem = Problem(self.network, self.studies[year], budget=self.limits[year])
            LevelState.of(
                problem, Electrics.of(problem.network), max(level.load_scale for level in problem.demand.levels)
            )
        except InputError as error:
            raise InputError(
                f"in year {year + 1}, at {self.studies[year].load_scale:.4g} times the load: {error}"
            ) from error
        return problem

    def _watch(self, progress: Progress) -> None:
        """Pass the news on, and note when the first solve has more than a trivial bound."""
        if not self._solved and (progress.lower_bound or 0.0) > self._base_charge:
            self._first_bound_s = min(self._first_bound_s, progress.seconds)
        if self._options.progress:
            self._options.progress(progress)

    @property
    def _useful_s(self) -> float:
        return _USEFUL_TIMES * self._first_bound_s

    def _has_time_for(self, solves: int) -> bool:
        return self._clock.remaining_s > solves * self._useful_s

    def _time_s(self, share: float, solves: int, done: int) -> float:
        """Return the time for the next of these solves, which divide this share. It is a useful time if that can be."""
        left_s = self._clock.remaining_s
        part_s = left_s * share / (solves - share * done)
        return min(max(part_s, self._useful_s), left_s / (solves - done))

    def _solve(self, year: int, terms: _Terms, time_s: float) -> Result:
        if (year, terms) not in self._solved:
            study, offered = self.studies[year], self._all[year]
            force, forbid = sorted(terms.force - self._forced), sorted(terms.forbid & offered)
            study = replace(study, force=[*study.force, *force], forbid=[*study.forbid, *forbid])
            limit_s = None if self._options.time_limit_s is None else time_s
            with self._clock.limited_to(search_limit_s(limit_s, len(self.network.buses))) as clock:
                simulator = Simulator(question(self.network, study, None, self.limits[year]), clock.flag)
                run = Run(simulator, replace(self._options, time_limit_s=limit_s, progress=self._watch), clock)
                prove(run, None, "any")
                result = run.result("exact")
            # Its scoring holds a whole simulator, so only the figures of the result are kept.
            vars(result).update(after=result.after, _places=result._places)
            del vars(result)["_scoring"]
            self._solved[year, terms] = result
        return self._solved[year, terms]

    def _sum(self, values: Sequence[float]) -> float:
        return math.fsum(weight * value for weight, value in zip(self.weights, values, strict=True))

    def run(self, gap: float) -> float:
        """Return the bound. The first programme comes before it, since the time may not be enough for both."""
        last = len(self.limits) - 1
        alone = {last: self._solve(last, self.root[last], (_LAST_YEAR_SHARE if last else 1) * self._clock.remaining_s)}
        self._first_bound_s = min(self._first_bound_s, alone[last].seconds)
        self._solve_outwards(last, alone[last], _BACKWARDS_SHARE)
        for year in takewhile(lambda _: self._has_time_for(1), range(last)):
            time_s = max(self._time_s(_BOUNDS_SHARE, last, year), self._useful_s)
            alone[year] = self._solve(year, self.root[year], time_s)
        bounds = [alone[year].lower_bound or 0.0 if year in alone else 0.0 for year in range(last + 1)]
        if len(alone) <= last:
            return self._sum(bounds)
        root = _Node(self._sum(bounds), 0, self.root, [alone[year] for year in sorted(alone)], bounds)
        for anchor in dict.fromkeys([0, last // 2, *range(last)]):
            if self._has_time_for(last) and self.value * (1 - gap) > root.bound:
                self._solve_outwards(anchor, alone[anchor], _OUTWARDS_SHARE)
        return self._branch(root, gap)

    def _branch(self, root: _Node, gap: float) -> float:
        """Branch where the years' plans do not nest, and return the bound."""
        waiting, reached, numbers = [root], math.inf, count(1)
        while waiting and waiting[0].bound < self.value * (1 - gap) and self._has_time_for(2):
            node = heapq.heappop(waiting)
            plans = [{*result.switches} for result in node.results]
            dropped = [(year, min(one - later)) for year, (one, later) in enumerate(pairwise(plans)) if one - later]
            if not dropped:
                self._offer(node.results)
                reached = min(reached, node.bound)
                continue
            for terms in _branches(node.terms, *dropped[0]):
                if child := self._child(node, terms, next(numbers)):
                    heapq.heappush(waiting, child)
        return min(reached, waiting[0].bound if waiting else math.inf)

    def _child(self, node: _Node, terms: list[_Terms], number: int) -> _Node | None:
        """None if its terms allow no plan. A year is solved again if its plan breaks them and there is time."""
        results, bounds = list(node.results), list(node.bounds)
        for year, own in enumerate(terms):
            plan = {*results[year].switches}
            if (not own.force <= plan or own.forbid & plan) and self._has_time_for(1):
                try:
                    results[year] = self._solve(year, own, self._time_s(1 / (2 * len(terms)), 1, 0))
                except InputError:
                    return None
                bounds[year] = max(bounds[year], results[year].lower_bound or 0.0)
        return _Node(self._sum(bounds), number, terms, results, bounds)

    def _solve_outwards(self, anchor: int, result: Result, share: float) -> None:
        """Later years add to this year's plan, and earlier years choose among it."""
        results, others = {anchor: result}, [*range(anchor + 1, len(self.limits)), *range(anchor - 1, -1, -1)]
        for done, year in enumerate(others):
            if self.best and self._clock.expired:
                return
            if year > anchor:
                terms = self.root[year]._replace(force=frozenset(results[year - 1].switches))
            else:
                terms = _Terms(forbid=self.root[year].forbid | (self.offered[year] - {*results[year + 1].switches}))
            results[year] = self._solve(year, terms, self._time_s(share, len(others), done))
        self._offer([results[year] for year in sorted(results)])

    def _offer(self, results: list[Result]) -> None:
        if (value := self._sum([result.value for result in results])) < self.value:
            self.best, self.value = results, value


def _ids(places: Iterable[Candidate]) -> frozenset[str]:
    return frozenset(place.id for place in places)


def _branches(terms: list[_Terms], year: int, device: str) -> tuple[list[_Terms], list[_Terms]]:
    """The device is bought by this year, and stays; or it is not."""
    bought = [own._replace(force=own.force | {device}) for own in terms[year:]]
    not_yet = [own._replace(forbid=own.forbid | {device}) for own in terms[: year + 1]]
    return terms[:year] + bought, not_yet + terms[year + 1 :]
