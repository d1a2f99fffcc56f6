"""The resources of the split by fault: a scenario can use each device only once."""

import numpy as np
import pytest
from factories import random_network, some_seeds, with_planning_data

from switchopt import Bus, Item, Line, Network, Study
from switchopt.exact.faults.column_generation import ColumnGeneration
from switchopt.exact.faults.pricing.pricer import Pricer
from switchopt.exact.faults.scenarios import DEVICE, KINDS, NO_FUSE, build_split
from switchopt.instances.question.problem import Problem
from switchopt.models.clock import Clock
from switchopt.models.simulator.engine import Simulator


def root_after(rounds, simulator):
    generation = ColumnGeneration(simulator, Clock().flag)
    node, target = generation.root(()), 10 * simulator.value(())
    for _ in range(rounds):
        generation.tighten(node, target)
    return node


def providers_by_scenario(simulator):
    """Each candidate is listed once for each row that it provides."""
    (split, _), pool = build_split(simulator), root_after(8, simulator).pool
    providers = np.split(split.providers, split.provider_start[1:-1])
    for resources in np.split(pool.rows["resource"], pool.sections["rows"].cumsum()[:-1]):
        yield [index for resource in resources if resource % KINDS != NO_FUSE for index in providers[resource]]


@pytest.mark.parametrize("seed", some_seeds(12))
def test_a_column_from_a_neighbour_gives_no_second_row_for_a_device(seed):
    simulator = Simulator(Problem(random_network(seed, size=20, reserves=True), Study(placement="upstream"), 4))
    listed = list(providers_by_scenario(simulator))
    assert any(listed)
    assert all(len(own) == len(set(own)) for own in listed)


@pytest.mark.parametrize("seed", some_seeds(12))
def test_no_scenario_has_a_second_row_for_a_recloser(seed):
    network = with_planning_data(seed, random_network(seed, size=20, reserves=True))
    listed = list(providers_by_scenario(Simulator(Problem(network, Study(), budget=20))))
    assert any(listed)
    assert all(len(own) == len(set(own)) for own in listed)


def test_half_a_recloser_does_not_both_clear_a_fault_and_isolate_it():
    """Two spurs have a temporary fault of an hour each year, and one gets the recloser. The other darkens 1020 kW."""
    buses = [Bus("S", 10, True), Bus("A", 10, p_kw=1000), Bus("B", 10, p_kw=10), Bus("C", 10, p_kw=10)]
    spurs = [Line(end.lower(), "A", end, temporary_rate=1, temporary_h=1) for end in "BC"]
    network = Network(buses, [Line("a", "S", "A", candidate=False), *spurs], catalogue=[Item("auto", "recloser", 1)])
    assert root_after(20, Simulator(Problem(network, Study(), 1))).bound == pytest.approx(1020, rel=0.01)


@pytest.mark.parametrize("seed", some_seeds(12))
def test_all_scenarios_together_pay_no_more_in_margins_than_a_candidate_can_spare(seed):
    network = with_planning_data(seed, random_network(seed, size=20, reserves=seed % 2, limits=False))
    simulator = Simulator(Problem(network, Study(), 3))
    grid, (split, _), node = simulator.grid, build_split(simulator), root_after(4, simulator)
    pricer, providers = Pricer(simulator, split, Clock().flag), np.split(split.providers, split.provider_start[1:-1])
    resources, paid = pricer.resources_of(node), np.zeros(len(node.x))
    pricer.raise_multipliers(node, resources, np.ones(len(node.x)))
    for scenario, stake in zip(split.scenarios, resources.stakes, strict=True):
        feeder, speed = grid.feeders[scenario["feeder"]], grid.stages["speed"][scenario["stage"]]
        ties = grid.entries["site"][feeder["entry_start"] : feeder["entry_end"]]
        for site in {*range(feeder["start"], feeder["end"]), *ties}:
            resource = (site * split.speeds + speed) * KINDS + DEVICE
            paid[providers[resource]] += stake * resources.margins[resource]
    assert paid.any()
    assert (paid <= np.maximum(node.reduced_costs, 0) * (1 + 1e-9)).all()
