"""A time limit that ends the split by stage before it has a plan."""

import threading
from dataclasses import replace

import pytest
from test_stages import weak_tie

from switchopt import Study, evaluate, solve
from switchopt.exact import routes, standby
from switchopt.exact import settings as exact_settings
from switchopt.exact.stages.search import StageSearch
from switchopt.models.simulator import settings
from switchopt.runs.run import Run

STUDY = Study(placement="upstream", v_min_pu=0.95)


@pytest.fixture(autouse=True)
def every_feeder_is_large(tune):
    tune(settings, large_group_buses=0)
    tune(exact_settings, shortlist_candidates=0)


@pytest.mark.parametrize("jobs", [1, 2])
def test_the_plan_is_the_heuristics_if_the_time_ends_while_the_split_is_set_up(tune, monkeypatch, jobs):
    tune(exact_settings, short_limit=1e12)
    has_ended, start = threading.Event(), standby._start
    monkeypatch.setattr(standby, "_start", lambda *given: (start(*given), has_ended.set())[0])

    def too_slowly(workers, *given):
        assert has_ended.wait(60)
        workers.clock.stop()
        return StageSearch(workers, *given)

    monkeypatch.setattr(routes, "StageSearch", too_slowly)
    result = solve(weak_tie(), 4, study=STUDY, time_limit_s=1000, jobs=jobs)
    assert result.switches == solve(weak_tie(), 4, study=STUDY, method="spl-cm", starts=1).switches
    assert result.lower_bound == 0


def test_no_heuristic_stands_by_without_a_time_limit(monkeypatch):
    monkeypatch.setattr(standby, "_start", lambda *_: pytest.fail("its plan would depend on timing"))
    assert solve(weak_tie(), 4, study=STUDY, method="exact", route="stages").lower_bound > 0


def test_the_plan_has_devices_if_the_time_ends_while_the_first_search_is_set_up(monkeypatch):
    as_it_is = Run.as_it_is
    monkeypatch.setattr(Run, "as_it_is", lambda run, plan: (as_it_is(run, plan), run.clock.stop())[0])
    result = solve(weak_tie(), budget=4, study=replace(STUDY, switch_cost=1), time_limit_s=1000)
    assert len(result.switches) == 4
    assert result.value < 0.8 * evaluate(weak_tie(), study=STUDY).eens_kwh


def test_among_few_candidates_the_plan_is_as_good_as_iscprs_before_the_split_is_set_up(tune):
    tune(exact_settings, shortlist_candidates=100)
    news = []
    solve(weak_tie(), 4, study=STUDY, method="exact", route="stages", progress=news.append)
    first = next(own.best for own in news if own.phase == "bounding by stage")
    assert first == pytest.approx(solve(weak_tie(), 4, study=STUDY, method="iscpr").value)
