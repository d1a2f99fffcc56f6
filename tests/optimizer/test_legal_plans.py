"""No method may return, or call optimal, a plan that does not answer the question."""

import pytest

from switchopt import Bus, Item, Line, Network, Study, curve, solve
from switchopt.heuristics.multistart import Tracker
from switchopt.heuristics.search import Scored
from switchopt.instances.question.problem import Problem
from switchopt.models.clock import Clock

ONE_IN_SERIES = Study(max_in_series=1)


@pytest.fixture(scope="module")
def fork():
    """The best recloser by far is on LB, and it leaves no room for a second one on LC or LD."""
    loads = (("A", 1000), ("B", 100), ("C", 100), ("D", 100))
    buses = [Bus("S", 11, True), *(Bus(name, 11, p_kw=p_kw) for name, p_kw in loads)]
    lines = [Line("LA", "S", "A", 0.1, 4, candidate=False), Line("LB", "A", "B", 1, 4)]
    lines += [Line("LC", "B", "C", 0.1, 4), Line("LD", "B", "D", 0.1, 4)]
    return Network(buses, lines, catalogue=[Item("auto", "recloser", 1)])


@pytest.mark.parametrize("method", ["auto", "exact", "milp", "greedy", "iscpr", "rnd-fi", "sgr-bi", "spl-splbi"])
def test_a_plan_has_all_its_devices_although_fewer_would_do_better(fork, method):
    result = solve(fork, 2, study=ONE_IN_SERIES, method=method)
    assert (result.switches, result.value) == (("LC:auto", "LD:auto"), pytest.approx(5800))


def test_a_curve_and_a_warm_start_give_up_a_recloser_that_is_in_the_way(fork):
    assert [round(point.value) for point in curve(fork, 2, study=ONE_IN_SERIES).points] == [6760, 1960, 5800]
    assert solve(fork, 2, study=ONE_IN_SERIES, warm_start=["LB:auto"]).value == pytest.approx(5800)


def test_the_gate_turns_away_short_and_crowded_plans(fork):
    problem = Problem(fork, ONE_IN_SERIES, k=2)
    tracker = Tracker(problem, Clock())
    for ids in (["LB:auto"], ["LB:auto", "LC:auto"]):
        tracker.offer(Scored(1.0, problem.plan_of(ids)))
    assert tracker.best is None
    tracker.offer(Scored(9.0, problem.plan_of(["LC:auto", "LD:auto"])))
    assert tracker.incumbent.value == 9
