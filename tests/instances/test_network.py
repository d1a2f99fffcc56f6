import math
from dataclasses import FrozenInstanceError, replace

import networkx as nx
import pytest

from switchopt import (
    Bus,
    Device,
    InputError,
    Line,
    Network,
    Study,
    evaluate,
    from_networkx,
    generate_network,
    load_network,
    save_network,
    solve,
    to_networkx,
)
from switchopt.instances.network import checks

BUSES = [Bus("S", 11, source=True), Bus("A", 11, p_kw=100), Bus("B", 11, p_kw=200)]
LINES = [Line("L1", "S", "A", 0.1, 2), Line("L2", "A", "B", 0.1, 2)]


@pytest.mark.parametrize(
    ("buses", "lines", "devices", "message"),
    [
        ([], [Line("L3", "B", "S")], [], "L1, L2, L3 form a loop"),
        ([], [Line("L3", "B", "A")], [], "L2, L3 form a loop"),
        ([Bus("S2", 11, source=True)], [Line("L3", "B", "S2")], [], "L1, L2, L3 join the sources"),
        ([Bus("C", 11)], [], [], "bus 'C' has no supply"),
        ([Bus("C", 11)], [Line("T", "B", "C", normally_open=True)], [], "bus 'C' has no supply"),
        ([], [Line("L3", "B", "Z")], [], "line 'L3': unknown bus 'Z'"),
        ([Bus("A", 11)], [], [], "bus 'A': the id is repeated"),
        ([Bus("C", 11)], [Line("L1", "B", "C")], [], "line 'L1': the id is repeated"),
        ([Bus("C", 11)], [Line("L3", "B", "C", -1)], [], "line 'L3': failure_rate is negative"),
        ([Bus("C", 11, p_kw=math.nan)], [Line("L3", "B", "C")], [], "bus 'C': p_kw must be a finite"),
        ([Bus("C", 11)], [Line("L3", "B", "C", r_ohm=math.inf)], [], "line 'L3': r_ohm must be a finite"),
        ([Bus("C", 11)], [Line("L3", "B", "C", ampacity_a=0)], [], "leave it blank for no limit"),
        ([Bus("C", 0.4)], [Line("L3", "B", "C")], [], "only the kind 'transformer' can"),
        ([Bus("C", 11)], [Line("L3", "B", "C", kind="cable")], [], "kind 'cable' is none of"),
        ([Bus("C", 11)], [Line("L3", "B", "C", tap=1.05)], [], "tap counts for the kind 'transformer' only"),
        ([Bus("C", 11)], [Line("L3", "B", "C", kind="regulator", tap_range=10)], [], "tap_range is a ratio"),
        ([], [], [Device("L9", "fuse")], "'L9': there is no such line"),
        ([], [], [Device("L1", "fuse", "B")], "bus 'B' is not one of its ends"),
        ([], [], [Device("L1", "relay")], "kind 'relay'"),
        ([], [], [Device("L1", "fuse"), Device("L1", "manual")], "already stands"),
    ],
)
def test_a_flaw_names_its_culprit(buses, lines, devices, message):
    with pytest.raises(InputError, match=message):
        Network(BUSES + buses, LINES + lines, devices)


def test_a_network_is_immutable():
    network = Network(BUSES, LINES)
    with pytest.raises(FrozenInstanceError):
        network.lines = ()
    assert isinstance(network.lines, tuple)


def test_too_many_buses_are_refused(monkeypatch):
    monkeypatch.setattr(checks, "MAX_BUSES", 2)
    with pytest.raises(InputError, match="3 buses are more than the limit of 2"):
        Network(BUSES, LINES)
    with pytest.raises(InputError, match="number of buses"):
        load_network("generated:1000001")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"k": 73}, r"k = 73 is above the number of candidates \(72\)"),
        ({"k": -1}, "k must be"),
        ({}, "give the number of switches"),
        ({"k": 1, "budget": 5}, "not both"),
        ({"budget": 5}, "no cost for S1"),
        ({"k": 1, "method": "magic"}, "unknown method 'magic'"),
        ({"k": 1, "study": Study(force=["S3", "S5"])}, "below the number of forced"),
        ({"k": 1, "study": Study(force=["S3"], forbid=["S3"])}, "S3: both forced and forbidden"),
        ({"k": 1, "study": Study(force=["S99"])}, "'S99': b4 has no such line"),
        ({"k": 1, "time_limit_s": math.nan}, "time limit"),
        ({"k": 1, "study": Study(load_scale=100)}, "does not converge"),
    ],
)
def test_an_impossible_question_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        solve("b4", **arguments)


@pytest.mark.parametrize("name", ["b4", "rbts4", "generated:300:2"])
def test_networkx_round_trip(name):
    network = load_network(name)
    assert from_networkx(to_networkx(network)) == network


def test_a_graph_without_reliability_data_is_refused():
    graph = nx.path_graph(2)
    nx.set_node_attributes(graph, 11, "kv")
    with pytest.raises(InputError, match="edge 0-1 has no failure_rate or repair_h"):
        from_networkx(graph)


def test_the_fingerprint_follows_the_data_alone(b4):
    drawn = [replace(bus, x=1.0, y=2.0, name="Mill Lane") for bus in reversed(b4.buses)]
    assert replace(b4, buses=drawn, name="other").fingerprint == b4.fingerprint
    assert replace(b4, lines=[replace(b4.lines[0], repair_h=3), *b4.lines[1:]]).fingerprint != b4.fingerprint


def test_a_network_as_built_equals_one_that_is_made_anew_and_has_its_devices_checked(b4):
    devices = [Device(b4.lines[3].id, "manual", switching_h=2.5)]
    before, built, anew = b4.fingerprint, b4._as_built(devices), replace(b4, devices=devices)
    assert (built, built.fingerprint, b4.fingerprint) == (anew, anew.fingerprint, before)
    assert built != b4
    with pytest.raises(InputError, match="nowhere"):
        b4._as_built([Device("nowhere", "manual")])


@pytest.mark.parametrize("buses", [2, 3, 10, 81, 500, 3000])
def test_generated_networks_are_seeded_and_healthy(buses):
    network = generate_network(buses, seed=3)
    assert len(network.buses) == buses
    assert network == generate_network(buses, seed=3) != generate_network(buses, seed=4)
    assert evaluate(network).notes == ()


def test_a_feeder_20000_buses_deep(cli):
    depth = 20_000
    buses = [Bus("0", 20, source=True), *(Bus(str(n), 20, p_kw=0.1) for n in range(1, depth + 1))]
    lines = [Line(f"L{n}", str(n - 1), str(n), 1e-4, 2, 1e-4, 1e-4) for n in range(1, depth + 1)]
    save_network(Network(buses, lines), "deep")
    assert cli("evaluate deep --json").json["eens_kwh"] == pytest.approx(4 * 2000)
    # The upper 10,001 lines darken all, and the lower 9,999 darken half.
    halved = cli("evaluate deep --switches L10001 --json").json["eens_kwh"]
    assert halved == pytest.approx(2e-4 * (10_001 * 2000 + 9_999 * 1000))
