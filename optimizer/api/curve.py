"""The best value for each number of switches, or each sum of money, up to a limit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import accumulate
from typing import Any

from switchopt.exact.groundwork import Groundwork
from switchopt.exact.routes import prove
from switchopt.heuristics.multistart import Progress
from switchopt.instances.errors import InputError
from switchopt.instances.loading import NetworkLike, load_network
from switchopt.instances.question.problem import Problem
from switchopt.instances.question.study import Study, check_number
from switchopt.models.clock import Clock
from switchopt.models.simulator.engine import Simulator
from switchopt.results.display import OBJECTIVE_WORDS, Table, Tabular
from switchopt.results.result import Result
from switchopt.runs.machine_code import compile_kernels
from switchopt.runs.options import Options, clock_for
from switchopt.runs.run import Run

CURVE_TIME_LIMIT_S = 120.0
_COMPLETION_SHARE = 0.15  # On the largest networks, completing the last plan would else take all of a point's time.
_LEAST_GRACE_SHARE = 0.05  # That is enough to score a plan on a small network.
_MOST_POINTS = 10_000


@dataclass(frozen=True)
class Point:
    """`gain` is how much lower `value` is than at the point before. A curve over money has a `budget` and a `cost`."""

    k: int
    value: float
    lower_bound: float
    gap: float | None
    status: str
    gain: float | None
    switches: tuple[str, ...]
    budget: float | None = None
    cost: float | None = None

    @property
    def limit(self) -> float:
        return self.k if self.budget is None else self.budget


@dataclass(frozen=True)
class Curve(Tabular):
    """Values and bounds are in the units of `objective`."""

    network: str
    objective: str
    points: tuple[Point, ...] = field(repr=False)
    seconds: float

    def __str__(self) -> str:
        name, unit = OBJECTIVE_WORDS[self.objective]
        limit = (
            f"a budget of up to {self.points[-1].limit:,.10g}"
            if self.over_money
            else f"up to {self.points[-1].k} switches"
        )
        return f"{name} ({unit}) of {self.network} with {limit}"

    @property
    def over_money(self) -> bool:
        return self.points[-1].budget is not None

    def tables(self) -> dict[str, Table]:
        rows = [vars(point) | {"switches": " ".join(point.switches)} for point in self.points]
        unused = () if self.over_money else ("budget", "cost")
        return {"points": [{name: cell for name, cell in row.items() if name not in unused} for row in rows]}

    def to_dict(self) -> dict[str, Any]:
        document = asdict(self)
        for point in document["points"] if self.objective == "eens" else ():
            point |= {"eens_kwh": point["value"], "lower_bound_kwh": point["lower_bound"], "gain_kwh": point["gain"]}
        return document


def curve(
    network: NetworkLike,
    k: int | None = None,
    *,
    study: Study = Study(),
    step: float | None = None,
    seed: int = 0,
    time_limit_s: float | None = CURVE_TIME_LIMIT_S,
    jobs: int = 0,
    progress: Callable[[Progress], object] | None = None,
    budget: float | None = None,
) -> Curve:
    """The best plan, with its bound and marginal gain, for each number of switches up to `k`, or sum up to `budget`.

    The points are a `step` apart: by default one switch, or a tenth of the budget. Each starts from the plan, the
    columns and the prices of the one before. The time limit is for the whole curve; a point that it cuts short
    keeps a valid bound.

    Examples
    --------
    >>> [round(point.value) for point in curve("b4", 1).points]
    [22350, 21319]
    """
    options = Options(seed=seed, time_limit_s=time_limit_s, jobs=jobs, progress=progress)
    if k is None and budget is None:
        raise InputError("give the largest number of switches (-k) or the largest budget in money (--budget)")
    if study.objective == "cost" and budget is None:
        raise InputError("the objective 'cost' chooses the number of switches itself; draw its curve over a budget")
    network = load_network(network)
    problem = Problem(network, study, k, budget)
    problems = _problems_up_to(problem, step)
    options = replace(options, grace_share=max(1 / len(problems), _LEAST_GRACE_SHARE))
    compile_kernels()
    with clock_for(time_limit_s, len(network.buses)) as clock:
        points = clock.run(lambda: _trace(Simulator(problem, clock.flag), problems, options, clock))
        return Curve(network.name, study.objective, tuple(points), clock.elapsed_s)


def _problems_up_to(last: Problem, step: float | None) -> list[Problem]:
    if last.budget is None:
        check_number("step", 1 if step is None else step, 1, whole=True)
        return [*map(last.with_limit, range(len(last.forced), int(last.k or 0), int(step or 1))), last]
    step = last.budget / 10 if step is None else step
    check_number("step", step, last.budget / _MOST_POINTS)
    forced_cost = sum(place.cost or 0.0 for place in last.forced)
    count = math.ceil((last.budget - forced_cost) / step - 1e-9) if step else 0
    return [*(last.with_limit(budget=forced_cost + number * step) for number in range(count)), last]


def _trace(simulator: Simulator, problems: Sequence[Problem], options: Options, clock: Clock) -> list[Point]:
    groundwork = Groundwork(simulator)
    points: list[Point] = []
    results = _solve_each(groundwork, problems, options, clock)
    if problems[-1].budget is not None:  # A larger budget also allows the plan of a smaller one.
        results = list(accumulate(results, _better))
    for problem, result in zip(problems, results, strict=True):
        # The prices found for any budget give a bound for every other.
        by_prices = problem.true_bound(groundwork.price_lines.bound_for(problem))
        bound = min(max(result.lower_bound or 0.0, by_prices), result.value)
        found, gain = replace(result, lower_bound=bound), points[-1].value - result.value if points else None
        money = (None, None) if problem.budget is None else (problem.budget, result.cost)
        points.append(
            Point(len(found.switches), found.value, bound, found.gap, found.status, gain, found.switches, *money)
        )
    return points


def _solve_each(groundwork: Groundwork, problems: Sequence[Problem], options: Options, clock: Clock) -> list[Result]:
    """In two passes: the second gives the time that easy points left over to those that are still open."""
    found: dict[int, Result] = {}
    for _ in range(2):
        pending = [point for point in range(len(problems)) if point not in found or found[point].status != "optimal"]
        for done, point in enumerate(pending):
            earlier = found.get(point)
            if earlier and clock.expired:
                break
            start = earlier or found.get(point - 1)
            if start and clock.expired and problems[point].budget is not None:
                found[point] = start._with(lower_bound=0.0)  # A larger budget allows that plan too.
                continue
            switches = start.switches if start else ()
            with clock.portion(1 / (len(pending) - done)) as portion:
                own = options if options.time_limit_s is None else replace(options, time_limit_s=portion.limit_s)
                run = Run(groundwork.simulator.for_problem(problems[point]), own, portion)
                run.tracker.offer(run.complete(run.read_plan(switches), improve=not earlier, share=_COMPLETION_SHARE))
                if earlier:
                    run.tracker.prove(earlier.lower_bound or 0.0, earlier.bound_source or "")
                prove(run, switches if portion.expired or earlier else None, "any", groundwork)
                found[point] = _better(earlier, run.result("auto"))
    return list(found.values())


def _better(earlier: Result | None, later: Result) -> Result:
    """Return the better plan with the later bound. The later run may have had too little time to score its plan."""
    if earlier is None or later.value <= earlier.value:
        return later
    return earlier._with(lower_bound=min(later.lower_bound or 0.0, earlier.value))
