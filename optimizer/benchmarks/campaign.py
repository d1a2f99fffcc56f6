"""`benchmark`: methods x networks x k x repetitions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib import import_module

from switchopt.benchmarks.repetitions import repeat
from switchopt.benchmarks.statistics import Case, summarise
from switchopt.benchmarks.store import Record, Store
from switchopt.benchmarks.summary import Summary
from switchopt.exact.routes import prove
from switchopt.heuristics.methods import PAPER_METHODS, Heuristic, is_deterministic
from switchopt.heuristics.workers import open_workers
from switchopt.instances.errors import InputError, log
from switchopt.instances.files import PathLike
from switchopt.instances.loading import NetworkLike, load_network
from switchopt.instances.question.problem import Problem
from switchopt.instances.question.study import Study, check_number
from switchopt.models.clock import Clock
from switchopt.models.simulator.engine import Simulator
from switchopt.results.plan_files import settings_of
from switchopt.runs.options import Options
from switchopt.runs.run import Run

_BATCH = 20

Report = Callable[[str, int, int], object]


def benchmark(
    networks: Sequence[NetworkLike],
    ks: Sequence[int],
    folder: PathLike,
    *,
    methods: Sequence[str | Heuristic] = PAPER_METHODS,
    repetitions: int | Sequence[int] = 20,
    study: Study = Study(),
    seed: int = 0,
    time_limit_s: float | None = 60.0,
    milp_starts: bool = False,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Report | None = None,
) -> Summary:
    """Run each heuristic on each network and k, and measure its gap to the proven optimum or bound.

    Results go to `folder` as they come; calling it again resumes, or adds networks, k or methods.

    Parameters
    ----------
    repetitions
        One number, or one for each network. A method without randomness runs once.
    time_limit_s
        For each bound, and for each MILP if `milp_starts` asks to compare cold and warm starts.
    progress
        Called with what is running, and how many of how many steps are done.
    """
    options = Options(seed=seed, time_limit_s=time_limit_s, jobs=jobs, scheduler=scheduler)
    counts = [repetitions] * len(networks) if isinstance(repetitions, int) else repetitions
    if len(counts) != len(networks):
        raise InputError("give one number of repetitions, or one for each network")
    heuristics = {}
    for method in methods:
        if (heuristic := options.heuristic(method)) is None:
            raise InputError(
                f"{method!r} is not a heuristic; bounds come with every campaign, and MILPs with --milp-starts"
            )
        heuristics[str(heuristic)] = heuristic
    cases = []
    for network, count in zip(map(load_network, networks), counts, strict=True):
        check_number("repetitions", count, 1, whole=True)
        cases += [(Problem(network, study, k), count) for k in dict.fromkeys(ks)]

    store = Store(folder, {"seed": seed} | settings_of(study))
    with Clock() as clock:
        campaign = _Campaign(store, options, clock, heuristics, milp_starts, progress or (lambda *_: None))
        found = clock.run(lambda: [campaign.run(*case, done, len(cases)) for done, case in enumerate(cases)])
    return summarise([case for case in found if case], store.folder, complete=not clock.interrupted)


@dataclass(frozen=True)
class _Campaign:
    store: Store
    options: Options
    clock: Clock
    heuristics: dict[str, Heuristic | str]
    milp_starts: bool
    report: Report

    def run(self, problem: Problem, repetitions: int, done: int, total: int) -> Case | None:
        name, prefix = (f"{problem.network.name}, k = {problem.k}", f"{problem.network.fingerprint}/{problem.k}")
        simulator, steps = Simulator(problem), len(self.heuristics) + 1
        self.report(f"{name}: bound", done * steps, total * steps)
        reference = self._once(f"{prefix}/reference/{self.options.time_limit_s}", simulator, self._reference)
        if reference is None:
            return None
        case = Case(problem.network.name, int(problem.k or 0), reference, {}, {})
        for position, (method, heuristic) in enumerate(self.heuristics.items(), 1):
            self.report(f"{name}: {method}", done * steps + position, total * steps)
            case.batches[method] = self._repeat(f"{prefix}/{method}", simulator, heuristic, repetitions)
        for start in ("none", "iscpr") if self.milp_starts else ():
            import_module("switchopt.exact.milp_method")  # or the first MILP's clock would pay for Pyomo
            self.report(f"{name}: MILP from {start}", (done + 1) * steps, total * steps)
            key = f"{prefix}/milp/{start}/{self.options.time_limit_s}"
            if record := self._once(key, simulator, partial(self._milp, start)):
                case.milps[start] = record
        return case

    def _once(self, key: str, simulator: Simulator, measure: Callable[[Run], Record | None]) -> Record | None:
        if key not in self.store.records and not self.clock.expired:
            with self.clock.limited_to(self.options.time_limit_s) as clock:
                record = measure(Run(simulator, self.options, clock))
            if record and not self.clock.expired:
                self.store.add(key, record)
        return self.store.records.get(key)

    @staticmethod
    def _reference(run: Run) -> Record:
        greedy = run.complete(())
        greedy_evaluations = run.tracker.evaluations
        prove(run, None, "any")
        result = run.result("auto")
        figures = {name: getattr(result, name) for name in ("value", "lower_bound", "gap", "status", "seconds")}
        return figures | {"greedy": greedy.value, "greedy_evaluations": greedy_evaluations}

    @staticmethod
    def _milp(start: str, run: Run) -> Record | None:
        from switchopt.exact.milp_method import solve_linear

        try:
            result = solve_linear(run, start)
        except InputError as error:
            log.warning(str(error))
            return None
        names = ("milp_objective", "lower_bound", "value", "warm_start_accepted", "seconds")
        return {name: getattr(result, name) for name in names}

    def _repeat(self, prefix: str, simulator: Simulator, heuristic: Heuristic | str, repetitions: int) -> list[Record]:
        if isinstance(heuristic, Heuristic) and is_deterministic(heuristic):
            repetitions = 1
        size = max(1, min(_BATCH, 1000 // max(len(simulator.problem.candidates), 1)))
        spans = [range(first, min(first + size, repetitions)) for first in range(0, repetitions, size)]
        batches = {f"{prefix}/{span.start}-{span.stop}": span for span in spans}
        missing = [key for key in batches if key not in self.store.records]
        if missing and not self.clock.expired:
            tasks = (partial(repeat, method=heuristic, seed=self.options.seed, numbers=batches[key]) for key in missing)
            with open_workers(simulator, self.clock, self.options.threads, self.options.scheduler) as workers:
                for key, record in zip(missing, workers.run(tasks), strict=True):
                    if record is None or self.clock.expired:
                        break
                    self.store.add(key, record)
        return [self.store.records[key] for key in batches if key in self.store.records]
