"""The simulator's review of the columns, where searches only estimate restorations."""

import math

import numpy as np
import pytest
from factories import random_network, some_seeds
from test_stages import NETWORK, STUDY

from switchopt import Bus, Line, Network, Study, schedule, solve
from switchopt.exact import settings as exact_settings
from switchopt.exact.columns import Column
from switchopt.exact.jury import Jury
from switchopt.exact.stages import settings as stage_settings
from switchopt.exact.stages.appraisal import column_at
from switchopt.exact.stages.master import ColumnPool
from switchopt.exact.stages.relaxation import Accuracy
from switchopt.exact.stages.review import Review
from switchopt.exact.stages.search import StageSearch
from switchopt.exact.stages.slides import slid
from switchopt.heuristics.search import Search
from switchopt.heuristics.workers import Workers
from switchopt.instances.question.problem import Problem
from switchopt.models.clock import Clock
from switchopt.models.plain import PlainSimulator
from switchopt.models.simulator import settings as simulator_settings
from switchopt.models.simulator.engine import Simulator
from switchopt.runs.options import Options
from switchopt.runs.run import Run
from switchopt.runs.scorer import Trial


def reviewed(clock):
    """The pool is told that the motor switch on b is the best, which the simulator finds 600 dearer than that on c."""
    problem = Problem(NETWORK, STUDY, budget=3)
    simulator, on_b, on_c = Simulator(problem), problem.plan_of(["b:motor"]), problem.plan_of(["c:motor"])
    pool = ColumnPool(simulator)
    pool.add([Column(0, (), 4200), Column(0, on_b, 1000), Column(0, on_c, 1100)])
    review = Review(simulator, on_b, seed=0)
    review.improve(Workers(simulator, clock), pool, Accuracy(is_rough=True))
    return [switch.id for switch in problem.switches_of(review.plan)]


def test_the_simulator_overrules_the_estimates():
    assert reviewed(Clock()) == ["c:motor"]


def test_nothing_changes_once_the_time_is_up():
    with Clock(0) as clock:
        assert reviewed(clock) == ["b:motor"]


def test_a_switch_moves_to_the_feeder_whose_column_only_looks_worse(tune):
    """The switch of the longer feeder starts next to its head. It gains more than the other's once it has slid."""
    buses, lines = [Bus("S", 10, True)], []
    for name, size in (("A", 20), ("B", 30)):
        buses += [Bus(f"{name}{n}", 10, p_kw=10) for n in range(size)]
        lines += [Line(f"{name}{n}", f"{name}{n - 1}" if n else "S", f"{name}{n}", 1, 1) for n in range(size)]
    problem = Problem(Network(buses, lines), Study(placement="upstream"), 1)
    simulator, on_a, on_b = Simulator(problem), problem.plan_of(["A10"]), problem.plan_of(["B1"])

    def reviewed_switch():
        pool, review, workers = ColumnPool(simulator), Review(simulator, on_a, seed=0), Workers(simulator, Clock())
        keys = [key for plan in ((), on_a, on_b) for key in pool.keys_of(plan)]
        pool.add(column_at(workers.search, key, Accuracy()) for key in keys)
        review.improve(workers, pool, Accuracy(is_rough=True))
        return problem.switches_of(review.plan)[0].id

    assert reviewed_switch() == "B15"
    tune(stage_settings, rivals=0)
    assert reviewed_switch() == "A10"


def test_a_switch_slides_to_the_middle_of_an_even_feeder_but_not_to_a_dearer_line():
    buses = [Bus("B0", 10, True), *(Bus(f"B{n}", 10, p_kw=10) for n in range(1, 41))]
    lines = [Line(f"L{n}", f"B{n - 1}", f"B{n}", 1, 1, cost=2 if n == 21 else 1) for n in range(1, 41)]
    network, study = Network(buses, lines), Study(placement="upstream")
    problem = Problem(network, study, budget=2)
    search = Search(Simulator(problem), np.zeros(1, np.uint8))
    columns = slid(search, ((0, problem.plan_of(["L3"])), 40), Accuracy(is_rough=True), (0, 0))
    (best,) = (switch.id for switch in problem.switches_of(columns[-1].switches))
    assert best in ("L20", "L22")
    assert columns[-1].value == pytest.approx(PlainSimulator(network, study).evaluate([best]).eens_kwh)


def test_a_switch_on_a_tie_moves_to_a_stronger_tie():
    buses = [Bus("S", 10, True), Bus("Q", 10, True, capacity_kva=50), Bus("R", 10, True, capacity_kva=500)]
    buses += [Bus("A", 10), Bus("B", 10, p_kw=100)]
    lines = [Line("a", "S", "A", 1, 1), Line("b", "A", "B"), *(Line(n, n, "B", normally_open=True) for n in "QR")]
    problem = Problem(Network(buses, lines), Study(placement="upstream"), 2)
    search = Search(Simulator(problem), np.zeros(1, np.uint8))
    columns = slid(search, ((0, problem.plan_of(["b", "Q"])), 8), Accuracy(is_rough=True), (0, 0))
    assert (columns[-1].switches, columns[-1].value) == (problem.plan_of(["b", "R"]), 0)


@pytest.mark.parametrize("seed", some_seeds(3))
def test_a_review_gives_the_same_plan_for_any_number_of_jobs(tune, seed):
    tune(simulator_settings, large_group_buses=0, dense_sectors=1)
    tune(exact_settings, shortlist_candidates=0)
    network, phases = random_network(seed, size=30, ties=4, reserves=True, devices=True), set()
    one, three = (
        solve(network, 5, method="exact", route="stages", jobs=jobs, progress=lambda news: phases.add(news.phase))
        for jobs in (1, 3)
    )
    assert (one.switches, one.lower_bound) == (three.switches, pytest.approx(three.lower_bound, rel=1e-12))
    assert "comparing the best plans" in phases or one.gap < 1e-3


def test_a_better_plan_is_kept_although_the_time_ends_while_it_is_scored(monkeypatch):
    problem = Problem(NETWORK, STUDY, budget=3)
    run, on_b = Run(Simulator(problem), Options(jobs=1), Clock()), problem.plan_of(["b:motor"])
    run.tracker.offer(run.as_it_is(on_b))
    search = StageSearch(Workers(run.simulator, run.clock), run.tracker)
    search.planner.add_plan(problem.plan_of(["c:motor"]))
    jury, simulated = Jury(run, search, Trial(run.scorer.brief(on_b, run.clock), 0.0), math.inf), run.scorer.brief
    monkeypatch.setattr(run.scorer, "brief", lambda plan, clock: (simulated(plan, clock), clock.stop())[0])
    jury.sit_at_end()
    assert run.tracker.incumbent.plan == problem.plan_of(["c:motor"])


def test_a_better_plan_is_kept_although_its_range_starts_higher(monkeypatch):
    problem = Problem(NETWORK, STUDY, budget=3)
    run, on_b = Run(Simulator(problem), Options(jobs=1), Clock()), problem.plan_of(["b:motor"])
    run.tracker.offer(run.as_it_is(on_b))
    search, first = StageSearch(Workers(run.simulator, run.clock), run.tracker), run.scorer.brief(on_b, run.clock)
    search.planner.add_plan(problem.plan_of(["c:motor"]))
    first.least = 0.0
    Jury(run, search, Trial(first, 0.0), math.inf).sit_at_end()
    assert run.tracker.incumbent.plan == problem.plan_of(["c:motor"])


def test_a_column_without_an_estimate_does_not_pay_for_the_errors_of_other_guesses(tune):
    """The guesses so far were far too low. Only the most hopeful column is simulated, and only once."""
    tune(stage_settings, checked_guesses=0, rivals=0, slide_trials=0, idle_reviews=2)
    problem = Problem(NETWORK, STUDY, budget=3)
    simulator, on_b, on_c = Simulator(problem), problem.plan_of(["b:motor"]), problem.plan_of(["c:motor"])
    pool, review = ColumnPool(simulator), Review(simulator, on_b, seed=0)
    pool.add([Column(0, (), 4200), Column(0, on_b, 1800), Column(0, on_b, 0, True), Column(0, on_c, 1200, True)])
    review.improve(Workers(simulator, Clock()), pool, Accuracy(is_rough=True))
    assert review.plan == on_c


@pytest.mark.parametrize(("bound", "least"), [(None, 900), (800, 900), (1100, 1100)])
def test_the_range_of_a_value_starts_no_lower_than_the_bound(bound, least):
    problem = Problem(NETWORK, STUDY, budget=3)
    run, on_c = Run(Simulator(problem), Options(jobs=1), Clock()), problem.plan_of(["c:motor"])
    scoring = run.scorer.brief(on_c, run.clock)
    scoring.least, scoring.doubt_kwh, run.tracker.lower_bound = 900, scoring.value - 900, bound
    result = run.result("auto", on_c, scoring)
    assert result.value_range == (least, pytest.approx(1200))
    assert f"between {least:,} and 1,200" in result.notes[-1]


@pytest.mark.parametrize(("may_be_higher", "status"), [(False, "optimal"), (True, "feasible")])
def test_a_plan_at_its_bound_is_optimal_only_if_its_value_cannot_be_higher(may_be_higher, status):
    problem = Problem(NETWORK, STUDY, budget=3)
    run, on_c = Run(Simulator(problem), Options(jobs=1), Clock()), problem.plan_of(["c:motor"])
    scoring = run.scorer.brief(on_c, run.clock)
    scoring.doubt_kwh, scoring.may_be_higher, run.tracker.lower_bound = 1.0, may_be_higher, scoring.value
    result = run.result("auto", on_c, scoring)
    assert (result.gap, result.status, "unless" in result.verdict) == (0, status, may_be_higher)
    assert ("or higher" in result.notes[-1]) == may_be_higher


def test_a_programme_is_not_optimal_while_the_value_of_a_year_may_be_higher(monkeypatch):
    assert schedule(NETWORK, [1, 2], study=STUDY).status == "optimal"
    result_of = Run.result
    monkeypatch.setattr(Run, "result", lambda run, method: result_of(run, method)._with(value_may_be_higher=True))
    programme = schedule(NETWORK, [1, 2], study=STUDY)
    assert (programme.gap, programme.status, "unless" in programme.verdict) == (pytest.approx(0), "feasible", True)
