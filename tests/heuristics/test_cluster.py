"""A LocalCluster on loopback that loses and gains workers."""

import os
import signal
import time

import pytest
from distributed import Client, Future, LocalCluster

from switchopt import sensitivity, solve
from switchopt.exact.stages import search as stage_search
from switchopt.heuristics import cluster as cluster_module

SEARCH = {"network": "generated:300", "k": 20, "method": "spl-splbi", "starts": 60, "seed": 3}


@pytest.fixture
def cluster():
    solve("b4", 2, method="spl-splbi")  # fills the cache of machine code for the workers
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=60
    ) as found:
        yield found


def once_after(starts, action):
    pending = [action]
    return lambda news: news.starts >= starts and pending and pending.pop()()


def test_killed_and_added_workers_change_nothing(cluster):
    with Client(cluster, set_as_default=False) as client:
        pids = list(client.run(os.getpid).values())

    def kill_all_and_add_one():  # so the worker that holds the problem is among them
        for pid in pids:
            os.kill(pid, getattr(signal, "SIGKILL", signal.SIGTERM))
        cluster.scale(3)

    there = solve(**SEARCH, scheduler=cluster.scheduler_address, progress=once_after(5, kill_all_and_add_one))
    here = solve(**SEARCH)
    assert (there.switches, there.starts, there.evaluations, there.notes) == (
        here.switches,
        60,
        here.evaluations,
        here.notes,
    )


def test_a_result_that_cannot_be_fetched_at_first_does_not_lose_the_cluster(cluster, monkeypatch):
    fetch, failures = Future.result, [TimeoutError]

    def fail_once(future, timeout=None):
        if failures:
            raise failures.pop()
        return fetch(future, timeout)

    monkeypatch.setattr(Future, "result", fail_once)
    there, here = (solve(**SEARCH | {"starts": 4}, scheduler=own) for own in (cluster.scheduler_address, None))
    assert (there.switches, there.notes, failures) == (here.switches, here.notes, [])


@pytest.mark.parametrize("loss", ["workers", "scheduler"])
def test_a_lost_cluster_leaves_the_best_plan_so_far(cluster, monkeypatch, loss):
    monkeypatch.setattr(cluster_module, "_WITHOUT_WORKERS_S", 1.0)
    monkeypatch.setattr(cluster_module, "_CONNECT_TIMEOUT_S", 3)
    lose = cluster.close if loss == "scheduler" else lambda: cluster.scale(0)
    result = solve(**SEARCH | {"starts": 10**6}, scheduler=cluster.scheduler_address, progress=once_after(5, lose))
    assert "was lost" in " ".join(result.notes)
    assert result.switches == solve(**SEARCH | {"starts": result.starts}).switches


def test_the_workers_clocks_do_not_matter(cluster, monkeypatch):
    sent, run = [], cluster_module.Cluster._submit
    monkeypatch.setattr(cluster_module.Cluster, "_submit", lambda self, task: sent.append(task) or run(self, task))

    def an_hour_ahead():
        wall_time = time.time
        time.time = lambda: wall_time() + 3600

    with Client(cluster, set_as_default=False) as client:
        client.run(an_hour_ahead)
    there = solve(**SEARCH | {"starts": 4}, scheduler=cluster.scheduler_address, time_limit_s=600)
    assert (there.switches, len(sent)) == (solve(**SEARCH | {"starts": 4}).switches, 4)


def test_a_sensitivity_is_the_same_on_a_cluster(cluster):
    there, here = (sensitivity("b4", 5, samples=6, scheduler=address) for address in (cluster.scheduler_address, None))
    assert (there.samples, there.better_plan) == (here.samples, here.better_plan)


@pytest.mark.parametrize("route", ["stages", "feeders"])
def test_a_proof_spreads_over_the_cluster_and_survives_a_lost_worker(cluster, monkeypatch, route):
    monkeypatch.setattr(stage_search, "_WORTH_SHARING", 0)
    with Client(cluster, set_as_default=False) as client:
        victim = min(client.run(os.getpid).values())
    sent, submit = [], cluster_module.Cluster._submit

    def submit_and_kill_a_worker_once(self, task):
        sent.append(task)
        if len(sent) == 8:
            os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
        return submit(self, task)

    monkeypatch.setattr(cluster_module.Cluster, "_submit", submit_and_kill_a_worker_once)
    question = {
        "network": "generated:600",
        "k": 12,
        "method": "exact",
        "route": route,
        "warm_start": "none",
        "gap": 0.03,
    }
    there, here = solve(**question, scheduler=cluster.scheduler_address), solve(**question)
    assert (there.switches, there.lower_bound, there.notes) == (
        here.switches,
        pytest.approx(here.lower_bound),
        here.notes,
    )
    assert len(sent) > 8
