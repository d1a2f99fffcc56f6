"""The ways to a restoration, each by itself, on a network that can be checked by eye.

    S ──a── H ──b── M ··t·· R        Only a fails, once a year for an hour. R can give so many kVA.
                    ├──x── X  300 kW
                    ├──y── Y  250 kW
                    └──z── Z  200 kW

The fault darkens 750 kW.
"""

import random
from dataclasses import replace
from itertools import pairwise

import pytest
from factories import random_network, random_study

from switchopt import Bus, Line, Network, Study, evaluate
from switchopt.instances.question.problem import Problem
from switchopt.models.plain import PlainSimulator
from switchopt.models.simulator import settings
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.grid.records import IDLE, NEEDED, PASSING
from switchopt.models.simulator.plan.cases import Case, Isolation
from switchopt.models.simulator.plan.restorations import Restorations
from switchopt.models.simulator.restoration.search import restore_optimally
from switchopt.models.simulator.sectors import place_only, split_into_sectors

STUDY, PLAN = Study(placement="upstream"), list("btxyz")


def star(capacity_kva, ampacity_a=None):
    buses = [Bus("S", 10, True), Bus("R", 10, True, capacity_kva=capacity_kva), Bus("H", 10), Bus("M", 10)]
    buses += [Bus(name, 10, p_kw=p_kw) for name, p_kw in (("X", 300), ("Y", 250), ("Z", 200))]
    lines = [Line("a", "S", "H", 1, 1, candidate=False), Line("b", "H", "M", 0, 1)]
    lines += [Line(name, "M", name.upper(), 0, 1, ampacity_a=ampacity_a) for name in "xyz"]
    return Network(buses, [*lines, Line("t", "M", "R", normally_open=True)])


CHOICES = [(199, 0), (260, 250), (460, 450), (520, 500), (740, 550), (760, 750)]


@pytest.mark.parametrize(("capacity_kva", "restored_kw"), CHOICES)
def test_shedding_keeps_the_laterals_that_fill_the_tie_best(capacity_kva, restored_kw):
    assert evaluate(star(capacity_kva), PLAN, study=STUDY).eens_kwh == pytest.approx(750 - restored_kw)


@pytest.mark.parametrize(("capacity_kva", "restored_kw"), CHOICES)
def test_a_few_sectors_need_no_search(capacity_kva, restored_kw):
    simulator = Simulator(Problem(star(capacity_kva), STUDY))
    evaluator = simulator.evaluator()
    assert simulator.score(simulator.problem.plan_of(PLAN), evaluator).value == pytest.approx(750 - restored_kw)
    assert evaluator.restorer.meter["searches"] == 0


@pytest.mark.parametrize(("ampacity_a", "most_kw"), [(None, 500), (20, 20 * 10 * 3**0.5)])
def test_a_safe_load_keeps_the_source_and_the_weakest_line_of_the_feeder(ampacity_a, most_kw):
    safe_kw = Simulator(Problem(star(500, ampacity_a), STUDY)).grid.entry_safe_kw[0, 0]
    assert 0.9 * most_kw <= safe_kw <= most_kw


@pytest.mark.parametrize("seed", range(40))
def test_safe_loads_change_no_value(seed):
    network, study, rng = random_network(seed, size=12, ties=3, reserves=seed % 2), random_study(seed), random.Random(1)
    simulator = Simulator(Problem(network, study))
    plan = [index for index in range(len(simulator.problem.candidates)) if rng.random() < 0.7]
    switches = [switch.id for switch in simulator.problem.switches_of(plan)]
    assert simulator.value(plan) == pytest.approx(PlainSimulator(network, study).evaluate(switches).eens_kwh)


def with_bare_spans(network, rng):
    """Each line becomes up to three spans of unequal rating and shape, and some poles get a dead end."""
    buses, lines = list(network.buses), []
    for line in network.lines:
        poles = [f"{line.id}.{n}" for n in range(0 if line.normally_open or line.kind != "line" else rng.randint(0, 2))]
        kv, ends = next(bus.kv for bus in buses if bus.id == line.to_bus), [line.from_bus, *poles, line.to_bus]
        for n, (start, end) in enumerate(pairwise(ends)):
            shape = {"r_ohm": line.r_ohm * rng.uniform(0, 0.7), "x_ohm": line.x_ohm * rng.uniform(0, 0.7)}
            rating = line.ampacity_a and line.ampacity_a * rng.uniform(1, 1.3)
            lines.append(replace(line, id=f"{line.id}-{n}", from_bus=start, to_bus=end, ampacity_a=rating, **shape))
        spurs = [pole for pole in poles if rng.random() < 0.4]
        buses += [Bus(name, kv) for name in (*poles, *(f"{pole}x" for pole in spurs))]
        lines += [Line(f"{pole}-x", pole, f"{pole}x", 0.1, 2, 1, 1) for pole in spurs]
    return replace(network, buses=buses, lines=lines)


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("seed", range(40))
def test_leaving_bare_spans_out_of_load_flows_changes_no_value(tune, seed, is_large):
    tune(settings, large_group_buses=0 if is_large else 600)
    rng, study = random.Random(seed), Study(v_min_pu=random.Random(seed).choice([0.95, 0.97, 0.99]))
    network = with_bare_spans(random_network(seed, size=9, capacitors=seed % 4 == 0, ratios=seed % 3 == 0), rng)
    switches = [line.id for line in network.lines if rng.random() < (0.9 if line.normally_open else 0.45)]
    plain_kwh = PlainSimulator(network, study).evaluate(switches).eens_kwh
    assert evaluate(network, switches, study=study).eens_kwh == pytest.approx(plain_kwh, rel=1e-9)


def test_a_load_flow_needs_neither_the_poles_of_a_run_nor_a_dead_end():
    """S - A - p - q - B has its only loads at A and B, and a dead end x at p."""
    buses = [Bus("S", 10, True), *(Bus(name, 10, p_kw=100 * name.isupper()) for name in "ApqBx")]
    lines = [Line(end, start, end, 1, 1) for start, end in ("SA", "Ap", "pq", "qB", "px")]
    simulator = Simulator(Problem(Network(buses, lines)))
    assert simulator.grid.buses["role"][simulator.index_of[1:]].tolist() == [NEEDED, PASSING, PASSING, NEEDED, IDLE]


@pytest.mark.parametrize("seed", range(60))
def test_laterals_of_equal_worth_are_told_apart_by_their_load_flows(seed):
    """Some of them are capacitors, so that a choice may fail for lack of one."""
    rng, base = random.Random(seed), star(600)
    loads = [(rng.uniform(50, 300), rng.uniform(-400, 300), rng.choice([0, 0, 40])) for _ in range(5)]
    buses = [*base.buses[:3], Bus("M", 10, p_kw=250, q_kvar=rng.uniform(300, 800))]
    buses += [Bus(f"B{n}", 10, p_kw=p_kw, q_kvar=kvar, average_kw=mean) for n, (p_kw, kvar, mean) in enumerate(loads)]
    lines = [*base.lines[:2], base.lines[-1], *(Line(f"l{n}", "M", f"B{n}", 0, 1) for n in range(5))]
    network, switches = Network(buses, lines), [line.id for line in lines[1:]]
    simulator = Simulator(Problem(network, STUDY))
    plain_kwh = PlainSimulator(network, STUDY).evaluate(switches).eens_kwh
    assert simulator.value(simulator.problem.plan_of(switches)) == pytest.approx(plain_kwh)


@pytest.mark.parametrize("seed", range(10))
def test_a_search_with_a_need_says_whether_any_restoration_exceeds_it(seed):
    simulator = Simulator(Problem(random_network(seed, size=30, reserves=True)))
    restorer = simulator.restorer()
    place_only(restorer.area.partition.devices, range(len(simulator.problem.candidates)))
    split_into_sectors(restorer.area.partition, 0, 0)
    best = restore_optimally(restorer, 0)
    for need in (0.9 * best, 1.01 * best):
        restorer.request["need"] = need
        restore_optimally(restorer, 0)
        assert restorer.found["most"] >= best - 1e-6
        assert (restorer.found["worth"] > need) == (restorer.found["most"] > need) == (best > need)


def test_a_restoration_serves_a_fault_further_up_unless_it_draws_on_what_that_darkens():
    """A, B, C and D lie in a row. R feeds D after a fault on c, or else a loop from B does."""
    buses = [Bus("S", 10, True), Bus("R", 10, True), *(Bus(name, 10, p_kw=100) for name in "ABCD")]
    lines = [Line(end.lower(), start, end, 1, 1) for start, end in pairwise("SABCD")]
    for tail, fits in (("R", True), ("B", False)):
        network = Network(buses, [*lines, Line("t", tail, "D", normally_open=True)])
        problem = Problem(network, Study(placement="upstream"))
        restorations = Restorations(Simulator(problem), problem.plan_of(list("bcdt"))).solve()
        partition, arcs = restorations.partitions[0], restorations.of(Case(0, 0, Isolation(2, 2, -1))).arcs
        assert arcs["sector"].tolist() == [3]
        assert [partition.can_feed(Isolation(top, top, -1), arcs) for top in range(4)] == [fits, fits, True, False]
