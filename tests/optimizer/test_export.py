import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import openpyxl
import pandapower.networks
import pytest

from switchopt import export_result, from_pandapower, load_network, load_plan, save_network, solve


def test_a_workbook_has_every_table_and_keeps_text_as_text(tmp_path):
    valley = load_network("valley")
    network = replace(valley, lines=[replace(line, name="=1+1") for line in valley.lines])
    result = solve(network, budget=30000)
    export_result(result, tmp_path / "plan.xlsx")
    book = openpyxl.load_workbook(tmp_path / "plan.xlsx")
    assert book.sheetnames == "summary switches shopping_list indices feeders load_points faults settings cemi".split()
    assert dict(book["summary"].values)["eens_kwh"] == result.eens_kwh
    assert [row[0] for row in book["switches"].values][1:] == list(result.switches)
    assert {cell.data_type for sheet in book for row in sheet for cell in row if cell.value == "=1+1"} == {"s"}


def test_geojson_has_the_network_and_the_plan_where_they_are(tmp_path):
    network = from_pandapower(pandapower.networks.mv_oberrhein())
    result = solve(network, 3, method="greedy")
    export_result(result, tmp_path / "plan.geojson")
    document = json.loads((tmp_path / "plan.geojson").read_text(encoding="utf-8"))
    layers = {
        name: [own for own in document["features"] if own["properties"]["layer"] == name] for name in ("line", "plan")
    }
    assert "note" not in document
    assert len(layers["line"]) == len(network.lines)
    assert tuple(own["properties"]["id"] for own in layers["plan"]) == result.switches
    assert all(own["geometry"]["coordinates"] == pytest.approx([7.8, 48.4], abs=0.2) for own in layers["plan"])


@pytest.mark.parametrize("network", ["valley", "b4"])
def test_other_coordinates_are_said_to_be_so(cli, network):
    outcome = cli(f"solve {network} -k 2 --export plan.geojson --export plan.xlsx")
    assert "longitude and latitude" in outcome.err
    assert "longitude and latitude" in json.loads(Path("plan.geojson").read_text(encoding="utf-8"))["note"]
    assert cli(f"solve {network} -k 2 --export plan.shp").status == 2


def test_a_file_that_is_held_open_loses_nothing(cli, monkeypatch):
    rename = Path.replace

    def refusing(path, target):
        if Path(target).name in ("plan.json", "plan.xlsx"):
            raise PermissionError(13, "Permission denied")
        return rename(path, target)

    monkeypatch.setattr(Path, "replace", refusing)
    outcome = cli("solve b4 -k 2 -o plan.json --export plan.xlsx --export plan.geojson --json")
    assert (outcome.status, list(load_plan("plan-new.json").switches)) == (2, outcome.json["switches"])
    assert "plan-new.xlsx" in outcome.err
    assert sorted(path.name for path in Path().iterdir()) == ["plan-new.json", "plan-new.xlsx", "plan.geojson"]


def test_an_id_that_stdout_cannot_encode(b4, tmp_path):
    save_network(replace(b4, lines=[replace(line, id=f"Łódź{line.id}") for line in b4.lines]), tmp_path)
    command = [sys.executable, "-m", "switchopt", "solve", tmp_path, "-k", "2"]
    done = subprocess.run(command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert done.returncode == 0, done.stderr
    assert "\\u0141ód" in done.stdout.decode("cp1252")
