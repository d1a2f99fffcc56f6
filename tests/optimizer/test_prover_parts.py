"""Each part of the prover by itself, on a network that can be checked by eye.

    S ──a── A ──b── B ──c── C ··t·· R      fault hours a year: a 1, b 2, c 1
          100 kW  200 kW  400 kW           R can give 500 kVA; switches sit upstream

The values are 2800 with no switch, 2500 with c, 1300 with c and t, and 1100 with all three.
"""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from test_worked_example import NETWORK, STUDY

from switchopt import Line
from switchopt.exact.columns import Column
from switchopt.exact.counts import Counts
from switchopt.exact.faults.column_generation import ColumnGeneration
from switchopt.exact.faults.nodes import FREE, OUT
from switchopt.exact.faults.pricing.dual_ascent import grant
from switchopt.exact.faults.rounding import Rounder
from switchopt.exact.feeders.layout import FeederLayout
from switchopt.exact.feeders.master import Master
from switchopt.exact.stages.master import ColumnPool
from switchopt.instances.question.problem import Problem
from switchopt.models.clock import Clock
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.grid.records import WORTH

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


@pytest.mark.parametrize(("most_value", "cheapest"), [(2800, ""), (2799, "c"), (1300, "ct"), (1299, "bct")])
def test_the_pool_of_the_stages_gives_the_cheapest_plan_for_a_value_whatever_the_budget(most_value, cheapest):
    simulator = simulator_for(1)
    pool = ColumnPool(simulator)
    assert pool.cheapest_plan(most_value, Clock()) is None
    pool.add(columns_of(simulator, VALUES))
    found = pool.cheapest_plan(most_value, Clock())
    assert (found.plan, found.value) == (simulator.problem.plan_of(list(cheapest)), VALUES[cheapest])
    assert pool.cheapest_plan(1099, Clock()) is None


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
