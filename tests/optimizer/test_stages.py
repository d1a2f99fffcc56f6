"""The parts of the split by stage, on the worked example of docs/mathematics.md and on seeded networks."""

import re
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from factories import (
    check_bounds,
    optimum_of,
    plain_objective,
    random_network,
    random_question,
    relaxed_value,
    some_seeds,
    stage_values,
)

from switchopt import Bus, Item, Line, Network, Study, solve
from switchopt.exact import settings as exact_settings
from switchopt.exact.columns import Column
from switchopt.exact.routes import _exact_contenders
from switchopt.exact.stages import settings
from switchopt.exact.stages.master import ColumnPool
from switchopt.exact.stages.mixes import counts_within
from switchopt.exact.stages.multipliers import Multipliers
from switchopt.exact.stages.plans import _trimmed, price_factors
from switchopt.exact.stages.relaxation import Accuracy, Relaxation
from switchopt.exact.stages.search import StageSearch
from switchopt.heuristics.multistart import Tracker
from switchopt.heuristics.search import Scored, Search
from switchopt.heuristics.workers import Workers
from switchopt.instances.question.problem import Problem
from switchopt.models.clock import Clock
from switchopt.models.plain import PlainSimulator
from switchopt.models.simulator import settings as simulator_settings
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.plan.restorations import Restorations
from switchopt.results.scoring import Scoring
from switchopt.runs.options import Options
from switchopt.runs.run import Run

PAGE = (Path(__file__).parents[2] / "docs/mathematics.md").read_text(encoding="utf-8")
EXAMPLE = PAGE.partition("## A worked example")[2].partition("\n## ")[0]
PLANS = re.findall(r"^\| ([a-z]+) \| (\d+) \| (\d+) \| (\d+) \|$", EXAMPLE, re.MULTILINE)
PRICES = [tuple(map(int, row)) for row in re.findall("^" + r"\| (\d+) " * 6 + r"\|$", EXAMPLE, re.MULTILINE)]
STUDY, NO_STOP = Study(placement="upstream"), np.zeros(1, np.uint8)
NETWORK = Network(
    [Bus("S", 10, True), Bus("A", 10, p_kw=400), Bus("B", 10, p_kw=200), Bus("C", 10, p_kw=100)],
    [Line("a", "S", "A", candidate=False), Line("b", "A", "B", 1, 1), Line("c", "B", "C", 1, 5)],
    catalogue=[Item("hand", "manual", 1, 1), Item("motor", "remote", 3, 0)],
)


def test_the_page_has_both_tables():
    assert (len(PLANS), len(PRICES)) == (3, 3)


@pytest.mark.parametrize("row", PLANS)
def test_the_stages_of_the_example_add_up_to_the_simulator(row):
    problem = Problem(NETWORK, STUDY, budget=3)
    switches = [] if row[0] == "none" else [f"{row[0]}:motor"]
    relaxation = Relaxation(Simulator(problem))
    prices = np.where(np.isin(relaxation.sharing.candidate_of, problem.plan_of(switches)), 0.0, np.inf)
    simulated = PlainSimulator(NETWORK, STUDY).evaluate(switches).eens_kwh
    assert (*stage_values(relaxation, prices), simulated) == pytest.approx(tuple(map(int, row[1:])))


@pytest.mark.parametrize("row", PRICES)
def test_the_bounds_of_the_example(row):
    price, first_pays = row[0], {"b": row[1], "c": row[2]}
    problem = Problem(NETWORK, STUDY, budget=3)
    relaxation, prices = Relaxation(Simulator(problem)), []
    for candidate, subproblem in relaxation.built.copies[["candidate", "subproblem"]].tolist():
        line, item = problem.candidates[candidate].id.split(":")
        prices.append(price if item == "hand" else 3 * price - first_pays[line] if subproblem else first_pays[line])
    first, second = stage_values(relaxation, np.array(prices, float))
    assert (first, second, first + second - 3 * price) == pytest.approx(row[3:])


def test_the_search_proves_the_example():
    result = solve(NETWORK, budget=3, study=STUDY, route="stages", gap=0.02)
    assert (result.switches, result.value, result.lower_bound) == (("c:motor",), 1200, pytest.approx(1200, rel=0.02))


@pytest.mark.parametrize("seed", range(20))
def test_without_limits_and_ties_the_tree_program_is_the_simulator(seed):
    network, study = random_network(seed, size=7, ties=0, limits=False, devices=True), Study()
    problem, plain = Problem(network, study), PlainSimulator(network, study)
    relaxation, candidates = Relaxation(Simulator(problem)), range(len(problem.candidates))
    plans = [plan for size in range(4) for plan in combinations(candidates, size) if problem.allows(plan)]
    for plan in plans[::7]:
        assert relaxed_value(relaxation, plan) == pytest.approx(plain_objective(plain, problem, plan))


@pytest.mark.parametrize("seed", some_seeds(30))
def test_any_shares_give_a_bound(seed):
    network, study, budget = random_question(seed, planning=True)
    problem, rng = Problem(network, study, **budget), np.random.default_rng(seed)
    relaxation, optimum = Relaxation(Simulator(problem)), optimum_of(seed, True)
    sharing = relaxation.sharing
    for price in optimum / problem.allowance * np.array([0.01, 0.1, 0.5]):
        shares = sharing.projected(rng.random(len(sharing.candidate_of)))
        multipliers = replace(Multipliers.first(sharing, problem, price), shares=shares)
        bound = sum(stage_values(relaxation, multipliers.copy_prices(sharing))) + multipliers.constant(sharing)
        assert problem.base_charge + bound <= optimum * (1 + 1e-9) + 1e-9


def test_a_rough_solve_is_never_below_the_exact_one_and_nearly_always_equal():
    equal = 0
    for seed in range(20):
        relaxation = Relaxation(Simulator(Problem(random_network(seed, size=30, ties=4, reserves=True))))
        prices, everything = np.full(len(relaxation.sharing.candidate_of), 150.0), range(relaxation.count)
        exact, rough = (relaxation.solve(everything, prices, NO_STOP, Accuracy(own, True)).value for own in (0, 1))
        assert rough >= exact * (1 - 1e-9)
        equal += rough <= exact * (1 + 1e-9)
    assert equal >= 17


def test_dropping_labels_lowers_the_value_and_never_raises_it(tune):
    lowered = 0
    for seed in range(12):
        simulator = Simulator(Problem(random_network(seed, size=40, ties=3, reserves=True)))
        values = []
        for width in (1024, 2):
            tune(settings, width=width)
            relaxation = Relaxation(simulator)
            values.append(sum(stage_values(relaxation, np.full(len(relaxation.sharing.candidate_of), 300.0))))
        assert values[1] <= values[0] * (1 + 1e-9)
        lowered += values[1] < values[0] * (1 - 1e-9)
    assert lowered >= 3


@pytest.mark.parametrize("seed", some_seeds(30))
@pytest.mark.parametrize("shortlist_candidates", [0, 100], ids=["from no devices", "from the heuristic"])
def test_the_bound_holds_with_the_tables_and_estimates_of_large_feeders(tune, seed, shortlist_candidates):
    tune(simulator_settings, large_group_buses=0, dense_sectors=1)
    tune(exact_settings, shortlist_candidates=shortlist_candidates)
    network, study, budget = random_question(seed, planning=bool(seed % 2))
    check_bounds(network, study, optimum_of(seed, bool(seed % 2)), route="stages", **budget)


@pytest.mark.parametrize("few_candidates", [0, 1000])
def test_the_plan_and_the_bound_are_the_same_for_any_number_of_jobs(tune, few_candidates):
    tune(exact_settings, few_candidates=few_candidates)
    one, three = (solve("valley", budget=40_000, method="exact", route="stages", jobs=jobs) for jobs in (1, 3))
    assert (one.switches, one.lower_bound) == (three.switches, pytest.approx(three.lower_bound, rel=1e-12))


def test_a_utility_network_gets_a_plan_and_a_narrow_gap(data_file):
    result = solve(data_file("utility/ieee9500"), 10, method="exact", route="stages", gap=0.03)
    assert result.value < 1.02 * 35_800
    assert result.gap < 0.04


def test_a_split_that_ends_with_its_gap_open_leaves_the_time_to_the_heuristic(tune, monkeypatch):
    tune(simulator_settings, large_group_buses=0, dense_sectors=1)
    monkeypatch.setattr(StageSearch, "_in_place_of", StageSearch._children)  # The tight tables would prove these.
    results = [solve("b4", k, route="stages") for k in (10, 15)]
    assert not any(result.gap < 1e-3 for result in results)
    assert results[1].value == pytest.approx(12285.8125)
    assert all(result.starts >= exact_settings.SETTINGS.fresh_starts for result in results)


@pytest.mark.parametrize(("limit_s", "splits"), [(None, 1), (5000, 1), (3000, 0)])
def test_a_large_network_gets_the_split_by_fault_only_with_the_time_to_catch_up(tune, limit_s, splits):
    tune(exact_settings, few_candidates=0, fault_s_per_candidate=1000)
    run = Run(Simulator(Problem(NETWORK, STUDY, budget=3)), Options(time_limit_s=limit_s), Clock())
    assert (len(run.problem.candidates), len(_exact_contenders(run, "any", None, None, map))) == (4, splits)


@pytest.mark.parametrize(("work", "gain", "goes_on"), [(0, 1, True), (0, 0.01, False), (4e9, 1, False), (4e9, 5, True)])
def test_the_first_tables_have_to_gain_more_the_more_work_they_have_had(work, gain, goes_on):
    simulator, clock = Simulator(Problem(NETWORK, STUDY, budget=3)), Clock()
    tracker = Tracker(simulator.problem, clock)
    tracker.offer(Scored(1000, ()))
    search = StageSearch(Workers(simulator, clock), tracker)
    search.work, root = work, replace(search._open[0][2], peaks=(990 - gain, 990))
    assert search._gains_with_first_tables(root) == goes_on


def test_the_mixes_are_all_ways_to_buy_the_dearer_items():
    found = {tuple(row) for row in counts_within(np.array([3.0, 9.0, 16.0]), 35).tolist()}
    expected = {((35 - 9 * m - 16 * a) // 3, m, a) for m in range(4) for a in range(3) if 9 * m + 16 * a <= 35}
    assert found == expected


def test_a_budget_with_too_many_mixes_or_prices_is_not_split():
    assert len(counts_within(np.array([1.0, 2.0, 3.0]), 1000)) == 0
    assert len(counts_within(np.linspace(10, 11, 3000), 12)) == 0


def test_money_that_buys_nothing_more_does_not_lower_the_bound(tune):
    """Without its mixes, and with no other branch, the bound would spend the last 1 of 4 on a part of a switch."""
    gaps, network = [], replace(NETWORK, catalogue=[Item("hand", "manual", 2, 1), Item("motor", "remote", 3, 0)])
    for most_mixes in (0, 100):
        tune(settings, most_mixes=most_mixes, probes=0)
        gaps.append(solve(network, budget=4, study=STUDY, route="stages").gap)
    assert gaps[1] < 0.01 < 0.05 < gaps[0]


def test_the_mixes_have_had_steps_before_the_last_columns_are_drawn(tune, monkeypatch):
    tune(exact_settings, few_candidates=0)
    bounds, network = [], replace(NETWORK, catalogue=[Item("hand", "manual", 2, 1), Item("motor", "remote", 3, 0)])
    monkeypatch.setattr(StageSearch, "draw_columns", lambda search, _: bounds.append(search.bound))
    result = solve(network, budget=4, study=STUDY, route="stages")
    assert bounds[0] < 0.95 * result.value < 0.99 * result.value < bounds[1]


def test_a_relaxation_goes_with_its_simulator_without_the_garbage_collector():
    simulator = Simulator(Problem(NETWORK, STUDY, budget=3))
    relaxation = weakref.ref(simulator.shared(Relaxation))
    assert relaxation() is not None
    del simulator
    assert relaxation() is None


@pytest.mark.parametrize("seed", range(10))
def test_the_values_of_the_feeders_add_up_to_that_of_the_plan(seed):
    network, study, budget = random_question(seed, planning=True)
    simulator = Simulator(Problem(network, study, **budget))
    scoring, search = Scoring(Restorations(simulator, ()).solve()), Search(simulator, NO_STOP)
    expected = [search._feeder_value(feeder, ()) for feeder in range(len(simulator.grid.feeders))]
    assert scoring.feeder_values == pytest.approx(expected)


def test_draws_vary_the_prices_but_for_the_first_and_repeat():
    built = Relaxation(Simulator(Problem(NETWORK, STUDY, budget=3))).built
    first, second, again, third = (price_factors(built, draw).tolist() for draw in (0, 1, 1, 2))
    assert set(first) == {1.0}
    assert first != second == again != third


def test_trimming_offers_each_way_of_getting_within_the_budget():
    problem = Problem(NETWORK, STUDY, budget=3)
    search, both = Search(Simulator(problem), NO_STOP), problem.plan_of(["b:hand", "c:motor"])
    columns = {own for own, _ in _trimmed(search, both, lambda switches: search._feeder_value(0, switches), 1.0)}
    assert columns >= {both, both[:1], both[1:]}


def test_tight_tables_that_another_thread_has_not_finished_are_made_afresh(monkeypatch):
    network, study, budget = random_question(1, planning=True)
    simulator, builds = Simulator(Problem(network, study, **budget)), []

    def build_until_stopped(simulator, first, stop):
        while not (stop[0] or builds):
            time.sleep(0.001)
        builds.append(first)
        return first

    monkeypatch.setattr("switchopt.exact.stages.relaxation.build_tight", build_until_stopped)
    with Clock() as clock, ThreadPoolExecutor(1) as pool:
        search = StageSearch(Workers(simulator, Clock()), Tracker(simulator.problem, Clock()))
        with search.tightening_in(pool, clock):
            assert not builds
    simulator.shared(Relaxation).tight(NO_STOP)
    assert len(builds) == 2


def test_plans_are_made_of_values_and_the_best_guesses_get_one_first(tune):
    tune(settings, checked_guesses=1)
    problem = Problem(NETWORK, STUDY, budget=3)
    pool, on_b, on_c, by_hand = (
        ColumnPool(Simulator(problem)),
        *(problem.plan_of([own]) for own in ("b:motor", "c:motor", "b:hand")),
    )
    guesses = [Column(0, on_b, 1700, True), Column(0, on_c, 1000, True), Column(0, by_hand, 2500, True)]
    pool.add([Column(0, (), 4200), *guesses])
    assert (pool.best_plan(Clock()), pool.hopeful().best_plan(Clock())) == ((), on_c)
    assert pool.most_wanted(on_c, Clock())[0] == (0, on_c)
    pool.add([Column(0, on_c, 1200)])
    assert pool.best_plan(Clock()) == on_c
    assert pool.hopeful().values[0, on_b] == 1700 + settings.SETTINGS.expected_error * 200


def weak_tie():
    """A long feeder whose tie can carry a part of its load, so that the first tables are too hopeful."""
    buses = [Bus("B0", 10, True), Bus("R", 10, True), *(Bus(f"B{n}", 10, p_kw=40 + 7 * (n % 5)) for n in range(1, 31))]
    lines = [Line(f"L{n}", f"B{n - 1}", f"B{n}", 1, 1, 0.2, 0.1) for n in range(1, 31)]
    return Network(buses, [*lines, Line("T", "R", "B30", r_ohm=8, x_ohm=4, normally_open=True)])


def test_guesses_of_the_first_tables_give_way_to_those_of_the_tight_ones(tune):
    tune(simulator_settings, large_group_buses=0)
    simulator = Simulator(Problem(weak_tie(), Study(placement="upstream", v_min_pu=0.95), 4))
    workers, tracker = Workers(simulator, Clock()), Tracker(simulator.problem, Clock())
    tracker.offer(workers.search._scored())
    search = StageSearch(workers, tracker)
    search.planner.pool.add([Column(0, (0,), 0.0, True)])
    while search.is_at_root:
        search.advance()
    assert search.rough_accuracy.is_tight
    assert search.planner.pool.guesses
    assert (0, (0,)) not in search.planner.pool.guesses


def test_columns_are_drawn_with_the_tight_tables_too(tune, monkeypatch):
    tune(simulator_settings, large_group_buses=0)
    draw, are_tight = StageSearch.draw_columns, []
    monkeypatch.setattr(
        StageSearch,
        "draw_columns",
        lambda own, end_s: (are_tight.append(own.rough_accuracy.is_tight), draw(own, end_s)),
    )
    solve(weak_tie(), 4, study=Study(placement="upstream", v_min_pu=0.95), method="exact", route="stages")
    assert are_tight == [False, True]
