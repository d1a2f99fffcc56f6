from dataclasses import replace

import highspy
import pyomo.environ as pyo
import pytest
from factories import B4_OPTIMUM_15, brute_force, random_network, random_study, some_seeds

from switchopt import InputError, Milp, Study, evaluate, solve, validate
from switchopt.models.milp import lindistflow, switching


def at_500_a(b4):
    return replace(b4, lines=[replace(line, ampacity_a=500) for line in b4.lines])


@pytest.mark.parametrize(("k", "lossless", "ac"), [(15, 11434.6375, 12285.8125), (20, 10007.3025, 11002.095)])
def test_b4(b4, k, lossless, ac):
    result = solve(b4, k, method="milp")
    assert lossless * (1 - 1e-9) <= result.milp_objective <= ac
    assert result.lower_bound == pytest.approx(result.milp_objective)
    assert result.eens_kwh == pytest.approx(evaluate(b4, result.switches).eens_kwh)
    assert (len(result.switches), result.status, result.warm_start_accepted) == (k, "feasible", True)


@pytest.mark.parametrize(("k", "optimum"), [(15, 10124.4975), (20, 8481.98)])
def test_b4_where_no_limit_binds(b4, k, optimum):
    result = solve(at_500_a(b4), k, method="milp", warm_start="none")
    assert (result.milp_objective, result.eens_kwh) == pytest.approx((optimum, optimum))
    assert (result.status, result.warm_start_accepted) == ("optimal", None)
    validation = validate(at_500_a(b4), result.switches)
    assert (validation.ok, validation.faults, validation.faults_checked) == (True, (), 67)


@pytest.mark.parametrize("seed", some_seeds(60))
def test_the_bound_against_brute_force(seed):
    limits, devices = seed % 3 > 0, seed % 2 == 1
    network = random_network(
        seed, size=7, limits=limits, devices=devices, capacitors=seed % 10 == 4, ratios=seed % 7 > 3
    )
    study = random_study(seed, devices=devices, objective=("eens", "eens", "saidi", "eens", "cost")[seed % 5])
    budget = {"budget": 14} if seed % 4 == 3 else {"k": 3}
    optimum, result = brute_force(network, study, **budget), solve(network, study=study, method="milp", **budget)
    assert result.milp_objective <= optimum * (1 + 1e-6)
    if not limits:
        assert (result.milp_objective, result.value) == pytest.approx((optimum, optimum), rel=1e-6)
    assert validate(network, result.switches, study=study).ok


@pytest.mark.parametrize("seed", some_seeds(25))
def test_the_validator_passes_dense_plans(seed):
    network = random_network(seed, size=9, ties=4, ratios=seed % 2)
    switches = [line.id for position, line in enumerate(network.lines) if position % 5]
    validation = validate(network, switches, study=random_study(seed))
    assert validation.ok, validation.faults
    assert validation.milp_kwh <= validation.simulator_kwh * (1 + 1e-6)


def test_the_validator_finds_the_transfers_that_losses_spoil(b4):
    validation = validate(b4, k=15)
    assert validation.ok
    assert validation.milp_kwh < validation.simulator_kwh
    assert validation.faults
    assert all(row.kind == "finding" and "A on the 325 A line" in row.cause for row in validation.faults)


@pytest.mark.parametrize(
    ("owner", "name", "broken"),
    [
        (switching.Switching, "feed_along_routes", lambda self: None),
        (switching.Switching, "restore_gray_buses_only", lambda self: None),
        (lindistflow.LinDistFlow, "limit_currents", lambda self: None),
        (lindistflow.Ratings, "line_kva", lambda self, line, rise: 4500.0),
    ],
)
def test_a_broken_model_fails_validation(cli, monkeypatch, owner, name, broken):
    command = f"validate b4 --json --switches {','.join(B4_OPTIMUM_15)}"
    assert cli(command).status == 0
    monkeypatch.setattr(owner, name, broken)
    outcome = cli(command)
    assert (outcome.status, outcome.json["ok"]) == (1, False)
    assert any(row["kind"] == "failure" for row in outcome.json["faults"])


def test_a_start_that_breaks_an_added_constraint_is_reported_as_rejected(b4):
    milp = Milp(b4, 15)
    assert milp.solve(warm_start=B4_OPTIMUM_15).warm_start_accepted is True
    milp.model.mine = pyo.Constraint(expr=milp.model.switch["T1"] == 0)
    result = milp.solve(warm_start=B4_OPTIMUM_15)
    assert result.warm_start_accepted is False
    assert "T1" not in result.switches
    milp.model.contrary = pyo.Constraint(expr=milp.model.switch["T1"] == 1)
    with pytest.raises(InputError, match="infeasible"):
        milp.solve()


def test_stopping_at_a_gap_keeps_a_valid_bound(b4):
    result = solve(b4, 15, method="milp", gap=0.3)
    assert 0.7 * result.milp_objective <= result.lower_bound <= 11434.6375 * (1 + 1e-9)


def test_no_time_still_gives_a_plan(b4):
    result = solve(b4, 15, method="milp", time_limit_s=0)
    assert (len(result.switches), result.lower_bound) == (15, None)
    assert "no time" in result.notes[0]


@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_a_written_model_has_the_same_optimum(b4, tmp_path, suffix):
    milp, path = Milp(b4, 3, study=Study(force=["T1"])), tmp_path / f"model.{suffix}"
    milp.write(path)
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(milp.solve().milp_objective, rel=1e-4)


def test_another_pyomo_solver_by_name(b4):
    ours, other = (solve(b4, 4, method="milp", solver=name, time_limit_s=60) for name in ("highs", "appsi_highs"))
    assert (other.milp_objective, other.lower_bound) == pytest.approx((ours.milp_objective, ours.lower_bound))
    with pytest.raises(InputError, match="'nonesuch' is unknown"):
        solve(b4, 4, method="milp", solver="nonesuch")


def test_a_model_that_would_not_fit_is_not_built():
    with pytest.raises(InputError, match="more than the limit of 400,000"):
        Milp("generated:3000", 10)


def test_what_the_milp_cannot_model_is_said():
    network = random_network(4)
    compensated = replace(network, lines=[replace(line, x_ohm=-0.1) for line in network.lines])
    assert "series capacitors" in solve(compensated, 2, method="milp").notes[-1]
    notes = solve(random_network(4), 2, method="milp", study=Study(objective="saidi")).notes
    assert any("most customers" in note for note in notes)
