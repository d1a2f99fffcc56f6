"""What the search under one budget gives to others: bounds by its prices, and plans from its columns."""

import math
import random
from itertools import accumulate, combinations

import pytest
from factories import plain_objective, random_question, some_seeds

from switchopt import Bus, Item, Line, Network, Study, curve, solve
from switchopt.api import target
from switchopt.exact.columns import Column
from switchopt.exact.groundwork import Groundwork
from switchopt.exact.price_lines import PriceLines
from switchopt.exact.routes import prove
from switchopt.exact.stages.master import ColumnPool
from switchopt.instances.question.problem import Problem
from switchopt.models.clock import Clock
from switchopt.models.plain import PlainSimulator
from switchopt.models.simulator.engine import Simulator
from switchopt.results import result
from switchopt.runs import scorer
from switchopt.runs.options import Options
from switchopt.runs.run import Run


def spent_and_value_of_all(problem):
    most = sum(spent <= problem.allowance for spent in accumulate(sorted(problem.weights)))
    plans = (plan for size in range(most + 1) for plan in combinations(range(len(problem.candidates)), size))
    plain = PlainSimulator(problem.network, problem.study)
    return [(problem.spent(plan), plain_objective(plain, problem, plan)) for plan in plans if problem.allows(plan)]


def test_price_lines_bound_each_budget_by_the_highest_and_find_where_they_reach_a_value():
    lines = PriceLines()
    assert lines.least_allowance(10) == 0
    lines.add(bound=60, price=20, allowance=2)
    lines.add(bound=30, price=5, allowance=6)
    assert [lines.least_allowance(value) for value in (100, 80, 40)] == [0, 1, 4]
    lines.add(bound=25, price=0, allowance=9)
    assert (lines.least_allowance(25), lines.least_allowance(24)) == (7, math.inf)


@pytest.mark.parametrize("route", ["stages", "feeders"])
def test_the_prices_found_for_one_budget_bound_the_plans_of_all_others(route):
    near = 0
    for seed in some_seeds(45):
        network, study, _ = random_question(seed, planning=route == "stages")
        largest = Problem(network, study, budget=12)
        groundwork = Groundwork(Simulator(largest))
        for budget in (3, 9):  # The first is too small for some candidates.
            run = Run(groundwork.simulator.for_problem(largest.with_limit(budget=budget)), Options(jobs=1), Clock())
            prove(run, "none", route, groundwork)
        for spent, value in spent_and_value_of_all(largest):
            bound = groundwork.price_lines.bound_for(largest.with_limit(budget=spent))
            assert bound <= value * (1 + 1e-6) + 1e-9, seed
            assert groundwork.price_lines.least_allowance(value * (1 + 1e-6) + 1e-9) <= spent, seed
            near += spent > 9 and bound > 0.9 * value
    assert near


def test_the_cheapest_plan_has_one_item_on_a_tie_where_its_two_feeders_chose_two_that_are_as_quick():
    buses = [Bus("S", 10, True), Bus("A", 10, p_kw=100), Bus("B", 10, p_kw=100)]
    lines = [Line("a", "S", "A", 1, 4), Line("b", "S", "B", 1, 4), Line("t", "A", "B", normally_open=True)]
    catalogue = [Item("one", "remote", 5, 0.1), Item("other", "remote", 5, 0.1)]
    problem = Problem(Network(buses, lines, catalogue=catalogue), Study(), budget=10)
    pool = ColumnPool(Simulator(problem))
    pool.add([Column(0, problem.plan_of(["t:one"]), 10), Column(1, problem.plan_of(["t:other"]), 10)])
    assert len(pool.cheapest_plan(20, Clock()).plan) == 1


@pytest.mark.parametrize("seed", [seed for seed in some_seeds(36) if seed % 4 != 3])
def test_a_target_is_proven_by_the_rules_for_large_networks_too(seed, monkeypatch):
    monkeypatch.setattr(target, "is_small", lambda simulator: False)
    monkeypatch.setattr(target, "_FIRST_DEVICES", 0.25)
    network, study, _ = random_question(seed, planning=True)
    plans = spent_and_value_of_all(Problem(network, study, budget=12))
    goal = random.Random(seed).choice(sorted(value for _, value in plans)[: len(plans) // 4 + 1])
    least = min(spent for spent, value in plans if value <= goal * (1 + 1e-9))
    found = solve(network, target=goal, study=study, time_limit_s=600)
    assert (found.cost, found.cost_lower_bound) == pytest.approx((least, least))
    assert found.value <= goal * (1 + 1e-9)


def test_a_point_of_a_curve_keeps_its_plan_and_its_score_if_its_second_run_ends_worse(monkeypatch):
    usual, seen = Run.result, set()

    def open_and_then_worse(run, method):
        found, is_second = usual(run, method), run.problem.budget in seen
        seen.add(run.problem.budget)
        return found._with(value=2 * found.value) if is_second else found._with(lower_bound=0.0)

    expected = curve("valley", budget=16000, step=8000).points
    monkeypatch.setattr(Run, "result", open_and_then_worse)
    monkeypatch.setattr(result, "simulator_with", lambda *given: pytest.fail("a plan is scored anew"))
    assert curve("valley", budget=16000, step=8000).points == expected


def test_a_curve_without_time_scores_one_plan_for_money_and_shares_the_moment_for_numbers(monkeypatch):
    moments, usual = [], scorer._last_scoring_s
    monkeypatch.setattr(scorer, "_last_scoring_s", lambda *given: moments.append(usual(*given)) or 60)
    points = curve("valley", budget=80000, time_limit_s=0).points
    assert (len(points), len(moments), points[-1].lower_bound) == (11, 1, 0)
    moments.clear()
    assert [point.k for point in curve("b4", 9, time_limit_s=0).points] == list(range(10))
    assert sum(moments) <= 1.001 * usual(0)
