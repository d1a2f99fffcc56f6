import math
from itertools import combinations, dropwhile
from types import SimpleNamespace

import pytest
from factories import brute_force, check_proof, random_network, random_study, some_seeds

from switchopt import Study, assess, curve, evaluate, load_network, solve
from switchopt.exact import settings as route_settings
from switchopt.exact.feeders import settings
from switchopt.exact.feeders.layout import FeederLayout
from switchopt.exact.feeders.pricing import Pricer
from switchopt.exact.routes import _warm_share
from switchopt.exact.turns import Contender, whose_turn
from switchopt.instances.question.problem import Problem
from switchopt.models.clock import Clock
from switchopt.models.plain import PlainSimulator
from switchopt.models.simulator import settings as simulator_settings
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.objective.values import feeder_value

USBERTI = {
    "R3": {0: 11135.23, 6: 2715.24, 13: 2269.21, 19: 2144.88, 26: 2089.06},
    "R4": {0: 4242.33, 18: 2504.72, 37: 2361.50, 56: 2340.32, 75: 2340.32},
    "R5": {0: 14110.97, 28: 4801.43, 57: 3928.03, 85: 3774.88, 114: 3747.42},
    "R6": {0: 6932.57, 40: 1661.86, 81: 1457.86, 122: 1439.19, 163: 1437.63},
    "R7": {0: 1518308.94, 176: 307092.99, 352: 274693.02, 528: 268135.66, 704: 266547.33},
}


def test_b4_is_proven_for_every_k(b4):
    results = {k: solve(b4, k, method="exact") for k in range(1, 31)}
    assert {result.status for result in results.values()} == {"optimal"}
    assert (results[15].eens_kwh, results[20].eens_kwh) == pytest.approx((12285.8125, 11002.095), rel=1e-12)
    points = curve(b4, 30).points
    assert {point.status for point in points} == {"optimal"}
    assert [point.value for point in points[1:]] == pytest.approx([result.value for result in results.values()])
    assert sum(point.gain for point in points[1:]) == pytest.approx(22350.0875 - points[-1].value)


def test_the_milp_with_cuts_proves_b4_too(b4):
    check_proof(b4, Study(), 12285.8125, k=15, route="cuts")


def test_exact_equals_brute_force_under_binding_limits(seeds):
    for seed in seeds:
        network, study, k = (
            random_network(seed, capacitors=seed % 8 == 7, ratios=seed % 3 == 1),
            random_study(seed),
            2 + seed % 4,
        )
        optimum = brute_force(network, study, k)
        # Without a warm start, the proof has to find the plan as well.
        check_proof(network, study, optimum, k=k, route="feeders", warm_start="none")
        if seed % 4 == seed // 4 % 4:
            check_proof(network, study, optimum, k=k, route="cuts", warm_start="none")


@pytest.mark.parametrize("objective", ["eens", "saidi", "cost"])
@pytest.mark.parametrize("budget", [{"k": 3}, {"budget": 13}])
def test_exact_equals_brute_force_with_devices(objective, budget):
    for seed in some_seeds(20):
        network = random_network(seed, size=7, devices=True)
        study = random_study(seed, devices=True, objective=objective)
        places = [place.id for place in Problem(network, study).places]
        if seed % 3 == 0:
            study = Study(**vars(study) | {"force": places[:1], "forbid": places[-1:]})
        optimum = brute_force(network, study, **budget)
        check_proof(network, study, optimum, route="cuts" if seed % 7 == 6 else "feeders", warm_start="none", **budget)


@pytest.mark.parametrize("seed", range(10))
def test_the_objective_cost_chooses_how_many(seed):
    network, study = random_network(seed, size=6, ties=2), random_study(seed, objective="cost")
    check_proof(network, study, brute_force(network, study))


@pytest.mark.parametrize("seed", some_seeds(40))
def test_bounds_hold_when_the_search_is_starved(tune, seed):
    tune(settings, first_work=3, work_growth=2, quick_labels=1, full_labels=2)
    if seed % 3 == 0:  # the first rounds then cut restorations short
        tune(settings, quick_steps=-2500)
    network = random_network(seed, size=9, devices=seed % 2, capacitors=seed % 7 == 0)
    study = random_study(seed, devices=seed % 2, objective="saidi" if seed % 5 == 0 else "eens")
    optimum = brute_force(network, study, 3)
    check_proof(network, study, optimum, k=3, route="feeders", warm_start="none")
    for time_limit_s in (0, 0.002, 0.005):
        assert solve(network, 3, study=study, time_limit_s=time_limit_s).lower_bound <= optimum * (1 + 1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_the_curve_equals_brute_force(seed):
    network, study = random_network(seed, size=6), random_study(seed)
    for point in curve(network, 9, study=study).points:
        optimum = brute_force(network, study, point.k)
        assert (point.value, point.lower_bound) == pytest.approx((optimum, optimum), rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("name", USBERTI)
def test_the_usberti_benchmark(data_file, name):
    network, study = load_network(data_file(f"{name}.switch")), Study(use_ties=False, placement="upstream")
    for k, optimum in USBERTI[name].items():
        result = solve(network, k, study=study, method="exact")
        assert (result.status, result.eens_kwh) == ("optimal", pytest.approx(optimum, abs=0.0051))


@pytest.mark.parametrize(("k", "best_known"), [(15, 2012.05), (20, 1551.77)])
def test_r6_is_proven(r6, k, best_known):
    result = solve(r6, k, method="exact")
    assert result.status == "optimal"
    assert result.eens_kwh <= best_known
    assert PlainSimulator(r6).evaluate(result.switches).eens_kwh == pytest.approx(result.eens_kwh, rel=1e-9)


@pytest.mark.parametrize("devices", [False, True])
def test_the_relaxation_with_simulated_caps_is_under_every_configuration(devices):
    tightened = 0
    for seed in range(150):
        network = random_network(seed, size=7, devices=devices, capacitors=seed % 7 == 0)
        simulator = Simulator(Problem(network, random_study(seed, devices=devices)))
        layout, pricer = FeederLayout(simulator, 0), Pricer(simulator, Clock().flag)
        pricer.prices[:-1] = price = 0.003 * (1 + seed % 20) * pricer.value(layout, ())
        active = layout.active.tolist()
        plans = (plan for size in range(len(active) + 1) for plan in combinations(active, size))
        least = min(pricer.value(layout, plan) + price * len(plan) for plan in plans)
        before = pricer.price(layout, known=2 * least + 1, work=0, max_labels=50).floor
        pricer.find_caps(layout, 10**6)
        after = pricer.price(layout, known=2 * least + 1, work=0, max_labels=50).floor
        assert max(before, after) <= least * (1 + 1e-9) + 1e-9, seed
        tightened += after > before * 1.001
    assert tightened >= 20


def test_pricing_does_not_depend_on_what_a_worker_did_before(tune):
    tune(settings, quick_steps=-10_000)  # without work, every restoration is cut short
    overstated = 0
    for seed in range(30):
        simulator = Simulator(Problem(random_network(seed, devices=True)))
        layout, fresh, used = (
            FeederLayout(simulator, 0),
            Pricer(simulator, Clock().flag),
            Pricer(simulator, Clock().flag),
        )
        (best, *_) = used.price(layout, known=1e6, work=10**6, max_labels=50).columns
        assert used.value(layout, best.switches) == fresh.value(layout, best.switches), seed
        overstated += fresh.value(layout, best.switches) > best.value
    assert overstated >= 5


def test_rbts4_gets_ten_upgrades():
    result = solve("rbts4", 10)
    assert (result.status, len(result.switches)) == ("optimal", 10)
    assert result.after.saidi_h < result.before.saidi_h
    assert PlainSimulator(result.network).evaluate(result.switches).eens_kwh == pytest.approx(result.eens_kwh)
    assert solve("rbts4", 10, method="milp").milp_objective == pytest.approx(result.eens_kwh)


def test_a_large_network_gets_a_bound_and_its_argument():
    result = solve("generated:3000", 150, gap=0.05, time_limit_s=300)
    assert 0.95 * result.value <= result.lower_bound <= result.value
    assert "Lagrangian" in result.bound_source


@pytest.mark.parametrize("budget", [{"k": 0}, {"budget": 0.5}])
def test_an_empty_budget_needs_no_search(budget):
    result = solve("generated:3000", study=Study(switch_cost=1), **budget)
    assert (result.switches, result.status) == ((), "optimal")
    assert "no other plan" in result.bound_source


def test_the_clock_cuts_hard_restorations_short(data_file):
    evaluator = Simulator(Problem(load_network(data_file("bus_10476_84.pos")))).evaluator()
    evaluator.devices.placed[:], evaluator.stop[0] = 2, 1
    for feeder in range(len(evaluator.grid.feeders)):
        feeder_value(evaluator, feeder)
    assert evaluator.tally["cut_short"] > 0


def test_assess_keeps_the_plan_and_bounds_the_best(b4):
    greedy = solve(b4, 15, method="greedy")
    result = assess(b4, greedy.switches)
    assert (result.switches, result.status) == (greedy.switches, "feasible")
    assert (result.value, result.lower_bound) == pytest.approx((evaluate(b4, greedy.switches).eens_kwh, 12285.8125))


def test_a_plan_from_few_columns_leaves_the_proof_intact(tune):
    tune(settings, many_feeders=0, next_best=2)
    result = solve("b4", 15, route="feeders", method="exact", warm_start="none")
    assert (result.status, result.value) == ("optimal", pytest.approx(12285.8125))


def contender_with(bounds, work_per_turn):
    """After as many turns as there are bounds."""
    argument = SimpleNamespace(work=0, bound=0.0, finished=False, advance=lambda: None)
    contender = Contender("", lambda: argument, 1.0)
    for bound in bounds:
        argument.work, argument.bound = argument.work + work_per_turn, bound
        contender.advance()
    return contender


def test_a_split_is_not_given_up_in_its_first_turns():
    ahead, starting = contender_with([80, 85, 90], 100), contender_with([0, 0, 0], 10)
    assert whose_turn([ahead, starting], 100, 90) is starting


def test_the_split_that_closes_its_gap_sooner_gets_more_work():
    slow, quick = contender_with([80, 80.1, 80.2], 100), contender_with([50, 70, 80], 400)
    assert whose_turn([slow, quick], 100, 80.2) is quick


def test_a_split_that_is_far_behind_does_not_lead_one_that_has_stalled():
    stalled, behind = contender_with([99.9, 99.9, 99.9], 400), contender_with([10, 20, 30], 100)
    assert whose_turn([behind, stalled], 100, 99.9) is stalled


@pytest.mark.parametrize(
    ("limit_s", "share"), [(0, 0.12), (0.1, 0.6), (1, 0.3), (5, 0.12), (60, 0.03), (math.inf, 0.12)]
)
def test_the_first_heuristic_is_brief_only_under_a_long_limit(limit_s, share):
    assert (_warm_share(limit_s, True), _warm_share(limit_s, False)) == pytest.approx((share, 0.12))


def test_on_large_feeders_with_ties_the_other_splits_wait_until_the_split_by_stage_is_finished(tune):
    tune(simulator_settings, large_group_buses=0)
    tune(route_settings, root_share=0)
    later = []
    for seed in (20, 29):
        news, network = [], random_network(seed, size=16, ties=4, reserves=True)
        assert solve(network, 5, method="exact", progress=news.append).status == "optimal"
        later += dropwhile(lambda phase: phase != "bounding by feeder", (own.phase for own in news))
    assert "bounding by feeder" in later
    assert "bounding by stage" not in later
