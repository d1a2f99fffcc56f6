"""The tight subproblems of the split by stage, on networks worked by hand and against the simulator."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from factories import random_network, relaxed_value, some_seeds, with_planning_data
from test_prover_parts import simulator_for
from test_worked_example import NETWORK, STUDY

from switchopt import Bus, Device, Line, Network
from switchopt.exact.stages import settings as stage_settings
from switchopt.exact.stages.relaxation import Accuracy, Relaxation
from switchopt.instances.network import Level
from switchopt.instances.question.problem import Problem
from switchopt.models.clock import Clock
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.objective.values import stage_value
from switchopt.models.simulator.sectors import find_cleared, place_only


@pytest.mark.parametrize(("c_kw", "unserved"), [(400, 90), (460, 10)])
def test_a_restoration_that_no_plan_can_change_counts_with_its_own_customers(c_kw, unserved):
    """R feeds B, with 450 kW and 10 customers. A switch on d lets it feed C with 90 instead, if that has more kW."""
    buses = [*NETWORK.buses[:2], Bus("A", 10), Bus("T", 10), Bus("B", 10, p_kw=450, customers=10)]
    buses += [Bus("C", 10, p_kw=c_kw, customers=90), Bus("D", 10, p_kw=200)]
    lines = [Line("a", "S", "A", 1, 1, candidate=False), Line("m", "A", "T"), Line("b", "T", "B"), Line("c", "T", "C")]
    lines += [Line("d", "C", "D"), Line("t", "R", "T", normally_open=True)]
    network = Network(buses, lines, [Device(name, "remote") for name in "mbct"])
    simulator = Simulator(Problem(network, replace(STUDY, objective="saidi")))
    relaxation = Relaxation(simulator)
    prices = np.zeros(len(relaxation.sharing.candidate_of))
    value = relaxation.solve(range(relaxation.count), prices, Clock().flag, Accuracy(is_tight=True)).value
    assert value == pytest.approx(unserved / 100)


def test_tight_tables_raise_the_value_of_a_plan_and_never_above_the_simulator():
    raised = 0
    for seed in some_seeds(40):
        network = with_planning_data(seed, random_network(seed, size=12, ties=3, reserves=seed % 2), catalogue=False)
        simulator, rng = Simulator(Problem(network)), np.random.default_rng(seed)
        relaxation = Relaxation(simulator)
        for share in (0.2, 0.4, 0.6):
            plan = np.flatnonzero(rng.random(len(simulator.problem.candidates)) < share)
            prices, parts = (
                np.where(np.isin(relaxation.sharing.candidate_of, plan), 0.0, np.inf),
                range(relaxation.count),
            )
            first, tight = (
                relaxation.solve(parts, prices, Clock().flag, Accuracy(is_tight=own)).value for own in (False, True)
            )
            assert first * (1 - 1e-9) <= tight <= simulator.value(plan) * (1 + 1e-9), seed
            raised += tight > first * (1 + 1e-6)
    assert raised >= 5


@pytest.mark.parametrize(("is_tight", "levels"), [(False, ()), (True, ()), (True, (Level(0.3, 1), Level(0.7, 0.5)))])
@pytest.mark.parametrize("seed", some_seeds(12))
def test_the_labels_that_are_dropped_never_hold_the_cheapest_plan(seed, is_tight, levels):
    """At any prices, the tree program equals the least over all plans of its own value for that plan."""
    network = replace(random_network(seed, size=24, ties=3, reserves=True), levels=levels)
    relaxation, rng = Relaxation(Simulator(Problem(network))), np.random.default_rng(seed)
    for part in (range(number, number + 1) for number in range(relaxation.count)):
        count = len(relaxation.sharing.candidate_of[relaxation.copies_of(part)])
        allowed = rng.permutation(count)[:8]

        def value(copies, prices, part=part, count=count):
            own = np.full(count, np.inf)
            own[list(copies)] = prices[list(copies)]
            return relaxation.solve(part, own, Clock().flag, Accuracy(is_tight=is_tight)).value

        free = np.zeros(count)
        prices = rng.random(count) * value([], free) / 20
        plans = [plan for size in range(len(allowed) + 1) for plan in combinations(allowed, size)]
        least = min(value(plan, free) + prices[list(plan)].sum() for plan in plans)
        assert value(allowed, prices) == pytest.approx(least)


def simulated_stage(evaluator, own, plan):
    place_only(evaluator.devices, plan)
    find_cleared(evaluator.devices, own["feeder"])
    return stage_value(evaluator, own["feeder"], own["stage"])


@pytest.mark.parametrize("is_tight", [False, True])
def test_among_loops_no_plan_is_cheaper_in_the_simulator_than_the_tree_program_says(is_tight):
    checked = 0
    for seed in some_seeds(25):
        simulator = Simulator(Problem(random_network(seed, size=11, ties=6, devices=True)))
        relaxation, evaluator, rng = Relaxation(simulator), simulator.evaluator(cache_mb=0), np.random.default_rng(seed)
        subproblems = relaxation.built.subproblems
        for number in np.flatnonzero((subproblems["loops"] > 0) & (subproblems["tied_share"] == 1)).tolist():
            own, part = subproblems[number], range(number, number + 1)
            candidate_of = relaxation.sharing.candidate_of[relaxation.copies_of(part)]
            allowed = rng.permutation(np.unique(candidate_of))[:8]
            prices = rng.random(len(candidate_of)) * simulated_stage(evaluator, own, ()) / 60
            plans = [plan for size in range(len(allowed) + 1) for plan in combinations(allowed, size)]
            least = min(simulated_stage(evaluator, own, plan) + prices @ np.isin(candidate_of, plan) for plan in plans)
            prices[~np.isin(candidate_of, allowed)] = np.inf
            assert relaxation.solve(part, prices, Clock().flag, Accuracy(is_tight=is_tight)).value <= least + 1e-6, seed
            checked += 1
    assert checked >= 10


def test_only_a_tie_within_the_feeder_counts_as_a_loop():
    simulator = simulator_for(3, replace(NETWORK, lines=[*NETWORK.lines, Line("loop", "C", "A", normally_open=True)]))
    built = Relaxation(simulator).built
    copies = built.offers["first_copy"][built.offers["table"] < 0]
    assert set(built.copies["candidate"][copies]) == set(simulator.problem.plan_of(["loop"]))


def value_in_the_tree_program(network, switches, is_tight):
    simulator = simulator_for(len(switches), network)
    relaxation, plan = Relaxation(simulator), simulator.problem.plan_of(switches)
    prices = np.where(np.isin(relaxation.sharing.candidate_of, plan), 0.0, np.inf)
    found = relaxation.solve(range(relaxation.count), prices, Clock().flag, Accuracy(is_tight=is_tight))
    return found.value, simulator.value(plan)


def test_a_loop_brings_no_power_from_a_branch_that_it_does_not_end_in():
    """A fault on a blackens A. The tie feeds X, and the loop would have to feed Y from A."""
    buses = [Bus("S", 10, True), Bus("R", 10, True), *(Bus(name, 10, p_kw=100) for name in "AXY")]
    lines = [Line("a", "S", "A", 1, 1, candidate=False), Line("x", "A", "X"), Line("y", "A", "Y")]
    lines += [Line("t", "X", "R", normally_open=True), Line("u", "A", "Y", normally_open=True)]
    assert value_in_the_tree_program(Network(buses, lines), list("xytu"), False) == pytest.approx((200, 200))


@pytest.mark.parametrize(("bought", "restored_kw"), [("P", 100), ("PQ", 300), ("PR", 800), ("PQR", 800)])
def test_two_weak_ties_do_not_bring_the_power_of_a_strong_one(tune, bought, restored_kw):
    """P, Q and R can give 100, 200 and 500 kVA to the 1000 kW of B. The strong one may stand for all three."""
    tune(stage_settings, cap_steps=0)
    buses = [Bus("S", 10, True), Bus("A", 10), Bus("B", 10), *(Bus(f"B{n}", 10, p_kw=10) for n in range(100))]
    lines = [Line("a", "S", "A", 1, 1, candidate=False), Line("b", "A", "B")]
    lines += [Line(f"b{n}", "B", f"B{n}", candidate=False) for n in range(100)]
    for name, kva in zip("PQR", (100, 200, 500), strict=True):
        buses.append(Bus(name, 10, True, capacity_kva=kva))
        lines.append(Line(name, name, "B", normally_open=True))
    simulator = simulator_for(4, Network(buses, lines))
    relaxation, plan = Relaxation(simulator), simulator.problem.plan_of(["b", *bought])
    prices = np.where(np.isin(relaxation.sharing.candidate_of, plan), 0.0, np.inf)
    value = relaxation.solve(range(1), prices, Clock().flag, Accuracy()).value
    assert value == pytest.approx(1000 - restored_kw, abs=1)


@pytest.mark.parametrize(("bought", "restored_kw"), [("", 200), ("Q", 200), ("R", 700), ("QR", 700)])
def test_a_tie_adds_nothing_to_an_existing_one_with_the_same_supply(bought, restored_kw):
    """The existing tie P and the tie Q both draw on one source of 200 kVA. R has one of 500 kVA to itself."""
    buses = [Bus("S", 10, True), Bus("A", 10), Bus("B", 10), *(Bus(f"B{n}", 10, p_kw=10) for n in range(100))]
    buses += [Bus("weak", 10, True, capacity_kva=200), Bus("strong", 10, True, capacity_kva=500)]
    lines = [Line("a", "S", "A", 1, 1, candidate=False), Line("b", "A", "B")]
    lines += [Line(f"b{n}", "B", f"B{n}", candidate=False) for n in range(100)]
    lines += [Line(name, "strong" if name == "R" else "weak", "B", normally_open=True) for name in "PQR"]
    value, _ = value_in_the_tree_program(Network(buses, lines, [Device("P", "remote")]), ["b", *bought], False)
    assert value == pytest.approx(1000 - restored_kw, abs=1)


def test_subproblems_that_are_made_after_the_deadline_leave_the_limits_out():
    simulator = simulator_for(3)
    prices = np.zeros(len(Relaxation(simulator).sharing.candidate_of))
    in_time = Relaxation(simulator).solve(range(1), prices, Clock().flag, Accuracy()).value
    simulator.stop[0] = 1
    late = Relaxation(simulator).solve(range(1), prices, Clock().flag, Accuracy()).value
    assert (in_time, late) == (pytest.approx(1000), pytest.approx(900))


def test_tables_without_limits_need_no_tie_to_be_on_offer():
    simulator = simulator_for(2, Network(NETWORK.buses, NETWORK.lines, [Device("t", "remote")]))
    simulator.stop[0] = 1
    relaxation = Relaxation(simulator)
    prices = np.zeros(len(relaxation.sharing.candidate_of))
    assert relaxation.solve(range(1), prices, Clock().flag, Accuracy()).value == pytest.approx(900)


def test_the_short_path_of_a_weak_tie_does_not_count_for_a_strong_one(tune):
    """F joins X, which R can just feed, and Y, which Q can just feed. R could feed F with Y, but has no way to."""
    tune(stage_settings, cap_steps=0)
    buses = [Bus("S", 10, True), Bus("R", 10, True, capacity_kva=590), Bus("Q", 10, True, capacity_kva=190)]
    buses += [Bus("A", 10), Bus("F", 10, p_kw=100), Bus("X", 10, p_kw=500), Bus("Y", 10, p_kw=100)]
    lines = [Line("a", "S", "A", 1, 1), Line("f", "A", "F"), Line("x", "F", "X"), Line("y", "F", "Y")]
    lines += [Line("r", "R", "X", normally_open=True), Line("q", "Q", "Y", normally_open=True)]
    simulator = Simulator(Problem(Network(buses, lines, [Device(name, "remote") for name in "fxyrq"])))
    assert relaxed_value(Relaxation(simulator), ()) == pytest.approx(simulator.value(())) == 100


def test_room_to_spare_at_a_low_level_does_not_count_at_a_high_one(tune):
    """A fault blackens F and W. R feeds 400 kW of X and Y at full load, and all their 300 kW at half load."""
    tune(stage_settings, cap_steps=0)
    buses = [Bus("S", 10, True), Bus("R", 10, True, capacity_kva=400.1), Bus("F", 10), Bus("W", 10, p_kw=200)]
    buses += [Bus("X", 10, p_kw=400), Bus("Y", 10, p_kw=200)]
    lines = [Line("f", "S", "F", 1, 1), Line("w", "F", "W"), Line("x", "W", "X"), Line("y", "F", "Y")]
    lines += [Line("r", "R", "X", normally_open=True), Line("q", "R", "Y", normally_open=True)]
    network = Network(
        buses, lines, [Device(name, "remote") for name in "xyrq"], levels=(Level(0.5, 1), Level(0.5, 0.5))
    )
    simulator = Simulator(Problem(network))
    assert simulator.value(()) == pytest.approx((400 + 100) / 2)
    assert relaxed_value(Relaxation(simulator), ()) == pytest.approx(250, abs=1)


def test_a_fault_that_spans_a_device_restores_no_more_than_one_above_it(tune):
    """A fault on b blackens A and B, so the loop from B cannot feed C. The tie t could, but is not bought."""
    tune(stage_settings, cap_steps=0)
    buses = [Bus("S", 10, True), Bus("R", 10, True), *(Bus(name, 10, p_kw=100) for name in "ABCD")]
    lines = [Line("a", "S", "A"), Line("b", "A", "B", 1, 1), Line("c", "B", "C"), Line("d", "C", "D")]
    lines += [Line("u", "B", "D", normally_open=True), Line("t", "R", "D", normally_open=True)]
    simulator = Simulator(Problem(Network(buses, lines, [Device(name, "remote") for name in "bcu"])))
    assert relaxed_value(Relaxation(simulator), ()) == pytest.approx(simulator.value(())) == 400
