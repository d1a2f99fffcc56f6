"""Solvers at time-outs, gaps and extreme scales, and the model that adds its limits where they bind."""

import json
import subprocess
import sys
from dataclasses import replace

import pyomo.environ as pyo
import pytest
from factories import brute_force, random_network, random_question, random_study, some_seeds

from switchopt import InputError, Milp, Study, solve, validate
from switchopt.models.milp import solvers
from switchopt.models.milp.outcome import Outcome
from switchopt.models.milp.scenarios import Scenarios


def with_rates_times(network, factor):
    return replace(network, lines=[replace(line, failure_rate=factor * line.failure_rate) for line in network.lines])


@pytest.mark.parametrize("objective", [1e-9, 1e-3, 1e12])
def test_every_scale_of_the_objective(solver, objective):
    network = random_network(3, limits=False)
    factor = objective / brute_force(network, Study(), 3)
    network, study = with_rates_times(network, min(factor, 1e4)), Study(load_scale=max(factor / 1e4, 1))
    for arguments in ({"method": "milp"}, {"method": "exact", "route": "cuts"}):
        result = solve(network, 3, study=study, solver=solver, warm_start="none", **arguments)
        assert (result.value, result.lower_bound) == pytest.approx((objective, objective), rel=1e-6, abs=0)


def test_b4_with_tiny_failure_rates(b4):
    network, study = with_rates_times(b4, 1e-5), Study(objective="saidi")
    for arguments in ({"method": "milp"}, {"route": "cuts"}, {"route": "feeders"}, {"route": "faults"}):
        assert solve(network, 5, study=study, warm_start="none", **arguments).lower_bound <= 8.0655e-6


def test_stopping_at_a_gap_gives_the_solvers_plan_and_a_valid_bound(b4, solver):
    result = solve(b4, 15, method="milp", solver=solver, gap=0.3, warm_start="none")
    assert (
        0.69 * result.milp_objective
        <= result.lower_bound
        <= 11434.6375 * (1 + 1e-9)
        <= result.milp_objective * (1 + 1e-6)
    )


def test_a_time_out_gives_clean_json_and_a_plan_within_the_budget(solver):
    command = (
        f"solve generated:90 --budget 12600 --switch-cost 1000 --method milp --time-limit 3 --json --solver {solver}"
    )
    done = subprocess.run([sys.executable, "-m", "switchopt", *command.split()], capture_output=True, text=True)
    result = json.loads(done.stdout)
    assert result["cost"] <= 12600
    assert (result["lower_bound"] or 0) <= solve("generated:90", 12).value * (1 + 1e-6)


@pytest.mark.parametrize("value", [0.6, 1])
def test_an_answer_that_is_fractional_or_breaks_a_row_is_not_used(b4, monkeypatch, value):
    def careless(model, *_):
        for switch in model.switch.values():
            switch.set_value(value, skip_validation=True)
        return Outcome(1.0, 1.0, True, None)

    monkeypatch.setattr(solvers, "solve_with_highs", careless)
    result = solve(b4, 3, method="milp")
    assert (len(result.switches), result.lower_bound, result.milp_objective) == (3, None, None)


def test_the_fallback_never_breaks_an_added_constraint(b4, monkeypatch):
    monkeypatch.setattr(solvers, "solve_with_highs", lambda *_: Outcome(None, 0.0, False, None))
    best = solve(b4, 3).switches
    for wanted, by_row in ((1, True), (0, True), (0, False)):
        milp = Milp(b4, 3)
        if by_row:
            milp.model.mine = pyo.Constraint(expr=milp.model.switch[best[0]] == wanted)
        else:
            milp.model.switch[best[0]].fix(wanted)
        if wanted:
            assert milp.solve(warm_start=best).switches == best
        else:
            with pytest.raises(InputError, match="no plan in time that meets the added constraints"):
                milp.solve(warm_start=best)


def test_an_added_constraint_holds_with_every_solver(b4, solver):
    milp = Milp(b4, 4)
    milp.model.mine = pyo.Constraint(expr=milp.model.switch["S2"] == 1)
    assert "S2" in milp.solve(solver=solver, gap=0.2).switches
    milp.model.contrary = pyo.Constraint(expr=milp.model.switch["S2"] == 0)
    with pytest.raises(InputError, match="infeasible"):
        milp.solve(solver=solver)


@pytest.mark.parametrize("name", ["mindtpy", "gdpopt", "multistart", "trustregion", "py", "asl"])
def test_a_name_that_solves_no_milp_is_refused(cli, name):
    outcome = cli(f"solve b4 -k 2 --method milp --solver {name}")
    assert (outcome.status, outcome.out) == (2, "")
    assert name in outcome.err


def test_pyomo_is_imported_before_the_clock_starts():
    script = """
import sys, switchopt, switchopt.api.solve as module
clock_for = module.clock_for
module.clock_for = lambda *given: print("pyomo.environ" in sys.modules) or clock_for(*given)
switchopt.solve("b4", 1, method="milp", time_limit_s=0)
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "True\n"


def test_b4_keeps_its_limits_with_a_capacitor(b4):
    network = replace(b4, buses=[replace(bus, q_kvar=-600) if bus.id == "B3" else bus for bus in b4.buses])
    result = solve(network, 15, method="milp")
    assert 11_000 < result.lower_bound <= solve(network, 15).value * (1 + 1e-9)
    assert validate(network, result.switches).ok


@pytest.mark.parametrize("seed", range(30))
def test_the_bound_with_capacitors_and_every_switch(seed):
    network, study = random_network(seed, capacitors=True, ratios=seed % 2), random_study(seed)
    assert validate(network, [line.id for line in network.lines], study=study).ok


@pytest.mark.parametrize("seed", some_seeds(24))
def test_adding_limits_where_they_bind_gives_the_optimum_of_the_whole_model(monkeypatch, seed):
    network, study, budget = random_question(seed, planning=seed % 3 == 0)
    whole = solve(network, study=study, method="milp", **budget)
    monkeypatch.setattr(Scenarios, "is_small", lambda _: False)
    lazy = solve(network, study=study, method="milp", **budget)
    assert (lazy.milp_objective, lazy.lower_bound) == pytest.approx((whole.milp_objective,) * 2, rel=1e-6)


def test_a_finished_search_has_its_objective_as_its_bound(b4, solver):
    result = solve(b4, 8, method="milp", solver=solver, warm_start="none")
    assert result.lower_bound == pytest.approx(result.milp_objective, rel=1e-7)
