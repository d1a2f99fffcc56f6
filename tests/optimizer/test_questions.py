"""Schedules, targets, money per customer, bad years and failing devices, against brute force over the plain
simulator."""

import math
import random
from dataclasses import replace
from functools import cache
from itertools import accumulate, combinations, product
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from factories import (
    brute_force,
    check_bounds,
    plain_objective,
    random_network,
    random_question,
    some_seeds,
    with_planning_data,
)

from switchopt import Device, InputError, Level, Study, evaluate, load_plan, schedule, solve
from switchopt.instances.question.problem import Problem
from switchopt.models.plain import PlainSimulator
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.plan.restorations import Restorations
from switchopt.results import failing_devices
from switchopt.results.scoring import Scoring


def plans_within(problem):
    most = sum(spent <= problem.allowance for spent in accumulate(sorted(problem.weights)))
    plans = (plan for size in range(most + 1) for plan in combinations(range(len(problem.candidates)), size))
    return [plan for plan in plans if problem.allows(plan)]


@pytest.mark.parametrize("seed", some_seeds(12))
def test_a_schedule_equals_brute_force(seed):
    network, budgets = random_network(seed, size=6, ties=2, devices=seed % 2), [5, 4, 6]
    studies = [Study(load_scale=1.04**year, objective=["eens", "saidi", "saifi"][seed % 3]) for year in range(3)]

    @cache
    def best_from(year, owned):
        if year == len(budgets):
            return 0.0
        plans = (
            plan
            for plan in plans_within(Problem(network, studies[year], budget=sum(budgets[: year + 1])))
            if {*owned} <= {*plan}
        )
        return min(value(year, plan) / 1.1**year + best_from(year + 1, plan) for plan in plans)

    @cache
    def value(year, plan):
        return plain_objective(PlainSimulator(network, studies[year]), Problem(network, studies[year]), plan)

    found = schedule(network, budgets, growth=0.04, discount=0.1, study=studies[0], time_limit_s=None)
    assert (found.value, found.status) == (pytest.approx(best_from(0, ()), rel=1e-6), "optimal")
    assert all(
        spent <= most
        for spent, most in zip(accumulate(year.cost for year in found.years), accumulate(budgets), strict=True)
    )
    assert schedule(
        network, budgets, growth=0.04, discount=0.1, study=studies[0], time_limit_s=0.05
    ).lower_bound <= found.value * (1 + 1e-6)


@pytest.mark.parametrize("seed", some_seeds(12))
def test_a_target_equals_brute_force(seed):
    network = random_network(seed, size=6, ties=2, devices=seed % 2)
    if seed % 4 == 3:
        network = replace(network, lines=[replace(line, cost=None) for line in network.lines])
    elif seed % 4 == 2:
        network = replace(network, lines=[replace(line, cost=math.sqrt(line.cost)) for line in network.lines])
    study = Study(objective=["eens", "saidi", "saifi"][seed % 3])
    problem, plain = Problem(network, study), PlainSimulator(network, study)
    values = {plan: plain_objective(plain, problem, plan) for plan in plans_within(problem)}
    floor = min(values.values())
    target = floor + random.Random(seed).uniform(0.05, 0.7) * (values[()] - floor)
    least = min(
        sum(problem.candidates[own].cost or 1 for own in plan) for plan in values if values[plan] <= target * (1 + 1e-9)
    )
    found = solve(network, target=target, study=study, method="exact")
    assert (found.cost or len(found.switches), found.cost_lower_bound, found.status) == (
        pytest.approx(least),
        pytest.approx(least),
        "optimal",
    )
    assert found.value <= target * (1 + 1e-9)
    with pytest.raises(InputError, match="no plan reaches the target") as refusal:
        solve(network, target=0.99 * floor, study=study, method="exact")
    assert float(str(refusal.value).split(", is ")[1].split()[0].replace(",", "")) == pytest.approx(floor, rel=1e-4)


@pytest.mark.parametrize("seed", some_seeds(12))
def test_money_per_customer_in_the_simulators_the_bounds_and_the_milp(seed):
    network, study, budget = random_question(4 * seed + 3, planning=True)
    study = replace(
        study, value_per_interruption=[0.0, 0.1, 0.05][seed % 3], value_per_customer_hour=[0.1, 0.0, 0.03][seed % 3]
    )
    if seed % 4 == 0:
        network = replace(network, buses=[replace(bus, value_per_kwh=None, value_per_kw=0) for bus in network.buses])
        study = replace(study, value_of_lost_load=None)
    optimum, problem = brute_force(network, study, **budget), Problem(network, study, **budget)
    result = solve(network, study=study, method="exact", **budget)
    assert result.value == pytest.approx(
        plain_objective(PlainSimulator(network, study), problem, problem.plan_of(result.switches))
    )
    for method, route in (("exact", "any"), ("exact", "stages"), ("milp", "any")):
        assert (
            solve(network, study=study, method=method, route=route, **budget).lower_bound <= optimum * (1 + 1e-6) + 1e-9
        )
    if not network.levels or seed % 4 == 0:
        assert (check_bounds(network, study, optimum, **budget).status, result.value) == (
            "optimal",
            pytest.approx(optimum),
        )


def simulated_years(network, switches, years, rng):
    """Each fault alone in the plain simulator, and then a Poisson count of it for every year."""
    sound = [replace(line, failure_rate=0, temporary_rate=0) for line in network.lines]
    totals, counts = np.zeros((years, 3)), np.zeros((years, len(network.buses)))
    faults = product(network.levels, enumerate(network.lines), ("failure_rate", "temporary_rate"))
    for level, (at, line), rate in (own for own in faults if not own[1][1].normally_open):
        lines = [*sound[:at], replace(sound[at], **{rate: 1}), *sound[at + 1 :]]
        study, drawn = (
            Study(load_scale=level.load_scale),
            rng.poisson(level.share * level.failure_scale * getattr(line, rate), years),
        )
        # With customers in powers of two, the sum of those who are interrupted tells which buses are.
        marked = [replace(bus, customers=2**position) for position, bus in enumerate(network.buses)]
        one, bits = (
            PlainSimulator(replace(network, lines=lines, buses=buses, levels=()), study).evaluate(switches)
            for buses in (network.buses, marked)
        )
        totals += np.outer(
            drawn,
            [one.customer_interruptions / network.customers, one.customer_hours / network.customers, one.eens_kwh],
        )
        counts += np.outer(
            drawn, [round(bits.customer_interruptions) >> position & 1 for position in range(len(marked))]
        )
    return totals, counts


@pytest.mark.parametrize("seed", range(4))
def test_cemi_and_the_yearly_spread_agree_with_a_simulation_of_events(seed):
    network = with_planning_data(seed, random_network(seed, size=8, ties=2), catalogue=False)
    network = replace(network, levels=[Level(0.3, 1, 6), Level(0.7, 0.6, 3)], devices=[Device("L4", "recloser")])
    switches, years = ["L5", "T0"], 40_000
    totals, counts = simulated_years(network, switches, years, np.random.default_rng(99))
    limit = float(np.percentile(totals[:, 2], 80))
    found = evaluate(network, switches, years=years, limits={"eens_kwh": limit})
    customers = [bus.customers for bus in network.buses]
    assert found.cemi == pytest.approx(
        {n: np.average((counts >= n).mean(axis=0), weights=customers) for n in range(1, 11)}, abs=0.01
    )
    for name, values in zip(("saifi", "saidi_h", "eens_kwh"), totals.T, strict=True):
        expected = [*np.percentile(values, [5, 50, 95]), values.mean()]
        assert [found.yearly[name][key] for key in ("p5", "p50", "p95", "mean")] == pytest.approx(
            expected, abs=0.05 * values.mean()
        )
    assert found.yearly["eens_kwh"]["chance_over_limit"] == pytest.approx(0.2, abs=0.015)


@pytest.mark.parametrize("seed", range(6))
def test_failure_to_operate_equals_an_enumeration_of_the_failed_devices(seed, monkeypatch):
    network = with_planning_data(seed, random_network(seed, size=7, ties=2), catalogue=False)
    standing = [
        Device("L3", "recloser"),
        Device("L6", "fuse"),
        Device("L2", "breaker"),
        Device("T1", "remote", None, 0.05),
    ]
    devices, expected = [*standing, Device("L4", "remote"), Device("T0", "remote")], np.zeros(3)
    for failed in product([False, True], repeat=len(devices)):
        own = [
            replace(one, kind="manual", switching_h=2) if fails and one.kind != "breaker" else one
            for one, fails in zip(devices, failed, strict=True)
        ]
        plain = PlainSimulator(replace(network, devices=own)).evaluate([])
        expected += math.prod(0.2 if fails else 0.8 for fails in failed) * np.array(
            [plain.customer_interruptions / network.customers, plain.customer_hours / network.customers, plain.eens_kwh]
        )
    asked = {
        "network": replace(network, devices=standing),
        "switches": ["L4", "T0"],
        "failure_to_operate": 0.2,
        "manual_switching_h": 2,
    }
    exact = evaluate(**asked)
    assert ([exact.saifi, exact.saidi_h, exact.eens_kwh], exact.standard_error) == (pytest.approx(expected), None)
    assert sum(fault.eens_kwh for fault in exact.faults) == pytest.approx(exact.eens_kwh)
    assert {row["device"] for row in exact.leans_on} == {"L3", "L6", "T1", "L4", "T0"}
    monkeypatch.setattr(failing_devices, "_MOST_ENUMERATED", 0)
    monkeypatch.setattr(failing_devices, "_MOST_SAMPLES", 100)
    sampled = evaluate(**asked)
    assert abs(sampled.eens_kwh - expected[2]) <= 4 * sampled.standard_error["eens_kwh"] + 1e-3 * expected[2]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("schedule valley --budgets 5000,-1", "the budget of year 2"),
        ("schedule valley --budgets 40,000", "commas part the years"),
        ("schedule valley --budgets 1,1,1,1,1,1,1,1,1 --growth 1", "times the load"),
        ("schedule b4 --budgets 5000", "--switch-cost"),
        ("evaluate valley --failure-to-operate 1.5", "from 0 to 1"),
        ("evaluate valley --limit-saifi 2", "needs --years"),
        ("solve valley --target 0.1", "the floor of EENS"),
        ("solve valley --target 5 -k 2", "takes the place of -k"),
        ("solve valley --target 5 --objective cost", "a target is for"),
    ],
)
def test_bad_input_names_its_cause(cli, command, cause):
    outcome = cli(command)
    assert (outcome.status, cause in outcome.err) == (2, True)


def test_each_question_reaches_the_json_the_workbook_and_the_page(cli):
    found = cli(
        "schedule valley --budgets 4000,12000 --gap 0.05 --json --report s.html --export s.xlsx --export s.geojson"
    ).json
    assert [year["cost"] <= 16_000 and bool(year["added"]) for year in found["years"]] == [True, True]
    assert {"years", "programme"} <= {*openpyxl.load_workbook("s.xlsx").sheetnames}
    assert "programme-map" in Path("s.html").read_text() and '"year": 2' in Path("s.geojson").read_text()

    asked = "--objective saidi --target 4 --years 200 --failure-to-operate 0.1 --value-per-customer-hour 2"
    found = cli(f"solve valley {asked} --json -o plan.json --export t.xlsx").json
    assert found["cost_lower_bound"] == found["cost"] and found["cemi"]["4"] < found["before"]["cemi"]["4"]
    chances = [found["risks"][when]["yearly"]["saidi_h"]["chance_over_limit"] for when in ("before", "after")]
    assert chances[0] > chances[1] > 0
    assert {"cemi", "yearly", "with_failures", "leans_on"} <= {*openpyxl.load_workbook("t.xlsx").sheetnames}
    assert load_plan("plan.json").study.value_per_customer_hour == 2
    assert cli("report valley --plan plan.json --years 100 --curve-time-limit 0 -o t.html").status == 0
    page = Path("t.html").read_text()
    assert ["id='risks'" in page, "id='worst-served'" in page, "larger budget" in page, "id='programme'" in page] == [
        True,
        True,
        False,
        False,
    ]


@pytest.mark.parametrize("seed", some_seeds(12))
def test_the_events_of_a_year_add_up_to_the_plain_simulators_indices(seed):
    network = with_planning_data(seed, random_network(seed, size=9, ties=2, devices=True), catalogue=False)
    events = Scoring(Restorations(Simulator(Problem(network)), ()).solve()).events
    plain = PlainSimulator(network).evaluate([])
    expected = [plain.customer_interruptions / network.customers, plain.customer_hours / network.customers]
    assert events.rates @ events.effects == pytest.approx([*expected, plain.eens_kwh])
