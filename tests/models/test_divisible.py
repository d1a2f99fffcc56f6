"""The linear program of divisible restoration, on networks worked by hand and against the simulator's search."""

import math

import numpy as np
import pytest
from factories import random_network, random_study

from switchopt import Bus, Device, Line, Network, Study
from switchopt.instances.question.problem import Problem
from switchopt.models.simulator import settings
from switchopt.models.simulator.capacity.tables import Ask
from switchopt.models.simulator.capacity.tightening import Stake, tightened
from switchopt.models.simulator.divisible.choices import Choices
from switchopt.models.simulator.divisible.dark_area import DarkArea
from switchopt.models.simulator.divisible.program import bound_divisible
from switchopt.models.simulator.divisible.situation import Situation
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.grid.records import CUSTOMERS, WORTH
from switchopt.models.simulator.plan.guidance import guidance_for
from switchopt.models.simulator.plan.restorations import Restorations

NO_STOP = np.zeros(1, np.uint8)


@pytest.fixture(params=["routes", "meshed"])
def layout(request, monkeypatch):
    if request.param == "meshed":
        lay_out = DarkArea._lay_out
        monkeypatch.setattr(DarkArea, "_lay_out", lambda *given, goes_on: lay_out(*given, goes_on=False) > goes_on)
    return request.param


def most_in_the_first_feeder(buses, lines, **study):
    """The bus A under S has ten loads of 200 kW. All of its feeder is dark and healthy, and all ties are usable."""
    buses = [Bus("S", 10, True), Bus("A", 10), *buses, *(Bus(f"A{n}", 10, p_kw=200) for n in range(10))]
    lines = [*lines, *(Line(f"a{n}", "A", f"A{n}") for n in range(10))]
    network = Network(buses, lines, [Device(line.id, "remote") for line in lines])
    simulator = Simulator(Problem(network, Study(**study)))
    grid, is_loop = simulator.grid, simulator.grid.entries["is_internal"] > 0
    situation = Situation(0, 0, 0, np.ones(len(grid.buses), bool), np.flatnonzero(~is_loop), np.flatnonzero(is_loop))
    return bound_divisible(grid, simulator.sizes, situation, grid.loads[WORTH], NO_STOP).most


def test_each_item_takes_one_option_and_the_prices_give_the_bound():
    """Two items are worth 0.5 each. The first weighs 1 or 0.4, the second 0.8, and the budget is 0.8."""
    choices = Choices(np.array([0, 0, 1]), np.full(3, 0.5), np.arange(2), 1)
    choices.gains()
    choices.add_row(np.array([1.0, 0.4, 0.8]), 0.8)
    for _ in range(4):
        shares, gains = choices.mix(), choices.gains()
    assert shares == pytest.approx([0, 1, 0.5])
    assert gains.sum() + choices.prices @ choices.budgets == pytest.approx(0.75)


def test_the_losses_on_the_way_to_a_load_count_against_the_supply(layout):
    """500 kVA at 10 kV lose 25 kW in 10 ohms."""
    buses = [Bus("R", 10, True, capacity_kva=500), Bus("B", 10)]
    lines = [Line("a", "S", "A"), Line("b", "A", "B", r_ohm=10), Line("t", "R", "B", normally_open=True)]
    most = most_in_the_first_feeder(buses, lines)
    assert 475 <= most <= {"routes": 475.5, "meshed": 478}[layout]


def test_two_ties_from_one_source_share_its_capacity_less_their_losses(layout):
    """Each draws 250 kVA and loses 12.5 kW in its 20 ohms, while one alone would lose 50 kW."""
    buses = [Bus("R", 10, True, capacity_kva=500), Bus("B", 10)]
    ties = [Line(name, "R", bus, r_ohm=20, normally_open=True) for name, bus in ("tA", "uB")]
    most = most_in_the_first_feeder(buses, [Line("a", "S", "A"), Line("b", "A", "B"), *ties])
    assert most == pytest.approx(475, rel=0.002)


def test_a_loop_beside_a_line_halves_the_least_losses(layout):
    buses = [Bus("R", 10, True, capacity_kva=500), Bus("B", 10)]
    lines = [Line("a", "S", "A"), Line("b", "A", "B", r_ohm=10), Line("t", "R", "B", normally_open=True)]
    lines.append(Line("u", "A", "B", r_ohm=10, normally_open=True))
    assert most_in_the_first_feeder(buses, lines) == pytest.approx(487.5, abs=1.5)


def test_the_voltage_behind_a_tie_limits_it():
    """Over 10 ohms at 10 kV, a load that keeps 0.95 pu draws 0.95 * 0.05 * 10,000 kW."""
    buses = [Bus("R", 10, True), Bus("B", 10)]
    lines = [Line("a", "S", "A"), Line("b", "A", "B", r_ohm=10), Line("t", "R", "B", normally_open=True)]
    assert most_in_the_first_feeder(buses, lines, v_min_pu=0.95) == pytest.approx(475, rel=2e-3)


@pytest.mark.filterwarnings("ignore")
def test_a_limit_that_is_relaxed_on_the_way_does_not_relax_the_one_further_on():
    """B is normally at 0.89 pu, and A must keep 0.95 pu. B's limit would let the tie carry 980 kW."""
    buses = [Bus("R", 10, True), Bus("B", 10, p_kw=10)]
    lines = [Line("a", "S", "A"), Line("b", "A", "B", kind="regulator", v_set_pu=0.89, tap_range=0.2)]
    lines.append(Line("t", "R", "B", r_ohm=10, normally_open=True))
    assert 475 <= most_in_the_first_feeder(buses, lines, v_min_pu=0.95) <= 540


def restorations_of(seed):
    network = random_network(seed, size=11, ties=5, devices=True, capacitors=seed % 2, ratios=seed % 3 == 0)
    problem = Problem(network, random_study(seed, devices=True))
    plan = np.flatnonzero(np.random.default_rng(seed).random(len(problem.candidates)) < 0.8)
    return Restorations(Simulator(problem), plan).solve(steps=math.inf)


def test_load_that_no_tie_can_reach_does_not_end_the_program_early():
    """The black bus A cuts off the lateral X. The first rows only move the loads of B from one tie to the other."""
    buses = [Bus("S", 10, True), Bus("A", 10), Bus("B", 10), Bus("X", 10, p_kw=100)]
    buses += [Bus(f"B{n}", 10, p_kw=200) for n in range(10)] + [Bus(n, 10, True, capacity_kva=400) for n in "QR"]
    lines = [Line("a", "S", "A"), Line("b", "A", "B"), Line("x", "A", "X")]
    lines += [*(Line(f"b{n}", "B", f"B{n}") for n in range(10)), *(Line(n, n, "B", normally_open=True) for n in "QR")]
    simulator = Simulator(Problem(Network(buses, lines, [Device(line.id, "remote") for line in lines])))
    grid = simulator.grid
    situation = Situation(0, 0, 0, np.arange(len(grid.buses)) > 0, np.arange(2), np.arange(0))
    most = bound_divisible(grid, simulator.sizes, situation, grid.loads[WORTH], NO_STOP).most
    assert most == pytest.approx(800, rel=2e-3)


def test_a_sector_that_is_too_heavy_for_every_tie_adds_nothing_to_the_bound_of_a_case():
    """R gives 500 kVA. After a fault on a, it can feed the 100 kW of B, and none of the 600 kW of C behind it."""
    buses = [Bus("S", 10, True), Bus("R", 10, True, capacity_kva=500), Bus("A", 10)]
    buses += [Bus("B", 10, p_kw=100), Bus("C", 10, p_kw=300), Bus("D", 10, p_kw=300)]
    lines = [Line("a", "S", "A", 1, 1), Line("b", "A", "B"), Line("c", "B", "C"), Line("d", "C", "D")]
    lines.append(Line("t", "R", "B", normally_open=True))
    simulator = Simulator(Problem(Network(buses, lines, [Device(name, "remote") for name in "bct"])))
    restorations = Restorations(simulator, ())
    (case,) = restorations.hours
    assert guidance_for(simulator, restorations.partitions[case.stage], case, NO_STOP).most == pytest.approx(100)


def tables_and_restorations(restorations, measure):
    """Yield for each stage its first and its tight tables by sector, and the load that each case feeds by sector."""
    simulator, grid = restorations.simulator, restorations.simulator.grid
    for stage, partition in restorations.partitions.items():
        supply, start = simulator.supplies[partition.feeder], grid.feeders["start"][partition.feeder]
        usable, tops = np.isin(supply.entries["line"], partition.usable_ties), partition.sectors["top"] - start
        hours = np.ones(len(partition.sector_of))
        stakes = [Stake(partition.feeder, Ask(usable, usable, measure, own), hours) for own in (False, True)]
        tight = tightened(grid, simulator.sizes, simulator.supplies, stakes, 10**6, NO_STOP)[partition.feeder]
        tables = (
            supply.at_top(usable, measure),
            tight.at_top(usable, measure),
            tight.anywhere([usable], usable, measure),
        )
        loads = np.bincount(partition.sector_of, grid.loads[measure, start : start + len(hours)])
        fed = {
            case: loads * np.isin(np.arange(len(loads)), restorations.of(case).arcs["sector"])
            for case in restorations.hours
            if case.stage == stage
        }
        yield partition, *(table.ravel()[tops] for table in tables), fed


@pytest.mark.parametrize("measure", [WORTH, CUSTOMERS])
def test_no_restoration_exceeds_the_tight_tables_and_many_fall(layout, tune, measure):
    tune(settings, least_doubt=0.0)
    lowered = 0
    for seed in range(20):
        for partition, first, at_top, anywhere, fed in tables_and_restorations(restorations_of(seed), measure):
            lowered += (at_top < 0.99 * first).any()
            for case, loads in fed.items():
                assert loads.sum() <= at_top[case.isolation.top] + 1e-6, seed
                for root in partition.gray_roots(case.isolation):
                    assert loads[root : partition.sectors["end"][root]].sum() <= anywhere[root] + 1e-6, seed
    assert lowered >= 3
