"""Branching on counts: the two children hold every plan of their parent, and neither holds its fractional one."""

import numpy as np
import pytest
from factories import random_question

from switchopt.exact.counts import Counts
from switchopt.exact.faults.column_generation import ColumnGeneration
from switchopt.exact.limits import FREE, IN, OUT
from switchopt.instances.question.problem import Problem
from switchopt.models.simulator.engine import Simulator


def holds(node, x):
    limits = node.limits
    counts = np.bincount(limits.row_of, x[limits.members], len(limits.most))
    is_decided = (x[node.choices == IN] == 1).all() and not x[node.choices == OUT].any()
    return is_decided and (limits.signs * counts <= limits.most).all()


@pytest.mark.parametrize("seed", range(12))
def test_the_children_part_the_plans(seed):
    network, study, _ = random_question(seed, planning=True)
    simulator, rng = Simulator(Problem(network, study, 2)), np.random.default_rng(seed)
    root = ColumnGeneration(simulator, np.zeros(1, np.uint8)).root(())
    x = rng.uniform(0.15, 0.3, len(root.x))
    sets = Counts(simulator.grid, simulator.sizes.sites).most_in_doubt(root.choices, x, 4)
    assert sets
    for members in sets:
        whole = int(x[members].sum())
        children = root.child(members, 1, whole), root.child(members, -1, whole + 1)
        assert not any(holds(child, x) for child in children)
        for plan in (rng.random((50, len(x))) < 0.25).astype(float):
            assert sum(holds(child, plan) for child in children) == holds(root, plan)
    assert (root.choices == FREE).all()
