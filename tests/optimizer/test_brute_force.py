"""Every bound and proof against brute force over the plain simulator. `--networks N` sets how many."""

import pytest
from factories import check_bounds, check_proof, optimum_of, random_network, random_question, some_seeds

from switchopt import Study, solve
from switchopt.exact import settings as route_settings
from switchopt.exact.faults import settings as fault_settings
from switchopt.models.simulator import settings as simulator_settings


def test_both_splits_with_capacitors_regulators_stages_and_limits(seeds):
    for seed in seeds:
        network, study, budget = random_question(seed, planning=False)
        optimum = optimum_of(seed, False)
        for route in ("feeders", "faults"):  # without a warm start, the proof has to find the plan as well
            check_proof(network, study, optimum, route=route, warm_start="none", **budget)


def test_catalogues_levels_and_temporary_faults_for_all_objectives(seeds, tune):
    tune(route_settings, head_start=0)
    for seed in seeds:
        network, study, budget = random_question(seed, planning=True)
        optimum = optimum_of(seed, True)
        check_proof(network, study, optimum, warm_start="none", **budget)
        if seed % 3 == 0:
            assert solve(network, study=study, method="milp", **budget).lower_bound <= optimum * (1 + 1e-6) + 1e-9, seed
        if seed % 15 == 1:
            check_proof(network, study, optimum, route="cuts", **budget)


@pytest.mark.parametrize("planning", [False, True])
def test_the_split_by_stage_never_passes_the_optimum(seeds, planning):
    for seed in seeds:
        network, study, budget = random_question(seed, planning=planning)
        check_bounds(network, study, optimum_of(seed, planning), route="stages", warm_start="none", **budget)


@pytest.mark.parametrize(
    ("seed", "planning"),
    [
        *[(1672, True), (3641, True)],  # A tie enters a branch without load, and a loop carries its power on.
        *[(2464, True), (3999, False), (4099, True), (4459, True)],  # A tie pays only over several cuts together.
    ],
)
def test_the_split_by_stage_offers_a_tie_wherever_it_helps(seed, planning):
    network, study, budget = random_question(seed, planning=planning)
    check_bounds(network, study, optimum_of(seed, planning), route="stages", warm_start="none", **budget)


@pytest.mark.parametrize("seed", some_seeds(30))
def test_the_split_by_fault_holds_when_its_searches_are_cut_short(tune, seed):
    tune(simulator_settings, least_steps_per_bus=0)
    tune(fault_settings, first_steps=10, hard_steps=100)
    network, study, budget = random_question(seed, planning=seed % 2)
    check_proof(network, study, optimum_of(seed, bool(seed % 2)), route="faults", warm_start="none", **budget)


@pytest.mark.parametrize("route", ["any", "faults"])
def test_the_plan_is_the_same_for_any_number_of_jobs(route, tune):
    tune(route_settings, head_start=0)
    networks = [random_network(seed, size=12, ties=4, capacitors=True) for seed in range(3)]
    for network in ("b4", *networks, random_network(0, size=40, reserves=True)):
        one, three = (solve(network, 6, route=route, method="exact", warm_start="none", jobs=jobs) for jobs in (1, 3))
        assert (one.switches, one.lower_bound, one.status) == (three.switches, three.lower_bound, "optimal")


@pytest.mark.parametrize(
    ("name", "k", "study", "optimum"),
    [
        ("case33bw", 10, Study(), 2074.85),
        ("cineldi", 5, Study(switch_kind="manual", switching_h=0.5, placement="upstream"), 3375.04),
        ("cineldi-limited", 5, Study(v_min_pu=0.95), 3631.73),
        ("case533mt", 100, Study(), 9832.21),
        ("r6-capacitors", 20, Study(), 1530.20),
    ],
)
def test_field_networks_are_proven(data_file, name, k, study, optimum):
    result = solve(data_file(f"field/{name}"), k, study=study, method="exact")
    assert (result.status, result.value, result.value_range) == ("optimal", pytest.approx(optimum, abs=0.005), None)
