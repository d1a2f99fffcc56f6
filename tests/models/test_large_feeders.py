"""The ways of large feeders, forced on small seeded networks where the plain simulator knows the answer."""

import random

import numpy as np
import pytest
from factories import plain_objective, random_network, random_question, random_study

from switchopt import Bus, Device, Line, Network, Study, evaluate, solve
from switchopt.instances.question.problem import Problem
from switchopt.models.plain import PlainSimulator
from switchopt.models.simulator import settings
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.plan import restorations
from switchopt.models.simulator.plan.ceiling import ceiling_of
from switchopt.models.simulator.plan.restorations import Restorations
from switchopt.results.scoring import Scoring


@pytest.fixture(autouse=True)
def every_feeder_is_large(tune):
    tune(settings, large_group_buses=0)


def question_with_plan(seed):
    network = random_network(seed, size=10, ties=4, devices=True, capacitors=seed % 2, ratios=seed % 3 == 0)
    problem, rng = Problem(network, random_study(seed, devices=True)), random.Random(seed)
    plan = [index for index in range(len(problem.candidates)) if rng.random() < 0.7]
    return problem, plan, plain_objective(PlainSimulator(network, problem.study), problem, plan)


@pytest.mark.parametrize("seed", range(40))
def test_the_ladder_of_efforts_ends_at_the_plain_value(seed):
    problem, plan, true = question_with_plan(seed)
    scoring = Scoring(Restorations(Simulator(problem), plan).solve())
    assert (scoring.value, scoring.cut_short) == (pytest.approx(true, rel=1e-9), False)


@pytest.mark.parametrize(("tolerance", "steps"), [(0.2, 30_000), (0.0, 1), (0.01, 300)])
def test_a_rough_effort_gives_a_range_that_holds_the_plain_value(tune, tolerance, steps):
    tune(settings, search_tolerance=tolerance, first_steps=steps, least_steps_per_bus=0)
    in_doubt = 0
    for seed in range(40):
        problem, plan, true = question_with_plan(seed)
        scoring = Scoring(Restorations(Simulator(problem), plan).solve(steps=0))
        assert scoring.least * (1 - 1e-9) <= true <= scoring.value * (1 + 1e-9), seed
        in_doubt += scoring.cut_short
    assert in_doubt >= 5


@pytest.mark.parametrize(
    ("objective", "kind", "is_understated"),
    [("eens", "remote", False), ("saidi", "manual", True), ("saifi", "remote", True), ("saifi", "manual", False)],
)
def test_a_value_in_doubt_says_whether_the_plain_one_may_be_higher(tune, objective, kind, is_understated):
    """A rough search feeds the village. The best one feeds both works, with more load and fewer customers."""
    tune(settings, search_tolerance=0.5)
    loads = {"village": (600, 100), "mill": (500, 1), "pit": (450, 1)}
    buses = [Bus("S", 10, True), Bus("R", 10, True, capacity_kva=1000), Bus("A", 10), Bus("T", 10)]
    buses += [Bus(name, 10, p_kw=kw, customers=customers) for name, (kw, customers) in loads.items()]
    lines = [Line("a", "S", "A", 1, 4), Line("b", "A", "T"), *(Line(f"to {name}", "T", name) for name in loads)]
    network = Network(buses, [*lines, Line("t", "R", "T", normally_open=True)])
    problem = Problem(network, Study(objective=objective, switch_kind=kind))
    plan = problem.plan_of(["b", "t", *(f"to {name}" for name in loads)])
    true = plain_objective(PlainSimulator(network, problem.study), problem, plan)
    scoring = Scoring(Restorations(Simulator(problem), plan).solve(steps=0))
    assert scoring.cut_short
    assert scoring.may_be_higher == (true > scoring.value * (1 + 1e-9)) == is_understated


def test_with_no_time_at_all_the_range_still_holds_the_plain_value():
    widths = []
    for seed in range(20):
        problem, plan, true = question_with_plan(seed)
        scoring = Scoring(Restorations(Simulator(problem), plan).solve(stop=np.ones(1, np.uint8)))
        assert scoring.least * (1 - 1e-9) <= true <= scoring.value * (1 + 1e-9), seed
        widths.append(scoring.value - scoring.least)
    assert max(widths) > 0


def test_a_later_call_tries_only_the_cases_that_the_time_has_not_reached_and_the_weightiest_first(monkeypatch):
    buses = [Bus("B0", 10, True), Bus("R", 10, True), *(Bus(f"B{n}", 10, p_kw=100) for n in range(1, 5))]
    lines = [Line(f"L{n}", f"B{n - 1}", f"B{n}", rate, 1) for n, rate in enumerate((1, 10, 3, 0), 1)]
    lines.append(Line("t", "R", "B4", normally_open=True))
    devices = [Device(line.id, "remote", line.from_bus) for line in lines]
    own, stop = Restorations(Simulator(Problem(Network(buses, lines, devices))), ()), np.zeros(1, np.uint8)
    try_case, hours = own._try_case, []

    def stopping_after_the_first(restorer, case):
        found, stop[0] = try_case(restorer, case), not hours
        hours.append(own.hours[case])
        return found

    monkeypatch.setattr(own, "_try_case", stopping_after_the_first)
    own.solve(stop, jobs=1)
    assert hours == [10]
    assert not own.solve(jobs=1).in_doubt()
    assert hours == [10, 3, 1]


@pytest.mark.parametrize(("heavy_share", "most_kw"), [(0.5, 250), (0.2, 200)])
def test_the_ceiling_of_a_restoration_lets_load_be_divided_unless_it_is_heavy(tune, heavy_share, most_kw):
    """A tie with 250 kVA feeds X, and a loop leads on to Y and Z. Only two of the three fit."""
    tune(settings, heavy_share=heavy_share)
    buses = [Bus("S", 10, True), Bus("R", 10, True, capacity_kva=250), Bus("A", 10), Bus("B", 10)]
    buses += [Bus(name, 10, p_kw=100) for name in "XYZ"]
    lines = [Line("a", "S", "A", 1, 1), Line("b", "A", "B"), Line("x", "B", "X"), Line("z", "Y", "Z")]
    lines += [Line("y", "B", "Y"), Line("u", "X", "Z", normally_open=True), Line("t", "R", "X", normally_open=True)]
    simulator = Simulator(Problem(Network(buses, lines, [Device(name, "remote") for name in "bxyztu"])))
    restorations = Restorations(simulator, ()).solve()
    (case,) = restorations.hours
    ceiling = ceiling_of(simulator, restorations.partitions[case.stage], case, np.zeros(1, np.uint8))
    assert (restorations.of(case).worth, ceiling.most) == (200, pytest.approx(most_kw, rel=2e-3))


def test_a_program_that_was_cut_short_goes_on_while_doubt_remains(monkeypatch, tune):
    tune(settings, first_steps=1, most_steps=64, least_steps_per_bus=0, layout_steps=20)
    tune(settings, round_steps=0, steps_per_route_node=0, steps_per_loaded_node=0, steps_per_laid_node=0)
    programs = {}

    def noted(simulator, partition, case, stop, care, checkpoint):
        earlier = programs.setdefault((simulator, case), [])
        assert checkpoint is (earlier[-1].checkpoint if earlier else None) and not (earlier and checkpoint.is_done)
        earlier.append(ceiling_of(simulator, partition, case, stop, care, checkpoint))
        return earlier[-1]

    monkeypatch.setattr(restorations, "ceiling_of", noted)
    for seed in range(8):
        problem, plan, true = question_with_plan(seed)
        scoring = Scoring(Restorations(Simulator(problem), plan).solve())
        assert scoring.least * (1 - 1e-9) <= true <= scoring.value * (1 + 1e-9), seed
    assert any(own[-1].most < 0.99 * own[0].most for own in programs.values())


def test_the_number_of_jobs_changes_no_restoration(monkeypatch, tune):
    monkeypatch.setattr(restorations, "_WORTH_THREADS", 0)
    tune(settings, search_tolerance=0.05, first_steps=100, least_steps_per_bus=0)
    for seed in range(10):
        problem, plan, _ = question_with_plan(seed)
        one, three = (Scoring(Restorations(Simulator(problem), plan).solve(steps=3e5, jobs=jobs)) for jobs in (1, 3))
        assert (one.value, one.least) == (three.value, three.least)


@pytest.mark.parametrize("seed", range(24))
def test_a_search_that_estimates_dense_stages_reports_the_simulated_value(tune, seed):
    tune(settings, dense_sectors=1)
    network, study, budget = random_question(seed, planning=bool(seed % 2))
    result = solve(network, study=study, method="iscpr", **budget)
    problem = Problem(network, study, **budget)
    true = plain_objective(PlainSimulator(network, study), problem, problem.plan_of(result.switches))
    assert result.value == pytest.approx(true, rel=1e-9)


def test_an_estimate_restores_no_parts_that_can_only_feed_each_other(tune):
    """The fault on `a` cuts off X, Y and Z. A tie feeds X from outside, and another joins Y and Z."""
    tune(settings, dense_sectors=1)
    buses = [Bus("S", 10, True), Bus("R", 10, True), Bus("A", 10), *(Bus(name, 10, p_kw=100) for name in "XYZ")]
    lines = [Line("a", "S", "A", 1, 1), *(Line(name.lower(), "A", name) for name in "XYZ")]
    lines += [Line("t", "X", "R", normally_open=True), Line("u", "Y", "Z", normally_open=True)]
    devices = [Device(name, "remote", "A" if name in "xyz" else None) for name in "xyztu"]
    simulator = Simulator(Problem(Network(buses, lines, devices)))
    evaluator = simulator.search_evaluator(np.zeros(1, np.uint8), estimates=True)
    assert (simulator.has_dense_stages, simulator.score((), evaluator).value) == (True, pytest.approx(200))


def test_evaluate_takes_a_time_limit(cli):
    assert evaluate("rbts4", time_limit_s=60).eens_kwh == pytest.approx(54293.335)
    assert cli("evaluate rbts4 --time-limit 60 --json").json["eens_range_kwh"] is None
    refused = cli("evaluate rbts4 --time-limit -1")
    assert (refused.status, "time" in refused.err) == (2, True)
