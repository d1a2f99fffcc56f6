"""Commands that do many scores or solves keep one time limit. Time is simulated: it passes only with their work."""

from dataclasses import replace

import pytest
from factories import random_network

from switchopt import Device, evaluate
from switchopt.models.simulator import settings
from switchopt.results import bad_years, failing_devices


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


@pytest.mark.parametrize(("devices", "limit_s", "samples"), [(6, 205, 12), (12, 205, 10), (12, 25, 2)])
def test_failing_devices_get_as_many_scores_as_the_time_allows(ticking, devices, limit_s, samples):
    ends_s = ticking(failing_devices, "Scoring", 10)
    found = evaluate(with_remote_switches(devices), failure_to_operate=0.3, time_limit_s=limit_s)
    assert ends_s[-1] == limit_s - 5
    assert found.standard_error and f"only {samples} of" in found.notes[-1]
    assert bool(found.leans_on) == (samples > 2)


@pytest.mark.parametrize(("devices", "limit_s"), [(3, 500), (1, 1)])
def test_every_set_of_failed_devices_is_scored_if_samples_would_save_nothing(ticking, devices, limit_s):
    network = with_remote_switches(devices)
    expected = evaluate(network, failure_to_operate=0.3)
    ticking(failing_devices, "Scoring", 10)
    found = evaluate(network, failure_to_operate=0.3, time_limit_s=limit_s)
    assert (found.eens_kwh, found.standard_error) == (pytest.approx(expected.eens_kwh), None)


def test_the_range_of_an_expected_value_holds_what_scores_that_were_cut_short_missed(tune):
    tune(settings, large_group_buses=0)
    network = with_remote_switches(12)
    network = replace(network, devices=[*network.devices, Device("T0", "remote"), Device("T1", "remote")])
    hurried = evaluate(network, failure_to_operate=1, time_limit_s=0)
    least, most = hurried.eens_range_kwh
    assert least * (1 - 1e-9) <= evaluate(network, failure_to_operate=1).eens_kwh < most


def test_a_time_limit_ends_the_drawing_of_years_and_says_so(monkeypatch):
    monkeypatch.setattr(bad_years, "_EVENTS_AT_ONCE", 5000)
    hurried, whole = (evaluate("b4", years=50_000, time_limit_s=limit_s) for limit_s in (0, None))
    assert hurried.notes[-1].startswith("there was time to draw only") and not whole.notes
    assert hurried.yearly["eens_kwh"]["mean"] == pytest.approx(whole.eens_kwh, rel=0.1)
    assert hurried.yearly != whole.yearly
