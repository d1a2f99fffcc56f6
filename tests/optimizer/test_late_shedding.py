"""Interruptions that the last stage causes, in the split by stage."""

import random
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from factories import plain_objective, random_network, relaxed_value, with_coincidences, with_planning_data

from switchopt import Bus, Device, Line, Network, Study, solve
from switchopt.exact.stages.late_shedding import find_sheddings
from switchopt.exact.stages.relaxation import Accuracy, Relaxation, solve_part
from switchopt.heuristics.search import Search
from switchopt.instances.question.problem import Problem
from switchopt.models.plain import PlainSimulator
from switchopt.models.simulator.engine import Simulator

STUDY = Study(objective="saifi")


def two_laterals(homes, works):
    """A tie with 350 kVA can feed only one of these two buses, after a fault on `a`."""
    buses = [Bus("S", 10, True), Bus("R", 10, True, capacity_kva=350), Bus("A", 10), Bus("T", 10), homes, works]
    lines = [Line("a", "S", "A", 1, 4), Line("b", "A", "T"), Line("h", "T", homes.id), Line("w", "T", works.id)]
    devices = [Device("t", "remote"), *(Device(name, "manual") for name in "bhw")]
    return Network(buses, [*lines, Line("t", "R", "T", normally_open=True)], devices)


def test_homes_that_come_back_at_once_are_interrupted_if_the_last_stage_prefers_the_works():
    network = two_laterals(Bus("H", 10, p_kw=100, customers=9), Bus("W", 10, p_kw=300, customers=1))
    problem = Problem(network, STUDY, k=2)
    plan = problem.plan_of(["b", "w"])
    assert plain_objective(PlainSimulator(network, STUDY), problem, plan) == 1
    assert relaxed_value(Relaxation(Simulator(problem)), plan) == pytest.approx(0.9)
    assert solve(network, 2, study=STUDY, route="stages").lower_bound > 0.89


def test_neither_of_two_buses_that_mirror_each_other_is_sure_to_be_shed():
    network = two_laterals(Bus("H", 10, p_kw=300, customers=5), Bus("W", 10, p_kw=300, customers=5))
    assert find_sheddings(Simulator(Problem(network, STUDY, k=2))) == {0: []}


def test_nothing_is_sure_to_be_shed_if_a_new_switch_could_make_room_for_it():
    network = two_laterals(Bus("H", 10, p_kw=100, customers=9), Bus("W", 10, p_kw=240, customers=1))
    network = replace(
        network, buses=[*network.buses, Bus("X", 10, p_kw=60)], lines=[*network.lines, Line("x", "W", "X")]
    )
    assert find_sheddings(Simulator(Problem(network, STUDY, k=2))) == {0: []}


def test_a_worker_that_is_set_up_after_the_deadline_gives_no_bound():
    problem = Problem(two_laterals(Bus("H", 10, p_kw=100, customers=9), Bus("W", 10, p_kw=300)), STUDY, k=2)
    on_time, stop = Relaxation(Simulator(problem)), np.ones(1, np.uint8)
    everything = range(on_time.count + 1), np.zeros(len(on_time.sharing.candidate_of))
    assert solve_part(Search(Simulator(problem, stop), stop), (*everything, Accuracy())).value == -np.inf


def with_switches_everywhere(seed):
    rng, network = random.Random(seed), random_network(seed, size=7, capacitors=seed % 2, reserves=seed % 3 == 0)
    devices = [
        Device(line.id, "remote" if line.normally_open else "manual", at)
        for line in network.lines
        for at in (line.from_bus, line.to_bus)
        if rng.random() < 0.7
    ]
    network = with_planning_data(seed, replace(network, devices=devices), catalogue=seed % 4 == 0)
    return with_coincidences(seed, network) if seed % 5 < 2 else network


def test_the_subproblems_never_pass_the_plain_value_of_a_plan(seeds):
    with_sheddings = 0
    for seed in seeds:
        network = with_switches_everywhere(seed)
        problem, plain = Problem(network, STUDY), PlainSimulator(network, STUDY)
        simulator = Simulator(problem)
        relaxation, plans = Relaxation(simulator), [*combinations(range(len(problem.candidates)), 3)]
        with_sheddings += any(find_sheddings(simulator).values())
        for plan in filter(problem.allows, random.Random(seed).sample(plans, min(len(plans), 8))):
            assert relaxed_value(relaxation, plan) <= plain_objective(plain, problem, plan) * (1 + 1e-9) + 1e-12, seed
    assert with_sheddings
