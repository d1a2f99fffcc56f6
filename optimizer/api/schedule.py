"""`schedule`: what to buy in which year.

Solved each by itself, the years bound the programme. Where their plans do not nest, the search branches on whether a
device is bought by a year, and programmes come from solving outwards from one year.
"""

import heapq
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate, count, pairwise
from typing import Any, NamedTuple

from switchopt.api.solve import solve
from switchopt.heuristics.multistart import Progress
from switchopt.instances.errors import InputError
from switchopt.instances.loading import NetworkLike, load_network
from switchopt.instances.network import Network
from switchopt.instances.question.problem import Problem
from switchopt.instances.question.study import Study, check_number
from switchopt.models.kernels.stopwatch import working_seconds
from switchopt.models.simulator.flow.normal_state import Electrics, LevelState
from switchopt.results.result import OPTIMAL_GAP, Result
from switchopt.results.schedule import Schedule, Year

SCHEDULE_TIME_LIMIT_S = 300.0
_MOST_YEARS = 50
_ROOT_SHARE = 0.6  # The years get this share of the time for their own bounds.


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
    if time_limit_s is not None:
        check_number("the time limit", time_limit_s)
    search = _Search(
        load_network(network),
        list(budgets),
        growth,
        discount,
        study,
        time_limit_s,
        seed=seed,
        jobs=jobs,
        progress=progress,
    )
    bound = search.run(max(gap, OPTIMAL_GAP / 2))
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
    seconds = working_seconds() - search.started_s
    return Schedule(
        tuple(years), search.value, min(bound, search.value), growth, discount, seconds, search.interrupted, whole
    )


class _Search:
    """`best` has a result for each year, and their plans nest."""

    def __init__(
        self,
        network: Network,
        budgets: list[float],
        growth: float,
        discount: float,
        study: Study,
        time_limit_s: float | None,
        **options: Any,
    ) -> None:
        self.network, self.limits, self._options = network, list(accumulate(budgets)), options
        self.started_s, self._limit_s, self.interrupted = working_seconds(), time_limit_s, False
        self.weights = [(1 + discount) ** -year for year in range(len(budgets))]
        self.studies = [
            replace(study, load_scale=study.load_scale * (1 + growth) ** year) for year in range(len(budgets))
        ]
        offered = [self._offered(year) for year in range(len(budgets))]
        # An item with a limit on its load must stay within it in every later year.
        self.offered = [own.intersection(*offered[year:]) for year, own in enumerate(offered)]
        self.root = [_Terms(forbid=own - lasting) for own, lasting in zip(offered, self.offered, strict=True)]
        self._all, self._forced = offered, frozenset(place.id for place in Problem(network, study).forced)
        self.best, self.value, self._solved = list[Result](), math.inf, dict[tuple, Result]()

    def _offered(self, year: int) -> frozenset[str]:
        try:
            problem = Problem(self.network, self.studies[year], budget=self.limits[year])
            LevelState.of(
                problem, Electrics.of(problem.network), max(level.load_scale for level in problem.demand.levels)
            )
        except InputError as error:
            raise InputError(
                f"in year {year + 1}, at {self.studies[year].load_scale:.4g} times the load: {error}"
            ) from error
        return frozenset(place.id for place in problem.candidates)

    @property
    def _left_s(self) -> float:
        if self.interrupted:
            return 0.0
        return (
            math.inf if self._limit_s is None else max(0.97 * self._limit_s - (working_seconds() - self.started_s), 0.0)
        )

    def _solve(self, year: int, terms: _Terms, limit_s: float) -> Result:
        if (year, terms) not in self._solved:
            study, offered = self.studies[year], self._all[year]
            force, forbid = sorted(terms.force - self._forced), sorted(terms.forbid & offered)
            study = replace(study, force=[*study.force, *force], forbid=[*study.forbid, *forbid])
            limit = None if limit_s == math.inf else limit_s
            result = solve(
                self.network, budget=self.limits[year], study=study, method="exact", time_limit_s=limit, **self._options
            )
            self.interrupted |= result.interrupted
            # Its scoring holds a whole simulator, so only the figures of the result are kept.
            vars(result).update(after=result.after, _places=result._places)
            del vars(result)["_scoring"]
            self._solved[year, terms] = result
        return self._solved[year, terms]

    def _sum(self, values: Sequence[float]) -> float:
        return math.fsum(weight * value for weight, value in zip(self.weights, values, strict=True))

    def run(self, gap: float) -> float:
        """Returns the bound. The first programme is that of solving year by year."""
        years, numbers = len(self.limits), count()
        each_s = self._left_s * (_ROOT_SHARE if years > 1 else 1) / years
        results = [self._solve(year, terms, min(each_s, self._left_s)) for year, terms in enumerate(self.root)]
        bounds = [result.lower_bound or 0.0 for result in results]
        for rank, anchor in enumerate(dict.fromkeys([0, years - 1, years // 2, *range(years)])):
            if not rank or (self._left_s and self.value * (1 - gap) > self._sum(bounds)):
                self._solve_outwards(anchor, results[anchor], self._left_s / (2 * years))

        waiting, reached = [_Node(self._sum(bounds), next(numbers), self.root, results, bounds)], math.inf
        while waiting and waiting[0].bound < self.value * (1 - gap) and self._left_s:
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
        """None if its terms allow no plan. A year whose plan keeps them is not solved again."""
        results, bounds = list(node.results), list(node.bounds)
        for year, own in enumerate(terms):
            if not own.force <= {*results[year].switches} or own.forbid & {*results[year].switches}:
                try:
                    results[year] = self._solve(year, own, self._left_s / (2 * len(terms)))
                except InputError:
                    return None
                bounds[year] = max(bounds[year], results[year].lower_bound or 0.0)
        return _Node(self._sum(bounds), number, terms, results, bounds)

    def _solve_outwards(self, anchor: int, result: Result, each_s: float) -> None:
        """Later years add to this year's plan, and earlier years choose among it."""
        results = {anchor: result}
        for year in range(anchor + 1, len(self.limits)):
            terms = self.root[year]._replace(force=frozenset(results[year - 1].switches))
            results[year] = self._solve(year, terms, min(each_s, self._left_s))
        for year in range(anchor - 1, -1, -1):
            forbid = self.root[year].forbid | (self.offered[year] - {*results[year + 1].switches})
            results[year] = self._solve(year, _Terms(forbid=forbid), min(each_s, self._left_s))
        self._offer([results[year] for year in sorted(results)])

    def _offer(self, results: list[Result]) -> None:
        if (value := self._sum([result.value for result in results])) < self.value:
            self.best, self.value = results, value


def _branches(terms: list[_Terms], year: int, device: str) -> tuple[list[_Terms], list[_Terms]]:
    """The device is bought by this year, and stays; or it is not."""
    bought = [own._replace(force=own.force | {device}) for own in terms[year:]]
    not_yet = [own._replace(forbid=own.forbid | {device}) for own in terms[: year + 1]]
    return terms[:year] + bought, not_yet + terms[year + 1 :]
