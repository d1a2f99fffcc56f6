"""Plans on feeders whose dense stages a search only estimates, behind ties so weak that the estimates mislead."""

import math
import weakref
from itertools import combinations

import numpy as np
import pytest
from factories import plain_objective, random_question

from switchopt import Bus, Device, Line, Network, Study, solve
from switchopt.exact.columns import Column
from switchopt.exact.jury import Jury
from switchopt.exact.stages.appraisal import column_at
from switchopt.exact.stages.master import ColumnPool
from switchopt.exact.stages.planner import Planner
from switchopt.exact.stages.relaxation import Accuracy
from switchopt.heuristics.multistart import Tracker
from switchopt.heuristics.search import Scored, Search
from switchopt.heuristics.workers import Workers
from switchopt.instances.question.problem import Problem
from switchopt.models.clock import Clock
from switchopt.models.plain import PlainSimulator
from switchopt.models.simulator import settings
from switchopt.models.simulator.engine import Simulator

STUDY = Study(placement="upstream", v_min_pu=0.95)
TIGHT = Accuracy(is_tight=True)


@pytest.fixture(autouse=True)
def every_stage_with_a_tie_is_dense(tune):
    tune(settings, large_group_buses=0, dense_sectors=1)


def long_feeder():
    """The tie at the end can feed only a few spans. A loop there keeps the first tables from seeing that."""
    buses = [Bus("B0", 10, True), Bus("R", 10, True, v_set_pu=0.953)]
    buses += [Bus(f"B{n}", 10, p_kw=100) for n in range(1, 21)]
    lines = [Line(f"L{n}", f"B{n - 1}", f"B{n}", 1, 1, 0.2) for n in range(1, 21)]
    lines += [Line("T", "R", "B20", normally_open=True), Line("U", "B18", "B20", r_ohm=40, normally_open=True)]
    return Network(buses, lines, [Device("T", "remote"), Device("U", "remote"), Device("L20", "remote", "B19")])


def test_the_best_plan_is_found_without_a_review_although_the_estimates_prefer_another(monkeypatch):
    monkeypatch.setattr(Jury, "_sit", lambda *_: None)
    problem, plain = Problem(long_feeder(), STUDY, 2), PlainSimulator(long_feeder(), STUDY)
    values = {plan: plain_objective(plain, problem, plan) for plan in combinations(range(len(problem.candidates)), 2)}
    search = Search(Simulator(problem), np.zeros(1, np.uint8))
    assert values[min(values, key=lambda plan: search._feeder_value(0, plan))] > 1.05 * min(values.values())
    result = solve(long_feeder(), 2, study=STUDY, method="exact", route="stages")
    assert result.value == pytest.approx(min(values.values()))


def test_an_appraisal_lies_between_the_estimate_and_the_true_value():
    raised = 0
    for seed in range(40):
        network, study, budget = random_question(seed, planning=bool(seed % 2))
        problem, rng = Problem(network, study, **budget), np.random.default_rng(seed)
        search = Search(Simulator(problem), np.zeros(1, np.uint8))
        plan = tuple(sorted(problem.with_room(np.flatnonzero(rng.random(len(problem.candidates)) < 0.4).tolist())))
        for key in ColumnPool(search._simulator).keys_of(plan):
            estimate, appraisal = search._feeder_value(*key), column_at(search, key, TIGHT).value
            assert estimate <= appraisal <= max(search._simulated(*key), estimate) * (1 + 1e-9) + 1e-9, seed
            raised += appraisal > 1.001 * estimate
    assert raised


def test_doubted_values_become_guesses_but_a_plan_is_left():
    pool = ColumnPool(Simulator(Problem(long_feeder(), STUDY, 2)))
    pool.add([Column(0, (), 30), Column(0, (1,), 20)])
    pool.doubt({0})
    assert (pool.values, pool.guesses, pool.best_plan(Clock())) == ({(0, ()): 30}, {(0, (1,)): 20}, ())


def test_earlier_estimates_stay_as_guesses_that_lack_no_more_than_the_incumbent_does():
    problem = Problem(long_feeder(), STUDY, 2)
    workers, tracker = Workers(Simulator(problem), Clock()), Tracker(problem, Clock())
    best, other = problem.plan_of(["L5", "L12"]), problem.plan_of(["L4", "L12"])
    estimate, other_estimate = (workers.search._feeder_value(0, plan) for plan in (best, other))
    tracker.offer(Scored(estimate, best))
    planner = Planner(workers, tracker)
    planner.add_plan(other)
    planner.follow(TIGHT)
    lack = tracker.incumbent.value - estimate
    assert lack > 0
    assert (0, other) not in planner.pool.values
    assert planner.pool.guesses[0, other] == pytest.approx(other_estimate + lack)


def test_a_tracker_frees_its_planner_without_the_garbage_collector():
    problem = Problem(long_feeder(), STUDY, 2)
    tracker = Tracker(problem, Clock())
    tracker.offer(Scored(0.0, problem.plan_of(["L5", "L12"])))
    planner = Planner(Workers(Simulator(problem), Clock()), tracker)
    planner.follow(TIGHT)
    planner = weakref.ref(planner)
    assert planner() is not None
    del tracker
    assert planner() is None


def tracker_with(value, appraisals):
    tracker = Tracker(Problem(long_feeder(), STUDY, 1), Clock())
    tracker.offer(Scored(value, (0,)))
    tracker.appraise_by(appraisals.get)
    return tracker


def test_a_plan_is_judged_by_its_appraisal_and_not_by_its_estimate():
    appraisals = {(0,): 120, (1,): 130, (2,): 110, (3,): 115}
    tracker = tracker_with(100, appraisals)
    tracker.offer(Scored(50, (1,)))
    assert tracker.incumbent == Scored(120, (0,))
    tracker.offer(Scored(105, (2,)))
    assert tracker.incumbent == Scored(110, (2,))
    appraisals[(2,)] = 118
    tracker.offer(Scored(105, (3,)))
    assert tracker.incumbent == Scored(115, (3,))


def test_an_appraisal_is_taken_to_err_as_that_of_the_simulated_incumbent_does():
    tracker = tracker_with(125, {(0,): 120, (1,): 122, (2,): 110})
    tracker.offer(Scored(0, (1,)))
    assert tracker.incumbent == Scored(125, (0,))
    tracker.offer(Scored(0, (2,)))
    assert tracker.incumbent == Scored(115, (2,))


@pytest.mark.parametrize("appraisals", [{(0,): math.inf, (1,): 50}, {(0,): 100, (1,): math.inf}])
def test_the_incumbent_stays_if_the_time_is_up_before_both_plans_are_appraised(appraisals):
    tracker = tracker_with(100, appraisals)
    tracker.offer(Scored(0, (1,)))
    assert tracker.incumbent == Scored(100, (0,))
