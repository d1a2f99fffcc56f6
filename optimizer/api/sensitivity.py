"""`sensitivity`: would the plan change if the failure rates and loads were different?"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile
from typing import Any

from switchopt.api.solve import problem_of_plan, solve
from switchopt.exact.routes import prove
from switchopt.heuristics.cluster import Cluster, ClusterLostError, in_order
from switchopt.heuristics.search import Scored
from switchopt.instances.errors import InputError
from switchopt.instances.loading import NetworkLike, load_network
from switchopt.instances.network import Network
from switchopt.instances.notices import gathering
from switchopt.instances.question.problem import Problem
from switchopt.instances.question.sampling import Uncertainty
from switchopt.instances.question.study import Study, check_number
from switchopt.models.clock import Clock
from switchopt.models.simulator.engine import Simulator
from switchopt.results.sensitivity import Rival, Sample, Sensitivity
from switchopt.runs.machine_code import compile_kernels
from switchopt.runs.options import Options
from switchopt.runs.run import Run

SAMPLE_TIME_LIMIT_S = 10.0
_MOST_RIVALS = 40
_IMPROVING_SHARE = 0.1  # Moves from the given plan get at most this share of a sample's time.
_TOO_SHORT = "the time limit ended before the plan was scored; raise --time-limit"

Switches = tuple[str, ...]
Map = Callable[[Iterable[Callable[["_Question", Clock], Any]]], Iterator[Any]]


def sensitivity(
    network: NetworkLike,
    k: int | None = None,
    *,
    budget: float | None = None,
    switches: Sequence[str] | None = None,
    study: Study = Study(),
    samples: int = 100,
    rate_spread: float = 2.0,
    load_spread: float = 1.2,
    seed: int = 0,
    time_limit_s: float | None = SAMPLE_TIME_LIMIT_S,
    jobs: int = 0,
    scheduler: str | None = None,
    progress: Callable[[str, int, int], object] | None = None,
    from_fit: bool = False,
) -> Sensitivity:
    """Solve seeded versions of the data, and compare a plan with the best for each. Ctrl-C returns what is done.

    The plan is `switches`, or else the one that `solve` gives for `k` or `budget`.

    Parameters
    ----------
    rate_spread, load_spread
        Each failure rate, and each load, is multiplied by a log-normal factor of its own. Its median is 1, and this
        is its 95th percentile.
    time_limit_s
        For solving each sample, and again for comparing plans in it. If it ends none of that, the result is the
        same for any `jobs` or `scheduler`.
    progress
        Called with what is running, and how many of how many samples are done.
    from_fit
        Draw the rates of each protection zone from the uncertainty that `calibrate` left, in place of `rate_spread`.

    Examples
    --------
    >>> sensitivity("b4", 5, samples=3, rate_spread=1, load_spread=1).mean_regret
    0.0
    """
    options = Options(seed=seed, time_limit_s=time_limit_s, jobs=jobs, scheduler=scheduler)
    check_number("samples", samples, 1, 10**6, whole=True)
    uncertainty, network = Uncertainty(rate_spread, load_spread, int(seed), from_fit), load_network(network)
    if from_fit and not network.fit:
        raise InputError(f"--from-fit needs a network that calibrate has written, and {network.name} has no fit")
    if switches is not None and k is not None:
        raise InputError("give -k or a plan, not both")
    report, stopped = progress or (lambda *_: None), False
    if switches is None:
        report("solving the data as given", 0, int(samples))
        result = solve(network, k, budget=budget, study=study, seed=seed, jobs=jobs)
        switches, stopped = result.switches, result.interrupted
    problem = problem_of_plan(network, switches, study, budget)
    switches = tuple(place.id for place in problem.switches_of(problem.plan_of(switches)))
    if not problem.allows(problem.plan_of(switches)):
        raise InputError("the plan breaks the budget or --max-in-series")
    compile_kernels()
    question = _Question(
        network,
        _with_fixed_places(problem),
        problem.k,
        budget,
        switches,
        uncertainty,
        replace(options, jobs=1, scheduler=None),
    )
    with Clock(0 if stopped else None) as clock:
        found = clock.run(lambda: _Sampling(question, problem, int(samples), clock, report).run(options))
    return replace(found, interrupted=stopped or clock.interrupted)


def _with_fixed_places(problem: Problem) -> Study:
    """The loads as given decide where an item may go, so that every sample offers the same plans."""
    if all(item.max_kw is None for item in problem.catalogue):
        return problem.study
    study = replace(problem.study, catalogue=[replace(item, max_kw=None) for item in problem.catalogue])
    too_heavy = {place.id for place in Problem(problem.network, study, given=True).places}
    return replace(study, forbid=[*study.forbid, *sorted(too_heavy - {place.id for place in problem.places})])


@dataclass(frozen=True)
class _Question:
    network: Network
    study: Study
    k: int | None
    budget: float | None
    switches: Switches
    uncertainty: Uncertainty
    options: Options

    def simulator(self, number: int, clock: Clock) -> Simulator:
        with gathering(aloud=False):  # limits that a sample's normal state breaks
            network = self.uncertainty.draw(self.network, number)
            return Simulator(Problem(network, self.study, self.k, self.budget, also=self.switches), clock.flag)


def _solve_sample(number: int, question: _Question, clock: Clock) -> Sample | tuple[int, str] | None:
    """The number and the cause if it cannot be solved, and None if the run has been stopped."""
    if clock.expired:
        return None
    with clock.limited_to(question.options.time_limit_s) as own:
        try:
            run = Run(question.simulator(number, own), question.options, own)
        except InputError as error:
            return number, str(error)
        given = run.scorer.rough(run.problem.plan_of(question.switches))
        if given is None:
            return None if clock.expired else (number, _TOO_SHORT)
        best = _best_from(run, given, question.switches)
    bound = min(run.problem.true_bound(run.tracker.lower_bound or 0.0), best.value)
    switches = tuple(place.id for place in run.problem.switches_of(best.plan))
    return None if clock.expired else Sample(number, given.value, best.value, bound, switches)


def _best_from(run: Run, given: Scored, switches: Switches) -> Scored:
    """Search from the given plan, and return the best plan with a value that compares with its own."""
    run.tracker.offer(given)
    if not run.clock.expired:
        run.tracker.offer(run.complete(given.plan, improve=True, share=_IMPROVING_SHARE))
        prove(run, switches, "any")
    best = run.tracker.incumbent
    if not run.simulator.has_dense_stages:
        return best
    simulated = None if best.plan == given.plan else run.scorer.rough(best.plan)  # The search has only estimated it.
    return simulated if simulated and simulated.beats(given) else given


def _values_of(plans: Iterable[Switches], simulator: Simulator, clock: Clock) -> list[float]:
    """Score the plans in turn, for as long as there is time. A score that the limit cuts short is left out."""
    evaluator, plan_of = simulator.rough_evaluator(clock.flag), simulator.problem.plan_of
    values = (simulator.score(plan_of(switches), evaluator).value for switches in plans)
    return list(takewhile(lambda _: not clock.expired, values))


def _score_plans(number: int, plans: list[Switches], question: _Question, clock: Clock) -> list[float]:
    """Return the values in one sample of as many of the first plans as its time limit allows."""
    with clock.limited_to(question.options.time_limit_s) as own:
        return [] if own.expired else _values_of(plans, question.simulator(number, own), own)


@contextmanager
def _spread(question: _Question, clock: Clock, options: Options) -> Iterator[Map]:
    if options.scheduler is not None:
        with Cluster(options.scheduler, clock, question) as cluster:
            yield cluster.run
        return
    with ThreadPoolExecutor(options.threads) as pool:
        yield lambda tasks: in_order(
            (pool.submit(task, question, clock) for task in tasks), lambda: options.threads, Future.result
        )


@dataclass(frozen=True)
class _Sampling:
    question: _Question
    problem: Problem
    count: int
    clock: Clock
    report: Callable[[str, int, int], object]

    def run(self, options: Options) -> Sensitivity:
        samples, failed, notes = list[Sample](), list[tuple[int, str]](), []
        rivals, means = list[Switches](), list[float]()
        try:
            with _spread(self.question, self.clock, options) as each:
                numbers = takewhile(lambda _: not self.clock.expired, range(self.count))
                for outcome in filter(None, each(partial(_solve_sample, number) for number in numbers)):
                    samples.append(outcome) if isinstance(outcome, Sample) else failed.append(outcome)
                    self.report("solving samples", len(samples) + len(failed), self.count)
                rivals = self._rivals(samples)
                means = self._mean_values(rivals, samples, each) if rivals and not self.clock.expired else []
        except ClusterLostError as error:
            notes.append(f"{error}, so these are the samples so far")
        if self.clock.expired:
            notes.append("the run was stopped before other plans were compared over all samples")
        elif len(means) < len(rivals) and not notes:
            notes.append(f"the time limit let only {len(means)} of {len(rivals)} other plans be compared")
        return Sensitivity(
            switches=self.question.switches,
            samples=tuple(samples),
            failed=tuple(failed),
            requested=self.count,
            better_plan=_better_plan(rivals, means, samples),
            seconds=self.clock.elapsed_s,
            interrupted=self.clock.interrupted,
            notes=tuple(notes),
            uncertainty=self.question.uncertainty,
            network=self.problem.network,
            study=self.problem.study,
        )

    def _rivals(self, samples: list[Sample]) -> list[Switches]:
        """Return the samples' other best plans: those that are best most often, and then best on the data as given."""
        counts = Counter(sample.switches for sample in samples if sample.switches != self.question.switches)
        with self.clock.limited_to(self.question.options.time_limit_s) as own, gathering(aloud=False):
            values = _values_of(counts, Simulator(self.problem, own.flag), own) if counts and not own.expired else []
        as_given = dict(zip(counts, values, strict=False))
        return sorted(counts, key=lambda plan: (-counts[plan], as_given.get(plan, math.inf)))[:_MOST_RIVALS]

    def _mean_values(self, plans: list[Switches], samples: list[Sample], each: Map) -> list[float]:
        """Return the means over all samples, for as many of the first plans as every sample had time for."""
        rows = list[list[float]]()
        for row in each(partial(_score_plans, sample.number, plans) for sample in samples):
            if not row:
                return []
            rows.append(row)
            self.report("comparing plans", len(rows), len(samples))
        return [math.fsum(column) / len(rows) for column in zip(*rows, strict=False)]


def _better_plan(plans: list[Switches], means: list[float], samples: list[Sample]) -> Rival | None:
    """Return the plan with the lowest of these means, if that is below the given plan's."""
    if not means:
        return None
    mean, best = min(zip(means, plans, strict=False))
    is_better = mean < math.fsum(sample.plan_value for sample in samples) / len(samples) * (1 - 1e-9)
    return Rival(best, mean) if is_better else None
