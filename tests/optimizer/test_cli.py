import _thread
import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from switchopt import Study, load_network, load_plan, solve
from switchopt.cli.planning import show_result

STORED = Path(__file__).parents[1] / "stored"


def test_solve_prints_a_proven_plan(cli):
    outcome = cli("solve b4 -k 15")
    assert outcome.status == 0
    for words in ("15 switches", "EENS         12,285.8125", "Lower bound  12,285.8125", "0.00%", "Proven optimal"):
        assert words in outcome.out


def test_a_figure_before_the_plan_that_had_too_little_time_comes_with_its_range(capsys):
    result = solve("rbts4", 2, method="greedy")
    show_result(result)
    assert "before the plan" not in capsys.readouterr().out
    del vars(result)["before"]
    vars(result)["_before_limit_s"] = 0
    show_result(result)
    assert "before the plan, the true EENS lies between" in capsys.readouterr().out


def test_the_json_keys(cli):
    solved = cli("solve b4 -k 15 --json").json
    assert (len(solved["switches"]), solved["status"]) == (15, "optimal")
    assert (solved["eens_kwh"], solved["lower_bound_kwh"]) == pytest.approx((12285.8125, 12285.8125))
    assert solved["gap"] <= 1e-6 and solved["evaluations"] > 0 and solved["seconds"] > 0
    greedy = cli("solve b4 -k 15 --method greedy --json").json
    assert (greedy["lower_bound_kwh"], greedy["gap"], greedy["status"]) == (None, None, "feasible")
    assert cli("solve b4 -k 2 --method milp --json").json["milp_objective_kwh"] > 0
    assert cli("evaluate rbts4 --json").json.keys() >= {"eens_kwh", "saifi", "saidi_h"}
    assert cli("validate b4 -k 2 --json").json.keys() >= {"ok", "simulator_kwh", "milp_kwh", "faults"}


def test_a_saved_plan_keeps_its_settings(cli):
    solved = cli("solve b4 -k 6 --placement upstream --load-scale 1.1 -o plan.json --json").json
    assert cli("evaluate b4 --plan plan.json --json").json["eens_kwh"] == pytest.approx(solved["eens_kwh"])
    assert cli("evaluate b4 --plan plan.json --placement middle --json").json["eens_kwh"] > solved["eens_kwh"]
    assert cli("validate b4 --plan plan.json").status == 0
    assert cli("solve b4 -k 6 --method milp --warm-start plan.json --json").json["warm_start_accepted"] is True
    assert cli("report b4 --plan plan.json -o page.html --json").json["status"] == "optimal"


def test_a_plan_for_other_data_is_refused(cli):
    cli("solve b4 -k 2 -o plan.json")
    cli("convert b4 mine")
    assert cli("evaluate mine --plan plan.json").status == 0
    lines = Path("mine/lines.csv")
    lines.write_text(lines.read_text().replace(",325,", ",400,"))
    assert "fingerprints differ" in cli("evaluate mine --plan plan.json").err
    assert cli("evaluate mine --plan plan.json --ignore-fingerprint").status == 0


def test_files_of_format_version_1_still_open(cli):
    for network in (STORED / "network-1", STORED / "network-1.xlsx"):
        plan = load_plan(STORED / "plan-1.json", load_network(network))
        assert (plan.k, plan.study) == (3, Study(switching_h=0.1))
        found = cli("evaluate --json --plan", STORED / "plan-1.json", network).json
        assert found["eens_kwh"] == pytest.approx(plan.figures["eens_kwh"])


def test_a_plan_from_a_later_release_says_to_upgrade(cli):
    Path("plan.json").write_text(json.dumps(json.loads((STORED / "plan-1.json").read_text()) | {"format_version": 99}))
    assert "upgrade" in cli("evaluate b4 --plan plan.json").err


def test_the_planners_options(cli):
    found = cli("solve rbts4 --budget 30 --switch-cost 10 --force T1 --forbid S7 --objective saidi --json").json
    assert (found["status"], found["cost"], found["value"]) == ("optimal", 30, pytest.approx(found["saidi_h"]))
    assert "T1" in found["switches"]
    assert not any(switch.startswith("S7@") for switch in found["switches"])
    found = cli("solve b4 --objective cost --voll 10 --switch-cost 50000 --annuity 0.1 --json").json
    assert found["value"] == pytest.approx(10 * found["eens_kwh"] + 5000 * len(found["switches"]))
    found = cli("solve b4 -k 9 --no-ties --placement upstream --json").json
    assert found["eens_kwh"] == pytest.approx(solve("b4", 9, study=Study(use_ties=False, placement="upstream")).value)


def test_explain_and_curve(cli):
    assert "Close     T1" in cli("evaluate b4 --switches S10,T1 --explain S3").out
    assert [point["k"] for point in cli("curve b4 -k 5 --step 2 -o curve.csv --json").json["points"]] == [0, 2, 4, 5]
    assert Path("curve.csv").read_text().startswith("k,value,lower_bound,gap,status,gain,switches\n0,22350.08")


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("solve nowhere -k 1", "no such file"),
        ("solve b4", "give the number of switches"),
        ("solve b4 -k 100", "above the number of candidates"),
        ("solve b4 -k two", "not a valid integer"),
        ("solve b4 -k 1 --v-min nan", "v_min_pu"),
        ("solve b4 -k 1 --warm-start missing.json", "not a plan file"),
        ("solve b4 -k 1 -o no/folder/plan.json", "no writable folder"),
        ("solve b4 --objective cost", "value of lost load"),
        ("evaluate b4 --switches S1,S1", "given twice"),
        ("evaluate rbts4 --switches S3", "S3@B1, S3@B2"),
        ("evaluate b4 --plan missing.json", "cannot read"),
        ("evaluate r6", "SWITCHOPT_DATA is not set"),
        ("validate b4", "either the switches"),
        ("convert b4 out.csv", "a folder of CSV files"),
        ("benchmark b4", "give NETWORKS"),
        ("benchmark b4 -k 3 --methods milp", "not a heuristic"),
    ],
)
def test_bad_input_exits_with_2_and_a_cause(cli, monkeypatch, command, cause):
    monkeypatch.delenv("SWITCHOPT_DATA", raising=False)
    outcome = cli(command)
    assert (outcome.status, outcome.out) == (2, "")
    assert cause in outcome.err


def python(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True, **options)


@pytest.mark.parametrize("command", [[], ["solve"], ["benchmark"]])
def test_help_imports_neither_numba_nor_pyomo(command):
    done = python("-X", "importtime", "-m", "switchopt", *command, "--help")
    assert "Usage: switchopt" in done.stdout
    assert "click" in done.stderr and "numba" not in done.stderr and "pyomo" not in done.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_returns_the_best_plan_so_far():
    command = ["-m", "switchopt", "solve", "b4", "-k", "15", "--method", "spl-splbi", "--time-limit", "500", "--json"]
    with subprocess.Popen(
        [sys.executable, *command],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job would ignore it
    ) as process:
        next(line for line in process.stderr if "best" in line)
        process.send_signal(signal.SIGINT)
        found = json.loads(process.communicate(timeout=120)[0])
    assert (process.returncode, found["interrupted"], len(found["switches"])) == (0, True, 15)


def test_after_ctrl_c_the_network_as_it_is_gets_no_share_of_a_long_time_limit():
    interrupts = [_thread.interrupt_main]
    options = {"method": "spl-splbi", "time_limit_s": 500, "progress": lambda _: interrupts and interrupts.pop()()}
    result = solve("b4", 15, **options)
    assert result.interrupted and vars(result)["_before_limit_s"] < 1
