"""The linear program of divisible restoration, on networks worked by hand and against the simulator's search."""

import math
import random

import numpy as np
import pytest
from factories import random_network, random_study, some_seeds

from switchopt import Bus, Device, Line, Network, Study
from switchopt.instances.question.problem import Problem
from switchopt.models.simulator import settings
from switchopt.models.simulator.capacity import tightening
from switchopt.models.simulator.capacity.tables import Ask
from switchopt.models.simulator.capacity.tightening import Stake, tightened
from switchopt.models.simulator.divisible import layouts
from switchopt.models.simulator.divisible.branching import Care
from switchopt.models.simulator.divisible.choices import Choices
from switchopt.models.simulator.divisible.loaded_routes import find_tangent, loaded_routes_of
from switchopt.models.simulator.divisible.program import Request, bound_divisible
from switchopt.models.simulator.divisible.situation import Situation
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.grid.records import CUSTOMERS, WORTH
from switchopt.models.simulator.plan.ceiling import ceiling_of
from switchopt.models.simulator.plan.restorations import Restorations

NO_STOP = np.zeros(1, np.uint8)


@pytest.fixture(params=["routes", "meshed"])
def layout(request, monkeypatch):
    if request.param == "meshed":
        monkeypatch.setattr(layouts, "has_shortcuts", lambda *_: False)
    return request.param


@pytest.fixture
def all_loads_divisible(tune):
    tune(settings, heavy_sectors=0)


def most_in_the_first_feeder(buses, lines, care=Care(), **study):
    """The bus A under S has ten loads of 200 kW. All of its feeder is dark and healthy, and all ties are usable."""
    buses = [Bus("S", 10, True), Bus("A", 10), *buses, *(Bus(f"A{n}", 10, p_kw=200) for n in range(10))]
    lines = [*lines, *(Line(f"a{n}", "A", f"A{n}") for n in range(10))]
    network = Network(buses, lines, [Device(line.id, "remote") for line in lines])
    simulator = Simulator(Problem(network, Study(**study)))
    grid, is_loop = simulator.grid, simulator.grid.entries["is_internal"] > 0
    situation = Situation(0, 0, 0, np.ones(len(grid.buses), bool), np.flatnonzero(~is_loop), np.flatnonzero(is_loop))
    return bound_divisible(grid, simulator.sizes, Request(situation, grid.loads[WORTH], care), NO_STOP).most


def test_each_item_takes_one_option_and_the_prices_give_the_bound():
    """Two items are worth 0.5 each. The first weighs 1 or 0.4, the second 0.8, and the budget is 0.8."""
    choices = Choices(np.array([0, 0, 1]), np.full(3, 0.5), np.arange(2), 1)
    choices.gains()
    choices.add_row(np.array([1.0, 0.4, 0.8]), 0.8)
    for _ in range(4):
        shares, gains = choices.mix(), choices.gains()
    assert shares == pytest.approx([0, 1, 0.5])
    assert gains.sum() + choices.prices @ choices.budgets == pytest.approx(0.75)


def test_a_required_item_takes_an_option_although_another_item_gains_more():
    """Both items weigh all of the budget. The first is worth 0.7, and the second 0.3."""
    choices = Choices(np.arange(2), np.array([0.7, 0.3]), np.arange(2), 1)
    choices.gains()
    choices.add_row(np.ones(2), 1.0)
    choices.allow(np.ones(2, bool), np.array([1]))
    for _ in range(4):
        gains, shares = choices.gains(), choices.mix()
    assert shares == pytest.approx([0, 1])
    assert gains.sum() + choices.prices @ choices.budgets == pytest.approx(0.3)


@pytest.mark.parametrize(("heavy_kw", "most_kw"), [(3500, 2000), (2900, 2900), (500, 2500)])
def test_a_heavy_load_comes_back_whole_or_not_at_all(layout, heavy_kw, most_kw):
    """R gives 2905 kVA. Beside the heavy load H there are the 2000 kW under A."""
    buses = [Bus("R", 10, True, capacity_kva=2905), Bus("H", 10, p_kw=heavy_kw)]
    lines = [Line("a", "S", "A"), Line("h", "A", "H"), Line("t", "R", "A", normally_open=True)]
    assert most_in_the_first_feeder(buses, lines) == pytest.approx(most_kw, rel=3e-3)


def test_a_heavy_load_counts_with_all_the_losses_that_it_causes(layout, tune):
    """R gives 3000 kVA. The 2800 kW of H would lose 80 kW in their 1 ohm, and crowd out most of the load under A."""
    buses = [Bus("R", 10, True, capacity_kva=3000), Bus("H", 10, p_kw=2800)]
    lines = [Line("a", "S", "A"), Line("h", "A", "H", r_ohm=1), Line("t", "R", "A", normally_open=True)]
    assert most_in_the_first_feeder(buses, lines) == pytest.approx(2920, rel=3e-3)
    tune(settings, heavy_sectors=0)
    assert most_in_the_first_feeder(buses, lines) > 2980


def test_the_losses_on_the_way_to_a_load_count_against_the_supply(layout):
    """500 kVA at 10 kV lose 25 kW in 10 ohms."""
    buses = [Bus("R", 10, True, capacity_kva=500), Bus("B", 10)]
    lines = [Line("a", "S", "A"), Line("b", "A", "B", r_ohm=10), Line("t", "R", "B", normally_open=True)]
    most = most_in_the_first_feeder(buses, lines)
    assert 475 <= most <= {"routes": 475.5, "meshed": 478}[layout]


def test_two_ties_from_one_source_share_its_capacity_less_their_losses(layout):
    """Each would draw 250 kVA and lose 12.5 kW in its 20 ohms. But only one can feed A, and then loses 50 kW."""
    buses = [Bus("R", 10, True, capacity_kva=500), Bus("B", 10)]
    ties = [Line(name, "R", bus, r_ohm=20, normally_open=True) for name, bus in ("tA", "uB")]
    most = most_in_the_first_feeder(buses, [Line("a", "S", "A"), Line("b", "A", "B"), *ties])
    assert most == pytest.approx({"routes": 450, "meshed": 475}[layout], rel=0.002)


@pytest.mark.usefixtures("all_loads_divisible")
def test_a_loop_beside_a_line_halves_the_least_losses_only_in_a_meshed_area(layout):
    buses = [Bus("R", 10, True, capacity_kva=500), Bus("B", 10)]
    lines = [Line("a", "S", "A"), Line("b", "A", "B", r_ohm=10), Line("t", "R", "B", normally_open=True)]
    lines.append(Line("u", "A", "B", r_ohm=10, normally_open=True))
    assert most_in_the_first_feeder(buses, lines) == pytest.approx({"routes": 475, "meshed": 487.5}[layout], abs=1.5)


def test_two_ties_cannot_each_feed_a_part_of_what_lies_behind_one_junction():
    """Q and R give 1000 kVA each, and have 200 kW of their own before the junction A. Only one can go on."""
    buses = [*(Bus(name, 10, True, capacity_kva=1000) for name in "QR"), *(Bus(name, 10, p_kw=200) for name in "BC")]
    lines = [Line("a", "S", "A"), Line("b", "A", "B"), Line("c", "A", "C")]
    lines += [Line("q", "Q", "B", normally_open=True), Line("r", "R", "C", normally_open=True)]
    assert most_in_the_first_feeder(buses, lines) == pytest.approx(1200, rel=2e-3)
    assert most_in_the_first_feeder(buses, lines, Care(steps=0)) > 1300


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
    most = bound_divisible(grid, simulator.sizes, Request(situation, grid.loads[WORTH]), NO_STOP).most
    assert most == pytest.approx(400, rel=2e-3)


@pytest.mark.usefixtures("all_loads_divisible")
@pytest.mark.parametrize(("joined", "most_kw"), [("", 600), ("FG", 400), ("XFGY", 300)])
def test_only_one_tie_feeds_a_sector(joined, most_kw):
    """Q and R give 300 kVA each, at the ends of the row X, F, G, Y. Its outer buses have 100 kW and its inner 200."""
    buses = [Bus("S", 10, True), *(Bus(name, 10, True, capacity_kva=300) for name in "QR")]
    buses += [Bus(name, 10, p_kw=kw) for name, kw in zip("XFGY", (100, 200, 200, 100), strict=True)]
    lines = [Line(end, start, end) for start, end in zip("SXFG", "XFGY", strict=True)]
    lines += [Line("q", "Q", "X", normally_open=True), Line("r", "R", "Y", normally_open=True)]
    simulator = Simulator(Problem(Network(buses, lines, [Device(line.id, "remote") for line in lines])))
    grid, sector_of = simulator.grid, np.array([4 if name in joined else n for n, name in enumerate("XFGY")])
    situation = Situation(0, 0, 0, np.ones(4, bool), np.arange(2), np.arange(0), sector_of)
    found = bound_divisible(grid, simulator.sizes, Request(situation, grid.loads[WORTH]), NO_STOP)
    assert found.most == pytest.approx(most_kw, rel=2e-3)
    assert sorted(found.checkpoint.relied_on) == ["XFGY".index(name) for name in joined[1:]]


@pytest.mark.parametrize(("is_joined", "most_kw"), [(False, 500 + 638), (True, 500 + 462)])
def test_a_capacitor_comes_over_the_same_tie_as_the_rest_of_its_sector(is_joined, most_kw):
    """Only Q can feed X. The 200 kvar of C would lift the voltage at M, which limits what comes back under Z."""
    buses = [Bus("S", 10, True), Bus("Q", 10, True), Bus("R", 10, True), Bus("M", 10), Bus("A", 10), Bus("Z", 10)]
    buses += [Bus("X", 10, p_kw=500), Bus("C", 10, q_kvar=-200), *(Bus(f"Z{n}", 10, p_kw=50) for n in range(20))]
    lines = [Line("a", "S", "A", 1, 1), Line("x", "A", "X"), Line("c", "X", "C"), Line("z", "A", "Z")]
    lines += [Line("m", "R", "M", r_ohm=10, x_ohm=10), *(Line(f"z{n}", "Z", f"Z{n}") for n in range(20))]
    lines += [Line("t", "Q", "X", normally_open=True), Line("u", "M", "C", ampacity_a=15, normally_open=True)]
    lines.append(Line("w", "M", "Z", normally_open=True))
    devices = [Device(line.id, "remote") for line in lines if line.id not in ("a", "m", "c" * is_joined)]
    simulator = Simulator(Problem(Network(buses, lines, devices), Study(v_min_pu=0.95)))
    restorations = Restorations(simulator, ())
    (case,) = restorations.hours
    most = ceiling_of(simulator, restorations.partitions[case.stage], case, NO_STOP).most
    assert most == pytest.approx(most_kw, rel=0.01)


def test_a_sector_that_is_too_heavy_for_every_tie_adds_nothing_to_the_bound_of_a_case():
    """R gives 500 kVA. After a fault on a, it can feed the 100 kW of B, and none of the 600 kW of C behind it."""
    buses = [Bus("S", 10, True), Bus("R", 10, True, capacity_kva=500), Bus("A", 10)]
    buses += [Bus("B", 10, p_kw=100), Bus("C", 10, p_kw=300), Bus("D", 10, p_kw=300)]
    lines = [Line("a", "S", "A", 1, 1), Line("b", "A", "B"), Line("c", "B", "C"), Line("d", "C", "D")]
    lines.append(Line("t", "R", "B", normally_open=True))
    simulator = Simulator(Problem(Network(buses, lines, [Device(name, "remote") for name in "bct"])))
    restorations = Restorations(simulator, ())
    (case,) = restorations.hours
    assert ceiling_of(simulator, restorations.partitions[case.stage], case, NO_STOP).most == pytest.approx(100)


@pytest.mark.parametrize(("heavy_sectors", "most_kw"), [(0, 400 + 200), (3, 200 + 200)])
def test_the_bound_of_a_case_lets_only_one_tie_feed_a_sector(tune, heavy_sectors, most_kw):
    """Q and R give 500 kVA each, at the ends of the row X, F, G, Y of 200 kW each. F and G are one sector."""
    tune(settings, heavy_sectors=heavy_sectors)
    buses = [Bus("S", 10, True), Bus("A", 10), *(Bus(name, 10, True, capacity_kva=500) for name in "QR")]
    buses += [Bus(name, 10, p_kw=200) for name in "XFGY"]
    lines = [Line("a", "S", "A", 1, 1), *(Line(end, start, end) for start, end in zip("AXFG", "XFGY", strict=True))]
    lines += [Line("q", "Q", "X", normally_open=True), Line("r", "R", "Y", normally_open=True)]
    simulator = Simulator(Problem(Network(buses, lines, [Device(name, "remote") for name in "XFYqr"])))
    restorations = Restorations(simulator, ())
    (case,) = restorations.hours
    most = ceiling_of(simulator, restorations.partitions[case.stage], case, NO_STOP).most
    # With a tie each for F and G, it would be 800. And neither tie can feed both whole, beside its own end.
    assert most == pytest.approx(most_kw)


def program_for_a_row(care=Care(), checkpoint=None):
    """Q and R can each feed four buses at their ends of a row of nine, of 100 kW. It has three sectors of three."""
    buses = [Bus("S", 10, True), *(Bus(name, 10, True, capacity_kva=450) for name in "QR")]
    buses += [Bus(f"B{n}", 10, p_kw=100) for n in range(9)]
    lines = [Line(f"b{n}", f"B{n - 1}" if n else "S", f"B{n}") for n in range(9)]
    lines += [Line("q", "Q", "B0", normally_open=True), Line("r", "R", "B8", normally_open=True)]
    simulator = Simulator(Problem(Network(buses, lines, [Device(line.id, "remote") for line in lines])))
    situation = Situation(0, 0, 0, np.ones(9, bool), np.arange(2), np.arange(0), np.arange(9) // 3)
    request = Request(situation, simulator.grid.loads[WORTH], care, checkpoint)
    return bound_divisible(simulator.grid, simulator.sizes, request, NO_STOP)


def test_a_program_that_goes_on_step_by_step_reaches_the_bound_of_one_that_is_not_cut_short(tune):
    tune(settings, heavy_sectors=0)
    whole = program_for_a_row()
    assert whole.most == pytest.approx(400 + 300, rel=2e-3) and whole.checkpoint.is_done
    parts = [program_for_a_row(Care(steps=0))]
    while not parts[-1].checkpoint.is_done:
        parts.append(program_for_a_row(Care(steps=0), parts[-1].checkpoint))
    assert [part.most for part in parts] == sorted((part.most for part in parts), reverse=True)
    assert parts[0].most > 790 and parts[-1].most == pytest.approx(whole.most)
    assert set(parts[-1].checkpoint.relied_on) == set(whole.checkpoint.relied_on)


@pytest.mark.usefixtures("all_loads_divisible")
def test_a_program_ends_at_a_restoration_that_is_known_or_once_it_cannot_be_of_use():
    whole, known, useless = (program_for_a_row(care) for care in (Care(), Care(found=799.5), Care(to_beat=100)))
    assert known.most == pytest.approx(800) and known.checkpoint.is_done
    assert useless.most > whole.most and not useless.checkpoint.is_done
    assert known.work < useless.work < whole.work


def program_behind_one_tie(kws, sector_of, care=Care(), gray_from=0, checkpoint=None):
    """R gives 500 kVA to the first bus of a row with these loads."""
    buses = [Bus("S", 10, True), Bus("R", 10, True, capacity_kva=500)]
    buses += [Bus(f"B{n}", 10, p_kw=kw) for n, kw in enumerate(kws)]
    lines = [Line(f"b{n}", f"B{n - 1}" if n else "S", f"B{n}") for n in range(len(kws))]
    lines.append(Line("t", "R", "B0", normally_open=True))
    simulator = Simulator(Problem(Network(buses, lines, [Device("t", "remote")])))
    grid, tie = simulator.grid, np.arange(1)
    situation = Situation.of_gray(grid, 0, 0, 0, np.arange(gray_from, len(kws)), tie, tie)
    request = Request(situation._replace(sector_of=np.array(sector_of)), grid.loads[WORTH], care, checkpoint)
    return bound_divisible(grid, simulator.sizes, request, NO_STOP)


@pytest.mark.parametrize(("heavy_kw", "most_kw"), [(400, 480), (430, 80)])
def test_a_sector_of_light_loads_comes_back_whole_or_not_at_all(heavy_kw, most_kw):
    found = program_behind_one_tie([80, *[heavy_kw / 10] * 10], [0, *[1] * 10])
    assert found.most == pytest.approx(most_kw, rel=2e-3)
    assert most_kw == 480 or sorted(found.checkpoint.relied_on) == list(range(2, 11))


@pytest.mark.parametrize(("heavy_load", "most_kw"), [(None, 495), (90.0, 450), (91.0, 495)])
def test_a_request_may_say_which_sectors_are_heavy(heavy_load, most_kw):
    found = program_behind_one_tie([45] * 20, np.arange(20) // 2, Care(heavy_load=heavy_load))
    assert found.most == pytest.approx(most_kw, rel=2e-3)


@pytest.mark.parametrize(("heavy_sectors", "most_kw"), [(0, 500), (3, 0)])
def test_no_power_passes_a_heavy_sector_that_is_off(tune, heavy_sectors, most_kw):
    """R gives 500 kVA to A, which is one sector with the 600 kW of H. Ten light loads lie behind it."""
    tune(settings, heavy_sectors=heavy_sectors)
    buses = [Bus("S", 10, True), Bus("R", 10, True, capacity_kva=500), Bus("A", 10), Bus("H", 10, p_kw=600)]
    buses += [Bus(f"B{n}", 10, p_kw=60) for n in range(10)]
    lines = [Line("a", "S", "A"), *(Line(bus.id, "A", bus.id) for bus in buses[3:])]
    simulator = Simulator(Problem(Network(buses, [*lines, Line("t", "R", "A", normally_open=True)])))
    grid, tie = simulator.grid, np.arange(1)
    sector_of = np.where(grid.buses["kw"] == 60, np.arange(12), 0)
    situation = Situation.of_gray(grid, 0, 0, 0, np.arange(12), tie, tie)._replace(sector_of=sector_of)
    found = bound_divisible(grid, simulator.sizes, Request(situation, grid.loads[WORTH]), NO_STOP)
    assert found.most == pytest.approx(most_kw, rel=2e-3)


def test_a_finished_program_goes_on_where_fewer_lines_can_be_opened():
    first = program_behind_one_tie([45] * 20, np.arange(20))
    second = program_behind_one_tie([45] * 20, np.arange(20) // 4, checkpoint=first.checkpoint.reopened(0))
    kept = program_behind_one_tie([45] * 20, np.arange(20) // 4, checkpoint=first.checkpoint.reopened(500))
    assert first.checkpoint.is_done
    assert [first.most, second.most, kept.most] == pytest.approx([495, 360, 495], rel=2e-3)


def test_nothing_comes_back_if_the_only_tie_ends_at_a_black_bus():
    assert program_behind_one_tie([10, 10], [0, 1], gray_from=1).most == 0


def test_a_load_flow_leaves_out_the_routes_without_load():
    """The tie feeds B, and 1000 kW at A break the voltage limit. C weighs as B does, and D as A does."""
    buses = [Bus("S", 10, True), Bus("R", 10, True), *(Bus(name, 10, p_kw=1) for name in "ABCD")]
    lines = [Line("a", "S", "A"), *(Line(end, start, end, r_ohm=10) for start, end in ("AB", "BC", "AD"))]
    lines.append(Line("t", "R", "B", r_ohm=1, normally_open=True))
    simulator = Simulator(Problem(Network(buses, lines, [Device("t", "remote")])))
    situation = Situation(0, 0, 0, np.ones(4, bool), np.arange(1), np.arange(0))
    whole = layouts.Layouts(simulator.grid, simulator.sizes, situation).routed(())._routes[1].whole
    node_of = {buses[simulator.order[whole.nodes["bus"][node]]].id: node for node in range(1, 5)}
    routes, at_a = loaded_routes_of(whole), np.array([node_of["A"]])
    budget = find_tangent(routes, at_a, np.array([1000.0]), np.zeros(1))
    weight = {name: routes.flow.sensitivities["per_kw"][routes.stand_ins[node]] for name, node in node_of.items()}
    assert routes.flow.tree["count"] == 3
    assert weight["C"] == weight["B"] < weight["A"] == weight["D"]
    assert 0.9 * 0.1 * 100_000 / 11 <= budget / weight["A"] < 1000
    assert find_tangent(routes, at_a, np.array([800.0]), np.zeros(1)) == np.inf


def tight_supply(simulator, feeder, asks):
    hours = np.ones(simulator.grid.feeders["end"][feeder] - simulator.grid.feeders["start"][feeder])
    stakes = [Stake(feeder, ask, hours) for ask in asks]
    return tightened(simulator.grid, simulator.sizes, simulator.supplies, stakes, 10**8, NO_STOP)[feeder]


def check_tight_tables(restorations, measure):
    """Hold each case of a plan to the tight tables of its stage, and return whether any table has fallen."""
    simulator, grid, has_fallen = restorations.simulator, restorations.simulator.grid, False
    for stage, partition in restorations.partitions.items():
        supply, (start, end) = simulator.supplies[partition.feeder], grid.feeders[["start", "end"]][partition.feeder]
        usable, tops = np.isin(supply.entries["line"], partition.usable_ties), partition.sectors["top"] - start
        ask = Ask(usable, usable, measure)
        tight = tight_supply(
            simulator, partition.feeder, [ask, ask._replace(is_at_top=True), ask._replace(is_black=True)]
        )
        at_top = tight.at_top(usable, measure)[0]
        anywhere, black = (tight.anywhere([usable], usable, measure, is_black)[0, 0] for is_black in (False, True))
        has_fallen |= (at_top < 0.99 * supply.at_top(usable, measure)[0]).any()
        for case in (case for case in restorations.hours if case.stage == stage):
            is_fed = np.isin(partition.sector_of, restorations.of(case).arcs["sector"])
            before = np.append(0, (grid.loads[measure, start:end] * is_fed).cumsum())
            fed_below = before[grid.buses["end"][start:end] - start] - before[:-1] - 1e-6
            roots, is_black = (
                tops[partition.gray_roots(case.isolation)],
                np.isin(partition.sector_of, case.isolation[1:]),
            )
            assert fed_below[tops[case.isolation.top]] <= at_top[tops[case.isolation.top]]
            assert (fed_below <= anywhere)[roots].all()
            assert (fed_below <= black)[is_black].all()
    return has_fallen


@pytest.mark.parametrize("measure", [WORTH, CUSTOMERS])
def test_no_restoration_exceeds_the_tight_tables_and_many_fall(layout, tune, measure):
    tune(settings, least_doubt=0.0)
    assert sum(check_tight_tables(restorations_of(seed), measure) for seed in some_seeds(20)) >= 3


def chain_with_capacitor(head_ohm, more_lines=()):
    """S feeds A, C and B in a row. C has 1000 kvar, B takes 1000 kW, and R can feed B over 10 + 10j ohms."""
    buses = [Bus("S", 10, True), Bus("R", 10, True), Bus("A", 10, p_kw=100, q_kvar=500)]
    buses += [Bus("C", 10, q_kvar=-1000), Bus("B", 10, p_kw=1000)]
    lines = [Line("a", "S", "A", x_ohm=head_ohm), Line("c", "A", "C"), Line("b", "C", "B"), *more_lines]
    lines.append(Line("t", "R", "B", r_ohm=10, x_ohm=10, normally_open=True))
    network = Network(buses, lines, [Device(line.id, "remote") for line in lines])
    simulator = Simulator(Problem(network, Study(v_min_pu=0.95)))
    every = np.ones(len(simulator.grid.entries), bool)
    ask = Ask(every, every, WORTH)
    tight = tight_supply(simulator, 0, [ask, ask._replace(is_at_top=True)])
    return tight.anywhere([every], every, WORTH)[0, 0], tight.at_top(every, WORTH)[0]


@pytest.mark.usefixtures("all_loads_divisible")
def test_a_capacitor_helps_only_the_subtrees_that_hold_it():
    """Without the capacitor, B keeps 0.95 pu up to 464 kW."""
    anywhere, _ = chain_with_capacitor(0)
    assert anywhere[1:] == pytest.approx([1000, 464], rel=3e-3)


@pytest.mark.usefixtures("all_loads_divisible")
def test_another_tie_cannot_reach_a_capacitor_on_the_way_down_to_a_subtree():
    anywhere, _ = chain_with_capacitor(0, [Line("u", "R", "A", r_ohm=1, normally_open=True)])
    assert anywhere[2] == pytest.approx(464, rel=3e-3)


def test_nothing_comes_back_if_the_live_buses_cannot_do_without_a_dark_capacitor():
    """Without C, the 500 kvar of A take it below 0.95 pu behind 12 ohms."""
    anywhere, at_top = chain_with_capacitor(12)
    assert (anywhere[1], at_top[1]) == (pytest.approx(1000), 0)


@pytest.mark.usefixtures("all_loads_divisible")
@pytest.mark.parametrize(("cut_short_doubt", "most_kw"), [(0.03, 1000), (0.0, 2000)])
def test_a_figure_whose_brief_program_is_cut_short_gets_a_full_one(tune, cut_short_doubt, most_kw):
    """Q and R give 1000 kVA each, but only one of them can feed A, behind which all the load lies."""
    tune(settings, brief_steps=1, cut_short_doubt=cut_short_doubt)
    buses = [Bus("S", 10, True), *(Bus(name, 10, True, capacity_kva=1000) for name in "QR"), Bus("A", 10, p_kw=3000)]
    lines = [Line("a", "S", "A"), *(Line(name.lower(), name, "A", normally_open=True) for name in "QR")]
    simulator = Simulator(Problem(Network(buses, lines, [Device(name, "remote") for name in "qr"])))
    every = np.ones(len(simulator.grid.entries), bool)
    tight = tight_supply(simulator, 0, [Ask(every, every, WORTH)])
    assert tight.anywhere([every], every, WORTH)[0, 0, 0] == pytest.approx(most_kw, rel=3e-3)


def test_no_figure_of_a_table_gets_a_third_program(tune, monkeypatch):
    tune(settings, least_doubt=0.0, brief_steps=1, full_steps=2)
    lower, heads = tightening._Table.lower, []

    def counted(table, *given):
        heads.append(table)
        assert heads.count(table) <= 2 * table.cap.most.size
        return lower(table, *given)

    monkeypatch.setattr(tightening._Table, "lower", counted)
    for seed in range(1, 16, 2):
        check_tight_tables(restorations_of(seed), WORTH)
    assert heads


def test_tables_that_ask_for_the_same_program_share_it(tune, monkeypatch):
    keys = []

    def noted(grid, sizes, request, stop):
        keys.append(request.situation.key)
        return bound_divisible(grid, sizes, request, stop)

    def programs_solved():
        keys.clear()
        for seed in range(1, 16, 2):
            check_tight_tables(restorations_of(seed), WORTH)
        return len(keys)

    monkeypatch.setattr(tightening, "bound_divisible", noted)
    shared = programs_solved()
    tune(settings, kept_programs=1)
    assert shared < programs_solved()


def test_two_routes_over_one_line_share_its_voltage_drop():
    """Two ties lead to B. The 10 ohms from there to A allow 475 kW, and not that much for each."""
    buses = [Bus("Q", 10, True), Bus("R", 10, True), Bus("B", 10)]
    lines = [Line("a", "S", "A"), Line("b", "A", "B", r_ohm=10), *(Line(n, n, "B", normally_open=True) for n in "QR")]
    assert most_in_the_first_feeder(buses, lines, v_min_pu=0.95) == pytest.approx(475, rel=2e-3)


@pytest.mark.usefixtures("all_loads_divisible")
def test_no_power_passes_a_black_bus():
    """R feeds B under A. The 1000 kW of C lie under A too, but the loop from B to C has 10 ohms."""
    buses = [Bus("S", 10, True), Bus("R", 10, True), Bus("A", 10), Bus("B", 10), Bus("C", 10, p_kw=1000)]
    lines = [Line("a", "S", "A"), Line("b", "A", "B"), Line("c", "A", "C"), Line("t", "R", "B", normally_open=True)]
    lines.append(Line("u", "B", "C", r_ohm=10, normally_open=True))
    network = Network(buses, lines, [Device(line.id, "remote") for line in lines])
    simulator, every = Simulator(Problem(network, Study(v_min_pu=0.95))), np.ones(3, bool)
    tight = tight_supply(simulator, 0, [Ask(every, every, WORTH, is_black=True)])
    at_a = [tight.anywhere([every], every, WORTH, is_black)[0, 0, 0] for is_black in (False, True)]
    assert at_a == pytest.approx([1000, 475], rel=2e-3)


def check_wider_network(seed):
    rng = np.random.default_rng(seed)
    sizes = {"size": int(rng.integers(7, 15)), "ties": int(rng.integers(2, 7))}
    chances = {"devices": 0.3, "reserves": 0.4, "capacitors": 0.7, "ratios": 0.3}
    network = random_network(seed, **sizes, **{name: rng.random() < chance for name, chance in chances.items()})
    problem = Problem(network, random_study(seed, devices=True))
    plan = np.flatnonzero(rng.random(len(problem.candidates)) < rng.choice([0.7, 1]))
    restorations = Restorations(Simulator(problem), plan).solve(steps=math.inf)
    return check_tight_tables(restorations, CUSTOMERS if seed % 3 == 0 else WORTH)


@pytest.mark.parametrize("seed", [10138, 10443, 11079, 11127])
def test_a_program_for_live_tails_does_not_cap_an_outage_from_further_up(tune, seed):
    """In these, one tie within the feeder loses its tail to such an outage, and another can then carry more."""
    tune(settings, least_doubt=0.0)
    assert check_wider_network(seed)


def test_a_load_that_a_branch_has_shed_is_not_required_further_down(layout, tune):
    """In this network, the bound of such a branch is zero but for rounding."""
    tune(settings, least_doubt=0.0)
    assert check_wider_network(40082)


@pytest.mark.parametrize(("tie_bus", "most_kw"), [("C", 475), ("B", 1000)])
def test_a_loop_carries_on_only_what_another_tie_can_bring_to_its_tail(tie_bus, most_kw):
    """B and C lie under A, and C has 1000 kW. The loop from B has 10 ohms, and is weak if the outage starts at C."""
    buses = [Bus("S", 10, True), Bus("R", 10, True), Bus("A", 10), Bus("B", 10), Bus("C", 10, p_kw=1000)]
    lines = [Line("a", "S", "A"), Line("b", "A", "B"), Line("c", "A", "C")]
    lines += [Line("t", "R", tie_bus, normally_open=True), Line("u", "B", "C", r_ohm=10, normally_open=True)]
    network = Network(buses, lines, [Device(line.id, "remote") for line in lines])
    simulator = Simulator(Problem(network, Study(v_min_pu=0.95)))
    supply, bus = simulator.supplies[0], simulator.grid.buses["kw"].argmax()
    loops = supply.entries["is_internal"] > 0
    assert supply.anywhere([loops], np.ones(3, bool), WORTH)[0, 0, bus] == pytest.approx(most_kw, rel=5e-3)


def forked_with_capacitors(seed):
    """Branches fork at the faulted head. Ties lead into them, and loops join them, to capacitors on weak lines."""
    rng = random.Random(seed)
    buses, lines = [Bus("S", 10, True), Bus("B0", 10)], [Line("L0", "S", "B0", 1, 1)]

    def ohms():
        return rng.choice([0, 1, 3]), rng.choice([0, 2, 5])

    for n in range(1, 10):
        is_capacitor, above = n > 7, 0 if n <= 2 else rng.choice([0, *range(1, min(n, 8))])
        buses.append(Bus(f"B{n}", 10, q_kvar=-400) if is_capacitor else Bus(f"B{n}", 10, p_kw=rng.uniform(100, 300)))
        own_ohms = (60, 0) if is_capacitor else ohms()
        lines.append(Line(f"L{n}", f"B{above}", f"B{n}", rng.choice([0, 0.2]), 1, *own_ohms))
    for n in range(rng.randint(1, 2)):
        buses.append(Bus(f"R{n}", 10, True))
        lines.append(Line(f"T{n}", f"R{n}", f"B{rng.randint(1, 7)}", 0, 0, 10, rng.choice([3, 10]), normally_open=True))
    for n in range(rng.randint(1, 3)):
        ends = rng.randint(1, 6), rng.randint(7, 9)
        lines.append(Line(f"U{n}", *(f"B{end}" for end in ends), 0, 0, *ohms(), normally_open=True))
    network = Network(buses, lines, [Device(line.id, "remote", line.from_bus) for line in lines[1:]])
    return Restorations(Simulator(Problem(network, Study(v_min_pu=0.95))), ()).solve(steps=math.inf)


def test_a_subtree_may_feed_a_capacitor_beside_it_over_a_loop(layout, tune):
    """That lifts the voltages within the subtree, and not only those of its supply."""
    tune(settings, least_doubt=0.0)
    numbers = [*some_seeds(60), 123, 143, 171]  # These three need it in either layout.
    assert sum(check_tight_tables(forked_with_capacitors(seed), WORTH) for seed in numbers) >= 10


def test_a_capacitor_counts_once_although_two_ties_could_feed_it():
    """With the 300 kvar of C, the tie t keeps B at 0.95 pu up to 731 kW. The tie u draws on the same weak line."""
    buses = [Bus("S", 10, True), Bus("R", 10, True), Bus("T", 10), Bus("C", 10, q_kvar=-300), Bus("B", 10, p_kw=2000)]
    lines = [Line("c", "S", "C"), Line("b", "C", "B"), Line("r", "R", "T", r_ohm=10, x_ohm=10)]
    lines += [Line("t", "T", "B", normally_open=True), Line("u", "T", "C", normally_open=True)]
    network = Network(buses, lines, [Device(line.id, "remote") for line in lines])
    simulator = Simulator(Problem(network, Study(v_min_pu=0.95)))
    alone, every = simulator.supplies[0].entries["bus"] == 1, np.ones(2, bool)
    tight = tight_supply(simulator, 0, [Ask(alone, every, WORTH)])
    assert tight.anywhere([alone], every, WORTH)[0, 0, 0] == pytest.approx(731, rel=0.01)
