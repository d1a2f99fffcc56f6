"""Each part of the prover by itself, on a network that can be checked by eye.

    S ──a── A ──b── B ──c── C ··t·· R      fault hours a year: a 1, b 2, c 1
          100 kW  200 kW  400 kW           R can give 500 kVA; switches sit upstream

The values are 2800 with no switch, 2500 with c, 1300 with c and t, and 1100 with all three.
"""

import re
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from factories import random_network, with_planning_data
from test_worked_example import NETWORK, STUDY

from switchopt import Bus, Device, Line, Network
from switchopt.exact.columns import Column
from switchopt.exact.counts import Counts
from switchopt.exact.faults.column_generation import ColumnGeneration
from switchopt.exact.faults.nodes import FREE, OUT
from switchopt.exact.faults.pricing.dual_ascent import grant
from switchopt.exact.faults.rounding import Rounder
from switchopt.exact.feeders.layout import FeederLayout
from switchopt.exact.feeders.master import Master
from switchopt.exact.stages import settings as stage_settings
from switchopt.exact.stages.master import ColumnPool
from switchopt.exact.stages.relaxation import Accuracy, Relaxation
from switchopt.instances.question.problem import Problem
from switchopt.models.clock import Clock
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.grid.records import WORTH
from switchopt.models.simulator.objective.values import stage_value
from switchopt.models.simulator.sectors import find_cleared, place_only

VALUES = {"": 2800, "c": 2500, "ct": 1300, "bct": 1100}


def simulator_for(k, network=NETWORK):
    return Simulator(Problem(network, STUDY, k))


def first_table(simulator):
    every = np.ones(len(simulator.grid.entries), bool)
    return simulator.supplies[0].anywhere([every], every, WORTH)[0, 0]


def columns_of(simulator, names):
    return [Column(0, simulator.problem.plan_of(list(name)), VALUES[name]) for name in names]


def feeder_master(k, names):
    simulator = simulator_for(k)
    master = Master(simulator.grid.candidates, [FeederLayout(simulator, 0)], 2800)
    master.set_budget(simulator.problem)
    master.add(columns_of(simulator, names))
    return master


def worked_out_root(k, ruled_out=()):
    simulator = simulator_for(k)
    generation = ColumnGeneration(simulator, Clock().flag)
    node = generation.root(simulator.problem.plan_of(list("bct"[:k])))
    node.choices[list(simulator.problem.plan_of(list(ruled_out)))] = OUT
    for _ in range(20):
        generation.tighten(node, 10_000)
    return simulator, node


@pytest.mark.parametrize("capacity_kva", [150, 500])
def test_the_headroom_of_a_tie_is_what_its_source_can_give(capacity_kva):
    buses = [replace(bus, capacity_kva=capacity_kva) if bus.id == "R" else bus for bus in NETWORK.buses]
    headroom_kw = simulator_for(2, replace(NETWORK, buses=buses)).grid.entry_headroom_kw.min()
    assert capacity_kva <= headroom_kw <= capacity_kva * 1.01


def test_the_table_of_a_subtree_is_its_load_or_the_headroom():
    simulator = simulator_for(2)
    assert first_table(simulator) == pytest.approx([500, 500, 400], rel=0.01)


def test_two_ties_from_one_source_share_its_capacity_less_their_losses():
    """Each draws 250 kVA and loses 12.5 kW in its 20 ohms, while one alone would lose 50 kW."""
    ties = [Line(name, bus, "R", r_ohm=20, normally_open=True) for name, bus in (("t", "C"), ("u", "B"))]
    simulator = simulator_for(2, replace(NETWORK, lines=[*NETWORK.lines[:3], *ties]))
    assert first_table(simulator) == pytest.approx([475, 475, 400], rel=0.002)


def test_the_master_of_the_feeders_mixes_two_columns_and_prices_a_switch_by_their_slope():
    value, duals = feeder_master(1, VALUES).solve_relaxed()
    assert (value, duals.budget) == pytest.approx(((2800 + 1300) / 2, (2800 - 1300) / 2))


def test_a_missing_column_is_cheaper_than_all_known_ones_at_the_masters_prices():
    master = feeder_master(2, ["", "bct"])
    _, duals = master.solve_relaxed()
    assert duals.budget == pytest.approx((2800 - 1100) / 3)
    assert master.best_known(np.full(4, duals.budget), 0) == pytest.approx(2800)
    assert master.lagrangian(duals, [1300 + 2 * duals.budget]) == pytest.approx(1300)


@pytest.mark.parametrize(("k", "best"), [(1, "c"), (2, "ct"), (3, "bct")])
def test_the_pool_of_the_stages_takes_the_best_column_that_fits(k, best):
    simulator = simulator_for(k)
    pool = ColumnPool(simulator)
    pool.add(columns_of(simulator, VALUES))
    assert pool.best_plan(Clock()) == simulator.problem.plan_of(list(best))


@pytest.mark.parametrize(("k", "bound"), [(2, 1300), (3, 1100)])
def test_column_generation_by_fault_reaches_the_optimum_where_its_relaxation_is_whole(k, bound):
    assert bound * 0.99 <= worked_out_root(k)[1].bound <= bound * (1 + 1e-9)


def test_rounding_a_whole_relaxation_gives_its_plan():
    simulator, node = worked_out_root(2)
    assert Rounder(simulator).nearest(node, node.x) == simulator.problem.plan_of(["c", "t"])


def test_without_the_tie_the_bound_by_fault_is_that_of_isolation_alone():
    # With b and c, the faults on a, b and c darken 700, 600 and 400 kW.
    assert worked_out_root(2, ruled_out="t")[1].bound == pytest.approx(700 + 2 * 600 + 400, rel=0.01)


@pytest.mark.parametrize(("spare", "granted"), [((0, 90), (0, 0)), ((20, 90), (0.5, 0.5)), ((90, 5), (1, 0.5))])
def test_dual_ascent_raises_a_resource_as_far_as_all_its_providers_can_spare(spare, granted):
    """The first candidate provides two resources, whose raises are 30 and 10. The other provides only the second."""
    resources = SimpleNamespace(
        split=SimpleNamespace(providers=np.array([0, 0, 1])), granted=np.zeros(2), is_tight=np.zeros(2, bool)
    )
    grant(resources, np.array([30.0, 10.0]), np.array([0, 1, 1]), np.array(spare, float), np.full(2, 100.0))
    assert resources.granted == pytest.approx(granted)


def test_a_branch_takes_a_count_that_is_in_doubt_and_none_that_is_whole():
    simulator = simulator_for(2)
    counts, free = Counts(simulator.grid, simulator.sizes.sites), np.full(3, FREE)
    assert counts.most_in_doubt(free, np.array([0.0, 1.0, 1.0]), 4) == []
    half_a_tie = np.array([0.0, 1.0, 0.5])
    found = counts.most_in_doubt(free, half_a_tie, 4)
    assert [2] in [members.tolist() for members in found]
    assert all(half_a_tie[members].sum() % 1 == 0.5 for members in found)


def test_the_example_of_whole_sectors_in_the_manual():
    page = (Path(__file__).parents[2] / "docs/mathematics.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| ([bct ]+) \| 600 \| (\d+) \| (\d+) \| (\d+) \|$", page, re.MULTILINE)
    simulator = simulator_for(3)
    relaxation = Relaxation(simulator)
    for switches, *values in rows:
        plan = simulator.problem.plan_of(switches.split())
        prices = np.where(np.isin(relaxation.sharing.candidate_of, plan), 0.0, np.inf)
        found = [
            relaxation.solve(range(1), prices, Clock().flag, Accuracy(is_tight=own)).value for own in (False, True)
        ]
        assert [*found, simulator.value(plan)] == pytest.approx([*map(float, values)])
    assert len(rows) == 2


@pytest.mark.parametrize(("laterals_kw", "restored_kw"), [([300], 400), ([300, 30], 430), ([300, 60, 60], 500)])
def test_a_lateral_that_is_too_heavy_for_the_tie_stays_off(tune, laterals_kw, restored_kw):
    """The laterals hang on C behind fuses. Two of 60 kW leave no gap in the loads that one hurdle could tell."""
    tune(stage_settings, cap_steps=0)
    buses = [Bus(f"D{n}", 10, p_kw=kw) for n, kw in enumerate(laterals_kw)]
    lines = [Line(bus.id, "C", bus.id, candidate=False) for bus in buses]
    fuses = [Device(line.id, "fuse", "C") for line in lines]
    simulator = simulator_for(2, Network([*NETWORK.buses, *buses], [*NETWORK.lines, *lines], fuses))
    relaxation, plan = Relaxation(simulator), simulator.problem.plan_of(["c", "t"])
    prices = np.where(np.isin(relaxation.sharing.candidate_of, plan), 0.0, np.inf)
    value = relaxation.solve(range(1), prices, Clock().flag, Accuracy(is_tight=True)).value
    assert value == pytest.approx(3 * (700 + sum(laterals_kw) - restored_kw) + 400 + sum(laterals_kw))
    assert value <= simulator.value(plan) * (1 + 1e-9)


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


def test_whole_sectors_raise_the_value_of_a_plan_and_never_above_the_simulator():
    raised = 0
    for seed in range(40):
        network = with_planning_data(seed, random_network(seed, size=12, ties=3, reserves=seed % 2), catalogue=False)
        simulator, rng = Simulator(Problem(network)), np.random.default_rng(seed)
        relaxation = Relaxation(simulator)
        for share in (0.2, 0.4, 0.6):
            plan = np.flatnonzero(rng.random(len(simulator.problem.candidates)) < share)
            prices, parts = (
                np.where(np.isin(relaxation.sharing.candidate_of, plan), 0.0, np.inf),
                range(relaxation.count),
            )
            divisible, whole = (
                relaxation.solve(parts, prices, Clock().flag, Accuracy(is_tight=own)).value for own in (False, True)
            )
            assert divisible * (1 - 1e-9) <= whole <= simulator.value(plan) * (1 + 1e-9), seed
            raised += whole > divisible * (1 + 1e-6)
    assert raised >= 5


@pytest.mark.parametrize("is_tight", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_the_labels_that_are_dropped_never_hold_the_cheapest_plan(seed, is_tight):
    """At any prices, the tree program equals the least over all plans of its own value for that plan."""
    network = random_network(seed, size=24, ties=3, reserves=True)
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
    for seed in range(25):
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
