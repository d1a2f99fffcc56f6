"""One fault's bound serves another whose restorations it holds."""

from itertools import pairwise, permutations

import pytest
from factories import some_seeds
from test_annealing import seeded_restorations

from switchopt import Bus, Device, Line, Network
from switchopt.instances.question.problem import Problem
from switchopt.models.simulator import settings
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.plan.cases import Isolation
from switchopt.models.simulator.plan.nesting import Nesting
from switchopt.models.simulator.plan.restorations import Restorations

ON_A, ON_B, ON_C = (Isolation(top, top, -1) for top in range(3))


def row(tail, kvar=0):
    """A, B, C and D lie in a row, each in a sector of its own. A tie leads from the tail to D."""
    buses = [Bus("S", 10, True), Bus("R", 10, True, capacity_kva=150)]
    buses += [Bus(name, 10, p_kw=100, q_kvar=kvar * (name == "B")) for name in "ABCD"]
    lines = [Line(end.lower(), start, end, 1, 1) for start, end in pairwise("SABCD")]
    devices = [Device(end.lower(), "remote", start) for start, end in pairwise("ABCD")]
    network = Network(buses, [*lines, Line("t", tail, "D", normally_open=True)], [*devices, Device("t", "remote")])
    return Restorations(Simulator(Problem(network)), ())


@pytest.mark.parametrize(
    ("tail", "kvar", "outer", "inner", "holds"),
    [
        ("R", 0, ON_A, ON_C, True),
        ("R", 0, ON_C, ON_A, False),
        ("R", 0, ON_B, Isolation(1, 1, 2), True),
        ("R", 0, Isolation(1, 1, 2), ON_B, False),
        ("R", -50, ON_A, ON_C, False),  # The capacitor at B is then off.
        ("R", -50, ON_B, Isolation(1, 1, 2), True),
        ("A", 0, ON_B, ON_C, True),
        ("A", 0, ON_A, ON_C, False),  # The tie's tail is then off.
    ],
)
def test_which_faults_hold_the_restorations_of_which(tail, kvar, outer, inner, holds):
    restorations = row(tail, kvar)
    assert Nesting(restorations.simulator.grid, restorations.partitions[0]).holds(outer, inner) == holds


def test_no_exact_restoration_exceeds_that_of_a_case_which_holds_it():
    pairs = 0
    for seed in some_seeds(300):
        restorations = seeded_restorations(seed)
        nestings = {stage: Nesting(restorations.simulator.grid, own) for stage, own in restorations.partitions.items()}
        for outer, inner in permutations(restorations.found, 2):
            if outer[:2] == inner[:2] and nestings[outer.stage].holds(outer.isolation, inner.isolation):
                assert restorations.found[inner].worth <= restorations.found[outer].worth + 1e-6, seed
                pairs += restorations.found[inner].worth > 0
    assert pairs > 100


def test_a_bound_is_handed_down_and_spares_a_program(tune, monkeypatch):
    tune(settings, large_group_buses=0)
    monkeypatch.setattr("switchopt.models.simulator.plan.restorations._LEAST_ROUND", 1)
    restorations = row("R")
    search, tried = restorations._search, []

    def never_exact(restorer, case):
        tried.append(case.isolation)
        return search(restorer, case)._replace(most=1000.0, is_exact=False)

    monkeypatch.setattr(restorations, "_search", never_exact)
    monkeypatch.setattr(restorations, "_most_by_tables", lambda case: 1000.0)
    restorations.solve(steps=4 * settings.SETTINGS.first_steps)
    assert tried[3:] == [ON_A]
    assert len({own.most for own in restorations.found.values()}) == 1
    assert 100 <= restorations.found[0, 0, ON_C].most <= 151
