"""The time that the heuristics get beside the splits."""

from types import SimpleNamespace

import pytest
from test_stages import NETWORK, STUDY

from switchopt.exact import polishing
from switchopt.exact.routes import _take_turns
from switchopt.exact.turns import Contender
from switchopt.heuristics.search import Scored
from switchopt.instances.question.problem import Problem
from switchopt.models.clock import Clock
from switchopt.models.simulator.engine import Simulator
from switchopt.runs.options import Options
from switchopt.runs.run import Run


def run_without_devices(limit_s):
    """Its plan is worth 4200, and the best one 1200."""
    run = Run(Simulator(Problem(NETWORK, STUDY, budget=3)), Options(jobs=1, time_limit_s=limit_s), Clock(limit_s))
    run.tracker.offer(run.as_it_is(()))
    return run


def test_polishing_finds_the_best_plan_of_the_example():
    polishing.polish_best(run := run_without_devices(None), 0.1)
    assert run.tracker.incumbent.value == pytest.approx(1200)


@pytest.mark.parametrize(("runs_out", "last_value"), [(True, 2990), (False, 4000)])
def test_polishing_gets_its_share_again_while_that_runs_out_amid_large_gains(monkeypatch, runs_out, last_value):
    run, values = run_without_devices(1000), iter([4000, 3000, 2990, 1200])

    def polish(run, clock, _):
        run.tracker.offer(Scored(next(values), ()))
        clock.flag[0] = runs_out

    monkeypatch.setattr(polishing, "_polish_until_idle", polish)
    polishing.polish_best(run, 0.1)
    assert run.tracker.incumbent.value == last_value


@pytest.mark.parametrize(
    ("limit_s", "bound", "last_rise", "value"),
    [(1000, 1000, 100, 1200), (1000, 4000, 0, 4200), (1000, 3000, 2000, 4200), (None, 1000, 100, 4200)],
)
def test_the_heuristic_starts_afresh_where_the_bound_stays_far_below_under_a_limit(limit_s, bound, last_rise, value):
    polishing.search_afresh_if_stuck(run := run_without_devices(limit_s), bound, last_rise)
    assert run.tracker.incumbent.value == pytest.approx(value)


@pytest.mark.parametrize(("turn_work", "value"), [(1, 4200), (1e8, 1200)])
def test_a_small_network_gets_the_heuristic_again_if_its_splits_are_slow(turn_work, value):
    split = SimpleNamespace(work=0, bound=0.0, finished=False)
    split.advance = lambda: vars(split).update(work=split.work + 1, finished=split.work == 4)
    _take_turns(run := run_without_devices(None), [Contender("a test", lambda: split, turn_work)])
    assert (split.work, run.tracker.incumbent.value) == (5, pytest.approx(value))
