"""`calibrate`, on histories that can be checked by hand and on those drawn from known rates."""

from dataclasses import replace
from pathlib import Path

import pytest
from factories import brute_force, check_proof, random_question

from switchopt import (
    Bus,
    Device,
    InputError,
    Line,
    Network,
    Observation,
    calibrate,
    evaluate,
    load_network,
    load_plan,
    save_network,
    sensitivity,
    solve,
    validate,
    write_report,
)
from switchopt.benchmarks.calibration import drawn_events, given_and_true, rate_error
from switchopt.models.plain import PlainSimulator

# A trunk with a fused lateral to B, and a second feeder.
NETWORK = Network(
    [Bus("S", 10, True), *(Bus(name, 10, p_kw=100, customers=10) for name in "ABCDE")],
    [Line(end.lower(), start, end, 0.1, 5) for start, end in ("SA", "AB", "AC", "SD", "CE")],
    [Device("b", "fuse", "A")],
)


def indices(years, **by_bus):
    return [Observation(name, saifi, 2 * saifi, years) for name, saifi in by_bus.items()]


def rates(found):
    return {line.id: line.failure_rate for line in found.network.lines}


def test_many_years_give_each_zone_its_own_rate_and_one_year_moves_it_less():
    long, short = (calibrate(NETWORK, indices(years, A=3, B=9, C=3, D=1, E=3)) for years in (1000, 1))
    assert rates(long) == pytest.approx({"a": 1, "b": 6, "c": 1, "d": 1, "e": 1}, rel=0.01)
    assert [line.repair_h for line in long.network.lines] == pytest.approx([2] * 5, rel=0.01)
    assert 1 < rates(short)["b"] / rates(short)["a"] < 5
    assert (short.faults, short.notes) == (10, ())
    plain = PlainSimulator(short.network).evaluate([])
    assert (plain.customer_interruptions, plain.customer_hours) == pytest.approx((190, 380), rel=0.005)


def test_what_one_bus_has_beyond_its_zone_is_kept_apart():
    found = calibrate(NETWORK, indices(1000, A=3, B=3, C=3, D=1, E=5))
    assert [bus.outside_saifi for bus in found.network.buses] == pytest.approx([0, 0, 0, 0, 0, 2])
    assert (rates(found)["a"], evaluate(found.network).saifi) == pytest.approx((1, 3), rel=0.01)


def test_a_month_in_which_all_feeders_are_off_alike_is_the_grid_above_and_can_be_left_out():
    def row(name, *counts):
        months = " ".join(map(str, [*counts, *[0] * (12 - len(counts))]))
        return Observation(name, sum(counts), sum(counts), saifi_by_month=months, saidi_h_by_month=months)

    history = [*(row(name, 1, 2) for name in "ABCE"), row("D", 1, 0, 3)]
    assert [(own.outside.saifi, round(own.after.saifi, 2)) for own in calibrate(NETWORK, history).feeders] == [
        (1, 3),
        (1, 4),
    ]
    assert calibrate(NETWORK, history, leave_out=["2024-02"]).feeders[0].observed.saifi == pytest.approx(12 / 11)


def test_stated_outside_outages_take_their_part():
    found = calibrate(NETWORK, [Observation("a", 4, 8), Observation("d", 2, 2)], outside_saifi=1, outside_saidi_h=1)
    assert (rates(found)["d"], evaluate(found.network).feeders[1].saifi) == pytest.approx((1, 2), rel=0.01)
    with pytest.raises(InputError, match="more than feeder d has in all"):
        calibrate(NETWORK, [Observation("d", 2, 2)], outside_saifi=3)


def test_events_from_an_untidy_table_to_a_report(cli):
    save_network(NETWORK, "town")
    rows = [
        "Outages 2023-24",
        "ID;Hours;Customers;Date",
        "a;2,5;40;2023-01-05",
        "b;1;10;2023-03-01 14:00",
        "b;9;;7.7.2024",
        "S;1;;2024-01-01",
        "gone;1;1;2024-01-01",
        "d;0,01;10;2024-02-02",
    ]
    Path("faults.csv").write_text("\n".join(rows))
    assert "needs --years" in cli("calibrate town --history faults.csv -o fitted").err
    found = cli("calibrate town --history faults.csv --years 2 -o fitted --json").json
    assert found["feeders"][0]["observed"] == pytest.approx(
        {"saifi": (40 + 10 + 10 + 40) / 80, "saidi_h": (100 + 10 + 90 + 40) / 80}
    )
    assert found["feeders"][0]["after"] == pytest.approx(found["feeders"][0]["observed"], rel=0.005)
    assert (found["faults"], found["unmatched"], "1 events are momentary" in " ".join(found["notes"])) == (
        3,
        ["gone"],
        True,
    )
    assert (
        cli("calibrate town --history faults.csv --years 2 --leave-out 2024-07 -o calm.xlsx --json").json["faults"] == 2
    )

    write_report(solve("fitted", 1), "plan.html", curve_time_limit_s=0)
    page = Path("plan.html").read_text()
    assert "calibrated to faults.csv: 3 faults" in page and "id='hours-observed'" in page
    assert load_network("calm.xlsx").fit
    assert (
        len(
            {
                sample.plan_value
                for sample in sensitivity("fitted", 1, samples=4, load_spread=1, rate_spread=1, from_fit=True).samples
            }
        )
        == 4
    )
    assert "has no fit" in cli("sensitivity town -k 1 --from-fit").err


@pytest.mark.parametrize(
    ("history", "cause"),
    [
        ([Observation("a", 10, 0.01)], "no failure data could produce the history of feeder a"),
        ([Observation("a", 0, 3)], "no failure data could produce the history of feeder a"),
        (indices(5, A=3, B=1, C=3, E=3), "fewer interruptions than those before it, as the history does from bus B"),
        ([Observation("a", 1, 1)], "says nothing of feeder d"),
    ],
)
def test_what_cannot_be_fitted_is_said(history, cause):
    assert cause in " ".join(calibrate(NETWORK, history).notes)


def test_a_faulty_history_is_named_by_its_row_and_does_not_stop_the_network(tmp_path):
    save_network(NETWORK, tmp_path)
    (tmp_path / "history.csv").write_text("id,saifi\nA,1\nB,-2\n")
    assert load_network(tmp_path).fingerprint == NETWORK.fingerprint
    with pytest.raises(InputError, match=r"history\.csv, row 3, column saifi"):
        calibrate(NETWORK, tmp_path / "history.csv")


@pytest.mark.parametrize("seed", range(3))
def test_the_fit_converges_to_the_true_rates(seed):
    given, true = given_and_true(seed)
    errors = [
        rate_error(calibrate(given, [*drawn_events(true, years, seed)], years=years).network, true)
        for years in (2, 8000)
    ]
    assert errors[1] < min(0.03, errors[0] / 5)


@pytest.mark.parametrize("seed", range(8))
def test_proofs_hold_with_outside_outages(seed):
    network, study, budget = random_question(seed, planning=True)
    network = replace(
        network,
        buses=[replace(bus, outside_saifi=0.1 * at, outside_saidi_h=0.3) for at, bus in enumerate(network.buses)],
    )
    result = solve(network, study=study, method="exact", **budget)
    check_proof(network, study, brute_force(network, study, **budget), **budget)
    assert result.after.eens_kwh == pytest.approx(PlainSimulator(network, study).evaluate(result.switches).eens_kwh)
    assert validate(network, result.switches, study=study).ok


def test_mux_is_fitted_to_its_own_history(data_file):
    found = calibrate(data_file("mux.gdb.zip"))
    assert [own.id for own in found.feeders] == ["1_TAP2_1", "2_TAP2_1"]
    after = [index for own in evaluate(found.network).feeders for index in (own.saifi, own.saidi_h)]
    assert after == pytest.approx([3.248, 1.486, 1.382, 1.605], rel=0.005)
    assert solve(found.network, 1, method="greedy").to_dict()["placeholder_data"] == []


def test_the_stored_calibrated_network_and_its_plan_open():
    stored = Path(__file__).parents[1] / "stored"
    network = load_network(stored / "network-calibrated")
    plan = load_plan(stored / "plan-3.json", network)
    assert [len(rows) for rows in (network.history, network.about, network.fit, network.observed)] == [5, 1, 3, 5]
    assert evaluate(network, plan.switches, study=plan.study).interruption_cost == pytest.approx(
        plan.figures["interruption_cost"]
    )
