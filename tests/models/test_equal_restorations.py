"""Between restorations of equal worth, the choice must follow the model's rule and never the order of the rows."""

import random
from dataclasses import replace

import pytest
from factories import (
    OBJECTIVES,
    plain_objective,
    random_network,
    shuffled,
    some_seeds,
    with_coincidences,
    with_planning_data,
)

from switchopt import Bus, Device, Line, Network, Study, evaluate, solve
from switchopt.instances.question.problem import Problem
from switchopt.models.plain import PlainSimulator
from switchopt.models.simulator.engine import Simulator


def twins(first, second):
    """The reserve can feed either of two equal loads, but not both."""
    buses = [Bus("S", 11, True), Bus("R", 11, True, capacity_kva=150), Bus("A", 11), Bus("B", 11)]
    buses += [Bus("C", 11, p_kw=100, **first), Bus("D", 11, p_kw=100, **second)]
    lines = [Line("LA", "S", "A", 1, 2), Line("LB", "A", "B"), Line("LC", "B", "C"), Line("LD", "B", "D")]
    devices = [Device(line, "remote") for line in ("LB", "LC", "LD", "T")]
    return Network(buses, [*lines, Line("T", "R", "B", normally_open=True)], devices)


@pytest.mark.parametrize("order", [1, -1])
def test_customers_decide_first_and_then_the_cost_of_an_interruption(order):
    study, dear = Study(objective="cost", value_of_lost_load=1), {"value_per_kw": 50}
    assert evaluate(twins(*[dear, {}][::order]), study=study).interruption_cost == pytest.approx(200)
    assert evaluate(twins(*[dear, {"customers": 1}][::order]), study=study).interruption_cost == pytest.approx(5200)


def test_the_customers_on_the_spine_count_too(case_file):
    result = solve(case_file("most-customers"), 1, study=Study(objective="saidi"))
    assert (result.value, result.status) == (0, "optimal")


def test_a_proven_cost_is_that_of_the_rule(case_file):
    study = Study(objective="cost", value_of_lost_load=1, switch_cost=10)
    assert solve(case_file("equal-restorations"), study=study).value == pytest.approx(210)


def equal_loads(seed):
    network = random_network(seed, size=9, ties=3, devices=True, capacitors=seed % 2, reserves=seed % 3 == 0)
    network = with_coincidences(seed, with_planning_data(seed, network, catalogue=False))
    study = Study(objective=OBJECTIVES[seed % 4], value_of_lost_load=0.05)
    problem, rng = Problem(network, study), random.Random(seed)
    return problem, [index for index in range(len(problem.candidates)) if rng.random() < 0.85]


def test_compiled_equals_plain_where_loads_are_equal():
    for seed in some_seeds(200):
        problem, plan = equal_loads(seed)
        plain = plain_objective(PlainSimulator(problem.network, problem.study), problem, plan)
        assert Simulator(problem).value(plan) == pytest.approx(plain, rel=1e-9), seed


def test_no_index_depends_on_the_order_of_the_rows_or_on_ids():
    for seed in some_seeds(200):
        problem, plan = equal_loads(seed)
        network, switches = problem.network, [switch.id for switch in problem.switches_of(plan) if "@" not in switch.id]
        renamed = replace(
            network,
            buses=[replace(bus, id=bus.id[::-1]) for bus in network.buses],
            lines=[replace(line, from_bus=line.from_bus[::-1], to_bus=line.to_bus[::-1]) for line in network.lines],
            devices=[replace(device, at=device.at and device.at[::-1]) for device in network.devices],
        )
        one, other = (evaluate(own, switches, study=problem.study) for own in (network, shuffled(seed + 1, renamed)))
        assert other.summary() == pytest.approx(one.summary(), rel=1e-9, abs=1e-12), seed
