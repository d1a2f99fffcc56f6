"""A time limit that ends the split by stage before it has a plan."""

import threading

import pytest
from test_stages import weak_tie

from switchopt import Study, solve
from switchopt.exact import routes, standby
from switchopt.exact import settings as exact_settings
from switchopt.exact.stages.search import StageSearch
from switchopt.models.simulator import settings

STUDY = Study(placement="upstream", v_min_pu=0.95)


@pytest.fixture(autouse=True)
def every_feeder_is_large(tune):
    tune(settings, large_group_buses=0)


@pytest.mark.parametrize("jobs", [1, 2])
def test_the_plan_is_the_heuristics_if_the_time_ends_while_the_split_is_set_up(tune, monkeypatch, jobs):
    tune(exact_settings, short_limit=1e12)
    has_ended, start = threading.Event(), standby._start
    monkeypatch.setattr(standby, "_start", lambda *given: (start(*given), has_ended.set())[0])

    def too_slowly(workers, tracker):
        assert has_ended.wait(60)
        workers.clock.stop()
        return StageSearch(workers, tracker)

    monkeypatch.setattr(routes, "StageSearch", too_slowly)
    result = solve(weak_tie(), 4, study=STUDY, time_limit_s=1000, jobs=jobs)
    assert result.switches == solve(weak_tie(), 4, study=STUDY, method="spl-cm", starts=1).switches
    assert result.lower_bound == 0


def test_no_heuristic_stands_by_without_a_time_limit(monkeypatch):
    monkeypatch.setattr(standby, "_start", lambda *_: pytest.fail("its plan would depend on timing"))
    assert solve(weak_tie(), 4, study=STUDY, method="exact", route="stages").lower_bound > 0
