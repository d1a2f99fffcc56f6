"""`solve`: from a network and a budget to a plan, by any method."""

from collections.abc import Callable, Sequence
from typing import Literal

from switchopt.api.target import cheapest_plan
from switchopt.exact.routes import prove
from switchopt.heuristics.methods import PAPER_METHODS, Heuristic
from switchopt.heuristics.multistart import Progress
from switchopt.instances.errors import InputError
from switchopt.instances.loading import NetworkLike, load_network
from switchopt.instances.network import Network
from switchopt.instances.question.problem import Problem, question
from switchopt.instances.question.study import Study, check_choice
from switchopt.models.simulator.engine import Simulator
from switchopt.results.result import Result
from switchopt.runs.machine_code import compile_kernels
from switchopt.runs.options import Options, clock_for
from switchopt.runs.run import Run, WarmStart

AUTO_TIME_LIMIT_S = 60.0
PROVING_METHODS = ("auto", "exact", "milp")


def solve(
    network: NetworkLike,
    k: int | None = None,
    *,
    budget: float | None = None,
    study: Study = Study(),
    method: str | Heuristic = "auto",
    seed: int = 0,
    starts: int | None = None,
    time_limit_s: float | None = None,
    gap: float = 0.0,
    jobs: int | None = None,
    scheduler: str | None = None,
    warm_start: WarmStart = None,
    alpha: float = 0.5,
    beta: float = 0.1,
    solver: str = "highs",
    route: Literal["any", "feeders", "faults", "cuts", "stages"] = "any",
    stop: Callable[[Progress], bool] | None = None,
    progress: Callable[[Progress], object] | None = None,
    target: float | None = None,
) -> Result:
    """Place exactly `k` switches, or as many as `budget` pays for. Ctrl-C returns the best plan so far.

    Parameters
    ----------
    method
        ``exact`` proves optimality under the AC simulator; ``auto`` is ``exact`` with a time limit of
        60 s unless another is given; ``milp`` solves the linearised model. The heuristics give no
        bound: ``iscpr``, ``greedy``, the paper's (``spl-splbi`` and so on), or a `Heuristic`.
    starts
        Of the heuristic. With a time limit or `stop` and no `starts`, a heuristic runs until that ends it.
    gap
        Stop proving at this relative gap.
    jobs, scheduler
        Threads, or the address of a Dask scheduler. Neither changes the plan. The default, like 0, is every core;
        for a `Heuristic` it is one.
    warm_start
        Switch ids, a saved plan's path, a heuristic, or ``"none"``. By default ``iscpr``.
    solver
        For the MILP: ``highs``, or the name of another Pyomo solver.
    route
        How ``auto`` and ``exact`` prove: by the split into ``stages``, ``feeders`` or ``faults``, or by those that
        suit the network (``any``). ``cuts`` proves by the MILP alone, as an independent check on small networks.
    stop, progress
        Called with a `Progress`: `stop` after each start, to end the heuristic; `progress` on any news.
    target
        In place of `k` or `budget`: find the cheapest plan whose objective is at most this, and bound its cost.

    Raises
    ------
    InputError
        For a wrong option, or a budget that the network cannot take.

    Examples
    --------
    >>> result = solve("b4", k=15)
    >>> result.status, round(result.eens_kwh, 4)
    ('optimal', 12285.8125)
    """
    check_choice("route", route, ("any", "feeders", "faults", "cuts", "stages"))
    name = str(method) if isinstance(method, Heuristic) else str(method).lower()
    if name == "auto" and time_limit_s is None:
        time_limit_s = AUTO_TIME_LIMIT_S
    if jobs is None:  # a user's own steps may not be safe in threads
        jobs = 1 if isinstance(method, Heuristic) else 0
    options = Options(
        seed=seed, starts=starts, time_limit_s=time_limit_s, gap=gap, jobs=jobs, scheduler=scheduler,
        alpha=alpha, beta=beta, solver=solver, stop=stop, progress=progress,
    )  # fmt: skip
    heuristic = options.heuristic(method)
    if heuristic is None and name not in PROVING_METHODS:
        known = ", ".join((*PROVING_METHODS, "iscpr", "greedy", *PAPER_METHODS))
        raise InputError(f"unknown method {method!r}; the methods are {known}")
    if target is not None and (k is not None or budget is not None or name not in ("auto", "exact")):
        raise InputError("a target takes the place of -k and --budget, and needs the method auto or exact")
    if name == "milp" or route == "cuts" or solver != "highs":  # importing Pyomo is no part of the time limit
        from switchopt.exact.milp_method import solve_linear
        from switchopt.models.milp.solvers import check_solver

        check_solver(solver)
    network = load_network(network)

    with clock_for(time_limit_s, len(network.buses)) as clock:

        def job() -> Result:
            if target is not None:
                compile_kernels()
                return cheapest_plan(network, target, study, options, clock)
            problem = question(network, study, k, budget)
            compile_kernels()
            run = Run(Simulator(problem, clock.flag), options, clock)
            if heuristic is not None:
                return _search(run, heuristic, warm_start)
            if name == "milp":
                return solve_linear(run, warm_start)
            prove(run, warm_start, route)
            return run.result(name)

        return clock.run(job)


def assess(
    network: NetworkLike,
    switches: Sequence[str],
    *,
    budget: float | None = None,
    study: Study = Study(),
    time_limit_s: float | None = AUTO_TIME_LIMIT_S,
    jobs: int = 0,
    progress: Callable[[Progress], object] | None = None,
) -> Result:
    """How far a given plan is from the best with as many switches, or within `budget`.

    Examples
    --------
    >>> f"{assess('b4', solve('b4', k=15, method='greedy').switches).gap:.1%}"
    '4.2%'
    """
    options, network = Options(time_limit_s=time_limit_s, jobs=jobs, progress=progress), load_network(network)
    problem = problem_of_plan(network, switches, study, budget)
    with clock_for(time_limit_s, len(network.buses)) as clock:

        def job() -> Result:
            compile_kernels()
            run = Run(Simulator(problem, clock.flag), options, clock)
            plan = run.read_plan(switches)
            run.tracker.offer(run.as_it_is(plan))
            prove(run, None, "any")
            return run.result("given", plan)

        return clock.run(job)


def problem_of_plan(network: Network, switches: Sequence[str], study: Study, budget: float | None) -> Problem:
    """With as many switches as the plan, or within the budget. Its switches are allowed, candidates or not."""
    unlimited = Problem(network, study, also=switches)
    count = len(unlimited.switches_of(unlimited.plan_of(switches)))
    return Problem(
        network, study, None if budget is not None or study.objective == "cost" else count, budget, also=switches
    )


def _search(run: Run, heuristic: Heuristic | str, warm_start: WarmStart) -> Result:
    options, warm = run.options, run.read_plan(warm_start)
    open_ended = options.time_limit_s is not None or options.stop is not None
    run.search(heuristic, run.clock, options.starts or (None if open_ended else run.usual_starts(heuristic)), warm)
    run.notes.append("a heuristic gives no lower bound; the methods auto and exact do")
    return run.result(str(heuristic))
