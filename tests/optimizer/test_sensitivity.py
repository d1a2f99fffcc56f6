import _thread
import sys
from itertools import combinations

import numpy as np
import pytest
from factories import random_network

from switchopt import Bus, Line, Network, sensitivity
from switchopt.instances.question.sampling import Uncertainty
from switchopt.models.plain import PlainSimulator


def test_without_spread_there_is_no_regret():
    found = sensitivity("b4", 15, samples=4, rate_spread=1, load_spread=1)
    assert (found.mean_regret, found.mean_regret_limit, found.better_plan) == (0, 0, None)
    assert set(found.frequencies.values()) == {1}


@pytest.mark.parametrize("seed", range(4))
def test_frequencies_and_regrets_equal_brute_force(seed):
    network = random_network(seed, size=7, ties=2)
    lines = [line.id for line in network.lines]
    found = sensitivity(
        network,
        switches=lines[:3] if seed == 3 else None,
        k=None if seed == 3 else 3,
        samples=12,
        rate_spread=4,
        load_spread=1.1,
        seed=seed,
    )
    plans = list(combinations(lines, 3))
    simulators = [PlainSimulator(found.sample_network(number)) for number in range(12)]
    values = {plan: np.array([plain.evaluate(plan).eens_kwh for plain in simulators]) for plan in plans}
    least = np.min(list(values.values()), axis=0)
    regrets = values[found.switches] / least - 1
    assert [sample.regret for sample in found.samples] == pytest.approx(regrets, abs=1e-9)
    assert (found.mean_regret, found.regret_percentiles[90]) == pytest.approx(
        (regrets.mean(), np.percentile(regrets, 90))
    )
    assert [values[sample.switches][sample.number] for sample in found.samples] == pytest.approx(least)
    for switch, share in found.frequencies.items():  # equal plans leave a range
        optima = [
            [switch in plan for plan in plans if values[plan][number] <= least[number] * (1 + 1e-9)]
            for number in range(12)
        ]
        assert sum(map(all, optima)) <= round(12 * share) <= sum(map(any, optima))
        assert sum(found.stand_ins[switch].values()) <= 1 - share + 1e-9
    best_met = min(values[sample.switches].mean() for sample in found.samples)
    assert (found.better_plan is not None) == (best_met < found.mean_value * (1 - 1e-9))
    assert found.better_plan is None or found.better_plan.mean_value == pytest.approx(best_met)


def test_the_factors_have_the_stated_median_and_percentile(b4):
    drawn = [Uncertainty(3, 1.5, 0).draw(b4, number) for number in range(100)]
    rates = [
        new.failure_rate / old.failure_rate
        for own in drawn
        for old, new in zip(b4.lines, own.lines, strict=True)
        if old.failure_rate
    ]
    loads = [new.p_kw / old.p_kw for own in drawn for old, new in zip(b4.buses, own.buses, strict=True) if old.p_kw]
    assert [*np.percentile(rates, [50, 95]), *np.percentile(loads, [50, 95])] == pytest.approx([1, 3, 1, 1.5], rel=0.05)


def test_any_number_of_jobs_gives_the_same(cli):
    one, three = (
        cli(f"sensitivity valley --budget 20000 --samples 8 --load-spread 2 --json --jobs {jobs}").json
        for jobs in (1, 3)
    )
    assert one | {"seconds": 0} == three | {"seconds": 0}
    assert (len(one["samples"]), one["failed"]) == (8, [])


def test_a_sample_whose_load_flow_fails_is_counted_and_named():
    network = Network(
        [Bus("S", 10, True), Bus("A", 10, p_kw=2000), Bus("B", 10, p_kw=100)],
        [Line("a", "S", "A", 1, 1, r_ohm=10), Line("b", "A", "B", 1, 1)],
    )
    found = sensitivity(network, 1, samples=20, load_spread=2)
    assert found.failed and found.samples
    assert sorted([*(number for number, _ in found.failed), *(own.number for own in found.samples)]) == list(range(20))
    assert all("does not converge" in cause for _, cause in found.failed)
    assert f"{len(found.failed)} could not be solved" in str(found)


def test_a_sample_that_is_not_proven_gets_an_upper_limit():
    hurried, full = (sensitivity("b4", 15, samples=3, rate_spread=5, time_limit_s=limit_s) for limit_s in (0, None))
    assert not any(sample.proven for sample in hurried.samples)
    for short, whole in zip(hurried.samples, full.samples, strict=True):
        assert short.regret <= whole.regret <= short.regret_limit


@pytest.mark.parametrize("scored", [0, 2])
def test_plans_are_compared_only_as_far_as_every_sample_had_time(b4, monkeypatch, scored):
    """The time of one sample ends while it scores the next plan."""
    module, poor = sys.modules[sensitivity.__module__], [line.id for line in b4.lines[:6]]
    values_of, calls = module._values_of, []

    def running_out(plans, clock):
        for number, plan in enumerate(plans):
            if number == scored:
                clock.stop()
            yield plan

    def limited(plans, simulator, clock):
        calls.append((list(plans), clock.limit_s))
        return values_of(running_out(plans, clock) if len(calls) == 3 else plans, simulator, clock)

    monkeypatch.setattr(module, "_values_of", limited)
    found = sensitivity(b4, switches=poor, samples=6, rate_spread=5, time_limit_s=50, jobs=1)
    rivals = calls[1][0]
    assert {limit_s for _, limit_s in calls} == {50} and len(rivals) > 2 and not found.interrupted
    assert found.notes == (f"the time limit let only {scored} of {len(rivals)} other plans be compared",)
    simulators = [PlainSimulator(found.sample_network(number)) for number in range(6)]
    means = [np.mean([plain.evaluate(plan).eens_kwh for plain in simulators]) for plan in rivals[:scored]]
    assert (found.better_plan and found.better_plan.mean_value) == (pytest.approx(min(means)) if scored else None)


def test_ctrl_c_returns_the_samples_so_far():
    found = sensitivity("b4", 5, samples=10**5, progress=lambda _, done, __: done == 3 and _thread.interrupt_main())
    assert found.interrupted
    assert found.samples[:3] == sensitivity("b4", 5, samples=3).samples


@pytest.mark.parametrize("options", ["-k 2 --rate-spread 0.5", "-k 2 --samples 0", "", "-k 2 --switches S1"])
def test_a_wrong_option_is_refused(cli, options):
    assert cli(f"sensitivity b4 {options}").status == 2
