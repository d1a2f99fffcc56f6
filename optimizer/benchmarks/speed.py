"""Speed as ratios within one run. Each time is the median of a few, after a run that warms up."""

import statistics
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np

from switchopt.api.solve import solve
from switchopt.benchmarks.campaign import Report
from switchopt.benchmarks.pandapower_yardstick import PandapowerSimulator
from switchopt.benchmarks.summary import Summary
from switchopt.heuristics.constructions import construct_by_sample, construct_randomly
from switchopt.heuristics.local_search import improve_exhaustively
from switchopt.heuristics.moves import State, flip, random_below
from switchopt.heuristics.search import Search
from switchopt.instances.examples.generator import generate_network
from switchopt.instances.loading import load_network
from switchopt.instances.network import Network
from switchopt.instances.question.problem import Problem
from switchopt.models.clock import Clock
from switchopt.models.kernels import kernel
from switchopt.models.plain import PlainSimulator
from switchopt.models.simulator.engine import Simulator
from switchopt.results.display import Table

_SEEDS = 20
_MOVES = 20_000


def measure_speed(report: Report) -> Summary:
    b4, r6 = load_network("b4"), load_network("r6")
    parts: dict[str, tuple[str, Callable[[], Table]]] = {
        "evaluation": ("Scoring a 20-switch plan for R6", partial(_evaluation, r6)),
        "iscpr": ("iscpr against 20 starts of spl-splbi", lambda: [_race(n, k) for n in (b4, r6) for k in (15, 20)]),
        "scaling": (
            "Generated networks, with a switch on one line in 20",
            lambda: [_scaling(10**n) for n in (3, 4, 5)],
        ),
        "jobs": ("Starts of spl-splbi on R6 with k = 20", partial(_jobs, r6)),
    }
    figures = {}
    for done, (name, (title, measure)) in enumerate(parts.items()):
        report(title, done, len(parts))
        figures[name] = measure()
    return Summary(figures, {title: figures[name] for name, (title, _) in parts.items()})


def _seconds(job: Callable[[], object], times: int = 5) -> float:
    job()
    taken = []
    for _ in range(times):
        began = time.perf_counter()
        job()
        taken.append(time.perf_counter() - began)
    return statistics.median(taken)


def _evaluation(r6: Network) -> Table:
    switches = solve(r6, 20, method="iscpr").switches
    simulator = Simulator(Problem(r6, k=20))
    plan, plain, by_pandapower = (simulator.problem.plan_of(switches), PlainSimulator(r6), PandapowerSimulator(r6))

    def swap_seconds(number: int) -> float:
        search = Search(simulator, Clock().flag)  # with empty caches
        search._restart(0, number)
        construct_by_sample(search._state, 0.1)
        before, began = search.evaluations, time.perf_counter()
        improve_exhaustively(search._state, False)
        return (time.perf_counter() - began) / (search.evaluations - before)

    def whole_plan_s() -> float:
        evaluator = simulator.evaluator(cache_mb=0)
        # This brings the pages of the caches in before the timing.
        evaluator.restorer.outcomes["key"] = evaluator.restorer.flow.verdicts[:] = 0
        began = time.perf_counter()
        simulator.score(plan, evaluator)
        return time.perf_counter() - began

    seconds = {
        "pandapower, a load flow for each trial of greedy restoration": _seconds(
            lambda: by_pandapower.evaluate(switches, greedy=True), 3
        ),
        "plain simulator": _seconds(lambda: plain.evaluate(switches)),
        "compiled, whole plan, caches empty at first": statistics.median(whole_plan_s() for _ in range(101)),
        "compiled, one swap in best improvement, caches empty at first": statistics.median(
            map(swap_seconds, range(11))
        ),
    }
    slowest, plain_s = list(seconds.values())[:2]
    return [
        {"how": how, "microseconds": 1e6 * taken, "times_plain": plain_s / taken, "times_pandapower": slowest / taken}
        for how, taken in seconds.items()
    ]


def _race(network: Network, k: int) -> dict[str, object]:
    optimum = solve(network, k, method="exact").value
    row: dict[str, object] = {"network": network.name, "k": k}
    runs = [
        [
            solve(network, k, method=method, seed=seed, starts=starts, jobs=1)
            for method, starts in (("iscpr", None), ("spl-splbi", 20))
        ]
        for seed in range(_SEEDS + 1)
    ]
    seconds = []
    for name, results in zip(("iscpr", "splbi"), zip(*runs[1:], strict=True), strict=True):
        seconds.append(statistics.median(result.seconds for result in results))
        row[f"{name}_optimal_of_{_SEEDS}"] = sum(result.value <= optimum * (1 + 1e-9) for result in results)
        row[f"{name}_ms"] = 1000 * seconds[-1]
    return row | {"time_ratio": seconds[0] / seconds[1]}


@kernel
def _make_random_swaps(state: State, count: int) -> None:
    installed = state.status[0].count
    for _ in range(count):
        added = state.order[installed + random_below(state, len(state.order) - installed)]
        flip(state, state.order[random_below(state, installed)])
        flip(state, added)


def _scaling(buses: int) -> dict[str, object]:
    tracemalloc.start()
    search = Search(Simulator(Problem(generate_network(buses), k=buses // 20)), np.zeros(1, np.uint8))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    evaluator = search._state.evaluator
    caches = evaluator.cached_values.nbytes + evaluator.restorer.flow.verdicts.nbytes
    construct_randomly(search._state)
    return {
        "buses": buses,
        "microseconds_per_swap_made": 1e6 * _seconds(lambda: _make_random_swaps(search._state, _MOVES)) / _MOVES,
        "mb_without_caches": (peak - caches) / 1e6,
        "mb_of_caches": caches / 1e6,
    }


def _jobs(r6: Network) -> Table:
    """In turns, so that a change in the machine's pace hits both alike."""
    starts, turns = 400, 7
    seconds = np.array(
        [[solve(r6, 20, method="spl-splbi", starts=starts, jobs=jobs).seconds for jobs in (1, 2)] for _ in range(turns)]
    )
    rates, ratios = starts / np.median(seconds, axis=0), np.median(seconds[:, :1] / seconds, axis=0)
    return [{"jobs": n + 1, "starts_per_s": float(rates[n]), "ratio": float(ratios[n])} for n in range(2)]
