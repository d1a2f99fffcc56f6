"""The steps of the split by stage, against the linear program over all solutions of all subproblems."""

from dataclasses import replace
from itertools import combinations

import highspy
import numpy as np
import pytest
from factories import random_network, random_question, some_seeds
from hypothesis import given
from hypothesis import strategies as st

from switchopt import Bus, Device, Item, Line, Network, Study
from switchopt.exact.limits import FREE
from switchopt.exact.stages import settings
from switchopt.exact.stages.ascent import ascend
from switchopt.exact.stages.dials import PriceDials, ShareDials
from switchopt.exact.stages.learning.curriculum import Curriculum
from switchopt.exact.stages.learning.study import study
from switchopt.exact.stages.lists import Lists
from switchopt.exact.stages.multipliers import Budget, Multipliers
from switchopt.exact.stages.nodes import Node
from switchopt.exact.stages.relaxation import Accuracy, Relaxation, solve_with_copies
from switchopt.heuristics.search import Search
from switchopt.instances.question.problem import Problem
from switchopt.models.simulator.engine import Simulator

NO_STOP = np.zeros(1, np.uint8)
CATALOGUE = [Item("hand", "manual", 2, 1), Item("motor", "remote", 5, 0.1)]


class Climb:
    """This is the root of one problem, after its first step."""

    def __init__(self, problem, accuracy=None):
        self.search = Search(Simulator(problem), NO_STOP)
        self.relaxation = Relaxation.of(self.search)
        self.sharing, self.accuracy = self.relaxation.sharing, accuracy or Accuracy()
        self.bare = self.relaxation.value_of(0, (), NO_STOP, self.accuracy) + 1
        first = Multipliers.first(self.sharing, problem, 0.1 * self.bare / problem.allowance)
        self.root = self.raised(replace(Node.root(first, self.relaxation.count), accuracy=self.accuracy), 1)

    def raised(self, node, bursts):
        return ascend(self.search, replace(node, column_wait=10**6, rough_work=10**9), 1e12, bursts).node

    def value(self, multipliers, accuracy):
        solution = self.relaxation.solve(
            range(self.relaxation.count), multipliers.copy_prices(self.sharing), NO_STOP, accuracy
        )
        return solution.value + multipliers.constant(self.sharing)

    def linear_program(self, multipliers):
        """Let each subproblem blend all its sets of copies, and hold no more of one than is bought of its candidate."""
        solver, budget, limits = highspy.Highs(), multipliers.budget, multipliers.limits
        solver.silent()
        bought = [solver.addVariable(0, float(choice == FREE)) for choice in multipliers.choices]
        for purse, allowance in enumerate(budget.allowances):
            members = np.flatnonzero(budget.purse_of == purse)
            solver.addConstr(sum(budget.weights[own] * bought[own] for own in members) <= allowance)
        for row, (sign, most) in enumerate(zip(limits.signs, limits.most, strict=True)):
            solver.addConstr(sum(sign * bought[own] for own in limits.members[limits.row_of == row]) <= most)
        for part in (range(number, number + 1) for number in range(self.relaxation.count)):
            copies = range(len(self.sharing.candidate_of))[self.relaxation.copies_of(part)]
            weights = {}
            for own in (own for size in range(len(copies) + 1) for own in combinations(copies, size)):
                value = solve_with_copies(self.search, (part, np.array(own, int), self.accuracy)).value
                weights[own] = solver.addVariable(0, 1, value)
            solver.addConstr(sum(weights.values()) == 1)
            for copy in copies:
                held = sum(weight for own, weight in weights.items() if copy in own)
                solver.addConstr(held <= bought[self.sharing.candidate_of[copy]])
        solver.run()
        assert solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return solver.getObjectiveValue()


def small_climb(seed):
    network = random_network(seed, size=4, ties=1, devices=seed % 2 == 1)
    network = replace(network, lines=[replace(line, cost=0) for line in network.lines], catalogue=CATALOGUE)
    return Climb(Problem(network, Study(placement="upstream"), budget=8))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("kind", ["root", "mix", "at most", "at least", "none"])
def test_the_steps_reach_the_linear_program(tune, seed, kind):
    tune(settings, resting_doubt=0.0)
    climb = small_climb(seed)
    root = climb.raised(climb.root, 5)
    prices, purse_of = np.unique(climb.sharing.weights, return_inverse=True)
    hands, motors = np.flatnonzero(purse_of == 0), np.flatnonzero(purse_of == 1)
    multipliers = {
        "root": root.multipliers,
        "mix": root.multipliers.for_mix(Budget(climb.sharing.weights, purse_of, prices)),
        "at most": root.multipliers.for_child(motors, 1, 1),
        "at least": root.multipliers.for_child(hands, -1, 2),
        "none": root.multipliers.for_child(np.flatnonzero(root.use > 0.3), 1, 0),
    }[kind]
    node, best = climb.raised(root.child(multipliers), 6), climb.linear_program(multipliers)
    assert best * (1 - 1e-3) <= node.peaks[-1] <= best * (1 + 1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_a_node_comes_to_rest_only_near_the_linear_program(seed):
    climb = small_climb(seed)
    node, best = climb.root, climb.linear_program(climb.root.multipliers)
    while not node.is_at_rest(1.1 * best):
        node = ascend(climb.search, node, 1.1 * best).node
        assert node.centre.steps < 50
    assert node.bound >= 0.997 * best


def test_a_node_at_rest_is_not_worked_out_while_its_studies_gain():
    node = replace(small_climb(0).root, bound=90.0).with_centre(doubt=0.0)
    assert [replace(node, learnt=learnt).is_worked_out(100.0) for learnt in (0.0, 1.0)] == [True, False]


@pytest.mark.parametrize("seed", some_seeds(20))
def test_a_small_turn_makes_each_copy_dearer_by_its_pulls(seed):
    network, study, budget = random_question(seed, planning=True)
    climb, rng = Climb(Problem(network, study, **budget)), np.random.default_rng(seed)
    sharing, centre = climb.sharing, climb.root.multipliers
    centre = centre.for_child(np.arange(0, len(centre.choices), 2), 1, 1)
    shares = sharing.projected(1 + rng.random(len(sharing.candidate_of)))
    prices = np.full(len(centre.limit_prices), 0.01 * climb.bare)
    centre = replace(centre, shares=shares, purse_prices=np.array([0.01 * climb.bare]), limit_prices=prices)
    by_price = PriceDials(centre, sharing, 1.0, climb.root.use, 0.0)
    by_share = ShareDials(centre, sharing, 1.0, len(by_price.fixed_pulls))
    turns = 1e-6 * rng.standard_normal(len(by_price.fixed_pulls) + len(sharing.region_scales))
    turned = replace(by_price.turned(turns), shares=by_share.turned(turns))

    copies = np.flatnonzero(np.isfinite(centre.copy_prices(sharing)))
    pulls = by_price.pulls(sharing.candidate_of[copies], shares[copies]), by_share.pulls(copies)
    rises = sum(np.bincount(own.owners, own.strengths * turns[own.dials], len(copies)) for own in pulls)
    true_rises = turned.copy_prices(sharing)[copies] - centre.copy_prices(sharing)[copies]
    assert rises == pytest.approx(true_rises, abs=1e-3 * np.abs(true_rises).max(initial=0))
    fixed_rise = by_price.fixed_pulls @ turns[: len(by_price.fixed_pulls)]
    assert fixed_rise == pytest.approx(turned.constant(sharing) - centre.constant(sharing), rel=1e-4)


@pytest.mark.parametrize("seed", [3, 7, 11])
def test_a_forecast_stays_above_the_bound_when_tables_tighten_and_lessons_come(tune, seed):
    tune(settings, resting_doubt=0.0)
    climb = Climb(Problem(random_network(seed, size=40, reserves=True), k=6))
    node, curriculum, values = climb.raised(climb.root, 3), Curriculum(climb.relaxation), []
    for _ in range(4):
        accuracy, earlier = Accuracy(is_tight=True, lessons=curriculum.lessons), node.multipliers
        node = climb.raised(replace(node, accuracy=accuracy), 1)
        values.append(climb.value(node.multipliers, accuracy))
        assert node.centre.forecast(climb.sharing) == pytest.approx(values[-1], rel=1e-3)
        assert node.centre.forecast(climb.sharing, earlier) >= climb.value(earlier, accuracy) * (1 - 1e-9)
        for assignment in curriculum.next_assignments(node.multipliers.copy_prices(climb.sharing), 0.0, 1.0):
            curriculum.take(assignment, study(climb.search, assignment))
    assert values[-1] > 1.001 * values[0]


@given(st.lists(st.lists(st.integers(0, 9), max_size=4), min_size=1, max_size=5), st.data())
def test_lists_do_what_python_lists_do(plain, data):
    pairs = sorted((place, owner, member) for owner, own in enumerate(plain) for place, member in enumerate(own))
    _, owners, members = np.array(pairs, np.int64).reshape(-1, 3).T
    lists = Lists.of(members, owners, len(plain))
    positions = data.draw(st.lists(st.integers(0, 2 * len(plain) - 1), max_size=6))
    taken, expected = lists.joined(lists).taken(np.array(positions, int)), [(2 * plain)[own] for own in positions]
    assert [taken.at(position).tolist() for position in range(len(positions))] == expected
    assert taken.sums(np.arange(10.0)).tolist() == [sum(own) for own in expected]


def test_a_stage_with_many_existing_switches_starts_with_less_than_its_part_of_the_hours():
    """Both stages last an hour, and the hand switches are ready in the second."""
    buses = [Bus("0", 10, True), *(Bus(str(number), 10, p_kw=100) for number in range(1, 13))]
    lines = [Line(f"l{number}", str(number), str(number + 1), 1, 2) for number in range(12)]
    devices = [Device(f"l{number}", "manual", str(number), 1) for number in range(2, 12, 2)]
    problem = Problem(Network(buses, lines, devices=devices), Study(placement="upstream"), k=2)
    sharing = Relaxation(Simulator(problem)).sharing
    first, second = sharing.first_shares[sharing.candidate_of == problem.plan_of(["l5"])[0]]
    assert first + second == pytest.approx(1)
    assert 0.1 < second < 0.3
