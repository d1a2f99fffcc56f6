"""The resources of the split by fault: a scenario can use each device only once."""

import numpy as np
import pytest
from factories import random_network, some_seeds

from switchopt import Study
from switchopt.exact.faults.column_generation import ColumnGeneration
from switchopt.exact.faults.scenarios import KINDS, NO_FUSE, build_split
from switchopt.instances.question.problem import Problem
from switchopt.models.clock import Clock
from switchopt.models.simulator.engine import Simulator


def root_after(rounds, simulator):
    generation = ColumnGeneration(simulator, Clock().flag)
    node = generation.root(())
    for _ in range(rounds):
        generation.tighten(node, 10 * simulator.score((), simulator.evaluator()).value)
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
