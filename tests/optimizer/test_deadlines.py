"""Commands that do many scores or solves keep one time limit. Time is simulated: it passes only with their work."""

import _thread
import re
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

import pytest
from factories import random_network
from test_stages import weak_tie

from switchopt import Device, Study, assess, curve, evaluate, schedule, sensitivity, solve
from switchopt.instances.question.problem import Problem
from switchopt.models import clock as clock_module
from switchopt.models.clock import Clock
from switchopt.models.simulator import settings
from switchopt.models.simulator.engine import Simulator
from switchopt.results import bad_years, failure_scores
from switchopt.runs import run, scorer


@pytest.fixture
def ticking(monkeypatch):
    """Let each call of a function take so many seconds, and give the list of the times at which they ended."""
    ends_s = [0]
    monkeypatch.setattr("switchopt.models.clock.working_seconds", lambda: ends_s[-1])

    def slow_down(owner, name, seconds):
        function = getattr(owner, name)

        def slowly(*given, **named):
            found = function(*given, **named)
            ends_s.append(ends_s[-1] + seconds)
            return found

        monkeypatch.setattr(owner, name, slowly)
        return ends_s

    return slow_down


def with_remote_switches(count):
    network = random_network(1, size=14, ties=2)
    return replace(network, devices=[Device(f"L{number}", "remote") for number in range(2, 2 + count)])


@pytest.mark.parametrize(("devices", "limit_s", "samples"), [(6, 205, 37), (12, 205, 11), (12, 25, 2)])
def test_failing_devices_get_as_many_scores_as_the_time_allows(ticking, devices, limit_s, samples):
    ends_s = ticking(failure_scores, "Scoring", 10)
    found = evaluate(with_remote_switches(devices), failure_to_operate=0.3, time_limit_s=limit_s)
    assert ends_s[-1] == limit_s - 5
    assert found.standard_error and f"only {samples} of" in found.notes[-1]
    assert bool(found.leans_on) == (samples > 2)


@pytest.mark.parametrize(("devices", "limit_s"), [(3, 500), (1, 1)])
def test_every_set_of_failed_devices_is_scored_if_samples_would_save_nothing(ticking, devices, limit_s):
    network = with_remote_switches(devices)
    expected = evaluate(network, failure_to_operate=0.3)
    ticking(failure_scores, "Scoring", 10)
    found = evaluate(network, failure_to_operate=0.3, time_limit_s=limit_s)
    assert (found.eens_kwh, found.standard_error) == (pytest.approx(expected.eens_kwh), None)


@pytest.mark.parametrize(("devices", "chance", "scores"), [(4, 0.3, 2**4), (12, 1e-9, 1 + 12)])
def test_no_set_of_failed_devices_is_scored_twice(ticking, devices, chance, scores):
    ends_s = ticking(failure_scores, "Scoring", 1)
    assert len(evaluate(with_remote_switches(devices), failure_to_operate=chance).leans_on) == devices
    assert ends_s[-1] == scores


def test_samples_end_with_the_first_that_there_is_no_time_for(ticking):
    """Most draws have no failed device here, and counting only those would hide the others."""
    ticking(failure_scores, "Scoring", 10)
    found = evaluate(with_remote_switches(12), failure_to_operate=0.02, time_limit_s=35)
    assert int(re.search(r"only (\d+) of 1000", found.notes[-1])[1]) < 30


def test_the_range_of_an_expected_value_holds_what_scores_that_were_cut_short_missed(tune):
    tune(settings, large_group_buses=0)
    network = with_remote_switches(12)
    network = replace(network, devices=[*network.devices, Device("T0", "remote"), Device("T1", "remote")])
    hurried = evaluate(network, failure_to_operate=1, time_limit_s=0)
    least, most = hurried.eens_range_kwh
    assert least * (1 - 1e-9) <= evaluate(network, failure_to_operate=1).eens_kwh < most


@pytest.mark.parametrize("is_time_left", [True, False])
def test_a_hurried_score_is_not_taken_for_the_rise_of_a_device(tune, is_time_left):
    tune(settings, large_group_buses=0)
    network = with_remote_switches(12)
    network = replace(network, devices=[*network.devices, Device("T0", "remote"), Device("T1", "remote")])
    with Clock(1e6) as clock:
        scores = failure_scores.FailureScores(Problem(network), (), 1.0, clock, greedy=False, with_events=False)
        assert scores.needed(frozenset(), share=0.0).doubt_kwh
        if not is_time_left:
            clock.stop()
        later = scores.in_time(frozenset())
    assert later.doubt_kwh is None if is_time_left else later is None


def test_a_time_limit_ends_the_drawing_of_years_and_says_so(monkeypatch):
    monkeypatch.setattr(bad_years, "_EVENTS_AT_ONCE", 5000)
    hurried, whole = (evaluate("b4", years=50_000, time_limit_s=limit_s) for limit_s in (0, None))
    assert hurried.notes[-1].startswith("there was time to draw only") and not whole.notes
    assert hurried.yearly["eens_kwh"]["mean"] == pytest.approx(whole.eens_kwh, rel=0.1)
    assert hurried.yearly != whole.yearly


def test_completing_a_warm_start_leaves_time_for_the_bound_and_gives_a_true_value(tune, monkeypatch):
    tune(settings, large_group_buses=0)
    now_s, complete, values = [0], run.complete, []
    monkeypatch.setattr("switchopt.models.clock.working_seconds", lambda: now_s[0])

    def until_stopped(search, *given, **named):
        while now_s[0] < 1000 and not search.out_of_time:
            now_s[0] += 100
            time.sleep(0.2)  # The clock's thread needs a moment to see this.
        return complete(search, *given, **named)

    monkeypatch.setattr(run, "complete", until_stopped)
    study = Study(placement="upstream", v_min_pu=0.95)
    best = solve(weak_tie(), 4, study=study, method="iscpr")
    asked = {"warm_start": best.switches, "route": "stages", "progress": lambda news: values.append(news.best)}
    found = solve(weak_tie(), 4, study=study, time_limit_s=1000, **asked)
    assert values[0] == pytest.approx(best.value)
    assert found.gap < 0.5


@pytest.mark.parametrize(
    "ask",
    [
        lambda: assess("b4", ["S10", "T1"], time_limit_s=30),
        lambda: sensitivity("b4", switches=["S10", "T1"], samples=3, rate_spread=5),
        lambda: solve("b4", 2, method="milp", time_limit_s=30),
        lambda: solve("b4", 2, route="cuts", time_limit_s=30),
        lambda: evaluate("b4", ["S10", "T1"], failure_to_operate=0.1, time_limit_s=30),
    ],
    ids=["assess", "sensitivity", "milp", "cuts", "evaluate"],
)
def test_every_restorer_under_a_time_limit_reads_the_flag_of_a_clock(monkeypatch, ask):
    flags, stops, start, restorer = [], [], Clock.__init__, Simulator.restorer

    def noting_flag(clock, *given):
        start(clock, *given)
        flags.append(clock.flag)

    def noting_stop(simulator, stop=None, **named):
        stops.append(stop)
        return restorer(simulator, stop, **named)

    monkeypatch.setattr(Clock, "__init__", noting_flag)
    monkeypatch.setattr(Simulator, "restorer", noting_stop)
    ask()
    assert stops and {*map(id, stops)} <= {*map(id, flags)}


def test_a_sample_fails_if_its_time_ends_before_the_plan_is_scored(tune, monkeypatch):
    tune(settings, large_group_buses=0)
    monkeypatch.setattr(scorer, "_last_scoring_s", lambda *_: 0)
    found = sensitivity(weak_tie(), switches=solve(weak_tie(), 4, method="greedy").switches, samples=2)
    assert (found.samples, [cause[:14] for _, cause in found.failed]) == ((), ["the time limit"] * 2)


@pytest.mark.parametrize(("limit_s", "solves", "has_every_bound"), [(0, 4, False), (72, 5, False), (300, 7, True)])
def test_a_schedule_finds_a_programme_first_and_begins_no_solve_that_it_has_no_time_for(
    ticking, limit_s, solves, has_every_bound
):
    asked = {"network": "b4", "budgets": [1] * 4, "study": Study(switch_cost=1), "gap": 0.5}
    whole = schedule(**asked, time_limit_s=None)
    ends_s = ticking(sys.modules[schedule.__module__], "Simulator", 10)
    found = schedule(**asked, time_limit_s=limit_s)
    assert (len(found.years), len(ends_s) - 1) == (4, solves)
    assert (found.lower_bound == pytest.approx(whole.lower_bound)) == has_every_bound
    assert found.lower_bound <= whole.lower_bound * (1 + 1e-9)


def test_ctrl_c_between_the_solves_of_a_schedule_returns_the_programme(monkeypatch):
    search = sys.modules[schedule.__module__]._Search
    offer = search._offer

    def interrupted(self, results):
        offer(self, results)
        _thread.interrupt_main()
        while not self._clock.expired:
            time.sleep(0.01)

    monkeypatch.setattr(search, "_offer", interrupted)
    found = schedule("b4", [1, 1, 1], study=Study(switch_cost=1))
    assert (found.interrupted, [len(year.added) for year in found.years]) == (True, [1, 1, 1])


def test_a_curve_over_money_does_not_rise_where_time_has_spoilt_a_score(monkeypatch):
    result = run.Run.result

    def spoilt(own, method):
        found = result(own, method)
        return found._with(value=2 * found.value) if own.problem.budget == 2 else found

    monkeypatch.setattr(run.Run, "result", spoilt)
    points = curve("b4", budget=3, step=1, study=Study(switch_cost=1)).points
    assert (points[2].switches, points[2].gain, points[2].cost) == (points[1].switches, 0, 1)
    assert points[3].value < points[2].lower_bound < points[2].value


def test_the_tables_of_a_schedule_need_no_further_score(monkeypatch):
    found = schedule("b4", [1, 1], study=Study(switch_cost=1))
    monkeypatch.setattr(Simulator, "__init__", lambda *_: pytest.fail("a score has no time limit here"))
    assert [row["year"] for row in found.tables()["programme"]] == [1, 2]


@pytest.mark.parametrize("interrupted", [False, True])
def test_a_report_starts_no_further_search_after_ctrl_c(cli, monkeypatch, interrupted):
    monkeypatch.setattr(
        "switchopt.solve", lambda *given, **named: solve(*given, **named)._with(interrupted=interrupted)
    )
    assert cli("report b4 -k 2 --samples 2 -o page.html").status == 0
    page = Path("page.html").read_text()
    assert ["larger budget" in page, "chosen-again" in page] == [not interrupted] * 2


def test_ctrl_c_at_the_very_start_of_a_job_stops_its_clock(monkeypatch):
    clock, start = Clock(), threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda thread: (start(thread), time.sleep(0.1)))

    def job():
        _thread.interrupt_main()
        while not clock.expired:
            time.sleep(0.01)
        return "its best"

    try:
        assert (clock.run(job), clock.interrupted) == ("its best", True)
    except KeyboardInterrupt:
        clock.stop()
        pytest.fail("Ctrl-C got past the clock")


@pytest.mark.parametrize(("seconds", "calls"), [(0.1, 0), (2, 1)])
def test_only_a_long_job_gives_freed_memory_back(ticking, monkeypatch, seconds, calls):
    made, give_back = [], clock_module._give_memory_back
    monkeypatch.setattr(clock_module, "_give_memory_back", lambda: made.append(give_back()))
    ticking(run.Run, "result", seconds)
    solve("b4", 2, method="greedy")
    assert len(made) == calls
