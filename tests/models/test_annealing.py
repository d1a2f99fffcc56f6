"""Annealing by itself, with no search before it, against the exact search and cases worked by hand."""

import random

import numpy as np
import pytest
from factories import random_network, random_study

from switchopt import Bus, Device, Line, Network, Study
from switchopt.instances.question.problem import Problem
from switchopt.models.simulator import settings
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.plan.restorations import Restorations
from switchopt.models.simulator.restoration.outline.annealing import anneal
from switchopt.models.simulator.sectors import place_only, split_into_sectors


@pytest.fixture(autouse=True)
def every_feeder_is_large(tune):
    tune(settings, large_group_buses=0)


def annealed(restorations, case, steps=20_000, given=()):
    """Return the restorer after it has annealed this case, starting from nothing."""
    restorer = restorations.simulator.restorer(max_steps=steps)
    partition, outage = restorer.area.partition, restorer.area.outage
    place_only(partition.devices, restorations.plan)
    split_into_sectors(partition, restorations.partitions[case.stage].feeder, case.stage)
    outage["level"], outage["top"], outage["black"] = case.level, case.isolation.top, max(case.isolation[1:])
    restorer.found["most"], restorer.request["max_steps"] = np.inf, steps
    if len(given):
        restorer.given_arcs[: len(given)], restorer.request["given_count"] = given, len(given)
    anneal(restorer, 0)
    return restorer


def seeded_restorations(seed):
    network = random_network(seed, size=10, ties=4, devices=True, capacitors=seed % 2, ratios=seed % 3 == 0)
    problem, rng = Problem(network, random_study(seed, devices=True)), random.Random(seed)
    plan = [index for index in range(len(problem.candidates)) if rng.random() < 0.7]
    return Restorations(Simulator(problem), plan).solve()


def only_case(buses, lines, switched, study=None):
    network = Network(buses, lines, [Device(name, "remote") for name in switched])
    restorations = Restorations(Simulator(Problem(network, study or Study())), ()).solve()
    (case,) = restorations.hours
    return restorations, case


def test_annealing_never_beats_the_exact_search_and_nearly_always_meets_it():
    met = []
    for seed in range(60):
        restorations = seeded_restorations(seed)
        for case, exact in restorations.found.items():
            worth = annealed(restorations, case).found["worth"]
            assert exact.is_exact and worth <= exact.worth + 1e-6, (seed, case)
            met += [worth >= exact.worth - 1e-6] if exact.worth else []
    assert len(met) > 200 and np.mean(met) > 0.98


def test_annealing_goes_on_from_a_given_restoration():
    count = 0
    for seed in range(20):
        restorations = seeded_restorations(seed)
        for case, exact in restorations.found.items():
            assert annealed(restorations, case, 0, exact.arcs).found["worth"] == pytest.approx(exact.worth), seed
            count += exact.worth > 0
    assert count > 50


def test_an_outline_has_the_voltage_of_the_spans_that_it_leaves_out():
    """A tie feeds twenty spans with 50 kW each, which drop the voltage as 1000 kW would over 10.5 of them."""
    buses = [Bus("S", 10, True), Bus("R", 10, True), Bus("A", 10), *(Bus(f"B{n}", 10, p_kw=50) for n in range(20))]
    lines = [Line("a", "S", "A", 1, 1), Line("b", "A", "B0"), Line("t", "R", "B19", r_ohm=0.1, normally_open=True)]
    lines += [Line(f"l{n}", f"B{n}", f"B{n + 1}", r_ohm=0.1) for n in range(19)]
    outline = annealed(*only_case(buses, lines, "bt")).outline
    points = outline.points[: outline.tally["points"]]
    gray = points[points["sector"] >= 0]
    assert (len(gray), gray["kw"].sum()) == (2, pytest.approx(1000))
    assert 1 - gray["v2"].min() == pytest.approx(2 * 1000 * 10.5 * 0.1 / 10**2 / 1000, rel=0.02)


def test_a_limit_that_the_outline_leaves_out_is_learnt_from_a_true_load_flow():
    """The tie ends at C, and L hangs in the middle of the run from C to B, behind most of the allowed drop."""
    buses = [Bus("S", 10, True), Bus("R", 10, True), Bus("A", 10), Bus("B", 10), Bus("M", 10), Bus("C", 10)]
    buses += [Bus("L", 10, p_kw=100), *(Bus(f"X{n}", 10, p_kw=100) for n in range(5))]
    lines = [Line("a", "S", "A", 1, 1), Line("b", "A", "B"), Line("m", "B", "M"), Line("c", "M", "C")]
    lines += [Line("l", "M", "L", r_ohm=45), Line("t", "R", "C", r_ohm=1, normally_open=True)]
    lines += [Line(f"x{n}", "C", f"X{n}") for n in range(5)]
    restorations, case = only_case(buses, lines, ["b", "t", *(f"x{n}" for n in range(5))], Study(v_min_pu=0.95))
    assert annealed(restorations, case).found["worth"] == restorations.of(case).worth == 200


def test_a_heavy_sector_is_left_out_if_it_would_keep_much_else_from_fitting():
    """Two ties share 1000 kVA. H would take 700 kW of that, and then only two of the nine laterals of 110 kW fit."""
    buses = [Bus("S", 10, True), Bus("R", 10, True, capacity_kva=1000), Bus("A", 10), Bus("B", 10), Bus("C", 10)]
    buses += [Bus("H", 10, p_kw=700), *(Bus(f"L{n}", 10, p_kw=110) for n in range(9))]
    lines = [Line("a", "S", "A", 1, 1), Line("b", "A", "B"), Line("c", "B", "C"), Line("h", "B", "H")]
    lines += [*(Line(f"l{n}", "C", f"L{n}") for n in range(9)), *(Line(n, "R", n, normally_open=True) for n in "BC")]
    assert annealed(*only_case(buses, lines, [line.id for line in lines[1:]])).found["worth"] == 990
