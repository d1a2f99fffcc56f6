"""The choice among many laterals where voltage limits bind on two branches, and are relaxed to the normal state."""

import random

import numpy as np
import pytest
from factories import some_seeds

from switchopt import Bus, Device, Line, Network, Study
from switchopt.instances.question.problem import Problem
from switchopt.models.plain import PlainSimulator
from switchopt.models.simulator import settings
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.restoration.search import restore_optimally
from switchopt.models.simulator.sectors import split_into_sectors

pytestmark = pytest.mark.filterwarnings("ignore")
STUDY = Study(v_min_pu=0.97)


def combs(seed, teeth):
    """Only the line to H fails. Two branches with fused laterals leave M, and a tie feeds the first one at its end."""
    rng, ohm = random.Random(seed), 10 / teeth
    buses = [Bus("S", 10, True), Bus("R", 10, True), Bus("H", 10), Bus("M", 10)]
    lines = [
        Line("a", "S", "H", 1, 1),
        Line("b", "H", "M", r_ohm=1),
        Line("t", "R", f"P{teeth}", 0, 0, 1, 0, None, True),
    ]
    devices = [Device("b", "remote"), Device("t", "remote")]
    for branch in "PQ":
        for number in range(1, teeth + 1):
            pole, before = f"{branch}{number}", f"{branch}{number - 1}" if number > 1 else "M"
            buses += [Bus(pole, 10), Bus(f"{pole}x", 10, p_kw=rng.uniform(100, 1100) / teeth)]
            lines += [Line(pole, before, pole, r_ohm=ohm), Line(f"{pole}x", pole, f"{pole}x", r_ohm=rng.uniform(0, 20))]
            devices.append(Device(f"{pole}x", "fuse", pole))
    return Network(buses, lines, devices)


def searched(network, tolerance_share=0.0):
    restorer = Simulator(Problem(network, STUDY)).restorer(np.zeros(1, np.uint8), max_steps=5_000_000)
    split_into_sectors(restorer.area.partition, 0, 0)
    restorer.request["tolerance_share"], restorer.request["annealing_factor"] = tolerance_share, 0
    restore_optimally(restorer, 0)
    return restorer


def voltages_pu(network, source, lines, loads_kw):
    """By set of loads and bus, for lines without reactance. Buses that the source does not reach get 1."""
    index, tree = network.topology.bus_index, PlainSimulator(network)._reach([source], frozenset(lines))
    on_path = np.zeros((len(index), len(index)))  # by bus, and by the bus at the end of a line
    line_ohm = np.zeros(len(index))
    for bus, (line, before) in ((bus, step) for bus, step in tree.items() if step):
        on_path[index[bus]] = on_path[index[before]]
        on_path[index[bus], index[bus]], line_ohm[index[bus]] = 1, line.r_ohm
    found, shared_ohm = np.ones(loads_kw.shape), on_path * line_ohm @ on_path.T
    for _ in range(20):
        found = 1 - loads_kw / found @ shared_ohm / (1000 * 10**2)
    return found


def most_kw_of_all_choices(network):
    loads_kw, closed = np.array([bus.p_kw for bus in network.buses]), PlainSimulator(network).closed
    least_pu = np.minimum(STUDY.v_min_pu, voltages_pu(network, "S", closed, loads_kw)) * (1 - 1e-9)
    laterals = np.flatnonzero(loads_kw)
    is_fed = np.ones((2 ** len(laterals), len(loads_kw)), bool)
    is_fed[:, laterals] = np.arange(len(is_fed))[:, None] >> np.arange(len(laterals)) & 1
    is_low = voltages_pu(network, "R", closed - {"b"} | {"t"}, is_fed * loads_kw) < least_pu
    return (is_fed @ loads_kw)[~(is_low & is_fed).any(axis=1)].max()


@pytest.mark.parametrize("is_large", [False, True])
def test_the_best_choice_is_that_of_brute_force(tune, is_large):
    tune(settings, large_group_buses=0 if is_large else 600)
    for seed in some_seeds(12):
        restorer = searched(combs(seed, 7))
        assert restorer.found["worth"] == pytest.approx(most_kw_of_all_choices(combs(seed, 7))), seed
        assert not restorer.found["is_cut_short"]


def test_sixty_laterals_take_little_work(tune):
    """Tangents that know only the lowest limit on the way from the tie take 15 million steps."""
    tune(settings, large_group_buses=0)
    restorers = [searched(combs(seed, 30), tolerance_share=2e-3) for seed in range(12)]
    assert sum(restorer.meter["work"] for restorer in restorers) < 1_000_000
