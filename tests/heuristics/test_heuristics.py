import itertools

import numpy as np
import pytest
from factories import random_network, random_study
from hypothesis import given, settings
from hypothesis import strategies as st

from switchopt import Bus, Heuristic, InputError, Line, Network, Study, benchmark, evaluate, solve
from switchopt.benchmarks.rural import Rural, rural_network
from switchopt.heuristics.methods import PAPER_METHODS, complete, run_start
from switchopt.heuristics.search import Search
from switchopt.instances.question.problem import Problem
from switchopt.models.clock import Clock
from switchopt.models.plain import PlainSimulator
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.settings import SETTINGS


@pytest.mark.parametrize(("k", "eens_kwh"), [(15, 12829.6675), (20, 11706.63)])
def test_greedy_on_b4(b4, k, eens_kwh):
    assert solve(b4, k, method="greedy").eens_kwh == pytest.approx(eens_kwh, rel=1e-12)


def test_greedy_on_r6(r6):
    assert solve(r6, 15, method="greedy").eens_kwh == pytest.approx(2467.31, abs=0.005)


@pytest.mark.parametrize(
    ("name", "k", "greedy", "sample"),
    [("b4", 15, 975, 91), ("b4", 20, 1250, 116), ("r6", 15, 3135, 307), ("r6", 20, 4130, 404)],
)
def test_evaluations_are_counted_as_in_the_paper(request, name, k, greedy, sample):
    network = request.getfixturevalue(name)
    counts = [solve(network, k, method=method, starts=1).evaluations for method in ("greedy", "sgr", "spl")]
    assert counts == [greedy, greedy, sample]


def test_gr_bi_on_b4_takes_1830_evaluations(b4):
    assert solve(b4, 15, method="gr-bi").evaluations == 1830


@pytest.mark.parametrize("seed", range(10))
def test_greedy_equals_a_plain_greedy(seed):
    network = random_network(seed)
    plain, chosen = PlainSimulator(network), []
    for _ in range(4):
        free = [line.id for line in network.lines if line.id not in chosen]
        chosen.append(min(free, key=lambda name: round(plain.evaluate([*chosen, name]).eens_kwh, 6)))
    assert set(solve(network, 4, method="greedy").switches) == set(chosen)


@pytest.mark.parametrize("method", [name for name in PAPER_METHODS if not name.endswith("-spl")])
def test_exhaustive_searches_end_where_no_swap_helps(method):
    network = random_network(7, size=10)
    result, plain = solve(network, 4, method=method, starts=1), PlainSimulator(network)
    plan, lines = set(result.switches), {line.id for line in network.lines}
    swaps = [plain.evaluate([*plan - {out}, into]).eens_kwh for out, into in itertools.product(plan, lines - plan)]
    assert min(swaps) >= result.eens_kwh * (1 - 1e-9)


@pytest.mark.parametrize("method", [*PAPER_METHODS, "iscpr"])
@pytest.mark.parametrize("objective", ["eens", "saidi", "cost"])
def test_every_method_keeps_both_kinds_of_budget(method, objective):
    for seed in range(4):
        network, study = random_network(seed, size=14, devices=True), Study(objective=objective, value_of_lost_load=1)
        by_count = solve(network, 4, study=study, method=method, starts=3)
        assert len(by_count.switches) == 4 or (objective == "cost" and len(by_count.switches) < 4)
        assert solve(network, budget=17, study=study, method=method, starts=3).cost <= 17


@given(st.integers(0, 10**6), st.lists(st.tuples(st.integers(0, 99), st.integers(0, 99)), max_size=30))
@settings(max_examples=60)
def test_cached_moves_equal_evaluation_from_scratch(seed, moves):
    problem = Problem(random_network(seed, size=14, ties=5, devices=seed % 2), random_study(seed))
    simulator = Simulator(problem)
    search = Search(simulator, Clock().flag)
    for into, out in moves:
        add = search.free[into % len(search.free)] if search.free else None
        remove = search.switches[out % len(search.switches)] if search.switches and (out % 2 or not add) else None
        predicted = search.value + search.change(add=add, remove=remove)
        search.move(add=add, remove=remove)
        afresh = simulator.value(problem.plan_of(search.switches))
        assert (predicted, search.value) == pytest.approx((afresh, afresh), rel=1e-9, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "k", "best", "least"),
    [("b4", 15, 12285.8125, 19), ("b4", 20, 11002.095, 19), ("r6", 15, 2012.05, 18), ("r6", 20, 1551.77, 18)],
)
def test_iscpr_reaches_the_best_known_values(request, name, k, best, least):
    network = request.getfixturevalue(name)
    assert sum(solve(network, k, method="iscpr", seed=seed).value <= best + 1e-6 for seed in range(20)) >= least


def test_a_users_own_steps_and_stopping_rule(b4):
    def last_lines(search):
        for name in search.free[-3:]:
            search.move(add=name)

    def drop_a_tie(search):
        search.move(remove="T5", add="S7")

    result = solve(b4, 3, method=Heuristic(last_lines, drop_a_tie), stop=lambda progress: progress.starts == 7)
    assert (result.switches, result.starts, result.method) == (("S7", "T3", "T4"), 7, "last_lines-drop_a_tie")
    assert result.eens_kwh == pytest.approx(evaluate(b4, result.switches).eens_kwh)
    with pytest.raises(InputError, match="exceed the budget"):
        solve(b4, 2, method=Heuristic(last_lines))


@pytest.mark.parametrize("method", ["spl-splbi", "iscpr", "auto"])
def test_no_time_still_gives_a_whole_plan(method):
    result = solve("generated:2000", 100, method=method, time_limit_s=0)
    assert len(result.switches) == 100
    assert result.eens_kwh == pytest.approx(result.after.eens_kwh)


@pytest.fixture(scope="module")
def scheduler():
    from distributed import LocalCluster

    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        yield cluster.scheduler_address


def test_one_job_two_jobs_and_dask_give_the_same(scheduler, tmp_path):
    places = [{"jobs": 1}, {"jobs": 2}, {"scheduler": scheduler}]
    for method, seed in itertools.product(["spl-splbi", "rnd-spl", "iscpr", "auto"], [0, 1]):
        results = [solve("generated:200", 8, method=method, seed=seed, starts=7, **place) for place in places]
        assert len({(result.switches, result.starts) for result in results}) == 1, method
    campaigns = [
        benchmark(["b4"], [8], tmp_path / str(number), methods=["sgr-spl", "iscpr"], repetitions=30, **place)
        for number, place in enumerate(places)
    ]
    figures = [[(row["value_mean"], row["evaluations_mean"]) for row in c.tables()["methods"]] for c in campaigns]
    assert figures[0] == figures[1] == figures[2]


def test_seeds_differ(b4):
    assert len({solve(b4, 15, method="rnd", starts=1, seed=seed).switches for seed in range(5)}) == 5


@pytest.mark.parametrize(("reserve_s", "usual_s", "interrupted_s"), [(0.1, 9.9, 0.7), (2, 8, 0.4), (20, 5, 0.4)])
def test_overtime_leaves_its_reserve_also_after_an_interrupt(reserve_s, usual_s, interrupted_s):
    clock = Clock()
    assert clock.overtime(10, reserve_s).limit_s == pytest.approx(usual_s)
    clock.interrupt()
    assert clock.overtime(None, reserve_s).limit_s == pytest.approx(interrupted_s)


def test_an_interrupt_stops_the_overtime_of_a_portion():
    clock = Clock()
    overtime = clock.portion(0.5).overtime(None)
    clock.interrupt()
    assert overtime.expired


@pytest.mark.parametrize("seed", range(5))
def test_a_construction_without_time_goes_on_after_a_sample_that_gains_nothing(seed):
    """Every lateral has a load, but only every third has faults for a switch to isolate."""
    buses = [Bus("S", 10, True), Bus("A", 10), *(Bus(f"B{n}", 10, p_kw=10) for n in range(300))]
    lines = [Line("a", "S", "A"), *(Line(f"b{n}", "A", f"B{n}", 1.0 * (n % 3 == 0), 1) for n in range(300))]
    problem = Problem(Network(buses, lines), Study(placement="upstream", switch_cost=1), budget=30)
    search = Search(Simulator(problem), np.ones(1, np.uint8))
    plan = complete(search, (), seed, improve=False).plan
    assert len(plan) == 30
    assert all(lines[problem.candidates[index].line].failure_rate for index in plan)


@pytest.mark.parametrize("method", ["spl", "sgr", "rnd"])
def test_a_construction_without_time_spends_little_on_restorations_however_many_switches_it_adds(method):
    problem = Problem(rural_network(Rural(93, feeders=2, ties=4, drop_pu=0.12, buses=300)), Study(v_min_pu=0.93), 100)
    search = Search(Simulator(problem), np.ones(1, np.uint8))
    assert len(run_start(search, heuristic=Heuristic(method), seed=0, number=0, begin_with=()).best.plan) == 100
    assert 0 < search._state.evaluator.restorer.meter["work"] < 1.1 * SETTINGS.most_late_work


def test_load_flows_count_as_late_work_although_the_steps_of_a_restoration_leave_them_out():
    network = rural_network(Rural(5, feeders=4, ties=4, drop_pu=0.12, capacitors=2, buses=500))
    search = Search(Simulator(Problem(network, Study(v_min_pu=0.93), 450)), np.ones(1, np.uint8))
    complete(search, (), 0, improve=False)
    meter = search._state.evaluator.restorer.meter
    assert meter["late_work"] > SETTINGS.most_late_work > 2 * meter["work"] > 0


@pytest.mark.parametrize("objective", ["eens", "saifi"])
def test_a_construction_that_is_overdue_takes_the_rest_of_its_switches_without_values(objective):
    network = rural_network(Rural(2, feeders=1, ties=1, drop_pu=0.12, buses=4000))
    problem = Problem(network, Study(objective=objective), 3000)
    search = Search(Simulator(problem), np.ones(1, np.uint8))
    found = complete(search, (), 0, improve=True)
    assert problem.is_legal(found.plan)
    assert 100 < search._state.evaluator.tally["feeders"] < 2 * 3000
    search._load(found.plan)
    assert found.value == pytest.approx(search.value)


@pytest.mark.parametrize("limit", [{"k": 40}, {"budget": 300_000}])
def test_a_search_that_is_overdue_finds_only_the_value_of_the_plan_that_it_leaves(limit):
    network = rural_network(Rural(49, feeders=1, ties=3, drop_pu=0.12, has_catalogue=True, buses=200))
    problem = Problem(network, Study(), **limit)
    search = Search(Simulator(problem), np.zeros(1, np.uint8))
    search._state.evaluator.restorer.meter["late_work"] = SETTINGS.overdue_work + 1
    for heuristic in (Heuristic("gr", "cm"), Heuristic("rnd", "bi"), Heuristic("sgr", "splbi")):
        before = int(search._state.evaluator.tally["feeders"])
        found = run_start(search, heuristic, seed=0, number=0).best
        assert search._state.evaluator.tally["feeders"] <= before + 3
        search._load(found.plan)
        assert (problem.is_legal(found.plan), found.value) == (True, pytest.approx(search.value))
