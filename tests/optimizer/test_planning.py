"""Catalogues, temporary faults, load levels and values, from the files to the plan."""

import json
import random
from dataclasses import replace
from pathlib import Path

import pandapower as pp
import pytest
from factories import brute_force, check_bounds, check_proof, plain_objective, random_question, some_seeds

from switchopt import (
    Bus,
    Device,
    Item,
    Line,
    Network,
    Study,
    add_to_pandapower,
    curve,
    evaluate,
    from_pandapower,
    load_network,
    load_plan,
    save_network,
    solve,
    validate,
)
from switchopt.instances.question.problem import Problem
from switchopt.models.plain import PlainSimulator
from switchopt.models.simulator.engine import Simulator

RURAL_PLAN = "LA2:auto,LA4:hand,LB3:motor,T:motor"
INDICES = ("eens_kwh", "saifi", "saidi_h", "maifi", "interruption_cost")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("", (19303.3, 5.215751, 7.497465, 0, 346017.9)),
        (f"--switches {RURAL_PLAN}", (8285.225, 4.186029, 3.624562, 0.7242, 172050.075)),
        (f"--switches {RURAL_PLAN} --fuse-saving", (8225.975, 4.172148, 3.614152, 0.78108, 171102.075)),
    ],
)
def test_the_rural_example(cli, case_file, options, expected):
    found = cli(f"evaluate --placement upstream --json {options}", case_file("rural")).json
    assert [found[name] for name in INDICES] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("objective", "optimum"), [("eens", 9309.025), ("saifi", 1.608238)])
def test_the_rural_optima(cli, case_file, objective, optimum):
    found = cli(f"solve --placement upstream --json --budget 35000 --objective {objective}", case_file("rural")).json
    assert (found["status"], found["value"]) == ("optimal", pytest.approx(optimum, abs=1e-6))
    assert sum(row["cost"] for row in found["shopping_list"]) == found["cost"] <= 35000


def test_cineldi_with_its_temporary_faults(data_file):
    found = evaluate(data_file("cineldi-temporary"))
    assert (round(found.eens_kwh, 4), round(found.saifi, 6)) == (4257.4904, 0.844415)


def random_plan(seed, problem):
    rng, plan = random.Random(seed), []
    for index in rng.sample(range(len(problem.candidates)), len(problem.candidates) // 2):
        plan += [index] * problem.allows([*plan, index])
    return sorted(plan)


def test_compiled_equals_plain(seeds):
    for seed in (3 * seed + more for seed in seeds for more in range(3)):
        network, study, _ = random_question(seed, planning=True)
        problem, plain = Problem(network, study), PlainSimulator(network, study)
        plan = random_plan(seed, problem)
        assert Simulator(problem).value(plan) == pytest.approx(plain_objective(plain, problem, plan), rel=1e-9), seed
        switches = [place.id for place in problem.switches_of(plan)]
        ours, theirs = evaluate(network, switches, study=study), plain.evaluate(switches)
        per_customer = (theirs.customer_interruptions, theirs.customer_hours, theirs.momentary_interruptions)
        assert (ours.eens_kwh, ours.saifi, ours.saidi_h, ours.maifi) == pytest.approx(
            (theirs.eens_kwh, *(total / network.customers for total in per_customer))
        ), seed


@pytest.mark.parametrize("seed", some_seeds(24))
def test_the_validator_passes(seed):
    network, study, _ = random_question(seed, planning=True)
    problem = Problem(network, study)
    validation = validate(network, [place.id for place in problem.switches_of(random_plan(seed, problem))], study=study)
    assert validation.ok, validation.faults
    assert validation.simulator_kwh == pytest.approx(
        evaluate(network, validation.switches, study=replace(study, objective="eens")).eens_kwh
    )


@pytest.mark.parametrize("seed", some_seeds(16))
def test_without_limits_the_milp_is_exact(seed):
    network, study, budget = random_question(seed, planning=True)
    lines = [replace(line, ampacity_a=None, r_ohm=0, x_ohm=0) for line in network.lines]
    network = replace(
        network,
        lines=lines,
        buses=[replace(bus, capacity_kva=None, p_kw=bus.p_kw + 1, average_kw=None) for bus in network.buses],
    )
    study = replace(study, v_min_pu=0.5)
    assert solve(network, study=study, method="milp", **budget).milp_objective == pytest.approx(
        brute_force(network, study, **budget), rel=1e-6
    )


@pytest.mark.parametrize("method", ["greedy", "iscpr", "spl-splbi", "rnd-fi"])
def test_heuristics_keep_one_item_in_a_place_and_the_reclosers_in_series(method):
    for seed in range(12):
        network, study, budget = random_question(seed, planning=True)
        result, problem = (
            solve(network, study=study, method=method, starts=2, **budget),
            Problem(network, study, **budget),
        )
        assert problem.allows(plan := problem.plan_of(result.switches))
        assert result.value == pytest.approx(plain_objective(PlainSimulator(network, study), problem, plan))


def test_levels_are_the_weighted_sum_of_single_evaluations():
    network, plan = load_network("valley"), ["LN2:auto", "LS3:motor", "TE:motor", "TL:hand"]
    whole, flat = evaluate(network, plan), replace(network, levels=())
    parts = [(level, evaluate(flat, plan, study=Study(load_scale=level.load_scale))) for level in network.levels]
    assert len({part.saidi_h for _, part in parts}) > 1  # a limit binds at some levels only
    for name in INDICES:
        assert getattr(whole, name) == pytest.approx(
            sum(level.share * level.failure_scale * getattr(part, name) for level, part in parts)
        )


@pytest.mark.parametrize(("reserve", "eens_kwh"), [({}, 100), ({"capacity_kva": 250}, 400), ({"v_set_pu": 0.92}, 400)])
def test_a_reserve_from_outside_has_its_capacity_and_voltage(reserve, eens_kwh):
    network = Network(
        [Bus("S", 10, True), Bus("A", 10, p_kw=100), Bus("B", 10, p_kw=300), Bus("R", 10, True, **reserve)],
        [Line("a", "S", "A", 1, 1), Line("b", "A", "B"), Line("t", "B", "R", r_ohm=10, normally_open=True)],
        [Device("b", "remote"), Device("t", "remote")],
    )
    assert evaluate(network).eens_kwh == pytest.approx(eens_kwh)


def test_the_saving_and_the_payback_time():
    result = solve("valley", study=Study(objective="cost", annuity=0.1))
    saving = (
        evaluate("valley").interruption_cost - evaluate("valley", result.switches, study=result.study).interruption_cost
    )
    assert result.status == "optimal"
    assert (result.yearly_saving, result.payback_years) == pytest.approx((saving, result.cost / saving))


def test_the_curve_over_money():
    points = curve("valley", budget=20000, step=8000).points
    assert [point.budget for point in points] == [0, 8000, 16000, 20000]
    for point in points:
        assert (point.value, point.status) == (pytest.approx(solve("valley", budget=point.budget).value), "optimal")
        assert point.cost <= point.budget


def test_a_plan_keeps_the_catalogue_that_it_was_made_with(cli):
    Path("prices.csv").write_text("Name;Kind;Cost\nauto;Recloser;1500,5\nhand;manual;400\n")
    solved = cli(
        "solve rbts4 --budget 4000 --catalogue prices.csv --load-factor 0.6 --max-in-series 1 -o plan.json --json"
    )
    Path("prices.csv").unlink()
    assert load_plan("plan.json").study.catalogue[0] == Item("auto", "recloser", 1500.5)
    assert cli("evaluate rbts4 --plan plan.json --json").json["eens_kwh"] == pytest.approx(solved.json["eens_kwh"])
    cli("solve b4 -k 1 -o old.json")
    assert [json.loads(Path(name).read_text())["format_version"] for name in ("old.json", "plan.json")] == [1, 2]


def test_the_stored_samples_with_a_catalogue_open():
    stored = Path(__file__).parents[1] / "stored"
    network = load_network(stored / "network-with-catalogue")
    plan = load_plan(stored / "plan-2.json", network)
    assert evaluate(network, plan.switches, study=plan.study).saifi == pytest.approx(plan.figures["saifi"])


@pytest.mark.parametrize("destination", ["folder", "book.xlsx"])
def test_the_new_tables_come_back_as_they_were_written(tmp_path, destination):
    save_network(load_network("valley"), tmp_path / destination)
    assert load_network(tmp_path / destination) == load_network("valley")


@pytest.mark.parametrize(
    ("table", "old", "new", "words"),
    [
        ("levels", "0.5,0.7", "0.6,0.7", ["levels.csv", "add up"]),
        ("catalogue", "manual", "sectionaliser", ["catalogue.csv", "row 2", "sectionaliser"]),
        ("catalogue", "motor,", "hand,", ["catalogue.csv", "row 3", "hand"]),
        ("lines", ",0.5,0.8", ",0.5,", ["lines.csv", "row 2", "temporary_h"]),
    ],
)
def test_bad_input_names_its_file_row_and_cause(cli, table, old, new, words):
    cli("convert valley net")
    path = Path("net", f"{table}.csv")
    path.write_text(path.read_text(encoding="utf-8").replace(old, new, 1), encoding="utf-8")
    outcome = cli("evaluate net")
    assert outcome.status == 2
    assert all(word in outcome.err for word in words), outcome.err


def test_a_new_recloser_goes_back_into_pandapower_as_one():
    net = pp.create_empty_network()
    buses = pp.create_buses(net, 3, 20)
    pp.create_ext_grid(net, buses[0])
    pp.create_lines(net, buses[:2], buses[1:], 2, "48-AL1/8-ST1A 20.0")
    pp.create_loads(net, buses[1:], 0.3)
    network, study = from_pandapower(net), Study(catalogue=[Item("auto", "recloser", 1)])
    again = from_pandapower(add_to_pandapower(net, network, ["1:auto"], study=study))
    assert [device.kind for device in again.devices if device.line == "1"] == ["recloser"]


@pytest.mark.parametrize("route", ["any", "stages", "faults"])
def test_a_budget_of_nothing_buys_the_best_of_the_free_devices(route):
    for seed in some_seeds(24):
        network, study, _ = random_question(seed, planning=True)
        lines = [replace(line, cost=0) if number % 2 else line for number, line in enumerate(network.lines)]
        network = replace(network, lines=lines, catalogue=[])
        check = check_bounds if route == "stages" else check_proof
        check(network, study, brute_force(network, study, budget=0), budget=0, route=route)
