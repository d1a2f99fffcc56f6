import csv
import shutil
import statistics
from pathlib import Path

import pytest

from switchopt import InputError, benchmark, solve
from switchopt.benchmarks import campaign


def without_times(summary):
    return [{key: cell for key, cell in row.items() if "seconds" not in key} for row in summary.tables()["methods"]]


def test_the_tables_and_figures(cli):
    found = cli("benchmark b4 -k 15 --methods gr-bi,spl-splbi,iscpr --repetitions 25 --milp-starts -o out --json").json
    greedy, sample, iscpr = found["methods"]
    assert (greedy["repetitions"], greedy["evaluations_mean"], greedy["equal_greedy"]) == (1, 1830, 1)
    assert greedy["gap_of_mean"] == pytest.approx(1 - 12285.8125 / 12829.6675)
    assert sample["construction_evaluations_mean"] == 91
    assert sample["value_min"] == pytest.approx(solve("b4", 15, method="spl-splbi", starts=25).value)
    assert iscpr["gap_of_min"] == pytest.approx(0, abs=1e-6)
    assert [(row["start"], row["warm_start_accepted"]) for row in found["milp_starts"]] == [
        ("none", None),
        ("iscpr", True),
    ]

    with Path("out/runs.csv").open() as file:
        values = [float(row["value"]) for row in csv.DictReader(file) if row["method"] == "spl-splbi"]
    assert (sample["value_mean"], sample["value_sd"]) == pytest.approx(
        (statistics.mean(values), statistics.stdev(values))
    )
    assert sample["below_greedy"] == sum(value < 12829.667 for value in values)
    assert Path("out/searches-b4.png").read_bytes().startswith(b"\x89PNG")


def test_it_resumes_after_a_kill(tmp_path, monkeypatch):
    def run():
        return benchmark(["b4"], [5], tmp_path, methods=["rnd-fi", "spl-spl"], repetitions=39)

    whole, log = run(), tmp_path / "records.jsonl"
    rows = log.read_bytes().splitlines(keepends=True)
    log.write_bytes(b"".join(rows[:-2]) + rows[-2][:40])
    redone, repeat = [], campaign.repeat
    monkeypatch.setattr(campaign, "repeat", lambda *args, **named: redone.append(1) or repeat(*args, **named))
    assert without_times(run()) == without_times(whole)
    assert len(redone) == 2


def test_a_folder_of_format_version_1_still_opens(tmp_path, monkeypatch):
    folder = shutil.copytree(Path(__file__).parents[1] / "stored" / "benchmark-1", tmp_path / "copy")
    monkeypatch.delattr(campaign, "repeat")  # nothing may have to be run again
    (row,) = benchmark(["b4"], [15], folder, methods=["gr-bi"]).tables()["methods"]
    assert row["value_mean"] == pytest.approx(12829.6675)


def test_other_settings_or_files_are_left_alone(tmp_path):
    benchmark(["b4"], [1], tmp_path / "first", methods=["greedy"])
    with pytest.raises(InputError, match="other settings"):
        benchmark(["b4"], [1], tmp_path / "first", methods=["greedy"], seed=1)
    with pytest.raises(InputError, match="other files"):
        benchmark(["b4"], [1], tmp_path, methods=["greedy"])
