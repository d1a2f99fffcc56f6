"""The best value for each number of switches up to K."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from switchopt.exact.decomposition import Decomposition
from switchopt.exact.routes import prove
from switchopt.heuristics.clock import Clock
from switchopt.heuristics.multistart import Progress
from switchopt.instances.errors import InputError
from switchopt.instances.loading import NetworkLike, load_network
from switchopt.instances.question.problem import Problem
from switchopt.instances.question.study import Study, check_number
from switchopt.models.simulator.engine import Simulator
from switchopt.results.display import Table, Tabular
from switchopt.results.result import OBJECTIVE_WORDS, Result
from switchopt.runs.machine_code import compile_kernels
from switchopt.runs.options import Options, clock_for
from switchopt.runs.run import Run

CURVE_TIME_LIMIT_S = 120.0


@dataclass(frozen=True)
class Point:
    """`gain` is how much lower `value` is than at the point before."""

    k: int
    value: float
    lower_bound: float
    gap: float | None
    status: str
    gain: float | None
    switches: tuple[str, ...]


@dataclass(frozen=True)
class Curve(Tabular):
    """Values and bounds are in the units of `objective`."""

    network: str
    objective: str
    points: tuple[Point, ...] = field(repr=False)
    seconds: float

    def __str__(self) -> str:
        name, unit = OBJECTIVE_WORDS[self.objective]
        return f"{name} ({unit}) of {self.network} with up to {self.points[-1].k} switches"

    def tables(self) -> dict[str, Table]:
        return {"points": [vars(point) | {"switches": " ".join(point.switches)} for point in self.points]}

    def to_dict(self) -> dict[str, Any]:
        document = asdict(self)
        for point in document["points"] if self.objective == "eens" else ():
            point |= {"eens_kwh": point["value"], "lower_bound_kwh": point["lower_bound"], "gain_kwh": point["gain"]}
        return document


def curve(
    network: NetworkLike,
    k: int,
    *,
    study: Study = Study(),
    step: int = 1,
    seed: int = 0,
    time_limit_s: float | None = CURVE_TIME_LIMIT_S,
    jobs: int = 1,
    progress: Callable[[Progress], object] | None = None,
) -> Curve:
    """The best plan, with its bound and marginal gain, for every `step`-th number of switches up to `k`.

    Each point starts from the plan, the columns and the prices of the one before. The time limit is
    for the whole curve; a point that it cuts short keeps a valid bound.

    Examples
    --------
    >>> [round(point.value) for point in curve("b4", 1).points]
    [22350, 21319]
    """
    options = Options(seed=seed, time_limit_s=time_limit_s, jobs=jobs, progress=progress)
    check_number("step", step, 1, whole=True)
    network = load_network(network)
    if study.objective == "cost":
        raise InputError("the objective 'cost' chooses the number of switches itself; use eens or saidi for a curve")
    problem = Problem(network, study, k)
    counts = [*range(len(problem.forced), int(k), step), int(k)]
    compile_kernels()
    with clock_for(time_limit_s, len(network.buses)) as clock:
        points = clock.run(lambda: _trace(Simulator(problem), counts, options, clock))
        return Curve(network.name, study.objective, tuple(points), clock.elapsed_s)


def _trace(simulator: Simulator, counts: Sequence[int], options: Options, clock: Clock) -> list[Point]:
    decomposition = Decomposition(simulator, options.threads)
    points: list[Point] = []
    for count, result in _solve_each(decomposition, counts, options, clock).items():
        # The prices found for any k give a bound for every other.
        shared = decomposition.bound_for(simulator.problem.with_k(count))
        bound = min(max(result.lower_bound or 0.0, shared), result.value)
        result, gain = replace(result, lower_bound=bound), points[-1].value - result.value if points else None
        points.append(Point(count, result.value, bound, result.gap, result.status, gain, result.switches))
    return points


def _solve_each(
    decomposition: Decomposition, counts: Sequence[int], options: Options, clock: Clock
) -> dict[int, Result]:
    """In two passes: the second gives the time that easy points left over to those that are still open."""
    simulator = decomposition.simulator
    found: dict[int, Result] = {}
    for _ in range(2):
        pending = [count for count in counts if count not in found or found[count].status != "optimal"]
        for done, count in enumerate(pending):
            earlier = found.get(count)
            if earlier and clock.expired:
                break
            switches = max((result.switches for k, result in found.items() if k <= count), key=len, default=())
            with clock.portion(1 / (len(pending) - done)) as portion:
                run = Run(simulator.for_problem(simulator.problem.with_k(count)), options, portion)
                run.tracker.offer(run.complete(run.read_plan(switches), improve=not earlier))
                if earlier:
                    run.tracker.prove(earlier.lower_bound or 0.0, earlier.bound_source or "")
                prove(run, switches if portion.expired or earlier else None, "feeders", decomposition)
                found[count] = run.result("auto")
    return found
