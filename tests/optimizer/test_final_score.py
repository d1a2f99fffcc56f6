"""The time and the work that a run keeps for the score of its plan."""

import math

import numpy as np
import pytest
from test_stages import NETWORK, STUDY

from switchopt import Bus, Device, Line, Network
from switchopt.exact.jury import _last_review_s, reopens_gap
from switchopt.heuristics.search import Scored
from switchopt.instances.question.problem import Problem
from switchopt.models.clock import Clock
from switchopt.models.simulator import settings
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.plan.restorations import USUAL_STEPS, Restorations
from switchopt.runs.options import Options
from switchopt.runs.run import Run
from switchopt.runs.scorer import _last_scoring_s


def test_the_final_score_goes_on_from_an_earlier_one_of_the_same_plan():
    problem = Problem(NETWORK, STUDY, budget=3)
    run, on_c = Run(Simulator(problem), Options(jobs=1), Clock()), problem.plan_of(["c:motor"])
    earlier = run.scorer.brief(on_c, run.clock)
    assert run.result("auto", on_c)._scoring.restorations is earlier.restorations


@pytest.mark.parametrize(("left_s", "scoring_s"), [(5, 5), (0.1, 0.3), (-0.2, 0.3), (-0.5, 0.1)])
def test_the_final_score_gets_a_moment_after_the_limit_and_less_when_the_run_is_late(left_s, scoring_s):
    assert _last_scoring_s(left_s) == scoring_s


def test_no_further_restorations_are_handed_out_after_the_stop(monkeypatch):
    monkeypatch.setattr("switchopt.models.simulator.plan.restorations._BATCHES_AT_A_TIME", 2)
    restorations, stop, handed_out = Restorations(Simulator(Problem(NETWORK, STUDY)), ()), np.zeros(1, np.uint8), []
    monkeypatch.setattr(restorations, "_first_batches", lambda: [[number] for number in range(6)])
    monkeypatch.setattr(restorations, "_try", lambda batches, *_: (handed_out.extend(batches), stop.fill(1)))
    restorations.solve(stop)
    assert handed_out == [[0], [1]]


def dense_simulator(tune):
    tune(settings, large_group_buses=0, dense_sectors=1)
    buses = [Bus("S", 10, True), Bus("R", 10, True), Bus("A", 10, p_kw=100), Bus("B", 10, p_kw=100)]
    lines = [Line("a", "S", "A", 1, 1), Line("b", "A", "B", 1, 1), Line("t", "R", "B", normally_open=True)]
    return Simulator(Problem(Network(buses, lines, [Device(name, "remote") for name in "bt"]), k=0))


@pytest.mark.parametrize(("clock_s", "needed_s", "search_s"), [(100, 10, 90), (100, 99, 60), (80, 99, 60), (50, 9, 50)])
def test_the_time_for_a_score_leaves_the_search_three_fifths_of_the_limit(tune, clock_s, needed_s, search_s):
    run = Run(dense_simulator(tune), Options(jobs=1, time_limit_s=100), Clock(clock_s))
    run.scorer._needed_s = needed_s
    for _ in range(2):
        run.scorer.keep_time()
        assert run.clock.limit_s == pytest.approx(search_s)


@pytest.mark.parametrize(
    ("first_tries_s", "is_exact", "limit_s"),
    [(200, True, 9800), (200, False, 9600), (800, False, 9160), (2000, False, 8000), (None, False, 6000)],
)
def test_a_trial_shows_how_much_time_the_final_score_needs(tune, monkeypatch, first_tries_s, is_exact, limit_s):
    """A value in doubt gets two trials, within a tenth of what is left. First tries that did not end get the most."""
    simulator, now_s, solve = dense_simulator(tune), [0], Restorations.solve
    monkeypatch.setattr("switchopt.models.clock.working_seconds", lambda: now_s[0])

    def slowly(restorations, stop, *given):
        stop[0], now_s[0] = first_tries_s is None, first_tries_s or 0
        found = solve(restorations, stop, *given).found
        restorations.found = {case: own._replace(is_exact=is_exact) for case, own in found.items()}
        return restorations

    monkeypatch.setattr(Restorations, "solve", slowly)
    run = Run(simulator, Options(jobs=1, time_limit_s=10_000), Clock(10_000))
    run.scorer.keep_time()
    assert (run.scorer.trial(()) is None) == (first_tries_s is None)
    assert run.clock.limit_s == pytest.approx(limit_s)


@pytest.mark.parametrize(("estimate", "bound", "value"), [(100, 90, 100), (100, 99.5, 300), (299, 298, 300)])
def test_a_gap_that_an_estimate_closes_is_checked_by_the_simulator(tune, estimate, bound, value):
    run = Run(dense_simulator(tune), Options(jobs=1, gap=0.01), Clock())
    run.tracker.offer(Scored(estimate, ()))
    run.tracker.prove(bound, "a test")
    assert reopens_gap(run) == (bound == 99.5)
    assert (run.tracker.incumbent.value, run.tracker.is_closed) == (pytest.approx(value), bound == 298)


@pytest.mark.parametrize(("gap", "steps"), [(0, [math.inf]), (0.01, [USUAL_STEPS, math.inf]), (0.1, [USUAL_STEPS])])
def test_the_final_score_gets_no_more_work_once_the_gap_is_as_narrow_as_was_asked(tune, monkeypatch, gap, steps):
    run, given, solve = Run(dense_simulator(tune), Options(jobs=1, gap=gap), Clock()), [], Restorations.solve
    monkeypatch.setattr(Restorations, "solve", lambda own, *args: (given.append(args[1]), solve(own, *args))[1])
    run.tracker.prove(290, "a test")
    assert (run.result("auto", ()).value, given) == (pytest.approx(300), steps)


@pytest.mark.parametrize(("score_s", "comparing_s"), [(0.1, 2), (1, 12), (8, 24), (9, 0)])
def test_plans_are_compared_if_three_scores_fit_in_a_quarter_of_the_time(score_s, comparing_s):
    assert _last_review_s(100, score_s) == pytest.approx(comparing_s)
